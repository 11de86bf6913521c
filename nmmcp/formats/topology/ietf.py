"""Reads IETF network topologies (RFC 8345), with TE (RFC 8795) or layer-3 (RFC 8346) attributes."""

import re
from typing import Any

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.topology import values
from nmmcp.formats.topology.values import (
    JsonObject,
    filter_ip_addresses,
    read_objects,
    report_omitted_links,
    select_largest_network,
)
from nmmcp.network import fields
from nmmcp.network.builder import NetworkBuilder
from nmmcp.network.model import Network

_MODULES = [
    f"ietf-{module}{suffix}"
    for module in ("network", "network-topology", "te-topology", "l3-unicast-topology")
    for suffix in ("", "-state")
]
_METRICS = {"igp": "te-igp-metric", "te": "te-default-metric", "delay": "te-delay-metric"}
_BANDWIDTHS = ("max-resv-link-bandwidth", "max-link-bandwidth")
_OUT_OF_SERVICE = ("down", "testing", "maintenance")


def is_ietf(document: JsonObject) -> bool:
    return any(
        f"{module}:{name}" in document
        for module in ("ietf-network", "ietf-network-state")
        for name in ("networks", "network")
    )


def read_ietf(document: JsonObject) -> Network:
    builder = NetworkBuilder()
    # RESTCONF omits the outer container in the reply to a request for one network.
    networks = read_objects(
        "network", _get_member(document, "networks", "network") or _get_member(document, "network")
    )
    names = [
        fields.read_name("network-id", _get_member(network, "network-id")) for network in networks
    ]
    links = [read_objects("link", _get_member(network, "link")) for network in networks]
    selected_index = select_largest_network(
        names, [len(network_links) for network_links in links], builder
    )
    nodes = read_objects("node", _get_member(networks[selected_index], "node"))
    if not nodes:
        raise NmmcpError(f"the network {format_value(names[selected_index])} has no nodes")
    interfaces: dict[tuple[str, str], list[str]] = {}
    for index, node in enumerate(nodes):
        try:
            entry = _read_node(node)
            interfaces |= _read_interfaces(entry["id"], node)
        except NmmcpError as error:
            raise error.at(f"node[{index}]") from None
        builder.add_node(entry, f"node[{index}]")
    _add_links(links[selected_index], interfaces, builder)
    return builder.build()


def _get_member(container: Any, *path: str) -> Any:
    """Return the member at `path`, or None. Each name may have its YANG module's prefix."""
    for parent, name in zip(("the entry", *path), path, strict=False):
        if container is None:
            break
        members = fields.read_mapping(parent, container)
        qualified_names = (name, *(f"{module}:{name}" for module in _MODULES))
        container = next((members[key] for key in qualified_names if key in members), None)
    return container


def _read_node(node: JsonObject) -> dict[str, Any]:
    router_ids = fields.read_collection(
        "router-id", _get_member(node, "l3-node-attributes", "router-id") or (), 64
    )
    entry = {
        "id": fields.read_name("node-id", _get_member(node, "node-id")),
        "name": _get_member(node, "l3-node-attributes", "name")
        or _get_member(node, "te", "te-node-attributes", "name")
        or None,
        "addresses": filter_ip_addresses([_get_member(node, "te-node-id"), *router_ids]),
        "up": _is_up(node, "te-node-attributes"),
    }
    for field, name in (("lat", "latitude"), ("lon", "longitude")):
        if (degrees := _get_member(node, "te", "geolocation", name)) is not None:
            entry[field] = values.parse_coordinate(name, str(degrees))
    return entry


def _read_interfaces(node_id: str, node: JsonObject) -> dict[tuple[str, str], list[str]]:
    """Return the addresses by (node id, tp-id).

    A te-tp-id is an address, or a number if unnumbered.
    """
    return {
        (node_id, str(_get_member(point, "tp-id"))): filter_ip_addresses(
            [_get_member(point, "te-tp-id")]
        )
        for point in read_objects("termination-point", _get_member(node, "termination-point"))
    }


def _is_up(entry: JsonObject, attributes: str) -> bool:
    states = (
        _get_member(entry, "te", "oper-status"),
        _get_member(entry, "te", attributes, "admin-status"),
    )
    return not any(state in _OUT_OF_SERVICE for state in states)


def _add_links(
    links: list[JsonObject], interfaces: dict[tuple[str, str], list[str]], builder: NetworkBuilder
) -> None:
    one_ended = []
    dangling = []
    unlimited_count = 0
    templated_count = 0
    for index, link in enumerate(links):
        location = f"link[{index}]"
        try:
            ends = _read_link_ends(link, interfaces)
            attributes = _read_link_attributes(link)
        except NmmcpError as error:
            raise error.at(location) from None
        if not ends.keys() >= {"src", "dst"}:
            one_ended.append(location)
        elif ends["src"] not in builder.nodes or ends["dst"] not in builder.nodes:
            dangling.append(location)
        else:
            builder.add_link(ends | attributes, location)
            unlimited_count += attributes["capacity"] is None
            templated_count += bool(_get_member(link, "te", "te-link-template"))
    report_omitted_links(one_ended, "with one end only, such as access links", builder)
    report_omitted_links(dangling, "to a node that the network does not list", builder)
    if unlimited_count:
        builder.add_note(f"{unlimited_count} link(s) give no packet bandwidth, so are unlimited")
    if templated_count:
        builder.add_note(f"ignored the templates that {templated_count} link(s) name")


def _read_link_ends(
    link: JsonObject, interfaces: dict[tuple[str, str], list[str]]
) -> dict[str, Any]:
    ends: dict[str, Any] = {}
    for end, container, stem in (("src", "source", "source"), ("dst", "destination", "dest")):
        if (node := _get_member(link, container, f"{stem}-node")) is not None:
            ends[end] = fields.read_name(f"{stem}-node", node)
            point = str(_get_member(link, container, f"{stem}-tp"))
            ends[f"{end}_addresses"] = interfaces.get((node, point))
    return ends


def _read_link_attributes(link: JsonObject) -> dict[str, Any]:
    te = _get_member(link, "te", "te-link-attributes")
    rates = (
        _parse_bit_rate(name, _get_member(te, name, "te-bandwidth", "generic"))
        for name in _BANDWIDTHS
    )
    metrics = {metric: _get_member(te, name) for metric, name in _METRICS.items()}
    if metrics["igp"] is None:
        metrics["igp"] = _get_member(link, "l3-link-attributes", "metric1")
    return {
        "id": _get_member(link, "link-id"),
        "up": _is_up(link, "te-link-attributes"),
        "metrics": metrics,
        "capacity": next((rate for rate in rates if rate is not None), None),
        "groups": _parse_admin_groups(_get_member(te, "administrative-group")),
        "srlgs": _get_member(te, "te-srlgs", "value"),
    }


def _parse_bit_rate(field: str, generic: object) -> float | None:
    """Convert `generic` from bytes/s, in decimal or hex, to bit/s. A list is not a packet rate."""
    text = str(generic)
    if generic is None or "," in text:
        return None
    try:
        return 8 * (float.fromhex(text) if text.lower().startswith("0x") else float(text))
    except ValueError, OverflowError:
        raise NmmcpError(f"{field} must be bytes per second, not {format_value(generic)}") from None


def _parse_admin_groups(mask: object) -> list[str]:
    """Return the set bits. In an extended group (RFC 7308), the first word has bits 0 to 31."""
    if mask is None or mask == "":
        return []
    if not isinstance(mask, str) or not re.fullmatch(r"(?i)[0-9a-f]{2}(:[0-9a-f]{2}){,255}", mask):
        message = f"must be up to 256 octets, such as '00:00:00:05', not {format_value(mask)}"
        raise NmmcpError(f"administrative-group {message}")
    octets = bytes.fromhex(mask.replace(":", ""))
    words = (
        int.from_bytes(octets[offset : offset + 4], "big") for offset in range(0, len(octets), 4)
    )
    return [
        f"bit{32 * index + bit}"
        for index, word in enumerate(words)
        for bit in range(32)
        if word >> bit & 1
    ]
