"""Recomputes the model from a plan's JSON, and by enumeration, without the planner's code."""

from collections import Counter, defaultdict
from itertools import combinations, permutations, product
from math import prod
from random import Random

import pytest

import nmmcp
from nmmcp.network.demands import Demand


def build_network(*links, nodes=()):
    """Each link is (src, dst, capacity, delay)."""
    names = sorted({*nodes, *(end for link in links for end in link[:2])})
    entries = [
        {
            "id": f"{src}{dst}{index}",
            "src": src,
            "dst": dst,
            "capacity": capacity,
            "metrics": {"delay": delay},
        }
        for index, (src, dst, capacity, delay) in enumerate(links)
    ]
    return nmmcp.from_document({"nodes": [{"id": name} for name in names], "links": entries})


def build_flow(name, src, receivers, bandwidth, **options):
    return Demand(name, src, None, bandwidth, tuple(receivers), **options)


def generate_case(seed, max_paths):
    random = Random(seed)
    nodes = "abcde"
    pairs = {*zip(nodes, nodes[1:] + "a", strict=True)}
    pairs |= {*random.sample(list(permutations(nodes, 2)), 9)}
    links = [(*pair, random.choice((6, 10, 20)), random.randint(1, 9)) for pair in sorted(pairs)]
    demands = []
    for name in "fg":
        src, *receivers = random.sample(nodes, 3)
        bounds = {"delay": random.randint(12, 20)} if random.random() < 0.5 else {}
        rate = random.randint(3, 8)
        demands.append(build_flow(name, src, receivers, rate, bounds=bounds, max_paths=max_paths))
    return build_network(*links), demands


def trace_paths(network, demand, link_ids):
    links = [network.links[link_id] for link_id in link_ids]
    parents = {link.dst: link for link in links}
    assert len(parents) == len(links), "a node has two parents"
    assert demand.src not in parents
    paths = []
    for node in demand.dsts or [demand.dst]:
        paths.append([])
        while node != demand.src:
            paths[-1].append(parents[node])
            node = parents[node].src
            assert len(paths[-1]) <= len(links)
    assert {link.id for path in paths for link in path} == set(link_ids), "a branch serves nobody"
    return paths


def measure_path(path, metric):
    if metric == "loss":
        return 1 - prod(1 - link.metrics["loss"] for link in path)
    return len(path) if metric == "hops" else sum(link.metrics[metric] for link in path)


def is_within_bounds(demand, paths):
    bounds = demand.bounds.items()
    return all(
        measure_path(path, name) <= bound * (1 + 1e-9) for path in paths for name, bound in bounds
    )


def compute_objectives(network, subflows):
    """Each subflow is (demand, bandwidth, link ids)."""
    loads = Counter()
    to_receiver = defaultdict(list)
    weighted_delay = 0
    for demand, bandwidth, links in subflows:
        loads.update(dict.fromkeys(links, bandwidth))
        for index, path in enumerate(trace_paths(network, demand, links)):
            to_receiver[demand.id, index].append(path)
            weighted_delay += measure_path(path, "delay") * bandwidth / demand.bandwidth
    values = [
        max(
            load / (network.links[link_id].capacity or float("inf"))
            for link_id, load in loads.items()
        )
    ]
    for metric in ("hops", "delay"):
        groups = [[measure_path(path, metric) for path in paths] for paths in to_receiver.values()]
        lengths = [value for group in groups for value in group]
        average = (sum(lengths) if metric == "hops" else weighted_delay) / len(lengths)
        values += [
            sum(lengths),
            average,
            max(lengths),
            max(max(group) - min(group) for group in groups),
        ]
    return [*values, sum(loads.values()), len(subflows)]


def dominates(first, other):
    return first != other and all(a <= b for a, b in zip(first, other, strict=True))


def check_plan(network, demands, plan, minimized=range(11)):
    by_id = {demand.id: demand for demand in demands}
    for solution in plan["solutions"]:
        subflows = [
            (by_id[tree["demand"]], tree["bandwidth"], tree["links"]) for tree in solution["trees"]
        ]
        for demand in demands:
            demand_subflows = [subflow for subflow in subflows if subflow[0] is demand]
            carried = sum(subflow[1] for subflow in demand_subflows) + solution["rejected"].get(
                demand.id, 0
            )
            assert carried == pytest.approx(demand.bandwidth, rel=1e-9)
            assert len(demand_subflows) <= (demand.max_paths or 4)
            assert all(
                is_within_bounds(demand, trace_paths(network, demand, subflow[2]))
                for subflow in demand_subflows
            )
        if subflows:
            expected = compute_objectives(network, subflows)
            assert solution["objectives"] == pytest.approx(expected, rel=1e-9, abs=1e-8)
            assert expected[0] <= 1 + 1e-9
    points = [
        [solution["objectives"][index] for index in minimized] for solution in plan["solutions"]
    ]
    assert not any(dominates(*pair) for pair in permutations(points, 2))
    assert 0 <= plan["chosen"] < len(points)


def enumerate_trees(network, demand):
    def iter_simple_paths(node, goal, seen):
        if node == goal:
            yield []
            return
        for link in network.links.values():
            if link.src == node and link.dst not in seen:
                yield from (
                    [link, *rest] for rest in iter_simple_paths(link.dst, goal, {*seen, node})
                )

    choices = [list(iter_simple_paths(demand.src, receiver, set())) for receiver in demand.dsts]
    for paths in product(*choices):
        links = {link.id: link.dst for path in paths for link in path}
        if len(set(links.values())) == len(links) and is_within_bounds(demand, paths):
            yield list(links)


def enumerate_solutions(network, demands, parts=1):
    """Return the objectives of all feasible solutions.

    A flow is unsplit, or on two trees with shares in steps of 1 / `parts`.
    """
    choices = []
    for demand in demands:
        trees = list(enumerate_trees(network, demand))
        rate = demand.bandwidth
        choices.append([[(demand, rate, tree)] for tree in trees])
        choices[-1] += [
            [(demand, rate * part / parts, first), (demand, rate * (1 - part / parts), other)]
            for first, other in combinations(trees, 2)
            for part in range(1, parts)
        ]
    found = (
        compute_objectives(network, [subflow for subflows in combination for subflow in subflows])
        for combination in product(*choices)
    )
    return [vector for vector in found if vector[0] <= 1 + 1e-12]


def compute_front(points):
    points = {tuple(round(value, 7) for value in point) for point in points}
    return {point for point in points if not any(dominates(other, point) for other in points)}
