// Three published searches, written here from their papers. They are not their authors' programs.
//
// usage: research METHOD SECONDS < problem
//   boa   a front of two metrics: enhanced BOA* (Ahmadi, Tack, Harabor and Kilby, ESA 2021)
//   wca   the least first metric within a bound on the second: WC-A* (the same authors, SoCS 2022)
//   emoa  a front of three metrics, stopped after SECONDS: EMOA* (Ren et al., SoCS 2022)
// Prints a line per request: its processor seconds, heuristics and the tracing of paths included,
// and then the totals of each path, summed along its links. Weights are whole and positive.

#include <algorithm>
#include <chrono>
#include <ctime>
#include <functional>
#include <map>
#include <queue>
#include <string>

#include "problem.hpp"

constexpr int FAR = 1 << 29, NONE = -1;
using Path = std::vector<int>;

double now() { return double(std::clock()) / CLOCKS_PER_SEC; }

struct Arc {
    int node, link;
    Totals weights;
};

// Compressed sparse rows.
struct Arcs {
    std::vector<int> starts;
    std::vector<Arc> arcs;

    Arcs(const Problem &problem, bool reversed) : starts(problem.nodes + 2), arcs(problem.links.size()) {
        for (const Row &row : problem.links) ++starts[(reversed ? row.dst : row.src) + 2];
        for (size_t node = 2; node < starts.size(); ++node) starts[node] += starts[node - 1];
        int link = 0;
        for (const Row &row : problem.links)
            arcs[starts[(reversed ? row.dst : row.src) + 1]++] = {int(reversed ? row.src : row.dst), link++, row.values};
    }

    template <class Visit>
    void for_each_arc(int node, Visit visit) const {
        for (int at = starts[node]; at < starts[node + 1]; ++at) visit(arcs[at]);
    }
};

struct Network {
    const Problem &problem;
    Arcs out{problem, false}, in{problem, true};
};

// A backward search in one metric. `beside` is the total of another metric along the same paths.
struct Heuristic {
    const Network &network;
    int metric, other;
    std::vector<int> least, beside, next_link;
    std::priority_queue<uint64_t, std::vector<uint64_t>, std::greater<>> queue;

    Heuristic(const Network &of, int dst, int first, int second)
        : network(of), metric(first), other(second), least(of.problem.nodes, FAR), beside(least),
          next_link(least.size(), NONE) {
        least[dst] = beside[dst] = 0;
        queue.push(dst);
    }

    // Settles the nodes up to `bound()`. Any other then reads more than that.
    template <class Bound>
    void grow(Bound bound) {
        while (!queue.empty() && int(queue.top() >> 32) <= bound()) {
            const int node = int(queue.top()), length = int(queue.top() >> 32);
            queue.pop();
            if (length != least[node]) continue;
            network.in.for_each_arc(node, [&](const Arc &arc) {
                const int first = length + arc.weights[metric], second = beside[node] + arc.weights[other];
                if (first > least[arc.node] || (first == least[arc.node] && second >= beside[arc.node])) return;
                if (first < least[arc.node]) queue.push(uint64_t(first) << 32 | arc.node);
                least[arc.node] = first;
                beside[arc.node] = second;
                next_link[arc.node] = arc.link;
            });
        }
    }

    void complete(Path &path, int node) const {
        for (; next_link[node] != NONE; node = network.problem.links[path.back()].dst) path.push_back(next_link[node]);
    }
};

// The labels that were expanded, for tracing paths.
struct Trail {
    std::vector<std::pair<int, int>> steps;  // Parent and link.

    int add(int parent, int link) {
        steps.emplace_back(parent, link);
        return int(steps.size()) - 1;
    }

    Path trace(int at) const {
        Path path;
        for (; steps[at].first != NONE; at = steps[at].first) path.push_back(steps[at].second);
        std::reverse(path.begin(), path.end());
        return path;
    }
};

// The papers' queue: a bucket for each value of f1, last in first out, with no tie-breaking.
// Labels are recycled.
class Buckets {
public:
    struct Label {
        int node, g2, parent, link, next;
    };

    Buckets(int least, int most) : least_(least), first_(most - least + 1, NONE) {}
    int key() const { return least_ + int(at_); }

    void push(int f1, Label label) {
        int id = free_list_;
        if (id == NONE) id = int(pool_.size()), pool_.emplace_back();
        else free_list_ = pool_[id].next;
        label.next = first_[f1 - least_];
        pool_[first_[f1 - least_] = id] = label;
    }

    bool pop(Label &label) {
        while (at_ < first_.size() && first_[at_] == NONE) ++at_;
        if (at_ == first_.size()) return false;
        const int id = first_[at_];
        label = pool_[id];
        first_[at_] = label.next;
        pool_[id].next = free_list_;
        free_list_ = id;
        return true;
    }

private:
    int least_, free_list_ = NONE;
    size_t at_ = 0;
    std::vector<int> first_;
    std::vector<Label> pool_;
};

// What the two papers share: bounded heuristic searches, dominance by the least g2 of each node,
// and early solutions, which join a label to its node's shortest path.
std::vector<Path> two_metrics(const Network &network, const Row &request, bool whole_front) {
    const int src = request.src;
    Heuristic h1(network, request.dst, 0, 1), h2(network, request.dst, 1, 0);
    if (whole_front) h1.grow([&] { return h1.least[src]; });
    int most2 = whole_front ? h1.beside[src] : request.values[1];
    h2.grow([&] { return most2; });
    if (h2.least[src] > most2 || h2.least[src] == FAR) return {};
    int most1 = h2.beside[src];
    h1.grow([&] { return !whole_front && h1.beside[src] <= most2 ? h1.least[src] : most1; });

    struct Solution {
        int f1, end, node;
    };
    std::vector<Solution> solutions;
    std::vector<int> least_g2(network.problem.nodes, FAR);
    Trail trail;
    Buckets open(h1.least[src], most1);
    open.push(h1.least[src], {src, 0, NONE, NONE, NONE});
    for (Buckets::Label label; open.pop(label) && open.key() <= most1;) {
        const int node = label.node, f1 = open.key(), g1 = f1 - h1.least[node];
        if (label.g2 >= least_g2[node] || label.g2 + h2.least[node] > most2) continue;
        least_g2[node] = label.g2;
        const int id = trail.add(label.parent, label.link);
        if (label.g2 + h1.beside[node] <= most2) {
            if (!solutions.empty() && solutions.back().f1 == f1) solutions.pop_back();
            solutions.push_back({f1, id, node});
            if (!whole_front) break;
            most2 = label.g2 + h1.beside[node] - 1;
            if (h1.least[node] == h2.beside[node]) continue;  // One path is best in both from here.
        }
        if (!whole_front) most1 = std::min(most1, g1 + h2.beside[node]);
        network.out.for_each_arc(node, [&](const Arc &arc) {
            const int g2 = label.g2 + arc.weights[1], next_f1 = g1 + arc.weights[0] + h1.least[arc.node];
            if (g2 < least_g2[arc.node] && g2 + h2.least[arc.node] <= most2 && next_f1 <= most1)
                open.push(next_f1, {arc.node, g2, id, arc.link, NONE});
        });
    }
    std::vector<Path> paths;
    for (const Solution &solution : solutions) h1.complete(paths.emplace_back(trail.trace(solution.end)), solution.node);
    return paths;
}

// The paper keeps each node's front, without its first metric, in a balanced tree.
class Frontier {
public:
    bool covers(int second, int third) const {
        const auto after = points_.upper_bound(second);
        return after != points_.begin() && std::prev(after)->second <= third;
    }

    void add(int second, int third) {
        auto at = points_.lower_bound(second);
        while (at != points_.end() && at->second >= third) at = points_.erase(at);
        points_.emplace_hint(at, second, third);
    }

private:
    std::map<int, int> points_;
};

std::vector<Path> three_metrics(const Network &network, const Row &request, double seconds) {
    const auto until = std::chrono::steady_clock::now() + std::chrono::duration<double>(seconds);
    constexpr int LAST = METRICS - 1;
    std::vector<Totals> ahead(network.problem.nodes);
    for (int i = 0; i < METRICS; ++i) {
        Heuristic h(network, request.dst, i, i);
        h.grow([] { return FAR; });
        for (size_t node = 0; node < ahead.size(); ++node) ahead[node][i] = h.least[node];
    }
    struct Label {
        Totals f;
        int node, parent, link;
        bool operator<(const Label &other) const { return other.f < f; }
    };
    std::vector<Frontier> frontiers(ahead.size());
    auto dominated = [&](const Label &label) {
        return frontiers[label.node].covers(label.f[1], label.f[LAST]) ||
               frontiers[request.dst].covers(label.f[1], label.f[LAST]);
    };
    std::vector<Path> paths;
    Trail trail;
    std::priority_queue<Label> open;
    open.push({ahead[request.src], int(request.src), NONE, NONE});
    for (size_t popped = 1; !open.empty() && (popped % 4096 || std::chrono::steady_clock::now() < until); ++popped) {
        const Label label = open.top();
        open.pop();
        if (dominated(label)) continue;
        frontiers[label.node].add(label.f[1], label.f[LAST]);
        const int id = trail.add(label.parent, label.link);
        if (label.node == int(request.dst)) {
            paths.push_back(trail.trace(id));
            continue;
        }
        network.out.for_each_arc(label.node, [&](const Arc &arc) {
            Label next{plus(plus(label.f, arc.weights), ahead[arc.node]), arc.node, id, arc.link};
            for (int i = 0; i < METRICS; ++i) next.f[i] -= ahead[label.node][i];
            if (ahead[arc.node][0] != FAR && !dominated(next)) open.push(next);
        });
    }
    return paths;
}

int main(int argc, char **argv) {
    Problem problem;
    if (argc != 3 || !problem.read()) return 2;
    const std::string method = argv[1];
    const Network network{problem};
    for (const Row &request : problem.requests) {
        const double start = now();
        const std::vector<Path> paths = method == "emoa" ? three_metrics(network, request, std::stod(argv[2]))
                                                         : two_metrics(network, request, method == "boa");
        std::cout << now() - start;
        for (const Path &path : paths) {
            Totals totals{};
            for (int link : path) totals = plus(totals, problem.links[link].values);
            for (int total : totals) std::cout << ' ' << total;
        }
        std::cout << '\n';
    }
}
