"""The share of hard requests decided in 100 ms, on grids with anti-correlated metrics."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from random import Random
from time import perf_counter

from bench.baselines.sparse import SparseGraph
from bench.checks import check_answer
from bench.errors import BenchError
from bench.report import Figure, Report
from bench.size import Size
from bench.workloads.graphs import MAX_WEIGHT, Graph, Weights
from bench.workloads.grids import find_boundary, generate_grid, pick_distant_endpoints
from bench.workloads.requests import Request
from nmmcp import Router, from_document

BUDGET_MS = 100
NOISES = {"constant sum": 0, "noisy": 0.25}
SLACKS = (0.001, 0.005, 0.02, 0.05)


def run(size: Size) -> Report:
    side = size.pick(tiny=5, quick=32, full=32)
    pairs, minimised = size.pick(tiny=(2, 2), quick=(10, 3), full=(200, 12))
    notes = [
        f"{side}x{side} grids. Ends are {side} or more hops apart. Bounds are a little above the "
        "least that the linear relaxation admits. Trees are built on the clock.",
        f"Each row has {pairs} pairs for any path and {minimised} for minimize, which bounds all "
        "metrics but w1 and minimises that. Paths are checked; a refusal is checked against the "
        "paths seen between the same ends.",
        "For any path, decided is found or proved infeasible; for minimize, proved optimal.",
    ]
    any_path, best_path = [], []
    for metrics, (kind, noise) in product((2, 3), NOISES.items()):
        graph, family = (
            generate_grid(side, metrics=metrics, noise=noise),
            f"{metrics} metrics, {kind}",
        )
        by_pair = _generate_requests(graph, side, pairs)
        verdicts = _run_requests(graph, by_pair, minimize=False)
        any_path += _build_share_figures(f"any path, {family}", verdicts)
        best = _run_requests(graph, by_pair[:minimised], minimize=True)
        best_path += _build_share_figures(f"minimize, {family}", best)
        notes.append(
            f"{family}: any path {_format_counts(verdicts)}; minimize {_format_counts(best)}."
        )
    return Report(notes, any_path + best_path)


def _generate_requests(graph: Graph, side: int, pairs: int) -> list[list[Request]]:
    """For each pair of ends, a request per slack."""
    sparse, random = SparseGraph(graph), Random(1)
    by_pair = []
    for _ in range(pairs):
        ends = pick_distant_endpoints(side, random)
        edge, paths = find_boundary(sparse, *ends, random)
        bounds = [tuple(int(total * (1 + slack)) for total in edge) for slack in SLACKS]
        by_pair.append([Request(*ends, slack_bounds, tuple(paths)) for slack_bounds in bounds])
    return by_pair


def _run_requests(
    graph: Graph, by_pair: Sequence[Sequence[Request]], minimize: bool
) -> list[list[str]]:
    """Return the outcome of the request for each pair and slack."""
    network = from_document(graph.to_document())
    verdicts = []
    for requests in by_pair:
        row: list[str] = []
        seen = requests[0].primaries
        for request in requests:
            options = request.to_options(graph)
            options["budget_ms"] = BUDGET_MS
            if minimize:
                options["minimize"] = graph.metrics[0]
                del options["bounds"][graph.metrics[0]]
                request = replace(request, bounds=(MAX_WEIGHT * len(graph), *request.bounds[1:]))
            router = Router(network, precompute=False)
            start = perf_counter()
            answer = router.route(**options)
            is_late = perf_counter() - start > BUDGET_MS / 1000
            verdict: str = answer["status"]
            if verdict != "unknown":
                totals = check_answer(graph, replace(request, primaries=seen), answer)
                if totals and answer.get("optimal"):
                    _check_least(request, totals, seen)
                seen += (totals,) if totals else ()
            if verdict == "found" and minimize:
                verdict = "optimal" if answer["optimal"] else "unproved"
            row.append("late" if is_late and verdict not in ("unknown", "unproved") else verdict)
        verdicts.append(row)
    return verdicts


def _check_least(request: Request, totals: Weights, seen: Sequence[Weights]) -> None:
    for other in filter(request.is_within_bounds, seen):
        if other[0] < totals[0]:
            raise BenchError(f"{totals} is called optimal, but {other} also meets {request}")


def _build_share_figures(name: str, verdicts: Sequence[Sequence[str]]) -> list[Figure]:
    def compute_decided_percent(sample: Sequence[str]) -> float:
        return (
            100
            * sum(verdict in ("found", "infeasible", "optimal") for verdict in sample)
            / len(sample)
        )

    columns = zip(SLACKS, zip(*verdicts, strict=True), strict=True)
    return [
        Figure(
            name, "%", compute_decided_percent([verdict for row in verdicts for verdict in row])
        ),
        *(
            Figure(f"  bounds +{slack:.1%}", "%", compute_decided_percent(column))
            for slack, column in columns
        ),
    ]


def _format_counts(verdicts: Sequence[Sequence[str]]) -> str:
    counts = Counter(verdict for row in verdicts for verdict in row)
    return ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())
