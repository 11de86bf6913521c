"""Replaces the lists that violate a bound, cross a drain or are broken, whatever their cost."""

import numpy as np

from nmmcp.engine.query import Mask
from nmmcp.planning.run import Run
from nmmcp.planning.steering.acceptance import Goal
from nmmcp.planning.steering.compilation import compile_entry_point
from nmmcp.planning.steering.lists import NO_STEP, Trace, allocate_trace, is_admissible
from nmmcp.planning.steering.pricing import Placement, build_penalty
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.references import get_reference
from nmmcp.planning.steering.rerouting import (
    Workspace,
    allocate_workspace,
    build_forced_move,
    reroute_demand,
)
from nmmcp.planning.steering.routing import (
    Routing,
    begin_transaction,
    commit_transaction,
    recompute_routing,
)

_SQUARING_COUNT = 3
_MAX_EXPANSIONS = 2000


def find_inadmissible_lists(problem: SteeringProblem, routing: Routing) -> Mask:
    """Return, by demand and period, whether the list is inadmissible."""
    is_inadmissible = np.zeros(routing.lists.shape[:2], bool)
    _mark_inadmissible_lists(problem, routing, allocate_trace(problem), is_inadmissible)
    return is_inadmissible


def repair_routing(problem: SteeringProblem, goal: Goal, routing: Routing, run: Run) -> None:
    """Give each demand an admissible list where one is found, and otherwise the direct list.

    One list for all periods is tried first, since it needs no changes between them. If the first
    period has a budget, the periods before the first violation keep their lists.
    """
    workspace = allocate_workspace(problem, routing)
    period_count = len(goal.max_changes)
    peak = float(routing.utilisation.max(initial=0))
    for is_per_period in (False, True):
        is_inadmissible = find_inadmissible_lists(problem, routing)
        for demand in np.flatnonzero(is_inadmissible.any(axis=1)).tolist():
            periods = np.flatnonzero(is_inadmissible[demand]).tolist()
            is_full = routing.policy_count[0] >= goal.max_policies
            if (is_full and routing.lists[demand, 0, 1] == NO_STEP) or run.check_timeout():
                continue
            first = periods[0] if routing.change_counts[0] >= goal.max_changes[0] else 0
            placements = [Placement(demand, first, period_count)]
            if is_per_period:
                placements = [Placement(demand, period, period + 1) for period in periods]
            for placement in placements:
                _replace_list(problem, routing, workspace, placement, peak)
    demands, period_indices = np.nonzero(find_inadmissible_lists(problem, routing))
    routing.lists[demands, period_indices] = NO_STEP
    routing.lists[demands, period_indices, 0] = problem.dst[demands]
    recompute_routing(problem, routing, workspace.transaction.trace)


@compile_entry_point
def _mark_inadmissible_lists(
    problem: SteeringProblem, routing: Routing, trace: Trace, is_inadmissible: Mask
) -> None:
    problem = get_reference(problem)
    trace = get_reference(trace)
    for demand in range(is_inadmissible.shape[0]):
        for period in range(is_inadmissible.shape[1]):
            steps = routing.lists[demand, period]
            is_inadmissible[demand, period] = not is_admissible(
                problem, demand, period, steps, trace
            )


@compile_entry_point
def _replace_list(
    problem: SteeringProblem,
    routing: Routing,
    workspace: Workspace,
    placement: Placement,
    peak: float,
) -> None:
    problem = get_reference(problem)
    routing = get_reference(routing)
    workspace = get_reference(workspace)
    begin_transaction(routing, workspace.transaction)
    step_count = problem.max_step_counts[placement.demand]
    move = build_forced_move(placement, step_count, _MAX_EXPANSIONS)
    reroute_demand(problem, routing, workspace, move, build_penalty(_SQUARING_COUNT, peak))
    commit_transaction(problem, routing, workspace.transaction)
