"""The method sr: finds the front of policies, recommends a solution, and builds the plan."""

from collections.abc import Sequence
from dataclasses import replace
from time import monotonic

import numpy as np

from nmmcp.api.plans import Plan, PlannedPolicy, Solution
from nmmcp.planning.options import PlanOptions
from nmmcp.planning.run import Run, format_warning
from nmmcp.planning.steering.compile_time import allow_compile_time
from nmmcp.planning.steering.problem import Conditions
from nmmcp.planning.steering.routing import allocate_direct_lists
from nmmcp.planning.unicast.placement import compute_relative_gap
from nmmcp.planning.unicast.sr.assignment import Changes
from nmmcp.planning.unicast.sr.bound import compute_peak_lower_bound
from nmmcp.planning.unicast.sr.front import (
    PEAK_TOLERANCE,
    Point,
    PolicyFront,
    filter_non_dominated_points,
)
from nmmcp.planning.unicast.sr.problem_builder import ProblemBuilder
from nmmcp.planning.unicast.sr.scenarios import FailureScenarios
from nmmcp.planning.unicast.sr.search import PolicySearch
from nmmcp.planning.unicast.sr.solutions import SolutionBuilder, decode_policies
from nmmcp.planning.unicast.sr.survival import MAX_BOUND_STEPS, SurvivabilityAnalysis
from nmmcp.planning.unicast.traffic import TrafficModel
from nmmcp.planning.workers import WorkerPool

# A plan lists the policies and loads of every solution, so a long front is subsampled.
_MAX_ENTRIES_PER_PLAN = 100_000
_BOUND_TIME_FRACTION = 0.3
_ROUNDING = 1 + 1e-9


def plan_policies(
    traffic: TrafficModel,
    options: PlanOptions,
    pool: WorkerPool,
    in_place: Sequence[PlannedPolicy],
    run: Run,
) -> Plan:
    builder = ProblemBuilder(traffic, options.max_segments, options.allows_adjacency_segments)
    intact = Conditions(traffic.bandwidth, np.zeros(len(traffic.capacity), bool))
    problem = builder.build_problem([intact])
    solutions = SolutionBuilder(traffic, problem)
    survival = None
    if options.survive:
        survival = SurvivabilityAnalysis(builder, problem, options.survive, pool, run)
    scenarios = survival.scenarios if survival else None
    search = PolicySearch(problem, allocate_direct_lists(problem), scenarios)
    plan: Plan = {
        "method": "sr",
        "chosen": 0,
        "reason": "",
        "solutions": [],
        "baseline": solutions.describe_loads({}),
        "complete": True,
        "warnings": traffic.list_warnings(),
    }

    run.progress("finding the lower bound", 0.15)
    bound = intact_bound = _compute_intact_bound(traffic, options, run)
    if survival:
        plan["baseline"]["worst_utilisation"] = search.compute_exact_peak()
        bound = max(bound, survival.compute_lower_bound(survival.scenarios.compute_peaks({})))
    current = decode_policies(traffic, problem, in_place)
    points = _find_front(traffic, search, current, bound, options, run)
    # An interface's utilisation may exceed its links'.
    if traffic.problem.snapshot.lan_link_count and not survival:
        points = filter_non_dominated_points(
            point._replace(peak=solutions.describe_loads(point.build_changes())["max_utilisation"])
            for point in points
        )
    steered_ids = {policy["demand"] for policy in in_place}
    steered = {index for index, demand in enumerate(traffic.demands) if demand.id in steered_ids}

    def count_changes(policies: Changes) -> int:
        kept_count = len(policies.items() & current.items())
        return len(policies) + len(in_place) - len(policies.keys() & steered) - kept_count

    chosen, plan["reason"] = _recommend([point.peak for point in points], options, run)
    if in_place and options.target_utilisation is None and options.max_policies is None:
        indices = range(chosen, len(points))
        chosen = min(indices, key=lambda index: count_changes(points[index].build_changes()))
    if survival:
        run.progress("finding unsurvivable failures", 0.9)
        peaks = survival.scenarios.compute_peaks(points[-1].build_changes())
        plan["unsurvivable"] = survival.find_unsurvivable_failures(peaks)
        bound = max(bound, survival.compute_lower_bound(peaks))
        overloaded = survival.list_overloaded_failures()
        if overloaded:
            policies = points[chosen].build_changes()
            survival.scenarios.limit_peaks(policies, overloaded)
            search.reset_scenarios()
            if points[chosen].peak > (options.target_utilisation or 0) and (
                better := _lower_survivable_peak(search, policies, intact_bound, options, run)
            ):
                points.append(Point.from_changes(points[chosen].peak, better))
                chosen = len(points) - 1
                plan["reason"] += ", and then a lower peak in the failures that can be survived"

    sizes = [point.change_count + len(traffic.capacity) for point in points]
    kept = _subsample(sizes, chosen, run.points)
    for point in map(points.__getitem__, kept):
        policies = point.build_changes()
        solution = solutions.build_solution(policies)
        solution["changes"] = count_changes(policies)
        if scenarios:
            _add_failure_peaks(solution, scenarios, policies)
        solution["gap"] = compute_relative_gap(max(point.peak, solution["max_utilisation"]), bound)
        plan["solutions"].append(solution)
    plan["chosen"] = kept.index(chosen)
    plan["lower_bound"] = bound
    plan["complete"] = run.complete
    violating = {*np.flatnonzero(search.needs_change).tolist()} - {*points[chosen].build_changes()}
    plan["warnings"] += _list_warnings(
        traffic, plan["solutions"][plan["chosen"]], sorted(violating)
    )
    plan["warnings"] += run.warnings
    return plan


def _compute_intact_bound(traffic: TrafficModel, options: PlanOptions, run: Run) -> float:
    seconds = run.get_remaining_seconds() * _BOUND_TIME_FRACTION
    bound_run = replace(run, deadline=monotonic() + seconds)
    with allow_compile_time(bound_run):
        return compute_peak_lower_bound(
            traffic,
            bound_run,
            allows_adjacency_segments=options.allows_adjacency_segments,
            max_steps=MAX_BOUND_STEPS if options.survive else None,
        )


def _find_front(
    traffic: TrafficModel,
    search: PolicySearch,
    current: Changes,
    bound: float,
    options: PlanOptions,
    run: Run,
) -> list[Point]:
    """Return the front that starts from the admissible policies of `current`."""
    start = search.select_admissible_changes(current)
    is_steerable = search.problem.max_step_counts > 0
    violating = np.flatnonzero(search.needs_change & is_steerable).tolist()
    violating.sort(key=lambda index: (traffic.demands[index].priority, -traffic.bandwidth[index]))
    front = PolicyFront(search, bound, options.policy_limit, run)
    front.start_from(start, [demand for demand in violating if demand not in start])
    front.run_passes(may_exceed_limit=search.changes.keys() >= {*violating})
    target = options.target_utilisation
    if not options.survive and not (target and front.find_smallest_point(target)):
        front.lower_peak_with_chains()
    if target:
        front.reach_peak(target)
    front.minimise_change_count(target or front.get_points()[-1].peak * PEAK_TOLERANCE)
    return front.get_points()


def _lower_survivable_peak(
    search: PolicySearch, policies: Changes, bound: float, options: PlanOptions, run: Run
) -> Changes | None:
    """Return policies that lower the peak in the failures that have no limit, or None.

    An unavoidable overload in one failure would otherwise mask all the others.
    """
    front = PolicyFront(search, bound, options.policy_limit, run)
    front.start_from(policies)
    initial_peak = search.compute_exact_peak()
    front.run_passes(may_exceed_limit=False)
    lowest_peak = front.get_points()[-1].peak
    sufficient_peak = max(lowest_peak * PEAK_TOLERANCE, options.target_utilisation or 0)
    point = front.find_smallest_point(sufficient_peak)
    return point.build_changes() if point and initial_peak > sufficient_peak else None


def _add_failure_peaks(solution: Solution, scenarios: FailureScenarios, policies: Changes) -> None:
    peaks = scenarios.compute_peaks(policies)
    intact_peak = solution["max_utilisation"]
    solution["worst_utilisation"] = float(peaks.max(initial=intact_peak))
    solution["survivable_utilisation"] = float(peaks[~scenarios.has_limit].max(initial=intact_peak))


def _list_warnings(traffic: TrafficModel, solution: Solution, violating: list[int]) -> list[str]:
    message = "demands whose bounds the IGP breaks, and that got no policy"
    warnings = format_warning(message, (traffic.demands[index].id for index in violating))
    links = traffic.problem.snapshot.network.links.values()
    lans = sorted({link.lan for link in links if link.lan})
    warnings += format_warning("the search does not know that links share these LANs", lans)
    if solution["max_utilisation"] > _ROUNDING:
        message = f"the busiest links carry {solution['max_utilisation']:.1%} of their capacity"
        warnings += format_warning(f"{message}; the bottlenecks", solution["bottlenecks"])
    return warnings


def _recommend(peaks: list[float], options: PlanOptions, run: Run) -> tuple[int, str]:
    measure = "worst peak" if options.survive else "peak"
    if (target := options.target_utilisation) is not None and peaks[-1] <= target * _ROUNDING:
        max_peak = target
        reason = f"the fewest policies with a {measure} of at most {target:.1%}"
    elif target is not None or options.max_policies is not None:
        max_peak = peaks[-1]
        reason = f"the lowest {measure} found"
        if target is not None:
            run.warnings.append(f"no solution has a {measure} of at most {target:.1%}")
    else:
        max_peak = peaks[-1] * PEAK_TOLERANCE
        reason = f"the fewest changes within {PEAK_TOLERANCE - 1:.1%} of the lowest {measure} found"
    return next(index for index, peak in enumerate(peaks) if peak <= max_peak * _ROUNDING), reason


def _subsample(sizes: list[int], chosen: int, min_count: int) -> list[int]:
    """Return geometrically spaced indices, including `chosen`, whose `sizes` fit in a plan."""
    count = len(sizes)
    while True:
        spaced = np.geomspace(1, len(sizes), count).round().astype(int) - 1
        kept = sorted({*spaced.tolist(), chosen}) if count < len(sizes) else list(range(count))
        if count <= min_count or sum(sizes[index] for index in kept) <= _MAX_ENTRIES_PER_PLAN:
            return kept
        count = max(count * 9 // 10, min_count)
