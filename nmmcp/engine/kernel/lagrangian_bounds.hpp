// Lagrangian bounds. A path within every limit is also within any weighted sum of the limits. Where metrics are
// negatively correlated, a tree on such a sum prunes far more than the single-metric trees do.
#pragma once

#include <algorithm>
#include <vector>

#include "pareto_front.hpp"
#include "multipliers.hpp"
#include "query_context.hpp"

namespace nmmcp {

class LagrangianBounds {
public:
    bool empty() const { return relaxations_.empty(); }

    // Finds the tightest relaxations by Kelley's cutting-plane method: each has the best multipliers for the paths
    // found so far, and its own shortest path is the next cut. Feasible paths are added to `front`. With
    // `is_minimising`, the objective's limit rises from its minimum to the Lagrangian bound.
    void compute(const Graph &graph, const Query &query, QueryContext &context, const Costs &scale, bool is_minimising,
                 ParetoFront &front, Deadline &deadline) {
        query_ = &query;
        node_count_ = graph.topology->node_count;
        Costs limits = query.limits;
        if (is_minimising) limits[0] = context.get_lower_bound(query.src, 0, 0);
        std::vector<int> columns;
        for (int i = 0; i < query.dimension_count; ++i)
            if (limits[i] != UNBOUNDED) columns.push_back(i);
        if (columns.size() < 2) return;

        std::vector<Costs> path_costs_found;
        Costs multipliers{};
        for (int i : columns) multipliers[i] = 1.0 / columns.size();
        for (int round = 0; round < MAX_ROUNDS; ++round) {
            Relaxation relaxation{multipliers, {}};
            for (int i : columns) relaxation.weights[i] /= scale[i];
            Links path;
            if (!build_trees(graph, context, relaxation, path, deadline)) return;
            const double shortest_length = relaxation.distances[query.src],
                         weighted_limit = compute_weighted_sum(relaxation, limits.data());
            if (relaxations_.size() == MAX_RELAXATIONS) relaxations_.erase(relaxations_.begin());
            relaxations_.push_back(std::move(relaxation));
            if (shortest_length == INF) return;

            const Costs costs = context.compute_costs(path);
            if (context.is_within_limits(costs) && context.is_allowed(path)) front.add(costs.data(), path);
            const bool exceeds_limit = shortest_length > weighted_limit * ROUNDING;
            if (is_minimising && exceeds_limit && multipliers[0] > 0)
                limits[0] += (shortest_length - weighted_limit) / relaxations_.back().weights[0];
            else if (exceeds_limit || (!is_minimising && front.size() > 0) || contains(path_costs_found, costs)) return;
            path_costs_found.push_back(costs);

            std::vector<Costs> excess = path_costs_found;
            for (Costs &row : excess)
                for (int i : columns) row[i] = (row[i] - limits[i]) / scale[i];
            multipliers = compute_multipliers(excess, columns);
        }
    }

    // The largest fraction of a relaxation's remaining slack that the rest of a path must use. Above 1, the partial
    // path has no feasible extension.
    double compute_utilisation(const double *path_costs, int node, int leg) const {
        double utilisation = 0;
        for (const Relaxation &relaxation : relaxations_) {
            const double weighted_limit = compute_weighted_sum(relaxation, query_->limits.data());
            if (weighted_limit >= UNBOUNDED) continue;
            const double remaining = relaxation.distances[get_state_index(node, leg)];
            const double slack = weighted_limit * ROUNDING - compute_weighted_sum(relaxation, path_costs);
            utilisation = std::max(utilisation, remaining > slack ? INF : remaining > 0 ? remaining / slack : 0);
        }
        return utilisation;
    }

    // A lower bound on the first metric, given that the others stay within their limits.
    double compute_objective_bound(const double *path_costs, int node, int leg) const {
        double lower_bound = 0;
        for (const Relaxation &relaxation : relaxations_) {
            if (relaxation.weights[0] == 0) continue;
            double weighted_limit = 0;
            for (int i = 1; i < query_->dimension_count; ++i)
                weighted_limit += relaxation.weights[i] * query_->limits[i];
            const double weighted_estimate =
                compute_weighted_sum(relaxation, path_costs) + relaxation.distances[get_state_index(node, leg)];
            lower_bound =
                std::max(lower_bound, (weighted_estimate / ROUNDING - weighted_limit) / relaxation.weights[0]);
        }
        return lower_bound;
    }

private:
    static constexpr int MAX_ROUNDS = 24;
    static constexpr size_t MAX_RELAXATIONS = 8;

    struct Relaxation {
        Costs weights;
        std::vector<double> distances;  // By leg, then node.
    };

    size_t get_state_index(int node, int leg) const { return size_t(leg) * node_count_ + node; }

    double compute_weighted_sum(const Relaxation &relaxation, const double *costs) const {
        double sum = 0;
        for (int i = 0; i < query_->dimension_count; ++i) sum += relaxation.weights[i] * costs[i];
        return sum;
    }

    bool contains(const std::vector<Costs> &path_costs_found, const Costs &costs) const {
        return std::any_of(path_costs_found.begin(), path_costs_found.end(), [&](const Costs &known) {
            return std::equal(known.begin(), known.begin() + query_->dimension_count, costs.begin());
        });
    }

    // Builds the relaxation's trees, and writes its shortest path. Returns false on timeout.
    bool build_trees(const Graph &graph, const QueryContext &context, Relaxation &relaxation, Links &path,
                     Deadline &deadline) const {
        relaxation.distances.resize(get_state_index(0, context.leg_count()));
        double later_leg_distance = 0;
        for (int leg = context.leg_count(); leg-- > 0;) {
            auto weight = [&](const Arc &arc) {
                return context.compute_weighted_sum(relaxation.weights, arc.link, graph.topology->dst[arc.link], leg);
            };
            const TreePtr tree = build_tree(graph, context.leg_target(leg), weight, deadline);
            if (!tree) return false;
            for (int node = 0; node < node_count_; ++node)
                relaxation.distances[get_state_index(node, leg)] = tree->distance[node] + later_leg_distance;
            const int start = leg ? context.leg_target(leg - 1) : query_->src;
            later_leg_distance += tree->distance[start];
            Links leg_path;
            for (int node = start; tree->next_link[node] != NONE; node = graph.topology->dst[leg_path.back()])
                leg_path.push_back(tree->next_link[node]);
            path.insert(path.begin(), leg_path.begin(), leg_path.end());
        }
        return true;
    }

    const Query *query_ = nullptr;
    int node_count_ = 0;
    std::vector<Relaxation> relaxations_;
};

}  // namespace nmmcp
