"""Limits how many studies run or wait, and keeps their processes for a while."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock, Semaphore
from time import monotonic

from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcpd.core.calls import Packed
from nmmcpd.core.studies import MAX_PENDING_STUDIES, StudyCall
from nmmcpd.core.workers import Worker
from nmmcpd.studies.child import POLL_SECONDS, StudyProcess

MAX_RUNNING_STUDIES = 2
IDLE_SECONDS = 60.0

log = logging.getLogger("nmmcpd")


class StudyPool:
    """`run` may be called from any thread."""

    def __init__(self, idle_seconds: float = IDLE_SECONDS) -> None:
        self._idle_seconds = idle_seconds
        self._pending = Semaphore(MAX_PENDING_STUDIES)
        self._running = Semaphore(MAX_RUNNING_STUDIES)
        self._lock = Lock()
        self._idle_processes: list[StudyProcess] = []
        self._reaper = Worker("studies", self._close_expired, 0)

    def run(self, call: StudyCall, budget: Budget) -> Packed:
        with self._admit(budget):
            process = self._take_process()
            try:
                return process.run(call, budget)
            except TimeoutError:
                raise _build_timeout_error(call, budget) from None
            except EOFError:
                message = f"the process for {call.method} ended with status {process.close()}"
                log.warning("%s", message)
                raise NmmcpError(f"{message}; the log may say why", ErrorCode.INTERNAL) from None
            finally:
                self._return_process(process)

    def stop(self) -> None:
        """Call it once no study runs."""
        self._reaper.stop()
        while self._idle_processes:
            self._idle_processes.pop().close()

    @contextmanager
    def _admit(self, budget: Budget) -> Iterator[None]:
        if not self._pending.acquire(blocking=False):
            message = f"{MAX_PENDING_STUDIES} studies are running or waiting; try again later"
            raise NmmcpError(message, ErrorCode.BUSY)
        try:
            while not self._running.acquire(timeout=POLL_SECONDS):
                if budget.get_remaining_seconds() <= 0:
                    message = f"{MAX_RUNNING_STUDIES} other studies ran throughout budget_ms"
                    raise NmmcpError(f"{message}; try again later", ErrorCode.BUSY)
            try:
                yield
            finally:
                self._running.release()
        finally:
            self._pending.release()

    def _take_process(self) -> StudyProcess:
        with self._lock:
            while self._idle_processes:
                if (process := self._idle_processes.pop()).is_reusable:
                    return process
                process.close()
        try:
            return StudyProcess()
        except OSError as error:
            raise NmmcpError(f"cannot start a study's process: {error}", ErrorCode.BUSY) from None

    def _return_process(self, process: StudyProcess) -> None:
        if not process.is_reusable:
            process.close()
            return
        with self._lock:
            self._idle_processes.append(process)
        self._reaper.wake()

    def _close_expired(self, _: Budget) -> None:
        with self._lock:
            processes = self._idle_processes  # The least recently used is first.
            while processes:
                seconds = processes[0].last_use_time + self._idle_seconds - monotonic()
                if seconds > 0:
                    self._reaper.next_run_seconds = seconds
                    return
                processes.pop(0).close()


def _build_timeout_error(call: StudyCall, budget: Budget) -> NmmcpError:
    if budget.stop[0]:
        message = f"{call.method} was cancelled: its connection is closing, or the daemon stops"
        return NmmcpError(message, ErrorCode.UNAVAILABLE)
    message = f"{call.method} did not finish within budget_ms; raise that, or study a backup"
    return NmmcpError(message, ErrorCode.TOO_LARGE)
