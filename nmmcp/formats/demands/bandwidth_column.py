"""Finds the bandwidth column of a list of demands, and the unit of its numbers."""

import re
from dataclasses import replace

from nmmcp.errors import format_value
from nmmcp.formats.columns import (
    QUANTITIES_WITH_UNITS,
    find_heading_unit,
    normalize_heading,
    normalize_unit,
)
from nmmcp.formats.demands.matrix import has_rate_unit
from nmmcp.formats.demands.rows import is_known_heading, read_demand_heading
from nmmcp.formats.demands.series_tables import list_period_indexes
from nmmcp.formats.dialect import format_map_flag
from nmmcp.formats.notes import format_names
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.table import Table
from nmmcp.network.model import Network

# A bare prefix is a rate only in a known column: "Length (m)" is not in Mbit/s.
_EXPLICIT_RATE_PATTERN = r"(?i)bps|/s|bit"


def resolve_bandwidth_column(table: Table, network: Network, default_unit: str | None) -> Table:
    """Return `table` with a native heading for its bandwidth, and without its other rates.

    `default_unit` applies if the heading has none. A table with a column for each period has no
    bandwidth column, and is returned unchanged.
    """
    headings = list(table.headings)
    columns = list(map(read_demand_heading, headings))
    rate_units = {
        index: unit
        for index, heading in enumerate(headings)
        if (unit := find_heading_unit(heading, "capacity"))
        and re.search(_EXPLICIT_RATE_PATTERN, unit)
        and not is_known_heading(heading, network)
    }
    named_indexes = [index for index, column in enumerate(columns) if column.name == "bandwidth"]
    if named_indexes:
        index = max(named_indexes, key=lambda index: columns[index].confidence)
        if default_unit and not columns[index].unit:
            headings[index] = f"bandwidth ({default_unit})"
    elif not rate_units or len(list_period_indexes(headings, network)) > 1:
        return table
    elif len(rate_units) == 1:
        index, unit = rate_units.popitem()
        table.notes.append(f"read the column {format_value(headings[index])} as bandwidth")
        headings[index] = f"bandwidth ({unit})"
    else:
        rate_headings = [headings[index] for index in rate_units]
        raise make_line_error(
            table.header_line,
            f"the columns {format_names(rate_headings)} are each a rate; choose the bandwidth, "
            f"as in {format_map_flag(rate_headings[0], 'bandwidth')}",
        )
    if rate_units:
        rate_headings = [headings[index] for index in rate_units]
        table.notes.append(f"ignored the other rate(s) {format_names(rate_headings)}")
    table = replace(table, headings=headings)
    unit_indexes = _apply_unit_columns(table, network)
    return table.copy_without_columns({*rate_units, *unit_indexes})


def _apply_unit_columns(table: Table, network: Network) -> list[int]:
    """Append each column of units, such as `delay_unit`, to its numbers. Return their indexes.

    A column that is headed only `unit` is the bandwidth's, if it has a unit of rate.
    """
    value_indexes = {
        read_demand_heading(heading).name.replace("latency", "delay"): index
        for index, heading in enumerate(table.headings)
        if is_known_heading(heading, network)
    }
    unit_indexes = []
    for unit_index, heading in enumerate(table.headings):
        if not (stem := re.fullmatch(r"(.*?)units?", normalize_heading(heading))):
            continue
        name = read_demand_heading(stem[1] or "bandwidth").name.replace("latency", "delay")
        if name not in QUANTITIES_WITH_UNITS or name not in value_indexes:
            continue
        if not stem[1] and not any(has_rate_unit(cells[unit_index]) for _, cells in table.rows):
            continue
        index = value_indexes[name]
        for _, cells in table.rows:
            if cells[unit_index] and cells[index][-1:].isdigit():
                cells[index] += f" {normalize_unit(cells[unit_index])}"
        unit_indexes.append(unit_index)
    return unit_indexes
