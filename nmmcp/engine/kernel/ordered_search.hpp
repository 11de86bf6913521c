// The exact search for the best path or a Pareto front. As in BOA* and EMOA*, labels are expanded in order of their
// first metric, so a dominance test need only compare the other metrics.
//
// It also finds the best path through waypoints, but ends as GAVE_UP if that path's legs cross.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "dominance.hpp"
#include "pareto_front.hpp"
#include "look_ahead.hpp"
#include "query_context.hpp"
#include "queues.hpp"

namespace nmmcp {

// What all the stages of one query share.
struct SearchTask {
    const Graph &graph;
    const Query &query;
    QueryContext &context;
    ParetoFront &front;
    Deadline &deadline;
    size_t max_search_bytes;
};

// For up to `Width` look-ahead columns; the unused ones stay 0.
template <int Width>
class FixedOrderedSearch {
public:
    // `is_promising(node, estimate)` may prune more labels than the limits do.
    template <class IsPromising>
    SearchEnd run(const SearchTask &task, const LookAhead &look_ahead, size_t max_labels, IsPromising is_promising) {
        begin(task, look_ahead);
        const SearchEnd end = expand_labels(task, look_ahead, max_labels, is_promising);
        if (solutions_.size() > 0) task.front.merge(std::move(solutions_));
        if (estimate_bytes() > RETAINED_BYTES) *this = {};
        return end;
    }

private:
    static constexpr size_t RETAINED_BYTES = 4 << 20;
    // Up to this many labels, the newest of those with equal keys is expanded first, which reaches the destination
    // at once. Without a limit that can take exponential time, so later ties are expanded in batches.
    static constexpr size_t MAX_DEPTH_FIRST_LABELS = 512;
    static constexpr size_t MAX_FRONT_SIZE = 100000;
    static constexpr size_t CHECK_INTERVAL = 256;  // In transitions, between checks of the deadline and the memory.
    static constexpr int DESTINATION_STATE = 0;

    struct Label {
        double estimate[Width];
        int parent;  // An index into expanded_.
        int transition;
    };

    // An allowed arc. It is loaded from the graph when the first label at its tail is expanded.
    struct Transition {
        double reduced_costs[Width];
        int state, link;
    };

    // A node on a leg. States are numbered in order of discovery, for cache locality.
    struct State {
        DominanceSet<Width - 1> visited_costs;
        int node;
        int first_transition, first_increasing,
            end_transition;    // Those before first_increasing add nothing to the first metric.
        int leg, predecessor;  // A waypoint has one state per predecessor node, so that a path cannot turn back there.
    };

    struct ExpandedLabel {
        int parent, transition;
    };

    // A label is written past `end`, which is then advanced or not, without a branch.
    class Buffer {
    public:
        Label *end = nullptr;

        Label *begin() { return labels_.data(); }
        size_t size() const { return end - labels_.data(); }
        void clear() { end = begin(); }

        Label *reserve(size_t count) {
            if (count * sizeof(Label) > size_t((char *)(begin() + labels_.size()) - (char *)end)) grow(count);
            return end;
        }

    private:
        void grow(size_t count) {
            const size_t old_size = size();
            labels_.resize(old_size + old_size / 2 + count);
            end = begin() + old_size;
        }

        std::vector<Label> labels_;
    };

    void begin(const SearchTask &task, const LookAhead &look_ahead) {
        for (int i = 0; i < Width; ++i) {
            lower_bounds_[i] = i < look_ahead.size ? look_ahead.columns[i].get_distance(task.query.src) +
                                                         look_ahead.columns[i].later_leg_bound
                                                   : 0;
            limits_[i] = i < look_ahead.size ? look_ahead.columns[i].limit : 0;
        }
        limits_[0] = std::min(limits_[0], task.front.get_upper_bound(lower_bounds_));
        node_count_ = task.graph.topology->node_count;
        state_index_.reset(node_count_ * (2 * task.context.leg_count() - 1));
        state_count_ = solution_link_count_ = 0;
        expanded_.clear();
        solutions_ = ParetoFront(task.query.objective_count);
        solution_costs_.clear();
        queue_.clear();
        find_or_add_state(task.query.dst, task.context.leg_count() - 1);
        transitions_.assign(1, {{}, find_or_add_state(task.query.src, 0), NONE});
        Label start{{}, NONE, 0};
        std::copy_n(lower_bounds_, Width, start.estimate);
        if (is_within_limits(lower_bounds_)) queue_.push(start);
    }

    template <class IsPromising>
    SearchEnd expand_labels(const SearchTask &task, const LookAhead &look_ahead, size_t max_labels,
                            IsPromising is_promising) {
        const bool has_single_objective = task.query.objective_count < 2;
        for (size_t work = 0; !queue_.empty();) {
            const bool is_depth_first = has_single_objective && expanded_.size() < MAX_DEPTH_FIRST_LABELS;
            queue_.pop_minimum(is_depth_first, popped_);
            start_batch();
            for (size_t next = 0; batch_.begin() + next != batch_.end; ++next) {
                const Label label = batch_.begin()[next];
                const int state_index = transitions_[label.transition].state;
                if constexpr (Width == 2)  // A later label of this batch may dominate it.
                    if (states_[state_index].visited_costs.minimum() < label.estimate[1]) continue;
                if (!is_promising(states_[state_index].node, label.estimate)) continue;
                expanded_.push_back({label.parent, label.transition});
                if (state_index == DESTINATION_STATE) {
                    if (has_single_objective) return record_optimum(task);
                    record_solution(task, label);
                    continue;
                }
                if (states_[state_index].first_transition == NONE)
                    load_transitions(task, look_ahead.get_leg(states_[state_index].leg), state_index, is_depth_first);
                work += expand(label, states_[state_index]);
                if (work < CHECK_INTERVAL) continue;
                if (task.deadline.has_expired_after(std::exchange(work, 0) * Width * Width / 4)) return OUT_OF_TIME;
                if (estimate_bytes() > task.max_search_bytes || solutions_.size() > MAX_FRONT_SIZE)
                    return OUT_OF_MEMORY;
            }
            std::for_each(deferred_.begin(), deferred_.end, [&](const Label &label) { queue_.push(label); });
            if (expanded_.size() > max_labels) return OUT_OF_MEMORY;
        }
        return PROVED;
    }

    // Includes the vectors' unused capacity, and the memory that the paths found will take in an answer.
    size_t estimate_bytes() const {
        return (queue_.size() + batch_.size() + deferred_.size()) * 2 * sizeof(Label) +
               expanded_.size() * (Width > 3 ? sizeof(Label) : 12) + transitions_.size() * sizeof(Transition) +
               solution_link_count_ * 16;
    }

    // Records the label's costs at its state, unless it is infeasible or dominated. That is unpredictable, so here
    // and in `expand` labels with two metrics are selected without a branch.
    bool admit(const Label &label, int state_index) {
        const double *other_costs = label.estimate + 1;
        DominanceSet<Width - 1> &visited_costs = states_[state_index].visited_costs;
        if constexpr (Width == 2) return (*other_costs <= limits_[1]) & visited_costs.add(other_costs);
        else
            return is_within_limits(label.estimate) && !solution_costs_.dominates(other_costs) &&
                   visited_costs.add(other_costs);
    }

    void start_batch() {
        batch_.clear();
        deferred_.clear();
        Label *last = batch_.reserve(popped_.size());
        for (const Label &label : popped_) {
            *last = label;
            last += admit(label, transitions_[label.transition].state);
        }
        batch_.end = last;
    }

    // A child with the same estimate in the first metric joins the current batch. Returns the work done.
    [[gnu::always_inline]] int expand(const Label &parent_label, const State &current) {
        const int parent = int(expanded_.size()) - 1;
        auto make_child = [&](int index, Label &child) {
            for (int i = 0; i < Width; ++i)
                child.estimate[i] = parent_label.estimate[i] + transitions_[index].reduced_costs[i];
            child.parent = parent;
            child.transition = index;
            return transitions_[index].state;
        };
        Label *last = batch_.reserve(current.first_increasing - current.first_transition);
        for (int index = current.first_transition; index < current.first_increasing; ++index) {
            const int head = make_child(index, *last);
            last += admit(*last, head);
        }
        batch_.end = last;
        last = deferred_.reserve(current.end_transition - current.first_increasing);
        for (int index = current.first_increasing; index < current.end_transition; ++index) {
            const DominanceSet<Width - 1> &visited_costs = states_[make_child(index, *last)].visited_costs;
            const double *other_costs = last->estimate + 1;
            if constexpr (Width == 2) last += is_within_limits(last->estimate) & !visited_costs.dominates(other_costs);
            else last += is_within_limits(last->estimate) && !visited_costs.dominates(other_costs);
        }
        deferred_.end = last;
        return 1 + current.end_transition - current.first_transition;
    }

    bool is_within_limits(const double *estimate) const {
        bool is_within = true;
        for (int i = 0; i < Width; ++i) is_within &= estimate[i] <= limits_[i];
        return is_within;
    }

    void load_transitions(const SearchTask &task, const LookAhead &look_ahead, int state_index, bool is_depth_first) {
        const int node = states_[state_index].node, columns = Width == 3 ? 3 : look_ahead.size;
        const int leg = states_[state_index].leg, predecessor = states_[state_index].predecessor;
        const int waypoint = leg + 1 < task.context.leg_count() ? task.context.leg_target(leg) : NONE;
        const Adjacency::Range arcs = task.graph.topology->out[node];
        const size_t degree = arcs.last - arcs.first;
        if (candidates_.size() <= degree) candidates_.resize(degree + 1);
        double tail_distances[Width];
        for (int i = 0; i < Width && i < columns; ++i) tail_distances[i] = look_ahead.columns[i].get_distance(node);
        Transition *const first = candidates_.data(), *last = first;
        for (const Arc arc : arcs) {
            const double *weights = task.graph.weights(arc.link);
            bool is_within_limits = true;
            for (int i = 0; i < Width; ++i) {
                last->reduced_costs[i] =
                    i < columns ? look_ahead.columns[i].get_reduced_cost(weights, tail_distances[i], arc.node) : 0;
                is_within_limits &= lower_bounds_[i] + last->reduced_costs[i] <= limits_[i];
            }
            last->state = arc.node;
            last->link = arc.link;
            last += is_within_limits;
            task.query.filter.prefetch(arc.link);
        }
        int first_increasing = states_[state_index].first_transition = int(transitions_.size());
        for (Transition *transition = first; transition != last; ++transition) {
            if (transition->state == predecessor || !task.context.is_allowed(transition->link, transition->state, leg))
                continue;
            if (!look_ahead.has_required_metrics(task.graph.weights(transition->link))) continue;
            const int head = transition->state == waypoint ? find_or_add_state(waypoint, leg + 1, node)
                                                           : find_or_add_state(transition->state, leg);
            transitions_.push_back(*transition);
            transitions_.back().state = head;  // Storing this before the copy would stall the copy's wider load.
            if (!is_depth_first && transition->reduced_costs[0] == 0)
                std::swap(transitions_[first_increasing++], transitions_.back());
        }
        states_[state_index].first_increasing = first_increasing;
        states_[state_index].end_transition = int(transitions_.size());
    }

    int find_or_add_state(int node, int leg, int predecessor = NONE) {
        const size_t key =
            predecessor == NONE ? 2 * leg * node_count_ + node : (2 * leg - 1) * node_count_ + predecessor;
        if (state_index_.contains(key)) return state_index_.get(key);
        if (state_count_ == states_.size()) states_.emplace_back();
        State &added = states_[state_count_];
        added.visited_costs.clear();
        added.node = node;
        added.first_transition = NONE;
        added.leg = leg;
        added.predecessor = predecessor;
        state_index_.set(key, int(state_count_));
        return int(state_count_++);
    }

    SearchEnd record_optimum(const SearchTask &task) {
        trace(int(expanded_.size()) - 1);
        if (task.context.find_revisited_node(path_) != NONE) return GAVE_UP;
        task.front.add(task.context.compute_costs(path_).data(), path_);
        return PROVED;
    }

    // `label` is the last of expanded_.
    void record_solution(const SearchTask &task, const Label &label) {
        const int objective_count = task.query.objective_count, end = int(expanded_.size()) - 1;
        double other_costs[Width - 1];
        for (int i = 1; i < Width; ++i) other_costs[i - 1] = i < objective_count ? label.estimate[i] / ROUNDING : 0;
        if (!solution_costs_.add(other_costs)) return;
        if (Width == 2) limits_[1] = std::min(limits_[1], std::nextafter(other_costs[0], -INF));
        trace(end);
        solution_link_count_ += path_.size();
        solutions_.add_in_order(task.context.compute_costs(path_).data(), path_);
    }

    void trace(int end) {
        path_.clear();
        for (ExpandedLabel label = expanded_[end]; label.parent != NONE; label = expanded_[label.parent])
            path_.push_back(transitions_[label.transition].link);
        std::reverse(path_.begin(), path_.end());
    }

    double lower_bounds_[Width], limits_[Width];
    StampedMap state_index_;
    std::vector<State> states_;  // Those from state_count_ on are unused, and keep their memory.
    size_t node_count_ = 0, state_count_ = 0, solution_link_count_ = 0;
    std::vector<Transition> transitions_, candidates_;
    std::vector<ExpandedLabel> expanded_;
    RadixQueue<Label> queue_;
    std::vector<Label> popped_;
    Buffer batch_, deferred_;  // The labels with the minimum key, and their children with a greater key.
    DominanceSet<Width - 1> solution_costs_;
    ParetoFront solutions_{0};
    Links path_;
};

class OrderedSearch {
public:
    static bool supports(const Query &query) {
        return query.algorithm == EXACT && (query.via.empty() || query.objective_count == 1) &&
               query.dimension_count <= MAX_WIDTH;
    }

    // Adds to the front the paths that it does not dominate. Without an objective, it minimises the first metric.
    // After `max_labels` labels it ends as OUT_OF_MEMORY.
    SearchEnd run(const SearchTask &task, const LookAhead &look_ahead, size_t max_labels) {
        auto accept_all = [](int, const double *) { return true; };
        if (look_ahead.size <= 2) return two_columns.run(task, look_ahead, max_labels, accept_all);
        if (look_ahead.size == 3) return three_columns_.run(task, look_ahead, max_labels, accept_all);
        if (look_ahead.size == 4) return four_columns_.run(task, look_ahead, max_labels, accept_all);
        return max_columns_.run(task, look_ahead, max_labels, accept_all);
    }

    FixedOrderedSearch<2> two_columns;

private:
    static constexpr int MAX_WIDTH = 12;

    FixedOrderedSearch<3> three_columns_;
    FixedOrderedSearch<4> four_columns_;
    FixedOrderedSearch<MAX_WIDTH> max_columns_;
};

}  // namespace nmmcp
