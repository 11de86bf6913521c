"""A lower bound on the multi-commodity flow LP, whose demands split freely over any paths.

For any link prices, the traffic's least price ÷ the capacities' price is a bound. The prices come
from a flow that minimises the squared excess of utilisation over the current bound: at that
minimum, either no link has an excess, or the excesses are prices that prove a higher bound.
"""

from collections.abc import Iterator
from math import inf

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices, sum_by_group
from nmmcp.forwarding.convergence import IgpModel
from nmmcp.planning.run import Run
from nmmcp.planning.unicast.sr.bound_kernels import (
    Commodities,
    FlowGraph,
    compute_shortcut_lengths,
    compute_traffic_price,
    compute_tree,
    optimise_flows,
    route_on_trees,
    sum_by_prefix,
)
from nmmcp.planning.unicast.traffic import TrafficModel

_CONVERGENCE_FACTOR = 1 + 2e-4
# Commodities times links. Beyond it, only the cuts count the smallest commodities.
_MAX_FLOW_ENTRIES = 20_000_000
# Commodities times links, between two checks of the deadline.
_ENTRIES_PER_BATCH = 500_000
# A small problem's flows are shifted several times in a round, for more precise prices.
_MIN_ENTRIES_PER_ROUND = 5_000
# A step takes about as long as following one link.
_TREE_STEPS_PER_LINK = 4
_SETUP_STEPS = 50_000
_SETUP_STEPS_PER_DEMAND = 10
_RANDOM_CUT_LINK_COUNT = 2
_TIE_BREAK_WEIGHT = 1e-7
# As a fraction of the mean IGP length. It covers the IGP model's tolerance for ties.
_LENGTH_MARGIN = 1e-6
_MAX_ROUNDS = 300
# Within this factor of the bound, a level below the bound makes the flow converge faster.
# It can also stall, so only every other phase uses it.
_OVER_RELAXATION_FACTOR = 1.02
_ROUNDS_PER_PHASE = 6


class FlowBound:
    """The bound for one traffic matrix, while the `down` links are down."""

    def __init__(self, traffic: TrafficModel, down: Mask | None, bandwidth: Floats) -> None:
        igp = traffic.igp
        is_up = igp.is_up if down is None else igp.is_up & ~down
        self._node_count = traffic.node_count
        self._capacity = traffic.capacity[is_up]
        self._inverse_capacity = 1 / self._capacity
        self._background_load = traffic.problem.background_load[is_up]
        src = igp.graph.src[is_up].astype(np.intp)
        dst = igp.graph.dst[is_up].astype(np.intp)
        self._graph = _build_graph(src, dst, ~igp.is_overloaded)
        self._reverse_graph = _build_graph(dst, src, ~igp.is_overloaded)
        self._commodities = self._build_commodities(traffic.src, traffic.dst, bandwidth)
        self.step_count = _SETUP_STEPS + _SETUP_STEPS_PER_DEMAND * len(bandwidth)
        """The work done so far, in a unit that does not depend on the clock."""
        self.value = float((traffic.problem.background_load / traffic.capacity).max(initial=0))
        """The highest bound proved so far."""
        self._evaluate_node_cuts()

    def _build_commodities(self, src: Indices, dst: Indices, bandwidth: Floats) -> Commodities:
        """Group the demands by destination, without those that have no path."""
        has_path = np.zeros(len(src), bool)
        is_pending = (bandwidth > 0) & (src != dst)
        lengths = np.zeros(len(self._capacity))
        # Most demands have a path through any well-connected transit node.
        degrees = np.diff(self._graph.in_starts) * self._graph.is_transit
        if degrees.any():
            hub = int(degrees.argmax())
            to_hub = compute_tree(self._graph, lengths, hub, inf).distance
            from_hub = compute_tree(self._reverse_graph, lengths, hub, inf).distance
            has_path = is_pending & (to_hub[src] + from_hub[dst] < inf)
        pending = np.flatnonzero(is_pending & ~has_path)
        for destination in np.unique(dst[pending]).tolist():
            demands = pending[dst[pending] == destination]
            distance = compute_tree(self._graph, lengths, destination, inf).distance
            has_path[demands] = distance[src[demands]] < inf
        return _group_demands(src[has_path], dst[has_path], bandwidth[has_path])

    def _evaluate_node_cuts(self) -> None:
        """Raise the bound by the traffic that each node sends, and that each receives."""
        for link_ends, demand_ends in (
            (self._graph.src, self._commodities.src),
            (self._graph.dst, self._commodities.dst),
        ):
            capacity = sum_by_group(link_ends, self._capacity, self._node_count)
            load = sum_by_group(link_ends, self._background_load, self._node_count)
            load += sum_by_group(demand_ends, self._commodities.bandwidth, self._node_count)
            ratios = load[capacity > 0] / capacity[capacity > 0]
            self.value = max(self.value, float(ratios.max(initial=0)))

    def _evaluate_nested_cuts(self, order: Indices) -> None:
        """Raise the bound by the traffic that enters a prefix of the nodes in `order`."""
        graph = self._graph
        commodities = self._commodities
        ranks = np.full(self._node_count, self._node_count - 1)
        ranks[order] = np.arange(len(order))
        load = sum_by_prefix(ranks, commodities.src, commodities.dst, commodities.bandwidth)
        load += sum_by_prefix(ranks, graph.src, graph.dst, self._background_load)
        is_finite = self._capacity < inf
        capacity = sum_by_prefix(
            ranks, graph.src, graph.dst, np.where(is_finite, self._capacity, 0)
        )
        unlimited_counts = sum_by_prefix(ranks, graph.src, graph.dst, (~is_finite).astype(float))
        is_limited = (unlimited_counts == 0) & (capacity > self._capacity.min() / 2)
        ratios = load / np.where(is_limited, capacity, inf)
        # The running sums lose precision, so the best cut is summed again.
        is_inside = ranks <= ratios.argmax()
        is_cut = is_inside[graph.dst] > is_inside[graph.src]
        is_entering = is_inside[commodities.dst] > is_inside[commodities.src]
        cut_load = commodities.bandwidth[is_entering].sum() + self._background_load[is_cut].sum()
        self.value = max(self.value, float(cut_load / (self._capacity[is_cut].sum() or inf)))
        self.step_count += 2 * len(commodities.src) + 10 * len(graph.src) + 10_000

    def _evaluate_cuts_near(self, links: Indices, lengths: Floats) -> None:
        """Try the sets of nodes that are nearest to either end of each of `links`."""
        for link in links.tolist():
            order = compute_tree(self._graph, lengths, self._graph.dst[link], inf).order
            self._evaluate_nested_cuts(order)
            order = compute_tree(self._reverse_graph, lengths, self._graph.src[link], inf).order
            unreached = np.setdiff1d(np.arange(self._node_count), order, assume_unique=True)
            self._evaluate_nested_cuts(np.concatenate([unreached, order[::-1]]))

    def _evaluate_prices(
        self, prices: Floats, commodities: Commodities, rows: Indices, run: Run
    ) -> None:
        """Raise the bound by `prices`, which are by link and per unit of utilisation."""
        lengths = prices * self._inverse_capacity
        total = float(self._background_load @ lengths)
        for batch in self._iter_batches(rows, run):
            total += compute_traffic_price(self._graph, commodities, batch, lengths)
        self.step_count += _TREE_STEPS_PER_LINK * len(rows) * len(prices) // 2
        self.value = max(self.value, total / float(prices.sum()))

    def _iter_batches(self, rows: Indices, run: Run) -> Iterator[Indices]:
        """Yield slices of `rows` until the deadline."""
        size = 1 + _ENTRIES_PER_BATCH // len(self._capacity)
        for start in range(0, len(rows), size):
            if run.check_timeout():
                return
            yield rows[start : start + size]

    def _select_commodities(self) -> Commodities:
        """Return the largest commodities whose flows fit in `_MAX_FLOW_ENTRIES`."""
        src = self._commodities.src
        dst = self._commodities.dst
        bandwidth = self._commodities.bandwidth
        totals = sum_by_group(dst, bandwidth, self._node_count)
        largest = np.argsort(-totals, kind="stable")[: _MAX_FLOW_ENTRIES // len(self._capacity)]
        is_selected = np.isin(dst, largest)
        return _group_demands(src[is_selected], dst[is_selected], bandwidth[is_selected])

    def improve_value(self, run: Run, sufficient_peak: float, max_steps: float) -> None:
        """Raise `value` until it is optimal, or a flow's peak is at most `sufficient_peak`.

        It also stops at the deadline, and when `step_count` reaches `max_steps`.
        """
        graph = self._graph
        inverse_capacity = self._inverse_capacity
        if not (len(self._commodities.src) and inverse_capacity.any()):
            return
        commodities = self._select_commodities()
        rows = np.arange(len(commodities.starts) - 1)
        flows = np.zeros((len(rows), len(inverse_capacity)))
        for batch in self._iter_batches(rows, run):
            route_on_trees(graph, commodities, batch, inverse_capacity, flows)
        self.step_count += _TREE_STEPS_PER_LINK * flows.size
        utilisation = (flows.sum(axis=0) + self._background_load) * inverse_capacity
        random = np.random.default_rng(0)
        for round_index in range(_MAX_ROUNDS):
            peak = float(utilisation.max())
            if peak <= max(self.value * _CONVERGENCE_FACTOR, sufficient_peak):
                return
            if run.check_timeout():
                return
            # Among paths with no price, prefer those with the most spare capacity.
            tie_lengths = (0.01 + (utilisation / peak) ** 4) * inverse_capacity
            tie_lengths *= _TIE_BREAK_WEIGHT * (peak - self.value)
            prices = np.maximum(
                utilisation - self._compute_level(peak, sufficient_peak, round_index), 0
            )
            cut_links = [
                prices.argmax(),
                *random.choice(np.flatnonzero(prices), _RANDOM_CUT_LINK_COUNT),
            ]
            self._evaluate_cuts_near(np.unique(cut_links), prices * inverse_capacity + tie_lengths)
            if peak <= self.value * _CONVERGENCE_FACTOR:
                return
            is_last = self.step_count >= max_steps
            if is_last or round_index % 2:
                priced_rows = np.flatnonzero(flows[:, prices > 0].any(axis=1))
                self._evaluate_prices(prices, commodities, priced_rows, run)
            if is_last or peak <= self.value * _CONVERGENCE_FACTOR:
                return
            level = self._compute_level(peak, sufficient_peak, round_index)
            excess = utilisation - level
            sweeps = np.tile(random.permutation(rows), 1 + _MIN_ENTRIES_PER_ROUND // flows.size)
            for batch in self._iter_batches(sweeps, run):
                self.step_count += optimise_flows(
                    graph, commodities, batch, inverse_capacity, tie_lengths, excess, flows
                )
                if self.step_count >= max_steps:
                    break
            utilisation = excess + level
            self.step_count += flows.size // 4

    def _compute_level(self, peak: float, sufficient_peak: float, round_index: int) -> float:
        """Return the utilisation above which a link has a price. It is less than `peak`."""
        level = max(self.value, sufficient_peak / _CONVERGENCE_FACTOR)
        if peak < level * _OVER_RELAXATION_FACTOR and round_index // _ROUNDS_PER_PHASE % 2 == 0:
            return 2 * level - peak
        return level


def find_links_without_igp_traffic(igp: IgpModel, down: Mask | None) -> Mask:
    """Return links that are on no shortest path, and so on no node segment, and those `down`."""
    is_unused = np.zeros_like(igp.is_up) if down is None else down.copy()
    links = np.flatnonzero((igp.lengths < inf) & ~is_unused)
    if not (igp.is_flat and len(links)):
        return is_unused
    lengths = igp.lengths[links]
    src = igp.graph.src[links].astype(np.intp)
    dst = igp.graph.dst[links].astype(np.intp)
    graph = _build_graph(src, dst, ~igp.is_overloaded)
    shortcuts = compute_shortcut_lengths(graph, lengths + _LENGTH_MARGIN * lengths.mean())
    is_unused[links] = shortcuts < lengths
    return is_unused


def _group_demands(src: Indices, dst: Indices, bandwidth: Floats) -> Commodities:
    order = np.argsort(dst, kind="stable")
    starts = np.flatnonzero(np.diff(dst[order], prepend=-1, append=-1))
    return Commodities(src=src[order], dst=dst[order], bandwidth=bandwidth[order], starts=starts)


def _build_graph(src: Indices, dst: Indices, is_transit: Mask) -> FlowGraph:
    in_links = np.argsort(dst, kind="stable")
    out_links = np.argsort(src, kind="stable")
    nodes = np.arange(len(is_transit) + 1)
    return FlowGraph(
        src=src,
        dst=dst,
        in_starts=np.searchsorted(dst[in_links], nodes),
        in_links=in_links,
        out_starts=np.searchsorted(src[out_links], nodes),
        out_links=out_links,
        is_transit=is_transit,
    )
