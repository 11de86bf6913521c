"""Validates a study's `scale`, the factor by which all traffic grows."""

from numbers import Real
from typing import Any

from nmmcp.api.study_options import MAX_SCALE
from nmmcp.errors import NmmcpError, format_value


def read_scale(scale: Any) -> float:
    is_number = isinstance(scale, Real) and not isinstance(scale, bool)
    if not (is_number and 0 < scale <= MAX_SCALE):
        raise NmmcpError(
            f"scale must be above 0 and at most {MAX_SCALE:,}, not {format_value(scale)}"
        )
    return float(scale)
