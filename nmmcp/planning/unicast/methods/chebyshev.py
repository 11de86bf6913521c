"""The thesis's exact method: lexicographic weighted Chebyshev programs, by number of LSPs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import inf
from random import Random
from time import monotonic

import numpy as np

from nmmcp.planning.run import Run
from nmmcp.planning.unicast.lp.mip import Mip, minimise_over_candidates
from nmmcp.planning.unicast.lp.program import Goal, ObjectiveWeights
from nmmcp.planning.unicast.lp.solver import Solver
from nmmcp.planning.unicast.methods.front import Front, Region, build_front, get_bounding_region
from nmmcp.planning.unicast.methods.walk import Walk, find_nearby_candidates
from nmmcp.planning.unicast.pathfinder import LinkPath
from nmmcp.planning.unicast.placement import (
    COST,
    EPSILON,
    LOAD_COST,
    LSPS,
    Placement,
    compute_relative_gap,
)
from nmmcp.planning.unicast.problem import UnicastProblem

type Minimise = Callable[[Goal], Placement | None]

# How far the reference point lies below the ideal one, as a share of each cost's range.
_REFERENCE_OFFSET = 1e-3


@dataclass(frozen=True)
class Ray:
    """`first` finds a weakly Pareto optimal point, and `second` one that is Pareto optimal."""

    first: Goal
    second: ObjectiveWeights

    def solve(self, minimise: Minimise, limits: Mapping[int, float]) -> Placement | None:
        """Solve both steps. The gap is the larger of theirs, or None if either has no bound."""
        if (weak := minimise(replace(self.first, limits=limits))) is None:
            return None
        no_worse = {
            objective: weak.objectives[objective] * (1 + EPSILON) for objective in (COST, LOAD_COST)
        }
        strong = minimise(Goal(self.second, {**limits, **no_worse}))
        if strong is None or strong.gap is None or weak.gap is None:
            return replace(strong or weak, gap=None)
        return replace(strong, gap=max(weak.gap, strong.gap))


EXTREME_RAYS = (Ray(Goal({LOAD_COST: 1}), {COST: 1}), Ray(Goal({COST: 1}), {LOAD_COST: 1}))


def build_rays(region: Region, count: int) -> list[Ray]:
    """Return `count` evenly spaced weighted Chebyshev goals, from just below `region.low`."""
    (width, height) = region.size
    (min_cost, min_load_cost) = region.low
    if width <= 100 * EPSILON * min_cost or height <= 100 * EPSILON * min_load_cost:
        return []
    rays = []
    for step in range(1, count + 1):
        cost_weight = step / (count + 1) / width
        load_cost_weight = (1 - step / (count + 1)) / height
        distances = [
            ({COST: cost_weight}, cost_weight * (min_cost - _REFERENCE_OFFSET * width)),
            (
                {LOAD_COST: load_cost_weight},
                load_cost_weight * (min_load_cost - _REFERENCE_OFFSET * height),
            ),
        ]
        rays.append(
            Ray(Goal({}, minimax_terms=distances), {COST: 1 / width, LOAD_COST: 1 / height})
        )
    return rays


# A proof needs every admissible path in the program.
_MAX_ENUMERATED_PATHS = 1000
# With at most this many paths, the proof is as fast as refining the estimates first.
_DIRECT_PROOF_PATHS = 100
# The default time limits of the proof and of the refinement.
_PROOF_SECONDS = 20
_REFINE_SECONDS = 10
_LSP_COUNTS_PER_RAY = 4
_FREE_FLOWS = 30
_OPTIMAL_GAP = 1e-6
_ACCEPTABLE_GAP = 1e-3


def solve_chebyshev(problem: UnicastProblem, run: Run) -> Front:
    search = _ChebyshevSearch(problem, run)
    search.estimate()
    paths = (
        problem.pathfinder.enumerate_paths(_MAX_ENUMERATED_PATHS)
        if run.get_remaining_seconds()
        else None
    )
    if paths is None or sum(map(len, paths)) > _DIRECT_PROOF_PATHS:
        search.refine()
    if paths and search.prove(paths):
        return build_front(search.proved, run)
    if paths or not run.get_remaining_seconds():
        reason = "branching did not finish; a longer time limit lets it go on"
    else:
        reason = f"a proof needs a problem with at most {_MAX_ENUMERATED_PATHS:,} admissible paths"
    run.warnings.append(f"the front is not proved Pareto optimal: {reason}")
    return build_front([*search.proved, *search.estimates, search.solver.start], run)


class _ChebyshevSearch:
    """Computes estimates first, so that a complete front exists at any timeout."""

    def __init__(self, problem: UnicastProblem, run: Run) -> None:
        self._problem = problem
        self._run = run
        self.solver = Solver(problem, run)
        self.estimates: list[Placement] = []
        self.proved: list[Placement] = []
        self._unlimited_solutions: list[tuple[Ray, Placement]] = []
        """Each ray's solution with no limit on LSPs, which is a bound for those with a limit."""

    def estimate(self) -> None:
        for ray in EXTREME_RAYS:
            self._estimate_ray(ray)
        if self.estimates:
            for ray in build_rays(get_bounding_region(self.estimates), self._run.points - 2):
                self._estimate_ray(ray)

    def _estimate_ray(self, ray: Ray) -> None:
        """Solve with no limit on LSPs, then merge LSPs greedily."""
        if self._run.check_timeout():
            return
        self._run.progress(
            "linear programs", 0.05 + 0.35 * len(self._unlimited_solutions) / self._run.points
        )
        if (unlimited := ray.solve(self.solver.minimise, {})) is None:
            return
        self._unlimited_solutions.append((ray, unlimited))
        self.estimates.append(unlimited)
        if self._run.check_timeout():
            return
        merged = []
        for routes in Walk(unlimited).merge_all(ray.first.evaluate_vector):
            merged.append(routes)
            if self._run.check_timeout():
                break
        steps = np.unique(np.linspace(0, len(merged), _LSP_COUNTS_PER_RAY + 1).round().astype(int))
        for step in steps[1:]:
            if self._run.check_timeout():
                return
            self._run.reserve_output_time()
            self.estimates.append(_with_gap(merged[step - 1].build_placement(), ray, unlimited))

    def prove(self, paths: list[list[LinkPath]]) -> bool:
        """On each ray, lower the LSP limit until it is infeasible. Return whether all is proved."""
        mip = Mip(self._problem, paths)
        deadline = self._compute_deadline(_PROOF_SECONDS, 1)

        def minimise(goal: Goal) -> Placement | None:
            return mip.minimise(goal, self._run, seconds=max(deadline - monotonic(), 0))

        def prove_ray(ray: Ray, max_lsps: float) -> bool:
            while found := ray.solve(minimise, self.solver.rejection_limits | {LSPS: max_lsps}):
                if found.max_utilisation > 1 + EPSILON:
                    return False
                if not _is_optimal(found):
                    self.estimates.append(found)
                    return False
                self.proved.append(replace(found, gap=0.0))
                max_lsps = found.lsps - 1
            return mip.status == "Infeasible"

        def prove_rays(rays: list[Ray], first_index: int) -> bool:
            for index, ray in enumerate(rays, first_index):
                self._run.progress("branching", 0.6 + 0.4 * index / self._run.points)
                unlimited_solutions = [
                    unlimited
                    for known_ray, unlimited in self._unlimited_solutions
                    if known_ray == ray and _is_optimal(unlimited)
                ]
                if self._run.check_timeout() or not prove_ray(
                    ray, unlimited_solutions[0].lsps if unlimited_solutions else inf
                ):
                    return False
            return True

        if not (prove_rays(list(EXTREME_RAYS), 0) and self.proved):
            return False
        # The exact extreme points can span a wider range than the estimates.
        return prove_rays(
            build_rays(get_bounding_region(self.proved), self._run.points - 2), len(EXTREME_RAYS)
        )

    def refine(self) -> None:
        """Solve a MIP over the split flows and a few others, where greedy merging left a gap."""
        tasks = []
        for ray, unlimited in self._unlimited_solutions:
            min_lsps = len(np.unique(unlimited.flows))
            for max_lsps in sorted({min_lsps, (min_lsps + unlimited.lsps) // 2} - {unlimited.lsps}):
                gaps = [
                    _with_gap(estimate, ray, unlimited).gap
                    for estimate in self.estimates
                    if estimate.lsps <= max_lsps
                ]
                if all(gap is None or gap > _ACCEPTABLE_GAP for gap in gaps):
                    tasks.append((ray, unlimited, max_lsps))
        deadline = self._compute_deadline(_REFINE_SECONDS, 0.5)
        random = Random(self._run.seed)
        unlimited_solutions = [unlimited for _, unlimited in self._unlimited_solutions]
        for index, (ray, unlimited, max_lsps) in enumerate(tasks):
            if self._run.check_timeout() or monotonic() > deadline:
                return
            self._run.progress("saving LSPs", 0.4 + 0.2 * index / len(tasks))
            candidates = find_nearby_candidates(unlimited, unlimited_solutions, _FREE_FLOWS, random)
            seconds = max(deadline - monotonic(), 0) / (len(tasks) - index)
            if found := minimise_over_candidates(
                unlimited, candidates, ray.first, max_lsps, self._run, seconds
            ):
                self.estimates.append(_with_gap(found, ray, unlimited))

    def _compute_deadline(self, default_seconds: float, share: float) -> float:
        """Return a stage's deadline: `share` of the remaining time, or else `default_seconds`."""
        remaining_seconds = self._run.get_remaining_seconds()
        return monotonic() + (
            share * remaining_seconds if remaining_seconds < inf else default_seconds
        )


def _is_optimal(placement: Placement) -> bool:
    return placement.gap is not None and placement.gap <= _OPTIMAL_GAP


def _with_gap(placement: Placement, ray: Ray, unlimited: Placement) -> Placement:
    """Return `placement` with its gap to the ray's bound, which holds for any number of LSPs."""
    if unlimited.gap is None:
        return replace(placement, gap=None)
    bound = ray.first.evaluate(unlimited) * (1 - unlimited.gap)
    return replace(placement, gap=compute_relative_gap(ray.first.evaluate(placement), bound))
