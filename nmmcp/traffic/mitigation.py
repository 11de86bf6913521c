"""The congestion controller: measurements in, policy changes out. It reads no clock or socket."""

from collections import deque
from collections.abc import Sequence
from math import inf

import numpy as np
from msgspec.structs import replace

from nmmcp.engine.query import Floats, Mask
from nmmcp.network.model import Network
from nmmcp.traffic.decisions import (
    MAX_NODES,
    MAX_TRACKED_LINKS,
    Decision,
    InstalledPolicy,
    Measurement,
    MitigationSettings,
    NodePair,
    Outage,
    Restrictions,
)
from nmmcp.traffic.estimation import Configuration, Estimate, TrafficEstimator
from nmmcp.traffic.rounds import Observations, Round
from nmmcp.traffic.routes import Routes
from nmmcp.traffic.scenarios import NEGLIGIBLE_SHIFT, Scenarios, TrafficHistory, compute_margin
from nmmcp.traffic.supervision import PairRecord, PolicySupervisor

_MAX_DEFERRED_SAMPLES = 2
"""The sample before the latest shows which pair's traffic has grown."""
_SAMPLE_SECONDS = 30
"""Measurements within this time of the latest one count as parts of the same sample."""
_SAME_TIME_SECONDS = 1
_KNOWN_SAMPLES = 4
"""A link's load is known for this many sample intervals."""
_MAX_KNOWN_SECONDS = 3600
_SETTLING_SECONDS = 90
"""For this long after a change, a rate that averages over a window may still be moving."""
_SETTLING_STEP = 0.03
_EMPTY_SHARE = 0.5
"""Of the expected rate."""
# These are relative to the threshold.
_MIN_REGRESSION = 0.05
_MIN_WITHDRAWAL_MARGIN = 0.05
_IDLE_UTILISATION = 0.25


class _Sample:
    """Merges the parts of a sample, such as one report from each router."""

    def __init__(self, first: Measurement) -> None:
        self._link_rates = dict(first.link_rates)
        self._policy_rates = dict(first.policy_rates)
        self.measurement = replace(
            first, link_rates=self._link_rates, policy_rates=self._policy_rates
        )

    def is_continued_by(self, part: Measurement) -> bool:
        delay = part.time - self.measurement.time
        return delay <= _SAME_TIME_SECONDS or (
            delay <= _SAMPLE_SECONDS
            and self._link_rates.keys().isdisjoint(part.link_rates)
            and self._policy_rates.keys().isdisjoint(part.policy_rates)
            and (part.demand_rates is None or self.measurement.demand_rates is None)
        )

    def add_part(self, part: Measurement) -> None:
        self._link_rates.update(part.link_rates)
        self._policy_rates.update(part.policy_rates)
        if part.demand_rates:
            self.measurement = replace(self.measurement, demand_rates=part.demand_rates)


class CongestionController:
    """Call `set_network` before each other method. An instance is not thread-safe."""

    def __init__(self, settings: MitigationSettings | None = None) -> None:
        self.settings = settings or MitigationSettings()
        self._network = Network()
        self._policies: Sequence[InstalledPolicy] = ()
        self._estimator: TrafficEstimator | None = None
        self._is_configuration_stale = True
        self._routes: Routes | None = None
        self._history = TrafficHistory()
        self._supervisor = PolicySupervisor()
        self._deferred: deque[_Sample] = deque(maxlen=_MAX_DEFERRED_SAMPLES)
        self._time = -inf
        self._congested_sample_count = 0

    def set_network(self, network: Network, policies: Sequence[InstalledPolicy]) -> None:
        """Set the topology, and all policies that are installed now, tactical or not."""
        policies = tuple(policies)
        if network is self._network and policies == self._policies:
            return
        if self._deferred and len(self._network.nodes) <= MAX_NODES:
            self._process_deferred_measurements()
        self._supervisor.set_policies(
            {(policy.src, policy.dst): policy.segments for policy in policies if policy.is_tactical}
        )
        if network is not self._network:
            self._routes = None
            if self._supervisor.records and _has_topology_changed(self._network, network):
                self._supervisor.end_hold_downs()
        self._network = network
        self._policies = policies
        self._is_configuration_stale = True

    def add_measurement(self, measurement: Measurement) -> None:
        """Take a sample, or a part of one. One that is older than the latest sample is ignored."""
        if measurement.time < self._time - _SAMPLE_SECONDS:
            return
        self._time = max(self._time, measurement.time)
        if self._deferred and self._deferred[-1].is_continued_by(measurement):
            self._deferred[-1].add_part(measurement)
            return
        is_small = len(self._network.links) <= MAX_TRACKED_LINKS
        if (is_small or self._supervisor.records) and len(self._network.nodes) <= MAX_NODES:
            self._process_deferred_measurements()
        self._deferred.append(_Sample(measurement))

    def decide(
        self, outages: Sequence[Outage] = (), restrictions: Restrictions | None = None
    ) -> Decision:
        """Return the changes to make now. Only `set_network` tells which of them were made.

        Raises TOO_LARGE if a network of more than `MAX_NODES` nodes needs a round.
        """
        if self._deferred and not (outages or self._supervisor.records):
            peak = self._compute_measured_peak()
            if peak is not None and peak <= self.settings.threshold:
                return Decision(initial_max_utilisation=peak, max_utilisation=peak)
        if self._time == -inf:
            return Decision()
        self._process_deferred_measurements()
        estimator = self._get_estimator()
        if estimator.estimate is None:
            return Decision()
        configuration = estimator.configurations[-1]
        observations = Observations(
            configuration=configuration,
            history=self._history,
            supervisor=self._supervisor,
            is_known=self._find_known_links(estimator),
            is_fresh=self._find_fresh_links(estimator)
            & (not self._are_rates_settling(configuration)),
            congested_sample_count=self._congested_sample_count,
            withdrawal_utilisation=self._get_withdrawal_utilisation(),
        )
        return Round(observations, self.settings, outages, restrictions or Restrictions()).decide()

    def estimate_demands(self) -> dict[NodePair, float]:
        """Return the reported or estimated bit/s between nodes."""
        self._process_deferred_measurements()
        return self._get_estimator().get_demands()

    def predict_rates(self) -> dict[str, float]:
        """Return the bit/s with the current topology and policies, for each known link."""
        self._process_deferred_measurements()
        estimator = self._get_estimator()
        if estimator.estimate is None:
            return {}
        configuration = estimator.configurations[-1]
        load = estimator.estimate.predict_load(configuration)
        links = np.flatnonzero(self._find_known_links(estimator)).tolist()
        return {configuration.routes.link_ids[link]: load.item(link) for link in links}

    def _compute_measured_peak(self) -> float | None:
        links = self._network.links
        link_rates: dict[str, float] = {}
        for sample in self._deferred:
            if sample.measurement.time >= self._time - _SAMPLE_SECONDS:
                link_rates.update(sample.measurement.link_rates)
        utilisations = (
            rate / link.capacity
            for link_id, rate in link_rates.items()
            if (link := links.get(link_id)) and link.capacity
        )
        return max(utilisations, default=None)

    def _get_estimator(self) -> TrafficEstimator:
        """Return the estimator, with the current configuration. It restarts if the ids changed."""
        if self._estimator and not self._is_configuration_stale:
            return self._estimator
        self._routes = routes = self._routes or Routes(self._network)
        configuration = Configuration(routes, self._policies)
        if self._estimator and routes.has_same_ids(self._estimator.configurations[-1].routes):
            self._estimator.set_configuration(configuration)
        else:
            self._estimator = TrafficEstimator(configuration)
            self._history = TrafficHistory()
        self._is_configuration_stale = False
        return self._estimator

    def _process_deferred_measurements(self) -> None:
        while self._deferred:
            self._process_measurement(self._get_estimator(), self._deferred.popleft().measurement)

    def _process_measurement(self, estimator: TrafficEstimator, measurement: Measurement) -> None:
        previous = estimator.estimate
        estimator.add_measurement(measurement)
        if (estimate := estimator.estimate) is None or estimate is previous:
            return
        sampled = estimator.configurations[0]
        if not len(sampled.routes.link_ids):
            return
        self._history.add_estimate(estimate, sampled)
        self._supervisor.set_time(estimate.time, self._history.interval)
        configuration = estimator.configurations[-1]
        utilisation = estimate.predict_load(configuration) / configuration.routes.capacity
        is_known = self._find_known_links(estimator)
        if utilisation[is_known].max(initial=0) <= self.settings.threshold:
            self._congested_sample_count = 0
        elif previous is None or estimate.time > previous.time:
            self._congested_sample_count += 1
        self._record_needs(configuration, utilisation, is_known)
        self._find_empty_policies(estimator, previous or estimate, estimate)
        self._check_changes(estimator, utilisation - estimate.noise, is_known)

    def _record_needs(
        self, configuration: Configuration, utilisation: Floats, is_known: Mask
    ) -> None:
        """Tell the supervisor the peak that removing each tactical policy would cause."""
        routes = configuration.routes
        changes = configuration.share_changes
        rates = self._history.estimates[-1].get_rates(configuration.steered_pairs)
        max_utilisation = self._get_withdrawal_utilisation()
        for nodes, record in self._supervisor.records.items():
            pair = routes.find_pair(*nodes)
            if pair is None or pair not in configuration.steering:
                continue
            row = int(np.searchsorted(configuration.steered_pairs, pair))
            entries = slice(changes.indptr[row], changes.indptr[row + 1])
            is_relieved = changes.data[entries] < -1e-9
            links = changes.indices[entries][is_relieved]
            shifts = changes.data[entries][is_relieved] * rates[row] / routes.capacity[links]
            peak = (utilisation[links] - shifts).max(initial=0)
            is_needless = peak <= max_utilisation or -shifts.min(initial=0) <= NEGLIGIBLE_SHIFT
            if is_known[links].all():
                is_idle = peak < _IDLE_UTILISATION * self.settings.threshold
                self._supervisor.record_need(record, is_needless, is_idle)

    def _find_empty_policies(
        self, estimator: TrafficEstimator, previous: Estimate, latest: Estimate
    ) -> None:
        """Mark the policies that were made for traffic that their pairs turned out not to have."""
        sampled, current = estimator.configurations[0], estimator.configurations[-1]
        for nodes, record in self._supervisor.records.items():
            pair = current.routes.find_pair(*nodes)
            if pair is None or not record.segments:
                continue
            if record.expected_rate is None:
                record.expected_rate = previous.get_rate(pair)
            is_sampled = sampled.steering.get(pair) == current.steering.get(pair)
            if record.is_empty or (is_sampled and not record.is_checked):
                record.is_empty = latest.get_rate(pair) < _EMPTY_SHARE * record.expected_rate

    def _check_changes(
        self, estimator: TrafficEstimator, utilisation: Floats, is_known: Mask
    ) -> None:
        """Check each change that the latest sample is the first to show, and each regression."""
        configuration = estimator.configurations[-1]
        routes = configuration.routes
        sampled_steering = estimator.configurations[0].steering
        for nodes, record in self._supervisor.records.items():
            pair = routes.find_pair(*nodes)
            if pair is None:
                record.is_checked = True
            elif sampled_steering.get(pair) == configuration.steering.get(pair):
                is_due = not record.is_checked or record.regressed_link or self._is_recent(record)
                record.is_checked = True
                if is_due and not record.is_undo:
                    record.regressed_link = self._find_regression(
                        estimator, pair, record, utilisation * is_known
                    )

    def _find_regression(
        self, estimator: TrafficEstimator, pair: int, record: PairRecord, utilisation: Floats
    ) -> str | None:
        """Return the congested link, if undoing the last change would clearly lower the peak."""
        threshold = self.settings.threshold
        if utilisation.max() <= threshold:
            return None
        configuration = estimator.configurations[-1]
        routes = configuration.routes
        previous = routes.decode_segments(pair, record.previous_segments) or (pair,)
        shifts = Scenarios(self._history, [configuration], threshold, 0).compute_shifts(
            pair, previous
        )[0]
        link = int(np.argmax(utilisation * (shifts < 0) * self._find_fresh_links(estimator)))
        undone_peak = (utilisation + shifts)[shifts != 0].max(initial=0)
        margin = max(_MIN_REGRESSION * threshold, compute_margin(self._history, threshold))
        is_worse = shifts[link] < 0 and utilisation[link] > max(threshold, undone_peak + margin)
        return routes.link_ids[link] if is_worse else None

    def _is_recent(self, record: PairRecord) -> bool:
        return self._time - record.change_time < _SETTLING_SECONDS

    def _are_rates_settling(self, configuration: Configuration) -> bool:
        """Return whether the rates of the links that a recent change affects are still moving.

        Such a sample mixes the routes before and after the change, so it must not cause another.
        """
        estimates = self._history.estimates
        if len(estimates) < 2 or estimates[-1].time - estimates[-2].time > _SETTLING_SECONDS / 2:
            return False
        pairs = [
            configuration.routes.find_pair(*nodes) or 0
            for nodes, record in self._supervisor.records.items()
            if self._is_recent(record)
        ]
        changes = configuration.share_changes[np.isin(configuration.steered_pairs, pairs)]
        steps = abs(estimates[-1].measured_rates - estimates[-2].measured_rates)
        return bool((steps > _SETTLING_STEP * configuration.routes.capacity)[changes.indices].any())

    def _get_withdrawal_utilisation(self) -> float:
        threshold = self.settings.threshold
        margin = max(compute_margin(self._history, threshold), _MIN_WITHDRAWAL_MARGIN * threshold)
        return threshold - margin

    def _find_known_links(self, estimator: TrafficEstimator) -> Mask:
        max_age = min(_KNOWN_SAMPLES * self._history.interval, _MAX_KNOWN_SECONDS)
        times = np.maximum(estimator.link_times, estimator.matrix_time)
        is_unlimited = np.isinf(estimator.configurations[-1].routes.capacity)
        return np.asarray((times >= self._time - max(max_age, _SAMPLE_SECONDS)) | is_unlimited)

    def _find_fresh_links(self, estimator: TrafficEstimator) -> Mask:
        """Return the links that the latest sample has. A matrix without counters has them all."""
        is_fresh = estimator.link_times >= self._time - _SAMPLE_SECONDS
        if not is_fresh.any():
            is_fresh[:] = estimator.matrix_time >= self._time - _SAMPLE_SECONDS
        return is_fresh


def _has_topology_changed(old: Network, new: Network) -> bool:
    """Ignore what does not affect the IGP's routes or the headroom, such as a measured delay."""

    def describe_topology(network: Network) -> tuple[object, object]:
        nodes = {node.id: (node.up, node.drained, node.overload) for node in network.nodes.values()}
        links = {
            link.id: (link.up, link.drained, link.capacity, link.metrics.get("igp"))
            for link in network.links.values()
        }
        return nodes, links

    return describe_topology(old) != describe_topology(new)
