"""A study's child process. It reads states and requests on stdin, and replies on stdout.

See `protocol` for the messages.
"""

import os
import resource
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from time import monotonic
from typing import Any

import msgpack
import msgspec

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcpd.studies.protocol import (
    MAX_MEMORY_BYTES,
    MAX_RESULT_BYTES,
    REQUEST,
    Request,
    pack_error,
    pack_result,
)

# Lazy, so that these imports also run at low priority.
lazy from nmmcp.planning.studies import run_study
lazy from nmmcp.planning.subjects import StateSubject
lazy from nmmcp.ted.simulation import assemble_state

# Above the planner's priority, since a caller waits: a tenth of a core that the daemon needs.
_NICENESS = 10


def main() -> None:
    _limit_resources()
    output = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Nothing that a solver prints can mix in.
    messages = SimpleQueue[Any]()
    Thread(target=_read_messages, args=(messages,), daemon=True).start()
    for reply in _iter_replies(messages):
        output.write(reply)
        output.flush()


def _limit_resources() -> None:
    os.nice(_NICENESS)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The daemon handles Ctrl-C, and kills this.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    with suppress(ValueError):  # The daemon's own limit is lower.
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))


def _read_messages(messages: SimpleQueue[Any]) -> None:
    """End the process when the daemon does, even during a study."""
    try:
        stdin = os.fdopen(0, "rb", buffering=0, closefd=False)
        for message in msgpack.Unpacker(stdin, max_buffer_size=0, strict_map_key=False):
            messages.put(message)
    finally:
        os._exit(1)


def _iter_replies(messages: SimpleQueue[Any]) -> Iterator[bytes]:
    state = None
    subject = None
    while True:
        entries = []
        while (message := messages.get())[0] != REQUEST:
            entries.append(message)
        request = msgspec.convert(message[1], Request)
        try:
            if request.has_new_state:
                state = subject = None
                state = assemble_state(entries)
            assert state is not None
            if not subject or (subject.version, subject.margin) != (
                request.version,
                request.margin,
            ):
                subject = StateSubject(state, request.version, request.margin)
            yield _run_request(subject, request)
        except NmmcpError as error:
            yield pack_error(error, is_reusable=state is not None)
        except MemoryError:
            message = f"the study needs over {MAX_MEMORY_BYTES >> 30} GiB; run it on a backup"
            yield pack_error(NmmcpError(message, ErrorCode.TOO_LARGE), is_reusable=False)


def _run_request(subject: StateSubject, request: Request) -> bytes:
    result = run_study(
        subject,
        request.method,
        request.options,
        workers=1,
        stop=lambda: monotonic() > request.search_deadline,
    )
    packed = msgpack.packb(result)
    if len(packed) > MAX_RESULT_BYTES:
        message = f"the result is over {MAX_RESULT_BYTES >> 20} MiB; run the study on a backup"
        raise NmmcpError(message, ErrorCode.TOO_LARGE)
    return pack_result(packed, msgspec.json.encode(result, enc_hook=float) + b"\n")


if __name__ == "__main__":
    main()
