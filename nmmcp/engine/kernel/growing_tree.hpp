// A resumable Dijkstra search, so that a request computes only the part of a tree that it needs.
#pragma once

#include <vector>

#include "tree.hpp"

namespace nmmcp {

// Its memory serves one search after another, and starting again costs what the last one reached.
class GrowingTree {
public:
    void start(int node_count, int root) {
        for (int node : reached_) tree_.distance[node] = INF;
        if (int(tree_.distance.size()) < node_count) tree_.grow(node_count);
        reached_.assign(1, root);
        settled_count_ = 0;
        queue_.reset(node_count);
        tree_.relax(root, 0, NONE, queue_);
    }

    // Exact up to the radius. A node with a greater value is at least the radius away.
    const double *distances() const { return tree_.distance.data(); }
    double radius() const { return queue_.empty() ? INF : queue_.lower_bound(); }
    bool has_settled(int node) const { return tree_.distance[node] <= radius(); }
    size_t settled_count() const { return settled_count_; }
    size_t queue_size() const { return queue_.size(); }

    // Writes the links from a reached node to the root. `parent_ends` has, by link, the end that is nearer the
    // root.
    void trace(int node, const AppendOnlyVector<int> &parent_ends, Links &path) const {
        path.clear();
        for (int link; (link = tree_.next_link[node]) != NONE; node = parent_ends[link]) path.push_back(link);
    }

    // Settles nodes until `should_pause()`. `weight(node, arc)` is INF for an arc that is not allowed. Returns
    // false on timeout.
    template <class Weight, class ShouldPause>
    bool grow(const Adjacency &arcs, Weight weight, ShouldPause should_pause, Deadline &deadline) {
        double *const distance = tree_.distance.data();
        if (relaxations_.size() < size_t(arcs.max_degree())) relaxations_.resize(arcs.max_degree());
        while (!queue_.empty() && !should_pause()) {
            const uint64_t entry = queue_.pop();
            const int node = queue_.node(entry);
            const double node_distance = distance[node];
            if (!queue_.empty()) __builtin_prefetch(arcs[queue_.node(queue_.top())].first);
            if (entry != queue_.make_entry(node_distance, node)) continue;
            ++settled_count_;
            if (deadline.has_expired_after(16)) return false;
            // Which arcs improve a distance is unpredictable, so they are selected without a branch.
            Relaxation *const first = relaxations_.data(), *last = first;
            for (const Arc &arc : arcs[node]) {
                *last = {node_distance + weight(node, arc), arc};
                last += last->tentative_distance < distance[arc.node];
            }
            for (const Relaxation *relaxation = first; relaxation != last; ++relaxation) {
                reached_.push_back(relaxation->arc.node);
                tree_.relax(relaxation->arc.node, relaxation->tentative_distance, relaxation->arc.link, queue_);
            }
        }
        return true;
    }

private:
    struct Relaxation {
        double tentative_distance;
        Arc arc;
    };

    ShortestPathTree tree_;
    NodeQueue queue_{0};
    std::vector<int> reached_;  // May contain duplicates.
    std::vector<Relaxation> relaxations_;
    size_t settled_count_ = 0;
};

}  // namespace nmmcp
