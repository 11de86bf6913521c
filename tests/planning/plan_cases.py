"""Small planning problems, and all admissible paths of their demands."""

from itertools import permutations
from random import Random

import networkx as nx
from plan_checker import is_within_bounds

from bench.baselines.plain_mip import Trunk
from nmmcp.network.demands import Demand
from nmmcp.network.model import Link, Network, Node


def build_network(*links):
    nodes = {name: Node(name) for link in links for name in (link.src, link.dst)}
    return Network(nodes, {link.id: link for link in links})


def build_link(name, capacity=None, up=True, **metrics):
    """The first two letters of `name` are the link's source and destination."""
    return Link(name, name[0], name[1], metrics, capacity, up=up)


def generate_case(seed, nodes=5, demands=6, traffic=6):
    """Return a bidirectional ring with chords, and demands of which some have a delay bound."""
    random = Random(seed)
    names = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"[:nodes]
    ring = {a + b for a, b in zip(names, names[1:] + names[0], strict=True)}
    chords = {a + b for a, b in random.sample(list(permutations(names, 2)), nodes)}
    network = build_network(
        *(
            build_link(
                name, random.randint(8, 20), cost=random.randint(1, 9), delay=random.randint(1, 5)
            )
            for name in sorted(ring | {name[::-1] for name in ring} | chords)
        )
    )
    graph = nx.DiGraph((link.src, link.dst, link.metrics) for link in network.links.values())
    generated = []
    for index in range(demands):
        src, dst = random.sample(names, 2)
        min_delay = nx.shortest_path_length(graph, src, dst, "delay")
        bounds = {"delay": min_delay + random.randint(1, 6)} if random.random() < 0.4 else {}
        rate = random.uniform(1, traffic)
        priority = random.randint(0, 2)
        generated.append(Demand(f"d{index}", src, dst, rate, bounds=bounds, priority=priority))
    return network, generated


def enumerate_trunks(network, demands):
    graph = nx.MultiDiGraph()
    graph.add_edges_from((link.src, link.dst, link.id, {}) for link in network.links.values())
    trunks = []
    for demand in demands:
        walks = nx.all_simple_edge_paths(graph, demand.src, demand.dst)
        paths = [[name for _, _, name in walk] for walk in walks]
        admissible = [
            path
            for path in paths
            if is_within_bounds([network.links[link] for link in path], demand.bounds)
        ]
        trunks.append(Trunk(demand.bandwidth, admissible))
    return trunks
