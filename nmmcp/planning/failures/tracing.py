"""Routes single demands with numba, so that a failure costs time only for those that it affects."""

from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices, expand_rows, sum_by_group
from nmmcp.planning.failures.loads import subtract_load
from nmmcp.planning.steering.compilation import compile_entry_point, compile_inner_loop
from nmmcp.planning.steering.reconvergence import Tracer, create_tracer, set_down_links, trace_route
from nmmcp.planning.steering.route_graph import RouteGraph, build_route_graph
from nmmcp.planning.unicast.placement import flatten_paths
from nmmcp.planning.unicast.traffic import Policies, TrafficModel

_ENTRIES_PER_BATCH = 1_000_000


class _Batch(NamedTuple):
    """Demands to trace. The masks are the results, by row of `demands`."""

    down_links: Indices
    demands: Indices
    segment_starts: Indices
    segments: Indices
    """Each row's segment list, which may be empty."""
    arrives: Mask
    is_steered: Mask
    violates_bounds: Mask


class _Workspace(NamedTuple):
    direct_segments: Indices
    link_tails: Indices
    weights: Floats
    limits: Floats
    node_totals: Floats
    """By node: the greatest total of one metric from a segment's start."""
    totals: Floats
    """By bounded metric: the greatest total so far of the current demand."""
    rows: Indices
    links: Indices
    shares: Floats
    """With `rows` and `links`, the output. It is 0 for a link on which a route only depends."""


class DemandTracer:
    """It stores, for the intact network, each demand's share of each link."""

    def __init__(self, traffic: TrafficModel, policies: Policies, amounts: Floats) -> None:
        self._graph = build_route_graph(traffic.igp)
        self._tracer = create_tracer(self._graph)
        self._demand_count = len(amounts)
        self._link_count = link_count = len(traffic.capacity)
        self._workspace = _Workspace(
            traffic.direct_segments,
            traffic.igp.graph.src.astype(np.intp),
            np.ascontiguousarray(traffic.weights),
            np.ascontiguousarray(traffic.limits),
            np.zeros(traffic.node_count),
            np.zeros(traffic.weights.shape[1]),
            np.empty(0, np.intp),
            np.empty(0, np.intp),
            np.empty(0),
        )
        self._no_dependencies = np.zeros(0, bool)
        dependencies = self._no_dependencies if traffic.igp.is_flat else np.zeros(link_count, bool)
        batch = _build_batch(np.zeros(link_count, bool), policies, amounts)
        demands, self._links, shares = self._trace(batch, dependencies)
        self._flows = shares * amounts[demands]
        self._load = sum_by_group(self._links, self._flows, link_count)
        self._demand_starts = np.searchsorted(demands, np.arange(len(amounts) + 1))
        by_link = np.argsort(self._links, kind="stable")
        self._link_starts = np.searchsorted(self._links[by_link], np.arange(link_count + 1))
        self._link_demands = demands[by_link]
        self._is_crossing = shares[by_link] > 0

    def find_affected_demands(self, down: Mask) -> tuple[Mask, Mask]:
        """See `IgpBaseline.find_affected_demands`."""
        _, entries = expand_rows(self._link_starts, np.flatnonzero(down))
        demands = self._link_demands[entries]
        return self._build_mask(demands[self._is_crossing[entries]]), self._build_mask(demands)

    def compute_retained_load(self, is_withdrawn: Mask) -> Floats:
        _, entries = expand_rows(self._demand_starts, np.flatnonzero(is_withdrawn))
        withdrawn = sum_by_group(self._links[entries], self._flows[entries], self._link_count)
        return subtract_load(self._load, withdrawn)

    def route(
        self, down: Mask, policies: Policies, amounts: Floats
    ) -> tuple[Floats, Mask, Mask, Mask]:
        """Return the fields of a `Rerouting`, with the load of `amounts` alone."""
        batch = _build_batch(down, policies, amounts)
        demands, links, shares = self._trace(batch, self._no_dependencies)
        return (
            sum_by_group(links, shares * amounts[demands], self._link_count),
            self._build_mask(batch.demands[batch.arrives]),
            self._build_mask(batch.demands[batch.is_steered]),
            self._build_mask(batch.demands[batch.violates_bounds]),
        )

    def _build_mask(self, demands: Indices) -> Mask:
        mask = np.zeros(self._demand_count, bool)
        mask[demands] = True
        return mask

    def _trace(self, batch: _Batch, dependencies: Mask) -> tuple[Indices, Indices, Floats]:
        """Return parallel arrays of a demand, a link and a share, ordered by demand."""
        max_row_size = self._link_count * (int(np.diff(batch.segment_starts).max(initial=0)) + 2)
        if len(self._workspace.rows) < (size := _ENTRIES_PER_BATCH + max_row_size):
            self._workspace = self._workspace._replace(
                rows=np.empty(size, np.intp), links=np.empty(size, np.intp), shares=np.empty(size)
            )
        workspace = self._workspace
        demands = [batch.demands[:0]]
        links = [workspace.links[:0]]
        shares = [workspace.shares[:0]]
        row = 0
        while row < len(batch.demands):
            row, count = _trace_rows(self._graph, self._tracer, workspace, batch, row, dependencies)
            demands.append(batch.demands[workspace.rows[:count]])
            links.append(workspace.links[:count].copy())
            shares.append(workspace.shares[:count].copy())
        return np.concatenate(demands), np.concatenate(links), np.concatenate(shares)


def _build_batch(down: Mask, policies: Policies, amounts: Floats) -> _Batch:
    demands = np.flatnonzero(amounts > 0)
    segments, rows = flatten_paths([policies.get(demand, ()) for demand in demands.tolist()])
    return _Batch(
        np.flatnonzero(down),
        demands,
        np.searchsorted(rows, np.arange(len(demands) + 1)),
        segments,
        arrives=np.zeros(len(demands), bool),
        is_steered=np.zeros(len(demands), bool),
        violates_bounds=np.zeros(len(demands), bool),
    )


@compile_entry_point
def _trace_rows(
    graph: RouteGraph,
    tracer: Tracer,
    workspace: _Workspace,
    batch: _Batch,
    row: int,
    dependencies: Mask,
) -> tuple[int, int]:
    """Trace from `row` until the output is full. Return the next row, and the entry count."""
    set_down_links(graph, tracer, batch.down_links)
    count = 0
    while row < len(batch.demands) and count < _ENTRIES_PER_BATCH:
        demand = batch.demands[row]
        segments = batch.segments[batch.segment_starts[row] : batch.segment_starts[row + 1]]
        end = -1
        if len(segments):
            end = _trace_segments(graph, tracer, workspace, segments, count, dependencies)
        batch.is_steered[row] = end >= 0
        if end < 0:
            segments = workspace.direct_segments[demand : demand + 1]
            end = _trace_segments(graph, tracer, workspace, segments, count, dependencies)
        batch.arrives[row] = end >= 0
        for metric in range(len(workspace.totals) if end >= 0 else 0):
            if workspace.totals[metric] > workspace.limits[demand, metric]:
                batch.violates_bounds[row] = True
        end = max(end, count)
        for link in range(len(dependencies)):
            if dependencies[link]:
                dependencies[link] = False
                workspace.links[end] = link
                workspace.shares[end] = 0
                end += 1
        for entry in range(count, end):
            workspace.rows[entry] = row
        count = end
        row += 1
    return row, count


@compile_inner_loop
def _trace_segments(
    graph: RouteGraph,
    tracer: Tracer,
    workspace: _Workspace,
    segments: Indices,
    count: int,
    dependencies: Mask,
) -> int:
    """Write the list's entries from index `count`. Return their end, or -1 if it is invalid."""
    node_count = len(workspace.node_totals)
    workspace.totals[:] = 0
    for index in range(len(segments)):
        segment = segments[index]
        first = count
        link = segment - node_count * node_count
        if link >= 0:
            if tracer.is_down[link] or not graph.is_link_up[link]:
                return -1
            workspace.links[count] = link
            workspace.shares[count] = 1
            count += 1
        else:
            start = segment // node_count
            hop_count = trace_route(graph, tracer, start, segment % node_count, dependencies)
            if hop_count < 0:
                return -1
            for hop in range(hop_count):
                workspace.links[count] = tracer.hop_links[hop]
                workspace.shares[count] = tracer.shares[hop]
                count += 1
        for metric in range(len(workspace.totals)):
            links = workspace.links[first:count]
            workspace.totals[metric] += _compute_max_total(graph, workspace, links, metric)
    return count


@compile_inner_loop
def _compute_max_total(
    graph: RouteGraph, workspace: _Workspace, links: Indices, metric: int
) -> float:
    """Return the length of the longest path in `links`, which have no cycle."""
    totals = workspace.node_totals
    maximum = 0.0
    has_changed = True
    while has_changed:
        has_changed = False
        for index in range(len(links)):
            link = links[index]
            total = totals[workspace.link_tails[link]] + workspace.weights[link, metric]
            if total > totals[graph.link_heads[link]]:
                totals[graph.link_heads[link]] = total
                maximum = max(maximum, total)
                has_changed = True
    for index in range(len(links)):
        totals[graph.link_heads[links[index]]] = 0
    return maximum
