"""Maps each column or attribute of a file's links to a field, a metric or IGNORE."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Number

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.formats.columns import (
    CIRCUIT_ID_HEADINGS,
    COORDINATE_FIELDS,
    END_FIELDS,
    FLAG_FIELDS,
    FREE_TEXT_HEADINGS,
    IGNORE,
    KNOWN_NAMES,
    NON_NUMERIC_FIELDS,
    QUANTITIES_WITH_UNITS,
    Column,
    Confidence,
    check_unit,
    find_heading_unit,
    may_be_capacity,
    may_be_delay,
    may_be_igp_metric,
    normalize_heading,
    normalize_unit,
    read_heading,
)
from nmmcp.formats.dialect import Dialect, format_map_flag
from nmmcp.formats.notes import format_names
from nmmcp.formats.syntax.numerals import is_dotted_text
from nmmcp.formats.syntax.table import MAX_COLUMNS
from nmmcp.formats.topology import values
from nmmcp.formats.topology.lengths import has_length_unit, is_length_metric

type ColumnCells = dict[int, object]
"""A column's values by link index. A link with no value has no entry."""

_ALWAYS_METRICS = (*QUANTITIES_WITH_UNITS, "cost", "igp", "te")
_NUMBER = re.compile(r"[+-]?([.,]?\d[\d.,'\u2019\s]*(e[+-]?\d+)?\s*%?|inf|infinity)", re.I)
_PLAIN_NUMBER = re.compile(r"\+?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)
# Not metrics, though they may be all digits: Topology Zoo labels, and pandas' unnamed index.
_FREE_TEXT_HEADING_PATTERN = r"link(label|note|type)|\(column\d+\)|unnamed:\d+"
_LABEL_HEADING_PATTERN = "|".join((_FREE_TEXT_HEADING_PATTERN, *CIRCUIT_ID_HEADINGS))


@dataclass
class LinkTable:
    """The raw cells of a file's links, from the rows of a table or the edges of a graph."""

    cells: dict[str, ColumnCells]
    locations: Sequence[str]
    header: str | None = None
    """The location of a table's header. None for a graph, whose edges have separate end fields."""
    delimiter: str = ""
    graph: Mapping[str, object] = field(default_factory=dict)
    """The attributes of the whole graph, which may state units."""
    fixed_columns: Mapping[str, Column] = field(default_factory=dict)
    """The column mappings that the format defines, by heading."""

    def find_unit_heading(self, column: Column) -> str | None:
        """Return the heading of the column that has the per-link unit of `column`, or None."""
        return next((heading for heading in self.cells if _is_unit_of(heading, column)), None)

    def find_circuit_ids(self) -> ColumnCells:
        """Return the cells of the column that names each link's circuit, if there is one."""
        headings = (name for name in self.cells if normalize_heading(name) in CIRCUIT_ID_HEADINGS)
        return self.cells.get(next(headings, ""), {})


def transpose_records(records: Iterable[Mapping[str, object]]) -> dict[str, ColumnCells]:
    cells: defaultdict[str, ColumnCells] = defaultdict(dict)
    for index, record in enumerate(records):
        for name, value in record.items():
            if isinstance(value, str):
                value = value.strip()
            if value is not None and not (isinstance(value, str) and not value):
                cells[name][index] = value
        if len(cells) > MAX_COLUMNS:
            raise NmmcpError(
                f"the edges have more than {MAX_COLUMNS} attributes", ErrorCode.TOO_LARGE
            )
    return dict(cells)


def map_columns(
    table: LinkTable, dialect: Dialect, add_note: Callable[[str], None]
) -> list[Column]:
    """Return the mapping of each column, in file order, with notes on the non-obvious ones."""
    try:
        columns = [_map_column(heading, table, dialect) for heading in table.cells]
        for column in columns:
            check_unit(column)
        ignored = [
            column
            for column in columns
            if column.name == IGNORE and column.confidence < Confidence.MAPPED
        ]
        columns = _resolve_conflicts(columns, table, add_note)
    except NmmcpError as error:
        raise error.at(table.header) if table.header else error from None
    kind = "column(s)" if table.header else "edge attribute(s)"
    unit_headings = {
        table.find_unit_heading(column)
        for column in columns
        if column.name not in (*NON_NUMERIC_FIELDS, IGNORE)
    }
    if ignored_headings := [
        column.heading
        for column in ignored
        if table.cells[column.heading] and column.heading not in unit_headings
        if table.header or column.heading.lower() not in FREE_TEXT_HEADINGS
    ]:
        add_note(f"ignored the {kind} {format_names(ignored_headings)}, which hold no metric")
    if renamed := [
        f"{format_value(column.heading)} as {column.name}"
        for column in columns
        if column.name not in (*NON_NUMERIC_FIELDS, IGNORE, column.heading, column.heading.lower())
        and normalize_heading(column.heading)
        not in (f"{column.name}({column.unit.lower()})", "linkspeedraw")
        and column.confidence < Confidence.MAPPED
    ]:
        add_note(f"read the {kind} {', '.join(renamed)}")
    _report_ambiguous_columns(columns, add_note)
    return columns


def _map_column(heading: str, table: LinkTable, dialect: Dialect) -> Column:
    if mapped := dialect.get_mapped_column(heading):
        if mapped.name in END_FIELDS and not table.header:
            raise NmmcpError(f"--map: this format has its own field for {mapped.name}")
        if mapped.name in COORDINATE_FIELDS:
            return replace(mapped, name=IGNORE)
        return mapped if mapped.unit else _apply_stated_unit(mapped, table)
    if heading in table.fixed_columns:
        return table.fixed_columns[heading]
    column = read_heading(heading)
    cells = table.cells[heading].values()
    metric_name = heading.lower() if table.header or heading.lower() == "cost" else heading
    if column.name == "latency":
        # A latency maps to delay only if it has a unit, since it may not be in microseconds.
        delay_column = _apply_stated_unit(replace(column, name="delay"), table)
        has_units = any(isinstance(cell, str) and cell[-1] in "sc" for cell in cells)
        if delay_column.unit or has_units or table.find_unit_heading(delay_column):
            return delay_column
    elif column.name in KNOWN_NAMES and _matches_values(column, cells, table):
        return _apply_stated_unit(column, table)
    if table.header and column.name not in KNOWN_NAMES:
        metric_name = column.name
    is_free_text = metric_name.lower() in FREE_TEXT_HEADINGS or re.fullmatch(
        _LABEL_HEADING_PATTERN, normalize_heading(heading)
    )
    is_metric = metric_name in _ALWAYS_METRICS or (metric_name == "weight" and table.header)
    if is_length_metric(metric_name) and any(map(has_length_unit, cells)):
        is_metric = True
    if is_free_text or not (is_metric or _is_numeric(cells, table)):
        return Column(heading, IGNORE)
    return Column(heading, metric_name)


def _matches_values(column: Column, cells: Collection[object], table: LinkTable) -> bool:
    """Return whether `cells` confirm a mapping that the heading only suggests."""
    if column.name in END_FIELDS:
        return table.header is not None
    if column.confidence > Confidence.LIKELY:
        return True
    normalized_heading = normalize_heading(column.heading)
    if column.name == "duplex":
        # Road graphs list both directions of a street that is not one-way.
        if normalized_heading == "oneway" and not table.header:
            return False
        if normalized_heading.endswith("type"):
            return any(str(cell).lower() in ("directed", "undirected", "mutual") for cell in cells)
        return any(values.parse_duplex(normalized_heading, cell) is not None for cell in cells)
    if column.name in FLAG_FIELDS:
        return any(values.parse_up_state(normalized_heading, cell) is not None for cell in cells)
    if column.name in QUANTITIES_WITH_UNITS:
        return any(_is_number(cell) or str(cell)[:1].isdigit() for cell in cells)
    return "id" in table.cells  # The twin field refers to link ids.


def _is_number(value: object) -> bool:
    return isinstance(value, Number) and not isinstance(value, bool)


def _is_numeric(cells: Collection[object], table: LinkTable) -> bool:
    """Return whether `cells` are a metric's. One number suffices, so that mixed text is rejected
    later.

    A graph's attributes are typed, so its strings are numeric only if all are plain numbers.
    """
    if table.header:
        return any(_NUMBER.fullmatch(text) and not is_dotted_text(text) for text in map(str, cells))
    present_cells = [cell for cell in cells if not values.is_missing(cell)]
    if any(map(_is_number, present_cells)):
        return True
    return bool(present_cells) and all(
        isinstance(cell, str) and _PLAIN_NUMBER.fullmatch(cell) for cell in present_cells
    )


def _is_unit_of(heading: str, column: Column) -> bool:
    stem = re.fullmatch(r"(.+?)units?", normalize_heading(heading))
    if not stem:
        return False
    name = read_heading(stem[1]).name
    return stem[1] == normalize_heading(column.heading) or column.name == name.replace(
        "latency", "delay"
    )


def _apply_stated_unit(column: Column, table: LinkTable) -> Column:
    if column.unit or column.name not in QUANTITIES_WITH_UNITS:
        return column
    if normalize_heading(column.heading) == "linkspeedraw":
        return replace(column, unit="bit/s")
    stated = (unit for name, unit in table.graph.items() if _is_unit_of(name, column))
    return replace(column, unit=normalize_unit(str(next(stated, None) or "")))


def _resolve_conflicts(
    columns: Sequence[Column], table: LinkTable, add_note: Callable[[str], None]
) -> list[Column]:
    """Ignore the less confident of two columns that give the same field for the same link."""
    resolved: dict[str, Column] = {}
    columns_by_name: defaultdict[str, list[Column]] = defaultdict(list)
    for column in sorted(columns, key=lambda column: -column.confidence):
        resolved[heading := column.heading] = column
        row_indexes = table.cells[heading].keys()
        previous_columns = () if column.name == IGNORE else columns_by_name[column.name]
        conflicts = (
            previous
            for previous in previous_columns
            if not row_indexes.isdisjoint(table.cells[previous.heading].keys())
        )
        # Several columns may give up: a link is up only if all of them are true.
        if column.name == "up" or (conflict := next(conflicts, None)) is None:
            columns_by_name[column.name].append(column)
            continue
        description = (
            f"{format_value(conflict.heading)} and {format_value(heading)} both give {column.name}"
        )
        if conflict.confidence == column.confidence:
            hint = f"leave one out, as with {format_map_flag(heading, IGNORE)}"
            raise NmmcpError(
                f"the {'columns' if table.header else 'attributes'} {description}; {hint}"
            )
        resolved[heading] = replace(column, name=IGNORE, unit="")
        if conflict.confidence < Confidence.MAPPED:
            add_note(
                f"{description}: read the first; for the second, give"
                f" {format_map_flag(heading, column.name)}"
            )
    return [resolved[column.heading] for column in columns]


def _report_ambiguous_columns(columns: Sequence[Column], add_note: Callable[[str], None]) -> None:
    names = {column.name for column in columns}
    for name, unit, matches in (
        ("delay", "ms", may_be_delay),
        ("capacity", "Mbit/s", may_be_capacity),
    ):
        for column in () if name in names else columns:
            is_custom_metric = (
                column.name not in (*NON_NUMERIC_FIELDS, *QUANTITIES_WITH_UNITS, IGNORE)
                and column.confidence < Confidence.MAPPED
            )
            if is_custom_metric and matches(column.heading):
                flag = format_map_flag(
                    column.heading, f"{name}:{find_heading_unit(column.heading, name) or unit}"
                )
                add_note(
                    f"kept {format_value(column.heading)} as a metric of its own, "
                    "summed along paths;"
                    f" if it is the {name}, say so with its unit, as in {flag}"
                )
    for column in columns:
        is_unmapped = column.name != IGNORE and column.confidence < Confidence.MAPPED
        if is_unmapped and "igp" not in names and may_be_igp_metric(column.heading):
            add_note(
                f"kept {format_value(column.heading)} as a metric of its own; "
                f"if it is the IGP's metric, give {format_map_flag(column.heading, 'igp')}"
            )
        if (
            column.name == IGNORE
            and column.confidence < Confidence.MAPPED
            and "status" in column.heading.lower()
        ):
            add_note(
                f"{format_value(column.heading)} says neither up nor down; "
                "to take links that are planned"
                f" as down, give {format_map_flag(column.heading, 'up')}"
            )
