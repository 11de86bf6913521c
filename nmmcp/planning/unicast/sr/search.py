"""Runs greedy rounds of the compiled search, and follows the changes and the peak move by move."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.run import Run
from nmmcp.planning.steering.acceptance import UNLIMITED, Goal
from nmmcp.planning.steering.greedy_moves import (
    Round,
    allocate_candidates,
    improve_lists,
    restore_lists,
)
from nmmcp.planning.steering.optimiser import refine_routing
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.repair import find_inadmissible_lists
from nmmcp.planning.unicast.sr.assignment import Assignment, Changes, Snapshot, StepList
from nmmcp.planning.unicast.sr.scenarios import FailureScenarios

_SEARCHES_PER_ROUND = 100
_TOLERANCE = 0.02
_ADJACENCY_EXPANSIONS = 1000
_FORCED_SQUARING_COUNT = 3
_FORCED_EXPANSIONS = 2000
_FORCED_BATCH_SIZE = 32
_NO_DEMANDS = np.zeros(0, np.intp)


class Effort(NamedTuple):
    """How a round trades speed against the number of changes. See `Round`."""

    max_expansions: int
    reroute_cost: float
    min_relative_gain: float


class PolicySearch:
    """Methods that yield do so after each move, and must be run to their end."""

    def __init__(
        self,
        problem: SteeringProblem,
        initial_lists: Indices,
        scenarios: FailureScenarios | None = None,
    ) -> None:
        """`problem` is the intact network. The peak also covers the failures of `scenarios`."""
        self.problem = problem
        self.initial_lists = initial_lists
        self.squaring_count = _FORCED_SQUARING_COUNT
        self.work = 0.0
        """A deterministic measure of the time spent, in about microseconds."""
        self.work_per_search = (
            20 + (len(problem.background) + 10 * len(problem.carries_transit)) / 18
        )
        self._scenarios = scenarios
        self._set_problem(problem, {})
        self.needs_change: Mask = self._find_inadmissible_lists()
        """The demands whose initial list violates their bounds, or cannot be used."""
        self.start_from({})

    @property
    def changes(self) -> Changes:
        return self._assignment.changes

    def get_snapshot(self) -> Snapshot:
        return Snapshot(self._start, self._moves, len(self._moves))

    def compute_exact_peak(self) -> float:
        """Unlike `peak`, it includes the failures that are not yet periods of the search."""
        if not self._scenarios:
            return self.peak
        self.work += self.work_per_search
        return self._scenarios.compute_peak(self.changes, self.peak)

    def start_from(self, changes: Changes) -> None:
        self._assignment.assign(changes)
        self._candidates.gain_ratios[:] = 1
        self._start = dict(changes)
        self._moves: list[tuple[int, StepList | None]] = []
        self._read_peak()

    def select_admissible_changes(self, changes: Changes) -> Changes:
        self.start_from(changes)
        is_inadmissible = self._find_inadmissible_lists()
        return {demand: steps for demand, steps in changes.items() if not is_inadmissible[demand]}

    def force_changes(self, demands: Sequence[int], max_changes: float) -> Iterator[None]:
        """Give `demands` admissible lists where one is found. Yields after each batch."""
        self.squaring_count = _FORCED_SQUARING_COUNT
        for start in range(0, len(demands), _FORCED_BATCH_SIZE):
            settings = self._build_round(Effort(_FORCED_EXPANSIONS, 1, 0), max_changes, 0)
            batch = np.array(demands[start : start + _FORCED_BATCH_SIZE], np.intp)
            for _ in self._run_round(settings, batch):
                pass
            yield

    def improve(self, effort: Effort, max_changes: float, sufficient_peak: float) -> Iterator[None]:
        self._update_scenarios()
        yield from self._run_round(self._build_round(effort, max_changes, sufficient_peak))

    def restore(self, count: int) -> Iterator[None]:
        """Undo up to `count` changes whose loss is least."""
        self._update_scenarios()
        demands = np.array([*self.changes], np.intp)
        settings = self._build_round(Effort(0, 1, 0), len(self.changes) - count, 0)
        self.work += len(demands) * self._period_count * 2
        assignment = self._assignment
        move_count = restore_lists(
            assignment.problem,
            assignment.routing,
            assignment.workspace,
            self._candidates,
            settings,
            demands[~self.needs_change[demands]],
        )
        yield from self._follow_moves(move_count)

    def run_chains(
        self, chain_count: int, max_policies: float, sufficient_peak: float, run: Run
    ) -> None:
        """Lower the peak with ejection chains, which ignore failures and initial lists."""
        goal = Goal(np.array([UNLIMITED]), int(min(max_policies, UNLIMITED)), 0.0)
        routing = refine_routing(
            self.problem, goal, self._assignment.routing, run, chain_count, sufficient_peak
        )
        lists = routing.lists[:, 0]
        demands = np.flatnonzero((lists != self.initial_lists).any(axis=1))
        self.start_from(
            dict(zip(demands.tolist(), map(tuple, lists[demands].tolist()), strict=True))
        )

    def reset_scenarios(self) -> None:
        """Take up a change in the periods of `scenarios`."""
        assert self._scenarios
        self._set_problem(self._scenarios.build_problem(), self.changes)
        limits = self._scenarios.list_peak_limits()
        self._candidates.max_utilisation[1:] = limits
        self._period_count = 1 + limits.count(inf)
        self._read_peak()

    def _set_problem(self, problem: SteeringProblem, changes: Changes) -> None:
        self._assignment = assignment = Assignment(problem, self.initial_lists)
        assignment.assign(changes)
        search = assignment.workspace.search
        search = search._replace(tolerance=_TOLERANCE, adjacency_expansions=_ADJACENCY_EXPANSIONS)
        assignment.workspace = assignment.workspace._replace(search=search)
        self._candidates = allocate_candidates(assignment.routing)
        self._period_count = len(problem.rows)
        self.work += problem.volumes.size / 2

    def _update_scenarios(self) -> None:
        if self._scenarios and (added_count := self._scenarios.add_worst(self.changes, self.peak)):
            self.work += added_count * len(self.problem.carries_transit) ** 2 / 4
            self.reset_scenarios()

    def _find_inadmissible_lists(self) -> Mask:
        return find_inadmissible_lists(self._assignment.problem, self._assignment.routing)[:, 0]

    def _read_peak(self) -> None:
        utilisation = self._assignment.routing.utilisation
        self.peak = float(utilisation[: self._period_count].max(initial=0))

    def _count_new_changes(self, max_changes: float) -> int:
        return int(min(max_changes, UNLIMITED)) - len(self.changes)

    def _build_round(self, effort: Effort, max_changes: float, sufficient_peak: float) -> Round:
        return Round(
            period_count=self._period_count,
            squaring_count=self.squaring_count,
            max_new_changes=self._count_new_changes(max_changes),
            sufficient_peak=float(sufficient_peak),
            max_searches=_SEARCHES_PER_ROUND,
            max_expansions=effort.max_expansions,
            reroute_cost=float(effort.reroute_cost),
            min_relative_gain=float(effort.min_relative_gain),
        )

    def _run_round(self, settings: Round, forced_demands: Indices = _NO_DEMANDS) -> Iterator[None]:
        assignment = self._assignment
        move_count, search_count = improve_lists(
            assignment.problem,
            assignment.routing,
            assignment.workspace,
            self._candidates,
            settings,
            forced_demands,
        )
        self.work += (search_count + 2) * self.work_per_search * (1 + (self._period_count - 1) / 5)
        self.work += len(self.initial_lists) / 50
        yield from self._follow_moves(move_count)

    def _follow_moves(self, move_count: int) -> Iterator[None]:
        """Bring `changes` and `peak` up to date with the routing, one move at a time."""
        demands = self._candidates.moved_demands[:move_count]
        lists = self._assignment.routing.lists[demands, 0]
        is_initial = (lists == self.initial_lists[demands]).all(axis=1)
        peaks = self._candidates.moved_peaks[:move_count]
        changes = self.changes
        old_changes = dict(changes) if self._scenarios else changes
        for demand, steps, is_restored, peak in zip(
            demands.tolist(), lists.tolist(), is_initial.tolist(), peaks.tolist(), strict=True
        ):
            if is_restored:
                del changes[demand]
            else:
                changes[demand] = tuple(steps)
            self._moves.append((demand, changes.get(demand)))
            self.peak = peak
            yield
        if self._scenarios and self._scenarios.add_exceeded_limits(changes):
            self.start_from(old_changes)
            self.reset_scenarios()
