"""Requests that end at an external BGP peer (RFC 9086), which several egress routers may have.

`read_request` leaves the destination of such a request open. A search runs on a bound request,
which has one egress router as its destination, and that router's peering SID.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import StrEnum

from nmmcp.api.results import Answer, Segment
from nmmcp.network.model import Node
from nmmcp.routing.constraints import add_unordered_waypoints, apply_constraints
from nmmcp.routing.request import Request
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.sids import build_segment


class EgressFault(StrEnum):
    """Why a request has no path to its egress peer."""

    NO_EGRESS = "no path leads to the peer {peer}: {causes}"
    NO_PATH = "by {node}, {reason}"
    DOWN = "{node} is down"
    DRAINED = "{node} is drained"
    OVERLOADED = "{node} has the overload bit set"
    NO_PEERING_SID = "{node} has no {dataplane} SID for it"


def list_bound_requests(snapshot: Snapshot, request: Request) -> list[Request]:
    """Return `request` for each usable egress router, or `request` alone if it has a `dst`."""
    if request.has_destination:
        return [request]
    routers = _list_egress_routers(snapshot, request)
    return [bound for router in routers if (bound := _bind_request(snapshot, request, router))]


def bind_request_to_path(
    snapshot: Snapshot, request: Request, link_ids: Sequence[str]
) -> Request | None:
    """Return `request` with the egress router and the order of waypoints that `link_ids` have.

    Return None if they end at no usable egress router.
    """
    bound = _bind_to_last_router(snapshot, request, link_ids)
    if bound is None or not bound.has_unordered_via:
        return bound
    links = filter(None, map(snapshot.network.links.get, link_ids))
    indexes = {snapshot.node_numbers[link.dst]: index for index, link in enumerate(links)}
    via = sorted(bound.query.via, key=lambda node: indexes.get(node, -1))
    return replace(bound, query=bound.query._replace(via=via), has_unordered_via=False)


def _bind_to_last_router(
    snapshot: Snapshot, request: Request, link_ids: Sequence[str]
) -> Request | None:
    if request.has_destination:
        return request
    network = snapshot.network
    if not link_ids:
        return _bind_request(snapshot, request, network.nodes[snapshot.node_ids[request.query.src]])
    if (last_link := network.links.get(link_ids[-1])) is None:
        return None
    return _bind_request(snapshot, request, network.nodes[last_link.dst])


def merge_failures(snapshot: Snapshot, request: Request, failures: Mapping[int, Answer]) -> Answer:
    """Return the answer for `request`, given each usable egress router's answer without a path.

    The other fields are those of an undecided router, or else of the first with a near miss.
    """
    causes = [
        EgressFault.NO_PATH.format(node=snapshot.node_ids[router], reason=failure["reason"])
        for router, failure in failures.items()
    ]
    causes += (
        refusal.format(node=router.id, dataplane=request.dataplane)
        for router in _list_egress_routers(snapshot, request)
        if (refusal := _find_refusal(snapshot, request, router))
    )
    no_router = Answer(
        status="infeasible",
        version=snapshot.version,
        stage="check",
        reason_code="no_usable_path",
        conflict=["egress_peer"],
    )
    answer = min(
        failures.values(),
        key=lambda failure: (failure["status"] != "unknown", "nearest" not in failure),
        default=no_router,
    ).copy()
    least: dict[str, float] = {}
    for failure in failures.values():
        for metric, total in failure.get("least", {}).items():
            least[metric] = min(total, least.get(metric, total))
    if least and answer["status"] == "infeasible":
        answer["least"] = least
    answer["reason"] = EgressFault.NO_EGRESS.format(
        peer=request.egress_peer, causes="; ".join(causes)
    )
    return answer


def _list_egress_routers(snapshot: Snapshot, request: Request) -> list[Node]:
    network = snapshot.network
    return [network.nodes[node_id] for node_id in network.egress_routers[request.egress_peer or ""]]


def _bind_request(snapshot: Snapshot, request: Request, router: Node) -> Request | None:
    if _find_refusal(snapshot, request, router):
        return None
    query = request.query._replace(dst=snapshot.node_numbers[router.id])
    # The egress router may be one of the waypoints.
    if request.has_unordered_via:
        query = add_unordered_waypoints(query, query.via)
    elif via := request.constraints.get("via"):
        ordered = apply_constraints(snapshot, query, {"via": via})
        banned_nodes = [*query.banned_nodes, *ordered.banned_nodes]
        query = query._replace(via=ordered.via, banned_nodes=banned_nodes)
    return replace(request, query=query, peering_segment=_find_peering_segment(request, router))


def _find_refusal(snapshot: Snapshot, request: Request, router: Node) -> EgressFault | None:
    """Traffic to a peer is transit traffic for the egress router, unless that is the head-end."""
    if not router.up:
        return EgressFault.DOWN
    if not router.carries_transit and snapshot.node_numbers[router.id] != request.query.src:
        return EgressFault.DRAINED if router.drained else EgressFault.OVERLOADED
    return None if _find_peering_segment(request, router) else EgressFault.NO_PEERING_SID


def _find_peering_segment(request: Request, router: Node) -> Segment | None:
    """In SRv6, prefer a SID of the requested algorithm to one of algorithm 0."""
    peers = [peer for peer in router.bgp_peers if peer.address == request.egress_peer]
    if request.dataplane == "mpls":
        labelled = (peer for peer in peers if peer.sid is not None)
        return next((Segment(peer=peer.address, label=peer.sid) for peer in labelled), None)
    for algorithm in (request.flex_algorithm, 0):
        for peer in peers:
            for sid in peer.srv6_sids:
                if sid.algorithm == algorithm:
                    return build_segment({"peer": peer.address}, sid.sid, sid.algorithm)
    return None
