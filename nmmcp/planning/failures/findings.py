"""Simulates a batch of single failures."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from nmmcp.api.studies import FailureOutcome
from nmmcp.engine.query import Floats
from nmmcp.planning.failures.loads import InterfaceTotals
from nmmcp.planning.failures.study import FailureStudy, IntactState
from nmmcp.planning.outages import Failure
from nmmcp.planning.unicast.pathfinder import Indices
from nmmcp.planning.unicast.traffic import TrafficModel

_ROUNDING = 1 + 1e-9


@dataclass
class BatchResult:
    """A batch's outcomes. By link and then LAN interface: the worst load, and its outcome."""

    outcomes: list[FailureOutcome]
    worst_load: Floats
    worst_cause: Indices

    @classmethod
    def create_empty(cls, load: Floats) -> BatchResult:
        return cls([], load, np.full(len(load), -1))

    def extend(self, other: BatchResult) -> None:
        is_worse = other.worst_load > self.worst_load * _ROUNDING
        self.worst_load = np.where(is_worse, other.worst_load, self.worst_load)
        self.worst_cause = np.where(
            is_worse, other.worst_cause + len(self.outcomes), self.worst_cause
        )
        self.outcomes += other.outcomes


def collect_outcomes(
    traffic: TrafficModel, intact_load: Floats, outcomes: Iterable[tuple[FailureOutcome, Floats]]
) -> BatchResult:
    """Return the result of a batch, from each failure's outcome and link loads."""
    totals = InterfaceTotals(traffic.problem.snapshot.network)
    result = BatchResult.create_empty(totals.append_totals(intact_load))
    causes = np.zeros(len(result.worst_load), np.intp)
    for outcome, load in outcomes:
        result.extend(BatchResult([outcome], totals.append_totals(load), causes))
    return result


def simulate_failures(failures: Sequence[Failure], study: FailureStudy) -> BatchResult:
    """Simulate one batch, inline or on a worker."""
    intact = study.intact
    outcomes = (_simulate_failure(intact, failure) for failure in failures)
    return collect_outcomes(intact.traffic, intact.load, outcomes)


def _simulate_failure(intact: IntactState, failure: Failure) -> tuple[FailureOutcome, Floats]:
    traffic = intact.traffic
    snapshot = intact.traffic.problem.snapshot
    after = intact.simulate(failure.build_link_mask(snapshot))
    node = snapshot.node_numbers[str(failure.id)] if failure.kind == "node" else -1
    ends_at_failed_node = (traffic.src == node) | (traffic.dst == node)
    is_disconnected = (after.affected_bandwidth > 0) & ~after.is_reachable & ~ends_at_failed_node
    utilisation = traffic.compute_utilisation(after.load)
    outcome: FailureOutcome = {
        "kind": failure.kind,
        "id": failure.id,
        "max_utilisation": float(utilisation.max()),
        "busiest": snapshot.link_ids[int(utilisation.argmax())] if utilisation.any() else None,
        "rerouted": float(after.affected_bandwidth[after.is_reachable].sum()),
        "lost": float(after.affected_bandwidth[is_disconnected].sum()),
        "ended": float(after.affected_bandwidth[ends_at_failed_node].sum()),
        "out_of_bounds": intact.get_demand_ids(after.violates_bounds),
        "disconnected": intact.get_demand_ids(is_disconnected),
        "undecided": intact.get_demand_ids(after.undecided),
        "unplaced": intact.get_demand_ids(after.unplaced & after.is_reachable),
    }
    return outcome, after.load
