// The k shortest loop-free paths, by Lawler's partitioning. Once a path is accepted, the remaining paths are
// partitioned by the link at which they first deviate from it. A subproblem is queued under a lower bound from the
// trees, and is solved only when it reaches the top of the queue, which few do.
#pragma once

#include <algorithm>
#include <vector>

#include "engine.hpp"
#include "solver.hpp"

namespace nmmcp {

class KShortestSearch {
public:
    KShortestSearch(const Engine &engine, const Query &query, Deadline &deadline)
        : engine_(engine), graph_(engine.cache.graph), query_(query), spur_query_(query), deadline_(deadline) {}

    // Returns the paths whose rank is proved, best first.
    Outcome run(size_t count) {
        Outcome outcome = solver.solve(engine_.cache, query_, engine_.max_search_bytes, deadline_);
        if (outcome.end != PROVED) outcome.paths.clear();
        if (outcome.paths.empty() || count == 1) return outcome;
        for (int i = 0; i < query_.dimension_count; ++i) {
            trees_.push_back(engine_.cache.tree(query_.dst, query_.metrics[i], deadline_));
            if (!trees_.back()) return {OUT_OF_TIME, SEARCH, std::move(outcome.paths)};
        }
        subproblems_.reserve(64);
        partition(outcome.paths, 0, NONE);
        while (outcome.paths.size() < count && !queue_.empty()) {
            const int id = -queue_.pop().item;
            if (subproblems_[id].best.empty()) {
                outcome.end = solve_subproblem(id, outcome.paths[subproblems_[id].path], count - 1);
                if (outcome.end != PROVED) break;
            } else {
                outcome.paths.push_back(std::move(subproblems_[id].best));
                if (outcome.paths.size() < count) partition(outcome.paths, subproblems_[id].prefix_length, id);
            }
        }
        return outcome;
    }

private:
    // The paths that share the first `prefix_length` links of an accepted path, and do not continue by
    // `banned_link`.
    struct Subproblem {
        int path, prefix_length, banned_link;
        int parent;  // A subproblem with the same prefix, whose banned links are banned here too.
        Links best;  // Empty until the subproblem is solved.
    };

    // Partitions the rest of the subproblem `parent_id`, whose best path was the last to be accepted.
    void partition(const std::vector<Links> &accepted, int prefix_length, int parent_id) {
        const Links &path = accepted.back();
        Costs path_costs{};
        for (int index = 0; index < int(path.size()); ++index) {
            if (index >= prefix_length) {
                subproblems_.push_back(
                    {int(accepted.size()) - 1, index, path[index], index == prefix_length ? parent_id : NONE, {}});
                const int id = int(subproblems_.size()) - 1;
                const double bound =
                    compute_lower_bound(id, path_costs, index ? graph_.topology->src[path[index - 1]] : NONE);
                if (bound < INF) queue_.push(bound, -id);
                else subproblems_.pop_back();
            }
            add_link_costs(path_costs, path[index]);
        }
    }

    double compute_lower_bound(int id, const Costs &path_costs, int previous_node) const {
        double bound = INF;
        for (const Arc arc : graph_.topology->out[graph_.topology->src[subproblems_[id].banned_link]]) {
            const auto compute_estimate = [&](int i) {
                return path_costs[i] + graph_.weights(arc.link)[query_.metrics[i]] + trees_[i]->distance[arc.node];
            };
            bool fits = arc.node != previous_node;
            for (int i = 0; i < query_.dimension_count; ++i) fits &= compute_estimate(i) / ROUNDING <= query_.limits[i];
            for (int parent = id; fits && parent != NONE; parent = subproblems_[parent].parent)
                fits = subproblems_[parent].banned_link != arc.link;
            if (fits) bound = std::min(bound, compute_estimate(0));
        }
        return bound;
    }

    // Queues the subproblem again with its best path, unless `needed_count` better paths are known.
    SearchEnd solve_subproblem(int id, const Links &accepted, size_t needed_count) {
        if (deadline_.has_expired_after(1024)) return OUT_OF_TIME;
        if (subproblems_.size() * sizeof(Subproblem) + stored_link_count_ * sizeof(int) > engine_.max_search_bytes)
            return OUT_OF_MEMORY;
        Subproblem &subproblem = subproblems_[id];
        spur_query_.src = query_.src;
        spur_query_.via = query_.via;
        spur_query_.banned_nodes.resize(query_.banned_nodes.size());
        Costs path_costs{};
        for (int index = 0; index < subproblem.prefix_length; ++index) {
            spur_query_.banned_nodes.push_back(std::exchange(spur_query_.src, graph_.topology->dst[accepted[index]]));
            if (!spur_query_.via.empty() && spur_query_.via[0] == spur_query_.src)
                spur_query_.via.erase(spur_query_.via.begin());
            add_link_costs(path_costs, accepted[index]);
        }
        spur_query_.banned_links.resize(query_.banned_links.size());
        for (int parent = id; parent != NONE; parent = subproblems_[parent].parent)
            spur_query_.banned_links.push_back(subproblems_[parent].banned_link);
        for (int i = 0; i < query_.dimension_count; ++i)
            spur_query_.limits[i] = query_.limits[i] == UNBOUNDED ? UNBOUNDED : query_.limits[i] - path_costs[i];
        if (best_costs_.size() == needed_count)
            spur_query_.limits[0] = std::min(spur_query_.limits[0], best_costs_[0] - path_costs[0]);

        const Outcome spur_outcome = solver.solve(engine_.cache, spur_query_, engine_.max_search_bytes, deadline_);
        if (spur_outcome.end != PROVED || spur_outcome.paths.empty()) return spur_outcome.end;
        subproblem.best.reserve(subproblem.prefix_length + spur_outcome.paths[0].size());
        subproblem.best.assign(accepted.begin(), accepted.begin() + subproblem.prefix_length);
        for (int link : spur_outcome.paths[0]) {
            subproblem.best.push_back(link);
            add_link_costs(path_costs, link);
        }
        stored_link_count_ += subproblem.best.size();
        queue_.push(path_costs[0] / ROUNDING, -id);  // Ahead of the subproblems that can at best equal it.
        best_costs_.push_back(path_costs[0]);
        std::push_heap(best_costs_.begin(), best_costs_.end());
        if (best_costs_.size() > needed_count) {
            std::pop_heap(best_costs_.begin(), best_costs_.end());
            best_costs_.pop_back();
        }
        return PROVED;
    }

    void add_link_costs(Costs &path_costs, int link) const {
        for (int i = 0; i < query_.dimension_count; ++i) path_costs[i] += graph_.weights(link)[query_.metrics[i]];
    }

    const Engine &engine_;
    const Graph &graph_;
    const Query &query_;
    Query spur_query_;
    Deadline &deadline_;
    std::vector<TreePtr> trees_;  // To the destination, by dimension.
    std::vector<Subproblem> subproblems_;
    Heap queue_;
    std::vector<double> best_costs_;  // A max-heap of the smallest costs found, excluding the first path's.
    size_t stored_link_count_ = 0;
};

// For an exact query with one objective.
inline Outcome find_k_shortest_paths(const Engine &engine, const Query &query, int count, Deadline &deadline) {
    return KShortestSearch(engine, query, deadline).run(count);
}

}  // namespace nmmcp
