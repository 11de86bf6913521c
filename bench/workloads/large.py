"""Waxman graphs that are too large to draw link by link."""

from dataclasses import dataclass
from math import sqrt
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bench.workloads.graphs import MAX_WEIGHT, Graph

METRICS = ("w1", "w2", "w3")
_LINK = '{{"id":"{0}-{1}","src":"n{0}","dst":"n{1}","metrics":{{"w1":{2},"w2":{3},"w3":{4}}}}}'
_BATCH = 100_000


@dataclass(frozen=True)
class LargeGraph:
    points: NDArray[np.float64]
    arcs: NDArray[np.int64]
    weights: NDArray[np.int64]

    def to_graph(self) -> Graph:
        links = zip(map(tuple, self.arcs.tolist()), map(tuple, self.weights.tolist()), strict=True)
        return Graph([*map(tuple, self.points.tolist())], METRICS, dict(links))

    def save(self, directory: Path) -> Path:
        """As `Graph.save` would, without holding the document."""
        file = directory / "topology.json"
        with file.open("w") as out:
            nodes = ",".join(f'{{"id":"n{node}"}}' for node in range(len(self.points)))
            out.write(f'{{"nodes":[{nodes}],"links":[')
            for start in range(0, len(self.arcs), _BATCH):
                rows = np.hstack([array[start:][:_BATCH] for array in (self.arcs, self.weights)])
                out.write(
                    "," * bool(start) + ",".join(map(_LINK.format, *rows.T.tolist(), strict=False))
                )
            out.write("]}")
        return file


def generate_large_waxman(nodes: int) -> LargeGraph:
    """`generate_waxman`'s model, without connecting the components, which is slow."""
    random = np.random.default_rng(1)
    points = random.random((nodes, 2))
    ends = np.sort(random.integers(nodes, size=(40 * nodes, 2)))
    lengths = np.hypot(*(points[ends[:, 0]] - points[ends[:, 1]]).T)
    kept = (lengths > 0) & (random.random(len(ends)) < np.exp(-lengths / (0.15 * sqrt(2))))
    low, high = np.divmod(np.unique(ends[kept][: 3 * nodes] @ (nodes, 1)), nodes)
    arcs = np.column_stack([low, high, high, low]).reshape(-1, 2)
    return LargeGraph(points, arcs, random.integers(1, MAX_WEIGHT + 1, size=(len(arcs), 3)))
