"""The commands that report measured traffic to a daemon, and show it."""

from argparse import Namespace

from nmmcp.cli import sources, terminal
from nmmcp.cli.files import read_json
from nmmcp.cli.parser import JSON, Command, declare_argument
from nmmcp.cli.request import declare_method_options, read_options
from nmmcp.cli.sources import DAEMON, WHOLE_STATE_TIMEOUT
from nmmcp.cli.views.samples import format_report, format_traffic
from nmmcp.errors import NmmcpError


@Command(
    declare_argument(
        "file", "FILE", "a JSON map with any of time, links, policies and demands, or - for stdin"
    ),
    declare_method_options("report_traffic"),
    sources.ENCODING,
    DAEMON,
    JSON,
)
def run_report_traffic(arguments: Namespace) -> None:
    """
    nmmcp report-traffic examples/sample.json
    nmmcp report-traffic examples/sample.json --source lisbon --json
    """
    sample, file_name = read_json(arguments.file, arguments.encoding)
    if not isinstance(sample, dict):
        raise NmmcpError(f'{file_name}: a sample is a map, such as {{"links": {{"a-b": "2G"}}}}')
    flags = read_options(arguments, "report_traffic")
    options = sample | {name: value for name, value in flags.items() if value is not None}
    result = sources.call(arguments, "report_traffic", options, WHOLE_STATE_TIMEOUT)
    terminal.show_result(result, arguments.json, format_report(result))


@Command(declare_method_options("get_traffic"), DAEMON, JSON)
def run_get_traffic(arguments: Namespace) -> None:
    """
    nmmcp get-traffic
    nmmcp get-traffic --link lis-mad --skip-demands --json
    """
    options = read_options(arguments, "get_traffic")
    traffic = sources.call(arguments, "get_traffic", options, WHOLE_STATE_TIMEOUT)
    terminal.show_result(traffic, arguments.json, format_traffic(traffic))
