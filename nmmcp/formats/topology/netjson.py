"""Reads NetJSON's NetworkGraph and NetworkCollection, as written by mesh routing daemons."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import Column, Confidence, normalize_heading, read_heading
from nmmcp.formats.dialect import Dialect
from nmmcp.formats.nesting import flatten_attributes
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.syntax.table import MAX_COLUMNS
from nmmcp.formats.topology.column_mapping import LinkTable, transpose_records
from nmmcp.formats.topology.links import LinkFields, read_links
from nmmcp.formats.topology.twins import pair_listed_directions
from nmmcp.formats.topology.values import (
    JsonObject,
    filter_ip_addresses,
    is_in_service,
    read_objects,
    report_omitted_links,
    select_largest_network,
)
from nmmcp.network import fields
from nmmcp.network.builder import NetworkBuilder

_TYPES = (
    "NetworkGraph",
    "NetworkCollection",
    "NetworkRoutes",
    "DeviceConfiguration",
    "DeviceMonitoring",
)


def is_netjson(document: JsonObject) -> bool:
    # The second condition matches a misspelt type, so that it is reported as such.
    return document.get("type") in _TYPES or document.keys() >= {"type", "protocol", "metric"}


def read_netjson(document: JsonObject, dialect: Dialect) -> ParsedTopology:
    builder = NetworkBuilder()
    graph, prefix = _select_graph(document, builder)
    nodes = read_objects(f"{prefix}nodes", graph.get("nodes"))
    if not nodes:
        raise NmmcpError("the NetworkGraph has no nodes")
    node_ids_by_address: dict[str, str | None] = {}
    for index, node in enumerate(nodes):
        _add_node(node, f"{prefix}nodes[{index}]", node_ids_by_address, builder)
    node_ids_by_address |= {node: node for node in builder.nodes}
    entries = read_objects(f"{prefix}links", graph.get("links"))
    locations = [f"{prefix}links[{index}]" for index in range(len(entries))]
    links, columns = _read_link_attributes(entries, locations, dialect, builder)
    _add_links(entries, links, locations, node_ids_by_address, builder)
    return ParsedTopology("NetJSON", builder.build(), columns)


def _select_graph(document: JsonObject, builder: NetworkBuilder) -> tuple[JsonObject, str]:
    """Return the NetworkGraph to read, and the prefix of its fields' locations."""
    if fields.read_choice("type", document["type"], _TYPES) == "NetworkGraph":
        return document, ""
    if document["type"] != "NetworkCollection":
        raise NmmcpError(f"a NetJSON {document['type']} is not a topology; give a NetworkGraph")
    graphs = {
        f"collection[{index}]": member
        for index, member in enumerate(read_objects("collection", document.get("collection")))
        if member.get("type") == "NetworkGraph"
    }
    if not graphs:
        raise NmmcpError("the NetworkCollection holds no NetworkGraph")
    link_counts = [
        len(read_objects(f"{location}.links", graph.get("links")))
        for location, graph in graphs.items()
    ]
    location = list(graphs)[select_largest_network(list(graphs), link_counts, builder)]
    return graphs[location], f"{location}."


def _add_node(
    node: JsonObject,
    location: str,
    node_ids_by_address: dict[str, str | None],
    builder: NetworkBuilder,
) -> None:
    """Add `node`, and index its local addresses. An address of several nodes maps to None."""
    try:
        node_id = fields.read_name("id", node.get("id"))
        raw_aliases = fields.get_or_default(node, "local_addresses", [])
        aliases = fields.read_distinct_items("local_addresses", raw_aliases, fields.read_name)
    except NmmcpError as error:
        raise error.at(location) from None
    for alias in aliases:
        node_ids_by_address[alias] = None if alias in node_ids_by_address else node_id
    addresses = filter_ip_addresses([node_id, *aliases])
    entry = {"id": node_id, "addresses": addresses, "up": _find_down_key(node) is None}
    builder.add_node(entry | _read_coordinates(node), location)


def _find_down_key(entry: JsonObject, dialect: Dialect | None = None) -> str | None:
    """Return the key that marks `entry` as down, if any. Keys that `dialect` maps do not count.

    OpenWISP exports links that are down too, with their `status` in `properties`.
    """
    for prefix, container in (("", entry), ("properties.", entry.get("properties"))):
        for key, value in container.items() if isinstance(container, dict) else ():
            # A number under "up" or "down" may be a rate.
            is_state = key == "status" or (isinstance(value, str | bool) and _is_state_key(key))
            if is_state and not is_in_service(value, normalize_heading(key)):
                is_mapped = dialect and any(map(dialect.get_mapped_column, (key, prefix + key)))
                if not is_mapped:
                    return str(key)
    return None


@lru_cache(maxsize=MAX_COLUMNS)
def _is_state_key(key: str) -> bool:
    return read_heading(key).name == "up"


def _read_coordinates(node: JsonObject) -> dict[str, Any]:
    for container in (node, node.get("properties")):
        if isinstance(container, dict) and isinstance(
            coordinates := container.get("location"), dict
        ):
            return {"lat": coordinates.get("lat"), "lon": coordinates.get("lng")}
    return {}


def _read_link_attributes(
    entries: Sequence[JsonObject],
    locations: Sequence[str],
    dialect: Dialect,
    builder: NetworkBuilder,
) -> tuple[list[LinkFields], list[Column]]:
    """Read each link's cost and status, and the attributes that `--map` names."""
    cells = transpose_records(
        {
            name: value
            for name, value in flatten_attributes(entry, dialect).items()
            if dialect.get_mapped_column(name) or (name == "cost" and name in entry)
        }
        for entry in entries
    )
    names = {name: None for entry in entries[:1] for name in flatten_attributes(entry, dialect)}
    dialect.validate_mappings(names | cells)
    fixed_columns = {"cost": Column("cost", "cost", confidence=Confidence.MAPPED)}
    table = LinkTable(cells, locations, fixed_columns=fixed_columns)
    links, columns = read_links(table, dialect, builder.add_note)
    down_counts: Counter[str] = Counter()
    for link, entry in zip(links, entries, strict=True):
        if key := _find_down_key(entry, dialect):
            link["up"] = False
            down_counts[key] += 1
    for key, count in down_counts.items():
        builder.add_note(f"took {count} link(s) as down, by {format_value(key)}")
    return links, columns


def _add_links(
    entries: Sequence[JsonObject],
    links: Sequence[LinkFields],
    locations: Sequence[str],
    node_ids_by_address: dict[str, str | None],
    builder: NetworkBuilder,
) -> None:
    valid_links = {}
    one_ended = []
    dangling = []
    for entry, link, location in zip(entries, links, locations, strict=True):
        if (entry.get("source") is None) != (entry.get("target") is None):
            one_ended.append(location)
            continue
        try:
            src, dst = (
                _resolve_end(end, entry, node_ids_by_address) for end in ("source", "target")
            )
        except NmmcpError as error:
            raise error.at(location) from None
        if src and dst:
            valid_links[location] = link | {"src": src, "dst": dst, "duplex": True}
        else:
            dangling.append(location)
    links = list(valid_links.values())
    # In NetJSON, opposite links are always the two directions of one link.
    pair_listed_directions(links, lambda _: None, dict.fromkeys(range(len(links)), ""))
    twinned_ends = {(link["src"], link["dst"]) for link in links if not link["duplex"]}
    for link in links:
        link["duplex"] = (link["src"], link["dst"]) not in twinned_ends
    builder.add_links(links, list(valid_links))
    if one_way_count := sum(link["duplex"] for link in links):
        builder.add_note(
            f"took {one_way_count} link(s) listed one way only as duplex, at the same cost"
        )
    report_omitted_links(one_ended, "with one end only", builder)
    report_omitted_links(dangling, "to a node that the file does not list", builder)


def _resolve_end(
    end: str, link: JsonObject, node_ids_by_address: dict[str, str | None]
) -> str | None:
    name = fields.read_name(end, link.get(end))
    if name in node_ids_by_address and node_ids_by_address[name] is None:
        raise NmmcpError(f"{end} {format_value(name)} is a local address of more than one node")
    return node_ids_by_address.get(name)
