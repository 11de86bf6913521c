"""Derives link delays from node coordinates, for networks that have no delay metric."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from nmmcp.errors import format_value
from nmmcp.formats.columns import Column, Confidence, may_be_delay
from nmmcp.formats.dialect import format_map_flag
from nmmcp.network.model import Link, Network

EARTH_RADIUS_KM = 6371.0
FIBRE_US_PER_KM = 5.0

_COLOCATED_KM = 1.0
_SMOOTHING_ROUNDS = 30

# Unit vectors average correctly across the date line; degrees do not.
type _UnitVector = tuple[float, float, float]


def is_in_degrees(points: Collection[tuple[float, float]]) -> bool:
    """Return whether `points` can be (longitude, latitude) pairs. All zeros means unknown."""
    in_range = all(abs(x) <= 180 and abs(y) <= 90 for x, y in points)
    return in_range and any(x or y for x, y in points)


def compute_great_circle_km(first: tuple[float, float], second: tuple[float, float]) -> float:
    """Return the distance between two (longitude, latitude) points."""
    return _compute_arc_km(_to_unit_vector(*first[::-1]), _to_unit_vector(*second[::-1]))


def add_derived_delays(network: Network, columns: Iterable[Column] = ()) -> Network:
    """Return `network` with great-circle delays, if it has coordinates and no delay-like column."""
    if not network.links or any("delay" in link.metrics for link in network.links.values()):
        return network
    degrees = {
        node.id: (node.lat, node.lon)
        for node in network.nodes.values()
        if node.lat is not None and node.lon is not None
    }
    if not any(lat or lon for lat, lon in degrees.values()):
        return network
    unmapped = [column.heading for column in columns if column.confidence < Confidence.MAPPED]
    if delay_heading := next(filter(may_be_delay, (*unmapped, *network.metrics)), None):
        note = (
            "derived no delays from the coordinates, "
            f"since the file has {format_value(delay_heading)};"
            f" to use that, give its unit, as in {format_map_flag(delay_heading, 'delay:ms')}"
        )
        return replace(network, notes=(*network.notes, note))
    known_points = {node: _to_unit_vector(*position) for node, position in degrees.items()}
    measured = _measure_lengths(network.links.values(), known_points)
    estimated = _estimate_lengths(network, known_points, measured)
    lengths = measured | estimated
    links = {
        link.id: _add_delay(link, lengths[link.id]) if link.id in lengths else link
        for link in network.links.values()
    }
    notes = _build_notes(network, known_points, measured, estimated)
    return replace(network, links=links, notes=(*network.notes, *notes))


def _add_delay(link: Link, length_km: float) -> Link:
    return replace(link, metrics={**link.metrics, "delay": round(length_km * FIBRE_US_PER_KM, 3)})


def _to_unit_vector(lat: float, lon: float) -> _UnitVector:
    lat = math.radians(lat)
    lon = math.radians(lon)
    return math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)


def _compute_centroid(points: Collection[_UnitVector]) -> _UnitVector:
    x, y, z = map(math.fsum, zip(*points, strict=True))
    norm = math.hypot(x, y, z)
    return (x / norm, y / norm, z / norm) if norm else min(points)


def _measure_lengths(links: Iterable[Link], points: Mapping[str, _UnitVector]) -> dict[str, float]:
    """Return the length in km, by link id, of each link with both ends in `points`."""
    return {
        link.id: _compute_arc_km(points[link.src], points[link.dst])
        for link in links
        if link.src in points and link.dst in points
    }


def _compute_arc_km(first: _UnitVector, second: _UnitVector) -> float:
    return 2 * EARTH_RADIUS_KM * math.asin(min(1, math.dist(first, second) / 2))


def _estimate_lengths(
    network: Network, known_points: Mapping[str, _UnitVector], measured: Mapping[str, float]
) -> dict[str, float]:
    unmeasured_links = [link for link in network.links.values() if link.id not in measured]
    lengths = _measure_lengths(
        unmeasured_links, _interpolate_positions(unmeasured_links, known_points)
    )
    # A leaf node gets its neighbour's position, so raise each estimate to the shortest known
    # length.
    for reference_lengths in (measured, lengths):
        if shortest := min(
            (km for km in reference_lengths.values() if km >= _COLOCATED_KM), default=None
        ):
            return {link_id: max(km, shortest) for link_id, km in lengths.items()}
    return {}


def _interpolate_positions(
    links: Iterable[Link], known_points: Mapping[str, _UnitVector]
) -> dict[str, _UnitVector]:
    """Extend `known_points` with each connected node, at the centroid of its neighbours."""
    neighbours: defaultdict[str, set[str]] = defaultdict(set)
    for link in links:
        neighbours[link.src].add(link.dst)
        neighbours[link.dst].add(link.src)
    points = dict(known_points)

    def compute_centroids(nodes: Iterable[str]) -> dict[str, _UnitVector]:
        return {
            node: _compute_centroid(
                [points[neighbour] for neighbour in neighbours[node] if neighbour in points]
            )
            for node in nodes
        }

    frontier = set(known_points)
    while frontier := {
        neighbour for node in frontier for neighbour in neighbours[node] if neighbour not in points
    }:
        points.update(compute_centroids(frontier))
    # Smoothing spreads a chain of unlocated nodes evenly between its located ends.
    unlocated = sorted(points.keys() - known_points.keys())
    for _ in range(_SMOOTHING_ROUNDS):
        for node in unlocated:
            points.update(compute_centroids([node]))
    return points


def _build_notes(
    network: Network,
    known_points: Collection[str],
    measured: Mapping[str, float],
    estimated: Mapping[str, float],
) -> list[str]:
    notes = []
    if measured:
        zero_count = sum(km == 0 for km in measured.values())
        notes.append(
            f"the file has no delays: derived delay for {len(measured)} link(s) from great-circle "
            f"distance at {FIBRE_US_PER_KM:g} us/km"
            + (
                f"; {zero_count} of them join nodes at one place, and have delay 0"
                if zero_count
                else ""
            )
        )
    if estimated:
        links = [network.links[link_id] for link_id in estimated]
        nodes = {end for link in links for end in (link.src, link.dst) if end not in known_points}
        notes.append(
            f"estimated delay for {len(estimated)} link(s) by placing {len(nodes)} node(s) "
            "without coordinates among their neighbours"
        )
    if missing_count := len(network.links) - len(measured) - len(estimated):
        notes.append(
            f"{missing_count} link(s) have no delay: too few coordinates to estimate it from"
        )
    return notes
