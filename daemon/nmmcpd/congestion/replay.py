"""Tells a replayed trace from live samples."""

from time import monotonic

from nmmcp.traffic.samples import Sample

_MIN_SPEED = 2
_MAX_JITTER_SECONDS = 1


class ReplayDetector:
    """Calls of `add_sample` must be serialised."""

    def __init__(self) -> None:
        self._newest_time: float | None = None
        self._arrival_time = 0.0
        self._is_replaying = False
        self._link_count = 0
        self.has_replayed_sample = False
        """Whether the last call completed a sample that came faster than real time."""

    def add_sample(self, sample: Sample, network_link_count: int, is_rewound: bool) -> None:
        """A sample may arrive in parts. It is complete with a matrix, or with most links."""
        if self._newest_time is None or is_rewound or sample.time > self._newest_time:
            now = monotonic()
            live_seconds = _MIN_SPEED * (now - self._arrival_time) + _MAX_JITTER_SECONDS
            self._is_replaying = (
                self._newest_time is not None and sample.time - self._newest_time > live_seconds
            )
            self._newest_time = sample.time
            self._arrival_time = now
            self._link_count = 0
        self._link_count += len(sample.links)
        is_complete = bool(sample.demands) or 2 * self._link_count > network_link_count
        self.has_replayed_sample = self._is_replaying and is_complete
