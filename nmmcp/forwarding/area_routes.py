"""Route selection across IGP areas, for all routers and many destinations at once.

The rules are those of `IgpGraph.get_next_hops`. A state is destination index * node count + node.
"""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from nmmcp.engine._compiled import Engine
from nmmcp.engine.query import ROUNDING, Floats, Mask
from nmmcp.forwarding.arrays import Indices, expand_rows
from nmmcp.forwarding.ecmp import LinkGraph
from nmmcp.forwarding.layout import Layout

_ENGINE_BYTES = 1 << 20
# Destinations times vertices. It limits the memory of route selection.
_STATES_PER_BATCH = 100_000


class Origins(NamedTuple):
    """An array per field, by origin, in order of node."""

    preferences: Floats
    costs: Floats
    areas: Indices
    advertisers: Indices
    roots: Indices
    instances: Indices
    ignored_in: Indices
    is_labelled: Mask


class AreaGraph:
    """The arrays of a `Layout` that route selection reads. They do not depend on link costs."""

    def __init__(self, layout: Layout, node_count: int) -> None:
        self.layout = layout
        self.node_count = node_count
        self.outgoing_arcs = np.argsort(layout.tails, kind="stable")
        self.arc_starts = np.searchsorted(
            layout.tails[self.outgoing_arcs], np.arange(layout.vertex_count + 1)
        )
        vertices, first_arcs = np.unique(layout.tails, return_index=True)
        order = np.argsort(layout.arcs.areas[first_arcs], kind="stable")
        self.area_vertices: Indices = vertices[order].astype(np.intp)
        """The vertices that have outgoing arcs, in order of area."""
        self.area_nodes: Indices = layout.arcs.tail_nodes[first_arcs[order]].astype(np.intp)
        self.area_starts = np.searchsorted(
            layout.arcs.areas[first_arcs[order]], np.arange(len(layout.areas) + 1)
        )

        table = layout.build_origin_table()
        nodes, _, _, areas, advertisers, roots, instances, ignored_in, _, is_own = table.T.astype(
            np.intp
        )
        has_root = roots >= 0
        self.origin_starts = np.searchsorted(nodes[has_root], np.arange(node_count + 1))
        columns = table[:, 1], table[:, 2], areas, advertisers, roots, instances, ignored_in
        self.origins = Origins._make(column[has_root] for column in (*columns, table[:, 8] > 0))
        self.has_instances = len(np.unique(self.origins.instances)) > 1
        self._ignored_areas = np.unique(self.origins.ignored_in[self.origins.ignored_in >= 0])
        self.has_ignored_origins = len(self._ignored_areas) > 0
        # The last column, which the area number -1 selects, stays false.
        area_count = max(len(layout.areas), 1 + table[:, [3, 7]].max(initial=-1).astype(int))
        self.has_own_prefix = np.zeros((node_count, area_count + 1), bool)
        self.has_own_prefix[nodes[is_own > 0], areas[is_own > 0]] = True
        self._is_border_router = np.bincount(self.area_nodes, minlength=node_count) > 1

    def compute_membership(self, arc_costs: Floats) -> Mask:
        """Return, by node and area, whether the node has its own prefix or a link that is up."""
        arcs = self.layout.arcs
        is_up = arc_costs < inf
        membership = self.has_own_prefix.copy()
        membership[arcs.tail_nodes[is_up], arcs.areas[is_up]] = True
        return membership

    def iter_routes(
        self, arc_costs: Floats, destinations: Indices
    ) -> Iterator[tuple[slice, AreaRoutes]]:
        """Yield batches of `destinations`, each with its routes."""
        batch_size = 1 + _STATES_PER_BATCH // (1 + self.layout.vertex_count)
        for start in range(0, len(destinations), batch_size):
            batch = slice(start, start + batch_size)
            yield batch, AreaRoutes(self, arc_costs, destinations[batch])

    def detect_area_exit(self, old_costs: Floats, new_costs: Floats) -> bool:
        """Return whether a border router leaves an area, and so may stop ignoring an origin."""
        if not self.has_ignored_origins:
            return False
        has_left = self.compute_membership(old_costs) & ~self.compute_membership(new_costs)
        return bool(has_left[self._is_border_router][:, self._ignored_areas].any())


class AreaRoutes:
    """Each router's best routes to `destinations`. A route is an origin that a router reaches."""

    def __init__(self, graph: AreaGraph, arc_costs: Floats, destinations: Indices) -> None:
        self._graph = graph
        self._arc_costs = arc_costs
        origins = graph.origins
        state_count = len(destinations) * graph.node_count
        destination_indices, rows = expand_rows(graph.origin_starts, destinations)
        roots, root_indices = np.unique(origins.roots[rows], return_inverse=True)
        self._roots = roots
        self._distances = self._compute_distances(roots)
        self._origin_rows = rows
        self._origin_destinations = destination_indices
        self._origin_offsets = root_indices * graph.layout.vertex_count

        origin_indices, entries = expand_rows(graph.area_starts, origins.areas[rows])
        route_rows = rows[origin_indices]
        nodes = graph.area_nodes[entries]
        vertices = graph.area_vertices[entries]
        costs = self._distances[self._origin_offsets[origin_indices] + vertices]
        costs += origins.costs[route_rows]
        is_valid = (costs < inf) & (nodes != origins.advertisers[route_rows])
        is_valid &= nodes != destinations[destination_indices][origin_indices]
        if graph.has_ignored_origins:
            is_valid &= ~graph.compute_membership(arc_costs)[nodes, origins.ignored_in[route_rows]]
        routes = np.flatnonzero(is_valid)
        states = destination_indices[origin_indices] * graph.node_count + nodes

        self.is_known: Mask = np.zeros(state_count, bool)
        """By state: whether the router has routes, all of one IGP instance."""
        self.is_known[states[routes]] = True
        conflicting = routes[:0]
        if graph.has_instances:
            instances = origins.instances[route_rows[routes]].astype(np.float64)
            is_minimal = _find_minima(states[routes], instances, state_count)
            self.is_known[states[routes[~is_minimal]]] = False
            conflicting = routes[~self.is_known[states[routes]]]
            routes = routes[self.is_known[states[routes]]]
        preferences = origins.preferences[route_rows[routes]]
        routes = routes[_find_minima(states[routes], preferences, state_count)]
        routes = routes[_find_minima(states[routes], costs[routes], state_count)]
        self._destinations = destinations
        self._costs = costs
        self._preferences = origins.preferences[route_rows[routes]]
        self._states = states
        self._origin_indices = origin_indices
        self._vertices = vertices
        self._best_routes = routes
        self._conflicting_routes = conflicting

    def _compute_distances(self, roots: Indices) -> Floats:
        """Return the distance from each vertex to each of `roots`, with one row after another."""
        layout = self._graph.layout
        weights = self._arc_costs.reshape(-1, 1)
        engine = Engine(layout.vertex_count, layout.tails, layout.heads, weights, _ENGINE_BYTES, 0)
        return np.concatenate(
            [np.zeros(0), *(engine.get_distances(root, 0) for root in roots.tolist())]
        )

    def _list_shortest_arcs(
        self, origin_indices: Indices, vertices: Indices
    ) -> tuple[Indices, Indices]:
        """Return each arc that starts a shortest path to the origin, after its row's index."""
        graph = self._graph
        offsets = self._origin_offsets[origin_indices]
        rows, entries = expand_rows(graph.arc_starts, vertices)
        arcs = graph.outgoing_arcs[entries]
        tail_distances = self._distances[offsets + vertices][rows]
        head_distances = self._distances[offsets[rows] + graph.layout.heads[arcs]]
        is_shortest = self._arc_costs[arcs] + head_distances <= tail_distances * ROUNDING
        is_shortest &= head_distances < tail_distances
        return rows[is_shortest], arcs[is_shortest]

    def mark_next_hops(self, is_next_hop: Mask) -> None:
        """Set `is_next_hop`, by destination and link, for the routers in `is_known`."""
        origin_indices = self._origin_indices[self._best_routes]
        rows, arcs = self._list_shortest_arcs(origin_indices, self._vertices[self._best_routes])
        links = self._graph.layout.arcs.links[arcs]
        is_next_hop[self._origin_destinations[origin_indices[rows]], links] = True

    def find_non_monotonic_destinations(self, links: LinkGraph, is_next_hop: Mask) -> Mask:
        """Return, by destination, whether some next hop does not lead to a better route.

        Otherwise the next hops have no loop, and all of them reach the destination.
        """
        node_count = links.node_count
        # NumPy compares complex numbers lexicographically.
        ranks = np.full(len(self.is_known), inf, np.complex128)
        routes = self._best_routes
        ranks[self._states[routes]] = self._preferences + 1j * self._costs[routes]
        ranks[np.arange(len(self._destinations)) * node_count + self._destinations] = -inf
        rows, hops = np.divmod(np.flatnonzero(is_next_hop), len(links.src) or 1)
        offsets = rows * node_count
        is_monotonic = ranks[offsets + links.dst[hops]] < ranks[offsets + links.src[hops]]
        return np.bincount(rows[~is_monotonic], minlength=len(self._destinations)) > 0

    def find_certain_states(self, uncertain_arcs: Indices) -> Mask:
        """Return, by state, whether its best routes have SIDs and avoid `uncertain_arcs`."""
        routes = self._best_routes
        origin_indices = self._origin_indices[routes]
        is_certain = self._graph.origins.is_labelled[self._origin_rows][origin_indices]
        if len(uncertain_arcs):
            entries = self._origin_offsets[origin_indices] + self._vertices[routes]
            is_certain &= ~self._find_paths_over_arcs(uncertain_arcs)[entries]
        states = self.is_known.copy()
        states[self._states[routes[~is_certain]]] = False
        return states

    def _find_paths_over_arcs(self, arcs: Indices) -> Mask:
        """Return, by root and vertex, whether a shortest path to the root has one of `arcs`."""
        layout = self._graph.layout
        incoming_arcs = np.argsort(layout.heads, kind="stable")
        starts = np.searchsorted(layout.heads[incoming_arcs], np.arange(layout.vertex_count + 1))
        has_arc = np.zeros(len(self._distances), bool)
        root_indices = np.repeat(np.arange(len(self._roots)), len(arcs))
        arcs = np.tile(arcs, len(self._roots))
        while len(arcs):
            offsets = root_indices * layout.vertex_count
            tails = offsets + layout.tails[arcs]
            distances = self._arc_costs[arcs] + self._distances[offsets + layout.heads[arcs]]
            is_new = (distances <= self._distances[tails] * ROUNDING) & (distances < inf)
            is_new &= ~has_arc[tails] & (layout.tails[arcs] != self._roots[root_indices])
            frontier = np.unique(tails[is_new])
            has_arc[frontier] = True
            rows, entries = expand_rows(starts, frontier % layout.vertex_count)
            root_indices = frontier[rows] // layout.vertex_count
            arcs = incoming_arcs[entries]
        return has_arc

    def mark_dependencies(self, is_selected: Mask, is_dependency: Mask) -> None:
        """Set `is_dependency`, by destination and link, along the selected states' routes.

        A route's shortest paths may differ from the packets' paths, since each router on the way
        selects its own route.
        """
        layout = self._graph.layout
        routes = np.concatenate([self._best_routes, self._conflicting_routes])
        routes = routes[is_selected[self._states[routes]]]
        frontier = self._origin_indices[routes] * layout.vertex_count + self._vertices[routes]
        is_visited = np.zeros(len(self._origin_offsets) * layout.vertex_count, bool)
        while len(frontier):
            is_visited[frontier] = True
            origin_indices, vertices = np.divmod(frontier, layout.vertex_count)
            rows, arcs = self._list_shortest_arcs(origin_indices, vertices)
            origin_indices = origin_indices[rows]
            is_dependency[self._origin_destinations[origin_indices], layout.arcs.links[arcs]] = True
            frontier = origin_indices * layout.vertex_count + layout.heads[arcs]
            frontier = np.unique(frontier[~is_visited[frontier]])


def _find_minima(states: Indices, values: Floats, state_count: int) -> Mask:
    """Return whether each of the non-negative `values` is the least of its state."""
    minima = np.full(state_count, inf)
    np.minimum.at(minima, states, values)
    return np.asarray(values <= minima[states] * ROUNDING)
