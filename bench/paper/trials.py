"""Runs the paper's requests on nmmcp's three algorithms and on the paper's baselines."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import comb, inf
from operator import ge, lt
from random import Random
from time import thread_time
from typing import NamedTuple

import numpy as np

from bench.baselines.native import format_problem, run_program
from bench.checks import check_answer
from bench.errors import BenchError
from bench.workloads.graphs import Graph, generate_waxman
from bench.workloads.requests import Pair, Request, draw_bounds, pick_distant_pairs
from nmmcp import from_document
from nmmcp.engine.budget import Budget
from nmmcp.routing.request import read_request
from nmmcp.routing.route import route
from nmmcp.routing.snapshot import Settings, Snapshot

DESTINATIONS = 25
DRAWS = ("LRR", "CRR")
NMMCP_ALGORITHMS = ("exact", "nm_mcp2", "nm_mcp")
BASELINES = {"H_MCOP": 0, "MEFPA(3)": 3, "MEFPA(7)": 7, "MEFPA(20)": 20}  # To heuristics.cpp's B.
MAX_TREES = 250  # Per source. MEFPA(20) has 1,540 with 4 metrics, and 8,855 with 5.


class Case(NamedTuple):
    nodes: int
    k: int
    draw: str


class Result(NamedTuple):
    found: list[bool]
    seconds: float
    precomputing: float = 0


@dataclass
class Tally:
    requests: int = 0
    counts: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    """Paths found by each algorithm; requests ended at each of our stages; and "Theorem 4"."""
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    def get_percent(self, name: str) -> float:
        return 100 * self.counts.get(name, 0) / self.requests

    def get_micros(self, name: str) -> float:
        return 1e6 * self.seconds[name] / self.requests


def run_trials(sizes: Sequence[int], ks: Sequence[int], graphs: int) -> dict[Case, Tally]:
    tallies = {Case(nodes, k, draw): Tally() for nodes in sizes for k in ks for draw in DRAWS}
    for nodes in sizes:
        for seed in range(graphs):
            _run_trial(
                generate_waxman(nodes, metrics=max(ks), seed=seed), ks, Random(seed), tallies
            )
    return tallies


def run_baselines(
    graph: Graph, batches: Sequence[Sequence[Request]], bs: Mapping[str, int]
) -> list[dict[str, Result]]:
    """For each batch, each baseline's result. The batches are equally long, from one source."""
    problem = format_problem(graph, [request for batch in batches for request in batch])
    arguments = [str(number) for number in (len(batches), *bs.values())]
    lines = run_program("heuristics", len(graph.metrics), arguments, problem).splitlines()
    results = [
        Result([digit == "1" for digit in digits], float(answering), float(precomputing))
        for precomputing, answering, digits in map(str.split, lines)
    ]
    return [dict(zip(bs, results[n :: len(batches)], strict=True)) for n in range(len(batches))]


def _run_trial(
    full_graph: Graph, ks: Sequence[int], random: Random, tallies: dict[Case, Tally]
) -> None:
    """Each k takes the first k metrics of one graph, and the same ends."""
    snapshot = Snapshot(from_document(full_graph.to_document()), Settings())
    pairs = pick_distant_pairs(full_graph, random, DESTINATIONS)
    trees = 0.0
    for k in range(1, max(ks) + 1):
        trees += _build_trees(snapshot, full_graph, pairs, k - 1)
        if k not in ks:
            continue
        graph = Graph(
            full_graph.points,
            full_graph.metrics[:k],
            {e: w[:k] for e, w in full_graph.links.items()},
        )
        ends = [(src, dst, tuple(path[:k] for path in paths[:k])) for src, dst, paths in pairs]
        batches = [
            [Request(s, d, draw_bounds(p, random, loose=draw == "LRR"), p) for s, d, p in ends]
            for draw in DRAWS
        ]
        bs = {name: b for name, b in BASELINES.items() if comb(b + k - 2, k - 1) <= MAX_TREES}
        baselines = run_baselines(graph, batches, bs)
        for draw, requests, baseline_results in zip(DRAWS, batches, baselines, strict=True):
            tally = tallies[Case(len(graph), k, draw)]
            tally.seconds["exact trees"] += trees
            # Randomise the order, since the first algorithm runs with cold CPU caches.
            order = random.sample(NMMCP_ALGORITHMS, len(NMMCP_ALGORITHMS))
            feasible = _count_stages(snapshot, graph, requests, tally)
            own_results = {name: _solve(snapshot, graph, requests, name) for name in order}
            for name, result in (own_results | baseline_results).items():
                if not all(map(ge, feasible, result.found, strict=False)):
                    raise BenchError(f"{name} met a request that exact refused, among {requests}")
                tally.counts[name] += sum(result.found)
                tally.seconds[name] += result.seconds
                tally.seconds[f"{name} trees"] += result.precomputing


def _build_trees(snapshot: Snapshot, graph: Graph, pairs: Sequence[Pair], metric: int) -> float:
    """The seconds that it takes to build the destinations' trees in one more metric."""
    alone = Graph(graph.points, (graph.metrics[metric],), {})
    return _solve(snapshot, alone, [Request(s, d, (0,), ()) for s, d, _ in pairs], "exact").seconds


def _count_stages(
    snapshot: Snapshot, graph: Graph, requests: Sequence[Request], tally: Tally
) -> list[bool]:
    """Asks `exact`, and returns whether each request has a path."""
    feasible = []
    for request in requests:
        answer = route(snapshot, request.to_options(graph), Budget())
        feasible.append(check_answer(graph, request, answer) is not None)
        tally.requests += 1
        tally.counts[answer["stage"]] += 1
        tally.counts["Theorem 4"] += any(
            all(map(ge, path, request.bounds, strict=False))
            and any(map(lt, request.bounds, path, strict=False))
            for path in request.primaries
        )
    return feasible


def _solve(snapshot: Snapshot, graph: Graph, requests: Sequence[Request], algorithm: str) -> Result:
    """Call the engine directly, so that the timing excludes Python, as the baselines' does."""
    query = read_request(snapshot, requests[0].to_options(graph) | {"algorithm": algorithm}).query
    columns = [graph.metrics.index(snapshot.metrics[number]) for number in query.metrics]
    limits = np.array([request.bounds for request in requests], np.float64).take(columns, axis=1)
    src = np.array([request.src for request in requests], np.int32)
    dst = np.array([request.dst for request in requests], np.int32)
    start = thread_time()
    _, lengths, _, totals = snapshot.engine.solve_many(query, src, dst, limits, inf)
    seconds = thread_time() - start
    found = lengths >= 0
    if (totals.reshape(len(src), -1)[:, query.metrics] > limits)[found].any():
        raise BenchError(f"a path from {algorithm} breaks its bounds, among {requests}")
    return Result(found.tolist(), seconds)
