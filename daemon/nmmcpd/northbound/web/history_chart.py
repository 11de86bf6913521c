"""The chart of a link's measured load over time, with the threshold and tactical changes."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from statistics import median

from msgspec import Struct

from nmmcp.report.chart import Scale
from nmmcp.report.page import Markup, render_svg, render_tag
from nmmcp.traffic.history import History

_WIDTH, _HEIGHT = 320, 170
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 312, 20, 148
_GAP_FACTOR = 2.5  # The line breaks at an interval of this multiple of the median interval.
_SECONDS_PER_DAY = 86400


class ChangeMark(Struct, frozen=True):
    time: float
    symbol: str
    title: str
    is_for_this_link: bool


def render_history_chart(
    history: History, capacity: float | None, threshold: float, marks: Sequence[ChangeMark]
) -> Markup:
    """Plot percentages of `capacity`, or bit/s without one. `history` must not be empty."""
    values = [100 * rate / capacity for rate in history.rates] if capacity else history.rates
    y_scale = Scale([0, *values, *([100 * threshold] if capacity else ())], _BOTTOM, _TOP)
    start, end = history.times[0], history.times[-1]

    def to_x(time: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * ((time - start) / (end - start) if end > start else 1)

    parts = [*_render_y_axis(y_scale, "%" if capacity else ""), *_render_time_labels(start, end)]
    caption = "Measured load" if capacity else "Measured bit/s"
    if capacity:
        y = y_scale.to_pixel(100 * threshold)
        parts.append(
            render_tag("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y, class_="history-threshold")
        )
        caption += f"; the threshold, {threshold:.0%}, is dashed"
    visible_marks = [mark for mark in marks if start <= mark.time <= end]
    parts += (_render_mark(mark, to_x(mark.time)) for mark in visible_marks)
    if visible_marks:
        caption += ". Policies: + added, ~ moved, \u2212 removed; grey if for another link"
    points = (
        f"{to_x(time):.1f} {y_scale.to_pixel(value):.1f}"
        for time, value in zip(history.times, values, strict=True)
    )
    # "h0" draws a point that has a gap on both sides.
    path = "".join(
        f"M{point}h0" if starts_run else f"L{point}"
        for point, starts_run in zip(points, _list_run_starts(history.times), strict=True)
    )
    parts.append(render_tag("path", d=path, class_="history-line"))
    chart = render_svg(_WIDTH, _HEIGHT, f"The load in the last {len(values)} samples", parts)
    return render_tag("figure", chart, render_tag("small", f"{caption}."))


def _list_run_starts(times: Sequence[float]) -> list[bool]:
    """Return, for each time, whether it is the first or follows missing samples."""
    intervals = [later - earlier for earlier, later in pairwise(times)]
    max_interval = _GAP_FACTOR * median(intervals or [0])
    return [True, *(interval > max_interval for interval in intervals)]


def _render_mark(mark: ChangeMark, x: float) -> Markup:
    return render_tag(
        "g",
        render_tag("title", mark.title),
        render_tag("line", x1=x, x2=x, y1=_TOP - 4, y2=_BOTTOM),
        render_tag("text", mark.symbol, x=x, y=_TOP - 7, text_anchor="middle"),
        class_="history-change related" if mark.is_for_this_link else "history-change",
    )


def _render_y_axis(scale: Scale, unit: str) -> Iterator[Markup]:
    for tick in scale.ticks:
        y = scale.to_pixel(tick)
        yield render_tag("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y, class_="grid")
        label = scale.format_tick(tick) + unit
        yield render_tag("text", label, x=_LEFT - 4, y=y + 4, text_anchor="end")


def _render_time_labels(start: float, end: float) -> Iterator[Markup]:
    pattern = "%H:%M:%S" if end - start < _SECONDS_PER_DAY / 2 else "%b %d %H:%M"
    for time, x, anchor, suffix in ((start, _LEFT, "start", ""), (end, _RIGHT, "end", " UTC")):
        label = datetime.fromtimestamp(time, UTC).strftime(pattern) + suffix
        yield render_tag("text", label, x=x, y=_HEIGHT - 6, text_anchor=anchor)
