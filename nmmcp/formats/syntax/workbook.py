"""Parses the worksheets of an .xlsx workbook into rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

lazy from openpyxl import load_workbook

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.formats.syntax.table import MAX_CELLS, Row

MAX_UNPACKED = 64 * 2**20
MAX_PARTS = 1000


@dataclass(frozen=True)
class Sheet:
    """A worksheet's title and its non-empty rows, with their row numbers."""

    title: str
    rows: list[Row]

    @contextmanager
    def prefix_errors(self) -> Iterator[None]:
        try:
            yield
        except NmmcpError as error:
            raise error.at(f"sheet {format_value(self.title)}") from None


def parse_workbook(data: bytes) -> list[Sheet]:
    """Return the visible worksheets of the workbook in `data`."""
    try:
        has_formulas = _check_archive(data)
        # openpyxl warns of unsupported styles and extensions, which are not read.
        with warnings.catch_warnings(action="ignore"):
            return _read_sheets(data, has_formulas)
    except NmmcpError:
        raise
    # openpyxl raises many exception types for a corrupt file.
    except Exception as error:
        raise NmmcpError(
            f"the workbook is damaged or truncated ({format_value(str(error))})"
        ) from None


def _check_archive(data: bytes) -> bool:
    """Reject an archive that exceeds the limits. Return whether it may contain formulas."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if "xl/workbook.xml" not in archive.namelist():
            raise NmmcpError(
                "the file is a zip archive; unpack it, or save the sheet as CSV or .xlsx"
            )
        # zipfile reads at most `file_size` bytes of a part, so the declared sizes bound the output.
        if len(parts) > MAX_PARTS or sum(part.file_size for part in parts) > MAX_UNPACKED:
            limit = f"{MAX_UNPACKED >> 20} MiB or {MAX_PARTS} parts"
            raise NmmcpError(
                f"the workbook unpacks to more than {limit}; save it as CSV", ErrorCode.TOO_LARGE
            )
        has_formulas = False
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise NmmcpError("the workbook is not packed as spreadsheets pack theirs")
            with archive.open(part) as stream:
                content = stream.read(part.file_size).replace(b"\0", b"")
            if b"<!ENTITY" in content:
                raise NmmcpError("XML entities are not expanded; save the workbook again")
            has_formulas |= re.search(rb"[<:]f[ >]", content) is not None
        return has_formulas


def _read_sheets(data: bytes, has_formulas: bool) -> list[Sheet]:
    workbooks = [
        load_workbook(io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False)
        for data_only in (True, False)[: 1 + has_formulas]
    ]
    sheets = []
    remaining_cells = MAX_CELLS
    for views in zip(*(workbook.worksheets for workbook in workbooks), strict=True):
        if views[0].sheet_state != "visible":
            continue
        rows: list[Row] = []
        for row_number, row in enumerate(zip(*map(_iter_rows, views), strict=True), 1):
            if (remaining_cells := remaining_cells - len(row[0]) - 1) < 0:
                raise NmmcpError(
                    f"the workbook has more than {MAX_CELLS} cells", ErrorCode.TOO_LARGE
                )
            cells = list(map(_format_cell, row[0], row[-1], strict=False))
            while cells and not cells[-1]:
                cells.pop()
            rows += [(row_number, cells)] if cells else []
        sheets.append(Sheet(views[0].title, rows))
    return sheets


def _iter_rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some writers declare too few rows.
    return sheet.iter_rows()


def _format_cell(value_cell: Any, formula_cell: Any) -> str:
    value = value_cell.value
    if value is None:
        # Return an uncalculated formula as text, so that it is not read as an empty cell.
        return (
            str(formula_cell.value)
            if formula_cell.data_type == "f" and value_cell.data_type == "n"
            else ""
        )
    if type(value) not in (int, float):
        text = str(value).strip()
        return text if text.isascii() or len(text) > 1000 else normalize("NFC", text)
    if value_cell.number_format.endswith("%"):
        return f"{value * 100:.15g}%"
    text = str(value).removesuffix(".0")
    # Pad three decimals to four, so that the point is not read as a thousands separator.
    return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
