"""Keeps the first run after an installation, which compiles the search, from timing out."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

from numba.core import event

from nmmcp.planning.run import Run

_event: Any = event


class _DeadlineExtender(event.Listener):
    def __init__(self, run: Run) -> None:
        self._run = run
        self._min_seconds = (run.deadline - monotonic()) / 2
        self._seconds_before = 0.0
        self._depth = 0

    def on_start(self, event: Any) -> None:
        if not self._depth:
            self._seconds_before = self._run.deadline - monotonic()
        self._depth += 1

    def on_end(self, event: Any) -> None:
        self._depth -= 1
        if not self._depth:
            seconds = min(self._seconds_before, self._min_seconds)
            self._run.deadline = max(self._run.deadline, monotonic() + seconds)


@contextmanager
def allow_compile_time(run: Run) -> Iterator[None]:
    """Extend the deadline of `run` so that compilation takes at most half its remaining time."""
    with _event.install_listener("numba:compile", _DeadlineExtender(run)):
        yield
