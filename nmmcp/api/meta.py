"""Constructors of the `msgspec.Meta` that annotates each option and each field of a result."""

from typing import Any

from msgspec import Meta


def describe_field(description: str) -> Meta:
    return Meta(description=description)


def describe_option(
    description: str,
    metavar: str | None = None,
    flag: str | None = None,
    *,
    is_positional: bool = False,
    default: Any = None,
    ge: int | None = None,
    le: int | None = None,
    max_length: int | None = None,
    has_custom_parser: bool = False,
) -> Meta:
    """`ge` and `le` limit a number, and `max_length` limits the entries of a list or map.

    `metavar`, `flag` and `is_positional` are for the command line. `flag` defaults to the option's
    name, and an option without a `metavar` is either a switch or not on the command line.
    With `has_custom_parser`, the option also has other forms, and its handler validates it.
    """
    extra = {
        "metavar": metavar,
        "flag": flag,
        "is_positional": is_positional,
        "default": default,
        "has_custom_parser": has_custom_parser,
    }
    if max_length is not None:
        return Meta(description=description, max_length=max_length, extra=extra)
    return Meta(description=description, ge=ge, le=le, extra=extra)
