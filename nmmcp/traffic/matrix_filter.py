"""A Kalman filter whose state is the rate of each pair, and whose observations are counters."""

from math import inf

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from nmmcp.engine.query import Floats
from nmmcp.forwarding.arrays import Indices

_MAX_COVARIANCE_PAIRS = 1100
"""With more pairs, the filter keeps only their variances."""
_MAX_DENSE_COUNTERS = 400
_CG_ITERATIONS = 25

# Standard deviations, relative to a rate.
_COUNTER_NOISE = 0.02
_REPORT_ERROR = 0.05
_PRIOR_ERROR = 1.0
_DRIFT = 0.1
_MIN_DRIFT = 0.1
"""Relative to the mean rate of a pair, so that an idle pair can start to send."""
_MEMORY = 0.98
"""The factor by which the covariance decays in each sample, which bounds it."""

_MAX_BURSTS = 6
_MIN_BURST_SCORE = 9.0
"""The squared number of standard deviations."""
_FIT_ITERATIONS = 8
_MIN_SHRINKAGE = 0.1


class MatrixFilter:
    """`shares` has a row for each counter, with the share of each pair's traffic that it counts."""

    def __init__(self, pairs: Indices, rates: Floats, is_reported: bool) -> None:
        """`pairs` is sorted. Unless `is_reported`, `rates` is only a guess."""
        self.pairs = pairs
        self.rates = rates
        self._variances = ((_REPORT_ERROR if is_reported else _PRIOR_ERROR) * rates) ** 2
        self._covariance: Floats | None = None

    def compute_deviations(self) -> Floats:
        return np.sqrt(self._variances.clip(min=0))

    def set_pairs(self, pairs: Indices) -> None:
        """Call it before an update. The pairs that stay keep their state; others start at 0."""
        if not np.array_equal(pairs, self.pairs):
            self.rates = look_up_pairs(self.pairs, self.rates, pairs)
            self._variances = look_up_pairs(self.pairs, self._variances, pairs)
            self._covariance = None
            self.pairs = pairs
        if self._covariance is None and len(pairs) <= _MAX_COVARIANCE_PAIRS:
            self._covariance = np.diag(self._variances)

    def compute_misfit(self, shares: csr_array, counters: Floats) -> float:
        """Return how unlikely `counters` are as the next observation, as a squared distance."""
        errors = counters - shares @ self.rates
        noise = _compute_noise(counters)
        system = _System(shares, self._compute_drift(), noise, self._compute_projection(shares))
        return float(errors @ system.solve(errors))

    def update(self, shares: csr_array, counters: Floats) -> None:
        """Advance by one sample, and fit the rates to `counters`."""
        errors = counters - shares @ self.rates
        noise = _compute_noise(counters)
        drift = self._compute_drift()
        projection = self._compute_projection(shares)
        variances = shares.power(2) @ drift + noise
        variances += 0 if projection is None else projection.diagonal()
        drift += find_bursts(shares, errors, variances, self.rates) ** 2
        system = _System(shares, drift, noise, projection)
        gradient = shares.T @ system.solve(errors)
        if self._covariance is None:
            rates = self.rates + drift * gradient
            information = shares.power(2).T @ (1 / system.diagonal)
            self._variances = _MEMORY / 2 / (1 / drift + information)
        else:
            covariance = self._covariance + np.diag(drift)
            rates = self.rates + covariance @ gradient
            cross_covariance = shares @ covariance
            covariance -= cross_covariance.T @ system.solve(cross_covariance)
            self._covariance = _MEMORY / 2 * (covariance + covariance.T)
            self._variances = self._covariance.diagonal()
        self.rates = fit_rates(shares, counters, np.maximum(rates, self.rates * _MIN_SHRINKAGE), 2)

    def _compute_drift(self) -> Floats:
        """Return the variance that is independent between pairs, at the next sample."""
        floor = _MIN_DRIFT * self.rates.sum() / max(len(self.rates), 1)
        drift: Floats = (_DRIFT * self.rates) ** 2 + floor**2 + 1
        return drift + self._variances if self._covariance is None else drift

    def _compute_projection(self, shares: csr_array) -> Floats | None:
        return None if self._covariance is None else shares @ (shares @ self._covariance).T


class _System:
    """The covariance of the counters, for pairs with independent `variances`, plus `addend`."""

    def __init__(
        self, shares: csr_array, variances: Floats, noise: Floats, addend: Floats | None = None
    ) -> None:
        self._shares = shares
        self._variances = variances
        self._noise = noise
        self._factor = None
        if addend is None and len(noise) > _MAX_DENSE_COUNTERS:
            self.diagonal: Floats = shares.power(2) @ variances + noise
            return
        if shares.shape[1] <= _MAX_COVARIANCE_PAIRS:
            dense = shares.toarray()
            matrix = dense * variances @ dense.T
        else:
            matrix = (shares.multiply(variances) @ shares.T).toarray()
        matrix += 0 if addend is None else addend
        self.diagonal = matrix.diagonal() * (1 + 1e-9) + noise
        np.fill_diagonal(matrix, self.diagonal)
        self._factor = cho_factor(matrix, check_finite=False)

    def solve(self, values: Floats) -> Floats:
        if self._factor is not None:
            return np.asarray(cho_solve(self._factor, values, check_finite=False))
        shares = self._shares
        transposed = shares.T
        shape = len(values), len(values)
        operator = LinearOperator(
            shape, lambda x: shares @ (self._variances * (transposed @ x)) + self._noise * x
        )
        preconditioner = LinearOperator(shape, lambda x: x / self.diagonal)
        return np.asarray(cg(operator, values, M=preconditioner, maxiter=_CG_ITERATIONS)[0])


def fit_rates(
    shares: csr_array, counters: Floats, rates: Floats, iteration_count: int = _FIT_ITERATIONS
) -> Floats:
    """Return non-negative rates that explain `counters`, by small relative changes of `rates`."""
    noise = _compute_noise(counters) / 100
    limits = compute_rate_limits(shares, counters * (1 + 3 * _COUNTER_NOISE))
    for _ in range(iteration_count):
        rates = np.minimum(rates, limits)
        variances = rates * (rates + rates.mean())
        errors = _System(shares, variances, noise).solve(counters - shares @ rates)
        rates = np.maximum(rates + variances * (shares.T @ errors), rates * _MIN_SHRINKAGE)
    return np.minimum(rates, limits)


def find_bursts(shares: csr_array, errors: Floats, variances: Floats, rates: Floats) -> Floats:
    """Return changes in a few of `rates` that explain unusually large `errors`: matching pursuit.

    Without them, the filter would spread one pair's burst over all pairs that share its links.
    """
    bursts = np.zeros(len(rates))
    by_pair = shares.T.tocsr()
    norms = by_pair.power(2) @ (1 / variances) + 1e-300
    for _ in range(_MAX_BURSTS):
        correlations = by_pair @ (errors / variances)
        sizes = np.maximum(correlations / norms, -rates - bursts)
        scores = sizes * (2 * correlations - sizes * norms)
        pair = int(scores.argmax())
        if scores[pair] < _MIN_BURST_SCORE:
            break
        bursts[pair] += sizes[pair]
        errors = errors - sizes[pair] * by_pair[[pair]].toarray()[0]
    return bursts


def compute_rate_limits(shares: csr_array, counters: Floats) -> Floats:
    """Return the greatest rate of each pair that exceeds none of `counters`."""
    is_counted = shares.data > 1e-9
    values = counters.repeat(np.diff(shares.indptr))[is_counted] / shares.data[is_counted]
    limits = np.full(shares.shape[1], inf)
    np.minimum.at(limits, shares.indices[is_counted], values)
    return limits


def look_up_pairs(sorted_pairs: Indices, values: Floats, pairs: Indices) -> Floats:
    """Return the value of each of `pairs`, or 0 if it is not in `sorted_pairs`."""
    if not len(sorted_pairs):
        return np.zeros(len(pairs))
    indices = np.searchsorted(sorted_pairs, pairs).clip(max=len(sorted_pairs) - 1)
    return np.where(sorted_pairs[indices] == pairs, values[indices], 0.0)


def _compute_noise(counters: Floats) -> Floats:
    return (_COUNTER_NOISE * counters) ** 2 + (1e-4 * counters.max(initial=0)) ** 2 + 1
