"""Adds to an answer the reason why it has no path, and its warnings.

The kernel finds the reason (engine/wire/explain.hpp), for the fast path and for this module alike.
Only the conflict among `at_least` floors is found here, since the fast path declines floors.
"""

from dataclasses import replace

from nmmcp.api.results import Verdict
from nmmcp.engine import _compiled
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import PROVED, UNBOUNDED, Query
from nmmcp.forwarding.state import PlaneKey, find_participation
from nmmcp.network.units import format_quantity
from nmmcp.routing.constraints import apply_constraints, list_unused_tag_warnings
from nmmcp.routing.messages import Message, PlaneFault, WaypointFault
from nmmcp.routing.request import Request
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.weights import from_weight

# Limits the trial searches, so that explaining cannot make a quick answer slow.
_TRIAL_SECONDS = 0.1
# The kernel lists five values of a constraint, and an ellipsis if it gets more.
_MAX_CONSTRAINT_VALUES = 6


def explain_no_path(
    snapshot: Snapshot, request: Request, end: int, budget: Budget, answer: Verdict
) -> None:
    """Fill in `answer` for a search that ended with `end` and found no path."""
    if end == PROVED and explain_plane_fault(snapshot, request, answer):
        return
    if end == PROVED and request.has_unordered_via and request.constraints.get("via"):
        _explain_unordered_via(snapshot, request, budget, answer)
        return
    query = request.query
    constraints = request.constraints
    engine = snapshot.engine
    directory = snapshot.directory
    if flex_key := request.plane_selection.flex_key:
        engine, directory, _ = snapshot.search_planes.get_pruned_graph(snapshot, flex_key)

    def build_query(constraint_names: list[str]) -> Query:
        selected = {name: constraints[name] for name in constraint_names}
        return apply_constraints(snapshot, query._replace(floors=()), selected, request.application)

    explanation = _compiled.explain_no_path(
        directory=directory,
        engine=engine,
        tables=snapshot.tables,
        query=query,
        end=end,
        bounds=[request.bounds.get(snapshot.metrics[metric]) for metric in query.metrics],
        bandwidth=constraints.get("bandwidth", 0.0),
        constraints=[
            (name, [] if name == "bandwidth" else [*map(str, values[:_MAX_CONSTRAINT_VALUES])])
            for name, values in constraints.items()
        ],
        build_query=build_query,
        budget_seconds=request.budget_seconds,
        remaining_seconds=budget.get_remaining_seconds(),
        stop=budget.stop,
    )
    answer["status"] = "infeasible" if end == PROVED else "unknown"
    answer["reason_code"] = explanation["reason_code"]
    answer["reason"] = explanation["reason"]
    if explanation["reason_code"] == "floor_not_reached":
        _explain_floors(snapshot, request, budget, answer)
    elif explanation["conflict"]:
        answer["conflict"] = explanation["conflict"]
    for metric, total in explanation["minimum_totals"]:
        name = snapshot.metrics[metric]
        answer.setdefault("least", {})[name] = from_weight(name, total)
    if (links := explanation["nearest_links"]) is not None:
        answer["nearest"] = snapshot.build_path(
            query.src, snapshot.build_route(links), request.detail
        )


def explain_plane_fault(snapshot: Snapshot, request: Request, answer: Verdict) -> bool:
    """Fill in `answer`, and return True, if the plane cannot serve an end or a waypoint."""
    query = request.query
    head_end = snapshot.node_ids[query.src]
    flex_key = request.plane_selection.flex_key
    node_ids = [snapshot.node_ids[node] for node in (query.src, *query.via, query.dst) if node >= 0]
    reasons = (_find_flex_fault(snapshot, flex_key, node) for node in node_ids if flex_key)
    if reason := next(filter(None, reasons), None):
        answer["conflict"] = ["flex_algorithm"]
    elif request.dataplane == "srv6" and snapshot.network.nodes[head_end].srv6 is None:
        reason = PlaneFault.NO_SRV6.format(node=head_end)
        answer["conflict"] = ["dataplane"]
    else:
        return False
    answer["status"] = "infeasible"
    answer["reason_code"] = "not_in_plane"
    answer["reason"] = reason
    return True


def _find_flex_fault(snapshot: Snapshot, key: PlaneKey, node_id: str) -> str | None:
    node = snapshot.reported_network.nodes[node_id]
    definitions = snapshot.get_plane(key).topology.list_definitions(node_id)
    causes = [definition.unsupported for definition in definitions]
    if find_participation(node, key.algorithm) is None:
        fault = PlaneFault.NOT_PARTICIPATING
    elif None in causes or not snapshot.list_incident_links(node_id):
        return None
    else:
        fault = PlaneFault.UNUSABLE_DEFINITION if causes else PlaneFault.NO_DEFINITION
    return fault.format(node=node_id, algorithm=key.algorithm, cause=causes and causes[0])


def add_warnings(snapshot: Snapshot, request: Request, answer: Verdict) -> None:
    """Add `warnings` and `left_out` to `answer`, if there are any."""
    options = {**request.constraints, **request.avoidance_options}
    warnings = list_unused_tag_warnings(snapshot, options, request.application) if options else []
    is_bandwidth_unchecked = not snapshot.limited_link_count and (
        request.maximizes_bandwidth or request.constraints.get("bandwidth")
    )
    if is_bandwidth_unchecked and answer["status"] == "found":
        warnings.append(Message.BANDWIDTH_UNCHECKED.value)
    for metric in request.query.metrics:
        name = snapshot.metrics[metric]
        if link_count := snapshot.missing_metric_counts.get(name):
            answer.setdefault("left_out", {})[name] = link_count
            warnings.append(Message.LINKS_LEFT_OUT.format(link_count=link_count, metric=name))
    if warnings:
        answer["warnings"] = warnings


def _explain_unordered_via(
    snapshot: Snapshot, request: Request, budget: Budget, answer: Verdict
) -> None:
    """The kernel explains one order, so it is asked only if the waypoints are not the cause."""
    constraints = {name: value for name, value in request.constraints.items() if name != "via"}
    query = request.query._replace(via=(), objectives=0)
    end, _, routes = snapshot.solve(query, budget.limit_to(_TRIAL_SECONDS))
    if end == PROVED and not routes and query.src != query.dst:
        relaxed = replace(request, query=query, constraints=constraints)
        explain_no_path(snapshot, relaxed, end, budget, answer)
        answer.pop("nearest", None)  # These two would omit the waypoints.
        answer.pop("least", None)
        return
    others = [*constraints, *request.bounds, *(["at_least"] if request.at_least else [])]
    answer["status"] = "infeasible"
    answer["reason_code"] = "blocked"
    answer["reason"] = WaypointFault.NO_ORDER.format(
        waypoints=", ".join(request.constraints["via"])
    )
    if others:
        answer["reason"] += WaypointFault.WITHIN.format(constraints=" and ".join(others))
    answer["conflict"] = ["via", *others]


def _explain_floors(snapshot: Snapshot, request: Request, budget: Budget, answer: Verdict) -> None:
    """Prepend the floors and bounds in conflict to the reason, which has only the kernel's drains.

    A deletion filter finds them: each is dropped if the others still leave no path.
    """
    query = request.query._replace(objectives=0)
    budget = budget.limit_to(_TRIAL_SECONDS)
    floors = dict(request.at_least or {})
    bounds = dict(request.bounds)

    def is_infeasible(trial: Query) -> bool:
        end, _, routes = snapshot.engine.solve(
            trial, budget.get_remaining_seconds() / 2, budget.stop
        )
        return end == PROVED and not routes

    for name in request.bounds:
        limits = list(query.limits)
        limits[query.metrics.index(snapshot.metric_numbers[name])] = UNBOUNDED
        if is_infeasible(trial := query._replace(limits=limits)):
            query = trial
            del bounds[name]
    for name in list(floors):
        dropped = snapshot.metric_numbers[name]
        remaining = [(metric, minimum) for metric, minimum in query.floors if metric != dropped]
        if remaining and is_infeasible(trial := query._replace(floors=remaining)):
            query = trial
            del floors[name]
    conditions = [
        f"{name} {operator} {format_quantity(name, value)}"
        for operator, values in ((">=", floors), ("<=", bounds))
        for name, value in values.items()
    ]
    allowed = f" allowed by {' and '.join(request.constraints)}" if request.constraints else ""
    together = " together" if len(conditions) > 1 else ""
    reason = f"no loop-free path{allowed} meets {' and '.join(conditions)}{together}"
    answer["reason"] = reason + answer["reason"]
    answer["conflict"] = ["at_least", *bounds]
