"""The NM_MCP paper's evaluation, with its baselines H_MCOP and MEFPA."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from bench.paper.plots import save_plots
from bench.paper.trials import BASELINES, DESTINATIONS, NMMCP_ALGORITHMS, Case, Tally, run_trials
from bench.report import Figure, Report
from bench.size import Size

PLOTS_VARIABLE = "NMMCP_PLOTS"  # The directory to draw into; unset, nothing is drawn.
ALGORITHMS = (*NMMCP_ALGORITHMS, *BASELINES)


def run(size: Size) -> Report:
    sizes = size.pick(tiny=[20], quick=[50, 100, 200], full=[50, 100, 200])
    ks = size.pick(tiny=[3], quick=[2, 3, 4, 5], full=[2, 3, 4, 5])
    graphs = size.pick(tiny=3, quick=20, full=200)
    tallies = run_trials(sizes, ks, graphs)
    if output_directory := os.environ.get(PLOTS_VARIABLE):
        save_plots(tallies, Path(output_directory))

    largest = {case: tally for case, tally in tallies.items() if case.nodes == max(sizes)}
    with_trees = ("exact", *(name for name, b in BASELINES.items() if b))
    notes = [
        f"{graphs} Waxman graphs of each size, one source and {DESTINATIONS} destinations in each.",
        *_format_table(
            "Success ratio (SR), %", ALGORITHMS, {c: _format_ratios(t) for c, t in tallies.items()}
        ),
        *_format_table(
            "How requests end, %",
            ("PSR", "UR", "OCR", "paper's UR", "paper's OCR"),
            {case: _format_stages(tally) for case, tally in largest.items()},
        ),
        *_format_table(
            "Microseconds per request, trees ready",
            ALGORITHMS,
            {case: _format_micros(tally, ALGORITHMS) for case, tally in largest.items()},
        ),
        *_format_table(
            "Microseconds spent building trees, per request",
            with_trees,
            {
                c: _format_micros(t, with_trees, " trees")
                for c, t in largest.items()
                if c.draw == "CRR"
            },
        ),
    ]
    figures = [
        Figure(
            f"{_format_case(case)}: exact against H_MCOP",
            "us",
            *map(t.get_micros, ("exact", "H_MCOP")),
        )
        for case, t in largest.items()
    ]
    return Report(notes, figures)


def _format_ratios(tally: Tally) -> list[str]:
    return [f"{tally.get_percent(name):.1f}" if name in tally.counts else "" for name in ALGORITHMS]


def _format_stages(tally: Tally) -> list[str]:
    primary, check, search, theorem = map(
        tally.get_percent, ("primary", "check", "search", "Theorem 4")
    )
    return [
        f"{percent:.1f}" for percent in (primary, check, search, theorem, 100 - primary - theorem)
    ]


def _format_micros(tally: Tally, names: Sequence[str], part: str = "") -> list[str]:
    return [
        f"{tally.get_micros(name + part):.2f}" if name in tally.counts else "" for name in names
    ]


def _format_case(case: Case) -> str:
    return f"{case.draw}, {case.nodes} nodes, k={case.k}"


def _format_table(
    title: str, heads: Sequence[str], rows: Mapping[Case, Sequence[str]]
) -> list[str]:
    def format_row(name: str, cells: Sequence[str]) -> str:
        return (f"{name:20}" + "".join(f"{cell:>12}" for cell in cells)).rstrip()

    cases = sorted(rows, key=lambda case: case.draw, reverse=True)
    return [
        "",
        title,
        format_row("", heads),
        *(format_row(_format_case(case), rows[case]) for case in cases),
    ]
