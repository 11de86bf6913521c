#include "ranges.hpp"

#include <nanobind/stl/pair.h>

#include "../kernel/range_search.hpp"

namespace nmmcp {

QueryWithFloors read_query_with_floors(const Graph &graph, const nb::tuple &query_tuple) {
    require(query_tuple.size() == QUERY_FIELD_COUNT, "query must be a Query");
    nb::list fields(query_tuple);
    fields[FLOORS_FIELD] = nb::tuple();
    QueryWithFloors parsed{read_query(graph, nb::tuple(fields))};
    const auto first = parsed.query.metrics.begin(), last = first + parsed.query.dimension_count;
    for (const auto &[metric, minimum] : nb::cast<std::vector<std::pair<int, double>>>(query_tuple[FLOORS_FIELD])) {
        const auto find_keyword = std::find(first, last, metric);
        require(parsed.query.algorithm == EXACT, "floors need the algorithm exact");
        require(find_keyword != last && minimum > 0 && minimum < INF,
                "a floor must be positive, and in one of the query's metrics");
        parsed.floors[find_keyword - first] = minimum;
        parsed.has_floors = true;
    }
    return parsed;
}

nb::tuple solve_with_floors(const Engine &engine, const nb::tuple &query_tuple, Deadline deadline,
                            RelaxedSearch solve_relaxed) {
    const Graph &graph = engine.cache.graph;
    const QueryWithFloors parsed = read_query_with_floors(graph, query_tuple);
    Outcome outcome;
    {
        nb::gil_scoped_release release;
        outcome = RangeSearch(engine, parsed.query, parsed.floors, deadline)
                      .run(solve_relaxed(engine, parsed.query, deadline));
    }
    return to_outcome_tuple(graph, outcome);
}

}  // namespace nmmcp
