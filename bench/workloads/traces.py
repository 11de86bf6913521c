"""The measured traffic of Abilene and GÉANT, and an independent simulation of ECMP."""

import json
import os
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import floyd_warshall

from bench.errors import UnavailableError
from nmmcp.network.model import Link, Network, Node

type Array = NDArray[np.float64]

THRESHOLD = 0.8
_SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class Trace:
    """Nodes and links are numbers, whose text is their id."""

    name: str
    tails: NDArray[np.intp]
    heads: NDArray[np.intp]
    weights: Array
    capacities: Array
    matrices: Array
    """In bit/s, by interval, source and destination."""
    interval_seconds: int

    @cached_property
    def shares(self) -> Array:
        """The IGP's share of a pair's traffic, by source, destination and link."""
        node_count = self.matrices.shape[1]
        table = np.full((node_count, node_count), np.inf)
        np.minimum.at(table, (self.tails, self.heads), self.weights)
        distances = floyd_warshall(table)
        shares = np.zeros((node_count, node_count, len(self.tails)))
        for dst in range(node_count):
            is_next_hop = self.weights + distances[self.heads, dst] == distances[self.tails, dst]
            for node in np.argsort(distances[:, dst])[1:]:
                for link in (links := np.flatnonzero(is_next_hop & (self.tails == node))):
                    shares[node, dst] += shares[self.heads[link], dst] / len(links)
                    shares[node, dst, link] += 1 / len(links)
        return shares

    def build_network(self) -> Network:
        nodes = {str(node): Node(str(node)) for node in range(self.matrices.shape[1])}
        rows = zip(self.tails, self.heads, self.weights, self.capacities, strict=True)
        links = {
            str(link): Link(str(link), str(tail), str(head), {"igp": float(weight)}, float(speed))
            for link, (tail, head, weight, speed) in enumerate(rows)
        }
        return Network(nodes, links)

    def select_days(self, first_day: int, day_count: int) -> Trace:
        """Return those days, scaled so that the IGP is congested in half of their intervals."""
        per_day = _SECONDS_PER_DAY // self.interval_seconds
        matrices = self.matrices[first_day * per_day : (first_day + day_count) * per_day]
        peaks = (np.tensordot(matrices, self.shares) / self.capacities).max(axis=1)
        name = f"{self.name} days {first_day + 1}-{first_day + day_count}"
        return replace(self, name=name, matrices=matrices * THRESHOLD / np.median(peaks))


@cache
def load_abilene() -> Trace:
    rows = np.loadtxt(_find_file("abilene-topology.txt"), skiprows=2)
    matrices = np.loadtxt(_find_file("abilene-matrices.txt.gz")).reshape(-1, 12, 12)
    ends = rows[:, 1:3].astype(np.intp)
    return Trace("Abilene", ends[:, 0], ends[:, 1], rows[:, 3], rows[:, 4] * 1e3, matrices, 300)


@cache
def load_geant() -> Trace:
    """The data has no IGP weights, so each link has weight 1."""
    links = json.loads(_find_file("geant-topology.json").read_text())["links"]
    return Trace(
        "GÉANT",
        np.array([link["source"] for link in links]),
        np.array([link["target"] for link in links]),
        np.ones(len(links)),
        np.array([link["capacity"] for link in links]),
        np.loadtxt(_find_file("geant-matrices.txt.gz")).reshape(-1, 22, 22),
        900,
    )


def _find_file(name: str) -> Path:
    path = Path(os.environ.get("NMMCP_DATA", "")) / "timeseries" / name
    if not path.exists():
        raise UnavailableError(f"NMMCP_DATA does not name a directory with timeseries/{name}")
    return path
