"""Reads GML, as written by the Topology Zoo, networkx and igraph."""

from collections import defaultdict

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.dialect import Dialect
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.gml_tree import Block, parse_gml
from nmmcp.formats.topology import values
from nmmcp.formats.topology.attributed_graph import Edge, Graph, read_graph
from nmmcp.formats.topology.nodes import Vertex, find_label

_STRUCTURAL_KEYS = ("id", "source", "target", "directed")
# networkx writes this marker before a one-element list, to distinguish it from a scalar.
_LIST_MARKER = "_networkx_list_start"


def read_gml(text: str, dialect: Dialect) -> ParsedTopology:
    graphs = parse_gml(text).get_blocks("graph")
    if len(graphs) != 1:
        raise NmmcpError(f"the file holds {len(graphs)} graphs; it must hold one")
    graph = graphs[0]
    graph_attributes = _read_attributes(graph)
    directed = _pop_directed(graph_attributes, False, graph.line)
    vertices = [_read_vertex(block) for block in graph.get_blocks("node")]
    if not vertices:
        raise make_line_error(graph.line, "the graph has no nodes")
    edges = [_read_edge(block, directed) for block in graph.get_blocks("edge")]
    is_multigraph = graph_attributes.get("multigraph") == 1
    return read_graph(Graph("GML", vertices, edges, graph_attributes, (), is_multigraph), dialect)


def _pop_directed(attributes: dict[str, object], default: bool, line: int) -> bool:
    try:
        return values.parse_flag("directed", attributes.pop("directed", default))
    except NmmcpError as error:
        raise error.at(f"line {line}") from None


def _read_vertex(block: Block) -> Vertex:
    attributes = _read_attributes(block)
    key = _pop_node_key(attributes, "id", block.line)
    return Vertex(key, find_label(attributes), attributes, f"line {block.line}")


def _read_edge(block: Block, directed: bool) -> Edge:
    attributes = _read_attributes(block)
    source, target = (_pop_node_key(attributes, end, block.line) for end in ("source", "target"))
    directed = _pop_directed(attributes, directed, block.line)
    return Edge(source, target, directed, attributes, f"line {block.line}")


def _read_attributes(block: Block) -> dict[str, object]:
    """Return the attributes of `block`. A repeated key yields a list of values."""
    attributes: dict[str, object] = dict(block.entries)
    has_distinct_keys = len(attributes) == len(block.entries)
    if (
        has_distinct_keys
        and "".join(attributes).islower()
        and _LIST_MARKER not in attributes.values()
    ):
        return attributes
    values_by_key: defaultdict[str, list[object]] = defaultdict(list)
    for key, value in block.entries:
        if value != _LIST_MARKER:
            values_by_key[key.lower() if key.lower() in _STRUCTURAL_KEYS else key].append(value)
    return {
        key: entries[0] if len(entries) == 1 else entries for key, entries in values_by_key.items()
    }


def _pop_node_key(attributes: dict[str, object], name: str, line: int) -> str:
    value = attributes.pop(name, None)
    if value is None:
        raise make_line_error(line, f"{name} is missing")
    if isinstance(value, list | Block):
        raise make_line_error(line, f"{format_value(name)} must have a single value")
    return str(value)
