"""The message templates for answers without a path, and for answers' warnings.

The kernel holds no sentences. It receives these templates once, by member name, and fills in the
placeholders without the GIL (engine/wire/messages.hpp). A template may omit or reorder its
placeholders, but takes no format specifications.
"""

from enum import StrEnum
from functools import cache

from nmmcp.engine._compiled import MessageCatalog


class Message(StrEnum):
    """A reason or warning. One that starts with punctuation is appended to another."""

    AND_SEPARATOR = " and "
    OR_SEPARATOR = " or "
    CLAUSE_SEPARATOR = ", and "

    CANCELLED = "the search was cancelled"
    HEURISTIC_FAILED = (
        "the heuristic {algorithm} found no path, but one may exist; use the algorithm exact"
    )
    MEMORY_LIMIT = "the search reached its memory cap; a path may exist"
    TIMEOUT = "the budget of {budget_ms} ms ran out; a path may exist; raise budget_ms"

    UNEXPLAINED = "no path meets the constraints; the budget ran out before more was known"
    BOUND_EXCEEDED = "no path meets {bounds}; the least possible is {minimums}"
    BOUNDS_CONFLICT = (
        "no path meets {bounds} together, though each can be met alone; "
        "the least possible is {minimums}"
    )
    BLOCKED = "no path from {src} to {dst} is allowed by {constraints}, whatever the bounds"
    BLOCKED_WITH_WAYPOINTS = (
        "no loop-free path from {src} to {dst} is allowed by {constraints}, whatever the bounds"
    )
    METRIC_MISSING = "every path from {src} to {dst} has a link that lacks the metric {metrics}"
    NO_USABLE_PATH = "no usable path leads from {src} to {dst}, whatever the bounds"
    UNREACHABLE = "the destination is unreachable: no path leads from {src} to {dst}"
    NODE_DOWN = "; {node} is down"

    WAYPOINT_WITHOUT_TRANSIT = "a waypoint must carry transit traffic, but {causes}"
    FEASIBLE_IF_UNDRAINED = "; a path would meet the request, but {causes}"
    REACHABLE_IF_UNDRAINED = "; a path would lead there, but {causes}"
    LINK_DRAINED = "the link {link} is drained"
    NODE_DRAINED = "the node {node} is drained"
    NODE_OVERLOADED = "the node {node} has the overload bit set"

    SID_DEPTH_EXCEEDED = (
        "no path that meets the constraints can be written with at most {max_sid_depth} SIDs"
    )
    SRH_LIMIT_EXCEEDED = "no path that meets the constraints fits the routers' SRv6 depth limits"
    NO_SEGMENT_LIST = "no path that meets the constraints can be written with the network's SIDs"
    NEAREST_NEEDS_SIDS = "; the nearest needs {sid_count} SIDs, since {refusals}"
    NEAREST_HAS_NO_LIST = "; the nearest has no list, since {refusals}"

    NOT_DISJOINT = "no {count} {kinds}-disjoint paths meet the constraints"
    MAX_DIFFERENCE_EXCEEDED = (
        "there are {count} {kinds}-disjoint paths, but none within max_difference"
    )
    PAIR_COUNT = "two"
    UNAVOIDABLE_RESOURCES = ": every path that does uses {resources}"

    BANDWIDTH_UNCHECKED = "no link has a capacity, so the bandwidth was not checked"
    LINKS_LEFT_OUT = "{link_count} link(s) lack the metric {metric} and were left out"
    OPPOSITE_DIRECTIONS = (
        "the paths run opposite ways between {src} and {dst}; "
        "if that is one cable, make it a duplex link"
    )
    SRLGS_UNKNOWN = "no link has an SRLG, so nothing is known of the risks that the paths share"


class SidRefusal(StrEnum):
    """Why a SID cannot be used. `end` is the segment's endpoint."""

    UNKNOWN_ORIGIN = "the node SID of {end} is anycast, in conflict or of unknown origin"
    NO_IGP_ROUTE = "{node} has no IGP route to {end}"
    MULTIPLE_IGP_INSTANCES = "{node} has routes to {end} from several IGP instances"
    ROUTE_WITHOUT_SID = "the route from {node} to {end} comes without the SID"
    UNKNOWN_COST = "the IGP may use the link {link}, whose cost is 0 or not known"
    ONE_WAY_LINK = "the link {link} is up one way only, so the IGP may or may not use it"
    FORWARDING_LOOP = "the routes to {end} form a loop at {node}"
    NO_NODE_SID = "{end} has no node SID"
    SHARED_SID_INDEX = "{end} shares its SID index with another router"
    NO_LOCATOR_ROUTE = "{node} installs no SRv6 locator of the algorithm"
    NO_SRGB = "{node} has no SRGB, so it forwards no label"
    SRGB_TOO_SMALL = "the SRGB of {node} is too small for the SID index of {end}"
    NO_ADJACENCY_SID = "the link {link} has no adjacency SID"
    SHARED_ADJACENCY_SID = "the link {link} shares its adjacency SID with another"
    CROSSES_DRAINED_NODE = "traffic to {end} would cross {node}, which is drained"
    CROSSES_OVERLOADED_NODE = "traffic to {end} would cross {node}, which is overloaded"
    CROSSES_DOWN_LINK = "traffic to {end} would cross the link {link}, which is drained or down"
    CROSSES_LINK_WITHOUT_METRIC = (
        "traffic to {end} would cross the link {link}, which lacks a metric of the request"
    )
    CROSSES_EXCLUDED_LINK = (
        "traffic to {end} would cross the link {link}, which the request may not use"
    )
    MULTIPLE_BRANCHES = "{node} spreads traffic to {end} over several links"
    WAYPOINTS_DIFFER = "the branches from {node} to {end} pass different waypoints"
    WAYPOINTS_OUT_OF_ORDER = "traffic from {node} to {end} would pass the waypoints out of order"
    IGP_PATH_DIFFERS = "the IGP takes another way from {node} to {end}"
    BRANCH_EXCEEDS_BOUND = "another equal-cost branch would exceed a bound"
    BRANCH_OUT_OF_RANGE = "another equal-cost branch would miss at_least or exceed a bound"


class FlexMessage(StrEnum):
    """In a flexible algorithm, these replace the members of `Message` that have their names."""

    BOUND_EXCEEDED = "no path in {plane} meets {bounds}; the least possible is {minimums}"
    BOUNDS_CONFLICT = (
        "no path in {plane} meets {bounds} together, though each can be met alone; "
        "the least possible is {minimums}"
    )
    BLOCKED = (
        "no path from {src} to {dst} in {plane} is allowed by {constraints}, whatever the bounds"
    )
    BLOCKED_WITH_WAYPOINTS = (
        "no loop-free path from {src} to {dst} in {plane} is allowed by {constraints}, "
        "whatever the bounds"
    )
    UNREACHABLE = (
        "no path leads from {src} to {dst} over the routers and links that {plane} includes"
    )


class PlaneFault(StrEnum):
    """Why a request's plane cannot serve it. Only Python uses these."""

    NOT_PARTICIPATING = "{node} does not take part in flexible algorithm {algorithm}"
    NO_DEFINITION = "no area of {node} has a definition of flexible algorithm {algorithm}"
    UNUSABLE_DEFINITION = "flexible algorithm {algorithm} is unusable at {node}: {cause}"
    NO_SRV6 = "the head-end {node} does not support SRv6"
    IN_ALGORITHM = " in flexible algorithm {algorithm}"


class WaypointFault(StrEnum):
    """Why waypoints in any order have no path. Only Python uses these."""

    NO_ORDER = "no loop-free path passes {waypoints} in any order"
    WITHIN = " within the constraints on {constraints}"


_TEMPLATES = {member.name: member.value for member in (*Message, *SidRefusal)}
MESSAGE_CATALOG = MessageCatalog(_TEMPLATES)


@cache
def build_flex_catalog(algorithm: int) -> MessageCatalog:
    plane = f"flexible algorithm {algorithm}"
    return MessageCatalog(
        _TEMPLATES | {member.name: member.replace("{plane}", plane) for member in FlexMessage}
    )
