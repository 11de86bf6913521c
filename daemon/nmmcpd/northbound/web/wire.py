"""The HTTP encoding, without I/O: a body to options, and results and errors to JSON."""

import json
import re
from collections.abc import Iterator
from typing import Any

import msgpack
import msgspec

from nmmcp.client.cursor import EventCursor
from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.formats.syntax import MAX_DEPTH
from nmmcp.formats.syntax.json_text import parse_json
from nmmcpd.core.calls import Packed

PREFIX = "/api/v1/"
VIEW_PREFIX = "/view/"
STREAMS = {"watch": "route_changed", "subscribe": "policy_changed"}
"""The methods that answer with server-sent events, and the name of their later events."""
STATUSES: dict[str, int] = {
    ErrorCode.BAD_REQUEST: 400,
    ErrorCode.UNKNOWN_NODE: 400,
    ErrorCode.UNKNOWN_LINK: 400,
    ErrorCode.UNKNOWN_METRIC: 400,
    ErrorCode.UNAUTHORIZED: 401,
    ErrorCode.FORBIDDEN: 403,
    ErrorCode.UNKNOWN_METHOD: 404,
    ErrorCode.NOT_FOUND: 404,
    ErrorCode.CONFLICT: 409,
    ErrorCode.TOO_LARGE: 413,
    ErrorCode.BUSY: 429,
    ErrorCode.INTERNAL: 500,
    ErrorCode.UNAVAILABLE: 503,
}

_ITEMS_PER_CHUNK = 100
_MAX_PLAIN_BODY_BYTES = 1 << 12
_decode_object = msgspec.json.Decoder(dict[str, Any]).decode


def read_body(body: bytes | bytearray) -> dict[str, Any]:
    if (plain_options := _decode_plain_body(body)) is not None:
        return plain_options
    try:
        options = parse_json(body.decode("utf-8-sig") or "{}")
    except UnicodeDecodeError:
        raise NmmcpError("the body is not UTF-8") from None
    except NmmcpError as error:
        raise error.at("the body") from None
    if not isinstance(options, dict):
        raise NmmcpError(f"the body must be a JSON object of options, not {format_value(options)}")
    return options


def _decode_plain_body(body: bytes | bytearray) -> dict[str, Any] | None:
    """Return None unless `body` is small and plainly valid. `parse_json` reports the errors."""
    if len(body) > _MAX_PLAIN_BODY_BYTES or b"\\" in body:
        return None
    if body.count(b"{") + body.count(b"[") > MAX_DEPTH:
        return None
    try:
        options = _decode_object(body)
    except ValueError:
        return None
    has_duplicate_key = msgspec.json.encode(options).count(b":") != body.count(b":")
    return None if has_duplicate_key else options


def pack_result(result: object) -> bytes:
    """Encode in chunks, because one call on a large result would hold the GIL throughout."""
    if isinstance(result, Packed):
        if result.json is not None:
            return result.json
        result = msgpack.unpackb(result.data)
    if type(result) is dict and "stage" in result:  # An answer with one path is small.
        return _encode(result) + b"\n"
    return b"".join([*_iterate_chunks(result, 3), b"\n"])


def pack_error(error: NmmcpError) -> bytes:
    return pack_result({"error": {"code": error.code, "message": str(error)}})


def pack_event(name: str, data: bytes, cursor: EventCursor | None = None) -> bytes:
    """Encode a server-sent event. Its id is `cursor`, which `read_event_id` reads back."""
    id_line = b"id: %d-%d\n" % (cursor.version, cursor.event_count) if cursor else b""
    return b"event: %s\n%sdata: %s\n" % (name.encode(), id_line, data)


def read_event_id(text: str) -> EventCursor:
    if not (match := re.fullmatch(r"([1-9][0-9]{0,17})-([0-9]{1,18})", text)):
        raise NmmcpError(f"Last-Event-ID must be the id of an event, not {format_value(text)}")
    return EventCursor(int(match[1]), int(match[2]))


def _iterate_chunks(value: object, depth: int) -> Iterator[bytes]:
    if isinstance(value, list) and len(value) > _ITEMS_PER_CHUNK:
        for start in range(0, len(value), _ITEMS_PER_CHUNK):
            yield b"," if start else b"["
            yield _encode(value[start : start + _ITEMS_PER_CHUNK])[1:-1]
        yield b"]"
    elif isinstance(value, dict) and value and depth:
        for index, (key, item) in enumerate(value.items()):
            yield b"%s%s:" % (b"," if index else b"{", _encode(str(key)))
            yield from _iterate_chunks(item, depth - 1)
        yield b"}"
    else:
        yield _encode(value)


def _encode(value: object) -> bytes:
    """Return ASCII. JSON has no infinity, which a total can overflow to, so that becomes null."""
    try:
        if (data := msgspec.json.encode(value)).isascii():
            return data
    except TypeError, UnicodeEncodeError:  # A subclass of float, or a lone surrogate.
        data = json.dumps(value).encode()
    finite_value = json.loads(data, parse_constant=lambda _: None)
    return json.dumps(finite_value, separators=(",", ":")).encode()
