// The minimum-cost link- or node-disjoint paths between two nodes, ignoring bounds: Suurballe's algorithm,
// generalised to any number of paths. A shortest-path tree gives the initial potentials, so each search is A* and
// explores little of the network.
#pragma once

#include <algorithm>
#include <vector>

#include "query_context.hpp"

namespace nmmcp {

// One per thread: it holds scratch memory, and nothing that outlives a call.
class Suurballe {
public:
    // Minimises one of the query's dimensions. It ignores waypoints, and uses the limits only to skip links from
    // which no path meets them. PROVED without paths means that fewer than `count` paths exist, or that their total
    // exceeds `cost_limit`.
    Outcome find_min_cost_paths(const SptCache &cache, const Query &query, int dimension, int count, bool by_node,
                                double cost_limit, Deadline &deadline) {
        graph_ = &cache.graph;
        query_ = &query;
        dimension_ = dimension;
        by_node_ = by_node;
        context_.begin(*graph_, query);
        Outcome outcome{context_.use_shared_trees(cache, deadline) ? PROVED : OUT_OF_TIME, SEARCH, {}};
        state_index_.reset(2 * size_t(graph_->topology->node_count));
        link_flows_.reset(graph_->topology->link_count);
        states_.clear();
        double length = outcome.end == PROVED ? context_.get_lower_bound(query.src, 0, dimension) : INF;
        // Augmenting paths never get shorter, so each may use only an equal share of the remaining cost.
        for (int remaining_count = count; remaining_count > 0 && length < INF; --remaining_count) {
            length += augment(cost_limit / remaining_count - length, deadline, outcome.end);
            cost_limit -= length;
        }
        for (int remaining_count = count; remaining_count > 0 && length < INF; --remaining_count)
            outcome.paths.push_back(extract_path());
        context_.end();
        return outcome;
    }

private:
    // A node's entrance or exit. A node is split into the two only for node-disjoint paths.
    struct State {
        int key;            // 2 * node, plus 1 for an exit.
        int flow = 0;       // The number of paths that enter the node.
        double offset = 0;  // Added to the tree's distance, to give the potential.
        double distance = INF;
        int predecessor = NONE, link = NONE;
        bool is_settled = false;
    };

    int get_exit_key(int node) const { return 2 * node + by_node_; }
    bool has_flow(int link) const { return link_flows_.get(link) == 1; }
    double weight(int link) const { return graph_->weights(link)[query_->metrics[dimension_]]; }

    int find_or_add_state(int key) {
        if (!state_index_.contains(key)) {
            state_index_.set(key, int(states_.size()));
            states_.push_back({key});
        }
        return state_index_.get(key);
    }

    double get_potential(int current) const {
        return context_.get_lower_bound(states_[current].key / 2, 0, dimension_) + states_[current].offset;
    }

    bool is_usable(Arc arc) const {
        bool fits = true;
        for (int i = 0; i < query_->dimension_count; ++i)
            fits &= graph_->weights(arc.link)[query_->metrics[i]] + context_.get_lower_bound(arc.node, 0, i) <=
                    query_->limits[i];
        return fits && !has_flow(arc.link) && context_.is_allowed(arc.link, arc.node, 0);
    }

    void relax(int predecessor, int key, int link, double weight) {
        const int to = find_or_add_state(key);
        const double distance =
            states_[predecessor].distance + std::max(0.0, weight + get_potential(to) - get_potential(predecessor));
        if (distance >= states_[to].distance) return;
        states_[to].distance = distance;
        states_[to].predecessor = predecessor;
        states_[to].link = link;
        heap_.push(distance, -to);
    }

    // Augments the flow by one unit. Returns how much longer this augmenting path is than the previous one, or INF
    // if that would exceed `slack`.
    double augment(double slack, Deadline &deadline, SearchEnd &end) {
        const Topology &topology = *graph_->topology;
        const int start = find_or_add_state(get_exit_key(query_->src)), goal = find_or_add_state(2 * query_->dst);
        heap_.clear();
        heap_.push(states_[start].distance = 0, -start);
        for (;;) {
            if (heap_.empty()) return INF;
            const int current = -heap_.pop().item, key = states_[current].key, node = key / 2;
            if (states_[current].distance > slack) return INF;
            if (current == goal) break;
            if (std::exchange(states_[current].is_settled, true)) continue;
            if (deadline.has_expired_after(32)) {
                end = OUT_OF_TIME;
                return INF;
            }
            const bool is_entrance = key == 2 * node, has_node_flow = states_[find_or_add_state(2 * node)].flow > 0;
            if (by_node_ && is_entrance != has_node_flow) relax(current, key ^ 1, NONE, 0);
            if (key == get_exit_key(node))
                for (const Arc arc : topology.out[node])
                    if (is_usable(arc)) relax(current, 2 * arc.node, arc.link, weight(arc.link));
            if (is_entrance && has_node_flow)
                for (const Arc arc : topology.in[node])
                    if (has_flow(arc.link)) relax(current, get_exit_key(arc.node), arc.link, -weight(arc.link));
        }
        for (int current = goal; current != start; current = states_[current].predecessor) {
            const int link = states_[current].link;
            if (link == NONE) continue;
            states_[find_or_add_state(2 * topology.dst[link])].flow += has_flow(link) ? -1 : 1;
            link_flows_.set(link, !has_flow(link));
        }
        const double length_increase = states_[goal].distance;
        for (State &state : states_) {
            if (state.is_settled) state.offset += length_increase - state.distance;
            state.distance = INF;
            state.is_settled = false;
        }
        return length_increase;
    }

    // Removes a path from the flow.
    Links extract_path() {
        const Topology &topology = *graph_->topology;
        Links path;
        for (int node = query_->src; node != query_->dst;) {
            const Arc *arc = topology.out[node].begin();
            while (!has_flow(arc->link)) ++arc;
            link_flows_.set(arc->link, 0);
            path.push_back(arc->link);
            node = arc->node;
            // Removes a cycle of zero weight.
            const auto leaves_node = [&](int link) { return topology.src[link] == node; };
            path.erase(std::find_if(path.begin(), path.end(), leaves_node), path.end());
        }
        return path;
    }

    const Graph *graph_ = nullptr;
    const Query *query_ = nullptr;
    int dimension_ = 0;
    bool by_node_ = false;
    QueryContext context_;
    StampedMap state_index_, link_flows_;
    std::vector<State> states_;
    Heap heap_;
};

inline thread_local Suurballe suurballe;

}  // namespace nmmcp
