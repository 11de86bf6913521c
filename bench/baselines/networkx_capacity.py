"""Capacity planning as a plain networkx script: reroute all traffic after each link failure."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import ceil
from typing import Any

import networkx as nx

from nmmcp.network.demands import Demand


def count_modules(
    links: Sequence[Mapping[str, Any]], demands: Iterable[Demand], target: float, module: float
) -> dict[str, int]:
    """Return the modules by link id. `links` has one direction of each symmetric link."""
    graph = nx.MultiGraph()
    for link in links:
        graph.add_edge(link["src"], link["dst"], link["id"], igp=link["metrics"]["igp"])
    demands_by_destination = defaultdict[str | None, list[Demand]](list)
    for demand in demands:
        demands_by_destination[demand.dst].append(demand)
    worst_loads = defaultdict[str, float](float)
    for failed in (None, *links):
        remaining = graph.copy()
        if failed:
            remaining.remove_edge(failed["src"], failed["dst"], failed["id"])
        for (link_id, _), load in _compute_loads(remaining, demands_by_destination).items():
            worst_loads[link_id] = max(worst_loads[link_id], load)
    counts = {
        link["id"]: ceil((worst_loads[link["id"]] / target - link["capacity"]) / module)
        for link in links
    }
    return {link_id: count for link_id, count in counts.items() if count > 0}


def _compute_loads(
    graph: Any, demands_by_destination: Mapping[str | None, list[Demand]]
) -> dict[tuple[str, str], float]:
    """Return the ECMP load by link id and sending node."""
    loads = defaultdict[tuple[str, str], float](float)
    for destination, demands in demands_by_destination.items():
        distances = nx.single_source_dijkstra_path_length(graph, destination, weight="igp")
        inflow = defaultdict[str, float](float)
        for demand in demands:
            inflow[demand.src] += demand.bandwidth
        for node in reversed(distances):  # The farthest node first.
            if node == destination or not inflow[node]:
                continue
            next_hops = [
                (neighbour, link_id)
                for _, neighbour, link_id, igp in graph.edges(node, keys=True, data="igp")
                if distances[neighbour] + igp == distances[node]
            ]
            for neighbour, link_id in next_hops:
                share = inflow[node] / len(next_hops)
                loads[link_id, node] += share
                inflow[neighbour] += share
    return loads
