// Queries from Python, and outcomes back to it.
#include "shared.hpp"

namespace nmmcp {

Query read_query(const Graph &graph, const nb::tuple &query_tuple) {
    const Topology &topology = *graph.topology;
    require(query_tuple.size() == QUERY_FIELD_COUNT, "query must be a Query");
    require(nb::len(nb::handle(query_tuple[FLOORS_FIELD])) == 0, "this search takes no floors");
    Query query;
    query.src = check_index(nb::cast<int>(query_tuple[SRC_FIELD]), topology.node_count);
    query.dst = check_index(nb::cast<int>(query_tuple[DST_FIELD]), topology.node_count);
    const auto metrics = nb::cast<nb::list>(query_tuple[METRICS_FIELD]),
               limits = nb::cast<nb::list>(query_tuple[LIMITS_FIELD]);
    query.dimension_count = check_index(int(metrics.size()) - 1, MAX_DIMENSIONS) + 1;
    require(limits.size() == metrics.size(), "metrics and limits differ in length");
    for (int i = 0; i < query.dimension_count; ++i) {
        query.metrics[i] = check_index(nb::cast<int>(metrics[i]), graph.metric_count);
        query.limits[i] = std::min(UNBOUNDED, nb::cast<double>(limits[i]));
    }
    query.objective_count = check_index(nb::cast<int>(query_tuple[OBJECTIVES_FIELD]), query.dimension_count + 1);
    query.algorithm = Algorithm(check_index(nb::cast<int>(query_tuple[ALGORITHM_FIELD]), 3));
    if (!query_tuple[FILTER_FIELD].is_none()) {
        query.filter = nb::cast<const Filter &>(nb::cast<nb::tuple>(query_tuple[FILTER_FIELD])[1]);
        require(query.filter.tables->states.size() == topology.link_count,
                "the query's filter was made for another graph");
    }
    query.via = read_indices(query_tuple[VIA_FIELD], topology.node_count);
    require(query.via.size() < 255, "via has more than 254 waypoints");
    query.banned_links = read_indices(query_tuple[BANNED_LINKS_FIELD], topology.link_count);
    query.banned_nodes = read_indices(query_tuple[BANNED_NODES_FIELD], topology.node_count);
    return query;
}

nb::tuple to_outcome_tuple(const Graph &graph, const Outcome &outcome) {
    nb::list routes;
    std::vector<double> totals;
    for (const Links &path : outcome.paths) {
        totals.clear();
        append_totals(graph, path, totals);
        routes.append(nb::make_tuple(path, totals));
    }
    return nb::make_tuple(int(outcome.end), int(outcome.stage), routes);
}

}  // namespace nmmcp
