"""Commands that read, change and override the network."""

import re
from argparse import Namespace
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, get_args, get_origin, get_type_hints

from nmmcp.cli import files, sources, terminal
from nmmcp.cli.parser import (
    JSON,
    Command,
    declare_argument,
    declare_group,
    declare_switch,
    decode_argument,
    parse_assignment,
)
from nmmcp.cli.request import declare_method_options, read_options
from nmmcp.cli.sources import DAEMON, FILE, TIMEOUT, WHOLE_STATE_TIMEOUT
from nmmcp.cli.views.listings import format_overrides
from nmmcp.cli.views.policies import format_outcome
from nmmcp.errors import NmmcpError, build_unknown_name_error, format_value
from nmmcp.network.units import RATE_QUANTITIES
lazy from nmmcp.network.model import Link, Node
lazy from nmmcp.network.overrides import ATTRIBUTES

type Change = dict[str, Any]

# Rejected as metric names, since an unknown name would create a new metric.
_NON_METRIC_FIELDS = ("up", "duplex", "group", "groups", "srlg", "srlgs", "sid", "id", "src", "dst")
_BOOLEAN_BY_TEXT = {"true": True, "false": False}
_KIND = declare_argument(
    "kind", "KIND", "whether ID names a link or a node", choices=("link", "node")
)


_FIELDS_BY_STATE = {
    "down": {"up": False},
    "up": {"up": True},
    "drained": {"drained": True},
    "undrained": {"drained": False},
}


def build_state_change(kind: str, state: str, element_id: str) -> Change:
    return {"op": f"set_{kind}", "id": decode_argument(element_id), **_FIELDS_BY_STATE[state]}


@Command(
    declare_argument("file", "FILE", "a JSON list of changes, or - for standard input", nargs="?"),
    declare_group(
        "changes (can be repeated; made in order, after the file's)",
        *(
            declare_argument(
                f"--{kind}-{state}",
                kind.upper(),
                f"mark this {kind.replace('srlg', 'SRLG')} as {state}",
                dest="flag_changes",
                type=partial(build_state_change, kind, state),
                action="append",
            )
            for kind in ("link", "node", "srlg")
            for state in _FIELDS_BY_STATE
        ),
        declare_argument(
            "--set",
            ("LINK", "METRIC=VALUE"),
            "set a link's metric or its capacity; the value none removes it",
            dest="flag_changes",
            nargs=2,
            type=decode_argument,
            action="append",
        ),
    ),
    declare_switch("--duplex", "apply --set to both directions"),
    declare_switch("--pin", "pin what is set, so that it outranks feeds and files"),
    declare_method_options("update"),
    sources.ENCODING,
    DAEMON,
    JSON,
)
def run_update(arguments: Namespace) -> None:
    """
    nmmcp update --link-down lis-lon --node-up Paris
    nmmcp update --srlg-down 101 --dry-run
    nmmcp update --set lis-mad delay=4ms --set lis-mad capacity=40G --duplex
    nmmcp update changes.json --if-version 7
    nmmcp update - < changes.json
    """
    flag_changes = arguments.flag_changes or []
    if arguments.file is None and not flag_changes:
        raise NmmcpError("give a file of changes, or a flag such as --link-down LINK")
    if arguments.duplex and not any(isinstance(change, list) for change in flag_changes):
        raise NmmcpError('--duplex goes with --set; in a file, give the change "duplex": true')
    changes = [] if arguments.file is None else read_changes(arguments.file, arguments.encoding)
    for change in flag_changes:
        changes.append(
            build_link_value_change(*change, duplex=arguments.duplex)
            if isinstance(change, list)
            else change
        )
    if arguments.pin:
        changes = [_add_pin(index, change) for index, change in enumerate(changes)]
    _send_changes(arguments, changes, TIMEOUT if arguments.file is None else WHOLE_STATE_TIMEOUT)


_DRAIN_ARGUMENTS = (
    declare_argument("kind", "KIND", "link, node or srlg", choices=("link", "node", "srlg")),
    declare_argument(
        "ids", "ID", "the links, the nodes or the SRLGs", nargs="+", type=decode_argument
    ),
    declare_method_options("update", "detail"),
    DAEMON,
    JSON,
)


@Command(*_DRAIN_ARGUMENTS)
def run_drain(arguments: Namespace) -> None:
    """
    nmmcp drain link lis-mad --dry-run
    nmmcp drain node Paris Zurich
    nmmcp drain srlg 101 --force
    """
    _send_state(arguments, "drained")


@Command(*_DRAIN_ARGUMENTS)
def run_undrain(arguments: Namespace) -> None:
    """
    nmmcp undrain link lis-mad
    nmmcp undrain srlg 101 --dry-run
    """
    _send_state(arguments, "undrained")


def _send_state(arguments: Namespace, state: str) -> None:
    arguments.detail = True
    try:
        _send_changes(
            arguments,
            [build_state_change(arguments.kind, state, element_id) for element_id in arguments.ids],
        )
    except NmmcpError as error:  # Drop the index: the user gave IDs, not a list of changes.
        raise NmmcpError(re.sub(r"^changes\[\d+\]: ", "", str(error)), error.code) from None


@Command(
    _KIND,
    declare_argument("id", "ID", "the link or the node", type=decode_argument),
    declare_argument(
        "fields",
        "FIELD=VALUE",
        "a field or a link's metric, such as up=false, capacity=40G, delay=4ms or srlgs=7,9;"
        " the value none empties it",
        nargs="+",
        type=decode_argument,
    ),
    declare_switch("--duplex", "pin both directions of the link"),
    declare_method_options("update"),
    DAEMON,
    JSON,
)
def run_pin(arguments: Namespace) -> None:
    """
    nmmcp pin link lis-mad capacity=40G srlgs=7,9 --duplex
    nmmcp pin node Dublin up=false
    """
    fields = _read_fields(arguments.kind, arguments.fields)
    _send_changes(
        arguments, [_build_change(arguments, "set", arguments.id) | fields | {"pin": True}]
    )


@Command(
    _KIND,
    declare_argument("ids", "ID", "the links or the nodes", nargs="+", type=decode_argument),
    declare_argument(
        "--field", "FIELD", "only this one, such as metrics; can be repeated", action="append"
    ),
    declare_switch("--duplex", "unpin both directions of each link"),
    declare_method_options("update"),
    DAEMON,
    JSON,
)
def run_unpin(arguments: Namespace) -> None:
    """
    nmmcp unpin link lis-mad --field capacity --duplex
    nmmcp unpin node Dublin
    """
    field_filter = {"fields": arguments.field} if arguments.field else {}
    _send_changes(
        arguments,
        [
            _build_change(arguments, "unpin", element_id) | field_filter
            for element_id in arguments.ids
        ],
    )


@Command(DAEMON, JSON)
def run_overrides(arguments: Namespace) -> None:
    """
    nmmcp overrides
    nmmcp overrides --json
    """
    entries = sources.call(arguments, "overrides", timeout=WHOLE_STATE_TIMEOUT)
    terminal.show_result(entries, arguments.json, format_overrides(entries))


@Command(FILE, declare_method_options("load"), DAEMON, JSON)
def run_load(arguments: Namespace) -> None:
    """
    nmmcp load examples/backbone.json
    nmmcp load links.csv --duplex --connect tcp:127.0.0.1:7400
    """
    network = sources.read_network(arguments)
    with sources.connect(arguments, WHOLE_STATE_TIMEOUT) as client:
        _show_update_result(arguments, client.load(network, **read_options(arguments, "load")))


def _send_changes(arguments: Namespace, changes: list[Change], timeout: float = TIMEOUT) -> None:
    options = read_options(arguments, "update") | {"changes": changes}
    if arguments.dry_run or arguments.detail:
        timeout = WHOLE_STATE_TIMEOUT
    _show_update_result(arguments, sources.call(arguments, "update", options, timeout))


def _show_update_result(arguments: Namespace, result: Mapping[str, Any]) -> None:
    outcome = format_outcome(result, bool(arguments.dry_run)) if "events" in result else ()
    terminal.show_version(result, arguments.json, *outcome)


def _build_change(arguments: Namespace, operation: str, element_id: str) -> Change:
    if arguments.duplex and arguments.kind != "link":
        raise NmmcpError("--duplex is for a link, not a node")
    duplex_fields = {"duplex": True} if arguments.duplex else {}
    return {"op": f"{operation}_{arguments.kind}", "id": element_id, **duplex_fields}


def build_link_value_change(link: str, pair: str, *, duplex: bool, flag: str = "--set") -> Change:
    field, text = parse_assignment(flag, pair)
    if field == "drained":
        raise NmmcpError(f"{flag} takes a metric or the capacity; use --link-drained")
    if field in _NON_METRIC_FIELDS:
        advice = "use --link-up or --link-down" if field == "up" else "give it in a file of changes"
        raise NmmcpError(f"{flag} takes a metric or the capacity, not {field}; {advice}")
    value = None if text.casefold() == "none" else text
    fields = (
        {"capacity": value} if field.lower() in RATE_QUANTITIES else {"metrics": {field: value}}
    )
    return {"op": "set_link", "id": link, **fields, **({"duplex": True} if duplex else {})}


def read_changes(file: str, encoding: str | None) -> list[Change]:
    document, source_name = files.read_json(file, encoding)
    match document:
        case list(changes):
            return changes
        case {"changes": list(changes), **others} if not others:
            return changes
        case dict({"op": _} as change):
            return [change]
    raise NmmcpError(f'{source_name}: give a list of changes, such as [{{"op": "set_link", ...}}]')


def _add_pin(index: int, change: object) -> Change:
    if not isinstance(change, dict) or change.get("op") not in ("set_link", "set_node", "set_srlg"):
        raise NmmcpError(f"changes[{index}]: --pin goes only with set_link and set_node")
    return {"pin": True} | change


def _read_fields(kind: str, pairs: list[str]) -> Change:
    """Parse FIELD=VALUE `pairs` by the model's field types. Other names on a link are metrics."""
    field_types = get_type_hints(Link if kind == "link" else Node)
    settable_fields = [field for field in ATTRIBUTES[kind] if field != "metrics"]
    fields: Change = {}
    for pair in pairs:
        field, _, text = (part.strip() for part in pair.partition("="))
        if not field or not text:
            raise NmmcpError(
                f"cannot read {format_value(pair)}; give FIELD=VALUE, such as up=false"
            )
        field = "capacity" if field.lower() in RATE_QUANTITIES else field
        if field in settable_fields:
            target = fields
            value = _read_value(field, field_types[field], text)
        elif kind == "link" and field not in (*_NON_METRIC_FIELDS, *field_types):
            target = fields.setdefault("metrics", {})
            value = _read_value(field, str, text)
        else:
            raise build_unknown_name_error(f"settable {kind} field", field, settable_fields)
        if field in target:
            raise NmmcpError(f"{format_value(field)} is given twice")
        target[field] = value
    return fields


def _read_value(field: str, field_type: Any, text: str) -> object:
    """Convert `text` to `field_type`, or return it unchanged for the daemon to validate."""
    if field_type is bool:
        return _BOOLEAN_BY_TEXT.get(text.casefold(), text)
    if text.casefold() == "none":
        return None
    if get_origin(field_type) is tuple:
        return [item.strip() for item in text.split(",")]
    for number_type in (int, float):
        if number_type in (field_type, *get_args(field_type)) and field not in RATE_QUANTITIES:
            with suppress(ValueError):
                return number_type(text)
    return text
