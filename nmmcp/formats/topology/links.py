"""Converts a `LinkTable` to native link fields, according to its column mapping."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from math import isnan
from typing import Any, NamedTuple

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import (
    END_FIELDS,
    FLAG_FIELDS,
    IGNORE,
    LIST_FIELDS,
    NON_NUMERIC_FIELDS,
    QUANTITIES_WITH_UNITS,
    Column,
    Confidence,
    append_unit,
    normalize_heading,
    normalize_quantity_cell,
    normalize_unit,
)
from nmmcp.formats.dialect import Dialect, format_map_flag
from nmmcp.formats.notes import format_names
from nmmcp.formats.syntax.numerals import NumberNormalizer
from nmmcp.formats.topology import values
from nmmcp.formats.topology.column_mapping import LinkTable, map_columns
from nmmcp.formats.topology.lengths import (
    convert_length,
    find_length_unit,
    has_length_unit,
    is_length_metric,
    is_length_unit,
)
from nmmcp.network.units import parse_quantity

type LinkFields = dict[str, Any]


class _DefaultUnit(NamedTuple):
    """The unit of bare numbers, and the likeliest `alternative`, which a note suggests.

    There is no note if the column's largest value is from `minimum` up to `maximum`.
    """

    symbol: str
    alternative: str
    minimum: float
    maximum: float


_DEFAULT_UNITS = {
    "delay": _DefaultUnit("us", "ms", 1e3, 1e6),
    "jitter": _DefaultUnit("us", "ms", 1e2, 1e6),
    "capacity": _DefaultUnit("bit/s", "Mbit/s", 1e9, 1e15),
    "loss": _DefaultUnit("fraction", "%", 0, 0.1),
}
_UNIT_DESCRIPTIONS = {"us": "microseconds", "fraction": "a fraction"}


def read_links(
    table: LinkTable, dialect: Dialect, add_note: Callable[[str], None]
) -> tuple[list[LinkFields], list[Column]]:
    """Return the native fields of each link, and the mapping of each column."""
    reader = _ColumnReader(table, map_columns(table, dialect, add_note), add_note)
    columns = [reader.read(column) for column in reader.columns]
    if reader.missing_count:
        add_note(f"took {reader.missing_count} value(s) such as 'n/a', '-' or NaN as missing")
    for note in reader.normalizer.list_notes(table.delimiter):
        add_note(note)
    links = reader.links
    if 0 < (unlimited_count := sum("capacity" not in link for link in links)) < len(links):
        kind = "rows" if table.header else "edges"
        add_note(f"{unlimited_count} of {len(links)} {kind} give no capacity, so are unlimited")
    return links, columns


class _ColumnReader:
    def __init__(
        self, table: LinkTable, columns: Sequence[Column], add_note: Callable[[str], None]
    ) -> None:
        self._table = table
        self.columns = columns
        self._add_note = add_note
        self.links: list[LinkFields] = [{"metrics": {}} for _ in table.locations]
        self.missing_count = 0
        self._row_index = 0
        numeric_columns = [
            column for column in columns if column.name not in (*NON_NUMERIC_FIELDS, IGNORE)
        ]
        # Between comma delimiters, a comma in a custom metric more likely separates a list.
        uncertain_columns = [
            column
            for column in numeric_columns
            if table.delimiter == "," and column.name not in QUANTITIES_WITH_UNITS
        ]
        self.normalizer = NumberNormalizer(
            self._iter_texts(
                column for column in numeric_columns if column not in uncertain_columns
            ),
            self._iter_texts(uncertain_columns),
        )

    def _iter_texts(self, columns: Iterable[Column]) -> Iterator[str]:
        return (
            cell
            for column in columns
            for cell in self._table.cells[column.heading].values()
            if isinstance(cell, str)
        )

    def read(self, column: Column) -> Column:
        try:
            if column.name in FLAG_FIELDS:
                self._read_flags(column)
            elif column.name in NON_NUMERIC_FIELDS:
                self._read_names(column)
            elif column.name != IGNORE:
                return self._read_quantities(column)
        except NmmcpError as error:
            raise error.at(self._table.locations[self._row_index]) from None
        return column

    def _iter_cells(self, column: Column, is_missing: Callable[[object], bool]) -> Iterator[Any]:
        for row_index, cell in self._table.cells[column.heading].items():
            self._row_index = row_index
            if is_missing(cell):
                self.missing_count += 1
            else:
                yield cell

    def _read_names(self, column: Column) -> None:
        read = values.parse_name_list if column.name in LIST_FIELDS else values.format_id
        is_missing = values.is_nan if column.name in END_FIELDS else _is_missing_name
        for cell in self._iter_cells(column, is_missing):
            self.links[self._row_index][column.name] = read(cell)

    def _read_flags(self, column: Column) -> None:
        name = column.name
        normalized_heading = normalize_heading(column.heading)
        read = values.parse_duplex if name == "duplex" else values.parse_up_state
        is_status = name == "up" and column.confidence in (Confidence.LIKELY, Confidence.MAPPED)
        unknown_states: dict[str, None] = {}
        down_count = 0
        for cell in self._iter_cells(column, values.is_missing):
            flag = read(normalized_heading, cell)
            if flag is None and is_status:
                flag = normalize_heading(str(cell)) not in values.PLANNED_STATES
                unknown_states.update({str(cell): None} if flag else {})
            elif flag is None:
                hint = f"to leave the column out, give {format_map_flag(column.heading, IGNORE)}"
                expected = "true or false" + ", or directed or undirected" * (name == "duplex")
                raise NmmcpError(f"{name} must be {expected}, not {format_value(cell)}; {hint}")
            link = self.links[self._row_index]
            link[name] = flag and link.get(name, True)
            down_count += not flag
        if is_status and down_count and column.confidence is Confidence.LIKELY:
            self._add_note(f"took {down_count} link(s) as down, by {format_value(column.heading)}")
        if unknown_states:
            self._add_note(
                f"took links as up where {format_value(column.heading)} "
                f"is {format_names(unknown_states)}"
            )

    def _read_quantities(self, column: Column) -> Column:
        name = column.name
        has_units = column.name in QUANTITIES_WITH_UNITS
        units_heading = self._table.find_unit_heading(column)
        units = self._table.cells[units_heading] if units_heading else {}
        if not has_units:
            if is_length_metric(name) and (
                any(map(is_length_unit, units.values()))
                or any(map(has_length_unit, self._table.cells[column.heading].values()))
            ):
                return self._read_lengths(column, units)
            if Column(str(units_heading), IGNORE) in self.columns:
                self._check_single_unit(column, str(units_heading), units)
            units = {}
        bare_values = None if units else self._read_plain_numbers(column)
        if bare_values is None:
            bare_values = self._read_cells(column, units)
        if not any(bare_values):
            return column
        self._report_default_unit(column, max(bare_values))
        return replace(column, unit=_DEFAULT_UNITS[name].symbol, is_assumed=True)

    def _read_lengths(self, column: Column, units: Mapping[int, object]) -> Column:
        """Store lengths that have their own units in the heading's unit, or else in km."""
        heading_unit = find_length_unit(column.heading)
        unit = heading_unit or "km"
        quantities = {}
        for cell in self._iter_cells(column, values.is_missing):
            text = self.normalizer.normalize(cell) if isinstance(cell, str) else str(cell)
            row_unit = str(units.get(self._row_index, heading_unit))
            try:
                quantities[self._row_index] = convert_length(column.name, text, row_unit, unit)
            except NmmcpError as error:
                flag = format_map_flag(column.heading, IGNORE)
                raise NmmcpError(f"{error}; to leave the column out, give {flag}") from None
        self._store_quantities(column.name, quantities.items())
        self._add_note(f"converted {format_value(column.heading)} to {unit}")
        return replace(column, unit=unit)

    def _check_single_unit(
        self, column: Column, units_heading: str, units: Mapping[int, object]
    ) -> None:
        """Raise an error if `units` differ, since those of a custom metric cannot be converted."""
        first_unit = None
        for row_index in self._table.cells[column.heading] if units else ():
            unit = str(units.get(row_index, "")).lower() or first_unit
            first_unit = first_unit or unit
            if unit != first_unit:
                self._row_index = row_index
                raise NmmcpError(
                    f"{format_value(units_heading)} is {format_value(unit)}, but "
                    f"{format_value(first_unit)} earlier; give {format_value(column.heading)} one "
                    f"unit, or its field, as in {format_map_flag(column.heading, 'delay')}"
                )

    def _read_plain_numbers(self, column: Column) -> list[float] | None:
        """Like `_read_cells`, but faster. Return None unless all cells are valid bare numbers."""
        cells: dict[int, Any] = self._table.cells[column.heading]
        if column.unit or not cells or not set(map(type, cells.values())) <= {int, float}:
            return None
        try:
            for extreme in (min(cells.values()), max(cells.values())):
                parse_quantity(column.name, extreme)
            if isnan(sum(cells.values())):
                return None
        except NmmcpError:
            return None
        quantities = [cell + 0.0 for cell in cells.values()]
        self._store_quantities(column.name, zip(cells, quantities, strict=True))
        return quantities if column.name in QUANTITIES_WITH_UNITS else []

    def _read_cells(self, column: Column, units: Mapping[int, object]) -> list[float]:
        """Store the quantities of `column`, and return those that lack a unit."""
        has_units = column.name in QUANTITIES_WITH_UNITS
        bare_values = []

        @cache
        def parse_cell(cell: object, row_unit: str | None) -> float:
            cell_column = (
                column if row_unit is None else replace(column, unit=normalize_unit(row_unit))
            )
            if isinstance(cell, str):
                cell = normalize_quantity_cell(cell, cell_column, self.normalizer)
            elif has_units and cell_column.unit and type(cell) in (int, float):
                cell = append_unit(cell, cell_column)
            is_bare = has_units and not cell_column.unit and not _has_unit(cell)
            value = _parse_cell(column, cell, is_bare)
            if is_bare:
                bare_values.append(value)
            return value

        quantities = {}
        for cell in self._iter_cells(column, values.is_missing):
            row_unit = units.get(self._row_index)
            parse = parse_cell if isinstance(cell, str) else parse_cell.__wrapped__
            quantities[self._row_index] = parse(cell, None if row_unit is None else str(row_unit))
        self._store_quantities(column.name, quantities.items())
        return bare_values

    def _store_quantities(self, name: str, quantities: Iterable[tuple[int, float]]) -> None:
        for row_index, quantity in quantities:
            link = self.links[row_index]
            (link if name == "capacity" else link["metrics"])[name] = quantity

    def _report_default_unit(self, column: Column, largest: float) -> None:
        default = _DEFAULT_UNITS[column.name]
        is_plausible = default.minimum <= largest < default.maximum
        unit = _UNIT_DESCRIPTIONS.get(default.symbol, default.symbol)
        # A column with a non-native name may come from a tool that uses other units.
        uses_native_unit = column.name == "capacity" or column.heading.lower() == column.name
        if column.confidence < Confidence.MAPPED and not (uses_native_unit and is_plausible):
            self._add_note(
                f"{format_value(column.heading)} has no unit, so was taken as {unit}"
                f" (the largest is {largest:g}); if that is wrong, give its unit, as in"
                f" {format_map_flag(column.heading, f'{column.name}:{default.alternative}')}"
            )


def _is_missing_name(cell: object) -> bool:
    return values.is_nan(cell) or (isinstance(cell, str) and cell.lower() in ("nan", "n/a", "-"))


def _has_unit(cell: object) -> bool:
    return isinstance(cell, str) and cell[-1] not in "0123456789."


def _parse_cell(column: Column, cell: object, is_bare: bool) -> float:
    if column.name not in QUANTITIES_WITH_UNITS and isinstance(cell, str) and cell.endswith("%"):
        return parse_quantity(column.name, cell[:-1]) / 100
    try:
        return parse_quantity(column.name, cell)
    except NmmcpError as error:
        if is_bare and column.name == "loss":
            raise NmmcpError(f"{error}, or {format_map_flag(column.heading, 'loss:%')}") from None
        if column.name not in QUANTITIES_WITH_UNITS:
            hint = f"to leave it out, give {format_map_flag(column.heading, IGNORE)}"
            raise NmmcpError(f"{error}; {hint}", error.code) from None
        raise


def drop_repeated_ids(links: Sequence[LinkFields], add_note: Callable[[str], None]) -> None:
    """Remove duplicate link ids. Use this only for formats in which nothing refers to those ids."""
    id_counts = Counter(link["id"] for link in links if "id" in link)
    repeated = [link.pop("id") for link in links if "id" in link and id_counts[link["id"]] > 1]
    if repeated:
        id_list = format_names(dict.fromkeys(repeated))
        add_note(f"{len(repeated)} edges repeat an id ({id_list}), so were named by their ends")
