"""One daemon's rate on two cores against its rate on one, across connections and in batches."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time

from bench.errors import UnavailableError
from bench.lean_client import Burst, LeanClient
from bench.report import Figure, Report
from bench.servers import start_daemon
from bench.size import Size
from bench.timing import run_interleaved
from bench.workloads.carrier import ROUTERS_KIND, generate_carrier, generate_router_requests

CONNECTIONS, PIPELINE_DEPTH = 8, 500


def run(size: Size) -> Report:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        raise UnavailableError("needs two cores, and a way to keep a process on one")
    network = generate_carrier(size.pick(tiny=30, quick=1000, full=1000))
    kinds = generate_router_requests(network, size.pick(tiny=10, quick=500, full=PIPELINE_DEPTH))
    rounds, seconds, batch = size.pick(
        tiny=(1, 0, 20), quick=(3, 0.3, 10_000), full=(9, 0.5, 10_000)
    )
    figures, loads = [], []
    with TemporaryDirectory() as directory, ExitStack() as stack:
        topology, clients = network.save(Path(directory)), {}
        for name, count in (("one", 1), ("two", 2)):
            os.sched_setaffinity(0, cores[:count])  # The daemon inherits it.
            try:
                server = stack.enter_context(start_daemon(topology))
            finally:
                os.sched_setaffinity(0, cores)
            server.wait_for_trees()
            connections = (closing(LeanClient(server.path)) for _ in range(CONNECTIONS))
            clients[name] = [*map(stack.enter_context, connections)]
        for kind in ("plain", ROUTERS_KIND):
            calls = kinds[kind].calls
            for mode, count, burst in (
                (f"{CONNECTIONS} connections", CONNECTIONS, Burst.from_calls("route", calls)),
                ("one batch at a time", 1, Burst.from_batch([*islice(cycle(calls), batch)])),
            ):
                trials = {
                    n: partial(_measure_rate, c[:count], burst, seconds) for n, c in clients.items()
                }
                one, two = (
                    sorted(samples)[rounds // 2]
                    for samples in run_interleaved(trials, rounds).values()
                )
                figures.append(Figure(f"{kind}; {mode}", "req/s", two[0], one[0]))
                loads.append(two[1])
    note = (
        f"Carrier network: {network}. The baseline is a daemon on one core. {len(calls)} calls at "
        f"a time, or batches of {batch:,}. Medians of {rounds} rounds. The load generator uses at "
        f"most {max(loads):.0%} of a core, of the {len(cores)} that there are."
    )
    return Report([note], figures)


def _measure_rate(
    clients: Sequence[LeanClient], burst: Burst, seconds: float
) -> tuple[float, float]:
    """Return requests per second, and the load generator's CPU utilisation."""
    start, used, done = perf_counter(), process_time(), 0
    for client in clients:
        client.send(burst)
    for client in cycle(clients):
        if perf_counter() - start >= seconds:
            break
        done += client.count_answers(burst)
        client.send(burst)
    done += sum(client.count_answers(burst) for client in clients)
    elapsed = perf_counter() - start
    return done / elapsed, (process_time() - used) / elapsed
