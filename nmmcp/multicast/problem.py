"""The input of the search: indexed links and validated flows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.multicast.objectives import DELAY_OBJECTIVES, NAMES, read_objectives
from nmmcp.multicast.options import MAX_TREES
from nmmcp.network import fields
from nmmcp.network.demands import Demand, encode_demand, read_demand
from nmmcp.network.model import Network
from nmmcp.network.units import parse_quantity
from nmmcp.planning import lans
from nmmcp.planning.run import format_warning
from nmmcp.routing.p2mp.request import MAX_RECEIVERS
from nmmcp.routing.request import read_metric_number
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.routing.weights import TOLERANCE, to_weight_limit

MAX_FLOWS = 2000


@dataclass(frozen=True, eq=False)
class Flow:
    id: str
    src: int
    receivers: tuple[int, ...]
    bandwidth: float
    max_trees: int
    priority: int
    bounds: Mapping[str, float]
    limits: list[tuple[list[float], float]] = field(repr=False)
    """For each bound: every link's weight, and the limit on a path's total."""
    outgoing: list[list[tuple[int, int]]] = field(repr=False)
    """For each node: (link, head) of the outgoing links that this flow may use."""


class MulticastProblem:
    def __init__(
        self,
        network: Network,
        demands: Sequence[Demand],
        objectives: Sequence[str | int] | None = None,
        bounds: Mapping[str, float | str] | None = None,
        max_paths: int = 4,
    ) -> None:
        self.warnings: list[str] = []
        self.minimized = self._select_objectives(network, objectives)
        network = self._with_lans_divided(network)
        self.snapshot = snapshot = Snapshot(self._disable_unusable_links(network), Settings())
        self.tails: list[int] = snapshot.src.tolist()
        self.heads: list[int] = snapshot.dst.tolist()
        self.capacity = snapshot.capacity
        self._weights = dict(zip(snapshot.metrics, snapshot.weights.T.tolist(), strict=True))
        self.hops: list[float] = [1.0] * len(self.tails)
        self.delays: list[float] = self._weights.get("delay", [inf] * len(self.tails))

        self._bounds = {}
        for name, bound in (bounds or {}).items():
            read_metric_number(snapshot, "bounds", name)
            self._bounds[name] = parse_quantity(name, bound)
        self._max_paths = max_paths
        self.flows = self._build_flows(demands)

    def _select_objectives(
        self, network: Network, objectives: Sequence[str | int] | None
    ) -> list[int]:
        selected = read_objectives(NAMES if objectives is None else objectives)
        if "delay" in network.metrics or DELAY_OBJECTIVES.isdisjoint(selected):
            return selected
        if objectives is not None:
            raise NmmcpError("no link has a delay, so no objective of delay can be minimised")
        self.warnings.append("no link has a delay, so the four objectives of delay are left out")
        return [objective for objective in selected if objective not in DELAY_OBJECTIVES]

    def _with_lans_divided(self, network: Network) -> Network:
        shares = lans.compute_lan_shares(network, {})
        links = network.links
        self.warnings += format_warning(
            lans.SHARED_INTERFACE_WARNING, sorted({links[link].lan or "" for link in shares})
        )
        divided = {
            link: replace(links[link], lan=None, capacity=None if share == inf else share)
            for link, share in shares.items()
        }
        return replace(network, links={**links, **divided}) if divided else network

    def _disable_unusable_links(self, network: Network) -> Network:
        """Mark unusable links as down, so that the routing engine excludes them too."""
        links = [link for link in network.links.values() if link.up]
        needs_delay = not DELAY_OBJECTIVES.isdisjoint(self.minimized)
        zero_capacity = [link.id for link in links if link.capacity == 0]
        missing_delay = [link.id for link in links if needs_delay and "delay" not in link.metrics]
        self.warnings += format_warning("links with a capacity of 0 are left out", zero_capacity)
        self.warnings += format_warning("links that have no delay are left out", missing_delay)
        self.warnings += format_warning(
            "links with no capacity count as unlimited, unless a default capacity is given",
            [link.id for link in links if link.capacity is None],
        )
        # Also clear the capacity of links that are already down, to avoid division by 0.
        unusable = (
            *zero_capacity,
            *missing_delay,
            *(link.id for link in network.links.values() if not link.up),
        )
        down = {
            link_id: replace(network.links[link_id], up=False, capacity=None)
            for link_id in unusable
        }
        return replace(network, links={**network.links, **down})

    def _build_flows(self, demands: Sequence[Demand]) -> list[Flow]:
        if len(demands) > MAX_FLOWS:
            message = f"there are {len(demands)} demands; the limit for multicast is {MAX_FLOWS}"
            raise NmmcpError(message, ErrorCode.TOO_LARGE)
        flows = []
        for demand in demands:
            try:
                flows.append(self._build_flow(demand))
            except NmmcpError as error:
                raise error.at(f"demand {format_value(demand.id)}") from None
        idle = [flow.id for flow in flows if not flow.bandwidth]
        self.warnings += format_warning("demands with no bandwidth get no tree", idle)
        return [flow for flow in flows if flow.bandwidth]

    def _build_flow(self, demand: Demand) -> Flow:
        snapshot = self.snapshot
        demand = read_demand(encode_demand(demand), demand.id, snapshot.network)
        receivers = demand.dsts if demand.dst is None else (demand.dst,)
        fields.read_collection("dsts", receivers, MAX_RECEIVERS)
        for name, count in Counter(receivers).items():
            if name == demand.src:
                raise NmmcpError(f"the receiver {format_value(name)} is the source; remove it")
            if count > 1:
                raise NmmcpError(f"the receiver {format_value(name)} is repeated; list it once")
        bounds = {
            name: min(self._bounds.get(name, inf), demand.bounds.get(name, inf))
            for name in (*demand.bounds, *self._bounds)
        }
        max_trees = min(demand.max_paths or self._max_paths, MAX_TREES)
        usable = np.isfinite(snapshot.weights[:, -1])
        for name in bounds:
            usable &= np.isfinite(self._weights[name])
            warning = (
                f"links that have no {format_value(name)} are left out of the flows that bound it"
            )
            if name in snapshot.missing_metric_counts and warning not in self.warnings:
                self.warnings.append(warning)
        if no_transit := snapshot.no_transit - {snapshot.node_numbers[demand.src]}:
            usable &= ~np.isin(snapshot.src, [*no_transit])
        if max_trees == 1:
            usable &= self.capacity * TOLERANCE >= demand.bandwidth
        return Flow(
            demand.id,
            snapshot.node_numbers[demand.src],
            tuple(snapshot.node_numbers[name] for name in receivers),
            demand.bandwidth,
            max_trees,
            demand.priority,
            bounds,
            [(self._weights[name], to_weight_limit(name, bound)) for name, bound in bounds.items()],
            snapshot.outgoing
            if usable.all()
            else [
                [(link, head) for link, head in links if usable[link]]
                for links in snapshot.outgoing
            ],
        )
