"""Minimises a goal by the LP, then by branching or local search if a flow has too many paths."""

from dataclasses import replace
from functools import cached_property

from nmmcp.planning.run import Run
from nmmcp.planning.unicast.lp.local_search import LocalSearch
from nmmcp.planning.unicast.lp.mip import Mip
from nmmcp.planning.unicast.lp.program import Goal
from nmmcp.planning.unicast.lp.relaxation import Relaxation, RelaxedSolution
from nmmcp.planning.unicast.placement import (
    COST,
    EPSILON,
    PEAK,
    REJECTED,
    Placement,
    build_cheapest_path_placement,
    compute_relative_gap,
)
from nmmcp.planning.unicast.problem import UnicastProblem

# The MIP is used only if every admissible path can be a candidate.
_MAX_MIP_PATHS = 300
_MAX_MIP_NODES = 500
_MIP_TIMEOUT_SECONDS = 5
# The local search's successive targets, as fractions above the LP's peak.
_PEAK_MARGINS = (0.001, 0.003, 0.009, 0.02, 0.05, 0.1, 0.2, 0.5, 1)


class Solver:
    """Runs admission once, and then minimises goals without rejecting more of any priority.

    With `allows_overload`, all traffic is admitted, and goals may use PEAK but not LOAD_COST.
    """

    def __init__(self, problem: UnicastProblem, run: Run, allows_overload: bool = False) -> None:
        self._problem = problem
        self._run = run
        self._allows_overload = allows_overload
        self.start = build_cheapest_path_placement(problem)
        """A feasible placement with the least rejected bandwidth found."""
        self.rejection_limits = dict.fromkeys(range(REJECTED, REJECTED + problem.level_count), 0.0)
        if not allows_overload and self.start.max_utilisation > 1:
            self._admit()
        self._solutions = [self.start]
        run.reserve_output_time()

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self.start, self._run, self._allows_overload)

    def _admit(self) -> None:
        """Minimise the rejected bandwidth lexicographically, by priority."""
        self._run.progress("admitting traffic", 0.02)
        search = LocalSearch(self.start, {COST: 1}, self._run)
        search.reject_overload()
        first = best = search.build_placement()
        relaxation = Relaxation(best, self._run)
        min_rejected: dict[int, float] = {}
        for level in self.rejection_limits:
            if best.objectives[level] > 0:
                relaxed = relaxation.minimise(Goal({level: 1}, dict(min_rejected)), best)
                best = relaxed.placement if relaxed else best
            min_rejected[level] = best.objectives[level]
        if len(best.find_oversplit_flows()):
            best = min(
                first,
                self._admit_unsplit(relaxation.dive(best), min_rejected),
                key=_round_rejections,
            )
        self.start = self._enforce_capacity(best)
        rejected = self.start.objectives
        self.rejection_limits = {level: rejected[level] for level in min_rejected}
        self._run.admission_complete = self._run.complete
        if self._run.complete and self._may_reject_too_much(min_rejected):
            self._run.warnings.append(
                "the limit on paths keeps out traffic that would fit if demands could split "
                "freely; the rejected bandwidth is the least found, and may not be the least"
            )

    def _may_reject_too_much(self, min_rejected: dict[int, float]) -> bool:
        rejected = self.start.objectives
        is_above_minimum = any(
            rejected[level] > minimum * (1 + 1e-6) for level, minimum in min_rejected.items()
        )
        return is_above_minimum and self.start.gap != 0

    def _admit_unsplit(self, relaxed: Placement, min_rejected: dict[int, float]) -> Placement:
        search = LocalSearch(relaxed, {COST: 1}, self._run)
        if not search.remove_overloads():
            search.reject_overload()
            search.readmit_traffic()
        best = search.build_placement()
        proved = True
        if self._mip is None:
            return best
        limits: dict[int, float] = {}
        for level in min_rejected:
            if best.objectives[level] > min_rejected[level] * (1 + EPSILON):
                found = self._solve_mip(Goal({level: 1}, dict(limits)))
                proved &= found is not None and found.gap == 0
                best = min(best, found or best, key=_round_rejections)
            limits[level] = best.objectives[level]
        return replace(best, gap=0.0 if proved else None)

    def minimise(self, goal: Goal) -> Placement | None:
        """Return the best placement found, or None if no earlier one is within the goal's limits.

        A result of local search may slightly exceed a limit on a cost, and its gap refers to the
        weighted sum of the costs that the LP solution minimises.
        """
        limits = goal.with_slack(EPSILON).limits
        goal = replace(goal, limits={**self.rejection_limits, **goal.limits})
        feasible = [
            solution
            for solution in self._solutions
            if all(solution.objectives[objective] <= amount for objective, amount in limits.items())
        ]
        if not feasible:
            return None
        best = min(feasible, key=goal.evaluate)
        relaxed = None if self._run.check_timeout() else self._relaxation.minimise(goal, best)
        if relaxed is None:
            return replace(best, gap=None)
        bound = goal.evaluate(relaxed.placement) - relaxed.absolute_gap
        found = relaxed.placement
        if len(found.find_oversplit_flows()) and (branched := self._solve_mip(goal)):
            found = min(branched, best, key=goal.evaluate)
            bound = max(bound, goal.evaluate(branched) * (1 - (branched.gap or 0)))
        elif len(found.find_oversplit_flows()):
            found = self._relaxation.dive(found)
        if len(found.find_oversplit_flows()) and PEAK in goal.weights:
            found = min(self._round_to_lowest_peak(found), best, key=goal.evaluate)
        elif len(found.find_oversplit_flows()):
            goal, found = Goal(relaxed.weights), self._round(found, relaxed, goal, best)
            bound = goal.evaluate(relaxed.placement) - relaxed.absolute_gap
        found = self._enforce_capacity(found)
        self._solutions.append(
            replace(found, gap=compute_relative_gap(goal.evaluate(found), bound))
        )
        self._run.reserve_output_time()
        return self._solutions[-1]

    @cached_property
    def _mip(self) -> Mip | None:
        paths = self._problem.pathfinder.enumerate_paths(_MAX_MIP_PATHS)
        return Mip(self._problem, paths, self._allows_overload) if paths else None

    def _solve_mip(self, goal: Goal) -> Placement | None:
        if self._mip is None or self._run.check_timeout():
            return None
        return self._mip.minimise(
            goal.with_slack(EPSILON / 10), self._run, _MAX_MIP_NODES, _MIP_TIMEOUT_SECONDS
        )

    def _round(
        self, split: Placement, relaxed: RelaxedSolution, goal: Goal, best: Placement
    ) -> Placement:
        """Round `split`, or use `best` if the rounding overloads a link, and improve the result."""
        peak = goal.limits.get(PEAK, 1)
        search = LocalSearch(split, relaxed.weights, self._run, peak)
        if not search.remove_overloads():
            search = LocalSearch(best, relaxed.weights, self._run, peak)
        search.minimise_cost()
        return search.build_placement()

    def _round_to_lowest_peak(self, split: Placement) -> Placement:
        search = LocalSearch(split, {}, self._run)
        best = search.build_placement()
        for margin in _PEAK_MARGINS:
            if best.max_utilisation <= (peak := split.max_utilisation * (1 + margin)):
                break
            search.set_peak(peak)
            search.remove_overloads()
            best = min(
                best, search.build_placement(), key=lambda placement: placement.max_utilisation
            )
        return best

    def _enforce_capacity(self, placement: Placement) -> Placement:
        """Remove overloads on low-capacity links, which the solver's absolute tolerance allows."""
        if self._allows_overload or (peak := placement.max_utilisation) <= 1 + EPSILON / 1e4:
            return placement
        if peak <= 1 + EPSILON / 2:
            return replace(placement, bandwidth=placement.bandwidth / peak)
        search = LocalSearch(placement, {}, self._run)
        search.reject_overload()
        return replace(search.build_placement(), gap=placement.gap)


def _round_rejections(placement: Placement) -> list[float]:
    """Return the rejected bandwidth of each level, rounded for lexicographic comparison."""
    return [float(f"{amount:.7g}") for amount in placement.objectives[REJECTED:]]
