"""Converts policies to the plain maps that calls return."""

from nmmcp.api.results import Path, ReservationEntry, Tree
from nmmcp.policies.copying import copy_plain_data
from nmmcp.policies.model import CandidatePath, InstallState, Policy, PolicyPath
from nmmcp.policies.validation import copy_without_metrics
from nmmcp.routing.applications import Application
from nmmcp.routing.avoidance import Avoidance
from nmmcp.routing.p2mp.answer import build_tree_if_valid
from nmmcp.routing.request import read_node_number
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.sids import set_segments
from nmmcp.routing.unavoided import set_unavoided


def describe_path(
    snapshot: Snapshot, policy: Policy, path: PolicyPath, detail: bool = False
) -> Path:
    """Return an intended path of `policy`, with its stored segment list."""
    snapshot = policy.get_view(snapshot)
    links = [snapshot.link_numbers[link] for link in path.links]
    src = read_node_number(snapshot, "src", policy.request["src"])
    description = snapshot.build_path(src, snapshot.build_route(links), detail)
    if (stored_segments := path.segments) is not None:
        segments = [segment.copy() for segment in stored_segments]
        set_segments(snapshot, description, segments, policy.request.get("dataplane"))
    if policy.has_avoidance:
        options = policy.options
        application = Application.from_request("segments" in options, options.get("flex_algorithm"))
        set_unavoided(snapshot, Avoidance.from_options(snapshot, options, application), description)
    return description


def describe_primary(snapshot: Snapshot, policy: Policy, detail: bool = False) -> Path | None:
    path = policy.primary.intended
    return None if path is None or policy.is_tree else describe_path(snapshot, policy, path, detail)


def describe_standby(snapshot: Snapshot, policy: Policy, detail: bool = False) -> Path | None:
    path = policy.standby.intended
    return None if path is None else describe_path(snapshot, policy, path, detail)


def describe_tree(snapshot: Snapshot, policy: Policy, detail: bool = False) -> Tree | None:
    if policy.links is None:
        return None
    request = copy_without_metrics(policy, policy.violations).build_tree_request(snapshot)
    request.common.detail = detail
    return build_tree_if_valid(snapshot, request, policy.links)


def get_install_state(
    snapshot: Snapshot, candidate_path: CandidatePath, policy: Policy
) -> InstallState | None:
    """Return None if nothing installs `policy` on a router."""
    if snapshot.settings.tracks_installation and not policy.is_tree:
        return candidate_path.install_state or InstallState.NO_SESSION
    return candidate_path.install_state


def describe_policy(snapshot: Snapshot, policy: Policy) -> ReservationEntry:
    entry: ReservationEntry = {
        "name": policy.name,
        "bandwidth": policy.bandwidth,
        "priority": policy.priority,
        "state": policy.state.value,
        "path": describe_primary(snapshot, policy),
        "request": copy_plain_data(dict(policy.request)) | policy.attributes.to_options(),
    }
    for field in ("color", "preference", "binding_sid", "group"):
        if (value := getattr(policy.attributes, field)) is not None:
            entry[field] = value
    if policy.origin:
        entry["origin"] = policy.origin
    if policy.violations:
        entry["violations"] = list(policy.violations)
    if install_state := get_install_state(snapshot, policy.primary, policy):
        entry["install_state"] = install_state.value
    if install_error := policy.primary.install_error or policy.standby.install_error:
        entry["install_error"] = install_error
    if policy.attributes.standby:
        entry["standby"] = describe_standby(snapshot, policy)
        if install_state := get_install_state(snapshot, policy.standby, policy):
            entry["standby_install_state"] = install_state.value
    if policy.is_tree:
        entry["tree"] = describe_tree(snapshot, policy)
    return entry
