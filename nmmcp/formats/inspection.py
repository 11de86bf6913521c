"""Summarises how a topology file was parsed, as plain data."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from nmmcp.errors import NmmcpError
from nmmcp.formats.columns import IGNORE, NON_NUMERIC_FIELDS, Column
from nmmcp.formats.detect import read_topology_content
from nmmcp.formats.dialect import read_dialect
from nmmcp.formats.geography import add_derived_delays
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.source import prefix_errors_with_path, read_content
from nmmcp.network.model import Link, Network


def inspect_file(
    path: str | os.PathLike[str], encoding: str | None = None, **dialect: Any
) -> dict[str, Any]:
    """Accept the options of `load`. Quantities are in microseconds, fractions and bit/s."""
    options = read_dialect(**dialect)
    with prefix_errors_with_path(path):
        topology = read_topology_content(read_content(path, encoding), options)
        topology.require_links()
    network = add_derived_delays(topology.network, topology.columns)
    notes = list(network.notes)
    try:
        traffic = topology.read_embedded_demands()
    except NmmcpError as error:
        traffic = None
        notes.append(f"cannot read the demands: {error}")
    links = network.links.values()
    return {
        "format": topology.format,
        "nodes": len(network.nodes),
        "located": sum(None not in (node.lat, node.lon) for node in network.nodes.values()),
        "links": len(links),
        "twinned": sum(link.twin is not None for link in links),
        "down": sum(not link.up for link in links),
        "demands": len(traffic.demands) if traffic else 0,
        **_describe_connectivity(network),
        **_describe_planes(network),
        "columns": list(_describe_columns(topology, network)),
        "notes": [*notes, *(traffic.notes if traffic else ())],
    }


def _describe_planes(network: Network) -> dict[str, Any]:
    nodes = network.nodes.values()
    algorithms = {entry.algorithm for node in nodes for entry in node.flex_algorithms}
    return {
        "flex_algorithms": sorted(algorithms),
        "srv6_nodes": sum(node.srv6 is not None for node in nodes),
        "bgp_peers": sum(len(node.bgp_peers) for node in nodes),
    }


def _describe_columns(topology: ParsedTopology, network: Network) -> Iterator[dict[str, Any]]:
    """Yield the file's columns, and then the quantities that are fixed by its format or derived."""
    mapped_names = {column.name for column in topology.columns}
    stated_names = (*topology.network.metrics, "capacity")
    implicit_columns = [
        Column(name if name in stated_names else "", name)
        for name in (*network.metrics[:-1], "capacity")
        if name not in mapped_names and _list_link_values(network.links.values(), name)
    ]
    for column in (*topology.columns, *implicit_columns):
        entry: dict[str, Any] = {
            "column": column.heading or None,
            "meaning": None if column.name == IGNORE else column.name,
            "unit": column.unit or None,
            "assumed": column.is_assumed,
        }
        is_quantity = column.name not in (*NON_NUMERIC_FIELDS, IGNORE)
        if is_quantity and (values := _list_link_values(network.links.values(), column.name)):
            entry |= {"links": len(values), "least": min(values), "most": max(values)}
        yield entry


def _list_link_values(links: Iterable[Link], name: str) -> list[float]:
    values = (link.capacity if name == "capacity" else link.metrics.get(name) for link in links)
    return [value for value in values if value is not None]


def _describe_connectivity(network: Network) -> dict[str, Any]:
    """Describe the nodes and links that are up. `parts` counts weakly connected components."""
    nodes = {node.id: None for node in network.nodes.values() if node.up}
    successors: defaultdict[str, list[str]] = defaultdict(list)
    predecessors: defaultdict[str, list[str]] = defaultdict(list)
    for link in network.links.values():
        if network.is_link_up(link):
            successors[link.src].append(link.dst)
            predecessors[link.dst].append(link.src)
    components: list[set[str]] = []
    visited: set[str] = set()
    for node in nodes:
        if node not in visited:
            components.append(_find_reachable(node, (successors, predecessors)))
            visited |= components[-1]
    main_component = max(components, key=len, default=set())
    if len(components) == 1:
        hub = max(nodes, key=lambda node: min(len(successors[node]), len(predecessors[node])))
        main_component = _find_reachable(hub, [successors]) & _find_reachable(hub, [predecessors])
    unreachable = [node for node in nodes if node not in main_component]
    return {"connected": not unreachable, "parts": len(components), "cut_off": unreachable}


def _find_reachable(start: str, adjacency_maps: Collection[Mapping[str, list[str]]]) -> set[str]:
    reached = {start}
    frontier = {start}
    while frontier := {
        neighbour
        for node in frontier
        for adjacency in adjacency_maps
        for neighbour in adjacency[node]
        if neighbour not in reached
    }:
        reached |= frontier
    return reached
