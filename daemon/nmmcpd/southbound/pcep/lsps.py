"""Synchronises routers' LSPs with the policies. One thread calls all of `LspTable`'s methods.

Messages and state changes only mark work in the database. `reconcile` then does it in order: it
adopts delegated LSPs, adds LSPs for other policies, and drives each marked LSP's state machine.
Last, one transaction records what is installed and grants the updates, which are then sent. One
call of `reconcile` is a review.
"""

from collections import deque
from math import inf

from nmmcp.errors import NmmcpError
from nmmcp.policies.retention import RELEASED_PREFIX
from nmmcp.policies.state_machine import WAITING_STATES, LspEvent, LspState
from nmmcp.ted.installation import Grant, needs_recording
from nmmcp.ted.ownership import OWNERS
from nmmcp.ted.state import Delta
from nmmcpd.core.audit import attribute_writes_to, build_router_actor
from nmmcpd.core.service import Service
from nmmcpd.southbound.pcep.adoption import Adopter
from nmmcpd.southbound.pcep.changes import Change, summarise_delta
from nmmcpd.southbound.pcep.database import Fallback, LspDatabase
from nmmcpd.southbound.pcep.initiation import Initiator
from nmmcpd.southbound.pcep.membership import Membership
from nmmcpd.southbound.pcep.messages import PcErr, Report
from nmmcpd.southbound.pcep.peers import Adoption, Lsp, Peer
from nmmcpd.southbound.pcep.reconciler import LspReconciler, apply_local_event
from nmmcpd.southbound.pcep.reports import ReportRecorder
from nmmcpd.southbound.pcep.statuses import build_installation

STATE_TIMEOUT_SECONDS = 600
"""How long a lost session, or an update that is never answered, holds bandwidth."""
RESEND_SECONDS = 60
_ADOPTION_RETRY_SECONDS = 0.5
_DEFERRAL_SECONDS = 0.02


class LspTable:
    def __init__(self, service: Service, now: float) -> None:
        self._service = service
        self._database = LspDatabase()
        self.peers = self._database.peers
        self._membership = Membership(service, self._database)
        self._initiator = Initiator(service, self._database)
        self._adopter = Adopter(service, self._database, self._membership)
        self._recorder = ReportRecorder(self._database, self._initiator)
        self._changes: deque[Change] = deque()
        self._timers: deque[tuple[float, Peer, Lsp]] = deque()
        self._waiting: dict[Lsp, Peer] = {}
        self._has_deferred_requests = False
        self._now = now
        self._sweep_times = deque([now + STATE_TIMEOUT_SECONDS])
        self._mark_all_policies(Fallback.SUSPEND)
        service.subscribe(self._handle_delta)

    def connect(self, peer: Peer) -> None:
        if former := self.peers.get(peer.address):
            self._end_session(former, expires_at=0)
            peer.sent_sr_policies = former.sent_sr_policies
        self.peers[peer.address] = peer
        self._initiator.invalidate_head_ends()
        if not peer.open.is_stateful:
            self._end_synchronisation(peer)

    def disconnect(self, peer: Peer, now: float) -> None:
        if self.peers.get(peer.address) is peer:
            self._end_session(peer, now + (STATE_TIMEOUT_SECONDS if peer.open.is_stateful else 0))

    def handle_error(self, peer: Peer, error: PcErr) -> None:
        self._recorder.record_error(peer, error)

    def handle_report(self, peer: Peer, report: Report) -> None:
        self._initiator.invalidate_head_ends()  # A report may identify the peer's node.
        if report.plsp_id == 0:
            self._end_synchronisation(peer)
        else:
            self._recorder.record_report(peer, report)

    def reconcile(self, now: float) -> float | None:
        """Act on all that has changed. Return the seconds until the next review is due, if any."""
        self._now = now
        if self._membership.refresh(now):
            self._take_over_policies()
        self._expire_sessions()
        self._expire_timers()
        if self._has_deferred_requests:  # A search that finds nothing publishes no change.
            self._has_deferred_requests = False
            self._retry_waiting_lsps()
        self._take_changes()
        self._adopter.update_policies()
        self._take_changes()
        self._initiator.add_missing_lsps(self._service.state, self._membership.may_write)
        self._reconcile_dirty_lsps()
        return self._get_next_delay()

    def _handle_delta(self, delta: Delta) -> None:
        """Called on the writer's thread."""
        self._changes.append(summarise_delta(delta, bool(self.peers)))

    def _end_session(self, peer: Peer, expires_at: float) -> None:
        peer.expires_at = expires_at
        self._initiator.invalidate_head_ends()
        for lsp in peer.lsps.values():
            apply_local_event(lsp, LspEvent.SESSION_DOWN)
        self._mark_policies_of(peer, Fallback.SUSPEND)

    def _end_synchronisation(self, peer: Peer) -> None:
        peer.is_synchronised = True
        peer.dirty |= dict.fromkeys(peer.lsps.values())
        self._adopter.revoke_unreported(peer)
        self._mark_policies_of(peer, Fallback.CLEAR)

    def _mark_policies_of(self, peer: Peer, fallback: Fallback) -> None:
        database = self._database
        state = self._service.state
        for name, addresses in database.initiated_on.items():
            if peer.address in addresses:
                database.mark_unrecorded(name, fallback)
        for lsp in peer.lsps.values():
            if (name := peer.prefix + lsp.name) in state.policies or name in state.loads:
                is_known = lsp.policy_name or name not in state.policies
                database.mark_unrecorded(name, fallback if is_known else Fallback.NOTHING)

    def _mark_all_policies(self, fallback: Fallback) -> None:
        state = self._service.state
        for name, policy in state.policies.items():
            if policy.primary.install_state or policy.standby.install_state:
                self._database.mark_unrecorded(name, fallback)
        if fallback is Fallback.CLEAR:
            released = (name for name in state.loads if name.startswith(RELEASED_PREFIX))
            for name in (*OWNERS.get_rows(state.records), *released):
                self._database.mark_unrecorded(name.removeprefix(RELEASED_PREFIX), fallback)

    def _take_over_policies(self) -> None:
        """A cluster member has left, so its policies have no owner."""
        self._mark_all_policies(Fallback.SUSPEND)
        self._sweep_times.append(self._now + STATE_TIMEOUT_SECONDS)
        self._initiator.invalidate_head_ends(recheck_policies=True)
        for peer in self.peers.values():
            if peer.is_ready:
                self._end_synchronisation(peer)

    def _expire_sessions(self) -> None:
        for peer in [peer for peer in self.peers.values() if peer.expires_at <= self._now]:
            self._mark_policies_of(peer, Fallback.CLEAR)
            del self.peers[peer.address]
            peer.lsps = {}
            self._adopter.revoke_unreported(peer)
        while self._sweep_times and self._sweep_times[0] <= self._now:
            # For the routers that have not connected since a start or a member's departure.
            self._sweep_times.popleft()
            self._adopter.revoke_sessionless()
            self._mark_all_policies(Fallback.CLEAR)

    def _start_timer(self, peer: Peer, lsp: Lsp) -> None:
        lsp.timeout_at = self._now + RESEND_SECONDS
        self._timers.append((lsp.timeout_at, peer, lsp))

    def _expire_timers(self) -> None:
        while self._timers and self._timers[0][0] <= self._now:
            timeout_at, peer, lsp = self._timers.popleft()
            if lsp.timeout_at != timeout_at or peer.lsps.get(lsp.name) is not lsp:
                continue
            lsp.timeout_at = inf
            if not peer.is_connected or (lsp.state is LspState.INSTALLED and not lsp.in_flight):
                continue
            oldest_time = self._now - STATE_TIMEOUT_SECONDS
            peer.drop_updates(lsp, sum(update.sent_at <= oldest_time for update in lsp.in_flight))
            if lsp.in_flight:
                self._start_timer(peer, lsp)
            apply_local_event(lsp, LspEvent.TIMEOUT)
            peer.dirty[lsp] = None

    def _take_changes(self) -> None:
        """Mark the LSPs that the changes since the last call may affect."""
        changes = [self._changes.popleft() for _ in range(len(self._changes))]
        if not changes:
            return
        database = self._database
        names = dict.fromkeys(name for change in changes for name in change.policies)
        self._initiator.mark_policies(names)
        self._membership.read_owners(names)
        for name in (*names, *(name for change in changes for name in change.parallel_policies)):
            for peer, lsp in database.iter_lsps(name):
                peer.dirty[lsp] = None
        self._retry_waiting_lsps()
        if any(change.edits_network for change in changes):
            moves_addresses = any(change.moves_addresses for change in changes)
            self._initiator.invalidate_head_ends(recheck_policies=moves_addresses)
            for peer in self.peers.values():
                peer.dirty |= (
                    dict.fromkeys(peer.lsps.values()) if moves_addresses else peer.unsettled
                )
        self._adopter.handle_changes(changes)

    def _retry_waiting_lsps(self) -> None:
        for lsp, peer in self._waiting.items():
            if lsp.state in WAITING_STATES and peer.lsps.get(lsp.name) is lsp:
                peer.dirty[lsp] = None
        self._waiting = {}

    def _reconcile_dirty_lsps(self) -> None:
        database = self._database
        if not (database.unrecorded or any(peer.dirty for peer in self.peers.values())):
            return
        reconciler = LspReconciler(
            self._service.state, database, self._now, self._membership.may_write, self._start_timer
        )
        reviewed: list[tuple[Peer, Lsp]] = []
        for peer in self.peers.values():
            dirty = peer.dirty
            # An LSP that awaits its adoption is taken up by the next review.
            peer.dirty = {lsp: None for lsp in dirty if self._is_awaiting_adoption(peer, lsp)}
            # A standby's next step depends on the state of its primary.
            for lsp in sorted(dirty if peer.is_ready else (), key=lambda lsp: lsp.role):
                if lsp.adoption is not Adoption.REFUSED and lsp not in peer.dirty:
                    reconciler.reconcile(peer, lsp)
                    reviewed.append((peer, lsp))
        for _, lsp in reviewed:
            if lsp.policy_name:
                database.mark_unrecorded(lsp.policy_name)
        try:
            with attribute_writes_to(
                build_router_actor("pcep", {peer.address for peer, _ in reviewed})
            ):
                self._record_and_send(reconciler)
                if reconciler.refused_paths:
                    self._service.report_setup_failures(reconciler.refused_paths)
        except NmmcpError:
            for peer, lsp in reviewed:
                if peer.lsps.get(lsp.name) is lsp:
                    peer.dirty[lsp] = None
            raise
        for peer, lsp in reviewed:
            if lsp.state is LspState.INSTALLED or lsp.policy_name is None:
                peer.unsettled.pop(lsp, None)
            elif peer.lsps.get(lsp.name) is lsp:
                peer.unsettled[lsp] = None
            if lsp.state in WAITING_STATES:
                self._waiting[lsp] = peer

    def _is_awaiting_adoption(self, peer: Peer, lsp: Lsp) -> bool:
        is_requested = lsp.adoption is Adoption.REQUESTED and peer.is_connected
        return is_requested and not self._adopter.has_deferred_adoptions

    def _record_and_send(self, reconciler: LspReconciler) -> None:
        database = self._database
        state = self._service.state
        authority = self._membership.build_authority(
            self._membership.list_claims(database.unrecorded)
        )
        installations = [
            installation
            for name, fallback in database.unrecorded.items()
            if (installation := build_installation(state, database, name, fallback))
            and needs_recording(state, authority, installation)
        ]
        # Withdrawals and moves go first, since new LSPs may need the bandwidth that they free.
        requests = sorted(
            reconciler.send_requests,
            key=lambda pair: (pair[0].path is not None, pair[1].lsp.installed is None),
        )
        grants: list[Grant] = []
        if installations or requests:
            send_requests = [request for request, _ in requests]
            grants = self._service.report_installations(installations, send_requests, authority)
        database.new_delegations -= database.unrecorded.keys()
        database.unrecorded = {}
        self._has_deferred_requests |= Grant.DEFERRED in grants
        for (_, comparison), grant in zip(requests, grants, strict=True):
            reconciler.apply_grant(comparison, grant)

    def _get_next_delay(self) -> float | None:
        database = self._database
        has_work = database.revoked or database.uncounted or database.initiation_candidates
        if has_work or self._changes or any(peer.dirty for peer in self.peers.values()):
            return 0
        times = [peer.expires_at for peer in self.peers.values()]
        times.append(self._membership.next_refresh)
        if self._sweep_times:
            times.append(self._sweep_times[0])
        if self._timers:
            times.append(self._timers[0][0])
        if self._adopter.has_deferred_adoptions:
            times.append(self._now + _ADOPTION_RETRY_SECONDS)
        if self._has_deferred_requests:
            times.append(self._now + _DEFERRAL_SECONDS)
        return None if min(times) == inf else min(times) - self._now
