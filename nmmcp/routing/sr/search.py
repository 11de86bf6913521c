"""Finds, encodes and validates a request's segment lists.

The kernel does so unless the request has floors (`at_least`). Then `PathEncoder` encodes.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from time import monotonic
from typing import NamedTuple

from nmmcp.api.results import ReasonCode, Segment
from nmmcp.engine._compiled import SrDomain
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import (
    OUT_OF_MEMORY,
    OUT_OF_TIME,
    PROVED,
    SEARCH,
    SID_COUNT_LIMIT,
    SIDS_LIMIT,
    SRH_LIMIT,
    ListOptions,
    Outcome,
    Route,
    SidRow,
)
from nmmcp.forwarding.srv6 import get_max_container_count
from nmmcp.routing.k_shortest import find_k_shortest
from nmmcp.routing.messages import Message, SidRefusal
from nmmcp.routing.request import Request
from nmmcp.routing.search_planes import DEFAULT_SELECTION, PlaneSelection, list_planes
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.encoder import PathEncoder
from nmmcp.routing.sr.segments import Refusal, SegmentSpace
from nmmcp.routing.sr.sids import Sid, build_peering_row, build_segment

_MAX_RANKED_PATHS = 10_000


class _EncodingFailure(NamedTuple):
    nearest_links: list[int]
    limit: int
    """SIDS_LIMIT, SID_COUNT_LIMIT or SRH_LIMIT."""
    sid_count: int
    """The length of the shortest list for `nearest_links`, or 0 if it has none."""
    refusals: Sequence[Refusal]


class _SidResult(NamedTuple):
    outcome: Outcome
    sids: Sequence[SidRow] = ()
    failure: _EncodingFailure | None = None


class NoList(NamedTuple):
    """Why no path that meets the request has a segment list within its limits."""

    nearest: Route | None
    conflict: str
    reason_code: ReasonCode
    reason: str


class SearchResult(NamedTuple):
    outcome: Outcome
    segments: list[Segment]
    no_list: NoList | None
    width: float = 0
    """With `maximize`: the bottleneck bandwidth."""
    avoided_count: int = 0
    """The number of avoided elements that the path uses."""

    @classmethod
    def from_end(cls, end: int) -> SearchResult:
        """Return a result without a path."""
        return cls((end, SEARCH, []), [], None)

    @property
    def end(self) -> int:
        return self.outcome[0]

    @property
    def routes(self) -> list[Route]:
        return self.outcome[2]

    def get_rank(self, request: Request) -> tuple[float, ...]:
        """Return the sort key of a result that has a path. Lower is better."""
        query = request.query
        _, totals = self.routes[0]
        return self.avoided_count, -self.width, totals[query.metrics[0]] if query.objectives else 0


def prepare_sid_tables(
    snapshot: Snapshot, budget: Budget, selection: PlaneSelection = DEFAULT_SELECTION
) -> None:
    """Build the SID tables without charging `budget`, since all later requests share them."""
    start_time = monotonic()
    snapshot.prepare_sid_tables(selection)
    budget.extend(monotonic() - start_time)


def _build_list_options(snapshot: Snapshot, request: Request) -> ListOptions:
    depth = request.get_max_sid_depth(snapshot)
    max_container_count = None
    if request.dataplane == "srv6":
        head_end = snapshot.network.nodes[snapshot.node_ids[request.query.src]]
        limits = get_max_container_count(head_end), request.max_containers
        max_container_count = min((limit for limit in limits if limit is not None), default=None)
    max_sid_count = None if depth == inf else int(depth)
    options = ListOptions(max_sid_count, request.single_branch, max_container_count)
    if (segment := request.peering_segment) is None:
        return options
    egress_router = snapshot.network.nodes[snapshot.node_ids[request.query.dst]]
    sids = (sid for peer in egress_router.bgp_peers for sid in peer.srv6_sids)
    if sid := next((sid for sid in sids if sid.sid == segment.get("sid")), None):
        row = build_peering_row(snapshot, egress_router, sid)
        return options._replace(peering_sid=row, peering_algorithm=sid.algorithm)
    return options._replace(peering_sid=())


def format_refusal(snapshot: Snapshot, refusal: Refusal) -> str:
    node_ids = snapshot.node_ids
    return refusal.code.format(
        node="" if refusal.node is None else node_ids[refusal.node],
        link="" if refusal.link is None else snapshot.link_ids[refusal.link],
        end="" if refusal.end is None else node_ids[refusal.end],
    )


class SegmentSearch:
    def __init__(self, snapshot: Snapshot, request: Request) -> None:
        self._snapshot = snapshot
        self._request = request
        self._query = request.query
        self._selection = request.plane_selection
        self._max_depth = request.get_max_sid_depth(snapshot) - bool(request.peering_segment)
        """The limit on the SIDs that lead to the destination, before any peering SID."""
        self._options = _build_list_options(snapshot, request)
        self._kernel_arguments = snapshot.engine, self._query, self._options

    @property
    def _domain(self) -> SrDomain:
        return self._snapshot.search_planes.get_domain(self._snapshot, self._selection)

    @property
    def _kernel(self) -> SrDomain | None:
        return None if self._query.floors else self._domain

    def solve(self, budget: Budget) -> SearchResult:
        """Like `Snapshot.solve`, among the paths that have a segment list within the SID depth."""
        prepare_sid_tables(self._snapshot, budget, self._selection)
        if domain := self._kernel:
            found = self._solve_in_kernel(domain, budget)
        elif self._query.objectives:
            found = self._solve_feasible_first(budget)
        else:
            found = self._solve_with_floors(budget)
        no_list = found.failure and self._explain_failure(found.failure)
        return SearchResult(found.outcome, self._convert_sids(found.sids), no_list)

    def copy_avoiding_others(self, links: Sequence[int]) -> SegmentSearch:
        """Return a search in which no branch may use an avoided element that `links` do not."""
        avoidance = self._request.avoidance
        assert avoidance is not None
        used = avoidance.select_used(self._snapshot, self._query.src, links)
        query = avoidance.exclude_from(self._query, used)
        return SegmentSearch(self._snapshot, replace(self._request, query=query, avoidance=None))

    def encode(self, links: Sequence[int]) -> list[Segment] | None:
        """Return the list for a path that `PathEncoder.encode` prefers, if one fits."""
        if self._request.avoidance and (segments := self.copy_avoiding_others(links).encode(links)):
            return segments
        sids = (
            self._kernel.encode(*self._kernel_arguments, links)
            if self._kernel
            else self._create_encoder().encode(links, self._max_depth)
        )
        return None if sids is None else self._convert_sids(sids)

    def is_list_valid(self, links: Sequence[int], segments: Sequence[Segment]) -> bool:
        """Return whether stored `segments` still have `links` as a branch, and meet the request.

        A list whose other branches use avoided elements is valid only if no other list fits.
        """
        if self._request.avoidance:
            strict_search = self.copy_avoiding_others(links)
            if strict_search.is_list_valid(links, segments):
                return True
            if strict_search.encode(links) is not None:
                return False
        if peering_segment := self._request.peering_segment:
            if not segments or segments[-1] != peering_segment:
                return False
            segments = segments[:-1]
        is_srv6 = self._selection.dataplane == "srv6"
        if any(("sid" in segment) != is_srv6 for segment in segments):
            return False
        try:
            sids = [Sid.from_segment(self._snapshot, segment) for segment in segments]
        except KeyError:
            return False
        return len(sids) <= self._max_depth and (
            self._kernel.is_valid_list(*self._kernel_arguments, links, sids)
            if self._kernel
            else self._create_encoder().is_list_valid(links, sids)
        )

    def _create_encoder(self) -> PathEncoder:
        spaces = [
            SegmentSpace(self._snapshot, self._query, self._options.single_branch, plane.key)
            for plane in list_planes(self._snapshot, self._selection)
        ]
        if self._selection.dataplane != "srv6":
            return PathEncoder(spaces)
        return PathEncoder(
            spaces, lambda sids: self._domain.pack_containers(self._options, sids) is not None
        )

    def _solve_in_kernel(self, domain: SrDomain, budget: Budget) -> _SidResult:
        snapshot = self._snapshot
        engine = snapshot.engine
        if (flex_key := self._selection.flex_key) and not snapshot.search_planes.is_transient:
            engine = snapshot.search_planes.get_pruned_graph(snapshot, flex_key).engine
        outcome, sids, failure = domain.solve(
            engine, self._query, self._options, budget.get_remaining_seconds(), budget.stop
        )
        if failure is None:
            return _SidResult(outcome, sids)
        nearest, limit, sid_count, refusal_rows = failure
        refusals = [Refusal(SidRefusal[name], *numbers) for name, *numbers in refusal_rows]
        return _SidResult(outcome, sids, _EncodingFailure(nearest, limit, sid_count, refusals))

    def _solve_with_floors(self, budget: Budget) -> _SidResult:
        encoder = self._create_encoder()
        depth = self._max_depth
        outcome = self._snapshot.solve(self._query, budget)
        end, stage, routes = outcome
        if not routes:
            return _SidResult(outcome)
        if (sids := encoder.encode(nearest := routes[0][0], depth)) is not None:
            return _SidResult(outcome, sids)
        if end == OUT_OF_TIME:
            return _SidResult((end, stage, []))
        return self._enumerate_paths(encoder, nearest, budget)

    def _solve_feasible_first(self, budget: Budget) -> _SidResult:
        """Find a feasible path first, since proving one optimal may take the whole budget."""
        unranked = replace(self._request, query=self._query._replace(objectives=0))
        feasible = SegmentSearch(self._snapshot, unranked)._solve_with_floors(budget)
        _, _, routes = feasible.outcome
        if not routes:
            return feasible
        best = self._solve_with_floors(budget)
        end, stage, best_routes = best.outcome
        return best if best_routes else _SidResult((end, stage, routes), feasible.sids)

    def _enumerate_paths(
        self, encoder: PathEncoder, nearest: list[int], budget: Budget
    ) -> _SidResult:
        """Try the paths in order of cost, since the search over lists does not support floors."""
        snapshot = self._snapshot
        query = self._query
        relaxed = replace(self._request, query=query._replace(floors=()))
        end, _, routes = SegmentSearch(snapshot, relaxed).solve(budget).outcome
        tried = set[tuple[int, ...]]()
        count = 1
        while True:
            for route in routes:
                if tuple(route[0]) not in tried and query.satisfies_floors(route[1]):
                    tried.add(tuple(route[0]))
                    if (sids := encoder.encode(route[0], self._max_depth)) is not None:
                        end = end if encoder.is_exhaustive else OUT_OF_MEMORY
                        return _SidResult((end, SEARCH, [route]), sids)
                if budget.get_remaining_seconds() <= 0:
                    return _SidResult((OUT_OF_TIME, SEARCH, []))
            if end != PROVED or count > _MAX_RANKED_PATHS or not encoder.is_exhaustive:
                return _SidResult((end or OUT_OF_MEMORY, SEARCH, []))
            if len(routes) < count:
                sid_count, refusals = encoder.diagnose(nearest)
                unlimited_lists = (
                    encoder.encode(links, inf)
                    for links in tried
                    if budget.get_remaining_seconds() > 0
                )
                limit = SID_COUNT_LIMIT if sid_count or any(unlimited_lists) else SIDS_LIMIT
                if 0 < sid_count <= self._max_depth:
                    limit = SRH_LIMIT
                failure = _EncodingFailure(nearest, limit, sid_count, refusals)
                return _SidResult((PROVED, SEARCH, []), failure=failure)
            count *= 4
            end, routes = find_k_shortest(snapshot, query, count, budget)

    def _convert_sids(self, sids: Sequence[SidRow]) -> list[Segment]:
        nodes = self._snapshot.node_ids
        links = self._snapshot.link_ids
        segments = [
            build_segment(
                {"node": nodes[end]} if link is None else {"link": links[link]}, value, algorithm
            )
            for link, end, value, algorithm in sids
        ]
        if peering_segment := self._request.peering_segment:
            segments.append(peering_segment.copy())
        return segments

    def _explain_failure(self, failure: _EncodingFailure) -> NoList:
        nearest, limit, sid_count, refusals = failure
        message = {
            SIDS_LIMIT: Message.NO_SEGMENT_LIST,
            SID_COUNT_LIMIT: Message.SID_DEPTH_EXCEEDED,
            SRH_LIMIT: Message.SRH_LIMIT_EXCEEDED,
        }[limit]
        reason = message.format(max_sid_depth=self._options.max_sid_count)
        if refusals:
            suffix = Message.NEAREST_NEEDS_SIDS if sid_count else Message.NEAREST_HAS_NO_LIST
            clauses = Message.CLAUSE_SEPARATOR.join(
                format_refusal(self._snapshot, refusal) for refusal in refusals
            )
            reason += suffix.format(sid_count=sid_count, refusals=clauses)
        route = self._snapshot.build_route(nearest)
        if limit != SIDS_LIMIT:
            return NoList(route, "max_sid_depth", "sid_depth_exceeded", reason)
        return NoList(route, "segments", "no_segment_list", reason)
