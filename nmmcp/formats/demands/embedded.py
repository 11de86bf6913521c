"""Determines the unit of the bare demand values that are embedded in a topology file."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nmmcp.formats.columns import Column, normalize_heading
from nmmcp.formats.dialect import DEMANDS_KEY, Dialect, format_map_flag


class DemandUnit(NamedTuple):
    symbol: str
    notes: Sequence[str] = ()


def determine_demand_unit(
    columns: Sequence[Column], dialect: Dialect, graph_attributes: Mapping[str, object]
) -> DemandUnit:
    """Return the unit that `dialect` or the file states, or else the capacities', with a note."""
    if (mapped := dialect.get_mapped_column(DEMANDS_KEY)) and mapped.unit:
        return DemandUnit(mapped.unit)
    for name, value in graph_attributes.items():
        if normalize_heading(name) in ("demandunit", "demandsunit", "volumeunit"):
            return DemandUnit(str(value))
    unit = next(
        (column.unit for column in columns if column.name == "capacity" and column.unit), "Mbit/s"
    )
    flag = format_map_flag(DEMANDS_KEY, "bandwidth:Gbit/s")
    note = f"the demands have no unit, so were taken as {unit}; to change it, give {flag}"
    return DemandUnit(unit, [note])
