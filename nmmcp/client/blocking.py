"""The blocking client, which has one call outstanding at a time."""

import selectors
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from threading import Lock
from time import monotonic, sleep
from typing import Any, Self
lazy from ssl import SSLContext, SSLWantReadError

from nmmcp.address import Address, UnixAddress
from nmmcp.client import failures
from nmmcp.client.base import (
    RETRIED_READS,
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

__all__ = ["Client"]

_READ_SIZE = 65536
# Another thread's call may consume a change from the socket, so a waiting reader also polls.
_POLL_INTERVAL_SECONDS = 0.05


class Client(BaseClient):
    """A connection to a daemon. It connects at once, and the next call reconnects if it is lost.

    A call times out after its `budget_ms` plus `timeout` seconds. Threads' calls are serialized.
    Reads and writes are retried if the connection is lost. `tls` applies to a TCP address.
    With several addresses, it fails over to the next, and resumes its watches there.
    """

    def __init__(
        self,
        address: str | Sequence[str] | None = None,
        *,
        timeout: float | None = failures.DEFAULT_TIMEOUT,
        tls: SSLContext | None = None,
    ) -> None:
        super().__init__(address, timeout, tls)
        self._lock = Lock()
        self._connect()

    def route_changes(self, timeout: float | None = None) -> Iterator[Watched]:
        """Yield each watch's new answers, until `close`, or `timeout` seconds without one.

        Raises "unreachable" if the connection that held the watches was lost.
        """
        seconds = failures.validate_poll_timeout(timeout)
        while change := self._wait_for_unread(self._watches.pop_unread, monotonic() + seconds):
            yield change

    def policy_events(self, timeout: float | None = None) -> Iterator[PolicyEvent]:
        """Yield each event since `subscribe`, until `close`, or `timeout` seconds without one.

        After a lost connection it resumes, with no event lost or repeated. Raises "unreachable" if
        it cannot, or if no daemon answers within the client's `timeout`.
        """
        seconds = failures.validate_poll_timeout(timeout)
        while event := self._wait_for_unread(
            self._watches.events.pop_unread, monotonic() + seconds
        ):
            yield event

    def close(self) -> None:
        """Close the connection, which ends its watches."""
        self._is_closed = True
        self._is_connected = False
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _connect(self) -> None:
        for remaining_count in reversed(range(len(self._addresses))):
            try:
                self._socket = _open(self._address, self._connect_timeout, self._tls)
                break
            except (OSError, ValueError) as cause:
                failed_address = self._address
                self._advance_address(failed_address)
                if not remaining_count:
                    raise failures.build_connect_error(failed_address, cause) from None
        if self._is_closed:
            self._watches = Watches(self._can_fail_over)
            self._is_closed = False
        self._wire = Wire(self._watches)
        self._is_connected = True
        self._disconnected_at = None
        self._resume_watches()

    def _resume_watches(self) -> None:
        if requests := self._wire.encode_resume_requests():
            with suppress(OSError):  # The next read reports the error.
                self._socket.sendall(requests)

    def _reconnect(self) -> None:
        sleep(self._schedule_reconnect())
        try:
            if not self._is_closed:
                self._connect()
        except NmmcpError as error:
            self._record_failed_reconnect(error)

    def _disconnect(self, cause: BaseException) -> None:
        self._is_connected = False
        self._socket.close()
        self._watches.handle_disconnect(failures.build_watches_lost_error(self._address, cause))
        self._advance_address(self._address)

    def _execute_call(self, method: str, options: Mapping[str, Any]) -> Any:
        if method in WRITES:
            options = add_request_id(options)
        retry_count = 0
        while True:
            try:
                return self._call_once(method, options)
            except NmmcpError as error:
                if (delay := self._get_retry_delay(method, error, retry_count)) is not None:
                    sleep(delay)
                if delay is None or self._is_closed:
                    raise add_retry_advice(error, options) from None
            retry_count += 1

    def _call_once(self, method: str, options: Mapping[str, Any]) -> Any:
        seconds = failures.compute_reply_timeout(self._timeout, method, options)
        with self._lock:
            if method not in RETRIED_READS and self._wire.has_received_data:
                # Not all of these are retried, so detect a connection that ended while idle.
                deadline = monotonic() + _POLL_INTERVAL_SECONDS
                while self._is_connected and self._receive_nonblocking() and monotonic() < deadline:
                    pass
            if not self._is_connected:
                self._connect()
            address = self._address
            call_id, request = self._wire.encode_request(method, options)
            try:
                reply = self._send_and_receive(call_id, request, seconds)
            except BaseException as cause:
                # Also after Ctrl-C: the request may be partly sent, or its reply may still arrive.
                self._disconnect(cause)
                if isinstance(cause, OSError | ProtocolError):
                    raise failures.build_no_reply_error(
                        address, cause, seconds, self._wire.has_received_data
                    ) from None
                raise
            if reply.error is not None and self._should_fail_over(reply.error):
                self._disconnect(reply.error)
        if reply.error is not None:
            raise reply.error
        return reply.result

    def _send_and_receive(self, call_id: int, request: bytes, seconds: float) -> Reply:
        sock = self._socket
        deadline = monotonic() + seconds
        if sock.gettimeout() != seconds:  # Setting it costs a system call.
            sock.settimeout(seconds)
        try:  # noqa: SIM105 (suppress() would cost time on every call)
            sock.sendall(request)
        except ConnectionError:
            pass  # The daemon may have sent an error before it disconnected, so read that.
        while data := sock.recv(_READ_SIZE):
            replies = self._wire.decode_replies(data)
            if self._can_fail_over:
                self._resume_watches()
            for reply in replies:
                if reply.call_id == call_id:
                    return reply
            remaining = deadline - monotonic()
            if remaining <= 0:
                raise TimeoutError
            sock.settimeout(remaining)
        raise ConnectionError("connection closed")

    def _wait_for_unread[T](self, pop_unread: Callable[[], T | None], deadline: float) -> T | None:
        while not self._is_closed:
            with self._lock:
                if change := pop_unread():
                    return change
                if (
                    not self._is_connected
                    and self._watches.needs_connection
                    and not self._is_closed
                ):
                    self._reconnect()
                if self._is_connected and self._receive_nonblocking():
                    continue
            remaining = deadline - monotonic()
            if remaining <= 0:
                break
            _wait_until_readable(self._socket, min(remaining, _POLL_INTERVAL_SECONDS))
        return None

    def _receive_nonblocking(self) -> bool:
        """Process any buffered input. Return whether there was data or a disconnect."""
        try:
            self._socket.settimeout(0)
            data = self._socket.recv(_READ_SIZE)
            if not data:
                raise ConnectionError("connection closed")
            self._wire.decode_replies(data)
            self._socket.settimeout(self._timeout)
            self._resume_watches()
        except BaseException as cause:
            if self._is_would_block_error(cause):
                return False
            self._disconnect(cause)  # Also after Ctrl-C: the data just read is lost.
            if not isinstance(cause, OSError | ProtocolError | NmmcpError):
                raise
        return True

    def _is_would_block_error(self, cause: BaseException) -> bool:
        if self._tls is None:
            return isinstance(cause, BlockingIOError)
        return isinstance(cause, BlockingIOError | SSLWantReadError)


def _wait_until_readable(sock: socket.socket, seconds: float) -> None:
    with selectors.DefaultSelector() as selector:
        with suppress(OSError, ValueError):  # If the socket is closed, only sleep.
            selector.register(sock, selectors.EVENT_READ)
        selector.select(seconds)


def _open(address: Address, timeout: float, tls: SSLContext | None) -> socket.socket:
    if not isinstance(address, UnixAddress):
        sock = socket.create_connection(address, timeout)
        configure_tcp_socket(sock)
        return tls.wrap_socket(sock, server_hostname=address.host) if tls else sock
    sock = socket.socket(socket.AF_UNIX)
    try:
        sock.settimeout(timeout)
        sock.connect(address.path)
    except BaseException:
        sock.close()
        raise
    return sock
