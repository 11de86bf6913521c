"""The daemon's end of a study's process. Every wait ends with the caller's budget."""

import os
import select
import subprocess
import sys
from collections.abc import Iterable
from itertools import batched, chain
from time import monotonic

import msgpack
import msgspec

from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.ted.simulation import iter_state_entries
from nmmcp.ted.state import State
from nmmcpd.core.calls import Packed
from nmmcpd.core.studies import StudyCall
from nmmcpd.studies.protocol import REQUEST, ReplyHeader, Request

POLL_SECONDS = 0.05

# Few enough that encoding them holds the GIL only briefly.
_ENTRIES_PER_WRITE = 50
_READ_BYTES = 1 << 20
# The share of the budget for a search. The rest is for the analysis of its result.
_SEARCH_FRACTION = 0.7
_SINGLE_THREADED = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}


class StudyProcess:
    """Runs one study at a time, and keeps the last state for the next."""

    def __init__(self) -> None:
        command = [sys.executable, "-P", "-m", "nmmcpd.studies.process"]
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=os.environ | _SINGLE_THREADED,
        )
        assert self._process.stdin and self._process.stdout
        self._input = self._process.stdin
        self._output = self._process.stdout
        os.set_blocking(self._input.fileno(), False)
        self._sent_tables: list[object] = []
        self._is_in_sync = True
        self.last_use_time = monotonic()

    @property
    def is_reusable(self) -> bool:
        return self._is_in_sync and self._process.poll() is None

    def run(self, call: StudyCall, budget: Budget) -> Packed:
        """Raise TimeoutError when `budget` ends, and EOFError if the process does."""
        tables = _list_tables(call.state)
        has_new_state = list(map(id, tables)) != list(map(id, self._sent_tables))
        request = Request(
            method=call.method,
            options=call.options,
            version=call.state.snapshot.version,
            margin=call.margin,
            search_deadline=monotonic() + _SEARCH_FRACTION * budget.get_remaining_seconds(),
            has_new_state=has_new_state,
        )
        try:
            packed_request = msgpack.packb((REQUEST, msgspec.structs.asdict(request)))
        except (TypeError, ValueError, OverflowError) as error:
            raise NmmcpError(
                f"the options of {call.method} have an invalid value: {error}"
            ) from None
        self._is_in_sync = False
        self._sent_tables = tables
        entries = iter_state_entries(call.state) if has_new_state else ()
        chunks = (
            b"".join(map(msgpack.packb, batch))
            for batch in batched(entries, _ENTRIES_PER_WRITE, strict=False)
        )
        self._write(chain(chunks, [packed_request]), budget)
        return self._read_reply(budget)

    def close(self) -> int:
        """Kill the process, and return its exit status."""
        self._process.kill()
        self._input.close()
        self._output.close()
        return self._process.wait()

    def _write(self, chunks: Iterable[bytes], budget: Budget) -> None:
        for chunk in chunks:
            unsent = memoryview(chunk)
            while unsent:
                _wait_until_ready(self._input.fileno(), select.POLLOUT, budget)
                try:
                    unsent = unsent[self._input.write(unsent) or 0 :]
                except BrokenPipeError:
                    raise EOFError from None

    def _read_reply(self, budget: Budget) -> Packed:
        data = bytearray()
        while (header_end := data.find(b"\n")) < 0:
            data += self._read(budget)
        header = msgspec.json.decode(data[:header_end], type=ReplyHeader)
        del data[: header_end + 1]
        while len(data) < header.msgpack_size + header.json_size:
            data += self._read(budget)
        self._is_in_sync = header.is_reusable
        self.last_use_time = monotonic()
        if header.error is not None:
            raise NmmcpError(header.error, ErrorCode(header.error_code))
        body = memoryview(data)
        return Packed(bytes(body[: header.msgpack_size]), bytes(body[header.msgpack_size :]))

    def _read(self, budget: Budget) -> bytes:
        _wait_until_ready(self._output.fileno(), select.POLLIN, budget)
        if not (data := self._output.read(_READ_BYTES)):
            raise EOFError
        return data


def _list_tables(state: State) -> list[object]:
    """Return the immutable tables that a study reads. A change replaces the table's object."""
    return [state.reported, state.overrides, state.demands, state.policies, state.loads]


def _wait_until_ready(descriptor: int, event: int, budget: Budget) -> None:
    poller = select.poll()
    poller.register(descriptor, event)
    while (seconds := budget.get_remaining_seconds()) > 0:
        if poller.poll(1000 * min(seconds, POLL_SECONDS)):
            return
    raise TimeoutError
