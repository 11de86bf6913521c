"""The policy model of RFC 9256: a policy has candidate paths, and each has segment lists."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from nmmcp.api.plans import PLANNED_SEGMENTS_KEY
from nmmcp.api.results import EventKind, Segment
from nmmcp.network import fields
from nmmcp.policies.attributes import PolicyAttributes
from nmmcp.routing.avoidance import AVOIDANCE_OPTIONS
from nmmcp.routing.default_te import apply_default_te_metric
from nmmcp.routing.p2mp.request import TreeRequest, read_tree_request
from nmmcp.routing.request import POLICY_REQUEST_OPTIONS, Request, read_request
from nmmcp.routing.snapshot import Snapshot

DELEGATED = "pcep"
"""The `origin` of a policy for an LSP that a router has delegated."""
TACTICAL = "congestion"
"""The `origin` of a policy that congestion mitigation has created."""
TACTICAL_PREFIX = "congestion/"
"""The start of its name. Another policy may have such a name too."""
MAX_NAME_LENGTH = 2 * fields.MAX_NAME_LENGTH  # A plan derives policy names from demand ids.

_STORED_OPTIONS = (*POLICY_REQUEST_OPTIONS, PLANNED_SEGMENTS_KEY)

type Links = tuple[str, ...]


class Role(StrEnum):
    """Which of a policy's candidate paths is meant."""

    PRIMARY = "primary"
    STANDBY = "standby"


class PolicyState(StrEnum):
    UP = "up"
    DEGRADED = "degraded"
    """The path forwards but exceeds a bound, and no path meets the bounds."""
    SEARCHING = "searching"
    """The policy is queued, or its search has not finished. The router is sent nothing."""
    DOWN = "down"
    """A search has proved that no path exists."""


class InstallState(StrEnum):
    NO_SESSION = "no_session"
    PENDING = "pending"
    INSTALLED = "installed"
    REJECTED = "rejected"


class SegmentList(Struct, frozen=True, omit_defaults=True):
    segments: tuple[Segment, ...]
    weight: int = 1


class PolicyPath(Struct, frozen=True, omit_defaults=True):
    """The links of a path or tree, the bit/s that it needs on each, and its encoding."""

    links: Links
    bandwidth: float = 0.0
    segment_lists: tuple[SegmentList, ...] = ()

    @property
    def segments(self) -> tuple[Segment, ...] | None:
        return self.segment_lists[0].segments if self.segment_lists else None

    def copy_with_segments(self, segments: Sequence[Segment] | None) -> PolicyPath:
        if segments is None:
            return PolicyPath(self.links, self.bandwidth)
        copied_segments = tuple(segment.copy() for segment in segments)
        return PolicyPath(self.links, self.bandwidth, (SegmentList(copied_segments),))


class CandidatePath(Struct, frozen=True, omit_defaults=True):
    intended: PolicyPath | None = None
    installed: PolicyPath | None = None
    """The path that the head-end last reported."""
    in_flight: tuple[PolicyPath, ...] = ()
    """Earlier intended paths that may have been sent, and that the head-end may still install."""
    install_state: InstallState | None = None
    """None unless a PCEP adapter manages the candidate path."""
    install_error: str | None = None
    """Why the install state is REJECTED."""

    def iter_paths(self) -> Iterator[PolicyPath]:
        if self.intended is not None:
            yield self.intended
        if self.installed is not None:
            yield self.installed
        yield from self.in_flight


EMPTY_CANDIDATE_PATH = CandidatePath()


class HeadEnd(Struct, frozen=True, omit_defaults=True):
    """What the head-end's PCEP session adds to a policy's request."""

    uses_segments: bool = False
    max_sid_depth: int | None = None
    """The limit on MPLS labels."""
    max_containers: int | None = None
    """The limit on SRv6 addresses, from its H.Encaps MSD."""


class PendingSearch(Struct, frozen=True, omit_defaults=True):
    """Why a policy awaits a search. Its event is deferred until the search is decided."""

    cause: str
    event_kind: EventKind | None = None
    """`standby` if only the standby is sought; `up` if the policy was down; `created` or
    `preempted` to name the event; `segments` if its list changed. Otherwise the paths decide.
    """


class RefusedPath(Struct, frozen=True):
    """A path that the head-end could not set up."""

    links: Links
    avoided_until: float
    """On the monotonic clock."""


class UndelegatedLsp(Struct, frozen=True, array_like=True):
    """An LSP that a router controls itself. It uses bandwidth, and is never moved."""

    links: Links
    bandwidth: float
    group: str | None = None


class Policy(Struct, frozen=True):
    name: str
    request: Mapping[str, Any]
    """The canonical options that its paths must meet."""
    priority: int
    since: int
    """The version that created it. Among equal priorities, the older policy goes first."""
    origin: str | None = None
    """What created it. None for a client."""
    attributes: PolicyAttributes = PolicyAttributes()
    primary: CandidatePath = EMPTY_CANDIDATE_PATH
    standby: CandidatePath = EMPTY_CANDIDATE_PATH
    """It has no intended path unless `attributes.standby` is set."""
    violations: tuple[str, ...] = ()
    """The metrics whose bounds the primary path exceeds."""
    pending: PendingSearch | None = None
    head_end: HeadEnd | None = None
    last_links: Links | None = None
    """While it has no path: the links of its last one."""
    refused_paths: tuple[RefusedPath, ...] = ()

    @property
    def links(self) -> Links | None:
        """The links of the intended primary path."""
        path = self.primary.intended
        return None if path is None else path.links

    @property
    def standby_links(self) -> Links | None:
        path = self.standby.intended
        return None if path is None else path.links

    @property
    def intended_links(self) -> Links:
        return (self.links or ()) + (self.standby_links or ())

    @property
    def held_bandwidth(self) -> dict[str, float]:
        """Link id to bit/s, over the union of the intended, installed and in-flight paths."""
        held: dict[str, float] = {}
        for path in (*self.primary.iter_paths(), *self.standby.iter_paths()):
            if not held:
                held = dict.fromkeys(path.links, path.bandwidth)
                continue
            for link in path.links:
                if held.get(link, -1.0) < path.bandwidth:
                    held[link] = path.bandwidth
        return held

    @property
    def state(self) -> PolicyState:
        if self.pending and self.pending.event_kind != "standby":
            return PolicyState.SEARCHING
        if self.primary.intended is None:
            return PolicyState.DOWN
        return PolicyState.DEGRADED if self.violations else PolicyState.UP

    @property
    def bandwidth(self) -> float:
        return float(self.request.get("bandwidth", 0))

    @property
    def hold_priority(self) -> int:
        hold_priority = self.attributes.hold_priority
        return self.priority if hold_priority is None else hold_priority

    @property
    def rank(self) -> tuple[int, int, str]:
        """The sort key by which policies get scarce bandwidth."""
        return self.priority, self.since, self.name

    @property
    def endpoint(self) -> str | None:
        """The destination node, or the address of the egress peer. None for a tree."""
        return self.request.get("dst") or self.request.get("egress_peer")

    @property
    def is_explicit(self) -> bool:
        return "explicit_segments" in self.request

    @property
    def is_tree(self) -> bool:
        return "dsts" in self.request

    @property
    def is_unprotected(self) -> bool:
        """Whether it has a path, but not the standby that it asks for."""
        needs_standby = self.attributes.standby is not None and self.standby.intended is None
        return needs_standby and self.primary.intended is not None

    @property
    def needs_path(self) -> bool:
        """Whether it lacks a path within its bounds, or its standby."""
        return self.primary.intended is None or bool(self.violations) or self.is_unprotected

    @property
    def is_movable(self) -> bool:
        """Whether it moves when a better path appears."""
        return self.attributes.reoptimize or self.origin == DELEGATED

    @property
    def has_avoidance(self) -> bool:
        return not self.request.keys().isdisjoint(AVOIDANCE_OPTIONS)

    @property
    def is_reoptimized(self) -> bool:
        """Whether it leaves a valid path: for a better one, or for one that avoids more."""
        return self.is_movable or self.has_avoidance

    @property
    def depends_on_metric_values(self) -> bool:
        """Whether a new value of a metric other than igp can make a valid path invalid."""
        return not self.request.keys().isdisjoint(("bounds", "at_least", "flex_algorithm", "dsts"))

    @property
    def is_single_branch(self) -> bool:
        """Whether an ECMP branch would use unreserved bandwidth, or break disjointness."""
        return bool(self.bandwidth or self.attributes.disjoint_by or "maximize" in self.request)

    @property
    def options(self) -> Mapping[str, Any]:
        """`request`, with the segment options that `head_end` requires."""
        if self.head_end is None or not self.head_end.uses_segments:
            return self.request
        options = {**self.request, "segments": True}
        if self.is_single_branch:
            options["single_branch"] = True
        if (depth := self.head_end.max_sid_depth) and options.get("dataplane") != "srv6":
            options["max_sid_depth"] = min(depth, options.get("max_sid_depth", depth))
        return options

    def has_request_of(self, other: Policy) -> bool:
        """Return whether it shares `request` and `attributes` with `other`, by identity."""
        return self.request is other.request and self.attributes is other.attributes

    def get_candidate_path(self, role: Role) -> CandidatePath:
        return self.primary if role is Role.PRIMARY else self.standby

    def copy_with_candidate_path(self, role: Role, candidate_path: CandidatePath) -> Policy:
        return replace(self, **{role.value: candidate_path})

    def copy_with_paths(
        self, primary: PolicyPath | None, standby: PolicyPath | None = None
    ) -> Policy:
        """Return the policy with these intended paths, no violations and no pending search."""
        return replace(
            self,
            primary=_copy_with_intended(self.primary, primary),
            standby=_copy_with_intended(self.standby, standby),
            violations=(),
            pending=None,
            last_links=(self.links or self.last_links) if primary is None else None,
            refused_paths=() if primary is None else self.refused_paths,
        )

    def copy_with_links(
        self, links: Iterable[str] | None, standby_links: Links | None = None
    ) -> Policy:
        """Like `copy_with_paths`. A path that stays keeps its segment list."""
        primary = None if links is None else self._build_path(tuple(links))
        standby = None if standby_links is None else self._build_path(standby_links)
        return self.copy_with_paths(primary, standby)

    def _build_path(self, links: Links) -> PolicyPath:
        # The list of a path with violations may have a branch that exceeds a bound.
        for path in () if self.violations else (self.primary.intended, self.standby.intended):
            if path is not None and path.links == links:
                return PolicyPath(links, self.bandwidth, path.segment_lists)
        return PolicyPath(links, self.bandwidth)

    def get_view(self, snapshot: Snapshot) -> Snapshot:
        """Return the snapshot to evaluate the request on. For a router, te defaults to igp."""
        return apply_default_te_metric(snapshot) if self.origin == DELEGATED else snapshot

    def build_request(self, snapshot: Snapshot, with_bandwidth: bool = False) -> Request:
        """Read `options` against `snapshot`. A path that is already held needs no bandwidth."""
        options = self.options if with_bandwidth else {**self.options, "bandwidth": None}
        request = read_request(snapshot, options, extra_options=_STORED_OPTIONS, is_stored=True)
        if self.head_end:
            request.max_containers = self.head_end.max_containers
        if planned_segments := self.request.get(PLANNED_SEGMENTS_KEY):
            request.given_segments = planned_segments
        return request

    def build_tree_request(self, snapshot: Snapshot, with_bandwidth: bool = False) -> TreeRequest:
        options = self.request if with_bandwidth else {**self.request, "bandwidth": None}
        return read_tree_request(snapshot, options, is_stored=True)


def _copy_with_intended(candidate_path: CandidatePath, path: PolicyPath | None) -> CandidatePath:
    if path is candidate_path.intended:
        return candidate_path
    return replace(candidate_path, intended=path)
