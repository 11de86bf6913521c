"""The thesis's program, written literally over all paths, and small problems for it."""

from math import inf
from random import Random

import highspy
import networkx as nx

import nmmcp
from nmmcp.network.demands import Demand

# Its constraints 3.7 to 3.12: φ ≥ slope * load - drop * capacity.
LINES = ((1, 0), (2, 0.5), (5, 2.3), (15, 9.3), (60, 45.3), (300, 261.3))
OBJECTIVES = ("cost", "load_cost", "lsps")


def build_network(links):
    """Build a network from (src, dst, capacity, cost) tuples. Every link has a delay of 1."""
    nodes = sorted({node for link in links for node in link[:2]})
    entries = [
        {"src": src, "dst": dst, "capacity": capacity, "metrics": {"cost": cost, "delay": 1}}
        for src, dst, capacity, cost in links
    ]
    document = {"nodes": [{"id": node} for node in nodes], "links": entries}
    return nmmcp.from_document({"format": "nmmcp-topology/1", **document})


def generate_small_case(seed, bandwidths=(3, 8), demands=4):
    """Return a five-node ring with one chord, loaded enough that splitting lowers the cost."""
    random = Random(seed)
    pairs = ["AB", "BC", "CD", "DE", "EA", "AC"]
    links = [
        (src, dst, random.choice([10, 12, 15]), random.randint(1, 9))
        for pair in pairs
        for src, dst in (pair, pair[::-1])
    ]
    return build_network(links), [
        Demand(
            f"d{index}",
            *random.sample("ABCDE", 2),
            random.uniform(*bandwidths),
            bounds={"delay": 3} if index % 2 else {},
            max_paths=2 if index % 3 else None,
        )
        for index in range(demands)
    ]


def enumerate_paths(network, demand):
    graph = nx.MultiDiGraph([(link.src, link.dst, link.id, {}) for link in network.links.values()])
    paths = nx.all_simple_edge_paths(graph, demand.src, demand.dst, demand.bounds.get("delay"))
    return [[network.links[name] for _, _, name in path] for path in paths]


def minimise_objective(network, demands, objective, **limits):
    """Return the minimum of `objective` within `limits`, or infinity if that is infeasible."""
    model = highspy.Highs()
    model.silent()
    for option, value in {
        "threads": 1,
        "mip_rel_gap": 0,
        "mip_feasibility_tolerance": 1e-9,
    }.items():
        model.setOptionValue(option, value)
    loads = {name: model.expr() for name in network.links}
    totals = {name: model.expr() for name in OBJECTIVES}
    for demand in demands:
        amounts = []
        used = []
        for path in enumerate_paths(network, demand):
            amounts.append(model.addVariable())
            used.append(model.addBinary())
            model.addConstr(amounts[-1] <= demand.bandwidth * used[-1])
            for link in path:
                loads[link.id] += amounts[-1]
                totals["cost"] += link.metrics["cost"] * amounts[-1]
        model.addConstr(model.qsum(amounts) == demand.bandwidth)
        model.addConstr(model.qsum(used) <= (demand.max_paths or 4))
        totals["lsps"] += model.qsum(used)
    for link in network.links.values():
        load = model.addVariable(0, link.capacity)
        phi = model.addVariable()
        model.addConstr(loads[link.id] - load == 0)
        for slope, drop in LINES:
            model.addConstr(phi - slope * load >= -drop * link.capacity)
        totals["load_cost"] += phi
    for name, limit in limits.items():
        model.addConstr(totals[name] <= limit * (1 + 1e-8))
    model.minimize(totals[objective])
    if model.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return inf
    assert model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return model.getObjectiveValue()
