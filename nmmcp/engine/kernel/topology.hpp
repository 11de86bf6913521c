// The graph's nodes and links, without weights. A version with more links shares its predecessor's memory.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <memory>
#include <vector>

namespace nmmcp {

constexpr int NONE = -1;

// A vector whose copies share their items. One copy may append, because the others never read past their own size.
template <class T>
class AppendOnlyVector {
public:
    AppendOnlyVector(size_t size, size_t extra_capacity)
        : items_(new T[size + extra_capacity]), size_(size), capacity_(size + extra_capacity) {}

    AppendOnlyVector(const std::vector<T> &values, size_t extra_capacity)
        : AppendOnlyVector(values.size(), extra_capacity) {
        std::copy(values.begin(), values.end(), items_.get());
    }

    const T &operator[](size_t index) const { return data()[index]; }
    const T *data() const { return items_.get(); }
    const T *begin() const { return data(); }
    const T *end() const { return data() + size_; }
    size_t size() const { return size_; }
    size_t capacity() const { return capacity_; }

    T &get_mutable(size_t index) { return items_.get()[index]; }
    void push_back(T item) { get_mutable(size_++) = item; }

private:
    std::shared_ptr<T[]> items_;
    size_t size_, capacity_;
};

struct Arc {
    int link;
    int node;  // The neighbour at the link's other end.
};

// The arcs at each node, in link order.
class Adjacency {
public:
    struct Range {
        const Arc *first, *last;
        const Arc *begin() const { return first; }
        const Arc *end() const { return last; }
    };

    Adjacency(int node_count, const std::vector<int> &owner_nodes, const std::vector<int> &neighbours,
              size_t extra_capacity = 0)
        : spans_(node_count), arcs_(owner_nodes.size(), extra_capacity) {
        for (int node : owner_nodes) ++spans_[node].last;
        int start = 0;
        for (ArcSpan &span : spans_) {
            const int degree = span.last;
            max_degree_ = std::max(max_degree_, degree);
            span = {start, start};
            start += degree;
        }
        for (int link = 0; link < int(owner_nodes.size()); ++link)
            arcs_.get_mutable(spans_[owner_nodes[link]].last++) = {link, neighbours[link]};
    }

    Range operator[](int node) const { return {arcs_.data() + spans_[node].first, arcs_.data() + spans_[node].last}; }

    // The index in arcs() of one of `node`'s links.
    size_t find_arc_index(int node, int link) const {
        const auto [first, last] = (*this)[node];
        return std::partition_point(first, last, [&](Arc arc) { return arc.link < link; }) - arcs_.data();
    }

    // Includes the stale copies of arcs that `append` has moved.
    const AppendOnlyVector<Arc> &arcs() const { return arcs_; }
    int max_degree() const { return max_degree_; }

    void grow(int node_count) { spans_.resize(node_count); }

    // Moves the node's arcs to the end of the array if necessary. Returns false if the capacity is exhausted.
    bool append(int node, Arc arc) {
        ArcSpan &span = spans_[node];
        const int degree = span.last - span.first, end = int(arcs_.size());
        if (arcs_.size() + degree >= arcs_.capacity()) return false;
        if (span.last != end) {
            for (const Arc moved_arc : (*this)[node]) arcs_.push_back(moved_arc);
            span.first = end;
        }
        arcs_.push_back(arc);
        span.last = int(arcs_.size());
        max_degree_ = std::max(max_degree_, degree + 1);
        return true;
    }

private:
    struct ArcSpan {
        int first = 0, last = 0;
    };

    int max_degree_ = 0;
    std::vector<ArcSpan> spans_;
    AppendOnlyVector<Arc> arcs_;
};

// Snapshots that differ only in weights share one. Thread-safe.
class Topology {
public:
    using Ptr = std::shared_ptr<const Topology>;

    int node_count, link_count;
    AppendOnlyVector<int> src, dst;
    Adjacency out, in;

    Topology(int total_node_count, const std::vector<int> &sources, const std::vector<int> &destinations)
        : node_count(total_node_count), link_count(int(sources.size())), src(sources, get_extra_capacity()),
          dst(destinations, get_extra_capacity()), out(total_node_count, sources, destinations, get_extra_capacity()),
          in(total_node_count, destinations, sources, get_extra_capacity()) {}

    // Returns a topology with these links added, in the same memory. Returns null if that memory is full, or if
    // another version has already extended it.
    Ptr extend(int total_node_count, const std::vector<int> &sources, const std::vector<int> &destinations) const {
        if (is_extended_.exchange(true)) return nullptr;
        std::shared_ptr<Topology> next(new Topology(*this));
        next->node_count = total_node_count;
        next->out.grow(total_node_count);
        next->in.grow(total_node_count);
        for (size_t i = 0; i < sources.size(); ++i) {
            const int link = next->link_count++, tail = sources[i], head = destinations[i];
            if (!next->out.append(tail, {link, head}) || !next->in.append(head, {link, tail})) return nullptr;
            next->src.push_back(tail);  // src and dst have the arcs' capacity, and never need more.
            next->dst.push_back(head);
        }
        return next;
    }

    // Like `extend`, but in new memory.
    Ptr rebuild(int total_node_count, std::vector<int> sources, std::vector<int> destinations) const {
        sources.insert(sources.begin(), src.begin(), src.end());
        destinations.insert(destinations.begin(), dst.begin(), dst.end());
        return std::make_shared<Topology>(total_node_count, sources, destinations);
    }

private:
    Topology(const Topology &other)
        : node_count(other.node_count), link_count(other.link_count), src(other.src), dst(other.dst), out(other.out),
          in(other.in) {}

    size_t get_extra_capacity() const { return link_count / 16 + 32; }

    mutable std::atomic<bool> is_extended_{false};
};

}  // namespace nmmcp
