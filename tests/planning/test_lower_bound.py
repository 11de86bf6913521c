"""The lower bound on the peak, against the multi-commodity flow LP on arcs."""

from math import inf
from random import Random

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from nmmcp.network.demands import Demand
from nmmcp.network.model import Link, Network, Node
from nmmcp.planning.run import Run
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.sr import bound, flow_bound
from nmmcp.planning.unicast.sr.bound import compute_peak_lower_bound, compute_period_lower_bounds
from nmmcp.planning.unicast.traffic import TrafficModel

NODE_COUNT = 10
SEED_COUNT = 25


def generate_traffic(seed):
    """Return a case with parallel and unlimited links, overload bits and background load."""
    random = Random(seed)
    nodes = [Node(id=str(node), overload=random.random() < 0.1) for node in range(NODE_COUNT)]
    capacities = random.choice([[100], [40, 100, 400], [1, 100, 10_000], [100, 100, 100, None]])
    pairs = [
        (node, (node + offset) % NODE_COUNT)
        for node in range(NODE_COUNT)
        for offset in (1, -1, random.randrange(1, NODE_COUNT))
    ]
    links = [
        Link(
            id=f"l{index}",
            src=str(src),
            dst=str(dst),
            capacity=random.choice(capacities),
            metrics={"igp": random.randint(1, 6)},
        )
        for index, (src, dst) in enumerate(pairs)
    ]
    demands = [
        Demand(
            id=f"d{index}",
            src=random.choice(nodes).id,
            dst=random.choice(nodes).id,
            bandwidth=random.uniform(1, 20),
        )
        for index in range(random.choice([3, 60]))
    ]
    background_loads = {
        link.id: random.uniform(0, 0.1) * link.capacity
        for link in links
        if link.capacity and seed % 2
    }
    network = Network({node.id: node for node in nodes}, {link.id: link for link in links})
    return TrafficModel(UnicastProblem(network, demands, background_loads=background_loads))


def generate_down_mask(traffic, seed):
    return np.random.default_rng(seed).random(len(traffic.capacity)) < 0.1 * (seed % 4)


def build_graph(traffic, down, destination):
    """Return the links that traffic to `destination` may use, keyed by link index."""
    snapshot = traffic.problem.snapshot
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(NODE_COUNT))
    for index in np.flatnonzero(~down):
        link = snapshot.network.links[snapshot.link_ids[index]]
        if snapshot.dst[index] == destination or not snapshot.network.nodes[link.dst].overload:
            graph.add_edge(snapshot.src[index], snapshot.dst[index], index, igp=link.metrics["igp"])
    return graph


def solve_arc_lp(traffic, down, bandwidth):
    """Return the least peak of the demands that have a path."""
    snapshot = traffic.problem.snapshot
    link_count = len(down)
    supplies = np.zeros((NODE_COUNT, NODE_COUNT))
    upper_bounds = np.zeros((NODE_COUNT, link_count))
    for destination in range(NODE_COUNT):
        graph = build_graph(traffic, down, destination)
        upper_bounds[destination, [index for _, _, index in graph.edges]] = inf
        for source in nx.ancestors(graph, destination):
            amount = bandwidth[(traffic.src == source) & (traffic.dst == destination)].sum()
            supplies[destination, source] += amount
            supplies[destination, destination] -= amount
    nodes = np.arange(NODE_COUNT)[:, None]
    incidence = 1.0 * (snapshot.src == nodes) - (snapshot.dst == nodes)
    balance = sparse.kron(sparse.eye_array(NODE_COUNT), incidence)
    return linprog(
        c=[*np.zeros(upper_bounds.size), 1],
        A_ub=np.c_[np.tile(np.diag(1 / traffic.capacity), NODE_COUNT), -np.ones(link_count)],
        b_ub=-traffic.problem.background_load / traffic.capacity,
        A_eq=sparse.hstack([balance, np.zeros((supplies.size, 1))]),
        b_eq=supplies.ravel(),
        bounds=[(0, upper) for upper in [*upper_bounds.ravel(), inf]],
    ).fun


def assert_tight(value, optimum):
    assert optimum * (1 - 3e-4) - 1e-9 <= value <= optimum + 1e-7


@pytest.mark.parametrize("seed", range(SEED_COUNT))
def test_bound_equals_the_lp_optimum(seed):
    traffic = generate_traffic(seed)
    down = generate_down_mask(traffic, seed)
    value = compute_peak_lower_bound(traffic, Run(), down)
    assert_tight(value, solve_arc_lp(traffic, down, traffic.bandwidth))
    assert value == compute_peak_lower_bound(traffic, Run(), down)


@pytest.mark.parametrize("seed", range(SEED_COUNT))
def test_node_segments_use_only_links_on_shortest_paths(seed):
    traffic = generate_traffic(seed)
    down = generate_down_mask(traffic, seed)
    is_unused = np.ones_like(down)
    for destination in range(NODE_COUNT):
        graph = build_graph(traffic, down, destination)
        distances = nx.shortest_path_length(graph, target=destination, weight="igp")
        for src, dst, index, length in graph.edges(keys=True, data="igp"):
            is_unused[index] &= length + distances.get(dst, inf) != distances.get(src)
    value = compute_peak_lower_bound(traffic, Run(), down, allows_adjacency_segments=False)
    assert_tight(value, solve_arc_lp(traffic, is_unused, traffic.bandwidth))


@pytest.mark.parametrize("seed", range(5))
def test_period_bounds_are_valid_and_the_highest_is_tight(seed):
    traffic = generate_traffic(seed)
    downs = [generate_down_mask(traffic, 4 * seed + period) for period in range(3)]
    factors = np.random.default_rng(seed).choice([0, 1, 3], (3, len(traffic.bandwidth)))
    bandwidths = list(factors * traffic.bandwidth)
    values = compute_period_lower_bounds(traffic, downs, bandwidths, Run())
    optima = [solve_arc_lp(traffic, *period) for period in zip(downs, bandwidths, strict=True)]
    assert (np.array(values) <= np.array(optima) + 1e-7).all()
    assert_tight(max(values), max(optima))


@pytest.mark.parametrize("limit", ["deadline", "steps", "memory"])
def test_bound_stays_valid_when_a_limit_ends_the_search(limit, monkeypatch):
    if limit == "steps":
        monkeypatch.setattr(bound, "_MAX_STEPS", 1)
    if limit == "memory":
        monkeypatch.setattr(flow_bound, "_MAX_FLOW_ENTRIES", 100)
    ratios = []
    for seed in range(10):
        traffic = generate_traffic(seed)
        run = Run(deadline=0 if limit == "deadline" else inf)
        down = np.zeros(len(traffic.capacity), bool)
        if optimum := solve_arc_lp(traffic, down, traffic.bandwidth):
            ratios.append(compute_peak_lower_bound(traffic, run) / optimum)
            assert run.complete == (limit != "deadline")
    assert min(ratios) < 0.99
    assert max(ratios) == pytest.approx(1)


def test_bound_is_the_background_peak_when_every_link_is_down():
    traffic = generate_traffic(1)
    down = np.ones(len(traffic.capacity), bool)
    value = compute_peak_lower_bound(traffic, Run(), down, allows_adjacency_segments=False)
    assert value == (traffic.problem.background_load / traffic.capacity).max() > 0
