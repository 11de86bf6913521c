"""The front of changed lists against peak utilisation, found by adding and undoing changes."""

from collections.abc import Iterable, Iterator, Sequence
from math import inf, log2
from typing import NamedTuple

from nmmcp.planning.run import Run
from nmmcp.planning.steering.pricing import MAX_SQUARING_COUNT
from nmmcp.planning.unicast.sr.assignment import Changes, Snapshot
from nmmcp.planning.unicast.sr.search import Effort, PolicySearch

PEAK_TOLERANCE = 1.005
"""A peak within this factor of the lowest counts as equally good."""

# Greedy rounds and chains stop when the peak is within these factors of the lower bound.
_BOUND_TOLERANCE = 1.0004
_CHAIN_BOUND_TOLERANCE = 1.001
_MIN_SQUARING_COUNT = 4
_MAX_IDLE_ROUNDS = 6
_INITIAL_CHANGE_COUNT = 40
# Limits on `PolicySearch.work`. A limit in seconds would not be deterministic.
_MAX_WORK = 16e6
_MAX_OPTIONAL_WORK = 0.25e6
_MAX_CHAIN_WORK = 4e6
_MAX_FAILED_REDUCTIONS = 12
_INITIAL_CHAIN_COUNT = 2000
_MAX_CHANGES_FOR_CHAINS = 600
_MAX_CHANGES_FOR_FINE_CHAINS = 100
_MAX_CHAINS_PER_DEMAND = 100
# Above this factor of the bound, more chains follow even if the last ones found nothing.
_LARGE_GAP_FACTOR = 1.02


class _Pass(NamedTuple):
    sharpness: float
    """The penalty's exponent multiplied by the relative gap to the lower bound."""
    effort: Effort


_PASSES = (
    _Pass(4, Effort(max_expansions=48, reroute_cost=0.2, min_relative_gain=0.35)),
    _Pass(2, Effort(max_expansions=100, reroute_cost=0.1, min_relative_gain=0.6)),
    _Pass(8, Effort(max_expansions=100, reroute_cost=0.1, min_relative_gain=0.6)),
)
_THOROUGH = Effort(max_expansions=100, reroute_cost=0.1, min_relative_gain=0.5)


class Point(NamedTuple):
    peak: float
    change_count: int
    snapshot: Snapshot

    @classmethod
    def from_changes(cls, peak: float, changes: Changes) -> Point:
        return cls(peak, len(changes), Snapshot(changes, [], 0))

    def build_changes(self) -> Changes:
        return self.snapshot.build_changes()


def filter_non_dominated_points(points: Iterable[Point]) -> list[Point]:
    """Return the non-dominated `points`, which must be sorted by their count of changes."""
    front: list[Point] = []
    for point in points:
        if not front or point.peak < front[-1].peak * (1 - 1e-7):
            front.append(point)
    return front


class PolicyFront:
    """The lowest peak found for each number of changes up to `max_changes`."""

    def __init__(
        self,
        search: PolicySearch,
        bound: float,
        max_changes: float,
        run: Run,
        max_work: float = _MAX_WORK,
    ) -> None:
        self._max_work = max_work
        self._search = search
        self._bound = bound
        self._max_changes = max_changes
        self._run = run
        self._best: dict[int, Point] = {}
        self._initial_work = search.work
        self._start: Changes = {}

    def get_points(self) -> list[Point]:
        """Return the non-dominated points, sorted by their count of changes."""
        return filter_non_dominated_points(
            point for count, point in sorted(self._best.items()) if count <= self._max_changes
        )

    def find_smallest_point(self, max_peak: float) -> Point | None:
        return next((point for point in self.get_points() if point.peak <= max_peak), None)

    def start_from(self, changes: Changes, forced_demands: Sequence[int] = ()) -> None:
        """Record `changes`, with admissible lists for `forced_demands`, as the first point."""
        search = self._search
        search.start_from(changes)
        for _ in search.force_changes(forced_demands, self._max_changes):
            if self._run.check_timeout():
                break
        while (excess := len(search.changes) - self._max_changes) > 0:
            if not [*search.restore(int(excess))]:
                search.start_from(dict([*search.changes.items()][: int(self._max_changes)]))
        self._start = dict(search.changes)
        self._record()

    def run_passes(self, may_exceed_limit: bool) -> None:
        """Add changes until the peak stops falling, and then undo them one by one."""
        search = self._search
        # Exceeding the limit and then undoing changes gives better results than stopping at it.
        limit = 2 * self._max_changes + 10 if may_exceed_limit else self._max_changes
        for index, settings in enumerate(_PASSES):
            if index and not self._has_work_left(_MAX_OPTIONAL_WORK):
                break
            search.start_from(self._start)
            self._add_changes(settings, limit, self._bound * _BOUND_TOLERANCE)
            self._undo_changes(2 * settings.sharpness)
        # For the first few changes, only the most utilised links matter.
        limit = min(len(self._start) + _INITIAL_CHANGE_COUNT, self._max_changes)
        for squaring_count in (7, MAX_SQUARING_COUNT):
            search.start_from(self._start)
            sharp = _Pass(0, _THOROUGH)
            self._add_changes(sharp, limit, self._bound * _BOUND_TOLERANCE, squaring_count)
        if self._max_changes < inf:
            search.start_from(self.get_points()[-1].build_changes())
            self._add_changes(_PASSES[-1], self._max_changes, self._bound * _BOUND_TOLERANCE)

    def lower_peak_with_chains(self) -> None:
        """Extend the front's low end with moves of several demands, for as long as that helps.

        Single moves get stuck on a few large demands, so a front of many changes is left as it is.
        """
        search = self._search
        lowest = self.get_points()[-1]
        sufficient_peak = self._bound * _CHAIN_BOUND_TOLERANCE
        if lowest.change_count > _MAX_CHANGES_FOR_CHAINS:
            return
        if lowest.change_count > _MAX_CHANGES_FOR_FINE_CHAINS:
            sufficient_peak = self._bound * PEAK_TOLERANCE
        search.start_from(lowest.build_changes())
        remaining_count = min(
            int(_MAX_CHAIN_WORK / search.work_per_search),
            _MAX_CHAINS_PER_DEMAND * len(search.initial_lists),
        )
        chain_count = _INITIAL_CHAIN_COUNT
        while remaining_count and search.peak > sufficient_peak and not self._run.check_timeout():
            old_peak = search.peak
            chain_count = min(chain_count, remaining_count)
            search.run_chains(chain_count, self._max_changes, sufficient_peak, self._run)
            remaining_count -= chain_count
            chain_count *= 4
            if (
                search.peak * _CHAIN_BOUND_TOLERANCE > old_peak
                and search.peak < self._bound * _LARGE_GAP_FACTOR
            ):
                break
        if search.peak < lowest.peak * (1 - 1e-7):
            self._record()
            self._undo_changes(2 * _PASSES[-1].sharpness)

    def reach_peak(self, target: float) -> None:
        """Add changes to the start until the peak is at most `target`, if that is possible."""
        max_work = self._search.work - self._initial_work + _MAX_OPTIONAL_WORK / 2
        for index, settings in enumerate(_PASSES):
            if not index or self._has_work_left(max_work):
                self._search.start_from(self._start)
                self._add_changes(settings, self._max_changes, target)

    def minimise_change_count(self, target: float, max_work: float = _MAX_OPTIONAL_WORK) -> None:
        """Undo a few changes and add fewer back, for as long as that often reaches `target`."""
        search = self._search
        if not (smallest := self.find_smallest_point(target)):
            return
        count = smallest.change_count
        search.start_from(smallest.build_changes())
        max_work += search.work - self._initial_work
        failure_count = 0
        while count and failure_count < _MAX_FAILED_REDUCTIONS and self._has_work_left(max_work):
            search.squaring_count = MAX_SQUARING_COUNT - failure_count % 4
            excess = len(search.changes) - count + 1
            self._record_moves(search.restore(excess + failure_count * (1 + count // 300)))
            search.squaring_count = MAX_SQUARING_COUNT - 1 - failure_count % 4
            for _ in range(_MAX_IDLE_ROUNDS):
                if search.peak > target:
                    self._improve(_THOROUGH, count - 1, target)
                    search.squaring_count = min(search.squaring_count + 1, MAX_SQUARING_COUNT)
            failure_count += 1
            if len(search.changes) < count and search.compute_exact_peak() <= target:
                count = len(search.changes)
                failure_count = 0

    def _has_work_left(self, max_work: float | None = None) -> bool:
        work = self._search.work - self._initial_work
        return work < (max_work or self._max_work) and not self._run.check_timeout()

    def _set_exponent(
        self, sharpness: float, min_squaring_count: int = _MIN_SQUARING_COUNT
    ) -> None:
        """Raise the exponent as the peak approaches the bound, so that fewer links count."""
        gap = max(1 - self._bound / (self._search.peak or 1), 1e-4)
        count = max(round(log2(max(sharpness / gap, 1))), min_squaring_count)
        self._search.squaring_count = min(count, MAX_SQUARING_COUNT)

    def _record(self) -> None:
        search = self._search
        count = len(search.changes)
        max_peak = self._best[count].peak * (1 - 1e-9) if count in self._best else inf
        if search.peak < max_peak and (peak := search.compute_exact_peak()) < max_peak:
            self._best[count] = Point(peak, count, search.get_snapshot())

    def _record_moves(self, moves: Iterator[None]) -> None:
        for _ in moves:
            self._record()

    def _improve(self, effort: Effort, max_changes: float, sufficient_peak: float) -> None:
        work = self._search.work
        self._run.progress("choosing policies", 0.2 + 0.7 * work / (work + _MAX_WORK / 5))
        self._record_moves(self._search.improve(effort, max_changes, sufficient_peak))

    def _add_changes(
        self,
        settings: _Pass,
        max_changes: float,
        sufficient_peak: float,
        min_squaring_count: int = _MIN_SQUARING_COUNT,
    ) -> None:
        search = self._search
        idle_rounds = 0
        best_peak = inf
        while (peak := search.compute_exact_peak()) > sufficient_peak and self._has_work_left():
            idle_rounds += 1
            if peak < best_peak * (1 - 5e-4):
                idle_rounds = 0
                best_peak = peak
            elif idle_rounds >= _MAX_IDLE_ROUNDS:
                if search.squaring_count == MAX_SQUARING_COUNT or not settings.sharpness:
                    break
                idle_rounds = 0
                min_squaring_count = search.squaring_count + 1
            self._set_exponent(settings.sharpness, min_squaring_count)
            self._improve(settings.effort, max_changes, sufficient_peak)

    def _undo_changes(self, sharpness: float) -> None:
        """While work is cheap, undo two steps of changes and add back one, to replace weak ones."""
        search = self._search
        while (count := len(search.changes)) and not self._run.check_timeout():
            self._set_exponent(sharpness)
            step = 1 + count // 30
            self._record_moves(search.restore(2 * step))
            if len(search.changes) == count:
                break
            is_near_limit = self._max_changes <= count <= self._max_changes * 1.2 + 2
            if self._has_work_left(None if is_near_limit else _MAX_OPTIONAL_WORK):
                for _ in range(2):
                    self._improve(_THOROUGH, count - step, 0)
