// Times Boost's r_c_shortest_paths, with every advantage that its interface allows.
//
// usage: boost_baseline ORDER LOOK_AHEAD [TIMING] < problem
//   ORDER       sum or max (of the shares of the bounds used) finds any path;
//               minimize finds the least in the first metric
//   LOOK_AHEAD  none; or each metric's least remaining total, given off the clock or timed
//   TIMING      times each request by itself and gives the median: first, on a graph that is
//               built anew off the clock, or again, on the same one
//   problem     see problem.hpp
// Prints the seconds spent building the graph and those spent answering, then per request the
// first metric's total, or -1 for no path.

#include <algorithm>
#include <array>
#include <boost/graph/compressed_sparse_row_graph.hpp>
#include <boost/graph/dijkstra_shortest_paths.hpp>
#include <boost/graph/r_c_shortest_paths.hpp>
#include <boost/range/iterator_range.hpp>
#include <iostream>
#include <string>
#include <vector>

#include "problem.hpp"

constexpr int UNRTIMINGABLE = 1 << 30;  // Above every bound, and safe to add a total to.
using Ahead = std::vector<Totals>;  // By node, towards one destination.

struct Link {
    Totals weights;
};
using Graph = boost::compressed_sparse_row_graph<boost::directedS, boost::no_property, Link,
                                                 boost::no_property, unsigned, unsigned>;
using Edge = Graph::edge_descriptor;

enum class Order { SUM, MAX, MINIMIZE };

struct Resources {
    Totals totals{};
    float key = 0;  // Whole totals of this size are exact in a float.
    bool operator<(const Resources &other) const { return key < other.key; }
};

struct Dominates {
    bool operator()(const Resources &a, const Resources &b) const {
        return within(a.totals, b.totals);
    }
};

// Boost allocates a label per link that it tries; a free list makes that nearly free.
template <class T>
struct Recycler {
    using value_type = T;
    static inline void *free_list = nullptr;

    Recycler() = default;
    template <class U>
    Recycler(const Recycler<U> &) {}

    T *allocate(size_t) {  // allocate_shared asks for one at a time.
        if (!free_list) return static_cast<T *>(::operator new(sizeof(T)));
        void *block = free_list;
        free_list = *static_cast<void **>(block);
        return static_cast<T *>(block);
    }
    void deallocate(T *block, size_t) {
        *reinterpret_cast<void **>(block) = free_list;
        free_list = block;
    }
};

struct Search {
    Order order;
    unsigned dst;
    Totals bounds;
    const Totals *ahead;
    std::array<float, METRICS> per_bound{};
    int best = -1;
};

struct Extend {
    const Search &search;

    bool operator()(const Graph &graph, Resources &next, const Resources &last, Edge edge) const {
        float sum = 0, most = 0;
        Totals least{};
        if (search.ahead) least = search.ahead[target(edge, graph)];
        for (int i = 0; i < METRICS; ++i) {
            next.totals[i] = last.totals[i] + graph[edge].weights[i];
            least[i] += next.totals[i];
            if (least[i] > search.bounds[i]) return false;
            const float share = least[i] * search.per_bound[i];
            sum += share;
            most = std::max(most, share);
        }
        next.key = search.order == Order::SUM ? sum : search.order == Order::MAX ? most : least[0];
        return true;
    }
};

// Left alone, Boost runs until a label at the target is popped, and then returns the oldest label
// there, which need not be the least. This stops sooner, and keeps the right total.
struct Watch : boost::default_r_c_shortest_paths_visitor {
    Search &search;

    template <class Label>
    void on_label_feasible(const Label &label, const Graph &) {
        if (label.resident_vertex != search.dst) return;
        search.best = label.cumulated_resource_consumption.totals[0];
        search.bounds[0] = search.best - 1;  // Only a better path is of use now.
    }
    template <class Queue>
    bool on_enter_loop(const Queue &queue, const Graph &) const {
        if (search.best < 0) return true;
        return search.order == Order::MINIMIZE &&
               queue.top()->cumulated_resource_consumption.key < search.best;
    }
};

int solve(const Graph &graph, const Row &request, Order order, const Ahead &ahead) {
    Search search{order, request.dst, request.values, ahead.empty() ? nullptr : ahead.data()};
    for (int i = 0; i < METRICS; ++i) {
        if (search.ahead && ahead[request.src][i] > search.bounds[i]) return -1;
        search.per_bound[i] = 1.0f / std::max(search.bounds[i], 1);
    }
    std::vector<Edge> path;
    Resources used;
    boost::r_c_shortest_paths(graph, get(boost::vertex_index, graph), get(boost::edge_index, graph),
                              request.src, request.dst, path, used, Resources{}, Extend{search},
                              Dominates{}, Recycler<int>{}, Watch{{}, search});
    return search.best;
}

Graph make_graph(unsigned nodes, const std::vector<Row> &rows, bool reversed) {
    std::vector<std::pair<unsigned, unsigned>> ends;
    std::vector<Link> links;
    for (const Row &row : rows) {
        ends.emplace_back(reversed ? row.dst : row.src, reversed ? row.src : row.dst);
        links.push_back({row.values});
    }
    return {boost::edges_are_unsorted_multi_pass, ends.begin(), ends.end(), links.begin(), nodes};
}

Ahead look_ahead(const Graph &reversed, unsigned dst) {
    Ahead ahead(num_vertices(reversed));
    std::vector<int> weights(num_edges(reversed)), lengths(ahead.size());
    const auto by_edge =
        boost::make_iterator_property_map(weights.begin(), get(boost::edge_index, reversed));
    const auto by_node =
        boost::make_iterator_property_map(lengths.begin(), get(boost::vertex_index, reversed));
    for (int i = 0; i < METRICS; ++i) {
        for (Edge edge : boost::make_iterator_range(edges(reversed)))
            by_edge[edge] = reversed[edge].weights[i];
        boost::dijkstra_shortest_paths(
            reversed, dst, boost::weight_map(by_edge).distance_map(by_node).distance_inf(UNRTIMINGABLE));
        for (size_t node = 0; node < ahead.size(); ++node) ahead[node][i] = lengths[node];
    }
    return ahead;
}

int main(int argc, char **argv) {
    if (argc != 3 && argc != 4) return 2;
    const std::string name = argv[1], help = argv[2], timing_mode = argc == 4 ? argv[3] : "";
    const Order order = name == "sum" ? Order::SUM : name == "max" ? Order::MAX : Order::MINIMIZE;
    Problem problem;
    if (!problem.read()) return 2;

    Graph graph, reversed;
    auto build = [&] {
        graph = make_graph(problem.nodes, problem.links, false);
        if (help != "none") reversed = make_graph(problem.nodes, problem.links, true);
    };
    const double building = seconds_of(build);
    std::vector<Ahead> aheads(problem.nodes);
    if (help == "given")
        for (const Row &request : problem.requests)
            if (aheads[request.dst].empty()) aheads[request.dst] = look_ahead(reversed, request.dst);

    std::vector<int> answers;
    answers.reserve(problem.requests.size());
    const bool timed = help == "timed";
    auto answer = [&](const Row &request) {
        if (timed) aheads[request.dst] = look_ahead(reversed, request.dst);
        answers.push_back(solve(graph, request, order, aheads[request.dst]));
    };
    std::vector<double> seconds;
    if (timing_mode.empty()) {
        seconds.push_back(seconds_of([&] { std::for_each(problem.requests.begin(), problem.requests.end(), answer); }));
    } else {
        for (const Row &request : problem.requests) {
            if (timing_mode == "first") build();
            seconds.push_back(seconds_of([&] { answer(request); }));
        }
    }
    std::sort(seconds.begin(), seconds.end());
    std::cout << building << ' ' << seconds[seconds.size() / 2] << '\n';
    for (int answer : answers) std::cout << answer << '\n';
}
