// NM_Dijkstra, and its exact form that keeps every non-dominated label.
#pragma once

#include <algorithm>
#include <utility>

#include "pareto_front.hpp"
#include "labels.hpp"
#include "lagrangian_bounds.hpp"
#include "query_context.hpp"
#include "queues.hpp"

namespace nmmcp {

// What a search reuses from the one before it on the same thread.
struct SearchSpace {
    Labels labels;
    Heap heap;
    StampedMap critical_bit;
    std::vector<Arc> arcs;
};

class LabelSearch {
public:
    LabelSearch(const Graph &graph, const Query &query, QueryContext &context, SearchSpace &space, ParetoFront &front,
                Deadline &deadline)
        : graph_(graph), query_(query), context_(context), space_(space), front_(front), deadline_(deadline) {}

    // The label limit after legs have crossed at MAX_CHEAP_CROSSINGS nodes, each of which may double the labels.
    size_t max_labels_after_crossings = SIZE_MAX;

    // Adds paths to the front until it is complete or, with `any_path`, until it has one path.
    //
    // Decremental state-space relaxation: legs may cross at first. A node where they do becomes critical, so that
    // labels record it and never enter it twice, and the search restarts.
    //
    // After `lagrangian_label_count` labels, it restarts with Lagrangian bounds.
    SearchEnd run(bool any_path, const Costs &scale, size_t max_labels, size_t lagrangian_label_count) {
        any_path_ = any_path;
        scale_ = &scale;
        if (lagrangian_.empty()) {
            max_labels_ = std::min(max_labels, lagrangian_label_count);
            const SearchEnd end = run_until_loop_free();
            if (end != OUT_OF_MEMORY || max_labels <= lagrangian_label_count) return end;
        }
        const bool is_minimising = !any_path && query_.objective_count == 1;
        lagrangian_.compute(graph_, query_, context_, scale, is_minimising, front_, deadline_);
        max_labels_ = max_labels;
        return any_path && front_.size() > 0 ? PROVED : run_until_loop_free();
    }

private:
    SearchEnd run_until_loop_free() {
        space_.critical_bit.reset(graph_.topology->node_count);
        for (int bit = 0; bit < 64; ++bit) {
            if (bit == MAX_CHEAP_CROSSINGS) max_labels_ = std::min(max_labels_, max_labels_after_crossings);
            crossing_node_ = NONE;
            const SearchEnd end = run_pass();
            if (crossing_node_ == NONE) return end;
            space_.critical_bit.set(crossing_node_, bit);
        }
        return OUT_OF_MEMORY;
    }

    SearchEnd run_pass() {
        Labels &labels = space_.labels;
        const int dimension_count = query_.dimension_count;
        labels.reset(size_t(graph_.topology->node_count) * context_.leg_count(), dimension_count);
        space_.heap.clear();
        Costs costs, estimate;
        std::fill_n(costs.begin(), dimension_count, 0.0);
        add_label({0, -INF, NONE, NONE, query_.src, 0, false}, costs);
        while (!space_.heap.empty()) {
            const int label_id = -space_.heap.pop().item;
            if (labels[label_id].is_closed) continue;
            labels[label_id].is_closed = true;
            const Label label = labels[label_id];
            std::copy_n(labels.costs(label_id), dimension_count, costs.begin());
            if (front_.size() > 0) {
                for (int i = 0; i < query_.objective_count; ++i)
                    estimate[i] = costs[i] + context_.get_lower_bound(label.node, label.leg, i);
                if (!lagrangian_.empty()) tighten_objective_bound(estimate, costs, label.node, label.leg);
                if (front_.dominates(estimate.data())) continue;
            }
            for (const Arc arc : list_promising_arcs(label, costs)) {
                extend(label_id, label, costs, arc);
                if (crossing_node_ != NONE || (any_path_ && front_.size() > 0)) return PROVED;
            }
            if (labels.size() > max_labels_ || front_.size() > MAX_FRONT_SIZE) return OUT_OF_MEMORY;
            if (deadline_.has_expired_after(std::exchange(work_, 0))) return OUT_OF_TIME;
        }
        return query_.algorithm == EXACT ? PROVED : GAVE_UP;
    }

    // The outgoing arcs of a label that can stay within the limits. Most cannot, unpredictably, and a branch on
    // each would serialise the cache misses in the trees.
    Adjacency::Range list_promising_arcs(const Label &label, const Costs &path_costs) {
        switch (query_.algorithm == NM_MCP ? NONE : query_.dimension_count) {
        case NONE: return graph_.topology->out[label.node];
        case 2: return filter_arcs<2>(label, path_costs);
        case 3: return filter_arcs<3>(label, path_costs);
        case 4: return filter_arcs<4>(label, path_costs);
        default: return filter_arcs<0>(label, path_costs);
        }
    }

    template <int KnownDimensions>
    Adjacency::Range filter_arcs(const Label &label, const Costs &path_costs) {
        const int dimension_count = KnownDimensions ? KnownDimensions : query_.dimension_count;
        const Adjacency::Range arcs = graph_.topology->out[label.node];
        const size_t degree = arcs.last - arcs.first;
        if (space_.arcs.size() < degree) space_.arcs.resize(degree);
        const double *const *distances = context_.distances(label.leg);
        const double *later_leg_bounds = context_.later_leg_bounds(label.leg);
        Arc *const first = space_.arcs.data(), *last = first;
        for (const Arc arc : arcs) {
            const double *weights = graph_.weights(arc.link);
            bool fits = true;
            for (int i = 0; i < dimension_count; ++i)
                fits &= path_costs[i] + weights[query_.metrics[i]] + (distances[i][arc.node] + later_leg_bounds[i]) <=
                        query_.limits[i];
            *last = arc;
            last += fits;
        }
        work_ += 4 * degree;
        return {first, last};
    }

    void extend(int label_id, const Label &parent, const Costs &path_costs, Arc arc) {
        work_ += 8 + front_.size();
        if (!context_.is_allowed(arc.link, arc.node, parent.leg)) return;
        const double *weights = graph_.weights(arc.link);
        Costs costs, estimate;
        for (int i = 0; i < query_.dimension_count; ++i) {
            costs[i] = estimate[i] = path_costs[i] + weights[query_.metrics[i]];
            if (query_.algorithm != NM_MCP) estimate[i] += context_.get_lower_bound(arc.node, parent.leg, i);
            if (estimate[i] > query_.limits[i]) return;
        }
        double utilisation = 0;
        if (!lagrangian_.empty()) {
            if ((utilisation = lagrangian_.compute_utilisation(costs.data(), arc.node, parent.leg)) > 1) return;
            tighten_objective_bound(estimate, costs, arc.node, parent.leg);
        }
        if (front_.dominates(estimate.data())) return;

        const double key = any_path_ && !lagrangian_.empty() ? compute_greedy_key(utilisation, costs, estimate)
                                                             : compute_length(estimate);
        Label label{parent.visited, key, label_id, arc.link, arc.node, parent.leg, false};
        if (const int bit = space_.critical_bit.get(arc.node); bit != NONE) {
            if (label.visited >> bit & 1) return;
            label.visited |= uint64_t(1) << bit;
        }
        if (arc.node == query_.dst) {
            Links path = space_.labels.trace_path(label);
            crossing_node_ = context_.find_revisited_node(path);
            if (crossing_node_ == NONE) front_.add(context_.compute_costs(path).data(), path);
            return;
        }
        if (arc.node == context_.leg_target(label.leg)) ++label.leg;
        // A total that is neither bounded nor minimised must not prevent dominance.
        for (int i = any_path_ ? 0 : count_minimised(); i < query_.dimension_count; ++i)
            if (query_.limits[i] == UNBOUNDED) costs[i] = 0;
        add_label(label, costs);
    }

    void tighten_objective_bound(Costs &estimate, const Costs &path_costs, int node, int leg) const {
        if (!any_path_ && query_.objective_count > 0)
            estimate[0] = std::max(estimate[0], lagrangian_.compute_objective_bound(path_costs.data(), node, leg));
    }

    // Unlike the NM length, the utilisation falls along a good path, so this key leads depth first to the
    // destination.
    double compute_greedy_key(double utilisation, const Costs &path_costs, const Costs &estimate) const {
        for (int i = 0; i < query_.dimension_count; ++i)
            if (estimate[i] > path_costs[i])
                utilisation = std::max(utilisation, (estimate[i] - path_costs[i]) / (query_.limits[i] - path_costs[i]));
        return utilisation;
    }

    // Without a bound or an objective, the first metric orders the search.
    int count_minimised() const { return std::max(query_.objective_count, 1); }

    double compute_length(const Costs &estimate) const {
        double length = any_path_ ? -INF : 0;
        if (any_path_) {  // The paper's NM length, minus that of the bounds.
            for (int i = 0; i < query_.dimension_count; ++i)
                if (query_.limits[i] != UNBOUNDED)
                    length = std::max(length, (estimate[i] - query_.limits[i]) / (*scale_)[i]);
        } else {
            for (int i = 0; i < count_minimised(); ++i) length += estimate[i] / (*scale_)[i];
        }
        return length;
    }

    void add_label(const Label &label, const Costs &costs) {
        const size_t state = size_t(label.leg) * graph_.topology->node_count + label.node;
        const int label_id = query_.algorithm == EXACT
                                 ? space_.labels.add_unless_dominated(state, label, costs.data(), work_)
                                 : space_.labels.add_if_shorter(state, label, costs.data());
        // Among labels of equal length the newest is expanded first, so that ties reach the destination quickly.
        if (label_id != NONE) space_.heap.push(label.length, -label_id);
    }

    static constexpr int MAX_CHEAP_CROSSINGS = 3;
    static constexpr size_t MAX_FRONT_SIZE = 10000;

    const Graph &graph_;
    const Query &query_;
    QueryContext &context_;
    SearchSpace &space_;
    ParetoFront &front_;
    Deadline &deadline_;
    LagrangianBounds lagrangian_;
    const Costs *scale_ = nullptr;
    bool any_path_ = false;
    size_t max_labels_ = 0, work_ = 0;
    int crossing_node_ = NONE;
};

}  // namespace nmmcp
