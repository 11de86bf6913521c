"""Applies the starts and ends of maintenance windows that are due. It has no timer of its own."""

from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from typing import Any

from msgspec.structs import replace

from nmmcp.ted.database import Ted
from nmmcp.ted.maintenance import windows
from nmmcp.ted.maintenance.transitions import end_windows, start_windows
from nmmcp.ted.maintenance.windows import WINDOWS, Window, WindowState
from nmmcp.ted.outcome import StrandedPoliciesError
from nmmcp.ted.state import Delta
from nmmcp.ted.transaction import Transaction
from nmmcp.ted.writes import Executors, Result, Write, run_write

_MAX_BLOCKING_NAMES = 20


class MaintenanceScheduler:
    """One thread at a time may call `apply_due`. Each write checks its window again, so several
    daemons apply a transition only once.

    `on_blocked` gets each window that cannot start, whenever its `blocked_by` changes.
    """

    def __init__(
        self,
        ted: Ted,
        executors: Executors | None = None,
        on_blocked: Callable[[Window], None] = lambda window: None,
    ) -> None:
        self._ted = ted
        self._executors = executors
        self._on_blocked = on_blocked
        self._indexed_rows: Mapping[str, Any] | None = None
        self._next_transition: datetime | None = None
        self._has_blocked_windows = False
        self._checked_version: int | None = None
        self.has_windows = bool(WINDOWS.get_rows(ted.state.records))
        """An attribute, so that the test costs a path request next to nothing."""
        ted.subscribe(self._update_has_windows)

    def _update_has_windows(self, delta: Delta) -> None:
        self.has_windows = bool(WINDOWS.get_rows(delta.after.records))

    def has_work(self) -> bool:
        return self.get_seconds_until_due() == 0 or self.should_retry_blocked()

    def get_seconds_until_due(self) -> float | None:
        """Return the seconds until the next start or end, or None if there is none."""
        self._index_windows()
        if self._next_transition is None:
            return None
        return max(0, (self._next_transition - windows.get_utc_time()).total_seconds())

    def should_retry_blocked(self) -> bool:
        """Return whether a window is blocked, and the state has changed since it was tried."""
        self._index_windows()
        version = self._ted.state.snapshot.version
        return self._has_blocked_windows and version != self._checked_version

    def apply_due(self) -> None:
        """Start and end the windows that are due, and retry those that are blocked."""
        now = windows.get_utc_time()
        version = self._ted.state.snapshot.version
        by_start = sorted(WINDOWS.get_all(self._ted.state.records).values(), key=_get_start)
        starting = [window for window in by_start if window.is_due_to_start(now)]
        ending = [window for window in by_start if window.has_ended(now)]
        if ending:
            # Starts go first, so that a link in consecutive windows stays drained throughout.
            # A start that strands a policy is tried again, since an end may return its path.
            starting = [window for window in starting if self._try_start(window, force=False)]
            for window in ending:
                self._write_if_unchanged(window, partial(end_windows, windows=[window]))
        for window in starting:
            if stranded := self._try_start(window, window.force):
                self._mark_blocked(window, stranded)
        self._checked_version = version

    def _try_start(self, window: Window, force: bool) -> list[str]:
        """Start `window`, or return the policies that it would strand."""
        try:
            self._write_if_unchanged(window, partial(start_windows, windows=[window]), force)
        except StrandedPoliciesError as error:
            return error.policy_names
        return []

    def _mark_blocked(self, window: Window, stranded: list[str]) -> None:
        blocked = replace(window, blocked_by=tuple(stranded[:_MAX_BLOCKING_NAMES]))

        def store_blocked(transaction: Transaction) -> Result:
            transaction.cause = f"maintenance {window.name} was blocked"
            WINDOWS.put(transaction.records, window.name, blocked)
            return {}

        if blocked != window:
            self._write_if_unchanged(window, store_blocked)
            self._on_blocked(blocked)

    def _write_if_unchanged(
        self, window: Window, apply: Callable[[Transaction], Result], force: bool = False
    ) -> None:
        def apply_if_unchanged(transaction: Transaction) -> Result:
            is_unchanged = WINDOWS.get(transaction.records, window.name) == window
            return apply(transaction) if is_unchanged else {}

        write = Write(apply_if_unchanged, force=force, if_changed=True)
        run_write(self._ted, write, self._executors)

    def _index_windows(self) -> None:
        records = self._ted.state.records
        if (rows := WINDOWS.get_rows(records)) is self._indexed_rows:
            return
        all_windows = WINDOWS.get_all(records).values()
        transitions = [window.end for window in all_windows if window.end is not None]
        transitions += (
            window.start
            for window in all_windows
            if window.state is WindowState.SCHEDULED and not window.blocked_by
        )
        self._next_transition = min(transitions, default=None)
        self._has_blocked_windows = any(window.blocked_by for window in all_windows)
        self._indexed_rows = rows


def _get_start(window: Window) -> datetime:
    return window.start
