"""Follows every branch of a demand, router by router. It shares no code with the planner."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import networkx as nx


class ForwardingResult(NamedTuple):
    shares: Counter
    delay: float
    """The delay of the slowest branch."""


@lru_cache(maxsize=4096)
def _compute_distances(arcs, end):
    graph = nx.MultiDiGraph()
    graph.add_node(end)
    graph.add_weighted_edges_from(arcs)
    return nx.single_source_dijkstra_path_length(graph, end)


def forward(network, demand, segments=None, down=()):
    """Return None if the destination is unreachable. An invalid list falls back to the IGP."""
    up_links = [
        candidate
        for candidate in network.links.values()
        if candidate.up and candidate.id not in down
    ]
    shares = Counter()
    delay = 0
    position = demand.src

    def split_traffic(node, end, share):
        if node == end:
            return 0
        next_hops = [
            candidate for candidate in links if candidate.src == node and candidate.dst in distances
        ]
        next_hops = [
            candidate
            for candidate in next_hops
            if abs(distances[candidate.dst] + candidate.metrics["igp"] - distances[node]) < 1e-12
        ]
        shares.update({candidate.id: share / len(next_hops) for candidate in next_hops})
        return max(
            candidate.metrics["delay"] + split_traffic(candidate.dst, end, share / len(next_hops))
            for candidate in next_hops
        )

    for segment in segments or [{"node": demand.dst}]:
        if link := network.links.get(segment.get("link")):
            if link not in up_links:
                return forward(network, demand, None, down)
            assert link.src == position
            shares[link.id] += 1
            delay = delay + link.metrics["delay"]
            position = link.dst
            continue
        end = segment["node"]
        links = [
            candidate
            for candidate in up_links
            if candidate.dst == end or not network.nodes[candidate.dst].overload
        ]
        distances = _compute_distances(
            tuple((candidate.dst, candidate.src, candidate.metrics["igp"]) for candidate in links),
            end,
        )
        if position not in distances:
            return forward(network, demand, None, down) if segments else None
        delay = delay + split_traffic(position, end, 1)
        position = end
    assert position == demand.dst
    return ForwardingResult(shares, delay)


def compute_loads(network, demands, policies=(), down=()):
    segments_by_demand = {policy["demand"]: policy["segments"] for policy in policies}
    load = Counter()
    for demand in demands:
        if result := forward(network, demand, segments_by_demand.get(demand.id), down):
            load.update({link: share * demand.bandwidth for link, share in result.shares.items()})
    return load


def compute_peak(network, demands, policies=(), down=()):
    load = compute_loads(network, demands, policies, down)
    return max(load[link.id] / link.capacity for link in network.links.values())
