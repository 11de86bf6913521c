"""The paper's encoding: a chromosome has flows, a flow has trees with shares, a tree has paths.

Each level caches its part of the objectives, since offspring share most of their parts.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain

import numpy as np

from nmmcp.engine.query import Floats
from nmmcp.multicast.objectives import PEAK
from nmmcp.multicast.problem import Flow, MulticastProblem
from nmmcp.routing.weights import TOLERANCE

type LinkPath = tuple[int, ...]


class Tree:
    """A multicast tree, built from each node's incoming link, so that no node has two parents."""

    __slots__ = ("delays", "hops", "links", "paths")

    def __init__(self, problem: MulticastProblem, flow: Flow, parents: Mapping[int, int]) -> None:
        paths = []
        for node in flow.receivers:
            path = []
            while node != flow.src:
                path.append(parents[node])
                node = problem.tails[path[-1]]
            paths.append(tuple(reversed(path)))
        self.paths: tuple[LinkPath, ...] = tuple(paths)
        self.links = tuple(dict.fromkeys(chain(*paths)))
        self.hops: list[float] = [len(path) for path in paths]
        self.delays = [sum_weights(problem.delays, path) for path in paths]

    def find_violating_paths(self, flow: Flow) -> list[int]:
        return [
            index
            for weights, limit in flow.limits
            for index, path in enumerate(self.paths)
            if sum_weights(weights, path) > limit
        ]


def sum_weights(weights: Sequence[float], links: Iterable[int]) -> float:
    return sum(map(weights.__getitem__, links))


class FlowSplit:
    """One flow's trees and their shares. Equal trees are merged, and shares are normalised."""

    __slots__ = ("flow", "links", "maxima", "rates", "subflows", "sums")

    def __init__(self, flow: Flow, subflows: Iterable[tuple[Tree, float]]) -> None:
        merged: dict[LinkPath, tuple[Tree, float]] = {}
        for tree, share in subflows:
            merged[tree.links] = tree, share + merged.get(tree.links, (tree, 0))[1]
        total_share = sum(share for _, share in merged.values())
        self.flow = flow
        self.subflows = [(tree, share / total_share) for tree, share in merged.values()]
        trees = [tree for tree, _ in self.subflows]
        rates = [[share * flow.bandwidth] * len(tree.links) for tree, share in self.subflows]
        self.links = np.array([link for tree in trees for link in tree.links])
        self.rates = np.array([*chain(*rates)])
        self.sums = (
            len(trees),
            len(trees) * len(flow.receivers),
            sum(sum(tree.hops) for tree in trees),
            sum(sum(tree.delays) for tree in trees),
            sum(share * sum(tree.delays) for tree, share in self.subflows),
        )
        self.maxima = (
            *_compute_max_and_variation([tree.hops for tree in trees]),
            *_compute_max_and_variation([tree.delays for tree in trees]),
        )

    def add_to_loads(self, loads: Floats) -> Floats:
        return loads + np.bincount(self.links, self.rates, len(loads))


def _compute_max_and_variation(lengths_by_tree: list[list[float]]) -> tuple[float, float]:
    """Return the maximum length, and the maximum difference among one receiver's paths."""
    if len(lengths_by_tree) == 1:
        return max(lengths_by_tree[0]), 0
    ranges = (max(lengths) - min(lengths) for lengths in zip(*lengths_by_tree, strict=True))
    return max(map(max, lengths_by_tree)), round(max(ranges), 9)


@lru_cache(4096)  # Offspring repeat most of their parents' values.
def _round_value(value: float) -> float:
    return float(f"{value:.12g}")


class Chromosome:
    __slots__ = ("loads", "objectives", "splits")

    def __init__(self, problem: MulticastProblem, splits: Sequence[FlowSplit]) -> None:
        self.splits = splits
        loads = np.bincount(
            np.concatenate([split.links for split in splits]),
            np.concatenate([split.rates for split in splits]),
            len(problem.tails),
        )
        self.loads: Floats = np.asarray(loads, np.float64)
        sums = zip(*(split.sums for split in splits), strict=True)
        maxima = zip(*(split.maxima for split in splits), strict=True)
        tree_count, path_count, hops, delay, weighted_delay = map(sum, sums)
        max_hops, hop_variation, max_delay, delay_variation = map(max, maxima)
        exact = (
            (self.loads / problem.capacity).max(),
            *(hops, hops / path_count, max_hops, hop_variation),
            *(delay, weighted_delay / path_count, max_delay, delay_variation),
            *(self.loads.sum(), tree_count),
        )
        # Round, so that summation order does not decide dominance between equal solutions.
        self.objectives = tuple(map(_round_value, exact))

    @property
    def is_within_capacity(self) -> bool:
        return self.objectives[PEAK] <= TOLERANCE
