"""Reduces demands and plans that have periods to the one period that a study works on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from nmmcp.api.plans import Solution
from nmmcp.errors import NmmcpError
from nmmcp.network import fields
from nmmcp.network.demands import MAX_PERIODS, Demand, count_periods
from nmmcp.network.link_states import copy_with_link_states
from nmmcp.network.model import Network
from nmmcp.network.units import parse_quantity
from nmmcp.planning.routes import Routes, read_steering, select_solution
from nmmcp.planning.schedule import read_period


@dataclass(frozen=True)
class StudyInputs:
    """The inputs of a study. No demand or solution in them has periods."""

    network: Network
    demands: tuple[Demand, ...]
    routes: Routes | None
    warnings: list[str]


def list_period_warnings(demands: Sequence[Demand]) -> list[str]:
    """Return the warning of a computation that reads only `Demand.bandwidth`, if any applies."""
    if (period_count := count_periods(demands)) < 2:
        return []
    return [
        f"each demand counts with its maximum over the {period_count:,} periods, "
        "so loads may exceed those of any one period"
    ]


def select_study_inputs(
    network: Network, demands: Sequence[Demand], routes: Routes | None, period: int | None = None
) -> StudyInputs:
    """Return the links, bandwidths and policies of `period`, by default the plan's busiest.

    If neither `routes` nor `period` selects a period, each demand has its maximum.
    """
    planned_periods = _read_planned_periods(routes)
    period_count = count_periods(demands)
    if planned_periods and period_count not in (0, len(planned_periods)):
        raise NmmcpError(
            f"the plan has {len(planned_periods)} period(s), but the demands have {period_count}; "
            "give the demands that it was made for"
        )
    warnings = []
    if period is not None:
        _check_period_index(period, len(planned_periods) or period_count)
    elif planned_periods:
        peaks = [
            parse_quantity("max_utilisation", entry.get("max_utilisation"))
            for entry in planned_periods
        ]
        period = peaks.index(max(peaks))
        if len(peaks) > 1:
            warnings.append(
                f"the plan has {len(peaks):,} periods; this is period {period}, the busiest"
            )
    else:
        warnings = list_period_warnings(demands)
    constant_demands = tuple(_make_constant(demand, period) for demand in demands)
    if period is None or not planned_periods:
        return StudyInputs(network, constant_demands, routes, warnings)
    entry = planned_periods[period]
    try:
        network = _apply_link_states(network, entry)
        return StudyInputs(network, constant_demands, _build_period_solution(entry), warnings)
    except NmmcpError as error:
        raise error.at(f"periods[{period}]") from None


def select_in_place(routes: Routes, period: int | None = None) -> Routes:
    """Return the policies of `period`, by default the last, or `routes` if they have no periods."""
    planned_periods = _read_planned_periods(routes)
    if period is not None:
        _check_period_index(period, len(planned_periods))
    if not planned_periods:
        return routes
    return _build_period_solution(planned_periods[-1 if period is None else period])


def _read_planned_periods(routes: Routes | None) -> list[Mapping[str, Any]]:
    solution = select_solution(routes, None)
    if not isinstance(solution, Mapping) or solution.get("periods") is None:
        return []
    return fields.read_ordered_list(
        "periods",
        solution["periods"],
        lambda _, entry: fields.read_mapping("a period", entry),
        MAX_PERIODS,
    )


def _check_period_index(period: int, period_count: int) -> None:
    if not period_count:
        raise NmmcpError("period needs a plan or demands that have periods")
    if fields.read_integer("period", period) >= period_count:
        raise NmmcpError(f"period must be from 0 to {period_count - 1}, not {period}")


def _make_constant(demand: Demand, period: int | None) -> Demand:
    if not demand.period_bandwidths:
        return demand
    bandwidth = demand.bandwidth if period is None else demand.period_bandwidths[period]
    return replace(demand, bandwidth=bandwidth, period_bandwidths=())


def _build_period_solution(entry: Mapping[str, Any]) -> Routes:
    """Return a solution, since an empty list of policies would read as no routes at all."""
    _, policies = read_steering({"policies": entry.get("policies")})
    return cast(Solution, {"policies": policies})


def _apply_link_states(network: Network, entry: Mapping[str, Any]) -> Network:
    states = read_period({key: entry.get(key) for key in ("links_down", "links_drained")}, network)
    return copy_with_link_states(network, states.links_down, states.links_drained)
