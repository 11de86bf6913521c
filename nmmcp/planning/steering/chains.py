"""Ejection chains: move a demand off a busy cell, then move others off the cells that it raised.

A chain is one transaction. It is committed as soon as it is acceptable, and rolled back when it
reaches its length limit. While it exceeds a limit on changes or policies, its next move takes them
from another demand.
"""

from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.acceptance import (
    EQUAL_UTILISATION,
    UNLIMITED,
    Goal,
    compute_penalty_ratio,
    count_excess,
    find_first_difference,
    is_simpler,
)
from nmmcp.planning.steering.compilation import (
    compile_entry_point,
    compile_inline,
    compile_inner_loop,
)
from nmmcp.planning.steering.heap import Heap
from nmmcp.planning.steering.lists import (
    is_same_list,
)
from nmmcp.planning.steering.moves import (
    NO_DEMAND,
    draw_change_removal,
    draw_move,
    draw_policy_removal,
    pick_crossing_demand,
)
from nmmcp.planning.steering.pricing import (
    MAX_SQUARING_COUNT,
    Penalty,
    Placement,
    build_level_penalty,
    build_penalty,
)
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.references import get_reference
from nmmcp.planning.steering.rerouting import (
    NO_CELL,
    Workspace,
    allocate_workspace,
    reroute_demand,
)
from nmmcp.planning.steering.routing import (
    MAX_TRANSACTION_DEMANDS,
    Routing,
    begin_transaction,
    commit_transaction,
    get_cell_utilisation,
    roll_back_transaction,
    set_list,
)

_LOG_STEPS = 100_000
_MIN_LOG_ENTRIES = 4 * MAX_TRANSACTION_DEMANDS
# Each chain draws its length limit from this range, log-uniformly.
_MIN_LENGTH = 4
_MAX_LENGTH = 48
_MAX_CONSECUTIVE_FAILURES = 4
# What annealing pays for a change, as a multiple of the temperature. It keeps some budget free.
_CHANGE_PRICE = 0.5
# The moves of a chain from a frozen cell draw their exponents from 2 ** 5 to 2 ** 10.
_MIN_FROZEN_SQUARING_COUNT = 5


class Stage(NamedTuple):
    """The settings of one batch of chains.

    A chain whose highest changed cell is at `frozen_level` or above must be a lexicographic
    improvement. Any other is judged by the penalty, and may raise its norm by about `temperature`.
    """

    peak: float
    squaring_count: int
    frozen_level: float
    temperature: float


class ChainLog(NamedTuple):
    """The committed chains of one batch, for another routing to replay."""

    entry_count: Indices
    """One element: the number of entries."""
    demands: Indices
    lists: Indices
    """By entry, period and step."""
    thresholds: Floats
    """Positive for the last entry of a chain, and otherwise 0."""


class Chains(NamedTuple):
    """One thread's arrays."""

    workspace: Workspace
    log: ChainLog
    tried_demands: Indices
    old_heap: Heap
    new_heap: Heap


def allocate_chains(problem: SteeringProblem, routing: Routing) -> Chains:
    list_shape = routing.lists.shape[1:]
    log_size = max(
        _LOG_STEPS // routing.lists[:1].size if routing.lists.size else 0, _MIN_LOG_ENTRIES
    )
    heap_size = routing.utilisation.size + 1
    return Chains(
        workspace=allocate_workspace(problem, routing),
        log=ChainLog(
            entry_count=np.zeros(1, np.intp),
            demands=np.zeros(log_size, np.intp),
            lists=np.zeros((log_size, *list_shape), np.intp),
            thresholds=np.zeros(log_size),
        ),
        tried_demands=np.zeros(MAX_TRANSACTION_DEMANDS, np.intp),
        old_heap=Heap(np.zeros(heap_size), np.zeros(heap_size, np.intp)),
        new_heap=Heap(np.zeros(heap_size), np.zeros(heap_size, np.intp)),
    )


@compile_entry_point
def run_chains(
    problem: SteeringProblem,
    goal: Goal,
    routing: Routing,
    chains: Chains,
    stage: Stage,
    cells: Indices,
    seed: int,
) -> None:
    """Start a chain from each of `cells`, and log those that are committed."""
    problem = get_reference(problem)
    goal = get_reference(goal)
    routing = get_reference(routing)
    chains = get_reference(chains)
    stage = get_reference(stage)
    np.random.seed(seed)
    log = chains.log
    log.entry_count[0] = 0
    transaction = chains.workspace.transaction
    for cell in cells:
        if log.entry_count[0] + MAX_TRANSACTION_DEMANDS > len(log.demands):
            break
        threshold = 1 - stage.temperature * np.log(1 - np.random.random())
        begin_transaction(routing, transaction)
        if not _run_chain(problem, goal, routing, chains, stage, cell, threshold):
            roll_back_transaction(routing, transaction)
            continue
        commit_transaction(problem, routing, transaction)
        for demand in transaction.demands[: transaction.demand_count[0]]:
            entry = log.entry_count[0]
            log.entry_count[0] += 1
            log.demands[entry] = demand
            log.thresholds[entry] = 0
            for index in range(log.lists[entry].size):
                log.lists[entry].flat[index] = routing.lists[demand].flat[index]
        log.thresholds[log.entry_count[0] - 1] = threshold


@compile_entry_point
def replay_chains(
    problem: SteeringProblem,
    goal: Goal,
    routing: Routing,
    chains: Chains,
    stage: Stage,
    log: ChainLog,
) -> None:
    """Commit those chains of another routing's `log` that are acceptable for `routing` too."""
    problem = get_reference(problem)
    goal = get_reference(goal)
    routing = get_reference(routing)
    chains = get_reference(chains)
    stage = get_reference(stage)
    transaction = chains.workspace.transaction
    begin_transaction(routing, transaction)
    for entry in range(log.entry_count[0]):
        demand = log.demands[entry]
        lists = log.lists[entry]
        first = len(lists[:0])
        for stop in range(1, len(lists) + 1):
            if stop == len(lists) or not is_same_list(lists[first], lists[stop]):
                placement = Placement(demand, first, stop)
                set_list(problem, routing, transaction, placement, lists[first])
                first = stop
        if log.thresholds[entry]:
            if _is_acceptable(goal, routing, chains, stage, log.thresholds[entry]):
                commit_transaction(problem, routing, transaction)
            else:
                roll_back_transaction(routing, transaction)
            begin_transaction(routing, transaction)


@compile_inner_loop
def _is_acceptable(
    goal: Goal, routing: Routing, chains: Chains, stage: Stage, threshold: float
) -> bool:
    transaction = chains.workspace.transaction
    excess = count_excess(goal, routing.change_counts, routing.policy_count[0])
    old_excess = count_excess(goal, transaction.old_change_counts, transaction.old_policy_count[0])
    if excess != old_excess:
        return excess < old_excess
    old, new = find_first_difference(routing, transaction, goal, chains.old_heap, chains.new_heap)
    if old == new:
        return is_simpler(routing, transaction)
    if max(old, new) >= stage.frozen_level:
        return new < old
    penalty = build_penalty(stage.squaring_count, max(old, new))
    ratio = compute_penalty_ratio(routing, transaction, goal, penalty)
    added_changes = 0
    for period in range(len(goal.max_changes)):
        if goal.max_changes[period] < UNLIMITED:
            added_changes += routing.change_counts[period] - transaction.old_change_counts[period]
    return ratio + added_changes * _CHANGE_PRICE * stage.temperature < threshold


@compile_inline
def _run_chain(
    problem: SteeringProblem,
    goal: Goal,
    routing: Routing,
    chains: Chains,
    stage: Stage,
    cell: int,
    threshold: float,
) -> bool:
    """Return whether the open transaction should be committed."""
    workspace = chains.workspace
    level = get_cell_utilisation(routing, cell)
    failure_count = 0
    for length in range(int(_MIN_LENGTH * (_MAX_LENGTH / _MIN_LENGTH) ** np.random.random())):
        tried = chains.tried_demands[:length]
        period = _find_exceeded_period(goal, routing)
        if routing.policy_count[0] > goal.max_policies:
            move = draw_policy_removal(routing, workspace.members)
        elif period >= 0 and (length or np.random.random() < 0.5):
            move = draw_change_removal(problem, routing, workspace.members, tried, period)
        else:
            if length:
                cell = _find_raised_cell(routing, chains)
            demand = pick_crossing_demand(problem, routing, workspace, tried, cell)
            if demand == NO_DEMAND:
                break
            move = draw_move(problem, goal, routing, workspace, demand, cell)
        if move.placement.demand == NO_DEMAND:
            break
        chains.tried_demands[length] = move.placement.demand
        is_moved = reroute_demand(problem, routing, workspace, move, _draw_penalty(stage, level))
        if is_moved and _is_acceptable(goal, routing, chains, stage, threshold):
            return True
        failure_count = 0 if is_moved else failure_count + 1
        if not workspace.transaction.demand_count[0] or failure_count > _MAX_CONSECUTIVE_FAILURES:
            break
    return False


@compile_inner_loop
def _draw_penalty(stage: Stage, level: float) -> Penalty:
    """Return the penalty for one move of a chain that started from a cell at `level`."""
    if level >= stage.frozen_level:
        squaring_count = np.random.randint(_MIN_FROZEN_SQUARING_COUNT, MAX_SQUARING_COUNT + 1)
        return build_level_penalty(squaring_count, level)
    if stage.frozen_level < stage.peak:
        return build_level_penalty(stage.squaring_count, stage.frozen_level)
    return build_penalty(stage.squaring_count, stage.peak)


@compile_inner_loop
def _find_exceeded_period(goal: Goal, routing: Routing) -> int:
    for period in range(len(goal.max_changes)):
        if routing.change_counts[period] > goal.max_changes[period]:
            return period
    return -1


@compile_inner_loop
def _find_raised_cell(routing: Routing, chains: Chains) -> int:
    """Return the most utilised cell that the transaction has raised, or `NO_CELL`."""
    transaction = chains.workspace.transaction
    busiest_cell = NO_CELL
    peak = 0.0
    for index in range(transaction.cell_count[0]):
        utilisation = get_cell_utilisation(routing, transaction.cells[index])
        if utilisation > max(peak, transaction.old_utilisation[index] * (1 + EQUAL_UTILISATION)):
            busiest_cell = transaction.cells[index]
            peak = utilisation
    return busiest_cell
