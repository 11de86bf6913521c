"""Follows each tactical policy after it changes: did it help, and is it still needed?

All times are those of the samples.
"""

from collections.abc import Mapping
from enum import Enum, auto
from math import inf

from msgspec import Struct

from nmmcp.api.plans import PolicySegment
from nmmcp.traffic.decisions import NodePair

type SegmentEntries = tuple[PolicySegment, ...]
"""Empty for a pair without a policy."""

_MIN_HOLD_SECONDS = 300
_HOLD_SAMPLES = 12
_MAX_SAMPLES_HOLD_SECONDS = 3 * 3600
_MAX_HOLD_SECONDS = 24 * 3600
_HOLD_PER_NEEDED_SECOND = 8
_MAX_IDLE_HOLD_SECONDS = 3600
_REGRESSION_BAN_SECONDS = 24 * 3600
_PENALTY_HALF_LIFE_SECONDS = 6 * 3600


class BanCause(Enum):
    REGRESSION = auto()
    RECENT_MOVE = auto()
    RECENT_WITHDRAWAL = auto()
    """It does not delay the relief of a link that is above the threshold."""


class Ban(Struct, frozen=True):
    segments: SegmentEntries
    end_time: float
    cause: BanCause


class PairRecord(Struct, kw_only=True):
    """The history of a pair that has, or recently had, a tactical policy."""

    segments: SegmentEntries = ()
    previous_segments: SegmentEntries = ()
    change_time: float = -inf
    is_checked: bool = True
    """Whether a sample has shown the effect of the last change."""
    regressed_link: str | None = None
    """The link that the last change congested, if undoing the change would lower the peak."""
    is_undo: bool = False
    """Whether the last change undid another, in which case it is not undone itself."""
    needless_since: float | None = None
    """Since when every link would have had headroom without the policy."""
    idle_since: float | None = None
    """Since when they would even have been under a quarter of the threshold."""
    expected_rate: float | None = None
    """The pair's estimated bit/s when its list last changed."""
    is_empty: bool = False
    """Whether the policy has carried much less than `expected_rate` ever since."""
    penalty: float = 0.0
    """The number of its changes, each of which decays exponentially."""
    bans: list[Ban] = []


class PolicySupervisor:
    def __init__(self) -> None:
        self.records: dict[NodePair, PairRecord] = {}
        self.time = -inf
        self._min_hold = float(_MIN_HOLD_SECONDS)
        self._first_change_time = -inf
        """When congestion began: the first add or move after a day without any."""
        self._last_change_time = -inf

    @property
    def change_time(self) -> float:
        """The time of the latest change to any policy."""
        return max((record.change_time for record in self.records.values()), default=-inf)

    def set_time(self, time: float, sample_interval: float) -> None:
        for record in self.records.values() if self.time > -inf else ():
            record.penalty *= 0.5 ** ((time - self.time) / _PENALTY_HALF_LIFE_SECONDS)
        self.time = time
        if self.records and self._first_change_time == -inf:
            self._first_change_time = time
            self._last_change_time = time
        samples_hold = min(_HOLD_SAMPLES * sample_interval, _MAX_SAMPLES_HOLD_SECONDS)
        self._min_hold = max(samples_hold, _MIN_HOLD_SECONDS)
        for nodes, record in [*self.records.items()]:
            record.bans = [ban for ban in record.bans if ban.end_time > time]
            if not (record.segments or record.bans) and record.is_checked:
                del self.records[nodes]

    def set_policies(self, lists: Mapping[NodePair, SegmentEntries]) -> None:
        """Record how the tactical policies' `lists` differ from the last ones."""
        has_undo = False
        for nodes in {**self.records, **lists}:
            record = self.records.setdefault(nodes, PairRecord())
            if (segments := lists.get(nodes, ())) == record.segments:
                continue
            record.bans.append(self._create_ban(record, segments))
            if self.time > -inf:
                record.penalty += 1
            if segments:
                if self.time - self._last_change_time > _MAX_HOLD_SECONDS:
                    self._first_change_time = self.time
                self._last_change_time = self.time
            record.is_undo = record.regressed_link is not None
            record.is_checked = self.time == -inf
            record.regressed_link = None
            record.previous_segments = record.segments
            record.segments = segments
            record.change_time = self.time
            record.needless_since = None
            record.idle_since = None
            record.expected_rate = None
            record.is_empty = False
            has_undo |= record.is_undo
        # The other regressions were judged with the undone change in place.
        for record in self.records.values() if has_undo else ():
            record.is_checked &= record.regressed_link is None
            record.regressed_link = None

    def _create_ban(self, record: PairRecord, new_segments: SegmentEntries) -> Ban:
        if record.regressed_link is not None:
            return Ban(record.segments, self.time + _REGRESSION_BAN_SECONDS, BanCause.REGRESSION)
        is_withdrawal = not new_segments and self.is_expired(record)
        cause = BanCause.RECENT_WITHDRAWAL if is_withdrawal else BanCause.RECENT_MOVE
        return Ban(record.segments, self.time + self._min_hold, cause)

    def end_hold_downs(self) -> None:
        """Call it when the topology changes: a return to an earlier list is then no oscillation."""
        for record in self.records.values():
            record.bans = [ban for ban in record.bans if ban.cause is BanCause.REGRESSION]
            record.is_checked = True
            record.penalty = 0.0

    def record_need(self, record: PairRecord, is_needless: bool, is_idle: bool) -> None:
        if not is_needless or record.needless_since is None:
            record.needless_since = self.time if is_needless else None
        if not is_idle or record.idle_since is None:
            record.idle_since = self.time if is_idle else None

    def is_expired(self, record: PairRecord) -> bool:
        """Return whether the policy has been needless for its hold-down.

        That grows with the time for which congestion has recurred, so that a policy that serves
        each day's peak stays through the night.
        """
        if record.needless_since is None:
            return False
        hold = _HOLD_PER_NEEDED_SECOND * (record.needless_since - self._first_change_time)
        if self.time - record.needless_since >= max(min(hold, _MAX_HOLD_SECONDS), self._min_hold):
            return True
        idle_hold = max(_MAX_IDLE_HOLD_SECONDS, self._min_hold)
        return record.idle_since is not None and self.time - record.idle_since >= idle_hold

    def is_banned(self, nodes: NodePair, segments: SegmentEntries, is_congested: bool) -> bool:
        """Return whether the pair recently left `segments`, or they made congestion worse."""
        record = self.records.get(nodes)
        return record is not None and any(
            ban.segments == segments
            and not (is_congested and ban.cause is BanCause.RECENT_WITHDRAWAL)
            for ban in record.bans
        )
