"""Decides whether a multicast tree exists, by branching on the nodes that have two parents."""

from collections.abc import Iterable, Mapping
from itertools import chain

import numpy as np

from nmmcp.engine.query import UNBOUNDED, Query
from nmmcp.routing.p2mp.problem import Parents, TreeProblem, UndecidedError

# The time limit for minimising a conflict, so that infeasible answers stay fast.
_MINIMIZATION_SECONDS = 0.02

type Paths = Mapping[int, list[int]]
"""For each receiver, the links of a path that meets its query."""


def find_feasible_tree(problem: TreeProblem, paths: Paths) -> Parents | None:
    """Return a tree for the receivers in `paths`, or None if there is provably none."""
    stack: list[tuple[frozenset[int], Paths]] = [(frozenset(), paths)]
    while stack:
        problem.check_deadline()
        banned, parent_paths = stack.pop()
        rerouted = _reroute_paths(problem, banned, parent_paths)
        if rerouted is None:
            continue
        link = _find_conflicting_link(problem, rerouted)
        if link is None:
            links = [*chain.from_iterable(rerouted.values())]
            if not (overloading_links := problem.find_overloading_links(links)):
                return problem.build_tree(links)
            # Every feasible tree omits one of these links.
            stack += [(banned | {link}, rerouted) for link in overloading_links]
            continue
        # Every tree either omits this link, or omits all others into the same node.
        other_links = set(
            np.flatnonzero(problem.snapshot.dst == problem.get_head(link)).tolist()
        ) - {link}
        stack += [(banned | {link}, rerouted), (banned | other_links, rerouted)]
    return None


def find_bounded_shortest_paths(problem: TreeProblem) -> Paths:
    """Return each receiver's shortest feasible path in a bounded metric, if it has one."""
    routes = {node: problem.solve(_ban_links(query, ())) for node, query in problem.queries.items()}
    return {node: route[0] for node, route in routes.items() if route}


def find_conflicting_receivers(problem: TreeProblem, paths: Paths) -> list[int]:
    """Return receivers that no tree serves, without those that the conflict does not need."""
    limited_problem = TreeProblem(
        problem.snapshot, problem.request, problem.budget.limit_to(_MINIMIZATION_SECONDS)
    )
    for dropped in list(paths):
        remaining = {node: links for node, links in paths.items() if node != dropped}
        try:
            if find_feasible_tree(limited_problem, remaining) is None:
                paths = remaining
        except UndecidedError:
            break
    return list(paths)


def _reroute_paths(problem: TreeProblem, banned: frozenset[int], paths: Paths) -> Paths | None:
    """Return `paths` with those that use a `banned` link replaced, or None if one cannot be."""
    rerouted = dict(paths)
    for node, links in paths.items():
        if not banned.isdisjoint(links):
            route = problem.solve(_ban_links(problem.queries[node], banned))
            if route is None:
                return None
            rerouted[node] = route[0]
    return rerouted


def _ban_links(query: Query, banned: Iterable[int]) -> Query:
    """Also minimise a bounded metric, since shortest paths in one metric tend to form a tree."""
    order = sorted(range(len(query.metrics)), key=lambda index: query.limits[index] == UNBOUNDED)
    return query._replace(
        metrics=[query.metrics[index] for index in order],
        limits=[query.limits[index] for index in order],
        banned_links=[*query.banned_links, *banned],
    )


def _find_conflicting_link(problem: TreeProblem, paths: Paths) -> int | None:
    """Of two links into one node, return that whose path uses the lower fraction of the bounds."""
    tree: Parents = {}
    for link in chain.from_iterable(paths.values()):
        if (other_link := tree.setdefault(problem.get_head(link), link)) != link:
            return min(
                other_link,
                link,
                key=lambda candidate: _compute_bound_usage(problem, paths, candidate),
            )
    return None


def _compute_bound_usage(problem: TreeProblem, paths: Paths, last_link: int) -> float:
    links = next(links for links in paths.values() if last_link in links)
    _, totals = problem.snapshot.build_route(links[: links.index(last_link) + 1])
    query = problem.request.common.query
    limits = zip(query.metrics, query.limits, strict=True)
    return max((totals[metric] / limit for metric, limit in limits if limit), default=0.0)
