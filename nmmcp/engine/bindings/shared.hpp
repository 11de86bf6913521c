// Helpers for the bindings. The bindings check every array index, and release the GIL during searches.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/vector.h>

#include "../kernel/engine.hpp"

namespace nb = nanobind;

namespace nmmcp {

template <class T, int Dimensions = 1>
using Array = nb::ndarray<const T, nb::ndim<Dimensions>, nb::c_contig, nb::device::cpu>;

inline void require(bool condition, const char *message) {
    if (!condition) throw nb::value_error(message);
}

inline int check_index(int number, int count) {
    require(number >= 0 && number < count, "a node, link or metric number is out of range");
    return number;
}

inline std::vector<int> read_indices(nb::handle sequence, int count) {
    auto indices = nb::cast<std::vector<int>>(sequence);
    for (int number : indices) check_index(number, count);
    return indices;
}

template <class T>
nb::object to_numpy(std::vector<T> values) {
    auto *owned = new std::vector<T>(std::move(values));
    nb::capsule owner(owned, [](void *vector) noexcept { delete (std::vector<T> *)vector; });
    return nb::cast(nb::ndarray<nb::numpy, T>(owned->data(), {owned->size()}, owner));
}

// The Engine class that engine.cpp defined, for adding methods.
inline nb::class_<Engine> get_engine_class(nb::module_ &module) {
    return nb::borrow<nb::class_<Engine>>(nb::getattr(module, "Engine"));
}

// The fields of engine/query.py's Query, in order.
constexpr size_t SRC_FIELD = 0, DST_FIELD = 1, METRICS_FIELD = 2, LIMITS_FIELD = 3, OBJECTIVES_FIELD = 4,
                 ALGORITHM_FIELD = 5, FILTER_FIELD = 6, VIA_FIELD = 7, BANNED_LINKS_FIELD = 8, BANNED_NODES_FIELD = 9,
                 FLOORS_FIELD = 10, QUERY_FIELD_COUNT = 11;

// Converts engine/query.py's Query. The result borrows from the tuple, which the caller keeps alive.
Query read_query(const Graph &graph, const nb::tuple &query_tuple);

// Converts to engine/query.py's Outcome.
nb::tuple to_outcome_tuple(const Graph &graph, const Outcome &outcome);

}  // namespace nmmcp
