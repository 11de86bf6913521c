"""The load model: traffic follows the IGP, except where a policy gives it a segment list."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from math import inf

import numpy as np

from nmmcp.api.plans import PlannedPolicy, PolicySegment
from nmmcp.engine.query import Floats, Mask
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.forwarding.arrays import sum_by_group
from nmmcp.forwarding.convergence import IgpModel
from nmmcp.network.demands import count_periods
from nmmcp.planning.run import format_warning
from nmmcp.planning.unicast.input_warnings import format_input_warnings
from nmmcp.planning.unicast.pathfinder import Indices
from nmmcp.planning.unicast.placement import flatten_paths
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.routing.flex_metrics import add_derived_metrics
from nmmcp.routing.weights import build_weight_row

type Segments = tuple[int, ...]
"""With n nodes, a node segment is start * n + end, and an adjacency segment is n * n + link."""
type Policies = Mapping[int, Segments]

_STATES_PER_BATCH = 1_000_000


class TrafficModel:
    """The problem's flows, followed by its rejected demands, which routers also forward."""

    def __init__(self, problem: UnicastProblem) -> None:
        self.problem = problem
        snapshot = problem.snapshot
        routing_costs = np.where(problem.usable, problem.cost, problem.cost.max(initial=0))
        self.igp = IgpModel(snapshot.get_plane(), snapshot.src, snapshot.dst, routing_costs)
        self.link_weights = self._build_link_weights()
        indices = snapshot.node_numbers
        self.node_count = len(snapshot.node_ids)
        rejected = [
            demand
            for demand in problem.rejected_demands
            if demand.src in indices and demand.dst in indices
        ]
        self.demands = [
            *problem.flows,
            *(demand for demand in rejected if demand.src != demand.dst),
        ]
        self.src = np.array([indices[demand.src] for demand in self.demands], np.intp)
        self.dst = np.array([indices[demand.dst or ""] for demand in self.demands], np.intp)
        self.bandwidth: Floats = np.array([demand.bandwidth for demand in self.demands], np.float64)
        self.direct_segments: Indices = self.src * self.node_count + self.dst
        metrics, limits = problem.compute_limits(self.demands)
        bounded = np.isfinite(limits).any(axis=0)
        self.limits: Floats = limits[:, bounded]
        self.weights: Floats = self.link_weights[:, metrics][:, bounded]
        # A capacity of 0 forbids reservations, but does not give the link's speed.
        self.capacity: Floats = np.where(snapshot.capacity > 0, snapshot.capacity, inf)
        arrives = np.arange(len(self.demands)) < len(problem.flows)
        arrives |= IgpRouting(self, {}, ~arrives).arrives
        self.carried_bandwidth = float(self.bandwidth[arrives].sum())
        routed = {
            self.demands[index].id
            for index in np.flatnonzero(arrives[len(problem.flows) :]) + len(problem.flows)
        }
        self.unrouted: dict[str, float] = defaultdict(float)
        for demand in problem.rejected_demands:
            if demand.id not in routed:
                self.unrouted[demand.id] += demand.bandwidth

    def _build_link_weights(self) -> Floats:
        """Return the snapshot's weights, also for IGP links that are drained or pinned down."""
        snapshot = self.problem.snapshot
        weights = snapshot.weights.copy()
        for index in np.flatnonzero(self.igp.is_up & np.isinf(weights[:, -1])).tolist():
            link = snapshot.network.links[snapshot.link_ids[index]]
            metrics = add_derived_metrics(link, snapshot.flex_usage.list_derived_metrics())
            weights[index] = build_weight_row(snapshot.metrics, metrics)
        return weights

    def list_warnings(self) -> list[str]:
        """Return the problem's warnings, worded for traffic that falls back to the IGP."""
        warnings = format_input_warnings(self.problem.warnings, has_igp_fallback=True)
        if not self.igp.has_metric:
            warnings.append(
                "no link has an igp metric, so the IGP is taken to use the routing cost"
            )
        return warnings + format_warning(
            f"links with no igp metric get the network's highest, {self.igp.default_cost:.10g}",
            self.igp.unweighted_links,
        )

    @cached_property
    def period_bandwidths(self) -> Floats:
        """By period and demand. Demands without periods make one period."""
        bandwidths = np.empty((count_periods(self.demands) or 1, len(self.demands)))
        for index, demand in enumerate(self.demands):
            bandwidths[:, index] = demand.period_bandwidths or demand.bandwidth
        return bandwidths

    def compute_utilisation(self, load: Floats) -> Floats:
        return self.problem.compute_utilisation(load, self.capacity)

    def compute_igp_load(self) -> Floats:
        """Return the link loads with no policies. Destinations are batched to limit memory."""
        load = np.zeros(len(self.capacity))
        batches = np.unique(self.dst, return_inverse=True)[1]
        batches //= _STATES_PER_BATCH // (self.node_count + 1) + 1
        for batch in range(batches.max(initial=-1) + 1):
            load += IgpRouting(self, {}, batches == batch).compute_load(self.bandwidth)
        return load

    def get_segment_end(self, segment: int) -> int:
        link = segment - self.node_count**2
        return segment % self.node_count if link < 0 else int(self.problem.snapshot.dst[link])

    def encode_policy(self, demand: int, segments: Segments) -> PlannedPolicy:
        snapshot = self.problem.snapshot
        pair_count = self.node_count**2
        entries: list[PolicySegment] = [
            {"node": snapshot.node_ids[segment % self.node_count]}
            if segment < pair_count
            else {"link": snapshot.link_ids[segment - pair_count]}
            for segment in segments
        ]
        steered_demand = self.demands[demand]
        return {
            "demand": steered_demand.id,
            "segments": entries,
            "bandwidth": steered_demand.bandwidth,
        }

    def decode_policies(
        self, policies: Iterable[PlannedPolicy], strict: bool = True
    ) -> dict[int, Segments]:
        """Return the segments by demand index. An invalid policy raises if `strict`, else is
        skipped.
        """
        indices = {demand.id: index for index, demand in enumerate(self.demands)}
        decoded = {}
        for policy in policies:
            try:
                if (demand := indices.get(policy["demand"])) is None:
                    raise NmmcpError("it is not among the routable demands")
                decoded[demand] = self._decode_segments(demand, policy["segments"])
            except NmmcpError as error:
                if strict:
                    raise error.at(f"the policy for {format_value(policy['demand'])}") from None
        return decoded

    def _decode_segments(self, demand: int, entries: Sequence[PolicySegment]) -> Segments:
        snapshot = self.problem.snapshot
        node = int(self.src[demand])
        segments = []
        for entry in entries:
            if "node" in entry:
                end = snapshot.node_numbers[snapshot.network.node_id("node", entry["node"])]
                segments.append(node * self.node_count + end)
            elif (link := snapshot.link_numbers.get(entry["link"])) is None:
                raise build_unknown_name_error(
                    "link", entry["link"], snapshot.link_numbers, ErrorCode.UNKNOWN_LINK
                )
            elif snapshot.src[link] != node:
                raise NmmcpError(
                    f"{format_value(entry['link'])} does not start where the last segment ends"
                )
            else:
                segments.append(self.node_count**2 + link)
            node = self.get_segment_end(segments[-1])
        if node != self.dst[demand]:
            raise NmmcpError("its segments do not end at the demand's destination")
        return tuple(segments)


class IgpRouting:
    """The routing of the `selected` demands while the `down` links are down.

    Arrays are indexed by demand, over all demands. A policy with an unresolvable segment is invalid
    (RFC 9256), and the IGP carries its traffic.
    """

    def __init__(
        self, traffic: TrafficModel, policies: Policies, selected: Mask, down: Mask | None = None
    ) -> None:
        self._traffic = traffic
        self._demand_count = len(selected)
        pair_count = traffic.node_count**2
        steered = np.array([demand for demand in policies if selected[demand]], np.intp)
        policy_segments, rows = flatten_paths([policies[demand] for demand in steered.tolist()])
        selected_demands = np.flatnonzero(selected)
        segments = np.concatenate([policy_segments, traffic.direct_segments[selected_demands]])
        segment_demands = np.concatenate([steered[rows], selected_demands])
        is_node = segments < pair_count
        starts, ends = np.divmod(segments[is_node], traffic.node_count)
        self._forwarding = forwarding = traffic.igp.compute_forwarding(np.unique(ends), down)
        targets = segments - pair_count  # A link index, or for a node segment a state index.
        targets[is_node] = forwarding.get_states(starts, ends)
        is_valid = np.empty(len(segments), bool)
        is_valid[is_node] = forwarding.arrives[targets[is_node]]
        is_up = traffic.igp.is_up if down is None else traffic.igp.is_up & ~down
        is_valid[~is_node] = is_up[targets[~is_node]]

        is_policy_segment = np.arange(len(segments)) < len(policy_segments)
        self.steered: Mask = np.zeros_like(selected)
        self.steered[steered] = True
        self.steered[segment_demands[is_policy_segment & ~is_valid]] = False
        used = is_valid & (is_policy_segment == self.steered[segment_demands])
        self.arrives: Mask = np.bincount(segment_demands[used], minlength=self._demand_count) > 0
        self._node_segment_demands = segment_demands[used & is_node]
        self._states = targets[used & is_node]
        self._adjacency_demands = segment_demands[used & ~is_node]
        self._links = targets[used & ~is_node]

    def compute_load(self, amounts: Floats) -> Floats:
        """Return the load on each link when the demands send `amounts`."""
        load = self._forwarding.compute_load(self._states, amounts[self._node_segment_demands])
        return load + sum_by_group(self._links, amounts[self._adjacency_demands], len(load))

    def compute_max_totals(self, weights: Floats) -> Floats:
        """Return, for each demand, the greatest total of `weights` on any branch."""
        node_totals = self._forwarding.compute_max_totals(weights)[self._states]
        adjacency_totals = sum_by_group(
            self._adjacency_demands, weights[self._links], self._demand_count
        )
        return (
            sum_by_group(self._node_segment_demands, node_totals, self._demand_count)
            + adjacency_totals
        )

    def find_crossing_demands(self, links: Mask) -> Mask:
        return self.compute_max_totals(links.astype(np.float64)) > 0

    def find_unstable_demands(self, down: Mask) -> Mask:
        """Return the demands that the `down` links may reroute even if they do not cross them.

        That happens only between areas. This routing must be that of the intact network.
        """
        is_unstable = np.zeros(self._demand_count, bool)
        igp = self._traffic.igp
        if not igp.is_flat:
            destination_indices = self._states // self._traffic.node_count
            destinations = igp.find_unstable_destinations(self._dependencies, down)
            is_unstable[self._node_segment_demands[destinations[destination_indices]]] = True
        return is_unstable

    @cached_property
    def _dependencies(self) -> Mask:
        return self._traffic.igp.find_dependencies(self._forwarding, self._states)

    def find_bound_violations(self) -> Mask:
        violated = np.zeros(self._demand_count, bool)
        for weights, limits in zip(self._traffic.weights.T, self._traffic.limits.T, strict=True):
            violated |= self.compute_max_totals(weights) > limits
        return violated
