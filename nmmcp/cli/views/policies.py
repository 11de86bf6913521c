"""Formats policy events, and the effects of a change on policies."""

from collections.abc import Iterator, Mapping, Sequence
from time import localtime, strftime
from typing import Any

from nmmcp.cli.terminal import format_table
from nmmcp.cli.views.answers import format_node_list

type Entry = Mapping[str, Any]

_LABEL_BY_EVENT = {
    "standby": "new standby",
    "up": "back up",
    "reoptimized": "better path",
    "segments": "new segment list",
}
# A field of the result, and how the summary words it for a real change and for a preview.
_SUMMARY_PHRASES = (
    ("moved", "moved", "would move"),
    ("later", "move after the hold-down", "would move after the hold-down"),
    ("down", "left with no path", "would have no path"),
    ("degraded", "left degraded", "would be degraded"),
    ("searching", "still searching for a path", "would still be searching for a path"),
    ("unprotected", "left with no standby", "would have no standby"),
    ("released", "released", "would be released"),
)


def format_outcome(result: Entry, is_dry_run: bool, is_forecast: bool = False) -> Iterator[str]:
    """Yield each affected policy's new path, those without a path first, and then a summary.

    `is_forecast` marks the outcome of a change that was stored but has not taken effect yet.
    """
    names = {field: set(result.get(field, ())) for field, _, _ in _SUMMARY_PHRASES}
    last_events = {event["name"]: event for event in result["events"]}
    rows = [[name, "SEARCHING", "-"] for name in sorted(names["searching"])]
    rows += (
        [event["name"], _describe_change(event, names), _format_event_path(event)]
        for event in sorted(last_events.values(), key=lambda event: (_is_up(event), event["name"]))
        if event["name"] not in names["searching"]
    )
    if rows:
        yield from format_table([["policy", "change", "new path"], *rows], text_columns=3)
    is_preview = is_dry_run or is_forecast
    counts = [
        f"{len(names[field])} {preview_phrase if is_preview else phrase}"
        for field, phrase, preview_phrase in _SUMMARY_PHRASES
        if names[field]
    ]
    yield f"{', '.join(counts) or ('No policy would move' if is_preview else 'No policy moved')}."
    if is_dry_run:
        yield "This was a dry run, so nothing has changed."


def format_history(events: Sequence[Entry]) -> list[str]:
    rows = [
        [
            _format_event_time(event),
            str(event["version"]),
            event["event"],
            event["cause"],
            _format_event_path(event),
        ]
        for event in events
    ]
    titles = ["time", "version", "event", "cause", "path"]
    return format_table([titles, *rows], len(titles)) if rows else ["no history"]


def format_event(event: Entry) -> str:
    cells = [_format_event_time(event), f"version {event['version']}"]
    cells += event["name"], event["event"], event["cause"]
    if _is_up(event):
        cells.append(_format_event_path(event))
    return "  ".join(cells)


def _format_event_time(event: Entry) -> str:
    return strftime("%Y-%m-%d %H:%M:%S", localtime(event["time"]))


def _is_up(event: Entry) -> bool:
    return event["path"] is not None or "links" in event


def _describe_change(event: Entry, names: Mapping[str, set[str]]) -> str:
    """`names` has the policies in each field of the result."""
    name: str = event["name"]
    kind: str = event["event"]
    if not _is_up(event):
        return "released" if kind == "released" else "NO PATH"
    is_unprotected = name in names["unprotected"]
    changes = [] if kind == "standby" and is_unprotected else [_LABEL_BY_EVENT.get(kind, kind)]
    if name in names["degraded"] and kind != "degraded":
        changes.append("degraded")
    if is_unprotected:
        changes.append("no standby")
    return ", ".join(changes) + (" later" if name in names["later"] else "")


def _format_event_path(event: Entry) -> str:
    if "links" in event:
        return f"a tree over {', '.join(event['links'])}"
    standby = f"  (standby {format_node_list(event['standby'])})" if "standby" in event else ""
    return format_node_list(event["path"]) + standby if event["path"] else "-"
