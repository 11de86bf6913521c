"""The state of one planner run: settings, deadline and warnings."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import inf
from time import monotonic

from nmmcp.errors import format_value

type Progress = Callable[[str, float], None]


@dataclass
class Run:
    """The settings, deadline and warnings of one planner call."""

    points: int = 10
    seed: int = 0
    deadline: float = inf
    progress: Progress = lambda stage, fraction: None
    """Called with the stage name and the completed fraction of the run."""
    stop: Callable[[], bool] = lambda: False
    """Returns true when the caller requests the best plan so far."""
    complete: bool = True
    admission_complete: bool = True
    """False if admission timed out, so that rejected traffic might fit."""
    warnings: list[str] = field(default_factory=list)
    seconds_per_solution: float = 0
    _solution_count: int = 0

    def reserve_output_time(self) -> None:
        """Move the deadline earlier by the time needed to serialise one more solution."""
        self._solution_count += 1
        if self._solution_count <= 2 * self.points:  # Only a small plan has more solutions.
            self.deadline -= self.seconds_per_solution

    def get_remaining_seconds(self) -> float:
        return 0 if self.stop() else max(self.deadline - monotonic(), 0)

    def check_timeout(self) -> bool:
        """Return whether the deadline has passed, and if so mark the plan as incomplete.

        Call it only when work remains.
        """
        if self.get_remaining_seconds() > 0:
            return False
        self.complete = False
        return True


_MAX_EXAMPLES = 3


def format_warning(message: str, names: Iterable[str]) -> list[str]:
    """Return one warning with `message` and the first few `names`, or none if `names` is empty."""
    distinct = list(dict.fromkeys(names))
    examples = ", ".join(map(format_value, distinct[:_MAX_EXAMPLES]))
    remainder = (
        f" and {len(distinct) - _MAX_EXAMPLES:,} more" if len(distinct) > _MAX_EXAMPLES else ""
    )
    return [f"{message}: {examples}{remainder}"] if distinct else []
