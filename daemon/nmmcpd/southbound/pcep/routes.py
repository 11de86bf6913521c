"""Converts between paths and explicit routes."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

from nmmcp.api.results import Segment
from nmmcp.errors import NmmcpError, format_value
from nmmcp.forwarding.state import PlaneKey
from nmmcp.network.model import Link, Network
from nmmcp.network.planes import Dataplane
from nmmcp.routing.constraints import build_numbered_route_if_valid
from nmmcp.routing.request import Request
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.branches import expand_segments, read_labels, read_srv6_sids
from nmmcp.routing.sr.sids import build_segment, find_srv6_sid
from nmmcp.routing.sr.sids import resolve_segments as resolve_sids
from nmmcpd.southbound.pcep.addresses import (
    choose_address,
    get_address_index,
    parse_addresses,
)
from nmmcpd.southbound.pcep.containers import unpack_container
from nmmcpd.southbound.pcep.hops import Address, Hop, Hops
from nmmcpd.southbound.pcep.messages import SR, SRV6, Open, Report

NO_SIDS_MESSAGE = "the network has no SIDs, and the router cannot look them up"
ZERO_MSD_MESSAGE = "the head-end has a max_sid_depth of 0, so it can push no label"
NO_SRV6_MESSAGE = "the router's PCEP session has no SRv6 capability"
_CACHED_HOP_COUNT = 1 << 14


class AmbiguousHopError(NmmcpError):
    def __init__(self, link: str) -> None:
        super().__init__(
            f"the link {format_value(link)} has no address to tell it from a parallel link"
        )
        self.link = link


def check_unambiguous(
    snapshot: Snapshot,
    build_request: Callable[[], Request],
    links: Sequence[str],
    hops: Hops,
    is_exact: bool,
) -> None:
    """Raise AmbiguousHopError if the router could choose an unacceptable parallel link.

    A hop with only a node address permits any link to that node. With `is_exact`, for a route that
    reserves bandwidth or must stay disjoint, no parallel link is acceptable.
    """
    for link, substitute in _iter_substitutions(snapshot, links, hops):
        query = build_request().query
        numbers = [snapshot.link_numbers[link_id] for link_id in (link, substitute)]
        link_weights, other_weights = snapshot.weights[numbers].take(query.metrics, axis=1)
        is_worse = (
            other_weights != link_weights if query.floors else other_weights > link_weights
        ).any()
        alternative_path = [
            snapshot.link_numbers[substitute if link_id == link else link_id] for link_id in links
        ]
        if (
            is_exact
            or is_worse
            or not build_numbered_route_if_valid(snapshot, query, alternative_path)
        ):
            raise AmbiguousHopError(link)


def list_links_with_avoided_parallel(
    snapshot: Snapshot, request: Request, links: Sequence[str], hops: Hops
) -> list[str]:
    """Return the `links` whose hop lets the router use an avoided element that the path does not.

    Links that are themselves avoided are omitted.
    """
    if (avoidance := request.avoidance) is None:
        return []
    numbers = snapshot.link_numbers
    path = [numbers[link] for link in links]
    used_count = avoidance.select_used(snapshot, request.query.src, path).element_count
    return [
        link
        for link, substitute in _iter_substitutions(snapshot, links, hops)
        if numbers[link] not in avoidance.links
        and used_count
        < avoidance.select_used(
            snapshot, request.query.src, [*path, numbers[substitute]]
        ).element_count
    ]


def _iter_substitutions(
    snapshot: Snapshot, links: Sequence[str], hops: Hops
) -> Iterator[tuple[str, str]]:
    """Yield each of `links` with each parallel link that its hop permits too."""
    if _names_every_interface(snapshot.network, links, hops):
        return
    hop_addresses = {address for hop in hops for address in hop.addresses}
    for link in map(snapshot.network.links.__getitem__, links):
        if hop_addresses.isdisjoint(parse_addresses(link.dst_addresses)):
            for other_id in list_parallel_links(snapshot, link):
                if snapshot.reported_network.links.get(other_id, link).up:
                    yield link.id, other_id


def _names_every_interface(network: Network, links: Sequence[str], hops: Hops) -> bool:
    """Return whether each hop is its link's remote interface. This test hashes no address."""
    if len(hops) != len(links):
        return False
    for link_id, hop in zip(links, hops, strict=True):
        interface = parse_addresses(network.links[link_id].dst_addresses)
        if not hop.addresses or hop.addresses[-1] not in interface:
            return False
    return True


def list_parallel_links(snapshot: Snapshot, link: Link) -> list[str]:
    numbers = snapshot.node_numbers
    ids = snapshot.link_ids
    slots = (
        slot for slot, head in snapshot.outgoing[numbers[link.src]] if head == numbers[link.dst]
    )
    return [
        ids[slot]
        for slot in slots
        if ids[slot] != link.id and snapshot.link_numbers.get(ids[slot]) == slot
    ]


def build_address_hops(network: Network, links: Sequence[str], version: int) -> Hops:
    """Return each link's remote interface address, or else its node's, preferring IP `version`."""
    hops = []
    for link in map(network.links.__getitem__, links):
        node = network.nodes[link.dst]
        hops.append(_build_address_hop(node.id, node.addresses, link.dst_addresses, version))
    return tuple(hops)


@lru_cache(maxsize=_CACHED_HOP_COUNT)
def _build_address_hop(
    node_id: str, node_addresses: tuple[str, ...], interface: tuple[str, ...], version: int
) -> Hop:
    candidates = parse_addresses(interface) + parse_addresses((*node_addresses, node_id))
    if (address := choose_address(version, candidates)) is None:
        raise NmmcpError(f"the node {format_value(node_id)} has no IP address")
    return Hop((address,))


@lru_cache(maxsize=_CACHED_HOP_COUNT)
def _build_label_hop(label: int, algorithm: int | None) -> Hop:
    return Hop((), label, True, algorithm=algorithm)


def build_segment_hops(
    snapshot: Snapshot, segments: Sequence[Segment], version: int, peer: Open
) -> Hops:
    """Encode segments as SIDs or, in a network without SIDs, as NAIs if `peer` resolves them."""
    if any("sid" in segment for segment in segments):
        return _build_srv6_hops(snapshot, segments, peer)
    has_algorithms = SR in peer.algorithm_setup_types
    hops = []
    for segment in segments:
        if (label := segment["label"]) is not None:
            is_prefix_sid = has_algorithms and "node" in segment
            algorithm = segment.get("algorithm", 0) if is_prefix_sid else None
            hops.append(_build_label_hop(label, algorithm))
        elif peer.resolves_nai and not segment.get("algorithm"):
            hops.append(Hop(_build_nai(snapshot, segment, version), None, True))
        else:
            raise NmmcpError(NO_SIDS_MESSAGE)
    return tuple(hops)


def _build_srv6_hops(snapshot: Snapshot, segments: Sequence[Segment], peer: Open) -> Hops:
    """The SIDs are uncompressed: the head-end packs them by their structure (RFC 9800 8)."""
    if SRV6 not in peer.setup_types:
        raise NmmcpError(NO_SRV6_MESSAGE)
    sids = []
    for segment in segments:
        if (sid := find_srv6_sid(snapshot, segment)) is None:
            raise NmmcpError(f"no router advertises the SID {segment.get('sid')}")
        sids.append(sid)
    return tuple(
        Hop(
            is_segment=True,
            is_srv6=True,
            srv6_sid=sid.sid,
            algorithm=sid.algorithm if SRV6 in peer.algorithm_setup_types else None,
            behavior=sid.behavior,
            structure=sid.structure,
        )
        for sid in sids
    )


def _build_nai(snapshot: Snapshot, segment: Segment, version: int) -> tuple[Address, ...]:
    network = snapshot.network
    if "node" in segment:
        return (get_router_address(network, segment["node"], version),)
    link = network.links[segment["link"]]
    remote_address = _get_remote_address(network, link, version)
    is_interface = remote_address in parse_addresses(link.dst_addresses)
    if not is_interface and list_parallel_links(snapshot, link):
        raise AmbiguousHopError(link.id)
    local_address = _get_address(network, link.src, link.src_addresses, remote_address.version)
    if local_address.version != remote_address.version:
        raise NmmcpError(f"the ends of {format_value(link.id)} have no IP version in common")
    return local_address, remote_address


def get_router_address(network: Network, node: str, version: int) -> Address:
    return _get_address(network, node, (), version)


def _get_remote_address(network: Network, link: Link, version: int) -> Address:
    return _get_address(network, link.dst, link.dst_addresses, version)


def _get_address(network: Network, node: str, interface: tuple[str, ...], version: int) -> Address:
    return _build_address_hop(node, network.nodes[node].addresses, interface, version).addresses[0]


class RouteReader:
    """Resolves explicit and recorded routes against one snapshot."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._network = snapshot.network
        self._address_index = get_address_index(snapshot.network)

    def resolve_path(
        self, src: str, hops: Hops, preferred_links: Sequence[str] = ()
    ) -> tuple[str, ...] | None:
        """Return one path that `hops` allow, choosing `preferred_links` among parallel links."""
        if not all(hop.is_segment for hop in hops):
            return self._resolve_address_hops(src, hops, preferred_links)
        if (segments := self.resolve_segments(src, hops, preferred_links)) is None:
            return None
        branches = expand_segments(self._snapshot, src, segments)
        return branches.path if branches else None

    def resolve_all_links(self, src: str, hops: Hops) -> Collection[str]:
        """Return every link that `hops` forward over, or none if they cannot be resolved."""
        if not all(hop.is_segment for hop in hops):
            return self._resolve_address_hops(src, hops, ()) or ()
        segments = self.resolve_segments(src, hops, ())
        branches = expand_segments(self._snapshot, src, segments) if segments else None
        return branches.links if branches else ()

    def resolve_actual_links(self, src: str, report: Report) -> Collection[str]:
        """Return the links of the report's RRO or, failing that, of its ERO."""
        recorded_links = self.resolve_all_links(src, report.recorded_hops)
        return recorded_links or self.resolve_all_links(src, report.hops)

    def resolve_segments(
        self, current_node: str, hops: Hops, preferred_links: Sequence[str]
    ) -> list[Segment] | None:
        segments: list[Segment] = []
        if hops and hops[0].is_srv6:
            hops = tuple(unpacked for hop in hops for unpacked in self._unpack_hop(hop))
        for index, hop in enumerate(hops, 1):
            decoded = self._decode_segment(current_node, hop, preferred_links)
            if not decoded and index == len(hops):
                decoded = self._decode_peering_sid(current_node, hop)
            if not decoded:
                return None
            segments += decoded
            if "link" in (last := decoded[-1]):
                current_node = self._network.links[last["link"]].dst
            elif "node" in last:
                current_node = last["node"]
            elif index < len(hops):
                return None  # The route continues in a network that is not known.
        return segments

    def _unpack_hop(self, hop: Hop) -> list[Hop]:
        if hop.srv6_sid is None:
            return [hop]
        return [
            replace(hop, srv6_sid=sid) for sid in unpack_container(self._snapshot, hop.srv6_sid)
        ]

    def _decode_segment(
        self, current_node: str, hop: Hop, preferred_links: Sequence[str]
    ) -> list[Segment] | None:
        snapshot = self._snapshot
        if hop.srv6_sid:
            return read_srv6_sids(snapshot, current_node, [hop.srv6_sid])
        label = hop.label
        if hop.sid_index is not None and len(hop.addresses) != 2:
            srgb_base = self._network.nodes[current_node].srgb_base
            label = None if srgb_base is None else srgb_base + hop.sid_index
        if label is not None:
            return read_labels(snapshot, current_node, [label])
        segment: Segment
        if len(hop.addresses) == 2:
            link = self._find_link_to(current_node, hop.addresses[1], preferred_links)
            if link is None:
                return None
            segment = {"link": link.id}
        elif hop.addresses and (node := self._address_index.owners.get(hop.addresses[0])):
            segment = {"node": node}
        else:
            return None
        if hop.is_srv6 or hop.algorithm:
            dataplane: Dataplane = "srv6" if hop.is_srv6 else "mpls"
            return resolve_sids(snapshot, current_node, [segment], hop.algorithm or 0, dataplane)
        return [build_segment(segment, None)]

    def _decode_peering_sid(self, current_node: str, hop: Hop) -> list[Segment] | None:
        if hop.srv6_sid:  # It leads to its router from anywhere.
            topology = self._snapshot.get_plane(PlaneKey(0, "srv6")).topology
            current_node = topology.find_locator_owner(hop.srv6_sid) or current_node
        for peer in self._network.nodes[current_node].bgp_peers:
            if hop.label is not None and hop.label == peer.sid:
                return [{"peer": peer.address, "label": hop.label}]
            for sid in peer.srv6_sids:
                if hop.srv6_sid == sid.sid:
                    return [build_segment({"peer": peer.address}, sid.sid, sid.algorithm)]
        return None

    def _resolve_address_hops(
        self, current_node: str, hops: Hops, preferred_links: Sequence[str]
    ) -> tuple[str, ...] | None:
        links = []
        for hop in hops:
            # The router chooses the path to a loose hop.
            if len(hop.addresses) != 1 or hop.is_loose:
                return None
            if self._address_index.owners.get(hop.addresses[0]) == current_node:
                continue  # Some routers also list their own or a local interface address.
            if (
                link := self._find_link_to(current_node, hop.addresses[0], preferred_links)
            ) is None:
                return None
            links.append(link.id)
            current_node = link.dst
        return tuple(links)

    def _find_link_to(
        self, current_node: str, address: Address, preferred_links: Sequence[str]
    ) -> Link | None:
        owner = self._address_index.owners.get(address)
        return max(
            (link for link in self._list_outgoing_links(current_node) if link.dst == owner),
            key=lambda link: (
                address in parse_addresses(link.dst_addresses),
                link.id in preferred_links,
                link.up,
            ),
            default=None,
        )

    def _list_outgoing_links(self, node: str) -> list[Link]:
        snapshot = self._snapshot
        links = self._network.links
        slots = snapshot.outgoing[snapshot.node_numbers[node]]
        candidates = (links.get(snapshot.link_ids[number]) for number, _ in slots)
        return [link for link in candidates if link and link.src == node]
