"""Reads the id, state and coordinates of nodes that have free-form attributes."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import COORDINATE_FIELDS, LENGTH_METRICS, normalize_heading
from nmmcp.formats.dialect import Dialect
from nmmcp.formats.geography import compute_great_circle_km
from nmmcp.formats.topology import assign_node_ids, values
from nmmcp.network.builder import NetworkBuilder

_FIELDS_BY_ALIAS = {
    **dict.fromkeys(("lat", "latitude"), "lat"),
    **dict.fromkeys(("lon", "lng", "long", "longitude"), "lon"),
    **{name: name for name in ("up", "status", "pos")},
}

type Point = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Vertex:
    """A graph's node. Edges refer to it by `key`, and `label` is its display name."""

    key: str
    label: str | None
    attributes: Mapping[str, object]
    location: str


def find_label(attributes: Mapping[str, object]) -> str | None:
    by_name = {name.lower(): value for name, value in attributes.items()}
    label = by_name.get("label", by_name.get("name"))
    is_label = isinstance(label, str | int | float) and not values.is_nan(label)
    return str(label).strip() if is_label else None


def assign_vertex_ids(vertices: Sequence[Vertex], builder: NetworkBuilder) -> dict[str, str]:
    """Return the node id of each of `vertices`, by key."""
    labels: dict[str, str] = {}
    for vertex in vertices:
        if vertex.key in labels:
            raise NmmcpError(f"the node id {format_value(vertex.key)} is repeated").at(
                vertex.location
            )
        labels[vertex.key] = vertex.label or vertex.key
    return assign_node_ids(labels, builder)


def add_nodes(
    vertices: Sequence[Vertex],
    ids: Mapping[str, str],
    links: Sequence[Mapping[str, Any]],
    dialect: Dialect,
    builder: NetworkBuilder,
) -> None:
    """Add `vertices`. The lengths of `links` distinguish degrees from planar coordinates."""

    @cache
    def get_node_field(name: str) -> str | None:
        if mapped := dialect.get_mapped_column(name):
            return mapped.name if mapped.name in (*COORDINATE_FIELDS, "up") else None
        return _FIELDS_BY_ALIAS.get(normalize_heading(name.partition("(")[0]))

    nodes = {}
    for vertex in vertices:
        fields_by_attribute = {
            name: field for name in vertex.attributes if (field := get_node_field(name))
        }
        try:
            nodes[ids[vertex.key]] = _read_node(vertex.attributes, fields_by_attribute)
        except NmmcpError as error:
            raise error.at(vertex.location) from None
    _validate_coordinates(nodes, links, builder)
    for vertex, (node_id, node) in zip(vertices, nodes.items(), strict=True):
        builder.add_node({"id": node_id, **node}, vertex.location)


def _read_node(
    attributes: Mapping[str, object], fields_by_attribute: Mapping[str, str]
) -> dict[str, Any]:
    node: dict[str, Any] = {}
    for name, field in fields_by_attribute.items():
        value = attributes[name]
        if value is None or str(value).strip() == "" or values.is_missing(value):
            continue
        if field == "status":
            node["up"] = node.get("up", True) and values.is_in_service(value)
        elif field == "up":
            state = values.parse_up_state(normalize_heading(name), value)
            node["up"] = node.get("up", True) and (
                values.parse_flag("up", value) if state is None else state
            )
        elif field in node:
            raise NmmcpError(f"{format_value(name)} and another attribute both give {field}")
        elif field != "pos":
            node[field] = values.parse_coordinate(field, str(value))
        elif isinstance(value, list | tuple) and len(value) == 2:
            with suppress(NmmcpError):
                node[field] = values.parse_point(str(value[0]), str(value[1]), name)
    return node


def _validate_coordinates(
    nodes: Mapping[str, dict[str, Any]], links: Sequence[Mapping[str, Any]], builder: NetworkBuilder
) -> None:
    """Keep `lat` and `lon` in `nodes` only if they are degrees."""
    layout_points = {key: node.pop("pos") for key, node in nodes.items() if "pos" in node}
    points = {
        key: (node.get("lon", 0), node.get("lat", 0))
        for key, node in nodes.items()
        if node.keys() & COORDINATE_FIELDS
    }
    # `pos` is usually a layout position, so use it only if the link lengths confirm it as degrees.
    if (
        not points
        and not _find_out_of_range_point(layout_points)
        and _matches_link_lengths(layout_points, links, is_spherical=True)
    ):
        for key, (lon, lat) in layout_points.items():
            nodes[key] |= {"lat": lat, "lon": lon}
    elif not points and layout_points:
        builder.add_note("ignored 'pos', since nothing shows that it is in degrees")
    if invalid_key := _find_out_of_range_point(points):
        reason = (
            f"{format_value(invalid_key)} is at {points[invalid_key][0]:g}, "
            f"{points[invalid_key][1]:g}"
        )
    elif _matches_link_lengths(points, links, is_spherical=False):
        reason = "the links' lengths are those on a plane"
    else:
        return
    builder.add_note(f"ignored the coordinates, which are not degrees ({reason}), so give no delay")
    for key in points:
        for field in COORDINATE_FIELDS:
            nodes[key].pop(field, None)


def _find_out_of_range_point(points: Mapping[str, Point]) -> str | None:
    return next((key for key, (x, y) in points.items() if abs(x) > 360 or abs(y) > 90), None)


def _matches_link_lengths(
    points: Mapping[str, Point], links: Sequence[Mapping[str, Any]], *, is_spherical: bool
) -> bool:
    """Return whether some link has a length, and each length is the distance between its ends."""
    distance = compute_great_circle_km if is_spherical else math.dist
    has_match = False
    for link in links if points else ():
        length = next(
            (link["metrics"][name] for name in LENGTH_METRICS if name in link["metrics"]), None
        )
        if length and link.get("src") in points and link.get("dst") in points:
            # Files round both lengths and coordinates: 0.01 degrees is about 1 km.
            end_distance = distance(points[link["src"]], points[link["dst"]])
            if not math.isclose(
                length, end_distance, rel_tol=0.01, abs_tol=2 if is_spherical else 0.02
            ):
                return False
            has_match = True
    return has_match
