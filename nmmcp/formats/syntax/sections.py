"""Parses the text formats of SNDlib and REPETITA into named sections of numbered lines."""

import re
from collections.abc import Mapping, Sequence

from nmmcp.errors import build_unknown_name_error, format_value
from nmmcp.formats.syntax import make_line_error

type NumberedLines = list[tuple[int, str]]

WORD = r"([^\s()]++)"
_UNITS = {
    f"{prefix.upper()}BIT{plural}PERSEC": f"{prefix}bit/s"
    for prefix in ("", "k", "M", "G", "T")
    for plural in ("", "S")
}


def parse_sndlib(text: str) -> dict[str, NumberedLines]:
    """Return the numbered lines of each section, by upper-case name, without comments."""
    sections: dict[str, NumberedLines] = {}
    name = ""
    depth = 0
    line_number = 0
    for line_number, raw in enumerate(text.rstrip().split("\n"), 1):
        line = (re.sub(r"(^|\s)#.*", "", raw) if "#" in raw else raw).strip()
        if not line or (line[0] == "?" and not sections):
            continue
        if depth:
            # Only a bracket at the end of a line opens a block, since META contains free text.
            depth += line.endswith("(") - (line == ")")
            if depth:
                sections[name].append((line_number, line))
        elif opening := re.fullmatch(r"(\w+)\s*\(\s*(\))?", line):
            name = opening[1].upper()
            depth = 0 if opening[2] else 1
            if name in sections:
                raise make_line_error(line_number, f"the section {format_value(name)} is repeated")
            sections[name] = []
        else:
            raise make_line_error(
                line_number, f"expected a section such as 'NODES (', not {format_value(line)}"
            )
    if depth:
        raise make_line_error(
            line_number, f"the section {format_value(name)} never closes; the file is truncated"
        )
    return sections


def find_stated_unit(meta: NumberedLines) -> str | None:
    return find_meta_value(meta, "unit")


def find_meta_value(meta: NumberedLines, key: str) -> str | None:
    entries = (line.partition("=") for _, line in meta)
    return next((text.strip() for name, _, text in entries if name.strip().lower() == key), None)


def get_rate_unit(unit: str | None) -> str:
    """Convert an SNDlib `unit`, such as MBITPERSEC, to its symbol. The default is Mbit/s."""
    if unit and unit.upper() not in _UNITS:
        raise build_unknown_name_error("unit", unit, _UNITS).at("meta")
    return _UNITS[unit.upper()] if unit else "Mbit/s"


type NumberedRows = list[tuple[int, dict[str, str]]]

_SECTION_HEADING = re.compile(r"(NODES|EDGES|DEMANDS)\s+([0-9]{1,18})", re.IGNORECASE)


def parse_repetita(text: str, columns: Mapping[str, Sequence[str]]) -> dict[str, NumberedRows]:
    """Return the numbered rows of each section, which consists of a name and count, a header, and
    rows.

    `columns` maps a section's name to its required columns.
    """
    stripped = enumerate(map(str.strip, text.split("\n")), 1)
    lines = [(line_number, line) for line_number, line in stripped if line and line[0] != "#"]
    starts = [index for index, (_, line) in enumerate(lines) if _SECTION_HEADING.fullmatch(line)]
    if lines and starts[:1] != [0]:
        raise make_line_error(
            lines[0][0], f"expected 'NODES' and a count, not {format_value(lines[0][1])}"
        )
    sections: dict[str, NumberedRows] = {}
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        line_number, heading = lines[start]
        name, count = heading.upper().split()
        if name in sections:
            raise make_line_error(line_number, f"the section {name} is repeated")
        sections[name] = _parse_rows(lines[start + 1 : end], columns.get(name, ()))
        if (row_count := len(sections[name])) != int(count):
            hint = "; the file may be truncated" if row_count < int(count) else ""
            raise make_line_error(
                line_number, f"{name} announces {count} rows, but {row_count} follow{hint}"
            )
    return sections


def _parse_rows(lines: list[tuple[int, str]], required: Sequence[str]) -> NumberedRows:
    if not lines:
        return []
    (line_number, header), *body = lines
    names = header.lower().split()
    if any(names.count(name) != 1 for name in required):
        raise make_line_error(
            line_number, f"expected the header {' '.join(required)!r}, not {format_value(header)}"
        )
    rows = []
    for line_number, line in body:
        cells = line.split()
        if len(cells) != len(names):
            raise make_line_error(
                line_number, f"{len(cells)} fields, where the header has {len(names)}"
            )
        rows.append((line_number, dict(zip(names, cells, strict=True))))
    return rows


def resolve_link_ends(row: dict[str, str], line: int, ids: dict[str, str]) -> dict[str, str]:
    """Return the src and dst of `row`. `ids` maps the file's node indexes to node ids."""
    for end in ("src", "dest"):
        if row[end] not in ids:
            message = (
                f"{end} {format_value(row[end])} is not a node's position, 0 to {len(ids) - 1}"
            )
            raise make_line_error(line, message, "unknown_node")
    return {"src": ids[row["src"]], "dst": ids[row["dest"]]}
