"""A strict argument parser, and the functions that declare a command's arguments."""

from argparse import Action, ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable
from typing import Any, NoReturn

from nmmcp.errors import NmmcpError, format_spelling_hint, format_value

# Adds arguments to a parser, or to one of its groups.
type ArgumentDeclaration = Callable[[Any], object]


class Command:
    """Decorates a command's function, which returns the exit status, or None for 0.

    The function's docstring lists the examples that --help shows, one per line.
    """

    run: Callable[[Namespace], int | None]

    def __init__(self, *declarations: ArgumentDeclaration) -> None:
        self.add_arguments = combine_declarations(*declarations)

    def __call__(self, run: Callable[[Namespace], int | None]) -> Command:
        self.run = run
        self.examples = [line.strip() for line in (run.__doc__ or "").strip().splitlines()]
        return self


def declare_argument(name: str, metavar: object, help: str, **settings: Any) -> ArgumentDeclaration:
    text = help.replace("%", "%%")
    return lambda parser: parser.add_argument(name, metavar=metavar, help=text, **settings)


def declare_switch(flag: str, help: str, **settings: Any) -> ArgumentDeclaration:
    text = help.replace("%", "%%")
    return lambda parser: parser.add_argument(flag, action="store_true", help=text, **settings)


def combine_declarations(*declarations: ArgumentDeclaration) -> ArgumentDeclaration:
    return lambda parser: [add(parser) for add in declarations]


def declare_group(title: str, *declarations: ArgumentDeclaration) -> ArgumentDeclaration:
    return lambda parser: combine_declarations(*declarations)(parser.add_argument_group(title))


def declare_exclusive_group(*declarations: ArgumentDeclaration) -> ArgumentDeclaration:
    return lambda parser: combine_declarations(*declarations)(parser.add_mutually_exclusive_group())


JSON = declare_switch("--json", "print the result as one JSON document")


class Parser(ArgumentParser):
    """Rejects abbreviated and repeated flags, and raises usage errors as NmmcpError."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(
            allow_abbrev=False, formatter_class=_create_fixed_width_formatter, **settings
        )
        self.register("action", None, _StoreOnce)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Reject unrecognized arguments, suggesting the closest flag."""
        arguments, unrecognized = super().parse_known_args(args, namespace)
        if unrecognized:
            flag = next(
                (token.partition("=")[0] for token in unrecognized if token.startswith("-")), None
            )
            if flag is None:
                self.error(f"{format_value(unrecognized[0])} is one argument too many")
            message = f"{self.prog} has no flag {format_value(flag)}"
            hint = (
                format_spelling_hint(flag, self._option_string_actions)
                or f"; see {self.prog} --help"
            )
            raise NmmcpError(message + hint)
        return arguments, unrecognized

    def print_help(self, file: Any = None) -> None:
        """Wrap the help to the terminal's width, which the default formatter_class ignores."""
        self.formatter_class = RawDescriptionHelpFormatter
        super().print_help(file)

    def error(self, message: str) -> NoReturn:
        raise NmmcpError(f"{message}; see {self.prog} --help")


def _create_fixed_width_formatter(prog: str) -> RawDescriptionHelpFormatter:
    """Avoid importing shutil for the terminal width: argparse calls this for every argument."""
    return RawDescriptionHelpFormatter(prog, width=80)


class _StoreOnce(Action):
    """Rejects a repeated flag, where argparse would keep the last value."""

    def __call__(
        self, parser: ArgumentParser, arguments: Namespace, value: Any, option: str | None = None
    ) -> None:
        if getattr(arguments, self.dest) is not self.default:
            parser.error(f"{option} is given twice")
        setattr(arguments, self.dest, value)


def decode_argument(text: str) -> str:
    """Decode as UTF-8 the bytes of `text` that the locale's encoding could not decode."""
    return text.encode(errors="surrogateescape").decode(errors="surrogateescape")


def parse_assignment(flag: str, text: str) -> tuple[str, str]:
    """Split METRIC=VALUE into the metric and the value. `flag` is for the error message."""
    metric, _, value = (part.strip() for part in text.rpartition("="))
    if not metric or not value or "=" in metric:
        raise NmmcpError(
            f"cannot read {flag} {format_value(text)}; give one METRIC=VALUE, such as delay=20ms"
        )
    return metric, value
