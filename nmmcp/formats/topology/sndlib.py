"""Reads SNDlib networks, in the native syntax and in XML."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import Column
from nmmcp.formats.demands import libraries
from nmmcp.formats.dialect import Dialect, format_map_flag
from nmmcp.formats.geography import is_in_degrees
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.sections import WORD, find_stated_unit, get_rate_unit, parse_sndlib
from nmmcp.formats.syntax.xml_tree import Element
from nmmcp.formats.topology import make_demands_file_error, values
from nmmcp.formats.topology.remap import remap_network
from nmmcp.formats.topology.twins import pair_listed_directions
from nmmcp.network.builder import NetworkBuilder
from nmmcp.network.units import parse_quantity


class _Node(NamedTuple):
    id: str
    x: str | None
    y: str | None
    location: str


class _Link(NamedTuple):
    id: str
    source: str | None
    target: str | None
    capacity: str
    routing_cost: str
    location: str


def _build_network(
    nodes: Sequence[_Node],
    links: Sequence[_Link],
    unit: str | None,
    is_geographic: bool | None,
    dialect: Dialect,
) -> ParsedTopology:
    """`unit` and `is_geographic` are None if the file does not state them."""
    if not nodes:
        raise NmmcpError("the SNDlib network has no nodes")
    builder = NetworkBuilder()
    _add_nodes(nodes, is_geographic, builder)
    if user_unit := _get_mapped_unit(dialect):
        dialect = dialect.copy_without("capacity")
    capacity = Column(
        "capacity", "capacity", user_unit or get_rate_unit(unit), is_assumed=not (user_unit or unit)
    )
    _add_links(links, capacity, builder)
    network, columns = remap_network(builder.build(), dialect)
    return ParsedTopology(
        "SNDlib",
        network,
        columns if dialect.get_mapped_column("capacity") else [capacity, *columns],
    )


def _get_mapped_unit(dialect: Dialect) -> str | None:
    """Return the unit that `--map` gives the capacities, which also applies to the demands."""
    mapped = dialect.get_mapped_column("capacity")
    return mapped.unit if mapped and mapped.name == "capacity" else None


def _add_nodes(nodes: Sequence[_Node], is_geographic: bool | None, builder: NetworkBuilder) -> None:
    points = {
        node.id: values.parse_point(node.x, node.y, node.location)
        for node in nodes
        if node.x is not None or node.y is not None
    }
    if is_geographic is None:
        # Pixel coordinates reach several hundred, which is outside the range of degrees.
        is_geographic = is_in_degrees(points.values())
        if is_geographic:
            builder.add_note(
                "took the coordinates as degrees: they fit, though the file does not say"
            )
    if points and not is_geographic:
        builder.add_note("ignored the coordinates, which are not degrees, so links have no delay")
    elif points and all(x.is_integer() and y.is_integer() for x, y in points.values()):
        builder.add_note(
            "every coordinate is a whole number: if they are a drawing, delays are false"
        )
    for node in nodes:
        lon, lat = points[node.id] if is_geographic and node.id in points else (None, None)
        builder.add_node({"id": node.id, "lat": lat, "lon": lon}, node.location)


def _add_links(links: Sequence[_Link], column: Column, builder: NetworkBuilder) -> None:
    capacities = [
        _parse_link_quantity("capacity", f"{link.capacity} {column.unit}", link) for link in links
    ]
    costs = [_parse_link_quantity("cost", link.routing_cost, link) for link in links]
    # A file without routing costs writes 0 for each.
    has_costs = any(costs)
    entries = [
        {"id": link.id, "src": link.source, "dst": link.target, "duplex": True}
        | {"capacity": capacity or None, "metrics": {"cost": cost} if has_costs else {}}
        for link, capacity, cost in zip(links, capacities, costs, strict=True)
    ]
    pair_listed_directions(entries, builder.add_note)
    builder.add_links(entries, [link.location for link in links])
    if any(capacities) and column.is_assumed:
        hint = f"to change it, give {format_map_flag('capacity', 'capacity:UNIT')}"
        builder.add_note(f"the file states no unit: took capacities as {column.unit}; {hint}")
    if unlimited_count := capacities.count(0):
        builder.add_note(
            f"{unlimited_count} of {len(links)} links have no capacity installed, so are unlimited"
        )
    cost_note = "read routing costs as the metric cost; " if has_costs else ""
    builder.add_note(f"{cost_note}ignored modules for purchase and set-up costs")


def _parse_link_quantity(name: str, text: str, link: _Link) -> float:
    try:
        return parse_quantity(name, text)
    except NmmcpError as error:
        raise error.at(link.location) from None


_NODE_PATTERN = re.compile(rf"{WORD}(?:\s*\(\s*{WORD}\s+{WORD}\s*\))?")
_LINK_PATTERN = re.compile(
    rf"{WORD}\s*\(\s*{WORD}\s+{WORD}\s*\)\s*{WORD}\s+{WORD}\s+{WORD}\s+{WORD}\s*\([^()]*\)"
)
_LINK_SYNTAX = "ID ( SOURCE TARGET ) CAPACITY CAPACITY_COST ROUTING_COST SETUP_COST ( MODULES )"


def read_sndlib_native(text: str, dialect: Dialect) -> ParsedTopology:
    sections = parse_sndlib(text)
    if sections.get("DEMANDS") and not sections.get("LINKS"):
        raise make_demands_file_error()
    for name in ("NODES", "LINKS"):
        if name not in sections:
            raise NmmcpError(f"there is no {name} section; the file is truncated, or no network")
    nodes = [_parse_node_line(*line) for line in sections["NODES"]]
    links = [_parse_link_line(*line) for line in sections["LINKS"]]
    topology = _build_network(
        nodes, links, find_stated_unit(sections.get("META", [])), None, dialect
    )
    demand_reader = partial(libraries.read_sndlib_native, text, _get_mapped_unit(dialect))
    return replace(topology, demand_reader=demand_reader)


def _parse_node_line(line_number: int, line: str) -> _Node:
    if not (match := _NODE_PATTERN.fullmatch(line)):
        raise make_line_error(line_number, f"expected 'ID ( X Y )', not {format_value(line)}")
    return _Node(match[1], match[2], match[3], f"line {line_number}")


def _parse_link_line(line_number: int, line: str) -> _Link:
    if not (match := _LINK_PATTERN.fullmatch(line)):
        raise make_line_error(line_number, f"expected {_LINK_SYNTAX!r}, not {format_value(line)}")
    link_id, source, target, capacity, _, routing_cost, _ = match.groups()
    return _Link(link_id, source, target, capacity, routing_cost, f"line {line_number}")


_IS_GEOGRAPHIC = {"geographical": True, "pixel": False}


def read_sndlib_xml(root: Element, dialect: Dialect) -> ParsedTopology:
    links = [
        _parse_link_element(element)
        for element in root.find_all("networkStructure", "links", "link")
    ]
    if not links and root.find_all("demands", "demand"):
        raise make_demands_file_error()
    sections = root.find_all("networkStructure", "nodes")
    if len(sections) != 1:
        raise make_line_error(
            root.line, "an SNDlib network has one <nodes> in its <networkStructure>"
        )
    nodes = [_parse_node_element(element) for element in sections[0].find_all("node")]
    is_geographic = _IS_GEOGRAPHIC.get(sections[0].attributes.get("coordinatesType", "").lower())
    topology = _build_network(nodes, links, root.find_text("meta", "unit"), is_geographic, dialect)
    demand_reader = partial(libraries.read_sndlib_xml, root, _get_mapped_unit(dialect))
    return replace(topology, demand_reader=demand_reader)


def _parse_node_element(element: Element) -> _Node:
    x, y = (element.find_text("coordinates", axis) for axis in "xy")
    return _Node(element.get_required_attribute("id"), x, y, f"line {element.line}")


def _parse_link_element(element: Element) -> _Link:
    return _Link(
        id=element.get_required_attribute("id"),
        source=element.find_text("source"),
        target=element.find_text("target"),
        capacity=element.find_text("preInstalledModule", "capacity") or "0",
        routing_cost=element.find_text("routingCost") or "0",
        location=f"line {element.line}",
    )
