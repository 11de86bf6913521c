// The lower bounds for one leg of a query, from complete or partial shortest-path trees.
#pragma once

#include <algorithm>
#include <array>

#include "graph.hpp"
#include "query.hpp"

namespace nmmcp {

struct LookAhead {
    // One for each dimension that is bounded or minimised, and always for the first.
    struct Column {
        int dimension, metric;
        double limit;
        const double *distances;
        double radius;
        double later_leg_bound;  // A lower bound on what the later legs add.

        double get_distance(int node) const { return std::min(distances[node], radius); }

        // What a link adds to a path's estimate. Never negative, and exactly 0 on the tree, so that rounding cannot
        // reorder labels. INF or NaN for an unusable link.
        double get_reduced_cost(const double *weights, double tail_distance, int head) const {
            return std::max(weights[metric] + get_distance(head) - tail_distance, 0.0);
        }
    };

    int size = 0;
    std::array<Column, MAX_DIMENSIONS> columns;
    // The query's other metrics, which only exclude the links that lack them.
    int required_count = 0;
    std::array<int, MAX_DIMENSIONS> required;

    const LookAhead *all_legs = nullptr;  // The look-ahead of each leg, if the query has waypoints.

    // The caller fills in the distances.
    explicit LookAhead(const Query &query) {
        for (int i = 0; i < query.dimension_count; ++i) {
            if (i == 0 || i < query.objective_count || query.limits[i] != UNBOUNDED)
                columns[size++] = {i, query.metrics[i], query.limits[i], nullptr, INF, 0};
            else required[required_count++] = query.metrics[i];
        }
    }

    const LookAhead &get_leg(int leg) const { return leg ? all_legs[leg] : *this; }

    bool has_required_metrics(const double *weights) const {
        for (int i = 0; i < required_count; ++i)
            if (weights[required[i]] == INF) return false;
        return true;
    }
};

}  // namespace nmmcp
