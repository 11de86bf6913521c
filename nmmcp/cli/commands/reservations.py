"""Commands that create, update, release and list policies."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from typing import Any

from nmmcp.cli import sources, terminal
from nmmcp.cli.host_names import format_reason
from nmmcp.cli.parser import JSON, Command, declare_argument, declare_switch, decode_argument
from nmmcp.cli.request import (
    declare_method_options,
    read_options,
    read_request,
    require_destination,
)
from nmmcp.cli.sources import DAEMON, WHOLE_STATE_TIMEOUT
from nmmcp.cli.views.answers import format_node_list, format_route_answer, format_tree_answer
from nmmcp.cli.views.listings import format_policies
from nmmcp.cli.views.policies import format_event, format_history, format_outcome
from nmmcp.network.units import format_quantity, parse_quantity


@Command(declare_method_options("reserve"), DAEMON, JSON)
def run_reserve(arguments: Namespace) -> int:
    """
    nmmcp reserve video Lisbon Warsaw --bandwidth 10G --max delay=30ms
    nmmcp reserve backups Lisbon Warsaw --bandwidth 500M --minimize cost --priority 7
    nmmcp reserve television Lisbon Warsaw Helsinki Paris --bandwidth 1G
    nmmcp reserve gold Lisbon Warsaw --color 100 --minimize delay --reoptimize --standby node
    nmmcp reserve voice Lisbon Helsinki --bandwidth 4G --priority 1 --preempt --dry-run
    """
    require_destination(arguments, arguments.dsts)
    request = read_request(arguments, "reserve")
    if len(request.get("dsts", ())) == 1:
        (request["dst"],) = request.pop("dsts")
    answer = sources.call(arguments, "reserve", request)
    return terminal.show_answer(answer, arguments.json, _format_reserve_answer(request, answer))


@Command(
    declare_method_options("update_policy", "dsts"),
    declare_argument(
        "--dst",
        "NODE",
        "the node where the path ends; repeat it for the receivers of a tree",
        dest="dsts",
        type=decode_argument,
        action="append",
    ),
    DAEMON,
    JSON,
)
def run_update_policy(arguments: Namespace) -> int:
    """
    nmmcp update-policy video --bandwidth 20G --dry-run
    nmmcp update-policy video --max delay=25ms --unset standby
    """
    changes = read_options(arguments, "update_policy")
    if len(changes.get("dsts", ())) == 1:
        (changes["dst"],) = changes.pop("dsts")
    answer = sources.call(arguments, "update_policy", changes)
    return terminal.show_answer(answer, arguments.json, _format_update(changes, answer))


def _format_update(changes: Mapping[str, Any], answer: Any) -> Iterator[str]:
    if answer["status"] != "found":
        reason = format_reason(answer.get("reason", "the search ran out of time"))
        yield f"{answer['status']}: {reason}"
        yield "Nothing was changed."
        return
    is_dry_run = bool(changes.get("dry_run"))
    yield f"{'Would update' if is_dry_run else 'Updated'} {changes['name']}."
    if path := answer.get("path"):
        yield f"Its path {'would be' if is_dry_run else 'is'} {format_node_list(path)}."
    yield from _format_side_effects(answer, is_dry_run)


def _format_side_effects(answer: Any, is_dry_run: bool) -> Iterator[str]:
    if standby := answer.get("standby"):
        yield f"Its standby is {format_node_list(standby)}."
    for field, past_phrase, preview_phrase in (
        ("preempted", "pre-empted", "would pre-empt"),
        ("moved", "moved", "would move"),
    ):
        if answer.get(field):
            yield f"It {preview_phrase if is_dry_run else past_phrase} {', '.join(answer[field])}."


def _format_reserve_answer(request: Mapping[str, Any], answer: Any) -> Iterator[str]:
    yield from (format_tree_answer if "dsts" in request else format_route_answer)(request, answer)
    yield ""
    if answer["status"] == "found":
        rate = parse_quantity("bandwidth", request.get("bandwidth", 0))
        reserved = format_quantity("bandwidth", rate) if rate else "the path"
        is_dry_run = request.get("dry_run")
        yield f"{'Would reserve' if is_dry_run else 'Reserved'} {reserved} as {request['name']}."
        yield from _format_side_effects(answer, bool(is_dry_run))
    else:
        yield "Nothing was reserved."


@Command(declare_method_options("release"), DAEMON, JSON)
def run_release(arguments: Namespace) -> None:
    """
    nmmcp release video --dry-run
    nmmcp release video
    """
    options = read_options(arguments, "release")
    result = sources.call(arguments, "release", options, WHOLE_STATE_TIMEOUT)
    outcome = format_outcome(result, is_dry_run=True) if arguments.dry_run else ()
    terminal.show_version(result, arguments.json, *outcome)


@Command(declare_method_options("reservations"), DAEMON, JSON)
def run_policies(arguments: Namespace) -> None:
    """
    nmmcp policies
    nmmcp policies --state down --detail
    nmmcp policies --search 'lis-mad color=100'
    nmmcp policies --connect tcp:127.0.0.1:7400 --json
    """
    options = read_options(arguments, "reservations")
    entries = sources.call(arguments, "reservations", options, WHOLE_STATE_TIMEOUT)
    is_search = arguments.search or arguments.state
    lines = ["no reservation matches"] if is_search and not entries else format_policies(entries)
    terminal.show_result(entries, arguments.json, lines)


@Command(
    declare_argument(
        "name",
        "NAME",
        "only this one, even if it did not ask to move",
        nargs="?",
        type=decode_argument,
    ),
    declare_method_options("reoptimize", "name"),
    DAEMON,
    JSON,
)
def run_reoptimize(arguments: Namespace) -> None:
    """
    nmmcp reoptimize --dry-run
    nmmcp reoptimize gold
    """
    options = read_options(arguments, "reoptimize")
    result = sources.call(arguments, "reoptimize", options, WHOLE_STATE_TIMEOUT)
    terminal.show_version(result, arguments.json, *format_outcome(result, bool(arguments.dry_run)))


@Command(declare_method_options("history"), DAEMON, JSON)
def run_history(arguments: Namespace) -> None:
    """nmmcp history gold"""
    entries = sources.call(arguments, "history", read_options(arguments, "history"))
    terminal.show_result(entries, arguments.json, format_history(entries))


@Command(
    declare_argument(
        "names",
        "NAME",
        "only these policies, which need not exist yet",
        nargs="*",
        type=decode_argument,
    ),
    declare_method_options("subscribe"),
    DAEMON,
    declare_switch("--json", "print one JSON document per line"),
)
def run_events(arguments: Namespace) -> None:
    """
    nmmcp events
    nmmcp events gold bronze --json | jq .cause
    """
    with sources.connect(arguments) as client:
        subscription = client.subscribe(**read_options(arguments, "subscribe"))
        terminal.print_diagnostic(f"following the events after version {subscription['version']}")
        for event in client.policy_events():
            if missed_count := event.get("missed"):
                terminal.warn(
                    f"{terminal.format_count(missed_count, 'event')} came too fast to be shown"
                )
            if not arguments.names or event["name"] in arguments.names:
                terminal.show_result(event, arguments.json, [format_event(event)])
                print(end="", flush=True)
