// The minimum-cost vertex-disjoint linkage of the legs between waypoints, ignoring the links' directions. Dynamic
// programming over a tree decomposition finds it, or proves that none exists, on sparse networks where a search
// would enumerate detours.
#pragma once

#include <algorithm>
#include <array>
#include <functional>
#include <optional>
#include <set>
#include <unordered_map>
#include <vector>

#include "leg_domains.hpp"

namespace nmmcp {

class Linkage {
public:
    using Weight = std::function<double(int, int)>;  // The weight between two adjacent nodes, in either direction.

    struct Layout {
        double cost = INF;  // INF if no linkage exists.
        std::vector<int> nodes;
    };

    Linkage(const LegDomains &domains, Deadline &deadline) : domains_(domains), deadline_(deadline) {}

    // Returns nullopt if the treewidth or the work exceeds the limits.
    std::optional<Layout> find_cheapest(const Weight &weight) {
        if (domains_.terminals().size() - 1 > MAX_LEGS) return std::nullopt;
        make_leaf_subgraphs(weight);
        for (int vertex : compute_elimination_order())
            for (std::vector<int> &incident = subgraphs_by_vertex_[vertex]; incident.size() > 1;) {
                std::sort(incident.begin(), incident.end(), [&](int a, int b) {
                    return subgraphs_[a].configurations.size() < subgraphs_[b].configurations.size();
                });
                if (!join(incident[0], incident[1])) return std::nullopt;
                if (subgraphs_.back().configurations.empty()) return Layout();
            }
        const auto is_shared = [](const std::vector<int> &incident) { return incident.size() > 1; };
        return std::any_of(subgraphs_by_vertex_.begin(), subgraphs_by_vertex_.end(), is_shared)
                   ? std::nullopt
                   : std::optional(trace());
    }

private:
    static constexpr int MAX_BOUNDARY_SIZE = 12, FIELD_BITS = 5;
    // A boundary vertex is unused (FREE), has two links (FULL), or is the open end of a path fragment. The fragment
    // leads to another boundary vertex, or to one of a leg's terminals.
    static constexpr int FREE = 0, FULL = 1, TO_BOUNDARY = 2, TO_TERMINAL = TO_BOUNDARY + MAX_BOUNDARY_SIZE;
    static constexpr size_t MAX_LEGS = (1 << FIELD_BITS) - TO_TERMINAL, MAX_CONFIGURATIONS = 1000000,
                            MAX_WORK = 50000000;

    using State = uint64_t;  // FIELD_BITS bits for each boundary vertex.

    struct Configuration {
        State state;
        double cost = 0;
        std::array<int, 2> child_configurations{};  // Indices into the configurations of the subgraph's two children.
    };

    // A subset of the links, with the cheapest configuration for each boundary state.
    struct Subgraph {
        std::vector<int> boundary;  // The vertices that it shares with other subgraphs, sorted.
        std::vector<Configuration> configurations;
        std::array<int, 2> children{NONE, NONE};
        bool is_joined = false;
    };

    // A state, indexed by position in the union of the two boundaries of a join.
    struct DecodedState {
        uint32_t open_ends = 0, full = 0;
        std::array<int8_t, 2 * MAX_BOUNDARY_SIZE> opposite_end;  // A position, or the bitwise complement of a leg.
    };

    static int get_field(State state, size_t position) {
        return state >> FIELD_BITS * position & ((1 << FIELD_BITS) - 1);
    }

    // A terminal has one vertex for each of its legs.
    void make_leaf_subgraphs(const Weight &weight) {
        const std::vector<int> &terminals = domains_.terminals();
        const int nodes = domains_.node_count();
        legs_by_vertex_.assign(domains_.data(), domains_.data() + nodes);
        subgraphs_by_vertex_.resize(nodes + 2 * (terminals.size() - 1));
        std::vector<std::vector<int>> vertices(nodes);
        for (size_t leg = 0; leg + 1 < terminals.size(); ++leg)
            for (int terminal : {terminals[leg], terminals[leg + 1]}) {
                vertices[terminal].push_back(int(legs_by_vertex_.size()));
                legs_by_vertex_.push_back(LegSet(1) << leg);
                add({{vertices[terminal].back()}, {{TO_TERMINAL + leg}}});
            }
        for (int node = 0; node < nodes; ++node)
            if (vertices[node].empty()) vertices[node] = {node};
        for (int node = 0; node < nodes; ++node)
            for (const Arc arc : domains_.neighbours(node))
                for (int one : vertices[node])
                    for (int other : vertices[arc.node])
                        if (node < arc.node && legs_by_vertex_[one] & legs_by_vertex_[other])
                            add({{std::min(one, other), std::max(one, other)},
                                 {{FREE}, {(TO_BOUNDARY + 1) | TO_BOUNDARY << FIELD_BITS, weight(node, arc.node)}}});
    }

    void add(Subgraph subgraph) {
        for (int vertex : subgraph.boundary) subgraphs_by_vertex_[vertex].push_back(int(subgraphs_.size()));
        subgraphs_.push_back(std::move(subgraph));
    }

    const Subgraph &detach(int id) {
        for (int vertex : subgraphs_[id].boundary)
            subgraphs_by_vertex_[vertex].erase(
                std::find(subgraphs_by_vertex_[vertex].begin(), subgraphs_by_vertex_[vertex].end(), id));
        subgraphs_[id].is_joined = true;
        return subgraphs_[id];
    }

    // The minimum fill-in heuristic. It stops early if every remaining vertex has too many neighbours.
    std::vector<int> compute_elimination_order() {
        std::vector<std::set<int>> adjacent(legs_by_vertex_.size());
        for (const Subgraph &subgraph : subgraphs_)
            if (subgraph.boundary.size() == 2)
                adjacent[subgraph.boundary[0]].insert(subgraph.boundary[1]),
                    adjacent[subgraph.boundary[1]].insert(subgraph.boundary[0]);
        std::vector<int> ranks(adjacent.size()), order;
        std::set<std::pair<int, int>> queue;
        const auto rank = [&](int vertex) {
            queue.erase({ranks[vertex], vertex});
            if (adjacent[vertex].size() > MAX_BOUNDARY_SIZE) return;
            int fill = 0;
            for (int one : adjacent[vertex])
                for (int other : adjacent[vertex]) fill += one < other && !adjacent[one].count(other);
            queue.emplace(ranks[vertex] = fill * MAX_BOUNDARY_SIZE + int(adjacent[vertex].size()), vertex);
        };
        for (size_t vertex = 0; vertex < adjacent.size() && try_count_work(64); ++vertex) rank(int(vertex));
        while (!queue.empty() && try_count_work(512)) {
            const int vertex = order.emplace_back(queue.extract(queue.begin()).value().second);
            for (int one : adjacent[vertex]) {
                adjacent[one].insert(adjacent[vertex].begin(), adjacent[vertex].end());
                adjacent[one].erase(one);
                adjacent[one].erase(vertex);
            }
            std::for_each(adjacent[vertex].begin(), adjacent[vertex].end(), rank);
        }
        return order;
    }

    // Adds the union of two subgraphs. Returns false if that exceeds the limits.
    bool join(int first, int second) {
        const Subgraph &one = detach(first), &other = detach(second);
        std::vector<int> vertices_of_both;
        std::set_union(one.boundary.begin(), one.boundary.end(), other.boundary.begin(), other.boundary.end(),
                       std::back_inserter(vertices_of_both));
        // The vertices that stay on the boundary come first.
        const auto inner = std::stable_partition(vertices_of_both.begin(), vertices_of_both.end(),
                                                 [&](int v) { return !subgraphs_by_vertex_[v].empty(); });
        Subgraph joined{{vertices_of_both.begin(), inner}, {}, {first, second}};
        if (joined.boundary.size() > MAX_BOUNDARY_SIZE) return false;
        const std::vector<DecodedState> left = decode_states(one, vertices_of_both),
                                        right = decode_states(other, vertices_of_both);
        std::unordered_map<State, Configuration> configurations;
        for (int i = 0; i < int(left.size()); ++i) {
            size_t work = right.size() / 4;
            for (int j = 0; j < int(right.size()); ++j) {
                const DecodedState &a = left[i], &b = right[j];
                if ((a.full & (b.full | b.open_ends)) | (b.full & a.open_ends) |
                    (a.open_ends ^ b.open_ends) >> joined.boundary.size())
                    continue;
                work += 8;
                Configuration configuration{0, one.configurations[i].cost + other.configurations[j].cost, {i, j}};
                if (!merge(a, b, joined.boundary, configuration.state)) continue;
                if (Configuration &known = configurations.try_emplace(configuration.state, configuration).first->second;
                    configuration.cost < known.cost)
                    known = configuration;
            }
            if (!try_count_work(work) || configuration_count_ + 4 * configurations.size() > MAX_CONFIGURATIONS)
                return false;
        }
        // A configuration is dominated by one that costs no more and has a FREE vertex in place of a FULL one.
        for (const auto &[state, configuration] : configurations) {
            bool is_needed = true;
            for (size_t position = 0; position < joined.boundary.size() && is_needed; ++position) {
                const auto with_free_vertex = get_field(state, position) == FULL
                                                  ? configurations.find(state ^ State(FULL) << FIELD_BITS * position)
                                                  : configurations.end();
                is_needed =
                    with_free_vertex == configurations.end() || with_free_vertex->second.cost > configuration.cost;
            }
            if (is_needed) joined.configurations.push_back(configuration);
        }
        std::sort(joined.configurations.begin(), joined.configurations.end(),
                  [](const Configuration &a, const Configuration &b) { return a.state < b.state; });
        configuration_count_ += joined.configurations.size();
        add(std::move(joined));
        return true;
    }

    // Once no vertex is in two subgraphs, each remaining subgraph uses its first configuration.
    Layout trace() const {
        Layout layout{0, {domains_.terminals()[0]}};
        std::vector<int> chosen(subgraphs_.size());
        std::vector<std::vector<int>> next(legs_by_vertex_.size());
        for (size_t id = subgraphs_.size(); id-- > 0;) {
            const Subgraph &subgraph = subgraphs_[id];
            const Configuration &configuration = subgraph.configurations[chosen[id]];
            if (!subgraph.is_joined) layout.cost += configuration.cost;
            for (int side : {0, 1})
                if (subgraph.children[side] != NONE)
                    chosen[subgraph.children[side]] = configuration.child_configurations[side];
                else if (chosen[id]) next[subgraph.boundary[side]].push_back(subgraph.boundary[!side]);
        }
        const int nodes = domains_.node_count();
        for (size_t terminal = 1; terminal < domains_.terminals().size(); ++terminal) {
            int before = nodes + 2 * int(terminal - 1);
            for (int position = next[before][0]; position < nodes;
                 before = std::exchange(position, next[position][next[position][0] == before]))
                layout.nodes.push_back(position);
            layout.nodes.push_back(domains_.terminals()[terminal]);
        }
        return layout;
    }

    static std::vector<DecodedState> decode_states(const Subgraph &subgraph, const std::vector<int> &vertices_of_both) {
        std::vector<int> positions;
        for (int vertex : subgraph.boundary)
            positions.push_back(
                int(std::find(vertices_of_both.begin(), vertices_of_both.end(), vertex) - vertices_of_both.begin()));
        std::vector<DecodedState> decoded(subgraph.configurations.size());
        for (size_t i = 0; i < decoded.size(); ++i)
            for (size_t position = 0; position < positions.size(); ++position) {
                const int value = get_field(subgraph.configurations[i].state, position);
                if (value == FULL) decoded[i].full |= 1u << positions[position];
                if (value < TO_BOUNDARY) continue;
                decoded[i].open_ends |= 1u << positions[position];
                decoded[i].opposite_end[positions[position]] =
                    int8_t(value < TO_TERMINAL ? positions[value - TO_BOUNDARY] : ~(value - TO_TERMINAL));
            }
        return decoded;
    }

    // Returns false if two legs meet, or if a leg would use a vertex outside its domain.
    bool merge(const DecodedState &a, const DecodedState &b, const std::vector<int> &boundary, State &state) const {
        const uint32_t joints = a.open_ends & b.open_ends;
        const auto follow_fragment = [&](int position, bool in_a) {
            while ((position = (in_a ? a : b).opposite_end[position]) >= 0 && joints >> position & 1) in_a = !in_a;
            return position;
        };
        for (uint32_t remaining_joints = joints; remaining_joints; remaining_joints &= remaining_joints - 1) {
            const int position = __builtin_ctz(remaining_joints),
                      leg = std::min(a.opposite_end[position], b.opposite_end[position]);
            if (leg >= 0) continue;
            if (const int end = follow_fragment(position, a.opposite_end[position] != leg); end < 0 && end != leg)
                return false;
        }
        state = 0;
        for (int position = 0; position < int(boundary.size()); ++position) {
            int value = (a.full | b.full | joints) >> position & 1 ? FULL : FREE;
            if ((a.open_ends ^ b.open_ends) >> position & 1) {
                const int end = follow_fragment(position, a.open_ends >> position & 1);
                if (!(legs_by_vertex_[boundary[position]] &
                      (end < 0 ? LegSet(1) << ~end : legs_by_vertex_[boundary[end]])))
                    return false;
                value = end < 0 ? TO_TERMINAL + ~end : TO_BOUNDARY + end;
            }
            state |= State(value) << FIELD_BITS * position;
        }
        return true;
    }

    bool try_count_work(size_t work) {
        if (deadline_.has_expired_after(work)) work_ = MAX_WORK;
        return (work_ += work + 1) < MAX_WORK;
    }

    const LegDomains &domains_;
    Deadline &deadline_;
    std::vector<LegSet> legs_by_vertex_;  // By vertex.
    std::vector<Subgraph> subgraphs_;
    std::vector<std::vector<int>> subgraphs_by_vertex_;  // By vertex.
    size_t work_ = 0, configuration_count_ = 0;
};

}  // namespace nmmcp
