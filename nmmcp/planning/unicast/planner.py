"""The planner's entry point: validates the options, runs a method, and builds the plan."""

from collections.abc import Callable, Mapping, Sequence
from time import monotonic

import numpy as np

from nmmcp.api.plans import Plan, Route, Solution
from nmmcp.errors import NmmcpError
from nmmcp.network.demands import Demands, coerce_demands, count_periods, read_period_labels
from nmmcp.network.garbage_collection import pause_garbage_collector
from nmmcp.network.model import Network
from nmmcp.network.node_keys import accept_node_keys
from nmmcp.network.units import format_quantity
from nmmcp.planning.inputs import read_background_loads, with_default_capacity
from nmmcp.planning.options import PlanOptions, read_plan_options
from nmmcp.planning.periods import list_period_warnings, select_in_place
from nmmcp.planning.routes import Routes, read_steering
from nmmcp.planning.run import Progress, Run, format_warning
from nmmcp.planning.schedule import Schedule, build_periods, copy_schedule_fields
from nmmcp.planning.unicast.describe import (
    add_ideal_point_measures,
    describe_load,
    describe_placement,
)
from nmmcp.planning.unicast.input_warnings import format_input_warnings
from nmmcp.planning.unicast.methods import SOLVERS
from nmmcp.planning.unicast.methods.front import Front
from nmmcp.planning.unicast.placement import EPSILON, Placement, build_shortest_path_placement
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.stability import retain_current_paths
from nmmcp.planning.unicast.traffic import TrafficModel
from nmmcp.planning.workers import WorkerPool

# These import numba.
lazy from nmmcp.planning.steering.compile_time import allow_compile_time
lazy from nmmcp.planning.unicast.sr.periods import plan_periods
lazy from nmmcp.planning.unicast.sr.planner import plan_policies

_DEFAULTS = PlanOptions()
# A peak this far above the lowest counts as equally good.
_PEAK_MARGIN = 0.02


@accept_node_keys
def plan(
    network: Network,
    demands: Demands,
    *,
    method: str = _DEFAULTS.method,
    cost_metric: str | None = None,
    max_paths: int = _DEFAULTS.max_paths,
    default_capacity: float | str | None = None,
    split_services: bool = _DEFAULTS.split_services,
    breakpoints: Sequence[float] | None = None,
    points: int = _DEFAULTS.points,
    time_limit: float | None = None,
    seed: int = _DEFAULTS.seed,
    in_place: Routes = (),
    background_loads: Mapping[str, float | str] | None = None,
    progress: Progress | None = None,
    target_utilisation: float | None = None,
    max_segments: int | None = None,
    max_policies: int | None = None,
    segment_types: str | Sequence[str] | None = None,
    schedule: Schedule | None = None,
    survive: str | Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    stop: Callable[[], bool] | None = None,
) -> Plan:
    """Assign the demands to paths. docs/reference/planner.md defines the model.

    The chosen solution keeps the routes or policies of `in_place` wherever that worsens no
    objective. `progress` is called with the stage name and the completed fraction. Once `stop`
    returns true, the best plan so far is returned. `background_loads` gives, by link id, the bit/s
    of other traffic, which counts in every load and utilisation. With the method sr, a `schedule`
    or demands with a bandwidth for each period give a plan over time.
    """
    options = read_plan_options(
        method=method,
        cost_metric=cost_metric,
        max_paths=max_paths,
        default_capacity=default_capacity,
        split_services=split_services,
        breakpoints=breakpoints,
        points=points,
        time_limit=time_limit,
        seed=seed,
        target_utilisation=target_utilisation,
        max_segments=max_segments,
        max_policies=max_policies,
        segment_types=segment_types,
        survive=survive,
        workers=workers,
        scheduler=scheduler,
    )
    if schedule is not None and options.method != "sr":
        raise NmmcpError(f"schedule is for the method sr, not {options.method}")
    if schedule is not None and options.survive:
        raise NmmcpError("give schedule or survive, not both")
    pool = WorkerPool(options.workers, options.scheduler)
    run = Run(options.points, options.seed)
    run.progress = progress or run.progress
    run.stop = stop or run.stop
    if options.time_limit is not None:
        run.deadline = monotonic() + options.time_limit
    routes, policies = read_steering(select_in_place(in_place or ()))
    run.progress("finding paths", 0)
    with pause_garbage_collector():
        network = with_default_capacity(network, options.default_capacity)
        parsed_demands = coerce_demands(demands)
        period_count = count_periods(parsed_demands)
        periods = build_periods(
            network, schedule, period_count, read_period_labels(demands, period_count)
        )
        problem = UnicastProblem(
            network,
            parsed_demands,
            cost_metric=options.cost_metric,
            max_paths=options.max_paths,
            split_services=options.split_services,
            breakpoints=options.breakpoints,
            background_loads=read_background_loads(network, background_loads),
            divide_lans=options.method != "sr",
        )
        traffic = TrafficModel(problem)
    if options.method == "sr":
        with allow_compile_time(run):
            if periods and not options.survive:
                result = plan_periods(traffic, periods, options, pool, policies, run)
            else:
                result = plan_policies(traffic, options, pool, policies, run)
    else:
        result = _plan_lsps(traffic, options.method, options.target_utilisation, routes or [], run)
    for solution in result["solutions"]:
        for period, planned_period in zip(periods, solution.get("periods", ()), strict=False):
            copy_schedule_fields(period, planned_period)
    if "periods" not in result["solutions"][result["chosen"]]:
        result["warnings"] += list_period_warnings(parsed_demands)
    if not run.complete:
        result["warnings"].append(
            "the time limit was reached; this is the best plan found until then"
        )
    run.progress("done", 1)
    return result


def _plan_lsps(
    traffic: TrafficModel, method: str, target: float | None, in_place: list[Route], run: Run
) -> Plan:
    problem = traffic.problem
    baseline = describe_load(traffic, traffic.compute_igp_load())
    with pause_garbage_collector():
        lengths = traffic.igp.lengths
        shortest = build_shortest_path_placement(
            problem, np.where(np.isfinite(lengths), lengths, problem.cost)
        )
        start_time = monotonic()
        baseline["routes"] = describe_placement(shortest, None)["routes"]
        baseline["lsps"] = shortest.lsps
    # Each solution is about as large as the baseline, so it takes about as long to serialise.
    run.seconds_per_solution = monotonic() - start_time
    front = Front([Placement.from_paths(problem, [])])
    if problem.flows:
        front = SOLVERS[method](problem, run)
    placements = list(front.placements)
    chosen, reason = _recommend(placements, target, run)
    if in_place:
        placements[chosen] = retain_current_paths(placements[chosen], in_place)
    with pause_garbage_collector():
        solutions = [describe_placement(placement, front.ideal) for placement in placements]
    congestion = _list_congestion_warnings(placements[chosen], solutions[chosen], run)
    return {
        "method": method,
        "chosen": chosen,
        "reason": reason,
        "compromise": front.chosen,
        "solutions": solutions,
        "baseline": add_ideal_point_measures(baseline, front.ideal),
        "complete": run.complete,
        "warnings": [*format_input_warnings(problem.warnings), *congestion, *run.warnings],
    }


def _recommend(front: list[Placement], target: float | None, run: Run) -> tuple[int, str]:
    """Return the index of the cheapest solution with an acceptable peak, and the reason."""
    # An excluded link has the same load in every solution, so it must not mask the other links.
    usable = front[0].problem.usable
    peaks = [float(placement.real_utilisation[usable].max(initial=0)) for placement in front]
    excluded_peak = float(front[0].real_utilisation[~usable].max(initial=0))
    lowest = min(peaks)
    first_breakpoint = float(front[0].problem.load_cost.starts[1])
    if target is not None and lowest <= target * (1 + 100 * EPSILON):
        max_peak = target
        reason = f"the cheapest with a peak of at most {target:.1%}"
    elif lowest + _PEAK_MARGIN < first_breakpoint and target is None:
        max_peak = first_breakpoint
        reason = f"the cheapest that fills no link beyond {first_breakpoint:.0%}"
    else:
        max_peak = lowest + _PEAK_MARGIN
        reason = (
            f"the cheapest within {100 * _PEAK_MARGIN:g} points of the lowest peak, {lowest:.1%}"
        )
    if excluded_peak > lowest:
        reason += ", on the links that it can use"
    if target is not None and max(lowest, excluded_peak) > target * (1 + 100 * EPSILON):
        run.warnings.append(f"no solution has a peak of at most {target:.1%}")
    eligible = [index for index, peak in enumerate(peaks) if peak <= max_peak * (1 + 100 * EPSILON)]
    chosen = min(eligible, key=lambda index: front[index].cost)
    return chosen, reason if len(front) > 1 else "the only one"


def _list_congestion_warnings(placement: Placement, solution: Solution, run: Run) -> list[str]:
    if rejected := float(placement.rejected.sum()):
        message = f"{format_quantity('bandwidth', rejected, 4)} is rejected"
        if not run.admission_complete:
            return [f"{message}, as time ran out during admission; some or all may fit"]
        message += " for lack of capacity"
    elif solution["max_utilisation"] > 1 + EPSILON:
        message = f"the busiest links carry {solution['max_utilisation']:.1%} of their capacity"
    else:
        return []
    return format_warning(f"{message}; the bottlenecks", solution["bottlenecks"]) or [message]
