"""The commands that show and apply a daemon's congestion mitigation."""

from argparse import Namespace

from nmmcp.cli import sources, terminal
from nmmcp.cli.parser import JSON, Command
from nmmcp.cli.request import declare_method_options, read_options
from nmmcp.cli.sources import DAEMON
from nmmcp.cli.views.congestion import format_congestion, format_mitigation


@Command(declare_method_options("mitigate_congestion"), DAEMON, JSON)
def run_mitigate_congestion(arguments: Namespace) -> None:
    """
    nmmcp mitigate-congestion --dry-run
    nmmcp mitigate-congestion --if-recommendation 5f0c2a91be47 --connect tcp:127.0.0.1:7400
    """
    options = read_options(arguments, "mitigate_congestion")
    result = sources.call(arguments, "mitigate_congestion", options)
    terminal.show_result(result, arguments.json, format_mitigation(result, arguments.dry_run))


@Command(declare_method_options("get_congestion"), DAEMON, JSON)
def run_get_congestion(arguments: Namespace) -> None:
    """
    nmmcp get-congestion
    nmmcp get-congestion --connect tcp:127.0.0.1:7400 --json
    """
    result = sources.call(arguments, "get_congestion", read_options(arguments, "get_congestion"))
    terminal.show_result(result, arguments.json, format_congestion(result))
