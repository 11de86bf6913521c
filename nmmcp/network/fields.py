"""Validators of single values, shared by the file readers, changes and requests.

Each takes the name of a `field` and its `value`. It returns the normalized value, or raises an
NmmcpError that names the field and the cause.
"""

from collections.abc import Callable, Collection, Mapping, Set
from contextlib import suppress
from numbers import Integral, Real
from typing import Any
lazy from ipaddress import ip_address
lazy from socket import AF_INET, AF_INET6, inet_ntop, inet_pton

from nmmcp.errors import (
    ErrorCode,
    NmmcpError,
    build_unknown_name_error,
    format_suggestion,
    format_value,
)
from nmmcp.network.units import parse_quantity

MAX_NAME_LENGTH = 1000
MAX_METRICS = 64
MAX_ITEMS = 100_000
MAX_INTEGER = 2**63 - 1


def read_name(field: str, value: object, max_length: int = MAX_NAME_LENGTH) -> str:
    if not isinstance(value, str):
        if value is None:
            raise NmmcpError(f"{field} is missing")
        hint = "; put it in quotes" if isinstance(value, int | float) else ""
        raise NmmcpError(f"{field} must be a string, not {format_value(value)}{hint}")
    if not value:
        raise NmmcpError(f"{field} is empty")
    if len(value) > max_length:
        raise NmmcpError(f"{field} is longer than {max_length} characters", ErrorCode.TOO_LARGE)
    if not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            raise NmmcpError(f"{field} {format_value(value)} is not valid Unicode") from None
    return value


def reject_blank_name(field: str, name: str) -> None:
    """Check the name of something new. Stored names may be blank, so `read_name` accepts them."""
    if not any(character.isprintable() and not character.isspace() for character in name):
        raise NmmcpError(f"{field} is blank")


def read_bool(field: str, value: object) -> bool:
    if isinstance(value, bool) or isinstance(value := _to_builtin(value), bool):
        return value
    raise NmmcpError(f"{field} must be true or false, not {format_value(value)}")


def _to_builtin(value: object) -> object:
    """Convert a numpy scalar or array to its built-in equivalent, as the clients do."""
    return value.tolist() if hasattr(value, "tolist") else value


def read_integer(field: str, value: object, minimum: int = 0, maximum: int = MAX_INTEGER) -> int:
    if type(value) is int and minimum <= value <= maximum:
        return value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < minimum:
        raise NmmcpError(
            f"{field} must be a whole number from {minimum} up, not {format_value(value)}"
        )
    if int(value) > maximum:
        raise NmmcpError(
            f"{field} {format_value(value)} is above the limit of {maximum}", ErrorCode.TOO_LARGE
        )
    return int(value)


def read_number(field: str, value: object, maximum: int) -> float:
    amount = parse_quantity(field, value)
    if amount > maximum:
        raise NmmcpError(f"{field} is above the limit of {maximum}", ErrorCode.TOO_LARGE)
    return amount


def read_choice(field: str, value: object, choices: Collection[str]) -> str:
    text = read_name(field, value)
    if text not in choices:
        raise NmmcpError(
            f"{field} cannot be {format_value(text)}{format_suggestion(text, choices)}"
        )
    return text


def read_degrees(field: str, value: Any) -> float:
    limit = 90 if field == "lat" else 360
    is_number = isinstance(value, (float, Real)) and not isinstance(value, bool)
    if not is_number or not -limit <= value <= limit:
        raise NmmcpError(
            f"{field} must be degrees from -{limit} to {limit}, not {format_value(value)}"
        )
    return float(value)


def read_srlg(field: str, value: object) -> int | str:
    """Validate an SRLG, which is a number or a name; "7" and 7 are the same group."""
    if not isinstance(value, str):
        return read_integer(field, value)
    fits_int64 = len(value) < 19 or (len(value) == 19 and "1" <= value < str(2**63))
    is_number = fits_int64 and value.isascii() and value.isdigit()
    return int(value) if is_number else read_name(field, value)


def read_addresses(field: str, value: object) -> tuple[str, ...]:
    return read_distinct_items(field, value, read_address, 64)


def read_address(field: str, value: object) -> str:
    try:
        return normalize_address(read_name(field, value))
    except ValueError:
        raise NmmcpError(f"{field} must be an IP address, not {format_value(value)}") from None


def normalize_address(text: str) -> str:
    """Return the canonical form of an IP address, or raise ValueError."""
    # Fast path for `text` in canonical form. Systems differ on IPv6 with an IPv4 suffix.
    if ":" not in text or "." not in text:
        family = AF_INET6 if ":" in text else AF_INET
        with suppress(OSError, ValueError):
            if inet_ntop(family, inet_pton(family, text)) == text:
                return text
    return str(ip_address(text))


def read_mpls_label(field: str, value: object) -> int:
    """Validate an MPLS label, or an index into a label block."""
    return read_integer(field, value, 0, 2**20 - 1)


def read_mapping(field: str, value: object, max_length: int | None = None) -> Mapping[str, Any]:
    if type(value) is not dict and not isinstance(value, Mapping):
        cause = "is missing" if value is None else f"must be a map, not {format_value(value)}"
        raise NmmcpError(f"{field} {cause}")
    if max_length is not None and len(value) > max_length:
        raise _build_length_error(field, len(value), max_length)
    return value


def read_collection(field: str, value: object, max_length: int) -> Collection[Any]:
    if not isinstance(value, (list, tuple)) and not isinstance(
        value := _to_builtin(value), (list, tuple, Set)
    ):
        cause = "is missing" if value is None else f"must be a list, not {format_value(value)}"
        raise NmmcpError(f"{field} {cause}")
    if len(value) > max_length:
        raise _build_length_error(field, len(value), max_length)
    return value


def _build_length_error(field: str, count: int, max_length: int) -> NmmcpError:
    return NmmcpError(
        f"{field} has {count} entries; the limit is {max_length}", ErrorCode.TOO_LARGE
    )


def read_ordered_list[T](
    field: str, value: object, read: Callable[[str, object], T], max_length: int
) -> list[T]:
    """Validate each entry of a list with `read`. A set is rejected, since it has no order."""
    require_order(field, value)
    return [read(field, item) for item in read_collection(field, value, max_length)]


def require_order(field: str, entries: object) -> None:
    """Reject a set, whose iteration order differs between processes."""
    if isinstance(entries, set | frozenset) and len(entries) > 1:
        raise NmmcpError(f"{field} must be a list, in order, not a set")


def read_distinct_items[T](
    field: str, value: object, read: Callable[[str, object], T], max_length: int = MAX_ITEMS
) -> tuple[T, ...]:
    """Validate each entry of a list with `read`, and remove duplicates."""
    entry_field = f"an entry of {field}"
    items = [read(entry_field, item) for item in read_collection(field, value, max_length)]
    return tuple(dict.fromkeys(items) if len(items) > 1 else items)


def read_metrics(field: str, value: object) -> dict[str, float]:
    """Validate a link's metrics. A null value means that the link lacks the metric."""
    data = read_mapping(field, value)
    if "hops" in data:
        raise NmmcpError("the metric 'hops' is built in, 1 per link; rename or remove it")
    return {
        read_name("a metric's name", metric): parse_quantity(metric, amount)
        for metric, amount in data.items()
        if amount is not None
    }


def reject_unknown_keys(
    data: Mapping[str, Any], allowed: Collection[str], kind: str = "option"
) -> None:
    """Reject keys that are not in `allowed`, so that a misspelt constraint is not ignored."""
    for key in data:
        if key not in allowed:
            raise build_unknown_name_error(kind, key, sorted(allowed))


def get_or_default(data: Mapping[str, Any], key: str, default: object) -> Any:
    """Return `data[key]`, or `default` if it is absent or null."""
    return default if data.get(key) is None else data[key]
