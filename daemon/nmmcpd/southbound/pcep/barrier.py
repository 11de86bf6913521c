"""Delays the reply to a client's write until the updates that it causes have been sent.

Without it, a client's next write could overtake them, and what routers get would depend on timing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Condition

from nmmcp.policies.model import InstallState, Role
from nmmcp.ted.state import Delta

_TIMEOUT_SECONDS = 0.1


class UpdateBarrier:
    def __init__(self) -> None:
        self._move_count = 0
        self._reviewed_count = 0
        self._condition = Condition()

    def handle_delta(self, delta: Delta) -> None:
        if any(_does_move_lsp(delta, name) for name in delta.policies):
            self._move_count += 1

    @contextmanager
    def track_review(self) -> Iterator[None]:
        move_count = self._move_count
        try:
            yield
        finally:
            with self._condition:
                self._reviewed_count = move_count
                self._condition.notify_all()

    def wait(self) -> None:
        move_count = self._move_count
        with self._condition:
            self._condition.wait_for(lambda: self._reviewed_count >= move_count, _TIMEOUT_SECONDS)


def _does_move_lsp(delta: Delta, name: str) -> bool:
    old = delta.before.policies.get(name)
    new = delta.after.policies.get(name)
    if old is None or new is None or old.primary.install_state in (None, InstallState.NO_SESSION):
        return False
    return any(
        old.get_candidate_path(role).intended != new.get_candidate_path(role).intended
        for role in Role
    )
