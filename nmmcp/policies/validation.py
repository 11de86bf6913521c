"""Checks a policy's intended paths against a snapshot, and encodes their segment lists.

Nothing here searches for a path.
"""

from collections.abc import Collection, Sequence, Set
from contextlib import suppress
from math import inf

from msgspec.structs import replace

from nmmcp.api.results import Segment
from nmmcp.errors import NmmcpError
from nmmcp.policies.model import Links, Policy, PolicyPath
from nmmcp.routing.constraints import build_route_if_valid
from nmmcp.routing.disjoint.resources import Footprint, build_footprint
from nmmcp.routing.egress import bind_request_to_path
from nmmcp.routing.p2mp.answer import build_tree_if_valid
from nmmcp.routing.request import Request
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.given import encode_path, find_given_path
from nmmcp.routing.sr.search import SegmentSearch

_HOPS_COLUMN = -1


def get_footprint(snapshot: Snapshot, policy: Policy, links: Links) -> Footprint:
    """Return the resources on `links` that paths disjoint from `policy` must not use."""
    waypoints = filter(None, map(snapshot.network.find, policy.request.get("via", ())))
    return build_footprint(snapshot, links, policy.attributes.disjoint_by, waypoints)


def copy_without_metrics(policy: Policy, metrics: Collection[str]) -> Policy:
    """Return `policy` with no bound on, and no objective in, any of `metrics`."""
    if not metrics:
        return policy
    request = dict(policy.request)
    for option in ("bounds", "at_least"):
        if option in request:
            request[option] = {
                metric: value for metric, value in request[option].items() if metric not in metrics
            }
    if request.get("minimize") in metrics:
        del request["minimize"]
    return replace(policy, request=request)


def encode_missing_lists(snapshot: Snapshot, policy: Policy) -> Policy:
    """Return `policy` with a segment list on each intended path that needs one and lacks it."""
    primary, standby = policy.primary.intended, policy.standby.intended
    is_encoded = primary is None or (
        primary.segment_lists and (standby is None or standby.segment_lists)
    )
    if is_encoded or not policy.options.get("segments"):
        return policy
    snapshot = policy.get_view(snapshot)
    try:
        request = copy_without_metrics(policy, policy.violations).build_request(snapshot)
    except NmmcpError:  # The request names something that the network lacks.
        return policy

    def add_list(path: PolicyPath | None) -> PolicyPath | None:
        if path is None or path.segment_lists:
            return path
        bound = bind_request_to_path(snapshot, request, path.links)
        if bound is None or not all(link in snapshot.link_numbers for link in path.links):
            return path
        return path.copy_with_segments(encode_path(snapshot, bound, path.links))

    return replace(
        policy,
        primary=replace(policy.primary, intended=add_list(primary)),
        standby=replace(policy.standby, intended=add_list(standby)),
    )


def validate_path(
    snapshot: Snapshot, policy: Policy, path: PolicyPath, with_bandwidth: bool = False
) -> PolicyPath | None:
    """Return `path` if it meets the request of `policy`, and otherwise None.

    A stored segment list is kept while it is valid, and encoded again only when it is not.
    """
    if not _is_usable(snapshot, path):
        return None
    snapshot = policy.get_view(snapshot)
    with suppress(NmmcpError):
        if policy.is_tree:
            tree_request = policy.build_tree_request(snapshot, with_bandwidth)
            return path if build_tree_if_valid(snapshot, tree_request, path.links) else None
        request = bind_request_to_path(
            snapshot, policy.build_request(snapshot, with_bandwidth), path.links
        )
        if request is None:
            return None
        if not request.segments:
            is_valid = build_route_if_valid(snapshot, request.query, path.links) is not None
            return path.copy_with_segments(None) if is_valid else None
        if given := find_given_path(snapshot, request, path.links):
            return path.copy_with_segments(given.segments) if given.links == path.links else None
        if request.is_explicit or build_route_if_valid(snapshot, request.query, path.links) is None:
            return None
        search = SegmentSearch(snapshot, request)
        numbers = [snapshot.link_numbers[link] for link in path.links]
        if path.segments is not None and search.is_list_valid(numbers, path.segments):
            return path
        if (segments := search.encode(numbers)) is not None:
            return path.copy_with_segments(segments)
    return None


def follow_explicit_list(snapshot: Snapshot, policy: Policy) -> Policy | None:
    """Return `policy` on a branch of its explicit list, or None if that list is invalid."""
    with suppress(NmmcpError):
        if given := find_given_path(snapshot, policy.build_request(snapshot)):
            path = PolicyPath(given.links, policy.bandwidth).copy_with_segments(given.segments)
            return policy.copy_with_paths(path)
    return None


def has_valid_segment_lists(snapshot: Snapshot, policy: Policy) -> bool:
    """A quicker test than `validate_path`, for a policy whose own links have not changed."""
    paths = [path for path in (policy.primary.intended, policy.standby.intended) if path]
    if policy.violations or not all(path.segment_lists for path in paths):
        return False
    snapshot = policy.get_view(snapshot)
    with suppress(NmmcpError):
        request = policy.build_request(snapshot)
        return not request.given_segments and all(
            _is_list_valid(snapshot, request, path.links, path.segments or ()) for path in paths
        )
    return False


def _is_list_valid(
    snapshot: Snapshot, request: Request, link_ids: Sequence[str], segments: Sequence[Segment]
) -> bool:
    bound = bind_request_to_path(snapshot, request, link_ids)
    numbers = [snapshot.link_numbers[link] for link in link_ids]
    return bound is not None and SegmentSearch(snapshot, bound).is_list_valid(numbers, segments)


def keep_forwarding_paths(
    snapshot: Snapshot, policy: Policy, changed_links: Set[str] | None = None
) -> Policy:
    """Return `policy` on those of its paths that can still carry its traffic.

    A path within the bounds is preferred, so the standby may become the primary path. A path that
    exceeds a bound is kept only as the primary path, and only if the other is no better.
    If `changed_links` is given, a path that has none of them is known to be valid.
    """
    paths = []
    valid = []
    for path in filter(None, (policy.primary.intended, policy.standby.intended)):
        if changed_links is not None and changed_links.isdisjoint(path.links):
            valid.append(path)
        elif _is_usable(snapshot, path):
            paths.append(path)
            valid += filter(None, [validate_path(snapshot, policy, path)])
    if len(valid) == 2:
        primary_footprint = get_footprint(snapshot, policy, valid[0].links)
        if primary_footprint.find_conflicts(get_footprint(snapshot, policy, valid[1].links)):
            valid.pop()
    if valid:
        return policy.copy_with_paths(*valid)
    for path in paths:
        if degraded := keep_as_degraded(snapshot, policy, path):
            return degraded
    return policy.copy_with_paths(None)


def keep_as_degraded(
    snapshot: Snapshot, policy: Policy, path: PolicyPath, with_bandwidth: bool = False
) -> Policy | None:
    """Return `policy` on `path`, if the path violates bounds and no other constraint."""
    request = policy.request
    metrics = {*request.get("bounds", ()), *request.get("at_least", ())}
    metrics.update(filter(None, [request.get("minimize")]))
    if not metrics:
        return None
    forwarding = validate_path(
        snapshot, copy_without_metrics(policy, metrics), path, with_bandwidth
    )
    if forwarding is None:
        return None
    violations = tuple(
        metric
        for metric in sorted(metrics)
        if validate_path(snapshot, copy_without_metrics(policy, metrics - {metric}), forwarding)
        != forwarding
    )
    if not violations:  # The path was invalid because a given list now takes another branch.
        return None
    return replace(policy.copy_with_paths(forwarding), violations=violations)


def _is_usable(snapshot: Snapshot, path: PolicyPath) -> bool:
    """Return whether every link of `path` exists, is up and is not drained."""
    numbers, get_weight = snapshot.link_numbers, snapshot.weights.item
    return all(
        link in numbers and get_weight(numbers[link], _HOPS_COLUMN) < inf for link in path.links
    )
