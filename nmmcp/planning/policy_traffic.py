"""The link loads of a daemon's state: its policies' paths, and the demands that the IGP carries."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from nmmcp.api.plans import (
    PLANNED_SEGMENTS_KEY,
    PlannedPolicy,
    parse_planned_demand_id,
)
from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.forwarding.reported import attach_reported_network
from nmmcp.planning.failures.baseline import IgpBaseline
from nmmcp.planning.failures.loads import subtract_load
from nmmcp.planning.measured import format_policy_demand_id, has_measured_demands
from nmmcp.planning.outages import Failure
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.traffic import IgpRouting, Policies, Segments, TrafficModel
from nmmcp.policies.model import TACTICAL, Links, Policy, PolicyState
from nmmcp.ted.planned import PLAN
from nmmcp.ted.state import State
from nmmcp.ted.tactical import find_tactical_lists, iter_path_segments


class RoutedTraffic(NamedTuple):
    """`load` is by link. The other arrays are by demand of the `TrafficModel`."""

    load: Floats
    crossing_bandwidth: Floats
    """The bandwidth on the IGP or on a planned segment list that crossed a failed link."""
    is_disconnected: Mask
    is_unplaced: Mask
    """Whether the IGP carries the demand because a policy of its plan is down."""
    out_of_bounds: list[str]
    """The ids of demands, and "reservation NAME" for each other degraded policy."""


class _PolicyTotals(Struct):
    """Sums over policies, from which one can be subtracted. The counts are by demand."""

    load: Floats
    lsp_counts: Indices
    down_counts: Indices
    degraded_counts: Indices
    unplaced_bandwidth: Floats
    segment_lists: dict[int, Segments]
    tactical_lists: dict[int, Segments]
    degraded_names: list[str]
    """The policies that carry no demand."""

    @property
    def forwarding_lists(self) -> dict[int, Segments]:
        """A tactical policy carries only the traffic that no policy of a plan takes."""
        return self.tactical_lists | self.segment_lists


class PolicyTraffic:
    """Computes loads on the network of `state`. It searches for no policy's path.

    A standby carries no traffic, and neither does a reservation that is down. A tactical policy
    carries the IGP's demands between its ends. With measured demands, each policy's path carries
    its own demand, and reserved bandwidth adds no load.
    """

    def __init__(self, state: State, cost_metric: str | None) -> None:
        self._state = state
        self._is_measured = has_measured_demands(state)
        self.network = attach_reported_network(state.snapshot.network, state.reported)
        demands = list(state.demands.values())
        self.model = model = TrafficModel(
            UnicastProblem(self.network, demands, cost_metric=cost_metric, divide_lans=False)
        )
        self._demand_indices = {demand.id: index for index, demand in enumerate(model.demands)}
        self._totals = totals = self._sum_policies(state, list(state.policies.values()))
        self._lsps_by_link: dict[str, list[str]] = defaultdict(list)
        for name, lsp in state.loads.items():
            if not self._is_measured and is_path_up(state, lsp.links):
                self._add_load(totals.load, lsp.links, lsp.bandwidth)
                for link_id in lsp.links:
                    self._lsps_by_link[link_id].append(name)
        self._igp_bandwidth = self._compute_igp_bandwidth(totals)
        self.igp = igp = IgpBaseline(model, totals.forwarding_lists, self._igp_bandwidth)
        self.intact = self._describe_traffic(
            totals,
            igp.load,
            np.zeros(len(model.demands)),
            (self._igp_bandwidth > 0) & ~igp.routing.arrives,
            igp.violates_bounds,
        )

    def get_demand_index(self, policy: Policy) -> int | None:
        """Return the index of the demand that `policy` carries, or None."""
        if self._is_measured:
            return self._demand_indices.get(format_policy_demand_id(policy.name))
        if policy.origin != PLAN:
            return None
        return self._demand_indices.get(parse_planned_demand_id(policy.name))

    def get_reserved_load(self, policy: Policy) -> float:
        """Return the bit/s that the reservation of `policy` adds to its links."""
        return 0.0 if self._is_measured else policy.bandwidth

    def get_demand_ids(self, mask: Mask) -> list[str]:
        return [self.model.demands[index].id for index in np.flatnonzero(mask)]

    def route_after_failure(
        self, failure: Failure, after: State, changed_names: Iterable[str], is_by_period: bool
    ) -> RoutedTraffic:
        """Route the traffic once the policies in `changed_names` are as in `after`.

        If `is_by_period`, a link's load is that of its busiest period, not of the demands' maxima.
        """
        before = self._state
        names = sorted(before.holders.find_names(failure.links).union(changed_names))
        removed = self._sum_policies(before, [before.policies[name] for name in names])
        added = self._sum_policies(after, [*filter(None, map(after.policies.get, names))])
        for name in {name for link in failure.links for name in self._lsps_by_link.get(link, ())}:
            self._add_load(removed.load, before.loads[name].links, before.loads[name].bandwidth)
        totals = _replace_policies(self._totals, removed, added)

        down = failure.build_link_mask(self.model.problem.snapshot)
        igp_bandwidth = self._compute_igp_bandwidth(totals)
        is_crossing, is_rerouted = self.igp.find_affected_demands(down)
        is_rerouted |= igp_bandwidth != self._igp_bandwidth
        is_rerouted[[*removed.forwarding_lists, *added.forwarding_lists]] = True
        amounts = igp_bandwidth * is_rerouted
        rerouting = self.igp.reroute(down, is_rerouted, totals.forwarding_lists, amounts)
        return self._describe_traffic(
            totals,
            self._compute_peak_igp_load(totals, down) if is_by_period else rerouting.load,
            self._igp_bandwidth * is_crossing,
            (self.intact.is_disconnected & ~is_rerouted) | ((amounts > 0) & ~rerouting.arrives),
            (self.igp.violates_bounds & ~is_rerouted) | rerouting.violates_bounds,
        )

    def compute_intact_peak_load(self) -> Floats:
        """Return each link's load in its busiest period."""
        return self._totals.load + self._compute_peak_igp_load(self._totals, None)

    def _compute_peak_igp_load(self, totals: _PolicyTotals, down: Mask | None) -> Floats:
        model = self.model
        is_selected = self._compute_igp_bandwidth(totals) > 0
        routing = IgpRouting(model, totals.forwarding_lists, is_selected, down)
        peak_load = np.zeros(len(model.capacity))
        for bandwidth in model.period_bandwidths:
            amounts = np.where(totals.lsp_counts, totals.unplaced_bandwidth, bandwidth)
            np.maximum(peak_load, routing.compute_load(amounts), out=peak_load)
        return peak_load

    def _sum_policies(self, state: State, policies: Sequence[Policy]) -> _PolicyTotals:
        demands = self.model.demands
        totals = _PolicyTotals(
            load=np.zeros(len(self.model.capacity)),
            lsp_counts=np.zeros(len(demands), np.intp),
            down_counts=np.zeros(len(demands), np.intp),
            degraded_counts=np.zeros(len(demands), np.intp),
            unplaced_bandwidth=np.zeros(len(demands)),
            segment_lists={},
            tactical_lists={} if self._is_measured else self._decode_tactical(state, policies),
            degraded_names=[],
        )
        segment_lists: list[PlannedPolicy] = []
        for policy in policies:
            is_forwarding = is_path_up(state, policy.links)
            if is_forwarding:
                self._add_load(totals.load, policy.links or (), self.get_reserved_load(policy))
            is_degraded = policy.state is PolicyState.DEGRADED
            if (index := self.get_demand_index(policy)) is None:
                totals.degraded_names += [policy.name] * is_degraded
                continue
            totals.degraded_counts[index] += is_degraded
            totals.down_counts[index] += not is_forwarding
            if not self._is_measured and PLANNED_SEGMENTS_KEY not in policy.request:
                totals.lsp_counts[index] += 1
                totals.unplaced_bandwidth[index] += 0 if is_forwarding else policy.bandwidth
            elif is_forwarding and (path := policy.primary.intended):
                segments = list(iter_path_segments(path))
                segment_lists.append({"demand": demands[index].id, "segments": segments})
        if segment_lists:
            totals.segment_lists = self.model.decode_policies(segment_lists, strict=False)
        return totals

    def _decode_tactical(self, state: State, policies: Iterable[Policy]) -> dict[int, Segments]:
        """Return the lists of the tactical ones among `policies`, by demand index."""
        forwarding = (
            policy
            for policy in policies
            if policy.origin == TACTICAL and is_path_up(state, policy.links)
        )
        if not (lists := find_tactical_lists(self.network, forwarding, self.model.demands)):
            return {}
        return self.model.decode_policies(
            ({"demand": key, "segments": segments} for key, segments in lists.items()), strict=False
        )

    def _compute_igp_bandwidth(self, totals: _PolicyTotals) -> Floats:
        """Return the bandwidth that is on the IGP or on a planned segment list, by demand."""
        return np.where(totals.lsp_counts, totals.unplaced_bandwidth, self.model.bandwidth)

    def _describe_traffic(
        self,
        totals: _PolicyTotals,
        igp_load: Floats,
        crossing_bandwidth: Floats,
        is_disconnected: Mask,
        violates_bounds: Mask,
    ) -> RoutedTraffic:
        violating_ids = self.get_demand_ids(violates_bounds | (totals.degraded_counts > 0))
        degraded_names = [f"reservation {name}" for name in sorted(totals.degraded_names)]
        return RoutedTraffic(
            load=totals.load + igp_load,
            crossing_bandwidth=crossing_bandwidth,
            is_disconnected=is_disconnected,
            is_unplaced=(totals.down_counts > 0) & ~is_disconnected,
            out_of_bounds=violating_ids + degraded_names,
        )

    def _add_load(self, load: Floats, links: Links, bandwidth: float) -> None:
        link_indices = self.model.problem.snapshot.link_numbers
        for link_id in links if bandwidth else ():
            load[link_indices[link_id]] += bandwidth


def _replace_policies(
    totals: _PolicyTotals, removed: _PolicyTotals, added: _PolicyTotals
) -> _PolicyTotals:
    unplaced_bandwidth = subtract_load(totals.unplaced_bandwidth, removed.unplaced_bandwidth)
    return _PolicyTotals(
        load=subtract_load(totals.load, removed.load) + added.load,
        lsp_counts=totals.lsp_counts,
        down_counts=totals.down_counts - removed.down_counts + added.down_counts,
        degraded_counts=totals.degraded_counts - removed.degraded_counts + added.degraded_counts,
        unplaced_bandwidth=unplaced_bandwidth + added.unplaced_bandwidth,
        segment_lists=_replace_lists(
            totals.segment_lists, removed.segment_lists, added.segment_lists
        ),
        tactical_lists=_replace_lists(
            totals.tactical_lists, removed.tactical_lists, added.tactical_lists
        ),
        degraded_names=[
            *{*totals.degraded_names} - {*removed.degraded_names},
            *added.degraded_names,
        ],
    )


def _replace_lists(lists: Policies, removed: Policies, added: Policies) -> dict[int, Segments]:
    new_lists = {**lists, **added}
    for index in removed.keys() - added.keys():
        del new_lists[index]
    return new_lists


def is_path_up(state: State, links: Links | None) -> bool:
    """Return whether there is a path, and the routers report all of its `links` as up."""
    return links is not None and all(map(state.reported.get_up_link, links))


def list_changed_policies(before: State, after: State) -> list[str]:
    """Return the sorted names of the policies whose state, path or standby differs.

    They include the tactical policies that `after` has withdrawn.
    """

    def has_changed(old: Policy, new: Policy) -> bool:
        return (
            old.state is not new.state
            or old.primary.intended != new.primary.intended
            or old.standby.intended != new.standby.intended
        )

    new_policies = dict(after.policies.items())
    return sorted(
        name
        for name, old in before.policies.items()
        if (new := new_policies.get(name)) is not old and (new is None or has_changed(old, new))
    )
