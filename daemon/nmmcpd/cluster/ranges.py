"""Reserves version numbers for use without etcd, so that no number names two states.

Version numbers form ranges of RANGE_SIZE. The replicated log uses only even ranges. Each member
reserves in advance an odd range above the log's, for its unreplicated versions, and the next even
range, in which the log continues when those versions are merged.

    live/ranges  The index of the highest reserved range.
"""

import msgspec

from nmmcp.ted.records import Records, RecordsDraft, RecordTable
from nmmcpd.cluster.etcd import Etcd, compare_mod_revision, put

RANGE_SIZE = 10**9
_MAX_MERGED_RANGES = 1000


class _MergedRange(msgspec.Struct):
    base_version: int
    """The last replicated version before the range's first."""


_MERGED_RANGES = RecordTable("merged_ranges", _MergedRange, is_restored=False)


def is_unreplicated_version(version: int) -> bool:
    return version // RANGE_SIZE % 2 == 1


def is_range_nearly_exhausted(version: int) -> bool:
    return version % RANGE_SIZE > 0.9 * RANGE_SIZE


def record_base_version(records: RecordsDraft, version: int, base_version: int) -> None:
    """Record that the range of the unreplicated `version` continued from `base_version`."""
    _MERGED_RANGES.put(records, str(version // RANGE_SIZE), _MergedRange(base_version))
    if len(rows := _MERGED_RANGES.get_rows(records)) > _MAX_MERGED_RANGES:
        _MERGED_RANGES.delete(records, next(iter(rows)))


def find_base_version(records: Records, version: int) -> int | None:
    """Return the version from which the range of `version` continued, once that is merged."""
    merged_range = _MERGED_RANGES.get(records, str(version // RANGE_SIZE))
    return None if merged_range is None else merged_range.base_version


class VersionRanges:
    def __init__(self, etcd: Etcd, prefix: str) -> None:
        self._etcd = etcd
        self._key = f"{prefix}live/ranges"
        self.first_unreplicated_version = 0
        """The start of this member's odd range, or 0 until it has reserved one."""

    @property
    def merge_version(self) -> int:
        return self.first_unreplicated_version + RANGE_SIZE

    def reserve_above(self, version: int) -> None:
        """Reserve new ranges, unless this member's begin above `version`."""
        while self.first_unreplicated_version <= version:
            rows = self._etcd.read_range(self._key).rows
            highest_index = max(int(rows[0].value) if rows else 0, version // RANGE_SIZE)
            odd_index = (highest_index + 1) | 1
            is_unchanged = compare_mod_revision(self._key, rows[0].mod_revision if rows else 0)
            if self._etcd.run_transaction(
                [is_unchanged], [put(self._key, b"%d" % (odd_index + 1))]
            ).succeeded:
                self.first_unreplicated_version = odd_index * RANGE_SIZE
