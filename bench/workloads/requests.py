"""Seeded requests, with primary paths that are computed independently of the router."""

from dataclasses import dataclass
from heapq import heappop, heappush
from operator import add, le
from random import Random
from typing import Any

from bench.workloads.graphs import Graph, Weights, format_node_id

Pair = tuple[int, int, tuple[Weights, ...]]  # Two ends, and their primary paths' totals.


@dataclass(frozen=True)
class Request:
    src: int
    dst: int
    bounds: Weights
    primaries: tuple[Weights, ...]
    """For each metric, the totals of a path that is least in it."""

    def is_within_bounds(self, totals: Weights) -> bool:
        return all(map(le, totals, self.bounds, strict=False))

    @property
    def surely_feasible(self) -> bool:
        return any(map(self.is_within_bounds, self.primaries))

    def to_options(self, graph: Graph) -> dict[str, Any]:
        bounds = graph.to_metric_map(self.bounds)
        return {"src": format_node_id(self.src), "dst": format_node_id(self.dst), "bounds": bounds}


def generate_critical_requests(
    graph: Graph, count: int, *, per_source: int = 25, seed: int = 1
) -> list[Request]:
    """The NM_MCP paper's critical routing requests (CRR), between nodes two or more hops apart."""
    random = Random(seed)
    requests: list[Request] = []
    while len(requests) < count:
        for src, dst, primaries in pick_distant_pairs(graph, random, per_source):
            requests.append(Request(src, dst, draw_bounds(primaries, random), primaries))
    random.shuffle(requests)  # Consecutive requests from one source would raise cache hit rates.
    return requests[:count]


def pick_distant_pairs(graph: Graph, random: Random, count: int) -> list[Pair]:
    """One source, destinations two or more hops from it, and the totals of their primary paths."""
    src = random.randrange(len(graph))
    trees = [_compute_least_totals(graph, src, metric) for metric in range(len(graph.metrics))]
    far = [node for node in trees[0] if node != src and node not in graph.neighbours[src]]
    chosen = random.sample(far, min(count, len(far)))
    return [(src, dst, tuple(tree[dst] for tree in trees)) for dst in chosen]


def draw_bounds(primaries: tuple[Weights, ...], random: Random, *, loose: bool = False) -> Weights:
    """The paper's critical bounds (CRR), or its loose ones (LRR)."""
    lowest = max if loose else min
    # Weights are whole, so rounding a bound down changes no answer.
    return tuple(
        int(random.uniform(0.8 * lowest(totals), 1.2 * max(totals)))
        for totals in zip(*primaries, strict=True)
    )


def _compute_least_totals(graph: Graph, src: int, metric: int) -> dict[int, Weights]:
    """Dijkstra's algorithm in one metric, keeping the totals of all."""
    best = {src: (0,) * len(graph.metrics)}
    heap = [(0, src)]
    while heap:
        length, node = heappop(heap)
        if length > best[node][metric]:
            continue
        for head, weights in graph.neighbours[node].items():
            if head not in best or length + weights[metric] < best[head][metric]:
                best[head] = tuple(map(add, best[node], weights, strict=False))
                heappush(heap, (best[head][metric], head))
    return best
