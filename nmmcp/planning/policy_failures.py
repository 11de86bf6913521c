"""Analyses single failures of a daemon's state. The daemon's own code reroutes its policies."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

from nmmcp.api.studies import FailureAnalysis, FailureOutcome
from nmmcp.engine.query import Floats
from nmmcp.network import fields
from nmmcp.planning.failures.analysis import merge_batches
from nmmcp.planning.failures.findings import BatchResult, collect_outcomes
from nmmcp.planning.outages import KINDS, Failure, list_single_failures
from nmmcp.planning.periods import list_period_warnings
from nmmcp.planning.policy_traffic import (
    PolicyTraffic,
    is_path_up,
    list_changed_policies,
)
from nmmcp.planning.run import Progress
from nmmcp.planning.scaling import read_scale
from nmmcp.planning.subjects import StateSubject
from nmmcp.planning.workers import WorkerPool
from nmmcp.policies.model import PolicyState
from nmmcp.ted.outcome import summarize_outcome
from nmmcp.ted.simulation import simulate_update
from nmmcp.ted.state import State

# Failures times demands and policies. Below this, starting processes takes longer than the work.
_MIN_PARALLEL_SIZE = 200_000


@dataclass(frozen=True, repr=False)
class _StateStudy:
    """The inputs sent to a worker."""

    subject: StateSubject
    cost_metric: str | None
    scale: float
    failure_count: int
    is_by_period: bool

    @property
    def traffic(self) -> PolicyTraffic:
        return self.subject.get_traffic(self.cost_metric)

    @cached_property
    def intact_load(self) -> Floats:
        traffic = self.traffic
        load = traffic.compute_intact_peak_load() if self.is_by_period else traffic.intact.load
        return load * self.scale


def analyse_state_failures(
    subject: StateSubject,
    *,
    kinds: Collection[str] = KINDS,
    scale: float = 1,
    cost_metric: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    is_by_period: bool = False,
) -> FailureAnalysis:
    """Like `analyse_failures`, for a daemon's state. `scale` resizes no reservation.

    If `is_by_period`, each link's load is that of its busiest period.
    """
    pool = WorkerPool(workers, scheduler)
    traffic = subject.get_traffic(cost_metric)
    failures = list_single_failures(
        traffic.network, [fields.read_choice("kind", kind, KINDS) for kind in kinds]
    )
    study = _StateStudy(subject, cost_metric, read_scale(scale), len(failures), is_by_period)
    size = len(failures) * (len(subject.state.demands) + len(subject.state.policies))
    batches = pool.map(_simulate_failures, failures, study, size >= _MIN_PARALLEL_SIZE)
    warnings = [] if is_by_period else list_period_warnings(traffic.model.demands)
    warnings += traffic.model.list_warnings()
    return merge_batches(traffic.model, study.intact_load, warnings, failures, batches, progress)


def _apply_failure(subject: StateSubject, failure: Failure) -> State:
    """Return the state once the policies have reacted to `failure`."""
    if not subject.state.policies:
        return subject.state
    changes = [{"op": "set_link", "id": link_id, "up": False} for link_id in failure.links]
    if failure.kind == "node":
        changes = [{"op": "set_node", "id": str(failure.id), "up": False}]
    return simulate_update(subject.state, changes, subject.margin)


def _simulate_failures(failures: Sequence[Failure], study: _StateStudy) -> BatchResult:
    traffic = study.traffic
    traffic.igp.prepare_for_failures(study.failure_count)
    outcomes = (_simulate_failure(study, failure) for failure in failures)
    return collect_outcomes(traffic.model, study.intact_load, outcomes)


def _simulate_failure(study: _StateStudy, failure: Failure) -> tuple[FailureOutcome, Floats]:
    before = study.subject.state
    traffic = study.traffic
    intact = traffic.intact
    model = traffic.model
    snapshot = model.problem.snapshot
    failed_node = str(failure.id) if failure.kind == "node" else None
    after = _apply_failure(study.subject, failure)
    changed_names = list_changed_policies(before, after)
    routed = traffic.route_after_failure(failure, after, changed_names, study.is_by_period)

    # By demand, the bandwidth whose path changes. Other policies are added to the totals.
    affected = routed.crossing_bandwidth
    totals = dict.fromkeys(("rerouted", "lost", "ended"), 0.0)
    undecided = []
    for name in changed_names:
        old = before.policies[name]
        if (new := after.policies.get(name)) is None:  # A tactical policy reserves nothing.
            continue
        index = traffic.get_demand_index(new)
        bandwidth = traffic.get_reserved_load(new)
        if new.state is PolicyState.SEARCHING:
            undecided.append(f"reservation {name}" if index is None else model.demands[index].id)
        is_forwarding = is_path_up(after, new.links)
        if old.links is None or (is_forwarding and old.links == new.links):
            continue
        if index is not None:
            affected[index] += bandwidth
        elif is_forwarding:
            totals["rerouted"] += bandwidth
        else:
            is_endpoint = failed_node is not None and failed_node in (
                new.request["src"],
                new.endpoint,
            )
            totals["ended" if is_endpoint else "lost"] += bandwidth

    node_index = -1 if failed_node is None else snapshot.node_numbers[failed_node]
    ends_at_failed_node = (model.src == node_index) | (model.dst == node_index)
    is_disconnected = routed.is_disconnected & ~intact.is_disconnected & ~ends_at_failed_node
    load = routed.load * study.scale
    utilisation = model.compute_utilisation(load)
    totals["rerouted"] += float(affected[~routed.is_disconnected].sum())
    totals["lost"] += float(affected[is_disconnected].sum())
    totals["ended"] += float(affected[ends_at_failed_node].sum())
    previously_violating = set(intact.out_of_bounds)
    if previously_violating:
        previously_violating.difference_update(traffic.get_demand_ids(affected > 0))
    outcome: FailureOutcome = {
        "kind": failure.kind,
        "id": failure.id,
        "max_utilisation": float(utilisation.max()),
        "busiest": snapshot.link_ids[int(utilisation.argmax())] if utilisation.any() else None,
        "rerouted": totals["rerouted"] * study.scale,
        "lost": totals["lost"] * study.scale,
        "ended": totals["ended"] * study.scale,
        "out_of_bounds": [
            name for name in routed.out_of_bounds if name not in previously_violating
        ],
        "disconnected": traffic.get_demand_ids(is_disconnected),
        "undecided": list(dict.fromkeys(undecided)),
        "unplaced": traffic.get_demand_ids(routed.is_unplaced & ~intact.is_unplaced),
        "outcome": summarize_outcome(before.policies, after.policies, changed_names),
    }
    return outcome, load
