"""The exception that users see, its error codes, and helpers that format its messages."""

from collections.abc import Iterable
from enum import StrEnum, auto
from itertools import islice
lazy import difflib

_MAX_VALUE_LENGTH = 80
# The daemon computes spelling hints on its event loop, so the work is capped on large networks.
_MAX_KNOWN_NAMES = 20_000
_MAX_FUZZY_CANDIDATES = 300
_MAX_LISTED_CHOICES = 20


class ErrorCode(StrEnum):
    """The error codes of the wire protocol. Each member equals its lower-case name."""

    BAD_REQUEST = auto()
    UNKNOWN_METHOD = auto()
    UNKNOWN_NODE = auto()
    UNKNOWN_LINK = auto()
    UNKNOWN_METRIC = auto()
    NOT_FOUND = auto()
    CONFLICT = auto()
    UNAUTHORIZED = auto()
    FORBIDDEN = auto()
    TOO_LARGE = auto()
    BUSY = auto()
    INTERNAL = auto()
    UNAVAILABLE = auto()
    UNREACHABLE = auto()

    def __repr__(self) -> str:
        return repr(self.value)


ERROR_DESCRIPTIONS = {
    ErrorCode.BAD_REQUEST: "An option or document is invalid. The message names field and cause.",
    ErrorCode.UNKNOWN_METHOD: "There is no such method.",
    ErrorCode.UNKNOWN_NODE: "A node's name in the request is unknown or ambiguous.",
    ErrorCode.UNKNOWN_LINK: "The request names a link that the network does not have.",
    ErrorCode.UNKNOWN_METRIC: "The request names a metric that no link has.",
    ErrorCode.NOT_FOUND: "The journal does not have that version or time. It may have expired.",
    ErrorCode.CONFLICT: "The call conflicts with the current state, such as its version.",
    ErrorCode.UNAUTHORIZED: "Over HTTP: the token is missing or unknown.",
    ErrorCode.FORBIDDEN: "The call is a write, and the listener or token is read-only.",
    ErrorCode.TOO_LARGE: "The call exceeds a size limit.",
    ErrorCode.BUSY: "The daemon is at a load limit. Retry later.",
    ErrorCode.INTERNAL: "The daemon failed. Its log has the details.",
    ErrorCode.UNAVAILABLE: "The call cannot be decided now. It is safe to retry.",
    ErrorCode.UNREACHABLE: "Raised by a client that cannot connect, or has lost its connection.",
}


class NmmcpError(Exception):
    """A rejected file, request or call. `code` equals one of the wire protocol's error codes."""

    def __init__(self, message: str, code: str = ErrorCode.BAD_REQUEST) -> None:
        super().__init__(escape_control_characters(message))
        # A newer daemon may send a code that this version lacks; it stays a plain string.
        self.code = ErrorCode(code) if code in ErrorCode else code

    def at(self, place: str) -> NmmcpError:
        """Return a copy whose message is prefixed with `place`: a file, line or field."""
        return NmmcpError(f"{place}: {self}", self.code)

    def wire_text(self) -> str:
        """Return "CODE: MESSAGE", as in an RPC reply."""
        return f"{self.code}: {self}"


class UnsavedError(NmmcpError):
    """The change was applied, but the store could not persist it."""


def escape_control_characters(text: str) -> str:
    """Return `text` on one line, with control characters escaped."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def format_value(value: object) -> str:
    """Format a user's `value` for an error message: quoted, truncated and on one line."""
    if isinstance(value, dict):
        return "a map"
    if isinstance(value, list | tuple):
        return "a list"
    if isinstance(value, int) and value.bit_length() > 256:
        return "a huge number"
    text = repr(value[: _MAX_VALUE_LENGTH + 1] if isinstance(value, str | bytes) else value)
    return text if len(text) <= _MAX_VALUE_LENGTH else text[:_MAX_VALUE_LENGTH] + "..."


def build_unknown_name_error(
    kind: str, name: object, known: Iterable[str], code: str = ErrorCode.BAD_REQUEST
) -> NmmcpError:
    """Build the error for a `name` that is not in `known`, with a spelling hint."""
    return NmmcpError(
        f"there is no {kind} {format_value(name)}{format_suggestion(name, known)}", code
    )


def format_suggestion(name: object, known: Iterable[str]) -> str:
    """Return a spelling hint for `name`, or else a list of `known` if it is short, or else ""."""
    names = list(dict.fromkeys(islice(known, _MAX_KNOWN_NAMES)))
    if hint := format_spelling_hint(name, names):
        return hint
    if 0 < len(names) <= _MAX_LISTED_CHOICES:
        return f"; choose from {', '.join(map(format_value, names))}"
    return ""


def format_spelling_hint(name: object, known: Iterable[str]) -> str:
    """Return "; did you mean ...?" with up to three similar names from `known`, or else ""."""
    query = str(name)[:_MAX_VALUE_LENGTH].casefold() if isinstance(name, str | int) else ""
    names_by_key = {text.casefold(): text for text in islice(known, _MAX_KNOWN_NAMES)}
    if query in names_by_key:
        return f"; did you mean {format_value(names_by_key[query])}?"
    candidates = list(names_by_key)
    if len(candidates) > _MAX_FUZZY_CANDIDATES:
        candidates = [key for key in candidates if key[:2] == query[:2]]
    matches = difflib.get_close_matches(query, candidates[:_MAX_FUZZY_CANDIDATES], n=3, cutoff=0.7)
    if not matches and len(query) > 2:
        matches = [key for key in candidates if query in key][:3]
    if not matches:
        return ""
    return f"; did you mean {' or '.join(format_value(names_by_key[key]) for key in matches)}?"
