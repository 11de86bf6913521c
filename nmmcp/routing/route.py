"""Answers a request for one path."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from nmmcp.api.results import Answer, Path, Verdict
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import PROVED, SEARCH, Outcome, Route
from nmmcp.routing.avoidance_search import find_least_avoided
from nmmcp.routing.constraints import build_route_if_valid
from nmmcp.routing.egress import list_bound_requests, merge_failures
from nmmcp.routing.explain import add_warnings, explain_no_path, explain_plane_fault
from nmmcp.routing.objective import iter_ranked_requests
from nmmcp.routing.request import SEGMENT_OPTIONS, Request, read_request
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.given import encode_path, solve_explicit
from nmmcp.routing.sr.search import SearchResult, SegmentSearch
from nmmcp.routing.sr.sids import set_segments
from nmmcp.routing.unavoided import set_unavoided
from nmmcp.routing.waypoint_order import OrderSearch
from nmmcp.routing.widest import compute_bottleneck_bandwidth, find_widest, set_path_bandwidth

_STAGES: tuple[Literal["primary", "check", "search"], ...] = ("primary", "check", "search")


class _EgressResult(NamedTuple):
    request: Request
    """It is bound to one egress router."""
    result: SearchResult


def try_fast_path(
    snapshot: Snapshot, method: str, options: Mapping[str, Any], outer_budget: Budget
) -> Any:
    """Return the fast path's answer, or None if it declines, which it does before any search."""
    if snapshot.uses_reference_engine:
        return None
    return snapshot.fast_path.answer(
        method, options, outer_budget.get_remaining_seconds(), outer_budget.stop
    )


def route(snapshot: Snapshot, options: Mapping[str, Any], outer_budget: Budget) -> Answer:
    """`outer_budget` caps the request's own `budget_ms`."""
    answer: Answer | None = try_fast_path(snapshot, "route", options, outer_budget)
    if answer:
        return answer
    request = read_request(snapshot, options, extra_options=SEGMENT_OPTIONS)
    return find_route(snapshot, request, outer_budget.limit_to(request.budget_seconds))


def solve(snapshot: Snapshot, request: Request, budget: Budget) -> Outcome:
    return solve_with_segments(snapshot, request, budget).outcome


def solve_with_segments(snapshot: Snapshot, request: Request, budget: Budget) -> SearchResult:
    """Like `solve`, with the segment list of the path if the request asks for one.

    Each of the first four cases calls this function again, on requests without its option.
    """
    if not request.has_destination:
        return _select_best_egress(_search_egress_routers(snapshot, request, budget))
    if request.avoidance:
        return find_least_avoided(snapshot, request, solve_with_segments, budget)
    if request.maximizes_bandwidth:
        return _search_widest(snapshot, request, budget)
    if request.has_unordered_via and len(request.query.via) > 1:
        return OrderSearch(snapshot, request, solve_with_segments, budget).run()
    if request.is_explicit:
        return solve_explicit(snapshot, request)
    if request.segments:
        return SegmentSearch(snapshot, request).solve(budget)
    return SearchResult(snapshot.solve(request.query, budget), [], None)


def _search_egress_routers(
    snapshot: Snapshot, request: Request, budget: Budget
) -> list[_EgressResult]:
    """Search by each usable egress router, with an objective by which to compare them."""
    results: list[_EgressResult] = []
    for ranked_request in iter_ranked_requests(snapshot, request):
        results = []
        requests = list_bound_requests(snapshot, ranked_request)
        for index, bound in enumerate(requests):
            share = budget.limit_to(budget.get_remaining_seconds() / (len(requests) - index))
            results.append(_EgressResult(bound, solve_with_segments(snapshot, bound, share)))
        if any(egress.result.routes for egress in results):
            break
    return results


def _select_best_egress(results: Sequence[_EgressResult]) -> SearchResult:
    """The outcome is proved only if that of every egress router is."""
    end = max((egress.result.end for egress in results), default=PROVED)
    best = min(
        (egress for egress in results if egress.result.routes),
        key=lambda egress: egress.result.get_rank(egress.request),
        default=None,
    )
    if best is None:
        return SearchResult.from_end(end)
    _, stage, routes = best.result.outcome
    return best.result._replace(outcome=(end, stage, routes))


def _search_widest(snapshot: Snapshot, request: Request, budget: Budget) -> SearchResult:
    results: list[SearchResult] = []

    def run_trial(trial_request: Request, trial_budget: Budget) -> tuple[int, list[Route]]:
        results.append(solve_with_segments(snapshot, trial_request, trial_budget))
        return results[-1].end, results[-1].routes

    end, routes, widest_request = find_widest(snapshot, request, run_trial, budget)
    if not routes:
        return results[0]
    segments = next(result.segments for result in results if result.routes is routes)
    # Other ECMP branches may have less bandwidth than the path.
    width = (
        widest_request.constraints.get("bandwidth", 0.0)
        if segments
        else compute_bottleneck_bandwidth(snapshot, routes[0][0])
    )
    return SearchResult((end, SEARCH, routes), segments, None, width)


def find_route(snapshot: Snapshot, request: Request, budget: Budget) -> Answer:
    if request.has_destination:
        result = solve_with_segments(snapshot, request, budget)
        return _build_answer(snapshot, request, result, budget)
    results = _search_egress_routers(snapshot, request, budget)
    if (best_result := _select_best_egress(results)).routes:
        return _build_answer(snapshot, request, best_result, budget)
    failures = {
        egress.request.query.dst: _build_answer(snapshot, *egress, budget) for egress in results
    }
    return merge_failures(snapshot, request, failures)


def _build_answer(
    snapshot: Snapshot, request: Request, result: SearchResult, budget: Budget
) -> Answer:
    query = request.query
    end, stage, routes = result.outcome
    answer: Answer = {"status": "found", "version": snapshot.version, "stage": _STAGES[stage]}
    if routes:
        answer["path"] = snapshot.build_path(query.src, routes[0], request.detail)
        if request.segments:
            set_segments(snapshot, answer["path"], result.segments, request.dataplane)
        if request.maximizes_bandwidth:
            set_path_bandwidth(answer["path"], result.width)
        if request.avoidance:
            set_unavoided(snapshot, request.avoidance, answer["path"])
        if request.ranks_paths:
            answer["optimal"] = end == PROVED
    else:
        explain_failure(snapshot, request, result, budget, answer)
    add_warnings(snapshot, request, answer)
    return answer


def explain_failure(
    snapshot: Snapshot, request: Request, result: SearchResult, budget: Budget, answer: Verdict
) -> None:
    """Fill in `answer` for a search whose `result` has no route."""
    if (no_list := result.no_list) is None:
        explain_no_path(snapshot, request, result.outcome[0], budget, answer)
    elif not explain_plane_fault(snapshot, request, answer):
        answer["status"] = "infeasible"
        if nearest := no_list.nearest:
            answer["nearest"] = snapshot.build_path(request.query.src, nearest, request.detail)
        answer["reason_code"] = no_list.reason_code
        answer["reason"] = no_list.reason
        answer["conflict"] = [no_list.conflict]


def build_existing_path_answer(snapshot: Snapshot, request: Request, path: Path) -> Answer:
    """Return the answer for an existing path that is still valid. It may no longer be optimal."""
    answer = Answer(status="found", version=snapshot.version, stage="primary", path=path)
    if request.ranks_paths:
        answer["optimal"] = False
    return answer


def build_path_if_valid(
    snapshot: Snapshot, request: Request, link_ids: Sequence[str]
) -> Path | None:
    """Return the path over `link_ids`, if it meets `request`, including any segment list."""
    route = build_route_if_valid(snapshot, request.query, link_ids)
    if route is None:
        return None
    path = snapshot.build_path(request.query.src, route, request.detail)
    if request.segments:
        segments = encode_path(snapshot, request, link_ids)
        if segments is None:
            return None
        set_segments(snapshot, path, segments, request.dataplane)
    if request.maximizes_bandwidth:
        set_path_bandwidth(path, compute_bottleneck_bandwidth(snapshot, route[0]))
    return path
