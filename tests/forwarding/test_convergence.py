"""The load model's next hops and loads, against simulated routers and full recomputation."""

from collections import Counter
from dataclasses import replace
from itertools import permutations
from random import Random

import numpy as np
import pytest

from forwarding.advertisements import get_loopback
from forwarding.trial import InProcessProduct, Trial
from nmmcp import from_document
from nmmcp.forwarding.igp import UnknownNextHops
from nmmcp.network.demands import Demand
from nmmcp.planning.failures import analyse_failures
from nmmcp.planning.failures.study import FailureStudy
from nmmcp.planning.outages import KINDS, list_single_failures

SEEDS = range(25)


def build_intact_state(network, demands):
    return FailureStudy(network, demands, None, [], None).intact


def simulate_demand(trial, router, destination, amount, load):
    """Add the demand to `load` by hop. Return False if a router on the way has no single route."""
    if router == destination:
        return True
    routes = trial.routers.find_routes(router, get_loopback(destination))
    hops = {hop for route in routes for hop in route.hops}
    if not hops or len({route.prefix.area.instance for route in routes}) > 1 or amount < 1e-3:
        return False
    load.update(dict.fromkeys(hops, amount / len(hops)))
    return all(
        simulate_demand(trial, hop.dst, destination, amount / len(hops), load) for hop in hops
    )


def test_loads_match_the_simulated_routers():
    demand_counts = Counter()
    for seed in SEEDS:
        trial = Trial(seed, InProcessProduct())
        if "topologies" in trial.features:
            continue  # A node SID may follow the IPv6 topology, and the simulation uses IPv4.
        network = from_document(trial.product.call("topology"))
        expected = Counter()
        demands = []
        for src, dst in permutations(trial.node_ids, 2):
            load = Counter()
            has_known_origin = network.nodes[trial.node_ids[dst]].origins != ()
            if has_known_origin and simulate_demand(trial, src, dst, 1, load):
                expected.update(load)
                demands.append(Demand(f"{src}-{dst}", trial.node_ids[src], trial.node_ids[dst], 1))
        intact = build_intact_state(network, demands)
        actual = dict(zip(map(trial.hops.get, network.links), intact.load, strict=True))
        assert actual == pytest.approx({hop: expected[hop] for hop in actual}), seed
        demand_counts[intact.traffic.igp.is_flat] += len(demands)
    assert min(demand_counts[True], demand_counts[False]) > 100


def generate_area_network(rng):
    """Return a network with arbitrary areas and origins, including ones that no IGP produces."""
    node_ids = list("ABCDEFGH")
    links = [
        dict(zip(("src", "dst"), rng.sample(node_ids, 2), strict=True))
        | {"id": f"l{index}", "duplex": True, "metrics": {"igp": rng.randint(1, 3)}}
        | {"areas": dict.fromkeys(rng.sample("012", rng.choice([1, 1, 2])))}
        for index in range(15)
    ]
    nodes = [{"id": node_id, "overload": rng.random() < 0.1} for node_id in node_ids]
    for node in rng.sample(nodes, 5):
        node["origins"] = [{"area": rng.choice("012")}] + [
            {
                "area": rng.choice("012"),
                "by": rng.choice([other for other in node_ids if other != node["id"]]),
                "cost": rng.randint(1, 4),
                "preference": rng.randint(0, 1),
            }
            | rng.choice([{}, {}, {}, {"ignored_in": "0"}, {"instance": "other"}])
            for _ in range(rng.randint(0, 3))
        ]
    return from_document({"nodes": nodes, "links": links})


def has_known_route(igp, node, end, visited=()):
    """Return whether every branch from `node` reaches `end` over known next hops."""
    if node == end:
        return True
    hops = igp.get_next_hops(node, end)
    if node in visited or isinstance(hops, UnknownNextHops):
        return False
    return all(has_known_route(igp, head, end, (*visited, node)) for head in hops.values())


def test_next_hops_match_the_per_router_selection():
    state_count = 0
    for seed in SEEDS:
        traffic = build_intact_state(generate_area_network(Random(seed)), []).traffic
        snapshot = traffic.problem.snapshot
        is_next_hop = traffic.igp.compute_forwarding(np.arange(traffic.node_count)).is_next_hop
        for node, end in permutations(range(traffic.node_count), 2):
            if has_known_route(snapshot.igp, node, end):
                expected = snapshot.igp.get_next_hops(node, end)
                actual = np.flatnonzero(is_next_hop[end] & (snapshot.src == node))
                assert actual.tolist() == [*expected], (seed, node, end)
                state_count += 1
    assert state_count > 300


def test_incremental_failure_loads_match_a_network_without_the_links():
    indirect_count = 0
    for seed in range(12):
        rng = Random(seed)
        network = generate_area_network(rng)
        pairs = rng.sample([*permutations(network.nodes, 2)], 8)
        demands = [Demand(src + dst, src, dst, rng.randint(1, 9)) for src, dst in pairs]
        intact = build_intact_state(network, demands)
        for failure in list_single_failures(network, KINDS[:1]):
            down = failure.build_link_mask(intact.traffic.problem.snapshot)
            failed = {name: replace(network.links[name], up=False) for name in failure.links}
            expected = build_intact_state(replace(network, links=network.links | failed), demands)
            assert intact.simulate(down).load == pytest.approx(expected.load), (seed, failure)
            indirect_count += not intact.load[down].any() and (intact.load != expected.load).any()
    assert indirect_count, "no failure rerouted traffic that did not cross it"


def test_a_reported_summary_does_not_reach_a_disconnected_node():
    links = [
        {"id": name, "src": name[0], "dst": name[1], "duplex": True}
        | {"metrics": {"igp": 1}, "areas": {area: None}}
        for name, area in (("AB", "0"), ("BC", "1"))
    ]
    origins = [{"area": "1"}, {"area": "0", "by": "B", "cost": 1, "preference": 1}]
    nodes = [{"id": "A"}, {"id": "B"}, {"id": "C", "origins": origins}]
    result = analyse_failures({"nodes": nodes, "links": links}, [Demand("d", "A", "C", 5)])
    lost = {failure["id"]: failure["lost"] for failure in result["failures"]}
    assert lost["BC"] == 5
