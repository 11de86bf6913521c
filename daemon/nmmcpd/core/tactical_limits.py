"""The limits on tactical changes that last beyond one round. They run on sample time."""

from threading import Lock

from msgspec import Struct

from nmmcp.ted.records import Records, RecordsDraft, RecordTable
from nmmcp.traffic.decisions import NodePair

WINDOW_SECONDS = 3600.0
"""How long a change counts against the hourly limit, and how long a pair is excluded."""


class _StoredLimits(Struct, frozen=True):
    change_times: list[float]
    exclusions: list[tuple[NodePair | str, float | None]]


_STORED_LIMITS = RecordTable("tactical_limits", _StoredLimits, is_restored=False)
_RECORD_KEY = "limits"


class ChangeLimits:
    """It is thread-safe."""

    def __init__(self) -> None:
        self.sample_time: float | None = None
        """The time of the newest sample."""
        self._change_times = list[float]()
        self._exclusion_times: dict[NodePair | str, float | None] = {}
        """By pair, or by head-end. None until the first sample."""
        self.has_unstored_exclusions = False
        self._lock = Lock()

    def store(self, records: RecordsDraft, new_change_count: int) -> None:
        """Keep the limits for a restart or failover. `new_change_count` is yet to be recorded."""
        with self._lock:
            change_times = self._change_times + [self.sample_time or 0.0] * new_change_count
            stored = _StoredLimits(change_times, [*self._exclusion_times.items()])
        _STORED_LIMITS.put(records, _RECORD_KEY, stored)

    def merge_stored(self, records: Records) -> None:
        """Take over the limits of an earlier leader."""
        if stored := _STORED_LIMITS.get(records, _RECORD_KEY):
            with self._lock:
                self._change_times = stored.change_times
                self._exclusion_times = dict(stored.exclusions) | self._exclusion_times
        if self.sample_time is not None:
            self.advance_time(self.sample_time, is_rewound=False)

    def advance_time(self, sample_time: float, is_rewound: bool) -> None:
        """If the clock `is_rewound`, earlier changes and exclusions count from `sample_time`."""
        with self._lock:
            if self.sample_time is not None and not is_rewound:
                sample_time = max(sample_time, self.sample_time)
            self.sample_time = sample_time
            cutoff_time = sample_time - WINDOW_SECONDS
            self._change_times = [
                min(time, sample_time) for time in self._change_times if time > cutoff_time
            ]
            self._exclusion_times = {
                key: sample_time if time is None else min(time, sample_time)
                for key, time in self._exclusion_times.items()
                if time is None or time > cutoff_time
            }

    def record_changes(self, change_count: int) -> None:
        with self._lock:
            self._change_times.extend([self.sample_time or 0.0] * change_count)

    def count_recent_changes(self) -> int:
        return len(self._change_times)

    def exclude_pair(self, pair: NodePair) -> None:
        with self._lock:
            self._exclusion_times[pair] = self.sample_time
            self.has_unstored_exclusions = True

    def get_excluded_pairs(self) -> frozenset[NodePair]:
        with self._lock:
            return frozenset(key for key in self._exclusion_times if isinstance(key, tuple))

    def exclude_source(self, node_id: str) -> None:
        with self._lock:
            self._exclusion_times[node_id] = self.sample_time

    def get_excluded_sources(self) -> frozenset[str]:
        with self._lock:
            return frozenset(key for key in self._exclusion_times if isinstance(key, str))
