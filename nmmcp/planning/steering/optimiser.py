"""Minimises the descending utilisations lexicographically, in episodes of annealing and descent.

The first episode anneals everything. Each later one freezes the highest cells of the best routing,
anneals the rest again, and is kept only if it is better. Where two episodes agree, the cells are
probably at their minimum, so the next episode freezes more of them. They may also agree on a local
minimum, so some episodes reopen ranks that had been settled.
"""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from itertools import cycle
from math import inf
from time import monotonic

import numpy as np

from nmmcp.engine.query import Floats
from nmmcp.planning.run import Run
from nmmcp.planning.steering.acceptance import EQUAL_UTILISATION, Goal
from nmmcp.planning.steering.annealing import Annealer
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.routing import Routing, copy_routing

# Episodes take turns, since each suits different networks.
_TEMPERATURES = (0.1, 0.3)
_REFINEMENT_TEMPERATURE = 0.01
_ANNEALING_FRACTION = 0.6
_REFINEMENT_ANNEALING_FRACTION = 0.3
# As fractions of the whole search.
_FIRST_EPISODE_SHARE = 0.1
_EPISODE_SHARE = 0.02
_FINAL_DESCENT_SHARE = 0.2
_REOPENING_PROBABILITY = 0.5
_MIN_EPISODE_CHAINS_PER_DEMAND = 4
# The search ends after this much work if the deadline has not ended it.
_CHAINS_PER_SQUARED_LIST_COUNT = 200
_MAX_CHAIN_COUNT = 5_000_000
_MAX_CHAINS_TIMES_CELLS = 5_000_000_000


def optimise_routing(
    problem: SteeringProblem, goal: Goal, routing: Routing, run: Run, thread_count: int
) -> Routing:
    """Return a routing that is at least as good as `routing`, whose lists must be admissible.

    Without a deadline, the result depends only on `run.seed` and `thread_count`.
    """
    if _is_sufficient(goal, routing):
        return routing
    annealer = Annealer(problem, goal, routing, run.seed, thread_count)
    with ThreadPoolExecutor(thread_count) as executor:
        # This compiles the search, so the schedule starts afterwards.
        annealer.run_descent_batch(executor)
        _Search(annealer, executor, goal, run).run_episodes()
    annealer.revert_needless_changes(routing)
    return annealer.routing


def refine_routing(
    problem: SteeringProblem,
    goal: Goal,
    routing: Routing,
    run: Run,
    chain_count: int,
    sufficient_peak: float,
) -> Routing:
    """Run one short, deterministic episode on one thread, and return the better routing."""
    annealer = Annealer(problem, goal, routing, run.seed, 1)
    executor = Executor()
    while (
        annealer.chain_count < chain_count
        and annealer.peak > sufficient_peak
        and not run.check_timeout()
    ):
        fraction = annealer.chain_count / chain_count / _REFINEMENT_ANNEALING_FRACTION
        if fraction < 1:
            annealer.run_annealing_batch(executor, fraction, _REFINEMENT_TEMPERATURE)
        else:
            annealer.run_descent_batch(executor)
    return routing if is_better_routing(goal, routing, annealer.routing) else annealer.routing


def is_better_routing(goal: Goal, routing: Routing, other: Routing) -> bool:
    """Compare the excess over the limits, and then the descending utilisations."""
    if (excess := _count_excess(goal, routing)) != _count_excess(goal, other):
        return excess < _count_excess(goal, other)
    values = _sort_utilisation(goal, routing)
    other_values = _sort_utilisation(goal, other)
    rank = _count_equal_ranks(values, other_values)
    return rank < len(values) and bool(values[rank] < other_values[rank])


class _Search:
    """Progress is the larger of the used fractions of the time and of the chains."""

    def __init__(self, annealer: Annealer, executor: Executor, goal: Goal, run: Run) -> None:
        self._annealer = annealer
        self._executor = executor
        self._goal = goal
        self._run = run
        self._start_time = monotonic()
        demand_count, period_count, _ = annealer.routing.lists.shape
        self._min_episode_chains = _MIN_EPISODE_CHAINS_PER_DEMAND * demand_count
        self._max_chain_count = min(
            _CHAINS_PER_SQUARED_LIST_COUNT * (demand_count * period_count) ** 2,
            _MAX_CHAIN_COUNT,
            _MAX_CHAINS_TIMES_CELLS / annealer.chain_size if run.deadline == inf else inf,
        )

    def run_episodes(self) -> None:
        """Leave the best routing in the annealer."""
        annealer = self._annealer
        goal = self._goal
        random = np.random.default_rng(self._run.seed)
        best = copy_routing(annealer.routing)
        share = _FIRST_EPISODE_SHARE
        settled_count = 0
        end_progress = 1 - _FINAL_DESCENT_SHARE
        temperatures = cycle(_TEMPERATURES)
        while self._measure_progress() + share < end_progress and not _is_sufficient(goal, best):
            values = _sort_utilisation(goal, best)
            is_reopening = random.random() < _REOPENING_PROBABILITY
            frozen_count = int(
                (settled_count + 1) ** random.random() - 1
                if is_reopening
                else settled_count * random.uniform(0.5, 1)
            )
            level = values[frozen_count - 1] * (1 - 10 * EQUAL_UTILISATION) if frozen_count else inf
            temperature = next(temperatures)
            is_first = share == _FIRST_EPISODE_SHARE
            max_rank = inf if is_first else 5 * (frozen_count + 10)
            for fraction in self._iterate_batches(share, end_progress):
                if fraction < _ANNEALING_FRACTION:
                    fraction /= _ANNEALING_FRACTION
                    annealer.run_annealing_batch(self._executor, fraction, temperature, level)
                else:
                    annealer.run_descent_batch(self._executor, level, max_rank)
            equal_count = _count_equal_ranks(values, _sort_utilisation(goal, annealer.routing))
            if is_better_routing(goal, annealer.routing, best):
                best = copy_routing(annealer.routing)
                settled_count = 0 if is_first else equal_count
            else:
                annealer.restore_routing(best)
                mean_count = (settled_count + equal_count + 3) // 2
                settled_count = max(equal_count, settled_count if is_reopening else mean_count)
            settled_count = min(settled_count, int((values > goal.sufficient_utilisation).sum()))
            share = _EPISODE_SHARE
        for _ in self._iterate_batches(1, 1):
            annealer.run_descent_batch(self._executor)

    def _measure_progress(self) -> float:
        if self._run.check_timeout():
            return 1
        elapsed = monotonic() - self._start_time
        time_fraction = elapsed / (elapsed + self._run.get_remaining_seconds() or 1)
        return max(time_fraction, self._annealer.chain_count / self._max_chain_count)

    def _iterate_batches(self, share: float, end_progress: float) -> Iterator[float]:
        """Yield the completed fraction of an episode, which takes `share` or its minimum chains."""
        start_progress = progress = self._measure_progress()
        start_chain_count = self._annealer.chain_count
        while progress < end_progress and not _is_sufficient(self._goal, self._annealer.routing):
            chain_count = self._annealer.chain_count - start_chain_count
            fraction = max(
                min((progress - start_progress) / share, chain_count / self._min_episode_chains),
                (progress - start_progress) / (end_progress - start_progress),
            )
            if fraction >= 1:
                return
            self._run.progress("choosing policies", 0.2 + 0.75 * progress)
            yield fraction
            progress = self._measure_progress()


def _count_excess(goal: Goal, routing: Routing) -> int:
    excess_changes = np.maximum(routing.change_counts - goal.max_changes, 0).sum()
    return int(excess_changes + max(routing.policy_count[0] - goal.max_policies, 0))


def _is_sufficient(goal: Goal, routing: Routing) -> bool:
    is_low = routing.utilisation.max(initial=0) <= goal.sufficient_utilisation
    return not len(routing.lists) or bool(is_low and not _count_excess(goal, routing))


def _sort_utilisation(goal: Goal, routing: Routing) -> Floats:
    return -np.sort(-np.maximum(routing.utilisation.ravel(), goal.sufficient_utilisation))


def _count_equal_ranks(values: Floats, other_values: Floats) -> int:
    is_different = np.abs(values - other_values) > EQUAL_UTILISATION * other_values
    return int(is_different.argmax()) if is_different.any() else len(values)
