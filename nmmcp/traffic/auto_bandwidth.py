"""Decides when a policy with `auto_bandwidth` is resized, and to what. It runs on sample times."""

from collections.abc import Mapping

from msgspec import Struct

from nmmcp.policies.model import Policy
from nmmcp.traffic.samples import Sample

DEFAULT_ADJUST_INTERVAL_SECONDS = 300
DEFAULT_ADJUST_THRESHOLD = 0.1


class _Interval(Struct):
    start_time: float
    last_time: float
    peak_rate: float


class PeakTracker:
    """Finds each policy's peak rate over successive adjustment intervals. Not thread-safe."""

    def __init__(self) -> None:
        self._intervals: dict[str, _Interval] = {}

    def add_sample(
        self, sample: Sample, policies: Mapping[str, Policy], max_gap: float
    ) -> dict[str, float]:
        """Return the peak of each interval that `sample` ends, by policy name.

        An interval with no sample for over `max_gap` seconds starts again.
        """
        peaks = {}
        for name, rate in sample.policies.items():
            policy = policies.get(name)
            if policy is None or not policy.attributes.auto_bandwidth:
                continue
            interval = self._intervals.get(name)
            if interval is None or sample.time - interval.last_time > max_gap:
                self._intervals[name] = _Interval(sample.time, sample.time, rate)
            elif sample.time > interval.start_time:
                interval.last_time = sample.time
                interval.peak_rate = max(interval.peak_rate, rate)
                length = policy.attributes.adjust_interval or DEFAULT_ADJUST_INTERVAL_SECONDS
                if sample.time - interval.start_time >= length:
                    peaks[name] = interval.peak_rate
                    self._intervals[name] = _Interval(sample.time, sample.time, 0.0)
        return peaks

    def discard(self, name: str) -> None:
        self._intervals.pop(name, None)


def choose_bandwidth(policy: Policy, peak_rate: float) -> float | None:
    """Return the new bandwidth of `policy`, or None if it keeps its own."""
    attributes = policy.attributes
    if not attributes.auto_bandwidth:
        return None
    threshold = attributes.adjust_threshold
    threshold = DEFAULT_ADJUST_THRESHOLD if threshold is None else threshold
    # The unclamped rate is compared, so that a limit within the threshold is still reached.
    if abs(peak_rate - policy.bandwidth) <= threshold * policy.bandwidth:
        return None
    bandwidth = attributes.clamp_bandwidth(float(round(peak_rate)))
    return None if bandwidth == policy.bandwidth else bandwidth
