"""The Pareto filter against a comparison of every pair."""

from operator import le
from random import Random

import pytest

from nmmcp.planning.pareto import ParetoSet


@pytest.mark.parametrize("objectives", [1, 2, 3, 11])
def test_keeps_the_first_of_each_undominated_vector(objectives):
    random = Random(objectives)
    for _ in range(20):
        vectors = [tuple(random.choices(range(4), k=objectives)) for _ in range(40)]
        front = ParetoSet(objectives)
        for index, vector in enumerate(vectors):
            front.add(vector, index)
        undominated = {
            vector
            for vector in vectors
            if not any(
                other != vector and all(map(le, other, vector, strict=False)) for other in vectors
            )
        }
        assert front.members == sorted(map(vectors.index, undominated))


def test_a_vector_within_the_tolerance_is_not_added():
    front = ParetoSet(2, 1e-6)
    front.add((1, 2), "first")
    front.add((1 - 1e-7, 2 + 1e-7), "the same")
    assert front.members == ["first"]
    front.add((1 + 1e-7, 1), "better")
    assert front.members == ["better"]


def test_a_removed_member_dominates_nothing():
    front = ParetoSet(2)
    front.add((1, 1), "only")
    assert front.is_dominated((2, 2))
    front.remove(0)
    assert not front.is_dominated((2, 2))
