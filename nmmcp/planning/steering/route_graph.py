"""An `IgpModel` as the arrays that compiled loops read.

The graph has the vertices of each area, and then a last area with every node and link. That one
gives the shortest paths that ignore areas, and is the only one in a flat network.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from nmmcp.engine._compiled import Engine
from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.area_routes import Origins
from nmmcp.forwarding.arrays import Indices
from nmmcp.forwarding.convergence import IgpModel, raise_zero_lengths

_ENGINE_BYTES = 1 << 20


class RouteGraph(NamedTuple):
    """Vertices are in order of area, and arcs in order of tail."""

    link_heads: Indices
    is_link_up: Mask
    area_starts: Indices
    vertex_areas: Indices
    vertices: Indices
    """By node and area: the vertex that its arcs leave, or -1."""
    arc_starts: Indices
    arc_tails: Indices
    arc_heads: Indices
    arc_links: Indices
    arc_costs: Floats
    incoming_starts: Indices
    incoming_arcs: Indices
    origin_starts: Indices
    """By destination. Its last origin is in the last area."""
    origins: Origins
    has_own_prefix: Mask
    """By node and area."""
    ignored_areas: Indices
    distance_offsets: Indices
    """By root. The distance from a vertex of the root's area is at this offset + the vertex."""
    distances: Floats


def build_route_graph(igp: IgpModel) -> RouteGraph:
    node_count, src, dst = igp.graph
    nodes = np.arange(node_count)
    ingress = np.where(igp.is_overloaded, node_count + igp.is_overloaded.cumsum() - 1, nodes)
    tails = src.astype(np.intp)
    heads = ingress[dst]
    links = np.arange(len(src))
    costs = raise_zero_lengths(igp.lengths)
    tail_nodes = tails
    vertex_areas = np.zeros(node_count + int(igp.is_overloaded.sum()), np.intp)
    has_own_prefix = np.zeros((node_count, 1), bool)
    zeros = np.zeros(node_count, np.intp)
    origins = Origins(
        preferences=np.full(node_count, inf),
        costs=np.zeros(node_count),
        areas=zeros,
        advertisers=nodes,
        roots=ingress,
        instances=zeros,
        ignored_in=zeros - 1,
        is_labelled=np.ones(node_count, bool),
    )
    origin_nodes = nodes
    if not igp.is_flat:
        area_graph = igp.area_graph
        layout = area_graph.layout
        has_own_prefix = area_graph.has_own_prefix
        last_area = has_own_prefix.shape[1] - 1
        areas = np.zeros(layout.vertex_count, np.intp)
        areas[layout.tails] = areas[layout.heads] = layout.arcs.areas
        areas[area_graph.origins.roots] = area_graph.origins.areas
        vertex_areas = np.concatenate([areas, vertex_areas + last_area])
        tails = np.concatenate([layout.tails, tails + layout.vertex_count])
        heads = np.concatenate([layout.heads, heads + layout.vertex_count])
        tail_nodes = np.concatenate([layout.arcs.tail_nodes, tail_nodes])
        links = np.concatenate([layout.arcs.links, links])
        costs = np.concatenate([igp.arc_costs, costs])
        origins = origins._replace(areas=zeros + last_area, roots=ingress + layout.vertex_count)
        origins = Origins._make(map(np.concatenate, zip(area_graph.origins, origins, strict=True)))
        origin_nodes = np.concatenate([nodes.repeat(np.diff(area_graph.origin_starts)), nodes])

    vertex_order = np.argsort(vertex_areas, kind="stable")
    vertex_numbers = np.argsort(vertex_order)
    vertex_areas = vertex_areas[vertex_order]
    vertices = np.full(has_own_prefix.shape, -1, np.intp)
    vertices[tail_nodes, vertex_areas[vertex_numbers[tails]]] = vertex_numbers[tails]
    arc_order = np.argsort(vertex_numbers[tails], kind="stable")
    tails = vertex_numbers[tails[arc_order]]
    heads = vertex_numbers[heads[arc_order]]
    costs = costs[arc_order]
    incoming_arcs = np.argsort(heads, kind="stable")
    origin_order = np.argsort(origin_nodes, kind="stable")
    origins = origins._replace(roots=vertex_numbers[origins.roots])
    origins = Origins._make(column[origin_order] for column in origins)
    area_starts = _find_starts(vertex_areas, has_own_prefix.shape[1])

    roots = np.unique(origins.roots)
    first_vertices = area_starts[vertex_areas[roots]]
    row_lengths = np.diff(area_starts)[vertex_areas[roots]]
    distance_offsets = np.zeros(len(vertex_areas), np.intp)
    distance_offsets[roots] = row_lengths.cumsum() - row_lengths - first_vertices
    ends = tails.astype(np.int32), heads.astype(np.int32)
    engine = Engine(len(vertex_areas), *ends, costs.reshape(-1, 1), _ENGINE_BYTES, 0)
    distances = np.empty(row_lengths.sum())
    for root, first, length in zip(roots.tolist(), first_vertices, row_lengths, strict=True):
        start = distance_offsets[root] + first
        distances[start : start + length] = engine.get_distances(root, 0)[first : first + length]
    return RouteGraph(
        link_heads=dst.astype(np.intp),
        is_link_up=igp.is_up,
        area_starts=area_starts,
        vertex_areas=vertex_areas,
        vertices=vertices,
        arc_starts=_find_starts(tails, len(vertex_areas)),
        arc_tails=tails,
        arc_heads=heads,
        arc_links=links[arc_order].astype(np.intp),
        arc_costs=costs,
        incoming_starts=_find_starts(heads[incoming_arcs], len(vertex_areas)),
        incoming_arcs=incoming_arcs,
        origin_starts=_find_starts(origin_nodes[origin_order], node_count),
        origins=origins,
        has_own_prefix=has_own_prefix,
        ignored_areas=np.unique(origins.ignored_in[origins.ignored_in >= 0]),
        distance_offsets=distance_offsets,
        distances=distances,
    )


def _find_starts(sorted_groups: Indices, group_count: int) -> Indices:
    return np.searchsorted(sorted_groups, np.arange(group_count + 1))
