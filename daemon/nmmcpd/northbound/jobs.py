"""Queues one client's slow calls for the thread pools.

A search normally runs once, on a thread. Only when long searches occupy all of the client's threads
does the event loop try it with a short budget, so that a quick search need not wait for them.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, NamedTuple

from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcpd.core.calls import Job
from nmmcpd.core.studies import MAX_PENDING_STUDIES
from nmmcpd.northbound.server import POOL_THREAD_COUNT, CallServer, create_stopping_error

SEARCHES_PER_CLIENT = 8
# A client with many pipelined calls yields the event loop, or a thread, after this long.
TURN_SECONDS = 0.002
# A queue that has made no progress for this long is blocked by long searches.
_STALL_SECONDS = 0.05
_TRIAL_SECONDS = 0.0005
_MAX_QUEUED_SEARCHES = 256

log = logging.getLogger("nmmcpd")


class Call(NamedTuple):
    id: object
    """None for a notification, which gets no reply."""
    method: str
    start_time: float
    size: int
    """What the call adds to `CallServer.held_bytes` until it is answered."""
    pack: Callable[[object, Any], bytes]
    is_reported: bool = True
    """Whether the call counts in the metrics."""


type Entry = tuple[Call, Job]
type PackFailure = Callable[[object, NmmcpError], bytes]


@dataclass
class _JobQueue:
    """The pool's threads pop from the two deques. Only the event loop changes the rest."""

    pool: ThreadPoolExecutor
    budget: Budget = field(default_factory=Budget)
    untried: deque[Entry] = field(default_factory=deque)
    known_slow: deque[Entry] = field(default_factory=deque)
    """The searches that exceeded the short budget on the event loop."""
    thread_count: int = 0
    progress_time: float = 0.0
    """When a thread last started, or last took an entry from `untried`."""
    is_paused: bool = False


class Jobs:
    """Writes run one at a time, in order. `deliver` gets each reply, on the event loop."""

    def __init__(
        self, server: CallServer, deliver: Callable[[bytes], None], pack_failure: PackFailure
    ) -> None:
        self._server = server
        self._deliver = deliver
        self._pack_failure = pack_failure
        self._loop = asyncio.get_running_loop()
        self._searches = _JobQueue(server.search_pool)
        self._writes = _JobQueue(server.write_pool)
        self._studies = _JobQueue(server.study_pool)
        self._is_stall_check_scheduled = False
        self._accepts_writes = True
        self.count = 0
        self.count_reader_calls: Callable[[], int] = int
        """Returns how many of the client's calls are in flight on the kernel's reader threads."""

    @property
    def is_queue_full(self) -> bool:
        """Whether to stop reading calls. `deliver` is called when this may have changed."""
        return len(self._searches.untried) + len(self._studies.untried) >= _MAX_QUEUED_SEARCHES

    def add(self, call: Call, job: Job) -> None:
        server = self._server
        if job.writes and not self._accepts_writes:
            raise create_stopping_error()
        if (in_flight := self.count + self.count_reader_calls()) >= server.limits.in_flight:
            if outcome := _try_with_short_budget(call, job):
                return self._send_reply(call, job, *outcome)
            raise NmmcpError(f"{in_flight} calls are in flight; wait for replies", ErrorCode.BUSY)
        server.check_capacity(call.size)
        queue = self._writes if job.writes else self._studies if job.is_study else self._searches
        queue.untried.append((call, job))
        self.count += 1
        server.held_bytes += call.size
        self._start_threads(queue)
        return None

    def set_paused(self, is_paused: bool) -> None:
        """Pause the searches, so that results do not accumulate for a client that does not read."""
        for queue in (self._searches, self._studies):
            queue.is_paused = is_paused
            self._start_threads(queue)

    def cancel_searches(self) -> None:
        self._searches.budget.cancel()
        self._studies.budget.cancel()

    def cancel_writes(self) -> None:
        """Refuse the writes that have not started, and end the searches of a running one."""
        self._accepts_writes = False
        while entry := _pop_entry(self._writes.untried):
            self._complete_job(*entry, create_stopping_error(), b"")
        self._writes.budget.cancel()

    def discard_jobs(self, include_writes: bool) -> None:
        # Break the reference cycle with the connection.
        self._deliver = lambda reply: None
        self._pack_failure = lambda *_: b""
        for queue in (self._searches, self._studies, self._writes)[: 2 + include_writes]:
            queue.budget.cancel()
            while entry := _pop_entry(queue.known_slow) or _pop_entry(queue.untried):
                self._release_capacity(entry[0])

    def _release_capacity(self, call: Call) -> None:
        self.count -= 1
        self._server.held_bytes -= call.size

    def _start_threads(self, queue: _JobQueue) -> None:
        """Use one thread while the queue makes progress: more would only compete for the GIL."""
        if queue.is_paused or not (queue.untried or queue.known_slow):
            return
        target_count = 1
        if queue is self._studies:  # One more than the limit, so that it is refused at once.
            target_count = min(queue.thread_count + len(queue.untried), MAX_PENDING_STUDIES + 1)
        elif queue is self._searches:
            is_slow = monotonic() - queue.progress_time > TURN_SECONDS
            target_count = min(
                max(1, queue.thread_count + len(queue.known_slow) + is_slow), SEARCHES_PER_CLIENT
            )
            if queue.untried and not self._is_stall_check_scheduled:
                self._is_stall_check_scheduled = True
                self._loop.call_later(TURN_SECONDS, self._check_stall)
        while queue.thread_count < target_count:
            queue.thread_count += 1
            queue.progress_time = monotonic()
            self._server.throttle.thread_count += queue is self._searches
            self._server.write_thread_count += queue is self._writes
            queue.pool.submit(self._run_turn, queue)

    def _check_stall(self) -> None:
        self._is_stall_check_scheduled = False
        queue = self._searches
        now = monotonic()
        is_stalled = (
            now - queue.progress_time > _STALL_SECONDS and queue.thread_count == SEARCHES_PER_CLIENT
        )
        if not queue.is_paused and (
            is_stalled or self._server.throttle.thread_count > POOL_THREAD_COUNT
        ):
            self._run_quick_jobs(queue, now + TURN_SECONDS)
        self._start_threads(queue)

    def _run_quick_jobs(self, queue: _JobQueue, deadline: float) -> None:
        while monotonic() < deadline and (entry := _pop_entry(queue.untried)):
            if outcome := _try_with_short_budget(*entry):
                self._complete_job(*entry, *outcome)
            else:
                queue.known_slow.append(entry)
        self._deliver(b"")

    def _run_turn(self, queue: _JobQueue) -> None:
        """Run jobs on a pool thread for TURN_SECONDS."""
        deadline = monotonic() + TURN_SECONDS
        while not queue.is_paused and monotonic() < deadline:
            if not (entry := _pop_entry(queue.known_slow)):
                if not (entry := _pop_entry(queue.untried)):
                    break
                queue.progress_time = monotonic()
            pace = self._server.throttle.create_callback() if queue is not self._writes else None
            outcome = _run(*entry, Budget(stop=queue.budget.stop, throttle=pace))
            if not (queue.untried or queue.known_slow):  # Wake the event loop once, not twice.
                self._loop.call_soon_threadsafe(self._complete_last_job, queue, entry, outcome)
                return
            self._loop.call_soon_threadsafe(self._complete_job, *entry, *outcome)
        self._loop.call_soon_threadsafe(self._end_turn, queue)

    def _complete_last_job(
        self, queue: _JobQueue, entry: Entry, outcome: tuple[object, bytes]
    ) -> None:
        try:
            self._complete_job(*entry, *outcome)
        finally:
            self._end_turn(queue)

    def _end_turn(self, queue: _JobQueue) -> None:
        queue.thread_count -= 1
        self._server.throttle.thread_count -= queue is self._searches
        self._server.write_thread_count -= queue is self._writes
        self._start_threads(queue)

    def _complete_job(self, call: Call, job: Job, result: object, reply: bytes) -> None:
        self._release_capacity(call)
        self._send_reply(call, job, result, reply)

    def _send_reply(self, call: Call, job: Job, result: object, reply: bytes) -> None:
        if isinstance(result, NmmcpError):
            reply = self._pack_failure(call.id, result)
        self._deliver(b"" if call.id is None else reply)
        job.after_reply()
        if call.is_reported:
            self._server.service.report_call(call.method, call.start_time, result)


def _pop_entry(entries: deque[Entry]) -> Entry | None:
    with suppress(IndexError):
        return entries.popleft()
    return None


def _try_with_short_budget(call: Call, job: Job) -> tuple[object, bytes] | None:
    if not job.may_be_quick:
        return None
    outcome = _run(call, job, budget := Budget(_TRIAL_SECONDS))
    return (
        outcome
        if budget.get_remaining_seconds() > 0 or isinstance(outcome[0], NmmcpError)
        else None
    )


def _run(call: Call, job: Job, budget: Budget) -> tuple[object, bytes]:
    try:
        result = job.run(budget)
        return result, call.pack(call.id, result)
    except Exception as error:
        return to_client_error(error), b""


def to_client_error(error: Exception) -> NmmcpError:
    if isinstance(error, NmmcpError):
        return NmmcpError(str(error), error.code)  # Drop the traceback, which references the call.
    log.error("a call failed", exc_info=error)
    return NmmcpError("the daemon failed on this call; its log has the cause", ErrorCode.INTERNAL)
