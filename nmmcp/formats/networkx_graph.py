"""Reads a networkx graph through its public methods, without importing networkx."""

from collections.abc import Sequence
from typing import Any

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import IGNORE, Column
from nmmcp.formats.dialect import MapOption, read_dialect
from nmmcp.formats.geography import add_derived_delays
from nmmcp.formats.topology.attributed_graph import Edge, Graph, read_graph
from nmmcp.formats.topology.nodes import Vertex
from nmmcp.network.model import Network
from nmmcp.network.node_keys import attach_node_keys


def from_networkx(
    graph: Any, metrics: Sequence[str] | None = None, *, map: MapOption = None
) -> Network:
    """Convert a Graph, DiGraph, MultiGraph or MultiDiGraph. Its nodes name them in every call.

    A node's id is `str(node)`. Every numeric edge attribute is a metric, unless `metrics` lists the
    ones to use. `map` is as in `load`.
    """
    if not all(hasattr(graph, method) for method in ("nodes", "edges", "is_directed")):
        raise NmmcpError(f"expected a networkx graph, not a {type(graph).__name__}")
    if isinstance(metrics, str):
        raise NmmcpError(f"metrics must be a list of names, such as [{format_value(metrics)}]")
    ids = {node: str(node) for node in graph.nodes}
    nodes_by_id: dict[str, object] = {}
    for node, node_id in ids.items():
        if nodes_by_id.setdefault(node_id, node) is not node:
            pair = f"{nodes_by_id[node_id]!r} and {node!r}"
            raise NmmcpError(
                f"the nodes {pair} would share the id {format_value(node_id)}; relabel one"
            )
    vertices = [
        Vertex(
            ids[node], None, _normalize_attributes(attributes), f"node {format_value(ids[node])}"
        )
        for node, attributes in graph.nodes(data=True)
    ]
    directed = graph.is_directed()
    edges = [
        Edge(
            ids[u],
            ids[v],
            directed,
            _normalize_attributes(data),
            f"edge {format_value(ids[u])} to {format_value(ids[v])}",
        )
        for u, v, data in graph.edges(data=True)
    ]
    attributed_graph = Graph(
        "networkx", vertices, edges, _normalize_attributes(getattr(graph, "graph", {}))
    )
    topology = read_graph(attributed_graph, dialect := read_dialect(map=map), metrics)
    # Derive no delay if the graph has a delay attribute, even one that `metrics` omits.
    unmapped = (
        column.heading
        for column in topology.columns
        if not dialect.get_mapped_column(column.heading)
    )
    network = add_derived_delays(
        topology.network, [Column(heading, IGNORE) for heading in unmapped]
    )
    return attach_node_keys(network, {ids[node]: node for node in ids if not isinstance(node, str)})


def _normalize_attributes(attributes: dict[object, Any]) -> dict[str, object]:
    """Return `attributes` with string keys, and with numpy scalars converted to Python's."""
    return {
        str(name): value.item() if getattr(value, "shape", None) == () else value
        for name, value in attributes.items()
    }
