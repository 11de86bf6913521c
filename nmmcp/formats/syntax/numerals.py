"""Normalises numbers in tables, which may have decimal commas and thousands separators."""

import re
from collections.abc import Iterable

from nmmcp.errors import NmmcpError, format_value

_NUMERAL = re.compile(r"([+-]?)([\d.,](?:[\d.,'\u2019\s]*[\d.,])?)(.*)", re.DOTALL)
_PATTERNS_BY_DECIMAL_MARK = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{other}'\u2019\s]\d{{3}})+)(?:[{mark}](\d*))?")
    for mark, other in (".,", ",.")
}
# The point cannot separate thousands in these numbers.
_PLAIN_DECIMAL = re.compile(r"((\d{4,}|0)\.\d+|\d+\.(\d\d?|\d{4,}))([eE][+-]?\d+)?")
_OCTET = r"(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])"
_IPV4_ADDRESS = re.compile(rf"{_OCTET}(\.{_OCTET}){{3}}(/[0-9]{{1,2}})?")


def is_dotted_text(cell: str) -> bool:
    """Return whether `cell` is an IPv4 address, or has dots that no number has, as in a date."""
    return cell.count(".") > 1 and bool(
        _IPV4_ADDRESS.fullmatch(cell) or not _list_interpretations(cell)
    )


def is_numeric_cell(cell: str) -> bool:
    """Return whether `cell` starts with a number."""
    return re.match(r"[+-]?([.,]?\d|(nan|inf|infinity)$)", cell, re.IGNORECASE) is not None


class NumberNormalizer:
    """Normalises one table's numbers. Its unambiguous `cells` determine the decimal mark."""

    def __init__(self, cells: Iterable[str], uncertain_cells: Iterable[str] = ()) -> None:
        """`uncertain_cells` may be lists such as "10,20", so alone prove no decimal comma."""
        self._decimal_marks = _find_decimal_marks(cells)
        self._assumed_cell: str | None = None
        uncertain_marks = _find_decimal_marks(uncertain_cells)
        if uncertain_marks == {","} and not self._decimal_marks:
            uncertain_marks.add(".")
        self._decimal_marks |= uncertain_marks

    def normalize(self, cell: str) -> str:
        """Return `cell` with a decimal point and no thousands separators. A unit is kept."""
        candidates = {} if cell.isdigit() else _list_interpretations(cell)
        if len(set(candidates.values())) < 2:
            return next(iter(candidates.values()), cell)
        if len(self._decimal_marks) == 1:
            return candidates[min(self._decimal_marks)]
        if not self._decimal_marks and "," not in cell:
            self._assumed_cell = self._assumed_cell or cell
            return cell
        choices = " or ".join(format_value(candidate) for candidate in candidates.values())
        raise NmmcpError(
            f"{format_value(cell)} is ambiguous: {choices}? Use decimal points and no commas"
        )

    def list_notes(self, delimiter: str) -> list[str]:
        # Semicolon delimiters indicate a locale in which a point separates thousands.
        if self._assumed_cell and delimiter == ";":
            return [
                "took the point in numbers such as "
                f"{format_value(self._assumed_cell)} as a decimal point"
            ]
        return []


def _find_decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks of the `cells` that are numbers with only one of the two marks."""
    marks: set[str] = set()
    for cell in set(cells):
        if "," not in cell and ("." not in cell or ("." in marks and cell.count(".") == 1)):
            continue
        if len(candidates := _list_interpretations(cell)) == 1 and not is_dotted_text(cell):
            marks.update(candidates)
    return marks


def _list_interpretations(cell: str) -> dict[str, str]:
    """Return the normalised form of `cell` for each decimal mark with which it is valid."""
    if _PLAIN_DECIMAL.fullmatch(cell):
        return {".": cell}
    numeral = _NUMERAL.fullmatch(cell)
    if not numeral:
        return {}
    sign, digits, suffix = numeral.groups()
    return {
        mark: sign + re.sub(r"\D", "", parts[1]) + (f".{parts[2]}" if parts[2] else "") + suffix
        for mark, pattern in _PATTERNS_BY_DECIMAL_MARK.items()
        if (parts := pattern.fullmatch(digits))
    }
