"""Reads REPETITA's .graph files."""

from nmmcp.errors import NmmcpError
from nmmcp.formats.columns import Column, Confidence
from nmmcp.formats.dialect import Dialect, format_map_flag
from nmmcp.formats.geography import is_in_degrees
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.syntax.sections import NumberedRows, parse_repetita, resolve_link_ends
from nmmcp.formats.topology import assign_node_ids, make_demands_file_error, values
from nmmcp.formats.topology.column_mapping import LinkTable, transpose_records
from nmmcp.formats.topology.links import read_links
from nmmcp.formats.topology.twins import assign_twins
from nmmcp.network.builder import NetworkBuilder

_FIXED_COLUMNS = {
    "weight": Column("weight", "igp", confidence=Confidence.MAPPED),
    "bw": Column("bw", "capacity", "kbit/s", Confidence.MAPPED, is_assumed=True),
    "delay": Column("delay", "delay", "us", Confidence.MAPPED, is_assumed=True),
}
_REQUIRED_COLUMNS = {
    "NODES": ("label", "x", "y"),
    "EDGES": ("label", "src", "dest", "weight", "bw", "delay"),
}


def read_repetita(text: str, dialect: Dialect) -> ParsedTopology:
    sections = parse_repetita(text, _REQUIRED_COLUMNS)
    if sections.keys() == {"DEMANDS"}:
        raise make_demands_file_error()
    for name in _REQUIRED_COLUMNS:
        if name not in sections:
            raise NmmcpError(f"there is no {name} section; the file may be truncated")
    builder = NetworkBuilder()
    ids = _add_nodes(sections["NODES"], builder)
    edges = sections["EDGES"]
    dialect.validate_mappings(_FIXED_COLUMNS)
    cells = transpose_records({name: row[name] for name in _FIXED_COLUMNS} for _, row in edges)
    table = LinkTable(cells, [f"line {line}" for line, _ in edges], fixed_columns=_FIXED_COLUMNS)
    links, columns = read_links(table, dialect, builder.add_note)
    for link, (line, row) in zip(links, edges, strict=True):
        link.update(resolve_link_ends(row, line, ids), id=row["label"])
    assign_twins(links, {})  # In REPETITA, opposite edges fail together.
    for link, location in zip(links, table.locations, strict=True):
        builder.add_link(link, location)
    if assumed := [column for column in columns if column.is_assumed]:
        assumed_units = " and ".join(f"{column.heading} as {column.unit}" for column in assumed)
        flag = format_map_flag(assumed[0].heading, f"{assumed[0].name}:UNIT")
        builder.add_note(
            f"the file states no units: took {assumed_units}; to change one, give {flag}"
        )
    return ParsedTopology("REPETITA", builder.build(), columns)


def _add_nodes(rows: NumberedRows, builder: NetworkBuilder) -> dict[str, str]:
    """Add the nodes, and return their ids by index, which is how edges refer to them."""
    ids = assign_node_ids(
        {str(index): row["label"] for index, (_, row) in enumerate(rows)}, builder
    )
    points = [values.parse_point(row["x"], row["y"], f"line {line}") for line, row in rows]
    is_geographic = is_in_degrees(points)
    if not is_geographic and any(x or y for x, y in points):
        builder.add_note("ignored the coordinates, which are not degrees")
    for node_id, (line, _), (x, y) in zip(ids.values(), rows, points, strict=True):
        # Coordinates are mandatory in this format, so 0 0 means unknown.
        coordinates = {"lat": y, "lon": x} if is_geographic and (x or y) else {}
        builder.add_node({"id": node_id, **coordinates}, f"line {line}")
    return ids
