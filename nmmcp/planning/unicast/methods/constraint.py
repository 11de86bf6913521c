"""MCC and MCM: each samples the whole front, and then its best priority region."""

from collections.abc import Callable
from dataclasses import replace

from nmmcp.planning.run import Run
from nmmcp.planning.unicast.lp.program import Goal
from nmmcp.planning.unicast.lp.solver import Solver
from nmmcp.planning.unicast.methods.front import (
    Front,
    Region,
    choose_compromise,
    get_bounding_region,
    list_priority_regions,
)
from nmmcp.planning.unicast.placement import COST, LOAD_COST, Placement, filter_non_dominated
from nmmcp.planning.unicast.problem import UnicastProblem

type GoalFactory = Callable[[Region, float], Goal]
"""Builds the goal for the point at a given fraction of a region, from its low-cost end."""

# The weight of the objective that only breaks ties, so that no point is weakly dominated.
TIE_BREAK = 1e-5
_COSTS = (COST, LOAD_COST)


def _trace_front(problem: UnicastProblem, run: Run, build_goal: GoalFactory) -> Front:
    tracer = _FrontTracer(problem, run, build_goal)
    tracer.solve_payoff_table()
    tracer.sample_between("first pass", tracer.get_front())
    if len(tracer.get_front()) > 1:
        for region in list_priority_regions(get_bounding_region(tracer.get_front()))[:-1]:
            if extremes := tracer.find_extremes_in(region):
                tracer.sample_between("second pass", extremes)
                break
    front = tracer.get_front()
    return Front(front, choose_compromise(front), get_bounding_region(front).low)


class _FrontTracer:
    def __init__(self, problem: UnicastProblem, run: Run, build_goal: GoalFactory) -> None:
        self._solver = Solver(problem, run)
        self._run = run
        self._build_goal = build_goal
        self._found: list[Placement] = []
        self._solve_count = 0

    def get_front(self) -> list[Placement]:
        return filter_non_dominated(self._found or [self._solver.start], _COSTS)

    def solve_payoff_table(self) -> None:
        for first, second in (_COSTS[::-1], _COSTS):
            self._minimise_lexicographically("pay-off table", first, second, {})

    def find_extremes_in(self, region: Region) -> list[Placement]:
        """Return the two extreme points of the front within `region`, or an empty list."""
        most_balanced = self._minimise_lexicographically(
            "second pass", LOAD_COST, COST, {COST: region.high.cost}
        )
        if most_balanced is None or most_balanced.load_cost > region.high.load_cost:
            return []
        cheapest = self._minimise_lexicographically(
            "second pass", COST, LOAD_COST, {LOAD_COST: region.high.load_cost}
        )
        return filter_non_dominated([cheapest or most_balanced, most_balanced], _COSTS)

    def sample_between(self, stage: str, extremes: list[Placement]) -> None:
        if len(extremes) > 1:
            for point in range(1, self._run.points - 1):
                self._minimise(
                    stage,
                    self._build_goal(get_bounding_region(extremes), point / (self._run.points - 1)),
                )

    def _minimise_lexicographically(
        self, stage: str, first: int, second: int, limits: dict[int, float]
    ) -> Placement | None:
        """Minimise the objective `first`, and then `second` without worsening `first`."""
        if (best := self._minimise(stage, Goal({first: 1}, limits))) is None:
            return None
        tied = self._minimise(stage, Goal({second: 1}, {first: best.objectives[first]}))
        if tied is None or tied.gap is None or best.gap is None:
            return best
        self._found[-2:] = replace(tied, gap=max(tied.gap, best.gap)), best
        return self._found[-2]

    def _minimise(self, stage: str, goal: Goal) -> Placement | None:
        if self._run.check_timeout():
            return None
        self._solve_count += 1
        self._run.progress(stage, min(self._solve_count / (2 * self._run.points + 6), 0.99))
        if found := self._solver.minimise(goal):
            self._found.append(found)
        return found


def solve_mcc(problem: UnicastProblem, run: Run) -> Front:
    """The constraint method: the least load cost under evenly spaced limits on the cost."""
    return _trace_front(problem, run, _build_mcc_goal)


def _build_mcc_goal(region: Region, fraction: float) -> Goal:
    width, height = region.size
    weights = {LOAD_COST: 1, COST: TIE_BREAK * height / width}
    return Goal(weights, {COST: region.low.cost + fraction * width})


def solve_mcm(problem: UnicastProblem, run: Run) -> Front:
    """The normalised normal constraint method, whose points are spread more evenly."""
    return _trace_front(problem, run, _build_mcm_goal)


def _build_mcm_goal(region: Region, fraction: float) -> Goal:
    """Return the goal that optimises along a normal to the line between the extreme points.

    The paper minimises F2 subject to F1/width - F2/height <= offset, where the loads bound F2 only
    from below. That equals minimising max(F2/height, F1/width - offset).
    """
    width, height = region.size
    offset = region.low.cost / width - region.low.load_cost / height + 2 * fraction - 1
    return Goal(
        {COST: TIE_BREAK / width, LOAD_COST: TIE_BREAK / height},
        minimax_terms=[({COST: 1 / width}, offset), ({LOAD_COST: 1 / height}, 0)],
    )
