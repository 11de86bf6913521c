"""What a second read-only daemon adds behind HAProxy, and what the proxy costs."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

from bench.checks import check_answer, check_path
from bench.haproxy import start_replicas
from bench.lean_client import LeanClient
from bench.report import Figure, Report
from bench.size import Size
from bench.timing import measure_medians
from bench.workloads.graphs import generate_waxman
from bench.workloads.requests import generate_critical_requests

CONNECTIONS = 4
PIPELINE_DEPTH = 50

Calls = Sequence[Mapping[str, Any]]


def run(size: Size) -> Report:
    graph = generate_waxman(size.pick(tiny=40, quick=500, full=500))
    requests = generate_critical_requests(graph, size.pick(tiny=10, quick=250, full=250))
    routes = [request.to_options(graph) for request in requests]
    rankings = [{**call, "minimize": "w1", "count": 5} for call in routes]
    rounds, seconds = size.pick(tiny=(1, 0.02), quick=(3, 0.3), full=(7, 0.3))
    with TemporaryDirectory() as directory, ExitStack() as stack:
        group = stack.enter_context(start_replicas(graph.save(Path(directory))))
        ports = {"direct": group.first_port}
        for name, count in (("one", 1), ("two", 2)):
            ports[name], _ = stack.enter_context(group.start_proxy(count))
        clients = {
            name: [stack.enter_context(closing(LeanClient(port))) for _ in range(CONNECTIONS)]
            for name, port in ports.items()
        }
        for client in clients["two"][:2]:  # One for each daemon.
            for request, route, ranking in zip(requests, routes, rankings, strict=True):
                check_answer(graph, request, client.call("route", route))
                for path in client.call("paths", ranking).get("paths", ()):
                    check_path(graph, request, path)
        figures = []
        for method, calls in (("route", routes), ("paths", rankings)):
            trials = {
                n: partial(_measure_rate, c, method, calls, seconds) for n, c in clients.items()
            }
            rate = measure_medians(trials, rounds)
            figures += [
                Figure(f"{method}: two daemons, against one", "req/s", rate["two"], rate["one"]),
                Figure(f"{method}: one, against no proxy", "req/s", rate["one"], rate["direct"]),
            ]
    notes = [
        f"Waxman graph: {graph}. CRR requests; `paths` asks for the best 5. {CONNECTIONS} TCP "
        f"connections, {PIPELINE_DEPTH} calls at a time. Medians of {rounds} rounds.",
        f"The load, the proxy and both daemons share {os.cpu_count()} cores, and would use four.",
    ]
    return Report(notes, figures)


def _measure_rate(
    clients: Sequence[LeanClient], method: str, calls: Calls, seconds: float
) -> float:
    def send_calls(client: LeanClient) -> int:
        done = 0
        while not done or perf_counter() - start < seconds:
            first = done % len(calls)
            done += len(client.call_pipelined(method, calls[first : first + PIPELINE_DEPTH]))
        return done

    start = perf_counter()
    with ThreadPoolExecutor(len(clients)) as pool:
        return sum(pool.map(send_calls, clients)) / (perf_counter() - start)
