"""Plans capacity for a daemon's state, whose policies move as links fail or gain capacity."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from nmmcp.api.capacity import CapacityPlan
from nmmcp.api.studies import FailureAnalysis
from nmmcp.network.demands import count_periods
from nmmcp.planning.capacity import plan_capacity
from nmmcp.planning.capacity.options import read_capacity_options
from nmmcp.planning.capacity.sizing import plan_upgrades
from nmmcp.planning.measured import has_measured_demands, select_fixed_demands
from nmmcp.planning.policy_failures import analyse_state_failures
from nmmcp.planning.run import Progress
from nmmcp.planning.subjects import StateSubject
from nmmcp.ted.simulation import remove_planned_traffic, simulate_update


def plan_state_capacity(
    subject: StateSubject,
    *,
    cost_metric: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    stop: Callable[[], bool] | None = None,
    **values: Any,
) -> CapacityPlan:
    """Like `plan_capacity`, for a daemon's state. `values` are those of `CapacityOptions`.

    The method sr replaces an applied plan, and reserves for the other policies each link's worst
    load under today's capacities.
    """
    options = read_capacity_options(**values)
    settings: dict[str, Any] = {
        "cost_metric": cost_metric,
        "workers": workers,
        "scheduler": scheduler,
        "progress": progress,
    }

    def analyse(studied: StateSubject) -> FailureAnalysis:
        is_by_period = count_periods(studied.state.demands.values()) > 1
        return analyse_state_failures(
            studied,
            kinds=options.survive,
            scale=options.scale,
            is_by_period=is_by_period,
            **settings,
        )

    state = subject.state
    traffic = subject.get_traffic(cost_metric)
    if options.method == "sr":
        fixed_demands = select_fixed_demands(state)
        loads = {}
        if fixed_demands or not has_measured_demands(state):
            background = analyse(
                replace(subject, state=remove_planned_traffic(state, fixed_demands))
            )
            loads = {link["id"]: link["worst_load"] for link in background["links"]}
        return plan_capacity(
            traffic.network,
            [demand for demand in state.demands.values() if demand.id not in fixed_demands],
            background_loads={link_id: load for link_id, load in loads.items() if load},
            stop=stop,
            **settings,
            **values,
        )

    def analyse_upgraded(capacities: Mapping[str, float]) -> FailureAnalysis:
        if not capacities:
            return analyse(subject)
        # Pinned, so that it also replaces a capacity that the operator has pinned.
        changes = [
            {"op": "set_link", "id": link_id, "capacity": capacity, "pin": True}
            for link_id, capacity in capacities.items()
        ]
        return analyse(replace(subject, state=simulate_update(state, changes, subject.margin)))

    has_fixed_weights = cost_metric is not None or traffic.model.igp.has_metric
    is_routing_fixed = has_fixed_weights and not state.policies
    return plan_upgrades(traffic.network, analyse_upgraded, options, is_routing_fixed)
