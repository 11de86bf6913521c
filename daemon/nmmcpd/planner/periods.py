"""Poses a timetable to the planner, and labels the periods of its plan. It runs in the child.

A window only drains its links: they stay in the IGP, but no policy may cross them. The work may
then take them down at any moment. So a period with maintenance is planned as two, one with the
links drained and one with them down, and no change is allowed between the two.
"""

from collections.abc import Mapping, Sequence
from copy import replace
from typing import Any

from nmmcp.errors import format_value
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.planning import plan
from nmmcp.planning.run import format_warning
from nmmcp.planning.schedule import Period
from nmmcpd.planner.timetable import DEFAULT_TARGET_UTILISATION, TimedPeriod, Timetable

_MAX_WINDOW_WARNINGS = 10
_LOAD_FIELDS = ("max_utilisation", "bottlenecks", "loads", "baseline_utilisation", "lower_bound")


def plan_timetable(
    network: Network, demands: Sequence[Demand], timetable: Timetable, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the plan. `options` are keywords for `plan`."""
    if timetable.is_static:
        result: dict[str, Any] = {**plan(network, demands, **options)}
        result["warnings"] += _list_maintenance_warnings(result, timetable)
        return result
    schedule: list[Period] = []
    owners: list[TimedPeriod] = []
    for period in timetable.periods:
        for scenario in _list_scenarios(period, timetable):
            schedule.append(scenario)
            owners.append(period)
    if timetable.max_changes is not None:
        remaining_count = timetable.max_changes - timetable.spent_change_count
        schedule[0] = replace(schedule[0], max_changes=remaining_count)
    if options["target_utilisation"] is None:
        options = {**options, "target_utilisation": DEFAULT_TARGET_UTILISATION}
    scheduled_demands = [_select_bandwidths(demand, owners) for demand in demands]
    result = {**plan(network, scheduled_demands, schedule=schedule, **options)}
    for solution in result["solutions"]:
        solution["periods"] = _merge_scenarios(solution["periods"], timetable)
    if timetable.spent_change_count:
        result["warnings"].append(
            f"earlier plans have used {timetable.spent_change_count} of the present period's "
            f"{timetable.max_changes} changes"
        )
    return result


def _list_scenarios(period: TimedPeriod, timetable: Timetable) -> list[Period]:
    links_by_window = timetable.links_by_window
    links = tuple(sorted({link for name in period.maintenance for link in links_by_window[name]}))
    drained = Period(links_drained=links, max_changes=timetable.max_changes, start=period.start)
    if not period.maintenance:
        return [drained]
    return [drained, Period(links_down=links, max_changes=0, start=period.start)]


def _select_bandwidths(demand: Demand, periods: Sequence[TimedPeriod]) -> Demand:
    if not demand.period_bandwidths:
        return demand
    values = tuple(demand.period_bandwidths[period.demand_index] for period in periods)
    return replace(demand, bandwidth=max(values), period_bandwidths=values)


def _merge_scenarios(
    scenarios: Sequence[Mapping[str, Any]], timetable: Timetable
) -> list[dict[str, Any]]:
    """Return one entry per period, with the figures of its busier scenario."""
    remaining = iter(scenarios)
    entries = []
    for period in timetable.periods:
        first = next(remaining)
        entry = dict(first)
        if period.maintenance:
            busier = max(first, next(remaining), key=lambda item: item["max_utilisation"])
            entry |= {key: busier[key] for key in _LOAD_FIELDS if key in busier}
            entry["maintenance"] = list(period.maintenance)
        entries.append(entry | {"start": period.start})
    return entries


def _list_maintenance_warnings(result: Mapping[str, Any], timetable: Timetable) -> list[str]:
    if result["method"] == "sr":
        message = "with survive, the plan has no periods for the maintenance"
        return format_warning(message, timetable.window_starts)
    routes = result["solutions"][result["chosen"]]["routes"]
    warnings: list[str] = []
    for name, start in timetable.window_starts.items():
        links = set(timetable.links_by_window[name])
        warnings += format_warning(
            f"the maintenance {format_value(name)} at {start} will move the paths of these demands",
            (route["demand"] for route in routes if not links.isdisjoint(route["links"])),
        )
        if len(warnings) == _MAX_WINDOW_WARNINGS:
            break
    return warnings
