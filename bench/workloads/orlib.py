"""Reads the OR-Library's resource-constrained shortest path instances."""

import csv
import os
from dataclasses import dataclass
from pathlib import Path

from bench.errors import BenchError, UnavailableError
from bench.workloads.graphs import Graph
from bench.workloads.requests import Request

COST = "cost"


@dataclass(frozen=True)
class Instance:
    name: str
    graph: Graph
    """Its first metric is the cost; the others are the resources."""
    request: Request
    """Its bound on the cost is one that no loop-free path can break."""
    optimum: int | None


def load_instances() -> list[Instance]:
    directory = Path(os.environ.get("NMMCP_DATA", "")) / "orlib"
    if not (directory / "optima.csv").exists():
        raise UnavailableError("NMMCP_DATA does not name a directory with orlib/optima.csv")
    with (directory / "optima.csv").open() as table:
        return [
            _read_instance(directory, row["instance"], row["optimum"])
            for row in csv.DictReader(table)
        ]


def _read_instance(directory: Path, name: str, optimum: str) -> Instance:
    nodes, arcs, count, *rest = map(int, (directory / f"{name}.txt").read_text().split())
    first_arc = (2 + nodes) * count
    rows = [rest[start : start + count + 3] for start in range(first_arc, len(rest), count + 3)]
    links = {(tail - 1, head - 1): tuple(weights) for tail, head, *weights in rows}
    if len(links) != arcs or any(rest[:count]) or any(rest[2 * count : first_arc]):
        raise BenchError(f"{name} has parallel or missing arcs, lower limits or node resources")
    graph = Graph([(0, 0)] * nodes, (COST, *(f"r{n + 1}" for n in range(count))), links)
    bounds = (sum(weights[0] for weights in links.values()), *rest[count : 2 * count])
    request = Request(0, nodes - 1, bounds, primaries=())
    return Instance(name, graph, request, None if optimum == "infeasible" else int(optimum))
