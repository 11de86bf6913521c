"""Reads a workbook with a sheet of links, and optional sheets of nodes and demands."""

import re
from collections.abc import Sequence
from functools import partial

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import END_FIELDS, normalize_heading
from nmmcp.formats.demands.mapping import DemandMap
from nmmcp.formats.demands.table import DEMAND_SHEET_PATTERN, LINK_SHEET_PATTERN, read_sheets
from nmmcp.formats.dialect import DEMANDS_KEY, Dialect
from nmmcp.formats.notes import format_names
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.syntax.table import (
    HEADER_SEARCH_LINES,
    Table,
    build_headerless_table,
    find_table,
)
from nmmcp.formats.syntax.workbook import Sheet
from nmmcp.formats.topology.edge_list import (
    HEADER_HINT,
    build_network,
    make_header_predicate,
    prepare_link_table,
    read_link_rows,
    resolve_directions,
)
from nmmcp.formats.topology.links import LinkFields
from nmmcp.formats.topology.nodes import Vertex, add_nodes, assign_vertex_ids
from nmmcp.network.builder import NetworkBuilder

_NODE_SHEET_PATTERN = r"(?i)node|site|router|device|cit(y|ies)|location|vertices|^pops?$"
_NODE_HEADING_PATTERN = r"(node|site|router|device|host|city|location|pop)?(id|name|label|code)?"


def read_workbook(sheets: Sequence[Sheet], dialect: Dialect) -> ParsedTopology:
    link_sheet, table = _find_link_sheet(sheets, dialect)
    other_sheets = [sheet for sheet in sheets if sheet is not link_sheet and sheet.rows]
    demand_sheets = [
        sheet for sheet in other_sheets if re.search(DEMAND_SHEET_PATTERN, sheet.title)
    ][:1]
    node_sheet, node_table = _find_node_sheet(
        [sheet for sheet in other_sheets if sheet not in demand_sheets]
    )
    builder = NetworkBuilder()
    with link_sheet.prefix_errors():
        links_table, dialect = prepare_link_table(table, dialect)
        node_headings = node_table.headings if node_table else []
        demand_keys = _find_demand_keys(demand_sheets, dialect) - {
            heading.casefold() for heading in (*links_table.cells, *node_headings)
        }
        # A separate demand file replaces the demand sheets, and takes their mappings.
        demand_keys = demand_keys if dialect.matched_keys is None else set()
        dialect.copy_without(*demand_keys).validate_mappings(links_table.cells, node_headings)
        links, columns = read_link_rows(table, links_table, dialect, builder)
    resolve_directions(links, links_table, builder)
    if node_sheet and node_table:
        with node_sheet.prefix_errors():
            _add_nodes(node_table, links, dialect, builder)
    if ignored_titles := [
        sheet.title for sheet in other_sheets if sheet not in (node_sheet, *demand_sheets)
    ]:
        builder.add_note(
            f"read links from the sheet {format_value(link_sheet.title)}; ignored"
            f" {format_names(ignored_titles)}"
        )
    with link_sheet.prefix_errors():
        network = build_network(links, links_table.locations, builder)
    demand_map = DemandMap.build(dialect, dialect.mapped_columns.keys() - demand_keys)
    demand_reader = (
        partial(read_sheets, demand_sheets, demand_map=demand_map) if demand_sheets else None
    )
    return ParsedTopology("an .xlsx workbook", network, columns, demand_reader)


def _find_demand_keys(demand_sheets: Sequence[Sheet], dialect: Dialect) -> set[str]:
    """Return the keys of `--map` that may be headings of `demand_sheets`."""
    return {
        key
        for sheet in demand_sheets
        for _, cells in sheet.rows[:HEADER_SEARCH_LINES]
        for key in map(str.casefold, (DEMANDS_KEY, *cells))
        if key in dialect.mapped_columns
    }


def _find_link_sheet(sheets: Sequence[Sheet], dialect: Dialect) -> tuple[Sheet, Table]:
    """Return the first sheet with src and dst columns, trying those with matching titles first."""

    def rank_title(sheet: Sheet) -> tuple[bool, bool]:
        return sheet.title.lower() != "links", not re.search(LINK_SHEET_PATTERN, sheet.title)

    is_header = make_header_predicate(dialect)
    for sheet in sorted(sheets, key=rank_title):
        if not sheet.rows or (
            all(rank_title(sheet)) and re.search(DEMAND_SHEET_PATTERN, sheet.title)
        ):
            continue
        with sheet.prefix_errors():
            if dialect.headings:
                return sheet, build_headerless_table(sheet.rows, dialect.headings, is_header)
            if table := find_table(sheet.rows, is_header):
                return sheet, table
    titles = format_names([sheet.title for sheet in sheets])
    raise NmmcpError(f"none of the sheets ({titles}) has a table of links; {HEADER_HINT}")


def _find_node_sheet(sheets: Sequence[Sheet]) -> tuple[Sheet, Table] | tuple[None, None]:
    def is_header(cells: list[str]) -> bool:
        return any(
            cell and re.fullmatch(_NODE_HEADING_PATTERN, normalize_heading(cell)) for cell in cells
        )

    for sheet in sheets:
        with sheet.prefix_errors():
            if re.search(_NODE_SHEET_PATTERN, sheet.title) and (
                table := find_table(sheet.rows, is_header)
            ):
                return sheet, table
    return None, None


def _add_nodes(
    table: Table, links: Sequence[LinkFields], dialect: Dialect, builder: NetworkBuilder
) -> None:
    """Add the nodes of `table`. Its id column is the one that matches the most ends of `links`."""
    ends = {link[end]: None for link in links for end in END_FIELDS if end in link}
    match_counts = [
        len(ends.keys() & {cells[index] for _, cells in table.rows})
        for index in range(len(table.headings))
    ]
    id_index = match_counts.index(max(match_counts))
    vertices = [
        Vertex(cells[id_index], None, dict(zip(table.headings, cells, strict=True)), f"line {line}")
        for line, cells in table.rows
        if cells[id_index] and match_counts[id_index]
    ]
    add_nodes(vertices, assign_vertex_ids(vertices, builder), links, dialect, builder)
    if missing_nodes := [end for end in ends if end not in builder.nodes]:
        builder.add_note(
            f"links name node(s) that the sheet of nodes lacks: {format_names(missing_nodes)}"
        )
