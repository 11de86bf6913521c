"""Makes a write conditional on a check of the very state that it changes."""

from collections.abc import Callable
from contextvars import ContextVar

from nmmcp.ted.database import Ted
from nmmcp.ted.state import State

type Precondition = Callable[[State], None]
"""Raises NmmcpError to refuse the write. It may be slow, and may run more than once."""

current_precondition: ContextVar[Precondition | None] = ContextVar("precondition", default=None)
"""The precondition of the write that this thread is serving, if it has one."""

_MAX_UNLOCKED_ATTEMPTS = 2


def run_under_precondition[T](ted: Ted, run: Callable[[], T]) -> T:
    """Call `run` on a state that has passed `current_precondition`, with no write between them."""
    if (check := current_precondition.get()) is None:
        return run()
    for _ in range(_MAX_UNLOCKED_ATTEMPTS):
        checked_state = ted.state
        check(checked_state)
        with ted.lock:
            if ted.state is checked_state:
                return run()
    with ted.lock:  # Other writers keep changing the state.
        check(ted.state)
        return run()
