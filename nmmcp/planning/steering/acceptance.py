"""Whether a transaction improves a routing: its limits first, and then its utilisations."""

from typing import NamedTuple

from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.compilation import compile_inner_loop
from nmmcp.planning.steering.heap import Heap, push_item, remove_minimum
from nmmcp.planning.steering.lists import count_steps
from nmmcp.planning.steering.pricing import Penalty, compute_penalty
from nmmcp.planning.steering.routing import Routing, Transaction, get_cell_utilisation

UNLIMITED = 1 << 40
EQUAL_UTILISATION = 1e-10
"""Utilisations whose relative difference is at most this are equal."""


class Goal(NamedTuple):
    max_changes: Indices
    """By period."""
    max_policies: int
    sufficient_utilisation: float
    """Lower utilisations all count as this one."""


@compile_inner_loop
def count_excess(goal: Goal, change_counts: Indices, policy_count: int) -> int:
    """Return the number of changes and policies beyond the limits of `goal`."""
    excess = max(policy_count - goal.max_policies, 0)
    for period in range(len(change_counts)):
        excess += max(change_counts[period] - goal.max_changes[period], 0)
    return excess


@compile_inner_loop
def compute_penalty_ratio(
    routing: Routing, transaction: Transaction, goal: Goal, penalty: Penalty
) -> float:
    """Return the new norm of the changed cells divided by the old one, or 1 if none changed."""
    old_sum = new_sum = 0.0
    for index in range(transaction.cell_count[0]):
        old = max(transaction.old_utilisation[index], goal.sufficient_utilisation)
        new = get_cell_utilisation(routing, transaction.cells[index])
        new = max(new, goal.sufficient_utilisation)
        if abs(new - old) > EQUAL_UTILISATION * old:
            old_sum += compute_penalty(penalty, old)
            new_sum += compute_penalty(penalty, new)
    return (new_sum / old_sum) ** (0.5**penalty.squaring_count) if old_sum else 1.0


@compile_inner_loop
def find_first_difference(
    routing: Routing, transaction: Transaction, goal: Goal, old_heap: Heap, new_heap: Heap
) -> tuple[float, float]:
    """Return the old and new value where the descending utilisations first differ, or zeros."""
    size = len(old_heap.keys[:0])
    for index in range(transaction.cell_count[0]):
        old = max(transaction.old_utilisation[index], goal.sufficient_utilisation)
        new = get_cell_utilisation(routing, transaction.cells[index])
        new = max(new, goal.sufficient_utilisation)
        if abs(new - old) > EQUAL_UTILISATION * old:
            push_item(old_heap, size, -old, index)
            size = push_item(new_heap, size, -new, index)
    while size:
        old = -old_heap.keys[0]
        new = -new_heap.keys[0]
        if abs(new - old) > EQUAL_UTILISATION * old:
            return old, new
        remove_minimum(old_heap, size)
        size = remove_minimum(new_heap, size)
    return 0.0, 0.0


@compile_inner_loop
def is_simpler(routing: Routing, transaction: Transaction) -> bool:
    """Return whether the transaction lowers the number of changes plus the number of steps."""
    difference = 0
    for period in range(len(routing.change_counts)):
        difference += routing.change_counts[period] - transaction.old_change_counts[period]
        for index in range(transaction.demand_count[0]):
            difference += count_steps(routing.lists[transaction.demands[index], period])
            difference -= count_steps(transaction.old_lists[index, period])
    return difference < 0
