"""The options of calls. Each option's type and metadata determine how it is validated."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Required, TypedDict

from nmmcp.api.meta import describe_option
from nmmcp.api.plans import PolicySegment

Quantity = float | str
"""A number, or a string with a unit, such as "20ms" or "10G"."""
Document = Mapping[str, Any]

_MAX_ELEMENTS = 10_000
_MAX_GROUPS = 256

Src = Annotated[str, describe_option("the node where the path starts", "SRC", is_positional=True)]
Dst = Annotated[str, describe_option("the node where the path ends", "DST", is_positional=True)]
Dsts = Annotated[
    Iterable[str],
    describe_option(
        "the receivers of a multicast tree", "DST", is_positional=True, max_length=1000
    ),
]
Sources = Annotated[
    Iterable[str],
    describe_option("the rows, or every node if absent", "NODE", "--source", max_length=4_000_000),
]
Destinations = Annotated[
    Iterable[str],
    describe_option(
        "the columns, or every node if absent", "NODE", "--destination", max_length=4_000_000
    ),
]
DistanceMetric = Annotated[str, describe_option("the metric to total", "METRIC", default="hops")]
Name = Annotated[str, describe_option("the policy's name", "NAME", is_positional=True)]
MaintenanceName = Annotated[
    str, describe_option("the maintenance's name", "NAME", is_positional=True)
]
ReoptimizeName = Annotated[
    str, describe_option("only this policy, even if it did not ask to move", "NAME")
]
Force = Annotated[bool, describe_option("make the change even if it harms live traffic")]
DryRun = Annotated[bool, describe_option("change nothing, and list which policies would move")]
Detail = Annotated[bool, describe_option("list which policies have moved, and where to")]
ListingDetail = Annotated[
    bool, describe_option("search for up to 2 s, to say why those that are down have no path")
]
Search = Annotated[
    str, describe_option("words that must all be in its name, ends, links, nodes or terms", "WORDS")
]
StateFilter = Annotated[
    Literal[
        "up",
        "degraded",
        "searching",
        "down",
        "unprotected",
        "installed",
        "pending",
        "rejected",
        "no_session",
    ],
    describe_option(
        "only those in this state or install state, or unprotected: without a standby", "STATE"
    ),
]
Watch = Annotated[int, describe_option("the id that watch gave", "ID", is_positional=True)]
IfVersion = Annotated[int, describe_option("refuse unless the network is at this version", "N")]
SinceVersion = Annotated[
    int, describe_option("first send the retained events of later versions", "N")
]
ForceRelease = Annotated[
    bool, describe_option("reload even if most of the file's policies are released")
]
PolicyText = Annotated[
    str,
    describe_option(
        "with dry_run: a policy file's text, in place of the daemon's", has_custom_parser=True
    ),
]
Solution = Annotated[
    int, describe_option("which of the plan's solutions (default: the chosen one)", "N")
]
Requests = Annotated[
    Iterable[Document], describe_option("the options of each route", max_length=100_000)
]
Changes = Annotated[
    Iterable[Document], describe_option("the changes to make, in order", max_length=100_000)
]
Demands = Annotated[
    Iterable[Document],
    describe_option("the demands, in native form", max_length=2_000_000, has_custom_parser=True),
]
Topology = Annotated[
    Document, describe_option("a native topology document", has_custom_parser=True)
]
Backup = Annotated[Document, describe_option("a document that backup gave")]
ForceRestore = Annotated[
    bool,
    describe_option("restore even if that ends a drain, or returns a down link or node to service"),
]
Position = int | str
"""A version, or an RFC 3339 time."""
Since = Annotated[
    Position,
    describe_option(
        "only after this version, or from this RFC 3339 time", "WHEN", has_custom_parser=True
    ),
]
Until = Annotated[
    Position,
    describe_option(
        "only up to and including this version or time", "WHEN", has_custom_parser=True
    ),
]
EventName = Annotated[
    str, describe_option("only this policy's events, even if it is released", "NAME")
]
At = Annotated[
    Position,
    describe_option("as it was at this version or RFC 3339 time", "WHEN", has_custom_parser=True),
]


class ConstraintOptions(TypedDict, total=False):
    """The constraints on which links and nodes a path may use.

    A `Collection` is a set, whose order and repeats do not matter. A `Sequence` keeps both.
    """

    bandwidth: Annotated[
        Quantity | None, describe_option("use only links with this much free, such as 10G", "RATE")
    ]
    exclude_nodes: Annotated[
        Collection[str] | None,
        describe_option("nodes to exclude", "NODE", "--exclude-node", max_length=_MAX_ELEMENTS),
    ]
    exclude_links: Annotated[
        Collection[str] | None,
        describe_option(
            "links to exclude, both ways if duplex",
            "LINK",
            "--exclude-link",
            max_length=_MAX_ELEMENTS,
        ),
    ]
    exclude_srlgs: Annotated[
        Collection[int | str] | None,
        describe_option(
            "shared-risk groups whose links to exclude",
            "SRLG",
            "--exclude-srlg",
            max_length=_MAX_ELEMENTS,
        ),
    ]
    exclude_any: Annotated[
        Collection[str] | None,
        describe_option(
            "exclude links in any of these admin groups", "GROUP", max_length=_MAX_GROUPS
        ),
    ]
    include_any: Annotated[
        Collection[str] | None,
        describe_option(
            "use only links in at least one of these admin groups", "GROUP", max_length=_MAX_GROUPS
        ),
    ]
    include_all: Annotated[
        Collection[str] | None,
        describe_option(
            "use only links in all of these admin groups", "GROUP", max_length=_MAX_GROUPS
        ),
    ]
    via: Annotated[
        Sequence[str] | None,
        describe_option("nodes to pass through, in the order given", "NODE", max_length=32),
    ]


class AvoidanceOptions(TypedDict, total=False):
    """Soft exclusions. A path uses as few of these nodes, links and SRLGs as possible."""

    avoid_nodes: Annotated[
        Collection[str] | None,
        describe_option(
            "nodes to use only if necessary", "NODE", "--avoid-node", max_length=_MAX_ELEMENTS
        ),
    ]
    avoid_links: Annotated[
        Collection[str] | None,
        describe_option(
            "links to use only if necessary, both ways if duplex",
            "LINK",
            "--avoid-link",
            max_length=_MAX_ELEMENTS,
        ),
    ]
    avoid_srlgs: Annotated[
        Collection[int | str] | None,
        describe_option(
            "shared-risk groups to use only if necessary",
            "SRLG",
            "--avoid-srlg",
            max_length=_MAX_ELEMENTS,
        ),
    ]
    avoid_any: Annotated[
        Collection[str] | None,
        describe_option(
            "admin groups whose links to use only if necessary", "GROUP", max_length=_MAX_GROUPS
        ),
    ]


class ReadOptions(TypedDict, total=False):
    """The options of every read."""

    min_version: Annotated[
        int | None,
        describe_option("wait briefly until this daemon has this version, or a later one", "N"),
    ]


class StatusOptions(ReadOptions, total=False):
    detail: Annotated[bool | None, describe_option("also give the nodes' host names")]


class WriteOptions(TypedDict, total=False):
    """The options of every write."""

    request_id: Annotated[
        str | None,
        describe_option(
            "a retry with the same id gets the first result, and changes nothing more", "ID"
        ),
    ]


class DistanceOptions(ReadOptions, total=False):
    budget_ms: Annotated[
        float | None,
        describe_option(
            "fail with too_large after this many milliseconds", "N", ge=1, le=3_600_000
        ),
    ]


class EventOptions(ReadOptions, total=False):
    kind: Annotated[
        Literal["policy", "link", "node", "maintenance", "demands", "topology"] | None,
        describe_option(
            "only those of a policy, link, node, maintenance, demands or topology", "KIND"
        ),
    ]
    limit: Annotated[
        int | None,
        describe_option("the maximum number of events", "N", default=10_000, ge=1, le=50_000),
    ]
    cursor: Annotated[str | None, describe_option("continue from an event's next_cursor", "CURSOR")]


class RequestOptions(ConstraintOptions, ReadOptions, total=False):
    """The options of every path request."""

    bounds: Annotated[
        Mapping[str, Quantity] | None,
        describe_option(
            "the maximum of a metric over the whole path, such as delay=20ms or loss=0.1%",
            "METRIC=VALUE",
            "--max",
            max_length=16,
        ),
    ]
    algorithm: Annotated[
        Literal["exact", "nm_mcp", "nm_mcp2"] | None,
        describe_option(
            "exact, or for a single path the heuristic nm_mcp or nm_mcp2", "A", default="exact"
        ),
    ]
    budget_ms: Annotated[
        float | None,
        describe_option(
            "stop searching after this many milliseconds", "N", default=1000, le=3_600_000
        ),
    ]
    detail: Annotated[
        bool | None, describe_option("give each link's metrics and running totals, as steps")
    ]


class SegmentListOptions(TypedDict, total=False):
    """The segment routing options of every request for paths."""

    segments: Annotated[bool | None, describe_option("also give the path as a segment list")]
    max_sid_depth: Annotated[
        int | None,
        describe_option(
            "the maximum segment list length (default: the head-end's limit); implies segments",
            "N",
            ge=1,
            le=255,
        ),
    ]
    single_branch: Annotated[
        bool | None,
        describe_option(
            "use only SIDs that do not spread traffic over equal-cost paths; implies segments"
        ),
    ]
    flex_algorithm: Annotated[
        int | Literal["any"] | None,
        describe_option(
            "use only the links and SIDs of this flexible algorithm (128 to 255), or with any "
            "the SIDs of every algorithm; implies segments",
            "N",
            has_custom_parser=True,
        ),
    ]
    dataplane: Annotated[
        Literal["mpls", "srv6"] | None,
        describe_option("the type of SID: mpls (the default) or srv6; implies segments", "TYPE"),
    ]


class SegmentOptions(SegmentListOptions, total=False):
    """The segment routing options of a single-path request."""

    egress_peer: Annotated[
        str | None,
        describe_option(
            "in place of the destination: leave by this external BGP peer; implies segments",
            "ADDRESS",
        ),
    ]


class RangeOptions(TypedDict, total=False):
    at_least: Annotated[
        Mapping[str, Quantity] | None,
        describe_option(
            "the minimum of a metric over the whole path, such as delay=15ms",
            "METRIC=VALUE",
            max_length=8,
        ),
    ]


class WidthOptions(TypedDict, total=False):
    maximize: Annotated[
        Literal["bandwidth"] | None,
        describe_option(
            "prefer the path with the most free bandwidth; minimize breaks ties", "bandwidth"
        ),
    ]


class PathOptions(
    RequestOptions, AvoidanceOptions, RangeOptions, WidthOptions, SegmentOptions, total=False
):
    via_order: Annotated[
        Literal["given", "any"] | None,
        describe_option("the order of via: given (the default), or any for the best", "ORDER"),
    ]
    minimize: Annotated[
        str | None,
        describe_option("give the path that is least in this metric within the bounds", "METRIC"),
    ]


class RouteOptions(PathOptions, total=False):
    demand: Annotated[
        str | None,
        describe_option(
            "a demand in place of the two ends; its planned paths serve while valid", "ID"
        ),
    ]


class PolicyAttributeOptions(TypedDict, total=False):
    """A policy's attributes, apart from the constraints on its path."""

    color: Annotated[
        int | None,
        describe_option("the colour of its SR policy; implies segments", "N", ge=1, le=2**32 - 1),
    ]
    preference: Annotated[
        int | None,
        describe_option(
            "its preference among the policy's paths; implies segments", "N", le=2**32 - 1
        ),
    ]
    binding_sid: Annotated[
        int | str | None,
        describe_option(
            "the policy's binding SID: a label, or in SRv6 an IPv6 address; implies segments",
            "SID",
            has_custom_parser=True,
        ),
    ]
    reoptimize: Annotated[bool | None, describe_option("move it when a better path appears")]
    preempt: Annotated[
        bool | None,
        describe_option("where nothing else fits, displace policies of a worse priority"),
    ]
    hold_priority: Annotated[
        int | None,
        describe_option(
            "its priority against being displaced, if that is better than priority", "N"
        ),
    ]
    group: Annotated[
        str | None,
        describe_option("keep it disjoint from the others of this group, at most 8", "NAME"),
    ]
    by: Annotated[
        Collection[str] | None,
        describe_option(
            "what the group must not share: link (the default), node or srlg",
            "KIND",
            has_custom_parser=True,
        ),
    ]
    standby: Annotated[
        Literal["link", "node", "srlg"] | None,
        describe_option("also hold a second path, which shares no link, node or srlg", "KIND"),
    ]
    strict: Annotated[
        bool | None,
        describe_option("go down, not degraded, when no path is within the bounds any more"),
    ]
    auto_bandwidth: Annotated[
        bool | None, describe_option("in a daemon, let bandwidth follow its measured rate")
    ]
    min_bandwidth: Annotated[
        Quantity | None,
        describe_option(
            "with auto_bandwidth: the minimum (default: 1k)", "RATE", has_custom_parser=True
        ),
    ]
    max_bandwidth: Annotated[
        Quantity | None,
        describe_option("with auto_bandwidth: the maximum", "RATE", has_custom_parser=True),
    ]
    adjust_interval: Annotated[
        int | None,
        describe_option(
            "with auto_bandwidth: resize to the peak of this period (default: 300)", "SECONDS", ge=1
        ),
    ]
    adjust_threshold: Annotated[
        float | None,
        describe_option(
            "with auto_bandwidth: ignore a change within this fraction (default: 0.1)", "F", le=1
        ),
    ]


class PolicyOptions(PathOptions, PolicyAttributeOptions, WriteOptions, total=False):
    dsts: Dsts | None
    explicit_segments: Annotated[
        Sequence[PolicySegment] | None,
        describe_option(
            "use these node and adjacency SIDs in order, and never reroute",
            "node=ID|link=ID",
            "--explicit-segment",
            max_length=255,
            has_custom_parser=True,
        ),
    ]
    priority: Annotated[
        int | None, describe_option("the setup priority; 0 is the highest", "N", default=0)
    ]
    dry_run: DryRun | None


class ReserveOptions(PolicyOptions, total=False):
    links: Annotated[
        Sequence[str] | None,
        describe_option(
            "start on exactly these links, in order, or else refuse; it may be rerouted later",
            "LINK",
            "--link",
            max_length=_MAX_ELEMENTS,
        ),
    ]


class UpdatePolicyOptions(PolicyOptions, total=False):
    src: Annotated[str | None, describe_option("the node where the path starts", "NODE")]
    dst: Annotated[str | None, describe_option("the node where the path ends", "NODE")]
    unset: Annotated[
        Collection[str] | None,
        describe_option("options to remove, such as standby", "OPTION", max_length=64),
    ]


class MaintenanceOptions(WriteOptions, total=False):
    links: Annotated[
        Collection[str] | None,
        describe_option("the links to drain", "LINK", "--link", max_length=_MAX_ELEMENTS),
    ]
    nodes: Annotated[
        Collection[str] | None,
        describe_option("the nodes to drain", "NODE", "--node", max_length=_MAX_ELEMENTS),
    ]
    srlgs: Annotated[
        Collection[int | str] | None,
        describe_option("the SRLGs to drain", "SRLG", "--srlg", max_length=_MAX_ELEMENTS),
    ]
    start: Annotated[str | None, describe_option("an RFC 3339 time (default: now)", "TIME")]
    end: Annotated[
        str | None, describe_option("an RFC 3339 time (default: until cancelled)", "TIME")
    ]
    force: Force | None
    dry_run: DryRun | None


class PathsOptions(RequestOptions, RangeOptions, WidthOptions, SegmentListOptions, total=False):
    minimize: Annotated[
        str | None, describe_option("the metric that ranks the paths", "METRIC", default="hops")
    ]
    count: Annotated[
        int | None, describe_option("the number of paths", "N", default=3, ge=1, le=10_000)
    ]


class ParetoOptions(RequestOptions, RangeOptions, SegmentListOptions, total=False):
    metrics: Required[
        Annotated[
            Iterable[str],
            describe_option(
                "two or more metrics to trade off", "METRIC", "--metric", max_length=16
            ),
        ]
    ]


class DisjointOptions(RequestOptions, RangeOptions, WidthOptions, SegmentListOptions, total=False):
    minimize: Annotated[
        str | None, describe_option("give the paths with the least sum of this metric", "METRIC")
    ]
    count: Annotated[int | None, describe_option("the number of paths", "N", default=2, ge=2, le=8)]
    by: Annotated[
        Collection[str] | None,
        describe_option(
            "what the paths must not share: link, node or srlg, alone or as a list",
            "KIND",
            default="link",
            has_custom_parser=True,
        ),
    ]
    max_difference: Annotated[
        Mapping[str, Quantity] | None,
        describe_option(
            "the maximum difference in a metric between the paths, such as delay=2ms",
            "METRIC=VALUE",
            max_length=8,
        ),
    ]
    allow_shared: Annotated[
        bool | None, describe_option("if no paths are disjoint, give those that share least")
    ]


class TreeOptions(RequestOptions, total=False):
    minimize: Annotated[
        str | None,
        describe_option(
            "keep the sum of this metric over the tree's links low", "METRIC", default="hops"
        ),
    ]
