"""Follows the traffic matrix and the link loads through a series of measurements.

A link's load is always its measured rate, plus what the model says has changed since. So an error
in the matrix affects only the predicted effect of a change, and does not accumulate.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import repeat
from math import inf, nan

import numpy as np
from scipy.sparse import csr_array, vstack

from nmmcp.engine.query import Floats
from nmmcp.forwarding.arrays import Indices
from nmmcp.network.model import Network
from nmmcp.traffic.decisions import InstalledPolicy, Measurement, NodePair
from nmmcp.traffic.gravity import MAX_PAIRS, GravityModel, compute_prior
from nmmcp.traffic.matrix_filter import MatrixFilter, look_up_pairs
from nmmcp.traffic.routes import Routes

MAX_LATE_SAMPLES = 3
"""The number of samples after a change that may still show the traffic before it."""

_MAX_CONFIGURATIONS = 8
_DELAY_MEMORY = 0.9
# These are logarithms of a ratio of misfits.
_DELAY_PENALTY = 0.05
_MAX_DELAY_EVIDENCE = 2.0
_MIN_RATE = 1.0


class Configuration:
    """The routes and the policies that were in place for some time."""

    def __init__(self, routes: Routes, policies: Sequence[InstalledPolicy]) -> None:
        self.routes = routes
        self.policies = policies
        self.steering = routes.build_steering(policies)
        self.steered_pairs = np.array(sorted(self.steering), np.intp)
        self.sample_count = 0
        """The number of samples that have arrived since the configuration was installed."""
        self._pairs: Indices | None = None

    @cached_property
    def share_changes(self) -> csr_array:
        """What the policies add to the IGP's shares, by index in `steered_pairs` and link."""
        return self._compute_share_changes(self.steered_pairs)

    def get_shares(self, pairs: Indices) -> csr_array:
        """Return the share of each of `pairs` on each link, with a row per link."""
        if self._pairs is None or not np.array_equal(pairs, self._pairs):
            shares = self.routes.compute_igp_shares(pairs)
            shares += self._compute_share_changes(pairs)
            self._shares = shares.T.tocsr()
            self._pairs = pairs
        return self._shares

    def sum_policy_rates(self, policy_rates: Mapping[str, float]) -> dict[int, float]:
        """Return the rate of each pair all of whose policies have a counter."""
        totals: dict[int, float] = defaultdict(float)
        for policy in self.policies if policy_rates else ():
            pair = self.routes.find_pair(policy.src, policy.dst)
            if pair is not None and pair in self.steering and policy.segments:
                totals[pair] += policy_rates.get(policy.name, nan)
        return {pair: total for pair, total in totals.items() if total >= 0}

    def _compute_share_changes(self, pairs: Indices) -> csr_array:
        lists = [self.steering.get(pair, ()) for pair in pairs.tolist()]
        return self.routes.compute_share_changes(pairs, lists)


class Estimate:
    """The matrix at `time`. The rates and their standard deviations are by index in `pairs`."""

    def __init__(self, time: float, pairs: Indices, rates: Floats, deviations: Floats) -> None:
        self.time = time
        self.pairs = pairs
        self.rates = rates
        self.deviations = deviations
        self.measured_rates = np.zeros(0)
        """By link, or NaN."""
        self.residuals = np.zeros(0)
        """By link: the measured rate minus the load of the matrix."""
        self.noise: Floats | float = 0.0
        """By link: the part of its utilisation that is not expected to last."""
        self.levels = np.zeros(0)
        """By link: its utilisation with the policies that the sample showed, without `noise`."""
        self._routes: Routes | None = None
        self._configuration: Configuration | None = None

    def get_rates(self, pairs: Indices) -> Floats:
        return look_up_pairs(self.pairs, self.rates, pairs)

    def get_rate(self, pair: int) -> float:
        return float(self.get_rates(np.array([pair], np.intp)).item())

    def predict_load(self, configuration: Configuration) -> Floats:
        """Return the bit/s on each link if `configuration` carried this traffic."""
        if self._configuration is not configuration:
            self._configuration = configuration
            load = self.compute_matrix_load(configuration) + self.residuals
            self._load = np.where(configuration.routes.is_down, 0.0, load.clip(min=0))
        return self._load

    def compute_matrix_load(self, configuration: Configuration) -> Floats:
        if self._routes is not configuration.routes:
            self._routes = configuration.routes
            self._igp_load = self._routes.compute_igp_load(self.pairs, self.rates)
        steered_rates = self.get_rates(configuration.steered_pairs)
        return np.asarray(self._igp_load + steered_rates @ configuration.share_changes)


class TrafficEstimator:
    def __init__(self, configuration: Configuration) -> None:
        self.configurations = [configuration]
        """From the one that the last sample showed to the current one. All have the same nodes."""
        self.estimate: Estimate | None = None
        self.link_times = np.full(len(configuration.routes.link_ids), -inf)
        """When each link was last measured."""
        self.matrix_time = -inf
        """When a matrix was last reported."""
        self._filter: MatrixFilter | None = None
        self._recent_configurations = [configuration]
        """Those that a late sample can show. They end with `configurations`."""
        self._delay_scores = np.zeros(MAX_LATE_SAMPLES + 1)
        """By delay in samples: the recent evidence against it."""

    def set_configuration(self, configuration: Configuration) -> None:
        """`configuration` must have the nodes and links of the earlier ones."""
        for configurations in (self.configurations, self._recent_configurations):
            if self.estimate is None:
                configurations.clear()
            configurations.append(configuration)
            del configurations[1 : 1 - _MAX_CONFIGURATIONS]

    def add_measurement(self, measurement: Measurement) -> None:
        routes = self.configurations[-1].routes
        link_rates = np.fromiter(
            map(measurement.link_rates.get, routes.link_ids, repeat(nan)), np.float64
        )
        is_measured = link_rates >= 0
        if is_measured.any() and measurement.time > self.link_times.max():
            self._count_sample()
        self.link_times[is_measured] = measurement.time
        has_counted_traffic = bool((link_rates > 0).any())
        if measurement.demand_rates or not (
            measurement.demand_rates is None or has_counted_traffic
        ):
            estimate = self._read_matrix(
                measurement.time, measurement.demand_rates or {}, link_rates
            )
        elif is_measured.any() or (self._filter and measurement.policy_rates):
            estimate = self._fit_matrix(measurement, link_rates)
        else:
            return
        estimate.measured_rates = link_rates
        estimate.residuals = np.where(
            is_measured,
            link_rates - estimate.compute_matrix_load(self.configurations[0]),
            self.estimate.residuals if self.estimate else 0.0,
        )
        self.estimate = estimate

    def get_demands(self) -> dict[NodePair, float]:
        if self.estimate is None:
            return {}
        routes = self.configurations[-1].routes
        rates = zip(self.estimate.pairs.tolist(), self.estimate.rates.tolist(), strict=True)
        return {routes.get_node_pair(pair): rate for pair, rate in rates if rate >= _MIN_RATE}

    def _read_matrix(
        self, time: float, demand_rates: Mapping[NodePair, float], link_rates: Floats
    ) -> Estimate:
        routes = self.configurations[-1].routes
        by_pair = {routes.find_pair(*nodes): rate for nodes, rate in demand_rates.items()}
        pairs = sorted(pair for pair in by_pair if pair is not None)
        rates = np.array([by_pair[pair] for pair in pairs], np.float64)
        estimate = Estimate(time, np.array(pairs, np.intp), rates, np.zeros(len(rates)))
        self._filter = MatrixFilter(estimate.pairs, rates, is_reported=True)
        self.matrix_time = time

        def compute_misfit(configuration: Configuration) -> float:
            errors = link_rates - estimate.compute_matrix_load(configuration)
            scales = link_rates + np.nanmean(link_rates) + 1
            return float(np.nansum((errors / scales) ** 2))

        if (link_rates >= 0).any():
            self._select_configuration(compute_misfit)
        elif self.link_times.max(initial=-inf) == -inf:
            del self.configurations[:-1]
        return estimate

    def _fit_matrix(self, measurement: Measurement, link_rates: Floats) -> Estimate:
        matrix = self._prepare_filter(link_rates)
        is_measured = link_rates >= 0

        def compute_misfit(configuration: Configuration) -> float:
            shares = configuration.get_shares(matrix.pairs)[is_measured]
            return matrix.compute_misfit(shares, link_rates[is_measured])

        if is_measured.any():
            self._select_configuration(compute_misfit)
        shares, counters = _build_counters(self.configurations[0], matrix, link_rates, measurement)
        if len(counters):
            matrix.update(shares, counters)
        return Estimate(measurement.time, matrix.pairs, matrix.rates, matrix.compute_deviations())

    def _prepare_filter(self, link_rates: Floats) -> MatrixFilter:
        """Give the filter the pairs that can explain `link_rates`, and a prior if it has none."""
        configuration = self.configurations[-1]
        gravity = GravityModel(configuration.routes, link_rates)
        pairs = np.union1d(gravity.select_pairs(), configuration.steered_pairs)
        if self._filter is None:
            shares = configuration.get_shares(pairs)
            rates = compute_prior(configuration.routes, pairs, shares, link_rates)
            self._filter = MatrixFilter(pairs, rates, is_reported=False)
        largest = self._filter.pairs[np.argsort(-self._filter.rates)[: MAX_PAIRS // 2]]
        self._filter.set_pairs(np.union1d(pairs, largest))
        return self._filter

    def _count_sample(self) -> None:
        recent = self._recent_configurations
        for configuration in recent:
            configuration.sample_count += 1
        while len(recent) > 1 and recent[1].sample_count > MAX_LATE_SAMPLES:
            del recent[0]
        self.configurations = self.configurations[-len(recent) :]

    def _select_configuration(self, compute_misfit: Callable[[Configuration], float]) -> None:
        """Start `configurations` at the one that the sample shows, by the likeliest delay.

        The sample's time cannot tell: a rate is an average, and its clock may be a replay's. One
        sample is often ambiguous too, so the evidence for each delay adds up over samples.
        """
        recent = self._recent_configurations
        if len(recent) == 1:
            return
        indices = [
            sum(configuration.sample_count > delay for configuration in recent[1:])
            for delay in range(MAX_LATE_SAMPLES + 1)
        ]
        indices[0] = len(recent) - 1
        misfits = {index: compute_misfit(recent[index]) for index in set(indices)}
        scores = np.log([misfits[index] + 1e-9 for index in indices])
        self._delay_scores *= _DELAY_MEMORY
        self._delay_scores += np.minimum(scores - scores.min(), _MAX_DELAY_EVIDENCE)
        delay = np.argmin(self._delay_scores + _DELAY_PENALTY * np.arange(len(indices)))
        self.configurations = recent[indices[delay] :]


def estimate_demands(
    network: Network, policies: Sequence[InstalledPolicy], measurement: Measurement
) -> dict[NodePair, float]:
    """Return the bit/s between nodes that explain one `measurement` taken with `policies`."""
    estimator = TrafficEstimator(Configuration(Routes(network), policies))
    estimator.add_measurement(measurement)
    return estimator.get_demands()


def _build_counters(
    configuration: Configuration, matrix: MatrixFilter, link_rates: Floats, measurement: Measurement
) -> tuple[csr_array, Floats]:
    """Return the shares and the rates of the measured links, and then of the measured policies."""
    is_measured = link_rates >= 0
    shares = configuration.get_shares(matrix.pairs)[is_measured]
    if not (pair_rates := configuration.sum_policy_rates(measurement.policy_rates)):
        return shares, link_rates[is_measured]
    pairs = np.array([*pair_rates], np.intp)
    pairs = pairs[np.isin(pairs, matrix.pairs)]
    entries = np.arange(len(pairs)), np.searchsorted(matrix.pairs, pairs)
    policy_shares = csr_array((np.ones(len(pairs)), entries), (len(pairs), len(matrix.pairs)))
    counters = np.append(link_rates[is_measured], [pair_rates[pair] for pair in pairs.tolist()])
    return vstack([shares, policy_shares], format="csr"), counters
