"""The asyncio client, which pipelines concurrent calls on one connection."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self, cast
lazy from ssl import SSLContext

from nmmcp.address import Address, UnixAddress
from nmmcp.api.methods import Awaited
from nmmcp.client import failures
from nmmcp.client.base import (
    WRITES,
    BaseClient,
    add_request_id,
    add_retry_advice,
    configure_tcp_socket,
)
from nmmcp.client.watches import Watches
from nmmcp.client.wire import ProtocolError, Reply, Wire
from nmmcp.errors import NmmcpError
lazy from nmmcp.api.results import PolicyEvent, Watched

__all__ = ["AsyncClient"]


class AsyncClient(BaseClient, Awaited):
    """A connection to a daemon, opened by `async with` or by the first call.

    A call times out after its `budget_ms` plus `timeout` seconds. A timeout or cancellation does
    not affect other calls. Reads and writes are retried if the connection is lost.
    `tls` applies to a TCP address. With several addresses, it fails over to the next, and
    resumes its watches there.
    """

    def __init__(
        self,
        address: str | Sequence[str] | None = None,
        *,
        timeout: float | None = failures.DEFAULT_TIMEOUT,
        tls: SSLContext | None = None,
    ) -> None:
        super().__init__(address, timeout, tls)
        self._connect_lock = asyncio.Lock()
        self._connection: _Connection | None = None
        self._state_changed = asyncio.Event()
        self._reconnect_task: asyncio.Task[None] | None = None

    async def route_changes(self, timeout: float | None = None) -> AsyncIterator[Watched]:
        """Yield each watch's new answers, until `close`, or `timeout` seconds without one.

        Raises "unreachable" if the connection that held the watches was lost.
        """
        seconds = failures.validate_poll_timeout(timeout)
        while change := await self._wait_for_unread(self._watches.pop_unread, seconds):
            yield change

    async def policy_events(self, timeout: float | None = None) -> AsyncIterator[PolicyEvent]:
        """Yield each event since `subscribe`, until `close`, or `timeout` seconds without one.

        After a lost connection it resumes, with no event lost or repeated. Raises "unreachable" if
        it cannot, or if no daemon answers within the client's `timeout`.
        """
        seconds = failures.validate_poll_timeout(timeout)
        while event := await self._wait_for_unread(self._watches.events.pop_unread, seconds):
            yield event

    async def close(self) -> None:
        """Close the connection, which ends its watches. Pending calls fail as "unreachable"."""
        if self._reconnect_task:
            self._reconnect_task.cancel()
        async with self._connect_lock:
            self._is_closed = True
            self._state_changed.set()
            connection = self._connection
            self._connection = None
        if connection is not None:
            connection.fail(ConnectionError("this client was closed"))
            await connection.closed.wait()

    async def __aenter__(self) -> Self:
        await self._ensure_connected()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _wait_for_unread[T](
        self, pop_unread: Callable[[], T | None], seconds: float
    ) -> T | None:
        try:
            async with asyncio.timeout(seconds):
                while not self._is_closed:
                    if change := pop_unread():
                        return change
                    self._state_changed.clear()
                    is_connected = self._connection and self._connection.is_usable
                    if self._watches.needs_connection and not is_connected:
                        # A task, so that an attempt outlasts a reader's short timeout.
                        if not self._reconnect_task or self._reconnect_task.done():
                            self._reconnect_task = asyncio.create_task(self._reconnect())
                        await asyncio.wait([self._reconnect_task])
                    else:
                        await self._state_changed.wait()
        except TimeoutError:
            return pop_unread()  # An item may have arrived in the same loop iteration.
        return None

    async def _reconnect(self) -> None:
        await asyncio.sleep(self._schedule_reconnect())
        try:
            if not self._is_closed:
                await self._ensure_connected()
        except NmmcpError as error:
            self._record_failed_reconnect(error)

    async def _ensure_connected(self) -> _Connection:
        # The timeout covers the lock too, so that queued calls do not wait one after another.
        seconds = max(self._timeout, self._connect_timeout * len(self._addresses))
        try:
            async with asyncio.timeout(seconds), self._connect_lock:
                if self._connection is None or not self._connection.is_usable:
                    self._connection = await self._open_first_reachable()
                    self._disconnected_at = None
                return self._connection
        except (OSError, ValueError) as cause:
            raise failures.build_connect_error(self._address, cause) from None

    async def _open_first_reachable(self) -> _Connection:
        if self._connection:
            self._connection.fail(ConnectionError("connection closed"))
            self._advance_address(self._connection.address)
        for _ in self._addresses[1:]:
            with suppress(OSError, ValueError):
                return await asyncio.wait_for(self._open(), self._connect_timeout)
            self._advance_address(self._address)
        return await self._open()

    async def _open(self) -> _Connection:
        loop = asyncio.get_running_loop()
        if self._is_closed:
            self._watches = Watches(self._can_fail_over)
            self._is_closed = False
        protocol = partial(_Connection, self._address, self._watches, self._state_changed)
        if isinstance(self._address, UnixAddress):
            return (await loop.create_unix_connection(protocol, self._address.path))[1]
        transport, connection = await loop.create_connection(
            protocol, *self._address, ssl=self._tls
        )
        with suppress(OSError):  # If the daemon has already disconnected, the call reports it.
            if sock := transport.get_extra_info("socket"):
                configure_tcp_socket(sock)
        return connection

    async def _execute_call(self, method: str, options: Mapping[str, Any]) -> Any:
        if method in WRITES:
            options = add_request_id(options)
        retry_count = 0
        while True:
            try:
                return await self._call_once(method, options)
            except NmmcpError as error:
                delay = self._get_retry_delay(method, error, retry_count)
                if delay is not None and not self._is_closed:
                    await asyncio.sleep(delay)
                if delay is None or self._is_closed:
                    raise add_retry_advice(error, options) from None
            retry_count += 1

    async def _call_once(self, method: str, options: Mapping[str, Any]) -> Any:
        seconds = failures.compute_reply_timeout(self._timeout, method, options)
        connection = self._connection
        if connection is None or not connection.is_usable:
            connection = await self._ensure_connected()
        outcome = await connection.send_and_receive(method, options, seconds)
        if isinstance(outcome, Exception):
            if self._can_fail_over:  # On timeout, fail over to the next address.
                connection.fail(ConnectionError("another call received no reply"))
            raise failures.build_no_reply_error(
                connection.address, outcome, seconds, connection.has_received_data
            )
        if (error := outcome.error) is not None:
            if self._should_fail_over(error):
                connection.fail(ConnectionError(f"failed over to another member: {error}"))
            raise error
        return outcome.result


class _Connection(asyncio.Protocol):
    """Resolves each pending call with its reply, or with the exception that prevents one."""

    def __init__(self, address: Address, watches: Watches, state_changed: asyncio.Event) -> None:
        self.closed = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self.address = address
        self._watches = watches
        self._state_changed = state_changed
        self._wire = Wire(watches)
        self._pending_calls: dict[int, asyncio.Future[Reply | Exception]] = {}
        self._failure: Exception | None = None

    @property
    def is_usable(self) -> bool:
        return self._failure is None and not self._transport.is_closing()

    @property
    def has_received_data(self) -> bool:
        return self._wire.has_received_data

    async def send_and_receive(
        self, method: str, options: Mapping[str, Any], seconds: float
    ) -> Reply | Exception:
        if not self.is_usable:
            return self._failure or ConnectionError("connection closed")
        call_id, request = self._wire.encode_request(method, options)
        self._pending_calls[call_id] = self._loop.create_future()
        timer = self._loop.call_later(seconds, self._resolve_call, call_id, TimeoutError())
        try:
            self._transport.write(request)
            return await self._pending_calls[call_id]
        finally:
            timer.cancel()
            del self._pending_calls[call_id]

    def fail(self, cause: Exception) -> None:
        if self._failure is None:
            self._failure = cause
            self._transport.abort()
            for call_id in self._pending_calls:
                self._resolve_call(call_id, cause)
            self._watches.handle_disconnect(failures.build_watches_lost_error(self.address, cause))
            self._state_changed.set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._resume_watches()

    def _resume_watches(self) -> None:
        if requests := self._wire.encode_resume_requests():
            self._transport.write(requests)

    def data_received(self, data: bytes) -> None:
        try:
            for reply in self._wire.decode_replies(data):
                self._resolve_call(reply.call_id, reply)
            self._resume_watches()
        except (ProtocolError, NmmcpError, ConnectionError) as cause:
            self.fail(cause)
        self._state_changed.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.fail(exc or ConnectionError("connection closed"))
        self.closed.set()

    def _resolve_call(self, call_id: int, outcome: Reply | Exception) -> None:
        waiter = self._pending_calls.get(call_id)
        if waiter is not None and not waiter.done():  # Otherwise it was cancelled or timed out.
            waiter.set_result(outcome)
