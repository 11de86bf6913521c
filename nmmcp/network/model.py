"""The immutable network snapshot."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error
from nmmcp.network import names
from nmmcp.network.planes import (
    BgpPeer,
    FlexAttributes,
    FlexDefinition,
    FlexParticipation,
    Origin,
    RsvpAttributes,
    Srlg,
    Srv6Node,
    Srv6Sid,
)

HOPS = "hops"


@dataclass(frozen=True, slots=True)
class Node:
    id: str
    lat: float | None = None
    lon: float | None = None
    up: bool = True
    addresses: tuple[str, ...] = ()
    """The node's IP addresses, starting with its router id."""
    sid_index: int | None = None
    srgb_base: int | None = None
    max_sid_depth: int | None = None
    srgb_size: int | None = None
    name: str | None = None
    aliases: tuple[str, ...] = ()
    """The node's former ids, after two nodes were identified as one router."""
    drained: bool = False
    """Computed paths do not transit the node, but IGP routes still do."""
    overload: bool = False
    """Neither computed paths nor IGP routes transit the node."""
    overload_areas: tuple[str, ...] = ()
    """The areas in which the overload bit is set, if it is not set in all of them."""
    origins: tuple[Origin, ...] | None = None
    """The advertisements of the node SID.

    None means that only the node advertises it, in each of its areas. An empty tuple means that the
    SID's routes are unknown.
    """
    asn: int | None = None
    flex_definitions: tuple[FlexDefinition, ...] = ()
    flex_algorithms: tuple[FlexParticipation, ...] = ()
    srv6: Srv6Node | None = None
    bgp_peers: tuple[BgpPeer, ...] = ()
    ipv6_overload_areas: tuple[str, ...] | None = None
    """The areas in whose IPv6 topology the node is overloaded. None means as for IPv4."""

    @property
    def carries_transit(self) -> bool:
        return not (self.drained or self.overload)


@dataclass(frozen=True, slots=True)
class Link:
    """A directed link. `capacity` is None if unlimited. `twin` is the reverse link's id."""

    id: str
    src: str
    dst: str
    metrics: Mapping[str, float] = field(default_factory=dict)
    capacity: float | None = None
    groups: tuple[str, ...] = ()
    srlgs: tuple[Srlg, ...] = ()
    up: bool = True
    twin: str | None = None
    src_addresses: tuple[str, ...] = ()
    dst_addresses: tuple[str, ...] = ()
    sid: int | None = None
    """The MPLS label of the link's adjacency SID."""
    drained: bool = False
    """Computed paths do not use the link, but IGP routes still do."""
    lan: str | None = None
    """The id of the link's LAN. A LAN has one link for each ordered pair of its routers."""
    areas: Mapping[str, float | None] | None = None
    """The link's cost in each IGP area that contains it. A cost of None means the metric igp.

    If `areas` is None, a link that has the metric igp is in the area named "default".
    """
    ipv6_areas: Mapping[str, float | None] | None = None
    """Like `areas`, for the IPv6 topology that SRv6 follows. None means the same as `areas`."""
    flooding_areas: tuple[str, ...] = ()
    """The areas whose advertisements cross the link, although their SPF does not use it."""
    flex: FlexAttributes | None = None
    """None means that flexible algorithms use the link's own delay, te, groups and SRLGs."""
    srv6_sids: tuple[Srv6Sid, ...] = ()
    """The link's End.X SIDs."""
    ipv6_flex: FlexAttributes | None = None
    """Like `flex`, for the IPv6 topology. None means the same as `flex`."""
    rsvp: RsvpAttributes | None = None
    """None means that RSVP-TE uses the link's own groups and SRLGs."""

    @property
    def lans(self) -> tuple[str, ...]:
        return () if self.lan is None else (self.lan,)

    @property
    def applications(self) -> tuple[str, ...]:
        """Those of `flex`, `ipv6_flex` and `rsvp` that can change what a request matches."""
        if not (self.flex or self.ipv6_flex or self.rsvp):
            return ()
        names = [
            name
            for name, flex in {"flex": self.flex, "ipv6_flex": self.ipv6_flex}.items()
            if flex and ({*flex.groups} - {*self.groups} or {*flex.srlgs} - {*self.srlgs})
        ]
        has_rsvp_tags = self.rsvp and (self.rsvp.groups or self.rsvp.srlgs)
        return (*names, "rsvp") if has_rsvp_tags else tuple(names)

    def is_twin_of(self, other: Link | None) -> bool:
        return (
            other is not None
            and self.twin == other.id
            and self.id == other.twin
            and self.src == other.dst
            and self.dst == other.src
        )


@dataclass(frozen=True, repr=False)
class Network:
    """Nodes and links by id, in file order. `notes` lists what the reader derived or dropped."""

    nodes: Mapping[str, Node] = field(default_factory=dict)
    links: Mapping[str, Link] = field(default_factory=dict)
    notes: tuple[str, ...] = field(default=(), compare=False)
    node_keys: Mapping[str, Hashable] = field(default_factory=dict, compare=False, kw_only=True)
    """By id, the program's own object for each node that it does not name by a string."""

    @cached_property
    def metrics(self) -> tuple[str, ...]:
        """The metrics that any link has, sorted, and then the built-in `hops`."""
        return (*sorted({name for link in self.links.values() for name in link.metrics}), HOPS)

    @cached_property
    def owners(self) -> names.Owners:
        """For each alias, host name and address, the ids of the nodes that have it."""
        return names.build_owner_index(self.nodes.values())

    @cached_property
    def srlgs(self) -> Mapping[Srlg, list[str]]:
        """For each shared-risk group, the ids of its links."""
        groups: dict[Srlg, list[str]] = {}
        for link in self.links.values():
            for srlg in link.srlgs:
                groups.setdefault(srlg, []).append(link.id)
        return groups

    @cached_property
    def egress_routers(self) -> Mapping[str, list[str]]:
        """For the session address of each external BGP peer, the ids of the nodes that have it."""
        routers: dict[str, list[str]] = {}
        for node in self.nodes.values():
            for address in {peer.address for peer in node.bgp_peers} if node.bgp_peers else ():
                routers.setdefault(address, []).append(node.id)
        return routers

    def is_link_up(self, link: Link) -> bool:
        """Return whether `link` and both of its end nodes are up. Drains are not considered."""
        return link.up and self.nodes[link.src].up and self.nodes[link.dst].up

    def get_up_link(self, link_id: str) -> Link | None:
        """Return the link `link_id` if it exists and `is_link_up` holds for it, or else None."""
        link = self.links.get(link_id)
        return link if link is not None and self.is_link_up(link) else None

    def collect_host_names(self) -> dict[str, str]:
        """Return the host name of each node that has one, by id."""
        return {node.id: node.name for node in self.nodes.values() if node.name}

    def find(self, name: str) -> str | None:
        """Return the id of the node called `name`, or None.

        An id takes precedence over an alias, and an alias over a host name or address. Raise
        `NmmcpError` if `name` is ambiguous.
        """
        if name in self.nodes:
            return name
        ids = (
            node_id
            for spelling in names.list_spellings(name)
            for node_id in self.owners.get(spelling, ())
        )
        return names.select_node_id(name, map(self.nodes.__getitem__, ids))

    def node_id(self, field: str, name: str) -> str:
        """Return the id of the node called `name`, or raise an error located at `field`."""
        try:
            if (node_id := self.find(name)) is None:
                raise build_unknown_name_error(
                    "node", name, chain(self.nodes, self.owners), ErrorCode.UNKNOWN_NODE
                )
        except NmmcpError as error:
            raise error.at(field) from None
        return node_id

    def __repr__(self) -> str:
        return f"<Network of {len(self.nodes)} nodes and {len(self.links)} links>"
