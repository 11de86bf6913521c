// Tries to solve a query with a few shortest-path searches, so that a rare destination needs no trees.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "bidirectional_dijkstra.hpp"
#include "pareto_front.hpp"
#include "multipliers.hpp"

namespace nmmcp {

class TreelessSearch {
public:
    size_t settled_count = 0;  // The nodes settled by the last call.

    // For an exact query with one leg. Adds any feasible path to `front`, and returns nullopt if undecided. It
    // tries each metric's own shortest path, and then those of the tightest Lagrangian relaxations.
    std::optional<Outcome> solve(const Graph &graph, const Query &query, const QueryContext &context, size_t allowance,
                                 ParetoFront &front, Deadline &deadline) {
        settled_count = 0;
        excess_.clear();
        std::vector<int> bounded_dimensions;
        for (int i = 0; i < query.dimension_count; ++i)
            if (query.limits[i] != UNBOUNDED) bounded_dimensions.push_back(i);
        // An unbounded metric gets a search of its own only if it is the first.
        std::vector<int> first_dimensions = bounded_dimensions;
        if (query.limits[0] == UNBOUNDED) first_dimensions.insert(first_dimensions.begin(), 0);

        for (size_t round = 0; round < first_dimensions.size() + MAX_RELAXATIONS && settled_count < allowance;
             ++round) {
            const bool is_relaxation = round >= first_dimensions.size();
            Costs multipliers{};
            if (is_relaxation) multipliers = compute_multipliers(excess_, bounded_dimensions);
            else multipliers[first_dimensions[round]] = 1;
            double weighted_limit = 0;
            for (int i = 0; i < query.dimension_count; ++i) {
                if (is_relaxation) multipliers[i] /= get_scale(query, i);
                weighted_limit += multipliers[i] * query.limits[i];
            }

            const bool is_finished = dijkstra_.search(graph, query, context, multipliers, deadline);
            settled_count += dijkstra_.settled_count;
            if (!is_finished) return Outcome{OUT_OF_TIME, SEARCH, {}};
            if (dijkstra_.length / (is_relaxation ? ROUNDING : 1) > weighted_limit)
                return Outcome{PROVED, is_relaxation ? SEARCH : CHECK, {}};
            Costs costs = context.compute_costs(dijkstra_.path);
            if (context.is_within_limits(costs)) {
                front.add(costs.data(), dijkstra_.path);
                if (query.objective_count == 0 || round == 0)
                    return Outcome{PROVED, is_relaxation ? SEARCH : PRIMARY, {}};
                break;
            }
            for (int i : bounded_dimensions) costs[i] = (costs[i] - query.limits[i]) / get_scale(query, i);
            auto is_duplicate = [&](const Costs &row) {
                return std::equal(row.begin(), row.begin() + query.dimension_count, costs.begin());
            };
            if (is_relaxation && std::any_of(excess_.begin(), excess_.end(), is_duplicate)) break;
            excess_.push_back(costs);
        }
        return std::nullopt;
    }

private:
    static constexpr size_t MAX_RELAXATIONS = 6;

    static double get_scale(const Query &query, int i) { return std::max(query.limits[i], 1e-9); }

    BidirectionalDijkstra dijkstra_;
    std::vector<Costs> excess_;  // For each path found, its relative excess over each limit.
};

}  // namespace nmmcp
