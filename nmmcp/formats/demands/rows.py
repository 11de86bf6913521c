"""Reads demands from a table with one row per demand and one column per field or bound."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from nmmcp.errors import NmmcpError, build_unknown_name_error
from nmmcp.formats.columns import (
    FREE_TEXT_HEADINGS,
    MISSING_VALUE_MARKERS,
    Column,
    Confidence,
    check_column,
    normalize_quantity_cell,
    read_heading,
)
from nmmcp.formats.demands import TrafficBuilder
from nmmcp.formats.dialect import format_map_flag
from nmmcp.formats.notes import format_names
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.numerals import NumberNormalizer, is_dotted_text, is_numeric_cell
from nmmcp.formats.syntax.table import Table
from nmmcp.network.demands import Traffic
from nmmcp.network.model import Network
from nmmcp.network.units import parse_quantity

_NAME_FIELDS = ("id", "src", "dst", "service")
_INTEGER_FIELDS = ("max_paths", "priority")
DEMAND_FIELDS = (*_NAME_FIELDS, *_INTEGER_FIELDS, "dsts", "bandwidth")

# Aliases are written as `normalize_heading` returns them.
_FIELDS_BY_ALIAS = {
    "demandid": "id",
    "maxpaths": "max_paths",
    "class": "service",
    "destinations": "dsts",
    "receivers": "dsts",
}
_BANDWIDTH_HEADING_PATTERN = r"(?i)^(demand[\s_-]?value|demand|traffic|volume|rate|value)"


def is_list_header(headings: list[str]) -> bool:
    names = {read_demand_heading(heading).name for heading in headings}
    return "src" in names and not names.isdisjoint(("dst", "dsts"))


def has_bandwidth(headings: list[str]) -> bool:
    return any(read_demand_heading(heading).name == "bandwidth" for heading in headings)


def is_known_heading(heading: str, network: Network) -> bool:
    """Return whether `heading` names a demand's field or a metric of `network`."""
    return read_demand_heading(heading).name in (*DEMAND_FIELDS, *map(str.lower, network.metrics))


def drop_total_row(table: Table, network: Network) -> None:
    if table.drop_total_row(lambda cells: not any(cell in network.nodes for cell in cells)):
        table.notes.append("skipped the row of totals")


def build_normalizer(table: Table, columns: dict[int, Column]) -> NumberNormalizer:
    numeric_indexes = [
        index for index, column in columns.items() if column.name not in (*_NAME_FIELDS, "dsts")
    ]
    return NumberNormalizer(cells[index] for _, cells in table.rows for index in numeric_indexes)


def read_rows(table: Table, network: Network) -> Traffic:
    drop_total_row(table, network)
    builder = TrafficBuilder(network, table.notes)
    columns = map_columns(table, network, builder.notes)
    find_bandwidth_index(table, columns)
    normalizer = build_normalizer(table, columns)
    for line, cells in table.rows:
        try:
            entry = read_demand_row(cells, columns, normalizer)
        except NmmcpError as error:
            raise error.at(f"line {line}") from None
        builder.add(entry, f"line {line}")
    builder.notes += normalizer.list_notes(table.delimiter)
    return builder.build()


def read_demand_heading(heading: str) -> Column:
    if name := _FIELDS_BY_ALIAS.get(re.sub(r"[\s_-]", "", heading.lower())):
        return Column(heading, name)
    rate = read_heading(re.sub(_BANDWIDTH_HEADING_PATTERN, "bandwidth", heading))
    if rate.name == "capacity":
        return Column(heading, "bandwidth", rate.unit, rate.confidence)
    column = read_heading(re.sub(r"(?i)^max(imum)?[\s_.-]*|[\s_-](max|bound)\b", "", heading))
    name = "delay" if column.name == "latency" and column.unit else column.name
    return replace(column, heading=heading, name=name)


def map_columns(
    table: Table, network: Network, notes: list[str], skipped_indexes: Collection[int] = ()
) -> dict[int, Column]:
    """Return the columns to read, by index, apart from `skipped_indexes`.

    An unknown numeric column may be a bound, so is an error.
    """
    metrics = {metric.lower(): metric for metric in network.metrics}
    columns: dict[int, Column] = {}
    ignored = []
    candidates = [read_demand_heading(heading) for heading in table.headings]
    confident_names = {
        column.name for column in candidates if column.confidence > Confidence.LIKELY
    }
    for index, column in enumerate(candidates):
        if index in skipped_indexes:
            continue
        # A LIKELY mapping yields to a more confident column, and to a metric of the same name.
        if column.confidence is Confidence.LIKELY and (
            column.name in confident_names or column.heading.lower() in metrics
        ):
            column = Column(column.heading, column.heading.lower())
        cells = [row[index] for _, row in table.rows if row[index]]
        if column.name not in DEMAND_FIELDS and column.name in metrics:
            column = replace(column, name=metrics[column.name])
        elif column.name not in DEMAND_FIELDS:
            has_numbers = any(is_numeric_cell(cell) and not is_dotted_text(cell) for cell in cells)
            if column.name not in FREE_TEXT_HEADINGS and has_numbers:
                error = build_unknown_name_error(
                    "field or metric", column.heading, (*DEMAND_FIELDS, *network.metrics)
                )
                flag = format_map_flag(column.heading, "FIELD")
                message = f"{error}; to read the column, give {flag}, or ignore as the FIELD"
                raise make_line_error(table.header_line, message)
            ignored += [column.heading or f"column {index + 1}"] if cells else []
            continue
        check_column(column, columns.values(), table.header_line)
        columns[index] = column
    if ignored:
        notes.append(f"ignored the column(s) {format_names(ignored)}, which hold no bound")
    return columns


def find_bandwidth_index(table: Table, columns: dict[int, Column]) -> int:
    """Return the index of the bandwidth column, or raise NmmcpError."""
    for index, column in columns.items():
        if column.name == "bandwidth":
            return index
    raise make_line_error(
        table.header_line, "there is no bandwidth column; name it with --map COLUMN=bandwidth:UNIT"
    )


def read_demand_row(
    cells: list[str], columns: dict[int, Column], normalizer: NumberNormalizer
) -> dict[str, Any]:
    demand: dict[str, Any] = {"bounds": {}}
    for index, column in columns.items():
        name = column.name
        cell = cells[index]
        if not cell:
            continue
        if name in _NAME_FIELDS:
            demand[name] = cell
        elif name == "dsts":  # Node names may contain spaces.
            demand[name] = [
                receiver.strip() for receiver in re.split(r"[;,|]", cell) if receiver.strip()
            ]
        elif cell.lower() not in MISSING_VALUE_MARKERS:
            quantity = normalize_quantity_cell(cell, column, normalizer)
            target = demand if name in DEMAND_FIELDS else demand["bounds"]
            target[name] = parse_quantity(name, quantity) if name in _INTEGER_FIELDS else quantity
    return demand
