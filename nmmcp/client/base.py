"""The logic that both clients share: settings, retries, failover and TCP options."""

import os
import socket
from collections.abc import Mapping, Sequence
from math import inf
from time import monotonic
from typing import Any
lazy from ssl import SSLContext

from nmmcp.address import Address, parse_addresses
from nmmcp.api.methods import KINDS, DaemonMethods
from nmmcp.client.failures import ConnectionLostError, validate_timeout
from nmmcp.client.watches import Watches
from nmmcp.errors import ErrorCode, NmmcpError, format_value

WRITES = frozenset(method for method, kind in KINDS.items() if kind.writes)
RETRIED_READS = frozenset(method for method, kind in KINDS.items() if kind.retried) - WRITES
_RETRY_DELAYS_SECONDS = (0.0, 0.05, 0.2, 0.75)
_CONNECT_TIMEOUT_SECONDS = 2.0  # For each of several addresses.
_RECONNECT_INTERVAL_SECONDS = 0.2
# A host that fails sends no FIN, so a watcher would block indefinitely. These detect it in 25 s.
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}


class BaseClient(DaemonMethods):
    def __init__(
        self, address: str | Sequence[str] | None, timeout: float | None, tls: SSLContext | None
    ) -> None:
        self._addresses = parse_addresses(address)
        self._address = self._addresses[0]
        self._can_fail_over = len(self._addresses) > 1
        self._timeout = validate_timeout(timeout)
        self._connect_timeout = min(
            self._timeout, _CONNECT_TIMEOUT_SECONDS if self._can_fail_over else inf
        )
        self._tls = tls
        self._watches = Watches(self._can_fail_over)
        self._is_closed = False
        self._disconnected_at: float | None = None
        self._next_reconnect_at = 0.0

    def _schedule_reconnect(self) -> float:
        """Return the seconds that a reader waits before it reconnects, which limits the rate."""
        now = monotonic()
        delay = max(0.0, self._next_reconnect_at - now)
        self._next_reconnect_at = now + delay + _RECONNECT_INTERVAL_SECONDS
        return delay

    def _record_failed_reconnect(self, error: NmmcpError) -> None:
        """End the watches and the subscription once no member has answered for the timeout."""
        self._disconnected_at = self._disconnected_at or monotonic()
        if monotonic() - self._disconnected_at > self._timeout:
            self._watches.handle_disconnect(error, is_permanent=True)

    def _advance_address(self, failed_address: Address) -> None:
        """Select the address after `failed_address`, unless another call already has."""
        if self._address == failed_address:
            self._address = self._addresses[
                (self._addresses.index(failed_address) + 1) % len(self._addresses)
            ]

    def _should_fail_over(self, error: NmmcpError) -> bool:
        """Whether to use another member after this one has answered with `error`."""
        return self._can_fail_over and error.code == ErrorCode.UNAVAILABLE

    def _get_retry_delay(self, method: str, error: NmmcpError, retry_count: int) -> float | None:
        """Return the seconds to wait before the next attempt, or None to raise `error`."""
        is_retryable = method in RETRIED_READS or method in WRITES
        if not (is_retryable or (self._can_fail_over and method in ("watch", "subscribe"))):
            return None
        if isinstance(error, ConnectionLostError):
            max_retry_count = len(_RETRY_DELAYS_SECONDS)
        elif error.code == ErrorCode.UNAVAILABLE and method in WRITES and not self._can_fail_over:
            return _RETRY_DELAYS_SECONDS[-1] if retry_count == 0 else None
        elif error.code in (ErrorCode.UNREACHABLE, ErrorCode.UNAVAILABLE):
            max_retry_count = len(self._addresses) - 1  # These are slow: one attempt per member.
        else:
            return None
        if retry_count >= max_retry_count:
            return None
        return _RETRY_DELAYS_SECONDS[min(retry_count, len(_RETRY_DELAYS_SECONDS) - 1)]


def add_request_id(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a write's options with a `request_id`, so that the daemon applies it at most once."""
    if options.get("request_id") is not None or options.get("dry_run") is True:
        return options
    return {**options, "request_id": os.urandom(16).hex()}


def add_retry_advice(error: NmmcpError, options: Mapping[str, Any]) -> NmmcpError:
    """Name the `request_id` of a write whose outcome is unknown."""
    request_id = options.get("request_id")
    if request_id is None or error.code not in (ErrorCode.UNREACHABLE, ErrorCode.UNAVAILABLE):
        return error
    advice = f"to repeat this write safely, give request_id {format_value(request_id)}"
    return NmmcpError(f"{error}; {advice}", error.code)


def configure_tcp_socket(sock: Any) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _KEEPALIVE.items():
        if hasattr(socket, option):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
