"""Computes node positions: from coordinates where given, and otherwise by graph layout."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nmmcp.network.model import Network

MAX_NODES = 3000

_MARGIN = 30.0
_MAX_PIVOTS = 120
_ITERATION_COUNT = 80

# A point is a complex number, x + iy, with y downwards.
Points = NDArray[np.complex128]


@dataclass(frozen=True)
class Layout:
    """Positions in a box. `guessed` are the nodes of a geographic map that have no coordinates."""

    positions: dict[str, complex]
    width: float
    height: float
    guessed: frozenset[str] = frozenset()


def compute_layout(network: Network, width: float = 600) -> Layout:
    """Return a deterministic layout. It is meant for up to MAX_NODES nodes."""
    ids = list(network.nodes)
    if len(ids) < 2:
        return Layout(dict.fromkeys(ids, complex(width / 2, _MARGIN)), width, 2 * _MARGIN)
    numbers = {node: number for number, node in enumerate(ids)}
    pairs = {(numbers[link.src], numbers[link.dst]) for link in network.links.values()}
    edges = np.array(sorted(pairs | {(b, a) for a, b in pairs}), np.intp).reshape(-1, 2)
    points = _project_coordinates(network)
    has_coordinates = ~np.isnan(points)
    # A few coordinates would only distort a drawing of the rest.
    if len(np.unique(points[has_coordinates])) < 2 or has_coordinates.mean() < 0.25:
        has_coordinates[:] = False
    if not has_coordinates.all():
        points = _minimize_stress(points, has_coordinates, edges)
    points, height = _fit_to_box(points, width)
    points = _push_apart(points, width, height)
    guessed = (
        [ids[number] for number in np.flatnonzero(~has_coordinates)]
        if has_coordinates.any()
        else []
    )
    return Layout(dict(zip(ids, points.tolist(), strict=True)), width, height, frozenset(guessed))


def _project_coordinates(network: Network) -> Points:
    """Return an equirectangular projection, with NaN for a node without coordinates."""
    lat, lon = np.array([(node.lat, node.lon) for node in network.nodes.values()], float).T
    known = ~np.isnan(lat + lon)
    if known.any():
        # Cut the globe at the widest gap, so that a network across the Pacific is not split.
        longitudes = np.sort(lon[known] % 360)
        west = longitudes[np.argmax(np.diff(longitudes, prepend=longitudes[-1] - 360))]
        lon = (lon % 360 - west) % 360 * np.cos(np.radians(lat[known].mean()))
    return np.asarray(lon - 1j * lat, np.complex128)


def _minimize_stress(
    points: Points, has_coordinates: NDArray[np.bool_], edges: NDArray[np.intp]
) -> Points:
    """Stress majorisation: distances to neighbours and to some pivots approach their hop counts."""
    count = len(points)
    pivots, hops = _compute_pivot_hops(count, edges)
    if has_coordinates.any():
        lengths = np.abs(points[edges[:, 0]] - points[edges[:, 1]])
        spread = np.std(points[has_coordinates]) / np.sqrt(count)
        points = points / (np.median(lengths[lengths > 0]) if (lengths > 0).any() else spread)
        points = np.where(has_coordinates, points, points[has_coordinates].mean())
    else:
        points = _compute_classical_scaling(hops)
    is_free = ~has_coordinates
    points[is_free] += (
        0.1 * _get_directions(count)[is_free]
    )  # Separate nodes that start at one point.
    sources = np.concatenate([np.tile(np.arange(count), len(pivots)), edges[:, 0]])
    targets = np.concatenate([np.repeat(pivots, count), edges[:, 1]])
    target_distances = np.concatenate([hops.ravel(), np.ones(len(edges))])
    is_moving = is_free[sources] & (sources != targets)
    sources, targets, target_distances = (
        sources[is_moving],
        targets[is_moving],
        target_distances[is_moving],
    )
    # On a map, hop counts say little of distance, so distant nodes get less weight.
    weights = target_distances ** (-4 if has_coordinates.any() else -2)
    weight_sums = np.bincount(sources, weights, count)
    for _ in range(_ITERATION_COUNT):
        offsets = points[sources] - points[targets]
        weighted_targets = weights * (
            points[targets] + offsets * (target_distances / (np.abs(offsets) + 1e-9))
        )
        points[is_free] = (
            points[is_free]
            + 3 * _sum_by_index(sources, weighted_targets, count)[is_free] / weight_sums[is_free]
        ) / 4
    return points


def _compute_pivot_hops(
    count: int, edges: NDArray[np.intp]
) -> tuple[list[int], NDArray[np.float64]]:
    """Return pivots chosen by farthest-first traversal, and the hop counts from each."""
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for src, dst in edges.tolist():
        neighbours[src].append(dst)
    pivots, rows, nearest = [], [], np.full(count, np.inf)
    for _ in range(min(count, _MAX_PIVOTS)):
        pivots.append(int(np.argmax(nearest)))
        row, queue = [np.inf] * count, deque(pivots[-1:])
        row[pivots[-1]] = 0
        while queue:
            node = queue.popleft()
            for neighbour in neighbours[node]:
                if row[neighbour] == np.inf:
                    row[neighbour] = row[node] + 1
                    queue.append(neighbour)
        rows.append(row)
        nearest = np.minimum(nearest, row)
    hops = np.array(rows, float)
    reached = np.isfinite(hops)
    return pivots, np.where(reached, hops, 0.6 * hops[reached].max() + 1)  # Keep components close.


def _compute_classical_scaling(hops: NDArray[np.float64]) -> Points:
    """Return initial positions by multidimensional scaling, with the major axis horizontal."""
    squares = hops**2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    _, singular_values, axes = np.linalg.svd(centred, full_matrices=False)
    x, y = axes[:2] * np.sqrt(singular_values[:2, None])
    points = x + 1j * y
    return np.asarray(points * (hops.mean() / np.abs(points).mean()), np.complex128)


def _fit_to_box(points: Points, width: float) -> tuple[Points, float]:
    points = points - complex(points.real.min(), points.imag.min())
    x_extent, y_extent = points.real.max(), points.imag.max()
    scale = (width - 2 * _MARGIN) / max(x_extent, y_extent / 0.85)
    height = max(y_extent * scale + 2 * _MARGIN, width / 3)
    centred = (points - complex(x_extent, y_extent) / 2) * scale + complex(width, height) / 2
    return centred, float(height)


def _push_apart(points: Points, width: float, height: float) -> Points:
    """Separate overlapping nodes, such as the routers of one city."""
    count = len(points)
    min_distance = min(16.0, 0.4 * (width * height / count) ** 0.5)
    points = points + 0.01 * _get_directions(count)
    for step in range(30):
        if step % 10 == 0:
            first, second = np.nonzero(np.abs(points[:, None] - points) < 3 * min_distance)
        offsets = points[first] - points[second]
        distance = np.abs(offsets) + 1e-9
        overlap = np.maximum(min_distance - distance, 0)
        push = _sum_by_index(first, offsets / distance * overlap / 2, count)
        points = points + push / np.maximum(np.abs(push) / min_distance, 1)
        points = np.clip(points.real, 8, width - 8) + 1j * np.clip(points.imag, 8, height - 8)
    return points


def _get_directions(count: int) -> Points:
    """Return `count` distinct unit vectors, spaced by the golden angle."""
    return np.asarray(np.exp(2.399963j * np.arange(count)), np.complex128)


def _sum_by_index(indexes: NDArray[np.intp], values: Points, count: int) -> Points:
    real, imaginary = (np.bincount(indexes, part, count) for part in (values.real, values.imag))
    return np.asarray(real + 1j * imaginary, np.complex128)
