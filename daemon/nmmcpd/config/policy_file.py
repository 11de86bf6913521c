"""Reads the policy file, and checks it against a state."""

import re
from collections import defaultdict
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, Self

import msgspec

from nmmcp.api.parameters import get_parameters
from nmmcp.api.results import Answer
from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.formats.source import format_file_name, prefix_errors_with_path, read_text
from nmmcp.network import fields
from nmmcp.routing.explain import add_warnings
from nmmcp.routing.request import POLICY_REQUEST_OPTIONS, read_request
from nmmcp.ted.declared import ORIGIN, DeclaredPolicy, compute_difference, read_policy
from nmmcp.ted.state import State
from nmmcpd.config.file import parse_toml

_MAX_BYTES = 16 << 20
_MAX_DEFAULTS = 100
_MIN_MASS_RELEASE = 2
_HEADER = re.compile(r"""[ \t]*\[[ \t]*(?:"([^"]*)"|'([^']*)'|([\w-]+))""")
_DEFAULTS_HEADER = re.compile(r"""[ \t]*\[\[[ \t]*["']?defaults["']?[ \t]*\]\]""")


class Defaults(msgspec.Struct, frozen=True):
    """One `[[defaults]]` table. It is an array element, so no policy's table can be read as one."""

    pattern: str
    options: dict[str, Any]


class PolicyFile:
    """A TOML file with a table of `reserve`'s options for each policy."""

    def __init__(self, path: str, text: str | None = None, encoding: str | None = None) -> None:
        """Parse `text`, or else the file at `path`."""
        self.path = path
        self.name = format_file_name(path)
        if text is None:
            with prefix_errors_with_path(path):
                text = read_text(path, encoding)
                tables = _parse(text)
        else:
            tables = _parse(text)
        self._text = text
        has_defaults = isinstance(tables.get("defaults"), list)
        self._defaults = self._read_defaults(tables.pop("defaults")) if has_defaults else []
        self.policies = {name: self._read_policy(name, table) for name, table in tables.items()}

    def _read_defaults(self, tables: list[Any]) -> list[Defaults]:
        if len(tables) > _MAX_DEFAULTS:
            message = f"there are over {_MAX_DEFAULTS} [[defaults]] tables"
            raise NmmcpError(message, ErrorCode.TOO_LARGE).at(self.name)
        defaults = []
        for index, table in enumerate(tables):
            try:
                options = dict(fields.read_mapping("[[defaults]]", table))
                pattern = fields.read_name("match", options.pop("match", "*"))
                fields.reject_unknown_keys(options, get_parameters("reserve"))
                for option in options:
                    get_parameters("reserve")[option].read_from(options)
            except NmmcpError as error:
                raise error.at(self._locate_defaults(index)) from None
            defaults.append(Defaults(pattern, options))
        return defaults

    def _read_policy(self, name: str, table: Any) -> DeclaredPolicy:
        try:
            if not isinstance(table, dict):
                raise NmmcpError("each policy is a table of its own, headed [NAME]")
            options: dict[str, Any] = {}
            for defaults in self._defaults:
                if fnmatchcase(name, defaults.pattern):
                    options |= defaults.options
            options |= table
            if name == "defaults" and not options.keys() >= {"src", "dst"}:
                raise NmmcpError("src or dst is missing; a table of defaults is [[defaults]]")
            has_only_tables = table and all(isinstance(value, dict) for value in table.values())
            if has_only_tables and "src" not in options:
                raise NmmcpError('src is missing; a name with a dot needs quotes: ["a.b"]')
            return read_policy(name, options)
        except NmmcpError as error:
            raise error.at(self.locate_policy(name)) from None

    def locate_policy(self, name: str) -> str:
        """Return the file, line and policy, as the prefix of a message."""
        line = f"line {self._line_numbers[name]}: " if name in self._line_numbers else ""
        return f"{self.name}: {line}policy {format_value(name)}"

    def _locate_defaults(self, index: int) -> str:
        lines = enumerate(self._text.split("\n"), 1)
        numbers = [number for number, line in lines if _DEFAULTS_HEADER.match(line)]
        line = f"line {numbers[index]}: " if index < len(numbers) else ""
        return f"{self.name}: {line}defaults"

    @cached_property
    def _line_numbers(self) -> Mapping[str, int]:
        """The first line of each table, which the parser does not give."""
        numbers: dict[str, int] = {}
        for number, line in enumerate(self._text.split("\n"), 1):
            if header := _HEADER.match(line):
                numbers.setdefault(header[1] or header[2] or header[3], number)
        return numbers

    def check(self, state: State, accepted: Self | None = None) -> None:
        """Raise for an unknown node or link, unless the policy is unchanged from `accepted`."""
        unresolved = compute_difference(
            state, self.policies.values(), self.locate_policy
        ).unresolved
        for name, error in unresolved.items() if state.snapshot.network.nodes else ():
            if not accepted or accepted.policies.get(name) != self.policies[name]:
                raise error

    def find_mass_release(self, state: State) -> NmmcpError | None:
        """Return the refusal, if this file would release most of the policies of the last one."""
        names = [name for name, policy in state.policies.items() if policy.origin == ORIGIN]
        released_count = sum(name not in self.policies for name in names)
        if released_count < _MIN_MASS_RELEASE or 2 * released_count <= len(names):
            return None
        message = (
            f"it would release {released_count} of the file's {len(names)} policies; "
            "if that is intended, run `nmmcp reload-policies --force`"
        )
        return NmmcpError(message, ErrorCode.CONFLICT).at(self.name)

    def list_warnings(self, state: State) -> list[str]:
        """Return each warning that `route` gives for the policies once, at its first policy."""
        names_by_warning = defaultdict[str, list[str]](list)
        for name, policy in self.policies.items():
            try:
                request = read_request(
                    state.snapshot, policy.request, extra_options=POLICY_REQUEST_OPTIONS
                )
            except NmmcpError:  # `check` reports these.
                continue
            answer: Answer = {"status": "found"}  # type: ignore[typeddict-item]
            add_warnings(state.snapshot, request, answer)
            for warning in answer.get("warnings", ()):
                names_by_warning[warning].append(name)
        warnings = [
            f"{self._locate_defaults(index)}: "
            f"match {format_value(defaults.pattern)} matches no policy"
            for index, defaults in enumerate(self._defaults)
            if not any(fnmatchcase(name, defaults.pattern) for name in self.policies)
        ]
        for warning, names in names_by_warning.items():
            others = f" and {len(names) - 1} more" if len(names) > 1 else ""
            warnings.append(f"{self.locate_policy(names[0])}{others}: {warning}")
        return warnings


def _parse(text: str) -> dict[str, Any]:
    try:
        return parse_toml(text, _MAX_BYTES)
    except NmmcpError as error:
        if position := re.search(r"\(at line (\d+), column \d+\)$", str(error)):
            line = text.split("\n")[int(position[1]) - 1]  # Quoting reveals invisible characters.
            raise NmmcpError(f"{error}: {format_value(line)}") from None
        raise
