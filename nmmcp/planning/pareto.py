"""Pareto dominance and crowding, for vectors of objectives that are all minimised."""

from collections.abc import Sequence
from math import inf
from operator import le

import numpy as np

from nmmcp.engine.query import Floats


class ParetoSet[T]:
    """Mutually non-dominated members, in insertion order. Of equal members, the first is kept.

    Values are equal if they differ by at most the relative `tolerance`.
    """

    def __init__(self, objective_count: int, tolerance: float = 0) -> None:
        self.members: list[T] = []
        self._tolerance_factor = 1 / (1 + tolerance)
        # One column per member, multiplied by `_tolerance_factor`.
        self._vectors: Floats = np.empty((objective_count, 0))
        # A cache: consecutive vectors of a search are usually dominated by the same member.
        self._last_dominating = [inf] * objective_count

    def is_dominated(self, vector: Sequence[float]) -> bool:
        """Return whether some member is at least as good as `vector` in every objective."""
        if all(map(le, self._last_dominating, vector, strict=False)):
            return True
        dominating = np.nonzero((self._vectors <= np.array(vector)[:, None]).all(axis=0))[0]
        if len(dominating):
            self._last_dominating = self._vectors[:, dominating[-1]].tolist()
        return len(dominating) > 0

    def add(self, vector: Sequence[float], member: T) -> None:
        if not self.is_dominated(vector):
            self.insert(vector, member)

    def insert(self, vector: Sequence[float], member: T) -> None:
        """Add a non-dominated `member`, and remove the members that it dominates."""
        column = np.array(vector)[:, None] * self._tolerance_factor
        for index in (
            (column * self._tolerance_factor <= self._vectors).all(axis=0).nonzero()[0][::-1]
        ):
            self.remove(index)
        self._vectors = np.concatenate([self._vectors, column], axis=1)
        self.members.append(member)

    def remove(self, index: int) -> None:
        del self.members[index]
        self._vectors[:, index:-1] = self._vectors[:, index + 1 :]
        self._vectors = self._vectors[:, :-1]
        self._last_dominating = [inf] * len(self._vectors)


def find_most_crowded(vectors: Floats) -> int:
    """Return the index of the least crowding distance. Each objective's minimum has infinity."""
    distance = np.zeros(len(vectors))
    for values, order in zip(vectors.T, vectors.T.argsort(kind="stable"), strict=True):
        sorted_values = values[order]
        distance[order[1:-1]] += (sorted_values[2:] - sorted_values[:-2]) / (
            sorted_values[-1] - sorted_values[0] or 1
        )
        distance[order[-1]] += 1
        distance[order[0]] = inf
    return int(distance.argmin())
