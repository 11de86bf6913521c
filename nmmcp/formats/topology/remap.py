"""Applies `--map` to the metrics of formats that have fixed fields."""

from dataclasses import replace

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import (
    IGNORE,
    NON_NUMERIC_FIELDS,
    QUANTITIES_WITH_UNITS,
    Column,
    append_unit,
)
from nmmcp.formats.dialect import Dialect
from nmmcp.network import fields
from nmmcp.network.model import Link, Network
from nmmcp.network.units import parse_quantity


def remap_network(network: Network, dialect: Dialect) -> tuple[Network, list[Column]]:
    if not dialect.mapped_columns:
        return network, []
    dialect.validate_mappings(names := [*network.metrics[:-1], "capacity"])
    columns = [column for name in names if (column := dialect.get_mapped_column(name))]
    for column in columns:
        if column.name in NON_NUMERIC_FIELDS:
            raise NmmcpError(f"--map: this format has its own field for {column.name}")
        if column.heading in QUANTITIES_WITH_UNITS and column.unit:
            raise NmmcpError(f"--map: this format fixes the unit of {column.heading}")
    links = {link_id: _remap_link(link, columns) for link_id, link in network.links.items()}
    return replace(network, links=links), columns


def _remap_link(link: Link, columns: list[Column]) -> Link:
    values = {**link.metrics, "capacity": link.capacity}
    moved = [(column, values.pop(column.heading, None)) for column in columns]
    try:
        for column, value in moved:
            if value is not None and column.name != IGNORE:
                values[column.name] = parse_quantity(column.name, append_unit(value, column))
        capacity = values.pop("capacity", None)
        return replace(link, capacity=capacity, metrics=fields.read_metrics("metrics", values))
    except NmmcpError as error:
        raise error.at(f"link {format_value(link.id)}") from None
