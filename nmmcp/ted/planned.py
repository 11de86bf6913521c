"""Serves and applies a finished plan on a network that may have changed since it was made."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

from nmmcp.api.plans import PLANNED_SEGMENTS_KEY, PolicySegment, parse_planned_demand_id
from nmmcp.api.results import Answer, Path
from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.network import fields
from nmmcp.network.demands import Demand
from nmmcp.policies.attributes import PolicyAttributes, derive_color
from nmmcp.policies.ledger import Ledger
from nmmcp.policies.model import Policy
from nmmcp.routing.constraints import build_route_if_valid
from nmmcp.routing.request import (
    SINGLE_PATH_OPTIONS,
    Request,
    read_node_number,
    read_request,
    reject_options,
)
from nmmcp.routing.route import build_existing_path_answer, build_path_if_valid, find_route
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.given import find_given_path
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction

PLAN = "plan"
"""The `origin` of the policies of an applied plan."""
# A solver may exceed a capacity by its tolerance. That much is trimmed from a path's bandwidth.
_SOLVER_TOLERANCE = 1e-6


class PlannedPath(NamedTuple):
    links: tuple[str, ...]
    bandwidth: float


class ServedPlan:
    """One solution of a plan, with the version and the demands that it was made for."""

    def __init__(
        self,
        routes: Iterable[Mapping[str, Any]],
        state: State,
        loads: Mapping[str, float] | None = None,
    ) -> None:
        """`routes` may be SR policies. `loads` must then give the plan's bit/s by link."""
        self.version = state.snapshot.version
        self.demands = state.demands
        self.paths_by_demand: dict[str, list[PlannedPath]] = {}
        self.segments_by_demand: dict[str, Sequence[PolicySegment]] = {}
        path_loads: dict[str, float] = {}
        for route in routes:
            if "segments" in route:
                self.segments_by_demand[route["demand"]] = route["segments"]
                continue
            path = PlannedPath(tuple(route["links"]), route["bandwidth"])
            self.paths_by_demand.setdefault(route["demand"], []).append(path)
            for link in path.links:
                path_loads[link] = path_loads.get(link, 0) + path.bandwidth
        self.loads = loads or path_loads
        numbers, capacity = state.snapshot.link_numbers, state.snapshot.capacity
        self._required_capacities = {
            link: min(load, capacity[numbers[link]]) if link in numbers else load
            for link, load in path_loads.items()
        }

    def list_valid_paths(self, snapshot: Snapshot, demand: Demand, request: Request) -> list[Path]:
        """Return the demand's paths, widest first, or none unless all still meet `request`."""
        if self.demands.get(demand.id) != demand:
            return []
        if segments := self.segments_by_demand.get(demand.id):
            request = replace(request, segments=True, given_segments=segments)
            given = find_given_path(snapshot, request)
            branch_path = given and build_path_if_valid(snapshot, request, given.links)
            return [{**branch_path, "bandwidth": demand.bandwidth}] if branch_path else []
        paths = []
        planned_paths = self.paths_by_demand.get(demand.id, [])
        for planned in sorted(planned_paths, key=lambda path: -path.bandwidth):
            route = build_route_if_valid(snapshot, request.query, planned.links)
            required = [self._required_capacities[link] for link in planned.links]
            if not route or (snapshot.capacity.take(route[0]) < required).any():
                return []
            path = snapshot.build_path(request.query.src, route, request.detail)
            path["bandwidth"] = planned.bandwidth
            paths.append(path)
        return paths


def route_demand(
    state: State, plan: ServedPlan | None, options: Mapping[str, Any], budget: Budget
) -> Answer:
    """Answer with the demand's planned paths if they meet the request, and otherwise search."""
    snapshot = state.snapshot
    demand_id = fields.read_name("demand", options["demand"])
    if demand_id not in state.demands:
        raise build_unknown_name_error("demand", demand_id, state.demands)
    demand = state.demands[demand_id]
    if demand.dst is None:
        raise NmmcpError(
            f"the demand {format_value(demand_id)} is multicast, so it has no single path"
        )
    reject_options(options, ["maximize", *SINGLE_PATH_OPTIONS], "demand; give src and dst")
    merged = {**options, "src": demand.src, "dst": demand.dst}
    for end in ("src", "dst"):
        given_node = merged[end] if options.get(end) is None else options[end]
        if read_node_number(snapshot, end, given_node) != read_node_number(
            snapshot, end, merged[end]
        ):
            raise NmmcpError(
                f"{end}: that of the demand {format_value(demand_id)} "
                f"is {format_value(merged[end])}"
            )
    given_bounds = read_request(snapshot, merged, extra_options=("demand",)).bounds
    merged["bounds"] = given_bounds | {
        metric: min(bound, given_bounds.get(metric, bound))
        for metric, bound in demand.bounds.items()
    }

    if options.get("bandwidth") is not None:
        snapshot = _build_snapshot_without_demand(state, demand)
    request = read_request(snapshot, merged, extra_options=("demand",))
    if plan and (paths := plan.list_valid_paths(snapshot, demand, request)):
        answer = build_existing_path_answer(snapshot, request, paths[0])
        answer["paths"] = paths
        answer["planned"] = True
        return answer
    if options.get("bandwidth") is None:
        snapshot = _build_snapshot_without_demand(state, demand)
        merged["bandwidth"] = demand.bandwidth
        request = read_request(snapshot, merged, extra_options=("demand",))
    answer = find_route(snapshot, request, budget.limit_to(request.budget_seconds))
    answer["planned"] = False
    return answer


def _build_snapshot_without_demand(state: State, demand: Demand) -> Snapshot:
    """Return the snapshot in which the bandwidth of the demand's applied paths is free."""
    snapshot = state.snapshot
    src = snapshot.network.node_id("src", demand.src)
    prefix = f"{PLAN}/{demand.id}/"
    names = {
        name
        for link in snapshot.list_incident_links(src)
        for name in state.holders[link]
        if name.startswith(prefix)
        and state.policies[name].origin == PLAN
        and parse_planned_demand_id(name) == demand.id
    }
    return Ledger(state).build_snapshot_without(names)


def iter_background_loads(state: State) -> Iterator[tuple[str, float]]:
    """Yield the id and bit/s of each link with reservations other than the plan's."""
    links = state.snapshot.network.links
    for link_id in filter(links.__contains__, state.held):
        names = [name for name in state.holders[link_id] if state.policies[name].origin == PLAN]
        if (load := state.get_reserved_bandwidth(link_id, names)) > 0:
            yield link_id, load


def iter_applied_routes(state: State) -> Iterator[dict[str, Any]]:
    """Yield the policies of the plan applied last, in the form of a plan's routes or policies."""
    for policy in state.policies.values():
        if policy.origin != PLAN:
            continue
        demand_id = parse_planned_demand_id(policy.name)
        if segments := policy.request.get(PLANNED_SEGMENTS_KEY):
            yield {"demand": demand_id, "segments": segments}
        elif policy.links:
            yield {"demand": demand_id, "links": policy.links, "bandwidth": policy.bandwidth}


def require_same_demands(plan: ServedPlan, demands: Mapping[str, Demand]) -> None:
    if plan.demands != demands:
        raise build_stale_error("the demands have changed")


def apply_served_plan(transaction: Transaction, plan: ServedPlan) -> dict[str, int]:
    """Replace the policies of the previous plan, reusing those that `plan` keeps. Return counts."""
    require_same_demands(plan, transaction.demands)
    transaction.cause = "apply_plan was called"
    unused_by_demand: dict[str, list[Policy]] = {}
    for policy in list(transaction.policies.values()):
        if policy.origin == PLAN:
            unused_by_demand.setdefault(parse_planned_demand_id(policy.name), []).append(policy)
            transaction.remove(policy.name)

    counts = Counter({"kept": 0, "resized": 0, "added": 0, "removed": 0})
    for demand_id, paths in plan.paths_by_demand.items():
        unused = unused_by_demand.get(demand_id, [])
        new_names = iter_new_names(transaction, demand_id, {policy.name for policy in unused})
        for path in (path for path in paths if path.links):
            matches = (
                policy for policy in unused if policy.links == path.links and policy.bandwidth
            )
            old = next(matches, None)
            if old:
                unused.remove(old)
            name = old.name if old else next(new_names)
            new = _build_path_policy(transaction, plan.demands[demand_id], path, name, old)
            transaction.put(new)
            counts[
                "added" if not old else "kept" if old.bandwidth == new.bandwidth else "resized"
            ] += 1
    for demand_id, segments in plan.segments_by_demand.items():
        unused = unused_by_demand.get(demand_id, [])
        old = unused.pop(0) if unused and PLANNED_SEGMENTS_KEY in unused[0].request else None
        new_names = iter_new_names(transaction, demand_id, {policy.name for policy in unused})
        name = old.name if old else next(new_names)
        new = build_sr_policy(transaction, plan.demands[demand_id], segments, name, old)
        transaction.put(new)
        counts["added" if not old else "kept" if old.request == new.request else "changed"] += 1
    counts["removed"] = sum(map(len, unused_by_demand.values()))
    return dict(counts)


def iter_new_names(transaction: Transaction, demand_id: str, old_names: set[str]) -> Iterator[str]:
    names = (f"{PLAN}/{demand_id}/{number}" for number in count(1))
    return (name for name in names if name not in old_names and name not in transaction.policies)


def _read_demand_request(snapshot: Snapshot, demand: Demand) -> Request:
    try:
        return read_request(
            snapshot, {"src": demand.src, "dst": demand.dst, "bounds": demand.bounds}
        )
    except NmmcpError as error:
        raise build_stale_error(str(error)) from None


def _build_path_policy(
    transaction: Transaction, demand: Demand, path: PlannedPath, name: str, old: Policy | None
) -> Policy:
    snapshot = transaction.snapshot
    request = _read_demand_request(snapshot, demand)
    if build_route_if_valid(snapshot, request.query, path.links) is None:
        raise build_stale_error(f"a path of the demand {format_value(demand.id)} is broken")
    bandwidth = path.bandwidth
    for link in path.links:
        number = snapshot.link_numbers[link]
        capacity = float(snapshot.capacity[number])
        residual = capacity - float(snapshot.reserved[number])
        if path.bandwidth - residual > _SOLVER_TOLERANCE * capacity:
            raise build_stale_error(f"the link {format_value(link)} has too little bandwidth left")
        bandwidth = max(0.0, min(bandwidth, residual))
    options = request.to_canonical_options(snapshot) | {"bandwidth": bandwidth}
    since = old.since if old else transaction.version
    return Policy(name, options, demand.priority, since, PLAN).copy_with_links(path.links)


def is_valid_segment_list(
    snapshot: Snapshot, demand: Demand, segments: Sequence[PolicySegment]
) -> bool:
    try:
        request = _read_demand_request(snapshot, demand)
    except NmmcpError:
        return False
    return bool(find_given_path(snapshot, replace(request, segments=True, given_segments=segments)))


def build_sr_policy(
    transaction: Transaction,
    demand: Demand,
    segments: Sequence[PolicySegment],
    name: str,
    old: Policy | None,
) -> Policy:
    """It reserves no bandwidth, since it shares its ECMP branches with the IGP's traffic."""
    snapshot = transaction.snapshot
    request = replace(
        _read_demand_request(snapshot, demand), segments=True, given_segments=segments
    )
    if not (given := find_given_path(snapshot, request, (old and old.links) or ())):
        raise build_stale_error(
            f"the segment list of the demand {format_value(demand.id)} is not valid"
        )
    options = request.to_canonical_options(snapshot) | {
        PLANNED_SEGMENTS_KEY: [dict(segment) for segment in segments]
    }
    since = old.since if old else transaction.version
    attributes = PolicyAttributes(color=derive_color(name))
    return Policy(name, options, demand.priority, since, PLAN, attributes).copy_with_links(
        given.links
    )


def build_stale_error(cause: str) -> NmmcpError:
    return NmmcpError(f"the plan does not fit: {cause}; apply the next plan", ErrorCode.CONFLICT)
