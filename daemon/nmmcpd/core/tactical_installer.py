"""Applies tactical changes step by step, and undoes those that a head-end does not take.

The remaining steps are only in memory. If they are lost or outdated, the next round starts from
the policies in place.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from threading import Lock
from time import monotonic

from msgspec import Struct
from msgspec.structs import replace

from nmmcp.api.congestion import AppliedChange, Mitigation, TacticalChange
from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.policies.model import TACTICAL, InstallState, Policy
from nmmcp.ted.tactical import InvalidListError, put_tactical_policy
from nmmcp.ted.transaction import Transaction
from nmmcp.ted.writes import Executors, Result, Write, run_write
from nmmcp.traffic.decisions import Reason
from nmmcp.traffic.samples import format_sample_time
from nmmcpd.core.service import Service
from nmmcpd.core.tactical_limits import ChangeLimits
from nmmcpd.core.tactical_tracker import Routing, StateTracker, Topology, get_pair, mark_own_writes

MAX_RECENT_CHANGES = 500

_CAUSES = {
    Reason.CONGESTION: "link {link} was congested",
    Reason.OUTAGE: "link {link} would be congested during the maintenance {maintenance}",
    Reason.INVALID_PATH: "its segment list was no longer valid",
    Reason.SUPERSEDED: "another policy steers its traffic",
    Reason.REGRESSION: "an earlier change raised the load of link {link}",
    Reason.NOT_NEEDED: "no link would be congested without it",
}

log = logging.getLogger("nmmcpd")

type Step = Sequence[TacticalChange]


class OutdatedDecisionError(NmmcpError):
    def __init__(self) -> None:
        message = "the network or its policies changed during the round, so nothing was changed"
        super().__init__(f"{message}; try again", ErrorCode.CONFLICT)


class _RemainingSteps(Struct, frozen=True):
    steps: Sequence[Step]
    topology: Topology
    term: int


class Installer:
    """It is thread-safe."""

    def __init__(self, service: Service, tracker: StateTracker, limits: ChangeLimits) -> None:
        self.recent_changes = deque[AppliedChange](maxlen=MAX_RECENT_CHANGES)
        self._service = service
        self._tracker = tracker
        self._limits = limits
        self._executors = Executors(
            change=lambda run: service.store.write(run, "leader"),
            reroute=lambda run: service.store.write(run, "network"),
        )
        self._remaining: _RemainingSteps | None = None
        self._unconfirmed_since: dict[str, float] = {}
        self._lock = Lock()

    @property
    def is_busy(self) -> bool:
        """Whether a change awaits its head-end, or its turn."""
        return bool(self._remaining or self._tracker.routing.list_unconfirmed())

    def start_steps(self, routing: Routing, steps: Sequence[Step], result: Mitigation) -> int:
        """Apply the first of `steps`, or all if no head-end confirms them. Return the version.

        Raise OutdatedDecisionError unless `routing`, on which they were decided, still holds.
        """
        first_steps = steps[:1] if routing.tracks_installation else steps

        def apply(transaction: Transaction) -> Result:
            current = self._tracker.routing
            if current.topology is not routing.topology or current.list_unconfirmed():
                raise OutdatedDecisionError
            if current.installed != routing.installed:
                raise OutdatedDecisionError
            _apply_changes(transaction, (change for step in first_steps for change in step))
            return dict(result)

        with self._lock:
            version = self._execute_steps(apply, first_steps)
            if later_steps := steps[len(first_steps) :]:
                term = self._service.get_term()
                self._remaining = _RemainingSteps(later_steps, routing.topology, term)
        return version

    def check_confirmations(self, timeout_seconds: float, is_frozen: bool) -> float | None:
        """Undo failed changes, or apply the next step. Return the seconds until the next run."""
        with self._lock:
            if not self._service.get_term():
                self._remaining = None
                self._unconfirmed_since = {}
                return None
            if self._limits.has_unstored_exclusions:
                self._execute_write(lambda _: {})
            routing = self._tracker.routing
            now = monotonic()
            self._unconfirmed_since = {
                name: self._unconfirmed_since.get(name, now) for name in routing.list_unconfirmed()
            }
            for name, since in [*self._unconfirmed_since.items()]:
                policy = routing.policies.get(name)
                is_rejected = policy and policy.primary.install_state is InstallState.REJECTED
                if is_rejected or now >= since + timeout_seconds:
                    self._remaining = None
                    if policy:
                        self._undo_change(policy)
                    else:
                        self._tracker.discard_withdrawn(name)
                    del self._unconfirmed_since[name]
                    return 0
            if self._unconfirmed_since:
                return min(self._unconfirmed_since.values()) + timeout_seconds - now
            if is_frozen:
                self._remaining = None
            if remaining := self._remaining:
                self._apply_next_step(remaining)
                return 0
            return None

    def _apply_next_step(self, remaining: _RemainingSteps) -> None:
        step, *later_steps = remaining.steps

        def apply(transaction: Transaction) -> Result:
            is_same_topology = self._tracker.routing.topology is remaining.topology
            if not is_same_topology or self._service.get_term() != remaining.term:
                raise OutdatedDecisionError
            excluded_pairs = self._limits.get_excluded_pairs()
            if any((change["src"], change["dst"]) in excluded_pairs for change in step):
                raise OutdatedDecisionError
            _apply_changes(transaction, step)
            return {}

        try:
            self._execute_steps(apply, [step])
        except NmmcpError as error:
            log.info("the remaining tactical changes are dropped: %s", error)
            later_steps = []
        self._remaining = replace(remaining, steps=later_steps) if later_steps else None

    def _execute_steps(self, apply: Callable[[Transaction], Result], steps: Sequence[Step]) -> int:
        version = self._execute_write(apply, sum(map(len, steps)))
        time = format_sample_time(self._limits.sample_time or 0.0)
        for step in steps:
            self._limits.record_changes(len(step))
            self.recent_changes.extend([{"time": time, "change": change} for change in step])
        return version

    def _execute_write(self, apply: Callable[[Transaction], Result], change_count: int = 0) -> int:
        def apply_and_store_limits(transaction: Transaction) -> Result:
            result = apply(transaction)
            self._limits.has_unstored_exclusions = False
            if self._service.store.is_durable:
                self._limits.store(transaction.records, change_count)
            return result

        write = Write(apply_and_store_limits, if_changed=True)
        with mark_own_writes():
            result = run_write(self._service.ted, write, self._executors)
        return int(result["version"])

    def _undo_change(self, policy: Policy) -> None:
        """Return `policy` to the list that its head-end has, or else withdraw it."""
        candidate_path = policy.primary
        cause = "its head-end did not confirm it in time"
        if candidate_path.install_state is InstallState.REJECTED:
            cause = f"its head-end rejected it: {candidate_path.install_error}"
        installed = self._tracker.routing.installed.get(policy.name)
        segments = installed.segments if installed else ()
        if [*segments] == policy.request["explicit_segments"]:  # An earlier undo has failed.
            segments = ()
        src, dst = get_pair(policy)

        def apply(transaction: Transaction) -> Result:
            if transaction.policies.get(policy.name) == policy:
                self._limits.exclude_pair((src, dst))
                if self._service.store.is_shared and candidate_path.install_state is None:
                    self._limits.exclude_source(src)  # No member has a session with it.
                try:
                    put_tactical_policy(transaction, policy.name, src, dst, segments, cause)
                except InvalidListError:
                    put_tactical_policy(transaction, policy.name, src, dst, [], cause)
            return {}

        log.warning("the change to %s is undone, since %s", format_value(policy.name), cause)
        self._execute_write(apply)


def _apply_changes(transaction: Transaction, changes: Iterable[TacticalChange]) -> None:
    transaction.cause = "congestion mitigation changed the tactical policies"
    # Of a policy's changes in several steps, the last one counts.
    for name, change in {change["name"]: change for change in changes}.items():
        src, dst = change["src"], change["dst"]
        if change["action"] == "add" and _has_other_policy(transaction, src, dst):
            raise OutdatedDecisionError
        put_tactical_policy(
            transaction, name, src, dst, change["segments"], _describe_cause(change)
        )


def _has_other_policy(transaction: Transaction, src: str, dst: str) -> bool:
    """Return whether a policy that is not tactical has a path from `src` to `dst`."""
    names = transaction.holders.find_names(transaction.snapshot.list_incident_links(src))
    return any(
        policy.origin != TACTICAL and (policy.request["src"], policy.endpoint) == (src, dst)
        for policy in map(transaction.policies.__getitem__, names)
    )


def _describe_cause(change: TacticalChange) -> str:
    template = _CAUSES[Reason(change["reason"])]
    return template.format(link=change["link"], maintenance=change.get("maintenance"))
