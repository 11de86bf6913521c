"""Reads node-link JSON, as written by networkx, rustworkx, D3 and TopoHub, and adjacency JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.formats.columns import END_FIELDS
from nmmcp.formats.demands import TrafficBuilder
from nmmcp.formats.demands.embedded import DemandUnit, determine_demand_unit
from nmmcp.formats.dialect import DEMANDS_KEY, Dialect
from nmmcp.formats.nesting import flatten_attributes
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.topology.attributed_graph import Edge, Graph, read_graph
from nmmcp.formats.topology.nodes import Vertex, find_label
from nmmcp.formats.topology.values import JsonObject, read_objects
from nmmcp.network import fields
from nmmcp.network.builder import MAX_NODES
from nmmcp.network.demands import Traffic
from nmmcp.network.model import Network

_END_KEYS = (("source", "target"), ("from", "to"), ("src", "dst"))


def is_node_link(document: JsonObject, dialect: Dialect) -> bool:
    if "format" in document or "nodes" not in document:
        return False
    has_graph_keys = not document.keys().isdisjoint(("directed", "multigraph", "edges"))
    match document.get("links", document.get("edges")):
        case [dict(first), *_]:
            if "src" in first:
                return "links" not in document or type(first["src"]) is int
            if any(column.name in END_FIELDS for column in dialect.mapped_columns.values()):
                return has_graph_keys or "source" in first  # Otherwise, it is native JSON.
            return has_graph_keys or "source" in first or "from" in first
    return "multigraph" in document or "adjacency" in document


def read_node_link(document: JsonObject, dialect: Dialect) -> ParsedTopology:
    vertices = [
        _read_vertex(index, flatten_attributes(node, dialect))
        for index, node in enumerate(read_objects("nodes", document["nodes"]))
    ]
    if not vertices:
        raise NmmcpError("the graph has no nodes")
    notes = []
    if document.get("directed") is None:
        notes.append('the file has no "directed", so each edge was taken to go both ways')
    directed = fields.read_bool("directed", fields.get_or_default(document, "directed", False))
    keys = [vertex.key for vertex in vertices]
    if "adjacency" in document and document.keys().isdisjoint(("links", "edges")):
        format_name = "adjacency JSON"
        edges = _read_adjacency(document["adjacency"], keys, directed)
    else:
        format_name = "node-link JSON"
        edges, dialect = _read_edge_list(document, keys, directed, dialect, notes)
    graph_attributes = _read_graph_attributes(document.get("graph"))
    is_multigraph = document.get("multigraph") is True
    graph = Graph(format_name, vertices, edges, graph_attributes, notes, is_multigraph)
    if not graph_attributes.get(DEMANDS_KEY):
        return read_graph(graph, dialect)
    topology = read_graph(graph, dialect.copy_without(DEMANDS_KEY))
    unit = determine_demand_unit(topology.columns, dialect, graph_attributes)
    ids = dict(zip(keys, topology.network.nodes, strict=True))
    return replace(
        topology, demand_reader=partial(_read_demands, graph_attributes[DEMANDS_KEY], ids, unit)
    )


def _read_node_key(field: str, value: object) -> str:
    """Return `str(node)` as networkx computes it. JSON encodes a tuple node as a list."""
    if value is None or isinstance(value, dict):
        raise NmmcpError(f"{field} {'is missing' if value is None else 'must name a node'}")
    return str(tuple(value) if isinstance(value, list) else value)


def _read_vertex(index: int, node: JsonObject) -> Vertex:
    location = f"nodes[{index}]"
    label = find_label(node)
    key = _read_node_key(f"{location}: id", node.get("id", label or index))
    return Vertex(key, label, node, location)


def _read_graph_attributes(value: object) -> JsonObject:
    """Adjacency JSON and networkx 1 write the attributes as a list of pairs."""
    if isinstance(value, list):
        pairs = (pair for pair in value if isinstance(pair, list) and len(pair) == 2)
        return {str(name): attribute for name, attribute in pairs}
    return value if isinstance(value, dict) else {}


def _read_edge_list(
    document: JsonObject, keys: Sequence[str], directed: bool, dialect: Dialect, notes: list[str]
) -> tuple[list[Edge], Dialect]:
    """Return the edges, and `dialect` without the mappings of their ends.

    The list's key is `links` before networkx 3.6, and `edges` from that version on.
    """
    section = "links" if "links" in document else "edges"
    if document.get(section) != document.get("edges", document.get(section)):
        raise NmmcpError('the graph has both "links" and "edges"; it must have one')
    entries = read_objects(section, fields.get_or_default(document, section, []))
    if not entries:
        return [], dialect
    entries = [flatten_attributes(entry, dialect) for entry in entries]
    end_keys = _find_end_keys(entries[0], dialect)
    edges = [
        _read_edge(entry, end_keys, directed, f"{section}[{index}]")
        for index, entry in enumerate(entries)
    ]
    if _uses_node_indexes([entry[key] for entry in entries for key in end_keys], keys):
        keys_by_index = {str(index): key for index, key in enumerate(keys)}
        edges = [
            replace(edge, source=keys_by_index[edge.source], target=keys_by_index[edge.target])
            for edge in edges
        ]
        notes.append("took the edges' ends as positions in the list of nodes, from 0")
    return edges, dialect.copy_without(*map(str.casefold, end_keys))


def _find_end_keys(entry: JsonObject, dialect: Dialect) -> list[str]:
    """Return the keys of `entry` that name its source and its target."""
    mapped_keys = {column.name: key for key in entry if (column := dialect.get_mapped_column(key))}
    default_keys = next((pair for pair in _END_KEYS if pair[0] in entry), _END_KEYS[0])
    return [mapped_keys.get(end, key) for end, key in zip(END_FIELDS, default_keys, strict=True)]


def _read_edge(entry: JsonObject, end_keys: Sequence[str], directed: bool, location: str) -> Edge:
    attributes = dict(entry)
    ends = [_read_node_key(f"{location}: {end}", attributes.pop(end, None)) for end in end_keys]
    return Edge(ends[0], ends[1], directed, attributes, location)


def _uses_node_indexes(ends: Sequence[object], keys: Sequence[str]) -> bool:
    """Return whether every edge end is a node index and none is an id, as in D3 and networkx 1."""
    are_indexes = all(type(end) is int and 0 <= end < len(keys) for end in ends)
    return are_indexes and set(keys).isdisjoint(map(str, ends))


def _read_adjacency(adjacency: object, keys: Sequence[str], directed: bool) -> list[Edge]:
    """Read one list of neighbours for each of `keys`. An undirected edge is in two lists."""
    neighbour_lists = fields.read_collection("adjacency", adjacency, MAX_NODES)
    if len(neighbour_lists) != len(keys):
        raise NmmcpError(f"adjacency has {len(neighbour_lists)} lists, for {len(keys)} nodes")
    edges = []
    unmatched: dict[tuple[str, str, str], JsonObject] = {}
    for node_index, (source, neighbours) in enumerate(zip(keys, neighbour_lists, strict=True)):
        for index, entry in enumerate(read_objects(f"adjacency[{node_index}]", neighbours)):
            location = f"adjacency[{node_index}][{index}]"
            attributes = dict(entry)
            target = _read_node_key(f"{location}: id", attributes.pop("id", None))
            if not directed:
                edge_key = str(attributes.get("key"))
                if unmatched.pop((target, source, edge_key), None) == attributes:
                    continue
                unmatched[source, target, edge_key] = attributes
            edges.append(Edge(source, target, directed, attributes, location))
    return edges


def _read_demands(
    matrix: object, ids: Mapping[str, str], unit: DemandUnit, network: Network
) -> Traffic:
    """Read TopoHub's demand `matrix`, which is keyed by source and then by target."""
    builder = TrafficBuilder(network, unit.notes)
    for source, row in fields.read_mapping("graph.demands", matrix).items():
        location = f"graph.demands[{format_value(source)}]"
        for target, amount in fields.read_mapping(location, row).items():
            for key in (source, target):
                if key not in ids:
                    raise build_unknown_name_error("node", key, ids, ErrorCode.UNKNOWN_NODE).at(
                        location
                    )
            src = ids[source]
            dst = ids[target]
            bandwidth = f"{amount} {unit.symbol}" if type(amount) in (int, float) else amount
            builder.add(
                {"id": f"{src}->{dst}", "src": src, "dst": dst, "bandwidth": bandwidth}, location
            )
    return builder.build()
