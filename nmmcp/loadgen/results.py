"""A run's results: as a document, and as a plot."""

from collections.abc import Sequence
from math import log10
from typing import Any

import numpy as np

from nmmcp.loadgen.driver import UNANSWERED, LoadProfile, Measurements
from nmmcp.report.chart import Point, render_scatter_chart
from nmmcp.report.page import STYLE, render_tag

_QUANTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999, "p99.99": 0.9999, "max": 1}
_POINTS_PER_NINE = 8


def summarize_run(load: LoadProfile, tally: Measurements) -> dict[str, Any]:
    answered = len(tally.latencies) - tally.statuses[UNANSWERED]
    return {
        "rate": load.rate,
        "connections": load.connections,
        "seconds": round(tally.elapsed, 3),
        "calls": len(tally.latencies),
        "replies_per_second": round(answered / tally.elapsed, 1),
        "statuses": dict(tally.statuses.most_common()),
        "latency_us": _compute_percentiles(tally.latencies),
        "lag_us": _compute_percentiles(tally.lags) if tally.lags else None,
    }


def plot(tally: Measurements) -> str:
    """Return an SVG file of latency by percentile, as far into the tail as there are samples."""
    steps = range(1, int(_POINTS_PER_NINE * log10(len(tally.latencies))) + 1)
    quantiles = {1 - 10 ** (-step / _POINTS_PER_NINE): "" for step in steps} | {0.0: "min"}
    last = max(quantiles)
    named = {quantile: name for name, quantile in _QUANTILES.items() if quantile <= last + 1e-12}
    quantiles = {round(quantile, 12): name for quantile, name in (quantiles | named).items()}
    amounts = _compute_quantiles(tally.latencies, list(quantiles))
    points = [
        Point(
            -log10(1 - quantile),
            microseconds / 1000,
            name,
            f"{quantile:.4%} within {microseconds / 1000:g} ms",
            "marked" if name else "plain",
        )
        for (quantile, name), microseconds in zip(quantiles.items(), amounts, strict=True)
    ]
    chart = render_scatter_chart(
        points, "percentile, in nines (1 is 90%, 2 is 99%)", "latency (ms)"
    )
    frame = {"xmlns": "http://www.w3.org/2000/svg", "viewBox": "0 0 900 540"}
    return render_tag("svg", render_tag("style", STYLE), chart, **frame) + "\n"


def _compute_percentiles(seconds: Sequence[float]) -> dict[str, float]:
    return dict(
        zip(_QUANTILES, _compute_quantiles(seconds, list(_QUANTILES.values())), strict=True)
    )


def _compute_quantiles(seconds: Sequence[float], quantiles: list[float]) -> list[float]:
    """Return microseconds by the nearest-rank method, so that each is an observed value."""
    values = np.quantile(np.asarray(seconds), quantiles, method="inverted_cdf")
    return [round(1e6 * value, 1) for value in values.tolist()]
