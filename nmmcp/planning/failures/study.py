"""The traffic before and after a failure, and the inputs from which a worker rebuilds it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nmmcp.api.plans import PlannedPolicy, Route
from nmmcp.engine.query import Floats, Mask
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.forwarding.arrays import sum_by_group
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.planning.failures.baseline import IgpBaseline
from nmmcp.planning.run import format_warning
from nmmcp.planning.unicast.input_warnings import format_input_warnings
from nmmcp.planning.unicast.placement import (
    EPSILON,
    Placement,
    PlannedPath,
    flatten_paths,
)
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.traffic import TrafficModel


@dataclass(frozen=True, repr=False)
class FailureStudy:
    """The inputs sent to a worker. Without `routes`, the IGP and `policies` carry the traffic."""

    network: Network
    demands: Sequence[Demand]
    routes: Sequence[Route] | None
    policies: Sequence[PlannedPolicy]
    cost_metric: str | None
    rest_on_igp: bool = False
    """Whether the IGP also carries the demands that `routes` leaves out."""
    validates_routes: bool = True
    failure_count: int = 1
    """The number of failures that will be simulated."""

    @cached_property
    def intact(self) -> IntactState:
        return IntactState(self)

    def copy_scaled(self, scale: float) -> FailureStudy:
        """Return the study with the bandwidth of each demand and LSP multiplied by `scale`."""
        if scale == 1:
            return self
        return replace(
            self,
            demands=[
                replace(demand, bandwidth=demand.bandwidth * scale) for demand in self.demands
            ],
            routes=self.routes
            and [{**route, "bandwidth": route["bandwidth"] * scale} for route in self.routes],
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Omit `intact`, whose engine cannot be pickled. Each worker builds its own, once.
        return FailureStudy, tuple(getattr(self, field.name) for field in fields(self))


class FailureState(NamedTuple):
    """The state after a failure. `load` is by link; the others are by demand.

    The masks describe only the affected traffic.
    """

    load: Floats
    affected_bandwidth: Floats
    is_reachable: Mask
    violates_bounds: Mask
    unplaced: Mask
    undecided: Mask


class IntactState:
    """The traffic before any failure. Path `_path_indices[j]` crosses link `_path_links[j]`."""

    def __init__(self, study: FailureStudy) -> None:
        unclassified_ids = {demand.id for demand in study.demands if demand.service is None}
        is_split = any(
            "service" in route and route["demand"] in unclassified_ids
            for route in study.routes or ()
        )
        problem = UnicastProblem(
            study.network,
            study.demands,
            cost_metric=study.cost_metric,
            split_services=is_split,
            divide_lans=False,
        )
        self.traffic = traffic = TrafficModel(problem)
        self._has_lsps = study.routes is not None and not study.rest_on_igp
        self._placement = placement = Placement.from_paths(problem, _decode_routes(problem, study))
        self._path_links, self._path_indices = flatten_paths(placement.paths)
        # A plan over time keeps a demand's policy through periods in which it sends nothing.
        idle_ids = {demand.id for demand in study.demands if not demand.bandwidth}
        self._policies = traffic.decode_policies(
            policy for policy in study.policies if policy["demand"] not in idle_ids
        )
        on_igp = np.full(len(traffic.demands), not self._has_lsps)
        on_igp[placement.flows] = False
        self._igp = IgpBaseline(traffic, self._policies, traffic.bandwidth * on_igp)
        self._igp.prepare_for_failures(study.failure_count)
        self.load = placement.load + self._igp.load
        self.violates_bounds = self._igp.violates_bounds.copy()
        for weights, limits in zip(traffic.weights.T, traffic.limits.T, strict=True):
            lengths = sum_by_group(self._path_indices, weights[self._path_links], placement.lsps)
            self.violates_bounds[placement.flows[lengths > limits[placement.flows]]] = True

    def get_demand_ids(self, mask: Mask) -> list[str]:
        return list(dict.fromkeys(self.traffic.demands[index].id for index in np.flatnonzero(mask)))

    def simulate(self, down: Mask, applies_drains: bool = False) -> FailureState:
        """Return the state after the IGP has converged without the `down` links.

        A broken LSP is rerouted if a path has enough residual bandwidth; otherwise the IGP carries
        its traffic. With `applies_drains`, LSPs and policies also leave drained links and nodes.
        """
        traffic = self.traffic
        old_routing = self._igp.routing
        placement = self._placement
        demand_count = len(traffic.demands)
        is_broken = down[self._path_links]
        is_affected, is_recomputed = self._igp.find_affected_demands(down)
        policies = self._policies
        if applies_drains:
            snapshot = traffic.problem.snapshot
            is_excluded = ~traffic.problem.usable
            # Only the source may be a no-transit node.
            leaves_no_transit = np.isin(snapshot.src, [*snapshot.no_transit])
            starts_at_no_transit = np.isin(traffic.src, [*snapshot.no_transit])
            crosses_drain = old_routing.steered & (
                old_routing.find_crossing_demands(is_excluded)
                | (
                    old_routing.compute_max_totals(leaves_no_transit.astype(float))
                    > starts_at_no_transit
                )
            )
            policies = {
                demand: segments
                for demand, segments in policies.items()
                if not crosses_drain[demand]
            }
            is_affected |= crosses_drain
            is_first = (
                snapshot.src[self._path_links] == traffic.src[placement.flows[self._path_indices]]
            )
            is_broken |= is_excluded[self._path_links] | (
                leaves_no_transit[self._path_links] & ~is_first
            )
        is_recomputed |= is_affected
        broken = np.unique(self._path_indices[is_broken])
        retained_bandwidth = placement.bandwidth.copy()
        retained_bandwidth[broken] = 0
        load = sum_by_group(self._path_links, retained_bandwidth[self._path_indices], len(down))
        unplaced_bandwidth, undecided = self._reroute_paths(broken.tolist(), down, load)

        amounts = np.where(is_recomputed, traffic.bandwidth, 0) + unplaced_bandwidth
        rerouting = self._igp.reroute(down, is_recomputed, policies, amounts)
        load += rerouting.load
        affected_bandwidth = traffic.bandwidth * is_affected + sum_by_group(
            placement.flows[broken], placement.bandwidth[broken], demand_count
        )
        unplaced = (unplaced_bandwidth > 0) | (
            is_recomputed & old_routing.steered & ~rerouting.is_steered
        )
        violates_bounds = rerouting.violates_bounds & (affected_bandwidth > 0)
        return FailureState(
            load,
            affected_bandwidth,
            rerouting.arrives | (amounts == 0),
            violates_bounds,
            unplaced,
            undecided,
        )

    def _reroute_paths(self, broken: list[int], down: Mask, load: Floats) -> tuple[Floats, Mask]:
        """Reroute the `broken` paths, by priority, within their bounds and the residual bandwidth.

        Updates `load`. Returns, by demand, the unplaced bandwidth and whether a search reached its
        limit.
        """
        traffic = self.traffic
        placement = self._placement
        problem = self.traffic.problem
        unplaced_bandwidth = np.zeros(len(traffic.demands))
        undecided = np.zeros(len(traffic.demands), bool)
        if not broken:
            return unplaced_bandwidth, undecided
        broken.sort(key=lambda path_index: problem.level[placement.flows[path_index]])
        lengths = np.where(down, np.inf, traffic.igp.lengths)
        max_load = problem.capacity * (1 + EPSILON)
        shortest = problem.pathfinder.find_cheapest_paths(lengths, placement.flows[broken])
        for path_index, path, lower_bound in zip(
            broken, shortest.get_paths(), shortest.lower_bound, strict=True
        ):
            flow = placement.flows[path_index]
            rate = placement.bandwidth[path_index]
            links = list(path)
            if (load[links] + rate > max_load[links]).any():
                feasible_lengths = np.where(load + rate > max_load, np.inf, lengths)
                found = problem.pathfinder.find_cheapest_paths(feasible_lengths, np.array([flow]))
                links = list(found.get_paths()[0])
                lower_bound = found.lower_bound[0]
            load[links] += rate
            if not links:
                unplaced_bandwidth[flow] += rate
                undecided[flow] |= lower_bound < np.inf
        return unplaced_bandwidth, undecided

    def list_warnings(self) -> list[str]:
        problem = self.traffic.problem
        placement = self._placement
        carried = sum_by_group(placement.flows, placement.bandwidth, len(problem.flows))
        differs = ~np.isclose(carried, problem.bandwidth, rtol=1e-6) & self._has_lsps
        undersupplied = self.get_demand_ids(differs & (carried < problem.bandwidth))
        oversupplied = self.get_demand_ids(differs & (carried > problem.bandwidth))
        violating_ids = self.get_demand_ids(self.violates_bounds)
        return [
            *(
                format_input_warnings(problem.warnings)
                if self._has_lsps
                else self.traffic.list_warnings()
            ),
            *format_warning(
                "demands whose path breaks their bounds before any failure", violating_ids
            ),
            *format_warning("traffic that the plan does not carry is left out", undersupplied),
            *format_warning(
                "the plan carries more than some demands ask, and all of it counts", oversupplied
            ),
        ]


def _decode_routes(problem: UnicastProblem, study: FailureStudy) -> list[PlannedPath]:
    link_indices = problem.snapshot.link_numbers
    links = problem.snapshot.network.links
    flow_indices = {(flow.id, flow.service): index for index, flow in enumerate(problem.flows)}
    local = {demand.id for demand in problem.local_demands}
    paths = []
    for route in study.routes or ():
        name = route["demand"]
        path = route["links"]
        flow_index = flow_indices.get((name, route.get("service")))
        if name in local or (flow_index is None and not study.validates_routes):
            continue
        if flow_index is None:
            raise NmmcpError(
                f"the plan routes {format_value(name)}, which is not among the routable demands; "
                "give the topology and the traffic that it was made for"
            )
        for link in path:
            if link not in links:
                raise build_unknown_name_error("link", link, links, ErrorCode.UNKNOWN_LINK).at(
                    "the plan"
                )
        flow = problem.flows[flow_index]
        starts = [links[link].src for link in path]
        ends = [links[link].dst for link in path]
        link_path = tuple(link_indices[link] for link in path)
        is_usable = problem.usable[list(link_path)].all() and all(
            problem.snapshot.network.nodes[node].carries_transit for node in starts[1:]
        )
        if [*starts, flow.dst] != [flow.src, *ends] or (study.validates_routes and not is_usable):
            raise NmmcpError(
                f"the plan's route for {format_value(name)} is no working path between its ends"
            )
        paths.append(PlannedPath(flow_index, link_path, route["bandwidth"]))
    return paths
