"""Reads edge lists: tables with one row per link and one column per field or metric."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import END_FIELDS, KNOWN_NAMES, Column, read_heading
from nmmcp.formats.dialect import Dialect
from nmmcp.formats.notes import format_names
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.table import Table, parse_headerless_table, parse_table
from nmmcp.formats.topology import netbox
from nmmcp.formats.topology.column_mapping import ColumnCells, LinkTable
from nmmcp.formats.topology.links import LinkFields, read_links
from nmmcp.formats.topology.twins import pair_listed_directions
from nmmcp.network.builder import NetworkBuilder
from nmmcp.network.model import Network

HEADER_HINT = (
    "name the ends' columns with --map COLUMN=src --map COLUMN=dst,"
    " or if there is no header, all of them with --columns src,dst,NAME..."
)


def read_edge_list(text: str, dialect: Dialect) -> ParsedTopology:
    is_header = make_header_predicate(dialect)
    if dialect.headings:
        table = parse_headerless_table(text, dialect.headings, is_header)
    elif (found := parse_table(text, is_header)) is not None:
        table = found
    else:
        raise NmmcpError(
            f"cannot tell the format of a file that begins {format_value(text.lstrip()[:40])};"
            f" if it is a table of links, {HEADER_HINT}"
        )
    builder = NetworkBuilder()
    links_table, dialect = prepare_link_table(table, dialect)
    dialect.validate_mappings(links_table.cells)
    links, columns = read_link_rows(table, links_table, dialect, builder)
    resolve_directions(links, links_table, builder)
    format_name = "a table with no header" if dialect.headings else "CSV"
    return ParsedTopology(
        format_name, build_network(links, links_table.locations, builder), columns
    )


def make_header_predicate(dialect: Dialect) -> Callable[[Sequence[str]], bool]:
    """Return a test of whether headings include src and dst. Validate `--columns` with it."""

    def has_both_ends(headings: Sequence[str]) -> bool:
        return netbox.is_export(headings) or {
            (dialect.get_mapped_column(heading) or read_heading(heading)).name
            for heading in headings
        } >= {*END_FIELDS}

    if dialect.headings and not has_both_ends(dialect.headings):
        raise NmmcpError("--columns must name src and dst")
    return has_both_ends


def prepare_link_table(table: Table, dialect: Dialect) -> tuple[LinkTable, Dialect]:
    """Return the cells of a user's table, and the dialect to read them with."""
    if not (table.rows and netbox.is_export(table.headings)):
        return build_link_table(table), dialect
    fixed_columns = netbox.prepare_export(table, dialect)
    return build_link_table(table, fixed_columns), replace(dialect, duplex=True)


def build_link_table(table: Table, fixed_columns: Mapping[str, Column] | None = None) -> LinkTable:
    if not table.rows:
        raise make_line_error(table.header_line, "no links follow the header")
    end_indexes = [
        index
        for index, heading in enumerate(table.headings)
        if read_heading(heading).name in END_FIELDS
    ]
    if table.drop_total_row(lambda cells: any(not cells[index] for index in end_indexes)):
        table.notes.append("skipped the row of totals")
    cells: dict[str, ColumnCells] = {}
    heading_counts: Counter[str] = Counter()
    for index, heading in enumerate(table.headings):
        heading_counts[heading] += 1
        if heading_counts[heading] > 1 and read_heading(heading).name in KNOWN_NAMES:
            raise make_line_error(
                table.header_line, f"two columns are headed {format_value(heading)}"
            )
        name = heading or f"(column {index + 1})"
        while name in cells:
            name += f" #{heading_counts[heading]}"
        cells[name] = {
            row_index: row[index] for row_index, (_, row) in enumerate(table.rows) if row[index]
        }
    locations = [f"line {line}" for line, _ in table.rows]
    header = f"line {table.header_line}"
    return LinkTable(cells, locations, header, table.delimiter, fixed_columns=fixed_columns or {})


def read_link_rows(
    table: Table, links_table: LinkTable, dialect: Dialect, builder: NetworkBuilder
) -> tuple[list[LinkFields], list[Column]]:
    for note in table.notes:
        builder.add_note(note)
    links, columns = read_links(links_table, dialect, builder.add_note)
    for link in links if dialect.duplex else ():
        link.setdefault("duplex", "twin" not in link)
    return links, columns


def resolve_directions(
    links: Sequence[LinkFields], table: LinkTable, builder: NetworkBuilder
) -> None:
    """Pair the duplex rows that are listed both ways, or note that `--duplex` may be missing."""
    if any("duplex" in link for link in links):
        pair_listed_directions(links, builder.add_note, table.find_circuit_ids())
        return
    end_pairs = {(link.get("src"), link.get("dst")) for link in links}
    if not any((dst, src) in end_pairs for src, dst in end_pairs):
        builder.add_note(
            "took each row as one direction, and none has a way back; for both, give --duplex"
        )


def build_network(
    links: Sequence[LinkFields], locations: Sequence[str], builder: NetworkBuilder
) -> Network:
    """Add `links`, and any end nodes that `builder` lacks, and return the network."""
    for link, location in zip(links, locations, strict=True):
        for end in (link.get("src"), link.get("dst")):
            if end and end not in builder.nodes:
                builder.add_node({"id": end}, location)
    builder.add_links(links, locations)
    # Ids that differ only in case may be a typing error that splits one node in two.
    name_counts = Counter(node.casefold() for node in builder.nodes)
    if similar := [node for node in builder.nodes if name_counts[node.casefold()] > 1]:
        builder.add_note(
            f"kept apart nodes whose names differ only in case: {format_names(similar)}"
        )
    return builder.build()
