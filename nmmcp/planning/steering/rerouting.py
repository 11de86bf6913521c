"""One move: the best replacement for a part of one demand's list, over a range of periods."""

from math import inf
from typing import NamedTuple

import numpy as np

from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.compilation import compile_inline, compile_inner_loop
from nmmcp.planning.steering.list_search import (
    ListSearch,
    Span,
    allocate_list_search,
    find_best_steps,
)
from nmmcp.planning.steering.lists import (
    NO_STEP,
    Steps,
    copy_steps,
    count_steps,
    get_step_end,
    is_admissible,
    is_same_list,
    set_direct_list,
    trace_demand,
    trace_steps,
)
from nmmcp.planning.steering.pricing import (
    Penalty,
    Placement,
    Prices,
    allocate_prices,
    compute_penalty,
    price_links,
)
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.routing import Routing, Transaction, allocate_transaction, set_list

NO_CELL = -1
WHOLE_LIST = -1
PREVIOUS_LIST = -1
NEXT_LIST = -2


class Move(NamedTuple):
    placement: Placement
    first_step: int
    """The first step to replace, or `WHOLE_LIST`. A part needs one list in all the periods."""
    stop_step: int
    max_step_count: int
    """The limit on the new steps. 0 means the direct list. `PREVIOUS_LIST` and `NEXT_LIST` copy
    the list from before or after the placement's periods."""
    max_expansions: int
    is_pruned_by_heuristic: bool
    is_forced: bool
    """Whether to replace the steps even if they are cheaper."""
    load_factor: float
    """Below 1, the search underrates the other demands, which may then have to be moved."""
    avoided_cell: int
    """A cell that is priced as if the demand crossed it twice, or `NO_CELL`."""


class Workspace(NamedTuple):
    """The scratch arrays of one thread."""

    transaction: Transaction
    prices: Prices
    search: ListSearch
    steps: Steps
    default_steps: Steps
    members: Indices
    """A buffer for a set of demands."""


def allocate_workspace(problem: SteeringProblem, routing: Routing) -> Workspace:
    return Workspace(
        transaction=allocate_transaction(problem, routing),
        prices=allocate_prices(problem),
        search=allocate_list_search(problem),
        steps=np.full(routing.lists.shape[2], NO_STEP),
        default_steps=np.full(routing.lists.shape[2], NO_STEP),
        members=np.zeros(len(routing.lists), np.intp),
    )


@compile_inner_loop
def build_forced_move(placement: Placement, max_step_count: int, max_expansions: int) -> Move:
    """Return the move that replaces a whole list by the best admissible one, even if dearer."""
    return Move(
        placement, WHOLE_LIST, WHOLE_LIST, max_step_count, max_expansions, True, True, 1.0, NO_CELL
    )


@compile_inline
def reroute_demand(
    problem: SteeringProblem, routing: Routing, workspace: Workspace, move: Move, penalty: Penalty
) -> bool:
    """Apply the best admissible result of `move` in the open transaction; return whether any."""
    placement = move.placement
    demand, first, stop = placement
    is_whole = move.first_step == WHOLE_LIST
    current = routing.lists[demand, first]
    start = problem.src[demand]
    end = problem.dst[demand]
    if not is_whole:
        if move.first_step:
            start = get_step_end(problem.adjacency, current[move.first_step - 1])
        end = get_step_end(problem.adjacency, current[move.stop_step - 1])
        if start == end:
            return False
    current_cost = _remove_steps_from_prices(problem, routing, workspace, move, penalty, start)
    max_cost = inf if move.is_forced else current_cost
    is_found = False
    if is_whole:
        # The direct list needs no SIDs and may cross drains, so the search might miss it.
        set_direct_list(workspace.default_steps, end)
        if move.max_step_count == PREVIOUS_LIST:
            previous = routing.lists[demand, first - 1] if first else routing.initial_lists[demand]
            copy_steps(previous, workspace.default_steps)
        elif move.max_step_count == NEXT_LIST:
            copy_steps(routing.lists[demand, stop], workspace.default_steps)
        default_cost = 0.0
        for period in range(first, stop):
            trace = workspace.transaction.trace
            count = trace_demand(problem, demand, period, workspace.default_steps, trace)
            default_cost += _price_trace(problem, workspace, penalty, demand, period, count)
        if default_cost <= max_cost and is_admissible_throughout(
            problem, workspace, placement, workspace.default_steps
        ):
            copy_steps(workspace.default_steps, workspace.steps)
            max_cost = default_cost
            is_found = True
    search = workspace.search
    cost = inf
    if move.max_step_count > 0:
        price_links(problem, workspace.prices, placement, penalty)
        span = Span(
            start, end, move.max_step_count, move.max_expansions, move.is_pruned_by_heuristic
        )
        cost = find_best_steps(
            problem, workspace.prices, search, placement, penalty, span, max_cost
        )
    if cost < inf:
        if not is_whole:
            _splice_steps(current, move.first_step, move.stop_step, search.steps)
        if is_admissible_throughout(problem, workspace, placement, search.steps):
            copy_steps(search.steps, workspace.steps)
            is_found = True
    is_changed = False
    for period in range(first, stop):
        is_changed |= is_found and not is_same_list(routing.lists[demand, period], workspace.steps)
    if is_changed:
        set_list(problem, routing, workspace.transaction, placement, workspace.steps)
    return is_changed


@compile_inner_loop
def is_admissible_throughout(
    problem: SteeringProblem, workspace: Workspace, placement: Placement, steps: Steps
) -> bool:
    period = placement.first
    while period < placement.stop and is_admissible(
        problem, placement.demand, period, steps, workspace.transaction.trace
    ):
        period += 1
    return period == placement.stop


@compile_inner_loop
def _remove_steps_from_prices(
    problem: SteeringProblem,
    routing: Routing,
    workspace: Workspace,
    move: Move,
    penalty: Penalty,
    start: int,
) -> float:
    """Set `prices.utilisation` without the steps that `move` replaces, and return their cost."""
    demand, first, stop = move.placement
    transaction = workspace.transaction
    trace = transaction.trace
    link_count = len(problem.inverse_capacity)
    cost = 0.0
    for period in range(first, stop):
        steps = routing.lists[demand, period]
        if move.first_step == WHOLE_LIST:
            count = trace_demand(problem, demand, period, steps, trace)
        else:
            part = steps[move.first_step : move.stop_step]
            count = max(trace_steps(problem, period, start, part, trace), 0)
        actual = routing.utilisation[period]
        utilisation = workspace.prices.utilisation[period]
        for link in range(link_count):
            utilisation[link] = min(actual[link], penalty.ceiling) * move.load_factor
        for index in range(transaction.cell_count[0] if penalty.ceiling < inf else 0):
            link = transaction.cells[index] - period * link_count
            if link >= 0 and link < link_count:
                offset = max(transaction.old_utilisation[index] - penalty.ceiling, 0)
                utilisation[link] = (actual[link] - offset) * move.load_factor
        volume = problem.volumes[demand, period] * move.load_factor
        for entry in range(count):
            link = trace.links[entry]
            utilisation[link] -= volume * trace.shares[entry] * problem.inverse_capacity[link]
        if move.avoided_cell // link_count == period:
            link = move.avoided_cell % link_count
            utilisation[link] = min(actual[link], penalty.ceiling)
        cost += _price_trace(problem, workspace, penalty, demand, period, count)
    return cost


@compile_inner_loop
def _price_trace(
    problem: SteeringProblem,
    workspace: Workspace,
    penalty: Penalty,
    demand: int,
    period: int,
    count: int,
) -> float:
    trace = workspace.transaction.trace
    volume = problem.volumes[demand, period]
    cost = 0.0
    for entry in range(count):
        link = trace.links[entry]
        before = workspace.prices.utilisation[period, link]
        after = before + volume * trace.shares[entry] * problem.inverse_capacity[link]
        cost += compute_penalty(penalty, after) - compute_penalty(penalty, before)
    return cost


@compile_inner_loop
def _splice_steps(original: Steps, first_step: int, stop_step: int, steps: Steps) -> None:
    """Surround `steps` with the steps of `original` before `first_step` and from `stop_step`."""
    count = count_steps(steps)
    for index in range(count - 1, -1, -1):
        steps[first_step + index] = steps[index]
    for index in range(first_step):
        steps[index] = original[index]
    for index in range(stop_step, count_steps(original)):
        steps[first_step + count + index - stop_step] = original[index]
