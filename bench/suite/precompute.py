"""Building every tree, against scipy.sparse.csgraph.dijkstra, and on more cores."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from random import Random
from typing import Any

from bench.baselines.sparse import SparseGraph
from bench.checks import check_answer
from bench.errors import BenchError, UnavailableError
from bench.report import Figure, Report
from bench.size import Size
from bench.timing import measure_medians, time_call
from bench.workloads.graphs import MAX_WEIGHT, Graph, format_node_id, generate_waxman
from bench.workloads.grids import generate_grid
from bench.workloads.requests import Request
from nmmcp import Network, Router, from_document

SCIPY_ROOTS = 250  # Its time per tree does not depend on how many more it is asked for.


def run(size: Size) -> Report:
    if not hasattr(os, "sched_setaffinity"):
        raise UnavailableError("this system cannot hold a process to chosen cores")
    small, large = size.pick(tiny=(30, 60), quick=(500, 1000), full=(1000, 2000))
    graphs = {
        f"Waxman, {small:,} nodes": generate_waxman(small),
        f"Waxman, {large:,} nodes": generate_waxman(large),
        f"Waxman, {small:,} nodes, one long link": _add_long_link(generate_waxman(small)),
        "grid": generate_grid(size.pick(tiny=5, quick=32, full=32), metrics=3, noise=0.25),
    }
    rounds = size.pick(tiny=1, quick=3, full=5)
    figures = [f for name, graph in graphs.items() for f in _measure(name, graph, rounds)]
    notes = [
        *(f"{name}: {graph}." for name, graph in graphs.items()),
        "Router.precompute() against scipy's dijkstra with predecessors, on a ready CSR matrix, "
        f"{SCIPY_ROOTS} roots a call. Sampled distances agree. Medians of {rounds} rounds.",
        "With more cores, the baseline is nmmcp on one.",
    ]
    return Report(notes, figures)


def _add_long_link(graph: Graph) -> Graph:
    """Weights this far apart rule out the kernel's buckets, and leave it a heap."""
    longest = {next(iter(graph.links)): (10 * MAX_WEIGHT,) * len(graph.metrics)}
    return replace(graph, links=graph.links | longest)


def _measure(name: str, graph: Graph, rounds: int) -> list[Figure]:
    network = from_document(graph.to_document())
    sparse = SparseGraph(graph)
    matrices = [sparse.build_matrix(weights).T.tocsr() for weights in sparse.weights.T]
    _check_distances(graph, network, sparse, matrices)
    matrices.append(matrices[0].sign())  # Our rate counts the trees of hops, so scipy's does too.
    cores = sorted(os.sched_getaffinity(0))
    counts = sorted({min(2**power, len(cores)) for power in range(5)})
    contenders = {str(n): partial(_measure_nmmcp_rate, network, cores[-n:]) for n in counts}
    roots = Random(1).sample(range(len(graph)), min(SCIPY_ROOTS, len(graph)))

    def measure_scipy_rate() -> float:
        work = partial(sparse.dijkstra, indices=roots, return_predecessors=True)
        return len(roots) * len(matrices) / sum(time_call(partial(work, m)) for m in matrices)

    rates = measure_medians({**contenders, "scipy": measure_scipy_rate}, rounds)
    return [
        Figure(f"{name}: one core", "trees/s", rates["1"], rates["scipy"]),
        *(Figure(f"{name}: {n} cores", "trees/s", rates[str(n)], rates["1"]) for n in counts[1:]),
    ]


def _measure_nmmcp_rate(network: Network, cores: Sequence[int]) -> float:
    trees = len(network.nodes) * len(network.metrics)
    # Enough memory for all trees, at twice their 12 bytes per node.
    megabytes = 24 * trees * len(network.nodes) / 2**20 + 16
    router = Router(network, precompute=False, tree_memory_mb=megabytes)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)  # The threads that it starts inherit this.
    try:
        return trees / time_call(router.precompute)
    finally:
        os.sched_setaffinity(0, allowed)


def _check_distances(
    graph: Graph, network: Network, sparse: SparseGraph, matrices: Sequence[Any]
) -> None:
    router, random = Router(network), Random(1)
    no_bounds = (MAX_WEIGHT * len(graph),) * len(graph.metrics)
    for _ in range(100):
        src, dst = random.sample(range(len(graph)), 2)
        metric = random.randrange(len(matrices))
        answer = router.route(
            format_node_id(src), format_node_id(dst), minimize=graph.metrics[metric]
        )
        totals = check_answer(graph, Request(src, dst, no_bounds, ()), answer)
        expected = sparse.dijkstra(matrices[metric], indices=dst)[src]
        if not totals or totals[metric] != expected:
            raise BenchError(f"from {src} to {dst}, nmmcp gives {totals} and scipy {expected}")
