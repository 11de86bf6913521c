"""Merges the samples of all sources into the latest rates, their histories and one matrix."""

from collections import Counter
from collections.abc import Container
from copy import replace
from threading import Lock

import numpy as np
from msgspec import Struct

from nmmcp.policies.table import PolicyTable
from nmmcp.traffic.clock import SampleClock, Verdict
from nmmcp.traffic.history import History, Rates, RateTable
from nmmcp.traffic.samples import (
    Floats,
    Pair,
    Rejection,
    Sample,
    Status,
    ValueKind,
    get_link_capacities,
)

DEFAULT_MAX_AGE_SECONDS = 1200.0
MAX_SOURCES = 10_000
"""Beyond this, the source that has been silent longest is forgotten."""
_MAX_KEPT_REJECTIONS = 1000


class Measurements(Struct, frozen=True, eq=False):
    """The traffic at one moment, for every link and policy of one version."""

    time: float | None
    """The Unix time of the newest sample."""
    links: Rates
    utilisations: Floats
    """Parallel to `links`. NaN without a usable rate or a positive, finite capacity."""
    policies: Rates
    demands: dict[Pair, float] | None
    """The measured matrix, or None if no source has a fresh one."""

    @property
    def peak_utilisation(self) -> float:
        return float(np.fmax.reduce(self.utilisations, initial=0.0))

    @property
    def has_link_rates(self) -> bool:
        return bool((self.links.statuses == Status.USABLE).any())


class SampleStore:
    """Thread-safe. `revision` changes with each sample, and `epoch` when the clock goes back."""

    def __init__(self, clock: SampleClock | None = None) -> None:
        self.clock = clock or SampleClock(DEFAULT_MAX_AGE_SECONDS)
        self.revision = 0
        self.epoch = 0
        self._links = RateTable()
        self._policies = RateTable()
        self._matrices: dict[str, Sample] = {}
        self._rejections: dict[str, Sample] = {}
        """By source, the rejections in its last sample that no link's or policy's row records."""
        self._rejection_counts = Counter[Status]()
        self._lock = Lock()

    def add_sample(self, sample: Sample, table: PolicyTable) -> Sample:
        """Record `sample`. Return it with its outdated values moved to `rejections`."""
        with self._lock:
            verdict = self.clock.observe(sample.time)
            if verdict is Verdict.REWOUND:
                self._discard_after(sample.time)
            if verdict in (Verdict.STALE, Verdict.FUTURE):
                sample = _reject_all(sample, Status[verdict.name])
            else:
                sample = self._add_values(sample, table)
            self._rejection_counts.update(rejection.status for rejection in sample.rejections)
            self._keep_rejections(sample)
            self.revision += 1
        return sample

    def get_measurements(self, table: PolicyTable) -> Measurements:
        snapshot = table.snapshot
        link_ids = [*snapshot.network.links]
        with self._lock:
            time = self.clock.newest_time
            oldest_time = self.clock.oldest_fresh_time
            links = self._links.get_rates(link_ids, oldest_time)
            policies = self._policies.get_rates([*table.policies], oldest_time)
            samples = [sample for sample in self._matrices.values() if sample.time >= oldest_time]
        capacities = get_link_capacities(snapshot, link_ids)
        capacities[(capacities <= 0) | np.isinf(capacities)] = np.nan
        demands = _merge_matrices(samples, snapshot.node_numbers)
        return Measurements(time, links, links.rates / capacities, policies, demands)

    def get_link_history(self, link_id: str) -> History:
        with self._lock:
            return self._links.get_history(link_id)

    def get_policy_history(self, name: str) -> History:
        with self._lock:
            return self._policies.get_history(name)

    def list_unmatched_rejections(self) -> list[Rejection]:
        """Return the recent rejections that `Measurements` has no status for."""
        with self._lock:
            oldest_time = self.clock.oldest_fresh_time
            samples = [sample for sample in self._rejections.values() if sample.time >= oldest_time]
        return [rejection for sample in samples for rejection in sample.rejections]

    def get_rejection_counts(self) -> dict[Status, int]:
        """Return the number of values rejected so far, by reason."""
        with self._lock:
            return dict(self._rejection_counts)

    def _add_values(self, sample: Sample, table: PolicyTable) -> Sample:
        links = table.snapshot.link_numbers
        late_links = _add_rates(self._links, "link", sample, sample.links, links)
        late_policies = _add_rates(
            self._policies, "policy", sample, sample.policies, table.policies
        )
        late = Sample(sample.time, late_links, late_policies)
        if sample.demands is not None:
            previous = self._matrices.get(sample.source)
            if previous and previous.time > sample.time:
                late = replace(late, demands=sample.demands)
                sample = replace(sample, demands=None)
            else:
                matrix = Sample(sample.time, demands=sample.demands, source=sample.source)
                _store_by_source(self._matrices, matrix)
        if not late.value_count:
            return sample
        return replace(
            sample,
            links=_omit_names(sample.links, late_links),
            policies=_omit_names(sample.policies, late_policies),
            rejections=sample.rejections + _reject_all(late, Status.STALE).rejections,
        )

    def _keep_rejections(self, sample: Sample) -> None:
        unmatched = [
            rejection
            for rejection in sample.rejections
            if rejection.kind == "demand" or rejection.status in (Status.UNKNOWN, Status.FUTURE)
        ][:_MAX_KEPT_REJECTIONS]
        if unmatched:
            time = self.clock.newest_time or 0.0
            record = Sample(time, source=sample.source, rejections=unmatched)
            _store_by_source(self._rejections, record)
        else:
            self._rejections.pop(sample.source, None)

    def _discard_after(self, time: float) -> None:
        self.epoch += 1
        self._links.discard_after(time)
        self._policies.discard_after(time)
        self._rejections.clear()
        self._matrices = {
            source: sample for source, sample in self._matrices.items() if sample.time <= time
        }


def _add_rates(
    table: RateTable,
    kind: ValueKind,
    sample: Sample,
    rates: dict[str, float],
    live_names: Container[str],
) -> dict[str, float]:
    """Record `rates` and the sample's rejections of `kind`. Return the rates that are late."""
    statuses = {
        rejection.name: rejection.status
        for rejection in sample.rejections
        if rejection.kind == kind and rejection.name in live_names
    }
    table.add_rejections(sample.time, statuses, live_names)
    return {name: rates[name] for name in table.add_rates(sample.time, rates, live_names)}


def _omit_names(rates: dict[str, float], names: Container[str]) -> dict[str, float]:
    return {name: rate for name, rate in rates.items() if name not in names}


def _reject_all(sample: Sample, status: Status) -> Sample:
    rejections = [
        *sample.rejections,
        *(Rejection("link", link_id, status) for link_id in sample.links),
        *(Rejection("policy", name, status) for name in sample.policies),
        *(Rejection("demand", f"{src} to {dst}", status) for src, dst in sample.demands or ()),
    ]
    return Sample(sample.time, source=sample.source, rejections=rejections)


def _store_by_source(samples: dict[str, Sample], sample: Sample) -> None:
    samples.pop(sample.source, None)
    samples[sample.source] = sample
    if len(samples) > MAX_SOURCES:
        del samples[next(iter(samples))]


def _merge_matrices(samples: list[Sample], nodes: Container[str]) -> dict[Pair, float] | None:
    """Where sources overlap, the newest value counts. Return None if no entry is left."""
    matrix = {
        pair: rate
        for sample in sorted(samples, key=lambda sample: sample.time)
        for pair, rate in (sample.demands or {}).items()
        if pair[0] in nodes and pair[1] in nodes
    }
    return matrix or None
