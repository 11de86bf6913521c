"""The user's options for reading a file: `--duplex`, `--map` and `--columns`."""

import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from nmmcp.errors import NmmcpError, build_unknown_name_error, format_value
from nmmcp.formats.columns import (
    COORDINATE_FIELDS,
    IGNORE,
    KNOWN_NAMES,
    QUANTITIES_WITH_UNITS,
    Column,
    Confidence,
    check_unit,
    find_heading_unit,
    normalize_unit,
)
from nmmcp.formats.syntax.table import MAX_COLUMNS
from nmmcp.network import fields

type MapOption = Mapping[str, str] | Sequence[str] | None
type ColumnsOption = Sequence[str] | str | None

DEMANDS_KEY = "demands"
"""In `--map`, the name of all of a file's demand values, and the prefix of a demand column."""

_MAP_SYNTAX_HINT = "give COLUMN=FIELD or COLUMN=FIELD:UNIT, such as bw=capacity:Mbit/s"


@dataclass(frozen=True)
class Dialect:
    duplex: bool = False
    mapped_columns: Mapping[str, Column] = field(default_factory=dict)
    """The columns of `--map`, by case-folded heading."""
    headings: tuple[str, ...] = ()
    """The headings of `--columns`, for a table that has no header."""
    demand_columns: Mapping[str, Column] = field(default_factory=dict)
    """The columns of `--map demands.COLUMN=FIELD`, by case-folded COLUMN."""
    matched_keys: set[str] | None = None
    """Not None if a demand file shares `mapped_columns`. `validate_mappings` then adds the keys
    that apply to the topology, and leaves the other keys for the demand file."""

    def get_mapped_column(self, heading: str) -> Column | None:
        """Return the column that `--map` specifies for `heading`, or None."""
        column = self.mapped_columns.get(heading.casefold())
        if column is None:
            return None
        return replace(
            column, heading=heading, unit=column.unit or find_heading_unit(heading, column.name)
        )

    def copy_without(self, *headings: str) -> Dialect:
        """Return a copy without the mappings of `headings`, which the caller has applied."""
        if self.matched_keys is not None:
            self.matched_keys.update(headings)
        return replace(
            self,
            mapped_columns={
                key: column for key, column in self.mapped_columns.items() if key not in headings
            },
        )

    def validate_mappings(
        self, link_headings: Collection[str], node_headings: Collection[str] = ()
    ) -> None:
        """Raise an error if a mapping cannot apply to the file's headings."""
        link_keys = {heading.casefold() for heading in link_headings}
        node_keys = {heading.casefold() for heading in node_headings}
        for key, column in self.mapped_columns.items():
            is_for_nodes = key in node_keys and column.name in (*COORDINATE_FIELDS, "up", IGNORE)
            is_for_links = key in link_keys and column.name not in COORDINATE_FIELDS
            heading = format_value(column.heading)
            if self.matched_keys is not None:
                self.matched_keys.update([key] if is_for_nodes or is_for_links else [])
            elif is_for_nodes or is_for_links:
                continue
            elif key in link_keys:
                raise NmmcpError(f"--map: {heading} is the links', so not a position")
            elif key in node_keys:
                raise NmmcpError(f"--map: the nodes' {heading} can be lat, lon or up")
            else:
                known = filter(None, (*link_headings, *node_headings))
                raise build_unknown_name_error("column", column.heading, known).at("--map")


def read_dialect(
    duplex: bool = False, map: MapOption = None, columns: ColumnsOption = None
) -> Dialect:
    """Validate the options. `map` is a list of COLUMN=FIELD[:UNIT], or a map of the two sides."""
    headings, pairs = _parse_columns_option(columns)
    if isinstance(map, Mapping):
        pairs += map.items()
    else:
        for argument in fields.read_collection(
            "map", [map] if isinstance(map, str) else map or (), 1000
        ):
            heading, _, target = fields.read_name("map", argument).rpartition("=")
            if not heading.strip():
                raise NmmcpError(f"cannot read --map {format_value(argument)}; {_MAP_SYNTAX_HINT}")
            pairs.append((heading, target))
    mapped_columns: dict[str, Column] = {}
    demand_columns: dict[str, Column] = {}
    for pair in pairs:
        column = _parse_mapping(
            *(fields.read_name("each side of --map", side).strip() for side in pair)
        )
        prefix, _, heading = column.heading.partition(".")
        columns_by_key = mapped_columns
        if heading and prefix.casefold() == DEMANDS_KEY:
            columns_by_key = demand_columns
            column = replace(column, heading=heading)
        if columns_by_key.setdefault(column.heading.casefold(), column) is not column:
            raise NmmcpError(f"--map gives {format_value(column.heading)} two meanings")
    return Dialect(duplex, mapped_columns, headings, demand_columns)


def format_map_flag(heading: str, target: str) -> str:
    """Return a shell-quoted `--map` flag, for use in notes and error messages."""
    return f"--map {shlex.quote(f'{heading[:80]}={target}')}"


def _parse_columns_option(columns: ColumnsOption) -> tuple[tuple[str, ...], list[tuple[str, str]]]:
    """Return the headings, and the mappings of the entries that have a unit, such as delay:ms."""
    if columns is None:
        return (), []
    names = columns.split(",") if isinstance(columns, str) else columns
    entries = [
        entry.strip()
        for entry in fields.read_ordered_list("--columns", names, _read_heading_entry, MAX_COLUMNS)
    ]
    if len(entries) < 2:
        raise NmmcpError("--columns names every column in order, such as src,dst,delay:ms")
    headings = [entry.partition(":")[0] for entry in entries]
    pairs = [
        (heading, entry)
        for heading, entry in zip(headings, entries, strict=True)
        if heading != entry
    ]
    return tuple("" if heading in ("_", "-", IGNORE) else heading for heading in headings), pairs


def _read_heading_entry(field: str, value: object) -> str:
    return "" if value == "" else fields.read_name(f"an entry of {field}", value)


def _parse_mapping(heading: str, target: str) -> Column:
    name, _, unit = (part.strip() for part in target.partition(":"))
    if name.lower() in (*KNOWN_NAMES, *COORDINATE_FIELDS, "bandwidth", IGNORE):
        name = "capacity" if name.lower() == "bandwidth" else name.lower()
    if not name:
        raise NmmcpError(f"--map gives {format_value(heading)} no field; {_MAP_SYNTAX_HINT}")
    if unit and name not in QUANTITIES_WITH_UNITS:
        message = f"{format_value(name)} takes no unit; only delay, jitter, loss and capacity do"
        raise NmmcpError(message).at(f"--map {format_value(heading)}")
    column = Column(heading, name, normalize_unit(unit), Confidence.MAPPED)
    try:
        check_unit(column)
    except NmmcpError as error:
        raise error.at("--map") from None
    return column
