"""The paper's random chromosomes, crossovers and mutation, and mutations guided by load."""

from collections.abc import Sequence
from random import Random

import numpy as np

from nmmcp.multicast.chromosome import Chromosome, FlowSplit, LinkPath, Tree
from nmmcp.multicast.growth import compute_congestion_prices, draw_random_path, join_paths
from nmmcp.multicast.objectives import DELAY_OBJECTIVES
from nmmcp.multicast.pool import TreePool
from nmmcp.multicast.problem import Flow, MulticastProblem

_PATHS_PER_RECEIVER = 16
_MAX_ATTEMPTS = 5
_SHARE_STEPS = (0.01, 0.05, 0.1, 0.25, 0.5)
MIN_SHARE = 0.01


class GeneticOperators:
    """Results meet the bounds and `max_trees`, but may exceed link capacities."""

    def __init__(self, problem: MulticastProblem, random: Random) -> None:
        self._problem = problem
        self._random = random
        self._paths: dict[tuple[Flow, int, int], LinkPath] = {}

    def draw_random_split(self, flow: Flow) -> FlowSplit | None:
        count = self._random.randint(1, flow.max_trees)
        trees = [tree for _ in range(count) if (tree := self._draw_random_tree(flow))]
        return FlowSplit(flow, [(tree, 1) for tree in trees]) if trees else None

    def _draw_random_tree(self, flow: Flow) -> Tree | None:
        for _ in range(_MAX_ATTEMPTS):
            tree = join_paths(
                self._problem,
                flow,
                [self._draw_path(flow, receiver) for receiver in flow.receivers],
            )
            if not tree.find_violating_paths(flow):
                return tree
        return None

    def _draw_path(self, flow: Flow, receiver: int) -> LinkPath:
        """Draw from the receiver's set of random paths, which are generated on first use."""
        key = flow, receiver, self._random.randrange(_PATHS_PER_RECEIVER)
        if key not in self._paths:
            self._paths[key] = draw_random_path(
                self._problem, flow, (), receiver, self._random.random
            )
        return self._paths[key]

    @staticmethod
    def apply_flow_crossover(parents: Sequence[Sequence[FlowSplit]]) -> list[FlowSplit]:
        """Take flow i from `parents[i]`."""
        return [parent[flow_index] for flow_index, parent in enumerate(parents)]

    def apply_tree_crossover(
        self, first_parent: Sequence[FlowSplit], second_parent: Sequence[FlowSplit]
    ) -> list[FlowSplit]:
        """In one flow, replace a slice of the first parent's trees with one of the second's."""
        random = self._random
        child = list(first_parent)
        flow_index = random.randrange(len(child))
        flow = child[flow_index].flow
        first_subflows = child[flow_index].subflows
        second_subflows = second_parent[flow_index].subflows
        start, end = sorted(random.choices(range(len(first_subflows) + 1), k=2))
        first, last = sorted(random.sample(range(len(second_subflows) + 1), 2))
        subflows = [*first_subflows[:start], *second_subflows[first:last], *first_subflows[end:]]
        child[flow_index] = FlowSplit(flow, subflows[: flow.max_trees])
        return child

    def mutate(self, split: FlowSplit) -> FlowSplit:
        """Reroute the end of one path in one subflow, and change that subflow's share."""
        random = self._random
        flow = split.flow
        subflows = list(split.subflows)
        subflow_index = random.randrange(len(subflows))
        tree, share = subflows[subflow_index]
        paths = list(tree.paths)
        path_index = random.randrange(len(tree.paths))
        start = paths[path_index][: random.randrange(len(paths[path_index]))]
        paths[path_index] = draw_random_path(
            self._problem, flow, start, flow.receivers[path_index], random.random
        )
        changed = join_paths(self._problem, flow, paths)
        share = max(share + random.choice((-1, 1)) * random.choice(_SHARE_STEPS), MIN_SHARE)
        subflows[subflow_index] = tree if changed.find_violating_paths(flow) else changed, share
        return FlowSplit(flow, subflows)


class GuidedMutator:
    def __init__(self, pool: TreePool, random: Random) -> None:
        self._pool = pool
        self._random = random
        self._noise = np.random.default_rng(random.getrandbits(64))
        self._lengths = [np.array(pool.problem.hops)]
        if not DELAY_OBJECTIVES.isdisjoint(pool.problem.minimized):
            self._lengths.append(np.array(pool.problem.delays))

    def mutate(self, parent: Chromosome) -> list[FlowSplit]:
        """In one flow, remove, add or replace a tree, or replace all trees with one."""
        random = self._random
        splits = list(parent.splits)
        flow_index = random.randrange(len(splits))
        flow = splits[flow_index].flow
        subflows = list(splits[flow_index].subflows)
        move = random.random()
        subflow_index = random.randrange(len(subflows))
        if move < 0.2 and len(subflows) > 1:
            del subflows[subflow_index]
        elif move < 0.45 and len(subflows) < flow.max_trees:
            share = random.choice((MIN_SHARE, 1 / len(subflows), random.uniform(0.05, 1)))
            subflows.append(
                (self._build_tree(parent, splits[flow_index], [], share / (1 + share)), share)
            )
        elif move < 0.85:
            share = subflows[subflow_index][1]
            subflows[subflow_index] = (
                self._build_tree(parent, splits[flow_index], [subflows[subflow_index]], share),
                share,
            )
        else:
            subflows = [(self._build_tree(parent, splits[flow_index], subflows, 1), 1)]
        splits[flow_index] = FlowSplit(flow, subflows)
        return splits

    def _build_tree(
        self, parent: Chromosome, split: FlowSplit, removed: list[tuple[Tree, float]], share: float
    ) -> Tree:
        random = self._random
        flow = split.flow
        loads = parent.loads.copy()
        if random.random() < 0.15:
            return random.choice(self._pool.get_trees(flow))
        for tree, old_share in removed:
            loads[list(tree.links)] -= old_share * flow.bandwidth
        steepness = random.choice((0, 0, 2, 8))
        prices = compute_congestion_prices(
            self._pool.problem, loads, share * flow.bandwidth, steepness
        )
        noise = self._noise.lognormal(0, random.choice((0.05, 0.3, 1)), len(loads))
        prices *= random.choice(self._lengths) * noise
        return self._pool.build_cheap_tree(flow, prices.tolist(), random.choice((0, 0.5, 1)))
