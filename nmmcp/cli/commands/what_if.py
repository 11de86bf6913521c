"""The command that simulates a change, on files or on a copy of a daemon's state."""

from argparse import Namespace
from functools import partial
from typing import Any

from nmmcp.cli import studies, terminal
from nmmcp.cli.commands.network import (
    Change,
    build_link_value_change,
    build_state_change,
    read_changes,
)
from nmmcp.cli.parser import JSON, Command, declare_argument, declare_group, decode_argument
from nmmcp.cli.request import declare_flags
from nmmcp.cli.views.what_if import format_what_if

_STATE_BY_VERB = {"fail": "down", "drain": "drained"}


@Command(
    studies.SUBJECT,
    studies.PLAN,
    declare_group(
        "what changes (all but --scale and --changes can be repeated)",
        declare_flags("simulate_changes", "scale", "failed_srlgs"),
        *(
            declare_argument(
                f"--{verb}-{kind}",
                kind.upper(),
                f"{verb} this {kind}",
                dest="flag_changes",
                type=partial(build_state_change, kind, state),
                action="append",
            )
            for verb, state in _STATE_BY_VERB.items()
            for kind in ("link", "node")
        ),
        declare_argument(
            "--set",
            ("LINK", "METRIC=VALUE"),
            "set a link's metric or its capacity, in both directions if it has two",
            nargs=2,
            type=decode_argument,
            action="append",
        ),
        declare_argument(
            "--add-link",
            ("SRC", "DST", "METRIC=VALUE,..."),
            "add a link in both directions, with these metrics and capacity",
            nargs=3,
            type=decode_argument,
            action="append",
        ),
        declare_argument("--changes", "FILE", "first make these changes, as update takes them"),
    ),
    JSON,
)
def run_what_if(arguments: Namespace) -> None:
    """
    nmmcp what-if examples/backbone.json --demands examples/demands.json --scale 1.3
    nmmcp what-if examples/backbone.json --demands examples/demands.json --fail-link par-fra
    nmmcp what-if --drain-node Paris --set lis-mad igp=50 --connect tcp:127.0.0.1:7400
    """
    subject = studies.open_subject(arguments)
    changes = (
        [] if arguments.changes is None else read_changes(arguments.changes, arguments.encoding)
    )
    changes += (
        _build_add_link_change(src, dst, pairs) for src, dst, pairs in arguments.add_link or ()
    )
    changes += arguments.flag_changes or ()
    for link, pair in arguments.set or ():
        network = subject.network
        is_duplex = link in network.links and network.links[link].twin is not None
        changes.append(build_link_value_change(link, pair, duplex=is_duplex))
    study = subject.run_study("simulate_changes", changes=changes)
    terminal.print_warnings(study)
    terminal.show_result(study, arguments.json, format_what_if(study))


def _build_add_link_change(src: str, dst: str, pairs: str) -> Change:
    link: dict[str, Any] = {"op": "add_link", "src": src, "dst": dst, "duplex": True, "metrics": {}}
    for pair in pairs.split(","):
        change = build_link_value_change("", pair, duplex=False, flag="--add-link")
        link["metrics"] |= change.get("metrics", {})
        link["capacity"] = change.get("capacity", link.get("capacity"))
    return link
