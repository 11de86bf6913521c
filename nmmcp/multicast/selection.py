"""Selects trees from the pool, and their shares, to minimise one objective within capacities."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from nmmcp.multicast import objectives as phi
from nmmcp.multicast.chromosome import Chromosome, FlowSplit, Tree, sum_weights
from nmmcp.multicast.exact_tree import HIGHS_OPTIONS
from nmmcp.multicast.pool import TreePool
from nmmcp.multicast.problem import Flow
from nmmcp.planning.highs import Model

_MAX_ROUNDS = 40
_MAX_CANDIDATES = 120
_MIN_SHARE = 1e-9
# A tree's contribution to an objective, independent of its share.
_FIXED_COSTS: dict[int, Callable[[Tree], float]] = {
    phi.TOTAL_HOPS: lambda tree: sum(tree.hops),
    phi.MAX_HOPS: lambda tree: max(tree.hops),
    phi.TOTAL_DELAY: lambda tree: sum(tree.delays),
    phi.MAX_DELAY: lambda tree: max(tree.delays),
    phi.SUBFLOWS: lambda tree: 1,
}


class Selection(NamedTuple):
    chromosome: Chromosome
    prices: list[float]
    """The dual price of one more bit/s on each link. It is valid only for the LP."""


def select_trees(
    pool: TreePool, start: Chromosome, objective: int, limits_trees: bool
) -> Selection | None:
    """Solve the MIP if `limits_trees`, else the LP with any number of trees per flow.

    `start` gives the flows and the scaling. With the objective PEAK, links may be overloaded.
    """
    if pool.run.check_timeout():
        return None
    problem = pool.problem
    program = Model(**HIGHS_OPTIONS)
    unit = start.objectives[objective] or 1
    peak_unit = start.objectives[phi.PEAK] or 1
    peak = (
        program.queue_column(1, inf)
        if objective == phi.PEAK
        else program.queue_column(0, 1 / peak_unit)
    )
    longest = program.queue_column(1, inf)
    loads: dict[int, dict[int, float]] = defaultdict(lambda: {peak: -1})
    scaled_capacity: list[float] = (problem.capacity * peak_unit).tolist()
    columns = []
    for split in start.splits:
        flow = split.flow
        shares = {}
        trees = pool.get_trees(flow)
        if limits_trees:
            trees = _select_candidates(
                split, trees, objective, _MAX_CANDIDATES // len(start.splits)
            )
        for tree in trees:
            cost = flow.bandwidth * len(tree.links) * (objective == phi.BANDWIDTH) / unit
            shares[tree] = program.queue_column(cost)
            for link in tree.links:
                if scaled_capacity[link] < inf:
                    loads[link][shares[tree]] = flow.bandwidth / scaled_capacity[link]
        program.queue_row(dict.fromkeys(shares.values(), 1), 1, 1)
        if limits_trees:
            _limit_trees(program, flow, shares, objective, unit, longest)
        columns.append((flow, shares))
    rows = {link: program.queue_row(terms, upper=0) for link, terms in loads.items()}
    if (result := program.solve(pool.run)) is None or pool.run.check_timeout():
        return None
    splits = []
    values = result.values.tolist()
    duals = result.duals.tolist()
    for flow, shares in columns:
        subflows = [
            (tree, values[column]) for tree, column in shares.items() if values[column] > _MIN_SHARE
        ]
        splits.append(FlowSplit(flow, subflows))
    prices = [0.0] * len(scaled_capacity)
    for link, row in rows.items():
        prices[link] = max(-duals[row], 0) * unit / scaled_capacity[link]
    return Selection(Chromosome(problem, splits), prices)


def _select_candidates(
    split: FlowSplit, trees: list[Tree], objective: int, count: int
) -> list[Tree]:
    """Return the trees of `split`, and the best `count` of `trees`."""
    ranked = sorted(trees, key=_FIXED_COSTS.get(objective, lambda tree: len(tree.links)))
    return list(dict.fromkeys([*(tree for tree, _ in split.subflows), *ranked[:count]]))


def _limit_trees(
    program: Model, flow: Flow, shares: dict[Tree, int], objective: int, unit: float, longest: int
) -> None:
    is_maximum = objective in (phi.MAX_HOPS, phi.MAX_DELAY)
    used = []
    for tree, share in shares.items():
        fixed = _FIXED_COSTS[objective](tree) / unit if objective in _FIXED_COSTS else 0
        used.append(program.queue_column(0 if is_maximum else fixed, integer=True))
        program.queue_row({share: 1, used[-1]: -1}, upper=0)
        if is_maximum:
            program.queue_row({used[-1]: fixed, longest: -1}, upper=0)
    program.queue_row(dict.fromkeys(used, 1), upper=flow.max_trees)


def solve_relaxation(pool: TreePool, start: Chromosome, objective: int) -> tuple[Chromosome, float]:
    """Run column generation for PEAK or BANDWIDTH. Return the LP solution and a lower bound."""
    flows = [split.flow for split in start.splits]
    limited = np.isfinite(capacity := pool.problem.capacity)
    best = start
    bound = 0.0
    bound_count = 0
    for _ in range(_MAX_ROUNDS):
        if (selected := select_trees(pool, start, objective, limits_trees=False)) is None:
            break
        best, prices = selected
        weights = [price + (objective == phi.BANDWIDTH) for price in prices]
        if not any(weights):
            break
        if _add_cheaper_trees(pool, best, weights):
            continue
        # The Lagrangian bound holds for any prices, however they were found.
        tree_count = pool.count_trees()
        bound_count = bound_count + 1
        traffic_price = sum(
            flow.bandwidth * pool.compute_lower_bound(flow, weights, "links") for flow in flows
        )
        capacity_price = float(np.dot(np.array(prices)[limited], capacity[limited]))
        bound = max(
            bound,
            traffic_price / capacity_price
            if objective == phi.PEAK
            else traffic_price - capacity_price,
        )
        if (
            pool.count_trees() == tree_count
            or bound >= best.objectives[objective] * (1 - 1e-7)
            or bound_count == 4
        ):
            break
    return best, bound


def _add_cheaper_trees(pool: TreePool, current: Chromosome, weights: Sequence[float]) -> bool:
    # Most links have a price of 0. Break ties in favour of small trees on lightly loaded links.
    relative_utilisation = (
        current.loads / pool.problem.capacity / (current.objectives[phi.PEAK] or 1)
    )
    prices = (np.array(weights) + 1e-6 * max(weights) * (1 + 20 * relative_utilisation**4)).tolist()
    added = False
    for split in current.splits:
        current_price = min(sum_weights(weights, tree.links) for tree, _ in split.subflows)
        for depth_weight in (0, 0.5):
            tree = pool.build_cheap_tree(split.flow, prices, depth_weight)
            if sum_weights(weights, tree.links) < current_price * (1 - 1e-7):
                added |= pool.add(split.flow, tree) is tree
                break
    return added


def round_to_max_trees(pool: TreePool, relaxed: Chromosome, objective: int) -> Chromosome | None:
    """Return `relaxed`, or the MIP's solution if a flow in `relaxed` has too many trees."""
    if all(len(split.subflows) <= split.flow.max_trees for split in relaxed.splits):
        return relaxed
    selected = select_trees(pool, relaxed, objective, limits_trees=True)
    return selected.chromosome if selected else None
