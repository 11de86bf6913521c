"""A continuous UDP stream through the head-end, with a record of which packets arrived."""

import socket
import struct
import time
from contextlib import ExitStack, suppress
from threading import Event, Thread

from lab import configuration
from lab.routers import Lab

FRAME_BYTES = 1250
_HEADER_BYTES = 42  # Ethernet, IPv4 and UDP.
_PAYLOAD = struct.Struct(f"!I{FRAME_BYTES - _HEADER_BYTES - 4}x")
_MAX_BURST_PACKETS = 10
"""After a stall, the sender makes up at most this many, so that it causes no loss by itself."""
_SO_RCVBUFFORCE = 33
_RECEIVE_BUFFER_BYTES = 16 << 20
_STOP_POLL_SECONDS = 0.2


class Stream:
    """Sends `rate` bit/s to `address`, on the tail, until `cleanup` closes. `rate` may change."""

    def __init__(self, lab: Lab, cleanup: ExitStack, address: str, rate: float) -> None:
        self.rate = rate
        self._send_times: list[float] = []
        self._received: set[int] = set()
        self._stopped = Event()
        with lab.pce.enter_namespace():
            self._source = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        with lab.routers[configuration.TAIL].enter_namespace():
            self._sink = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._sink.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER_BYTES)
        self._sink.settimeout(_STOP_POLL_SECONDS)
        self._sink.bind((address, 0))
        for target in (self._send_packets, self._receive_packets):
            thread = Thread(target=target)
            thread.start()
            cleanup.callback(thread.join)
        cleanup.callback(self._stopped.set)

    def count_sent(self, start_time: float, end_time: float) -> int:
        return sum(start_time <= send_time < end_time for send_time in self._send_times[:])

    def list_loss_times(self, start_time: float, end_time: float) -> list[float]:
        """Return the monotonic send times, in that period, of the packets that have not arrived."""
        return [
            send_time
            for number, send_time in enumerate(self._send_times[:])
            if start_time <= send_time < end_time and number not in self._received
        ]

    def _send_packets(self) -> None:
        due_time = time.monotonic()
        while not self._stopped.wait(max(0, due_time - time.monotonic())):
            now = time.monotonic()
            self._source.sendto(_PAYLOAD.pack(len(self._send_times)), self._sink.getsockname())
            self._send_times.append(now)
            interval = 8 * FRAME_BYTES / self.rate
            due_time = max(due_time, now - _MAX_BURST_PACKETS * interval) + interval

    def _receive_packets(self) -> None:
        while not self._stopped.is_set():
            with suppress(TimeoutError):
                self._received.update(_PAYLOAD.unpack(self._sink.recv(FRAME_BYTES)))
