"""Which segments the routers can forward: the SID rules of `SegmentSpace`, for all pairs at once.

Drains, transit restrictions, bounds and reachability are the search's concern.
"""

from math import inf

import numpy as np

from nmmcp.engine.query import Floats, Ints, Mask, Query
from nmmcp.forwarding.area_routes import AreaGraph
from nmmcp.forwarding.ecmp import Forwarding
from nmmcp.planning.unicast.traffic import TrafficModel
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.segments import SegmentSpace


def find_usable_segments(traffic: TrafficModel) -> tuple[Mask, Mask]:
    """Return the usable node segments by end and start, and the usable adjacencies by link.

    A segment is usable if every router on its branches has its SID and a certain route.
    """
    snapshot = traffic.problem.snapshot
    node_count = traffic.node_count
    links = range(len(snapshot.src))
    if not (traffic.igp.has_metric and node_count):
        return np.ones((node_count, node_count), bool), np.ones(len(links), bool)
    space = SegmentSpace(snapshot, Query(0, 0, [], []), single_branch=False)
    has_adjacency_sid = np.array([space.check_adjacency_sid(link) is None for link in links], bool)
    has_node_sid = np.array([space.check_node_sid(end) is None for end in range(node_count)], bool)
    for end, origins in snapshot.igp.layout.origins.items():
        has_node_sid[end] &= bool(origins)
    is_usable = np.zeros((node_count, node_count), bool)
    ends = np.flatnonzero(has_node_sid)
    is_usable[ends] = _find_forwarding_routers(traffic, ends)
    return is_usable, has_adjacency_sid


def get_max_segment_counts(traffic: TrafficModel, max_segments: int) -> Ints:
    """Return, by demand, the lower of `max_segments` and its head-end's SID depth.

    It is 0 for a demand that has no admissible path, and so cannot be steered.
    """
    nodes = traffic.problem.snapshot.network.nodes.values()
    depths = [max_segments if node.max_sid_depth is None else node.max_sid_depth for node in nodes]
    counts = np.minimum(depths, max_segments).astype(np.int32)[traffic.src]
    counts[len(traffic.problem.flows) :] = 0
    return counts


def _find_forwarding_routers(traffic: TrafficModel, ends: np.ndarray) -> Mask:
    """Return, by index in `ends` and router, whether every branch certainly carries the SID."""
    snapshot = traffic.problem.snapshot
    igp = snapshot.igp
    graph = traffic.igp.graph
    nodes = [*snapshot.network.nodes.values()]
    sid_indices = np.array([nodes[end].sid_index or 0 for end in ends.tolist()])
    is_usable: Mask = sid_indices[:, None] < _list_srgb_sizes(snapshot)
    is_usable[np.arange(len(ends)), ends] = True
    area_graph = AreaGraph(igp.layout, graph.node_count)
    origins = area_graph.origins
    has_simple_routes = igp.is_flat and origins.is_labelled.all() and not area_graph.has_instances
    if has_simple_routes and not igp.uncertain_arcs and is_usable.all():
        return is_usable
    uncertain_arcs = np.array([*igp.uncertain_arcs], np.intp)
    for batch, routes in area_graph.iter_routes(igp.engine.get_weight_table().ravel(), ends):
        destinations = ends[batch]
        usable = is_usable[batch]
        usable &= routes.find_certain_states(uncertain_arcs).reshape(usable.shape)
        usable[np.arange(len(destinations)), destinations] = True
        is_next_hop = np.zeros((len(destinations), len(graph.src)), bool)
        routes.mark_next_hops(is_next_hop)
        may_drop = routes.find_non_monotonic_destinations(graph, is_next_hop) | ~usable.all(axis=1)
        rows = np.flatnonzero(may_drop)
        is_next_hop = is_next_hop[rows] & usable[rows].take(graph.src, axis=1)
        arrives = Forwarding(graph, destinations[rows], is_next_hop).arrives
        usable[rows] = arrives.reshape(len(rows), graph.node_count)
    return is_usable


def _list_srgb_sizes(snapshot: Snapshot) -> Floats:
    """Return, by router, how many SID indices it can forward."""
    needs_srgb = snapshot.has_sids or snapshot.get_plane().topology.has_srgbs
    return np.array(
        [
            0
            if needs_srgb and node.srgb_base is None
            else (inf if node.srgb_size is None else node.srgb_size)
            for node in snapshot.network.nodes.values()
        ],
        np.float64,
    )
