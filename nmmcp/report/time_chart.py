"""The chart of a plan's peak utilisation in each period, as SVG."""

from collections.abc import Iterator, Sequence
from math import ceil

from nmmcp.api.plans import PlannedPeriod
from nmmcp.report.chart import Scale
from nmmcp.report.page import Markup, render_legend, render_svg, render_tag
from nmmcp.report.plan_periods import format_period_name
from nmmcp.report.plan_tables import BASELINE

_WIDTH, _HEIGHT = 1150, 320
_LEFT, _RIGHT, _TOP, _BOTTOM = 72, 1120, 20, 280
_PLAN_COLOUR = "var(--accent)"
_BASELINE_COLOUR = "#e8642c"
_OUTAGE_COLOUR = "var(--rule)"
_CHARACTER_WIDTH = 7.5
_MAX_LABEL_LENGTH = 25
_MAX_TOOLTIPS = 500


def render_time_chart(periods: Sequence[PlannedPeriod]) -> Markup:
    """Draw each period's peak as a step, for the plan and for the IGP, with a legend."""
    planned = [100 * period["max_utilisation"] for period in periods]
    baseline = [
        100 * period["baseline_utilisation"]
        for period in periods
        if "baseline_utilisation" in period
    ]
    scale = Scale([0, *planned, *baseline], _BOTTOM, _TOP)
    period_width = (_RIGHT - _LEFT) / len(periods)
    legend = [(_PLAN_COLOUR, "the plan")]
    if outages := list(_render_outages(periods, period_width)):
        legend.append((_OUTAGE_COLOUR, "links down or drained"))
    lines = [_render_steps(planned, scale, _PLAN_COLOUR)]
    if len(baseline) == len(periods):
        legend.insert(1, (_BASELINE_COLOUR, BASELINE))
        lines.insert(0, _render_steps(baseline, scale, _BASELINE_COLOUR))
    chart = render_svg(
        _WIDTH,
        _HEIGHT,
        f"peak load in each of {len(periods)} periods",
        outages,
        _render_y_axis(scale),
        _render_x_labels(periods, period_width),
        lines,
        _render_tooltips(periods, period_width),
    )
    return render_tag("figure", render_legend(legend), chart)


def _render_steps(values: Sequence[float], scale: Scale, colour: str) -> Markup:
    period_width = (_RIGHT - _LEFT) / len(values)
    steps = "".join(
        f"V{scale.to_pixel(value):.1f}H{_LEFT + period_width * end:.2f}"
        for end, value in enumerate(values, 1)
    )
    return render_tag(
        "path",
        d=f"M{_LEFT} {scale.to_pixel(values[0]):.1f}{steps}",
        stroke_width=2.5 if period_width > 5 else 1,
        style=f"fill:none;stroke:{colour}",
    )


def _render_band(index: int, period_width: float, *children: str, style: str) -> Markup:
    return render_tag(
        "rect",
        *children,
        x=_LEFT + period_width * index,
        y=_TOP,
        width=max(period_width, 1),
        height=_BOTTOM - _TOP,
        style=style,
    )


def _render_outages(periods: Sequence[PlannedPeriod], period_width: float) -> Iterator[Markup]:
    for index, period in enumerate(periods):
        if period.get("links_down") or period.get("links_drained"):
            yield _render_band(index, period_width, style=f"fill:{_OUTAGE_COLOUR}")


def _render_tooltips(periods: Sequence[PlannedPeriod], period_width: float) -> Iterator[Markup]:
    for index, period in enumerate(periods if len(periods) <= _MAX_TOOLTIPS else ()):
        text = f"{format_period_name(periods, index)}: {period['max_utilisation']:.1%}"
        if "baseline_utilisation" in period:
            text += f", against {period['baseline_utilisation']:.1%} on {BASELINE}"
        yield _render_band(index, period_width, render_tag("title", text), style="fill:transparent")


def _render_y_axis(scale: Scale) -> Iterator[Markup]:
    middle = (_TOP + _BOTTOM) / 2
    yield render_tag(
        "text", "peak load, %", x=-middle, y=18, text_anchor="middle", transform="rotate(-90)"
    )
    for tick in scale.ticks:
        y = scale.to_pixel(tick)
        yield render_tag("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y, class_="grid")
        yield render_tag("text", scale.format_tick(tick), x=_LEFT - 9, y=y + 4, text_anchor="end")


def _render_x_labels(periods: Sequence[PlannedPeriod], period_width: float) -> Iterator[Markup]:
    """Label the start of as many periods as fit."""
    labels = [
        period.get("start", str(index))[:_MAX_LABEL_LENGTH] for index, period in enumerate(periods)
    ]
    label_width = _CHARACTER_WIDTH * max(map(len, labels)) + 30
    for index in range(0, len(periods), ceil(label_width / period_width)):
        x = _LEFT + period_width * index
        if x + _CHARACTER_WIDTH * len(labels[index]) < _WIDTH:
            yield render_tag("line", x1=x, x2=x, y1=_BOTTOM, y2=_BOTTOM + 22, class_="grid")
            yield render_tag("text", labels[index], x=x + 4, y=_BOTTOM + 19)
