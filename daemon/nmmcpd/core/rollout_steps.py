"""Finds the steps from the policies in place to a period's, on the network as it is now."""

from collections.abc import Iterable, Mapping, Sequence

import msgspec

from nmmcp.api.plans import parse_planned_demand_id
from nmmcp.forwarding.reported import attach_reported_network
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.ted import rollout
from nmmcp.ted.planned import is_valid_segment_list, iter_background_loads
from nmmcp.ted.rollout import PendingChange, SegmentList, Step, TargetPeriod
from nmmcp.ted.state import State
from nmmcp.ted.tactical import find_tactical_lists

# Lazy, since most daemons apply no SR plan.
lazy from nmmcp.planning.transitions import PolicyChange, order_changes
lazy from nmmcp.planning.unicast.problem import UnicastProblem
lazy from nmmcp.planning.unicast.traffic import Segments, TrafficModel

_ROUNDING = 1 + 1e-6


class StepOrder(msgspec.Struct, frozen=True):
    steps: Sequence[Step] = ()
    invalid: Sequence[str] = ()
    """The demands whose new lists are not valid now. They are in no step."""
    overloading: Sequence[str] = ()
    """The demands with no safe step. If forced they are the last step, and otherwise in none."""
    detoured: Sequence[str] = ()
    unplanned_peak: float | None = None
    """The peak after all the changes, if it is an overload that the plan did not predict."""


class StepRequest(msgspec.Struct, frozen=True):
    period: TargetPeriod
    demands: Sequence[Demand]
    """Each with its present bandwidth."""
    unconfirmed: Sequence[PendingChange]
    is_forced: bool
    cost_metric: str | None


class _CachedOrder(msgspec.Struct, frozen=True):
    request: StepRequest
    network: Network
    background_loads: Mapping[str, float]
    tactical_lists: Step
    in_place: Mapping[str, SegmentList | None]
    order: StepOrder


class StepFinder:
    """Keeps the last order, so that its later steps need no search while the inputs stay equal."""

    def __init__(self) -> None:
        self._cached: _CachedOrder | None = None

    def clear_cache(self) -> None:
        self._cached = None

    def find_steps(self, state: State, request: StepRequest) -> StepOrder:
        groups = rollout.group_plan_policies(state.policies)
        in_place = {key: rollout.get_planned_segments(group) for key, group in groups.items()}
        network = state.snapshot.network
        loads = dict(iter_background_loads(state))
        tactical_lists = find_tactical_lists(network, state.policies.values(), request.demands)
        cached = self._cached
        if (
            cached
            and cached.network is network
            and cached.request == request
            and cached.background_loads == loads
            and cached.tactical_lists == tactical_lists
            and (order := _skip_applied_steps(cached, in_place))
        ):
            return order
        target = request.period.segments_by_demand
        changes = {
            demand_id: target.get(demand_id, [])
            for demand_id in in_place | target
            if in_place.get(demand_id, []) != target.get(demand_id, [])
        }
        forwarding = {
            demand_id: rollout.get_forwarding_segments(group[0])
            for demand_id, group in groups.items()
        }
        order = _order_steps(state, request, loads, tactical_lists, forwarding, changes)
        self._cached = _CachedOrder(request, network, loads, tactical_lists, in_place, order)
        return order


def _skip_applied_steps(
    cached: _CachedOrder, in_place: Mapping[str, SegmentList | None]
) -> StepOrder | None:
    """Return the steps that remain if some first steps lead to `in_place`, and otherwise None."""
    expected = cached.in_place
    steps = cached.order.steps
    for index, step in enumerate([*steps, {}]):
        if expected == in_place:
            return msgspec.structs.replace(cached.order, steps=steps[index:])
        expected = {key: value for key, value in {**expected, **step}.items() if value != []}
    return None


def _order_steps(
    state: State,
    request: StepRequest,
    background_loads: Mapping[str, float],
    tactical_lists: Step,
    forwarding: Step,
    changes: Step,
) -> StepOrder:
    """A demand without a list of the plan follows its entry in `tactical_lists`, or the IGP."""
    changes = {key: value for key, value in changes.items() if key in state.demands or not value}
    invalid = {
        demand_id: None
        for demand_id, segments in changes.items()
        if segments
        and not is_valid_segment_list(state.snapshot, state.demands[demand_id], segments)
    }
    changes = {key: value for key, value in changes.items() if key not in invalid}
    if not changes:
        return StepOrder(invalid=list(invalid))
    problem = UnicastProblem(
        attach_reported_network(state.snapshot.network, state.reported),
        request.demands,
        cost_metric=request.cost_metric,
        background_loads=background_loads,
        divide_lans=False,
    )
    traffic = TrafficModel(problem)
    tactical = _decode_lists(traffic, tactical_lists)
    transition = order_changes(
        traffic,
        tactical | _decode_lists(traffic, forwarding),
        tactical | _decode_lists(traffic, {**forwarding, **changes}),
        _decode_unconfirmed(traffic, request.unconfirmed),
    )

    def list_ids(indices: Iterable[int]) -> list[str]:
        return [traffic.demands[index].id for index in indices]

    accepted_peak = max(1, transition.peak_before, request.period.max_utilisation)
    is_unplanned = transition.peak_after > accepted_peak * _ROUNDING
    unplanned_peak = transition.peak_after if is_unplanned else None
    if is_unplanned and not request.is_forced:
        return StepOrder((), list(invalid), list(changes), unplanned_peak=unplanned_peak)
    steps: list[dict[str, SegmentList]] = []
    for step in transition.steps:
        steps.append({})
        for change in step:
            demand_id = traffic.demands[change.demand].id
            steps[-1][demand_id] = [] if change.segments is None else changes[demand_id]
    overloading = list_ids(transition.blocked)
    # The other changes move no traffic: the demand has none now, or already follows the list.
    if neutral := changes.keys() - {*overloading, *(key for step in steps for key in step)}:
        steps = steps or [{}]
        steps[0] |= {demand_id: changes[demand_id] for demand_id in sorted(neutral)}
    if overloading and request.is_forced:
        steps.append({demand_id: changes[demand_id] for demand_id in overloading})
    return StepOrder(
        steps, list(invalid), overloading, list_ids(transition.detoured), unplanned_peak
    )


def _decode_lists(traffic: TrafficModel, lists: Step) -> dict[int, Segments]:
    return traffic.decode_policies(
        ({"demand": key, "segments": list(value)} for key, value in lists.items() if value),
        strict=False,
    )


def _decode_unconfirmed(
    traffic: TrafficModel, unconfirmed: Iterable[PendingChange]
) -> list[PolicyChange]:
    indices = {demand.id: index for index, demand in enumerate(traffic.demands)}
    # A demand has several entries if it was changed again before its head-end had answered.
    layers: list[dict[str, SegmentList]] = []
    for change in unconfirmed:
        if (demand_id := parse_planned_demand_id(change.policy_name)) in indices:
            if all(demand_id in layer for layer in layers):
                layers.append({})
            layer = next(layer for layer in layers if demand_id not in layer)
            layer[demand_id] = change.previous_segments
    changes: dict[PolicyChange, None] = {}
    for layer in layers:
        decoded = _decode_lists(traffic, layer)
        changes |= {PolicyChange(indices[key], decoded.get(indices[key])): None for key in layer}
    return list(changes)
