"""The commands that apply a daemon's plan, and cancel its later steps."""

from argparse import Namespace

from nmmcp.cli import sources, terminal
from nmmcp.cli.parser import JSON, Command
from nmmcp.cli.request import declare_method_options, read_options
from nmmcp.cli.sources import DAEMON, WHOLE_STATE_TIMEOUT
from nmmcp.cli.views.policies import format_outcome
from nmmcp.cli.views.rollouts import format_steps


@Command(declare_method_options("apply_plan"), DAEMON, JSON)
def run_apply_plan(arguments: Namespace) -> None:
    """
    nmmcp apply-plan --dry-run
    nmmcp apply-plan --solution 2 --if-version 7 --connect tcp:127.0.0.1:7400
    """
    options = read_options(arguments, "apply_plan")
    result = sources.call(arguments, "apply_plan", options, WHOLE_STATE_TIMEOUT)
    counts = (
        f"{result[change_kind]} {change_kind}"
        for change_kind in ("kept", "resized", "changed", "added", "removed")
        if change_kind in result
    )
    outcome = format_outcome(result, is_dry_run=True) if arguments.dry_run else ()
    summary = f"LSPs: {', '.join(counts)}"
    terminal.show_version(result, arguments.json, summary, *format_steps(result), *outcome)


@Command(declare_method_options("cancel_plan"), DAEMON, JSON)
def run_cancel_plan(arguments: Namespace) -> None:
    """
    nmmcp cancel-plan
    nmmcp cancel-plan --connect tcp:127.0.0.1:7400 --json
    """
    result = sources.call(arguments, "cancel_plan", read_options(arguments, "cancel_plan"))
    terminal.show_version(result, arguments.json)
