"""Output and exit statuses. Names come from files and peers, so all are escaped."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import zip_longest
from typing import Any
from unicodedata import category, east_asian_width
lazy import json

lazy from rich.console import Console
lazy from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)

from nmmcp.errors import escape_control_characters

DONE, INFEASIBLE, BAD_INPUT, UNKNOWN, UNREACHABLE = range(5)
CLOSED_PIPE = 141  # What a shell reports for a program that SIGPIPE ended.
EXIT_STATUS_BY_ANSWER_STATUS = {"found": DONE, "infeasible": INFEASIBLE, "unknown": UNKNOWN}


def show(lines: Iterable[str]) -> None:
    for line in lines:
        print(escape_control_characters(line))


def show_json(document: object) -> None:
    print(json.dumps(document))


def show_result(result: object, as_json: bool, lines: Iterable[str]) -> None:
    if as_json:
        show_json(result)
    else:
        show(lines)


def show_answer(answer: Mapping[str, Any], as_json: bool, lines: Iterable[str]) -> int:
    """Print `answer` and its warnings, and return the exit status."""
    print_warnings(answer)
    show_result(answer, as_json, lines)
    return EXIT_STATUS_BY_ANSWER_STATUS[answer["status"]]


def show_version(result: Mapping[str, Any], as_json: bool, *extra_lines: str) -> None:
    """Print the result of a command that changes the daemon's state."""
    print_warnings(result)
    show_result(result, as_json, [f"version {result['version']}", *extra_lines])


def print_diagnostic(message: str) -> None:
    # A closed stderr must not change the result or the exit status.
    if sys.stderr is not None:
        with suppress(OSError):
            print(f"nmmcp: {escape_control_characters(message)}", file=sys.stderr)


def warn(message: str) -> None:
    print_diagnostic(f"warning: {message}")


def print_warnings(result: Mapping[str, Any]) -> None:
    for warning in result.get("warnings", ()):
        warn(warning)


def format_count(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def format_table(
    rows: Sequence[Sequence[str]], text_columns: int, *, last_is_text: bool = False
) -> list[str]:
    """Align `rows`: the first `text_columns` columns to the left, and the rest to the right."""
    cells = [[escape_control_characters(cell) for cell in row] for row in rows]
    widths = [
        max(map(_measure_display_width, column)) for column in zip_longest(*cells, fillvalue="")
    ]

    def pad_cell(column: int, cell: str) -> str:
        padding = " " * (widths[column] - _measure_display_width(cell))
        is_text = column < text_columns or (last_is_text and column == len(widths) - 1)
        return cell + padding if is_text else padding + cell

    return [
        "  ".join(pad_cell(column, cell) for column, cell in enumerate(row)).rstrip()
        for row in cells
    ]


def _measure_display_width(text: str) -> int:
    spacing_characters = (
        character for character in text if category(character) not in ("Mn", "Me")
    )
    return sum(2 if east_asian_width(character) in "WF" else 1 for character in spacing_characters)


@contextmanager
def open_progress_bar() -> Iterator[Callable[[str, float], None] | None]:
    """Yield a callback that takes a stage and a fraction, or None if stderr is not a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    stage_column = TextColumn("{task.description}", markup=False)
    columns = stage_column, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda stage, fraction: bar.update(task, description=stage, completed=fraction)
