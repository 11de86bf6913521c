"""Commands that inspect, convert and export topologies."""

from argparse import Namespace
from typing import TYPE_CHECKING

from nmmcp.cli import files, sources, terminal
from nmmcp.cli.parser import JSON, Command, declare_argument, declare_switch
from nmmcp.cli.sources import DAEMON, FILE, WHOLE_STATE_TIMEOUT
from nmmcp.cli.views.inspection import format_inspection
from nmmcp.errors import NmmcpError
lazy from nmmcp.formats.inspection import inspect_file
lazy from nmmcp.formats.writers import describe_export_losses, dumps
lazy from nmmcp.network.document import from_document

if TYPE_CHECKING:
    from nmmcp import Network

_OUTPUT_FORMAT = declare_argument(
    "--to",
    "FORMAT",
    "json (native, the default), node-link, graphml or csv",
    choices=("json", "node-link", "graphml", "csv"),
    default="json",
)


@Command(FILE, JSON)
def run_inspect(arguments: Namespace) -> None:
    """
    nmmcp inspect examples/backbone.json
    nmmcp inspect links.csv --duplex --map bw=capacity:Mbit/s
    """
    inspection = inspect_file(arguments.topology, **sources.read_dialect(arguments))
    terminal.show_result(inspection, arguments.json, format_inspection(inspection))


@Command(FILE, _OUTPUT_FORMAT)
def run_convert(arguments: Namespace) -> None:
    """
    nmmcp convert Geant2012.gml > geant.json
    nmmcp convert links.csv --duplex --to graphml > network.graphml
    nmmcp convert weights.intra --columns src,dst,igp > network.json
    """
    _print_network(sources.read_network(arguments), arguments.to)


@Command(
    _OUTPUT_FORMAT,
    declare_argument("--at", "WHEN", "as it was at this version or RFC 3339 time"),
    DAEMON,
    declare_switch("--json", "the same as --to json"),
)
def run_topology(arguments: Namespace) -> None:
    """
    nmmcp topology > network.json
    nmmcp topology | grep '"up": false'
    nmmcp topology --at 2030-01-31T03:12:00Z
    nmmcp topology --to csv > links.csv
    """
    if arguments.json and arguments.to != "json":
        raise NmmcpError(f"give --json or --to {arguments.to}, not both")
    document = sources.call(
        arguments,
        "topology",
        {"at": arguments.at} if arguments.at is not None else {},
        WHOLE_STATE_TIMEOUT,
    )
    if arguments.to == "json":
        files.show_document(document)
    else:
        _print_network(from_document(document), arguments.to)


def _print_network(network: Network, format: str) -> None:
    print(dumps(network, format), end="")
    for note in describe_export_losses(network, format):
        terminal.warn(note)
