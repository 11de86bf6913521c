"""The inputs and results of congestion mitigation. They can be pickled, and need no numba."""

from collections.abc import Mapping
from enum import StrEnum

from msgspec import Struct

from nmmcp.api.plans import PolicySegment

MAX_TRACKED_LINKS = 200
"""A larger network without tactical policies defers estimation until a round needs it."""
MAX_NODES = 2500
"""The routes between all pairs of this many nodes take about 400 MB."""

type NodePair = tuple[str, str]
"""The ids of a source and a destination."""


class MitigationSettings(Struct, frozen=True, kw_only=True):
    threshold: float = 0.8
    """The utilisation above which a link is congested."""
    max_changes: int = 5
    """The limit on the changes of one round."""
    max_policies: int = 100
    max_segments: int = 3
    """The limit on a policy's segments. The head-end's SID depth may be lower."""


class InstalledPolicy(Struct, frozen=True, kw_only=True):
    """A policy that steers traffic from `src` to `dst`."""

    name: str
    src: str
    dst: str
    segments: tuple[PolicySegment, ...]
    """Empty while the policy is down. A path without a segment list has one segment per link."""
    is_tactical: bool
    """Whether mitigation created the policy, and so may move or remove it."""


class Measurement(Struct, frozen=True, kw_only=True):
    """The valid rates of one sample, in bit/s."""

    time: float
    """In seconds since the epoch."""
    link_rates: Mapping[str, float] = {}
    policy_rates: Mapping[str, float] = {}
    demand_rates: Mapping[NodePair, float] | None = None


class Outage(Struct, frozen=True, kw_only=True):
    """Links that are up now and will go down together, as in a maintenance window."""

    name: str
    links: tuple[str, ...]


class Restrictions(Struct, frozen=True, kw_only=True):
    """What one round may change, beyond what the network and the settings allow."""

    max_changes: int | None = None
    excluded_pairs: frozenset[NodePair] = frozenset()
    excluded_sources: frozenset[str] = frozenset()
    max_sid_depths: Mapping[str, int] = {}
    """By head-end."""


class Action(StrEnum):
    ADD = "add"
    MOVE = "move"
    REMOVE = "remove"


class Reason(StrEnum):
    CONGESTION = "congestion"
    OUTAGE = "outage"
    """A link would be congested during an `Outage`."""
    INVALID_PATH = "invalid_path"
    """The segments are broken, loop, cross a drain or exceed the head-end's SID depth."""
    SUPERSEDED = "superseded"
    """Another policy now steers the same pair."""
    REGRESSION = "regression"
    """The change undoes one that raised the measured peak."""
    NOT_NEEDED = "not_needed"


class PolicyChange(Struct, frozen=True, kw_only=True):
    action: Action
    reason: Reason
    src: str
    dst: str
    name: str | None = None
    """The name of the policy to move or remove."""
    segments: tuple[PolicySegment, ...] = ()
    """The new segments. The last one ends at `dst`."""
    rate: float = 0.0
    """The pair's measured or estimated bit/s."""
    link: str | None = None
    """The id of the link that caused the change."""
    outage: str | None = None
    """The name of the `Outage` that would congest `link`."""


class Decision(Struct, frozen=True, kw_only=True):
    """The result of one round. A utilisation is None if no link has a valid sample."""

    changes: tuple[PolicyChange, ...] = ()
    """In the order in which to apply them."""
    initial_max_utilisation: float | None = None
    max_utilisation: float | None = None
    """The predicted peak after `changes`, without outages."""
    predicted_rates: Mapping[str, float] = {}
    """The bit/s after `changes`, by id of a measured link whose load they change."""
    congested_links: tuple[str, ...] = ()
    """The links that stay above the threshold after `changes`, the busiest first."""
    unattributed_links: tuple[str, ...] = ()
    """Those of `congested_links` on which the counters reveal no flow large enough to move."""
