"""Seeded random graphs."""

import json
from dataclasses import dataclass
from functools import cached_property
from math import dist, exp, sqrt
from pathlib import Path
from random import Random
from typing import Any

MAX_WEIGHT = 300
# Waxman's decay length, as a share of the greatest distance. Smaller gives shorter links.
_REACH = 0.15

Weights = tuple[int, ...]
Point = tuple[float, float]


def format_node_id(node: int) -> str:
    return f"n{node}"


@dataclass(frozen=True)
class Graph:
    points: list[Point]
    metrics: tuple[str, ...]
    links: dict[tuple[int, int], Weights]

    def __len__(self) -> int:
        return len(self.points)

    def __str__(self) -> str:
        return f"{len(self):,} nodes, {len(self.links):,} links, {len(self.metrics)} metrics"

    @cached_property
    def neighbours(self) -> list[dict[int, Weights]]:
        heads: list[dict[int, Weights]] = [{} for _ in self.points]
        for (tail, head), weights in self.links.items():
            heads[tail][head] = weights
        return heads

    def to_metric_map(self, weights: Weights) -> dict[str, int]:
        return dict(zip(self.metrics, weights, strict=True))

    def to_document(self) -> dict[str, Any]:
        return {
            "nodes": [{"id": format_node_id(node)} for node in range(len(self))],
            "links": [
                {
                    "id": f"{a}-{b}",
                    "src": format_node_id(a),
                    "dst": format_node_id(b),
                    "metrics": self.to_metric_map(w),
                }
                for (a, b), w in self.links.items()
            ],
        }

    def save(self, directory: Path) -> Path:
        file = directory / "topology.json"
        file.write_text(json.dumps(self.to_document()))
        return file


def generate_waxman(nodes: int, *, metrics: int = 3, degree: int = 6, seed: int = 1) -> Graph:
    """A connected Waxman graph in the unit square. Each direction draws its own weights."""
    if degree >= nodes:
        raise ValueError("the mean degree must be below the number of nodes")
    random = Random(seed)
    points = [(random.random(), random.random()) for _ in range(nodes)]
    pairs: set[tuple[int, int]] = set()
    while len(pairs) < nodes * degree // 2:
        a, b = random.randrange(nodes), random.randrange(nodes)
        if a != b and random.random() < exp(-dist(points[a], points[b]) / (_REACH * sqrt(2))):
            pairs.add((min(a, b), max(a, b)))
    links = {
        ends: tuple(random.randint(1, MAX_WEIGHT) for _ in range(metrics))
        for a, b in sorted(pairs | _find_bridges(points, pairs))
        for ends in ((a, b), (b, a))
    }
    return Graph(points, tuple(f"w{number + 1}" for number in range(metrics)), links)


def _find_bridges(points: list[Point], pairs: set[tuple[int, int]]) -> set[tuple[int, int]]:
    """Return a link from each other component to a near node of the largest component."""
    parts = [[node] for node in range(len(points))]
    for a, b in sorted(pairs):
        if parts[a] is not parts[b]:
            small, large = sorted((parts[a], parts[b]), key=len)
            large += small
            for node in small:
                parts[node] = large
    main = max(parts, key=len)
    return {
        (stray, min(main, key=lambda node: dist(points[node], points[stray])))
        for stray in {part[0] for part in parts if part is not main}
    }
