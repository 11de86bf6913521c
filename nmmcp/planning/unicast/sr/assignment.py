"""A routing in which each demand has one list for all periods, addressed by its changed lists."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.greedy_moves import assign_lists
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.rerouting import allocate_workspace
from nmmcp.planning.steering.routing import build_routing

type StepList = tuple[int, ...]
"""A row of steps, with its padding."""
type Changes = dict[int, StepList]
"""The lists that differ from the initial lists, by demand. In a plan, these are the policies."""


class Snapshot(NamedTuple):
    """The changes after a number of moves. Snapshots of one search share its log."""

    start: Changes
    moves: list[tuple[int, StepList | None]]
    """Each demand with its new list, or None for its initial list."""
    move_count: int

    def build_changes(self) -> Changes:
        changes = self.start | dict(self.moves[: self.move_count])
        return {demand: steps for demand, steps in changes.items() if steps}


def list_differences(
    old: Mapping[int, StepList], new: Mapping[int, StepList], initial_lists: Indices
) -> tuple[Indices, Indices]:
    """Return the demands whose list differs between `old` and `new`, and their lists in `new`."""
    restored = sorted(old.keys() - new.keys())
    changed = [demand for demand, steps in new.items() if old.get(demand) != steps]
    lists = np.array([new[demand] for demand in changed], np.intp)
    return (
        np.array(restored + changed, np.intp),
        np.concatenate([initial_lists[restored], lists.reshape(-1, initial_lists.shape[1])]),
    )


class Assignment:
    def __init__(self, problem: SteeringProblem, initial_lists: Indices) -> None:
        self.problem = problem
        self.routing = build_routing(problem, initial_lists)
        self.workspace = allocate_workspace(problem, self.routing)
        self.changes: Changes = {}

    def assign(self, changes: Mapping[int, StepList]) -> None:
        """Replace `changes`. The time grows with the number of lists that differ."""
        demands, lists = list_differences(self.changes, changes, self.routing.initial_lists)
        assign_lists(self.problem, self.routing, self.workspace, demands, lists)
        self.changes = dict(changes)
