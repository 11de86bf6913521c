"""Defines the columns of NetBox's circuit and cable tables, which are read as edge lists."""

import re
from collections.abc import Sequence

from nmmcp.formats.columns import (
    END_FIELDS,
    IGNORE,
    Column,
    Confidence,
    normalize_heading,
    read_heading,
)
from nmmcp.formats.dialect import Dialect
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.table import Table

# Headings are written as `normalize_heading` returns them.
_SIGNATURES = (
    {"circuitid", "sidea", "sidez"},
    {"terminationa", "terminationb"},
    {"sideadevice", "sidebdevice"},  # The import format of cables.
)
_END_HEADINGS = (
    ("devicea", "deviceb"),
    ("sideadevice", "sidebdevice"),
    ("sidea", "sidez"),
    ("sidea", "sideb"),
    ("sitea", "siteb"),
)
_ID_HEADINGS = ("circuitid", "id")
# Names and numbers that describe no path, though they may be all digits.
_LABEL_HEADING_PATTERN = (
    r"(circuit)?id|provider|(provider)?account|type|profile|(tenant|owner)(group)?|installed|terminates"
    r"|contacts|tags|assignments|created|lastupdated|color(name)?|bundle"
    r"|(termination|device|rack|location|site)[ab]|side[ab](site|type|name|powerpanel)"
)


def is_export(headings: Sequence[str]) -> bool:
    keys = set(map(normalize_heading, headings))
    if not any(signature <= keys for signature in _SIGNATURES):
        return False
    # A table that names its own ends merely has some of NetBox's headings.
    other_keys = keys.difference(*_END_HEADINGS)
    return all(read_heading(key).name not in END_FIELDS for key in other_keys)


def prepare_export(table: Table, dialect: Dialect) -> dict[str, Column]:
    """Remove the rows of `table` that are not links, and return the columns that NetBox defines."""
    indexes = {normalize_heading(heading): index for index, heading in enumerate(table.headings)}
    end_indexes = _find_end_indexes(table, indexes, dialect)
    _filter_rows(table, end_indexes, indexes.get("type"))
    names = {
        index: IGNORE for key, index in indexes.items() if re.fullmatch(_LABEL_HEADING_PATTERN, key)
    }
    # A circuit's id is unique only within its provider.
    id_indexes = (indexes[key] for key in _ID_HEADINGS if key in indexes)
    for index in id_indexes:
        if len({cells[index] for _, cells in table.rows}) == len(table.rows):
            names[index] = "id"
            break
    names |= dict(zip(end_indexes, END_FIELDS, strict=True))
    columns = {
        table.headings[index]: Column(
            table.headings[index],
            name,
            confidence=Confidence.MAPPED if name == IGNORE else Confidence.EXACT,
        )
        for index, name in names.items()
    }
    if "commitrate" in indexes:
        heading = table.headings[indexes["commitrate"]]
        columns[heading] = Column(heading, "capacity", "kbit/s")
    if "status" in indexes:
        heading = table.headings[indexes["status"]]
        columns[heading] = Column(heading, "up", confidence=Confidence.LIKELY)
    table.notes.append("read the table as NetBox's, in which each row is a link both ways")
    return columns


def _find_end_indexes(table: Table, indexes: dict[str, int], dialect: Dialect) -> list[int]:
    default_keys = next((keys for keys in _END_HEADINGS if indexes.keys() >= set(keys)), ())
    end_indexes = {end: indexes[key] for end, key in zip(END_FIELDS, default_keys, strict=False)}
    for index, heading in enumerate(table.headings):
        if column := dialect.get_mapped_column(heading):
            end_indexes[column.name] = index
    if not end_indexes.keys() >= set(END_FIELDS) or end_indexes["src"] == end_indexes["dst"]:
        raise make_line_error(
            table.header_line,
            "NetBox's terminations are ports, not nodes; export the columns Device A and Device B"
            " too, or name the ends with --map COLUMN=src --map COLUMN=dst",
        )
    return [end_indexes[end] for end in END_FIELDS]


def _filter_rows(table: Table, end_indexes: Sequence[int], type_index: int | None) -> None:
    device_indexes = [index for index in end_indexes if "device" in table.headings[index].lower()]
    rows = []
    omitted_lines: dict[str, list[int]] = {}
    for line, cells in table.rows:
        for index in end_indexes:
            # A cable with several ports at one end repeats the device for each port.
            if len(devices := set(cells[index].split(","))) == 1:
                cells[index] = devices.pop()
        if type_index is not None and cells[type_index].lower() == "power":
            omitted_lines.setdefault("of power cables", []).append(line)
        elif any(cells[index] in ("", "\u2014") for index in end_indexes):
            omitted_lines.setdefault("that lack an end", []).append(line)
        elif any("," in cells[index] for index in device_indexes):
            omitted_lines.setdefault("with several devices at one end", []).append(line)
        else:
            rows.append((line, cells))
    notes = [
        f"left out {len(lines)} row(s) {reason} (first at line {lines[0]})"
        for reason, lines in omitted_lines.items()
    ]
    if not rows:
        raise make_line_error(table.header_line, f"the file gives no links; {'; '.join(notes)}")
    table.rows[:] = rows
    table.notes.extend(notes)
