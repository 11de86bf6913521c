"""Validates a request's options and converts them to the engine's query."""

from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

from nmmcp.api.options import ConstraintOptions, PathOptions, RequestOptions, SegmentOptions
from nmmcp.api.parameters import build_group_parameters
from nmmcp.api.plans import PolicySegment
from nmmcp.api.results import Segment
from nmmcp.engine.query import ALGORITHMS, EXACT, UNBOUNDED, Query
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.forwarding.state import PlaneKey
from nmmcp.network import fields
from nmmcp.network.model import HOPS
from nmmcp.network.planes import FLEX_ALGORITHMS, Dataplane, FlexAlgorithm
from nmmcp.network.units import RATE_QUANTITIES, parse_quantity
from nmmcp.routing.applications import Application
from nmmcp.routing.avoidance import AVOIDANCE_OPTIONS, Avoidance
from nmmcp.routing.constraints import (
    Constraints,
    add_unordered_waypoints,
    apply_constraints,
    read_avoidance_options,
    read_constraints,
)
from nmmcp.routing.given_segments import read_explicit_segments
from nmmcp.routing.search_planes import PlaneSelection, get_default_objective, require_definition
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.weights import to_weight, to_weight_limit

_PARAMETERS = build_group_parameters(PathOptions)
_BOUNDS = _PARAMETERS["bounds"]
_BUDGET = _PARAMETERS["budget_ms"]
# Any caller of `read_request` that does not search with `routing.route` must reject these.
SINGLE_PATH_OPTIONS = (*AVOIDANCE_OPTIONS, "via_order")
MAX_UNORDERED_WAYPOINTS = 10
OPTIONS = frozenset({"src", "dst", "minimize", "maximize", "at_least"}).union(
    RequestOptions.__annotations__, SINGLE_PATH_OPTIONS
)
_NON_CONSTRAINT_OPTIONS = OPTIONS.difference(ConstraintOptions.__annotations__)
# Only requests for a single path accept these.
SEGMENT_OPTIONS = tuple(SegmentOptions.__annotations__)
POLICY_REQUEST_OPTIONS = (*SEGMENT_OPTIONS, "explicit_segments")
_ANY_EGRESS_ROUTER = -1


@dataclass(slots=True)
class Request:
    query: Query
    bounds: dict[str, float]
    constraints: Constraints
    budget_seconds: float
    detail: bool
    segments: bool = False
    max_sid_depth: int | None = None
    single_branch: bool = False
    flex_algorithm: FlexAlgorithm | None = None
    dataplane: Dataplane = "mpls"
    max_containers: int | None = None
    """In SRv6: a limit on the head-end's addresses, in addition to the one that it advertises."""
    egress_peer: str | None = None
    peering_segment: Segment | None = None
    """The SID of `egress_peer` at the destination, once the request is bound to a router."""
    given_segments: Sequence[PolicySegment] = ()
    """A plan's or an operator's list, which is used for a path that is one of its branches."""
    is_explicit: bool = False
    """Whether `given_segments` is the only list allowed."""
    at_least: dict[str, float] | None = None
    maximizes_bandwidth: bool = False
    has_flex_objective: bool = False
    """Whether the objective is the flexible algorithm's metric, for want of `minimize`."""
    has_unordered_via: bool = False
    """If so, the order of `query.via` is arbitrary until the request is bound to a path."""
    avoidance_options: Constraints = frozendict()
    avoidance: Avoidance | None = None

    @property
    def ranks_paths(self) -> bool:
        """Whether some of its feasible paths are better than others."""
        return bool(self.query.objectives or self.maximizes_bandwidth or self.avoidance)

    @property
    def application(self) -> Application:
        return Application.from_request(self.segments, self.flex_algorithm)

    @property
    def has_destination(self) -> bool:
        """False for a request with `egress_peer`, until `routing.egress` binds it to a router."""
        return self.query.dst != _ANY_EGRESS_ROUTER

    @property
    def plane_selection(self) -> PlaneSelection:
        return PlaneSelection(self.flex_algorithm or 0, self.dataplane)

    def get_max_sid_depth(self, snapshot: Snapshot) -> float:
        """Return the maximum number of SIDs: the request's limit, or in MPLS the head-end's."""
        if self.max_sid_depth is not None:
            return self.max_sid_depth
        max_depth = snapshot.network.nodes[snapshot.node_ids[self.query.src]].max_sid_depth
        return inf if max_depth is None or self.dataplane == "srv6" else max_depth

    def to_canonical_options(self, snapshot: Snapshot) -> dict[str, Any]:
        """Return the options in canonical form, by id, for storage and comparison."""
        query = self.query
        has_own_objective = query.objectives and not self.has_flex_objective
        options = {
            "src": snapshot.node_ids[query.src],
            "dst": self.egress_peer is None and snapshot.node_ids[query.dst],
            "bounds": self.bounds,
            "at_least": self.at_least,
            "maximize": self.maximizes_bandwidth and "bandwidth",
            "minimize": has_own_objective and snapshot.metrics[query.metrics[0]],
            "algorithm": query.algorithm != EXACT and ALGORITHMS[query.algorithm],
            **self.constraints,
            **self.avoidance_options,
            "via_order": self.has_unordered_via and "any",
            **{option: getattr(self, option) for option in SEGMENT_OPTIONS},
            "dataplane": self.dataplane != "mpls" and self.dataplane,
            "explicit_segments": self.is_explicit and self.given_segments,
        }
        return {option: value for option, value in options.items() if value}


def read_request(
    snapshot: Snapshot,
    options: Mapping[str, Any],
    *,
    extra_options: Collection[str] = (),
    objectives: Sequence[int] = (),
    is_stored: bool = False,
) -> Request:
    """Validate `options`. An option whose value is null counts as absent.

    `extra_options` are allowed, and the caller reads them. `objectives` apply without `minimize`.
    `is_stored` means that the request was accepted on an earlier version of the network.
    """
    for option in options:
        if option not in OPTIONS and option not in extra_options:
            fields.reject_unknown_keys(options, OPTIONS.union(extra_options))
    get = options.get
    if "min_version" in options:
        require_version(snapshot, options)
    src = read_node_number(snapshot, "src", get("src"))
    egress_peer = None if get("egress_peer") is None else _read_egress_peer(snapshot, options)
    dst = _ANY_EGRESS_ROUTER if egress_peer else read_node_number(snapshot, "dst", get("dst"))

    flex_key = _read_flex_key(snapshot, options) if "flex_algorithm" in options else None
    has_flex_objective = False
    if (minimize := get("minimize")) is not None:
        objectives = [read_metric_number(snapshot, "minimize", minimize)]
    elif flex_key and len(objectives) < 2:
        objectives = [get_default_objective(snapshot, flex_key, snapshot.node_ids[src])]
        has_flex_objective = True
    limits = dict.fromkeys(objectives, UNBOUNDED)  # By metric number, with the objectives first.
    bounds = {}
    if (raw_bounds := get("bounds")) is not None:
        if len(fields.read_mapping("bounds", raw_bounds)) > _BOUNDS.maximum:
            message = f"a request may bound at most {_BOUNDS.maximum} metrics"
            raise NmmcpError(message, ErrorCode.TOO_LARGE).at("bounds")
        for name, value in raw_bounds.items():
            number, bounds[name] = read_metric_value(snapshot, "bounds", name, value)
            limits[number] = to_weight_limit(name, bounds[name])
    at_least = {}
    floors = []
    for name, value in (_PARAMETERS["at_least"].read_from(options) or {}).items():
        number, at_least[name] = read_metric_value(snapshot, "at_least", name, value)
        limits.setdefault(number, UNBOUNDED)
        if at_least[name]:
            floors.append((number, to_weight(name, at_least[name])))
    if not limits:
        limits[snapshot.metric_numbers[HOPS]] = UNBOUNDED

    algorithm = EXACT
    if get("algorithm") is not None:
        algorithm = ALGORITHMS.index(_PARAMETERS["algorithm"].read_from(options))
    query = Query(src, dst, list(limits), list(limits.values()), len(objectives), algorithm)
    if floors:
        query = query._replace(floors=floors)
    detail = get("detail") is not None and fields.read_bool("detail", options["detail"])
    request = Request(query, bounds, {}, _BUDGET.read_from(options) / 1000, detail)
    request.at_least = at_least
    request.has_flex_objective = has_flex_objective
    request.maximizes_bandwidth = bool(_PARAMETERS["maximize"].read_from(options))
    if at_least or request.maximizes_bandwidth:
        require_exact(request, "at_least" if at_least else "maximize")
    if not options.keys().isdisjoint(SEGMENT_OPTIONS):
        _read_segment_options(options, request)
        request.egress_peer = egress_peer
    if (explicit_segments := get("explicit_segments")) is not None:
        request.given_segments = read_explicit_segments(snapshot.network, explicit_segments)
        request.is_explicit = True
        request.segments = True
    if not options.keys().isdisjoint(SINGLE_PATH_OPTIONS):
        _read_single_path_options(snapshot, options, request, is_stored)
    if request.has_unordered_via:
        _read_unordered_constraints(snapshot, options, request, is_stored)
    elif not _NON_CONSTRAINT_OPTIONS.issuperset(options) and (
        constraints := read_constraints(snapshot, options, is_stored)
    ):
        request.constraints = constraints
        request.query = apply_constraints(snapshot, query, constraints, request.application)
    if flex_key and (pruned_links := snapshot.get_plane(flex_key).pruned_links):
        banned_links = [*request.query.banned_links, *pruned_links]
        request.query = request.query._replace(banned_links=banned_links)
    return request


def _read_single_path_options(
    snapshot: Snapshot, options: Mapping[str, Any], request: Request, is_stored: bool
) -> None:
    if _PARAMETERS["via_order"].read_from(options) == "any":
        require_exact(request, "via_order")
        request.has_unordered_via = True
    if avoided := read_avoidance_options(snapshot, options, is_stored):
        require_exact(request, next(iter(avoided)))
        request.avoidance_options = avoided
        request.avoidance = Avoidance.from_options(snapshot, avoided, request.application)


def _read_unordered_constraints(
    snapshot: Snapshot, options: Mapping[str, Any], request: Request, is_stored: bool
) -> None:
    if isinstance(via := options.get("via"), Set):
        options = {**options, "via": sorted(via, key=str)}
    request.constraints = read_constraints(snapshot, options, is_stored)
    waypoints = {snapshot.node_numbers[node] for node in request.constraints.get("via", ())}
    if len(waypoints) > MAX_UNORDERED_WAYPOINTS:
        raise NmmcpError(
            f'via: with via_order "any", the limit is {MAX_UNORDERED_WAYPOINTS} waypoints, '
            f"not {len(waypoints)}",
            ErrorCode.TOO_LARGE,
        )
    others = {**request.constraints, "via": ()}
    query = apply_constraints(snapshot, request.query, others, request.application)
    request.query = add_unordered_waypoints(query, waypoints)


def _read_flex_key(snapshot: Snapshot, options: Mapping[str, Any]) -> PlaneKey | None:
    """Return the plane of a request in one flexible algorithm, which must have a definition."""
    algorithm = read_flex_algorithm(options["flex_algorithm"]) or 0
    key = PlaneSelection(algorithm, _PARAMETERS["dataplane"].read_from(options) or "mpls").flex_key
    if key:
        require_definition(snapshot, key)
    return key


def _read_segment_options(options: Mapping[str, Any], request: Request) -> None:
    values = {option: _PARAMETERS[option].read_from(options) for option in SEGMENT_OPTIONS}
    request.segments = any(values.values()) or values["flex_algorithm"] is not None
    request.max_sid_depth = values["max_sid_depth"]
    request.single_branch = bool(values["single_branch"])
    request.flex_algorithm = read_flex_algorithm(values["flex_algorithm"])
    request.dataplane = values["dataplane"] or "mpls"


def read_peer_address(options: Mapping[str, Any]) -> str:
    """Validate the option `egress_peer`, as far as that needs no network."""
    if options.get("dst") is not None:
        raise NmmcpError("give dst or egress_peer, not both")
    return fields.read_address("egress_peer", options["egress_peer"])


def _read_egress_peer(snapshot: Snapshot, options: Mapping[str, Any]) -> str:
    address = read_peer_address(options)
    if address not in (known := snapshot.network.egress_routers):
        error = build_unknown_name_error("BGP peer", address, known, ErrorCode.UNKNOWN_NODE)
        raise error.at("egress_peer")
    return address


def read_flex_algorithm(value: object) -> FlexAlgorithm | None:
    """Validate the option `flex_algorithm`. A command line or a query gives its number as text."""
    if value is None:
        return None
    if isinstance(value, str):
        if value == "any":
            return "any"
        if value.isascii() and value.isdigit() and len(value) <= 3:
            value = int(value)
    if isinstance(value, Real) and value in FLEX_ALGORITHMS:
        return fields.read_integer("flex_algorithm", value)
    raise NmmcpError(
        f'flex_algorithm must be a number from 128 to 255 or "any", not {format_value(value)}'
    )


def require_version(snapshot: Snapshot, options: Mapping[str, Any]) -> None:
    if (min_version := _PARAMETERS["min_version"].read_from(options) or 0) > snapshot.version:
        message = f"min_version is {min_version}, but the version here is still {snapshot.version}"
        raise NmmcpError(message, ErrorCode.UNAVAILABLE)


def require_exact(request: Request, method: str) -> None:
    if request.query.algorithm != EXACT:
        raise NmmcpError(f"algorithm: {method} needs exact, since a heuristic proves nothing")


def reject_options(options: Mapping[str, Any], unsupported: Collection[str], context: str) -> None:
    """Raise NmmcpError if `options` has any of `unsupported`, which cannot go with `context`."""
    for option in unsupported:
        if options.get(option) not in (None, {}):
            raise NmmcpError(f"{option} cannot go with {context}")


def read_metric_value(snapshot: Snapshot, field: str, metric: Any, value: Any) -> tuple[int, float]:
    """Return the metric's number, and `value` in the metric's unit."""
    number = read_metric_number(snapshot, field, metric)
    try:
        return number, parse_quantity(metric, value)
    except NmmcpError as error:
        raise error.at(field) from None


def read_node_number(snapshot: Snapshot, field: str, name: Any) -> int:
    try:
        return snapshot.node_numbers[name]
    except KeyError, TypeError:
        pass
    return snapshot.node_numbers[snapshot.network.node_id(field, fields.read_name(field, name))]


def read_metric_number(snapshot: Snapshot, field: str, name: Any) -> int:
    try:
        return snapshot.metric_numbers[name]
    except KeyError, TypeError:
        error = build_unknown_name_error("metric", name, snapshot.metrics, ErrorCode.UNKNOWN_METRIC)
        if str(name) in RATE_QUANTITIES:
            message = f"{name} does not add up along a path; ask for it with the option bandwidth"
            error = NmmcpError(message, error.code)
        raise error.at(field) from None
