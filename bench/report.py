"""A benchmark's figures, and their text."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    unit: str
    value: float
    baseline: float | None = None

    @property
    def score(self) -> float:
        return self.value if self.baseline is None else self.value / self.baseline


@dataclass(frozen=True)
class Report:
    notes: Sequence[str]
    figures: Sequence[Figure]


def render_report(report: Report) -> str:
    rows = [("", "unit", "nmmcp", "baseline", "ratio"), *map(_format_cells, report.figures)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, "<<>>>", widths, strict=True)).rstrip()
        for row in rows
    )
    return "\n".join([*report.notes, "", *lines])


def _format_cells(figure: Figure) -> tuple[str, ...]:
    compared = ("", "")
    if figure.baseline is not None:
        compared = (_format_number(figure.baseline), f"{_format_number(figure.score)}x")
    return figure.name, figure.unit, _format_number(figure.value), *compared


def _format_number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
