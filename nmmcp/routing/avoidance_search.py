"""Finds the best path among those that use the fewest avoided elements.

The first search bans them all. Only if that is proved infeasible, the avoided nodes and links
become an additive metric, the penalty, which is minimised and then bounded. An SRLG counts once
however many of its links a path has, so a best-first search branches on whether it is used.
"""

from collections.abc import Callable
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

import numpy as np

from nmmcp.engine.budget import Budget
from nmmcp.engine.query import OUT_OF_TIME, PROVED, SEARCH, UNBOUNDED
from nmmcp.network.planes import Srlg
from nmmcp.routing.avoidance import Avoidance
from nmmcp.routing.request import Request
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.search import SearchResult, SegmentSearch
from nmmcp.routing.unavoided import list_branch_links
from nmmcp.routing.widest import build_trial_request, compute_bottleneck_bandwidth

type Search = Callable[[Snapshot, Request, Budget], SearchResult]


class _Candidate(NamedTuple):
    """The best path that avoids some SRLGs, if the other SRLGs did not count."""

    result: SearchResult
    srlgs: list[Srlg]
    """The avoided SRLGs that it uses."""


class _Subproblem(NamedTuple):
    lower_bound: tuple[float, ...]
    tie_breaker: int
    banned_srlgs: frozenset[Srlg]
    counted_srlgs: frozenset[Srlg]
    candidate: _Candidate


def find_least_avoided(
    snapshot: Snapshot, request: Request, search: Search, budget: Budget
) -> SearchResult:
    """Answer `request`, which has `avoidance`. `search` answers one that has none."""
    avoidance = request.avoidance
    assert avoidance is not None
    query = request.query
    strict_request = replace(request, query=avoidance.exclude_from(query), avoidance=None)
    result = search(snapshot, strict_request, budget)
    if result.routes or result.end != PROVED:
        terminals = avoidance.nodes.intersection((query.src, *query.via, query.dst))
        return result._replace(avoided_count=len(terminals))
    result = _PenaltySearch(snapshot, request, avoidance, search, budget).run()
    if result.routes and request.segments:
        links, _ = result.routes[0]
        if request.maximizes_bandwidth:  # No branch of another list may be narrower.
            request = build_trial_request(snapshot, request, result.width, query.objectives)
        if segments := SegmentSearch(snapshot, request).copy_avoiding_others(links).encode(links):
            return result._replace(segments=segments)
    return result


class _PenaltySearch:
    def __init__(
        self,
        snapshot: Snapshot,
        request: Request,
        avoidance: Avoidance,
        search: Search,
        budget: Budget,
    ) -> None:
        self._snapshot = snapshot
        self._request = replace(request, avoidance=None)
        self._avoidance = avoidance
        self._search = search
        self._budget = budget
        penalties = np.isin(snapshot.dst, [*avoidance.nodes]).astype(np.float64)
        penalties[[*avoidance.links]] += 1
        self._penalty_metric = len(snapshot.metrics)
        self._penalized_snapshot = snapshot.copy_with_extra_metric(penalties)
        self._end = PROVED
        self._best: SearchResult | None = None
        self._failure = SearchResult.from_end(PROVED)
        self._queue: list[_Subproblem] = []
        self._sequence = count()

    def run(self) -> SearchResult:
        self._push(frozenset(), frozenset(), self._find_candidate(frozenset()))
        while self._queue and self._best:
            lower_bound, _, banned, counted, candidate = heappop(self._queue)
            if lower_bound >= self._best.get_rank(self._request):
                break
            if self._budget.get_remaining_seconds() <= 0:
                self._end = OUT_OF_TIME
                break
            # The candidate is no better than `_best`, so it has an SRLG that the bound omits.
            srlg = next(srlg for srlg in candidate.srlgs if srlg not in counted)
            self._push(banned, counted | {srlg}, candidate)
            self._push(banned | {srlg}, counted, self._find_candidate(banned | {srlg}))
        result = self._best or self._failure
        routes = [self._snapshot.build_route(links) for links, _ in result.routes]
        return result._replace(outcome=(self._end, SEARCH, routes))

    def _push(
        self, banned: frozenset[Srlg], counted: frozenset[Srlg], candidate: _Candidate | None
    ) -> None:
        if candidate:
            lower_bound = _add_count(candidate.result, len(counted)).get_rank(self._request)
            heappush(
                self._queue,
                _Subproblem(lower_bound, next(self._sequence), banned, counted, candidate),
            )

    def _find_candidate(self, banned_srlgs: frozenset[Srlg]) -> _Candidate | None:
        """Minimise the penalty, and then the request's objective. Update `_best`."""
        request = self._request
        banned = {srlg: self._avoidance.links_by_srlg[srlg] for srlg in banned_srlgs}
        query = Avoidance(frozenset(), frozenset(), banned).exclude_from(request.query)
        penalty_query = query._replace(
            metrics=[self._penalty_metric, *query.metrics],
            limits=[UNBOUNDED, *query.limits],
            objectives=1,
        )
        # Halve the budget, so that an unproved minimum leaves time for the objective.
        least = self._run_trial(
            replace(request, query=penalty_query, maximizes_bandwidth=False),
            self._budget.limit_to(self._budget.get_remaining_seconds() / 2),
        )
        if not least.routes:
            self._failure = self._restore_failure(least)
            return None
        # The bound applies to every ECMP branch, so a segment list may need more than its path.
        for penalty in count(round(least.routes[0][1][self._penalty_metric])):
            bounded_query = query._replace(
                metrics=[*query.metrics, self._penalty_metric], limits=[*query.limits, penalty]
            )
            result = self._run_trial(replace(request, query=bounded_query), self._budget)
            if result.routes or result.end != PROVED:
                break
        if not result.routes:
            width = compute_bottleneck_bandwidth(self._snapshot, least.routes[0][0])
            result = least._replace(width=width if request.maximizes_bandwidth else 0)
        result = _add_count(result, penalty + (query.src in self._avoidance.nodes))
        links = list_branch_links(self._snapshot, query.src, result.routes[0][0], result.segments)
        srlgs = [*self._avoidance.select_used(self._snapshot, query.src, links).links_by_srlg]
        solution = _add_count(result, len(srlgs))
        if self._best is None or solution.get_rank(request) < self._best.get_rank(request):
            self._best = solution
        return _Candidate(result, srlgs)

    def _run_trial(self, request: Request, budget: Budget) -> SearchResult:
        result = self._search(self._penalized_snapshot, request, budget)
        self._end = self._end or result.end
        return result

    def _restore_failure(self, result: SearchResult) -> SearchResult:
        """Remove the penalty from the totals of the nearest path."""
        if not (result.no_list and result.no_list.nearest):
            return result
        nearest = self._snapshot.build_route(result.no_list.nearest[0])
        return result._replace(no_list=result.no_list._replace(nearest=nearest))


def _add_count(result: SearchResult, element_count: int) -> SearchResult:
    return result._replace(avoided_count=result.avoided_count + element_count)
