"""Answers the requests for several paths: `paths`, `pareto` and `disjoint`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from nmmcp.api.parameters import Options, get_parameters
from nmmcp.api.results import PathsAnswer, Shared
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import PROVED, ROUNDING, UNBOUNDED, Route
from nmmcp.errors import NmmcpError
from nmmcp.network import fields
from nmmcp.network.model import HOPS
from nmmcp.routing.disjoint.balanced import BalancedSearch
from nmmcp.routing.disjoint.group import find_disjoint_routes
from nmmcp.routing.disjoint.query import Group, GroupOutcome, Resource, read_kinds
from nmmcp.routing.explain import add_warnings, explain_no_path
from nmmcp.routing.k_shortest import find_k_shortest
from nmmcp.routing.messages import Message, PlaneFault
from nmmcp.routing.request import (
    SINGLE_PATH_OPTIONS,
    Request,
    read_metric_number,
    read_metric_value,
    read_request,
    reject_options,
    require_exact,
)
from nmmcp.routing.route import explain_failure
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.search import SegmentSearch, prepare_sid_tables
from nmmcp.routing.sr.several import find_encodable_front, find_k_encodable
from nmmcp.routing.sr.sids import set_segments
from nmmcp.routing.widest import (
    compute_bottleneck_bandwidth,
    find_k_widest,
    find_widest,
    set_path_bandwidth,
)

_PATHS = get_parameters("paths")
_PARETO = get_parameters("pareto")
_DISJOINT = get_parameters("disjoint")
_COUNT_WORDS = (Message.PAIR_COUNT, "three", "four", "five", "six", "seven", "eight")


class _Trial(NamedTuple):
    outcome: GroupOutcome
    relaxed_routes: list[Route]
    """The disjoint routes that ignore `max_difference`."""


def paths(snapshot: Snapshot, options: Options, outer_budget: Budget) -> PathsAnswer:
    reject_options(options, SINGLE_PATH_OPTIONS, "paths; use route")
    default_objectives = [snapshot.metric_numbers[HOPS]]
    request = read_request(snapshot, options, extra_options=_PATHS, objectives=default_objectives)
    require_exact(request, "paths")
    count = _PATHS["count"].read_from(options)
    budget = outer_budget.limit_to(request.budget_seconds)

    def find_ranked(ranked_count: int) -> tuple[int, list[Route]]:
        if request.maximizes_bandwidth:
            return find_k_widest(snapshot, request, ranked_count, budget)
        return find_k_shortest(snapshot, request.query, ranked_count, budget)

    if request.segments:
        request.single_branch |= request.maximizes_bandwidth
        prepare_sid_tables(snapshot, budget, request.plane_selection)
        end, routes = find_k_encodable(snapshot, request, find_ranked, count, budget)
    else:
        end, routes = find_ranked(count)
    answer = _build_answer(snapshot, request, end, routes, budget)
    answer["complete"] = end == PROVED
    return answer


def pareto(snapshot: Snapshot, options: Options, outer_budget: Budget) -> PathsAnswer:
    names = fields.read_distinct_items(
        "metrics", _PARETO["metrics"].read_from(options), fields.read_name
    )
    if len(names) < 2:
        raise NmmcpError("metrics must name two or more different metrics")
    if options.get("minimize") is not None:
        raise NmmcpError("pareto minimises all of metrics; leave out minimize")
    reject_options(options, ["maximize", *SINGLE_PATH_OPTIONS], "pareto")
    objectives = [read_metric_number(snapshot, "metrics", name) for name in names]
    request = read_request(snapshot, options, extra_options=_PARETO, objectives=objectives)
    require_exact(request, "pareto")
    budget = outer_budget.limit_to(request.budget_seconds)
    if request.segments:
        request.single_branch = True
        prepare_sid_tables(snapshot, budget, request.plane_selection)
        end, routes = find_encodable_front(snapshot, request, budget)
    else:
        end, _, routes = snapshot.solve(request.query, budget)
    routes.sort(key=lambda route: [route[1][metric] for metric in objectives])
    answer = _build_answer(snapshot, request, end, routes, budget)
    if "loss" in names:
        _remove_dominated_lossy_paths(answer, names)
    answer["complete"] = end == PROVED
    return answer


def _remove_dominated_lossy_paths(answer: PathsAnswer, names: tuple[str, ...]) -> None:
    """Remove dominated paths with 100% loss, whose loss weights differ but mean the same."""
    lossy_paths = [path for path in answer["paths"] if path["metrics"]["loss"] == 1]
    for path in reversed(lossy_paths):
        totals = path["metrics"]
        others = (other["metrics"] for other in answer["paths"] if other is not path)
        if any(
            all(other_totals[name] <= totals[name] * ROUNDING for name in names)
            for other_totals in others
        ):
            answer["paths"].remove(path)


def disjoint(snapshot: Snapshot, options: Options, outer_budget: Budget) -> PathsAnswer:
    reject_options(options, SINGLE_PATH_OPTIONS, "disjoint")
    request = read_request(snapshot, options, extra_options=_DISJOINT)
    require_exact(request, "disjoint")
    by = read_kinds(_DISJOINT["by"].read_from(options))
    count = _DISJOINT["count"].read_from(options)
    may_share = bool(_DISJOINT["allow_shared"].read_from(options))
    max_differences = _read_differences(snapshot, options, request)
    if max_differences and may_share:
        raise NmmcpError("give max_difference or allow_shared, not both")
    if may_share:
        reject_options(options, ["maximize"], "allow_shared")
    trials: list[_Trial] = []

    def run_trial(trial_request: Request, trial_budget: Budget) -> tuple[int, list[Route]]:
        segment_request = trial_request if request.segments else None
        group = Group([trial_request.query] * count, by, may_share, segment_request)
        outcome = relaxed = find_disjoint_routes(snapshot, group, trial_budget)
        if max_differences:
            outcome = BalancedSearch(snapshot, group, max_differences, trial_budget).run(relaxed)
        trials.append(_Trial(outcome, relaxed.routes))
        return outcome.end, outcome.routes

    budget = outer_budget.limit_to(request.budget_seconds)
    if request.segments:  # Other ECMP branches would not be disjoint.
        request.single_branch = True
        prepare_sid_tables(snapshot, budget, request.plane_selection)
    end, routes = (
        find_widest(snapshot, request, run_trial, budget)[:2]
        if request.maximizes_bandwidth
        else run_trial(request, budget)
    )
    outcome, relaxed_routes = next(
        (trial for trial in trials if trial.outcome.routes is routes), trials[0]
    )
    group_description = {"count": _COUNT_WORDS[count - 2], "kinds": "- and ".join(by)}
    if relaxed_routes and not routes and end == PROVED:
        answer = _build_infeasible_answer(snapshot, request, relaxed_routes[0], budget)
        answer["reason_code"] = "max_difference_exceeded"
        answer["reason"] = Message.MAX_DIFFERENCE_EXCEEDED.format_map(group_description)
        answer["conflict"] = ["max_difference"]
        return answer
    if outcome.single_route:
        answer = _build_infeasible_answer(snapshot, request, outcome.single_route, budget)
        answer["reason_code"] = "not_disjoint"
        answer["reason"] = Message.NOT_DISJOINT.format_map(group_description)
        if flex_key := request.plane_selection.flex_key:
            answer["reason"] += PlaneFault.IN_ALGORITHM.format(algorithm=flex_key.algorithm)
        if names := ", ".join(f"{kind} {name}" for kind, name in outcome.unavoidable):
            answer["reason"] += Message.UNAVOIDABLE_RESOURCES.format(resources=names)
        return answer
    answer = _build_answer(snapshot, request, end, routes, budget)
    if not routes:
        return answer
    if may_share or request.query.objectives or request.maximizes_bandwidth:
        answer["optimal"] = end == PROVED
    for number in sorted(outcome.antiparallel_links)[:5]:
        link = snapshot.network.links[snapshot.link_ids[number]]
        answer.setdefault("warnings", []).append(
            Message.OPPOSITE_DIRECTIONS.format(src=link.src, dst=link.dst)
        )
    if "srlg" in by and not snapshot.tags.srlgs:
        answer.setdefault("warnings", []).append(Message.SRLGS_UNKNOWN.value)
    if may_share:
        answer["shared"] = _group_by_kind(outcome.shared)
    return answer


def _read_differences(snapshot: Snapshot, options: Options, request: Request) -> dict[int, float]:
    """Return `max_difference` by metric number, and add its metrics to `request.query`."""
    differences = {}
    for name, value in (_DISJOINT["max_difference"].read_from(options) or {}).items():
        metric, max_difference = read_metric_value(snapshot, "max_difference", name, value)
        differences[metric] = max_difference
        query = request.query
        if metric not in query.metrics:
            metrics = [*query.metrics, metric]
            limits = [*query.limits, UNBOUNDED]
            request.query = query._replace(metrics=metrics, limits=limits)
    return differences


def _build_infeasible_answer(
    snapshot: Snapshot, request: Request, nearest: Route, budget: Budget
) -> PathsAnswer:
    answer = _build_answer(snapshot, request, PROVED, [nearest], budget)
    answer["status"] = "infeasible"
    answer["nearest"] = answer["paths"].pop()
    return answer


def _group_by_kind(resources: Sequence[Resource]) -> Shared:
    def list_names(requested_kind: str) -> list[Any]:
        return [name for kind, name in resources if kind == requested_kind]

    shared: Shared = {
        "links": list_names("link"),
        "nodes": list_names("node"),
        "srlgs": list_names("srlg"),
    }
    if lans := list_names("lan"):
        shared["lans"] = lans
    return shared


def _build_answer(
    snapshot: Snapshot, request: Request, end: int, routes: list[Route], budget: Budget
) -> PathsAnswer:
    found_paths = [
        snapshot.build_path(request.query.src, route, request.detail) for route in routes
    ]
    for path, (links, _) in (
        zip(found_paths, routes, strict=True) if request.maximizes_bandwidth else ()
    ):
        set_path_bandwidth(path, compute_bottleneck_bandwidth(snapshot, links))
    answer: PathsAnswer = {"status": "found", "version": snapshot.version, "paths": found_paths}
    if request.segments:
        search = SegmentSearch(snapshot, request)
        for path, (links, _) in zip(found_paths, routes, strict=True):
            if (segments := search.encode(links)) is not None:
                set_segments(snapshot, path, segments, request.dataplane)
    if not routes and request.segments and end == PROVED:
        explain_failure(snapshot, request, search.solve(budget), budget, answer)
    elif not routes:
        explain_no_path(snapshot, request, end, budget, answer)
    add_warnings(snapshot, request, answer)
    return answer
