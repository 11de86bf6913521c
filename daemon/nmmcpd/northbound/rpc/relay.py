"""Relays a TLS client's plaintext to and from the reader threads, which accept only sockets."""

import asyncio
import logging
import socket
from collections.abc import Callable
from typing import cast

from nmmcpd.core.audit import Actor
from nmmcpd.northbound.linger import duplicate_socket
from nmmcpd.northbound.rpc.identity import identify
from nmmcpd.northbound.server import CallServer

_LINGER_SECONDS = 60

log = logging.getLogger("nmmcpd")


class _RelayEnd(asyncio.Protocol):
    """Forwards received data to the other transport, with backpressure."""

    def __init__(self, server: CallServer, other: asyncio.Transport | None = None) -> None:
        self._server = server
        self._other = other

    def data_received(self, data: bytes) -> None:
        if self._other and not self._other.is_closing():
            self._other.write(data)

    def pause_writing(self) -> None:
        if self._other and not self._other.is_closing():
            self._other.pause_reading()

    def resume_writing(self) -> None:
        if self._other and not self._other.is_closing():
            self._other.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        other = self._other
        self._other = None
        if other:
            other.close()
            # In case the buffered data is never read.
            asyncio.get_running_loop().call_later(_LINGER_SECONDS, other.abort)


class _ReadersEnd(_RelayEnd):
    def connection_lost(self, exc: Exception | None) -> None:
        if self._server.is_stopping and self._other and not self._other.is_closing():
            self._server.close_gracefully(self._other, duplicate_socket(self._other))
            self._other = None
        super().connection_lost(exc)


class Relay(_RelayEnd):
    """The client's end. `adopt` serves a duplicate of a socket."""

    def __init__(self, server: CallServer, adopt: Callable[[int, Actor], None]) -> None:
        super().__init__(server)
        self._adopt = adopt
        self._early_data = bytearray()  # Received before the readers' end was connected.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._server.relays.add(self)
        self._client: asyncio.Transport | None = cast(asyncio.Transport, transport)
        self._connect_task = asyncio.create_task(
            self._connect_to_readers(self._client, identify(transport))
        )

    def data_received(self, data: bytes) -> None:
        if self._server.is_stopping:  # A write to the readers could fail, and drop their replies.
            return
        if self._other:
            super().data_received(data)
        else:
            self._early_data += data

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.relays.discard(self)
        self._client = None
        super().connection_lost(exc)

    async def _connect_to_readers(self, client: asyncio.Transport, actor: Actor) -> None:
        try:
            relay_socket, readers_socket = socket.socketpair()
            with readers_socket:
                readers_socket.setblocking(False)
                self._adopt(readers_socket.fileno(), actor)
            loop = asyncio.get_running_loop()
            self._other, _ = await loop.connect_accepted_socket(
                lambda: _ReadersEnd(self._server, client), relay_socket
            )
        except OSError as error:
            log.warning("cannot accept a client: %s", error.strerror)
            client.abort()
        super().data_received(bytes(self._early_data))
        self._early_data.clear()
        if not self._client:
            super().connection_lost(None)
