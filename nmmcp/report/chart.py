"""Charts of a Pareto front, as SVG: a scatter chart, and parallel coordinates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil, floor, log10
from typing import Literal, NamedTuple

from nmmcp.report.page import Markup, render_svg, render_tag

_WIDTH, _HEIGHT = 600, 360
_LEFT, _RIGHT, _TOP, _BOTTOM = 72, 566, 26, 308
_PREFIXES = ("", "k", "M", "G", "T", "P", "E")


@dataclass(frozen=True, slots=True)
class Point:
    """`label` is drawn beside the point, and `title` is its tooltip."""

    x: float
    y: float
    label: str = ""
    title: str = ""
    kind: Literal["plain", "marked", "reference"] = "plain"


class Scale:
    """A linear axis between the pixels `start` and `end`, with round ticks that span `values`."""

    def __init__(self, values: Sequence[float], start: float, end: float) -> None:
        low, high = min(values, default=0), max(values, default=0)
        if high - low <= 1e-9 * abs(high):
            low, high = low - 0.1 * abs(low), high + (0.1 * abs(high) or 1)
        min_step = (high - low) / 5
        power = 10.0 ** floor(log10(min_step))
        self._step = next(
            power * multiple for multiple in (1, 2, 5, 10, 20) if power * multiple >= min_step
        )
        multiples = range(floor(low / self._step), ceil(high / self._step) + 1)
        self.ticks = [self._step * multiple for multiple in multiples]
        self._start = start
        self._end = end

    def to_pixel(self, value: float) -> float:
        fraction = (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
        return self._start + fraction * (self._end - self._start)

    def format_tick(self, tick: float) -> str:
        thousands = max(0, floor(log10(max(map(abs, self.ticks))) / 3))
        if not tick or thousands >= len(_PREFIXES):
            return f"{tick:.6g}"
        return f"{tick / 1000**thousands:.10g}{_PREFIXES[thousands]}"


def render_scatter_chart(points: Sequence[Point], x_title: str, y_title: str) -> Markup:
    x_scale = Scale([point.x for point in points], _LEFT, _RIGHT)
    y_scale = Scale([point.y for point in points], _BOTTOM, _TOP)
    parts = [
        render_tag("text", x_title, x=(_LEFT + _RIGHT) / 2, y=_HEIGHT - 12, text_anchor="middle"),
        render_tag(
            "text",
            y_title,
            x=-(_TOP + _BOTTOM) / 2,
            y=18,
            text_anchor="middle",
            transform="rotate(-90)",
        ),
    ]
    for tick in x_scale.ticks:
        x = x_scale.to_pixel(tick)
        parts.append(render_tag("line", x1=x, x2=x, y1=_TOP, y2=_BOTTOM, class_="grid"))
        parts.append(
            render_tag("text", x_scale.format_tick(tick), x=x, y=_BOTTOM + 19, text_anchor="middle")
        )
    for tick in y_scale.ticks:
        y = y_scale.to_pixel(tick)
        parts.append(render_tag("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y, class_="grid"))
        parts.append(
            render_tag("text", y_scale.format_tick(tick), x=_LEFT - 9, y=y + 4, text_anchor="end")
        )
    return render_svg(
        _WIDTH,
        _HEIGHT,
        f"{y_title} against {x_title}",
        parts,
        _render_points(points, x_scale, y_scale),
    )


def _render_points(points: Sequence[Point], x_scale: Scale, y_scale: Scale) -> Iterator[Markup]:
    circles, labels = [], []
    label_positions: list[complex] = []
    # Marked and reference points get their labels first, and are drawn on top.
    for point in sorted(points, key=lambda point: point.kind == "plain"):
        x, y = x_scale.to_pixel(point.x), y_scale.to_pixel(point.y)
        radius = 7 if point.kind == "marked" else 4.5
        circles.append(
            render_tag(
                "circle",
                render_tag("title", point.title),
                cx=x,
                cy=y,
                r=radius,
                class_=f"point {point.kind}",
            )
        )
        if point.label and all(abs(complex(x, y) - other) > 16 for other in label_positions):
            label_positions.append(complex(x, y))
            fits_right = x + 7 * len(point.label) < _WIDTH - 12
            anchor, offset = ("start", 7) if fits_right else ("end", -7)
            labels.append(
                render_tag(
                    "text", point.label, x=x + offset, y=y - 9, text_anchor=anchor, class_="halo"
                )
            )
    yield from reversed(circles)
    yield from labels


_PARALLEL_WIDTH, _PARALLEL_HEIGHT = 1150, 380
_MARGIN, _AXIS_TOP, _AXIS_BOTTOM = 60, 56, 346
_TRACE_STYLE = Markup("""
.trace { fill: none; stroke: var(--soft); stroke-opacity: 0.3; stroke-width: 1.2; }
.trace.marked { stroke: var(--accent); stroke-opacity: 1; stroke-width: 3.5; }
.trace:hover { stroke: #e8642c; stroke-opacity: 1; stroke-width: 3.5; }
""")


class Axis(NamedTuple):
    name: str
    values: Sequence[float]
    format_value: Callable[[float], str]


def render_parallel_chart(axes: Sequence[Axis], marked_index: int) -> Markup:
    """Each axis has its minimum at the bottom. The solution at `marked_index` is highlighted."""
    step = (_PARALLEL_WIDTH - 2 * _MARGIN) / max(len(axes) - 1, 1)
    axis_positions = [(_MARGIN + step * index, axis) for index, axis in enumerate(axes)]
    solutions = sorted(range(len(axes[0].values)), key=lambda solution: solution == marked_index)
    traces = (
        render_tag(
            "polyline",
            render_tag("title", f"solution {solution}"),
            points=" ".join(
                f"{x:.1f},{_get_y(axis.values, solution):.1f}" for x, axis in axis_positions
            ),
            class_="trace marked" if solution == marked_index else "trace",
        )
        for solution in solutions
    )
    return render_svg(
        _PARALLEL_WIDTH,
        _PARALLEL_HEIGHT,
        f"{len(solutions)} solutions on {len(axes)} parallel axes",
        render_tag("style", _TRACE_STYLE),
        traces,
        (_render_axis(x, axis) for x, axis in axis_positions),
    )


def _get_y(values: Sequence[float], index: int) -> float:
    span = max(values) - min(values)
    return _AXIS_BOTTOM - (_AXIS_BOTTOM - _AXIS_TOP) * (
        (values[index] - min(values)) / span if span else 0
    )


def _render_axis(x: float, axis: Axis) -> Markup:
    return render_tag(
        "g",
        render_tag("line", x1=x, x2=x, y1=_AXIS_TOP, y2=_AXIS_BOTTOM, style="stroke:var(--ink)"),
        render_tag("text", axis.name, x=x, y=_AXIS_TOP - 32, font_weight="600"),
        render_tag("text", axis.format_value(max(axis.values)), x=x, y=_AXIS_TOP - 10),
        render_tag("text", axis.format_value(min(axis.values)), x=x, y=_AXIS_BOTTOM + 20),
        text_anchor="middle",
    )
