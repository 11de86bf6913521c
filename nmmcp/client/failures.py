"""Timeouts, and the errors that a client raises when it receives no reply."""

import os
from collections.abc import Mapping
from typing import Any

from nmmcp.address import Address, TcpAddress
from nmmcp.api.limits import MITIGATION_TIMEOUT_SECONDS, STUDY_BUDGET_MS
from nmmcp.api.methods import KINDS
from nmmcp.client.wire import ProtocolError
from nmmcp.errors import ErrorCode, NmmcpError, format_value

DEFAULT_TIMEOUT = 30.0
# Stands for no timeout: about 23 days, which every platform's timers support.
_MAX_TIMEOUT_SECONDS = 2e6
_STUDIES = frozenset(method for method, kind in KINDS.items() if kind.is_study)


class ConnectionLostError(NmmcpError):
    """The connection broke or was refused, so a retry may succeed."""


def validate_timeout(timeout: float | None) -> float:
    if timeout is None:
        return _MAX_TIMEOUT_SECONDS
    if not timeout > 0:
        raise NmmcpError(f"timeout must be seconds above 0, or None, not {format_value(timeout)}")
    return min(timeout, _MAX_TIMEOUT_SECONDS)


def validate_poll_timeout(timeout: float | None) -> float:
    """Return the seconds to wait for a change or event. A `timeout` of 0 does not block."""
    return 0 if timeout == 0 else validate_timeout(timeout)


def compute_reply_timeout(timeout: float, method: str, options: Mapping[str, Any]) -> float:
    """Return the seconds to wait for a reply: `timeout` plus every `budget_ms` in `options`."""
    if method in _STUDIES and options.get("budget_ms") is None:
        return min(timeout + STUDY_BUDGET_MS / 1000, _MAX_TIMEOUT_SECONDS)
    if method == "mitigate_congestion":
        return min(timeout + MITIGATION_TIMEOUT_SECONDS, _MAX_TIMEOUT_SECONDS)
    if "budget_ms" not in options and "requests" not in options:
        return timeout
    batch = options.get("requests")
    requests = (options, *batch) if isinstance(batch, list | tuple) else (options,)
    return min(timeout + sum(map(_get_budget_ms, requests)) / 1000, _MAX_TIMEOUT_SECONDS)


def _get_budget_ms(request: Any) -> float:
    try:
        return max(0.0, float(request.get("budget_ms", 0)))
    except AttributeError, TypeError, ValueError, OverflowError:
        return 0.0  # The daemon reports the invalid value.


def build_connect_error(address: Address, cause: Exception) -> NmmcpError:
    message = f"cannot reach a daemon at {address} ({_describe_cause(cause)})"
    if isinstance(cause, PermissionError):
        return _build_unreachable_error(f"{message}; ask its owner for access to the socket")
    if hasattr(cause, "verify_message"):
        return _build_unreachable_error(f"{message}; check the TLS authority, and the host's name")
    if _is_tls_error(cause) or isinstance(cause, ConnectionResetError):
        advice = "check that it uses TLS, and trusts this client's certificate"
    else:
        advice = f"check the address, or start one: nmmcpd --topology FILE --listen {address}"
    error_type = NmmcpError if isinstance(cause, TimeoutError) else ConnectionLostError
    return error_type(f"{message}; {advice}", "unreachable")


def build_no_reply_error(
    address: Address, cause: Exception, timeout: float, has_received_data: bool
) -> NmmcpError:
    if isinstance(cause, NmmcpError):  # A copy, since every pending call raises it.
        return NmmcpError(str(cause), cause.code)
    if isinstance(cause, ProtocolError):
        return _build_unreachable_error(
            f"what answers at {address} is not nmmcpd; check the address"
        )
    advice = "see its log, then try again"
    if isinstance(cause, TimeoutError):
        message = f"did not reply within {timeout:g} s"
        return _build_unreachable_error(f"the daemon at {address} {message}; {advice}")
    if isinstance(address, TcpAddress) and not has_received_data:  # TLS may have failed.
        advice = "if it uses TLS, give a client certificate that it trusts"
    message = f"went away before it replied ({_describe_cause(cause)})"
    return ConnectionLostError(
        f"the daemon at {address} {message}; {advice}", ErrorCode.UNREACHABLE
    )


def build_watches_lost_error(address: Address, cause: BaseException) -> NmmcpError:
    return _build_unreachable_error(
        f"the connection to {address} was lost ({_describe_cause(cause)}), and its watches with it;"
        " watch again"
    )


def _build_unreachable_error(message: str) -> NmmcpError:
    return NmmcpError(message, ErrorCode.UNREACHABLE)


def _is_tls_error(cause: BaseException) -> bool:
    return type(cause).__module__ == "ssl"  # Avoids importing ssl, which is slow.


def _describe_cause(cause: BaseException) -> str:
    if _is_tls_error(cause):
        reason = (getattr(cause, "reason", None) or "connection closed").replace("_", " ").lower()
        return f"TLS: {getattr(cause, 'verify_message', reason)}"
    # asyncio puts its own text in strerror, and the resolver's numbers are negative.
    if isinstance(cause, OSError) and cause.errno and cause.errno > 0:
        return os.strerror(cause.errno)
    fallback = "timed out" if isinstance(cause, OSError) else type(cause).__name__
    return getattr(cause, "strerror", None) or str(cause) or fallback
