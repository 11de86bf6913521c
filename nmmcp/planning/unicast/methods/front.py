"""The Pareto front that a method returns, and the paper's choice of a compromise on it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmmcp.planning.pareto import find_most_crowded
from nmmcp.planning.run import Run
from nmmcp.planning.unicast.placement import (
    COST,
    LOAD_COST,
    LSPS,
    CostPoint,
    Placement,
    filter_non_dominated,
)
from nmmcp.planning.unicast.problem import UnicastProblem


@dataclass(frozen=True)
class Front:
    placements: Sequence[Placement]
    """Mutually non-dominated."""
    chosen: int = 0
    ideal: CostPoint | None = None
    """The minimum cost and load cost, for RV1 and RV2, if the method computed them."""


class Region(NamedTuple):
    low: CostPoint
    high: CostPoint

    @property
    def size(self) -> CostPoint:
        return CostPoint(self.high.cost - self.low.cost, self.high.load_cost - self.low.load_cost)

    def includes(self, placement: Placement) -> bool:
        """Return whether both costs of `placement` are at most `high`."""
        costs = placement.cost, placement.load_cost
        return all(cost <= limit * (1 + 1e-8) for cost, limit in zip(costs, self.high, strict=True))

    def compute_distance(self, placement: Placement) -> float:
        """Return the Chebyshev distance from `low`, with the region scaled to a unit square."""
        axes = zip((placement.cost, placement.load_cost), self.low, self.high, strict=True)
        return max((cost - low) / (high - low) if high > low else 0 for cost, low, high in axes)


def list_priority_regions(bounds: Region) -> list[Region]:
    """Return the paper's regions A, B1, B2, C and D.

    The best quarter of each cost's range is requested, and the best three quarters are acceptable.
    """

    def interpolate(share: float) -> CostPoint:
        return CostPoint(
            bounds.low.cost + share * bounds.size.cost,
            bounds.low.load_cost + share * bounds.size.load_cost,
        )

    ideal = bounds.low
    requested = interpolate(0.25)
    acceptable = interpolate(0.75)
    return [
        Region(ideal, requested),
        Region(
            CostPoint(ideal.cost, requested.load_cost),
            CostPoint(requested.cost, acceptable.load_cost),
        ),
        Region(
            CostPoint(requested.cost, ideal.load_cost),
            CostPoint(acceptable.cost, requested.load_cost),
        ),
        Region(requested, acceptable),
        bounds,
    ]


def get_bounding_region(front: Sequence[Placement]) -> Region:
    costs = [placement.cost for placement in front]
    load_costs = [placement.load_cost for placement in front]
    return Region(CostPoint(min(costs), min(load_costs)), CostPoint(max(costs), max(load_costs)))


def choose_compromise(front: Sequence[Placement]) -> int:
    """Return the index of the placement nearest to `low` in the first non-empty region."""
    region = next(
        region
        for region in list_priority_regions(get_bounding_region(front))
        if any(map(region.includes, front))
    )
    inside = [index for index, placement in enumerate(front) if region.includes(placement)]
    return min(inside, key=lambda index: region.compute_distance(front[index]))


# A plan lists every route of every solution, so a large matrix gets fewer solutions.
_MAX_ROUTES_PER_PLAN = 100_000


def select_diverse(
    vectors: Sequence[Sequence[float]], problem: UnicastProblem, run: Run
) -> list[int]:
    """Return the indices of the `vectors` that fit in a plan, dropping the most crowded."""
    kept = np.arange(len(vectors))
    table = np.array(vectors)
    while len(kept) > max(2 * run.points, _MAX_ROUTES_PER_PLAN // len(problem.flows)):
        kept = np.delete(kept, find_most_crowded(table[kept]))
    return kept.tolist()


def build_front(found: Iterable[Placement], run: Run) -> Front:
    """Build a three-objective front. The compromise depends only on the two costs."""
    front = filter_non_dominated(found, (COST, LOAD_COST, LSPS))
    vectors = [(placement.cost, placement.load_cost, placement.lsps) for placement in front]
    front = [front[index] for index in select_diverse(vectors, front[0].problem, run)]
    by_costs = filter_non_dominated(front, (COST, LOAD_COST))
    return Front(
        front, front.index(by_costs[choose_compromise(by_costs)]), get_bounding_region(front).low
    )
