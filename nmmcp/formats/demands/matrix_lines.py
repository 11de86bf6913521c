"""Reads a series that has one traffic matrix on each line, row by row, without node names."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice, takewhile

import numpy as np
from numpy.typing import NDArray

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import MISSING_VALUE_MARKERS
from nmmcp.formats.demands import TrafficBuilder
from nmmcp.formats.demands.matrix import find_title_unit
from nmmcp.formats.demands.series import (
    RateParser,
    build_series,
    check_series_size,
    parse_demand_unit,
)
from nmmcp.formats.notes import format_names
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.numerals import is_numeric_cell
from nmmcp.formats.syntax.table import HEADER_SEARCH_LINES, Row, is_total, split_cells
from nmmcp.network.demands import Traffic
from nmmcp.network.model import Network
from nmmcp.network.units import MAX_VALUE

# A date and a time of day that a space separates form one cell.
_LEADING_TIME_PATTERN = r'[0-9]{1,4}[-/. ]\w{1,9}[-/. ][0-9]{1,4} [0-9]{1,2}:[^\s,;|"]+( [AP]M)?'
_SIGNATURE_LENGTH = 200


def is_matrix_lines(text: str, network: Network) -> bool:
    """Return whether the first line of data in `text` starts with several numbers."""
    lines = _iter_data_lines(text, len(_list_title_lines(text, network)))
    return _has_leading_numbers(next((line for _, line in lines), ""))


def has_matrix_line_width(text: str, network: Network) -> bool:
    """Return whether the first line has too many numbers to be a header of numbered nodes."""
    node_count = len(network.nodes)
    if node_count < 3 or not is_matrix_lines(text, network):
        return False
    _, cells = next(_iter_rows(text, len(_list_title_lines(text, network))))
    return len(cells) >= node_count * (node_count - 1) and is_numeric_cell(cells[-1])


def _has_leading_numbers(line: str) -> bool:
    start = re.sub(f'^"?{_LEADING_TIME_PATTERN}', "0", line[:_SIGNATURE_LENGTH])
    cells = re.split(r'[\s,;|"]+', start.strip('",;'))[:4]
    return len(cells) > 1 and all(
        is_numeric_cell(cell) or cell.lower() in MISSING_VALUE_MARKERS for cell in cells
    )


def _list_value_counts(network: Network) -> tuple[int, int]:
    """Return the size of a matrix with and without its diagonal."""
    node_count = len(network.nodes)
    return node_count**2, node_count * (node_count - 1)


def _list_title_lines(text: str, network: Network) -> list[tuple[int, str]]:
    """Return the lines above the first matrix, unless one of them may name the columns."""
    lines = islice(_iter_data_lines(text), HEADER_SEARCH_LINES)
    titles = [*takewhile(lambda entry: not _has_leading_numbers(entry[1]), lines)]
    if not titles or len(titles) == HEADER_SEARCH_LINES:
        return []
    width = len(next(_iter_rows(text, len(titles)), (0, []))[1])
    if {width, width - 1}.isdisjoint(_list_value_counts(network)):
        return []
    for _, title in titles:
        cell_count = len([*filter(str.strip, re.split(r"[,;|\t]", title))])
        if 2 * cell_count > width or len(title.split()) in (width, width - 1):
            return []
    return titles


def read_matrix_lines(text: str, network: Network, unit_rate: float | None) -> Traffic:
    """A line has N x N numbers, or N x (N - 1) without the diagonal, after an optional time."""
    nodes, order_note = _order_nodes(network)
    titles = _list_title_lines(text, network)
    rows = _iter_rows(text, len(titles))
    first_line, first_cells = first_row = next(rows)
    width = len(first_cells)
    node_count = len(nodes)
    value_counts = _list_value_counts(network)
    has_labels = width not in value_counts
    if width - has_labels not in value_counts:
        raise make_line_error(
            first_line,
            f"{width} numbers, but a matrix on one line has {node_count**2} for {node_count} "
            "nodes; a table needs a header of the nodes' ids, or of src, dst and bandwidth",
        )
    check_series_size(1, width - has_labels)
    labels: dict[str, None] = {}
    periods = []
    notes = [order_note]
    if titles:
        notes.append(f"skipped the text above the matrices (from line {titles[0][0]})")
    if unit_rate is None and (unit := find_title_unit(" ".join(line for _, line in titles), notes)):
        unit_rate = parse_demand_unit(unit)
    column_numbers = list(map(str, range(width - has_labels)))
    for line, cells in chain([first_row], rows):
        try:
            if len(cells) != width:
                raise NmmcpError(f"{len(cells)} numbers, where line {first_line} has {width}")
            if line == first_line and cells[has_labels:] == column_numbers:
                notes.append(f"skipped line {line}, which numbers the columns")
                continue
            if has_labels and is_total(cells[0]):
                notes.append(f"skipped line {line}, which has totals")
                continue
            if has_labels:
                if (label := cells.pop(0)) in labels:
                    raise NmmcpError(f"the period {format_value(label)} is repeated")
                labels[label] = None
            periods.append(_parse_values(cells, unit_rate or 1))
            check_series_size(len(periods), len(cells))
        except NmmcpError as error:
            raise error.at(f"line {line}") from None
    values = np.array(periods).reshape(len(periods), width - has_labels)
    has_diagonal = values.shape[1] == node_count**2
    pairs = [(src, dst) for src in nodes for dst in nodes if has_diagonal or src != dst]
    builder = TrafficBuilder(network, notes)
    if unit_rate is None:
        builder.notes.append("took the numbers as bit/s; to change that, give --demand-unit")
    used_columns = np.flatnonzero((values > 0).any(axis=0)).tolist()
    columns = [column for column in used_columns if pairs[column][0] != pairs[column][1]]
    if len(columns) < len(used_columns):
        builder.notes.append("skipped the traffic on the diagonal, which crosses no link")
    if not columns:
        raise NmmcpError("the matrices have no traffic between two nodes")
    for column in columns:
        src, dst = pairs[column]
        entry = {"id": f"{src}->{dst}", "src": src, "dst": dst, "bandwidth": 0}
        builder.add(entry, f"column {column + 1}")
    return build_series(builder.build(), values[:, columns], list(labels))


def _order_nodes(network: Network) -> tuple[list[str], str]:
    """Return the nodes in the order of a matrix's rows, and a note that states it.

    An edge list gives its nodes in order of first use, so numbered nodes are sorted.
    """
    nodes = list(network.nodes)
    prefixes = {node.rstrip("0123456789") for node in nodes}
    order = "the topology's order"
    if len(prefixes) == 1 and (prefix := prefixes.pop()) not in network.nodes:
        nodes.sort(key=lambda node: int(node.removeprefix(prefix)))
        order = "numeric order"
    return nodes, f"took the rows as sources, and the nodes in {order}: {format_names(nodes)}"


def _iter_data_lines(text: str, title_count: int = 0) -> Iterator[tuple[int, str]]:
    lines = (
        (line_number, match[1].strip(" "))
        for line_number, match in enumerate(re.finditer(r"(.*)\n?", text), 1)
        if (stripped := match[1].strip(" \t,;|")) and not stripped.startswith(("#", "%", "sep="))
    )
    return islice(lines, title_count, None)


def _iter_rows(text: str, title_count: int) -> Iterator[Row]:
    delimiter = None
    for line_number, line in _iter_data_lines(text, title_count):
        delimiter = delimiter or _detect_delimiter(line)
        if delimiter != " ":
            cells = split_cells(line.removesuffix(delimiter), delimiter)
        elif time := re.match(_LEADING_TIME_PATTERN, line):
            cells = [time[0], *line[time.end() :].split()]
        else:
            cells = line.split()
        yield line_number, cells


def _detect_delimiter(line: str) -> str:
    """Return ";", "|", "," or " " for whitespace. Commas between spaces are decimal commas."""
    for delimiter in ";|":
        if delimiter in line:
            return delimiter
    has_spaced_numbers = re.search(
        r"[0-9]\s+[0-9]", re.sub(_LEADING_TIME_PATTERN, "", line, count=1)
    )
    return "," if "," in line and not has_spaced_numbers else " "


def _parse_values(cells: list[str], unit_rate: float) -> NDArray[np.float64]:
    with suppress(ValueError):
        values = np.fromiter(map(float, cells), np.float64, len(cells))
        if values.min() >= 0 and values.max() <= MAX_VALUE / unit_rate:
            return values * unit_rate
    # The slow path reads units, decimal commas and missing values, and names an invalid cell.
    parser = RateParser(cells)
    return np.array([parser.parse(cell, unit_rate) for cell in cells])
