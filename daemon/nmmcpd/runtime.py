"""Process-level concerns: logging, tuning, and systemd's sockets and notifications."""

import asyncio
import ctypes
import gc
import logging
import os
import resource
import select
import socket
import sys
from collections import Counter
from contextlib import suppress
from logging.handlers import WatchedFileHandler
from time import monotonic

from nmmcp.errors import NmmcpError, escape_control_characters
from nmmcpd.core import audit

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
_MAX_REPEATS_PER_SECOND = 50
_WRITE_TIMEOUT_MS = 1000
_FIRST_INHERITED_DESCRIPTOR = 3
_M_ARENA_MAX = -8  # From glibc's malloc.h.


class LogHandler(logging.StreamHandler):  # type: ignore[type-arg]
    """Writes one escaped line per message, with a priority prefix if journald reads the stream."""

    def __init__(self) -> None:
        super().__init__()
        stream = os.fstat(self.stream.fileno())
        self._is_journald = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
        self._second = 0
        self._counts_by_line = Counter[tuple[str, int]]()
        self._dropped_count = 0
        self._poller = select.poll()
        self._poller.register(self.stream, select.POLLOUT)

    def emit(self, record: logging.LogRecord) -> None:
        """Drop `record` if the stream stays full, so that an unread pipe blocks nothing."""
        if not self._poller.poll(0 if self._dropped_count else _WRITE_TIMEOUT_MS):
            self._dropped_count += 1
            return
        if dropped_count := self._dropped_count:
            self._dropped_count = 0
            text = f"{dropped_count} line(s) were lost while nothing read this log"
            super().emit(logging.makeLogRecord({"msg": text, "levelno": logging.WARNING}))
        super().emit(record)

    def filter(self, record: logging.LogRecord) -> bool:
        """Rate-limit each logging statement, so that a client cannot flood the log."""
        return getattr(record, "is_never_dropped", False) or self._is_within_rate_limit(record)

    def _is_within_rate_limit(self, record: logging.LogRecord) -> bool:
        if int(record.created) != self._second:
            self._second = int(record.created)
            self._counts_by_line = Counter()
        self._counts_by_line[record.pathname, record.lineno] += 1
        return self._counts_by_line[record.pathname, record.lineno] <= _MAX_REPEATS_PER_SECOND

    def format(self, record: logging.LogRecord) -> str:
        lines = [record.getMessage()]
        if record.exc_info:
            lines += logging.Formatter().formatException(record.exc_info).splitlines()
        prefix = f"<{_PRIORITIES.get(record.levelno, 3)}>" if self._is_journald else "nmmcpd: "
        return "\n".join(prefix + escape_control_characters(line) for line in lines)


class AuditLog(logging.Handler):
    """Writes audit lines to `file`. Without one, it buffers them until startup ends, then logs."""

    def __init__(self, file: str | None) -> None:
        super().__init__()
        self._buffered_records: list[logging.LogRecord] | None = [] if file is None else None
        self._target: logging.Handler = LogHandler()
        if file is not None:
            try:
                target = WatchedFileHandler(file, encoding="utf-8")  # It reopens a rotated file.
            except OSError as error:
                raise NmmcpError(f"--audit-log: {file}: {error.strerror}") from None
            target.addFilter(self._target)
            target.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
            self._target = target
        audit.log.handlers = [self]
        audit.log.propagate = False

    def emit(self, record: logging.LogRecord) -> None:
        if self._buffered_records is not None:
            self._buffered_records.append(record)
            return
        try:
            self._target.handle(record)
        except OSError:  # A file that cannot be reopened must not fail a committed write.
            logging.getLogger("nmmcpd").handle(record)

    def flush_buffered(self) -> None:
        """Emit the records that were buffered so that the log begins with the startup's result."""
        self.acquire()
        records = self._buffered_records or []
        self._buffered_records = None
        for record in records:
            self.emit(record)
        self.release()


def configure_process() -> None:
    # A thread that runs Python must hand the GIL back to the event loop quickly.
    sys.setswitchinterval(0.0002)
    # A collection stops every thread, so keep young ones small and full ones rare.
    gc.set_threshold(10_000, 0, 1000)
    # glibc gives each thread a heap of its own. Trees are made on one thread and replaced on
    # another, so each heap would grow to the whole tree budget.
    with suppress(AttributeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    with suppress(ValueError, OSError):
        _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


def get_inherited_sockets() -> list[tuple[socket.socket, str]]:
    """Return the listening sockets of systemd's socket activation, with their names."""
    if os.environ.pop("LISTEN_PID", "") != str(os.getpid()):
        return []
    names = os.environ.pop("LISTEN_FDNAMES", "").split(":")
    sockets = []
    try:
        for index in range(int(os.environ.pop("LISTEN_FDS", "0"))):
            listener = socket.socket(fileno=_FIRST_INHERITED_DESCRIPTOR + index)
            listener.set_inheritable(False)
            if not listener.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                raise OSError("it is not listening; use ListenStream= with Accept=no")
            sockets.append((listener, names[index] if index < len(names) else ""))
    except (OSError, ValueError) as error:
        raise NmmcpError(f"cannot use an inherited socket: {error}") from None
    return sockets


def notify(*lines: str) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            manager.sendto("\n".join(lines).encode(), "\0" + path[1:] if path[0] == "@" else path)


def notify_reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={int(monotonic() * 1e6)}")


def notify_watchdog() -> None:
    """Notify from the event loop, so that systemd restarts a daemon whose loop has stalled."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if microseconds.isdecimal() and os.environ.get("WATCHDOG_PID") in (None, str(os.getpid())):
        notify("WATCHDOG=1")
        asyncio.get_running_loop().call_later(max(int(microseconds) / 3e6, 0.01), notify_watchdog)
