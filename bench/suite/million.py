"""The daemon's start-up, memory and first answers on 1,000,000 nodes."""

from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np

from bench.errors import BenchError, UnavailableError
from bench.report import Figure, Report
from bench.servers import Server, start_daemon
from bench.size import Size
from bench.workloads.graphs import format_node_id
from bench.workloads.large import METRICS, LargeGraph, generate_large_waxman

REQUESTS = 9


def run(size: Size) -> Report:
    nodes = size.pick(tiny=100, quick=100_000, full=1_000_000)
    graph = generate_large_waxman(nodes)
    src = int(graph.arcs[0, 0])
    least, tree_seconds = _compute_least_totals(graph, src)
    reached = np.flatnonzero(np.isfinite(least) & (least > 0))
    first, *dsts = np.random.default_rng(1).choice(reached, 1 + REQUESTS, replace=False).tolist()
    with TemporaryDirectory() as directory:
        file = graph.save(Path(directory))
        megabytes, start = file.stat().st_size / 2**20, perf_counter()
        with start_daemon(file) as daemon:
            _time_route(daemon, src, first, least[first])
            started, used = perf_counter() - start, daemon.read_cpu_seconds()
            daemon.wait_for_trees()
            rare = median(_time_route(daemon, src, dst, least[dst]) for dst in dsts)
            link = "-".join(map(str, graph.arcs[-1]))
            flaps = [{"op": "set_link", "id": link, "up": up} for up in (False, True) * 5]
            flap = median(
                _time_call(daemon, "update", {"changes": [change]})[1] for change in flaps
            )
            figures = [
                Figure("start to first answer", "s", started),
                Figure("processor time for that", "s", used),
                Figure("rare destination, over a scipy tree", "s", rare, tree_seconds),
                Figure("a link goes down or up", "ms", 1000 * flap),
                Figure("RSS at the end", "MiB", daemon.read_rss_mib()),
                Figure("peak RSS", "MiB", daemon.read_peak_rss_mib()),
            ]
    note = (
        f"Waxman graph: {nodes:,} nodes, {len(graph.arcs):,} links, {len(METRICS)} metrics, "
        f"{megabytes:,.0f} MiB of JSON. One start with default settings, then the median of "
        f"{REQUESTS} requests for the least {METRICS[0]}, each checked against scipy."
    )
    return Report([note], figures)


def _compute_least_totals(graph: LargeGraph, src: int) -> tuple[Any, float]:
    try:
        from scipy.sparse import csgraph, csr_array
    except ImportError:
        raise UnavailableError("install scipy") from None
    shape = (len(graph.points),) * 2
    matrix = csr_array((graph.weights[:, 0].astype(float), graph.arcs.T.astype(np.int32)), shape)
    start = perf_counter()
    return csgraph.dijkstra(matrix, indices=src), perf_counter() - start


def _time_route(daemon: Server, src: int, dst: int, least: float) -> float:
    ends = {"src": format_node_id(src), "dst": format_node_id(dst)}
    answer, seconds = _time_call(daemon, "route", ends | {"minimize": METRICS[0]})
    if answer["status"] != "found" or answer["path"]["metrics"][METRICS[0]] != least:
        raise BenchError(f"the least total for {ends} is {least}, but the answer is {answer}")
    return seconds


def _time_call(daemon: Server, method: str, options: dict[str, Any]) -> tuple[Any, float]:
    start = perf_counter()
    return daemon.client.call(method, options), perf_counter() - start
