"""Recomputes a plan from its routes alone. It shares no code with the planner."""

from collections import Counter, defaultdict
from itertools import permutations
from math import inf, prod

import networkx as nx
from pytest import approx

BREAKPOINTS = (0.5, 0.6, 0.7, 0.8, 0.9)
SLOPES = (1, 2, 5, 15, 60, 300)
SHARES = {"video": 0.1, "premium": 0.25, "voice": 0.4, "data": 0.25}
EXTRA_HOPS = {"video": 0, "voice": 0, "premium": 1}


def compute_load_cost(load, capacity, breakpoints=BREAKPOINTS):
    """Integrate the slopes, piece by piece."""
    if capacity is None:
        return load
    edges = [0, *(point * capacity for point in breakpoints), inf]
    pieces = zip(SLOPES, edges, edges[1:], strict=False)
    return sum(slope * max(min(load, end) - start, 0) for slope, start, end in pieces)


def compute_link_costs(network, cost_metric=None):
    """Return the routing cost of each usable link."""
    links = [
        link
        for link in network.links.values()
        if link.up and network.nodes[link.src].up and network.nodes[link.dst].up
        if link.capacity != 0
    ]
    if cost_metric:
        metrics = {link.id: {**link.metrics, "hops": 1} for link in links}
        return {
            name: link_metrics[cost_metric]
            for name, link_metrics in metrics.items()
            if cost_metric in link_metrics
        }

    def normalise(values, default):
        low = min(values, default=0)
        high = max(values, default=0)
        return [(value - low) / (high - low) if high > low else default for value in values]

    name = "length" if any("length" in link.metrics for link in links) else "delay"
    longest = max((link.metrics.get(name, 0) for link in links), default=0)
    lengths = normalise([link.metrics.get(name, longest) for link in links], 1)
    inverse_capacities = normalise([1 / (link.capacity or inf) for link in links], 0)
    return {
        link.id: 0.1 * inverse_capacity + 0.9 * length
        for link, inverse_capacity, length in zip(links, inverse_capacities, lengths, strict=True)
    }


def compute_diameter(network, usable):
    graph = nx.DiGraph((network.links[name].src, network.links[name].dst) for name in usable)
    return max(
        (max(distances.values()) for _, distances in nx.all_pairs_shortest_path_length(graph)),
        default=0,
    )


def is_within_bounds(links, bounds):
    for metric, bound in bounds.items():
        amounts = [1 if metric == "hops" else link.metrics.get(metric, inf) for link in links]
        total = 1 - prod(1 - loss for loss in amounts) if metric == "loss" else sum(amounts)
        if inf in amounts or total > bound * (1 + 2e-9):
            return False
    return True


def check_plan(network, demands, plan, **options):
    """`options` are those that `plan` was called with."""
    solutions = plan["solutions"]
    assert 0 <= plan["chosen"] < len(solutions)
    for solution in solutions:
        check_solution(network, demands, solution, **options | {"method": plan["method"]})
    keys = ["cost", "load_cost", *(["lsps"] if plan["method"] in ("chebyshev", "anneal") else [])]
    for first, second in permutations(solutions, 2):
        assert not all(first[key] <= second[key] for key in keys), "a solution is dominated"


def check_solution(
    network,
    demands,
    solution,
    *,
    method="mcc",
    cost_metric=None,
    max_paths=4,
    split_services=False,
    breakpoints=None,
    **_,
):
    costs = compute_link_costs(network, cost_metric)
    max_hops = compute_diameter(network, costs)
    by_id = {demand.id: demand for demand in demands}
    loads = defaultdict(float)
    carried = defaultdict(float)
    paths = Counter()
    for route in solution["routes"]:
        demand = by_id[route["demand"]]
        links = [network.links[name] for name in route["links"]]
        nodes = [demand.src, *(link.dst for link in links)]
        assert [link.src for link in links] == nodes[:-1] and nodes[-1] == demand.dst
        assert len(set(nodes)) == len(nodes), "a loop"
        assert costs.keys() >= set(route["links"]), "a link that may not be used"
        assert route["bandwidth"] > 0
        assert is_within_bounds(links, demand.bounds)
        service = route.get("service")
        if split_services and demand.service is None and links:
            assert route["bandwidth"] <= SHARES[service] * demand.bandwidth * (1 + 1e-9)
        else:
            assert service == demand.service
        assert len(links) <= max_hops + EXTRA_HOPS.get(service, inf)
        paths[demand.id, service] += 1
        assert paths[demand.id, service] <= (demand.max_paths or max_paths)
        carried[demand.id] += route["bandwidth"]
        for link in links:
            loads[link.id] += route["bandwidth"]

    assert by_id.keys() >= solution["rejected"].keys()
    assert all(amount > 0 for amount in solution["rejected"].values())
    for demand in demands:
        total = carried[demand.id] + solution["rejected"].get(demand.id, 0)
        assert total == approx(demand.bandwidth, rel=1e-8)

    capacity = {name: network.links[name].capacity for name in costs}
    limited = [name for name in costs if capacity[name]]
    shares = [loads[name] / capacity[name] for name in limited]
    peak = max(shares, default=0)
    assert method == "min-utilisation" or peak <= 1 + 2e-9
    phi = [
        compute_load_cost(loads[name], capacity[name], breakpoints or BREAKPOINTS) for name in costs
    ]
    assert solution["cost"] == approx(sum(loads[name] * costs[name] for name in costs))
    assert solution["load_cost"] == approx(sum(phi))
    assert solution["lsps"] == sum(bool(route["links"]) for route in solution["routes"])
    assert solution["max_utilisation"] == solution["measures"]["mlu"] == approx(peak)
    assert solution["measures"]["slu"] == approx(sum(shares))
    used = sum(loads[name] for name in limited) / (sum(capacity[name] for name in limited) or 1)
    assert solution["measures"]["fuc"] == approx(used)
    assert solution["gap"] is None or 0 <= solution["gap"] <= 1
    assert all(loads[name] / capacity[name] > peak * 0.9999 for name in solution["bottlenecks"])
