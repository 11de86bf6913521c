"""Holds back topology reports that lose much of the network.

A source's report is a diff against its previous one, and is handled in one of three ways:

- An ordinary diff is applied, even while an earlier one is held.
- A suspect diff is held, apart from the few failures that it states credibly.
- Losses that arrive in quick succession form a burst, which is judged as a whole. When a burst
  becomes suspect, the part that was applied is rolled back and held with the rest.

What is held is applied by `accept`, by the timeout, or once later reports make it ordinary.
"""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import UTC, datetime
from threading import RLock
from time import monotonic, time
from typing import Any, NamedTuple, Protocol

import msgspec

from nmmcp.network.loss import (
    EntryChange,
    EntryKey,
    Loss,
    NetworkDiff,
    build_partial_network,
    describe_suspect_loss,
    diff_networks,
    is_emptied,
)
from nmmcp.network.model import Link, Network
from nmmcp.ted.state import State

DEFAULT_TIMEOUT_SECONDS = 300.0
BURST_GAP_SECONDS = 2.0
_MAX_BURST_SECONDS = 60.0
# Higher than for one report: separate failures on a small network can coincide.
_MIN_BURST_LINKS = 12

log = logging.getLogger("nmmcpd")


class Suspicion(msgspec.Struct, frozen=True):
    """Why a report is held. The times are in seconds since 1970."""

    reason: str
    since: float
    apply_at: float | None = None

    def build_peer_fields(self) -> dict[str, Any]:
        """Return the fields that replace those of the source's entry in `peers`."""
        apply_at = None
        if self.apply_at is not None:
            apply_at = datetime.fromtimestamp(self.apply_at, UTC).isoformat(timespec="seconds")
        return {
            "state": "suspect",
            "since": self.since,
            "reason": self.reason,
            "apply_at": apply_at,
        }


class ReportAcceptor(NamedTuple):
    """Access to the suspect report of one source."""

    accept: Callable[[], bool]
    """Applies the report, and returns False if there is none."""
    get_revision: Callable[[], object]
    """Returns a JSON value that changes whenever the report does."""
    lock: AbstractContextManager[object]
    """A reentrant lock. The report does not change while it is held."""


class ReportTarget(Protocol):
    """The part of the service that a guard uses."""

    @property
    def state(self) -> State: ...
    def report_changes(self, before: Network | None, after: Network) -> None: ...


class ReportGuard:
    """Filters the reports of one source. It is thread-safe, and starts no threads."""

    def __init__(
        self,
        source: str,
        target: ReportTarget,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self.suspicion: Suspicion | None = None
        self._source = source
        self._target = target
        self._timeout = timeout
        self._clock = clock
        self._lock = RLock()
        self._held: NetworkDiff = {}
        self._held_changed_at = 0.0
        self._deadline: float | None = None
        self._is_timeout_suspended = False
        self._burst: NetworkDiff = {}
        """The losses of the current burst that have been applied."""
        self._burst_started_at = 0.0
        self._burst_changed_at = 0.0
        self._revision = 0
        self.acceptor = ReportAcceptor(self.accept, lambda: self._revision, self._lock)

    def submit(self, before: Network | None, after: Network, is_partial: bool = False) -> None:
        """Apply or hold the diff from `before`, or from the network in service if that is None.

        If `is_partial`, the source sends a stream of updates, and more of them may follow.
        If the write fails, the guard is unchanged.
        """
        with self._lock:
            now = self._clock()
            network = self._target.state.reported
            held = {} if before is None else dict(self._held)
            was_holding = bool(held)
            diff = diff_networks(network if before is None else before, after)
            is_held_changed = _merge_into_held(held, diff, network)
            if before is None or now - self._burst_changed_at > BURST_GAP_SECONDS:
                self._burst = {}
            has_loss = any(change.loss for change in diff.values())

            rolled_back: NetworkDiff = {}
            is_suspect = has_loss and describe_suspect_loss(network, diff) is not None
            if has_loss and not is_suspect and self._burst:
                burst = _extend_burst(self._burst, diff)
                is_suspect = describe_suspect_loss(network, burst, _MIN_BURST_LINKS) is not None
                rolled_back = burst if is_suspect else {}
            is_continuation = bool(held) and now - self._held_changed_at <= BURST_GAP_SECONDS
            if rolled_back:
                held |= diff | rolled_back
                diff = {}
            elif is_suspect:
                failures = _select_credible_failures(network, diff)
                held |= {key: change for key, change in diff.items() if key not in failures}
                diff = failures
            elif is_partial and is_continuation and has_loss:
                held |= diff
                diff = {}
                is_held_changed = True
            if held:
                _defer_dependent_changes(held, diff, network)
            is_held_changed |= is_suspect

            reason = self.suspicion.reason if self.suspicion and held else None
            if held and is_held_changed:
                # A table that is being refilled passes the threshold before it is complete.
                is_settled = not is_partial or not any(change.loss for change in held.values())
                fallback_reason = reason or "it is part of a burst of losses"
                reason = describe_suspect_loss(network, held)
                if reason is None and is_settled and not is_suspect:
                    diff = _rebase_twins(held, network) | diff
                    held = {}
                else:
                    reason = reason or fallback_reason

            if before is None and not held:
                self._target.report_changes(None, after)
            else:
                self._write(diff | _invert(self._burst, rolled_back))
            if is_suspect or now - self._burst_started_at > _MAX_BURST_SECONDS:
                self._burst = {}
            if not self._burst:
                self._burst_started_at = now
            if not is_suspect and (has_loss or was_holding or self._burst):
                self._burst = _extend_burst(self._burst, diff)
            if has_loss:
                self._burst_changed_at = now
            if is_held_changed:
                self._held_changed_at = now
            self._set_held(held, reason)

    def check_timers(self) -> None:
        """Apply what is held if it is due. Call this regularly, while the source is reachable."""
        with self._lock:
            now = self._clock()
            if self.suspicion is None:
                return
            if self._is_timeout_suspended:
                self._set_held(self._held, self.suspicion.reason)
            if self._deadline is not None and now >= self._deadline:
                log.warning("%s: the suspect report has timed out, and is applied", self._source)
                self._apply_held()
            elif self._held_changed_at and now - self._held_changed_at > BURST_GAP_SECONDS:
                if describe_suspect_loss(self._target.state.reported, self._held) is None:
                    self._apply_held()
                self._held_changed_at = 0.0

    def suspend_timeout(self) -> None:
        """The source is unreachable. The timeout starts again at the next `check_timers`."""
        with self._lock:
            self._deadline = None
            self._is_timeout_suspended = True
            if self.suspicion:
                self.suspicion = msgspec.structs.replace(self.suspicion, apply_at=None)

    def accept(self) -> bool:
        """Apply what is held. Return False if nothing is."""
        with self._lock:
            if self.suspicion is None:
                return False
            self._apply_held()
            return True

    def discard(self) -> None:
        """Forget what is held, because another member of the cluster reports the network now."""
        with self._lock:
            self._burst = {}
            self._set_held({}, None)

    def _apply_held(self) -> None:
        self._write(_rebase_twins(self._held, self._target.state.reported))
        self._burst = {}
        self._set_held({}, None)

    def _write(self, diff: NetworkDiff) -> None:
        if diff:
            before = build_partial_network(change.before for change in diff.values())
            after = build_partial_network(change.after for change in diff.values())
            self._target.report_changes(before, after)

    def _set_held(self, held: NetworkDiff, reason: str | None) -> None:
        self._revision += held != self._held
        self._held = held
        self._is_timeout_suspended = False
        if reason is None:
            if self.suspicion:
                log.info("%s: no report is suspect any more", self._source)
            self.suspicion = None
            self._deadline = None
            return
        if self.suspicion is None:
            advice = "it is not applied; `nmmcp accept-report` applies it"
            log.warning("%s: the report is suspect: %s; %s", self._source, reason, advice)
        apply_at = self.suspicion.apply_at if self.suspicion else None
        if is_emptied(self._target.state.reported, held):  # The source has lost its own input.
            self._deadline = None
            apply_at = None
        elif self._deadline is None:
            self._deadline = self._clock() + self._timeout
            apply_at = time() + self._timeout
        since = self.suspicion.since if self.suspicion else time()
        self.suspicion = Suspicion(reason, since, apply_at)


def _merge_into_held(held: NetworkDiff, diff: NetworkDiff, network: Network) -> bool:
    """Move the changes to held entries from `diff` to `held`. Return whether there were any."""
    is_changed = False
    for key, change in list(diff.items()):
        if change.before is not None and key not in held:
            continue
        kind, entry_id = key
        in_service = (network.nodes if kind == "node" else network.links).get(entry_id)
        if key in held and held[key].before == held[key].after == in_service:
            del held[key]  # It has recovered, so this change is judged on its own.
        if key in held:
            held[key] = EntryChange(held[key].before, change.after)
            is_changed = True
            del diff[key]
        elif change.before is None:  # An entry that is new to the source replaces one in service.
            diff[key] = EntryChange(in_service, change.after)
    return is_changed


def _extend_burst(burst: NetworkDiff, diff: NetworkDiff) -> NetworkDiff:
    """Return the losses that remain after `burst` and then `diff`."""
    extended = dict(burst)
    for key, change in diff.items():
        combined = EntryChange(burst[key].before, change.after) if key in burst else change
        if combined.loss:
            extended[key] = combined
        else:
            extended.pop(key, None)
    return extended


def _invert(applied: NetworkDiff, keys: NetworkDiff) -> NetworkDiff:
    """Return the diff that undoes the changes in `applied` to the entries in `keys`."""
    return {
        key: EntryChange(change.after, change.before)
        for key, change in applied.items()
        if key in keys
    }


def _select_credible_failures(network: Network, diff: NetworkDiff) -> NetworkDiff:
    """Return the outages in a suspect diff that are ordinary on their own."""
    for minimum in (Loss.REMOVED, Loss.DOWN):
        failures = {key: change for key, change in diff.items() if change.loss >= minimum}
        if describe_suspect_loss(network, failures) is None:
            return failures
    return {}


def _defer_dependent_changes(held: NetworkDiff, diff: NetworkDiff, network: Network) -> None:
    """Move from `diff` to `held` what would remove a held link, or needs a held node."""

    def is_dependent(key: EntryKey, entry: object) -> bool:
        if not isinstance(entry, Link):
            return key[0] == "node" and entry is None
        ends = entry.src, entry.dst
        return any(end not in network.nodes and ("node", end) in held for end in ends)

    for key in [key for key, change in diff.items() if is_dependent(key, change.after)]:
        held[key] = diff.pop(key)


def _rebase_twins(held: NetworkDiff, network: Network) -> NetworkDiff:
    """Return `held` so that it pairs again the twins that a partial application separated."""
    rebased = dict(held)
    for key, change in held.items():
        if isinstance(change.before, Link) and (in_service := network.links.get(key[1])):
            rebased[key] = EntryChange(replace(change.before, twin=in_service.twin), change.after)
    return rebased
