"""Reads pyNTM model files: consecutive tables of interfaces, nodes, demands and LSPs."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import IGNORE, Column, Confidence
from nmmcp.formats.demands import TrafficBuilder
from nmmcp.formats.demands.embedded import DemandUnit, determine_demand_unit
from nmmcp.formats.dialect import DEMANDS_KEY, Dialect, format_map_flag
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.numerals import NumberNormalizer
from nmmcp.formats.syntax.table import Row, Table, split_cells
from nmmcp.formats.topology.column_mapping import LinkTable
from nmmcp.formats.topology.edge_list import build_link_table, build_network, read_link_rows
from nmmcp.formats.topology.links import LinkFields
from nmmcp.formats.topology.twins import assign_twins
from nmmcp.network.builder import NetworkBuilder
from nmmcp.network.demands import Traffic
from nmmcp.network.model import Network
from nmmcp.network.units import parse_quantity

SIGNATURE = r'^[ \t"]*INTERFACES_TABLE[\s,;"]*$'

_PERCENTAGE_HEADING = "percent_reservable_bandwidth"
# pyNTM identifies columns by index, and the headings in its files vary.
_INTERFACE_COLUMNS = {
    "node_object_name": "src",
    "remote_node_object_name": "dst",
    "name": "id",
    "cost": "cost",
    "capacity": "capacity",
    "circuit_id": IGNORE,
    "rsvp_enabled": IGNORE,
    _PERCENTAGE_HEADING: IGNORE,
}
_DEFAULT_UNIT = "Mbit/s"


def read_pyntm(text: str, dialect: Dialect) -> ParsedTopology:
    tables = _split_tables(text)
    if not tables.get("INTERFACES"):
        raise NmmcpError("the INTERFACES_TABLE is empty")
    (header_line, file_headings), *rows = tables["INTERFACES"]
    dialect.validate_mappings([*_INTERFACE_COLUMNS, DEMANDS_KEY])
    # A model without parallel links has no circuit_id column.
    if any(heading.lower().startswith("rsvp") for heading in file_headings[5:6]):
        rows = [(line, [*cells[:5], "", *cells[5:]]) for line, cells in _pad_rows(rows, 5, 7)]
    table = Table(
        [*_INTERFACE_COLUMNS], header_line, _pad_rows(rows, 5, len(_INTERFACE_COLUMNS)), "\t", []
    )
    name_counts = Counter(cells[2] for _, cells in table.rows)
    for _, cells in table.rows if max(name_counts.values(), default=0) > 1 else ():
        # An interface name is unique only within its router.
        cells[2] = f"{cells[0]}:{cells[2]}"
    fixed_columns = {
        heading: Column(heading, name, confidence=Confidence.MAPPED)
        for heading, name in _INTERFACE_COLUMNS.items()
    }
    fixed_columns["capacity"] = Column("capacity", "capacity", _DEFAULT_UNIT, is_assumed=True)
    links_table = build_link_table(table, fixed_columns)
    builder = NetworkBuilder()
    for line, cells in tables.get("NODES", [])[1:]:
        if cells[0] not in builder.nodes:
            builder.add_node({"id": cells[0]}, f"line {line}")
    links, columns = read_link_rows(table, links_table, dialect, builder)
    assign_twins(links, links_table.cells["circuit_id"])
    if not dialect.get_mapped_column(_PERCENTAGE_HEADING):
        _apply_reservable_percentages(links, links_table, builder)
    for metrics in (link["metrics"] for link in links if "cost" in link["metrics"]):
        metrics.setdefault("igp", metrics["cost"])
    if not dialect.get_mapped_column("capacity"):
        flag = format_map_flag("capacity", "capacity:Gbit/s")
        builder.add_note(
            f"'capacity' has no unit, so was taken as {_DEFAULT_UNIT}; to change it, give {flag}"
        )
    builder.add_note("read 'cost' as cost and igp; ignored positions, rsvp_enabled and LSPs")
    network = build_network(links, links_table.locations, builder)
    if not (demands := tables.get("DEMANDS", [])[1:]):
        return ParsedTopology("pyNTM", network, columns)
    unit = determine_demand_unit(columns, dialect, {})
    return ParsedTopology("pyNTM", network, columns, partial(_read_demands, demands, unit))


def _apply_reservable_percentages(
    links: Sequence[LinkFields], table: LinkTable, builder: NetworkBuilder
) -> None:
    scaled_count = 0
    for index, cell in table.cells[_PERCENTAGE_HEADING].items():
        try:
            text = NumberNormalizer(()).normalize(str(cell)).removesuffix("%")
            percentage = parse_quantity(_PERCENTAGE_HEADING, text)
        except NmmcpError as error:
            raise error.at(table.locations[index]) from None
        if percentage != 100 and "capacity" in links[index]:
            links[index]["capacity"] = links[index]["capacity"] * percentage / 100
            scaled_count += 1
    if scaled_count:
        builder.add_note(
            f"scaled the capacity of {scaled_count} link(s) by {_PERCENTAGE_HEADING}; "
            f"for the whole capacity, give {format_map_flag(_PERCENTAGE_HEADING, IGNORE)}"
        )


def _split_tables(text: str) -> dict[str, list[Row]]:
    """Return the rows of each table, starting with its header, by upper-case table name."""
    tables: dict[str, list[Row]] = {}
    rows: list[Row] = []
    delimiter = "\t"
    for line_number, line in enumerate(text.split("\n"), 1):
        if title := re.fullmatch(r'[\s"]*(\w+)_TABLE[\s,;"]*', line, re.IGNORECASE):
            if title[1].upper() in tables:
                raise make_line_error(
                    line_number, f"the table {format_value(title[1])} is repeated"
                )
            rows = tables[title[1].upper()] = []
        elif line.strip(' \t,;"') and not line.startswith("#"):
            if not rows:
                delimiter = next((candidate for candidate in "\t,;" if candidate in line), "\t")
            cells = split_cells(line[:100_000], delimiter)
            # Hand-written files may use spaces instead of tabs.
            is_space_separated = delimiter == "\t" and all(cells) and len(cells) < len(line.split())
            if is_space_separated and (not rows or len(line.split()) <= len(rows[0][1])):
                cells = line.split()
            rows.append((line_number, cells))
    return tables


def _pad_rows(rows: Sequence[Row], min_width: int, width: int) -> list[Row]:
    for line, cells in rows:
        if len(cells) < min_width or any(cells[width:]):
            raise make_line_error(
                line, f"{len(cells)} cell(s), where the table has {min_width} to {width}"
            )
    return [(line, (cells + [""] * width)[:width]) for line, cells in rows]


def _read_demands(rows: Sequence[Row], unit: DemandUnit, network: Network) -> Traffic:
    builder = TrafficBuilder(network, unit.notes)
    for line, (src, dst, amount, name) in _pad_rows(rows, 3, 4):
        entry = {"id": name or None, "src": src, "dst": dst, "bandwidth": f"{amount} {unit.symbol}"}
        builder.add(entry, f"line {line}")
    return builder.build()
