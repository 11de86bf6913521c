"""Reads demands from CSV or a worksheet. The header distinguishes a list from a matrix."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.formats.demands import NoDemandsError
from nmmcp.formats.demands.bandwidth_column import resolve_bandwidth_column
from nmmcp.formats.demands.mapping import NO_MAP, DemandMap
from nmmcp.formats.demands.matrix import (
    is_header_without_corner,
    is_matrix_header,
    read_matrix,
    reject_unknown_matrix,
)
from nmmcp.formats.demands.matrix_layout import NodeSpellings
from nmmcp.formats.demands.matrix_lines import (
    has_matrix_line_width,
    is_matrix_lines,
    read_matrix_lines,
)
from nmmcp.formats.demands.rows import has_bandwidth, is_list_header, read_rows
from nmmcp.formats.demands.series import reject_unit
from nmmcp.formats.demands.series_tables import is_pair_header, read_series_table
from nmmcp.formats.notes import format_names
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.table import (
    DELIMITERS,
    MAX_COLUMNS,
    Table,
    find_table,
    parse_table,
    split_first_lines,
)
from nmmcp.formats.syntax.workbook import Sheet
from nmmcp.network.demands import Traffic
from nmmcp.network.model import Network

DEMAND_SHEET_PATTERN = r"(?i)demand|traffic|matri|flow|service|^tm\b"
LINK_SHEET_PATTERN = r"(?i)link|edge|circuit|interface|fib(er|re)|span|topolog"
MAX_SERIES_COLUMNS = 100_000
_MIN_PLAUSIBLE_BANDWIDTH = 10_000

type _TableFinder = Callable[[Callable[[list[str]], bool]], Table | None]
"""Returns the table whose header is the first row that its argument accepts."""


def read_table(
    text: str, network: Network, unit_rate: float | None, demand_map: DemandMap
) -> Traffic:
    """`unit_rate` is the bit/s of a bare 1 in a series."""
    table = None
    if not has_matrix_line_width(text, network):
        is_header = partial(_is_header, network, demand_map)
        find = partial(parse_table, text, max_columns=MAX_SERIES_COLUMNS)
        table = (
            find(is_header)
            or find(partial(is_header_without_corner, network), add_corner=True)
            or _find_irregular_table(find, network)
        )
    if table is not None:
        return _read_list_or_matrix(table, network, unit_rate, demand_map)
    if is_matrix_lines(text, network):
        demand_map.validate_headings(())
        return read_matrix_lines(text, network, unit_rate or demand_map.unit_rate)
    for delimiter in DELIMITERS:
        reject_unknown_matrix(split_first_lines(text, delimiter), network)
    raise NmmcpError(
        "cannot tell the format of demands that begin "
        f"{format_value(text.lstrip()[:40])}; expected "
        "JSON, SNDlib, REPETITA, a matrix on each line, or CSV headed by src, dst and "
        "bandwidth, by the nodes' ids, or by pairs of them as SRC->DST; "
        "name other headings with --map COLUMN=FIELD"
    )


def read_sheets(
    sheets: Sequence[Sheet],
    network: Network,
    unit_rate: float | None = None,
    demand_map: DemandMap = NO_MAP,
) -> Traffic:
    """Read the first sheet whose title matches, or else the only one with a table of demands."""
    sheets = [sheet for sheet in sheets if sheet.rows]
    titled_sheets = [sheet for sheet in sheets if re.search(DEMAND_SHEET_PATTERN, sheet.title)]
    # A list of links has the headings of a list of demands, so only its title distinguishes it.
    candidates = titled_sheets or [
        sheet
        for sheet in sheets
        if len(sheets) == 1 or not re.search(LINK_SHEET_PATTERN, sheet.title)
    ]
    is_header = partial(_is_header, network, demand_map)
    tables = []
    for sheet in candidates:
        with sheet.prefix_errors():
            find = partial(find_table, sheet.rows, max_columns=MAX_SERIES_COLUMNS)
            if table := find(is_header) or _find_irregular_table(find, network):
                tables.append((sheet, table))
                if titled_sheets:
                    break
    if not tables:
        for sheet in candidates:
            with sheet.prefix_errors():
                reject_unknown_matrix(sheet.rows, network)
        raise NoDemandsError(
            "no sheet has demands: a list with src and dst columns, or a matrix of the nodes' ids"
        )
    if len(tables) > 1:
        titles = format_names([sheet.title for sheet, _ in tables])
        raise NmmcpError(f"the sheets {titles} may each hold demands; name the one to read Demands")
    sheet, table = tables[0]
    if len(titled_sheets or sheets) > 1:
        table.notes.insert(0, f"read demands from the sheet {format_value(sheet.title)}")
    with sheet.prefix_errors():
        return _read_list_or_matrix(table, network, unit_rate, demand_map)


def _is_header(network: Network, demand_map: DemandMap, cells: list[str]) -> bool:
    return (
        is_list_header(demand_map.rename_headings(cells, network))
        or is_matrix_header(network, cells)
        or is_pair_header(network, cells)
    )


def _find_irregular_table(find: _TableFinder, network: Network) -> Table | None:
    """Find a table whose header has nodes in another case, or before the corner cell."""
    spellings = NodeSpellings(network)

    def is_header(cells: list[str]) -> bool:
        headings = [*map(spellings.normalize_heading, cells)]
        return is_matrix_header(network, ["", *headings]) or is_pair_header(network, headings)

    if (table := find(is_header)) is None:
        return None
    # A row of a list that has no header also starts with nodes.
    headings = [*map(spellings.normalize_heading, table.headings)]
    return table if is_pair_header(network, headings) or spellings.has_label_column(table) else None


def _read_list_or_matrix(
    table: Table, network: Network, unit_rate: float | None, demand_map: DemandMap
) -> Traffic:
    if not table.rows:
        raise make_line_error(table.header_line, "no demands follow the header")
    table = demand_map.apply_to_table(table, network)
    if not is_list_header(table.headings):
        table = NodeSpellings(network).normalize_table(table)
    elif not is_matrix_header(network, table.headings):
        table = resolve_bandwidth_column(table, network, demand_map.unit)
    headings = table.headings
    # Node names such as "Site A" and "Site B" are also the src and dst headings of a list.
    is_list = is_list_header(headings) and (
        has_bandwidth(headings) or not is_matrix_header(network, headings)
    )
    series_rate = unit_rate or (None if has_bandwidth(headings) else demand_map.unit_rate)
    if (traffic := read_series_table(table, network, series_rate)) is None:
        if len(headings) > MAX_COLUMNS:
            raise make_line_error(
                table.header_line, f"more than {MAX_COLUMNS} columns", ErrorCode.TOO_LARGE
            )
        reject_unit(unit_rate)
        traffic = (
            read_rows(table, network) if is_list else read_matrix(table, network, demand_map.unit)
        )
    if (
        0
        < max((demand.bandwidth for demand in traffic.demands), default=0)
        < _MIN_PLAUSIBLE_BANDWIDTH
    ):
        note = (
            "every demand is under 10 kbit/s; bare numbers are bit/s, unless a heading has a unit"
        )
        return replace(traffic, notes=(*traffic.notes, note))
    return traffic
