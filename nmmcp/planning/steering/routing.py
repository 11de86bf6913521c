"""The mutable state of a search: each demand's list in each period, changed in transactions."""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.compilation import compile_entry_point, compile_inner_loop
from nmmcp.planning.steering.lists import (
    NO_STEP,
    Steps,
    Trace,
    allocate_trace,
    copy_steps,
    count_changes,
    is_direct_list,
    is_same_list,
    trace_demand,
)
from nmmcp.planning.steering.pricing import Placement
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.references import get_reference

MAX_TRANSACTION_DEMANDS = 64
STEERED_SET = -1
"""The row of `Routing.demand_sets` with the demands that have a policy in some period."""
CHANGING_SET = -2
"""The row with the demands whose list changes at the start of some period."""


class Routing(NamedTuple):
    lists: Indices
    """By demand, period and step."""
    initial_lists: Indices
    """The lists before the first period, by demand and step."""
    utilisation: Floats
    """By period and link."""
    change_counts: Indices
    """The changed segments at the start of each period."""
    policy_count: Indices
    """One element: the number of demands that have a policy in some period."""
    demand_sets: NDArray[np.uint64]
    """Bit sets as of the last commit. A link's row has the demands that cross it in some period."""


class Transaction(NamedTuple):
    """The undo log of one `Routing`. A cell is period * link count + link."""

    cell_count: Indices
    cells: Indices
    old_utilisation: Floats
    """By index in `cells`."""
    is_cell_saved: Mask
    demand_count: Indices
    demands: Indices
    old_lists: Indices
    """By index in `demands`, period and step."""
    old_change_counts: Indices
    old_policy_count: Indices
    trace: Trace


def allocate_direct_lists(problem: SteeringProblem) -> Indices:
    """Return the lists without policies, by demand and step."""
    lists = np.full((len(problem.dst), int(problem.max_step_counts.max(initial=1)) + 1), NO_STEP)
    lists[:, 0] = problem.dst
    return lists


def build_routing(problem: SteeringProblem, initial_lists: Indices) -> Routing:
    """Return the routing that keeps `initial_lists`, by demand and step, in every period."""
    period_count, link_count = problem.is_down.shape
    routing = Routing(
        lists=np.repeat(initial_lists[:, None], period_count, axis=1),
        initial_lists=initial_lists.copy(),
        utilisation=np.zeros((period_count, link_count)),
        change_counts=np.zeros(period_count, np.intp),
        policy_count=np.zeros(1, np.intp),
        demand_sets=np.zeros((link_count + 2, len(initial_lists) // 64 + 1), np.uint64),
    )
    recompute_routing(problem, routing, allocate_trace(problem))
    return routing


def copy_routing(routing: Routing) -> Routing:
    return Routing._make(map(np.copy, routing))


def allocate_transaction(problem: SteeringProblem, routing: Routing) -> Transaction:
    cell_count = routing.utilisation.size
    return Transaction(
        cell_count=np.zeros(1, np.intp),
        cells=np.zeros(cell_count, np.intp),
        old_utilisation=np.zeros(cell_count),
        is_cell_saved=np.zeros(cell_count, bool),
        demand_count=np.zeros(1, np.intp),
        demands=np.zeros(MAX_TRANSACTION_DEMANDS, np.intp),
        old_lists=np.zeros((MAX_TRANSACTION_DEMANDS, *routing.lists.shape[1:]), np.intp),
        old_change_counts=np.zeros_like(routing.change_counts),
        old_policy_count=np.zeros(1, np.intp),
        trace=allocate_trace(problem),
    )


@compile_entry_point
def recompute_routing(problem: SteeringProblem, routing: Routing, trace: Trace) -> None:
    """Derive the other fields of `routing` from its lists, which also removes rounding errors."""
    problem = get_reference(problem)
    routing = get_reference(routing)
    trace = get_reference(trace)
    for period in range(len(routing.utilisation)):
        for link in range(len(problem.background)):
            routing.utilisation[period, link] = problem.background[link]
    routing.change_counts[:] = 0
    routing.policy_count[0] = 0
    routing.demand_sets[:] = 0
    for demand in range(len(routing.lists)):
        lists = routing.lists[demand]
        _count_demand(problem, routing, demand, np.intp(1))
        _index_demand(problem, routing, demand, lists, trace, np.bool(True))
        for period in range(len(lists)):
            volume = problem.volumes[demand, period]
            for entry in range(trace_demand(problem, demand, period, lists[period], trace)):
                link = trace.links[entry]
                share = volume * trace.shares[entry] * problem.inverse_capacity[link]
                routing.utilisation[period, link] += share


@compile_inner_loop
def _count_demand(problem: SteeringProblem, routing: Routing, demand: int, sign: np.intp) -> None:
    """Add `sign` times the changes and the policy of `demand` to the counts."""
    is_steered = False
    for period in range(len(routing.change_counts)):
        steps = routing.lists[demand, period]
        previous = routing.lists[demand, period - 1] if period else routing.initial_lists[demand]
        change_count = count_changes(problem.adjacency, problem.src[demand], previous, steps)
        routing.change_counts[period] += sign * change_count
        is_steered |= not is_direct_list(steps, problem.dst[demand])
    routing.policy_count[0] += sign * is_steered


@compile_inner_loop
def _index_demand(
    problem: SteeringProblem,
    routing: Routing,
    demand: int,
    lists: Indices,
    trace: Trace,
    is_member: np.bool,
) -> None:
    """Add `demand` to the sets that follow from its `lists`, or remove it from them."""
    sets = routing.demand_sets[:, demand >> 6]
    bit = np.uint64(1) << np.uint64(demand & 63)
    value = bit if is_member else np.uint64(0)
    for period in range(len(lists)):
        for link in trace.links[: trace_demand(problem, demand, period, lists[period], trace)]:
            sets[link] = sets[link] & ~bit | value
        if not is_direct_list(lists[period], problem.dst[demand]):
            sets[STEERED_SET] = sets[STEERED_SET] & ~bit | value
        previous = lists[period - 1] if period else routing.initial_lists[demand]
        if not is_same_list(previous, lists[period]):
            sets[CHANGING_SET] = sets[CHANGING_SET] & ~bit | value


@compile_inner_loop
def list_set_members(routing: Routing, row: int, members: Indices) -> int:
    """Write the demands in `routing.demand_sets[row]` to `members`, and return their count."""
    count = 0
    for index in range(routing.demand_sets.shape[1]):
        word = routing.demand_sets[row, index]
        while word:
            members[count] = 64 * index + np.intp(trailing_zeros(word))  # type: ignore[call-arg]
            word &= word - np.uint64(1)
            count += 1
    return count


@compile_inner_loop
def begin_transaction(routing: Routing, transaction: Transaction) -> None:
    for cell in transaction.cells[: transaction.cell_count[0]]:
        transaction.is_cell_saved[cell] = False
    transaction.cell_count[0] = 0
    transaction.demand_count[0] = 0
    copy_steps(routing.change_counts, transaction.old_change_counts)
    transaction.old_policy_count[0] = routing.policy_count[0]


@compile_inner_loop
def set_list(
    problem: SteeringProblem,
    routing: Routing,
    transaction: Transaction,
    placement: Placement,
    steps: Steps,
) -> None:
    """Give the demand of `placement` the list `steps` in its periods.

    A transaction holds at most `MAX_TRANSACTION_DEMANDS` demands.
    """
    demand, first, stop = placement
    lists = routing.lists[demand]
    index = 0
    while index < transaction.demand_count[0] and transaction.demands[index] != demand:
        index += 1
    if index == transaction.demand_count[0]:
        transaction.demand_count[0] += 1
        transaction.demands[index] = demand
        for period in range(len(lists)):
            copy_steps(lists[period], transaction.old_lists[index, period])
    _count_demand(problem, routing, demand, np.intp(-1))
    for period in range(first, stop):
        if not is_same_list(lists[period], steps):
            volume = problem.volumes[demand, period]
            _add_load(problem, routing, transaction, demand, period, -volume)
            copy_steps(steps, lists[period])
            _add_load(problem, routing, transaction, demand, period, volume)
    _count_demand(problem, routing, demand, np.intp(1))


@compile_inner_loop
def _add_load(
    problem: SteeringProblem,
    routing: Routing,
    transaction: Transaction,
    demand: int,
    period: int,
    volume: float,
) -> None:
    trace = transaction.trace
    utilisation = routing.utilisation[period]
    for entry in range(trace_demand(problem, demand, period, routing.lists[demand, period], trace)):
        link = trace.links[entry]
        cell = period * len(utilisation) + link
        if not transaction.is_cell_saved[cell]:
            transaction.is_cell_saved[cell] = True
            transaction.cells[transaction.cell_count[0]] = cell
            transaction.old_utilisation[transaction.cell_count[0]] = utilisation[link]
            transaction.cell_count[0] += 1
        utilisation[link] += volume * trace.shares[entry] * problem.inverse_capacity[link]


@compile_inner_loop
def get_cell_utilisation(routing: Routing, cell: int) -> float:
    return float(routing.utilisation.flat[cell])


@compile_inner_loop
def commit_transaction(
    problem: SteeringProblem, routing: Routing, transaction: Transaction
) -> None:
    trace = transaction.trace
    for index in range(transaction.demand_count[0]):
        demand = transaction.demands[index]
        _index_demand(problem, routing, demand, transaction.old_lists[index], trace, np.bool(False))
        _index_demand(problem, routing, demand, routing.lists[demand], trace, np.bool(True))


@compile_inner_loop
def roll_back_transaction(routing: Routing, transaction: Transaction) -> None:
    for index in range(transaction.cell_count[0]):
        routing.utilisation.flat[transaction.cells[index]] = transaction.old_utilisation[index]
    for index in range(transaction.demand_count[0]):
        lists = routing.lists[transaction.demands[index]]
        for period in range(len(lists)):
            copy_steps(transaction.old_lists[index, period], lists[period])
    copy_steps(transaction.old_change_counts, routing.change_counts)
    routing.policy_count[0] = transaction.old_policy_count[0]
