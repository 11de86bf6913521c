"""One segment list: its links, whether a demand may use it, and its distance from another."""

from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.compilation import compile_inner_loop
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.route_table import Adjacency

NO_STEP = -1
BROKEN = -1
"""The entry count of a list that has a segment whose end is unreachable."""

type Steps = Indices
"""A segment list. Its last element is always `NO_STEP`."""


class Trace(NamedTuple):
    """A buffer for a list's links and their shares. A link may occur once per segment."""

    links: Indices
    shares: Floats


def allocate_trace(problem: SteeringProblem) -> Trace:
    size = len(problem.inverse_capacity) * int(problem.max_step_counts.max(initial=1))
    return Trace(np.zeros(size, np.intp), np.zeros(size))


@compile_inner_loop
def count_steps(steps: Steps) -> int:
    count = 0
    while steps[count] != NO_STEP:
        count += 1
    return count


@compile_inner_loop
def copy_steps(source: Steps, target: Steps) -> None:
    for index in range(len(target)):
        target[index] = source[index]


@compile_inner_loop
def is_same_list(first: Steps, second: Steps) -> bool:
    index = 0
    while first[index] == second[index] and first[index] != NO_STEP:
        index += 1
    return bool(first[index] == second[index])


@compile_inner_loop
def is_direct_list(steps: Steps, dst: int) -> bool:
    return bool(steps[0] == dst and steps[1] == NO_STEP)


@compile_inner_loop
def set_direct_list(steps: Steps, dst: int) -> None:
    steps[:] = NO_STEP
    steps[0] = dst


@compile_inner_loop
def get_step_end(adjacency: Adjacency, step: int) -> int:
    node_count = len(adjacency.out_starts) - 1
    return step if step < node_count else int(adjacency.dst[step - node_count])


@compile_inner_loop
def trace_segment(
    problem: SteeringProblem, period: int, start: int, step: int, trace: Trace, count: int
) -> int:
    """Append the segment's links to the `count` entries of `trace`; return the count or BROKEN."""
    link = step - len(problem.carries_transit)
    if link >= 0:
        trace.links[count] = link
        trace.shares[count] = 1
        return BROKEN if problem.is_down[period, link] else count + 1
    row = problem.rows[period, step]
    blocks = problem.blocks
    node = start
    while node != step:
        parent = int(problem.trees.parents[row, node])
        if parent == node:
            return BROKEN
        block = problem.trees.blocks[row, node]
        for entry in range(blocks.starts[block], blocks.starts[block + 1]):
            trace.links[count] = blocks.links[entry]
            trace.shares[count] = blocks.shares[entry]
            count += 1
        node = parent
    return count


@compile_inner_loop
def trace_steps(
    problem: SteeringProblem, period: int, start: int, steps: Steps, trace: Trace
) -> int:
    """Write the links of `steps`, which may lack padding, to `trace`; return a count or BROKEN."""
    count = np.intp(0)
    for step in steps:
        if step == NO_STEP or count == BROKEN:
            break
        count = np.intp(trace_segment(problem, period, start, step, trace, int(count)))
        start = get_step_end(problem.adjacency, step)
    return int(count)


@compile_inner_loop
def trace_demand(
    problem: SteeringProblem, demand: int, period: int, steps: Steps, trace: Trace
) -> int:
    """Write the links that carry `demand` to `trace`, and return their count.

    The IGP carries the traffic of a broken list (RFC 9256). Disconnected traffic has no links.
    """
    src = problem.src[demand]
    count = trace_steps(problem, period, src, steps, trace)
    if count == BROKEN:
        count = trace_steps(problem, period, src, problem.dst[demand : demand + 1], trace)
    return max(count, 0)


@compile_inner_loop
def compute_segment_total(
    problem: SteeringProblem, period: int, start: int, step: int, metric: int
) -> float:
    """Return the greatest total of `metric` on any branch of a segment, or 0 if it is broken."""
    link = step - len(problem.carries_transit)
    if link >= 0:
        return float(problem.block_totals[link, metric])
    row = problem.rows[period, step]
    total = 0.0
    node = start
    while problem.trees.parents[row, node] != node:
        total += problem.block_totals[problem.trees.blocks[row, node], metric]
        node = int(problem.trees.parents[row, node])
    return total


@compile_inner_loop
def is_constrained(problem: SteeringProblem, demand: int, period: int) -> bool:
    """Return whether the list must be valid: the period is no failure, and `demand` has a route."""
    src = problem.src[demand]
    row = problem.rows[period, problem.dst[demand]]
    return not problem.is_failure[period] and problem.trees.parents[row, src] != src


@compile_inner_loop
def is_admissible(
    problem: SteeringProblem, demand: int, period: int, steps: Steps, trace: Trace
) -> bool:
    """Return whether the routers can use `steps`, within the demand's bounds and off the drains.

    The direct list needs only to meet the bounds.
    """
    if not is_constrained(problem, demand, period):
        return True
    src = problem.src[demand]
    dst = problem.dst[demand]
    step_count = count_steps(steps)
    for metric in range(problem.limits.shape[1]):
        total = 0.0
        node = src
        for step in steps[:step_count]:
            total += compute_segment_total(problem, period, node, step, metric)
            node = get_step_end(problem.adjacency, step)
        if total > problem.limits[demand, metric]:
            return False
    if is_direct_list(steps, dst):
        return True
    if step_count > problem.max_step_counts[demand]:
        return False
    node = src
    for step in steps[:step_count]:
        link = step - len(problem.carries_transit)
        if node != src and not problem.carries_transit[node]:
            return False
        if not (
            problem.is_adjacency_usable[link]
            if link >= 0
            else problem.is_node_segment_usable[step, node]
        ):
            return False
        node = get_step_end(problem.adjacency, step)
    count = trace_steps(problem, period, src, steps, trace)
    for link in trace.links[: max(count, 0)]:
        head = problem.adjacency.dst[link]
        if problem.is_forbidden[period, link] or not (head == dst or problem.carries_transit[head]):
            return False
    return count != BROKEN


@compile_inner_loop
def count_changes(adjacency: Adjacency, src: int, first: Steps, second: Steps) -> int:
    """Return the size of the symmetric difference of two lists' sets of segments."""
    if is_same_list(first, second):
        return 0
    return _count_missing_segments(adjacency, src, first, second) + _count_missing_segments(
        adjacency, src, second, first
    )


@compile_inner_loop
def _count_missing_segments(adjacency: Adjacency, src: int, steps: Steps, other: Steps) -> int:
    missing_count = 0
    start = src
    for index in range(count_steps(steps)):
        step = steps[index]
        missing_count += not (
            _has_segment(adjacency, src, other, start, step)
            or _has_segment(adjacency, src, steps[:index], start, step)
        )
        start = get_step_end(adjacency, step)
    return missing_count


@compile_inner_loop
def _has_segment(adjacency: Adjacency, src: int, steps: Steps, start: int, step: int) -> bool:
    node = src
    for other_step in steps:
        if other_step == NO_STEP:
            break
        if node == start and other_step == step:
            return True
        node = get_step_end(adjacency, other_step)
    return False
