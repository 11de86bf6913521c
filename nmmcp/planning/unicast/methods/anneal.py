"""The thesis's simulated annealing: one search per band of routing cost, with a shared archive."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from math import inf, log
from operator import lt, mul, sub
from random import Random
from statistics import median

import numpy as np

from nmmcp.planning.pareto import ParetoSet, find_most_crowded
from nmmcp.planning.run import Run
from nmmcp.planning.unicast.lp.program import Goal
from nmmcp.planning.unicast.lp.solver import Solver
from nmmcp.planning.unicast.methods.front import Front, build_front, select_diverse
from nmmcp.planning.unicast.methods.walk import (
    ObjectiveVector,
    Shift,
    Walk,
    WalkSnapshot,
    find_nearby_candidates,
)
from nmmcp.planning.unicast.pathfinder import Candidates
from nmmcp.planning.unicast.placement import COST, EPSILON, LOAD_COST, LSPS, Placement
from nmmcp.planning.unicast.problem import UnicastProblem

# The thesis's weights δ3 and δ2, of cost, load cost and LSPs.
_BALANCE_WEIGHTS = (0.05, 0.9, 0.05)
_FEW_LSPS_WEIGHTS = (0.05, 0.475, 0.475)
_MAX_ENUMERATED_PATHS = 2000
_MAX_MOVABLE_FLOWS = 150
# The thesis's settings: θ, the moves at each temperature, and the cooling factor.
_MERGE_PROBABILITY = 0.6
_MOVES_PER_TEMPERATURE = 250
_COOLING_FACTOR = 0.95

_TEMPERATURE_STEPS = 90
_CALIBRATION_MOVES = 50


class Archive:
    """The non-dominated placements so far, with at most `size` for each number of LSPs."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._front = ParetoSet[tuple[ObjectiveVector, WalkSnapshot]](3, EPSILON)

    def add(self, vector: ObjectiveVector, take_snapshot: Callable[[], WalkSnapshot]) -> None:
        """Add `vector` unless it is dominated. `take_snapshot` is called only if it is added."""
        if self._front.is_dominated(vector):
            return
        self._front.insert(vector, (vector, take_snapshot()))
        members = enumerate(self._front.members)
        peers = sorted(
            (other[:LSPS], index) for index, (other, _) in members if other[LSPS] == vector[LSPS]
        )
        if len(peers) > self._size:
            _, index = peers[find_most_crowded(np.array([costs for costs, _ in peers]))]
            self._front.remove(index)

    def __iter__(self) -> Iterator[tuple[ObjectiveVector, WalkSnapshot]]:
        return iter(
            sorted(self._front.members, key=lambda member: (member[0][LSPS], member[0][COST]))
        )


def solve_anneal(problem: UnicastProblem, run: Run) -> Front:
    starts = _find_starting_points(problem, run)
    archive = Archive(run.points)
    random = Random(run.seed)
    for start in starts:
        _archive_merges(start, archive, run)
    ranges = _compute_ranges([vector for vector, _ in archive], len(starts))
    all_paths = (
        problem.pathfinder.enumerate_paths(_MAX_ENUMERATED_PATHS)
        if run.get_remaining_seconds()
        else None
    )
    band_count = pairwise([0, *(start.cost for start in starts)])
    searches = [
        (start, band, _BALANCE_WEIGHTS) for start, band in zip(starts, band_count, strict=True)
    ]
    # The last searches have no band, since a plan with few LSPs can cost more than any start.
    searches += [
        (starts[index], (0, inf), _FEW_LSPS_WEIGHTS) for index in (0, len(starts) // 2, -1)
    ]
    for index, (start, band, shares) in enumerate(searches):
        if run.check_timeout():
            break
        run.progress("annealing", 0.4 + 0.6 * index / len(searches))
        if all_paths:
            candidates = dict(enumerate(all_paths))
        else:
            candidates = find_nearby_candidates(start, starts, _MAX_MOVABLE_FLOWS, random)
        weights = [share / size for share, size in zip(shares, ranges, strict=True)]
        Annealer(Walk(start), candidates, band, weights, random).search(archive, run)
    run.warnings.append("annealing is a heuristic: its solutions are not proved Pareto optimal")
    vectors, routes = zip(*archive, strict=True)
    kept = [routes[index].build_placement() for index in select_diverse(vectors, problem, run)]
    return build_front(kept, run)


def _find_starting_points(problem: UnicastProblem, run: Run) -> list[Placement]:
    """Return the minimum load cost under evenly spaced cost limits, sorted by cost."""
    solver = Solver(problem, run)

    def minimise(objective: int, limits: dict[int, float], progress: float) -> Placement | None:
        run.progress("starting points", 0.05 + 0.35 * progress)
        return None if run.check_timeout() else solver.minimise(Goal({objective: 1}, limits))

    balanced = minimise(LOAD_COST, {}, 0) or solver.start
    balanced = minimise(COST, {LOAD_COST: balanced.load_cost}, 0) or balanced
    cheapest = minimise(COST, {}, 0) or solver.start
    limits = np.linspace(cheapest.cost, balanced.cost, run.points)[:-1].tolist()
    found = [
        minimise(LOAD_COST, {COST: max_cost}, index / run.points)
        for index, max_cost in enumerate(limits)
    ]
    by_cost = {
        float(f"{placement.cost:.9g}"): placement
        for placement in [cheapest, *found, balanced]
        if placement
    }
    return [by_cost[cost] for cost in sorted(by_cost)]


def _archive_merges(start: Placement, archive: Archive, run: Run) -> None:
    """Archive `start` and its greedy merges, which a walk over thousands of flows would miss."""
    archive.add((start.cost, start.load_cost, start.lsps), lambda: WalkSnapshot(start, {}))
    if run.check_timeout():
        return
    walk = Walk(start)
    for _ in walk.merge_all(lambda after: after[LOAD_COST]):
        archive.add(walk.objectives, walk.take_snapshot)
        run.reserve_output_time()
        if run.check_timeout():
            break


def _compute_ranges(vectors: list[ObjectiveVector], band_count: int) -> ObjectiveVector:
    cost, load_cost, lsps = np.ptp(vectors, axis=0).tolist()
    return (
        cost / band_count or vectors[0][COST] or 1,
        load_cost or vectors[0][LOAD_COST] or 1,
        int(lsps) or 1,
    )


class Annealer:
    """One annealing run within a cost `band`. The energy is the objectives' sum by `weights`."""

    def __init__(
        self,
        walk: Walk,
        candidates: Candidates,
        band: tuple[float, float],
        weights: Sequence[float],
        random: Random,
    ) -> None:
        self._walk = walk
        self._candidates = candidates
        self._band = band
        self._random = random
        self._weights = weights
        self._movable = [
            flow for flow, paths in candidates.items() if len(paths) > 1 and walk.routes[flow]
        ]

    def search(self, archive: Archive, run: Run) -> None:
        if not self._movable:
            return
        walk = self._walk
        (low, high) = self._band
        moves = min(
            _MOVES_PER_TEMPERATURE, 3 * sum(len(self._candidates[flow]) for flow in self._movable)
        )
        temperature = self._estimate_initial_temperature()
        for _ in range(_TEMPERATURE_STEPS):
            if run.check_timeout():
                return
            for _ in range(moves):
                if (shift := self._draw_biased_shift()) is None:
                    continue
                if any(map(lt, shift.after, walk.objectives, strict=False)):
                    archive.add(shift.after, partial(walk.take_snapshot, shift))
                # An increase is accepted with probability exp(-increase / temperature).
                max_increase = temperature * self._random.expovariate(1)
                is_in_band = low * (1 - EPSILON) <= shift.after[COST] <= high * (1 + EPSILON)
                if is_in_band and self._compute_energy_change(shift) <= max_increase:
                    walk.apply_shift(shift)
            temperature *= _COOLING_FACTOR

    def _estimate_initial_temperature(self) -> float:
        """Return the temperature at which the median increase is accepted with probability 0.5."""
        shifts = [self._draw_uniform_shift() for _ in range(_CALIBRATION_MOVES)]
        changes = [abs(self._compute_energy_change(shift)) for shift in shifts if shift]
        return median([change for change in changes if change > 0] or [1]) / log(2)

    def _compute_energy_change(self, shift: Shift) -> float:
        changes = map(sub, shift.after, self._walk.objectives, strict=False)
        return float(sum(map(mul, self._weights, changes, strict=False)))

    def _draw_biased_shift(self) -> Shift | None:
        """Return a merge with probability θ, if the drawn one is feasible, else a uniform shift."""
        walk = self._walk
        random = self._random
        if walk.split_flows and random.random() < _MERGE_PROBABILITY:
            flow = random.choice(walk.split_flows)
            if merge := walk.propose_full_shift(flow, *random.sample(list(walk.routes[flow]), 2)):
                return merge
        return self._draw_uniform_shift()

    def _draw_uniform_shift(self) -> Shift | None:
        walk = self._walk
        random = self._random
        flow = random.choice(self._movable)
        old = random.choice(list(walk.routes[flow]))
        new = random.choice(self._candidates[flow])
        if old == new:
            return None
        # A full shift equals several pivots, passing the breakpoints in between.
        if random.random() < 0.5:
            return walk.propose_full_shift(flow, old, new)
        return walk.propose_pivot(flow, old, new, self._band)
