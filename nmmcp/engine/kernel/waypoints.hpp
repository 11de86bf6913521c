// The best loop-free path through waypoints, for queries whose legs conflict with one another.
//
// The relaxation lets legs cross. Where two do, either the first avoids that node or all the others do, and a
// depth-first branch and bound branches on that. Propagation by cut vertices decides many nodes without a search.
#pragma once

#include <algorithm>
#include <functional>
#include <vector>

#include "leg_domains.hpp"
#include "linkage.hpp"
#include "ordered_search.hpp"

namespace nmmcp {

class WaypointSearch {
public:
    // Finds the best path of a task on the trees that its context has.
    using Relaxation = std::function<SearchEnd(const SearchTask &)>;

    static bool supports(const Query &query) {
        return query.algorithm == EXACT && query.objective_count < 2 && !query.via.empty() && query.via.size() < 63;
    }

    // The context must have trees already.
    WaypointSearch(const SearchTask &task, Relaxation relax)
        : task_(task), topology_(*task.graph.topology), relax_(std::move(relax)), query_(task.query),
          domains_(topology_, list_terminals(query_), list_usable_links()), conflict_counts_(topology_.node_count) {}

    SearchEnd run() {
        task_.context.begin(task_.graph, query_);
        task_.context.set_leg_domains(domains_.data());
        // Find any feasible path first: it prunes the search for the best, and is the answer on timeout.
        if (propagate() && find_any() && task_.query.objective_count) find_best();
        task_.context.begin(task_.graph, task_.query);
        return end_;
    }

private:
    static constexpr size_t MAX_CROSSINGS_COMPARED = 8;
    static constexpr size_t PROBES_BEFORE_LINKAGE = 100;
    static constexpr size_t MAX_DEPTH = 1000;

    struct Crossing {
        int node, leg;
    };

    // The best path whose legs may cross. `crossings` is empty if the branch needs no further search.
    struct RelaxedSolution {
        double cost = INF;
        std::vector<Crossing> crossings;
        std::vector<TreePtr> trees;
    };

    struct Branch {
        int node;
        LegSet excluded_legs;
        RelaxedSolution solution;
    };

    static std::vector<int> list_terminals(const Query &query) {
        std::vector<int> terminals{query.src};
        terminals.insert(terminals.end(), query.via.begin(), query.via.end());
        terminals.push_back(query.dst);
        return terminals;
    }

    bool is_usable(int link) const {
        bool usable = task_.context.allows(link);
        for (int i = 0; i < query_.dimension_count; ++i) usable &= weight(link, i) <= task_.query.limits[i];
        for (int end : {topology_.src[link], topology_.dst[link]})
            usable &= end == query_.src || end == query_.dst || task_.graph.carries_transit(end);
        return usable;
    }

    Links list_usable_links() const {
        StampedMap banned;
        banned.reset(topology_.node_count);
        for (int node : query_.banned_nodes) banned.set(node);
        Links links;
        for (int link = 0; link < topology_.link_count; ++link)
            if (is_usable(link) && !banned.contains(topology_.src[link]) && !banned.contains(topology_.dst[link]))
                links.push_back(link);
        return links;
    }

    double weight(int link, int dimension) const {
        return link == NONE ? INF : task_.graph.weights(link)[query_.metrics[dimension]];
    }

    int find_cheapest_link(int from, int to, int dimension) const {
        int best = NONE;
        for (const Arc arc : topology_.out[from])
            if (arc.node == to && is_usable(arc.link) && weight(arc.link, dimension) < weight(best, dimension))
                best = arc.link;
        return best;
    }

    bool find_any() {
        query_.objective_count = 0;
        const auto is_decided = [&] { return task_.front.size() > 0 || search_from_root(PROBES_BEFORE_LINKAGE); };
        if (is_decided()) return task_.front.size() > 0;
        if (compute_linkage_bound(0, false) == INF) return false;
        for (int i = 0; i < query_.dimension_count; ++i)
            if (query_.limits[i] != UNBOUNDED && !is_decided() &&
                compute_linkage_bound(i, true) / ROUNDING > query_.limits[i])
                return false;
        if (task_.front.size() == 0) search_from_root(SIZE_MAX);
        return task_.front.size() > 0;
    }

    void find_best() {
        query_.objective_count = 1;
        if (search_from_root(3 * PROBES_BEFORE_LINKAGE)) return;
        lower_bound_ = compute_linkage_bound(0, true);
        search_from_root(SIZE_MAX);
    }

    // Returns a lower bound in `dimension`, and adds its path to the front if that is feasible. To decide only
    // whether a path exists, it is quicker to ignore the weights.
    double compute_linkage_bound(int dimension, bool uses_weights) {
        const auto undirected_weight = [&](int a, int b) {
            const auto step = [&](int from, int to) {
                return weight(find_cheapest_link(from, to, dimension), dimension);
            };
            return uses_weights ? std::min(step(a, b), step(b, a)) : 0;
        };
        const auto layout = Linkage(domains_, task_.deadline).find_cheapest(undirected_weight);
        if (!layout) return 0;
        Links path;
        for (size_t index = 1; index < layout->nodes.size(); ++index)
            path.push_back(find_cheapest_link(layout->nodes[index - 1], layout->nodes[index], dimension));
        if (!path.empty() && !std::count(path.begin(), path.end(), NONE))
            if (const Costs costs = task_.context.compute_costs(path); task_.context.is_within_limits(costs))
                task_.front.add(costs.data(), path);
        return layout->cost;
    }

    // Returns false if the search needs more than `max_probes` probes.
    bool search_from_root(size_t max_probes) {
        remaining_probes_ = max_probes;
        const size_t checkpoint = domains_.checkpoint();
        const std::vector<TreePtr> trees = task_.context.trees();
        descend(solve(trees), 0);
        domains_.undo(checkpoint);
        task_.context.use_trees(trees);
        if (end_ != GAVE_UP) return true;
        end_ = PROVED;
        return false;
    }

    void descend(RelaxedSolution solution, size_t depth) {
        const size_t bytes_per_level = solution.trees.size() * topology_.node_count * (sizeof(double) + sizeof(int));
        if (depth > MAX_DEPTH || depth * bytes_per_level > task_.max_search_bytes) end_ = OUT_OF_MEMORY;
        while (is_promising(solution)) {
            auto [first, second] = choose_branches(solution);
            if (is_promising(first.solution) && is_promising(second.solution)) {
                const size_t checkpoint = domains_.checkpoint();
                if (apply_branch(first)) descend(std::move(first.solution), depth + 1);
                domains_.undo(checkpoint);
            } else if (is_promising(first.solution)) {
                std::swap(first, second);
            }
            if (!is_promising(second.solution) || !apply_branch(second)) return;
            solution = std::move(second.solution);
        }
    }

    bool is_promising(const RelaxedSolution &solution) const {
        return end_ == PROVED && !solution.crossings.empty() &&
               !task_.front.dominates(&std::max(solution.cost, lower_bound_)) &&
               (query_.objective_count || task_.front.size() == 0);
    }

    // Strong branching: returns the two branches of the crossing that costs most to resolve, the cheaper first.
    // Crossings at nodes that have ended branches before are tried first.
    std::pair<Branch, Branch> choose_branches(RelaxedSolution &solution) {
        std::stable_sort(solution.crossings.begin(), solution.crossings.end(),
                         [&](Crossing a, Crossing b) { return conflict_counts_[a.node] > conflict_counts_[b.node]; });
        solution.crossings.resize(std::min(solution.crossings.size(), MAX_CROSSINGS_COMPARED));
        std::pair<Branch, Branch> chosen;
        double best_score = -1;
        for (const auto [node, leg] : solution.crossings) {
            std::pair<Branch, Branch> branches{probe(solution, node, LegSet(1) << leg),
                                               probe(solution, node, ~(LegSet(1) << leg))};
            if (!is_promising(branches.first.solution) || !is_promising(branches.second.solution)) {
                ++conflict_counts_[node];
                return branches;
            }
            if (branches.second.solution.cost < branches.first.solution.cost)
                std::swap(branches.first, branches.second);
            const auto get_cost_increase = [&](const Branch &branch) {
                return std::max(branch.solution.cost - solution.cost, 1e-4 * solution.cost);
            };
            const double score = get_cost_increase(branches.first) * get_cost_increase(branches.second);
            if (score > best_score) {
                best_score = score;
                chosen = std::move(branches);
            }
        }
        return chosen;
    }

    Branch probe(const RelaxedSolution &from, int node, LegSet excluded_legs) {
        Branch branch{node, excluded_legs, {}};
        if (end_ == PROVED && remaining_probes_-- == 0) end_ = GAVE_UP;
        const size_t checkpoint = domains_.checkpoint();
        if (apply_branch(branch)) branch.solution = solve(from.trees);
        domains_.undo(checkpoint);
        return branch;
    }

    bool apply_branch(const Branch &branch) {
        domains_.exclude_legs(branch.node, branch.excluded_legs);
        return propagate();
    }

    bool propagate() {
        size_t work = 64;
        const bool is_consistent = end_ == PROVED && domains_.propagate(work);
        if (end_ == PROVED && task_.deadline.has_expired_after(work)) end_ = OUT_OF_TIME;
        return is_consistent && end_ == PROVED;
    }

    RelaxedSolution solve(const std::vector<TreePtr> &trees) {
        if (end_ != PROVED) return {};
        QueryContext &context = task_.context;
        context.use_trees(trees);
        if (!context.rebuild_blocked_trees(task_.deadline)) {
            end_ = OUT_OF_TIME;
            return RelaxedSolution();
        }
        if (query_.objective_count) query_.limits[0] = std::min(query_.limits[0], task_.front.get_upper_bound(nullptr));
        ParetoFront best(query_.objective_count);
        end_ = relax_({task_.graph, query_, context, best, task_.deadline, task_.max_search_bytes});
        if (best.size() == 0) return {};
        const Costs costs = context.compute_costs(best.path(0));
        RelaxedSolution solution{costs[0], find_crossings(best.path(0)), context.trees()};
        if (solution.crossings.empty()) task_.front.add(costs.data(), best.path(0));
        return solution;
    }

    // For a run of consecutive nodes that two legs share, lists only its first and last node.
    std::vector<Crossing> find_crossings(const Links &path) {
        std::vector<Crossing> found;
        leg_by_node_.reset(topology_.node_count);
        int leg = 0, previous_earlier_leg = NONE, overlap_length = 0;
        for (int link : path) {
            const int node = topology_.dst[link], earlier_leg = leg_by_node_.get(node);
            overlap_length = earlier_leg == std::exchange(previous_earlier_leg, earlier_leg) ? overlap_length + 1 : 0;
            if (earlier_leg != NONE && overlap_length > 1) found.pop_back();
            if (earlier_leg != NONE) found.push_back({node, earlier_leg});
            leg_by_node_.set(node, leg);
            leg += node == task_.context.leg_target(leg);
        }
        return found;
    }

    const SearchTask &task_;
    const Topology &topology_;
    const Relaxation relax_;
    Query query_;  // Its first limit falls as better paths are found.
    LegDomains domains_;
    std::vector<int> conflict_counts_;  // By node: how many branches have ended at a crossing there.
    StampedMap leg_by_node_;
    size_t remaining_probes_ = 0;
    double lower_bound_ = 0;  // On the cost of any path.
    SearchEnd end_ = PROVED;
};

}  // namespace nmmcp
