"""A router's side of a PCEP session."""

import socket
from collections.abc import Sequence
from contextlib import ExitStack
from struct import pack, unpack

from bench.errors import BenchError
from bench.lean_client import Burst
from bench.workloads.carrier import GROUPS, Options, get_router_address
from nmmcpd.southbound.pcep import codec, messages, objects
from nmmcpd.southbound.pcep.codec import MessageType, ObjectClass, PcepObject, TlvType

_TIMEOUT_SECONDS = 60


class HeadEnd:
    def __init__(self, source: str, port: int, cleanup: ExitStack) -> None:
        """Open a session from `source`, a loopback address, to `port`."""
        opened = socket.create_connection(("127.0.0.1", port), _TIMEOUT_SECONDS, (source, 0))
        self.socket, self._buffer = cleanup.enter_context(opened), bytearray()
        self.socket.sendall(
            messages.encode_open(0, 0, 0) + codec.encode_message(MessageType.KEEPALIVE)
        )

    def read_message(self, kind: MessageType) -> list[PcepObject]:
        while True:
            while (taken := codec.take_message(self._buffer)) is None:
                self._receive()
            if taken[0] == kind:
                return taken[1]

    def read_updates(self) -> dict[int, bytes]:
        """Read once, and return the EROs of the received PCUpds by PLSP-ID."""
        self._receive()
        taken = iter(lambda: codec.take_message(self._buffer), None)
        updates = (parts for kind, parts in taken if kind == MessageType.PCUPD)
        return {unpack("!I", lsp.body[:4])[0] >> 12: ero.body for _, lsp, ero, *_ in updates}

    def _receive(self) -> None:
        if not (data := self.socket.recv(1 << 16)):
            raise BenchError("the daemon closed a session")
        self._buffer += data

    def send_and_discard(self, burst: Burst) -> int:
        self.socket.sendall(burst.data)
        for _ in range(burst.calls):
            self.read_message(MessageType.PCREP)
        return burst.requests

    def request_least_igp(self, call: Options) -> float | None:
        self.socket.sendall(_encode_pcreq(1, call))
        reply = self.read_message(MessageType.PCREP)
        return unpack("!4xf", reply[-1].body)[0] if reply[1].kind == ObjectClass.ERO else None


def encode_pcreq_burst(calls: Sequence[Options]) -> Burst:
    data = b"".join(_encode_pcreq(number, call) for number, call in enumerate(calls, 1))
    return Burst(data, len(calls), len(calls))


def _encode_pcreq(number: int, call: Options) -> bytes:
    """Encode `call`, a segment list request with bandwidth and affinities, as a PCReq."""
    setup = codec.encode_tlv(TlvType.PATH_SETUP_TYPE, pack("!3xB", messages.SR))
    ends = (socket.inet_aton(get_router_address(int(call[end][1:]))) for end in ("src", "dst"))
    excluded = sum(1 << GROUPS.index(group) for group in call["exclude_any"])
    parts = [
        PcepObject(ObjectClass.RP, pack("!II", 0, number) + setup, is_mandatory=True),
        PcepObject(ObjectClass.END_POINTS, b"".join(ends), is_mandatory=True),
        PcepObject(ObjectClass.LSPA, pack("!IIIBBxx", excluded, 0, 0, 7, 7)),
        objects.build_bandwidth(call["bandwidth"]),
        objects.build_metric("delay", call["bounds"]["delay"], is_bound=True),
        objects.build_metric("igp", 0, is_bound=False),
    ]
    return codec.encode_message(MessageType.PCREQ, parts)
