"""Evaluates one plane's SIDs for a query: whether each may be used, and its worst totals.

A node SID sends traffic over all of the IGP's shortest paths to that node. Bounds are per metric,
so only the branches' worst total in each metric matters. A floor is a bound on the negated metric.
"""

from collections.abc import Collection, Iterator, Sequence
from math import inf
from operator import add
from typing import NamedTuple

from nmmcp.engine.query import FLOOR_TOLERANCE, Query
from nmmcp.forwarding.igp import NextHops, UnknownNextHops
from nmmcp.forwarding.state import DEFAULT_PLANE, PlaneKey, get_sid_index
from nmmcp.network.model import Link, Node
from nmmcp.routing.messages import SidRefusal
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.sids import Sid, compute_label, find_adjacency_set, find_end_x_sid


class Step(NamedTuple):
    """The effect of one SID, from a given start node."""

    worst: tuple[float, ...]
    """The maximum over all branches in each metric, then the negated minimum for each floor."""
    waypoints: tuple[int, ...]
    """The query's waypoints that it enters, which are the same on every branch."""


class Refusal(NamedTuple):
    """Why a SID cannot be used: a code, with the node, link and segment endpoint in question."""

    code: SidRefusal
    node: int | None = None
    link: int | None = None
    end: int | None = None


_EXCEEDS_BOUND = Refusal(SidRefusal.BRANCH_EXCEEDS_BOUND)
_OUT_OF_RANGE = Refusal(SidRefusal.BRANCH_OUT_OF_RANGE)


class SegmentSpace:
    """The SIDs that one query may use. With `single_branch`, only those without ECMP."""

    def __init__(
        self, snapshot: Snapshot, query: Query, single_branch: bool, key: PlaneKey = DEFAULT_PLANE
    ) -> None:
        self.snapshot = snapshot
        self.query = query
        self._single_branch = single_branch
        self.plane = snapshot.get_plane(key)
        self._key = key
        self._topology = self.plane.topology
        self._igp = self.plane.igp
        self._banned_links = set(query.banned_links)
        self._banned_nodes = set(query.banned_nodes)
        self.limits = [*query.limits, *(-floor / FLOOR_TOLERANCE for _, floor in query.floors)]
        self.bound_refusal = _OUT_OF_RANGE if query.floors else _EXCEEDS_BOUND
        self._empty_step = Step((0.0,) * len(self.limits), ())
        self._link_steps: dict[int, Step | Refusal] = {}
        self._adjacency_steps: dict[int, Step | Refusal] = {}
        self._node_steps: dict[int, dict[int, Step | Refusal]] = {}
        self._routers: dict[int, Node] = {}
        self._entered: dict[tuple[int, int], dict[int, None]] = {}

    def get_adjacency_step(self, link: int) -> Step | None:
        return step if isinstance(step := self.evaluate_adjacency_sid(link), Step) else None

    def get_node_step(self, start: int, end: int) -> Step | None:
        """Return None unless every branch provably arrives, and meets the query's constraints."""
        return step if isinstance(step := self.evaluate_node_sid(start, end), Step) else None

    def is_link_allowed(self, link: int) -> bool:
        return isinstance(self._evaluate_link(link), Step)

    def is_first_hop(self, start: int, end: int, link: int) -> bool:
        """Return whether `link` is a first hop of the node segment from `start` to `end`."""
        hops = self._igp.get_next_hops(start, end)
        return not isinstance(hops, UnknownNextHops) and link in hops

    def list_entered_nodes(self, start: int, sid: Sid) -> Collection[int]:
        """Return the nodes that the branches of a usable segment enter, in breadth-first order."""
        if sid.link is None:
            return self._list_route_nodes(start, sid.end)
        return (*self._list_route_nodes(start, self.snapshot.src.item(sid.link)), sid.end)

    def list_steps_into(
        self, links: Sequence[int], nodes: list[int], end_index: int
    ) -> list[tuple[int, Sid, Step]]:
        """Return the SIDs that follow a path to `end_index`, each with the index of its start."""
        end = nodes[end_index]
        steps = [
            (index, self._build_node_sid(nodes[index], end), step)
            for index, step in self._iter_routes_into(links, nodes, end_index)
            if self.check_node_sid(end) is None
        ]
        if not end_index or not (link_step := self.get_adjacency_step(links[end_index - 1])):
            return steps
        number = links[end_index - 1]
        link = self._get_link(number)
        end_x_sid = self._key.is_srv6 and find_end_x_sid(self.snapshot, link, self._key.algorithm)
        if not end_x_sid:
            return [*steps, (end_index - 1, Sid(number, end, link.sid), link_step)]
        sid = Sid(number, end, end_x_sid.sid, self._key.algorithm)
        steps.append((end_index - 1, sid, link_step))
        if self._topology.is_routable(link.src, end_x_sid):
            for index, step in self._iter_routes_into(links, nodes, end_index - 1):
                worst = tuple(map(add, step.worst, link_step.worst, strict=True))
                steps.append((index, sid, Step(worst, step.waypoints + link_step.waypoints)))
        return steps

    def _iter_routes_into(
        self, links: Sequence[int], nodes: list[int], end_index: int
    ) -> Iterator[tuple[int, Step]]:
        """Yield each index from which the IGP's routes include the path up to `end_index`."""
        end = nodes[end_index]
        for index in reversed(range(end_index)):
            step = self._evaluate_route(nodes[index], end)
            if isinstance(step, Refusal) or not self.is_first_hop(nodes[index], end, links[index]):
                return
            yield index, step

    def _list_route_nodes(self, start: int, end: int) -> Collection[int]:
        if (entered := self._entered.get((start, end))) is None:
            entered = self._entered[start, end] = {}
            queue = [start]
            for node in queue:
                hops = {} if node == end else self._igp.get_next_hops(node, end)
                assert not isinstance(hops, UnknownNextHops)
                heads = dict.fromkeys(head for head in hops.values() if head not in entered)
                entered |= heads
                queue += heads
        return entered

    def evaluate_adjacency_sid(self, link: int) -> Step | Refusal:
        if link not in self._adjacency_steps:
            step = self._evaluate_link(link)
            if isinstance(step, Step):
                head = self.snapshot.dst.item(link)
                step = self.check_adjacency_sid(link) or self._check_segment_end(head) or step
            self._adjacency_steps[link] = step
        return self._adjacency_steps[link]

    def check_adjacency_sid(self, link: int) -> Refusal | None:
        snapshot = self.snapshot
        if self._key.is_srv6:
            has_sid = find_end_x_sid(snapshot, self._get_link(link), self._key.algorithm)
            return None if has_sid else Refusal(SidRefusal.NO_ADJACENCY_SID, link=link)
        tail = self.snapshot.src.item(link)
        if self._topology.has_srgbs and self._get_router(tail).srgb_base is None:
            return Refusal(SidRefusal.NO_SRGB, tail)
        if not snapshot.has_sids:
            return None
        if (label := self._get_link(link).sid) is None:
            return Refusal(SidRefusal.NO_ADJACENCY_SID, link=link)
        if len(find_adjacency_set(snapshot, tail, label)) > 1:
            return Refusal(SidRefusal.SHARED_ADJACENCY_SID, link=link)
        return None

    def evaluate_node_sid(self, start: int, end: int) -> Step | Refusal:
        return self.check_node_sid(end) or self._evaluate_route(start, end)

    def _evaluate_route(self, start: int, end: int) -> Step | Refusal:
        if (steps := self._node_steps.get(end)) is None:
            steps = self._node_steps[end] = {end: self._check_segment_end(end) or self._empty_step}
        if isinstance(steps[end], Refusal):
            return steps[end]
        # Depth-first search. Reaching a node that is still open means a forwarding loop.
        stack = [start]
        open_nodes = set()
        while stack:
            if (node := stack[-1]) in steps:
                stack.pop()
                continue
            hops = self._igp.get_next_hops(node, end)
            if isinstance(hops, UnknownNextHops):
                steps[node] = Refusal(SidRefusal[hops.fault.name], node, hops.link)
            elif refusal := self._check_srgb(node, end) or self._check_next_hops(node, hops, end):
                steps[node] = refusal
            elif not (unvisited := [head for head in hops.values() if head not in steps]):
                steps[node] = self._merge_branches(node, hops, end)
            elif node in open_nodes:
                steps[node] = Refusal(SidRefusal.FORWARDING_LOOP, node)
            else:
                open_nodes.add(node)
                stack += reversed(unvisited)
        return steps[start]

    def check_node_sid(self, end: int) -> Refusal | None:
        node = self._get_router(end)
        if self._key.is_srv6:
            return None if node.id in self._topology.end_sids else Refusal(SidRefusal.NO_NODE_SID)
        if self.snapshot.has_sids and get_sid_index(node, self._key.algorithm) is None:
            return Refusal(SidRefusal.NO_NODE_SID)
        if node.id in self._topology.nodes_with_shared_index:
            return Refusal(SidRefusal.SHARED_SID_INDEX)
        # The label is popped before a router that has no SRGB.
        return None if node.srgb_base is None else self._check_srgb(end, end)

    def _check_srgb(self, node: int, end: int) -> Refusal | None:
        if self._key.is_srv6:
            return None
        router = self._get_router(node)
        index = get_sid_index(self._get_router(end), self._key.algorithm)
        if router.srgb_base is None and (self._topology.has_srgbs or self.snapshot.has_sids):
            return Refusal(SidRefusal.NO_SRGB, node)
        if index is not None and router.srgb_size is not None and index >= router.srgb_size:
            return Refusal(SidRefusal.SRGB_TOO_SMALL, node)
        return None

    def _check_segment_end(self, node: int) -> Refusal | None:
        """A segment that ends before the destination sends transit traffic through `node`."""
        return None if node == self.query.dst else self._check_transit(node)

    def _check_transit(self, node: int) -> Refusal | None:
        router = self._get_router(node)
        if router.drained:
            return Refusal(SidRefusal.CROSSES_DRAINED_NODE, node)
        if router.overload:
            return Refusal(SidRefusal.CROSSES_OVERLOADED_NODE, node)
        return None

    def _check_next_hops(self, node: int, hops: NextHops, end: int) -> Refusal | None:
        for link, head in hops.items():
            if isinstance(link_step := self._evaluate_link(link), Refusal):
                return link_step
            if head != end and (refusal := self._check_transit(head)):
                return refusal
        if self._single_branch and len(hops) > 1:
            return Refusal(SidRefusal.MULTIPLE_BRANCHES, node)
        return None

    def _merge_branches(self, node: int, hops: NextHops, end: int) -> Step | Refusal:
        merged = None
        via = tuple(self.query.via)
        for link, head in hops.items():
            if isinstance(suffix_step := self._node_steps[end][head], Refusal):
                return suffix_step
            worst = tuple(map(add, self.get_weights(link), suffix_step.worst, strict=False))
            waypoints = (head,) * (head in via) + suffix_step.waypoints
            if waypoints and waypoints != via[via.index(waypoints[0]) :][: len(waypoints)]:
                return Refusal(SidRefusal.WAYPOINTS_OUT_OF_ORDER, node)
            if merged and merged.waypoints != waypoints:
                return Refusal(SidRefusal.WAYPOINTS_DIFFER, node)
            merged = Step(
                tuple(map(max, worst, merged.worst, strict=False)) if merged else worst, waypoints
            )
        return merged or self._empty_step

    def _evaluate_link(self, link: int) -> Step | Refusal:
        if (step := self._link_steps.get(link)) is None:
            query = self.query
            head = self.snapshot.dst.item(link)
            weights = self.get_weights(link)
            if self.snapshot.weights.item(link, -1) == inf:
                code = SidRefusal.CROSSES_DOWN_LINK
            elif inf in weights:
                code = SidRefusal.CROSSES_LINK_WITHOUT_METRIC
            elif (
                link in self._banned_links
                or head in self._banned_nodes
                or not query.matches_filter(link)
            ):
                code = SidRefusal.CROSSES_EXCLUDED_LINK
            else:
                code = None
            self._link_steps[link] = step = (
                Refusal(code, link=link) if code else Step(weights, (head,) * (head in query.via))
            )
        return step

    def _get_router(self, node: int) -> Node:
        if (router := self._routers.get(node)) is None:
            router = self._routers[node] = self.snapshot.network.nodes[self.snapshot.node_ids[node]]
        return router

    def _get_link(self, link: int) -> Link:
        return self.snapshot.network.links[self.snapshot.link_ids[link]]

    def get_weights(self, link: int) -> tuple[float, ...]:
        weight = self.snapshot.weights.item
        query = self.query
        negated = [-weight(link, metric) for metric, _ in query.floors]
        return tuple([weight(link, metric) for metric in query.metrics] + negated)

    def _build_node_sid(self, start: int, end: int) -> Sid:
        algorithm = self._key.algorithm
        router = self._get_router(end)
        if self._key.is_srv6:
            return Sid(None, end, self._topology.end_sids[router.id].sid, algorithm)
        return Sid(None, end, compute_label(self._get_router(start), router, algorithm), algorithm)
