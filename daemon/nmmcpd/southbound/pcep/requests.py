"""Answers one path request, and encodes the result as a PCRep."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from struct import pack
from time import monotonic
from typing import Any, NamedTuple

from nmmcp.api.results import Answer, Path
from nmmcp.engine.budget import Budget
from nmmcp.forwarding.state import PlaneKey
from nmmcp.routing.default_te import apply_default_te_metric, needs_default_te_engine
from nmmcp.routing.quick import QUICK_SECONDS, try_quick_answer
from nmmcp.routing.request import SEGMENT_OPTIONS, Request, read_request
from nmmcp.routing.route import find_route, route
from nmmcp.routing.snapshot import Snapshot
from nmmcpd.southbound.pcep.addresses import has_address_index
from nmmcpd.southbound.pcep.associations import build_echoed_associations
from nmmcpd.southbound.pcep.codec import (
    MessageType,
    ObjectClass,
    PcepObject,
    TlvType,
    encode_message,
    encode_tlv,
)
from nmmcpd.southbound.pcep.hops import build_ero
from nmmcpd.southbound.pcep.messages import RSVP, SRV6, Open, PathRequest
from nmmcpd.southbound.pcep.objects import (
    MIN_DELAY,
    MINIMUM_COST_PATH,
    SID_DEPTH,
    build_metric,
)
from nmmcpd.southbound.pcep.options import (
    CONSTRAINT_BY_OPTION,
    PCE_UNAVAILABLE,
    UnsatisfiableError,
    build_avoidance_options,
    build_route_options,
    resolve_metric,
)
from nmmcpd.southbound.pcep.routes import (
    AmbiguousHopError,
    build_address_hops,
    build_segment_hops,
    check_unambiguous,
    list_links_with_avoided_parallel,
)

_UNSATISFIED_CONSTRAINTS_FLAG = 0x8000
# Echoed with the I flag if ignored. An OF in a reply would mean that it was applied.
_ECHOED_CLASSES = (ObjectClass.METRIC, ObjectClass.BU)


class Reply(NamedTuple):
    data: bytes
    links: Sequence[str] | None = None
    """None for NO-PATH."""


type PathFinder = Callable[[Snapshot, PathRequest, dict[str, Any]], Answer]


class _NotQuickError(Exception):
    """The fast path declined the request, or did not finish before the deadline."""


def answer_request(snapshot: Snapshot, request: PathRequest, budget: Budget) -> Reply:
    """Raise NmmcpError if a search limit is exceeded, or the path cannot be encoded."""
    snapshot = apply_default_te_metric(snapshot)
    find_path = partial(_find_path, budget=budget)
    reply = _compute_reply(snapshot, request, find_path)
    algorithm = request.constraints.algorithm
    if reply.links is None and algorithm and algorithm.number and not algorithm.is_strict:
        relaxed = request._replace(constraints=replace(request.constraints, algorithm=None))
        return _compute_reply(snapshot, relaxed, find_path)
    return reply


def try_quick_reply(snapshot: Snapshot, request: PathRequest) -> Reply | None:
    """Return the reply of `answer_request`, or None if that could block the event loop."""
    constraints = request.constraints
    # Each of these may need a pass over the whole network.
    if (
        request.setup_type == SRV6
        or constraints.excluded
        or constraints.included
        or (constraints.algorithm and constraints.algorithm.number)
        or MIN_DELAY in (constraints.minimize, *constraints.bounds, *constraints.computed)
        or not has_address_index(snapshot.network)
        or needs_default_te_engine(snapshot)
    ):
        return None
    find_path = partial(_find_path_quickly, deadline=monotonic() + QUICK_SECONDS)
    try:
        return _compute_reply(apply_default_te_metric(snapshot), request, find_path)
    except _NotQuickError:
        return None


def _find_path_quickly(
    snapshot: Snapshot, _: PathRequest, options: dict[str, Any], deadline: float
) -> Answer:
    answer: Answer | None = try_quick_answer(snapshot, "route", options, deadline)
    if answer is None:
        raise _NotQuickError
    return answer


def build_request(snapshot: Snapshot, options: dict[str, Any], peer: Open) -> Request:
    """Read `options`, and add the SRv6 MSD of the session, for which there is no option."""
    request = read_request(snapshot, options, extra_options=SEGMENT_OPTIONS)
    request.max_containers = peer.max_containers
    return request


def _find_path(
    snapshot: Snapshot, request: PathRequest, options: dict[str, Any], budget: Budget
) -> Answer:
    if request.setup_type != SRV6 or request.peer.max_containers is None:
        return route(snapshot, options, budget)
    limited = build_request(snapshot, options, request.peer)
    return find_route(snapshot, limited, budget.limit_to(limited.budget_seconds))


def _compute_reply(snapshot: Snapshot, request: PathRequest, find_path: PathFinder) -> Reply:
    constraints = request.constraints
    try:
        options = build_route_options(
            snapshot, request.ends, request.setup_type, constraints, request.peer
        )
    except UnsatisfiableError as unmet_error:
        return build_no_path_reply(request, unmet_error.conflict, unmet_error.vector)
    options |= (avoidance_options := build_avoidance_options(snapshot, constraints))
    while (answer := find_path(snapshot, request, options))["status"] == "found":
        if avoidance_options and request.setup_type == RSVP:
            links = answer["path"]["links"]
            hops = build_address_hops(snapshot.network, links, request.ends[1].version)
            search_request = read_request(snapshot, options)
            if ambiguous := list_links_with_avoided_parallel(snapshot, search_request, links, hops):
                options["avoid_links"] += ambiguous
                continue
        try:
            return build_path_reply(snapshot, request, options, answer["path"])
        except AmbiguousHopError as error:
            options["exclude_links"] = [*options.get("exclude_links", ()), error.link]
    if answer["status"] == "unknown":
        return build_no_path_reply(request, vector=PCE_UNAVAILABLE)
    conflict = set(answer.get("conflict", ()))
    conflict.update(
        name
        for name in constraints.bounds
        if resolve_metric(snapshot, name, request.setup_type) in conflict
    )
    if "exclude_links" in conflict and any(not hop.is_loose for hop in constraints.included):
        conflict.add("via")
    return build_no_path_reply(request, conflict, sid_depth=options.get(SID_DEPTH))


def build_no_path_reply(
    request: PathRequest,
    conflict: Collection[str] = (),
    vector: int = 0,
    sid_depth: int | None = None,
) -> Reply:
    names = {CONSTRAINT_BY_OPTION.get(name, name) for name in conflict}
    unsatisfied_objects = [
        pcep_object for name, pcep_object in request.constraints.sources if name in names
    ]
    if SID_DEPTH in names and SID_DEPTH not in request.constraints.bounds and sid_depth:
        unsatisfied_objects.append(build_metric(SID_DEPTH, sid_depth, is_bound=True))
    body = pack("!xHx", _UNSATISFIED_CONSTRAINTS_FLAG if unsatisfied_objects else 0)
    if vector:
        body += encode_tlv(TlvType.NO_PATH_VECTOR, pack("!I", vector))
    return Reply(
        encode_message(
            MessageType.PCREP,
            [request.rp, PcepObject(ObjectClass.NO_PATH, body), *unsatisfied_objects],
        )
    )


def _build_definition_metric(
    snapshot: Snapshot, request: PathRequest, options: dict[str, Any], totals: dict[str, float]
) -> list[PcepObject]:
    """Return the path's total in the metric of its algorithm (RFC 9933, section 5.2.2)."""
    plane = snapshot.get_plane(
        PlaneKey(options["flex_algorithm"], options.get("dataplane", "mpls"))
    )
    return [
        build_metric(metric, totals[name], False)
        for metric in plane.topology.usable_metrics
        if (name := snapshot.get_flex_metric_name(metric, plane.key.dataplane)) in totals
    ]


def build_path_reply(
    snapshot: Snapshot,
    request: PathRequest,
    options: dict[str, Any],
    path: Path,
    is_exact: bool = False,
    is_disjoint: bool = False,
) -> Reply:
    """Build the PCRep for `path`.

    With `is_exact`, no parallel link may substitute for one of its links.
    """
    constraints = request.constraints
    version = request.ends[1].version
    totals = dict(path["metrics"])
    if request.setup_type != RSVP:
        hops = build_segment_hops(snapshot, path["segments"], version, request.peer)
        totals[SID_DEPTH] = len(hops)
    else:
        hops = build_address_hops(snapshot.network, path["links"], version)
        check_unambiguous(
            snapshot,
            partial(read_request, snapshot, options),
            path["links"],
            hops,
            is_exact or constraints.bandwidth > 0,
        )
    objects = [request.rp]
    if request.associations:
        objects += build_echoed_associations(request.associations, is_disjoint)
    objects.append(build_ero(hops))
    if request.must_supply_objective:
        objects += constraints.list_objects(ObjectClass.OF) or [
            PcepObject(ObjectClass.OF, pack("!Hxx", MINIMUM_COST_PATH))
        ]
    objects += constraints.list_objects(ObjectClass.LSPA, ObjectClass.BANDWIDTH)
    # FRR keeps one value per metric, the first, and reports it as the LSP's constraint.
    if bounded := constraints.bounds.keys() & constraints.computed:
        objects += [pcep_object for name, pcep_object in constraints.sources if name in bounded]
    if "flex_algorithm" in options:
        objects += _build_definition_metric(snapshot, request, options, totals)
    for name in constraints.computed:
        if (total := totals.get(resolve_metric(snapshot, name, request.setup_type))) is not None:
            objects.append(build_metric(name, total, False))
    objects += [
        pcep_object._replace(is_ignored=True)
        for pcep_object in constraints.ignored
        if pcep_object.kind in _ECHOED_CLASSES
    ]
    return Reply(encode_message(MessageType.PCREP, objects), path["links"])
