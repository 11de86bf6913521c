"""The link utilisations that the next sample may show, and the risk of congestion in them."""

from collections import deque
from collections.abc import Sequence
from statistics import median

import numpy as np
from scipy.special import expit

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.unicast.traffic import Segments
from nmmcp.traffic.estimation import Configuration, Estimate
from nmmcp.traffic.smoothing import Smoothing

ROUNDING = 1e-9
NEGLIGIBLE_SHIFT = 1e-3
"""A policy that changes no utilisation by more than this has no effect worth keeping."""

_HISTORY_SECONDS = 6 * 3600
_MAX_ESTIMATES = 24
_MAX_HISTORY_ENTRIES = 200_000
"""The limit on the pairs and links of all kept estimates, which bounds the time of a round."""
_MIN_ESTIMATES = 4
_VOLATILITY_SAMPLES = 48
_MIN_VOLATILITY_SAMPLES = 3
_HISTORY_WEIGHT = 0.4
_HISTORY_DECAY = 0.85
_FULL_VOLATILITY = 0.01
"""With less volatility, the history has proportionally less weight."""
_MIN_RISE = 0.005
_MARGIN_PER_VOLATILITY = 8
_MAX_MARGIN = 0.15
"""Relative to the threshold."""
# The logistic curve of the risk, relative to the margin.
_RISK_OFFSET = 0.5
_RISK_WIDTH = 0.25
_EXCESS_WEIGHT = 0.2


class TrafficHistory:
    """Recent estimates, which thin out with age, and how much the busiest link's load varies."""

    def __init__(self) -> None:
        self.estimates: list[Estimate] = []
        self.smoothing = Smoothing.create_initial(0)
        self._steps: deque[float] = deque(maxlen=_VOLATILITY_SAMPLES)
        self._intervals: deque[float] = deque(maxlen=_VOLATILITY_SAMPLES)

    @property
    def volatility(self) -> float:
        """The median change between samples of the busiest link's utilisation, without moves."""
        return median(self._steps) if len(self._steps) >= _MIN_VOLATILITY_SAMPLES else 0.0

    @property
    def interval(self) -> float:
        """The median seconds between samples."""
        return median(self._intervals or [0.0])

    def find_rising_links(self, since: float) -> Mask:
        """Return whether each link's level is clearly above its mean after the time `since`."""
        *earlier, latest = self.estimates
        levels = [estimate.levels for estimate in earlier if estimate.time > since]
        rises = latest.levels - np.mean(levels or [latest.levels], axis=0)
        return np.asarray(rises > max(self.volatility, _MIN_RISE))

    def add_estimate(self, estimate: Estimate, configuration: Configuration) -> None:
        estimates = self.estimates
        capacity = configuration.routes.capacity
        new = estimate.predict_load(configuration) / capacity
        if not estimates:
            self.smoothing = Smoothing.create_initial(len(capacity))
        if estimates and estimate.time <= estimates[-1].time:
            replaced = estimates.pop()
            estimate.time = replaced.time
            estimate.noise = replaced.noise
        elif estimates:
            old = estimates[-1].predict_load(configuration) / capacity
            self.smoothing = self.smoothing.compute_next(old, new)
            estimate.noise = self.smoothing.noise
            self._steps.append(abs(new - old).item((old + new).argmax()))
            self._intervals.append(estimate.time - estimates[-1].time)
        estimate.levels = new - estimate.noise
        estimates.append(estimate)
        while estimates[0].time < estimate.time - _HISTORY_SECONDS:
            del estimates[0]
        size = len(estimate.pairs) + len(estimate.residuals)
        while len(estimates) > np.clip(_MAX_HISTORY_ENTRIES / size, _MIN_ESTIMATES, _MAX_ESTIMATES):
            root_ages = np.sqrt([estimate.time - older.time for older in estimates])
            del estimates[1 + int(np.argmin(root_ages[:-2] - root_ages[2:]))]


class Scenarios:
    """The rows are the latest estimate in each period, and then the earlier ones in period 0.

    Period 0 is the network as it is, and each further period is an outage.
    """

    def __init__(
        self,
        history: TrafficHistory,
        periods: Sequence[Configuration],
        threshold: float,
        congested_sample_count: int,
    ) -> None:
        *earlier, latest = history.estimates
        self.latest = latest
        self.periods = periods
        self.threshold = threshold
        self._estimates = [latest] * len(periods) + earlier
        self.row_periods = np.append(np.arange(len(periods)), np.zeros(len(earlier), np.intp))
        self.times = np.array([estimate.time for estimate in self._estimates])
        loads = [
            estimate.predict_load(periods[period]) / periods[0].routes.capacity - estimate.noise
            for estimate, period in zip(self._estimates, self.row_periods.tolist(), strict=True)
        ]
        self.utilisation: Floats = np.array(loads).clip(min=0)
        """By row and link, without noise."""
        self.is_drifting = history.smoothing.is_drifting
        self.margin = compute_margin(history, threshold)
        self.variability = min(history.volatility / _FULL_VOLATILITY, 1) if earlier else 0.0
        """From 0, if the next sample will equal the latest, to 1."""
        # The longer congestion lasts, the less the traffic before it predicts.
        decay = _HISTORY_DECAY ** max(congested_sample_count - 1, 0)
        history_weight = _HISTORY_WEIGHT * self.variability * decay
        self.weights = np.append(
            np.full(len(periods), 1 - history_weight),
            np.full(len(earlier), history_weight / max(len(earlier), 1)),
        )

    def compute_peaks(self) -> Floats:
        """Return each link's highest utilisation in any period, with the latest traffic."""
        return np.asarray(self.utilisation[: len(self.periods)].max(axis=0))

    def get_rates(self, pairs: Indices) -> Floats:
        """Return the bit/s by index in `pairs` and row."""
        return np.stack([estimate.get_rates(pairs) for estimate in self._estimates], axis=1)

    def compute_share_changes(self, pairs: Indices, lists: Sequence[Segments]) -> Floats:
        """Return what giving each of `pairs` its list adds to its shares, by period and link."""
        changes = []
        for period in self.periods:
            old_lists = [period.steering.get(pair, ()) for pair in pairs.tolist()]
            shares = period.routes.compute_share_changes(
                np.tile(pairs, 2), [*((segments,) for segments in lists), *old_lists]
            ).toarray()
            changes.append(shares[: len(pairs)] - shares[len(pairs) :])
        return np.stack(changes, axis=1).round(9)

    def compute_shifts(self, pair: int, segments: Segments) -> Floats:
        """Return what giving `pair` the list `segments` adds to `utilisation`."""
        pairs = np.array([pair], np.intp)
        shares = self.compute_share_changes(pairs, [segments])[0, self.row_periods]
        return np.asarray(shares * self.get_rates(pairs).T / self.periods[0].routes.capacity)

    def compute_risk(self, utilisation: Floats) -> Floats:
        """Return about the probability that a link at `utilisation` is congested in the next
        sample, plus a term that grows with its excess over the threshold.
        """
        width = max(_RISK_WIDTH * self.margin, 1e-3)
        probability = expit((utilisation - self.threshold + _RISK_OFFSET * self.margin) / width)
        excess = np.log(np.maximum(utilisation / self.threshold, 1))
        return np.asarray(probability + _EXCESS_WEIGHT * excess)


def compute_margin(history: TrafficHistory, threshold: float) -> float:
    """Return how far below `threshold` a link must be to probably stay below it."""
    return min(_MARGIN_PER_VOLATILITY * history.volatility, _MAX_MARGIN * threshold)
