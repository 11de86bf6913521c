"""Formats a failure analysis: the worst failures, links and demands."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from nmmcp.cli.host_names import format_node
from nmmcp.cli.terminal import format_count, format_table
from nmmcp.cli.views.links import LinkLabels, build_link_labels
from nmmcp.report.plan_tables import Rows, format_peak, format_rate, format_utilisation

if TYPE_CHECKING:
    from nmmcp.api.studies import FailureAnalysis, FailureCause, FailureOutcome, LinkLoad

_MAX_ROWS = 10
_OVERLOAD_THRESHOLD = 1 + 1e-6


def format_failure_analysis(analysis: FailureAnalysis, initial_routing: str) -> Iterator[str]:
    failures = analysis["failures"]
    labels = build_link_labels(analysis["links"])
    overload_count = sum(failure["max_utilisation"] > _OVERLOAD_THRESHOLD for failure in failures)
    yield f"{format_count(len(failures), 'failure')}, starting from {initial_routing}"
    if any("outcome" in failure for failure in failures):
        yield "The IGP converges again, and policies move as they would in the daemon."
    else:
        yield "The IGP converges again. A broken LSP moves if there is room, or falls to the IGP."
    if not failures:
        return
    worst_peak = max(failure["max_utilisation"] for failure in failures)
    if worst_peak or analysis["max_utilisation"]:
        yield (
            f"Peak load: {analysis['max_utilisation']:.1%} intact, {worst_peak:.1%} at worst; "
            f"a link is overloaded in {overload_count} of the failures."
        )
    else:
        yield "No link that has a capacity is used, so none can be overloaded."
    yield from _format_section("The worst failures", _build_failure_rows(failures, labels), 2)
    link_rows = _build_link_rows(analysis["links"], labels)
    yield from _format_section("The links at their worst", link_rows, 2)
    if len(policy_rows := _build_policy_rows(failures, labels)) > 1:
        yield from _format_section("Policies that lose their path or standby", policy_rows, 4)
    if len(demand_rows := _build_demand_rows(failures, labels)) > 1:
        yield from _format_section("Demands that lose their bounds or their path", demand_rows, 4)
    else:
        yield from ("", "No demand loses its bounds or its path, except where its own end fails.")


def _format_section(title: str, rows: Rows, text_columns: int) -> Iterator[str]:
    truncation_note = (
        f" ({_MAX_ROWS} of {len(rows) - 1}; --json has all)" if len(rows) - 1 > _MAX_ROWS else ""
    )
    yield from ("", f"{title}{truncation_note}:")
    yield from format_table(rows[: _MAX_ROWS + 1], text_columns)


def _format_cause(cause: FailureCause | None, labels: LinkLabels) -> str:
    if cause is None:
        return "-"
    name = format_node(str(cause["id"])) if cause["kind"] == "node" else str(cause["id"])
    return f"{cause['kind']} {labels[name] if cause['kind'] == 'link' else name}"


def _build_failure_rows(failures: list[FailureOutcome], labels: LinkLabels) -> Rows:
    def get_severity(failure: FailureOutcome) -> tuple[float, float, float]:
        return failure["max_utilisation"], failure["lost"], failure["rerouted"]

    return [
        ["failure", "busiest link", "peak load", "rerouted", "out of bounds", "disconnected"]
    ] + [
        [
            _format_cause(failure, labels),
            labels[failure["busiest"]],
            format_peak(failure["max_utilisation"]),
            format_rate(failure["rerouted"]),
            str(len(failure["out_of_bounds"])),
            str(len(failure["disconnected"])),
        ]
        for failure in sorted(failures, key=get_severity, reverse=True)
    ]


def _build_link_rows(links: list[LinkLoad], labels: LinkLabels) -> Rows:
    def get_severity(link: LinkLoad) -> tuple[float, float]:
        return link["worst_load"] / (link["capacity"] or float("inf")), link["worst_load"]

    return [["link", "worst failure", "intact", "at worst", "worst load", "capacity"]] + [
        [
            labels[link["id"]],
            _format_cause(link["worst_failure"], labels),
            format_utilisation(link["load"], link["capacity"]),
            format_utilisation(link["worst_load"], link["capacity"]),
            format_rate(link["worst_load"]),
            format_rate(link["capacity"]),
        ]
        for link in sorted(links, key=get_severity, reverse=True)
    ]


def _build_demand_rows(failures: list[FailureOutcome], labels: LinkLabels) -> Rows:
    causes: dict[tuple[str, str], list[str]] = {}
    for failure in failures:
        demand_lists = (
            failure["out_of_bounds"],
            failure["disconnected"],
            failure["undecided"],
            failure["unplaced"],
        )
        for impact, demands in zip(
            ("out of bounds", "disconnected", "undecided", "back on the IGP"),
            demand_lists,
            strict=True,
        ):
            for demand in demands:
                causes.setdefault((demand, impact), []).append(_format_cause(failure, labels))
    return _build_impact_rows("demand", causes)


def _build_policy_rows(failures: list[FailureOutcome], labels: LinkLabels) -> Rows:
    causes: dict[tuple[str, str], list[str]] = {}
    for failure in failures:
        for impact in ("down", "unprotected"):
            for name in failure.get("outcome", {}).get(impact, ()):
                causes.setdefault((name, impact), []).append(_format_cause(failure, labels))
    return _build_impact_rows("policy", causes)


def _build_impact_rows(heading: str, causes: dict[tuple[str, str], list[str]]) -> Rows:
    """`causes` has the failures by the name of a demand or policy and their impact on it."""
    return [[heading, "is", "in", "such as"]] + [
        [subject, impact, format_count(len(names), "failure"), ", ".join(names[:2])]
        for (subject, impact), names in sorted(causes.items(), key=lambda item: -len(item[1]))
    ]
