"""Reads topologies and demands from files of any supported format, and writes topologies.

`source` decodes a file's bytes, `detect` selects a reader, `syntax` parses the text, and the
readers in `topology` and `demands` convert the result to native fields.

Invariants: the format is detected from the content, never from the file name. A file is read once,
so it may be a pipe. Size and nesting are limited. Invalid input raises `NmmcpError` with the line
or field, and what a reader assumes or drops is reported in `notes`.
"""

import os
from dataclasses import replace
from typing import Any

from nmmcp.errors import NmmcpError
from nmmcp.formats.demands.directory import read_directory
from nmmcp.formats.demands.mapping import DemandMap
from nmmcp.formats.demands.series import parse_demand_unit, reject_unit, select_periods
from nmmcp.formats.detect import read_topology_content, read_traffic
from nmmcp.formats.dialect import ColumnsOption, Dialect, MapOption, read_dialect
from nmmcp.formats.geography import add_derived_delays
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.source import FileContent, prefix_errors_with_path, read_content
from nmmcp.formats.writers import dumps
from nmmcp.network.demands import (
    Demands,
    Traffic,
    coerce_demands,
    coerce_network,
    count_periods,
    read_period_labels,
)
from nmmcp.network.garbage_collection import allocate_long_lived, pause_garbage_collector
from nmmcp.network.model import Network

__all__ = ["Traffic", "dumps", "load", "load_demands", "load_with_demands"]


def load(
    path: str | os.PathLike[str],
    *,
    duplex: bool = False,
    map: MapOption = None,
    columns: ColumnsOption = None,
    encoding: str | None = None,
) -> Network:
    """Return the network in the file at `path`. Its `notes` list what was assumed or dropped.

    `duplex` makes each row of a table a pair of links, unless the row says otherwise. `map` assigns
    a field and unit to columns or attributes, as in `{"bw": "capacity:Mbit/s"}`. `columns` names
    the columns of a table that has no header. `encoding` is that of a text file; the default is
    UTF-8, or UTF-16 if the file has its byte order mark.
    """
    dialect = read_dialect(duplex, map, columns)
    with prefix_errors_with_path(path):
        return parse_topology(read_content(path, encoding), dialect).network


def load_demands(
    path: str | os.PathLike[str] | Demands,
    network: Network,
    *,
    unit: str | float | None = None,
    periods: str | int | None = None,
    map: MapOption | DemandMap = None,
    encoding: str | None = None,
) -> Traffic:
    """Return the demands in the file at `path`. `network` must contain their nodes.

    `path` may also be a directory with a file for each period, or demands that are in memory,
    which are validated in the same way. `unit` is the rate of a bare 1 in a series, such as
    "Mbit/s" or 2.667. `periods` selects one period, or "FIRST..LAST", by label or index. `map`
    and `encoding` are as in `load`.
    """
    network = coerce_network(network)
    demand_map = map if isinstance(map, DemandMap) else DemandMap.build(read_dialect(map=map))
    try:
        unit_rate = None if unit is None else parse_demand_unit(unit)
    except NmmcpError as error:
        raise error.at("--demand-unit") from None
    if isinstance(path, str | bytes | os.PathLike):

        def read_file(file: str | os.PathLike[str]) -> Traffic:
            return read_traffic(read_content(file, encoding), network, unit_rate, demand_map)

        with prefix_errors_with_path(path), pause_garbage_collector():
            is_directory = os.path.isdir(path)
            traffic = read_directory(path, network, read_file) if is_directory else read_file(path)
    else:
        reject_unit(unit_rate)
        if demand_map.columns:
            raise NmmcpError("map is for a file, not for demands that are in memory")
        demands = coerce_demands(path, network)
        notes = path.notes if isinstance(path, Traffic) else ()
        traffic = Traffic(demands, notes, read_period_labels(path, count_periods(demands)))
    try:
        return traffic if periods is None else select_periods(traffic, periods)
    except NmmcpError as error:
        raise error.at("--periods") from None


def load_sharing_map(
    path: str | os.PathLike[str], *, encoding: str | None = None, **options: Any
) -> tuple[Network, DemandMap]:
    """Like `load`, but also return the part of `map` that is for a separate demand file."""
    matched_keys: set[str] = set()
    dialect = replace(read_dialect(**options), matched_keys=matched_keys)
    with prefix_errors_with_path(path):
        network = parse_topology(read_content(path, encoding), dialect).network
    return network, DemandMap.build(dialect, matched_keys)


def load_with_demands(
    path: str | os.PathLike[str],
    *,
    duplex: bool = False,
    map: MapOption = None,
    columns: ColumnsOption = None,
    encoding: str | None = None,
) -> tuple[Network, Traffic | None]:
    """Like `load`, but also return the file's demands, or None if it has none.

    The file is read once, so it may be a pipe.
    """
    dialect = read_dialect(duplex, map, columns)
    with prefix_errors_with_path(path):
        topology = parse_topology(read_content(path, encoding), dialect)
        return topology.network, topology.read_embedded_demands()


@allocate_long_lived()
def parse_topology(content: FileContent, dialect: Dialect) -> ParsedTopology:
    """Parse `content`, and derive missing delays from coordinates."""
    topology = read_topology_content(content, dialect)
    topology.require_links()
    return replace(topology, network=add_derived_delays(topology.network, topology.columns))
