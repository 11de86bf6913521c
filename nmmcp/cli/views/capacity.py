"""Formats a capacity plan. Every upgrade is listed; the other tables are truncated."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from nmmcp.cli.host_names import get_host_name
from nmmcp.cli.terminal import format_table
from nmmcp.report import capacity_tables

if TYPE_CHECKING:
    from nmmcp.api.capacity import CapacityPlan

_MAX_ROWS = 10


def format_capacity_plan(plan: CapacityPlan) -> Iterator[str]:
    yield from capacity_tables.format_summary(plan)
    if plan["upgrades"]:
        yield ""
        yield from format_table(
            capacity_tables.build_upgrade_rows(plan["upgrades"], get_host_name), 4
        )
    for title, rows, text_columns in (
        (
            "Upgrades that policies avoid",
            capacity_tables.build_avoided_rows(plan, get_host_name),
            4,
        ),
        ("The largest policies", capacity_tables.build_policy_rows(plan, get_host_name), 2),
        (
            "Failures that lose traffic, which no upgrade helps",
            capacity_tables.build_disconnection_rows(plan, get_host_name),
            1,
        ),
    ):
        if row_count := len(rows) - 1:
            note = f" ({_MAX_ROWS} of {row_count}; --json has all)" * (row_count > _MAX_ROWS)
            yield from ("", f"{title}{note}:")
            yield from format_table(rows[: _MAX_ROWS + 1], text_columns)
