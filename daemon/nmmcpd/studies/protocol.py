"""The messages between the daemon and a study's process, and the limits of that process.

The daemon sends MessagePack: `[table, entry]` for each part of a new state, and then
`[REQUEST, Request]`. A reply is a `ReplyHeader` as a line of JSON, and then the encoded results,
which the daemon forwards without decoding.
"""

from typing import Any

import msgspec

from nmmcp.errors import NmmcpError

MAX_MEMORY_BYTES = 4 << 30
MAX_RESULT_BYTES = 64 << 20
REQUEST = "request"


class Request(msgspec.Struct, frozen=True):
    method: str
    options: dict[str, Any]
    version: int
    margin: float
    search_deadline: float
    """On the monotonic clock: when a search for policies returns its best result so far."""
    has_new_state: bool
    """If False, the process uses the state of the previous request."""


class ReplyHeader(msgspec.Struct, frozen=True):
    msgpack_size: int = 0
    json_size: int = 0
    error: str | None = None
    error_code: str = ""
    is_reusable: bool = True
    """Whether the process can take another request."""


def pack_result(as_msgpack: bytes, as_json: bytes) -> bytes:
    header = ReplyHeader(len(as_msgpack), len(as_json))
    return b"".join([msgspec.json.encode(header), b"\n", as_msgpack, as_json])


def pack_error(error: NmmcpError, is_reusable: bool) -> bytes:
    header = ReplyHeader(error=str(error), error_code=error.code, is_reusable=is_reusable)
    return msgspec.json.encode(header) + b"\n"
