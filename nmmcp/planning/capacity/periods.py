"""The worst loads of demands that vary over time, whose maxima need not coincide."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nmmcp.api.studies import FailureAnalysis, FailureCause
from nmmcp.engine.query import Floats, Mask
from nmmcp.planning.failures.findings import BatchResult
from nmmcp.planning.failures.loads import InterfaceTotals
from nmmcp.planning.failures.study import FailureStudy
from nmmcp.planning.outages import Failure, list_single_failures
from nmmcp.planning.run import Progress
from nmmcp.planning.unicast.traffic import IgpRouting
from nmmcp.planning.workers import WorkerPool

# Failures times periods times demands. Below this, starting processes takes longer than the work.
_MIN_PARALLEL_SIZE = 30_000_000


@dataclass(frozen=True, repr=False)
class _PeriodStudy:
    """The inputs sent to a worker, and the arrays that each worker builds from them once."""

    study: FailureStudy

    @property
    def bandwidths(self) -> Floats:
        return self.study.intact.traffic.period_bandwidths

    @cached_property
    def totals(self) -> InterfaceTotals:
        return InterfaceTotals(self.study.network)

    def __reduce__(self) -> tuple[Any, ...]:
        return _PeriodStudy, (self.study,)

    def compute_peak_load(self, down: Mask | None) -> Floats:
        """Return the highest load of any period, by link and then by LAN interface."""
        traffic = self.study.intact.traffic
        policies = traffic.decode_policies(self.study.policies)
        routing = IgpRouting(traffic, policies, np.ones(len(traffic.demands), bool), down)
        peak_load = self.totals.append_totals(np.zeros(len(traffic.capacity)))
        for amounts in self.bandwidths:
            load = self.totals.append_totals(routing.compute_load(amounts))
            np.maximum(peak_load, load, out=peak_load)
        return peak_load


def _compute_worst_loads(failures: Sequence[Failure], context: _PeriodStudy) -> list[Floats]:
    snapshot = context.study.intact.traffic.problem.snapshot
    return [context.compute_peak_load(failure.build_link_mask(snapshot)) for failure in failures]


def apply_periods(
    analysis: FailureAnalysis,
    study: FailureStudy,
    kinds: Sequence[str],
    pool: WorkerPool,
    progress: Progress | None,
) -> None:
    """Replace the worst loads and the lost bandwidths in `analysis` with those of the worst period.

    `analysis` is that of `study` for the failures of `kinds`, with each demand at its maximum.
    """
    context = _PeriodStudy(study)
    failures = list_single_failures(study.network, kinds)
    is_long = len(failures) * context.bandwidths.size >= _MIN_PARALLEL_SIZE
    batches = pool.map(_compute_worst_loads, failures, context, is_long)
    result = BatchResult.create_empty(context.compute_peak_load(None))
    first_outcome = np.zeros(len(result.worst_load), np.intp)
    demand_indices = {demand.id: index for index, demand in enumerate(study.intact.traffic.demands)}
    loads = (load for batch in batches for load in batch)
    for outcome, load in zip(analysis["failures"], loads, strict=True):
        disconnected = [demand_indices[demand_id] for demand_id in outcome["disconnected"]]
        outcome["lost"] = float(context.bandwidths[:, disconnected].sum(axis=1).max())
        result.extend(BatchResult([outcome], load, first_outcome))
        if progress:
            progress("simulating periods", len(result.outcomes) / len(failures))
    causes: list[FailureCause | None] = [
        {"kind": failure.kind, "id": failure.id} for failure in failures
    ]
    causes.append(None)  # For the index -1, which means no failure.
    for index, entry in enumerate([*analysis["links"], *analysis.get("interfaces", ())]):
        entry["worst_load"] = float(result.worst_load[index])
        entry["worst_failure"] = causes[result.worst_cause[index]]
