// The message catalog, and the explainer for requests that Python has parsed (routing/explain.py).
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/string_view.h>

#include "../wire/explain.hpp"
#include "ranges.hpp"

namespace nmmcp {
namespace {

// Each constraint's name, and its values as text.
using ConstraintList = std::vector<std::pair<std::string, std::vector<std::string>>>;

class PythonFailedRequest final : public wire::FailedRequest {
public:
    PythonFailedRequest(const Graph &graph, const QueryWithFloors &parsed, const Costs &bounds, double budget_seconds,
                        double bandwidth, const ConstraintList &constraints, nb::handle build_query)
        : FailedRequest(parsed.query, bounds, budget_seconds, wire::make_mask(constraints.size()) - 1, bandwidth,
                        parsed.has_floors ? &parsed.floors : nullptr),
          graph_(graph), constraints_(constraints), build_query_(build_query) {}

    std::string_view get_constraint_name(int constraint) const override { return constraints_[constraint].first; }

    std::vector<std::string_view> list_constraint_values(int constraint) const override {
        const std::vector<std::string> &values = constraints_[constraint].second;
        return {values.begin(), values.end()};
    }

    // The filter is copied. It points only to the snapshot's tables, which outlive the call.
    void apply_constraints(Query &trial, uint32_t mask) const override {
        nb::gil_scoped_acquire acquire;
        nb::list names;
        for (; mask; mask &= mask - 1) names.append(get_constraint_name(__builtin_ctz(mask)));
        Query constrained = read_query(graph_, nb::cast<nb::tuple>(build_query_(names)));
        trial.filter = std::move(constrained.filter);
        trial.via = std::move(constrained.via);
        trial.banned_links = std::move(constrained.banned_links);
        trial.banned_nodes = std::move(constrained.banned_nodes);
    }

private:
    const Graph &graph_;
    const ConstraintList &constraints_;
    nb::handle build_query_;
};

// _compiled.pyi documents the parameters.
nb::dict explain_no_path(const wire::Directory &directory, const Engine &engine, const Tables &tables,
                         nb::tuple query_tuple, int end, const std::vector<std::optional<double>> &bounds,
                         double bandwidth, const ConstraintList &constraints, nb::callable build_query,
                         double budget_seconds, double remaining_seconds, nb::bytearray stop_flag) {
    const wire::NetworkView network{engine, tables, directory};
    require(network.is_consistent(), "engine, tables and directory are not of one snapshot");
    const QueryWithFloors parsed = read_query_with_floors(network.graph, query_tuple);
    require(int(bounds.size()) == parsed.query.dimension_count, "bounds needs one entry per metric of the query");
    require(constraints.size() < 32, "constraints has more than 31 entries");
    Costs bounds_by_dimension;
    for (size_t i = 0; i < bounds.size(); ++i) bounds_by_dimension[i] = bounds[i].value_or(-1);
    const PythonFailedRequest request(network.graph, parsed, bounds_by_dimension, budget_seconds, bandwidth,
                                      constraints, build_query);
    const SearchEnd search_end = SearchEnd(check_index(end, GAVE_UP + 1));
    Deadline deadline(remaining_seconds, stop_flag.c_str());
    wire::Answer answer;
    answer.clear();
    {
        nb::gil_scoped_release release;
        wire::Explainer(network, request, deadline, answer).explain(search_end);
    }
    nb::dict explanation;
    explanation["reason_code"] = wire::REASON_CODES[int(*answer.reason_code)];
    explanation["reason"] = answer.reason;
    explanation["conflict"] = answer.conflict;
    explanation["minimum_totals"] = answer.minimum_totals;
    explanation["nearest_links"] = answer.nearest;
    return explanation;
}

}  // namespace

void bind_explain(nb::module_ &module) {
    nb::class_<wire::MessageCatalog>(module, "MessageCatalog").def(nb::init<wire::TemplateTexts>());
    module.def("explain_no_path", &explain_no_path, nb::arg("directory"), nb::arg("engine"), nb::arg("tables"),
               nb::arg("query"), nb::arg("end"), nb::arg("bounds"), nb::arg("bandwidth"), nb::arg("constraints"),
               nb::arg("build_query"), nb::arg("budget_seconds"), nb::arg("remaining_seconds"), nb::arg("stop"));
}

}  // namespace nmmcp
