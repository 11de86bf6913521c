"""The command that generates load on a daemon and measures its latency."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from nmmcp.cli import files, sources, terminal
from nmmcp.cli.parser import JSON, Command, declare_argument, decode_argument
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.loadgen.driver import UNANSWERED, LoadProfile, generate_load
from nmmcp.loadgen.results import plot, summarize_run
from nmmcp.loadgen.workload import draw_requests
from nmmcp.network.units import format_quantity

_MAXIMUM_BY_FLAG = {"duration": 600, "rate": 1_000_000, "connections": 1000, "requests": 1_000_000}
_MAX_CALLS = 30_000_000


@Command(
    declare_argument(
        "--rate",
        "N",
        "send N requests a second in all, whatever the replies do"
        " (default: each connection sends its next when it has a reply)",
        type=float,
    ),
    declare_argument("--duration", "SECONDS", "how long to send for (default: 5)", type=float),
    declare_argument("--connections", "N", "how many to open (default: 1)", type=int),
    declare_argument("--requests", "N", "how many to draw and go round (default: 1000)", type=int),
    declare_argument(
        "--metric",
        "METRIC",
        "bound this metric; can be repeated (default: those that every link has)",
        type=decode_argument,
        action="append",
        default=[],
    ),
    declare_argument("--seed", "N", "the same seed draws the same requests (default: 1)", type=int),
    declare_argument("--plot", "FILE.svg", "write a plot of latency by percentile"),
    sources.DAEMON,
    JSON,
)
def run_bench(arguments: Namespace) -> None:
    """
    nmmcp bench --duration 0.5 --metric delay --metric cost
    nmmcp bench --connections 8 --duration 30 --json > results.json
    nmmcp bench --rate 5000 --plot latency.svg --connect tcp:127.0.0.1:7400
    """
    profile = _read_load_profile(arguments)
    if arguments.plot is not None:
        _check_plot_path(Path(arguments.plot))
    request_count = arguments.requests or 1000
    seed = 1 if arguments.seed is None else arguments.seed
    with sources.connect(arguments, sources.WHOLE_STATE_TIMEOUT) as client:
        requests = draw_requests(client, request_count, seed, arguments.metric)
    if len(requests) < request_count:
        terminal.warn(f"drawing requests is slow on this network; using the first {len(requests)}")
    measurements = generate_load(
        arguments.connect, requests, profile, sources.build_tls_context(arguments)
    )
    workload = {"requests": len(requests), "metrics": list(requests[0]["bounds"]), "seed": seed}
    result = workload | summarize_run(profile, measurements)
    _warn_about_accuracy(result, profile)
    terminal.show_result(result, arguments.json, _format_result(result))
    if arguments.plot is not None:
        Path(arguments.plot).write_text(plot(measurements), encoding="utf-8")


def _read_load_profile(arguments: Namespace) -> LoadProfile:
    for flag, maximum in _MAXIMUM_BY_FLAG.items():
        value = getattr(arguments, flag)
        if value is not None and not 0 < value <= maximum:
            raise NmmcpError(f"--{flag} must be above 0 and at most {maximum}, not {value}")
    profile = LoadProfile(arguments.duration or 5, arguments.connections or 1, arguments.rate)
    if (profile.rate or 0) * profile.duration > _MAX_CALLS:
        raise NmmcpError(
            f"--rate times --duration must be at most {_MAX_CALLS}", ErrorCode.TOO_LARGE
        )
    return profile


def _check_plot_path(file: Path) -> None:
    """Validate --plot before the run, which may take minutes."""
    if not files.is_writable(str(file)):
        raise NmmcpError(f"--plot: cannot write the file {file}; check its directory")
    if file.suffix.lower() not in ("", ".svg", ".html"):
        terminal.warn(f"the plot is SVG, whatever its name; consider {file.with_suffix('.svg')}")


def _warn_about_accuracy(result: Mapping[str, Any], profile: LoadProfile) -> None:
    if unanswered_count := result["statuses"].get(UNANSWERED):
        terminal.warn(
            f"{terminal.format_count(unanswered_count, 'call')} had no reply"
            f" {profile.grace:g} s after the end; the true latencies are higher than these"
        )
    if result["lag_us"] and result["lag_us"]["p50"] > result["latency_us"]["p50"] / 2:
        terminal.warn(
            "requests were sent late, which is most of their latency:"
            " the rate is too high for this command or for the daemon"
        )


def _format_result(result: Mapping[str, Any]) -> Iterator[str]:
    request_rate = "closed loop" if result["rate"] is None else f"{result['rate']:,g} a second"
    calls = result["calls"]
    yield (
        f"{terminal.format_count(result['requests'], 'request')} that bound"
        f" {', '.join(result['metrics'])}; {request_rate} on"
        f" {terminal.format_count(result['connections'], 'connection')}"
    )
    rate = f"{result['replies_per_second']:,.0f} replies a second"
    yield from (f"{calls:,} calls in {result['seconds']:g} s: {rate}", "")
    rows = [["", *result["latency_us"]]]
    for title, percentiles in (
        ("latency", result["latency_us"]),
        ("sent late by", result["lag_us"]),
    ):
        if percentiles:
            rows.append(
                [title, *(format_quantity("delay", value, 3) for value in percentiles.values())]
            )
    yield from (*terminal.format_table(rows, text_columns=1), "")
    statuses = [
        [status, f"{count:,}", f"{count / calls:.1%}"]
        for status, count in result["statuses"].items()
    ]
    yield from terminal.format_table(statuses, text_columns=1)
