"""A minimal MessagePack-RPC client, which adds little overhead to a server's latency."""

import socket
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from bench.errors import BenchError

_TIMEOUT_SECONDS = 60
_STATUS_KEY = msgpack.packb("status")  # Each answer has this key once.


class Burst(NamedTuple):
    """Calls that are encoded beforehand."""

    data: bytes
    calls: int
    requests: int

    @classmethod
    def from_calls(cls, method: str, calls: Sequence[Mapping[str, Any]]) -> Burst:
        messages = (
            msgpack.packb([0, number, method, [options]]) for number, options in enumerate(calls)
        )
        return cls(b"".join(messages), len(calls), len(calls))

    @classmethod
    def from_batch(cls, requests: Sequence[Mapping[str, Any]]) -> Burst:
        return cls.from_calls("route_many", [{"requests": requests}])._replace(
            requests=len(requests)
        )


class LeanClient:
    def __init__(self, address: Path | int) -> None:
        """`address` is a Unix socket's path, or a TCP port on loopback."""
        is_tcp = isinstance(address, int)
        self._socket = socket.socket(socket.AF_INET if is_tcp else socket.AF_UNIX)
        # Python's own timeout would add a poll to every send and receive.
        timeout = struct.pack("ll", _TIMEOUT_SECONDS, 0)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, timeout)
        try:
            self._socket.connect(("127.0.0.1", address) if is_tcp else str(address))
        except OSError:
            self._socket.close()
            raise
        self._pack = msgpack.Packer().pack
        self._unpacker = msgpack.Unpacker()

    def close(self) -> None:
        self._socket.close()

    def call(self, method: str, options: Mapping[str, Any]) -> Any:
        self._socket.sendall(self._pack([0, 0, method, [options]]))
        return self._read_reply()[3]

    def call_pipelined(self, method: str, calls: Sequence[Mapping[str, Any]]) -> list[Any]:
        """Send all, then read all. The calls must fit in the socket's buffer."""
        self._socket.sendall(Burst.from_calls(method, calls).data)
        results = [None] * len(calls)
        for _ in calls:
            _, number, _, result = self._read_reply()
            results[number] = result
        return results

    def send(self, burst: Burst) -> None:
        self._socket.sendall(burst.data)

    def count_answers(self, burst: Burst) -> int:
        """Reads the answers to a burst of requests for paths, without decoding them."""
        remaining_count, tail = burst.requests, b""
        while remaining_count:
            data = self._socket.recv(1 << 18)
            if not data:
                raise BenchError("the server closed the connection")
            remaining_count -= data.count(_STATUS_KEY) + (
                _STATUS_KEY in tail + data[: len(_STATUS_KEY) - 1]
            )
            tail = (tail + data[1 - len(_STATUS_KEY) :])[1 - len(_STATUS_KEY) :]
        return burst.requests

    def send_and_discard(self, burst: Burst) -> int:
        """Send `burst`, skip its replies without decoding, and return its request count."""
        self.send(burst)
        remaining_count, skip = burst.calls, self._unpacker.skip
        while remaining_count:
            try:
                skip()
                remaining_count -= 1
            except msgpack.OutOfData:
                self._receive()
        return burst.requests

    def _receive(self) -> None:
        data = self._socket.recv(65536)
        if not data:
            raise BenchError("the server closed the connection")
        self._unpacker.feed(data)

    def _read_reply(self) -> Any:
        while (reply := next(self._unpacker, None)) is None:
            self._receive()
        if reply[2] is not None:
            raise BenchError(f"the server refused a call: {reply[2]}")
        return reply
