"""The clock on which samples age. It follows their own times, so a trace replays at any speed.

The clock is the newest sample's time plus the real time since it arrived, so rates go stale when
their source stops. A time more than `max_age` from the newest is a *jump*:

- A jump forward is taken, since a trace may have gaps. It is undone if the next sample continues
  from before it.
- A jump into the real future is refused if it is long, or if an earlier jump was undone.
- A jump backward is refused as stale.
- Three successive refused samples that agree with each other reset the clock. That recovers from
  a wrong first sample, and lets a trace start again. It never leaves live samples for older ones.
"""

import time
from collections.abc import Callable
from enum import Enum, auto
from math import inf

_CONFIRMATION_COUNT = 3
_MAX_TRUSTED_JUMP_SECONDS = 30 * 86_400
_MAX_CLOCK_ERROR_SECONDS = 86_400


class Verdict(Enum):
    ACCEPTED = auto()
    REWOUND = auto()
    """The sample is accepted, and the clock went back. Later values must be discarded."""
    STALE = auto()
    FUTURE = auto()


class SampleClock:
    def __init__(
        self,
        max_age: float,
        get_wall_time: Callable[[], float] = time.time,
        get_monotonic_time: Callable[[], float] = time.monotonic,
    ) -> None:
        self.max_age = max_age
        self.newest_time: float | None = None
        self._get_wall_time = get_wall_time
        self._get_monotonic_time = get_monotonic_time
        self._arrival_time = 0.0
        self._time_before_jump: float | None = None
        """Set until a later sample confirms the last jump. It is -inf for the first sample."""
        self._has_undone_jump = False
        self._refused_times: list[float] = []

    @property
    def age(self) -> float | None:
        """The real seconds since the newest sample arrived."""
        if self.newest_time is None:
            return None
        return self._get_monotonic_time() - self._arrival_time

    @property
    def oldest_fresh_time(self) -> float:
        if self.newest_time is None:
            return inf
        return self.newest_time + (self.age or 0) - self.max_age

    def observe(self, sample_time: float) -> Verdict:
        """Decide whether a sample of this time is used, and advance the clock if it is."""
        newest_time = self.newest_time
        if newest_time is None:
            self._advance(sample_time, -inf)
        elif abs(sample_time - newest_time) <= self.max_age:
            self._refused_times.clear()
            if sample_time > newest_time:
                self._advance(sample_time)
        elif sample_time > newest_time:
            return self._jump_forward(sample_time, newest_time)
        else:
            return self._jump_backward(sample_time, newest_time)
        return Verdict.ACCEPTED

    def _jump_forward(self, sample_time: float, newest_time: float) -> Verdict:
        is_future = sample_time > self._get_wall_time() + self.max_age
        is_long = sample_time - newest_time > _MAX_TRUSTED_JUMP_SECONDS
        if not (is_future and (is_long or self._has_undone_jump)):
            self._advance(sample_time, newest_time)
        elif self._confirm_refused_time(sample_time):
            self._has_undone_jump = False
            self._advance(sample_time)
        else:
            return Verdict.FUTURE
        return Verdict.ACCEPTED

    def _jump_backward(self, sample_time: float, newest_time: float) -> Verdict:
        wall_time = self._get_wall_time()
        if abs(newest_time - wall_time) <= self.max_age:
            return Verdict.STALE
        if not (self._refutes_jump(sample_time) or self._confirm_refused_time(sample_time)):
            return Verdict.STALE
        self._has_undone_jump = self._time_before_jump is not None
        self._advance(sample_time)
        return Verdict.REWOUND

    def _refutes_jump(self, sample_time: float) -> bool:
        if self._time_before_jump is None or self.newest_time is None:
            return False
        if self._time_before_jump > -inf:
            return 0 < sample_time - self._time_before_jump <= self.max_age
        return sample_time <= self._get_wall_time() + _MAX_CLOCK_ERROR_SECONDS < self.newest_time

    def _confirm_refused_time(self, sample_time: float) -> bool:
        """Record a refused time. Return whether enough successive ones have increased."""
        if self._refused_times and sample_time == self._refused_times[-1]:
            return False
        if self._refused_times and not (
            0 < sample_time - self._refused_times[-1] <= _MAX_CLOCK_ERROR_SECONDS
        ):
            self._refused_times.clear()
        self._refused_times.append(sample_time)
        return len(self._refused_times) >= _CONFIRMATION_COUNT

    def _advance(self, sample_time: float, time_before_jump: float | None = None) -> None:
        self.newest_time = sample_time
        self._arrival_time = self._get_monotonic_time()
        self._time_before_jump = time_before_jump
        self._refused_times.clear()
