"""The steps that every client's write goes through.

1. A retry gets the result that is stored under its `request_id`.
2. A drain is first tried on a copy, and is refused if it strands a policy.
3. The change is committed and published, with no search for other policies.
4. The policies that it queued are decided in later versions. The result has the last of those,
   unless it is a search's answer, which names the version in which it holds.

A dry run takes steps 3 and 4 on a copy of the database.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from msgspec import Struct
from msgspec.structs import replace

from nmmcp.errors import ErrorCode, NmmcpError, UnsavedError
from nmmcp.network import fields
from nmmcp.policies.events import PathEvent
from nmmcp.policies.model import InstallState, Role
from nmmcp.policies.reoptimization import predict_later_moves
from nmmcp.policies.reoptimizer import Pacing
from nmmcp.ted.outcome import StrandedPoliciesError, list_stranded, summarize_outcome
from nmmcp.ted.queue import Executor, QueueDrainer, execute_directly
from nmmcp.ted.requests import (
    MAX_RETAINED_EVENTS,
    RequestKey,
    current_request,
    find_result,
    store_result,
)
from nmmcp.ted.state import Delta, State
from nmmcp.ted.transaction import Transaction

if TYPE_CHECKING:
    from nmmcp.ted.database import Ted

RETRY_SECONDS = 5.0
"""How long a write waits for searches that timed out. They continue in the background."""

_MAX_UNLOCKED_GUARD_ATTEMPTS = 2

type Result = dict[str, Any]


class Write(Struct, frozen=True):
    apply: Callable[[Transaction], Result]
    """Makes the change and returns the result's fields. It may run more than once."""
    if_version: int | None = None
    dry_run: bool | None = False
    detail: bool | None = False
    """Whether the result lists what happened to the policies."""
    previews_outcome: bool = True
    """If False, a dry run returns only the fields from `apply`."""
    force: bool | None = False
    is_guarded: bool = False
    """Whether it needs `force` to strand a policy even if it adds no drain."""
    if_changed: bool = False
    """Whether it makes a version only if it changes a policy or a record."""
    sets_version: bool = False
    """Whether `apply` returns a `version` in which its result holds, unlike later versions."""
    prepare: Callable[[State], None] | None = None
    """Slow work that precedes `apply`, without the write lock."""


class Executors(Struct, frozen=True):
    change: Executor = execute_directly
    reroute: Executor = execute_directly


class _GuardNeededError(Exception):
    """The transaction must first be tried on a copy of the state that it began on."""


def run_write(
    ted: Ted, write: Write, executors: Executors | None = None, pacing: Pacing | None = None
) -> Result:
    """Make or, with `write.dry_run`, preview a write. `pacing` is for the preview's `later`."""
    if write.dry_run:
        return preview_write(ted, write, pacing or Pacing())
    return _WriteRun(ted, write, executors or Executors(), current_request.get()).run()


def preview_write(ted: Ted, write: Write, pacing: Pacing | None = None) -> Result:
    """Return what `write` would do. With `pacing`, add the re-optimisations that would follow."""
    copy = ted.copy()
    before = copy.state
    run = simulate_write(copy, write)
    result = run.build_result(copy.state)
    if pacing is not None and write.previews_outcome and run.deltas:
        later_events = predict_later_moves(copy, run.deltas[0], pacing.margin)
        if pacing.after:
            result["later"] = sorted({event.name for event in later_events})
        else:
            names = [*run.affected_names, *(event.name for event in later_events)]
            result |= summarize_outcome(before.policies, copy.state.policies, set(names))
            result["later"] = []
        result["events"] += [event.to_map() for event in later_events]
    return result | {"version": before.snapshot.version}


def simulate_write(copy: Ted, write: Write) -> _WriteRun:
    """Run `write` on `copy` to its end, assuming that the routers confirm every change."""
    run = _WriteRun(
        copy, replace(write, dry_run=False, force=True, detail=write.previews_outcome), Executors()
    )
    initial_loads = copy.state.loads
    run.run()
    while True:
        with copy.begin_transaction(if_changed=True) as transaction:
            _confirm_installations(transaction, run.affected_names)
            # The LSP of a released policy keeps its bandwidth until its router has removed it.
            for name in [name for name in transaction.loads if name not in initial_loads]:
                transaction.set_loads({name: None})
        if not transaction.has_policy_changes:
            return run
        run.drain_queue()


def _confirm_installations(transaction: Transaction, names: Sequence[str]) -> None:
    for name in names:
        for role in Role if name in transaction.policies else ():
            policy = transaction.policies[name]
            candidate_path = policy.get_candidate_path(role)
            if candidate_path.install_state is InstallState.PENDING and not policy.pending:
                confirmed = replace(
                    candidate_path,
                    installed=candidate_path.intended,
                    in_flight=(),
                    install_state=InstallState.INSTALLED,
                )
                transaction.store(policy.copy_with_candidate_path(role, confirmed))


class _WriteRun:
    def __init__(
        self, ted: Ted, write: Write, executors: Executors, request: RequestKey | None = None
    ) -> None:
        self._ted = ted
        self._write = write
        self._executors = executors
        self._request = request
        self._before = ted.state
        self._result: Result = {}
        self._affected_names: dict[str, None] = {}
        self._guarded_state: State | None = None
        self.deltas: list[Delta] = []
        """The change itself, without the reroutes. Empty if it made no version."""
        self._events: list[PathEvent] = []
        self._version = ted.state.snapshot.version

    @property
    def affected_names(self) -> Sequence[str]:
        return list(self._affected_names)

    def run(self) -> Result:
        try:
            if (first_result := self._executors.change(self._commit_change)) is not None:
                return dict(first_result)
        except UnsavedError:
            self.drain_queue()
            raise
        if self.deltas:
            self.drain_queue()
        return self.build_result(self._ted.state)

    def drain_queue(self) -> None:
        if not self._ted.state.queue:
            return
        drainer = QueueDrainer(self._ted, self._executors.reroute, self._record_batch)
        try:
            with self._ted.observe(self._collect_events):
                drainer.drain_ready(self._ted.queue_budget)
                retry_budget = self._ted.queue_budget.limit_to(RETRY_SECONDS)
                while self._has_undecided_policies() and retry_budget.get_remaining_seconds() > 0:
                    if not drainer.retry_undecided(retry_budget):
                        break
                    drainer.drain_ready(self._ted.queue_budget)
        except NmmcpError as error:
            # Without a quorum the change itself is made, and a worker does the rest.
            if error.code != ErrorCode.UNAVAILABLE:
                raise

    def build_result(
        self, after: State | Transaction, pending_events: Sequence[PathEvent] = ()
    ) -> Result:
        version = after.version if isinstance(after, Transaction) else self._version
        result = self._result | ({} if self._write.sets_version else {"version": version})
        if self._write.detail:
            names = self._affected_names.keys() | {event.name for event in pending_events}
            result |= summarize_outcome(self._before.policies, after.policies, names)
            result["events"] = [event.to_map() for event in (*self._events, *pending_events)]
        return result

    def _has_undecided_policies(self) -> bool:
        return any(name in self._affected_names for name in self._ted.state.queue)

    def _commit_change(self) -> Result | None:
        """Return the first result if this is a retry, and otherwise None."""
        for _ in range(_MAX_UNLOCKED_GUARD_ATTEMPTS):
            with suppress(_GuardNeededError):
                return self._try_change()
            self._check_no_policy_is_stranded()
        with self._ted.lock:  # Other writers keep changing the state that the guard has checked.
            self._check_no_policy_is_stranded()
            return self._try_change()

    def _try_change(self) -> Result | None:
        write, request = self._write, self._request
        if request and (first_result := find_result(self._ted.state.records, request)):
            return first_result
        if write.prepare:
            write.prepare(self._ted.state)
        with self._ted.lock, self._ted.observe(self.deltas.append):
            if request and (first_result := find_result(self._ted.state.records, request)):
                return first_result
            self._before = self._ted.state
            self._version = self._before.snapshot.version
            _check_version(self._before, write.if_version)
            with self._ted.begin_transaction(write.if_changed) as transaction:
                self._result = write.apply(transaction)
                if self._needs_guard(transaction):
                    raise _GuardNeededError
                if request and (not write.if_changed or transaction.has_changes):
                    self._store_result(transaction)
            if self.deltas:
                (delta,) = self.deltas
                self._affected_names = dict.fromkeys(delta.policies)
                self._affected_names.update(
                    (name, None)
                    for name, entry in delta.after.queue.items()
                    if entry is not delta.before.queue.get(name)
                )
                self._collect_events(delta)
                self._version = delta.after.snapshot.version
        return None

    def _needs_guard(self, transaction: Transaction) -> bool:
        if self._write.force or transaction.must_apply or not transaction.touched_policies:
            return False
        is_checked = self._guarded_state is transaction.before
        return not is_checked and (self._write.is_guarded or transaction.adds_drain)

    def _check_no_policy_is_stranded(self) -> None:
        copy = self._ted.copy()
        before = copy.state
        run = simulate_write(copy, self._write)
        if stranded := list_stranded(before.policies, copy.state.policies, run.affected_names):
            raise StrandedPoliciesError(stranded)
        self._guarded_state = before

    def _record_batch(self, transaction: Transaction) -> None:
        self._affected_names.update(transaction.touched_policies)
        is_last_batch = not any(entry.is_ready for entry in transaction.queue.values())
        is_small = not self._write.detail or len(self._events) <= MAX_RETAINED_EVENTS
        if self._request and (is_last_batch or is_small):
            self._store_result(transaction)

    def _store_result(self, transaction: Transaction) -> None:
        assert self._request is not None
        pending_events = list(transaction.build_events()) if self._write.detail else []
        result = self.build_result(transaction, pending_events)
        store_result(transaction.records, self._request, result)

    def _collect_events(self, delta: Delta) -> None:
        """Another thread's batch may decide a policy that this write has queued."""
        if any(name in self._affected_names for name in delta.policies):
            self._version = delta.after.snapshot.version
            self._events += (event for event in delta.events if event.name in self._affected_names)


def _check_version(state: State, if_version: object) -> None:
    version = state.snapshot.version
    if if_version is not None and fields.read_integer("if_version", if_version) != version:
        message = f"if_version is {if_version}, but the version is {version}; read it again"
        raise NmmcpError(message, ErrorCode.CONFLICT)
