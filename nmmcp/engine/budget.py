"""The time limit and cancellation flag of a search."""

from collections.abc import Callable
from math import inf
from time import monotonic


class Budget:
    """A deadline, which another thread can end early with `cancel`."""

    __slots__ = ("_deadline", "_parent", "stop", "throttle")

    def __init__(
        self,
        seconds: float = inf,
        stop: bytearray | None = None,
        throttle: Callable[[], None] | None = None,
    ) -> None:
        self.throttle = (
            throttle  # Called whenever the remaining time is read. It may pause the search.
        )
        self._deadline = monotonic() + seconds
        self._parent: Budget | None = None
        self.stop = stop or bytearray(1)  # The kernel polls this byte without the GIL.

    def get_remaining_seconds(self) -> float:
        """Return the seconds until the deadline: 0 once cancelled, negative once it has passed."""
        if self.throttle:
            self.throttle()
        return 0.0 if self.stop[0] else self._deadline - monotonic()

    def limit_to(self, seconds: float) -> Budget:
        """Return a budget that ends after `seconds` or with this one, whichever is earlier."""
        child = Budget(seconds, self.stop, self.throttle)
        child._parent = self
        if child._deadline > self._deadline:
            child._deadline = self._deadline
        return child

    def extend(self, seconds: float) -> None:
        """Postpone this deadline and its ancestors' by `seconds` that were spent on other work."""
        self._deadline += seconds
        if self._parent:
            self._parent.extend(seconds)

    def cancel(self) -> None:
        self.stop[0] = 1
