"""Translates PCEP constraints into routing options."""

from collections.abc import Collection
from math import inf
from typing import Any

from nmmcp.errors import NmmcpError
from nmmcp.network.model import HOPS
from nmmcp.network.planes import FLEX_ALGORITHMS
from nmmcp.routing.request import SEGMENT_OPTIONS, read_request
from nmmcp.routing.snapshot import Snapshot
from nmmcpd.southbound.pcep.addresses import get_address_index, parse_addresses
from nmmcpd.southbound.pcep.codec import (
    get_float32_upper_bound,
)
from nmmcpd.southbound.pcep.hops import Hops
from nmmcpd.southbound.pcep.messages import MAX_SID_DEPTH, RSVP, SR, SRV6, Ends, Open
from nmmcpd.southbound.pcep.objects import (
    MIN_DELAY,
    SID_DEPTH,
    Constraints,
    Exclusion,
    SrAlgorithm,
)
from nmmcpd.southbound.pcep.routes import (
    NO_SIDS_MESSAGE,
    ZERO_MSD_MESSAGE,
)

PCE_UNAVAILABLE = 1
_UNKNOWN_DESTINATION = 2
_UNKNOWN_SOURCE = 4
_XRO_INTERFACE = 0
_XRO_SRLG = 2
_AFFINITIES = ("exclude_any", "include_any", "include_all")
_EXCLUSIONS = ("exclude_nodes", "exclude_links", "exclude_srlgs")
_AVOIDANCES = ("avoid_nodes", "avoid_links", "avoid_srlgs")
CONSTRAINT_BY_OPTION = dict.fromkeys(
    (*_AFFINITIES, "flex_algorithm"), "affinities"
) | dict.fromkeys(_EXCLUSIONS, "exclusions")


class UnsatisfiableError(NmmcpError):
    """The request is infeasible without a search. `vector` has the NO-PATH-VECTOR flags."""

    def __init__(self, reason: str, conflict: Collection[str] = (), vector: int = 0) -> None:
        super().__init__(reason)
        self.conflict = conflict
        self.vector = vector


def build_route_options(
    snapshot: Snapshot,
    ends: Ends,
    setup_type: int,
    constraints: Constraints,
    peer: Open,
    with_optional: bool = False,
) -> dict[str, Any]:
    """Return the routing options. `with_optional` also applies an XRO's optional exclusions."""
    if not snapshot.network.nodes:
        raise UnsatisfiableError("there is no topology yet", vector=PCE_UNAVAILABLE)
    owners = get_address_index(snapshot.network).owners
    src, dst = map(owners.get, ends)
    options: dict[str, Any] = {"src": src}
    if dst is not None:
        options["dst"] = dst
    elif setup_type != RSVP and str(ends[1]) in snapshot.network.egress_routers:
        options["egress_peer"] = dst = str(ends[1])
    if src is None or dst is None:
        vector = _UNKNOWN_SOURCE * (src is None) | _UNKNOWN_DESTINATION * (dst is None)
        raise UnsatisfiableError(f"no node has the address {ends[src is not None]}", vector=vector)
    bounds: dict[str, float] = {}
    for name, maximum in constraints.bounds.items():
        if name != SID_DEPTH:
            metric_name = resolve_metric(snapshot, name, setup_type)
            bounds[metric_name] = min(
                get_float32_upper_bound(maximum), bounds.get(metric_name, inf)
            )
    if "loss" in bounds:
        bounds["loss"] = min(1.0, bounds["loss"] / 100)
    if missing_metrics := [name for name in bounds if name not in snapshot.metrics]:
        raise UnsatisfiableError(f"no link has the metric {missing_metrics[0]}", missing_metrics)
    if setup_type == SRV6:
        options["dataplane"] = "srv6"
    if algorithm := _choose_algorithm(snapshot, options, setup_type, constraints.algorithm):
        options["flex_algorithm"] = algorithm  # Its definition has the objective (RFC 9933).
    else:
        options["minimize"] = _choose_objective(snapshot, constraints, setup_type)
    options["bounds"] = bounds
    options["bandwidth"] = constraints.bits_per_second
    for option, mask in zip(_AFFINITIES, constraints.affinities, strict=True):
        if mask:
            options[option] = [f"bit{bit}" for bit in range(32) if mask >> bit & 1]
    if excluded := [
        exclusion for exclusion in constraints.excluded if exclusion.is_required or with_optional
    ]:
        options |= _translate_xro(snapshot, excluded, _EXCLUSIONS)
    if constraints.included:
        options["via"], off_route_links = _translate_iro(snapshot, src, constraints.included)
        options["exclude_links"] = [*options.get("exclude_links", ()), *off_route_links]
    if setup_type == SR and not snapshot.has_sids and not peer.resolves_nai:
        raise UnsatisfiableError(NO_SIDS_MESSAGE)
    if setup_type != RSVP:
        sid_depth = _get_max_label_count(snapshot, src, peer) if setup_type == SR else None
        if SID_DEPTH in constraints.bounds:
            sid_depth = int(min(constraints.bounds[SID_DEPTH], sid_depth or MAX_SID_DEPTH))
            if sid_depth == 0:
                raise UnsatisfiableError("no path has a SID depth of 0", [SID_DEPTH])
        options["segments"] = True
        options[SID_DEPTH] = sid_depth
        # Traffic on another branch would use bandwidth that is not reserved.
        options["single_branch"] = constraints.bandwidth > 0
    return options


def build_avoidance_options(snapshot: Snapshot, constraints: Constraints) -> dict[str, list[Any]]:
    """Return an XRO's optional exclusions as soft ones."""
    optional = [exclusion for exclusion in constraints.excluded if not exclusion.is_required]
    return _translate_xro(snapshot, optional, _AVOIDANCES) if optional else {}


def _get_max_label_count(snapshot: Snapshot, head_end: str, peer: Open) -> int | None:
    """Return the lower of the MSD in the IGP and the MSD of the session."""
    depths = snapshot.network.nodes[head_end].max_sid_depth, peer.sid_depth
    if 0 in depths:
        raise UnsatisfiableError(ZERO_MSD_MESSAGE)
    return min(filter(None, depths), default=None)


def _choose_algorithm(
    snapshot: Snapshot, options: dict[str, Any], setup_type: int, requested: SrAlgorithm | None
) -> int:
    """Return 0 if `requested` is unusable and not strict. `options` have the ends and dataplane."""
    if requested is None or requested.number == 0:
        return 0
    if setup_type == RSVP or requested.number not in FLEX_ALGORITHMS:
        reason = f"the SR algorithm {requested.number} is not supported for this LSP"
    else:
        try:
            options = options | {"flex_algorithm": requested.number}
            read_request(snapshot, options, extra_options=SEGMENT_OPTIONS)
        except NmmcpError as error:
            reason = str(error)
        else:
            return requested.number
    if requested.is_strict:
        raise UnsatisfiableError(reason, ["flex_algorithm"])
    return 0


def resolve_metric(snapshot: Snapshot, name: str, setup_type: int) -> str:
    """Use `igp` for `te` if no link has `te`. If only some lack it, `with_default_te` applies."""
    if name == MIN_DELAY:
        return snapshot.get_flex_metric_name("min_delay", "srv6" if setup_type == SRV6 else "mpls")
    is_absent = name == "te" and name not in snapshot.metrics and "igp" in snapshot.metrics
    return "igp" if is_absent else name


def _translate_iro(snapshot: Snapshot, src: str, hops: Hops) -> tuple[list[str], list[str]]:
    """Return an IRO's waypoints, and the links to exclude so that its strict hops are followed."""
    owners = get_address_index(snapshot.network).owners
    links = snapshot.network.links
    visited = [src]
    excluded_links = list[str]()
    for hop in hops:
        address = hop.addresses[0]
        current_node = visited[-1]
        if (node := owners.get(address)) is None:
            raise UnsatisfiableError("no node has the address of an included hop", ["via"])
        if not hop.is_loose:
            # Do not exclude reverse links: that would also exclude their twins on the path.
            attached = map(links.__getitem__, snapshot.list_incident_links(current_node))
            outgoing = [
                link for link in attached if link.src == current_node and link.dst not in visited
            ]
            addressed_links = [
                link
                for link in outgoing
                if address in parse_addresses(link.src_addresses + link.dst_addresses)
            ]
            if node != current_node or addressed_links:  # Otherwise the hop names the current node.
                allowed = addressed_links or [link for link in outgoing if link.dst == node]
                excluded_links += [link.id for link in outgoing if link not in allowed]
            if len(addressed_links) == 1:  # A local interface address identifies its link.
                node = addressed_links[0].dst
        if node != current_node:
            visited.append(node)
    return visited[1:], excluded_links


def _choose_objective(snapshot: Snapshot, constraints: Constraints, setup_type: int) -> str:
    if (
        constraints.minimize
        and (name := resolve_metric(snapshot, constraints.minimize, setup_type)) in snapshot.metrics
    ):
        return name
    if constraints.must_minimize:
        raise UnsatisfiableError(f"no link has the metric {constraints.minimize}", ["minimize"])
    complete_metrics = (
        name
        for name in ("igp", "te")
        if name in snapshot.metrics and name not in snapshot.missing_metric_counts
    )
    return next(complete_metrics, HOPS)


def _translate_xro(
    snapshot: Snapshot, excluded: list[Exclusion], option_names: tuple[str, str, str]
) -> dict[str, list[Any]]:
    """`option_names` are those for nodes, links and SRLGs."""
    index = get_address_index(snapshot.network)
    nodes = set[str]()
    links = set[str]()
    srlgs = set[int | str]()
    for resource, attribute, _ in set(excluded):
        if isinstance(resource, int):
            srlgs.update(
                (resource, str(resource)) if str(resource) in snapshot.tags.srlgs else (resource,)
            )
            continue
        for address in index.list_addresses_in(resource):
            attached = index.interfaces.get(address, [])
            if not attached or attribute not in (_XRO_INTERFACE, _XRO_SRLG):
                nodes.add(index.owners[address])
                continue
            links.update(attached)
            if attribute == _XRO_SRLG:
                srlgs.update(
                    srlg for link in attached for srlg in snapshot.network.links[link].srlgs
                )
    return dict(zip(option_names, (list(nodes), list(links), list(srlgs)), strict=True))
