"""Parses delimited text and worksheet rows into a `Table`."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice, repeat

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.numerals import is_numeric_cell

HEADER_SEARCH_LINES = 100
MAX_COLUMNS = 1000
MAX_CELLS = 5_000_000  # Applies to workbooks.

DELIMITERS = ",;\t|"
_MAX_HEADER_LENGTH = 100_000
_FORMULA_PREFIX = r"'*[=+\-@#]"
_TOTAL_LABEL = (
    r"(?i)(grand |row |col(umn)? )?(totals?|sum|all|\u03a3)( (in|out|sent|received|traffic))?:?"
)

type Row = tuple[int, list[str]]
"""A line number and the cells on that line."""


@dataclass(frozen=True)
class Table:
    """A parsed table. Cells are stripped, and each row has one cell per heading."""

    headings: list[str]
    header_line: int
    rows: list[Row]
    delimiter: str
    notes: list[str]
    title: str = ""
    """The text above the header."""

    def drop_total_row(self, is_not_data: Callable[[list[str]], bool]) -> bool:
        """Remove the last row if it is labelled as a total and `is_not_data`.

        Return whether it was.
        """
        cells = self.rows[-1][1] if len(self.rows) > 1 else []
        if is_total_row := is_total(next(filter(None, cells), "")) and is_not_data(cells):
            self.rows.pop()
        return is_total_row

    def copy_without_columns(self, indexes: Collection[int]) -> Table:
        if not indexes:
            return self
        is_kept = [index not in indexes for index in range(len(self.headings))]
        rows = [(line, [*compress(cells, is_kept)]) for line, cells in self.rows]
        return replace(self, headings=[*compress(self.headings, is_kept)], rows=rows)


def is_total(label: str) -> bool:
    return re.fullmatch(_TOTAL_LABEL, label) is not None


def parse_table(
    text: str,
    is_header: Callable[[list[str]], bool],
    *,
    add_corner: bool = False,
    max_columns: int = MAX_COLUMNS,
) -> Table | None:
    """Return the table that starts at the first line that `is_header` accepts, or None.

    `add_corner` prepends an empty heading, for a header with no cell above the first column.
    """
    lines = io.StringIO(text)
    delimiters = DELIMITERS
    preamble: list[Row] = []
    for line_number, line in enumerate(islice(lines, HEADER_SEARCH_LINES), 1):
        if declared := re.match(r'"?sep=([^\w"\n])', line, re.IGNORECASE):
            delimiters = declared[1]
            continue
        for delimiter in delimiters:
            headings = split_cells(line[:_MAX_HEADER_LENGTH], delimiter)
            if is_header(headings[: MAX_COLUMNS + 1]):
                if len(line) > _MAX_HEADER_LENGTH:
                    headings = next(_iter_records([line], delimiter, line_number - 1))[1]
                table = _create_table(
                    preamble, (line_number, [""] * add_corner + headings), delimiter, max_columns
                )
                _add_rows(table, lines.readlines())
                return table
        if line.strip(f' \n"{DELIMITERS}'):
            preamble.append((line_number, [line]))
    return None


def find_table(
    rows: Sequence[Row], is_header: Callable[[list[str]], bool], max_columns: int = MAX_COLUMNS
) -> Table | None:
    """Like `parse_table`, for the `rows` of a worksheet."""
    for index, (line_number, cells) in enumerate(rows[:HEADER_SEARCH_LINES]):
        if is_header(cells[: MAX_COLUMNS + 1]):
            width = max(len(row) for _, row in rows[index:])
            if width * (len(rows) - index) > MAX_CELLS:
                raise make_line_error(
                    line_number, f"the table has more than {MAX_CELLS} cells", "too_large"
                )
            table = _create_table(
                rows[:index], (line_number, cells + [""] * (width - len(cells))), "", max_columns
            )
            _add_sheet_rows(table, [(line, row) for line, row in rows[index + 1 :] if row != cells])
            return table
    return None


def parse_headerless_table(
    text: str, headings: Sequence[str], is_header: Callable[[list[str]], bool]
) -> Table:
    """Parse a table with the user's `headings`. Its delimiter may also be whitespace."""
    lines = enumerate(map(str.strip, text.split("\n"), repeat(" ")), 1)
    data_lines = [
        (line_number, line) for line_number, line in lines if line.strip() and line[0] not in "#%"
    ]

    def split(line: str, delimiter: str) -> list[str]:
        line = line[:_MAX_HEADER_LENGTH]
        return split_cells(" ".join(line.split()) if delimiter == " " else line, delimiter)

    def score_delimiter(delimiter: str) -> tuple[int, int]:
        """Count the complete rows, and then their numeric cells, since names may contain
        delimiters.
        """
        rows = [split(line, delimiter) for _, line in data_lines[:HEADER_SEARCH_LINES]]
        complete_rows = [cells for cells in rows if len(cells) == len(headings)]
        return len(complete_rows), sum(
            is_numeric_cell(cell) for cells in complete_rows for cell in cells
        )

    first_line = data_lines[0][1] if data_lines else ""
    delimiter = max(
        "\t;|, ", key=lambda candidate: (*score_delimiter(candidate), candidate in first_line)
    )
    rows = [(line_number, split(line, delimiter)) for line_number, line in data_lines]
    rows = [(line_number, cells) for line_number, cells in rows if any(cells)]
    for line_number, cells in rows:
        if len(cells) < len(headings):
            raise _make_cell_count_error(line_number, cells, headings)
    return replace(build_headerless_table(rows, headings, is_header), delimiter=delimiter)


def build_headerless_table(
    rows: Sequence[Row], headings: Sequence[str], is_header: Callable[[list[str]], bool]
) -> Table:
    first_line, first_cells = rows[0] if rows else (1, [])
    table = Table(list(headings), first_line, rows=[], delimiter="", notes=[])
    if rows and is_header(first_cells[:MAX_COLUMNS]):
        table.notes.append(f"skipped line {first_line}, which is a header")
        rows = rows[1:]
    for line_number, cells in rows:
        if any(cells[len(headings) :]):
            raise _make_cell_count_error(line_number, cells, headings)
    _add_sheet_rows(table, rows)
    return table


def split_first_lines(text: str, delimiter: str) -> list[Row]:
    """Return the cells of the lines in which a header is searched."""
    lines = enumerate(islice(io.StringIO(text), HEADER_SEARCH_LINES), 1)
    return [(number, split_cells(line[:_MAX_HEADER_LENGTH], delimiter)) for number, line in lines]


def split_cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return list(map(_clean_cell, cells))


def escape_formula(cell: str) -> str:
    """Prefix `cell` with an apostrophe if it would be read as a formula or a comment."""
    return f"'{cell}" if re.match(_FORMULA_PREFIX, cell) else cell


def _clean_cell(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and re.match(_FORMULA_PREFIX, cell) else cell


def _make_cell_count_error(line: int, cells: Sequence[str], headings: Sequence[str]) -> NmmcpError:
    return make_line_error(line, f"{len(cells)} cell(s), where --columns names {len(headings)}")


def _create_table(preamble: Sequence[Row], header: Row, delimiter: str, max_columns: int) -> Table:
    line_number, headings = header
    if len(headings) > max_columns:
        raise make_line_error(line_number, f"more than {max_columns} columns", "too_large")
    title_lines = [line for line, cells in preamble if not cells[0].startswith("#")]
    notes = [f"skipped the text above the header (from line {line})" for line in title_lines[:1]]
    title = " ".join(cell for _, cells in preamble for cell in cells)
    return Table(headings, line_number, [], delimiter, notes, title)


def _add_sheet_rows(table: Table, rows: Sequence[Row]) -> None:
    width = len(table.headings)
    table.rows.extend(
        (line_number, cells[:width] + [""] * (width - len(cells))) for line_number, cells in rows
    )


def _add_rows(table: Table, lines: list[str]) -> None:
    width = len(table.headings)
    required_width = max(index for index, heading in enumerate(table.headings, 1) if heading)
    comment_lines = []
    for line_number, cells in _iter_records(lines, table.delimiter, table.header_line):
        if not any(cells) or cells == table.headings:
            continue
        if lines[line_number - table.header_line - 1].lstrip().startswith("#"):
            comment_lines.append(line_number)
        elif len(cells) < required_width:
            message = f"{len(cells)} cell(s), where the header has {required_width}"
            raise make_line_error(
                line_number, f"{message}; the row is cut short, or lacks its empty cells"
            )
        elif any(cells[required_width:]):
            message = (
                f"{format_value(next(filter(None, cells[required_width:])))} "
                "is past the last heading"
            )
            raise make_line_error(
                line_number, f"{message}; quote a cell that holds {table.delimiter!r}"
            )
        else:
            table.rows.append((line_number, cells[:width] + [""] * (width - len(cells))))
    if comment_lines:
        count = len(comment_lines)
        first = comment_lines[0]
        table.notes.append(f"skipped {count} row(s) that begin with '#' (first at line {first})")


def _iter_records(lines: list[str], delimiter: str, lines_before: int) -> Iterator[Row]:
    # Strict mode detects an unclosed quote, but rejects spaces after a closing one, so remove
    # those.
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    trimmed = (padding.sub('"', line) for line in lines)
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True)
    line_number = lines_before + 1
    try:
        for cells in reader:
            yield line_number, list(map(_clean_cell, cells))
            line_number = lines_before + reader.line_num + 1
    except csv.Error as error:
        raise make_line_error(
            line_number, f"a quote is misplaced or never closed ({error})"
        ) from None
