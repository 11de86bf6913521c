"""Stores the state in etcd. Any member writes the next version, and the others replay it.

While etcd takes no writes, a member applies network events in memory. It has then *diverged*:
it replays the other members' versions on a copy until it has merged its own into the log.
"""

import logging
import zlib
from collections.abc import Callable, Collection
from contextlib import suppress
from threading import local
from time import monotonic, sleep
from typing import Any

from msgspec.structs import replace

from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError, UnsavedError
from nmmcp.ted.database import Ted
from nmmcp.ted.journaling import append_entry
from nmmcp.ted.replay import encode_delta, encode_state, replay
from nmmcp.ted.state import Delta, State
from nmmcp.traffic.samples import Sample
from nmmcpd.cluster.compaction import Compactor
from nmmcpd.cluster.divergence import Divergence, has_failure, has_new_request
from nmmcpd.cluster.etcd import Etcd, EtcdError, Json, Row, compare_create_revision, put
from nmmcpd.cluster.log import (
    FORMAT,
    Record,
    ReplicatedLog,
    TrimmedError,
    pack_tables,
    read_record,
    unpack_tables,
)
from nmmcpd.cluster.member import Member
from nmmcpd.cluster.plan_sharing import PlanSharing
from nmmcpd.cluster.ranges import (
    RANGE_SIZE,
    VersionRanges,
    find_base_version,
    is_range_nearly_exhausted,
    is_unreplicated_version,
)
from nmmcpd.cluster.sample_sharing import SampleSharing
from nmmcpd.cluster.upgrade import reencode_segment_lists
from nmmcpd.core.audit import Actor, attribute_writes_to
from nmmcpd.core.plans import Plans
from nmmcpd.core.store import Bid, Store, Writer
from nmmcpd.core.workers import Worker

# A checkpoint is due once the log is larger than both this and the last checkpoint.
CHECKPOINT_BYTES = 2 << 20
_RECORD_BYTES = 500  # Added to each record's size, since each takes time to replay.
_CHECKPOINT_INTERVAL_SECONDS = 10.0  # Limits costly retries while etcd is full.
_START_SECONDS = 10.0
_FAILURE_RETRY_SECONDS = 1.0  # How long a failure waits for etcd before it is applied in memory.
# After a merge, a follower's sources must report the recovery of what only they saw fail.
_REPORT_GRACE_SECONDS = 60.0
_MERGE_INTERVAL_SECONDS = 0.3
_MAX_ATTEMPTS = 8
_MAX_CACHED_HEADS = 1000
_CLUSTER_ACTOR = Actor("cluster", "etcd")  # The member that wrote a version logs its author.
_FORKED_LOG = "etcd has other versions than those that it had acknowledged"

log = logging.getLogger("nmmcpd")


class _WriteConflictError(EtcdError):
    def __init__(self) -> None:
        super().__init__("other members kept writing first")


class _NotDivergedError(EtcdError):
    """The write must run again, once the state has moved into the unreplicated range."""

    def __init__(self) -> None:
        super().__init__("this member is switching to unreplicated versions")


def _build_unreplicated_error(cause: object) -> UnsavedError:
    message = f"the change has taken effect on this member, but is not replicated: {cause}"
    return UnsavedError(message, ErrorCode.UNAVAILABLE)


class _WriteContext(local):
    """The state of the current thread's write."""

    def __init__(self) -> None:
        self.reset("bulk")

    def reset(self, writer: Writer) -> None:
        self.writer = writer
        self.term = 0
        """Nonzero for a write that only the leader may make."""
        self.ticket: str | None = None
        self.error: EtcdError | None = None
        """Why the write cannot be replicated."""
        self.has_saved = False
        self.has_applied_locally = False

    @property
    def may_run_again(self) -> bool:
        """False once a client's change is saved, because it must not be applied twice."""
        return self.writer != "client" or not self.has_saved


class EtcdStore(Store):
    is_durable = is_shared = True

    def __init__(self, etcd: Etcd, name: str, empty_state: State) -> None:
        super().__init__(empty_state)
        prefix = f"/nmmcp/{name}/"
        self._etcd = etcd
        self._log = ReplicatedLog(etcd, prefix)
        self._member = Member(etcd, prefix, self._handle_rows)
        self.member_id = self._member.id
        self._sample_sharing = SampleSharing(etcd, prefix, self._member)
        self._ranges = VersionRanges(etcd, prefix)
        self._replan_key = f"{prefix}live/replan"
        self._ted = Ted(empty_state)
        self._plans = Plans(self._ted)
        self._plan_sharing = PlanSharing(self._log, self._plans)
        self._on_new_role: Callable[[], None] = lambda: None
        self._context = _WriteContext()
        # These two change only under the database's write lock.
        self._last_record = Record()
        self._divergence: Divergence | None = None
        self._cached_heads: dict[int, Row] = {}  # By revision. They save reading the log.
        self._logged_bytes = self._checkpoint_revision = self._replan_revision = 0
        self._next_checkpoint_time = self._next_merge_time = 0.0
        self._ready_term = self._logged_term = 0
        self._announced_role: object = None
        self._report_term = self._report_term_count = self._merge_count = 0
        self._report_grace_deadline = 0.0
        self.applies_whole_reports = False
        self._corruption: str | None = None
        self._write_error: str | None = None
        self._workers: list[Worker] = []
        self._join_cluster()
        self._compactor = Compactor(etcd, prefix, self._member.view.revision)
        self.state = self._ted.state

    def _join_cluster(self) -> None:
        deadline = monotonic() + _START_SECONDS
        while True:
            try:
                self._member.refresh()
                self._sync_to_head()
                return self._upgrade_state()
            except EtcdError as error:
                if monotonic() > deadline:
                    raise NmmcpError(f"cannot read the state: {error}") from None
                sleep(0.5)

    def _upgrade_state(self) -> None:
        """Call this after the last record of format 1, before the state is served."""
        if self._last_record.format == 1 and not self._workers:
            self._ted.state = reencode_segment_lists(self._ted.state)
            self._last_record = replace(self._last_record, format=FORMAT)

    def attach(self, ted: Ted, plans: Plans, on_new_role: Callable[[], None]) -> None:
        self._ted = ted
        self._plans = plans
        self._plan_sharing = PlanSharing(self._log, plans)
        self._on_new_role = on_new_role
        super().attach(ted, plans, on_new_role)
        self._member.may_lead = True
        self._member.run_heartbeat()
        self._follow_log(Budget())
        self._workers = [
            Worker("etcd log", self._follow_log, 0),
            Worker("etcd maintenance", self._run_maintenance, 0),
        ]
        self._member.start()

    def close(self) -> None:
        self._sample_sharing.stop()
        self._member.stop()
        for worker in self._workers:
            worker.stop()
        self._etcd.close()

    def share_sample(self, sample: Sample) -> None:
        self._sample_sharing.send(sample)

    def subscribe_to_samples(self, listener: Callable[[Sample], object]) -> None:
        self._sample_sharing.start(listener)

    # Roles.

    @property
    def _outage_cause(self) -> str | None:
        """Why this member is unreplicated, if it is."""
        if cause := self._corruption or self._member.error:
            return cause
        if self._divergence:
            return self._write_error or "this member has changes that are not yet in etcd"
        return None

    def get_term(self) -> int:
        term = self._member.get_term()
        return term if term == self._ready_term and not self._corruption else 0

    def get_report_term(self) -> int:
        return self._report_term

    def is_cut_off(self) -> bool:
        member = self._member
        if member.error is None or member.bid.has_topology_source:
            return False
        bids = member.get_bids()
        routers_digest = bids.pop(member.id, Bid()).routers_digest
        # The conditions are asymmetric, so that one member stays if all have lost etcd.
        return bool(routers_digest) and any(
            bid.routers_digest == routers_digest
            and (bid.has_topology_source or member.is_last_known_leader())
            for bid in bids.values()
        )

    def list_live_members(self) -> Collection[str]:
        return {self.member_id, *self._member.get_bids()}

    def set_bid(self, bid: Bid) -> None:
        self._member.bid = bid

    def get_status_fields(self) -> dict[str, Any]:
        fields = {"unreplicated": bool(self._outage_cause), "warning": self._compactor.warning}
        return {name: value for name, value in fields.items() if value}

    def resolve_min_version(self, min_version: int) -> int:
        if is_unreplicated_version(min_version):  # Only the member that made it will ever have it.
            return min(min_version, self._ted.state.snapshot.version)
        divergence = self._divergence
        if divergence and min_version > (base_version := divergence.base.snapshot.version):
            raise EtcdError(
                f"min_version is {min_version}, but this member has been"
                f" unreplicated since version {base_version}"
            )
        return min_version

    def resolve_resume_version(self, version: int) -> int:
        state = self._ted.state
        if self._divergence and version // RANGE_SIZE == state.snapshot.version // RANGE_SIZE:
            return version
        if not is_unreplicated_version(version):
            return self.resolve_min_version(version)
        if (base_version := find_base_version(state.records, version)) is None:
            raise EtcdError(f"since is {version}, which another member has not yet replicated")
        return base_version

    def require_replicated(self, version: int) -> None:
        divergence = self._divergence
        if divergence and version > divergence.base.snapshot.version:
            raise _build_unreplicated_error(self._outage_cause)

    def _update_role(self) -> None:
        term = self.get_term()
        if term != self._logged_term:
            log.info("this member %s", "leads" if term else "follows")
            self._logged_term = term
        # A report term outlasts an outage, since a whole report would undo clients' changes.
        if term and not self.applies_whole_reports:
            self.applies_whole_reports = True
            self._start_report_term()
        elif self._outage_cause:
            if not self._report_term:
                self._start_report_term()
        elif self._member.has_other_leader():
            self.applies_whole_reports = False
            if monotonic() > self._report_grace_deadline:
                self._report_term = 0
        role = (term, self._report_term, self._merge_count, self.list_live_members())
        if role != self._announced_role:
            self._announced_role = role
            self._on_new_role()

    def _start_report_term(self) -> None:
        self._report_term_count += 1
        self._report_term = self._report_term_count

    def _build_fence(self, term: int) -> list[Json]:
        return [compare_create_revision(self._member.leader, term)] if term else []

    # Writing.

    def write[T](self, run: Callable[[], T], writer: Writer) -> T:
        context = self._context
        context.reset(writer)
        try:
            result = self._run_write(run)
        except EtcdError as error:
            self.failures += 1
            outcome = "nothing was changed"
            if error.is_in_doubt or context.has_saved or context.has_applied_locally:
                outcome = "the change may or may not have been made"
            raise NmmcpError(f"{outcome}: {error}", error.code) from None
        else:
            if writer == "client" and context.has_applied_locally and not context.has_saved:
                self.failures += 1
                raise _build_unreplicated_error(context.error)
            return result
        finally:
            context.reset("bulk")

    def _run_write[T](self, run: Callable[[], T]) -> T:
        context = self._context
        if context.writer == "leader":
            context.term = self.get_term()
            if not context.term:
                raise EtcdError("this member does not lead")
        try:
            if cause := self._outage_cause:
                raise EtcdError(cause)
            return self._write_replicated(run)
        except EtcdError as error:
            if context.writer not in ("client", "network") or not context.may_run_again:
                raise
            context.error = error
        return self._write_unreplicated(run, context.error)

    def _write_replicated[T](self, run: Callable[[], T]) -> T:
        writer = self._context.writer
        if writer == "leader" or (writer != "bulk" and not self._member.has_queued_writers()):
            try:
                return self._write_optimistically(run)
            except _WriteConflictError:
                if not self._context.may_run_again:
                    raise
        return self._write_in_queue(run)

    def _write_optimistically[T](self, run: Callable[[], T]) -> T:
        """A result that saved nothing is valid only if it was computed on the newest version."""
        version = self._last_record.version

        def verify_version() -> None:
            if not self._context.has_saved and not self._context.term:
                self._sync()
                if self._last_record.version != version:
                    raise _WriteConflictError

        try:
            result = run()
        except EtcdError:
            raise
        except NmmcpError:
            verify_version()
            raise
        verify_version()
        return result

    def _write_in_queue[T](self, run: Callable[[], T]) -> T:
        context = self._context
        with self._member.acquire_ticket() as context.ticket:
            try:
                self._sync(is_fresh=True)
                for _ in range(_MAX_ATTEMPTS):
                    with suppress(_WriteConflictError):
                        return run()
                    if not context.may_run_again:
                        break
                    self._sync()
                raise _WriteConflictError
            finally:
                if context.ticket and not self._member.error:
                    self._member.delete_ticket(context.ticket)
                context.ticket = None

    def _write_unreplicated[T](self, run: Callable[[], T], error: EtcdError) -> T:
        """Run a write in memory. A client gets `error` unless its write reports a failure."""
        context = self._context
        try:
            try:
                result = run()
            except _NotDivergedError:
                with self._ted.lock_for_replay() as publish:
                    self._start_divergence(publish)
                    result = run()
        except NmmcpError:
            if context.writer == "network":
                raise
            raise error from None
        if context.writer == "client" and not context.has_applied_locally:
            raise error
        return result

    def _start_divergence(self, publish: Callable[[Delta], None]) -> None:
        if self._divergence is None:
            state = self._ted.state
            self._divergence = Divergence(state)
            with attribute_writes_to(_CLUSTER_ACTOR):
                delta = replay(state, self._ranges.first_unreplicated_version, {})
                publish(append_entry(delta, self._ted.retention))

    def _sync(self, is_fresh: bool = False) -> None:
        try:
            if not is_fresh:
                self._member.refresh()
            self._sync_to_head()
        except NmmcpError as error:  # A failed read is never in doubt.
            raise EtcdError(str(error)) from None

    def save(self, delta: Delta) -> None:
        context = self._context
        if context.error or self._divergence or self._corruption:
            self._apply_locally(delta)
            return
        if context.term and context.term != self.get_term():
            raise EtcdError("this member no longer leads")
        if context.ticket is None and not context.has_saved and self._member.has_queued_writers():
            raise _WriteConflictError
        self._advance(self._append(delta))

    def _apply_locally(self, delta: Delta) -> None:
        """Accept `delta` without etcd, or raise EtcdError if it must be replicated."""
        context = self._context
        error = context.error = context.error or EtcdError(self._outage_cause or "")
        is_network_event = context.writer == "network" or (
            context.writer == "client" and (context.has_applied_locally or has_failure(delta))
        )
        if not is_network_event or has_new_request(delta):
            raise error
        if self._divergence is None:
            has_range = self._ranges.first_unreplicated_version > self._last_record.version
            raise _NotDivergedError if has_range else error
        self._divergence.add_local_delta(delta)
        context.has_applied_locally = True

    def _append(self, delta: Delta) -> Record:
        context = self._context
        is_urgent = context.writer in ("client", "network") and has_failure(delta)
        try:
            record = self._log.append(
                self._last_record,
                delta.after.snapshot.version,
                pack_tables(encode_delta(delta)),
                self._build_fence(context.term),
                context.ticket,
                _FAILURE_RETRY_SECONDS if is_urgent else None,
            )
        except EtcdError as error:
            self._write_error = self.fault = str(error)
            raise
        if record is None:
            raise _WriteConflictError
        context.has_saved = True
        context.ticket = None
        self._write_error = None
        return record

    def _advance(self, record: Record) -> None:
        self._last_record = replace(record, data=b"")
        self._logged_bytes += record.size + _RECORD_BYTES

    def retry(self) -> None:
        if self._write_error:
            with suppress(EtcdError):
                self._etcd.run_transaction([], [put(self._log.probe)])
                self._write_error = None

    def _merge_divergence(self) -> None:
        """Append this member's unreplicated changes to the log as one version, and serve it."""
        with self._ted.lock_for_replay() as publish, attribute_writes_to(_CLUSTER_ACTOR):
            if (divergence := self._divergence) is None:
                return
            if self._ranges.merge_version <= self._last_record.version:
                self._ranges.reserve_above(self._last_record.version)
            local_state = self._ted.state
            delta = divergence.build_merge_delta(local_state, self._ranges.merge_version)
            delta = append_entry(delta, self._ted.retention)
            self._advance(self._append(delta))
            divergence.add_remote_delta(delta)
            self._ranges.reserve_above(self._last_record.version)
            self._divergence = None
            publish(divergence.build_local_delta(local_state))
        log.info("merged the unreplicated changes as version %d", delta.after.snapshot.version)
        self._merge_count += 1
        if divergence.has_local_failures:
            self._report_grace_deadline = monotonic() + _REPORT_GRACE_SECONDS
        if divergence.has_rejected_recovery and self.applies_whole_reports:
            self._start_report_term()

    # Following.

    def _handle_rows(self, rows: list[Row]) -> None:
        for row in rows:
            is_new_head = (
                row.key == self._log.head and row.mod_revision > self._last_record.revision
            )
            if is_new_head and row.create_revision and len(self._cached_heads) < _MAX_CACHED_HEADS:
                self._cached_heads[row.mod_revision] = row
        # Each heartbeat ends with an empty `rows`, which also wakes the maintenance worker.
        for worker in self._workers[: 1 if rows else 2]:
            worker.wake()

    def _follow_log(self, _: Budget) -> None:
        term = self._member.get_term()
        with suppress(NmmcpError):  # `Member` or `_sync_to_head` has logged it.
            if not self._member.error:
                self._sync_to_head()
                self._ready_term = term or self._ready_term
                with self._ted.lock_for_replay():
                    if self._divergence is None:
                        self._ranges.reserve_above(self._last_record.version)
                if self._divergence and monotonic() > self._next_merge_time:
                    self._next_merge_time = monotonic() + _MERGE_INTERVAL_SECONDS
                    self._context.reset("bulk")
                    self._write_in_queue(self._merge_divergence)
        self.fault = self._outage_cause or self._write_error
        self._update_role()

    def _sync_to_head(self) -> None:
        """Replay the log up to the head in the member's view."""
        if self._corruption:
            raise NmmcpError(self._corruption)
        try:
            with self._ted.lock_for_replay() as publish, attribute_writes_to(_CLUSTER_ACTOR):
                self._replay_log(self._divergence.add_remote_delta if self._divergence else publish)
        except EtcdError:
            raise
        except (NmmcpError, TrimmedError, zlib.error, ValueError, KeyError, TypeError) as error:
            cause = str(error) if isinstance(error, NmmcpError) else "the state in etcd is damaged"
            self._corruption = (
                f"{cause}. This member has no later version than {self._last_record.version}"
            )
            self._member.may_lead = False
            if self._workers:
                log.error("%s: take a backup from it before you restart it", self._corruption)
            raise NmmcpError(self._corruption if self._workers else cause) from None

    def _replay_log(self, publish: Callable[[Delta], None]) -> None:
        view = self._member.view
        revision = view.revision
        live = view.rows
        row = live.get(self._log.head)
        head_revision = row.mod_revision if row else 0
        if (
            self._member.has_revision_decreased
            or head_revision < self._last_record.revision <= revision
        ):
            raise NmmcpError("etcd has lost versions that it had acknowledged")
        cached_heads = self._cached_heads
        self._cached_heads = {}
        if head_revision <= self._last_record.revision:
            return
        head = read_record(row)
        for record in (read_record(cached_heads[key]) for key in sorted(cached_heads)):
            if record.version == self._last_record.version + 1 and not record.parts:
                self._replay_record(record, publish)
        tried_checkpoint = None
        while self._last_record.version < head.version:
            with suppress(TrimmedError):
                if self._last_record.version or self._log.checkpoint not in live:
                    for record in self._log.read_after(self._last_record, head.version):
                        self._replay_record(record, publish)
                    break
            if (checkpoint := self._log.read_newest(self._log.checkpoint)) == tried_checkpoint:
                raise TrimmedError
            tried_checkpoint = checkpoint
            with suppress(TrimmedError):
                if checkpoint.version > self._last_record.version:
                    delta = self._read_delta(checkpoint)
                    self._last_record = replace(
                        checkpoint, data=b"", revision=int(checkpoint.parent)
                    )
                    publish(delta)
        if self._last_record.revision < head_revision:
            raise NmmcpError(_FORKED_LOG)

    def _replay_record(self, record: Record, publish: Callable[[Delta], None]) -> None:
        if record.parent != self._last_record.id:
            raise NmmcpError(_FORKED_LOG)
        if record.format != 1:
            self._upgrade_state()
        delta = self._read_delta(record)
        self._advance(record)
        publish(delta)

    def _read_delta(self, record: Record) -> Delta:
        if self._ranges.first_unreplicated_version and not self._divergence:
            # Reserve first, since etcd may become unreachable right after this version.
            self._ranges.reserve_above(record.version)
        before = self._divergence.remote if self._divergence else self._ted.state
        return replay(before, record.version, unpack_tables(self._log.read_data(record)))

    # Checkpoints, plans and compaction.

    def publish_plan(self) -> None:
        self._plan_sharing.has_unshared_plan = True
        self._workers[1].wake()

    def request_plan(self) -> None:
        with suppress(EtcdError):
            if not self.get_term() and not self._member.error:
                self._etcd.run_transaction([], [put(self._replan_key)])

    def _run_maintenance(self, _: Budget) -> None:
        if self._member.error or self._corruption:
            return
        view = self._member.view
        live = view.rows
        with suppress(EtcdError):  # The next heartbeat retries.
            self._compactor.compact_if_due(view.revision)
        if self._divergence:
            return
        with suppress(EtcdError, TrimmedError):
            checkpoint = read_record(live.get(self._log.checkpoint))
            if checkpoint.revision > self._checkpoint_revision:
                self._checkpoint_revision = checkpoint.revision
                self._logged_bytes = 0
            plan = read_record(live.get(self._log.plan))
            if not (term := self.get_term()):
                self._plan_sharing.download_plan(plan, self._ted.state)
                return
            if (
                request := live.get(self._replan_key)
            ) and request.mod_revision > self._replan_revision:
                self._replan_revision = request.mod_revision
                self._plans.on_stale()
            self._plan_sharing.upload_plan(plan, self._build_fence(term))
            record_count = self._last_record.version - checkpoint.version
            log_bytes = max(self._logged_bytes, record_count * _RECORD_BYTES)
            is_due = log_bytes > max(CHECKPOINT_BYTES, checkpoint.size)
            if is_due and monotonic() > self._next_checkpoint_time:
                self._next_checkpoint_time = monotonic() + _CHECKPOINT_INTERVAL_SECONDS
                self._put_checkpoint(checkpoint)
            if is_range_nearly_exhausted(self._last_record.version):
                with self._ted.lock_for_replay() as publish:
                    self._start_divergence(publish)  # The merge continues the log in a new range.

    def _put_checkpoint(self, previous: Record) -> None:
        with self._ted.lock_for_replay():
            state = self._ted.state
            last = self._last_record
        is_due = previous.version < last.version == state.snapshot.version
        if is_due and self._log.put_checkpoint(previous, last, pack_tables(encode_state(state))):
            self._member.refresh()
