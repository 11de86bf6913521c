"""Reads a traffic matrix from a table, which may have a title, margin columns and totals."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import dropwhile, pairwise
from operator import not_

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import (
    FREE_TEXT_HEADINGS,
    MISSING_VALUE_MARKERS,
    Column,
    check_column,
    normalize_heading,
    normalize_quantity_cell,
)
from nmmcp.formats.demands import TrafficBuilder
from nmmcp.formats.notes import format_names
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.numerals import NumberNormalizer, is_numeric_cell
from nmmcp.formats.syntax.table import HEADER_SEARCH_LINES, Row, Table, is_total
from nmmcp.network.demands import Traffic
from nmmcp.network.model import Network
from nmmcp.network.units import parse_quantity

_RATE_UNIT_PATTERN = (
    r"(?<![a-z])[kmgt]?(bps|b/s|bits?/s|bytes?/s)\b|(?<![a-z])[kmgt](bits?|bytes?)\b"
)
_CORNER_UNIT_PATTERN = (
    rf"{_RATE_UNIT_PATTERN}|(?<![a-z])(bits?|bytes?|[kmgt]b)\b|(?<=[(\[])[kmgt](?=[)\]])"
)
_TRANSPOSED_CORNER_PATTERN = r"(to|dst|dest|destination|target)[\\/](from|src|source|origin)"


def is_node(network: Network, name: str) -> bool:
    return name in network.nodes or name in network.owners


def is_matrix_header(network: Network, headings: list[str]) -> bool:
    """Return whether most of `headings` are nodes, so that a misspelt one is reported by name."""
    labels = [heading for heading in headings[1:] if heading and not is_total(heading)]
    node_count = sum(is_node(network, heading) for heading in labels)
    return 2 * node_count > len(labels) and headings[0] not in network.nodes


def is_header_without_corner(network: Network, headings: list[str]) -> bool:
    """Return whether all of `headings` are nodes, as R writes: it omits the corner cell."""
    return len(headings) > 1 and all(is_node(network, heading) for heading in headings)


def reject_unknown_matrix(rows: Sequence[Row], network: Network) -> None:
    """If `rows` have a matrix, raise the error for its first label that names no node."""
    for (line, cells), (_, next_cells) in pairwise(rows[:HEADER_SEARCH_LINES]):
        labels = [cell for cell in cells[1:] if cell and not is_total(cell)]
        source, *amounts = dropwhile(not_, next_cells) if any(next_cells) else [""]
        is_header = len(labels) > 1 and not any(map(is_numeric_cell, labels))
        if is_header and source in labels and any(map(is_numeric_cell, amounts)):
            _check_nodes([(line, label) for label in labels], network)


def read_matrix(table: Table, network: Network, unit: str | None) -> Traffic:
    """`unit` is that of bare numbers, and overrides the table's."""
    # The source column is the first one before the destinations that contains a node name.
    first_target_index = next(
        index for index, heading in enumerate(table.headings) if index and is_node(network, heading)
    )
    node_column_indexes = (
        index
        for index in range(first_target_index)
        if any(is_node(network, row[index]) for _, row in table.rows)
    )
    source_index = next(node_column_indexes, 0)
    corner, *targets = table.headings[source_index:]
    free_text_headings = {
        heading for heading in targets if heading and heading.lower() in FREE_TEXT_HEADINGS
    } - network.nodes.keys()
    builder = TrafficBuilder(network, table.notes)
    margin = " ".join(table.headings[: source_index + 1])
    bandwidth_column = (
        Column(margin, "bandwidth", unit)
        if unit
        else build_bandwidth_column(table, margin, builder.notes)
    )
    normalizer = NumberNormalizer(
        cell
        for _, cells in table.rows
        for heading, cell in zip(targets, cells[source_index + 1 :], strict=True)
        if heading not in free_text_headings
    )
    rows = [(line, cells[source_index], cells[source_index + 1 :]) for line, cells in table.rows]
    total_labels = {label for label in (*targets, *(src for _, src, _ in rows)) if is_total(label)}
    total_labels -= network.nodes.keys()
    _check_nodes(
        [
            (table.header_line, heading)
            for heading in targets
            if heading and heading not in total_labels | free_text_headings
        ],
        network,
    )
    _check_nodes([(line, src) for line, src, _ in rows if src not in total_labels], network)
    is_transposed = re.match(_TRANSPOSED_CORNER_PATTERN, normalize_heading(corner)) is not None
    amounts: dict[tuple[str, str], float] = {}
    for line, label, cells in rows:
        for heading, cell in zip(targets, cells, strict=True):
            is_total_cell = label in total_labels or heading in total_labels
            if (
                not cell
                or cell.lower() in MISSING_VALUE_MARKERS
                or (is_total_cell and cell[0] == "=")
            ):
                continue
            if heading in free_text_headings:
                continue
            if label == heading and not any(map(str.isdigit, cell)):
                continue  # A placeholder on the diagonal, such as "x".
            try:
                amount = parse_quantity(
                    "bandwidth", normalize_quantity_cell(cell, bandwidth_column, normalizer)
                )
                if not heading:
                    raise NmmcpError(f"{format_value(cell)} is under no heading")
            except NmmcpError as error:
                raise error.at(f"line {line}") from None
            amounts[label, heading] = amount
            src, dst = (heading, label) if is_transposed else (label, heading)
            if not is_total_cell and (src != dst or amount):
                entry = {"id": f"{src}->{dst}", "src": src, "dst": dst, "bandwidth": amount}
                builder.add(entry, f"line {line}")
    builder.notes += [
        *normalizer.list_notes(table.delimiter),
        *_check_totals(amounts, total_labels),
    ]
    if is_transposed:
        builder.notes.append(
            f"took the rows as destinations, since the corner is {format_value(corner)}"
        )
    return builder.build()


def has_rate_unit(text: str) -> bool:
    return re.search(_CORNER_UNIT_PATTERN, text, re.IGNORECASE) is not None


def build_bandwidth_column(table: Table, corner: str, notes: list[str]) -> Column:
    """Take the unit from the `corner` cell, or else from the table's title."""
    if match := re.search(_CORNER_UNIT_PATTERN, corner, re.IGNORECASE):
        column = Column(corner, "bandwidth", match[0])
    else:
        unit = find_title_unit(table.title, notes)
        column = Column(unit or corner, "bandwidth", unit)
    check_column(column, (), table.header_line)
    return column


def find_title_unit(title: str, notes: list[str]) -> str:
    """Return the unit of rate in `title`, or ""."""
    if (match := re.search(_RATE_UNIT_PATTERN, title, re.IGNORECASE)) is None:
        return ""
    notes.append(f"took the unit {format_value(match[0])} from the text above the matrix")
    return match[0]


def _check_nodes(labels: Sequence[tuple[int, str]], network: Network) -> None:
    counts: Counter[str] = Counter()
    for line, node in labels:
        counts[node_id := network.node_id(f"line {line}", node)] += 1
        if counts[node_id] > 1:
            raise make_line_error(line, f"the matrix names {format_value(node)} twice on one side")


def _check_totals(amounts: dict[tuple[str, str], float], total_labels: set[str]) -> Iterable[str]:
    """Yield notes on the totals. A mismatch indicates a missing row or a misparsed number."""
    computed: Counter[tuple[int, str]] = Counter()
    stated = {}
    for ends, amount in amounts.items():
        for axis in (0, 1):
            if total_labels.isdisjoint(ends):
                computed[axis, ends[axis]] += round(amount)
            elif ends[axis] not in total_labels:
                stated[axis, ends[axis]] = amount
    if total_labels:
        yield "skipped the totals"
    if mismatched := {
        key[1]: None for key in stated if not math.isclose(stated[key], computed[key], rel_tol=0.01)
    }:
        yield f"the totals of {format_names(mismatched)} are not the sums of their demands"
