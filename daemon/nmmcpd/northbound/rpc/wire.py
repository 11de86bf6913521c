"""The server's side of MessagePack-RPC, without I/O: bytes to calls, and results to bytes."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import msgpack

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcpd.core.calls import Packed
from nmmcpd.northbound.item_count import (
    MAX_UNCOUNTED_BYTES,
    MessagePackCounter,
    check_item_count,
)

REQUEST, REPLY, NOTIFICATION = range(3)

_SLICE_BYTES = 1 << 16
_COUNTED_SLICE_BYTES = 1 << 14
# Invalid key types and UTF-8 are decoded, so that only the request that has them is refused.
_LENIENT_OPTIONS = {"strict_map_key": False, "unicode_errors": "surrogateescape"}
_DECODING_ERRORS = (ValueError, TypeError, OverflowError, msgpack.UnpackException)


class Decoder:
    """Splits a byte stream into messages. After it raises an error, the connection must close.

    A message is decoded only when it is complete and its items are counted: msgpack allocates a
    list at its declared length, so a few bytes could otherwise allocate gigabytes.
    """

    def __init__(self, max_message_bytes: int) -> None:
        self._max_message_bytes = max_message_bytes
        sizes = {"max_buffer_size": 2 * max_message_bytes + (1 << 20), "read_size": 4096}
        self._scanner = msgpack.Unpacker(**sizes)
        self._unpacker = msgpack.Unpacker(**sizes, **_LENIENT_OPTIONS)
        self._pending = bytearray()
        self._received_offset = self._complete_offset = self._decoded_offset = (
            0  # Positions in the stream.
        )
        self._uncounted: deque[range] = deque()  # The positions of messages that need a count.
        self._counter = MessagePackCounter()  # Counts `_uncounted[0]`.
        self._error: NmmcpError | None = None
        self.oversized_call_id: int | None = None

    @property
    def incomplete_bytes(self) -> int:
        """The number of bytes received of the incomplete message."""
        return self._received_offset - self._complete_offset

    def feed(self, data: bytes) -> None:
        if self._error:
            return
        self._pending += data
        self._received_offset += len(data)
        first_offset = self._complete_offset
        first_size = 0
        try:
            self._scanner.feed(data)
            while self._complete_offset < self._received_offset:
                self._scanner.skip()
                start = self._complete_offset
                self._complete_offset = self._scanner.tell()
                first_size = first_size or self._complete_offset - start
                if self._complete_offset - start > MAX_UNCOUNTED_BYTES:
                    self._uncounted.append(range(start, self._complete_offset))
        except msgpack.OutOfData:
            pass
        except _DECODING_ERRORS as error:
            self._error = _build_decoding_error(error)
        if max(first_size, self.incomplete_bytes) > self._max_message_bytes:
            start = (
                first_offset if first_size > self._max_message_bytes else self._complete_offset
            ) - self._decoded_offset
            self.oversized_call_id = _parse_call_id(self._pending[start : start + 16])
            self._complete_offset = self._decoded_offset
            self._uncounted.clear()
            self._error = NmmcpError(
                f"a message is over {self._max_message_bytes >> 20} MiB", ErrorCode.TOO_LARGE
            )

    def iterate_messages(
        self, reserve_items: Callable[[int], None] = lambda item_count: None
    ) -> Iterator[list[Any] | None]:
        """Yield each `[0, id, method, params]`. A notification has that shape, with an id of None.

        None marks a point within a long message at which the caller may pause.
        `reserve_items` gets the item count of a long message before it is decoded, and may raise
        NmmcpError to refuse it. A refused request has the error for its method.
        """
        while True:
            try:
                for message in self._unpacker:
                    is_request = (
                        type(message) is list and len(message) == 4 and message[0] == REQUEST
                    )
                    yield (
                        message
                        if is_request and type(message[1]) is int
                        else _normalize_message(message)
                    )
            except _DECODING_ERRORS as error:
                raise _build_decoding_error(error) from None
            end = self._uncounted[0].start if self._uncounted else self._complete_offset
            if self._uncounted and end == self._decoded_offset:
                yield self._count_next_slice(reserve_items)
                continue
            size = min(end - self._decoded_offset, _SLICE_BYTES)
            if size == 0:
                break
            self._unpacker.feed(self._pending[:size])
            del self._pending[:size]
            self._decoded_offset += size
            yield None
        if self._error:
            # Raise a copy: the stored error's traceback would form a reference cycle.
            raise NmmcpError(str(self._error), self._error.code)

    def _count_next_slice(self, reserve_items: Callable[[int], None]) -> list[Any] | None:
        """Continue to count the first pending message. If it is refused, skip and return it."""
        size = len(self._uncounted[0])
        counter = self._counter
        counter.advance(self._pending, min(counter.offset + _COUNTED_SLICE_BYTES, size))
        refused_request = None
        try:
            check_item_count(counter.item_count, size, self._max_message_bytes)
            if counter.offset < size:
                return None
            reserve_items(counter.item_count)
        except NmmcpError as error:
            if (call_id := _parse_call_id(self._pending[:16])) is None:
                raise
            refused_request = [REQUEST, call_id, NmmcpError(str(error), error.code), None]
            del self._pending[:size]
            self._decoded_offset += size
        self._uncounted.popleft()
        self._counter = MessagePackCounter()
        return refused_request


def _parse_call_id(head: bytearray) -> int | None:
    """Return the id in a request's first bytes, or None."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(head))
    unpacker.feed(head)
    with suppress(*_DECODING_ERRORS):
        if unpacker.read_array_header() == 4 and unpacker.unpack() == REQUEST:
            return call_id if type(call_id := unpacker.unpack()) is int else None
    return None


def _normalize_message(message: object) -> list[Any]:
    if type(message) is list and len(message) > 1:
        if message[0] == REQUEST and type(message[1]) in (int, float, str):
            return message if len(message) == 4 else [REQUEST, message[1], None, None]
        if message[0] == NOTIFICATION and len(message) == 3:
            return [NOTIFICATION, None, *message[1:]]
    raise NmmcpError("not MessagePack-RPC; send [0, id, method, [options]]")


def _build_decoding_error(error: Exception) -> NmmcpError:
    if isinstance(error, msgpack.StackError):
        return NmmcpError("a message is nested more than 1,024 deep", ErrorCode.TOO_LARGE)
    return NmmcpError(f"cannot decode the message: {str(error) or 'it is not MessagePack'}")


def read_call(method: object, params: object) -> tuple[str, dict[str, Any]]:
    if type(method) is not str:
        if isinstance(method, NmmcpError):
            raise NmmcpError(str(method), method.code)
        if type(method) is not bytes:
            raise NmmcpError("a request is [0, id, method, [options]], with a string for method")
        method = method.decode(errors="replace")
    if type(params) is list:
        if len(params) == 1 and type(params[0]) is dict:
            return method, params[0]
        if params in ([], [[]]):  # Some languages cannot tell an empty map from an empty list.
            return method, {}
    raise NmmcpError(
        f"the parameters of {format_value(method)} must be one map in a list: [options]"
    )


def _create_escaping_packer() -> Any:
    return msgpack.Packer(unicode_errors="backslashreplace")


def pack_reply(call_id: object, result: object) -> bytes:
    """Pack in chunks, because one call on a large result would hold the GIL throughout."""
    return b"".join(_iterate_chunks(_create_escaping_packer(), [REPLY, call_id, None, result], 4))


def unpack_requests(requests: Sequence[bytes], max_message_bytes: int) -> Iterator[object]:
    """Decode the requests of a batch that the readers did not answer, after counting them."""
    data = b"".join(requests)
    counter = MessagePackCounter()
    while counter.offset < len(data):
        counter.advance(data, min(counter.offset + _COUNTED_SLICE_BYTES, len(data)))
        check_item_count(counter.item_count, len(data), max_message_bytes)
    del data
    try:
        for request in requests:
            yield msgpack.unpackb(request, **_LENIENT_OPTIONS)
    except _DECODING_ERRORS as error:
        raise _build_decoding_error(error) from None


def merge_answers(packed: Sequence[bytes], call_id: object, answers: Sequence[object]) -> bytes:
    """Pack a batch's reply. `packed` has the encoded runs before, between and after `answers`."""
    pack = _create_escaping_packer().pack
    chunks = [pack([REPLY, call_id, None, None])[:-1], packed[0]]
    for answer, run in zip(answers, packed[1:], strict=True):
        chunks += pack(answer), run
    return b"".join(chunks)


def _iterate_chunks(packer: Any, value: object, depth: int) -> Iterator[bytes]:
    if isinstance(value, Packed):
        yield value.data
    elif isinstance(value, list) and depth:
        yield packer.pack_array_header(len(value))
        for item in value:
            yield from _iterate_chunks(packer, item, depth - 1 if len(value) < 100 else 0)
    elif isinstance(value, dict) and depth:
        yield packer.pack_map_header(len(value))
        for key, item in value.items():
            yield packer.pack(key)
            yield from _iterate_chunks(packer, item, depth - 1)
    else:
        yield packer.pack(value)


def pack_failure(call_id: object, error: NmmcpError) -> bytes:
    return bytes(_create_escaping_packer().pack([REPLY, call_id, [1, error.wire_text()], None]))
