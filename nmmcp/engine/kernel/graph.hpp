// An immutable directed multigraph with several weights per link, and a pool that makes its later versions.
#pragma once

#include <algorithm>
#include <cstddef>
#include <limits>
#include <memory>
#include <mutex>
#include <optional>
#include <utility>
#include <vector>

#include "revision.hpp"
#include "topology.hpp"

namespace nmmcp {

// The weight of a link that is down or lacks the metric, and the distance to nowhere.
constexpr double INF = std::numeric_limits<double>::infinity();

// A range that contains all finite weights of a metric.
struct WeightRange {
    double minimum = INF, maximum = 0;
};

class Graph {
public:
    using Ptr = std::shared_ptr<const Graph>;

    std::shared_ptr<const Topology> topology;
    int metric_count;
    Revision::Ptr revision;
    std::vector<double> table;  // Row-major: one row of metrics per link.
    std::vector<double>
        columns;  // The same weights by metric, in the order of the incoming arcs, which tree searches read.
    // By node: true if paths may only start or end there. Null if every node carries transit.
    std::shared_ptr<const std::vector<char>> no_transit;

    Graph(std::shared_ptr<const Topology> links, int metrics, std::vector<double> rows, Revision::Ptr graph_revision)
        : topology(std::move(links)), metric_count(metrics), revision(std::move(graph_revision)),
          table(std::move(rows)), columns(stride() * metrics), weight_ranges_(metrics) {
        fill_columns_from(0);
    }

    Graph(const Graph &other)
        : topology(other.topology), metric_count(other.metric_count), revision(other.revision), columns(other.columns),
          no_transit(other.no_transit), weight_ranges_(metric_count) {
        table.reserve(columns.size());
        table = other.table;
    }

    // Nodes that were appended since the flags were set carry transit.
    bool carries_transit(int node) const {
        return !no_transit || size_t(node) >= no_transit->size() || !(*no_transit)[node];
    }

    const double *weights(int link) const { return &table[size_t(link) * metric_count]; }
    const double *column(int metric) const { return columns.data() + metric * stride(); }

    // Computed on first use: only building a tree needs it, and that costs far more.
    WeightRange get_weight_range(int metric) const {
        std::lock_guard lock(mutex_);
        if (weight_ranges_[metric]) return *weight_ranges_[metric];
        WeightRange range;
        std::for_each(column(metric), column(metric) + topology->in.arcs().size(), [&](double weight) {
            range.minimum = std::min(range.minimum, weight);
            range.maximum = std::max(range.maximum, weight == INF ? 0 : weight);
        });
        return *(weight_ranges_[metric] = range);
    }

    // Call only before the graph is shared with readers.
    void set_weights(int link, const double *row) {
        std::copy_n(row, metric_count, &table[size_t(link) * metric_count]);
        fill_columns(topology->in.find_arc_index(topology->dst[link], link), link);
        std::fill(weight_ranges_.begin(), weight_ranges_.end(), std::nullopt);
    }

    // Adopts an extension of its topology; the new links are down. Call only before the graph is shared with
    // readers.
    void extend(Topology::Ptr extended_topology) {
        const size_t filled_count = std::exchange(topology, std::move(extended_topology))->in.arcs().size();
        table.resize(size_t(topology->link_count) * metric_count, INF);
        fill_columns_from(filled_count);
    }

private:
    size_t stride() const { return topology->in.arcs().capacity(); }

    void fill_columns_from(size_t arc_index) {
        const auto &arcs = topology->in.arcs();
        for (; arc_index < arcs.size(); ++arc_index) fill_columns(arc_index, arcs[arc_index].link);
    }

    void fill_columns(size_t arc_index, int link) {
        for (int metric = 0; metric < metric_count; ++metric)
            columns[metric * stride() + arc_index] = weights(link)[metric];
    }

    mutable std::mutex mutex_;
    mutable std::vector<std::optional<WeightRange>> weight_ranges_;  // By metric.
};

// Makes the versions of the graph on one topology and its extensions. Searches need flat tables, which would cost
// O(links) to copy. So a graph without readers returns to this pool, and becomes a later version by rewriting only
// the rows that differ. Thread-safe.
class GraphPool : public std::enable_shared_from_this<GraphPool> {
public:
    Graph::Ptr share(std::unique_ptr<Graph> graph) {
        return {graph.release(), [pool = shared_from_this()](Graph *unused) { pool->recycle(unused); }};
    }

    // Returns an unshared copy of `original`.
    std::unique_ptr<Graph> acquire_copy(const Graph &original) {
        std::unique_ptr<Graph> recycled;
        {
            std::lock_guard lock(mutex_);
            for (auto &free_graph : free_graphs_)
                if (!recycled) recycled = std::move(free_graph);
        }
        if (recycled && recycled->topology->link_count > original.topology->link_count) recycled = nullptr;
        const auto links = recycled ? original.revision->list_links_changed_since(*recycled->revision) : std::nullopt;
        if (!links) return std::make_unique<Graph>(original);
        recycled->extend(original.topology);
        for (int link : *links) recycled->set_weights(link, original.weights(link));
        recycled->no_transit = original.no_transit;
        return recycled;
    }

private:
    void recycle(Graph *unused) {
        std::unique_ptr<Graph> graph(unused);
        std::lock_guard lock(mutex_);
        for (auto &free_graph : free_graphs_)
            if (graph) free_graph.swap(graph);
    }

    std::mutex mutex_;
    std::unique_ptr<Graph> free_graphs_[2];  // The most recently recycled first.
};

}  // namespace nmmcp
