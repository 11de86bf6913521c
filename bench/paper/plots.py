"""Draws the trials on the largest graphs, as SVG."""

from collections.abc import Callable, Mapping
from pathlib import Path

from bench.errors import UnavailableError
from bench.paper.trials import BASELINES, DRAWS, NMMCP_ALGORITHMS, Case, Tally

_COLOURS = ("black", "#0072b2", "#56b4e9", "#d55e00", "#bbbbbb", "#999999", "#009e73")
_MARKERS = "os^Dvx+"


def save_plots(tallies: Mapping[Case, Tally], output_directory: Path) -> None:
    output_directory.mkdir(parents=True, exist_ok=True)

    def compute_missed_percent(tally: Tally, name: str) -> float:
        return tally.get_percent("exact") - tally.get_percent(name)

    _plot(
        tallies,
        Tally.get_percent,
        "success ratio, %",
        "linear",
        output_directory / "paper-success.svg",
    )
    _plot(
        tallies,
        compute_missed_percent,
        "points below exact",
        "linear",
        output_directory / "paper-missed.svg",
    )
    _plot(
        tallies,
        Tally.get_micros,
        "µs per request, trees ready",
        "log",
        output_directory / "paper-time.svg",
    )


def _plot(
    tallies: Mapping[Case, Tally],
    value: Callable[[Tally, str], float],
    label: str,
    scale: str,
    file: Path,
) -> None:
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
    except ImportError:
        raise UnavailableError("install matplotlib") from None

    nodes = max(case.nodes for case in tallies)
    figure = Figure(figsize=(8, 3), layout="constrained")
    panels = figure.subplots(1, len(DRAWS), sharey=True)
    for axes, draw in zip(panels, DRAWS, strict=True):
        by_k = {c.k: tally for c, tally in tallies.items() if (c.nodes, c.draw) == (nodes, draw)}
        for name, colour, marker in zip(
            (*NMMCP_ALGORITHMS, *BASELINES), _COLOURS, _MARKERS, strict=True
        ):
            ks = [k for k, tally in by_k.items() if name in tally.counts]
            style = {
                "color": colour,
                "marker": marker,
                "linestyle": "-" if name in NMMCP_ALGORITHMS else "--",
            }
            axes.plot(ks, [value(by_k[k], name) for k in ks], label=name, markersize=4, **style)
        axes.set(title=f"{draw}, {nodes} nodes", xlabel="metrics (k)", xticks=[*by_k], yscale=scale)
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(label)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    # Text stays text, and nothing in the file depends on when it was made.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "nmmcp"}):
        figure.savefig(file, metadata={"Date": None})
