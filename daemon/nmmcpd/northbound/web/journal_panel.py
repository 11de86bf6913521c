"""The journal's panel: a row per version, the newest first. Every name in it is escaped."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from nmmcp.api.results import JournalEvent
from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError
from nmmcp.network.model import Network
from nmmcp.network.units import format_quantity
from nmmcp.report.page import Markup, render_table, render_tag
from nmmcp.ted.journal.entries import MICROSECONDS_PER_SECOND, Entry, Journal
from nmmcp.ted.journal.listing import list_events
from nmmcp.ted.journal.times import format_time
from nmmcp.ted.state import State
from nmmcpd.northbound.web import labels
from nmmcpd.northbound.web.load_panels import format_utc_time
from nmmcpd.northbound.web.panels import View

VERSIONS_PER_PAGE = 25
_EVENTS_PER_VERSION = 4
_MAX_FIELDS = 4
_MAX_VALUE_LENGTH = 40
_FIELDS_IN_CAUSE = ("up", "drained")


def render_journal(
    state: State, name: str | None, kind: str | None, before: int | None, budget: Budget
) -> View:
    """Render the versions before the time `before`, in microseconds, that match the filters.

    `name` and `kind` are as for `list_events`. The view's `older` is `before` for the next page.
    """
    journal = state.journal
    rows = [["version", "what changed"]]
    older = oldest_time_us = None
    for entry in map(journal.__getitem__, reversed(range(len(journal)))):
        if before is not None and entry.time_us >= before:
            continue
        if len(rows) > VERSIONS_PER_PAGE or (
            oldest_time_us and budget.get_remaining_seconds() <= 0
        ):
            older = oldest_time_us
            break
        oldest_time_us = entry.time_us
        options = {"since": None, "until": None, "cursor": None, "name": name, "kind": kind}
        if events := list_events(Journal([entry]), limit=_EVENTS_PER_VERSION, **options):
            rows.append(_render_row(state.snapshot.network, entry, events))
    if rows[1:]:
        return {"html": render_table(rows, text_columns=2), "older": older}
    text = "No event matches so far; try Older." if older else "No event matches."
    return {"html": render_tag("p", text), "older": older}


def _render_row(network: Network, entry: Entry, events: list[JournalEvent]) -> list[str]:
    # An imported entry has another daemon's version, so only its time identifies it.
    position = format_time(entry.time_us) if entry.is_imported else str(entry.version)
    label = f"{entry.version} (backup)" if entry.is_imported else position
    origin = [format_utc_time(entry.time_us / MICROSECONDS_PER_SECOND), entry.actor, entry.call]
    more = f"and more; see nmmcp list-events --since {format_time(entry.time_us)}"
    return [
        render_tag("button", label, type="button", data_at=position, title="Show this map"),
        render_tag(
            "div",
            (_render_event(network, event) for event in events),
            render_tag("div", more) if "next_cursor" in events[-1] else "",
            render_tag("small", ", ".join(filter(None, origin))),
        ),
    ]


def _render_event(network: Network, event: JournalEvent) -> Markup:
    kind = event["kind"]
    if kind == "policy":
        path = event.get("path")
        path_text = f"; {labels.format_nodes(network, path['nodes'])}" if path else ""
        text = f" {event['event']}: {event['cause']}{path_text}"
        return render_tag("div", render_tag("b", event["name"]), text)
    text = event["cause"]
    if kind in ("link", "node"):
        subject = labels.format_element(network, kind, event["id"])
        text = subject + text.removeprefix(f"{kind} {event['id']}")
        if (
            event["old"]
            and event["new"]
            and (values := _format_changes(event["old"], event["new"]))
        ):
            text += f": {values}"
    return render_tag("div", text)


def _format_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    old_values, new_values = ({**values, **values.get("metrics", {})} for values in (old, new))
    keys = [key for key in new_values if key not in ("metrics", *_FIELDS_IN_CAUSE)]
    return ", ".join(
        f"{key} {_format_value(key, old_values.get(key))} to {_format_value(key, new_values[key])}"
        for key in keys[:_MAX_FIELDS]
    )


def _format_value(key: str, value: object) -> str:
    if isinstance(value, float):
        with suppress(NmmcpError):
            return format_quantity(key, value)
    text = "none" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _MAX_VALUE_LENGTH else text[:_MAX_VALUE_LENGTH] + "\u2026"
