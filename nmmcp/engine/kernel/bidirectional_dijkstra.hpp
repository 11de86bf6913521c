// One shortest path, by Dijkstra's algorithm from both ends. It visits far fewer nodes than a tree.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "query_context.hpp"
#include "queues.hpp"

namespace nmmcp {

class BidirectionalDijkstra {
public:
    // The last search's result. The length is INF if no allowed path exists.
    Links path;
    double length = INF;
    size_t settled_count = 0;

    // For a query with one leg, by a weighted sum of the metrics. Returns false on timeout. With `threshold`, it
    // only decides whether the length is at most that.
    bool search(const Graph &graph, const Query &query, const QueryContext &context, const Costs &multipliers,
                Deadline &deadline, double threshold = NAN) {
        const Topology &topology = *graph.topology;
        length = INF;
        settled_count = 0;
        for (int side : {FORWARD, BACKWARD}) {
            sides_[side].visit_index.reset(topology.node_count);
            sides_[side].visits.clear();
            queues_[side].reset(topology.node_count);
            sides_[side].relax(side == FORWARD ? query.src : query.dst, 0, NONE, queues_[side]);
        }
        while (!queues_[FORWARD].empty() && !queues_[BACKWARD].empty()) {
            const double lower_bound = queues_[FORWARD].lower_bound() + queues_[BACKWARD].lower_bound();
            if (lower_bound >= length || length <= threshold || lower_bound > threshold) break;
            const int side = sides_[BACKWARD].visits.size() < sides_[FORWARD].visits.size();
            const uint64_t entry = queues_[side].pop();
            const int node = queues_[side].node(entry);
            const double distance = sides_[side].distance(node);
            if (entry != queues_[side].make_entry(distance, node)) continue;
            ++settled_count;
            if (deadline.has_expired_after(32)) return false;
            for (const Arc arc : (side == FORWARD ? topology.out : topology.in)[node]) {
                const int head = side == FORWARD ? arc.node : node;
                const double tentative_distance =
                    distance + context.compute_weighted_sum(multipliers, arc.link, head, 0);
                if (!sides_[side].relax(arc.node, tentative_distance, arc.link, queues_[side])) continue;
                const double path_length = tentative_distance + sides_[!side].distance(arc.node);
                if (path_length < length) join_halves(topology, arc.node, path_length);
            }
        }
        return true;
    }

private:
    enum { FORWARD, BACKWARD };

    struct Side {
        struct Visit {
            double distance;
            int link;
        };
        StampedMap visit_index;  // By reached node: its index in `visits`.
        std::vector<Visit> visits;

        double distance(int node) const {
            return visit_index.contains(node) ? visits[visit_index.get(node)].distance : INF;
        }
        int link(int node) const { return visits[visit_index.get(node)].link; }

        bool relax(int node, double tentative_distance, int link, NodeQueue &queue) {
            if (tentative_distance >= distance(node)) return false;
            if (!visit_index.contains(node)) {
                visit_index.set(node, int(visits.size()));
                visits.emplace_back();
            }
            visits[visit_index.get(node)] = {tentative_distance, link};
            queue.push(queue.make_entry(tentative_distance, node));
            return true;
        }
    };

    // The halves cannot intersect: they would have met at that node first, with no greater length.
    void join_halves(const Topology &topology, int meeting_node, double path_length) {
        length = path_length;
        path.clear();
        for (int node = meeting_node, link; (link = sides_[FORWARD].link(node)) != NONE; node = topology.src[link])
            path.push_back(link);
        std::reverse(path.begin(), path.end());
        for (int node = meeting_node, link; (link = sides_[BACKWARD].link(node)) != NONE; node = topology.dst[link])
            path.push_back(link);
    }

    Side sides_[2];
    NodeQueue queues_[2] = {NodeQueue(0), NodeQueue(0)};
};

}  // namespace nmmcp
