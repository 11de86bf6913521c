"""Fronts and one bound, against enhanced BOA*, WC-A* and EMOA* as their papers describe them."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from operator import truediv
from random import Random
from statistics import mean, median
from time import process_time
from typing import Any, NamedTuple

import numpy as np

from bench.baselines.native import FLAGS, format_problem, require_compiler, run_program
from bench.baselines.sparse import SparseGraph
from bench.errors import BenchError
from bench.report import Figure, Report
from bench.size import Size
from bench.timing import run_interleaved
from bench.workloads.graphs import Graph, Weights, format_node_id
from bench.workloads.grids import generate_grid, generate_random_grid, pick_distant_endpoints
from bench.workloads.requests import Request
from nmmcp import Router, from_document

MAX_WEIGHT = 100  # The greatest weight in a random grid.
NOISE = 0.25
TIMEOUT_SECONDS = 600.0
SEARCH_MEMORY_MB = 4096  # The baselines have no cap on memory.


class Solved(NamedTuple):
    seconds: float
    points: list[Weights]


def run(size: Size) -> Report:
    require_compiler()
    pairs, rounds = size.pick(tiny=(3, 1), quick=(8, 1), full=(20, 3))
    small, medium, large = size.pick(tiny=(5, 8, 12), quick=(32, 100, 300), full=(32, 100, 300))
    figures = []
    for name, graph in {
        f"{medium}x{medium} random": generate_random_grid(medium, metrics=2, max_weight=MAX_WEIGHT),
        f"{small}x{small} anti-correlated": generate_grid(small, metrics=2, noise=NOISE),
    }.items():
        figures += _compare_times(
            f"front, {name}, BOA*", "boa", graph, _generate_unbounded_requests(graph, pairs), rounds
        )
    graph = generate_random_grid(large, metrics=2, max_weight=MAX_WEIGHT)
    name = f"one bound, {large}x{large} random, WC-A*"
    figures += _compare_times(name, "wca", graph, _generate_bounded_requests(graph, pairs), rounds)
    figures += _compare_partial_fronts(small, size.pick(tiny=1, quick=2, full=5))
    notes = [
        f"The baselines are written from the papers, and built with g++ {' '.join(FLAGS)}.",
        "Both sides start without trees and trace every path; nmmcp also names its nodes and links "
        f"in Python. Processor time of {pairs} requests, each the least of {rounds} rounds.",
        "All fronts and optima agree.",
    ]
    return Report(notes, figures)


def _generate_unbounded_requests(graph: Graph, count: int) -> list[Request]:
    random, free = Random(1), (0,) * len(graph.metrics)
    ends = (random.sample(range(len(graph)), 2) for _ in range(count))
    return [Request(src, dst, free, ()) for src, dst in ends]


def _generate_bounded_requests(graph: Graph, count: int) -> list[Request]:
    """The bound lies 10% to 80% of the way from the least total to that of the cheapest path."""
    sparse, requests = SparseGraph(graph), []
    for number, ends in enumerate(_generate_unbounded_requests(graph, count)):
        maximum, least = (
            sparse.find_least_totals(ends.src, ends.dst, factors)[1] for factors in np.eye(2)
        )
        bound = least + (maximum - least) * (1 + number % 8) // 10
        requests.append(Request(ends.src, ends.dst, (0, bound), ()))
    return requests


def _compare_times(
    name: str, method: str, graph: Graph, requests: Sequence[Request], rounds: int
) -> list[Figure]:
    contenders = {
        "ours": partial(
            _solve_with_nmmcp,
            method,
            graph,
            _create_cold_router(graph, search_memory_mb=SEARCH_MEMORY_MB),
            requests,
            TIMEOUT_SECONDS,
        ),
        "theirs": partial(_solve_with_baseline, method, graph, requests, TIMEOUT_SECONDS),
    }
    runs = run_interleaved(contenders, rounds)
    compared = slice(1 if method == "wca" else None)  # Equally cheap paths may differ otherwise.
    for request, *both in zip(requests, runs["ours"][0], runs["theirs"][0], strict=True):
        one, other = ([point[compared] for point in solution.points] for solution in both)
        if one != other:
            raise BenchError(f"{name}: the answers from {request.src} to {request.dst} differ")
    millis, baseline_millis = (
        [
            1000 * min(solution.seconds for solution in same)
            for same in zip(*runs[contender], strict=True)
        ]
        for contender in contenders
    )
    ratios = list(
        map(truediv, millis, [max(duration, 1e-3) for duration in baseline_millis], strict=False)
    )
    return [
        Figure(f"{name}: in all", "ms", sum(millis), max(sum(baseline_millis), 1e-3)),
        Figure(f"{name}: median ratio", "x", median(ratios)),
        Figure(f"{name}: worst ratio", "x", max(ratios)),
    ]


def _compare_partial_fronts(side: int, pairs: int) -> Iterator[Figure]:
    graph, random = generate_grid(side, metrics=3, noise=NOISE), Random(1)
    requests = [Request(*pick_distant_endpoints(side, random), (0, 0, 0), ()) for _ in range(pairs)]
    baseline_solutions = _solve_with_baseline("emoa", graph, requests, 1)
    routers = {
        "ample": _create_cold_router(graph, search_memory_mb=SEARCH_MEMORY_MB),
        "default": _create_cold_router(graph),
    }
    for memory, router in routers.items():
        solutions = _solve_with_nmmcp("emoa", graph, router, requests, 1)
        for one, other in zip(solutions, baseline_solutions, strict=True):
            # Both go in order of the first metric, so they agree up to where the slower stopped.
            proved = [solution.points[: -len(graph.metrics)] for solution in (one, other)]
            reached = min(points[-1][0] if points else 0 for points in proved)
            if any(a != b for a, b in zip(*proved, strict=False) if min(a[0], b[0]) < reached):
                raise BenchError("the fronts of three metrics differ")
        found = (
            mean(len(solution.points) for solution in solved)
            for solved in (solutions, baseline_solutions)
        )
        name = f"three metrics in 1 s, {side}x{side} anti-correlated, EMOA*: {memory} memory"
        yield Figure(name, "paths", *found)


def _create_cold_router(graph: Graph, **settings: Any) -> Router:
    """Return a router with no tree cache, so that every request starts cold."""
    return Router(
        from_document(graph.to_document()), precompute=False, tree_memory_mb=0, **settings
    )


def _solve_with_nmmcp(
    method: str, graph: Graph, router: Router, requests: Sequence[Request], seconds: float
) -> list[Solved]:
    solved = []
    first, second, *_ = graph.metrics
    for request in requests:
        ends, budget = (format_node_id(request.src), format_node_id(request.dst)), 1000 * seconds
        start = process_time()
        if method == "wca":
            bounds = {second: request.bounds[1]}
            paths = [router.route(*ends, minimize=first, bounds=bounds, budget_ms=budget)["path"]]
        else:
            paths = router.pareto(*ends, metrics=list(graph.metrics), budget_ms=budget)["paths"]
        spent = process_time() - start
        points = [tuple(int(path["metrics"][m]) for m in graph.metrics) for path in paths]
        if method == "wca" and points[0][1] > request.bounds[1]:
            raise BenchError(f"the path from {request.src} to {request.dst} breaks its bound")
        solved.append(Solved(spent, points))
        del paths  # Deallocation is not timed.
    return solved


def _solve_with_baseline(
    method: str, graph: Graph, requests: Sequence[Request], seconds: float
) -> list[Solved]:
    width, solved = len(graph.metrics), []
    output = run_program("research", width, [method, str(seconds)], format_problem(graph, requests))
    for line in output.splitlines():
        spent, *totals = line.split()
        cuts = pairwise(range(0, len(totals) + 1, width))
        solved.append(Solved(float(spent), [tuple(map(int, totals[a:b])) for a, b in cuts]))
    return solved
