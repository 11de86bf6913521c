"""The journal paper's test protocol: a random metropolitan network, all pairs, four services."""

from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise, permutations
from math import dist
from random import Random

import networkx as nx

from bench.baselines.plain_mip import Trunk
from bench.workloads.graphs import format_node_id, generate_waxman
from nmmcp.network.demands import Demand
from nmmcp.network.model import Link, Network, Node

MBIT = 1e6
_PAIR_MBIT = 100
_CANDIDATES = 4
# Each service's share, and its hops beyond the diameter.
_SERVICES = ((0.1, 0), (0.25, 1), (0.4, 0), (0.25, 10**9))


@dataclass(frozen=True)
class Instance:
    network: Network
    graph: nx.DiGraph

    def generate_demands(self, per_pair: int = 1) -> list[Demand]:
        """With more than one to a pair, they share its traffic at random."""
        random, demands = Random(1), []
        for src, dst in permutations(self.graph, 2):
            parts = [random.uniform(0.5, 1.5) for _ in range(per_pair)]
            demands += [
                Demand(f"{src}-{dst}-{n}", src, dst, _PAIR_MBIT * MBIT * part / sum(parts))
                for n, part in enumerate(parts)
            ]
        return demands

    def get_capacities_mbit(self) -> dict[str, float]:
        return {name: (link.capacity or 0) / MBIT for name, link in self.network.links.items()}

    def compute_costs(self) -> dict[str, float]:
        inverse_capacity = _normalise_values(
            {name: 1 / rate for name, rate in self.get_capacities_mbit().items()}
        )
        length = _normalise_values({k.id: k.metrics["length"] for k in self.network.links.values()})
        return {name: 0.1 * inverse_capacity[name] + 0.9 * length[name] for name in length}

    def build_trunks(self) -> list[Trunk]:
        """In Mbit/s, each with those of its four shortest paths that are within its hop limit."""
        diameter, trunks = nx.diameter(self.graph), []
        for src, dst in permutations(self.graph, 2):
            shortest = islice(nx.shortest_simple_paths(self.graph, src, dst), _CANDIDATES)
            paths = [[f"{a}-{b}" for a, b in pairwise(nodes)] for nodes in shortest]
            trunks += [
                Trunk(
                    share * _PAIR_MBIT,
                    [path for path in paths if len(path) <= diameter + extra_hops],
                )
                for share, extra_hops in _SERVICES
            ]
        return trunks


def generate_instance(nodes: int, degree: int = 4, seed: int = 1) -> Instance:
    """Shortest-path routing fills two thirds of every link."""
    drawn = generate_waxman(nodes, degree=degree, seed=seed)
    km = {
        (format_node_id(a), format_node_id(b)): 35 * dist(*(drawn.points[n] for n in (a, b)))
        for a, b in drawn.links
    }
    graph = nx.DiGraph(list(km))
    crossings = Counter(
        ends for pair in permutations(graph, 2) for ends in pairwise(nx.shortest_path(graph, *pair))
    )
    links = [
        Link(f"{a}-{b}", a, b, {"length": length}, 1.5 * _PAIR_MBIT * MBIT * crossings[a, b])
        for (a, b), length in km.items()
    ]
    return Instance(Network({n: Node(n) for n in graph}, {link.id: link for link in links}), graph)


def _normalise_values(values: dict[str, float]) -> dict[str, float]:
    low, high = min(values.values()), max(values.values())
    return {name: (value - low) / (high - low) for name, value in values.items()}
