// For each node, a lower bound on the cost of a walk to the destination that must also add a given amount in a
// floor's metric. Walks may loop, but have no 2-cycles, and amounts are rounded up to whole levels, so no real path
// costs less.
#pragma once

#include <cmath>

#include "tree.hpp"

namespace nmmcp {

class FloorTable {
    struct Cell {
        double best = INF, second_best = INF;  // The first hop of `second_best` is not `next`.
        int next = NONE;

        double get_cost_avoiding(int node) const { return node == next ? second_best : best; }

        void update(double cost, int node) {
            if (cost < best) {
                if (node != next) second_best = best;
                best = cost;
                next = node;
            } else if (node != next) {
                second_best = std::min(second_best, cost);
            }
        }
    };

public:
    static constexpr size_t CELL_BYTES = sizeof(Cell);

    FloorTable(double floor, int levels) : level_size_(floor / levels), level_count_(levels) {}

    // Returns false on timeout. `usable_links` has a flag for each link.
    bool fill(const Graph &graph, const std::vector<char> &usable_links, int dst, int floor_metric, int cost_metric,
              Deadline &deadline) {
        const Topology &topology = *graph.topology;
        const auto cost = [&](const Arc &arc) {
            return usable_links[arc.link] ? graph.weights(arc.link)[cost_metric] : INF;
        };
        const TreePtr tree = build_tree(graph, dst, cost, deadline);
        if (!tree) return false;
        struct Step {
            int tail, head, levels;
            double cost;
        };
        std::vector<Step> steps;
        cells_.resize((level_count_ + 1) * (node_count_ = topology.node_count));
        for (int node = 0; node < topology.node_count; ++node) {
            cells_[node] = {tree->distance[node], tree->distance[node], NONE};
            for (const Arc &arc : topology.out[node])
                if (usable_links[arc.link])
                    steps.push_back({node, arc.node,
                                     std::max(1, to_level(graph.weights(arc.link)[floor_metric] / level_size_)),
                                     cost(arc)});
        }
        for (int current_level = 1; current_level <= level_count_; ++current_level) {
            if (deadline.has_expired_after(steps.size())) return false;
            for (const Step &step : steps) {
                const Cell &remainder = cells_[std::max(0, current_level - step.levels) * node_count_ + step.head];
                cells_[current_level * node_count_ + step.tail].update(
                    step.cost + remainder.get_cost_avoiding(step.tail), step.head);
            }
        }
        return true;
    }

    // From `node`, which was entered from `previous`, with `shortfall` still to be added.
    double get_lower_bound(int node, int previous, double shortfall) const {
        return cells_[to_level(shortfall / level_size_ - 1e-6) * node_count_ + node].get_cost_avoiding(previous);
    }

private:
    int to_level(double steps) const { return steps > 0 ? int(std::min(std::ceil(steps), double(level_count_))) : 0; }

    double level_size_;
    int level_count_;
    size_t node_count_ = 0;
    std::vector<Cell> cells_;  // By level, then node.
};

}  // namespace nmmcp
