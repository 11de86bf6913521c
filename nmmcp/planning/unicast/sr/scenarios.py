"""Lazy scenario generation: the search has a period only for each failure that sets the peak."""

from collections.abc import Sequence
from math import inf

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.failure_loads import FailureLoads, FailurePeaks
from nmmcp.planning.steering.problem import Conditions, SteeringProblem
from nmmcp.planning.steering.route_table import MAX_ROUTES
from nmmcp.planning.steering.routing import allocate_direct_lists
from nmmcp.planning.unicast.sr.assignment import Changes, list_differences
from nmmcp.planning.unicast.sr.problem_builder import ProblemBuilder

_MAX_PERIODS = 24
_MAX_ADDED_PERIODS = 4
# A failure gets a period when its peak exceeds the search's by this factor.
_PEAK_TOLERANCE = 1.0005
_ROUNDING = 1 + 1e-9


class FailureScenarios:
    """Knows the exact peak of every failure. A failure is an array of link numbers."""

    def __init__(
        self, builder: ProblemBuilder, intact: SteeringProblem, failures: Sequence[Indices]
    ) -> None:
        self._builder = builder
        self._failures = failures
        self._loads = FailureLoads(builder.traffic.igp, intact, failures)
        self.disconnections = self._loads.disconnections
        self._direct_lists = allocate_direct_lists(intact)
        self._policies: Changes = {}
        self._periods: list[int] = []
        """The failure of each period after the first."""
        self._peak_limits = np.full(len(failures), inf)
        self._is_in_table = np.zeros(len(failures), bool)
        self._max_table_size = MAX_ROUTES // (1 + builder.traffic.node_count**2) - 1

    @property
    def has_limit(self) -> Mask:
        """By failure."""
        return self._peak_limits < inf

    def compute_peaks(self, policies: Changes) -> Floats:
        """Return the peak of each failure."""
        return self._compute_peaks(policies, 0).peaks

    def compute_peak(self, policies: Changes, min_peak: float) -> float:
        """Return the worst peak that has no limit, or infinity if a peak exceeds its limit."""
        peaks = self._compute_peaks(
            policies, min(min_peak, self._peak_limits.min(initial=inf))
        ).peaks
        if (peaks > self._peak_limits).any():
            return inf
        return float(peaks[~self.has_limit].max(initial=min_peak))

    def limit_peaks(self, policies: Changes, failures: Sequence[int]) -> None:
        """Take `failures` out of the worst peak, but forbid peaks above those with `policies`."""
        self._peak_limits[failures] = self.compute_peaks(policies)[failures] * _ROUNDING
        self._sort_periods()

    def list_peak_limits(self) -> list[float]:
        """Return the limit of each period after the first. The infinite ones come first."""
        return [self._peak_limits.item(failure) for failure in self._periods]

    def add_worst(self, policies: Changes, peak: float) -> int:
        """Add periods for the worst failures above `peak`, one per busiest link; count them."""
        peaks, links = self._compute_peaks(policies, peak * _PEAK_TOLERANCE)
        failures = np.flatnonzero((links >= 0) & ~self.has_limit)
        failures = failures[np.argsort(-peaks[failures], kind="stable")]
        failures = failures[np.sort(np.unique(links[failures], return_index=True)[1])]
        return self._add_periods(policies, failures)

    def add_exceeded_limits(self, policies: Changes) -> int:
        """Add periods for failures whose peaks exceed their limits, and return their count."""
        if (min_limit := self._peak_limits.min(initial=inf)) == inf:
            return 0
        is_exceeded = self._compute_peaks(policies, min_limit).peaks > self._peak_limits
        return self._add_periods(policies, np.flatnonzero(is_exceeded))

    def build_problem(self) -> SteeringProblem:
        volumes = self._builder.traffic.bandwidth
        periods = [Conditions(volumes, self._build_mask(None))]
        periods += [
            Conditions(volumes, self._build_mask(failure), is_failure=True)
            for failure in self._periods
        ]
        return self._builder.build_problem(periods)

    def _build_mask(self, failure: int | None) -> Mask:
        down = np.zeros(len(self._builder.traffic.capacity), bool)
        if failure is not None:
            down[self._failures[failure]] = True
        return down

    def _add_periods(self, policies: Changes, failures: Indices) -> int:
        """Add the first `failures`. Beyond the limit, drop the periods with the lowest peaks."""
        added: list[int] = []
        for failure in failures.tolist():
            fits = self._is_in_table[failure] or self._is_in_table.sum() < self._max_table_size
            if fits and failure not in self._periods and len(added) < _MAX_ADDED_PERIODS:
                self._is_in_table[failure] = True
                added.append(failure)
        if len(self._periods) + len(added) > _MAX_PERIODS:
            peaks = self.compute_peaks(policies)
            worst_peak = peaks[~self.has_limit].max(initial=0)
            tightness = peaks / np.where(self.has_limit, self._peak_limits, worst_peak or 1)
            self._periods.sort(key=lambda failure: -tightness[failure])
            del self._periods[_MAX_PERIODS - len(added) :]
        if added:
            self._periods += added
            self._sort_periods()
        return len(added)

    def _sort_periods(self) -> None:
        self._periods.sort(key=lambda failure: self._peak_limits.item(failure) < inf)

    def _compute_peaks(self, policies: Changes, min_peak: float) -> FailurePeaks:
        self._loads.set_lists(*list_differences(self._policies, policies, self._direct_lists))
        self._policies = dict(policies)
        return self._loads.compute_peaks(min_peak)
