"""The daemon's end of the controller's process, and the samples that it has yet to get."""

import os
import pickle
import select
import subprocess
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import batched
from threading import Lock
from typing import Any

from msgspec import Struct

from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.network.model import Network
from nmmcp.traffic.decisions import MAX_NODES, Measurement
from nmmcpd.congestion.protocol import Message, Observation, Patch, Proposal, Refusal, Table
from nmmcpd.core.tactical_tracker import Topology

_MAX_BACKLOG_ENTRIES = 300
_MAX_BACKLOG_VALUES = 100_000
_MIN_BACKLOG_SAMPLES = 2
"""This many whole samples are kept beyond those limits, even if each router reports a part."""

_POLL_SECONDS = 0.05
# Few enough that pickling them holds the GIL only briefly.
_ENTRIES_PER_PATCH = 50
_SINGLE_THREADED = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}


class BacklogEntry(Struct, frozen=True):
    observation: Observation
    topology: Topology


class Backlog:
    """The newest samples since the last round. It is thread-safe."""

    def __init__(self) -> None:
        self._entries = deque[BacklogEntry]()
        self._value_count = 0
        self._lock = Lock()

    def append(self, entry: BacklogEntry) -> None:
        with self._lock:
            entries = self._entries
            entries.append(entry)
            self._value_count += _count_values(entry.observation.measurement)
            while self._is_overfull(len(entry.topology.network.links)):
                self._value_count -= _count_values(entries.popleft().observation.measurement)

    def _is_overfull(self, link_count: int) -> bool:
        entry_count = len(self._entries)
        if entry_count > _MIN_BACKLOG_SAMPLES * MAX_NODES:
            return True
        exceeds_limit = (
            entry_count > _MAX_BACKLOG_ENTRIES or self._value_count > _MAX_BACKLOG_VALUES
        )
        has_extra_sample = self._value_count > (_MIN_BACKLOG_SAMPLES + 1) * link_count
        return exceeds_limit and has_extra_sample and entry_count > _MIN_BACKLOG_SAMPLES

    def take_entries(self) -> Iterable[BacklogEntry]:
        with self._lock:
            entries = self._entries
            self._entries = deque()
            self._value_count = 0
        return entries


def _count_values(measurement: Measurement) -> int:
    tables = measurement.link_rates, measurement.policy_rates, measurement.demand_rates or ()
    return sum(map(len, tables))


class ControllerProcess:
    """One thread at a time may use it. After an error it must be closed."""

    def __init__(self) -> None:
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "nmmcpd.congestion.process"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _SINGLE_THREADED,
            )
        except OSError as error:
            message = f"cannot start the process for congestion mitigation: {error}"
            raise NmmcpError(message, ErrorCode.BUSY) from None
        assert self._process.stdin and self._process.stdout
        self._input = self._process.stdin
        self._output = self._process.stdout
        self._topology = Topology(Network(), Network())

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def send_message(self, message: Message) -> None:
        with suppress(BrokenPipeError):  # `read_reply` reports that the process has ended.
            self._input.write(pickle.dumps(message))

    def send_entries(self, table: Table, entries: Iterable[tuple[str, Any]]) -> None:
        for batch in batched(entries, _ENTRIES_PER_PATCH, strict=False):
            self.send_message(Patch(table, dict(batch)))

    def send_topology(self, topology: Topology) -> None:
        """Send the nodes and links that differ from those sent before."""
        if topology is self._topology:
            return
        old_tables = _get_tables(self._topology)
        for table, entries in _get_tables(topology).items():
            self.send_entries(table, _iter_differences(old_tables[table], entries))
        self._topology = topology

    def read_reply(self, budget: Budget) -> Proposal | Refusal:
        with suppress(BrokenPipeError):
            self._input.flush()
        poller = select.poll()
        poller.register(self._output, select.POLLIN)
        while not poller.poll(1000 * _POLL_SECONDS):
            if budget.get_remaining_seconds() <= 0:
                message = "the round timed out, or the daemon is stopping"
                raise NmmcpError(message, ErrorCode.UNAVAILABLE)
        try:
            reply: Proposal | Refusal = pickle.load(self._output)
        except EOFError, pickle.UnpicklingError:
            message = f"the process for congestion mitigation ended with status {self.close()}"
            raise NmmcpError(f"{message}; the log may say why", ErrorCode.INTERNAL) from None
        return reply

    def close(self) -> int:
        """Kill the process, and return its exit status."""
        self._process.kill()
        with suppress(BrokenPipeError):
            self._input.close()
        self._output.close()
        return self._process.wait()


def _get_tables(topology: Topology) -> dict[Table, Mapping[str, Any]]:
    reported = Network() if topology.reported is topology.network else topology.reported
    return {
        Table.NODES: topology.network.nodes,
        Table.LINKS: topology.network.links,
        Table.REPORTED_NODES: reported.nodes,
        Table.REPORTED_LINKS: reported.links,
    }


def _iter_differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    yield from ((key, None) for key in old if key not in new)
    yield from ((key, value) for key, value in new.items() if old.get(key) is not value)
