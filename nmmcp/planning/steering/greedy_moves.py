"""Lazy greedy rounds that change or restore demands' lists, with one list for all periods.

A move's gain is its decrease of the penalty. A round evaluates demands in order of estimated gain,
and applies a move once its actual gain is close to every other estimate. A demand is changed while
its list differs from its initial list.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.compilation import (
    compile_entry_point,
    compile_inline,
    compile_inner_loop,
)
from nmmcp.planning.steering.heap import Heap, push_item, remove_minimum
from nmmcp.planning.steering.lists import NO_STEP, Steps, copy_steps, is_same_list, trace_demand
from nmmcp.planning.steering.pricing import Penalty, Placement, build_penalty, compute_penalty
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.references import get_reference
from nmmcp.planning.steering.rerouting import NO_CELL, WHOLE_LIST, Move, Workspace, reroute_demand
from nmmcp.planning.steering.routing import (
    Routing,
    begin_transaction,
    commit_transaction,
    get_cell_utilisation,
    list_set_members,
    roll_back_transaction,
    set_list,
)

MAX_MOVES = 256
"""The limit on the moves of one round."""

# Both are relative to the penalty of the peak.
_MIN_GAIN = 1e-6
_MIN_LINK_PENALTY = 1e-3
# A move is applied if its gain is at least this fraction of the next estimate.
_GREEDINESS = 0.8
_MIN_GAIN_RATIO = 1e-4
_GAIN_RATIO_RECOVERY = 2.0
# A proposal is reused while it keeps this fraction of its relative gain.
_MIN_REUSED_GAIN = 0.8
_ROUNDING = 1 + 1e-9


class Candidates(NamedTuple):
    """The search's memory, by demand, and the moves of the last round."""

    gain_ratios: Floats
    """The actual ÷ the estimated gain at the last evaluation. It recovers towards 1."""
    estimates: Floats
    proposals: Indices
    """The last list found. It is reused for as long as it keeps its gain."""
    proposal_ratios: Floats
    """The gain of that list when it was found ÷ the gain of removing the demand."""
    heap: Heap
    max_utilisation: Floats
    """By period. Periods with a finite limit come last, and have no part in the penalty."""
    moved_demands: Indices
    moved_peaks: Floats
    """The peak after each move."""


class Round(NamedTuple):
    period_count: int
    """The number of periods in the penalty."""
    squaring_count: int
    max_new_changes: int
    """The limit on the increase in changed demands. For `restore_lists` it is negative."""
    sufficient_peak: float
    max_searches: int
    max_expansions: int
    reroute_cost: float
    """The cost of moving a changed demand again, relative to changing another one."""
    min_relative_gain: float
    """The round ends when the estimates fall below this fraction of its best gain per cost."""


def allocate_candidates(routing: Routing) -> Candidates:
    demand_count, period_count, width = routing.lists.shape
    return Candidates(
        gain_ratios=np.ones(demand_count),
        estimates=np.zeros(demand_count),
        proposals=np.full((demand_count, width), NO_STEP),
        proposal_ratios=np.ones(demand_count),
        heap=Heap(np.zeros(demand_count + 2), np.zeros(demand_count + 2, np.intp)),
        max_utilisation=np.full(period_count, inf),
        moved_demands=np.zeros(MAX_MOVES, np.intp),
        moved_peaks=np.zeros(MAX_MOVES),
    )


@compile_inner_loop
def _compute_peak(routing: Routing, period_count: int) -> float:
    peak = 0.0
    for period in range(period_count):
        for link in range(routing.utilisation.shape[1]):
            peak = max(peak, routing.utilisation[period, link])
    return peak


@compile_inner_loop
def _is_changed(routing: Routing, demand: int) -> bool:
    return not is_same_list(routing.lists[demand, 0], routing.initial_lists[demand])


@compile_inner_loop
def _try_list(
    problem: SteeringProblem,
    routing: Routing,
    workspace: Workspace,
    candidates: Candidates,
    demand: int,
    steps: Steps,
    penalty: Penalty,
) -> float:
    """Set the list in a new transaction, which stays open, and return the gain."""
    transaction = workspace.transaction
    period_count, link_count = routing.utilisation.shape
    begin_transaction(routing, transaction)
    set_list(problem, routing, transaction, Placement(demand, int(np.intp(0)), period_count), steps)
    gain = 0.0
    for index in range(transaction.cell_count[0]):
        cell = transaction.cells[index]
        old = transaction.old_utilisation[index]
        new = get_cell_utilisation(routing, cell)
        if abs(new - old) > 1e-13 * old:
            limit = candidates.max_utilisation[cell // link_count]
            if limit == inf:
                gain += compute_penalty(penalty, old) - compute_penalty(penalty, new)
            elif new > max(limit, old):
                return -inf
    return gain


@compile_inline
def _estimate_gains(
    problem: SteeringProblem,
    routing: Routing,
    workspace: Workspace,
    candidates: Candidates,
    period_count: int,
    penalty: Penalty,
    peak: float,
) -> None:
    """Estimate each demand's part in the penalties of the busiest links, ignoring ECMP."""
    candidates.estimates[:] = 0
    min_penalty = _MIN_LINK_PENALTY * compute_penalty(penalty, peak)
    for link in range(len(problem.inverse_capacity)):
        link_penalty = 0.0
        for period in range(period_count):
            link_penalty += compute_penalty(penalty, routing.utilisation[period, link])
        if link_penalty > min_penalty:
            slope = problem.inverse_capacity[link] * (1 << penalty.squaring_count) / peak
            for demand in workspace.members[: list_set_members(routing, link, workspace.members)]:
                exponent = slope * problem.volumes[demand, 0]
                candidates.estimates[demand] += link_penalty * exponent / (1 + exponent)


@compile_inline
def _compute_removal_gain(
    problem: SteeringProblem,
    routing: Routing,
    workspace: Workspace,
    demand: int,
    period_count: int,
    penalty: Penalty,
) -> float:
    """Return the gain of removing the demand's traffic. No move gains more."""
    trace = workspace.transaction.trace
    gain = 0.0
    for period in range(period_count):
        volume = problem.volumes[demand, period]
        steps = routing.lists[demand, period]
        for entry in range(trace_demand(problem, demand, period, steps, trace)):
            link = trace.links[entry]
            old = routing.utilisation[period, link]
            new = old - volume * trace.shares[entry] * problem.inverse_capacity[link]
            gain += compute_penalty(penalty, old) - compute_penalty(penalty, new)
    return gain


@compile_inner_loop
def _commit_move(
    problem: SteeringProblem,
    routing: Routing,
    workspace: Workspace,
    candidates: Candidates,
    period_count: int,
    index: int,
) -> None:
    commit_transaction(problem, routing, workspace.transaction)
    candidates.moved_demands[index] = workspace.transaction.demands[0]
    candidates.moved_peaks[index] = _compute_peak(routing, period_count)


@compile_entry_point
def improve_lists(
    problem: SteeringProblem,
    routing: Routing,
    workspace: Workspace,
    candidates: Candidates,
    settings: Round,
    forced_demands: Indices,
) -> tuple[int, int]:
    """Run a round, which moves a demand at most once. Return its counts of moves and searches.

    With `forced_demands`, it moves only those, in order, to their best lists whatever the gain.
    """
    problem = get_reference(problem)
    routing = get_reference(routing)
    workspace = get_reference(workspace)
    candidates = get_reference(candidates)
    period_count = settings.period_count
    is_forced = len(forced_demands) > 0
    peak = max(_compute_peak(routing, period_count), 1.0 if is_forced else 0.0)
    penalty = build_penalty(settings.squaring_count, peak)
    min_priority = _MIN_GAIN * compute_penalty(penalty, peak)
    _estimate_gains(problem, routing, workspace, candidates, period_count, penalty, peak)
    # A key is a negated priority. An item is a demand, or its complement once it has a proposal.
    heap = candidates.heap
    size = move_count = search_count = new_change_count = int(np.intp(0))
    for index in range(len(forced_demands)):
        size = push_item(heap, size, min_priority * (index - 1e6), forced_demands[index])
    for demand in range(0 if is_forced else len(problem.dst)):
        if candidates.estimates[demand] > 0 and problem.max_step_counts[demand]:
            ratio = min(candidates.gain_ratios[demand] * _GAIN_RATIO_RECOVERY, 1.0)
            candidates.gain_ratios[demand] = ratio
            is_changed = _is_changed(routing, demand)
            cost = settings.reroute_cost if is_changed else 1.0
            priority = candidates.estimates[demand] * ratio / cost
            if priority > min_priority and (is_changed or settings.max_new_changes > 0):
                size = push_item(heap, size, -priority, demand)

    while size and -heap.keys[0] > min_priority and move_count < MAX_MOVES:
        has_proposal = heap.items[0] < 0
        demand = ~heap.items[0] if has_proposal else heap.items[0]
        size = remove_minimum(heap, size)
        is_changed = _is_changed(routing, demand)
        if not is_changed and new_change_count >= settings.max_new_changes:
            continue
        cost = settings.reroute_cost if is_changed else 1.0
        min_gain = cost * max(-heap.keys[0] * _GREEDINESS if size else 0.0, min_priority)
        proposal = candidates.proposals[demand]
        bound = inf
        if not has_proposal:
            if search_count >= settings.max_searches:
                continue
            bound = _compute_removal_gain(
                problem, routing, workspace, demand, period_count, penalty
            )
            if bound < min_gain and not is_forced:
                if bound / cost > min_priority * _ROUNDING:
                    size = push_item(heap, size, -bound / cost, demand)
                continue
            if proposal[0] != NO_STEP and not is_forced:
                gain = _try_list(problem, routing, workspace, candidates, demand, proposal, penalty)
                roll_back_transaction(routing, workspace.transaction)
                if gain > _MIN_REUSED_GAIN * candidates.proposal_ratios[demand] * bound:
                    candidates.gain_ratios[demand] = gain / candidates.estimates[demand]
                    size = push_item(heap, size, -gain / cost, ~demand)
                    continue
            search_count += 1
            candidates.gain_ratios[demand] = _MIN_GAIN_RATIO
            move = Move(
                Placement(demand, int(np.intp(0)), period_count),
                WHOLE_LIST,
                WHOLE_LIST,
                problem.max_step_counts[demand],
                settings.max_expansions,
                True,
                is_forced,
                1.0,
                NO_CELL,
            )
            begin_transaction(routing, workspace.transaction)
            is_found = reroute_demand(problem, routing, workspace, move, penalty)
            roll_back_transaction(routing, workspace.transaction)
            if not is_found:
                continue
            copy_steps(workspace.steps, proposal)
        gain = _try_list(problem, routing, workspace, candidates, demand, proposal, penalty)
        if not (has_proposal or is_forced):
            candidates.proposal_ratios[demand] = max(gain / bound, _MIN_GAIN_RATIO)
            ratio = gain / candidates.estimates[demand]
            candidates.gain_ratios[demand] = max(ratio, _MIN_GAIN_RATIO)
        if not (gain >= min_gain or is_forced):
            roll_back_transaction(routing, workspace.transaction)
            if gain / cost > min_priority * _ROUNDING:
                size = push_item(heap, size, -gain / cost, ~demand)
            continue
        _commit_move(problem, routing, workspace, candidates, period_count, move_count)
        move_count += 1
        new_change_count += int(_is_changed(routing, demand)) - int(is_changed)
        if not is_forced:
            min_priority = max(min_priority, settings.min_relative_gain * gain / cost)
            if candidates.moved_peaks[move_count - 1] <= settings.sufficient_peak:
                break
    return move_count, search_count


@compile_entry_point
def restore_lists(
    problem: SteeringProblem,
    routing: Routing,
    workspace: Workspace,
    candidates: Candidates,
    settings: Round,
    demands: Indices,
) -> int:
    """Restore the initial lists of those changed `demands` that lose least; return their count."""
    problem = get_reference(problem)
    routing = get_reference(routing)
    workspace = get_reference(workspace)
    candidates = get_reference(candidates)
    period_count = settings.period_count
    penalty = build_penalty(settings.squaring_count, _compute_peak(routing, period_count))
    heap = candidates.heap
    size = move_count = int(np.intp(0))
    for demand in demands:
        size = push_item(heap, size, -inf, demand)
    while size and move_count < min(-settings.max_new_changes, MAX_MOVES):
        demand = heap.items[0]
        size = remove_minimum(heap, size)
        steps = routing.initial_lists[demand]
        loss = -_try_list(problem, routing, workspace, candidates, demand, steps, penalty)
        if loss < inf and (not size or loss <= heap.keys[0]):
            _commit_move(problem, routing, workspace, candidates, period_count, move_count)
            move_count += 1
        else:
            roll_back_transaction(routing, workspace.transaction)
            if loss < inf:
                size = push_item(heap, size, loss, demand)
    return move_count


@compile_entry_point
def assign_lists(
    problem: SteeringProblem,
    routing: Routing,
    workspace: Workspace,
    demands: Indices,
    lists: Indices,
) -> None:
    """Give each of `demands` its row of `lists` in every period."""
    problem = get_reference(problem)
    routing = get_reference(routing)
    workspace = get_reference(workspace)
    for index in range(len(demands)):
        begin_transaction(routing, workspace.transaction)
        placement = Placement(demands[index], int(np.intp(0)), len(routing.utilisation))
        set_list(problem, routing, workspace.transaction, placement, lists[index])
        commit_transaction(problem, routing, workspace.transaction)
