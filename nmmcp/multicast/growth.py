"""Builds paths and trees under link prices that change with every call.

The routing engine is built for fixed weights and caches a shortest-path tree per destination, so
each offspring would need a new engine and a search per receiver. Here one search builds a whole
multicast tree, and a random path draws prices only for the links that it visits.
"""

from collections.abc import Callable, Iterable, Sequence
from heapq import heappop, heappush
from math import inf

import numpy as np

from nmmcp.engine.query import Floats
from nmmcp.multicast.chromosome import LinkPath, Tree
from nmmcp.multicast.problem import Flow, MulticastProblem


def join_paths(problem: MulticastProblem, flow: Flow, paths: Iterable[LinkPath]) -> Tree:
    """The paper's repair: add `paths`, shortest first, each from its last node in the tree."""
    parents = {flow.src: -1}
    for path in sorted(paths, key=len):
        for link in reversed(path):
            if problem.heads[link] in parents:
                break
            parents[problem.heads[link]] = link
    return Tree(problem, flow, parents)


def draw_random_path(
    problem: MulticastProblem,
    flow: Flow,
    start: LinkPath,
    receiver: int,
    draw_random: Callable[[], float],
) -> LinkPath:
    """Return `start`, extended to `receiver` without a loop. Such an extension must exist."""
    visited = {flow.src, *(problem.heads[link] for link in start[:-1])}
    origin = problem.heads[start[-1]] if start else flow.src
    visited.discard(origin)
    heap = [(0.0, origin, start)]
    while True:
        cost, node, path = heappop(heap)
        if node == receiver:
            return path
        if node not in visited:
            visited.add(node)
            for link, head in flow.outgoing[node]:
                if head not in visited:
                    heappush(heap, (cost + draw_random() ** 3, head, (*path, link)))


def grow_tree(
    problem: MulticastProblem, flow: Flow, prices: Sequence[float], depth_weight: float = 0
) -> Tree:
    """Build a tree by repeatedly attaching the nearest receiver, ignoring bounds.

    A `depth_weight` of 0 approximates the cheapest tree, and 1 gives a shortest-path tree.
    """
    depths = {flow.src: 0.0}
    cost = {flow.src: 0.0}
    parents = {}
    unreached = set(flow.receivers)
    heap = [(0.0, flow.src)]
    while unreached:
        distance, node = heappop(heap)
        if distance > cost[node]:
            continue
        if node not in unreached:
            for link, head in flow.outgoing[node]:
                if (new_distance := distance + prices[link]) < cost.get(
                    head, inf
                ) and head not in depths:
                    cost[head] = new_distance
                    parents[head] = link
                    heappush(heap, (new_distance, head))
            continue
        branch = []
        while node not in depths:
            branch.append(node)
            node = problem.tails[parents[node]]
        for joined in reversed(branch):
            depths[joined] = depths[node] + prices[parents[joined]]
            cost[joined] = depth_weight * depths[joined]
            node = joined
            unreached.discard(joined)
            heappush(heap, (cost[joined], joined))
    return Tree(problem, flow, parents)


def enforce_bounds(problem: MulticastProblem, flow: Flow, tree: Tree, feasible_tree: Tree) -> Tree:
    """Move each receiver that violates a bound to its path in `feasible_tree`."""
    for _ in flow.receivers:
        if not (violating := tree.find_violating_paths(flow)):
            return tree
        links = (*tree.links, *feasible_tree.paths[violating[0]])
        tree = Tree(problem, flow, {problem.heads[link]: link for link in links})
    return feasible_tree


def compute_congestion_prices(
    problem: MulticastProblem, loads: Floats, rate: float, steepness: float
) -> Floats:
    """Return each link's price for `rate` more bit/s. It rises with utilisation and overload."""
    utilisation = (loads + rate) / problem.capacity
    relative_utilisation = np.minimum(utilisation / (min(utilisation.max(), 1) or 1), 1)
    return np.asarray(
        np.exp(steepness * relative_utilisation)
        * np.where(utilisation > 1 + 1e-9, 1e6 * utilisation, 1)
    )
