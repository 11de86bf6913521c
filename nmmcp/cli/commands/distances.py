"""The command that prints a matrix of distances."""

from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from nmmcp.cli import sources, terminal
from nmmcp.cli.host_names import get_host_name
from nmmcp.cli.parser import JSON, Command
from nmmcp.cli.request import declare_method_options, read_options
from nmmcp.cli.sources import DAEMON_OR_FILE
from nmmcp.network.units import format_quantity


@Command(declare_method_options("compute_distances"), DAEMON_OR_FILE, JSON)
def run_compute_distances(arguments: Namespace) -> None:
    """
    nmmcp compute-distances --source Lisbon --source Paris --destination Warsaw --metric delay
    nmmcp compute-distances --metric cost --topology examples/backbone.json --json
    """
    options = read_options(arguments, "compute_distances")
    with sources.open_router_or_daemon(arguments) as service:
        if not arguments.json and not options.keys() >= {"sources", "destinations"}:
            node_ids = [node["id"] for node in service.call("topology")["nodes"]]
            options = {"sources": node_ids, "destinations": node_ids} | options
        matrix = service.call("compute_distances", **options)
    terminal.show_result(matrix, arguments.json, _format_matrix(options, matrix))


def _format_matrix(
    options: Mapping[str, Any], matrix: Sequence[Sequence[float | None]]
) -> Iterator[str]:
    metric = options.get("metric", "hops")
    rows = [[metric, *map(get_host_name, options["destinations"])]]
    for source, totals in zip(options["sources"], matrix, strict=True):
        cells = ("-" if total is None else format_quantity(metric, total) for total in totals)
        rows.append([get_host_name(source), *cells])
    yield from terminal.format_table(rows, 1)
