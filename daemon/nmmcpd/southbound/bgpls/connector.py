"""Maintains an outbound session to one passive peer, such as a route reflector."""

import asyncio
import os
import random
import socket
from collections.abc import Iterator
from time import monotonic, time
from typing import Any, Protocol

from nmmcp.address import TcpAddress
from nmmcpd.southbound.peering import Peering

INITIAL_BACKOFF_SECONDS = 1.0
MAX_BACKOFF_SECONDS = 60.0
CONNECT_TIMEOUT_SECONDS = 10.0


class SessionRegistry(Protocol):
    def has_inbound_session(self, address: str) -> bool: ...
    def has_peer(self, address: str) -> bool: ...
    async def run_outbound_session(self, connection: socket.socket, address: str) -> str | None: ...
    def warn(self, address: str, message: str) -> None: ...


class Connector:
    def __init__(
        self, peering: Peering, target: TcpAddress, source: str | None, sessions: SessionRegistry
    ) -> None:
        self._peering = peering
        self._target = target
        self._source = source
        self._sessions = sessions
        self._addresses = [target.host]
        self._since = time()
        self._last_error: str | None = None

    def list_peers(self) -> Iterator[dict[str, Any]]:
        """Yield a `connecting` entry for `peers` until the peer has a session entry."""
        if not any(map(self._sessions.has_peer, self._addresses)):
            entry = {"protocol": "bgp-ls", "address": self._target.host, "state": "connecting"}
            yield entry | {"since": self._since, "last_error": self._last_error}

    async def run(self) -> None:
        backoff_seconds = INITIAL_BACKOFF_SECONDS
        while True:
            if await self._connect() > MAX_BACKOFF_SECONDS:
                backoff_seconds = INITIAL_BACKOFF_SECONDS
            # Jitter prevents repeated connection collisions.
            await asyncio.sleep(backoff_seconds * random.uniform(0.75, 1))
            backoff_seconds = min(2 * backoff_seconds, MAX_BACKOFF_SECONDS)

    async def _connect(self) -> float:
        """Try each address of the host. Return the session's duration in seconds, or 0."""
        try:
            address_infos = await asyncio.get_running_loop().getaddrinfo(
                *self._target, type=socket.SOCK_STREAM
            )
        except (OSError, UnicodeError) as error:
            self._record_failure(f"cannot resolve the host name: {error}")
            return 0
        self._addresses = [str(address_info[4][0]) for address_info in address_infos]
        if any(map(self._sessions.has_inbound_session, self._addresses)):
            return 0
        for address in self._addresses:
            try:
                async with asyncio.timeout(CONNECT_TIMEOUT_SECONDS):
                    connection = await self._peering.connect(
                        address, self._target.port, self._source
                    )
                started_at = monotonic()
                self._last_error = await self._sessions.run_outbound_session(connection, address)
                return monotonic() - started_at
            except OSError as error:
                cause = (
                    os.strerror(error.errno)
                    if error.errno
                    else "timed out; check the MD5 key, if any"
                )
                self._record_failure(f"cannot connect to port {self._target.port}: {cause}")
        return 0

    def _record_failure(self, reason: str) -> None:
        self._last_error = reason
        self._sessions.warn(self._target.host, reason)
