"""The journal paper's MIP, unmodified, on HiGHS: the planner's baseline and test oracle."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import inf
from typing import Any, NamedTuple

import highspy
import numpy as np

# The load cost is at least slope * load - offset * capacity, for each of these.
LINES = ((1, 0), (2, 0.5), (5, 2.3), (15, 9.3), (60, 45.3), (300, 261.3))
COST, LOAD_COST = 0, 1
_SLACK = 1 + 1e-9

Point = tuple[float, float]


class Trunk(NamedTuple):
    bandwidth: float
    paths: Sequence[Sequence[str]]


class PlainMip:
    """One model for all points, so that only the solving is repeated."""

    def __init__(
        self,
        capacity: Mapping[str, float],
        cost: Mapping[str, float],
        trunks: Sequence[Trunk],
        max_paths: int,
        gap: float = 1e-4,
    ) -> None:
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)
        self._highs.setOptionValue("mip_rel_gap", gap)
        costs, load_costs = {self._add_column(): -1.0}, {self._add_column(): -1.0}
        crossing: dict[str, dict[int, float]] = defaultdict(dict)
        for trunk in trunks:
            amounts = [self._add_column() for _ in trunk.paths]
            used = [self._add_column(1) for _ in trunk.paths]
            self._add_row(trunk.bandwidth, dict.fromkeys(amounts, 1), trunk.bandwidth)
            self._add_row(-inf, dict.fromkeys(used, 1), max_paths)
            for path, x, y in zip(trunk.paths, amounts, used, strict=True):
                self._highs.changeColIntegrality(y, highspy.HighsVarType.kInteger)
                self._add_row(-inf, {x: 1, y: -trunk.bandwidth}, 0)
                costs[x] = sum(cost[link] for link in path)
                for link in path:
                    crossing[link][x] = 1
        for link, paths in crossing.items():
            load, phi = self._add_column(capacity[link]), self._add_column()
            self._add_row(0, {**paths, load: -1}, 0)
            load_costs[phi] = 1
            for slope, offset in LINES:
                self._add_row(-inf, {load: slope, phi: -1}, offset * capacity[link])
        self._add_row(0, costs, 0)
        self._add_row(0, load_costs, 0)

    def _add_column(self, maximum: float = inf) -> int:
        self._highs.addVar(0, maximum)
        return int(self._highs.getNumCol()) - 1

    def _add_row(self, minimum: float, terms: Mapping[int, float], maximum: float) -> None:
        columns, weights = np.array([*terms], np.int32), np.array([*terms.values()], float)
        self._highs.addRow(minimum, maximum, len(terms), columns, weights)

    def minimize(self, weights: Point, maximum: Point = (inf, inf)) -> Point | None:
        """The cost and the load cost at the optimum, or None if nothing is within the limits."""
        for column in (COST, LOAD_COST):
            self._highs.changeColCost(column, weights[column])
            self._highs.changeColBounds(column, 0, maximum[column] * _SLACK)
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        cost, load_cost = self._highs.getSolution().col_value[:2]
        return cost, load_cost

    def run_pass(self, points: int, maximum: Point = (inf, inf)) -> list[Point]:
        """The pay-off table, then the constraint method: steps 2 and 3 of MCC."""
        least_cost = self.minimize((1, 0), maximum)
        least_load_cost = least_cost and self.minimize((0, 1), maximum)
        if not (least_cost and least_load_cost):
            return []
        least_cost = self.minimize((0, 1), (least_cost[COST], maximum[LOAD_COST])) or least_cost
        least_load_cost = (
            self.minimize((1, 0), (maximum[COST], least_load_cost[LOAD_COST])) or least_load_cost
        )
        limits = np.linspace(least_cost[COST], least_load_cost[COST], points)[1:-1].tolist()
        between = [self.minimize((1e-5, 1), (limit, maximum[LOAD_COST])) for limit in limits]
        return [least_cost, *filter(None, between), least_load_cost]

    def run_mcc(self, points: int = 10) -> list[Point]:
        if not (front := self.run_pass(points)):
            return []
        (low1, high2), (high1, low2) = front[0], front[-1]
        for share1, share2 in ((0.25, 0.25), (0.25, 0.75), (0.75, 0.25), (0.75, 0.75)):
            corner = low1 + share1 * (high1 - low1), low2 + share2 * (high2 - low2)
            if closer := self.run_pass(points, corner):
                return front + closer
        return front
