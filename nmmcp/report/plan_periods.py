"""The periods of a plan over time as rows of text, for the terminal and the page."""

from collections.abc import Callable, Sequence
from heapq import nlargest
from typing import TYPE_CHECKING

from nmmcp.network.model import Network
from nmmcp.report.plan_tables import BASELINE, Rows, format_link, format_peak

if TYPE_CHECKING:
    from nmmcp.api.plans import PlannedPeriod


def format_period_name(periods: Sequence[PlannedPeriod], index: int) -> str:
    start = periods[index].get("start")
    return f"period {index}" if start is None else f"period {index} ({start})"


def format_period_summary(periods: Sequence[PlannedPeriod], max_rows: int) -> str:
    """Return the caption of the table that `build_period_rows` returns."""
    change_count = sum(period["change_count"] for period in periods)
    noun = "period" if len(periods) == 1 else "periods"
    text = f"{len(periods):,} {noun}, with {change_count:,} segment changes in all"
    return text if len(periods) <= max_rows else f"{text}; the {max_rows} busiest"


def build_period_rows(
    network: Network, periods: Sequence[PlannedPeriod], max_rows: int
) -> tuple[Rows, int]:
    """Return rows for the busiest periods, in time order, and the number of text columns.

    A column that no period has a value for is omitted.
    """
    indexes = sorted(
        nlargest(max_rows, range(len(periods)), key=lambda index: periods[index]["max_utilisation"])
    )
    listed = [periods[index] for index in indexes]

    def format_links(link_ids: Sequence[str]) -> str:
        """Name the first link, and count the others."""
        text = format_link(network, link_ids[0]) if link_ids else ""
        return f"{text} +{len(link_ids) - 1}" if len(link_ids) > 1 else text

    text_columns: dict[str, Callable[[PlannedPeriod], str]] = {
        "start": lambda period: period.get("start", ""),
        "down": lambda period: format_links(period.get("links_down", ())),
        "drained": lambda period: format_links(period.get("links_drained", ())),
        "busiest link": lambda period: format_links(period["bottlenecks"][:1]),
    }
    number_columns: dict[str, Callable[[PlannedPeriod], str]] = {
        "peak load": lambda period: format_peak(period["max_utilisation"]),
        f"on {BASELINE}": lambda period: _format_optional_peak(period.get("baseline_utilisation")),
        "lower bound": lambda period: _format_optional_peak(period.get("lower_bound")),
        "policies": lambda period: str(len(period["policies"])),
        "changes": _format_changes,
    }
    columns = {
        heading: [cell or "-" for cell in cells]
        for heading, format_cell in (text_columns | number_columns).items()
        if any(cells := list(map(format_cell, listed)))
    }
    rows = zip(map(str, indexes), *columns.values(), strict=True)
    return [["period", *columns], *map(list, rows)], 1 + len(columns.keys() & text_columns.keys())


def _format_optional_peak(peak: float | None) -> str:
    return "" if peak is None else format_peak(peak)


def _format_changes(period: PlannedPeriod) -> str:
    budget = f" of {period['max_changes']}" if "max_changes" in period else ""
    return f"{period['change_count']}{budget}"
