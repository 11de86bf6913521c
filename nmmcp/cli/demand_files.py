"""The arguments that say how to read a demand file, and which of its periods to use."""

from argparse import Namespace
from typing import TYPE_CHECKING

from nmmcp.cli.parser import combine_declarations, declare_argument
from nmmcp.cli.terminal import warn
from nmmcp.errors import NmmcpError
lazy from nmmcp.formats import load_demands

if TYPE_CHECKING:
    from nmmcp.formats.demands.mapping import DemandMap
    from nmmcp.network.demands import Traffic
    from nmmcp.network.model import Network

SERIES_OPTIONS = ("demand_unit", "periods")
SERIES = combine_declarations(
    declare_argument(
        "--demand-unit", "RATE", "what 1 means in a series of matrices, such as Mbit/s or 2.667"
    ),
    declare_argument(
        "--periods", "FIRST..LAST", "use only these periods of a series, by label or index from 0"
    ),
)


def read_demand_file(
    path: str, network: Network, arguments: Namespace, demand_map: DemandMap | None = None
) -> Traffic:
    """Read `path` with the flags of `SERIES`, and print the reader's notes.

    `demand_map` replaces --map, if that also applies to a topology file.
    """
    traffic = load_demands(
        path,
        network,
        unit=getattr(arguments, "demand_unit", None),
        periods=getattr(arguments, "periods", None),
        map=demand_map or arguments.map,
        encoding=arguments.encoding,
    )
    for note in traffic.notes:
        warn(note)
    return traffic


def reject_series_flags(arguments: Namespace) -> None:
    """Raise NmmcpError if a flag of `SERIES` is given. The caller has no demand file."""
    for option in SERIES_OPTIONS:
        if getattr(arguments, option, None) is not None:
            raise NmmcpError(f"--{option.replace('_', '-')} needs --demands FILE")
