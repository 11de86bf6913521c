"""Runs the subcommand, and maps each exception to a one-line message and an exit status."""

import io
import os
import sys
from argparse import Action
from collections.abc import Sequence
from typing import NoReturn
lazy from importlib import metadata

from nmmcp.cli import host_names, terminal
from nmmcp.cli.commands import ALIASES, SUMMARIES, find_command
from nmmcp.cli.parser import Parser
from nmmcp.cli.terminal import print_diagnostic
from nmmcp.errors import ErrorCode, NmmcpError, format_spelling_hint, format_value

_EPILOG = """\
examples:
  nmmcp route Lisbon Warsaw --max delay=30ms --topology examples/backbone.json
  nmmcp update --link-down lis-lon
  nmmcp status --connect tcp:127.0.0.1:7400
  nmmcp route --help

exit status:
  0 found or done, 1 infeasible, 2 bad input or usage, 3 unknown, 4 daemon unreachable
"""
_EXIT_STATUS_BY_ERROR_CODE: dict[str, int] = {
    ErrorCode.UNREACHABLE: terminal.UNREACHABLE,
    ErrorCode.BUSY: terminal.UNKNOWN,
    ErrorCode.INTERNAL: terminal.UNKNOWN,
}


def dispatch(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not be encodable.
    try:
        return _run_command(sys.argv[1:] if argv is None else argv)
    except NmmcpError as error:
        print_diagnostic(str(error))
        return _EXIT_STATUS_BY_ERROR_CODE.get(error.code, terminal.BAD_INPUT)
    except BrokenPipeError:
        return terminal.CLOSED_PIPE
    except OSError as error:
        print_diagnostic(
            f"{error.filename or 'cannot write the output'}: {error.strerror or error}"
        )
        return terminal.BAD_INPUT
    except Exception as error:
        # An uncaught exception would exit with 1, which scripts read as "proved infeasible".
        print_diagnostic(f"internal error: {error!r}; please report it, with the command")
        return terminal.UNKNOWN


def _run_command(argv: Sequence[str]) -> int:
    if argv and argv[0] in ALIASES:
        argv = [ALIASES[argv[0]], *argv[1:]]
    try:
        if not argv or argv[0] not in SUMMARIES:
            _handle_missing_command(argv)
        command = find_command(argv[0])
        epilog = "\n  ".join(["examples:", *command.examples])
        parser = Parser(prog=f"nmmcp {argv[0]}", description=SUMMARIES[argv[0]], epilog=epilog)
        command.add_arguments(parser)
        with host_names.open_scope():
            return command.run(parser.parse_args(argv[1:])) or terminal.DONE
    finally:
        _flush_stdout()


def _flush_stdout() -> None:
    try:
        print(end="", flush=True)
    except OSError:
        # The interpreter flushes again at exit, and would report the same error a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise


def _handle_missing_command(argv: Sequence[str]) -> NoReturn:
    """Print the help or the version and exit, or raise a usage error."""
    if argv and argv[0] not in ("-h", "--help", "--version"):
        if argv[0].startswith("-"):
            raise NmmcpError(f"put the command before {format_value(argv[0])}; see nmmcp --help")
        hint = format_spelling_hint(argv[0], SUMMARIES) or "; see nmmcp --help"
        raise NmmcpError(f"there is no command {format_value(argv[0])}{hint}")
    description = "Find paths that meet several QoS bounds at once."
    parser = Parser(prog="nmmcp", description=description, epilog=_EPILOG)
    parser.add_argument(
        "--version", action=_VersionAction, nargs=0, help="show the version and exit"
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", prog="nmmcp")
    for command_name, summary in SUMMARIES.items():
        subparsers.add_parser(command_name, help=summary)
    parser.parse_args(argv)
    raise NmmcpError("give a command, such as route; see nmmcp --help")


class _VersionAction(Action):
    """Reads the version only when --version is given, since `importlib.metadata` is slow."""

    def __call__(self, *arguments: object, **keywords: object) -> NoReturn:
        try:
            print("nmmcp", metadata.version("nmmcp"))
        except metadata.PackageNotFoundError:
            print("nmmcp (not installed, so without a version)")
        sys.exit(terminal.DONE)
