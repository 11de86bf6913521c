"""Traces the traffic of one node segment after a failure, in time proportional to what changes.

It gives the same flows as `IgpModel`. A root's distances are repaired when first read after a
failure, and only the routers that the traffic reaches select a route.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import ROUNDING, Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.compilation import compile_inner_loop
from nmmcp.planning.steering.route_graph import RouteGraph


class Tracer(NamedTuple):
    """The current failure, and the buffers of a trace."""

    is_down: Mask
    """By link."""
    down_arcs: Indices
    counters: Indices
    """Indexed by the constants below."""
    distances: Floats
    root_versions: Indices
    """By root: the version of the failure for which its `distances` hold."""
    queue: Indices
    is_queued: Mask
    nodes: Indices
    """The routers that the traffic reaches."""
    node_versions: Indices
    hop_starts: Indices
    """By index in `nodes`: where its next hops start in `hop_links`."""
    hop_links: Indices
    node_indices: Indices
    pending_counts: Indices
    inflows: Floats
    ignores_areas: Mask
    route_costs: Floats
    """By origin."""
    shares: Floats
    """By index in `hop_links`: the share of the traffic."""


_FAILURE_VERSION = 0
_DOWN_ARC_COUNT = 1
_TRACE_VERSION = 2


def create_tracer(graph: RouteGraph) -> Tracer:
    node_count = len(graph.vertices)
    vertex_count = len(graph.vertex_areas)
    link_count = len(graph.link_heads)
    return Tracer(
        is_down=np.zeros(link_count, bool),
        down_arcs=np.zeros(len(graph.arc_links), np.intp),
        counters=np.zeros(3, np.intp),
        distances=np.empty_like(graph.distances),
        root_versions=np.full(vertex_count, -1, np.intp),
        queue=np.zeros(vertex_count + 1, np.intp),
        is_queued=np.zeros(vertex_count, bool),
        nodes=np.zeros(node_count, np.intp),
        node_versions=np.zeros(node_count, np.intp),
        hop_starts=np.zeros(node_count + 1, np.intp),
        hop_links=np.zeros(link_count, np.intp),
        node_indices=np.zeros(node_count, np.intp),
        pending_counts=np.zeros(node_count, np.intp),
        inflows=np.zeros(node_count),
        ignores_areas=np.zeros(node_count, bool),
        route_costs=np.zeros(len(graph.origins.costs)),
        shares=np.zeros(link_count),
    )


@compile_inner_loop
def set_down_links(graph: RouteGraph, tracer: Tracer, links: Indices) -> None:
    tracer.is_down[:] = False
    for link in links:
        tracer.is_down[link] = True
    count = 0
    for arc in range(len(graph.arc_links)):
        if tracer.is_down[graph.arc_links[arc]]:
            tracer.down_arcs[count] = arc
            count += 1
    tracer.counters[_DOWN_ARC_COUNT] = count
    tracer.counters[_FAILURE_VERSION] += 1


@compile_inner_loop
def _repair_distances(graph: RouteGraph, tracer: Tracer, root: int) -> None:
    """Recompute the distances of the vertices that had a shortest path over a down arc."""
    area = graph.vertex_areas[root]
    offset = graph.distance_offsets[root]
    old = graph.distances
    new = tracer.distances
    queue = tracer.queue
    is_queued = tracer.is_queued
    for vertex in range(graph.area_starts[area], graph.area_starts[area + 1]):
        new[offset + vertex] = old[offset + vertex]
    tracer.root_versions[root] = tracer.counters[_FAILURE_VERSION]
    end = 0
    arcs = tracer.down_arcs
    first = 0
    last = tracer.counters[_DOWN_ARC_COUNT]
    position = 0
    while True:
        for index in range(first, last):
            arc = arcs[index]
            tail = graph.arc_tails[arc]
            if graph.vertex_areas[tail] == area and new[offset + tail] < inf:
                distance = graph.arc_costs[arc] + old[offset + graph.arc_heads[arc]]
                if distance <= old[offset + tail] * ROUNDING:
                    new[offset + tail] = inf
                    is_queued[tail] = True
                    queue[end] = tail
                    end += 1
        if position == end:
            break
        arcs = graph.incoming_arcs
        first = graph.incoming_starts[queue[position]]
        last = graph.incoming_starts[queue[position] + 1]
        position += 1

    # Label correction, with a circular queue.
    position = 0
    while position != end:
        vertex = queue[position]
        position = (position + 1) % len(queue)
        is_queued[vertex] = False
        best = inf
        for arc in range(graph.arc_starts[vertex], graph.arc_starts[vertex + 1]):
            if not tracer.is_down[graph.arc_links[arc]]:
                best = min(best, graph.arc_costs[arc] + new[offset + graph.arc_heads[arc]])
        if best < new[offset + vertex]:
            new[offset + vertex] = best
            for index in range(graph.incoming_starts[vertex], graph.incoming_starts[vertex + 1]):
                arc = graph.incoming_arcs[index]
                tail = graph.arc_tails[arc]
                if not is_queued[tail] and best + graph.arc_costs[arc] < new[offset + tail]:
                    is_queued[tail] = True
                    queue[end] = tail
                    end = (end + 1) % len(queue)


@compile_inner_loop
def _find_up_link(graph: RouteGraph, is_down: Mask, node: int, area: int) -> int:
    """Return a link that is up from `node` in `area`, or -1."""
    vertex = graph.vertices[node, area]
    if vertex >= 0:
        for arc in range(graph.arc_starts[vertex], graph.arc_starts[vertex + 1]):
            if graph.arc_costs[arc] < inf and not is_down[graph.arc_links[arc]]:
                return int(graph.arc_links[arc])
    return -1


@compile_inner_loop
def _is_shortest_arc(graph: RouteGraph, distances: Floats, offset: int, arc: int) -> bool:
    head_distance = distances[offset + graph.arc_heads[arc]]
    tail_distance = distances[offset + graph.arc_tails[arc]]
    is_tight = graph.arc_costs[arc] + head_distance <= tail_distance * ROUNDING
    return bool(is_tight & (head_distance < tail_distance))


@compile_inner_loop
def _explore(
    graph: RouteGraph, tracer: Tracer, start: int, end: int, dependencies: Mask
) -> tuple[int, bool]:
    """Fill `nodes` and their next hops, from `start`, or from every node if it is -1.

    Returns the number of nodes, and whether one has routes of several IGP instances. Unless
    `dependencies` is empty, it is set at each link on which a selected route depends.
    """
    origins = graph.origins
    tracer.counters[_TRACE_VERSION] += 1
    version = tracer.counters[_TRACE_VERSION]
    node_count = 0
    for node in range(max(start, 0), start + 1 if start >= 0 else len(tracer.nodes)):
        tracer.nodes[node_count] = node
        tracer.node_indices[node] = node_count
        tracer.node_versions[node] = version
        node_count += 1
    first_origin = graph.origin_starts[end]
    flat_origin = graph.origin_starts[end + 1] - 1
    has_conflict = False
    hop_count = 0
    position = 0
    while position < node_count:
        node = tracer.nodes[position]
        position += 1
        tracer.hop_starts[position] = hop_count
        if node == end:
            continue
        best = -1
        uses_areas = not tracer.ignores_areas[node]
        for origin in range(first_origin, flat_origin + 1):
            tracer.route_costs[origin] = inf
            vertex = graph.vertices[node, origins.areas[origin]]
            if vertex < 0 or origins.advertisers[origin] == node:
                continue
            if origin == flat_origin:
                if uses_areas and best >= 0:
                    continue
                best = -1
            elif origins.ignored_in[origin] >= 0:
                area = origins.ignored_in[origin]
                if graph.has_own_prefix[node, area]:
                    continue
                if _find_up_link(graph, tracer.is_down, node, area) >= 0:
                    continue
            root = origins.roots[origin]
            if tracer.root_versions[root] != tracer.counters[_FAILURE_VERSION]:
                _repair_distances(graph, tracer, root)
            cost = tracer.distances[graph.distance_offsets[root] + vertex] + origins.costs[origin]
            tracer.route_costs[origin] = cost
            if cost == inf:
                continue
            if best >= 0 and origins.instances[origin] != origins.instances[best]:
                has_conflict = True
                uses_areas = False
            if best < 0 or (origins.preferences[origin], cost) < (
                origins.preferences[best],
                tracer.route_costs[best],
            ):
                best = origin
        if best < 0:
            continue
        first_hop = hop_count
        for origin in range(first_origin, flat_origin + 1):
            if (
                tracer.route_costs[origin] > tracer.route_costs[best] * ROUNDING
                or origins.preferences[origin] != origins.preferences[best]
            ):
                continue
            offset = graph.distance_offsets[origins.roots[origin]]
            vertex = graph.vertices[node, origins.areas[origin]]
            if len(dependencies):
                _mark_route(graph, tracer, node, origin, dependencies)
            for arc in range(graph.arc_starts[vertex], graph.arc_starts[vertex + 1]):
                link = graph.arc_links[arc]
                is_new = not tracer.is_down[link]
                is_new &= _is_shortest_arc(graph, tracer.distances, offset, arc)
                for index in range(first_hop, hop_count if is_new else 0):
                    is_new &= tracer.hop_links[index] != link
                if is_new:
                    tracer.hop_links[hop_count] = link
                    hop_count += 1
                    head = graph.link_heads[link]
                    if tracer.node_versions[head] != version:
                        tracer.node_versions[head] = version
                        tracer.node_indices[head] = node_count
                        tracer.nodes[node_count] = head
                        node_count += 1
        tracer.hop_starts[position] = hop_count
    return node_count, has_conflict


@compile_inner_loop
def _mark_route(
    graph: RouteGraph, tracer: Tracer, node: int, origin: int, dependencies: Mask
) -> None:
    """Mark the route's shortest paths, and a link that keeps `node` in each area that it is in."""
    if len(graph.area_starts) == 2:  # In a flat network they are the traffic's own paths.
        return
    for area in graph.ignored_areas:
        link = _find_up_link(graph, tracer.is_down, node, area)
        if link >= 0:
            dependencies[link] = True
    offset = graph.distance_offsets[graph.origins.roots[origin]]
    queue = tracer.queue
    queue[0] = graph.vertices[node, graph.origins.areas[origin]]
    end = 1
    position = 0
    while position < end:
        vertex = queue[position]
        position += 1
        for arc in range(graph.arc_starts[vertex], graph.arc_starts[vertex + 1]):
            if _is_shortest_arc(graph, tracer.distances, offset, arc):
                dependencies[graph.arc_links[arc]] = True
                head = graph.arc_heads[arc]
                if not tracer.is_queued[head]:
                    tracer.is_queued[head] = True
                    queue[end] = head
                    end += 1
    for position in range(end):
        tracer.is_queued[queue[position]] = False


@compile_inner_loop
def _propagate(graph: RouteGraph, tracer: Tracer, node_count: int, end: int) -> bool:
    """Fill `shares` in topological order. Return whether all the traffic reaches `end`."""
    pending_counts = tracer.pending_counts
    for index in range(node_count):
        pending_counts[index] = 0
        tracer.inflows[index] = 0
    for hop in range(tracer.hop_starts[node_count]):
        pending_counts[tracer.node_indices[graph.link_heads[tracer.hop_links[hop]]]] += 1
    tracer.inflows[0] = 1
    tracer.queue[0] = 0
    queued_count = 0 if pending_counts[0] else 1
    position = 0
    arrives = True
    while position < queued_count:
        index = tracer.queue[position]
        position += 1
        first_hop = tracer.hop_starts[index]
        hop_count = tracer.hop_starts[index + 1] - first_hop
        arrives &= hop_count > 0 or tracer.nodes[index] == end
        for hop in range(first_hop, first_hop + hop_count):
            head = tracer.node_indices[graph.link_heads[tracer.hop_links[hop]]]
            tracer.shares[hop] = tracer.inflows[index] / hop_count
            tracer.inflows[head] += tracer.shares[hop]
            pending_counts[head] -= 1
            if not pending_counts[head]:
                tracer.queue[queued_count] = head
                queued_count += 1
    return arrives and queued_count == node_count


@compile_inner_loop
def _mark_dropping_routers(graph: RouteGraph, tracer: Tracer, end: int) -> None:
    """Set `ignores_areas` where a branch does not reach `end`. Every node must be explored."""
    tracer.ignores_areas[:] = True
    tracer.ignores_areas[end] = False
    has_changed = True
    while has_changed:
        has_changed = False
        for node in range(len(tracer.nodes)):
            arrives = tracer.hop_starts[node + 1] > tracer.hop_starts[node]
            for hop in range(tracer.hop_starts[node], tracer.hop_starts[node + 1]):
                arrives &= not tracer.ignores_areas[graph.link_heads[tracer.hop_links[hop]]]
            if arrives and tracer.ignores_areas[node]:
                tracer.ignores_areas[node] = False
                has_changed = True


@compile_inner_loop
def trace_route(graph: RouteGraph, tracer: Tracer, start: int, end: int, dependencies: Mask) -> int:
    """Return how many of `hop_links` and `shares` describe the traffic, or -1 if it is lost.

    Unless `dependencies` is empty, it is set at each other link whose failure may reroute it.
    """
    node_count, has_conflict = _explore(graph, tracer, start, end, dependencies)
    if has_conflict:
        dependencies[:] = True
    if _propagate(graph, tracer, node_count, end):
        return int(tracer.hop_starts[node_count])
    root = graph.origins.roots[graph.origin_starts[end + 1] - 1]
    if tracer.root_versions[root] != tracer.counters[_FAILURE_VERSION]:
        _repair_distances(graph, tracer, root)
    vertex = graph.vertices[start, -1]
    if vertex < 0 or tracer.distances[graph.distance_offsets[root] + vertex] == inf:
        return -1
    dependencies[:] = True
    _explore(graph, tracer, int(np.intp(-1)), end, dependencies)
    _mark_dropping_routers(graph, tracer, end)
    node_count, _ = _explore(graph, tracer, start, end, dependencies)
    tracer.ignores_areas[:] = False
    return int(tracer.hop_starts[node_count]) if _propagate(graph, tracer, node_count, end) else -1
