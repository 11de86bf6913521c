"""The incremental loads of every failure, against the load model run once for each failure."""

from dataclasses import replace
from itertools import permutations
from random import Random

import numpy as np
from forwarding.test_convergence import generate_area_network
from pytest import approx

from nmmcp.network.demands import Demand
from nmmcp.planning.outages import KINDS, list_single_failures
from nmmcp.planning.steering.failure_loads import FailureLoads
from nmmcp.planning.steering.problem import Conditions
from nmmcp.planning.steering.routing import allocate_direct_lists
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.sr.problem_builder import ProblemBuilder, convert_to_steps
from nmmcp.planning.unicast.traffic import IgpRouting, TrafficModel


def generate_traffic(rng, has_areas):
    network = generate_area_network(rng)
    links = {
        link_id: replace(link, capacity=rng.randint(5, 50), areas=link.areas if has_areas else None)
        for link_id, link in network.links.items()
    }
    nodes = {
        node_id: node if has_areas else replace(node, origins=None)
        for node_id, node in network.nodes.items()
    }
    pairs = rng.sample([*permutations(nodes, 2)], 10)
    demands = [Demand(src + dst, src, dst, rng.randint(1, 9)) for src, dst in pairs]
    return TrafficModel(UnicastProblem(replace(network, nodes=nodes, links=links), demands))


def generate_policies(rng, traffic):
    """Return lists of a node segment, an adjacency and a node segment, which may be invalid."""
    node_count, tails, heads = traffic.igp.graph
    policies = {}
    for demand in rng.sample(range(len(traffic.demands)), 4):
        link = rng.randrange(len(tails))
        policies[demand] = (
            int(traffic.src[demand] * node_count + tails[link]),
            node_count**2 + link,
            int(heads[link] * node_count + traffic.dst[demand]),
        )
    return policies


def test_peaks_and_disconnected_demands_match_the_load_model():
    disconnected_count = 0
    for seed in range(8):
        rng = Random(seed)
        traffic = generate_traffic(rng, has_areas=seed % 4)
        snapshot = traffic.problem.snapshot
        failures = list_single_failures(snapshot.network, KINDS)
        masks = [failure.build_link_mask(snapshot) for failure in failures]
        intact = Conditions(traffic.bandwidth, np.zeros(len(traffic.capacity), bool))
        problem = ProblemBuilder(traffic, max_segments=3).build_problem([intact])
        loads = FailureLoads(traffic.igp, problem, [*map(np.flatnonzero, masks)])
        everything = np.ones(len(traffic.demands), bool)
        for _ in range(2):
            policies = generate_policies(rng, traffic)
            lists = allocate_direct_lists(problem)
            for demand, segments in policies.items():
                lists[demand, :3] = convert_to_steps(segments, traffic.node_count)
            loads.compute_peaks()
            loads.set_lists(np.arange(len(lists)), lists)
        routings = [IgpRouting(traffic, policies, everything, down) for down in masks]
        expected = [
            (routing.compute_load(traffic.bandwidth) / traffic.capacity).max()
            for routing in routings
        ]
        median = np.median(expected)
        assert loads.compute_peaks(median).peaks == approx(np.maximum(expected, median)), seed
        assert loads.compute_peaks().peaks == approx(expected), seed
        arrives = IgpRouting(traffic, {}, everything).arrives
        is_lost = np.array(
            [arrives & ~IgpRouting(traffic, {}, everything, down).arrives for down in masks]
        )
        assert loads.disconnections.tolist() == np.argwhere(is_lost).tolist(), seed
        disconnected_count += is_lost.sum()
    assert disconnected_count > 50
