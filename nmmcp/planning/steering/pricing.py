"""The cost of putting one demand on a link or a segment: its increase of a convex penalty.

The penalty is the sum, over the cells, of utilisation ** exponent. The exponent is
2 ** `squaring_count`. The higher it is, the more the penalty resembles the peak.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.compilation import compile_inner_loop
from nmmcp.planning.steering.lists import is_constrained
from nmmcp.planning.steering.problem import SteeringProblem

MAX_SQUARING_COUNT = 10

# The penalty of the peak, and the least penalty. They leave room within a float64 on both sides.
_PEAK_PENALTY = 1e180
_MIN_PENALTY = 1e-280


class Penalty(NamedTuple):
    squaring_count: int
    scale: float
    """The factor applied to a utilisation before it is raised to the exponent."""
    min_base: float
    ceiling: float
    """A cell that was higher when the transaction began is priced as if it had been this high."""


class Placement(NamedTuple):
    """One demand, in the periods from `first` up to but excluding `stop`."""

    demand: int
    first: int
    stop: int


class Prices(NamedTuple):
    """Scratch arrays for one thread."""

    utilisation: Floats
    """The caller's input: the utilisation without the demand, by period and link."""
    block_costs: Floats
    """By period and block. The last row has the sum over the placement's periods."""
    is_block_priced: Mask
    priced_blocks: Indices
    """The number of priced blocks of several links, followed by those blocks."""
    broken_costs: Floats
    """The cost of a segment whose end is unreachable, by period."""
    powers: Floats
    """By link."""
    tree_costs: Floats
    """By node."""


def allocate_prices(problem: SteeringProblem) -> Prices:
    period_count, link_count = problem.is_down.shape
    block_count = len(problem.block_totals)
    return Prices(
        utilisation=np.zeros((period_count, link_count)),
        block_costs=np.zeros((period_count + 1, block_count)),
        is_block_priced=np.arange(block_count) < link_count,
        priced_blocks=np.zeros(block_count + 1, np.intp),
        broken_costs=np.zeros(period_count),
        powers=np.zeros(link_count),
        tree_costs=np.zeros(len(problem.carries_transit)),
    )


@compile_inner_loop
def build_penalty(squaring_count: int, peak: float) -> Penalty:
    """Return a penalty that does not overflow for utilisations up to somewhat above `peak`."""
    root = 0.5**squaring_count
    return Penalty(squaring_count, _PEAK_PENALTY**root / max(peak, 1e-30), _MIN_PENALTY**root, inf)


@compile_inner_loop
def build_level_penalty(squaring_count: int, level: float) -> Penalty:
    """Return a penalty for lowering a cell from `level` without raising the cells above it."""
    penalty = build_penalty(squaring_count, level)
    return Penalty(squaring_count, penalty.scale, penalty.min_base, level)


@compile_inner_loop
def compute_penalty(penalty: Penalty, utilisation: float) -> float:
    power = max(utilisation * penalty.scale, penalty.min_base)
    for _ in range(penalty.squaring_count):
        power *= power
    return power


@compile_inner_loop
def price_links(
    problem: SteeringProblem, prices: Prices, placement: Placement, penalty: Penalty
) -> None:
    """Price each link for the whole demand, given `prices.utilisation`. Call it before a search."""
    for block in prices.priced_blocks[1 : 1 + prices.priced_blocks[0]]:
        prices.is_block_priced[block] = False
    prices.priced_blocks[0] = 0
    link_count = len(problem.inverse_capacity)
    demand = placement.demand
    totals = prices.block_costs[-1]
    totals[:link_count] = 0
    powers = prices.powers
    for period in range(placement.first, placement.stop):
        costs = prices.block_costs[period]
        utilisation = prices.utilisation[period]
        volume = problem.volumes[demand, period]
        # These loops equal `compute_penalty`, in an order that the compiler can vectorise.
        for link in range(link_count):
            after = utilisation[link] + volume * problem.inverse_capacity[link]
            costs[link] = max(after * penalty.scale, penalty.min_base)
            powers[link] = max(utilisation[link] * penalty.scale, penalty.min_base)
        for _ in range(penalty.squaring_count):
            for link in range(link_count):
                costs[link] *= costs[link]
                powers[link] *= powers[link]
        is_forbidden = problem.is_forbidden[period]
        for link in range(link_count):
            is_usable = (costs[link] < inf) & ~is_forbidden[link]
            costs[link] = costs[link] - powers[link] if is_usable else inf
        if not problem.is_failure[period]:
            _forbid_transit(problem, problem.dst[demand], costs)
        for link in range(link_count):
            totals[link] += costs[link]
    for period in range(placement.first, placement.stop):
        prices.broken_costs[period] = inf
        if not is_constrained(problem, demand, period):
            # An estimate: the IGP then carries the demand, in place of all its segments.
            prices.broken_costs[period] = 0
            prices.broken_costs[period] = _price_route(
                problem,
                prices,
                placement,
                penalty,
                period,
                problem.src[demand],
                problem.dst[demand],
            )


@compile_inner_loop
def _forbid_transit(problem: SteeringProblem, dst: int, link_costs: Floats) -> None:
    adjacency = problem.adjacency
    for node in range(len(problem.carries_transit)):
        if not problem.carries_transit[node] and node != dst:
            for entry in range(adjacency.in_starts[node], adjacency.in_starts[node + 1]):
                link_costs[adjacency.in_links[entry]] = inf


@compile_inner_loop
def _price_block(
    problem: SteeringProblem, prices: Prices, placement: Placement, penalty: Penalty, block: int
) -> None:
    blocks = problem.blocks
    total = 0.0
    for period in range(placement.first, placement.stop):
        volume = problem.volumes[placement.demand, period]
        cost = 0.0
        for entry in range(blocks.starts[block], blocks.starts[block + 1]):
            link = blocks.links[entry]
            if prices.block_costs[period, link] == inf:
                cost = inf
                break
            before = prices.utilisation[period, link]
            after = before + volume * blocks.shares[entry] * problem.inverse_capacity[link]
            cost += compute_penalty(penalty, after) - compute_penalty(penalty, before)
        prices.block_costs[period, block] = cost
        total += cost
    prices.block_costs[-1, block] = total
    prices.is_block_priced[block] = True
    prices.priced_blocks[0] += 1
    prices.priced_blocks[prices.priced_blocks[0]] = block


@compile_inner_loop
def _price_route(
    problem: SteeringProblem,
    prices: Prices,
    placement: Placement,
    penalty: Penalty,
    period: int,
    start: int,
    end: int,
) -> float:
    row = problem.rows[period, end]
    cost = 0.0
    node = start
    while node != end:
        parent = int(problem.trees.parents[row, node])
        if parent == node:
            return float(prices.broken_costs[period])
        block = int(problem.trees.blocks[row, node])
        if not prices.is_block_priced[block]:
            _price_block(problem, prices, placement, penalty, block)
        cost += prices.block_costs[period, block]
        node = parent
    return cost


@compile_inner_loop
def price_segment(
    problem: SteeringProblem,
    prices: Prices,
    placement: Placement,
    penalty: Penalty,
    start: int,
    step: int,
) -> float:
    """Return the cost of one segment, summed over the placement's periods."""
    link = step - len(problem.carries_transit)
    cost = 0.0
    for period in range(placement.first, placement.stop):
        if link < 0:
            cost += _price_route(problem, prices, placement, penalty, period, start, step)
        elif problem.is_down[period, link]:
            cost += prices.broken_costs[period]
        else:
            cost += prices.block_costs[period, link]
    return cost


@compile_inner_loop
def price_segments_to(
    problem: SteeringProblem,
    prices: Prices,
    placement: Placement,
    penalty: Penalty,
    end: int,
    costs: Floats,
) -> None:
    """Write the `costs` of the node segments from every node to `end`."""
    trees = problem.trees
    tree_costs = prices.tree_costs
    is_row_shared = True
    for period in range(placement.first + 1, placement.stop):
        is_row_shared &= problem.rows[period, end] == problem.rows[placement.first, end]
    costs[:] = 0
    tree_costs[end] = 0
    for period in range(placement.first, placement.stop):
        row = problem.rows[period, end]
        reachable_count = trees.reachable_counts[row]
        order = trees.order[row]
        if period == placement.first or not is_row_shared:
            block_costs = prices.block_costs[-1 if is_row_shared else period]
            parents = trees.parents[row]
            blocks = trees.blocks[row]
            for node in order[1:reachable_count]:
                block = blocks[node]
                if not prices.is_block_priced[block]:
                    _price_block(problem, prices, placement, penalty, int(block))
                cost = tree_costs[parents[node]] + block_costs[block]
                tree_costs[node] = cost
                costs[node] += cost
        for node in order[reachable_count:]:
            costs[node] += prices.broken_costs[period]
