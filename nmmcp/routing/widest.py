"""The widest paths, for `maximize`: the maximum bandwidth at which a request is feasible.

That value is some link's residual bandwidth, so it is found by bisection over those values.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from nmmcp.api.results import Path
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import OUT_OF_TIME, PROVED, Floats, Route
from nmmcp.routing.constraints import build_link_filter
from nmmcp.routing.k_shortest import find_k_shortest
from nmmcp.routing.request import Request
from nmmcp.routing.snapshot import Snapshot

type Attempt = Callable[[Request, Budget], tuple[int, list[Route]]]
"""A search. It returns how it ended, and routes that together meet the request, or none."""


class WidestRoutes(NamedTuple):
    end: int
    routes: list[Route]
    request: Request
    """The request with the routes' bottleneck bandwidth as its `bandwidth`."""


def find_widest(
    snapshot: Snapshot, request: Request, attempt: Attempt, budget: Budget
) -> WidestRoutes:
    """Return the routes with the greatest bottleneck bandwidth, and then the best objective."""
    end, routes = attempt(build_trial_request(snapshot, request, objectives=0), budget)
    if not routes:
        return WidestRoutes(end, [], request)
    end = PROVED
    width = request.constraints.get("bandwidth", 0.0)
    candidates = _compute_residual_bandwidths(snapshot, slice(None))
    is_first = True
    while True:
        if not request.segments:  # Another ECMP branch may have less bandwidth than the path.
            width = max(
                width, min(compute_bottleneck_bandwidth(snapshot, links) for links, _ in routes)
            )
        if not len(candidates := candidates[candidates > width]):
            break
        if (remaining_seconds := budget.get_remaining_seconds()) <= 0:
            end = OUT_OF_TIME
            break
        # Try the maximum first: links often have equal or unlimited bandwidth.
        rank = len(candidates) - 1 if is_first else len(candidates) // 2
        trial_width = float(np.partition(candidates, rank)[rank])
        is_first = False
        # Halve the budget, so that one slow trial leaves time for the others.
        trial_end, trial_routes = attempt(
            build_trial_request(snapshot, request, trial_width, 0),
            budget.limit_to(remaining_seconds / 2),
        )
        if trial_routes:
            routes = trial_routes
            width = trial_width
        else:
            candidates = candidates[candidates < trial_width]
            end = end or trial_end
    request = build_trial_request(snapshot, request, width, request.query.objectives)
    if request.query.objectives:
        trial_end, best_routes = attempt(request, budget)
        routes = best_routes or routes
        end = end or trial_end
    return WidestRoutes(end, routes, request)


def find_k_widest(
    snapshot: Snapshot, request: Request, count: int, budget: Budget
) -> tuple[int, list[Route]]:
    """Like `find_k_shortest`, but ranked by descending bandwidth and then by the objective."""
    routes_by_links: dict[tuple[int, ...], Route] = {}

    def find_unlisted_route(
        trial_request: Request, trial_budget: Budget
    ) -> tuple[int, list[Route]]:
        query = trial_request.query._replace(objectives=1)
        end, routes = find_k_shortest(snapshot, query, len(routes_by_links) + 1, trial_budget)
        return end, routes if len(routes) > len(routes_by_links) else []

    unranked = build_trial_request(snapshot, request, objectives=0)
    while len(routes_by_links) < count:
        end, routes, result = find_widest(snapshot, unranked, find_unlisted_route, budget)
        if end == PROVED and routes:
            end, routes = find_k_shortest(
                snapshot, result.query._replace(objectives=1), count, budget
            )
            for route in routes:
                routes_by_links.setdefault(tuple(route[0]), route)
        if end != PROVED or not routes:
            return end, [*routes_by_links.values()][:count]
    return PROVED, [*routes_by_links.values()][:count]


def compute_bottleneck_bandwidth(snapshot: Snapshot, links: Sequence[int]) -> float:
    """Return the minimum residual bandwidth of `links`."""
    return float(_compute_residual_bandwidths(snapshot, links).min(initial=inf))


def set_path_bandwidth(path: Path, width: float) -> None:
    path["bandwidth"] = None if width == inf else width


def _compute_residual_bandwidths(snapshot: Snapshot, links: Sequence[int] | slice) -> Floats:
    return np.maximum(snapshot.capacity[links] - snapshot.reserved[links], 0.0)


def build_trial_request(
    snapshot: Snapshot, request: Request, bandwidth: float = 0, objectives: int = 0
) -> Request:
    """Return `request` without `maximize`, and with `bandwidth` if that is not 0."""
    constraints = (
        {**request.constraints, "bandwidth": bandwidth} if bandwidth else request.constraints
    )
    query = request.query._replace(
        filter=build_link_filter(snapshot, constraints), objectives=objectives
    )
    return replace(request, query=query, constraints=constraints, maximizes_bandwidth=False)
