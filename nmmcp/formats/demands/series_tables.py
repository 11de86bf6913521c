"""Reads a series from a table: a row per demand and time, a column per pair, or one per time."""

import re
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import FREE_TEXT_HEADINGS, Column, normalize_heading
from nmmcp.formats.demands import TrafficBuilder
from nmmcp.formats.demands.matrix import (
    build_bandwidth_column,
    has_rate_unit,
    is_matrix_header,
    is_node,
)
from nmmcp.formats.demands.rows import (
    build_normalizer,
    drop_total_row,
    find_bandwidth_index,
    has_bandwidth,
    is_known_heading,
    is_list_header,
    map_columns,
    read_demand_row,
)
from nmmcp.formats.demands.series import (
    RateParser,
    SparseSeriesBuilder,
    build_series,
    check_series_size,
    parse_demand_unit,
)
from nmmcp.formats.notes import format_names
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.numerals import NumberNormalizer
from nmmcp.formats.syntax.table import Row, Table, is_total
from nmmcp.network.demands import Traffic
from nmmcp.network.model import Network

# Matched against the result of `normalize_heading`.
_TIME_HEADING_PATTERN = (
    r"#?(start)?(time(stamp|slot|step)?|date(/?time)?|period|interval|slot|epoch|hour|day|week"
    r"|month|quarter|year|start|ts)(start|id|index|utc)?([(\[].*[)\]])?"
)
_PAIR_SEPARATOR = re.compile(r"\s*+(?:--?>|=>|\u2192|_to_|__|[->_:/|,\u2013])\s*+|\s++(?:to\s++)?")
_BRACKETED_SUFFIX = re.compile(r"[(\[][^()\[\]]*[)\]]$")
_MAX_PAIR_HEADING_LENGTH = 2100
_HEADER_SAMPLE_SIZE = 20


def is_pair_header(network: Network, headings: list[str]) -> bool:
    """Return whether most of `headings` name a pair of nodes, so that a misspelt one is named."""
    sample = [
        heading
        for heading in headings[:_HEADER_SAMPLE_SIZE]
        if heading and not _is_time_heading(heading, network) and not is_total(heading)
    ]
    pair_count = sum(bool(_list_pairs(heading, network)) for heading in sample)
    # A line of one cell is a title, such as "Oslo to Helsinki".
    return any(headings[1:]) and pair_count > 0 and 2 * pair_count >= len(sample)


def read_series_table(table: Table, network: Network, unit_rate: float | None) -> Traffic | None:
    """Return the series in `table`, or None if it has none. `unit_rate` overrides its unit."""
    headings = table.headings
    time_indexes = [
        index for index, heading in enumerate(headings) if _is_time_heading(heading, network)
    ]
    if not is_list_header(headings):
        is_wide = is_pair_header(network, headings) and not is_matrix_header(network, headings)
        return _read_pair_columns(table, time_indexes, network, unit_rate) if is_wide else None
    if has_bandwidth(headings):
        has_times = any(cells[index] for _, cells in table.rows for index in time_indexes)
        return _read_time_rows(table, time_indexes, network, unit_rate) if has_times else None
    period_indexes = list_period_indexes(headings, network)
    if is_matrix_header(network, headings):
        return None
    if len(period_indexes) < 2:
        return _read_time_rows(table, time_indexes, network, unit_rate) if time_indexes else None
    return _read_time_columns(table, period_indexes, network, unit_rate)


def list_period_indexes(headings: list[str], network: Network) -> list[int]:
    """Return the indexes of the `headings` of a list that may be the labels of periods."""
    return [
        index
        for index, heading in enumerate(headings)
        if re.search(r"[0-9]", heading) and not is_known_heading(heading, network)
    ]


def _read_time_rows(
    table: Table, time_indexes: list[int], network: Network, unit_rate: float | None
) -> Traffic:
    """Read a row for each demand and time. Rows are of one demand if their other fields match."""
    drop_total_row(table, network)
    builder = SparseSeriesBuilder(network, table.notes)
    notes = builder.traffic_builder.notes
    columns = map_columns(table, network, notes, time_indexes)
    indexes = {column.name: index for index, column in columns.items()}
    value_index = find_bandwidth_index(table, columns)
    bandwidth_column = columns.pop(value_index)
    unit_rate = unit_rate or _get_unit_rate(table, bandwidth_column, notes)
    if "id" in indexes and _has_row_ids(table, indexes["id"], time_indexes):
        notes.append(f"ignored {format_value(columns.pop(indexes['id']).heading)}, a row's id")
    parser = RateParser(cells[value_index] for _, cells in table.rows)
    normalizer = build_normalizer(table, columns)
    get_key = itemgetter(*columns)
    for line, cells in table.rows:
        key = get_key(cells)
        if not builder.has_demand(key):
            entry = _read_entry((line, cells), columns, normalizer)
            builder.add_demand(key, entry, f"line {line}")
        try:
            bandwidth = parser.parse(cells[value_index], unit_rate)
            builder.set_value(key, _read_label(cells, time_indexes), bandwidth)
        except NmmcpError as error:
            raise error.at(f"line {line}") from None
    notes += parser.normalizer.list_notes(table.delimiter)
    return builder.build()


def _read_time_columns(
    table: Table, period_indexes: list[int], network: Network, unit_rate: float | None
) -> Traffic:
    """Read a row for each demand, with a column for each period."""
    drop_total_row(table, network)
    builder = TrafficBuilder(network, table.notes)
    total_indexes = [index for index, heading in enumerate(table.headings) if is_total(heading)]
    columns = map_columns(table, network, builder.notes, {*period_indexes, *total_indexes})
    normalizer = build_normalizer(table, columns)
    for row in table.rows:
        builder.add(_read_entry(row, columns, normalizer) | {"bandwidth": 0}, f"line {row[0]}")
    labels = [_remove_unit(table.headings[index]) for index in period_indexes]
    _check_distinct_labels([(table.header_line, label) for label in labels])
    check_series_size(len(labels), len(table.rows))
    values = _read_value_columns(table, period_indexes, unit_rate, builder.notes)
    return build_series(builder.build(), values.T, labels)


def _read_pair_columns(
    table: Table, time_indexes: list[int], network: Network, unit_rate: float | None
) -> Traffic:
    """Read a row for each period, with a column for each pair of nodes."""
    if table.drop_total_row(lambda _: True):
        table.notes.append("skipped the row of totals")
    builder = TrafficBuilder(network, table.notes)
    pair_indexes = []
    ignored = []
    for index, heading in enumerate(table.headings):
        pairs = _list_pairs(heading, network)
        if len(pairs) == 1:
            src, dst = pairs[0]
            entry = {"id": f"{src}->{dst}", "src": src, "dst": dst, "bandwidth": 0}
            builder.add(entry, f"line {table.header_line}")
            pair_indexes.append(index)
        elif index in time_indexes:
            continue
        elif index == 0 and not time_indexes and (not heading or not _is_like_pair(heading)):
            time_indexes = [0]
        elif heading.lower() in FREE_TEXT_HEADINGS or is_total(heading):
            if any(cells[index] for _, cells in table.rows):
                ignored.append(heading or f"column {index + 1}")
        else:
            cause = "is ambiguous" if pairs else "does not name two nodes of the network"
            raise make_line_error(
                table.header_line, f"the heading {format_value(heading)} {cause}; write SRC->DST"
            )
    if ignored:
        builder.notes.append(f"ignored the column(s) {format_names(ignored)}")
    check_series_size(len(table.rows), len(pair_indexes))
    labels = []
    for line, cells in table.rows if time_indexes else ():
        try:
            labels.append((line, _read_label(cells, time_indexes)))
        except NmmcpError as error:
            raise error.at(f"line {line}") from None
    _check_distinct_labels(labels)
    values = _read_value_columns(table, pair_indexes, unit_rate, builder.notes)
    return build_series(builder.build(), values, [label for _, label in labels])


def _read_value_columns(
    table: Table, indexes: list[int], unit_rate: float | None, notes: list[str]
) -> NDArray[np.float64]:
    """Return the bit/s in the columns at `indexes`, by row and column."""
    parser = RateParser(cells[index] for _, cells in table.rows for index in indexes)
    other_indexes = sorted(set(range(len(table.headings))).difference(indexes))
    corner = " ".join(table.headings[index] for index in other_indexes)
    default_rate = unit_rate or _get_unit_rate(table, Column(corner, "bandwidth"), notes)
    unit_rates = [
        unit_rate or _find_heading_rate(table, table.headings[index]) or default_rate
        for index in indexes
    ]
    values = np.empty((len(table.rows), len(indexes)))
    for row, (line, cells) in zip(values, table.rows, strict=True):
        for column, index in enumerate(indexes):
            try:
                row[column] = parser.parse(cells[index], unit_rates[column])
            except NmmcpError as error:
                raise error.at(f"line {line}, {format_value(table.headings[index])}") from None
    notes += parser.normalizer.list_notes(table.delimiter)
    return values


def _get_unit_rate(table: Table, column: Column, notes: list[str]) -> float:
    """Return the bit/s of the unit in `column`, or else in the table's title, or else 1."""
    unit = column.unit or build_bandwidth_column(table, column.heading, notes).unit
    return parse_demand_unit(unit or 1)


def _find_heading_rate(table: Table, heading: str) -> float | None:
    if (name := _remove_unit(heading)) == heading:
        return None
    return _get_unit_rate(table, Column(heading.removeprefix(name), "bandwidth"), [])


def _remove_unit(heading: str) -> str:
    suffix = _BRACKETED_SUFFIX.search(heading)
    return heading[: suffix.start()].strip() if suffix and has_rate_unit(suffix[0]) else heading


def _read_entry(
    row: Row, columns: dict[int, Column], normalizer: NumberNormalizer
) -> dict[str, Any]:
    """Return the native fields of `row`. Without an id, a unicast demand is named SRC->DST."""
    line, cells = row
    try:
        entry = read_demand_row(cells, columns, normalizer)
    except NmmcpError as error:
        raise error.at(f"line {line}") from None
    if "src" in entry and "dst" in entry:
        entry.setdefault("id", f"{entry['src']}->{entry['dst']}")
    return entry


def _has_row_ids(table: Table, id_index: int, time_indexes: list[int]) -> bool:
    """Return whether the table has several periods, but no id occurs twice."""
    times = {tuple(cells[index] for index in time_indexes) for _, cells in table.rows}
    return len(times) > 1 and len({cells[id_index] for _, cells in table.rows}) == len(table.rows)


def _read_label(cells: list[str], time_indexes: list[int]) -> str:
    parts = [cells[index] for index in time_indexes]
    if not all(parts):
        raise NmmcpError("the time is missing")
    return " ".join(parts)


def _check_distinct_labels(labels: list[tuple[int, str]]) -> None:
    seen = set()
    for line, label in labels:
        if label in seen:
            raise make_line_error(line, f"the period {format_value(label)} is repeated")
        seen.add(label)


def _is_time_heading(heading: str, network: Network) -> bool:
    """A column that is named after one of the network's metrics holds bounds."""
    return (
        re.fullmatch(_TIME_HEADING_PATTERN, normalize_heading(heading)) is not None
        and heading.lower() not in map(str.lower, network.metrics)
        and heading not in network.nodes
    )


def _is_like_pair(heading: str) -> bool:
    return _PAIR_SEPARATOR.search(_remove_unit(heading).removesuffix("/s")) is not None


def split_pair_heading(heading: str) -> list[tuple[str, str, str]]:
    """Return each way to split `heading` into two names and a unit. Names may have separators."""
    if len(heading) > _MAX_PAIR_HEADING_LENGTH:
        return []
    name = _remove_unit(heading)
    return [
        (name[: match.start()], name[match.end() :], heading.removeprefix(name))
        for match in _PAIR_SEPARATOR.finditer(name)
    ]


def _list_pairs(heading: str, network: Network) -> list[tuple[str, str]]:
    splits = split_pair_heading(heading)
    return [(src, dst) for src, dst, _ in splits if is_node(network, src) and is_node(network, dst)]
