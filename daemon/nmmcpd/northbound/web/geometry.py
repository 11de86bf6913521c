"""The map's geometry: its nodes and links without their loads, which change more often."""

from hashlib import blake2b

import msgspec
from msgspec import Struct

from nmmcp.network.model import Network
from nmmcp.report.layout import MAX_NODES, Layout, compute_layout
from nmmcp.report.map import format_node_title

MAX_LINKS = 30_000

# The fraction of node pairs that may change before the layout is computed again.
_MAX_CHANGED_FRACTION = 0.1


class _MapNode(Struct, array_like=True, gc=False):
    id: str
    x: float
    y: float
    is_up: bool
    is_position_guessed: bool
    name: str
    refuses_transit: bool
    title: str


class _MapLink(Struct, array_like=True, gc=False):
    id: str
    src_index: int
    dst_index: int
    is_up: bool
    is_drained: bool


class Geometry(Struct, frozen=True):
    encoded: bytes
    """JSON, with the links in the network's order. It is null if there is a `note`."""
    etag: str
    note: str = ""
    """Why there is no map."""


def compute_etag(data: bytes) -> str:
    return blake2b(data, digest_size=8).hexdigest()


def build_empty_geometry(note: str) -> Geometry:
    return Geometry(b"null", "none", note)


class GeometryBuilder:
    """Keeps the layout from one network to the next, so that the nodes do not move."""

    def __init__(self) -> None:
        self._layout = compute_layout(Network())
        self._coordinates: list[object] = []
        self._pairs: set[tuple[str, str]] = set()
        self._network: Network | None = None
        self._geometry = build_empty_geometry("")

    def build(self, network: Network) -> Geometry:
        if network is not self._network:
            if note := _explain_missing_map(network):
                self._geometry = build_empty_geometry(note)
            else:
                self._update_layout(network)
                self._geometry = _encode_geometry(network, self._layout)
            self._network = network
        return self._geometry

    def build_past(self, network: Network) -> Geometry:
        """Use the live map's positions if they cover `network`. It may run beside `build`."""
        if note := _explain_missing_map(network):
            return build_empty_geometry(note)
        layout = self._layout
        is_covered = network.nodes.keys() <= layout.positions.keys()
        return _encode_geometry(network, layout if is_covered else compute_layout(network))

    def _update_layout(self, network: Network) -> None:
        coordinates: list[object] = [
            (node.id, node.lat, node.lon) for node in network.nodes.values()
        ]
        pairs = {(link.src, link.dst) for link in network.links.values()}
        changed_count = len(pairs ^ self._pairs)
        if coordinates != self._coordinates or changed_count > _MAX_CHANGED_FRACTION * len(pairs):
            self._layout = compute_layout(network)
            self._coordinates = coordinates
            self._pairs = pairs


def _encode_geometry(network: Network, layout: Layout) -> Geometry:
    nodes = [
        _MapNode(
            node.id,
            round(layout.positions[node.id].real, 2),
            round(layout.positions[node.id].imag, 2),
            node.up,
            node.id in layout.guessed,
            node.name or node.id,
            not node.carries_transit,
            format_node_title(node),
        )
        for node in network.nodes.values()
    ]
    indexes = {node_id: index for index, node_id in enumerate(network.nodes)}
    links = [
        _MapLink(
            link.id, indexes[link.src], indexes[link.dst], network.is_link_up(link), link.drained
        )
        for link in network.links.values()
    ]
    encoded = msgspec.json.encode(
        {"width": layout.width, "height": layout.height, "nodes": nodes, "links": links}
    )
    return Geometry(encoded, compute_etag(encoded))


def _explain_missing_map(network: Network) -> str:
    if not network.nodes:
        return "The network is empty. Give the daemon one with nmmcp load."
    if len(network.nodes) > MAX_NODES or len(network.links) > MAX_LINKS:
        return (
            f"The map is drawn for up to {MAX_NODES:,} nodes and {MAX_LINKS:,} links. "
            "You can still type two nodes to find a route."
        )
    return ""
