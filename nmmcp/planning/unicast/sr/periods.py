"""Plans over time: poses the periods as a search problem, and describes the result."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from time import monotonic

import numpy as np

from nmmcp.api.plans import Plan, PlannedPeriod, PlannedPolicy, Solution
from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.options import PlanOptions
from nmmcp.planning.run import Run, format_warning
from nmmcp.planning.schedule import Period
from nmmcp.planning.steering.acceptance import UNLIMITED, Goal
from nmmcp.planning.steering.compile_time import allow_compile_time
from nmmcp.planning.steering.lists import (
    NO_STEP,
    allocate_trace,
)
from nmmcp.planning.steering.problem import Conditions, SteeringProblem
from nmmcp.planning.steering.repair import find_inadmissible_lists, repair_routing
from nmmcp.planning.steering.routing import (
    Routing,
    allocate_direct_lists,
    build_routing,
    copy_routing,
    recompute_routing,
)
from nmmcp.planning.unicast.describe import describe_load
from nmmcp.planning.unicast.placement import compute_relative_gap
from nmmcp.planning.unicast.sr.bound import compute_period_lower_bounds
from nmmcp.planning.unicast.sr.portfolio import run_search
from nmmcp.planning.unicast.sr.problem_builder import (
    ProblemBuilder,
    convert_to_segments,
    convert_to_steps,
)
from nmmcp.planning.unicast.traffic import TrafficModel
from nmmcp.planning.workers import WorkerPool

# With more periods times links, the plan lists only the loads of its busiest period.
_MAX_LISTED_LOADS = 100_000
_BOUND_TIME_FRACTION = 0.07
# The time that describing and printing a plan takes, for each demand in each period.
_OUTPUT_SECONDS_PER_LIST = 2e-5
# Rounding errors leave about this much on a link that has been emptied.
_NEGLIGIBLE_UTILISATION = 1e-12
_ROUNDING = 1 + 1e-9


def plan_periods(
    traffic: TrafficModel,
    periods: Sequence[Period],
    options: PlanOptions,
    pool: WorkerPool,
    in_place: Sequence[PlannedPolicy],
    run: Run,
) -> Plan:
    """Return one solution, whose descending utilisations are the lexicographically least found."""
    conditions = _build_conditions(traffic, periods)
    builder = ProblemBuilder(traffic, options.max_segments, options.allows_adjacency_segments)
    problem = builder.build_problem(conditions)
    goal = Goal(
        max_changes=np.array([_get_limit(period.max_changes) for period in periods]),
        max_policies=_get_limit(options.max_policies),
        sufficient_utilisation=float(options.target_utilisation or _NEGLIGIBLE_UTILISATION),
    )
    igp_routing = build_routing(problem, allocate_direct_lists(problem))
    run.deadline -= problem.volumes.size * _OUTPUT_SECONDS_PER_LIST
    run.progress("finding the lower bound", 0.1)
    bounds = _compute_bounds(traffic, conditions, options, run)
    routing = build_routing(problem, _decode_lists(traffic, problem, in_place))
    repair_routing(problem, goal, routing, run)
    routing = run_search(problem, goal, routing, pool, run)

    baselines = _describe_loads(traffic, problem, igp_routing)
    solutions = _describe_loads(traffic, problem, routing)
    change_counts = routing.change_counts.tolist()
    if not in_place and periods[0].max_changes is None:
        change_counts[0] = 0
    planned_periods: list[PlannedPeriod] = []
    for index, policies in enumerate(_encode_policies(traffic, problem, routing)):
        planned_periods.append(
            {
                "max_utilisation": solutions[index]["max_utilisation"],
                "change_count": change_counts[index],
                "policies": policies,
                "bottlenecks": solutions[index]["bottlenecks"],
                "baseline_utilisation": baselines[index]["max_utilisation"],
                "lower_bound": min(bounds[index], solutions[index]["max_utilisation"]),
            }
        )
        if routing.utilisation.size <= _MAX_LISTED_LOADS:
            planned_periods[-1]["loads"] = solutions[index]["loads"]
    busiest = int(np.argmax([solution["max_utilisation"] for solution in solutions]))
    solution = solutions[busiest]
    lower_bound = max(period["lower_bound"] for period in planned_periods)
    solution["policies"] = planned_periods[busiest]["policies"]
    solution["lsps"] = len(solution["policies"])
    solution["changes"] = _count_policy_changes(in_place, planned_periods[0]["policies"])
    solution["gap"] = compute_relative_gap(solution["max_utilisation"], lower_bound)
    solution["periods"] = planned_periods
    return {
        "method": "sr",
        "chosen": 0,
        "reason": "the lowest utilisations found over all periods, from the highest down",
        "solutions": [solution],
        "baseline": max(baselines, key=lambda baseline: baseline["max_utilisation"]),
        "lower_bound": lower_bound,
        "complete": run.complete,
        "warnings": [
            *traffic.list_warnings(),
            *_list_demand_warnings(traffic, problem, routing),
            *_list_goal_warnings(goal, routing, solution),
            *run.warnings,
        ],
    }


def _get_limit(limit: int | None) -> int:
    return UNLIMITED if limit is None else min(limit, UNLIMITED)


def _build_conditions(traffic: TrafficModel, periods: Sequence[Period]) -> list[Conditions]:
    link_numbers = traffic.problem.snapshot.link_numbers

    def build_mask(link_ids: Sequence[str]) -> Mask:
        mask = np.zeros(len(traffic.capacity), bool)
        mask[[link_numbers[link_id] for link_id in link_ids]] = True
        return mask

    volumes = np.empty((len(periods), len(traffic.demands)))
    volumes[:] = traffic.period_bandwidths
    return [
        Conditions(row, build_mask(period.links_down), build_mask(period.links_drained))
        for row, period in zip(volumes, periods, strict=True)
    ]


def _compute_bounds(
    traffic: TrafficModel, conditions: Sequence[Conditions], options: PlanOptions, run: Run
) -> list[float]:
    seconds = run.get_remaining_seconds() * _BOUND_TIME_FRACTION
    bound_run = replace(run, deadline=monotonic() + seconds)
    with allow_compile_time(bound_run):
        return compute_period_lower_bounds(
            traffic,
            [period.down for period in conditions],
            [period.volumes for period in conditions],
            bound_run,
            allows_adjacency_segments=options.allows_adjacency_segments,
        )


def _decode_lists(
    traffic: TrafficModel, problem: SteeringProblem, policies: Sequence[PlannedPolicy]
) -> Indices:
    """Return the lists of `policies`, by demand. One with too many segments is left out."""
    lists = allocate_direct_lists(problem)
    for demand, segments in traffic.decode_policies(policies, strict=False).items():
        if len(segments) < lists.shape[1]:
            lists[demand, : len(segments)] = convert_to_steps(segments, traffic.node_count)
    return lists


def _encode_policies(
    traffic: TrafficModel, problem: SteeringProblem, routing: Routing
) -> list[list[PlannedPolicy]]:
    """Return the policies of each period."""
    lists = routing.lists
    is_steered = (lists[:, :, 0] != problem.dst[:, None]) | (lists[:, :, 1] != NO_STEP)
    encoded: dict[tuple[int, bytes], PlannedPolicy] = {}
    policies: list[list[PlannedPolicy]] = [[] for _ in range(lists.shape[1])]
    for demand, period in np.argwhere(is_steered).tolist():
        steps = lists[demand, period]
        if (key := (demand, steps.tobytes())) not in encoded:
            segments = convert_to_segments(problem, demand, steps)
            encoded[key] = traffic.encode_policy(demand, segments)
        policies[period].append({**encoded[key], "bandwidth": problem.volumes.item(demand, period)})
    return policies


def _count_policy_changes(old: Sequence[PlannedPolicy], new: Sequence[PlannedPolicy]) -> int:
    before = {policy["demand"]: policy["segments"] for policy in old}
    after = {policy["demand"]: policy["segments"] for policy in new}
    return sum(before.get(demand) != after.get(demand) for demand in before | after)


def _find_disconnected_demands(problem: SteeringProblem) -> Mask:
    """Return, by demand and period, whether the IGP has no route for it."""
    src = problem.src[:, None]
    return np.asarray(problem.trees.parents[problem.rows.T[problem.dst], src] == src)


def _describe_loads(
    traffic: TrafficModel, problem: SteeringProblem, routing: Routing
) -> list[Solution]:
    """Return a solution without policies for each period."""
    link_count = len(traffic.capacity)
    unit_problem = problem._replace(
        inverse_capacity=np.ones(link_count), background=np.zeros(link_count)
    )
    loads = copy_routing(routing)
    recompute_routing(unit_problem, loads, allocate_trace(problem))
    is_disconnected = _find_disconnected_demands(problem)
    period_traffic = copy(traffic)
    solutions = []
    for period, load in enumerate(loads.utilisation):
        volumes: Floats = problem.volumes[:, period]
        period_traffic.carried_bandwidth = float(volumes[~is_disconnected[:, period]].sum())
        period_traffic.unrouted = traffic.unrouted | {
            traffic.demands[demand].id: volumes.item(demand)
            for demand in np.flatnonzero(is_disconnected[:, period] & (volumes > 0)).tolist()
        }
        solutions.append(describe_load(period_traffic, load))
    return solutions


def _list_demand_warnings(
    traffic: TrafficModel, problem: SteeringProblem, routing: Routing
) -> list[str]:
    def list_ids(is_listed: Mask) -> list[str]:
        # The other demands have a warning already.
        is_routable = is_listed[: len(traffic.problem.flows)].any(axis=1)
        return [traffic.demands[demand].id for demand in np.flatnonzero(is_routable).tolist()]

    return format_warning(
        "demands that have no route in some period",
        list_ids(_find_disconnected_demands(problem) & (problem.volumes > 0)),
    ) + format_warning(
        "demands that exceed their bounds in some period, as no list was found for them",
        list_ids(find_inadmissible_lists(problem, routing)),
    )


def _list_goal_warnings(goal: Goal, routing: Routing, solution: Solution) -> list[str]:
    warnings = format_warning(
        "periods that exceed max_changes, to meet bounds or to avoid down and drained links",
        map(str, np.flatnonzero(routing.change_counts > goal.max_changes).tolist()),
    )
    if routing.policy_count[0] > goal.max_policies:
        warnings.append(f"{routing.policy_count[0]} demands keep a policy, above max_policies")
    peak = solution["max_utilisation"]
    if _NEGLIGIBLE_UTILISATION < goal.sufficient_utilisation < peak / _ROUNDING:
        warnings.append(f"no solution has a peak of at most {goal.sufficient_utilisation:.1%}")
    if peak > _ROUNDING:
        message = f"the busiest links carry {peak:.1%} of their capacity; the bottlenecks"
        warnings += format_warning(message, solution["bottlenecks"])
    return warnings
