"""Relays traffic samples between members, through etcd's watches.

Each member overwrites its one key, samples/ID, with the parts of each batch in turn. The key ends
with the member's lease, and no version or checkpoint includes it. Delivery is best effort: the
next sample replaces a lost one.
"""

import logging
import zlib
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from threading import Event, Thread
from time import monotonic

import msgspec

from nmmcp.engine.budget import Budget
from nmmcp.traffic.samples import Sample
from nmmcpd.cluster.etcd import Etcd, EtcdError, Row, put
from nmmcpd.cluster.member import Member
from nmmcpd.core.workers import Worker

_PART_BYTES = 512 << 10  # etcd refuses a request above 1.5 MiB.
_MAX_QUEUED_SAMPLES = 10_000
_MAX_QUEUED_VALUES = 4_000_000
_WATCH_RETRY_SECONDS = 0.4

log = logging.getLogger("nmmcpd")


class _Part(msgspec.Struct, array_like=True):
    """The joined `data` of a batch is a list of samples, as zlib-compressed MessagePack."""

    offset: int
    batch_size: int
    data: bytes


class SampleSharing:
    def __init__(self, etcd: Etcd, prefix: str, member: Member) -> None:
        self._etcd = etcd
        self._member = member
        self._prefix = f"{prefix}samples/"
        self._own_key = self._prefix + member.id
        self._queue: deque[Sample] = deque(maxlen=_MAX_QUEUED_SAMPLES)
        self._partial_batches: dict[str, bytearray] = {}
        self._sender: Worker | None = None
        self._stopping = Event()

    def start(self, on_sample: Callable[[Sample], object]) -> None:
        """Call `on_sample`, on one thread, with each sample that another member sends."""
        self._sender = Worker("etcd samples", self._send_queued, 0)
        Thread(target=self._watch, args=(on_sample,), name="etcd sample watch", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        if self._sender:
            self._sender.stop()

    def send(self, sample: Sample) -> None:
        """Queue `sample`. It does not wait for etcd."""
        if self._sender and not self._member.error:
            self._queue.append(sample)
            self._sender.wake()

    def _send_queued(self, _: Budget) -> None:
        samples = [self._queue.popleft() for _ in range(len(self._queue))]
        value_count = sum(sample.value_count for sample in samples)
        while value_count > _MAX_QUEUED_VALUES and len(samples) > 1:
            value_count -= samples.pop(0).value_count
        if not samples:
            return
        data = zlib.compress(msgspec.msgpack.encode(samples), 1)
        with suppress(EtcdError):  # `Member` logs an outage.
            for offset in range(0, len(data), _PART_BYTES):
                part = _Part(offset, len(data), data[offset : offset + _PART_BYTES])
                operation = put(self._own_key, msgspec.msgpack.encode(part), self._member.lease)
                self._etcd.run_transaction([], [operation])

    def _watch(self, on_sample: Callable[[Sample], object]) -> None:
        revision = self._member.view.revision
        while not self._stopping.is_set():
            start_time = monotonic()
            # A watch that fails, such as from a compacted revision, must not be repeated forever.
            resume_revision = self._member.view.revision
            for rows in self._etcd.watch(self._prefix, revision):
                resume_revision = max(resume_revision, rows[-1].mod_revision)
                if self._stopping.is_set():
                    return
                try:
                    for sample in (sample for row in rows for sample in self._receive(row)):
                        on_sample(sample)
                except Exception:
                    log.exception("a sample from another member could not be used")
            revision = max(revision, resume_revision)
            self._stopping.wait(start_time + _WATCH_RETRY_SECONDS - monotonic())

    def _receive(self, row: Row) -> list[Sample]:
        """Return the samples of the batch that `row` completes, if any."""
        data = self._partial_batches.pop(row.key, bytearray())
        if row.key == self._own_key or not row.create_revision:
            return []
        part = msgspec.msgpack.decode(row.value, type=_Part)
        if part.offset > len(data):  # An earlier part was lost.
            return []
        data[part.offset :] = part.data  # A retried put repeats a part.
        if len(data) < part.batch_size:
            self._partial_batches[row.key] = data
            return []
        return msgspec.msgpack.decode(zlib.decompress(data), type=list[Sample])
