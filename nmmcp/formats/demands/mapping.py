"""Applies `--map` to demand files, by renaming their columns and keys to the native names."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from nmmcp.errors import build_unknown_name_error, format_value
from nmmcp.formats.columns import END_FIELDS, FRACTION, IGNORE, Column, find_heading_unit
from nmmcp.formats.demands.rows import DEMAND_FIELDS, is_known_heading, read_demand_heading
from nmmcp.formats.demands.series import parse_demand_unit
from nmmcp.formats.dialect import DEMANDS_KEY, Dialect, format_map_flag
from nmmcp.formats.nesting import find_mapped_paths
from nmmcp.formats.syntax.table import Table
from nmmcp.network.model import Network


@dataclass(frozen=True)
class DemandMap:
    """The part of `--map` that concerns a demand file. Keys are case-folded headings."""

    columns: Mapping[str, Column] = field(default_factory=dict)
    """The mappings that the file must have a column for."""
    shared_columns: Mapping[str, Column] = field(default_factory=dict)
    """The topology's mappings. They apply only to a heading that has no meaning of its own."""

    @classmethod
    def build(cls, dialect: Dialect, topology_keys: Collection[str] = ()) -> DemandMap:
        """`topology_keys` are the keys of the mappings that applied to the topology."""
        shared_columns = {
            key: column
            for key, column in dialect.mapped_columns.items()
            if key in topology_keys and key != DEMANDS_KEY
        }
        columns = dialect.copy_without(*shared_columns).mapped_columns
        return cls({**columns, **dialect.demand_columns}, shared_columns)

    @property
    def unit(self) -> str | None:
        """The unit of all bare bandwidths, from `--map demands=bandwidth:UNIT`."""
        return (self.columns[DEMANDS_KEY].unit or None) if DEMANDS_KEY in self.columns else None

    @property
    def unit_rate(self) -> float | None:
        return parse_demand_unit(self.unit) if self.unit else None

    def build_unit_dialect(self) -> Dialect:
        """Return a dialect that gives `unit` to the demands within a topology file."""
        return Dialect(mapped_columns={DEMANDS_KEY: self.columns[DEMANDS_KEY]} if self.unit else {})

    def validate_headings(self, headings: Collection[str]) -> None:
        keys = {DEMANDS_KEY, *map(str.casefold, headings)}
        for key, column in self.columns.items():
            if key not in keys:
                known = filter(None, headings)
                raise build_unknown_name_error("column", column.heading, known).at("--map")

    def rename_headings(self, headings: Sequence[str], network: Network) -> list[str]:
        """Return `headings`, with the native heading in place of each that is mapped."""
        return [
            _format_heading(heading, column)
            if (column := self._find_column(heading, network))
            else heading
            for heading in headings
        ]

    def apply_to_table(self, table: Table, network: Network) -> Table:
        """Rename the mapped columns, and remove those that are ignored or that they replace."""
        if not (self.columns or self.shared_columns):
            return table
        self.validate_headings(table.headings)
        columns = [self._find_column(heading, network) for heading in table.headings]
        mapped_names = {_get_demand_field(column) for column in columns if column}
        dropped_indexes = set()
        for index, (heading, column) in enumerate(zip(table.headings, columns, strict=True)):
            if (
                column.name == IGNORE
                if column
                else read_demand_heading(heading).name in mapped_names
            ):
                dropped_indexes.add(index)
            elif not column and (shared := self.shared_columns.get(heading.casefold())):
                table.notes.extend(_describe_unshared_unit(heading, shared))
        table = replace(table, headings=self.rename_headings(table.headings, network))
        return table.copy_without_columns(dropped_indexes)

    def apply_to_document(self, document: object) -> object:
        """Return the native JSON `document`, with the mapped keys of each demand renamed."""
        entries = document.get("demands") if isinstance(document, dict) else document
        if not self.columns or not isinstance(entries, list):
            return document
        dialect = Dialect(mapped_columns=self.columns)
        names: dict[str, None] = {}
        for entry in entries:
            if isinstance(entry, dict):
                values = entry | find_mapped_paths(entry, dialect)
                names |= dict.fromkeys(values)
                if self.unit and "bandwidth" in entry:
                    entry["bandwidth"] = _append_unit(entry["bandwidth"], self.unit)
                _rename_keys(entry, values, dialect)
        self.validate_headings(names)
        return document

    def _find_column(self, heading: str, network: Network) -> Column | None:
        key = heading.casefold()
        if key in self.columns:
            return self.columns[key]
        column = self.shared_columns.get(key)
        if column is None or is_known_heading(heading, network):
            return None
        return (
            column if column.name in (*END_FIELDS, "capacity", IGNORE, *network.metrics) else None
        )


NO_MAP = DemandMap()


def _get_demand_field(column: Column) -> str:
    return "bandwidth" if column.name == "capacity" else column.name


def _format_heading(heading: str, column: Column) -> str:
    unit = column.unit or find_heading_unit(heading, column.name)
    return f"{_get_demand_field(column)} ({unit})" if unit else _get_demand_field(column)


def _describe_unshared_unit(heading: str, column: Column) -> Iterable[str]:
    if column.unit:
        flag = format_map_flag(
            f"{DEMANDS_KEY}.{heading}", f"{_get_demand_field(column)}:{column.unit}"
        )
        yield (
            f"applied the --map of {format_value(heading)} to the topology only; "
            f"for the demands too, give {flag}"
        )


def _rename_keys(entry: dict[str, Any], values: Mapping[str, Any], dialect: Dialect) -> None:
    """Move the mapped `values`, which are by key or path, to the native fields of `entry`."""
    columns = {name: column for name in values if (column := dialect.get_mapped_column(name))}
    for name in columns:
        key, _, member = (name, "", "") if name in entry else name.partition(".")
        if key == "bounds" and member:
            entry[key].pop(member, None)
        else:
            entry.pop(key, None)
    for name, column in columns.items():
        value = _append_unit(values[name], column.unit)
        if (field_name := _get_demand_field(column)) in DEMAND_FIELDS:
            is_name = field_name in ("id", *END_FIELDS) and type(value) is int
            entry[field_name] = str(value) if is_name else value
        elif field_name != IGNORE and isinstance(bounds := entry.get("bounds") or {}, dict):
            entry["bounds"] = bounds | {field_name: value}


def _append_unit(value: object, unit: str) -> object:
    """Give `unit` to `value` if that is a bare number, or to each bare number of a series."""

    def append(item: object) -> object:
        is_bare = type(item) in (int, float) or (isinstance(item, str) and item[-1:].isdigit())
        return f"{item} {unit}" if is_bare and unit and unit != FRACTION else item

    return list(map(append, value)) if isinstance(value, list) else append(value)
