"""Runs the sessions' sockets and timers, and applies their RIB changes to the service."""

import asyncio
import logging
import socket
from collections.abc import Hashable, Iterator
from contextlib import AsyncExitStack, suppress
from functools import partial
from ipaddress import IPv4Address
from time import monotonic, time
from typing import Any, cast

from nmmcp.address import TcpAddress
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.linkstate.assembler import Assembler
from nmmcp.linkstate.database import Changes
from nmmcpd.core.audit import Actor, attribute_writes_to, build_router_actor
from nmmcpd.core.report_guard import DEFAULT_TIMEOUT_SECONDS, ReportGuard
from nmmcpd.core.service import Service
from nmmcpd.southbound.bgpls import messages
from nmmcpd.southbound.bgpls.connector import Connector
from nmmcpd.southbound.bgpls.session import (
    CONFIRMING,
    DOWN,
    OPENING,
    SYNCING,
    UP,
    BgpSession,
    Speaker,
)
from nmmcpd.southbound.bgpls.tables import MAX_LOST_PEERS, PeerRibs
from nmmcpd.southbound.diagnostics import DiagnosticLog
from nmmcpd.southbound.peering import Peering

MAX_CONNECTIONS = 256
MAX_CONNECTIONS_PER_ADDRESS = 8
# The longest that one peer's incomplete initial RIB delays replacing the old topology.
REPLACE_TIMEOUT_SECONDS = 300
_TICK_SECONDS = 0.25
_BURST_SECONDS = 0.05
# Consecutive withdrawals are batched for up to this long, for the report guard. So is a stream of
# `_MIN_STREAM_CHANGES` or more announcements per `_BURST_SECONDS`, since each version of that size
# makes the shortest-path trees obsolete.
_MAX_BATCH_SECONDS = 1.0
_MIN_STREAM_CHANGES = 200
_RETRY_SECONDS = 5
_LOG_INTERVAL_SECONDS = 10
# Input is decoded in slices, so that the event loop serves requests between them.
_SLICE_BYTES = 4096

log = logging.getLogger("nmmcpd")


async def start(
    peering: Peering,
    speaker: Speaker,
    targets: list[TcpAddress],
    source: str | None,
    suspect_timeout: float,
    service: Service,
    cleanup: AsyncExitStack,
) -> None:
    listener = Listener(speaker, service, suspect_timeout)
    service.add_report_acceptor(listener.guard.acceptor)
    cleanup.push_async_callback(listener.stop)
    if peering.has_listen_address:
        await peering.listen(lambda address: Connection(listener, address), cleanup)
    service.add_peer_list(listener.list_peers)
    for target in targets:
        connector = Connector(peering, target, source, listener)
        cleanup.callback(asyncio.create_task(connector.run()).cancel)
        service.add_peer_list(connector.list_peers)


class Listener:
    def __init__(
        self, speaker: Speaker, service: Service, suspect_timeout: float = DEFAULT_TIMEOUT_SECONDS
    ) -> None:
        self.speaker = speaker
        self.guard = ReportGuard("bgp-ls", service, suspect_timeout)
        self.tables = PeerRibs()
        self.connections: list[Connection] = []
        self.changed = asyncio.Event()
        self._service = service
        self._lost_peers: dict[Hashable, dict[str, Any]] = {}
        self._assembler = Assembler()
        self._diagnostic_log = DiagnosticLog("bgp-ls")
        self._has_replaced = False
        self._term = 0  # The leadership term of the last report. A follower reports nothing.
        self._first_applied_at: float | None = None
        self._logged_at: dict[str, float] = {}
        self._apply_lock = asyncio.Lock()
        self._tasks = [
            asyncio.create_task(loop_function())
            for loop_function in (
                self._run_session_timers,
                self._apply_changes,
                self._run_guard_timers,
            )
        ]

    async def stop(self) -> None:
        async with self._apply_lock:  # Do not close the store during a write.
            for task in self._tasks:
                task.cancel()
        for connection in list(self.connections):
            connection.close("the daemon is stopping", messages.SHUTDOWN)

    def list_peers(self) -> Iterator[dict[str, Any]]:
        entries = self._lost_peers | {
            connection.peer: connection.describe_peer()
            for connection in self.connections
            if connection.peer
        }
        suspicion = self.guard.suspicion
        for peer, entry in entries.items():
            full_entry = entry | {
                "kept": self.tables.count_stale_entries(peer),
                # Assembly works on the merged RIBs, so every peer shows its counts.
                "diagnostics": entry["diagnostics"] | self._diagnostic_log.counts,
            }
            # The RIBs are merged, so a suspect report applies to every peer that is up.
            yield (
                full_entry | suspicion.build_peer_fields()
                if suspicion and entry["state"] == UP
                else full_entry
            )

    def has_inbound_session(self, address: str) -> bool:
        inbound = (connection for connection in self.connections if not connection.is_outbound)
        return any(connection.address == address and connection.peer for connection in inbound)

    def has_peer(self, address: str) -> bool:
        return any(entry["address"] == address for entry in self.list_peers())

    async def run_outbound_session(
        self, connected_socket: socket.socket, address: str
    ) -> str | None:
        """Run a session on an outbound connection, and return the reason why it ended."""
        create_protocol = partial(Connection, self, address, is_outbound=True)
        _, connection = await asyncio.get_running_loop().create_connection(
            create_protocol, sock=connected_socket
        )
        await connection.ended.wait()
        return connection.session.last_error

    def can_accept(self, address: str) -> bool:
        address_count = sum(connection.address == address for connection in self.connections)
        return (
            address_count < MAX_CONNECTIONS_PER_ADDRESS and len(self.connections) < MAX_CONNECTIONS
        )

    def remove_connection(self, connection: Connection) -> None:
        self.connections.remove(connection)
        if connection.peer:
            self._lost_peers.pop(connection.peer, None)
            self._lost_peers[connection.peer] = connection.describe_peer()
            if len(self._lost_peers) > MAX_LOST_PEERS:
                del self._lost_peers[next(iter(self._lost_peers))]

    def warn(self, address: str, message: str) -> None:
        """Log `message`, at most once per `_LOG_INTERVAL_SECONDS` for each address."""
        now = monotonic()
        self._logged_at = {
            key: logged_at
            for key, logged_at in self._logged_at.items()
            if now - logged_at < _LOG_INTERVAL_SECONDS
        }
        if address not in self._logged_at:
            self._logged_at[address] = now
            log.warning("bgp-ls peer %s: %s", address, message)

    async def _run_session_timers(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            for connection in list(self.connections):
                connection.check_timers()
            term = self._service.get_report_term()
            is_due = term != self._term or (
                not self._has_replaced and self._is_replacement_overdue()
            )
            if term and is_due and self._first_applied_at:
                self.changed.set()

    async def _run_guard_timers(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            if self.guard.suspicion is None:
                continue
            async with self._apply_lock:
                if not self._service.get_report_term():
                    action = self.guard.discard
                    self._has_replaced = False
                elif any(connection.session.state == UP for connection in self.connections):
                    action = self.guard.check_timers
                else:
                    action = self.guard.suspend_timeout
                # The store logs a failed write, and the next tick retries it.
                with suppress(NmmcpError), attribute_writes_to(self._get_actor()):
                    await asyncio.to_thread(action)

    async def _collect_changes(self) -> Changes:
        """Wait for a change, and return it with the rest of its burst."""
        await self.changed.wait()
        deadline = monotonic() + _MAX_BATCH_SECONDS
        changes: Changes = {}
        has_withdrawal = False
        while True:
            await asyncio.sleep(_BURST_SECONDS)
            self.changed.clear()
            batch = self.tables.take_changes()
            changes |= batch
            has_new_withdrawal = not all(batch.values())
            has_withdrawal |= has_new_withdrawal
            is_streaming = len(batch) >= _MIN_STREAM_CHANGES and not has_withdrawal
            self._service.set_receiving_bulk_report(is_streaming)
            if not (has_new_withdrawal or is_streaming) or monotonic() >= deadline:
                if is_streaming:  # The next call resets the flag, even if no change follows.
                    self.changed.set()
                return changes

    def _is_replacement_overdue(self) -> bool:
        first_applied_at = self._first_applied_at
        return (
            first_applied_at is not None
            and monotonic() - first_applied_at > REPLACE_TIMEOUT_SECONDS
        )

    async def _apply_changes(self) -> None:
        while True:
            changes = await self._collect_changes()
            states = {connection.session.state for connection in self.connections}
            if not changes and self._first_applied_at is None:
                continue
            try:
                async with self._apply_lock:
                    with attribute_writes_to(self._get_actor()):
                        await asyncio.to_thread(
                            self._report_changes, changes, SYNCING not in states
                        )
            except Exception as error:
                # The next report replaces the whole topology, which repairs the gap.
                self._has_replaced = False
                is_expected = isinstance(error, NmmcpError)
                log.error("bgp-ls: cannot apply the network: %s", error, exc_info=not is_expected)
                is_transient = isinstance(error, NmmcpError) and error.code == ErrorCode.UNAVAILABLE
                await asyncio.sleep(_TICK_SECONDS if is_transient else _RETRY_SECONDS)
                self.changed.set()

    def _get_actor(self) -> Actor:
        """Return all peers as one audit actor, since their RIBs are merged."""
        return build_router_actor("bgp-ls", {entry["address"] for entry in self.list_peers()})

    def _report_changes(self, changes: Changes, are_ribs_complete: bool) -> None:
        """Report `changes`. The earlier topology is replaced once no initial RIB is incomplete."""
        self._first_applied_at = self._first_applied_at or monotonic()
        before, after = self._assembler.apply(changes)
        self._diagnostic_log.update(self._assembler.diagnostics)
        if (term := self._service.get_report_term()) != self._term and (term or changes):
            self._term = term
            self._has_replaced = False
        if not term:
            return
        if not self._has_replaced and (are_ribs_complete or self._is_replacement_overdue()):
            self.guard.submit(None, self._assembler.get_network(), is_partial=True)
            self._has_replaced = True
        else:
            self.guard.submit(before, after, is_partial=True)


class Connection(asyncio.Protocol):
    session: BgpSession
    _transport: asyncio.Transport

    def __init__(self, listener: Listener, address: str, is_outbound: bool = False) -> None:
        self.address = address
        self.is_outbound = is_outbound
        self.ended = asyncio.Event()
        self._listener = listener
        self._since = time()
        self._state = ""
        self._error_count = 0
        self._diagnostic_log = DiagnosticLog(f"bgp-ls peer {address}")

    @property
    def peer(self) -> Hashable:
        """The address and BGP identifier, which survive a reconnect. None before the OPEN."""
        # Each RIB change hashes it several times, which is slow with an IPv4Address.
        return self.session.peer and (self.address, int(self.session.peer.router_id))

    def describe_peer(self) -> dict[str, Any]:
        session = self.session
        peer = self.session.peer
        return {
            "protocol": "bgp-ls",
            "address": self.address,
            "state": session.state,
            "since": self._since,
            "as": peer and peer.as_number,
            "router_id": peer and str(peer.router_id),
            "nlri": 0 if session.state == DOWN else len(session.table),
            "updates": session.update_count,
            "errors": session.error_count,
            "last_error": session.last_error,
            "diagnostics": {} if session.state == DOWN else self._diagnostic_log.counts,
        }

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        local = None
        with suppress(ValueError):
            local = IPv4Address(transport.get_extra_info("sockname")[0])
        self.session = BgpSession(self._listener.speaker, monotonic(), local)
        is_accepted = self._listener.can_accept(self.address)
        self._listener.connections.append(self)
        if not is_accepted:
            self.close("there are too many connections", messages.OUT_OF_RESOURCES)
        elif self.is_outbound:
            self.session.start_outbound()
            self._process_session_output()

    def data_received(self, data: bytes) -> None:
        self._transport.pause_reading()
        self._read_slice(memoryview(data))

    def _read_slice(self, data: memoryview) -> None:
        self.session.receive(bytes(data[:_SLICE_BYTES]), monotonic())
        self._process_session_output()
        if self.session.state == DOWN:
            return
        if len(data) > _SLICE_BYTES:
            asyncio.get_running_loop().call_soon(self._read_slice, data[_SLICE_BYTES:])
        else:
            self._transport.resume_reading()

    def connection_lost(self, error: Exception | None) -> None:
        self.session.close("the peer closed the connection")
        self._process_session_output()

    def check_timers(self) -> None:
        self.session.check_timers(monotonic())
        self._diagnostic_log.update(self.session.diagnostics)
        self._process_session_output()

    def close(self, reason: str, code: tuple[int, int]) -> None:
        self.session.close(reason, messages.encode_notification(code))
        self._process_session_output()

    def _process_session_output(self) -> None:
        """Send the session's output, and propagate its RIB and state changes."""
        session = self.session
        listener = self._listener
        if (data := session.take_output()) and not self._transport.is_closing():
            self._transport.write(data)
        if (changed_keys := session.take_changed_keys()) and self._state == UP:
            listener.tables.mark_changed(self.peer, changed_keys)
            listener.changed.set()
        if self._state in ("", OPENING) and session.state not in (OPENING, DOWN):
            self._resolve_collision()
        if session.state != self._state:
            self._enter_state(session.state)
        if session.state != DOWN and session.error_count != self._error_count:
            listener.warn(self.address, str(session.last_error))
        self._error_count = session.error_count

    def _resolve_collision(self) -> None:
        """Keep the connection opened by the higher BGP identifier (RFC 4271, 6.8)."""
        for other in list(self._listener.connections):
            is_colliding = other.peer == self.peer and other.is_outbound != self.is_outbound
            if is_colliding and other.session.state in (CONFIRMING, SYNCING):
                loser = other if self.is_outbound == self.session.has_higher_identifier() else self
                loser.close("connection collision", messages.COLLISION)

    def _enter_state(self, state: str) -> None:
        listener = self._listener
        old_state = self._state
        self._state = state
        self._since = time()
        if state in (SYNCING, UP):  # A new session from a peer replaces its old one.
            for other in list(listener.connections):
                if other is not self and other.peer == self.peer:
                    other.close("the peer opened a new session", messages.COLLISION)
        if state == UP:
            listener.tables.add_complete_rib(self.peer, self.session.table)
            log.info("bgp-ls peer %s is up, with %d NLRI", self.address, len(self.session.table))
        elif state == DOWN:
            self._transport.close()
            listener.remove_connection(self)
            self.ended.set()
            if old_state == UP:
                listener.tables.mark_peer_lost(self.peer)
                log.warning("bgp-ls peer %s is down: %s", self.address, self.session.last_error)
            else:
                listener.warn(self.address, f"closed, because {self.session.last_error}")
        if UP in (old_state, state) or old_state == SYNCING:
            listener.changed.set()
