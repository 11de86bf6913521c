"""The client's side of MessagePack-RPC, without I/O: encodes requests and decodes replies."""

from collections.abc import Mapping, Set
from typing import Any, NamedTuple, cast

import msgpack

from nmmcp.client.watches import Watches
from nmmcp.errors import ErrorCode, NmmcpError, format_value
lazy from nmmcp.api.results import PolicyEvent, Watched
lazy from nmmcp.network import demands, document, fields, model

_REQUEST = 0
_REPLY = 1
_NOTIFICATION = 2
_CALL_ID_MODULUS = 2**32
_MAX_CONCURRENT_RESUMES = 16
# Above any link count, but low enough that a corrupt length cannot allocate gigabytes.
_MAX_ARRAY_LENGTH = 2**24


class Reply:
    """Not a NamedTuple, which takes longer to construct on the path of every call."""

    __slots__ = ("call_id", "error", "result")

    def __init__(self, call_id: int, error: NmmcpError | None, result: Any) -> None:
        self.call_id = call_id
        self.error = error
        self.result = result


class _StreamCall(NamedTuple):
    """An outstanding call whose reply starts, resumes or ends a watch or the subscription."""

    action: str
    """The method, or "resume" for a watch or "resubscribe" for the subscription."""
    options: Mapping[str, Any]


class ProtocolError(Exception):
    """The peer sent a message that nmmcpd never sends."""


class Wire:
    """The protocol state of one connection."""

    def __init__(self, watches: Watches) -> None:
        self._packer = msgpack.Packer(default=_to_packable)
        self._unpacker = msgpack.Unpacker(max_array_len=_MAX_ARRAY_LENGTH)
        self._last_call_id = 0
        self.has_received_data = False
        self._watches = watches
        # Tracked here, because a watch's first change may arrive in the same read as its reply.
        self._stream_calls: dict[int, _StreamCall] = {}
        self._resume_requests = list(watches.iter_resume_requests())
        self._resume_since = watches.events.begin_resume()

    def encode_request(self, method: str, options: Mapping[str, Any]) -> tuple[int, bytes]:
        """Return the id of a new call, and the bytes to send."""
        if "via" in options or "requests" in options:
            _reject_unordered_waypoints(options)
        call_id = self._last_call_id = (self._last_call_id + 1) % _CALL_ID_MODULUS
        body = self._translate_unwatch(options) if method == "unwatch" else (method, (options,))
        try:
            request = self._packer.pack((_REQUEST, call_id, *body))
        except (TypeError, ValueError, OverflowError) as error:
            raise NmmcpError(f"cannot send the request: {error}") from None
        if method in ("watch", "unwatch", "subscribe"):
            if method == "watch" and self._watches.is_resumable:
                # Keep a deep copy, because the caller may mutate `options` before a resume.
                *_, [options] = msgpack.unpackb(request, strict_map_key=False)
            self._stream_calls[call_id] = _StreamCall(method, options)
        return call_id, request

    def encode_resume_requests(self) -> bytes:
        """Return the next batch of calls that resume the subscription and the watches."""
        requests = []
        if self._resume_since is not None:
            call_id, request = self.encode_request("subscribe", {"since": self._resume_since})
            self._stream_calls[call_id] = _StreamCall("resubscribe", {})
            self._resume_since = None
            requests.append(request)
        while self._resume_requests and len(self._stream_calls) < _MAX_CONCURRENT_RESUMES:
            watch = self._resume_requests.pop()
            call_id, request = self.encode_request("watch", watch.options)
            self._stream_calls[call_id] = _StreamCall("resume", {"watch": watch.watch_id})
            requests.append(request)
        return b"".join(requests)

    def _translate_unwatch(self, options: Mapping[str, Any]) -> tuple[str, object]:
        """Return the method and parameters to send, with the watch's remote id."""
        if not self._watches.is_resumable:
            return "unwatch", (options,)
        self._watches.require_watch(options.get("watch"))
        if (remote_id := self._watches.get_remote_id(options["watch"])) is None:
            return "status", ({},)  # The daemon does not have the watch yet, so send a no-op.
        return "unwatch", ({**options, "watch": remote_id},)

    def decode_replies(self, data: bytes) -> list[Reply]:
        """Return the replies that `data` completes, and pass notifications to the watches.

        If this raises, the connection must be closed.
        """
        self.has_received_data = True
        try:
            self._unpacker.feed(data)
            messages = list(self._unpacker)
        except (ValueError, msgpack.UnpackException) as error:
            raise ProtocolError from error
        replies: list[Reply] = []
        for message in messages:
            if type(message) is not list:
                raise ProtocolError
            if len(message) == 4 and message[0] == _REPLY:
                _, call_id, wire_error, result = message
                if type(call_id) is not int:
                    # A nil id means that the daemon could not parse a request, and disconnects.
                    raise _decode_error(wire_error) if call_id is None else ProtocolError
                reply = Reply(
                    call_id, None if wire_error is None else _decode_error(wire_error), result
                )
                if call_id in self._stream_calls:
                    self._handle_stream_reply(reply)
                replies.append(reply)
            elif len(message) == 3 and message[0] == _NOTIFICATION:
                self._handle_notification(message[1], message[2])
            else:
                raise ProtocolError
        return replies

    def _handle_notification(self, name: object, arguments: object) -> None:
        if name == "route_changed" and self._watches:
            match arguments:
                case [{"watch": int(), "answer": dict()} as change]:
                    self._watches.receive(cast("Watched", change))
                case _:
                    raise ProtocolError
        elif name == "policy_changed":
            match arguments:
                case [{"version": int()} as event]:
                    self._watches.events.receive(cast("PolicyEvent", event))
                case _:
                    raise ProtocolError

    def _handle_stream_reply(self, reply: Reply) -> None:
        call = self._stream_calls.pop(reply.call_id)
        events = self._watches.events
        if call.action == "resubscribe":
            events.finish_resume(reply.error, can_fail_over=self._watches.is_resumable)
            return
        if reply.error is not None:
            if call.action == "resume":
                if reply.error.code == ErrorCode.UNAVAILABLE:
                    raise ConnectionError(str(reply.error))  # Another member may be more recent.
                self._watches.finish_resume(call.options["watch"], reply.error)
            return
        match call.action, reply.result:
            case "subscribe", {"version": int(version)}:
                events.start(version, is_replay=call.options.get("since") is not None)
            case "unwatch", _:
                self._watches.remove(call.options["watch"])
                reply.result = {"watch": call.options["watch"]}
            case "watch", {"watch": int()}:
                self._watches.add(reply.result, call.options)
            case "resume", {"watch": int(), "answer": dict()}:
                self._watches.finish_resume(call.options["watch"], reply.result)
            case _:
                raise ProtocolError


def _decode_error(wire_error: object) -> NmmcpError:
    match wire_error:
        case [int(), str(text)]:
            code, separator, message = text.partition(": ")
            if separator and code.isidentifier():
                return NmmcpError(message, code)
    raise ProtocolError


def _reject_unordered_waypoints(options: Mapping[str, Any]) -> None:
    """A set is sent as a list, so only the client can detect that `via` has no order."""
    batch = options.get("requests")
    for request in batch if isinstance(batch, list | tuple) else [options]:
        if isinstance(request, dict) and "via" in request and request.get("via_order") != "any":
            fields.require_order("via", request["via"])


def _to_packable(value: Any) -> object:
    """Convert a set, a mapping, a numpy value or a model object to a MessagePack type."""
    if isinstance(value, Set):
        return list(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, model.Network):
        return document.to_document(value)
    if isinstance(value, demands.Traffic):
        return value.demands
    if isinstance(value, demands.Demand):
        return demands.encode_demand(value)
    raise TypeError(f"MessagePack cannot carry {format_value(value)}")
