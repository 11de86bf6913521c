"""Commands that schedule, cancel and list maintenance windows."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from nmmcp.cli import sources, terminal
from nmmcp.cli.parser import JSON, Command
from nmmcp.cli.request import declare_method_options, read_options
from nmmcp.cli.sources import DAEMON, WHOLE_STATE_TIMEOUT
from nmmcp.cli.views.maintenance import describe_window, format_windows
from nmmcp.cli.views.policies import format_outcome


@Command(declare_method_options("schedule_maintenance"), DAEMON, JSON)
def run_schedule_maintenance(arguments: Namespace) -> None:
    """
    nmmcp schedule-maintenance splice --link lis-mad --dry-run
    nmmcp schedule-maintenance upgrade --node Paris --end 2099-03-01T04:00:00Z
    nmmcp schedule-maintenance duct --srlg 101 --start 2099-03-01T02:00:00+01:00 --force
    """
    result = _call_method(arguments, "schedule_maintenance")
    window = result["maintenance"]
    lines = [
        describe_window(window, bool(arguments.dry_run)),
        *format_outcome(result, bool(arguments.dry_run), is_forecast=window["state"] != "active"),
    ]
    terminal.show_version(result, arguments.json, *lines)


@Command(declare_method_options("cancel_maintenance"), DAEMON, JSON)
def run_cancel_maintenance(arguments: Namespace) -> None:
    """nmmcp cancel-maintenance upgrade"""
    result = _call_method(arguments, "cancel_maintenance")
    terminal.show_version(result, arguments.json, *format_outcome(result, bool(arguments.dry_run)))


@Command(declare_method_options("list_maintenance"), DAEMON, JSON)
def run_list_maintenance(arguments: Namespace) -> None:
    """
    nmmcp list-maintenance
    nmmcp list-maintenance --json
    """
    windows = _call_method(arguments, "list_maintenance")
    terminal.show_result(windows, arguments.json, format_windows(windows))


def _call_method(arguments: Namespace, method: str) -> Any:
    options: Mapping[str, Any] = read_options(arguments, method)
    return sources.call(arguments, method, options, WHOLE_STATE_TIMEOUT)
