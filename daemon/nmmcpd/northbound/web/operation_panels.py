"""The panels on peers, suspect reports, maintenance and planes. Every name in them is escaped."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from time import time
from typing import Any

from nmmcp.network.model import Network
from nmmcp.report.page import Markup, render_table, render_tag
from nmmcp.report.plan_tables import get_host_name
from nmmcp.report.search import filter_entries
from nmmcp.ted.maintenance.coverage import find_covered_links
from nmmcp.ted.maintenance.windows import WINDOWS, Window
from nmmcp.ted.state import State
from nmmcpd.northbound.web import labels
from nmmcpd.northbound.web.panels import MAX_ROWS, View, render_link_button

type Peer = Mapping[str, Any]

_MAX_SUBJECTS = 10


def render_peers(network: Network, peers: Sequence[Peer], search: str) -> View:
    """`suspects` is the alert on suspect reports, whatever `search` is."""
    if not peers:
        return {"html": render_tag("p", "There are no sessions with routers, and no feeds.")}
    named_peers = [
        {**peer, "name": get_host_name(network, peer.get("node") or "-")} for peer in peers
    ]
    matches = sorted(
        filter_entries(named_peers, search, None),
        key=lambda peer: (peer["state"] == "up", peer["name"]),
    )
    rows = [["peer", "node", "state", "for", "LSPs"], *map(_render_peer_row, matches[:MAX_ROWS])]
    counts = Counter(peer["state"] for peer in peers)
    summary = ", ".join(f"{count:,} {state}" for state, count in counts.items())
    summary += f"; {len(matches):,} found" if search else ""
    summary += f". The first {MAX_ROWS} are listed." if len(matches) > MAX_ROWS else "."
    table = render_table(rows, text_columns=3) if matches else ""
    return {
        "html": render_tag("div", render_tag("p", summary), table),
        "suspects": "".join(map(_render_suspect_report, list_suspect_peers(peers))),
    }


def _render_peer_row(peer: Peer) -> list[str]:
    error_text = peer.get("reason") or peer.get("error")
    error = render_tag("small", error_text, class_="refusal") if error_text else ""
    return [
        render_tag("span", f"{peer['protocol']} {peer['address']}", error),
        peer["name"],
        labels.render_badge(peer["state"]),
        str(timedelta(seconds=max(0, int(time() - peer["since"])))),
        str(peer.get("lsps", "-")),
    ]


def list_suspect_peers(peers: Iterable[Peer]) -> list[Peer]:
    return [peer for peer in peers if peer["state"] == "suspect"]


def _render_suspect_report(peer: Peer) -> Markup:
    text = f" A report from {peer['protocol']} {peer['address']} is not applied: {peer['reason']}."
    if peer["apply_at"]:
        text += f" It applies by itself at {_format_time(datetime.fromisoformat(peer['apply_at']))}"
        text += " UTC, unless the source corrects it."
    return render_tag("p", labels.render_badge("suspect"), text)


def render_maintenance(state: State) -> View:
    windows = sorted(
        WINDOWS.get_all(state.records).values(), key=lambda window: (window.start, window.name)
    )
    if not windows:
        text = "There is none. Add one with nmmcp schedule-maintenance."
        return {"html": render_tag("p", text)}
    rows = [["name", "state", "drains (times in UTC)"]]
    rows += (_render_window_row(state, window) for window in windows[:MAX_ROWS])
    counts = Counter(map(_get_window_state, windows))
    note = f"The first {MAX_ROWS} are listed." * (len(windows) > MAX_ROWS)
    return {
        "html": render_tag("div", render_table(rows, text_columns=3), render_tag("p", note)),
        "summary": ", ".join(f"{count:,} {label}" for label, count in counts.items()),
    }


def _get_window_state(window: Window) -> str:
    return "blocked" if window.blocked_by else window.state.value


def _render_window_row(state: State, window: Window) -> list[str]:
    end = f"to {_format_time(window.end)}" if window.end else "until cancelled"
    notes = [f"{_format_time(window.start)} {end}" + ", forced" * window.force]
    if window.blocked_by:
        notes.append(f"{', '.join(window.blocked_by)} would have no path")
    subjects = format_window_subjects(state.snapshot.network, window)
    return [
        render_link_button(window.name, sorted(find_covered_links(window, state.snapshot))),
        labels.render_badge(_get_window_state(window)),
        render_tag("span", subjects, (render_tag("small", note) for note in notes)),
    ]


def format_window_subjects(network: Network, window: Window) -> str:
    ids_by_kind = {"link": window.links, "node": window.nodes, "srlg": window.srlgs}
    subjects = [(kind, str(entry)) for kind, ids in ids_by_kind.items() for entry in ids]
    text = ", ".join(labels.format_element(network, *entry) for entry in subjects[:_MAX_SUBJECTS])
    omitted_count = len(subjects) - _MAX_SUBJECTS
    return f"{text} and {omitted_count:,} more" if omitted_count > 0 else text


def _format_time(utc_time: datetime) -> str:
    return utc_time.strftime("%Y-%m-%d %H:%M:%S")


def render_plane_choices(network: Network) -> View:
    """Render a <select>'s options, if any node has a SID. Their values are options of `route`."""
    nodes = network.nodes.values()
    dataplanes = {"mpls": "SR-MPLS"} if any(node.sid_index is not None for node in nodes) else {}
    dataplanes |= {"srv6": "SRv6"} if any(node.srv6 for node in nodes) else {}
    router_counts = Counter(entry.algorithm for node in nodes for entry in node.flex_algorithms)
    choices = {"": "no segment list"} if dataplanes else {}
    for dataplane, label in dataplanes.items():
        choices[f"dataplane={dataplane}"] = label
        for algorithm, count in sorted(router_counts.items()):
            value = f"dataplane={dataplane}&flex_algorithm={algorithm}"
            choices[value] = f"{label}, Flex-Algo {algorithm} ({count:,} routers)"
    options = (render_tag("option", label, value=value) for value, label in choices.items())
    return {"html": "".join(options)}
