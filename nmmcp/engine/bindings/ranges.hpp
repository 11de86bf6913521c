// Queries with floors (lower bounds), which only Engine.solve and explain_no_path accept.
#pragma once

#include "shared.hpp"

namespace nmmcp {

struct QueryWithFloors {
    Query query;
    Costs floors{};  // By dimension; 0 where there is no floor.
    bool has_floors = false;
};

QueryWithFloors read_query_with_floors(const Graph &graph, const nb::tuple &query_tuple);

using RelaxedSearch = Outcome (*)(const Engine &, const Query &, Deadline &);

// `solve_relaxed` solves the query without its floors.
nb::tuple solve_with_floors(const Engine &engine, const nb::tuple &query_tuple, Deadline deadline,
                            RelaxedSearch solve_relaxed);

}  // namespace nmmcp
