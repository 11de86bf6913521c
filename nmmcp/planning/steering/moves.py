"""Draws the random moves of an ejection chain: which demand, which periods and which steps."""

import numpy as np

from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.acceptance import UNLIMITED, Goal
from nmmcp.planning.steering.compilation import compile_inner_loop
from nmmcp.planning.steering.list_search import has_bounds
from nmmcp.planning.steering.lists import (
    Trace,
    count_steps,
    get_step_end,
    is_same_list,
    trace_demand,
    trace_steps,
)
from nmmcp.planning.steering.pricing import Placement
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.rerouting import (
    NEXT_LIST,
    NO_CELL,
    PREVIOUS_LIST,
    WHOLE_LIST,
    Move,
    Workspace,
    build_forced_move,
)
from nmmcp.planning.steering.routing import CHANGING_SET, STEERED_SET, Routing, list_set_members

NO_DEMAND = -1

# Inserting one waypoint removes a segment and adds two.
_CHEAPEST_CHANGE = 3
_MAX_EXPANSIONS = 30
_MAX_TRIES_PER_DEMAND = 3
_MAX_TOURNAMENT_SIZE = 3
_RETRY_PROBABILITY = 0.3
_REPEAT_PROBABILITY = 0.25
_COPY_PROBABILITY = 0.2
_ALL_PERIODS_PROBABILITY = 0.5
_SHORTER_RANGE_PROBABILITY = 0.5
# Replacing only a part of a list takes fewer changes, so it is likelier if few are left.
_PART_PROBABILITY = 0.2
_TIGHT_BUDGET_PART_PROBABILITY = 0.7
_LONGER_PART_PROBABILITY = 0.4
_MORE_STEPS_PROBABILITY = 0.5
_PERTURBATION_PROBABILITY = 0.5
_UNPRUNED_PROBABILITY = 0.05


@compile_inner_loop
def pick_crossing_demand(
    problem: SteeringProblem, routing: Routing, workspace: Workspace, tried: Indices, cell: int
) -> int:
    """Return a random demand that crosses `cell`, or `NO_DEMAND`. Large ones are likelier."""
    if cell == NO_CELL:
        return NO_DEMAND
    period, link = divmod(cell, len(problem.inverse_capacity))
    transaction = workspace.transaction
    members = workspace.members
    count = list_set_members(routing, link, members)
    # The set lacks the demands that the open transaction has moved to the link.
    for demand in transaction.demands[: transaction.demand_count[0]]:
        if count < len(members) and np.random.random() < _RETRY_PROBABILITY:
            members[count] = demand
            count += 1
    is_repeat = len(tried) > 0 and np.random.random() < _REPEAT_PROBABILITY
    while count or is_repeat:
        if is_repeat:
            demand = tried[-1]
            is_repeat = False
        else:
            index = _run_tournament(problem, members[:count], period)
            demand = members[index]
            count -= 1
            members[index] = members[count]
        if _count_value(tried, demand) < _MAX_TRIES_PER_DEMAND and problem.volumes[demand, period]:
            steps = routing.lists[demand, period]
            trace = transaction.trace
            entry_count = trace_demand(problem, demand, period, steps, trace)
            if _count_value(trace.links[:entry_count], link):
                return int(demand)
    return NO_DEMAND


@compile_inner_loop
def draw_move(
    problem: SteeringProblem,
    goal: Goal,
    routing: Routing,
    workspace: Workspace,
    demand: int,
    cell: int,
) -> Move:
    """Return a move that may take `demand` off `cell`. A chain's first move may be perturbed."""
    period, link = divmod(cell, len(problem.inverse_capacity))
    unchanged = _find_unchanged_range(routing, demand, period)
    is_first = not workspace.transaction.demand_count[0]
    if is_first and np.random.random() < _COPY_PROBABILITY:
        # The chain's next move can then differ from the neighbouring list in fewer segments.
        if unchanged.stop < len(goal.max_changes) and goal.max_changes[unchanged.stop] < UNLIMITED:
            return build_forced_move(unchanged, NEXT_LIST, 0)
        if unchanged.first and goal.max_changes[unchanged.first] < UNLIMITED:
            return build_forced_move(unchanged, PREVIOUS_LIST, 0)
    placement = _draw_placement(goal, unchanged, period)
    remaining_changes = goal.max_changes[placement.first] - routing.change_counts[placement.first]
    if placement.stop < len(goal.max_changes):
        remaining_changes = min(
            remaining_changes,
            goal.max_changes[placement.stop] - routing.change_counts[placement.stop],
        )
    max_step_count = problem.max_step_counts[demand]
    is_tight = remaining_changes < 2 * max_step_count
    first_step = stop_step = WHOLE_LIST
    if (
        unchanged.first <= placement.first
        and placement.stop <= unchanged.stop
        and not has_bounds(problem, demand)
        and np.random.random() < (_TIGHT_BUDGET_PART_PROBABILITY if is_tight else _PART_PROBABILITY)
    ):
        step_count = count_steps(routing.lists[demand, period])
        trace = workspace.transaction.trace
        first_step = _find_crossing_step(problem, routing, trace, demand, period, link)
        stop_step = first_step + 1
        while first_step and np.random.random() < _LONGER_PART_PROBABILITY:
            first_step -= 1
        while stop_step < step_count and np.random.random() < _LONGER_PART_PROBABILITY:
            stop_step += 1
        available_count = max_step_count - step_count + stop_step - first_step
        max_step_count = max(min(available_count, 2), 1)
        while max_step_count < available_count and np.random.random() < _MORE_STEPS_PROBABILITY:
            max_step_count += 1
    is_perturbed = is_first and np.random.random() < _PERTURBATION_PROBABILITY
    return Move(
        placement=placement,
        first_step=first_step,
        stop_step=stop_step,
        max_step_count=max_step_count,
        max_expansions=_MAX_EXPANSIONS,
        is_pruned_by_heuristic=np.random.random() > _UNPRUNED_PROBABILITY,
        is_forced=False,
        load_factor=np.random.random() if is_perturbed else 1.0,
        avoided_cell=cell if is_perturbed else NO_CELL,
    )


@compile_inner_loop
def draw_change_removal(
    problem: SteeringProblem, routing: Routing, members: Indices, tried: Indices, period: int
) -> Move:
    """Return a move that gives a random demand one list on both sides of the start of `period`."""
    count = list_set_members(routing, CHANGING_SET, members)
    while count:
        index = np.random.randint(count)
        demand = int(members[index])
        count -= 1
        members[index] = members[count]
        previous = routing.lists[demand, period - 1] if period else routing.initial_lists[demand]
        if is_same_list(previous, routing.lists[demand, period]) or _count_value(tried, demand):
            continue
        placement = _find_unchanged_range(routing, demand, period)
        choice = np.random.randint(3) if period else 0
        if choice == 0:
            return build_forced_move(placement, PREVIOUS_LIST, 0)
        earlier = _find_unchanged_range(routing, demand, period - 1)
        if choice == 1:
            return build_forced_move(earlier, NEXT_LIST, 0)
        placement = Placement(demand, earlier.first, placement.stop)
        return build_forced_move(placement, problem.max_step_counts[demand], _MAX_EXPANSIONS)
    return build_forced_move(Placement(NO_DEMAND, 0, 0), 0, 0)


@compile_inner_loop
def draw_policy_removal(routing: Routing, members: Indices) -> Move:
    """Return a move that returns a random steered demand to the IGP in all periods."""
    count = list_set_members(routing, STEERED_SET, members)
    demand = int(members[np.random.randint(count)]) if count else NO_DEMAND
    return build_forced_move(Placement(demand, 0, len(routing.change_counts)), 0, 0)


@compile_inner_loop
def _run_tournament(problem: SteeringProblem, demands: Indices, period: int) -> int:
    """Return the index of the largest of a few random `demands`."""
    index = np.random.randint(len(demands))
    for _ in range(np.random.randint(_MAX_TOURNAMENT_SIZE)):
        other = np.random.randint(len(demands))
        if problem.volumes[demands[other], period] > problem.volumes[demands[index], period]:
            index = other
    return index


@compile_inner_loop
def _count_value(values: Indices, value: int) -> int:
    count = 0
    for other in values:
        count += other == value
    return count


@compile_inner_loop
def _find_unchanged_range(routing: Routing, demand: int, period: int) -> Placement:
    """Return the longest range around `period` in which `demand` keeps its list."""
    lists = routing.lists[demand]
    first = period
    stop = period + 1
    while first and is_same_list(lists[first - 1], lists[period]):
        first -= 1
    while stop < len(lists) and is_same_list(lists[stop], lists[period]):
        stop += 1
    return Placement(demand, first, stop)


@compile_inner_loop
def _draw_placement(goal: Goal, unchanged: Placement, period: int) -> Placement:
    """Return a random range around `period`. It ends where changes are unlimited, and extends
    past the periods whose budget allows none.
    """
    period_count = len(goal.max_changes)
    demand, min_first, max_stop = unchanged
    if np.random.random() < _ALL_PERIODS_PROBABILITY:
        min_first = 0
        max_stop = period_count
    elif np.random.random() < _SHORTER_RANGE_PROBABILITY:
        min_first = np.random.randint(min_first, period + 1)
        max_stop = np.random.randint(period, max_stop) + 1
    first = period
    while (
        first
        and goal.max_changes[first] < UNLIMITED
        and (first > min_first or goal.max_changes[first] < _CHEAPEST_CHANGE)
    ):
        first -= 1
    stop = period + 1
    while (
        stop < period_count
        and goal.max_changes[stop] < UNLIMITED
        and (stop < max_stop or goal.max_changes[stop] < _CHEAPEST_CHANGE)
    ):
        stop += 1
    return Placement(demand, first, stop)


@compile_inner_loop
def _find_crossing_step(
    problem: SteeringProblem, routing: Routing, trace: Trace, demand: int, period: int, link: int
) -> int:
    """Return the index of the first step of `demand` that crosses `link`, or else 0."""
    steps = routing.lists[demand, period]
    start = problem.src[demand]
    for index in range(count_steps(steps)):
        entry_count = trace_steps(problem, period, start, steps[index : index + 1], trace)
        if _count_value(trace.links[: max(entry_count, 0)], link):
            return index
        start = get_step_end(problem.adjacency, steps[index])
    return 0
