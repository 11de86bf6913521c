"""Runs batches of ejection chains on several threads, and merges their results.

Each thread works on its own copy of the routing. After a batch, the first routing replays the
chains that the others committed, so the result does not depend on the threads' timing.
"""

from concurrent.futures import Executor
from math import inf

import numpy as np

from nmmcp.engine.query import Floats
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.acceptance import UNLIMITED, Goal
from nmmcp.planning.steering.chains import (
    ChainLog,
    Stage,
    allocate_chains,
    replay_chains,
    run_chains,
)
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.routing import Routing, copy_routing

# A chain's time grows with the number of cells, and the ranking of cells gets stale in a batch.
_CELLS_PER_BATCH = 400_000
_MIN_BATCH_SIZE = 24
_MAX_BATCH_SIZE = 512
_MIN_SQUARING_COUNT = 3
_MAX_SQUARING_COUNT = 7
_COOLING_RATIO = 0.03
_FROZEN_CHAIN_FRACTION = 0.125


class Annealer:
    """Searches from a copy of `routing`. `chain_count` counts the chains that it has started."""

    def __init__(
        self, problem: SteeringProblem, goal: Goal, routing: Routing, seed: int, thread_count: int
    ) -> None:
        self._problem = problem
        self._goal = goal
        self._routings = [copy_routing(routing) for _ in range(thread_count)]
        self._chains = [allocate_chains(problem, routing) for _ in range(thread_count)]
        self._random = np.random.default_rng(seed)
        period_count, link_count = routing.utilisation.shape
        has_budgets = (goal.max_changes[1:] < UNLIMITED).any()
        self.chain_size = max(link_count * (period_count if has_budgets else 1), 1)
        """The most cells that one move prices."""
        batch_size = _CELLS_PER_BATCH // self.chain_size
        self._batch_shape = thread_count, min(max(batch_size, _MIN_BATCH_SIZE), _MAX_BATCH_SIZE)
        self.routing = self._routings[0]
        self.chain_count = 0

    @property
    def peak(self) -> float:
        return float(self.routing.utilisation.max(initial=0))

    def restore_routing(self, routing: Routing) -> None:
        _assign_routing(routing, self.routing)

    def run_annealing_batch(
        self, executor: Executor, fraction: float, temperature: float, frozen_level: float = inf
    ) -> None:
        """Run a batch at `fraction` of a cooling schedule that starts at `temperature`."""
        squaring_range = _MAX_SQUARING_COUNT + 1 - _MIN_SQUARING_COUNT
        squaring_count = _MIN_SQUARING_COUNT + int(fraction * squaring_range)
        temperature *= _COOLING_RATIO**fraction
        stage = Stage(self.peak, squaring_count, frozen_level, temperature)
        self._run_batch(executor, stage, self._draw_cells(frozen_level, inf))

    def run_descent_batch(
        self, executor: Executor, focus_level: float = inf, max_rank: float = inf
    ) -> None:
        """Run a batch of lexicographic improvements, mostly of the cells below `focus_level`."""
        self._run_batch(
            executor, self._build_descent_stage(), self._draw_cells(focus_level, max_rank)
        )

    def revert_needless_changes(self, original: Routing) -> None:
        """Give demands their lists in `original` again, where that is no worse."""
        demands = np.flatnonzero((self.routing.lists != original.lists).any(axis=(1, 2)))
        log = ChainLog(
            entry_count=np.array([len(demands)]),
            demands=demands,
            lists=original.lists[demands],
            thresholds=np.ones(len(demands)),
        )
        self._replay_log(self._build_descent_stage(), log)

    def _build_descent_stage(self) -> Stage:
        return Stage(self.peak, _MAX_SQUARING_COUNT, 0.0, 0.0)

    def _draw_cells(self, focus_level: float, max_rank: float) -> Indices:
        """Draw cells by rank. Below `focus_level`, the probability falls as 1 ÷ rank."""
        utilisation: Floats = self.routing.utilisation.ravel()
        cells = np.flatnonzero(utilisation > self._goal.sufficient_utilisation)
        cells = cells[np.argsort(-utilisation[cells])] if len(cells) else np.zeros(1, np.intp)
        rank_count = int(min(len(cells), max_rank))
        first_rank = min(int((utilisation >= focus_level).sum()), rank_count - 1)
        offset = 1 + first_rank / 10
        span = (rank_count - first_rank + offset) / offset
        ranks = first_rank + offset * (span ** self._random.random(self._batch_shape) - 1)
        is_above = self._random.random(self._batch_shape) < _FROZEN_CHAIN_FRACTION * bool(
            first_rank
        )
        ranks[is_above] = first_rank * self._random.random(is_above.sum())
        return cells[np.minimum(ranks.astype(np.intp), rank_count - 1)]

    def _run_batch(self, executor: Executor, stage: Stage, cells: Indices) -> None:
        for routing in self._routings[1:]:
            _assign_routing(self.routing, routing)
        seeds = self._random.integers(1 << 31, size=len(cells)).tolist()

        def run_thread(index: int) -> None:
            routing = self._routings[index]
            chains = self._chains[index]
            run_chains(
                self._problem, self._goal, routing, chains, stage, cells[index], seeds[index]
            )

        futures = [executor.submit(run_thread, index) for index in range(1, len(cells))]
        run_thread(0)
        for future, chains in zip(futures, self._chains[1:], strict=True):
            future.result()
            self._replay_log(stage, chains.log)
        self.chain_count += cells.size

    def _replay_log(self, stage: Stage, log: ChainLog) -> None:
        replay_chains(self._problem, self._goal, self.routing, self._chains[0], stage, log)


def _assign_routing(source: Routing, target: Routing) -> None:
    for source_array, target_array in zip(source, target, strict=True):
        np.copyto(target_array, source_array)
