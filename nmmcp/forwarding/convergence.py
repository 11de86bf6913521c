"""The next hops of all routers once the IGP has converged, for computing link loads.

Traffic has to be counted somewhere, so this module estimates where `IgpGraph` answers "unknown":
a link without a cost gets the highest cost in the network, and a router without a known route
follows the shortest paths that ignore areas. So does a router whose route would drop the traffic.
"""

from collections.abc import Iterator
from math import inf

import numpy as np

from nmmcp.engine._compiled import Engine
from nmmcp.engine.query import ROUNDING, Floats, Ints, Mask
from nmmcp.forwarding.area_routes import AreaGraph, AreaRoutes
from nmmcp.forwarding.arrays import Indices
from nmmcp.forwarding.ecmp import Forwarding, LinkGraph
from nmmcp.forwarding.plane import ForwardingPlane
from nmmcp.forwarding.state import IGP, get_configured_costs, is_overloaded

# The minimum link length, as a fraction of the mean. Zero lengths could cause forwarding loops.
_MIN_RELATIVE_LENGTH = 1e-7
_ENGINE_BYTES = 1 << 20


class IgpModel:
    """The IGP of the reported network: every link that is up, even if drained or pinned down."""

    def __init__(
        self, plane: ForwardingPlane, src: Ints, dst: Ints, fallback_lengths: Floats
    ) -> None:
        """`plane` has no dead slots. `fallback_lengths` apply only if no link has an IGP cost."""
        reported = plane.version.reported
        links = reported.links.values()
        layout = plane.igp.layout
        self.graph = LinkGraph(len(reported.nodes), src, dst)
        self.is_up: Mask = np.array([*map(reported.is_link_up, links)], bool)
        self.is_overloaded: Mask = np.array(
            [
                is_overloaded(node, layout.areas[0], plane.key)
                if len(layout.areas) == 1
                else node.overload
                for node in reported.nodes.values()
            ],
            bool,
        )
        configured_costs = [get_configured_costs(link, plane.key) for link in links]
        known_costs = [
            {area: cost for area, cost in costs.items() if cost or IGP in link.metrics}
            for link, costs in zip(links, configured_costs, strict=True)
        ]
        # A link with empty `areas` has an adjacency, but SPF ignores it.
        is_in_spf = self.is_up & np.array([*map(bool, configured_costs)], bool)
        self.has_metric = any(known_costs)
        self.default_cost = max(
            (cost for costs in known_costs for cost in costs.values()), default=0
        )
        self.unweighted_links = [
            link.id
            for link, costs, is_used in zip(links, known_costs, is_in_spf, strict=True)
            if self.has_metric and is_used and not costs
        ]
        """The ids of the links that are up and have `default_cost`."""
        lengths = [min(costs.values(), default=self.default_cost) for costs in known_costs]
        self.lengths: Floats = np.where(
            is_in_spf, lengths if self.has_metric else fallback_lengths, inf
        )
        self.is_flat = layout.is_flat or not self.has_metric
        if not self.is_flat:
            self.area_graph = AreaGraph(layout, self.graph.node_count)
            self._arc_links = layout.arcs.links
            arc_costs = [
                known_costs[link].get(layout.areas[area], self.default_cost)
                for link, area in zip(
                    self._arc_links.tolist(), layout.arcs.areas.tolist(), strict=True
                )
            ]
            self.arc_costs = raise_zero_lengths(
                np.where(self.is_up[self._arc_links], arc_costs, inf)
            )

    def compute_forwarding(self, destinations: Indices, down: Mask | None = None) -> Forwarding:
        """Return the forwarding graph after convergence without the `down` links."""
        return Forwarding(self.graph, destinations, self.compute_next_hops(destinations, down))

    def compute_next_hops(self, destinations: Indices, down: Mask | None = None) -> Mask:
        """Return, by destination and link, whether the link is a next hop without `down`."""
        down = np.zeros_like(self.is_up) if down is None else down
        lengths = np.where(down, inf, self.lengths)
        if self.is_flat:
            return self._mark_shortest_path_links(destinations, lengths)
        is_next_hop, is_dropped = self._compute_area_next_hops(destinations, down)
        # Border routers would withdraw or update the reported summaries that drop traffic.
        self._replace_next_hops(is_next_hop, is_dropped, destinations, lengths)
        return is_next_hop

    def compute_flat_forwarding(self, destinations: Indices, lengths: Floats) -> Forwarding:
        """Return the forwarding graph of the shortest paths by `lengths`, ignoring areas."""
        is_next_hop = self._mark_shortest_path_links(destinations, lengths)
        return Forwarding(self.graph, destinations, is_next_hop)

    def find_dependencies(self, forwarding: Forwarding, entry_states: Indices) -> Mask:
        """Return, by destination and link, whether the link's failure may reroute traffic.

        The traffic enters the intact `forwarding` at `entry_states`. The network must not be flat.
        """
        destinations = forwarding.destinations
        node_count = self.graph.node_count
        is_reached = forwarding.find_reached_states(entry_states)
        is_unknown = np.empty_like(is_reached)
        is_dependency = np.zeros((len(destinations), len(self.lengths)), bool)
        down = np.zeros_like(self.is_up)
        # Whether a route drops traffic depends on routers that the traffic does not reach.
        _, is_dropped = self._compute_area_next_hops(destinations, down)
        is_dependency[is_dropped.any(axis=1)] = True
        for batch, routes in self._iter_area_routes(destinations, down):
            states = slice(batch.start * node_count, batch.stop * node_count)
            routes.mark_dependencies(is_reached[states], is_dependency[batch])
            is_unknown[states] = ~routes.is_known
        flat = self.compute_flat_forwarding(destinations, self.lengths)
        is_reached = flat.find_reached_states(np.flatnonzero(is_reached & is_unknown))
        is_reached = is_reached.reshape(-1, node_count).take(self.graph.src, axis=1)
        return is_dependency | (flat.is_next_hop & is_reached)

    def find_unstable_destinations(self, dependencies: Mask, down: Mask) -> Mask:
        """Return, by row of `dependencies`, whether the `down` links may reroute its traffic."""
        new_costs = np.where(down[self._arc_links], inf, self.arc_costs)
        if self.area_graph.detect_area_exit(self.arc_costs, new_costs):
            return np.ones(len(dependencies), bool)
        return np.asarray(dependencies[:, down].any(axis=1))

    def build_engine(self, lengths: Floats) -> Engine:
        """Return an engine whose only metric is `lengths`."""
        engine = Engine(*self.graph, lengths.reshape(-1, 1), _ENGINE_BYTES, _ENGINE_BYTES)
        return engine.copy_without_transit(np.flatnonzero(self.is_overloaded).tolist())

    def _compute_area_next_hops(self, destinations: Indices, down: Mask) -> tuple[Mask, Mask]:
        """Return the next hops, and by destination and node whether they drop the traffic."""
        node_count = self.graph.node_count
        is_next_hop = np.zeros((len(destinations), len(down)), bool)
        is_unknown = np.empty((len(destinations), node_count), bool)
        may_drop = np.empty(len(destinations), bool)
        for batch, routes in self._iter_area_routes(destinations, down):
            routes.mark_next_hops(is_next_hop[batch])
            is_unknown[batch] = ~routes.is_known.reshape(-1, node_count)
            may_drop[batch] = routes.find_non_monotonic_destinations(self.graph, is_next_hop[batch])
        is_unknown[np.arange(len(destinations)), destinations] = False
        lengths = np.where(down, inf, self.lengths)
        has_fallback = self._replace_next_hops(is_next_hop, is_unknown, destinations, lengths)
        rows = np.flatnonzero(may_drop | has_fallback)
        is_dropped = np.zeros_like(is_unknown)
        forwarding = Forwarding(self.graph, destinations[rows], is_next_hop[rows])
        is_dropped[rows] = forwarding.is_dropped.reshape(len(rows), node_count)
        return is_next_hop, is_dropped

    def _replace_next_hops(
        self, is_next_hop: Mask, is_selected: Mask, destinations: Indices, lengths: Floats
    ) -> Mask:
        """Give the routers in `is_selected`, by destination, the next hops that ignore areas.

        Returns, by destination, whether any router is selected.
        """
        has_selected: Mask = is_selected.any(axis=1)
        if not len(rows := np.flatnonzero(has_selected)):
            return has_selected
        is_replaced = is_selected[rows].take(self.graph.src, axis=1)
        flat_next_hops = self._mark_shortest_path_links(destinations[rows], lengths)
        is_next_hop[rows] = (is_next_hop[rows] & ~is_replaced) | (flat_next_hops & is_replaced)
        return has_selected

    def _iter_area_routes(
        self, destinations: Indices, down: Mask
    ) -> Iterator[tuple[slice, AreaRoutes]]:
        arc_costs = np.where(down[self._arc_links], inf, self.arc_costs)
        return self.area_graph.iter_routes(arc_costs, destinations)

    def _mark_shortest_path_links(self, destinations: Indices, lengths: Floats) -> Mask:
        """Return, by destination and link, whether the link is on a shortest path."""
        lengths = raise_zero_lengths(lengths)
        src = self.graph.src.astype(np.intp)
        dst = self.graph.dst.astype(np.intp)
        engine = self.build_engine(lengths)
        is_next_hop = np.empty((len(destinations), len(lengths)), bool)
        for row, destination in enumerate(destinations.tolist()):
            distance = engine.get_distances(destination, 0)
            src_distance = distance.take(src)
            dst_distance = distance.take(dst)
            is_next_hop[row] = (
                (lengths + dst_distance <= src_distance * ROUNDING)
                & (dst_distance < src_distance)
                & (src_distance < inf)
            )
        links = np.flatnonzero(self.is_overloaded[dst])
        is_next_hop[:, links] &= dst[links] == destinations[:, None]
        return is_next_hop


def raise_zero_lengths(lengths: Floats) -> Floats:
    finite = lengths[np.isfinite(lengths)]
    return np.maximum(lengths, _MIN_RELATIVE_LENGTH * finite.mean() if finite.any() else 1)
