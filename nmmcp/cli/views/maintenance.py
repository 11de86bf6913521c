"""Maintenance windows as text."""

from collections.abc import Mapping, Sequence
from typing import Any

from nmmcp.cli.host_names import format_node
from nmmcp.cli.terminal import format_table

type Entry = Mapping[str, Any]


def describe_window(window: Entry, is_dry_run: bool) -> str:
    verb = "would drain" if is_dry_run else "drains"
    start = "now" if window["state"] == "active" else window["start"]
    end = window["end"] or "it is cancelled"
    return f"{window['name']} {verb} {_format_subjects(window)} from {start} until {end}."


def format_windows(windows: Sequence[Entry]) -> list[str]:
    titles = ["name", "state", "start", "end", "drains"]
    rows = [
        [
            window["name"],
            _format_state(window),
            window["start"],
            window["end"] or "-",
            _format_subjects(window),
        ]
        for window in windows
    ]
    return format_table([titles, *rows], len(titles)) if rows else ["no maintenance"]


def _format_state(window: Entry) -> str:
    if window["blocked_by"]:
        return f"BLOCKED by {', '.join(window['blocked_by'])}"
    return f"{window['state']}, forced" if window["force"] else str(window["state"])


def _format_subjects(window: Entry) -> str:
    kinds = {"links": "link", "nodes": "node", "srlgs": "SRLG"}
    return ", ".join(
        f"{kind} {format_node(entry) if field == 'nodes' else entry}"
        for field, kind in kinds.items()
        for entry in window[field]
    )
