"""The command that reads a daemon's journal."""

import json
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

from nmmcp.cli import sources, terminal
from nmmcp.cli.host_names import format_node
from nmmcp.cli.parser import JSON, Command
from nmmcp.cli.request import declare_method_options, read_options
from nmmcp.cli.sources import DAEMON, WHOLE_STATE_TIMEOUT
from nmmcp.cli.views.answers import format_node_list

_PATH_FIELDS = ("links", "standby_links", "state")


@Command(declare_method_options("list_events"), DAEMON, JSON)
def run_list_events(arguments: Namespace) -> None:
    """
    nmmcp list-events --name gold
    nmmcp list-events --since 2030-01-31T03:00:00Z --until 2030-01-31T03:15:00Z
    nmmcp list-events --kind link --since 120 --json
    """
    options = read_options(arguments, "list_events")
    events = sources.call(arguments, "list_events", options, WHOLE_STATE_TIMEOUT)
    terminal.show_result(events, arguments.json, _format_events(events))
    if events and (cursor := events[-1].get("next_cursor")):
        terminal.warn(f"more events follow; repeat the command with --cursor {cursor}")


def _format_events(events: Sequence[Mapping[str, Any]]) -> list[str]:
    titles = ["time", "version", "subject", "event", "cause", "details"]
    rows = [
        [
            event["time"],
            str(event["version"]) + (" (backup)" if event.get("restored") else ""),
            _format_subject(event),
            event["event"],
            event["cause"],
            _format_details(event),
        ]
        for event in events
    ]
    return terminal.format_table([titles, *rows], len(titles)) if rows else ["no events"]


def _format_subject(event: Mapping[str, Any]) -> str:
    name = event.get("name") or event.get("id", "")
    return f"{event['kind']} {format_node(name) if event['kind'] == 'node' else name}"


def _format_details(event: Mapping[str, Any]) -> str:
    details = [format_node_list(event["path"])] if event.get("path") else []
    if event["old"] is not None and event["new"] is not None:
        old, new = _flatten_metrics(event["old"]), _flatten_metrics(event["new"])
        for key, value in new.items():
            if event["kind"] != "policy" or key not in _PATH_FIELDS:
                details.append(f"{key}: {json.dumps(old.get(key))} to {json.dumps(value)}")
    return "; ".join(details) or "-"


def _flatten_metrics(values: Mapping[str, Any]) -> dict[str, Any]:
    other_values = {key: value for key, value in values.items() if key != "metrics"}
    return {**values.get("metrics", {}), **other_values}
