"""Hard problems: grids with anti-correlated metrics, and bounds at the edge of the feasible."""

from collections.abc import Callable
from itertools import pairwise, product
from random import Random

import numpy as np

from bench.baselines.sparse import SparseGraph
from bench.workloads.graphs import MAX_WEIGHT, Graph, Weights


def generate_grid(side: int, *, metrics: int, noise: float, seed: int = 1) -> Graph:
    """A link's weights share out one sum at random; then each moves by up to `noise` of itself."""
    random = Random(seed)

    def draw_weights() -> Weights:
        cuts = [0, *sorted(random.sample(range(1, MAX_WEIGHT), metrics - 1)), MAX_WEIGHT]
        shares = (high - low for low, high in pairwise(cuts))
        return tuple(max(1, round(s * random.uniform(1 - noise, 1 + noise))) for s in shares)

    return _build_grid(side, metrics, draw_weights)


def generate_random_grid(side: int, *, metrics: int, max_weight: int, seed: int = 1) -> Graph:
    """Each weight is drawn on its own, from 1 to `max_weight`."""
    random = Random(seed)
    return _build_grid(
        side, metrics, lambda: tuple(random.randint(1, max_weight) for _ in range(metrics))
    )


def _build_grid(side: int, metrics: int, draw_weights: Callable[[], Weights]) -> Graph:
    cells = list(product(range(side), repeat=2))
    links = {
        (side * row + column, side * r + c): draw_weights()
        for row, column in cells
        for r, c in ((row - 1, column), (row, column - 1), (row, column + 1), (row + 1, column))
        if 0 <= r < side and 0 <= c < side
    }
    return Graph(
        [(row, column) for row, column in cells],
        tuple(f"w{number + 1}" for number in range(metrics)),
        links,
    )


def pick_distant_endpoints(side: int, random: Random) -> tuple[int, int]:
    """Two nodes at least `side` hops apart."""
    while True:
        src, dst = random.sample(range(side * side), 2)
        if abs(src // side - dst // side) + abs(src % side - dst % side) >= side:
            return src, dst


def find_boundary(
    sparse: SparseGraph, src: int, dst: int, random: Random
) -> tuple[list[float], list[Weights]]:
    """Bounds that a mixture of paths just meets, and the totals of the paths met on the way.

    They are a random blend of the primary paths, shrunk as far as the linear relaxation allows.
    Any less is plainly infeasible. Just above, the relaxation cannot tell.
    """
    from scipy.optimize import linprog

    count = sparse.weights.shape[1]
    paths = [sparse.find_least_totals(src, dst, factors) for factors in np.eye(count)]
    blend = np.average(paths, axis=0, weights=[random.expovariate(1) for _ in paths])
    while True:
        # The least t with t * blend above a mixture of the paths; its prices ask for the next.
        mixture = linprog(
            [1] + [0] * len(paths),
            A_ub=np.column_stack([-blend, *paths]),
            b_ub=np.zeros(count),
            A_eq=[[0] + [1] * len(paths)],
            b_eq=[1],
        )
        prices = np.maximum(-mixture.ineqlin.marginals, 0)
        path = sparse.find_least_totals(src, dst, prices)
        if path in paths or prices @ path >= mixture.fun - 1e-9:
            return (mixture.fun * blend).tolist(), paths
        paths.append(path)
