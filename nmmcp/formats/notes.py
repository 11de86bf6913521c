"""Formatting that the readers' notes share."""

from collections.abc import Collection

from nmmcp.errors import format_value

_MAX_LISTED_NAMES = 8


def format_names(names: Collection[str]) -> str:
    """Return the first `_MAX_LISTED_NAMES` of `names`, and the count of the rest."""
    suffix = f" and {len(names) - _MAX_LISTED_NAMES} more" if len(names) > _MAX_LISTED_NAMES else ""
    return ", ".join(map(format_value, list(names)[:_MAX_LISTED_NAMES])) + suffix
