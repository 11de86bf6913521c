// The search for loop-free paths that must also reach a floor (a lower bound) in some metrics. A cheaper partial
// path then does not dominate a more expensive one, so it enumerates paths depth first, as Pulse+ does (Zhao et al.
// 2023).
#pragma once

#include <tuple>

#include "engine.hpp"
#include "floor_table.hpp"
#include "query_context.hpp"

namespace nmmcp {

class RangeSearch {
public:
    // `floors` has an entry for each of the query's dimensions, which is 0 where there is none.
    RangeSearch(const Engine &engine, const Query &query, const Costs &floors, Deadline &deadline)
        : engine_(engine), graph_(engine.cache.graph), topology_(*graph_.topology), query_(query), floors_(floors),
          deadline_(deadline) {
        context_.begin(graph_, query);
    }

    // `relaxed` is the outcome of the same query without its floors.
    Outcome run(Outcome relaxed) {
        bool all_reach_floors = true;
        for (const Links &path : relaxed.paths) {
            const Costs costs = context_.compute_costs(path);
            if (reaches_floors(costs)) add_to_front(costs, path);
            else all_reach_floors = false;
        }
        if (relaxed.end == PROVED && all_reach_floors) return relaxed;
        bool is_infeasible = query_.src == query_.dst || context_.is_endpoint_banned();
        for (int i = 0; i < query_.dimension_count; ++i) is_infeasible |= get_shortfall(i, query_.limits[i]) > 0;
        if (is_infeasible) return {PROVED, CHECK, {}};
        Outcome outcome{search() ? PROVED : OUT_OF_TIME, SEARCH, {}};
        for (auto &[costs, path] : front_) outcome.paths.push_back(std::move(path));
        return outcome;
    }

private:
    static constexpr double TOLERANCE = 1 + 1e-9;
    static constexpr size_t UNLIMITED_STEPS = SIZE_MAX, MAX_LEVELS = 256, MIN_LEVELS = 8, MAX_TABLE_STEPS = 20'000'000;

    enum Order { LONGEST_FIRST, CHEAPEST_FIRST };

    struct Successor {
        double rank, tie_breaker;
        Arc arc;
    };

    // A node of the current path. Its untried successors are those from `first_successor` on.
    struct Frame {
        int node, leg;
        size_t first_successor;
        Costs path_costs;
    };

    struct Bound {
        int floor, cost;  // Dimensions.
        FloorTable table;
    };

    // Returns false on timeout. The tables cost more than most searches, so a short search comes first.
    bool search() {
        const size_t initial_max_steps = 2000 + 2 * size_t(topology_.link_count);
        if (!context_.use_shared_trees(engine_.cache, deadline_)) return false;
        if (run_depth_first(LONGEST_FIRST, initial_max_steps)) return true;
        if (context_.is_restricted() && !context_.use_restricted_trees(deadline_)) return false;
        const std::vector<char> usable_links = mark_usable_links();
        if (is_floor_unreachable(usable_links)) return true;
        if (!fill_tables(usable_links)) return false;
        if (query_.objective_count && run_depth_first(CHEAPEST_FIRST, initial_max_steps)) return true;
        if (front_.empty()) {
            if (!run_depth_first(LONGEST_FIRST, UNLIMITED_STEPS, true)) return false;
            if (front_.empty() || !query_.objective_count) return true;
        }
        // A bad early choice would take long to undo, so the objective has a limit that is raised in steps.
        const double lower_bound = compute_estimate({}, query_.src, NONE, 0)[0];
        for (double fraction = 1.0 / 64; query_.objective_count == 1 && fraction < 1; fraction *= 2) {
            objective_limit_ = lower_bound + fraction * (front_[0].first[0] - lower_bound);
            if (!run_depth_first(CHEAPEST_FIRST, UNLIMITED_STEPS)) return false;
            if (front_[0].first[0] <= objective_limit_) return true;
        }
        objective_limit_ = INF;
        return run_depth_first(CHEAPEST_FIRST, UNLIMITED_STEPS);
    }

    // Returns false if it exceeds `max_steps` or the deadline.
    bool run_depth_first(Order order, size_t max_steps, bool any_path = false) {
        on_path_.assign(topology_.node_count, false);
        frames_.clear();
        successors_.clear();
        path_.clear();
        push_node(query_.src, 0, {}, order);
        size_t next_reachability_check = topology_.link_count;
        for (size_t steps = 0; !frames_.empty(); ++steps) {
            if (steps > max_steps || deadline_.has_expired_after(32)) return false;
            if (steps == next_reachability_check) {
                next_reachability_check += topology_.link_count;
                backtrack_from_dead_ends();
                continue;
            }
            const Frame &frame = frames_.back();
            if (successors_.size() == frame.first_successor) {
                pop_node();
                continue;
            }
            const Arc arc = successors_.back().arc;
            successors_.pop_back();
            const Costs path_costs = extend(frame.path_costs, arc.link);
            const int leg = get_leg_after(arc.node, frame.leg);
            if (!front_.empty() && is_dominated(compute_estimate(path_costs, arc.node, frame.node, leg))) continue;
            path_.push_back(arc.link);
            if (arc.node != query_.dst) {
                push_node(arc.node, leg, path_costs, order);
                continue;
            }
            add_to_front(path_costs, path_);
            if (any_path || !query_.objective_count) return true;
            path_.pop_back();
        }
        return true;
    }

    void push_node(int node, int leg, const Costs &path_costs, Order order) {
        const size_t first = successors_.size();
        on_path_[node] = true;
        frames_.push_back({node, leg, first, path_costs});
        for (const Arc arc : topology_.out[node]) {
            if (on_path_[arc.node] || !context_.is_allowed(arc.link, arc.node, leg)) continue;
            const Costs costs = extend(path_costs, arc.link);
            if (arc.node == query_.dst && !reaches_floors(costs)) continue;
            const int next_leg = get_leg_after(arc.node, leg);
            const Costs lower_bound = compute_estimate(costs, arc.node, node, next_leg);
            if (!context_.is_within_limits(lower_bound) || lower_bound[0] > objective_limit_ ||
                is_dominated(lower_bound))
                continue;
            double shortfall = 0;  // If the path continued on the shortest paths from there.
            for (int i = 0; i < query_.dimension_count; ++i)
                if (floors_[i] > 0)
                    shortfall +=
                        std::max(0.0, get_shortfall(i, costs[i] + context_.get_lower_bound(arc.node, next_leg, i))) /
                        floors_[i];
            successors_.push_back(order == LONGEST_FIRST ? Successor{shortfall, lower_bound[0], arc}
                                                         : Successor{lower_bound[0], shortfall, arc});
        }
        std::sort(successors_.begin() + first, successors_.end(), [](const Successor &a, const Successor &b) {
            return std::tie(a.rank, a.tie_breaker, a.arc.link) > std::tie(b.rank, b.tie_breaker, b.arc.link);
        });
    }

    void pop_node() {
        on_path_[frames_.back().node] = false;
        successors_.resize(frames_.back().first_successor);
        frames_.pop_back();
        if (!path_.empty()) path_.pop_back();
    }

    // Backtracks until the current path no longer disconnects its last node from the destination.
    void backtrack_from_dead_ends() {
        reaches_dst_.reset(topology_.node_count);
        reaches_dst_.set(query_.dst);
        pending_.assign(1, query_.dst);
        for (size_t index = 0; index < pending_.size(); ++index)
            for (const Arc arc : topology_.in[pending_[index]]) {
                if (reaches_dst_.contains(arc.node) || !is_usable(arc.link)) continue;
                reaches_dst_.set(arc.node);
                if (!on_path_[arc.node]) pending_.push_back(arc.node);
            }
        while (!frames_.empty() && !reaches_dst_.contains(frames_.back().node)) pop_node();
    }

    // Whether any leg may use the link.
    bool is_usable(int link) const {
        const int head = topology_.dst[link];
        return context_.is_within_limits(extend({}, link)) && context_.allows(link) && head != query_.src &&
               topology_.src[link] != query_.dst && (head == query_.dst || graph_.carries_transit(head));
    }

    std::vector<char> mark_usable_links() const {
        std::vector<char> usable_links(topology_.link_count);
        for (int link = 0; link < topology_.link_count; ++link) usable_links[link] = is_usable(link);
        for (int node : query_.banned_nodes)
            for (const Arc arc : topology_.in[node]) usable_links[arc.link] = false;
        return usable_links;
    }

    // Whether a floor is missed even by entering every node over its heaviest link.
    bool is_floor_unreachable(const std::vector<char> &usable_links) const {
        Costs max_totals{};
        for (int node = 0; node < topology_.node_count; ++node)
            for (int i = 0; i < query_.dimension_count; ++i) {
                double heaviest = 0;
                for (const Arc arc : topology_.in[node])
                    if (usable_links[arc.link])
                        heaviest = std::max(heaviest, graph_.weights(arc.link)[query_.metrics[i]]);
                max_totals[i] += heaviest;
            }
        return !reaches_floors(max_totals);
    }

    // Builds a table for each pair of a floor and another minimised or bounded metric, if memory allows.
    bool fill_tables(const std::vector<char> &usable_links) {
        std::vector<std::pair<int, int>> pairs;
        for (int floor = 0; floor < query_.dimension_count; ++floor)
            for (int cost = 0; cost < query_.dimension_count; ++cost)
                if (floors_[floor] > 0 && cost != floor &&
                    (cost < query_.objective_count || query_.limits[cost] < UNBOUNDED))
                    pairs.emplace_back(floor, cost);
        for (const auto &[floor, cost] : pairs) {
            const size_t max_levels_in_memory =
                engine_.max_search_bytes / FloorTable::CELL_BYTES / topology_.node_count;
            const size_t levels = std::min(
                MAX_LEVELS, std::min(max_levels_in_memory, MAX_TABLE_STEPS / usable_links.size()) / pairs.size());
            if (levels < MIN_LEVELS) break;
            bounds_.push_back({floor, cost, FloorTable(floors_[floor], int(levels) - 1)});
            if (!bounds_.back().table.fill(graph_, usable_links, query_.dst, query_.metrics[floor],
                                           query_.metrics[cost], deadline_))
                return false;
        }
        return true;
    }

    // Lower bounds on the totals of any complete path that extends this partial path.
    Costs compute_estimate(const Costs &path_costs, int node, int previous, int leg) const {
        if (node == query_.dst) return path_costs;
        Costs lower_bound;
        for (int i = 0; i < query_.dimension_count; ++i)
            lower_bound[i] = std::max(path_costs[i] + context_.get_lower_bound(node, leg, i),
                                      std::min(floors_[i], query_.limits[i]));
        for (const auto &[floor, cost, table] : bounds_)
            lower_bound[cost] = std::max(
                lower_bound[cost],
                path_costs[cost] + table.get_lower_bound(node, previous, get_shortfall(floor, path_costs[floor])));
        return lower_bound;
    }

    Costs extend(const Costs &path_costs, int link) const {
        Costs costs;
        for (int i = 0; i < query_.dimension_count; ++i)
            costs[i] = path_costs[i] + graph_.weights(link)[query_.metrics[i]];
        return costs;
    }

    int get_leg_after(int node, int leg) const {
        return leg + (node == context_.leg_target(leg) && node != query_.dst);
    }
    double get_shortfall(int dimension, double total) const { return floors_[dimension] / TOLERANCE - total; }

    bool reaches_floors(const Costs &costs) const {
        for (int i = 0; i < query_.dimension_count; ++i)
            if (get_shortfall(i, costs[i]) > 0) return false;
        return true;
    }

    bool is_no_worse(const Costs &left, const Costs &right) const {
        for (int i = 0; i < query_.objective_count; ++i)
            if (left[i] > right[i] * ROUNDING) return false;
        return true;
    }

    bool is_dominated(const Costs &costs) const {
        return std::any_of(front_.begin(), front_.end(),
                           [&](const auto &entry) { return is_no_worse(entry.first, costs); });
    }

    void add_to_front(const Costs &costs, const Links &path) {
        const auto is_superseded = [&](const auto &entry) { return is_no_worse(costs, entry.first); };
        front_.erase(std::remove_if(front_.begin(), front_.end(), is_superseded), front_.end());
        front_.emplace_back(costs, path);
    }

    const Engine &engine_;
    const Graph &graph_;
    const Topology &topology_;
    const Query &query_;
    const Costs floors_;
    Deadline &deadline_;
    QueryContext context_;
    std::vector<Bound> bounds_;
    double objective_limit_ = INF;
    std::vector<std::pair<Costs, Links>> front_;
    std::vector<Frame> frames_;
    std::vector<Successor> successors_;
    Links path_;
    std::vector<char> on_path_;
    StampedMap reaches_dst_;
    std::vector<int> pending_;
};

}  // namespace nmmcp
