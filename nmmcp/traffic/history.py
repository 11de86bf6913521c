"""The latest rate and a bounded history for each of many names, in arrays."""

from collections.abc import Collection, Container, Mapping
from itertools import compress, repeat
from math import inf, nan

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from nmmcp.traffic.samples import Floats, Status

MAX_HISTORY_LENGTH = 720
MIN_HISTORY_LENGTH = 8
MAX_HISTORY_POINTS = 4_000_000
"""Over all names, at 12 bytes each. With many names, each has a shorter history."""


class Rates(Struct, frozen=True, eq=False):
    """Parallel columns. A rate is NaN unless its status is `Status.USABLE`."""

    names: list[str]
    rates: Floats
    times: Floats
    """The Unix time of each name's newest value, or -inf if it has none."""
    statuses: NDArray[np.uint8]

    def to_dict(self) -> dict[str, float]:
        """Return the usable rates by name."""
        entries = zip(self.names, self.rates.tolist(), strict=True)
        return dict(compress(entries, (self.statuses == Status.USABLE).tolist()))


class History(Struct, frozen=True):
    """One name's valid rates, the oldest first."""

    times: list[float]
    rates: list[float]


class RateTable:
    """Each name has a row, which is independent of the network's numbering. Not thread-safe.

    Row 0 stays empty, and stands for every absent name.
    """

    def __init__(self) -> None:
        self._rows: dict[str, int] = {}
        self._rates = np.full(1, nan)
        self._times = np.full(1, -inf)
        self._statuses = np.full(1, Status.MISSING, np.uint8)
        # A row's history is a ring buffer, whose newest entry is at `_cursors[row]`.
        self._cursors = np.zeros(1, np.intp)
        self._history_rates = np.zeros((1, MAX_HISTORY_LENGTH), np.float32)
        self._history_times = np.full((1, MAX_HISTORY_LENGTH), -inf)

    def add_rates(
        self, time: float, rates: Mapping[str, float], live_names: Container[str]
    ) -> list[str]:
        """Record `rates`. Return the names that were skipped because they have a newer value.

        A value with the same time replaces the earlier one. When the table is full, the rows
        that are not in `live_names` are dropped.
        """
        rows = self._allocate_rows(rates, live_names)
        values = np.fromiter(rates.values(), np.float64, len(rates))
        is_late = self._times[rows] > time
        rows = rows[~is_late]
        values = values[~is_late]
        cursors = self._cursors[rows]
        cursors += self._history_times[rows, cursors] < time
        cursors %= self._history_times.shape[1]
        self._cursors[rows] = cursors
        self._history_times[rows, cursors] = self._times[rows] = time
        self._history_rates[rows, cursors] = self._rates[rows] = values
        self._statuses[rows] = Status.USABLE
        return [*compress(rates, is_late.tolist())] if is_late.any() else []

    def add_rejections(
        self, time: float, statuses: Mapping[str, Status], live_names: Container[str]
    ) -> None:
        """Make each name unusable until its next valid value, unless it has one as new."""
        rows = self._allocate_rows(statuses, live_names)
        is_newest = self._times[rows] < time
        self._times[rows[is_newest]] = time
        self._statuses[rows[is_newest]] = np.array([*statuses.values()], np.uint8)[is_newest]

    def discard_after(self, time: float) -> None:
        self._history_times[self._history_times > time] = -inf
        self._cursors = self._history_times.argmax(axis=1)
        is_discarded = self._times > time
        self._times[is_discarded] = -inf
        self._statuses[is_discarded] = Status.MISSING

    def get_rates(self, names: list[str], oldest_fresh_time: float) -> Rates:
        rows = self._find_rows(names)
        times = self._times[rows]
        statuses = self._statuses[rows]
        statuses[(statuses == Status.USABLE) & (times < oldest_fresh_time)] = Status.STALE
        rates = np.where(statuses == Status.USABLE, self._rates[rows], nan)
        return Rates(names, rates, times, statuses)

    def get_history(self, name: str) -> History:
        row = self._rows.get(name, 0)
        times = self._history_times[row]
        order = np.argsort(times)[np.count_nonzero(times == -inf) :]
        # Through text, so that a float32 does not gain digits.
        rates = self._history_rates[row, order].astype(str).astype(np.float64)
        return History(times[order].tolist(), rates.tolist())

    def _find_rows(self, names: Collection[str]) -> NDArray[np.intp]:
        return np.fromiter(map(self._rows.get, names, repeat(0)), np.intp, len(names))

    def _allocate_rows(
        self, names: Collection[str], live_names: Container[str]
    ) -> NDArray[np.intp]:
        rows = self._find_rows(names)
        if rows.all():
            return rows
        if len(self._rows) + np.count_nonzero(rows == 0) >= len(self._rates):
            kept_names = [name for name in self._rows if name in live_names]
            self._rebuild(kept_names, len({*kept_names, *names}))
        for name in names:
            self._rows.setdefault(name, len(self._rows) + 1)
        return self._find_rows(names)

    def _rebuild(self, kept_names: list[str], name_count: int) -> None:
        """Make room for `name_count` names and a quarter more, and keep only `kept_names`."""
        row_count = name_count + name_count // 4 + 2
        kept_rows = self._find_rows(kept_names)
        rows = np.zeros(row_count, np.intp)
        rows[1 : len(kept_rows) + 1] = kept_rows
        old_length = self._history_times.shape[1]
        length = min(MAX_HISTORY_LENGTH, max(MIN_HISTORY_LENGTH, MAX_HISTORY_POINTS // row_count))
        kept_length = min(old_length, length)
        columns = (self._cursors[kept_rows, None] + np.arange(1 - kept_length, 1)) % old_length
        history_rates = np.zeros((row_count, length), np.float32)
        history_times = np.full((row_count, length), -inf)
        kept = np.s_[1 : len(kept_rows) + 1, :kept_length]
        history_rates[kept] = self._history_rates[kept_rows[:, None], columns]
        history_times[kept] = self._history_times[kept_rows[:, None], columns]
        self._history_rates = history_rates
        self._history_times = history_times
        self._cursors = np.full(row_count, kept_length - 1, np.intp)
        self._rates = self._rates[rows]
        self._times = self._times[rows]
        self._statuses = self._statuses[rows]
        self._rows = {name: row for row, name in enumerate(kept_names, 1)}
