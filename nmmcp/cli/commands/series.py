"""The command that shows how a daemon matches Prometheus's series to links."""

from argparse import Namespace

from nmmcp.cli import sources, terminal
from nmmcp.cli.parser import JSON, Command
from nmmcp.cli.sources import DAEMON, WHOLE_STATE_TIMEOUT
from nmmcp.cli.views.series import format_series_matches


@Command(DAEMON, JSON)
def run_list_series(arguments: Namespace) -> None:
    """
    nmmcp list-series
    nmmcp list-series --json
    """
    matches = sources.call(arguments, "list_series", timeout=WHOLE_STATE_TIMEOUT)
    terminal.show_result(matches, arguments.json, format_series_matches(matches))
