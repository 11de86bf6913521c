"""Converts graphs with free-form attributes (GML, GraphML, networkx) to networks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from nmmcp.errors import ErrorCode, build_unknown_name_error
from nmmcp.formats.columns import IGNORE, NON_NUMERIC_FIELDS, Column, Confidence, read_heading
from nmmcp.formats.dialect import Dialect
from nmmcp.formats.nesting import (
    flatten_attributes,
    has_nested_attributes,
    report_nested_attributes,
)
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.topology.column_mapping import ColumnCells, LinkTable, transpose_records
from nmmcp.formats.topology.links import drop_repeated_ids, read_links
from nmmcp.formats.topology.nodes import Vertex, add_nodes, assign_vertex_ids
from nmmcp.formats.topology.twins import pair_listed_directions
from nmmcp.network.builder import NetworkBuilder
from nmmcp.network.model import HOPS


@dataclass(frozen=True, slots=True)
class Edge:
    source: str
    target: str
    directed: bool
    attributes: Mapping[str, object]
    location: str


@dataclass(frozen=True)
class Graph:
    format: str
    vertices: Sequence[Vertex]
    edges: Sequence[Edge]
    attributes: Mapping[str, object] = field(default_factory=dict)
    notes: Sequence[str] = ()
    is_multigraph: bool = False
    """Whether the file declares that it has parallel edges."""


def read_graph(
    graph: Graph, dialect: Dialect, metric_names: Sequence[str] | None = None
) -> ParsedTopology:
    """`metric_names` lists the edge attributes that are metrics.

    The default is the numeric ones.
    """
    builder = NetworkBuilder()
    for note in graph.notes:
        builder.add_note(note)
    vertices = [
        replace(vertex, attributes=flatten_attributes(vertex.attributes, dialect))
        if has_nested_attributes(vertex.attributes)
        else vertex
        for vertex in graph.vertices
    ]
    ids = assign_vertex_ids(vertices, builder)
    records = [flatten_attributes(edge.attributes, dialect) for edge in graph.edges]
    cells = transpose_records(records)
    node_attribute_names = {name: None for vertex in vertices for name in vertex.attributes}
    dialect.validate_mappings(cells, node_attribute_names)
    _drop_redundant_speeds(cells)
    if metric_names is not None:
        dialect = _restrict_metrics(metric_names, records, dialect)
    table = LinkTable(cells, [edge.location for edge in graph.edges], graph=graph.attributes)
    links, columns = read_links(table, dialect, builder.add_note)
    for edge, link in zip(graph.edges, links, strict=True):
        for end, key in (("source", edge.source), ("target", edge.target)):
            if key not in ids:
                raise (
                    build_unknown_name_error("node", key, ids, ErrorCode.UNKNOWN_NODE)
                    .at(end)
                    .at(edge.location)
                )
        link["src"] = ids[edge.source]
        link["dst"] = ids[edge.target]
        link["duplex"] = not edge.directed or link.get("duplex", False)
    report_nested_attributes(cells, builder.add_note)
    add_nodes(vertices, ids, links, dialect, builder)
    # networkx gives an edge of a multigraph a key, which is unique between its two nodes.
    circuit_ids = table.find_circuit_ids() or cells.get("key", {})
    drop_repeated_ids(links, builder.add_note)
    pair_listed_directions(links, builder.add_note, circuit_ids, is_multigraph=graph.is_multigraph)
    builder.add_links(links, table.locations)
    return ParsedTopology(graph.format, builder.build(), columns)


def _drop_redundant_speeds(cells: dict[str, ColumnCells]) -> None:
    """Drop the Topology Zoo's LinkSpeed and LinkSpeedUnits from edges that have LinkSpeedRaw."""
    raw_speeds = cells.get("LinkSpeedRaw", {})
    for heading in cells.keys() & {"LinkSpeed", "LinkSpeedUnits"}:
        cells[heading] = {
            index: cell for index, cell in cells[heading].items() if index not in raw_speeds
        }
        if not cells[heading]:
            del cells[heading]


def _restrict_metrics(
    metric_names: Sequence[str], records: Sequence[Mapping[str, object]], dialect: Dialect
) -> Dialect:
    """Return `dialect`, extended so that exactly the attributes in `metric_names` are metrics."""
    names = {name: None for record in records for name in record}
    for name in metric_names:
        if name not in names and name != HOPS:
            raise build_unknown_name_error("edge attribute", name, names, ErrorCode.UNKNOWN_METRIC)
    mapped_columns: dict[str, Column] = {}
    for name in names:
        is_field = read_heading(name).name in (*NON_NUMERIC_FIELDS, "capacity")
        if name in metric_names or not (is_field or name.lower().endswith(("unit", "units"))):
            column = Column(
                name, name if name in metric_names else IGNORE, confidence=Confidence.MAPPED
            )
            if mapped_columns.setdefault(name.casefold(), column).name == IGNORE:
                mapped_columns[name.casefold()] = column
    return replace(dialect, mapped_columns={**mapped_columns, **dialect.mapped_columns})
