"""Converts link lengths whose unit may differ from link to link."""

import re

from nmmcp.errors import NmmcpError, format_value
from nmmcp.network.units import parse_quantity

_METRES_BY_UNIT = {
    unit: metres
    for units, metres in (
        ("km kilometer kilometers kilometre kilometres", 1000),
        ("m meter meters metre metres", 1),
        ("cm centimeter centimeters centimetre centimetres", 0.01),
        ("mi mile miles", 1609.344),
        ("ft foot feet", 0.3048),
        ("in inch inches", 0.0254),
    )
    for unit in units.split()
}
_NUMBER_AND_UNIT = re.compile(r"(.*[0-9.])\s*([A-Za-z]+)")
_MAX_CELL_LENGTH = 100


def is_length_metric(name: str) -> bool:
    return re.search(r"(?i)length|distance|^dist$", name) is not None


def is_length_unit(unit: object) -> bool:
    return str(unit).lower() in _METRES_BY_UNIT


def has_length_unit(cell: object) -> bool:
    return isinstance(cell, str) and is_length_unit(_split_unit(cell)[1])


def find_length_unit(heading: str) -> str:
    """Return the unit that ends `heading`, as in "Length (m)" or "length_km", or else ""."""
    unit = re.split(r"[\W_]+", heading.lower().rstrip(")] "))[-1]
    return unit if unit in _METRES_BY_UNIT else ""


def convert_length(name: str, text: str, default_unit: str, target_unit: str) -> float:
    """Return the length in `text` in `target_unit`. `default_unit` is that of a bare number."""
    number, unit = _split_unit(text)
    value = parse_quantity(name, number)
    if not (unit := unit or default_unit):
        raise NmmcpError(f"{name} {format_value(text)} has no unit, but other links' lengths do")
    if not is_length_unit(unit):
        raise NmmcpError(f"the unit of {name} is {format_value(unit)}, not km, m, cm, mi, ft or in")
    return value * _METRES_BY_UNIT[unit.lower()] / _METRES_BY_UNIT[target_unit]


def _split_unit(text: str) -> tuple[str, str]:
    may_have_unit = text[-1:].isalpha() and len(text) <= _MAX_CELL_LENGTH
    match = _NUMBER_AND_UNIT.fullmatch(text) if may_have_unit else None
    return (match[1], match[2]) if match else (text, "")
