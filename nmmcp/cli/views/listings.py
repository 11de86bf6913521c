"""Formats a daemon's status, policies, overrides, peers and LSPs."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from time import time
from typing import Any

from nmmcp.cli.host_names import format_node, format_reason
from nmmcp.cli.terminal import format_count, format_table
from nmmcp.cli.views.answers import format_destination, format_node_list, format_segment_list
from nmmcp.cli.views.congestion import build_congestion_rows
from nmmcp.cli.views.rollouts import build_rollout_rows
from nmmcp.network.units import format_quantity

type Entry = Mapping[str, Any]

_ATTRIBUTE_KEYS = (
    "flex_algorithm",
    "dataplane",
    "color",
    "preference",
    "binding_sid",
    "group",
    "standby",
    "reoptimize",
    "preempt",
    "strict",
    "auto_bandwidth",
    "origin",
)
_PEER_COLUMNS = ("protocol", "address", "node", "state", "since")


def format_status(status: Entry) -> list[str]:
    trees = status["trees"]
    plan = status["plan"]
    size = f"{trees['bytes'] / 2**20:.2f} MiB"
    storage = status["storage"]
    rows = [
        *([["STORAGE FAULT", storage["error"]]] if storage["error"] else []),
        *([["UNREPLICATED", "only network events apply"]] if storage.get("unreplicated") else []),
        *([["storage warning", storage["warning"]]] if storage.get("warning") else []),
        ["topology", f"version {status['version']}"],
        ["nodes", str(status["nodes"])],
        ["links", str(status["links"])],
        ["metrics", ", ".join(status["metrics"])],
        ["kernel", status["kernel"]],
        ["trees", f"{trees['ready']} ready of {trees['wanted']}, {size}"],
        *([kind, str(status[kind])] for kind in ("reservations", "demands", "watches")),
        ["plan", "none" if plan["version"] is None else f"for version {plan['version']}"],
        *build_rollout_rows(plan.get("rollout")),
        *build_congestion_rows(status.get("congestion")),
        *([["role", status["role"]]] if "role" in status else []),
        *([["planner error", plan["error"]]] if plan["error"] else []),
        *([f"node {node_id}", name] for node_id, name in status.get("names", {}).items()),
    ]
    return format_table(rows, text_columns=2)


def format_policies(entries: Sequence[Entry]) -> list[str]:
    titles = ["name", "state", "src", "dst", "bandwidth", "priority", "path"]
    rows = [titles, *map(_build_policy_row, entries)]
    attributes = [
        _format_attributes({**entry["request"], "origin": entry.get("origin")}) for entry in entries
    ]
    return _format_table_with_attributes(rows, 4, attributes) if entries else ["no reservations"]


def _format_table_with_attributes(
    rows: list[list[str]], text_columns: int, attributes: list[str]
) -> list[str]:
    """Format `rows`, with a column of `attributes` after the text columns unless all are empty."""
    if any(attributes):
        for row, text in zip(rows, ["policy", *attributes], strict=True):
            row.insert(text_columns, text or "-")
    return format_table(rows, text_columns + any(attributes), last_is_text=True)


def _format_attributes(entry: Entry) -> str:
    values = [(key, entry[key]) for key in _ATTRIBUTE_KEYS if entry.get(key) is not None]
    if "explicit_segments" in entry:
        values.append(("explicit", True))
    return " ".join(key if value is True else f"{key}={value}" for key, value in values)


def _build_policy_row(entry: Entry) -> list[str]:
    return [
        entry["name"],
        _describe_state(entry),
        format_node(entry["request"]["src"]),
        format_destination(entry["request"]),
        format_quantity("bandwidth", entry["bandwidth"]),
        str(entry["priority"]),
        _format_policy_path(entry),
    ]


def _describe_state(entry: Entry) -> str:
    """Such as `up`, `unprotected, installed` or `degraded (delay), pending`."""
    state = entry["state"]
    lacks_standby = entry["path"] and entry.get("standby", True) is None
    if violations := entry.get("violations"):
        state += f" ({', '.join(violations)})"
    parts = [] if lacks_standby and state == "up" else [state]
    if lacks_standby:
        parts.append("unprotected")
    if install_state := entry.get("install_state"):
        parts.append(install_state)
    if entry.get("standby") and entry.get("standby_install_state") not in (None, install_state):
        parts.append(f"standby {entry['standby_install_state']}")
    return ", ".join(parts)


def _format_policy_path(entry: Entry) -> str:
    if tree := entry.get("tree"):
        return f"a tree of {format_count(len(tree['links']), 'link')}"
    if not entry["path"]:
        return format_reason(entry.get("reason") or "-")
    reason = entry.get("reason") or entry.get("install_error")
    return format_node_list(entry["path"]) + (f"  ({format_reason(reason)})" if reason else "")


def format_overrides(overrides: Sequence[Entry]) -> list[str]:
    rows = [
        [
            entry["kind"],
            format_node(entry["id"]) if entry["kind"] == "node" else entry["id"],
            _format_pinned_fields(entry["fields"]),
        ]
        for entry in overrides
    ]
    return (
        format_table([["kind", "id", "pinned"], *rows], text_columns=3)
        if rows
        else ["no overrides"]
    )


def _format_pinned_fields(fields: Entry) -> str:
    """Format `fields` as the FIELD=VALUE arguments of `nmmcp pin`."""
    metrics = fields.get("metrics") or {}
    assignments = []
    for field, value in (*fields.items(), *metrics.items()):
        if isinstance(value, list | tuple):
            assignments.append(f"{field}={','.join(map(str, value)) or 'none'}")
        elif value is None or isinstance(value, bool):
            assignments.append(f"{field}={str(value).lower()}")
        elif field == "capacity" or field in metrics:
            assignments.append(f"{field}={format_quantity(field, value).replace(' ', '')}")
        elif field != "metrics":
            assignments.append(f"{field}={value}")
    return " ".join(assignments)


def format_peers(peers: Sequence[Entry]) -> list[str]:
    titles = ["protocol", "address", "node", "state", "for", "details"]
    return (
        format_table([titles, *map(_build_peer_row, peers)], len(titles)) if peers else ["no peers"]
    )


def _build_peer_row(peer: Entry) -> list[str]:
    # The daemon's clock may be ahead of ours.
    age = timedelta(seconds=max(0, int(time() - peer["since"])))
    details = (
        f"{key.replace('_', ' ')}: {_format_detail_value(value)}"
        for key, value in peer.items()
        if key not in _PEER_COLUMNS and value not in (None, {})
    )
    node = format_node(peer["node"]) if peer.get("node") else "-"
    return [peer["protocol"], peer["address"], node, peer["state"], str(age), ", ".join(details)]


def _format_detail_value(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return " ".join(f"{key}={count}" for key, count in value.items())
    return " ".join(map(str, value)) if isinstance(value, list) else str(value)


def format_lsps(lsps: Sequence[Entry]) -> list[str]:
    titles = ["name", "peer", "src", "dst", "state", "setup", "control", "bandwidth", "path"]
    rows = [titles, *map(_build_lsp_row, lsps)]
    return (
        _format_table_with_attributes(rows, 7, [*map(_format_attributes, lsps)])
        if lsps
        else ["no LSPs"]
    )


def _build_lsp_row(lsp: Entry) -> list[str]:
    ends = [lsp[key] and format_node(lsp[key]) for key in ("src", "dst")]
    texts = [text or "-" for text in (lsp["name"], lsp["peer"], *ends, lsp["state"], lsp["setup"])]
    control = "initiated" if lsp["initiated"] else "delegated" if lsp["delegated"] else "router"
    bandwidth = format_quantity("bandwidth", lsp["bandwidth"]) if lsp["bandwidth"] else "-"
    path = lsp["path"]
    path_text = format_node_list(path) if path else "-"
    if path and "segments" in path:
        path_text += f"  {format_segment_list(path)}"
    if lsp.get("error"):
        path_text += f"  error: {lsp['error']}"
    return [*texts, control, bandwidth, path_text]
