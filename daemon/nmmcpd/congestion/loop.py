"""Runs the rounds of congestion mitigation: on request, and after samples and network changes."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AsyncExitStack
from datetime import timedelta
from threading import Lock, Thread
from time import monotonic, sleep
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from nmmcp.api.congestion import Congestion, CongestionStatus, HoldReason, Mitigation
from nmmcp.api.limits import MITIGATION_TIMEOUT_SECONDS
from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.ted.maintenance import windows
from nmmcp.ted.maintenance.coverage import find_covered_links
from nmmcp.ted.tactical import InvalidListError, build_tactical_policy
from nmmcp.traffic.decisions import (
    MAX_NODES,
    MAX_TRACKED_LINKS,
    Measurement,
    NodePair,
    Outage,
    Restrictions,
)
from nmmcp.traffic.samples import Sample
from nmmcpd.congestion.child import Backlog, BacklogEntry, ControllerProcess
from nmmcpd.congestion.descriptions import assign_names, describe_change, describe_proposal
from nmmcpd.congestion.protocol import (
    Clear,
    Observation,
    Proposal,
    Refusal,
    Reset,
    RoundRequest,
    Table,
)
from nmmcpd.congestion.replay import ReplayDetector
from nmmcpd.congestion.settings import CongestionSettings, Mode
from nmmcpd.core.audit import Actor, attribute_writes_to
from nmmcpd.core.service import Service
from nmmcpd.core.tactical_installer import Installer, OutdatedDecisionError, Step
from nmmcpd.core.tactical_limits import ChangeLimits
from nmmcpd.core.tactical_tracker import Routing, StateTracker, Topology
from nmmcpd.core.workers import Worker

MAINTENANCE_LEAD_TIME = timedelta(minutes=15)
"""How long before its start a maintenance window counts as an outage."""

_ROUND_DEBOUNCE_SECONDS = 0.05
_SUPERVISION_DEBOUNCE_SECONDS = 0.01
_RETRY_SECONDS = 5.0
_MAX_IDLE_SECONDS = 2.0
"""The worker idles for as long as its last round took, up to this, so flaps use half a core."""
_MAX_SLEEP_SECONDS = 60.0
"""Windows follow the wall clock, which may be stepped during a sleep."""
_CONFIRMATION_WAIT_SECONDS = 2.0
"""How long a call waits for the head-ends to confirm an earlier round."""
_REPLAY_WAIT_SECONDS = 10.0
"""How long a replayed sample waits for its round. It is below the clients' default timeout."""
_POLL_SECONDS = 0.01
_MAX_ATTEMPTS = 4
_ACTOR = Actor("congestion mitigation", "internal")

log = logging.getLogger("nmmcpd")


class _Round(Struct, frozen=True):
    routing: Routing
    result: Mitigation
    steps: Sequence[Step] = ()


class _Trigger(Struct, frozen=True):
    """A change of any field makes a round due. A round's own changes must await the next sample."""

    sample_count: int
    topology: Topology
    outages: tuple[Outage, ...]
    restrictions: Restrictions
    """Without `max_changes`."""
    hold_reason: HoldReason | None


class _RoundInputs(Struct, frozen=True):
    trigger: _Trigger
    request: RoundRequest


class CongestionLoop:
    """Create it on the event loop. The controller's process starts with the first sample."""

    def __init__(
        self, service: Service, settings: CongestionSettings, cleanup: AsyncExitStack
    ) -> None:
        self._service = service
        self._settings = settings
        self._event_loop = asyncio.get_running_loop()
        self._tracker = StateTracker(service)
        self._limits = ChangeLimits()
        self._installer = Installer(service, self._tracker, self._limits)
        self._backlog = Backlog()
        self._replay_detector = ReplayDetector()
        self._sample_count = 0
        self._sampled_topology: Topology | None = None
        self._sample_epoch = service.traffic.store.epoch
        self._round_lock = Lock()
        self._process: ControllerProcess | None = None
        self._process_epoch: int | None = None
        """The epoch of the samples that the process has. It is None before its first round."""
        self._is_search_loaded = False
        self._last_trigger: _Trigger | None = None
        self._recommendation: Mitigation | None = None
        self._congested_links: list[str] = []
        self._error: str | None = None
        self._idle_until = 0.0
        cleanup.callback(self._close_process)
        self._round_worker = Worker("congestion", self._run_due_round, _ROUND_DEBOUNCE_SECONDS)
        cleanup.callback(self._round_worker.stop)
        self._supervisor = Worker(
            "confirmation", self._check_confirmations, _SUPERVISION_DEBOUNCE_SECONDS
        )
        cleanup.callback(self._supervisor.stop)
        self._tracker.on_change = self._wake_workers
        self._tracker.on_release = self._exclude_released_pair
        service.traffic.subscribe(self._add_sample)
        service.subscribe_to_role(self._apply_role)
        self._apply_role()

    def configure(self, settings: CongestionSettings) -> None:
        self._settings = settings
        self._last_trigger = None
        self._wake_workers()

    def get_status(self) -> CongestionStatus:
        routing = self._tracker.routing
        hold_reason = self._get_hold_reason()
        runs_rounds = self._settings.mode is not Mode.OFF and self._service.get_term()
        is_recommending = runs_rounds and self._settings.mode is Mode.RECOMMEND
        return {
            "mode": self._settings.mode.value,
            "threshold": self._settings.mitigation.threshold,
            "policies": len(routing.policies),
            "hold_reason": hold_reason,
            "unconfirmed": routing.list_unconfirmed(),
            "congested_links": self._congested_links if runs_rounds else [],
            "recommendation": self._recommendation if is_recommending and not hold_reason else None,
            "search_loaded": self._is_search_loaded,
            "error": self._error,
        }

    def describe(self) -> Congestion:
        return {**self.get_status(), "recent_changes": [*self._installer.recent_changes.copy()]}

    def mitigate(self, is_dry_run: bool, recommendation_id: str | None = None) -> Mitigation:
        if not (is_dry_run or self._service.get_term()):
            message = "this member is a follower; call mitigate_congestion on the leader"
            raise NmmcpError(message, ErrorCode.CONFLICT)
        deadline = monotonic() + _CONFIRMATION_WAIT_SECONDS
        while self._installer.is_busy and monotonic() < deadline:
            sleep(_POLL_SECONDS)
        with self._round_lock:
            if is_dry_run:
                result = self._compute_round().result
                _require_recommendation(result, recommendation_id)
                return result
            try:
                return self._apply_round(recommendation_id)
            except NmmcpError:
                self._last_trigger = None  # The worker must still recommend or apply this round.
                self._wake_workers()
                raise

    def wait_for_replayed_round(self) -> None:
        is_due = self._settings.mode is Mode.AUTO and self._replay_detector.has_replayed_sample
        if is_due and self._service.get_term() and not self._installer.is_busy:
            thread = Thread(target=self._run_automatic_round, name="replay")
            thread.start()
            thread.join(_REPLAY_WAIT_SECONDS)

    # Triggers.

    def _apply_role(self) -> None:
        self._limits.merge_stored(self._service.state.records)
        self._wake_workers()

    def _wake_workers(self) -> None:
        if self._tracker.routing.policies or self._installer.is_busy:
            self._supervisor.wake()
        if self._sample_count and self._settings.mode is not Mode.OFF:
            self._round_worker.wake()

    def _exclude_released_pair(self, pair: NodePair) -> None:
        if self._service.get_term():  # A follower also sees the leader's withdrawals here.
            self._limits.exclude_pair(pair)
            self._supervisor.wake()  # It stores the exclusion.

    def _add_sample(self, sample: Sample) -> None:
        epoch = self._service.traffic.store.epoch
        is_rewound = epoch != self._sample_epoch
        if is_rewound:
            self._backlog.take_entries()
            self._sample_epoch = epoch
        self._limits.advance_time(sample.time, is_rewound)
        routing = self._tracker.routing
        self._replay_detector.add_sample(sample, len(routing.topology.network.links), is_rewound)
        measurement = Measurement(
            time=sample.time,
            link_rates=sample.links,
            policy_rates=sample.policies,
            demand_rates=sample.demands,
        )
        observation = Observation(measurement, routing.list_installed())
        self._backlog.append(BacklogEntry(observation, routing.topology))
        self._sampled_topology = routing.topology
        self._sample_count += 1
        self._wake_workers()

    def _check_confirmations(self, _: Budget) -> None:
        was_busy = self._installer.is_busy
        try:
            with attribute_writes_to(_ACTOR):
                self._supervisor.next_run_seconds = self._installer.check_confirmations(
                    self._settings.confirmation_seconds, self._is_source_lost()
                )
        except NmmcpError as error:
            log.warning("a tactical change could not be undone, and is retried: %s", error)
            self._supervisor.next_run_seconds = _RETRY_SECONDS
        if was_busy and not self._installer.is_busy:
            self._wake_workers()

    def _run_due_round(self, _: Budget) -> None:
        mode = self._settings.mode
        if mode is Mode.OFF:
            return
        if not self._service.get_term() or self._installer.is_busy:
            if self._process is None and self._is_size_supported():
                with self._round_lock:
                    self._start_process()  # The search is then loaded before a failover.
            return
        if (start_time := monotonic()) < self._idle_until:
            self._round_worker.next_run_seconds = self._idle_until - start_time
            return
        is_finished = self._run_automatic_round()
        now = monotonic()
        self._idle_until = now + min(now - start_time, _MAX_IDLE_SECONDS)
        self._round_worker.next_run_seconds = (
            self._get_seconds_until_outage() if is_finished else _RETRY_SECONDS
        )

    def _run_automatic_round(self) -> bool:
        """Recommend or apply a round, if one is due. Return False if it must be retried."""
        try:
            with self._round_lock, attribute_writes_to(_ACTOR):
                if not self._may_need_changes():
                    self._recommendation = None
                    self._congested_links = []
                elif self._get_inputs(self._tracker.routing).trigger == self._last_trigger:
                    return True
                elif self._settings.mode is Mode.AUTO:
                    self._apply_round(None)
                else:
                    result = self._compute_round(is_recorded=True).result
                    self._recommendation = result if result["changes"] else None
        except NmmcpError as error:
            if self._error != str(error) and not self._service.stop_budget.stop[0]:
                log.warning("a round of congestion mitigation failed: %s", error)
            self._error = str(error)
            self._recommendation = None
            self._last_trigger = None
            return error.code == ErrorCode.TOO_LARGE
        self._error = None
        return True

    def _may_need_changes(self) -> bool:
        """Return False if a round would certainly change nothing, so that it need not run."""
        routing = self._tracker.routing
        # The controller estimates from every sample here, so a backlog would delay relief.
        if len(routing.topology.network.links) <= MAX_TRACKED_LINKS:
            return True
        if not self._is_search_loaded and self._is_size_supported():
            return True
        if routing.policies or routing.topology is not self._sampled_topology:
            return True
        measurements = self._service.traffic.get_measurements()
        is_congested = measurements.peak_utilisation > self._settings.mitigation.threshold
        return is_congested or not measurements.has_link_rates or bool(self._list_outages())

    def _is_size_supported(self) -> bool:
        return len(self._tracker.routing.topology.network.nodes) <= MAX_NODES

    # Rounds. The caller holds `_round_lock`.

    def _apply_round(self, recommendation_id: str | None) -> Mitigation:
        for _ in range(_MAX_ATTEMPTS):
            decided = self._compute_round(is_recorded=True)
            result = decided.result
            _require_recommendation(result, recommendation_id)
            if decided.steps:
                if self._is_source_lost():
                    continue
                try:
                    version = self._installer.start_steps(decided.routing, decided.steps, result)
                except OutdatedDecisionError:
                    continue
                result["version"] = version
                self._supervisor.wake()
            self._recommendation = None
            return result
        raise OutdatedDecisionError

    def _compute_round(self, is_recorded: bool = False) -> _Round:
        """With `is_recorded`, the status shows the round, and the worker does not repeat it."""
        routing = self._tracker.routing
        inputs = self._get_inputs(routing)
        hold_reason = inputs.trigger.hold_reason
        proposal = Proposal()
        if hold_reason not in ("no_samples", "source_lost"):
            proposal = self._find_valid_proposal(routing, inputs.request)
        state = self._service.state
        names = assign_names(state, proposal.changes)
        result = describe_proposal(proposal, names, state.snapshot.version)
        if hold_reason:
            result["hold_reason"] = hold_reason
        if is_recorded:
            self._last_trigger = inputs.trigger
            self._congested_links = result["congested_links"]
        steps = [[describe_change(change, names) for change in step] for step in proposal.steps]
        return _Round(routing, result, steps)

    def _get_inputs(self, routing: Routing) -> _RoundInputs:
        settings = self._settings
        restrictions = Restrictions(
            excluded_pairs=self._limits.get_excluded_pairs(),
            excluded_sources=self._limits.get_excluded_sources(),
        )
        # In a cluster, any head-end may be tried: its session may be with another member.
        if routing.tracks_installation and not self._service.member_id:
            peers = self._call_on_event_loop(self._service.list_peers)
            depths = {
                peer["node"]: peer["max_sid_depth"] for peer in filter(_can_install_policies, peers)
            }
            restrictions = replace(
                restrictions,
                excluded_sources=frozenset(routing.topology.network.nodes).difference(depths),
                max_sid_depths={node: depth for node, depth in depths.items() if depth},
            )
        hold_reason = self._get_hold_reason()
        outages = self._list_outages()
        trigger = _Trigger(self._sample_count, routing.topology, outages, restrictions, hold_reason)
        remaining_count = settings.max_hourly_changes - self._limits.count_recent_changes()
        max_changes = 0 if hold_reason else min(settings.mitigation.max_changes, remaining_count)
        request = RoundRequest(
            settings=settings.mitigation,
            tactical_policies=routing.list_installed(),
            outages=outages,
            restrictions=replace(restrictions, max_changes=max_changes),
            needs_steps=routing.tracks_installation,
        )
        return _RoundInputs(trigger, request)

    def _find_valid_proposal(self, routing: Routing, request: RoundRequest) -> Proposal:
        """The database has the last word on a list, so repeat the round without invalid ones."""
        for _ in range(_MAX_ATTEMPTS):
            proposal = self._request_proposal(routing.topology, request)
            invalid_pairs = self._find_invalid_pairs(proposal)
            if not invalid_pairs or self._tracker.routing.topology is not routing.topology:
                return proposal
            excluded_pairs = request.restrictions.excluded_pairs | invalid_pairs
            restrictions = replace(request.restrictions, excluded_pairs=excluded_pairs)
            request = replace(request, restrictions=restrictions)
        request = replace(request, restrictions=replace(request.restrictions, max_changes=0))
        return self._request_proposal(routing.topology, request)

    def _find_invalid_pairs(self, proposal: Proposal) -> set[NodePair]:
        snapshot = self._service.snapshot
        pairs = set()
        for change in proposal.changes:
            try:
                if change.segments:
                    build_tactical_policy(snapshot, "", change.src, change.dst, change.segments, 0)
            except InvalidListError:
                pairs.add((change.src, change.dst))
        return pairs

    def _request_proposal(self, topology: Topology, request: RoundRequest) -> Proposal:
        process = self._start_process()
        try:
            if (epoch := self._sample_epoch) != self._process_epoch:
                process.send_message(Reset())
            process.send_message(self._settings.mitigation)
            is_complete, policies = self._tracker.take_changed_policies(self._process_epoch is None)
            if is_complete:
                process.send_message(Clear(Table.OTHER_POLICIES))
            process.send_entries(Table.OTHER_POLICIES, policies)
            self._process_epoch = epoch
            for entry in self._backlog.take_entries():
                process.send_topology(entry.topology)
                process.send_message(entry.observation)
            process.send_topology(topology)
            process.send_message(request)
            budget = self._service.stop_budget.limit_to(MITIGATION_TIMEOUT_SECONDS)
            reply = process.read_reply(budget)
        except BaseException:
            self._close_process()
            raise
        if isinstance(reply, Refusal):
            raise NmmcpError(reply.message, reply.code)
        self._is_search_loaded = reply.is_search_loaded
        return reply

    def _start_process(self) -> ControllerProcess:
        """Return the running process, or else a new one."""
        if self._process is None or not self._process.is_running:
            self._close_process()
            self._process = ControllerProcess()
        return self._process

    def _close_process(self) -> None:
        if self._process:
            self._process.close()
        self._process = None
        self._process_epoch = None
        self._is_search_loaded = False

    # Inputs.

    def _is_source_lost(self) -> bool:
        return bool(self._service.traffic.list_alerts())

    def _get_hold_reason(self) -> HoldReason | None:
        if self._is_source_lost():
            return "source_lost"
        if not self._sample_count:
            return "no_samples"
        if self._installer.is_busy:
            return "unconfirmed"
        if self._limits.count_recent_changes() >= self._settings.max_hourly_changes:
            return "hourly_limit"
        return None

    def _list_outages(self) -> tuple[Outage, ...]:
        """An active window only drains its links, and the work may take them down at any time."""
        state = self._service.state
        now = windows.get_utc_time()
        get_up_link = state.snapshot.network.get_up_link
        outages = []
        for window in windows.WINDOWS.get_all(state.records).values():
            if window.start - MAINTENANCE_LEAD_TIME <= now and not window.has_ended(now):
                links = sorted(filter(get_up_link, find_covered_links(window, state.snapshot)))
                outages += [Outage(name=window.name, links=tuple(links))] if links else []
        return tuple(outages)

    def _get_seconds_until_outage(self) -> float | None:
        now = windows.get_utc_time()
        delays = [
            (window.start - MAINTENANCE_LEAD_TIME - now).total_seconds()
            for window in windows.WINDOWS.get_all(self._service.state.records).values()
        ]
        return min((min(delay, _MAX_SLEEP_SECONDS) for delay in delays if delay > 0), default=None)

    def _call_on_event_loop[T](self, function: Callable[[], T]) -> T:
        future = Future[T]()
        self._event_loop.call_soon_threadsafe(lambda: future.set_result(function()))
        while self._service.stop_budget.get_remaining_seconds() > 0:
            try:
                return future.result(_ROUND_DEBOUNCE_SECONDS)
            except TimeoutError:
                continue
        raise NmmcpError("the daemon is stopping", ErrorCode.UNAVAILABLE)


def _can_install_policies(peer: Mapping[str, Any]) -> bool:
    is_ready = peer["protocol"] == "pcep" and peer["state"] == "up" and peer["node"]
    return bool(is_ready and peer["may_initiate"] and "sr" in peer["setups"])


def _require_recommendation(result: Mitigation, recommendation_id: str | None) -> None:
    if recommendation_id not in (None, result["recommendation"]):
        raise NmmcpError(
            f"if_recommendation is {format_value(recommendation_id)}, but the changes are now "
            f"those of {format_value(result['recommendation'])}; read them again",
            ErrorCode.CONFLICT,
        )
