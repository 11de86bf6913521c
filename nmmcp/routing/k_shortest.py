"""The k shortest loop-free paths that meet a query, by Lawler's partitioning.

After a path is output, the remaining paths are partitioned by the link at which they first deviate
from it, and the engine finds the best path of each part. The kernel's k_shortest.hpp does not
support floors, so queries that have them are partitioned here.
"""

from bisect import insort
from operator import attrgetter, sub
from typing import NamedTuple

from nmmcp.engine import _compiled
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import EXACT, FLOOR_TOLERANCE, OUT_OF_TIME, PROVED, Query, Route
from nmmcp.routing.snapshot import Snapshot


class _Candidate(NamedTuple):
    """The best path of one part."""

    cost: float
    links: list[int]
    prefix_length: int
    """All paths of the part start with this many of `links`."""
    banned_links: list[int]
    """The links that must not follow the prefix."""


def find_k_shortest(
    snapshot: Snapshot, query: Query, count: int, budget: Budget
) -> tuple[int, list[Route]]:
    """Return how the search ended, and up to `count` routes whose rank is proved.

    A query with floors may have no objective. Its routes are then in no particular order.
    """
    engine = snapshot.engine
    if not query.floors:
        end, _, routes = _compiled.find_k_shortest_paths(
            engine, query, count, budget.get_remaining_seconds(), budget.stop
        )
        return end, routes
    end, _, routes = engine.solve(query, budget.get_remaining_seconds(), budget.stop)
    if end != PROVED or not routes:
        return end, []
    latest = _Candidate(0.0, routes[0][0], 0, [])
    candidates: list[_Candidate] = []
    while len(routes) < count:
        end = _partition(snapshot, query, latest, candidates, count - len(routes), budget)
        if end != PROVED or not candidates:
            break
        latest = candidates.pop(0)
        routes.append(snapshot.build_route(latest.links))
    return end, routes


def _partition(
    snapshot: Snapshot,
    query: Query,
    parent: _Candidate,
    candidates: list[_Candidate],
    max_count: int,
    budget: Budget,
) -> int:
    """Split the part of `parent`. `candidates` stays sorted, with at most `max_count` entries."""
    if budget.get_remaining_seconds() <= 0:
        return OUT_OF_TIME
    links = parent.links
    nodes = snapshot.src.take(links).tolist()
    running_totals = snapshot.weights.take(links, axis=0).take(query.metrics, axis=1).cumsum(axis=0)
    prefix_totals = [[0.0] * len(query.metrics), *running_totals.tolist()]
    for index in range(parent.prefix_length, len(links)):
        totals = prefix_totals[index]
        limits = list(map(sub, query.limits, totals, strict=False))
        if len(candidates) == max_count:
            if not query.objectives:
                break
            limits[0] = min(limits[0], candidates[-1].cost - totals[0])
        banned_links = [links[index]]
        if index == parent.prefix_length:
            banned_links = parent.banned_links + banned_links
        totals_by_metric = dict(zip(query.metrics, totals, strict=True))
        floors = [
            (metric, floor - totals_by_metric[metric])
            for metric, floor in query.floors
            if totals_by_metric[metric] * FLOOR_TOLERANCE < floor
        ]
        spur_query = Query(
            nodes[index],
            query.dst,
            query.metrics,
            limits,
            query.objectives,
            EXACT,
            query.filter,
            query.via and [node for node in query.via if node not in nodes[: index + 1]],
            [*query.banned_links, *banned_links],
            [*query.banned_nodes, *nodes[:index]],
            floors,
        )
        end, _, spur_routes = snapshot.engine.solve(
            spur_query, budget.get_remaining_seconds(), budget.stop
        )
        if end != PROVED:
            return end
        for spur_links, spur_totals in spur_routes:
            cost = totals[0] + spur_totals[query.metrics[0]]
            candidate = _Candidate(cost, links[:index] + spur_links, index, banned_links)
            insort(candidates, candidate, key=attrgetter("cost"))
            del candidates[max_count:]
    return PROVED
