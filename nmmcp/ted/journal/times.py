"""Positions in the journal, which are versions or RFC 3339 times."""

from datetime import UTC, datetime, timedelta

import msgspec

from nmmcp.errors import NmmcpError, format_value
from nmmcp.network import fields

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_MAX_VERSION_DIGITS = 19


class Time(msgspec.Struct, frozen=True):
    microseconds: int


def parse_position(field: str, value: object) -> int | Time:
    """Parse a version, as an integer or as digits, or a time with an offset."""
    if isinstance(value, str) and value.isdecimal() and len(value) <= _MAX_VERSION_DIGITS:
        return int(value)
    if type(value) is int:
        return fields.read_integer(field, value)
    try:
        parsed = datetime.fromisoformat(value.upper()) if isinstance(value, str) else None
    except ValueError:
        parsed = None
    if parsed is None or parsed.tzinfo is None:
        raise NmmcpError(
            f"{field} must be a version, or an RFC 3339 time with an offset such as "
            f"2030-01-31T03:12:00Z, not {format_value(value)}"
        )
    return Time((parsed - _EPOCH) // _MICROSECOND)


def format_time(microseconds: int) -> str:
    return (_EPOCH + microseconds * _MICROSECOND).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
