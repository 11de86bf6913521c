"""One daemon's membership of the cluster: its lease, its view of the live keys, and the election.

live/leader      The member that creates it leads until its lease ends.
live/members/ID  Each live member's `Bid`.
live/turns/ID    The queue of writers, which prevents the starvation of a slow one.
"""

import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Condition, Event, Thread
from time import monotonic

import msgspec

from nmmcpd.cluster.etcd import (
    RETRY_SECONDS,
    Etcd,
    EtcdError,
    GrpcCode,
    Row,
    compare_create_revision,
    delete,
    put,
)
from nmmcpd.core.store import Bid

LEASE_SECONDS = 3
_HEARTBEAT_SECONDS = 0.4
# A leader steps down this long before its lease can expire in etcd.
_MARGIN_SECONDS = 0.5
_OUTBID_SECONDS = 1.0
_PREFERRED_CANDIDATE_SECONDS = 1.0
_QUEUE_TIMEOUT_SECONDS = 25.0

log = logging.getLogger("nmmcpd")


class LiveView(msgspec.Struct, frozen=True):
    """The live keys at one revision. A view is replaced, never mutated."""

    revision: int
    rows: dict[str, Row]


class Member:
    """`on_rows` is called with the rows that may have changed, on any thread, and must be quick."""

    def __init__(self, etcd: Etcd, prefix: str, on_rows: Callable[[list[Row]], None]) -> None:
        self._etcd = etcd
        self._live_prefix = f"{prefix}live/"
        self._on_rows = on_rows
        self.id = secrets.token_hex(8)
        self.leader = f"{self._live_prefix}leader"
        self._members_prefix = f"{self._live_prefix}members/"
        self._tickets_prefix = f"{self._live_prefix}turns/"
        self.view = LiveView(0, {})
        self.error: str | None = None
        """Why etcd is unreachable, or None."""
        self.has_revision_decreased = False
        """Whether etcd has returned an older revision than before."""
        self.may_lead = False
        self.bid = Bid()
        self._lease = 0
        self._lease_deadline = 0.0
        self._vacant_since = self._outbid_since = monotonic()
        self._tickets: set[str] = set()
        self._view_changed = Condition()
        self._heartbeat_requested = Event()
        self._stopping = Event()
        self._heartbeat_thread = Thread(target=self._run_heartbeats, name="etcd lease")

    def start(self) -> None:
        self._heartbeat_thread.start()
        Thread(target=self._watch, name="etcd watch", daemon=True).start()

    def stop(self) -> None:
        """Revoke the lease, so that another member can lead without waiting for it to expire."""
        self._stopping.set()
        self._heartbeat_requested.set()
        if self._heartbeat_thread.ident:
            self._heartbeat_thread.join()
        self._lease_deadline = 0
        with suppress(EtcdError):
            if self._lease and not self.error:
                self._etcd.revoke_lease(self._lease)

    @property
    def lease(self) -> int:
        return self._lease

    def get_term(self) -> int:
        """Return the revision of this member's election, or 0 unless it certainly still leads."""
        row = self.view.rows.get(self.leader)
        holds_key = row and row.lease == self._lease and monotonic() < self._lease_deadline
        return row.create_revision if row and holds_key else 0

    def is_last_known_leader(self) -> bool:
        return (row := self.view.rows.get(self.leader)) is not None and row.lease == self._lease

    def has_other_leader(self) -> bool:
        return self.leader in self.view.rows and not self.is_last_known_leader()

    def get_bids(self) -> dict[str, Bid]:
        """Return the published bid of each live member, by member id."""
        return {
            row.key.removeprefix(self._members_prefix): msgspec.json.decode(row.value, type=Bid)
            for row in self._list_rows(self._members_prefix)
        }

    def refresh(self) -> None:
        """Read the live keys, so that `view` includes every earlier write."""
        known_revision = self.view.revision
        result = self._etcd.read_range(self._live_prefix)
        self.has_revision_decreased |= result.revision < known_revision
        with self._view_changed:
            if result.revision > self.view.revision:
                self.view = LiveView(result.revision, {row.key: row for row in result.rows})
                self._view_changed.notify_all()
        self._on_rows(result.rows)

    def has_queued_writers(self) -> bool:
        return bool(self._list_rows(self._tickets_prefix))

    @contextmanager
    def acquire_ticket(self) -> Iterator[str]:
        """Wait for earlier tickets, and yield this one's key. It gives fairness, not safety."""
        key = self._tickets_prefix + secrets.token_hex(8)
        self._tickets.add(key)
        try:
            try:
                put_revision = self._etcd.run_transaction(
                    [], [put(key, lease=self._lease)]
                ).revision
            except EtcdError as error:
                if error.grpc_code != GrpcCode.NOT_FOUND:
                    raise EtcdError(str(error)) from None
                self.refresh()  # The lease expired while the process was paused.
            else:
                self._wait_for_turn(key, put_revision)
            yield key
        finally:
            self._tickets.discard(key)

    def delete_ticket(self, key: str) -> None:
        with suppress(EtcdError):  # The next heartbeat deletes it.
            self._etcd.run_transaction([], [delete(key)])

    def _wait_for_turn(self, key: str, put_revision: int) -> None:
        def is_first() -> bool:
            # A retried put may have created the key before `put_revision`.
            position = (
                own_row.create_revision if (own_row := self.view.rows.get(key)) else put_revision
            )
            earlier_tickets = (
                row
                for row in self._list_rows(self._tickets_prefix)
                if row.create_revision < position
            )
            return self.view.revision >= put_revision and not any(earlier_tickets)

        deadline = monotonic() + _QUEUE_TIMEOUT_SECONDS
        with self._view_changed:
            while not self._view_changed.wait_for(is_first, RETRY_SECONDS / 4):
                if self.error or monotonic() > deadline:
                    raise EtcdError(self.error or "timed out waiting for other members' writes")

    def _list_rows(self, prefix: str) -> list[Row]:
        return [row for key, row in self.view.rows.items() if key.startswith(prefix)]

    def _watch(self) -> None:
        """Update `view` between heartbeats. The next heartbeat reads any change that is missed."""
        while not self._stopping.is_set():
            start_time = monotonic()
            for rows in self._etcd.watch(self._live_prefix, self.view.revision):
                with self._view_changed:
                    revision = self.view.revision
                    live = dict(self.view.rows)
                    for row in (row for row in rows if row.mod_revision > revision):
                        live[row.key] = row
                        if not row.create_revision:
                            del live[row.key]
                    self.view = LiveView(max(revision, rows[-1].mod_revision), live)
                    self._view_changed.notify_all()
                self._on_rows(rows)
                if any(row.key == self.leader for row in rows):
                    self._heartbeat_requested.set()
                if self._stopping.is_set():
                    return
            self._stopping.wait(start_time + _HEARTBEAT_SECONDS - monotonic())

    def _run_heartbeats(self) -> None:
        while not self._stopping.is_set():
            self._heartbeat_requested.wait(_HEARTBEAT_SECONDS)
            self._heartbeat_requested.clear()
            try:
                if not self._stopping.is_set():
                    self.run_heartbeat()
            except EtcdError as error:
                if not self.error:
                    log.error(
                        "%s; this member runs unreplicated, and applies only network events", error
                    )
                self.error = str(error)
            except Exception:
                log.exception("the etcd heartbeat failed")
            self._on_rows([])

    def run_heartbeat(self) -> None:
        start_time = monotonic()
        if not (self._lease and self._etcd.renew_lease(self._lease)):
            self._lease = self._etcd.grant_lease(LEASE_SECONDS)
        self.refresh()  # An etcd member without a quorum may renew a lease, but cannot read.
        self._lease_deadline = start_time + LEASE_SECONDS - _MARGIN_SECONDS
        if self.error:
            log.info("etcd is reachable again")
            self.error = None
        with suppress(EtcdError):  # A full etcd is reachable, but refuses these writes.
            self._update_own_keys()
            self._run_election(start_time)

    def _update_own_keys(self) -> None:
        own_tickets = (
            row.key for row in self._list_rows(self._tickets_prefix) if row.lease == self._lease
        )
        changes = [delete(key) for key in own_tickets if key not in self._tickets][:100]
        key = self._members_prefix + self.id
        bid = msgspec.json.encode(self.bid if self.may_lead else Bid())
        if (row := self.view.rows.get(key)) is None or (row.value, row.lease) != (bid, self._lease):
            changes.append(put(key, bid, self._lease))
        if changes:
            self._etcd.run_transaction([], changes)

    def _run_election(self, now: float) -> None:
        leader = self.view.rows.get(self.leader)
        is_outbid = not self.bid.has_topology_source and any(
            bid.has_topology_source for member, bid in self.get_bids().items() if member != self.id
        )
        self._vacant_since = now if leader else self._vacant_since
        self._outbid_since = self._outbid_since if is_outbid and leader else now
        if leader is None:
            is_due = not is_outbid or now - self._vacant_since > _PREFERRED_CANDIDATE_SECONDS
            if self.may_lead and is_due:
                put_leader_key = put(self.leader, lease=self._lease)
                self._etcd.run_transaction(
                    [compare_create_revision(self.leader, 0)], [put_leader_key]
                )
                self.refresh()
        elif leader.lease == self._lease and (
            not self.may_lead or now - self._outbid_since > _OUTBID_SECONDS
        ):
            log.info(
                "resigning as leader%s", ": another member has a topology source" * self.may_lead
            )
            lease = self._lease
            self._lease = 0  # Stop leading before another member can start.
            self._etcd.revoke_lease(lease)
            self._heartbeat_requested.set()
