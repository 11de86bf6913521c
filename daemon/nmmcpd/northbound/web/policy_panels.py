"""The page's panels on policies, as markup in which every name is escaped."""

import heapq
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from nmmcp.api.plans import PLANNED_SEGMENTS_KEY
from nmmcp.api.results import Path, PolicyEvent
from nmmcp.engine.budget import Budget
from nmmcp.network.model import Network
from nmmcp.network.units import format_quantity
from nmmcp.policies.listing import describe_policy, get_install_state
from nmmcp.policies.lookup import explain_missing_path, filter_policies, get_condition
from nmmcp.policies.model import DELEGATED, TACTICAL, InstallState, Policy
from nmmcp.report.page import Markup, render_table, render_tag
from nmmcp.report.plan_tables import format_rate, get_host_name
from nmmcp.routing.snapshot import Snapshot
from nmmcp.ted.state import State
from nmmcpd.northbound.web import labels
from nmmcpd.northbound.web.panels import (
    MAX_ROWS,
    View,
    render_error,
    render_link_button,
    render_path,
)

_STATE_ORDER = {"down": 0, "degraded": 1, "searching": 2, "unprotected": 3, "up": 4}
_ORIGIN_LABELS = {TACTICAL: "tactical (congestion)", DELEGATED: "router (pcep)"}
_TACTICAL_NOTE = (
    "Congestion mitigation made this tactical policy. It carries the IGP traffic between its ends, "
    "and is withdrawn once that fits on the IGP's path again."
)
_INSTALL_STATE_NOTES = {
    InstallState.PENDING: "The head-end has not confirmed this path yet.",
    InstallState.NO_SESSION: "The head-end has no PCEP session, so it is sent nothing.",
}


def render_policies(state: State, search: str, state_filter: str | None, page: int) -> View:
    """Render one page of policies, ordered by severity, then by bandwidth, descending."""
    matches = [*filter_policies(state, search, state_filter)]
    page_count = max(1, -(-len(matches) // MAX_ROWS))
    page = min(page, page_count)
    listed = heapq.nsmallest(
        page * MAX_ROWS,
        matches,
        key=lambda policy: (_get_severity_rank(policy), -policy.bandwidth, policy.name),
    )[(page - 1) * MAX_ROWS :]
    counts = Counter(map(get_condition, state.policies.values()))
    summary = ", ".join(
        f"{counts[condition]:,} {condition}"
        for condition in reversed(_STATE_ORDER)
        if counts[condition]
    )
    install_counts = Counter(
        get_install_state(state.snapshot, policy.primary, policy)
        for policy in state.policies.values()
    )
    if install_texts := [
        f"{install_counts[install_state]:,} {install_state.replace('_', ' ')}"
        for install_state in InstallState
        if install_counts[install_state]
    ]:
        summary += f"; on the routers: {', '.join(install_texts)}"
    if search or state_filter:
        summary += f"; {len(matches):,} found"
    rows = [["name", "ends", "state", "origin", "last change", "colour", "bandwidth"]]
    rows += (_render_policy_row(state, policy) for policy in listed)
    empty = "None matches." if counts else "There are none. Make one with nmmcp reserve."
    html = render_table(rows, text_columns=5) if listed else render_tag("p", empty)
    return {"html": html, "summary": summary if counts else "", "page": page, "pages": page_count}


def _get_severity_rank(policy: Policy) -> int:
    is_rejected = policy.primary.install_state is InstallState.REJECTED
    return _STATE_ORDER["down" if is_rejected else get_condition(policy)]


def _render_policy_row(state: State, policy: Policy) -> list[str]:
    history = state.histories.get(policy.name)
    plane = labels.format_plane(policy.request)
    ends = format_policy_ends(state.snapshot.network, policy)
    return [
        render_link_button(policy.name, policy.links or (), policy.standby_links or ()),
        render_tag("span", ends, render_tag("small", plane) if plane else ""),
        _render_policy_state(state.snapshot, policy),
        _ORIGIN_LABELS.get(policy.origin or "", policy.origin or "-"),
        history[-1].cause if history else "-",
        str(policy.attributes.color or "-"),
        format_rate(policy.bandwidth) if policy.bandwidth else "-",
    ]


def format_policy_ends(network: Network, policy: Policy) -> str:
    destinations = policy.request.get("dsts") or [policy.endpoint]
    if len(destinations) == 1:
        return labels.format_nodes(network, [policy.request["src"], *destinations])
    source = get_host_name(network, policy.request["src"])
    return f"{source}{labels.ARROW}{len(destinations)} nodes"


def render_reservation(state: State, name: str) -> View:
    """Render the path that the policy `name` has now, for the Route panel."""
    policy = state.get_policy(name)
    path = describe_policy(state.snapshot, policy)["path"]
    html = render_tag(
        "div",
        render_tag("h3", f"Policy {name} ", _render_policy_state(state.snapshot, policy)),
        render_path(state.snapshot.network, policy.request, path, {}) if path else "",
    )
    return {"html": html, "links": policy.links or ()}


def render_policy(state: State, name: str, budget: Budget) -> View:
    """Render one policy's request, its paths, and its history with the newest event first."""
    policy = state.get_policy(name)
    network = state.snapshot.network
    entry = describe_policy(state.snapshot, policy)
    attributes: dict[str, Any] = entry["request"] | {
        "priority": policy.priority,
        "origin": policy.origin,
    }
    bounds = attributes.pop("bounds", {})
    attributes |= {
        f"max {metric}": format_quantity(metric, bound) for metric, bound in bounds.items()
    }
    for option in ("dsts", "via", "exclude_nodes", "avoid_nodes"):
        if option in attributes:
            attributes[option] = [get_host_name(network, node) for node in attributes[option]]
    for option in ("explicit_segments", PLANNED_SEGMENTS_KEY):
        if option in attributes:
            attributes[option] = [labels.format_segment(network, sid) for sid in attributes[option]]
    attribute_texts = (
        _format_attribute(key, format_rate(value) if key == "bandwidth" else value)
        for key, value in attributes.items()
        if key not in ("src", "dst") and value is not None
    )
    lines = [
        _render_path_line(network, title, path)
        for title, path in (("Path", entry["path"]), ("Standby", entry.get("standby")))
        if path
    ]
    rows = [["version", "what happened (times in UTC)"]]
    for event in reversed(state.histories.get(name, ())):
        timestamp = datetime.fromtimestamp(event.time, UTC).strftime("%b %d %H:%M:%S")
        links, standby = (
            get_event_links(event.to_map()),
            event.standby["links"] if event.standby else (),
        )
        description = render_tag(
            "span", f"{event.kind}: {event.cause}", render_tag("small", timestamp)
        )
        rows.append([render_link_button(str(event.version), links, standby), description])
    html = render_tag(
        "div",
        render_tag("h3", name, " ", _render_policy_state(state.snapshot, policy)),
        render_error(labels.format_reason(network, reason))
        if (reason := explain_missing_path(state, policy, budget))
        else "",
        render_tag("p", "; ".join([format_policy_ends(network, policy), *attribute_texts])),
        render_tag("p", _TACTICAL_NOTE) if policy.origin == TACTICAL else "",
        lines,
        _render_installation(state.snapshot, policy),
        render_table(rows, text_columns=2) if rows[1:] else "",
    )
    return {"html": html, "links": policy.links or (), "dotted": policy.standby_links or ()}


def _format_attribute(key: str, value: object) -> str:
    if isinstance(value, list | tuple):
        value = ", ".join(map(str, value[:MAX_ROWS]))
    return key.replace("_", " ") + ("" if value is True else f" {value}")


def _render_path_line(network: Network, title: str, path: Path) -> Markup:
    totals = (
        f"{metric} {format_quantity(metric, total, 4)}" for metric, total in path["metrics"].items()
    )
    return render_tag(
        "p",
        f"{title}: ",
        render_tag("span", labels.format_nodes(network, path["nodes"]), class_="stops"),
        render_tag("small", ", ".join(totals)),
        labels.render_unavoided(network, path),
        labels.render_segment_list(network, path),
    )


def _render_installation(snapshot: Snapshot, policy: Policy) -> list[Markup]:
    """Explain how the head-end's state differs from the intended one, if it does."""
    lines = []
    if install_error := policy.primary.install_error or policy.standby.install_error:
        lines.append(render_error(f"The head-end rejected it: {install_error}"))
    install_state = get_install_state(snapshot, policy.primary, policy)
    if install_state and install_state in _INSTALL_STATE_NOTES:
        lines.append(render_tag("p", _INSTALL_STATE_NOTES[install_state]))
    installed = policy.primary.installed
    if installed and installed.links and installed.links != policy.links:
        links = (labels.format_link(snapshot.network, link) for link in installed.links)
        lines.append(render_tag("p", f"The head-end last reported {', '.join(links)}."))
    return lines


def get_event_links(event: PolicyEvent) -> Sequence[str]:
    return event["path"]["links"] if event["path"] else event.get("links", ())


def _render_policy_state(snapshot: Snapshot, policy: Policy) -> Markup:
    states = [get_condition(policy)]
    if install_state := get_install_state(snapshot, policy.primary, policy):
        states.append(install_state)
    if policy.standby_links and policy.standby.install_state not in (None, install_state):
        states.append(f"standby {policy.standby.install_state}")
    return render_tag(
        "span",
        (Markup(labels.render_badge(state) + " ") for state in states),
        render_tag("small", f"exceeds {', '.join(policy.violations)}") if policy.violations else "",
    )
