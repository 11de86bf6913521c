"""Commands that act on a daemon's topology sources and on its policy file."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from nmmcp.cli import sources, terminal
from nmmcp.cli.host_names import format_reason
from nmmcp.cli.parser import JSON, Command, declare_argument, declare_switch
from nmmcp.cli.request import declare_method_options, read_options
from nmmcp.cli.sources import DAEMON, WHOLE_STATE_TIMEOUT
from nmmcp.errors import NmmcpError
from nmmcp.formats.source import prefix_errors_with_path, read_text

_EFFECT_LABELS = {
    "added": "added",
    "changed": "changed",
    "released": "released",
    "moved": "moved",
    "down": "NO PATH",
    "degraded": "degraded",
    "searching": "still searching",
    "unprotected": "no standby",
}


@Command(declare_method_options("accept_report"), DAEMON, JSON)
def run_accept_report(arguments: Namespace) -> None:
    """
    nmmcp accept-report
    nmmcp accept-report --connect unix:/run/nmmcp/nmmcp.sock --json
    """
    options = read_options(arguments, "accept_report")
    result = sources.call(arguments, "accept_report", options, WHOLE_STATE_TIMEOUT)
    terminal.show_version(result, arguments.json)


@Command(
    declare_argument(
        "file", "FILE", "with --dry-run: a file to try in place of the daemon's", nargs="?"
    ),
    declare_switch("--dry-run", "change nothing, and show what the reload would do"),
    declare_switch("--force", "reload even if most of the policies are released"),
    declare_method_options("reload_policies", "dry_run", "force"),
    sources.ENCODING,
    DAEMON,
    JSON,
)
def run_reload_policies(arguments: Namespace) -> None:
    """
    nmmcp reload-policies --dry-run
    nmmcp reload-policies edited.toml --dry-run
    nmmcp reload-policies --force
    """
    options = read_options(arguments, "reload_policies")
    if arguments.file is not None:
        if not arguments.dry_run:
            raise NmmcpError(
                "FILE needs --dry-run; the daemon applies only its own --policies file"
            )
        with prefix_errors_with_path(arguments.file):
            options["text"] = read_text(arguments.file, arguments.encoding)
    with sources.connect(arguments, WHOLE_STATE_TIMEOUT) as client:
        result = client.call("reload_policies", **options)
    terminal.print_warnings(result)
    terminal.show_result(result, arguments.json, _format_outcome(result, arguments.dry_run))


def _format_outcome(result: Mapping[str, Any], is_dry_run: bool) -> list[str]:
    effects: dict[str, list[str]] = {}
    for key, label in _EFFECT_LABELS.items():
        for name in result[key]:
            effects.setdefault(name, []).append(label)
    rows = [
        [name, ", ".join(labels), format_reason(result["reasons"].get(name, ""))]
        for name, labels in sorted(effects.items())
    ]
    lines = ["No policy is affected."]
    if rows:
        lines = terminal.format_table([["policy", "effect", "reason"], *rows], text_columns=3)
    if is_dry_run:
        return [*lines, "This was a dry run, so nothing has changed."]
    return [*lines, f"version {result['version']}"]
