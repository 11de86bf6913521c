// The domain of each node: the legs of a path through waypoints that may use it. Cut vertices reduce the domains.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>
#include <vector>

#include "graph.hpp"
#include "query.hpp"

namespace nmmcp {

class LegDomains {
public:
    // `terminals` has the source, the waypoints and the destination. `links` are all that any leg may use.
    LegDomains(const Topology &topology, const std::vector<int> &terminals, const std::vector<int> &links)
        : terminals_(terminals), neighbours_(build_undirected_adjacency(topology, links)),
          legs_by_node_(topology.node_count, get_all_legs()), dirty_legs_(get_all_legs()),
          visits_(topology.node_count) {
        for (size_t terminal = 0; terminal < terminals.size(); ++terminal)
            legs_by_node_[terminals[terminal]] &= LegSet(3) << terminal >> 1;
    }

    const std::vector<int> &terminals() const { return terminals_; }
    int node_count() const { return int(legs_by_node_.size()); }
    Adjacency::Range neighbours(int node) const { return neighbours_[node]; }
    const LegSet *data() const { return legs_by_node_.data(); }
    bool allows(int node, int leg) const { return legs_by_node_[node] >> leg & 1; }

    void exclude_legs(int node, LegSet legs) {
        if (!(legs &= legs_by_node_[node])) return;
        trail_.emplace_back(node, legs);
        legs_by_node_[node] &= ~legs;
        dirty_legs_ |= legs;
    }

    size_t checkpoint() const { return trail_.size(); }

    // Backtracks to a checkpoint that was taken after `propagate`.
    void undo(size_t checkpoint) {
        for (; trail_.size() > checkpoint; trail_.pop_back())
            legs_by_node_[trail_.back().first] |= trail_.back().second;
        dirty_legs_ = 0;
    }

    // A node that one leg cannot avoid is removed from the other legs' domains, until a fixed point. Returns false
    // if that disconnects a leg.
    bool propagate(size_t &work) {
        while (dirty_legs_) {
            const int leg = __builtin_ctzll(dirty_legs_);
            if (!propagate_leg(leg)) return false;
            dirty_legs_ &= ~(LegSet(1) << leg);
            work += 16 * order_.size();
        }
        return true;
    }

private:
    struct Visit {
        int index = NONE, low = 0, parent = NONE;  // Of Hopcroft and Tarjan's depth-first search.
        const Arc *next = nullptr;
        bool is_on_path = false, is_in_used_block = false;
    };

    LegSet get_all_legs() const { return (LegSet(1) << (terminals_.size() - 1)) - 1; }

    static Adjacency build_undirected_adjacency(const Topology &topology, const std::vector<int> &links) {
        std::vector<std::pair<int, int>> pairs;
        for (int link : links) {
            pairs.emplace_back(topology.src[link], topology.dst[link]);
            pairs.emplace_back(topology.dst[link], topology.src[link]);
        }
        std::sort(pairs.begin(), pairs.end());
        pairs.erase(std::unique(pairs.begin(), pairs.end()), pairs.end());
        std::vector<int> owner_nodes, neighbours;
        for (const auto &[node, neighbour] : pairs) {
            owner_nodes.push_back(node);
            neighbours.push_back(neighbour);
        }
        return {topology.node_count, owner_nodes, neighbours};
    }

    // Regardless of the links' directions, a loop-free leg passes every cut vertex between its terminals, and stays
    // within the biconnected components that they join.
    bool propagate_leg(int leg) {
        const int start = terminals_[leg], target = terminals_[leg + 1];
        const LegSet leg_bit = LegSet(1) << leg;
        search_from(start, leg);
        if (visits_[target].index == NONE) return false;
        for (int node = target; node != start; node = visits_[node].parent) {
            const int parent = visits_[node].parent;
            visits_[node].is_on_path = true;
            if (parent != start && visits_[node].low >= visits_[parent].index) exclude_legs(parent, ~leg_bit);
        }
        for (int node : order_) {
            Visit &visit = visits_[node];
            visit.is_in_used_block =
                node == start || visit.is_on_path ||
                (visits_[visit.parent].is_in_used_block && visit.low < visits_[visit.parent].index);
            if (!visit.is_in_used_block) exclude_legs(node, leg_bit);
        }
        return true;
    }

    void search_from(int start, int leg) {
        for (int node : order_) visits_[node].index = NONE;
        order_.clear();
        const auto enter = [&](int node, int parent) {
            visits_[node] = {int(order_.size()), int(order_.size()), parent, neighbours_[node].begin()};
            order_.push_back(node);
            return node;
        };
        for (int node = enter(start, NONE); node != NONE;) {
            Visit &visit = visits_[node];
            if (visit.next == neighbours_[node].end()) {
                if ((node = visit.parent) != NONE) visits_[node].low = std::min(visits_[node].low, visit.low);
            } else if (const int neighbour = visit.next++->node; visits_[neighbour].index != NONE) {
                visit.low = std::min(visit.low, visits_[neighbour].index);
            } else if (allows(neighbour, leg)) {
                node = enter(neighbour, node);
            }
        }
    }

    const std::vector<int> terminals_;
    const Adjacency neighbours_;
    std::vector<LegSet> legs_by_node_;
    std::vector<std::pair<int, LegSet>> trail_;  // The exclusions, in order, for `undo`.
    LegSet dirty_legs_;                          // The legs that have lost nodes since they were last propagated.
    std::vector<Visit> visits_;
    std::vector<int> order_;
};

}  // namespace nmmcp
