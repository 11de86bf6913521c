"""The Strength Pareto algorithm's external set: dominance, clustering and fitness."""

from collections.abc import Sequence

import numpy as np

from nmmcp.engine.query import Floats
from nmmcp.multicast.chromosome import Chromosome
from nmmcp.multicast.objectives import MEAN_DELAY, MEAN_HOPS, OBJECTIVES
from nmmcp.planning.pareto import ParetoSet

type _Point = tuple[float, ...]


class Archive:
    """At most `size` solutions. With `keep_extremes`, each objective's best is always kept."""

    def __init__(self, minimized: Sequence[int], size: int, keep_extremes: bool) -> None:
        self._minimized = list(minimized)
        self._size = size
        self._keep_extremes = keep_extremes
        self._front = ParetoSet[_Point](len(minimized))
        self.members: list[Chromosome] = []

    def _get_point(self, solution: Chromosome) -> _Point:
        return tuple(map(solution.objectives.__getitem__, self._minimized))

    def _get_points(self, solutions: Sequence[Chromosome]) -> Floats:
        return np.array([solution.objectives for solution in solutions])[:, self._minimized]

    def add(self, solutions: Sequence[Chromosome]) -> None:
        # Break ties by fewest trees, and then by least bandwidth.
        best: dict[_Point, Chromosome] = {}
        for solution in sorted(
            [*self.members, *solutions], key=lambda solution: solution.objectives[::-1]
        ):
            best.setdefault(self._get_point(solution), solution)
        for point in map(self._get_point, solutions):
            self._front.add(point, point)
        non_dominated = set(self._front.members)
        kept = [point for point in best if point in non_dominated]
        if len(kept) > self._size:
            kept = [
                kept[index] for index in self._select_representatives(normalise(np.array(kept)))
            ]
            for point in non_dominated.difference(kept):
                self._front.remove(self._front.members.index(point))
        self.members = [best[point] for point in kept]

    def _select_representatives(self, points: Floats) -> list[int]:
        """Cluster by average linkage, and return the index of each cluster's medoid."""
        zeros = np.zeros((len(points), len(points)))
        distances = np.sqrt(sum(((axis[:, None] - axis) ** 2 for axis in points.T), zeros))
        extremes = set()
        if self._keep_extremes:
            extremes = {int(np.lexsort((points.sum(1), axis))[0]) for axis in points.T}
        clusters = {index: [index] for index in range(len(points)) if index not in extremes}
        linkage = distances.copy()
        np.fill_diagonal(linkage, np.inf)
        linkage[list(extremes)] = linkage[:, list(extremes)] = np.inf
        while len(clusters) > max(self._size - len(extremes), 1):
            first, second = divmod(int(linkage.argmin()), len(points))
            sizes = len(clusters[first]), len(clusters[second])
            merged = (sizes[0] * linkage[first] + sizes[1] * linkage[second]) / sum(sizes)
            linkage[first] = linkage[:, first] = merged
            linkage[second] = linkage[:, second] = np.inf
            clusters[first] += clusters.pop(second)
        centres = (
            cluster[distances[np.ix_(cluster, cluster)].sum(1).argmin() if len(cluster) > 2 else 0]
            for cluster in clusters.values()
        )
        return sorted([*extremes, *centres])

    def compute_selection_weights(self, population: Sequence[Chromosome]) -> list[float]:
        """Return the roulette-wheel weights of the members, and then of `population`."""
        member_points = self._get_points(self.members).T
        population_points = self._get_points(population).T
        dominates = (member_points[:, :, None] <= population_points[:, None]).all(axis=0)
        strengths = dominates.sum(1) / (len(population) + 1)
        fitness = np.concatenate([strengths, 1 + (strengths[:, None] * dominates).sum(0)])
        return [float(weight) for weight in 1 / (1 + fitness)]

    def choose_recommended(self) -> Chromosome:
        """Return the member nearest to the ideal point. Each quantity has the same total weight."""
        quantities = [OBJECTIVES[objective].quantity for objective in self._minimized]
        weights = [1 / quantities.count(quantity) for quantity in quantities]
        for index, objective in enumerate(self._minimized):
            # Ignore a mean: adding a tree with a negligible share lowers it without any benefit.
            if objective in (MEAN_HOPS, MEAN_DELAY) and quantities.count(quantities[index]) > 1:
                weights[index] = 0
        distances = (normalise(self._get_points(self.members)) ** 2 * weights).sum(1)
        return self.members[int(distances.argmin())]


def normalise(points: Floats) -> Floats:
    ranges = np.ptp(points, axis=0)
    return np.asarray((points - points.min(0)) / np.where(ranges > 0, ranges, 1))
