"""The single failures that a plan must survive, and bounds that prove some unsurvivable."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from nmmcp.api.plans import Unsurvivable
from nmmcp.engine.query import Floats
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.forwarding.arrays import sum_by_group
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.planning.outages import Failure, list_single_failures
from nmmcp.planning.run import Run
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.sr.bound import compute_peak_lower_bound
from nmmcp.planning.unicast.sr.problem_builder import ProblemBuilder
from nmmcp.planning.unicast.sr.scenarios import FailureScenarios
from nmmcp.planning.unicast.traffic import TrafficModel
from nmmcp.planning.workers import WorkerPool

MAX_CELLS = 100_000_000

# Bounds times pairs of nodes. Below this, starting processes takes longer than the work.
_MIN_PARALLEL_SIZE = 5_000_000
_OVERLOAD_THRESHOLD = 1 + 1e-6
_INITIAL_BOUND_COUNT = 3
# About 0.3 s of one core for each failure.
MAX_BOUND_STEPS = 25_000_000
# The share of the remaining time that one bound may take.
_BOUND_TIME_FRACTION = 0.1


@dataclass(frozen=True, repr=False)
class _WorkerContext:
    network: Network
    demands: Sequence[Demand]
    cost_metric: str | None
    background_loads: dict[str, float]

    @cached_property
    def traffic(self) -> TrafficModel:
        problem = UnicastProblem(
            self.network,
            self.demands,
            cost_metric=self.cost_metric,
            background_loads=self.background_loads,
            divide_lans=False,
        )
        return TrafficModel(problem)

    def __reduce__(self) -> tuple[Any, ...]:
        return _WorkerContext, tuple(getattr(self, field.name) for field in fields(self))


class _BoundTask(NamedTuple):
    failure: Failure
    sufficient_peak: float
    timeout_seconds: float


def _compute_bounds(tasks: Sequence[_BoundTask], context: _WorkerContext) -> list[float]:
    traffic = context.traffic
    return [
        compute_peak_lower_bound(
            traffic,
            Run(deadline=monotonic() + task.timeout_seconds),
            task.failure.build_link_mask(traffic.problem.snapshot),
            task.sufficient_peak,
            max_steps=MAX_BOUND_STEPS,
        )
        for task in tasks
    ]


class SurvivabilityAnalysis:
    """The failures of `kinds`. Arrays of peaks are in the order of `failures`."""

    def __init__(
        self,
        builder: ProblemBuilder,
        intact: SteeringProblem,
        kinds: Sequence[str],
        pool: WorkerPool,
        run: Run,
    ) -> None:
        self._pool = pool
        self._run = run
        self._traffic = traffic = builder.traffic
        problem = traffic.problem
        snapshot = problem.snapshot
        self.failures = list_single_failures(snapshot.network, kinds)
        if (cell_count := len(self.failures) * len(traffic.capacity)) > MAX_CELLS:
            message = (
                f"survive takes at most {MAX_CELLS:,} failures times links, not {cell_count:,}"
            )
            raise NmmcpError(message, ErrorCode.TOO_LARGE)
        run.progress("simulating failures", 0.05)
        down_links = [
            np.flatnonzero(failure.build_link_mask(snapshot)) for failure in self.failures
        ]
        self.scenarios = FailureScenarios(builder, intact, down_links)
        background_loads = dict(
            zip(problem.link_ids, problem.background_load.tolist(), strict=True)
        )
        self._context = _WorkerContext(
            snapshot.network, traffic.demands, problem.cost_metric, background_loads
        )
        # Fill the cached property, since the model exists already.
        vars(self._context)["traffic"] = traffic
        self._bounds: dict[int, float] = {}

    def _compute_lost_bandwidths(self) -> list[float]:
        """A failed node's own traffic does not count."""
        traffic = self._traffic
        numbers = traffic.problem.snapshot.node_numbers
        nodes = [
            numbers[str(failure.id)] if failure.kind == "node" else -1 for failure in self.failures
        ]
        failures, demands = self.scenarios.disconnections.T
        failed_nodes = np.array(nodes, np.intp)[failures]
        is_transit = (traffic.src[demands] != failed_nodes) & (traffic.dst[demands] != failed_nodes)
        amounts = traffic.bandwidth[demands] * is_transit
        return [*map(float, sum_by_group(failures, amounts, len(self.failures)))]

    def compute_lower_bound(self, peaks: Floats) -> float:
        """Return the highest bound of the failures with the highest `peaks` and those solved
        earlier.
        """
        for index in np.argsort(-peaks, kind="stable")[:_INITIAL_BOUND_COUNT].tolist():
            # A bound below the highest matters only if it may prove an overload.
            highest = max(self._bounds.values(), default=0)
            if peaks[index] > highest * _OVERLOAD_THRESHOLD:
                self._solve_bounds([index], min(highest, 1))
        return max(self._bounds.values(), default=0)

    def find_unsurvivable_failures(self, peaks: Floats) -> list[Unsurvivable]:
        """Return the failures that lose traffic, or that overload a link under every routing.

        Only failures whose entry in `peaks` is an overload need a bound.
        """
        self._solve_bounds(np.argsort(-peaks)[: (peaks > _OVERLOAD_THRESHOLD).sum()].tolist(), 1)
        lost_bandwidths = self._compute_lost_bandwidths()
        return [
            {
                "kind": failure.kind,
                "id": failure.id,
                "lost": lost,
                "lower_bound": self._bounds.get(index, 0),
            }
            for index, (failure, lost) in enumerate(
                zip(self.failures, lost_bandwidths, strict=True)
            )
            if lost or self._bounds.get(index, 0) > _OVERLOAD_THRESHOLD
        ]

    def list_overloaded_failures(self) -> list[int]:
        """Return the failures in which every routing is proved to overload a link."""
        return [index for index, bound in self._bounds.items() if bound > _OVERLOAD_THRESHOLD]

    def _solve_bounds(self, indices: list[int], sufficient_peak: float) -> None:
        indices = [index for index in indices if index not in self._bounds]
        if not indices or self._run.check_timeout():
            return
        timeout_seconds = self._run.get_remaining_seconds() * _BOUND_TIME_FRACTION
        tasks = [
            _BoundTask(self.failures[index], sufficient_peak, timeout_seconds) for index in indices
        ]
        is_long = len(tasks) * self._traffic.node_count**2 >= _MIN_PARALLEL_SIZE
        pool = self._pool if len(tasks) > 1 else WorkerPool(1)
        batches = pool.map(_compute_bounds, tasks, self._context, is_long)
        for index, bound in zip(
            indices, (bound for batch in batches for bound in batch), strict=False
        ):
            self._bounds[index] = bound
            if index != indices[-1] and self._run.check_timeout():
                break
