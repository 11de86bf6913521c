"""Host names, segment lists and badges, as all of the page's panels write them."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from nmmcp.api.results import Path
from nmmcp.network.model import Network
from nmmcp.report import reasons
from nmmcp.report.page import Markup, render_tag
from nmmcp.report.plan_tables import get_host_name

ARROW = " \u2192 "

_BADGE_CLASSES = dict.fromkeys(("up", "installed"), "found") | dict.fromkeys(
    ("down", "no path", "rejected", "standby rejected", "suspect", "blocked"), "infeasible"
)


def format_nodes(network: Network, node_ids: Iterable[str]) -> str:
    return ARROW.join(get_host_name(network, node_id) for node_id in node_ids)


def format_reason(network: Network, reason: str) -> str:
    return reasons.format_reason(reason, partial(get_host_name, network))


def format_link(network: Network, link_id: str) -> str:
    """Return the link's id, with the host names of its ends unless it is gone."""
    link = network.links.get(link_id)
    return f"{link_id} ({format_nodes(network, (link.src, link.dst))})" if link else link_id


def format_element(network: Network, kind: str, element_id: str) -> str:
    """`kind` is link, node or srlg."""
    if kind == "link":
        return f"link {format_link(network, element_id)}"
    return f"node {get_host_name(network, element_id)}" if kind == "node" else f"SRLG {element_id}"


def format_plane(request: Mapping[str, Any]) -> str:
    """Return the forwarding plane of `request`, or "" for algorithm 0 in MPLS."""
    algorithm = request.get("flex_algorithm")
    parts = [f"Flex-Algo {algorithm}"] if algorithm else []
    return ", ".join(parts + ["SRv6"] * (request.get("dataplane") == "srv6"))


def render_segment_list(network: Network, path: Path) -> list[Markup]:
    """Return a line for the SIDs and one for the SRv6 containers, as far as `path` has them."""
    lines = []
    if segments := path.get("segments"):
        lines.append(f"SIDs: {', '.join(format_segment(network, entry) for entry in segments)}")
    if containers := path.get("containers"):
        lines.append(f"Containers: {', '.join(containers)}")
    return [render_tag("small", line) for line in lines]


def render_unavoided(network: Network, path: Path) -> str:
    """Return a line for the avoided elements that `path` uses, or "" if there are none."""
    unavoided: Mapping[str, Any] = path.get("unavoided", {})
    elements = ", ".join(
        format_element(network, kind, element)
        for kind in ("node", "link", "srlg")
        for element in unavoided.get(f"{kind}s", ())
    )
    return render_tag("small", f"Not avoided: {elements}") if elements else ""


def format_segment(network: Network, segment: Mapping[str, Any]) -> str:
    if "node" in segment:
        target = get_host_name(network, segment["node"])
    else:
        target = f"link {segment['link']}" if "link" in segment else f"peer {segment['peer']}"
    sid = segment.get("sid") or segment.get("label")
    return f"{sid} ({target})" if sid else target


def render_badge(state: str) -> Markup:
    text = state.replace("_", " ")
    return render_tag("strong", text, class_=f"badge {_BADGE_CLASSES.get(text, 'unknown')}")
