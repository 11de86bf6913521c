"""Runs the search over periods on this machine's cores, or on each worker of a dask cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from time import monotonic

from nmmcp.planning.run import Run
from nmmcp.planning.steering.acceptance import Goal
from nmmcp.planning.steering.optimiser import is_better_routing, optimise_routing
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.routing import Routing, copy_routing
from nmmcp.planning.workers import WorkerPool

# The remainder covers sending the problem and the results.
_REMOTE_TIME_FRACTION = 0.9


@dataclass(frozen=True, repr=False)
class _Context:
    problem: SteeringProblem
    goal: Goal
    routing: Routing
    seconds: float


@dataclass(frozen=True)
class _Task:
    seed: int
    thread_count: int


def run_search(
    problem: SteeringProblem, goal: Goal, routing: Routing, pool: WorkerPool, run: Run
) -> Routing:
    """Return the best routing. Each worker of a cluster searches with a different seed."""
    thread_counts = pool.list_thread_counts()
    if not pool.is_remote:
        return optimise_routing(problem, goal, routing, run, thread_counts[0])
    tasks = [_Task(run.seed + index, count) for index, count in enumerate(thread_counts)]
    context = _Context(problem, goal, routing, run.get_remaining_seconds() * _REMOTE_TIME_FRACTION)
    for results in pool.map(_run_tasks, tasks, context, is_long=True):
        for result, is_complete in results:
            run.complete &= is_complete
            if is_better_routing(goal, result, routing):
                routing = copy_routing(result)
    return routing


def _run_tasks(tasks: Sequence[_Task], context: _Context) -> list[tuple[Routing, bool]]:
    """Return each task's routing, and whether it ended before the deadline."""
    results = []
    for task in tasks:
        run = Run(seed=task.seed, deadline=monotonic() + context.seconds / len(tasks))
        routing = optimise_routing(
            context.problem, context.goal, context.routing, run, task.thread_count
        )
        results.append((routing, run.complete))
    return results
