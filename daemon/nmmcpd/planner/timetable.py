"""Divides the time up to the horizon into periods, at maintenance windows and demand periods."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import msgspec

from nmmcp.network.demands import count_periods
from nmmcp.ted.maintenance.coverage import find_covered_links
from nmmcp.ted.maintenance.windows import WINDOWS, Window, format_time
from nmmcp.ted.rollout import get_rollout
from nmmcp.ted.state import State
from nmmcpd.core.demand_cycle import DemandCycle

MAX_PERIODS = 48
"""More periods shorten the horizon."""
DEFAULT_TARGET_UTILISATION = 0.8
"""Without a target, a plan over periods would steer demands off links that are nearly idle."""


class TimetableSettings(msgspec.Struct, frozen=True):
    cycle: DemandCycle = DemandCycle()
    horizon: timedelta = timedelta(days=1)
    lead_time: timedelta = timedelta(minutes=5)
    """How long before a window's start its period begins."""
    max_changes: int | None = None
    supports_periods: bool = False
    """Whether the planning method can plan over periods."""


class TimedPeriod(msgspec.Struct, frozen=True):
    start: str
    maintenance: tuple[str, ...]
    demand_index: int
    """The index into each demand's `period_bandwidths`."""


class Timetable(msgspec.Struct, frozen=True):
    """The part of the planner's input that depends on the time."""

    periods: Sequence[TimedPeriod]
    links_by_window: Mapping[str, Sequence[str]]
    window_starts: Mapping[str, str]
    is_static: bool
    """If so, one routing is planned, for each demand's peak and the present network."""
    max_changes: int | None
    spent_change_count: int
    """The part of the first period's `max_changes` that earlier plans have used."""
    replan_time: datetime | None
    """When the first period or its budget ends, or another window comes within the horizon."""


def build_timetable(state: State, settings: TimetableSettings, now: datetime) -> Timetable:
    def get_period_start(window: Window) -> datetime:
        return window.start - settings.lead_time

    horizon_end = now + settings.horizon
    all_windows = WINDOWS.get_all(state.records).values()
    windows = sorted(
        (window for window in all_windows if not window.has_ended(now)), key=get_period_start
    )
    window_boundaries = [*map(get_period_start, windows)]
    window_boundaries += (window.end for window in windows if window.end)
    boundaries = set(window_boundaries)
    period_count = count_periods(state.demands.values()) if settings.supports_periods else 0
    time = now
    for _ in range(MAX_PERIODS if period_count > 1 else 0):
        time = settings.cycle.get_next_boundary(time, period_count)
        boundaries.add(time)
    later_starts = sorted(time for time in boundaries if now < time <= horizon_end)
    starts = [now, *later_starts][:MAX_PERIODS]
    periods = [
        TimedPeriod(
            format_time(start if index else start.replace(microsecond=0)),
            tuple(
                window.name
                for window in windows
                if get_period_start(window) <= start and not window.has_ended(start)
            ),
            settings.cycle.get_period_index(start, period_count or 1),
        )
        for index, start in enumerate(starts)
    ]
    names = {name for period in periods for name in period.maintenance}
    covered = [window for window in windows if window.name in names]
    replan_times = starts[1:2]
    replan_times += (time - settings.horizon for time in window_boundaries if time > horizon_end)
    if period_count > 1:
        replan_times.append(settings.cycle.get_next_boundary(now, period_count))
    rollout = get_rollout(state.records)
    tally = rollout.tally if rollout else None
    spent_change_count = 0
    if tally and tally.is_current(now, periods[0].maintenance):
        spent_change_count = min(tally.change_count, settings.max_changes or 0)
    if settings.max_changes:
        replan_times.append(
            tally.end if tally and now < tally.end else settings.cycle.get_next_boundary(now, 1)
        )
    needs_periods = covered or period_count or settings.max_changes is not None
    return Timetable(
        periods,
        {window.name: sorted(find_covered_links(window, state.snapshot)) for window in covered},
        {window.name: format_time(window.start) for window in covered},
        not (settings.supports_periods and needs_periods),
        settings.max_changes,
        spent_change_count,
        min(replan_times, default=None),
    )
