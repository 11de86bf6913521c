"""The results of calls. The library, the wire and the clients all use these same plain maps."""

from typing import Annotated, Any, Literal, NotRequired, TypedDict

from nmmcp.api.congestion import CongestionStatus
from nmmcp.api.meta import describe_field
from nmmcp.api.plans import PlannedPolicy

Metrics = dict[str, float]
Version = Annotated[int, describe_field("The network version that this refers to.")]
Warnings = Annotated[list[str], describe_field("Input that was accepted but may be a mistake.")]
ReasonCode = Literal[
    "bound_exceeded",
    "bounds_conflict",
    "floor_not_reached",
    "blocked",
    "metric_missing",
    "unreachable",
    "no_usable_path",
    "waypoint_without_transit",
    "sid_depth_exceeded",
    "no_segment_list",
    "invalid_segment_list",
    "not_in_plane",
    "not_disjoint",
    "max_difference_exceeded",
    "receiver_unserved",
    "no_tree",
    "invalid_request",
    "unexplained",
    "timeout",
    "memory_limit",
    "heuristic_failed",
    "cancelled",
]
Conflict = Annotated[
    list[str],
    describe_field(
        "If infeasible: the bounds or constraints that cannot be met, alone or together."
    ),
]
Least = Annotated[
    Metrics, describe_field("If infeasible: the least possible total of each bounded metric.")
]


class Step(TypedDict):
    """One link of a path."""

    metrics: Annotated[Metrics, describe_field("The link's own metrics.")]
    totals: Annotated[Metrics, describe_field("The path's totals up to the link's far end.")]


class Segment(TypedDict):
    """One SID of a segment list."""

    node: NotRequired[Annotated[str, describe_field("The node, if it is a node SID.")]]
    link: NotRequired[Annotated[str, describe_field("The link, if it is an adjacency SID.")]]
    peer: NotRequired[
        Annotated[str, describe_field("The BGP peer's session address, if it is a peering SID.")]
    ]
    label: NotRequired[
        Annotated[int | None, describe_field("In MPLS: its label; nil in a network without SIDs.")]
    ]
    sid: NotRequired[Annotated[str, describe_field("In SRv6: its IPv6 address.")]]
    algorithm: NotRequired[Annotated[int, describe_field("Its flexible algorithm, if it has one.")]]


class Unavoided(TypedDict):
    """The avoided elements that a path, or a branch of its segment list, uses."""

    nodes: Annotated[list[str], describe_field("Those of `avoid_nodes`.")]
    links: Annotated[list[str], describe_field("Those of `avoid_links` and `avoid_any`.")]
    srlgs: Annotated[list[int | str], describe_field("Those of `avoid_srlgs`.")]


class Path(TypedDict):
    """A loop-free path."""

    nodes: Annotated[list[str], describe_field("Its nodes in order, with both ends.")]
    links: Annotated[list[str], describe_field("Its links in order.")]
    metrics: Annotated[
        Metrics, describe_field("`hops`, and the total of each metric that all its links have.")
    ]
    steps: NotRequired[
        Annotated[list[Step], describe_field("With the option `detail`: an entry per link.")]
    ]
    names: NotRequired[
        Annotated[dict[str, str], describe_field("With `detail`: host names, by node id.")]
    ]
    segments: NotRequired[
        Annotated[list[Segment], describe_field("With the option `segments`: its SIDs.")]
    ]
    containers: NotRequired[
        Annotated[
            list[str], describe_field("In SRv6: the addresses that the head-end writes, in order.")
        ]
    ]
    bandwidth: NotRequired[
        Annotated[
            float | None,
            describe_field(
                "With `maximize`: the bit/s free on its narrowest link, or nil if none has a "
                "capacity. Of a planned path: the bit/s that it carries."
            ),
        ]
    ]

    unavoided: NotRequired[
        Annotated[Unavoided, describe_field("With an `avoid_` option: what it uses anyway.")]
    ]


class Tree(TypedDict):
    """A multicast tree."""

    nodes: Annotated[
        list[str], describe_field("The source, and then the far end of each of `links`.")
    ]
    links: Annotated[list[str], describe_field("Each comes after the link into its near end.")]
    metrics: Annotated[Metrics, describe_field("Totals over its links, each counted once.")]
    paths: Annotated[list[Path], describe_field("One per receiver, in the order of `dsts`.")]


class Unserved(TypedDict):
    """A receiver that cannot be served."""

    dst: Annotated[str, describe_field("The receiver.")]
    reason: Annotated[str, describe_field("The reason, as text.")]
    conflict: NotRequired[Conflict]
    least: NotRequired[Least]


class Verdict(TypedDict):
    """The fields that every answer has."""

    status: Annotated[
        Literal["found", "infeasible", "unknown"],
        describe_field(
            "`infeasible` is proved. `unknown` means that the search ended early, so a path "
            "may exist."
        ),
    ]
    version: Version
    optimal: NotRequired[
        Annotated[
            bool,
            describe_field(
                "With `minimize`, `maximize` or an `avoid_` option: whether it is proved best."
            ),
        ]
    ]
    reason_code: NotRequired[
        Annotated[ReasonCode, describe_field("Unless found: the reason, for programs to test.")]
    ]
    reason: NotRequired[Annotated[str, describe_field("Unless found: the reason, as text.")]]
    conflict: NotRequired[Conflict]
    least: NotRequired[Least]
    nearest: NotRequired[
        Annotated[Path, describe_field("If infeasible: a path that comes close, if any does.")]
    ]
    left_out: NotRequired[
        Annotated[
            dict[str, int],
            describe_field("By metric: how many links were left out because they lack it."),
        ]
    ]
    warnings: NotRequired[Warnings]


class TreeAnswer(Verdict):
    """The answer to a request for a tree."""

    tree: NotRequired[Annotated[Tree, describe_field("With `dsts`, if found: the tree.")]]
    unserved: NotRequired[
        Annotated[
            list[Unserved],
            describe_field("With `dsts`, unless found: the receivers that cannot be served."),
        ]
    ]


class Answer(TreeAnswer):
    """The answer to a request for one path, or to `reserve` for a tree."""

    stage: Annotated[
        Literal["primary", "check", "search"],
        describe_field(
            "The stage that decided it: a precomputed path, a feasibility check or a search."
        ),
    ]
    path: NotRequired[
        Annotated[Path, describe_field("If found: a path that meets every constraint.")]
    ]
    planned: NotRequired[
        Annotated[bool, describe_field("With `demand`: whether the plan's paths served.")]
    ]
    paths: NotRequired[
        Annotated[list[Path], describe_field("If planned: all of its paths, the widest first.")]
    ]
    standby: NotRequired[Annotated[Path | None, describe_field("With `standby`: the second path.")]]
    preempted: NotRequired[
        Annotated[list[str], describe_field("With `preempt`: the policies displaced.")]
    ]
    moved: NotRequired[
        Annotated[list[str], describe_field("With `group`: the members moved to admit it.")]
    ]


class Shared(TypedDict):
    """The resources that the paths share."""

    links: Annotated[list[str], describe_field("The links that two or more use.")]
    nodes: Annotated[list[str], describe_field("The nodes that two or more pass through.")]
    srlgs: Annotated[
        list[int | str], describe_field("The shared-risk groups that two or more use.")
    ]
    lans: NotRequired[
        Annotated[list[str], describe_field("The LANs that two or more cross, if there are any.")]
    ]


class PathsAnswer(Verdict):
    """The answer to a request for several paths."""

    paths: Annotated[list[Path], describe_field("The paths; empty unless found.")]
    complete: NotRequired[
        Annotated[bool, describe_field("Whether it is proved that no path is missing.")]
    ]
    shared: NotRequired[
        Annotated[Shared, describe_field("With `allow_shared`: what the paths share.")]
    ]


class Refusal(TypedDict):
    """A bad request's slot in the answer to `route_many`."""

    status: Annotated[Literal["error"], describe_field("Marks the slot as a refusal.")]
    error: Annotated[str, describe_field("The error's code, a colon, and what was wrong.")]


class Watched(TypedDict):
    """The reply to `watch`, and each later change."""

    watch: Annotated[int, describe_field("The watch's id.")]
    answer: Annotated[Answer, describe_field("Its current answer.")]


class Unwatched(TypedDict):
    """The reply to `unwatch`."""

    watch: Annotated[int, describe_field("The id of the watch that ended.")]


InstallStateName = Literal["installed", "pending", "rejected", "no_session"]


class ReservationEntry(TypedDict):
    """A policy: a named path or tree, and the bandwidth that it holds."""

    name: Annotated[str, describe_field("Its name.")]
    bandwidth: Annotated[float, describe_field("The bit/s that it holds on each link.")]
    priority: Annotated[int, describe_field("Its setup priority; 0 is the highest.")]
    state: Annotated[
        Literal["up", "degraded", "searching", "down"],
        describe_field(
            "`degraded`: its path exceeds a bound, and no path is within the bounds. "
            "`searching`: the search for a new path is undecided. `down`: it is proved to have "
            "no path."
        ),
    ]
    violations: NotRequired[
        Annotated[list[str], describe_field("The metrics whose bounds its path exceeds.")]
    ]
    install_state: NotRequired[
        Annotated[
            InstallStateName,
            describe_field("With `--pcep`: whether the head-end has reported this path."),
        ]
    ]
    standby_install_state: NotRequired[
        Annotated[InstallStateName, describe_field("The same, for its standby.")]
    ]
    install_error: NotRequired[
        Annotated[str, describe_field("If its path or standby is `rejected`: the cause.")]
    ]
    path: Annotated[
        Path | None, describe_field("Its current path; nil if it is down or is a tree.")
    ]
    tree: NotRequired[
        Annotated[Tree | None, describe_field("If its request has `dsts`: its current tree.")]
    ]
    request: Annotated[
        dict[str, Any], describe_field("Its options, in a form that `reserve` takes.")
    ]
    standby: NotRequired[
        Annotated[Path | None, describe_field("With `standby`: the second path, if it has one.")]
    ]
    color: NotRequired[
        Annotated[int, describe_field("The colour of its SR policy, if it was given one.")]
    ]
    preference: NotRequired[Annotated[int, describe_field("Its preference, if it was given one.")]]
    binding_sid: NotRequired[
        Annotated[int | str, describe_field("Its binding SID, if it was given one.")]
    ]
    group: NotRequired[
        Annotated[str, describe_field("The group that it is kept disjoint from, if any.")]
    ]
    reason: NotRequired[
        Annotated[str, describe_field("With `detail`, if it is down: why it has no path now.")]
    ]
    origin: NotRequired[
        Annotated[str, describe_field("`file`, `plan` or `pcep`, unless a client made it.")]
    ]


EventKind = Literal[
    "created",
    "moved",
    "reoptimized",
    "preempted",
    "down",
    "up",
    "standby",
    "released",
    "degraded",
    "segments",
    "updated",
]


class PolicyEvent(TypedDict):
    """A change to a policy's path."""

    name: Annotated[str, describe_field("The policy.")]
    time: Annotated[float, describe_field("When it happened, in seconds since 1970.")]
    version: Annotated[int, describe_field("The version that it happened in.")]
    event: Annotated[
        EventKind, describe_field("What happened. `standby` means that only the standby changed.")
    ]
    cause: Annotated[str, describe_field("The cause, which names the link, node or call.")]
    path: Annotated[
        Path | None, describe_field("The path from then on; nil if it is down, released or a tree.")
    ]
    standby: NotRequired[
        Annotated[Path, describe_field("The standby from then on, if it has one.")]
    ]
    links: NotRequired[Annotated[list[str], describe_field("Of a tree that is up: its links.")]]
    missed: NotRequired[Annotated[int, describe_field("The events before it that expired unsent.")]]


class JournalEvent(TypedDict):
    """A change to one policy or one element of the network."""

    time: Annotated[str, describe_field("When it happened, in RFC 3339.")]
    version: Annotated[int, describe_field("The version that it happened in.")]
    kind: Annotated[
        str, describe_field("`policy`, `link`, `node`, `maintenance`, `demands` or `topology`.")
    ]
    event: Annotated[
        str, describe_field("For a policy, as in `history`; else `added`, `changed` or `removed`.")
    ]
    cause: Annotated[str, describe_field("For a policy, why it changed; else what changed.")]
    old: Annotated[
        dict[str, Any] | None, describe_field("The changed fields before; nil if it was added.")
    ]
    new: Annotated[
        dict[str, Any] | None, describe_field("The changed fields after; nil if it was removed.")
    ]
    id: NotRequired[Annotated[str, describe_field("The link, node or maintenance.")]]
    name: NotRequired[Annotated[str, describe_field("The policy.")]]
    path: NotRequired[Annotated[Path | None, describe_field("For a policy, as in `history`.")]]
    standby: NotRequired[Annotated[Path, describe_field("Likewise.")]]
    links: NotRequired[Annotated[list[str], describe_field("Likewise.")]]
    actor: NotRequired[Annotated[str, describe_field("Who made the change, as in the audit log.")]]
    call: NotRequired[Annotated[str, describe_field("The method that made it.")]]
    restored: NotRequired[
        Annotated[bool, describe_field("It is from a backup, and has that daemon's version.")]
    ]
    next_cursor: NotRequired[
        Annotated[str, describe_field("On the last event, if `limit` left others out.")]
    ]


class Subscribed(TypedDict):
    """The reply to `subscribe`."""

    version: Annotated[int, describe_field("Every event after this version is sent.")]


class Override(TypedDict):
    """Fields that an operator has pinned, which outrank every feed and file."""

    kind: Annotated[Literal["link", "node", "srlg"], describe_field("What they are pinned on.")]
    id: Annotated[str, describe_field("The link's, node's or SRLG's id.")]
    fields: Annotated[
        dict[str, Any],
        describe_field(
            "The pinned values, as a native document has them. `drained_srlgs` and `maintenance` "
            "list the SRLG drains and the windows that drain it."
        ),
    ]


class Written(TypedDict):
    """The result of a change."""

    version: Annotated[int, describe_field("The new version.")]
    warnings: NotRequired[Warnings]


class Updated(TypedDict):
    """The result of a change that may move policies."""

    version: Annotated[int, describe_field("The new version, or with `dry_run` the current one.")]
    warnings: NotRequired[Warnings]
    moved: NotRequired[
        Annotated[list[str], describe_field("With `dry_run` or `detail`: the policies that move.")]
    ]
    down: NotRequired[
        Annotated[list[str], describe_field("With either: those that lose their path.")]
    ]
    unprotected: NotRequired[
        Annotated[list[str], describe_field("With either: those left without a standby.")]
    ]
    degraded: NotRequired[
        Annotated[list[str], describe_field("With either, if any: those that exceed a bound.")]
    ]
    searching: NotRequired[
        Annotated[
            list[str], describe_field("With either, if any: those whose search is not decided yet.")
        ]
    ]
    released: NotRequired[
        Annotated[list[str], describe_field("With either, if any: those that end.")]
    ]
    later: NotRequired[
        Annotated[
            list[str], describe_field("With `dry_run`: those that would move after the hold-down.")
        ]
    ]
    events: NotRequired[
        Annotated[list[PolicyEvent], describe_field("With either: where each goes, and why.")]
    ]


class PoliciesReloaded(TypedDict):
    """The result of `reload_policies`: what it did, or with `dry_run` would do."""

    version: Annotated[int, describe_field("The new version, or with `dry_run` the current one.")]
    added: Annotated[list[str], describe_field("The policies that are new in the file.")]
    changed: Annotated[list[str], describe_field("Those whose options differ.")]
    released: Annotated[list[str], describe_field("Those that the file no longer has.")]
    moved: Annotated[
        list[str], describe_field("The existing policies, of any origin, that get a new path.")
    ]
    down: Annotated[
        list[str], describe_field("The file's policies with no path, and others that lose theirs.")
    ]
    unprotected: Annotated[list[str], describe_field("The same for a standby.")]
    degraded: Annotated[list[str], describe_field("Those that keep a path which exceeds a bound.")]
    searching: Annotated[list[str], describe_field("Those whose search has not ended yet.")]
    reasons: Annotated[
        dict[str, str], describe_field("Why each has no path, as far as 10 s of searching tells.")
    ]
    warnings: NotRequired[Warnings]


class Maintenance(TypedDict):
    """A maintenance window."""

    name: Annotated[str, describe_field("Its name.")]
    links: Annotated[list[str], describe_field("The links that it drains.")]
    nodes: Annotated[list[str], describe_field("The ids of the nodes that it drains.")]
    srlgs: Annotated[list[int | str], describe_field("The SRLGs that it drains.")]
    start: Annotated[str, describe_field("When it starts, in UTC.")]
    end: Annotated[
        str | None, describe_field("When it ends, in UTC; nil if it lasts until it is cancelled.")
    ]
    force: Annotated[
        bool, describe_field("Whether it starts even if that leaves a policy with no path.")
    ]
    state: Annotated[
        Literal["scheduled", "active"], describe_field("It is `active` while it drains them.")
    ]
    blocked_by: Annotated[
        list[str],
        describe_field("If it is overdue: up to 20 policies that it would leave with no path."),
    ]


class MaintenanceScheduled(Updated):
    """The result of `schedule_maintenance`, with `detail`. For a future window it is a forecast."""

    maintenance: Annotated[Maintenance, describe_field("The window.")]


class Reoptimized(TypedDict):
    """The result of `reoptimize`."""

    version: Annotated[
        int, describe_field("The version after the last move, or with `dry_run` the current one.")
    ]
    moved: Annotated[list[str], describe_field("The policies that moved, or with `dry_run` would.")]
    events: Annotated[list[PolicyEvent], describe_field("Where each goes.")]


class Applied(Updated):
    """What applying a plan did to the LSPs of the plan applied before."""

    kept: Annotated[int, describe_field("How many LSPs kept their path and bandwidth.")]
    resized: Annotated[int, describe_field("How many kept their path, with another bandwidth.")]
    changed: NotRequired[
        Annotated[int, describe_field("How many policies got another segment list, if any.")]
    ]
    added: Annotated[int, describe_field("How many are new.")]
    removed: Annotated[int, describe_field("How many were released.")]
    steps: NotRequired[
        Annotated[
            list[list[PlannedPolicy]],
            describe_field("With sr: each step's changes. No `segments` releases a policy."),
        ]
    ]
    blocked: NotRequired[
        Annotated[list[str], describe_field("With sr, if any: the demands with no safe step.")]
    ]


class Backup(TypedDict):
    """The whole state of one version."""

    format: Annotated[str, describe_field("`nmmcp-backup/1`.")]
    version: Version
    topology: Annotated[dict[str, Any], describe_field("The network, as a native document.")]
    demands: Annotated[list[dict[str, Any]], describe_field("The demands, in native form.")]
    reservations: Annotated[
        list[dict[str, Any]], describe_field("Each policy's request and links.")
    ]
    overrides: NotRequired[Annotated[list[Override], describe_field("What operators have pinned.")]]
    histories: NotRequired[
        Annotated[list[list[Any]], describe_field("The events that `history` gives.")]
    ]
    journal: NotRequired[
        Annotated[list[dict[str, Any]], describe_field("The journal's entries, encoded.")]
    ]
    records: NotRequired[
        Annotated[dict[str, Any], describe_field("Other stored records, by table and key.")]
    ]
    undelegated_lsps: NotRequired[
        Annotated[
            dict[str, list[Any]],
            describe_field("By name: links, bandwidth and group. `restore` ignores them."),
        ]
    ]


class Status(TypedDict):
    """The size and health of a router or daemon."""

    version: Version
    nodes: Annotated[int, describe_field("The number of nodes.")]
    links: Annotated[int, describe_field("The number of directed links.")]
    metrics: Annotated[list[str], describe_field("The metrics that any link has, and `hops`.")]
    kernel: Annotated[str, describe_field("The search engine in use: `compiled` or `python`.")]
    trees: Annotated[
        dict[str, int], describe_field("Shortest-path trees: `ready`, `wanted`, and their `bytes`.")
    ]
    reservations: Annotated[int, describe_field("The number of policies.")]
    demands: Annotated[int, describe_field("The number of demands.")]
    watches: Annotated[int, describe_field("The number of watches.")]
    names: NotRequired[
        Annotated[dict[str, str], describe_field("With `detail`: host names, by node id.")]
    ]
    plan: NotRequired[
        Annotated[
            dict[str, Any],
            describe_field(
                "Of a daemon: the newest plan's `version`, the last `error`, "
                "and the `rollout` of an applied SR plan."
            ),
        ]
    ]
    congestion: NotRequired[
        Annotated[CongestionStatus, describe_field("Of a daemon: its congestion mitigation.")]
    ]
    storage: NotRequired[
        Annotated[
            dict[str, Any],
            describe_field(
                "Of a daemon: whether its state is `durable`, and any `error`. A member of a "
                "cluster may add `unreplicated` and a `warning`."
            ),
        ]
    ]
    role: NotRequired[
        Annotated[
            Literal["leader", "follower"],
            describe_field("Of a daemon. One that is alone is the leader."),
        ]
    ]


class Peer(TypedDict):
    """A session with a router, or a topology feed. Each protocol adds fields of its own."""

    protocol: Annotated[str, describe_field("The protocol, or the kind of feed.")]
    address: Annotated[str, describe_field("Where the other side is.")]
    state: Annotated[str, describe_field("The state of the session or feed.")]
    since: Annotated[float, describe_field("When that state began, in seconds since 1970.")]
    node: NotRequired[Annotated[str | None, describe_field("The router's node in the network.")]]
    lsps: NotRequired[Annotated[int, describe_field("How many LSPs the router has.")]]
    reason: NotRequired[
        Annotated[str, describe_field("In the state `suspect`: what its report loses.")]
    ]
    apply_at: NotRequired[
        Annotated[str | None, describe_field("The time when that report is applied anyway.")]
    ]
    error: NotRequired[Annotated[str | None, describe_field("The most recent error.")]]
    diagnostics: NotRequired[
        Annotated[
            dict[str, int],
            describe_field(
                "By cause: how many elements are dropped, drained or given no capacity."
            ),
        ]
    ]


class LspEntry(TypedDict):
    """An LSP that a router has reported over PCEP, or that the daemon has asked it for."""

    name: Annotated[str, describe_field("Its symbolic name.")]
    peer: Annotated[str, describe_field("The router's address.")]
    plsp_id: Annotated[
        int | None, describe_field("The router's id for it; nil until the router reports it.")
    ]
    src: Annotated[str | None, describe_field("Its head-end.")]
    dst: Annotated[str | None, describe_field("Its tail-end.")]
    delegated: Annotated[bool, describe_field("Whether the router lets the daemon move it.")]
    initiated: Annotated[bool, describe_field("Whether the daemon created it.")]
    state: Annotated[
        str, describe_field("The state that the router reports, `initiating`, `failed` or `stale`.")
    ]
    bandwidth: Annotated[float, describe_field("Its bandwidth in bit/s.")]
    setup: Annotated[Literal["rsvp", "sr"], describe_field("How it is signalled.")]
    color: Annotated[int | None, describe_field("The colour of its SR policy, if that is known.")]
    preference: Annotated[
        int | None, describe_field("Its preference among the policy's candidate paths.")
    ]
    binding_sid: Annotated[int | str | None, describe_field("The SID that steers traffic into it.")]
    group: Annotated[
        str | None, describe_field("The group whose other members it is kept disjoint from.")
    ]
    reservation: Annotated[str | None, describe_field("The policy that holds its bandwidth.")]
    path: Annotated[Path | None, describe_field("Its path, where that is known.")]
    reported: Annotated[
        list[int | str], describe_field("The labels or addresses of the hops that were reported.")
    ]
    error: Annotated[str | None, describe_field("The most recent error.")]
