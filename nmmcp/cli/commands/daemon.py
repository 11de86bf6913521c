"""Commands that inspect a daemon and its routers, and that back up and restore its state."""

import json
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from nmmcp.cli import files, sources, terminal
from nmmcp.cli.parser import JSON, Command, declare_argument, decode_argument
from nmmcp.cli.request import declare_method_options, read_options
from nmmcp.cli.sources import DAEMON, WHOLE_STATE_TIMEOUT
from nmmcp.cli.views import listings
from nmmcp.cli.views.policies import format_outcome
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.report.search import filter_entries

_SEARCH = declare_argument(
    "--search", "WORDS", "words that must all be in its fields", type=decode_argument
)
_STATE = declare_argument("--state", "STATE", "only those in this state, such as up or down")


@Command(declare_method_options("status", "min_version"), DAEMON, JSON)
def run_status(arguments: Namespace) -> None:
    """
    nmmcp status
    nmmcp status --connect unix:/run/nmmcp/nmmcp.sock --json
    """
    result = sources.call(arguments, "status", {"detail": True} if arguments.detail else None)
    terminal.show_result(result, arguments.json, listings.format_status(result))
    if fault := result["storage"]["error"]:
        terminal.warn(f"changes are not being saved: {fault}")


@Command(_SEARCH, _STATE, DAEMON, JSON)
def run_peers(arguments: Namespace) -> None:
    """
    nmmcp peers
    nmmcp peers --state down --search pcep
    nmmcp peers --connect tcp:127.0.0.1:7400 --json
    """
    _show_listing(arguments, "peers", listings.format_peers)


@Command(_SEARCH, _STATE, DAEMON, JSON)
def run_lsps(arguments: Namespace) -> None:
    """
    nmmcp lsps
    nmmcp lsps --state failed
    nmmcp lsps --connect tcp:127.0.0.1:7400 --json
    """
    _show_listing(arguments, "lsps", listings.format_lsps)


def _show_listing(
    arguments: Namespace, method: str, format_entries: Callable[[list[Any]], list[str]]
) -> None:
    all_entries = sources.call(arguments, method)
    entries = filter_entries(all_entries, arguments.search, arguments.state)
    states = ", ".join(sorted({entry["state"] for entry in all_entries}))
    lines = (
        [f"none matches; their states are {states}"]
        if all_entries and not entries
        else format_entries(entries)
    )
    terminal.show_result(entries, arguments.json, lines)


@Command(declare_argument("file", "FILE", "the file to write, or - for stdout"), DAEMON, JSON)
def run_backup(arguments: Namespace) -> None:
    """
    nmmcp backup monday.json --connect unix:/run/nmmcp/nmmcp.sock
    nmmcp backup - | gzip > monday.json.gz
    """
    document = sources.call(arguments, "backup", timeout=WHOLE_STATE_TIMEOUT)
    if arguments.file == "-":
        terminal.show_json(document)
    else:
        files.write_private_file(arguments.file, json.dumps(document) + "\n")
        terminal.show_version({"version": document["version"]}, arguments.json)


@Command(
    declare_argument("file", "FILE", "a backup, gzipped or not, or - for stdin"),
    declare_method_options("restore"),
    sources.ENCODING,
    DAEMON,
    JSON,
)
def run_restore(arguments: Namespace) -> None:
    """
    nmmcp restore monday.json --connect unix:/run/nmmcp/nmmcp.sock
    nmmcp restore monday.json --dry-run
    nmmcp restore - --connect tcp:127.0.0.1:7400 < monday.json
    """
    document, source_name = files.read_json(arguments.file, arguments.encoding)
    if not isinstance(document, dict):
        raise NmmcpError(f"{source_name}: this is not a backup; nmmcp backup makes one")
    with sources.connect(arguments, WHOLE_STATE_TIMEOUT) as client:
        try:
            result = client.restore(document, **read_options(arguments, "restore"))
        except NmmcpError as error:
            raise error.at(source_name) if error.code == ErrorCode.BAD_REQUEST else error from None
    lines = format_outcome(result, is_dry_run=True) if arguments.dry_run else ()
    terminal.show_version(result, arguments.json, *lines)
