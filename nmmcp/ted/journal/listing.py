"""Lists the journal's events, a page at a time."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any, cast

from nmmcp.errors import NmmcpError, format_value
from nmmcp.ted.journal.entries import Change, Entry, Fields, Journal, PolicyChange, decode_rows
from nmmcp.ted.journal.times import Time, format_time, parse_position

if TYPE_CHECKING:
    from nmmcp.api.results import JournalEvent

_CURSOR = re.compile(r"([0-9]{1,19})\.([0-9]{1,10})")
_FLAG_DEFAULTS = {"up": True, "drained": False, "overload": False}


def list_events(
    journal: Journal,
    *,
    since: object,
    until: object,
    name: str | None,
    kind: str | None,
    limit: int,
    cursor: str | None,
) -> list[JournalEvent]:
    """Return up to `limit` events, oldest first. The last has `next_cursor` if more follow."""
    if name is not None and kind not in (None, "policy"):
        raise NmmcpError(f"name selects a policy's events, so kind cannot be {format_value(kind)}")
    start_time_us, start_offset = _parse_cursor(cursor)
    events: list[Fields] = []
    for entry in _select_entries(journal, since, until, start_time_us):
        skipped_count = start_offset if entry.time_us == start_time_us else 0
        rows = islice(_iterate_rows(entry, name, kind), skipped_count, None)
        for offset, row in enumerate(rows, skipped_count):
            if len(events) == limit:
                events[-1]["next_cursor"] = f"{entry.time_us}.{offset}"
                return cast("list[JournalEvent]", events)
            events.append(_build_event(entry, row))
    return cast("list[JournalEvent]", events)


def _parse_cursor(cursor: str | None) -> tuple[int, int]:
    if cursor is None:
        return 0, 0
    if (match := _CURSOR.fullmatch(cursor)) is None:
        raise NmmcpError(f"cursor must be the next_cursor of an event, not {format_value(cursor)}")
    return int(match[1]), int(match[2])


def _select_entries(journal: Journal, since: object, until: object, time_us: int) -> list[Entry]:
    """A version bound excludes imported entries, whose versions are another daemon's."""
    entries = [entry for entry in journal if entry.time_us >= time_us and not entry.is_checkpoint]
    match None if since is None else parse_position("since", since):
        case Time(first_time_us):
            entries = [entry for entry in entries if entry.time_us >= first_time_us]
        case int(version):
            entries = [
                entry for entry in entries if entry.version > version and not entry.is_imported
            ]
    match None if until is None else parse_position("until", until):
        case Time(last_time_us):
            entries = [entry for entry in entries if entry.time_us <= last_time_us]
        case int(version):
            entries = [
                entry for entry in entries if entry.version <= version and not entry.is_imported
            ]
    return sorted(entries, key=lambda entry: entry.time_us)


def _iterate_rows(
    entry: Entry, name: str | None, kind: str | None
) -> Iterator[Change | PolicyChange]:
    if name is None and kind != "policy":
        for change in decode_rows(entry.changes, Change, containing=kind):
            if kind in (None, change.kind):
                yield change
    if kind in (None, "policy"):
        for row in decode_rows(entry.policy_changes, PolicyChange, containing=name):
            if name in (None, row.event.get("name")):
                yield row


def _build_event(entry: Entry, row: Change | PolicyChange) -> Fields:
    event: dict[str, Any]
    if isinstance(row, PolicyChange):
        event = {"kind": "policy", **row.event}
    else:
        event = {"kind": row.kind, **_describe_change(row)}
    event.update(time=format_time(entry.time_us), version=entry.version, old=row.old, new=row.new)
    if entry.actor:
        event["actor"] = entry.actor
    if entry.call:
        event["call"] = entry.call
    if entry.is_imported:
        event["restored"] = True
    return event


def _describe_change(change: Change) -> Fields:
    """Return `id`, `event` and `cause`. It also sets the flags that a native document omits."""
    if change.kind == "topology":
        return {"event": "added", "cause": "the first topology was loaded"}
    if change.kind == "demands":
        return {"event": "changed", "cause": "the demands were replaced"}
    if change.old is None or change.new is None:
        event = "added" if change.old is None else "removed"
        return {"id": change.id, "event": event, "cause": f"{change.kind} {change.id} was {event}"}
    for values in (change.old, change.new):
        values.update(
            {key: value for key, value in _FLAG_DEFAULTS.items() if _is_null(values, key)}
        )
    if "up" in change.new:
        summary = "came up" if change.new["up"] else "went down"
    elif "drained" in change.new:
        summary = "was drained" if change.new["drained"] else "was undrained"
    else:
        names = [*change.new.get("metrics", ()), *(key for key in change.new if key != "metrics")]
        summary = f"changed its {' and '.join(names)}"
    return {"id": change.id, "event": "changed", "cause": f"{change.kind} {change.id} {summary}"}


def _is_null(values: Fields, key: str) -> bool:
    return key in values and values[key] is None
