// Minimises one metric under a bound on another, for queries on which a plain search would take long.
//
// LARAC (Juttner et al., 2001) finds the tightest Lagrangian relaxation, and with it a path near the optimum. Any
// better path is nearly shortest in that weighted sum, so the search that closes the duality gap is confined to a
// narrow corridor.
#pragma once

#include <algorithm>

#include "growing_tree.hpp"
#include "ordered_search.hpp"

namespace nmmcp {

class Larac {
public:
    // The front must hold a feasible path. `shortest_path` minimises the objective, ignoring the bound.
    SearchEnd run(const SearchTask &task, const LookAhead &look_ahead, const Links &shortest_path,
                  OrderedSearch &search) {
        const Topology &topology = *task.graph.topology;
        const Query &query = task.query;
        const auto &cost = look_ahead.columns[0], &bounded = look_ahead.columns[1];
        auto to_point = [&](const Links &path) {
            const Costs costs = task.context.compute_costs(path);
            return Point{costs[0], costs[bounded.dimension]};
        };
        // On reduced costs, Dijkstra's algorithm is A*.
        double multiplier = 0;
        auto weight = [&](int tail, int link, int head) {
            const double *weights = task.graph.weights(link);
            const double sum = cost.get_reduced_cost(weights, cost.get_distance(tail), head) +
                               multiplier * bounded.get_reduced_cost(weights, bounded.get_distance(tail), head);
            return sum < INF && task.context.is_allowed(link, head, 0) && look_ahead.has_required_metrics(weights)
                       ? sum
                       : INF;
        };
        auto forward_weight = [&](int node, const Arc &arc) {
            return node == query.dst ? INF : weight(node, arc.link, arc.node);
        };

        Point infeasible = to_point(shortest_path), feasible = to_point(task.front.path(0));
        for (int round = 0; round < MAX_ROUNDS; ++round) {
            multiplier = (feasible.cost - infeasible.cost) / (infeasible.bounded - feasible.bounded);
            if (!(multiplier > 0 && multiplier * bounded.limit < UNBOUNDED))
                return search.run(task, look_ahead, SIZE_MAX);
            forward_.start(topology.node_count, query.src);
            auto has_reached_dst = [&] { return forward_.has_settled(query.dst); };
            if (!forward_.grow(topology.out, forward_weight, has_reached_dst, task.deadline)) return OUT_OF_TIME;
            if (forward_.distances()[query.dst] == INF) return search.run(task, look_ahead, SIZE_MAX);  // Overflow.
            forward_.trace(query.dst, topology.src, path_);
            std::reverse(path_.begin(), path_.end());
            const Costs costs = task.context.compute_costs(path_);
            if (task.context.is_within_limits(costs)) task.front.add(costs.data(), path_);
            const Point next = to_point(path_);
            const double previous_value = feasible.cost + multiplier * feasible.bounded;
            if (next.cost + multiplier * next.bounded >= previous_value * CONVERGENCE_RATIO) break;
            (next.bounded <= bounded.limit ? feasible : infeasible) = next;
        }

        // Rounding in these sums must not exclude a path, so they get a wide margin.
        const double weighted_limit = multiplier * bounded.limit, margin = 1e-9 * (feasible.cost + weighted_limit);
        const double incumbent_cost = to_point(task.front.path(0)).cost;
        const double source_bound = cost.get_distance(query.src) + multiplier * bounded.get_distance(query.src);
        const double slack = incumbent_cost + weighted_limit + margin - source_bound;
        auto exceeds_slack = [&] { return forward_.radius() > slack; };
        if (!forward_.grow(topology.out, forward_weight, exceeds_slack, task.deadline)) return OUT_OF_TIME;
        backward_.start(topology.node_count, query.dst);
        const double *from_src = forward_.distances(), *to_dst = backward_.distances();
        auto backward_weight = [&](int node, const Arc &arc) {
            const double step = weight(arc.node, arc.link, node);
            return from_src[arc.node] + step + to_dst[node] <= slack ? step : INF;
        };
        if (!backward_.grow(topology.in, backward_weight, [] { return false; }, task.deadline)) return OUT_OF_TIME;

        // The optimum is usually just above the lower bound, so lower limits, whose corridors are narrower, are
        // tried first.
        const double gap = slack - to_dst[query.src];
        LookAhead narrowed = look_ahead;
        for (double fraction : {1.0 / 16, 1.0 / 4, 1.0}) {
            narrowed.columns[0].limit = std::min(cost.limit, incumbent_cost - (1 - fraction) * gap);
            const double weighted_bound = narrowed.columns[0].limit + weighted_limit + margin;
            auto is_promising = [&](int node, const double *estimate) {
                return estimate[0] + multiplier * estimate[1] + to_dst[node] <= weighted_bound;
            };
            const SearchEnd end = search.two_columns.run(task, narrowed, SIZE_MAX, is_promising);
            if (end != PROVED || to_point(task.front.path(0)).cost < incumbent_cost) return end;
        }
        return PROVED;
    }

private:
    struct Point {
        double cost, bounded;
    };

    static constexpr int MAX_ROUNDS = 8;
    static constexpr double CONVERGENCE_RATIO = 0.998;

    GrowingTree forward_, backward_;
    Links path_;
};

}  // namespace nmmcp
