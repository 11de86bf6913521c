"""Round trips to nmmcpd, against an empty uvloop and msgpack server."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

from bench.checks import check_answer
from bench.lean_client import LeanClient
from bench.report import Figure, Report
from bench.servers import Server, start_daemon, start_empty_server
from bench.size import Size
from bench.timing import compute_percentile, measure_medians, run_interleaved
from bench.workloads.graphs import generate_waxman
from bench.workloads.requests import generate_critical_requests

PIPELINE_DEPTH = 100

Calls = Sequence[Mapping[str, Any]]


def run(size: Size) -> Report:
    graph = generate_waxman(size.pick(tiny=60, quick=1000, full=1000))
    requests = generate_critical_requests(graph, size.pick(tiny=100, quick=1000, full=5000))
    calls = [request.to_options(graph) for request in requests]
    rounds = size.pick(tiny=1, quick=5, full=15)
    with (
        TemporaryDirectory() as directory,
        start_daemon(graph.save(Path(directory))) as daemon,
        start_empty_server() as empty,
    ):
        daemon.wait_for_trees()
        answers = [daemon.client.call("route", call) for call in calls]
        found = sum(
            check_answer(graph, request, answer) is not None
            for request, answer in zip(requests, answers, strict=True)
        )
        _time_round_trips(empty.client, calls)  # The same warm-up as the daemon's.

        servers = {"ours": daemon, "empty": empty}
        figures = _measure_latency("round trip", servers, calls, rounds)
        if hasattr(os, "sched_setaffinity"):
            # Waking another core can cost more than the request, and hides the servers' own work.
            with _pin_to_one_core(daemon.pid, empty.pid):
                figures += _measure_latency("round trip on one core", servers, calls, rounds)
        rates = measure_medians(
            {n: partial(_measure_rate, s.client, calls) for n, s in servers.items()}, rounds
        )
        name = f"pipelined, {PIPELINE_DEPTH} at a time"
        figures.append(Figure(name, "req/s", rates["ours"], rates["empty"]))
    notes = [
        f"Waxman graph: {graph}. {len(requests):,} CRR requests, {found:,} feasible. "
        f"Unix socket. Medians of {rounds} rounds."
    ]
    return Report(notes, figures)


def _measure_latency(
    name: str,
    servers: Mapping[str, Server],
    calls: Calls,
    rounds: int,
) -> list[Figure]:
    contenders = {
        server_name: partial(_time_round_trips, server.client, calls)
        for server_name, server in servers.items()
    }
    trips = run_interleaved(contenders, rounds)

    def get_percentile_micros(server_name: str, percent: int) -> float:
        return 1e6 * median(compute_percentile(samples, percent) for samples in trips[server_name])

    return [
        Figure(
            f"{name}, {label}",
            "us",
            get_percentile_micros("ours", percent),
            get_percentile_micros("empty", percent),
        )
        for label, percent in (("median", 50), ("p99", 99))
    ]


def _time_round_trips(client: LeanClient, calls: Calls) -> list[float]:
    seconds = []
    for call in calls:
        start = perf_counter()
        client.call("route", call)
        seconds.append(perf_counter() - start)
    return seconds


def _measure_rate(client: LeanClient, calls: Calls) -> float:
    start = perf_counter()
    for first in range(0, len(calls), PIPELINE_DEPTH):
        client.call_pipelined("route", calls[first : first + PIPELINE_DEPTH])
    return len(calls) / (perf_counter() - start)


@contextmanager
def _pin_to_one_core(*servers: int) -> Iterator[None]:
    def set_affinity(allowed: set[int]) -> None:
        os.sched_setaffinity(0, allowed)
        for pid in servers:
            for thread in Path(f"/proc/{pid}/task").iterdir():
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread.name), allowed)

    cores = os.sched_getaffinity(0)
    try:
        set_affinity({max(cores)})
        yield
    finally:
        set_affinity(cores)
