"""The arguments that give a network and its traffic, for the commands that plan."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from nmmcp.cli import host_names
from nmmcp.cli.demand_files import SERIES, SERIES_OPTIONS, read_demand_file, reject_series_flags
from nmmcp.cli.parser import declare_argument, declare_group
from nmmcp.cli.request import declare_flags
from nmmcp.cli.sources import read_dialect, read_network
from nmmcp.cli.terminal import format_count, print_diagnostic, warn
from nmmcp.errors import NmmcpError
lazy from nmmcp.formats import Traffic, load_sharing_map, load_with_demands
lazy from nmmcp.formats.source import format_file_name
lazy from nmmcp.planning import with_default_capacity
lazy from nmmcp.planning.inputs import generate_gravity_demands

if TYPE_CHECKING:
    from nmmcp.network.demands import Demand
    from nmmcp.network.model import Network

OPTIONS = ("demands", "gravity", "default_capacity", "cost_metric", *SERIES_OPTIONS)
DEFAULT_CAPACITY = declare_flags("PlanOptions", "default_capacity")
TRAFFIC = declare_group(
    "traffic and network",
    declare_argument(
        "--demands", "FILE", "JSON, CSV, .xlsx, SNDlib, REPETITA or a series (default: FILE's own)"
    ),
    SERIES,
    declare_argument("--gravity", "RATE", "make up demands by a gravity model, this much in all"),
    DEFAULT_CAPACITY,
    declare_flags("PlanOptions", "cost_metric"),
)


def read_traffic(arguments: Namespace) -> tuple[Network, Traffic]:
    network, traffic = _read_network_and_traffic(arguments)
    host_names.set_loader(network.collect_host_names)
    return network, traffic


def _read_network_and_traffic(arguments: Namespace) -> tuple[Network, Traffic]:
    gravity: Any = getattr(arguments, "gravity", None)
    if arguments.demands is not None and gravity is not None:
        raise NmmcpError("give --demands or --gravity, not both")
    if arguments.demands is not None:
        network, demand_map = load_sharing_map(arguments.topology, **read_dialect(arguments))
        for note in network.notes:
            warn(note)
        network = _apply_default_capacity(network, arguments.default_capacity)
        return network, read_demand_file(arguments.demands, network, arguments, demand_map)
    reject_series_flags(arguments)
    if gravity is not None:
        network = _apply_default_capacity(read_network(arguments), arguments.default_capacity)
        return network, Traffic(_generate_gravity_demands(network, gravity))
    network, embedded_traffic = load_with_demands(arguments.topology, **read_dialect(arguments))
    if embedded_traffic is None:
        advice = "give --demands FILE, or make some up with --gravity RATE, such as --gravity 100G"
        raise NmmcpError(f"{format_file_name(arguments.topology)} has no demands; {advice}")
    for note in (*network.notes, *embedded_traffic.notes):
        warn(note)
    print_diagnostic(
        f"using the file's own {format_count(len(embedded_traffic.demands), 'demand')}"
    )
    return _apply_default_capacity(network, arguments.default_capacity), embedded_traffic


def _apply_default_capacity(network: Network, capacity: str | None) -> Network:
    updated_network = with_default_capacity(network, capacity)
    if capacity is not None:
        missing_count = sum(link.capacity is None for link in network.links.values())
        print_diagnostic(
            f"gave the default capacity to {format_count(missing_count, 'directed link')}"
        )
    return updated_network


def _generate_gravity_demands(network: Network, total: str) -> tuple[Demand, ...]:
    try:
        demands = generate_gravity_demands(network, total)
    except NmmcpError as error:
        raise error.at("--gravity") from None
    print_diagnostic(f"made up {format_count(len(demands), 'demand')} by a gravity model")
    return demands
