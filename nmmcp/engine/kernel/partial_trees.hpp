// One query's own shortest-path trees, on its allowed links, each grown no further than its limit.
#pragma once

#include <algorithm>
#include <vector>

#include "growing_tree.hpp"
#include "ordered_search.hpp"

namespace nmmcp {

class PartialTrees {
public:
    void start(const SearchTask &task, LookAhead &look_ahead) {
        if (int(trees_.size()) < look_ahead.size) trees_.resize(look_ahead.size);
        count_ = look_ahead.size;
        for (int i = 0; i < count_; ++i) {
            trees_[i].start(task.graph.topology->node_count, task.query.dst);
            look_ahead.columns[i].distances = trees_[i].distances();
            look_ahead.columns[i].radius = 0;
        }
    }

    size_t settled_count() const {
        size_t sum = 0;
        for (int i = 0; i < count_; ++i) sum += trees_[i].settled_count();
        return sum;
    }

    // Grows each tree until it has settled the source or its share of `node_quota`. The first tree orders the
    // search, so its share equals the others' together. A tree whose share is large grows all the way. Returns
    // false on timeout.
    bool grow_towards_source(const SearchTask &task, LookAhead &look_ahead, size_t node_quota) {
        const size_t large_tree_size = task.graph.topology->node_count / 4;
        const size_t quotas[2] = {node_quota, std::max<size_t>(1, node_quota / std::max(count_ - 1, 1))};
        return grow(task, look_ahead, [&](const GrowingTree &tree, int i) {
            const size_t quota = quotas[i > 0];
            return (quota <= large_tree_size && tree.settled_count() >= quota) || tree.has_settled(task.query.src);
        });
    }

    // Whether the trees grow as in a planar graph, where the frontier grows with the square root of the settled
    // nodes.
    bool is_growth_planar() const {
        size_t frontier_size = 0;
        for (int i = 0; i < count_; ++i) frontier_size += trees_[i].queue_size();
        return frontier_size * frontier_size < 100 * settled_count();
    }

    // Pareto-optimal paths may pass nodes that are further from the destination than the source, but seldom by
    // much.
    bool grow_past_source(const SearchTask &task, LookAhead &look_ahead) {
        return grow(task, look_ahead, [&](const GrowingTree &tree, int) {
            return tree.radius() > RADIUS_FACTOR * tree.distances()[task.query.src];
        });
    }

    bool has_source(const SearchTask &task, int column) const { return trees_[column].has_settled(task.query.src); }

    // Writes the shortest path in `column`. Returns false if its tree has not settled the source yet.
    bool trace(const SearchTask &task, int column, Links &path) const {
        if (!has_source(task, column)) return false;
        trees_[column].trace(task.query.src, task.graph.topology->dst, path);
        return true;
    }

private:
    static constexpr double RADIUS_FACTOR = 1.125;

    template <class ShouldPause>
    bool grow(const SearchTask &task, LookAhead &look_ahead, ShouldPause should_pause) {
        const bool is_unrestricted =
            !task.context.is_restricted() && !task.graph.no_transit && !look_ahead.required_count;
        for (int i = 0; i < count_; ++i) {
            GrowingTree &tree = trees_[i];
            LookAhead::Column &column = look_ahead.columns[i];
            auto is_done = [&] { return tree.radius() > column.limit || should_pause(tree, i); };
            const auto metric = make_weight_function(task.graph, column.metric);
            auto unrestricted_weight = [&](int, const Arc &arc) { return metric(arc); };
            auto restricted_weight = [&](int node, const Arc &arc) {
                const bool is_link_allowed = task.context.is_allowed(arc.link, node, 0);
                return is_link_allowed && look_ahead.has_required_metrics(task.graph.weights(arc.link)) ? metric(arc)
                                                                                                        : INF;
            };
            const Adjacency &in = task.graph.topology->in;
            if (!(is_unrestricted ? tree.grow(in, unrestricted_weight, is_done, task.deadline)
                                  : tree.grow(in, restricted_weight, is_done, task.deadline)))
                return false;
            column.radius = tree.radius();
        }
        return true;
    }

    std::vector<GrowingTree> trees_;
    int count_ = 0;
};

}  // namespace nmmcp
