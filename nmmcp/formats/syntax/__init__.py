"""Parsers from text to generic structures, independent of networks and demands.

Invariants: nesting is limited to `MAX_DEPTH`, and a syntax error names its line.
"""

from nmmcp.errors import NmmcpError

MAX_DEPTH = 100


def get_line_number(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def make_line_error(line: int, message: str, code: str = "bad_request") -> NmmcpError:
    return NmmcpError(f"line {line}: {message}", code)


def make_depth_error(line: int) -> NmmcpError:
    return make_line_error(line, f"nested deeper than the limit of {MAX_DEPTH} levels", "too_large")
