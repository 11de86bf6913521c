"""Zheng, Korkmaz and Dou's NM_MCP in plain Python, step by step; see docs/design.md.

It finds paths under additive bounds, with or without objectives. `kernel="python"` selects it for
such queries, and the tests compare the kernel with it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from math import inf
from time import monotonic
from typing import NamedTuple

from heapdict import heapdict

from nmmcp.engine.query import (
    CHECK,
    EXACT,
    GAVE_UP,
    NM_MCP,
    OUT_OF_MEMORY,
    OUT_OF_TIME,
    PRIMARY,
    PROVED,
    ROUNDING,
    SEARCH,
    UNBOUNDED,
    Floats,
    Ints,
    Outcome,
    Query,
    Route,
)

_BYTES_PER_TREE_NODE = 48
_BYTES_PER_LABEL = 600
_STEPS_PER_DEADLINE_CHECK = 32
# Most searches for an optimal path end within this many labels, without an initial feasible path.
_INITIAL_LABEL_LIMIT = 500


class _DeadlineExceededError(Exception):
    pass


@dataclass(frozen=True, slots=True)
class _ShortestPathTree:
    """The shortest paths from every node to one root, in one metric."""

    distance: list[float]
    next_link: list[int]


def _create_cache_entry(root: int, metric: int) -> list[_ShortestPathTree]:
    """The entry stays empty until the tree is complete, so a timeout caches nothing."""
    return []


class ReferenceEngine:
    """A graph and its trees. An infinite weight means that the link is down or lacks the metric."""

    def __init__(
        self,
        node_count: int,
        src: Ints,
        dst: Ints,
        weights: Floats,
        no_transit: frozenset[int],
        tree_bytes: int,
        search_bytes: int,
    ) -> None:
        self.src: list[int] = src.tolist()
        self.dst: list[int] = dst.tolist()
        self.weights: list[list[float]] = weights.tolist()
        self.outgoing: list[list[int]] = [[] for _ in range(node_count)]
        self.incoming: list[list[int]] = [[] for _ in range(node_count)]
        for link, (tail, head) in enumerate(zip(self.src, self.dst, strict=True)):
            self.outgoing[tail].append(link)
            self.incoming[head].append(link)
        self.no_transit = no_transit
        self.max_labels = search_bytes // _BYTES_PER_LABEL
        self._metric_count: int = weights.shape[1]
        max_trees = tree_bytes // (_BYTES_PER_TREE_NODE * max(node_count, 1))
        self._get_cache_entry = lru_cache(max_trees)(_create_cache_entry)

    @staticmethod
    def supports(query: Query) -> bool:
        """Return whether additive upper bounds are the only constraints of `query`."""
        return not (
            query.filter or query.via or query.banned_links or query.banned_nodes or query.floors
        )

    def solve(self, query: Query, seconds: float, stop: bytearray) -> Outcome:
        """Answer `query`, unless `seconds` elapse or `stop[0]` is set first."""
        deadline = monotonic() + seconds
        step_count = 0

        def check_deadline() -> None:
            nonlocal step_count
            step_count += 1
            if step_count % _STEPS_PER_DEADLINE_CHECK == 0 and (stop[0] or monotonic() >= deadline):
                raise _DeadlineExceededError

        solver = _Solver(self, query, check_deadline)
        try:
            end, stage = solver.run()
        except _DeadlineExceededError:
            end = OUT_OF_TIME
            stage = SEARCH
        return end, stage, [self._build_route(solution.links) for solution in solver.front]

    def get_tree(
        self, root: int, metric: int, check_deadline: Callable[[], None]
    ) -> _ShortestPathTree:
        entry = self._get_cache_entry(root, metric)
        if not entry:
            entry.append(self._run_dijkstra(root, metric, check_deadline))
        return entry[0]

    def _run_dijkstra(
        self, root: int, metric: int, check_deadline: Callable[[], None]
    ) -> _ShortestPathTree:
        tree = _ShortestPathTree([inf] * len(self.incoming), [-1] * len(self.incoming))
        tree.distance[root] = 0.0
        queue = heapdict({root: (0.0, root)})
        while queue:
            check_deadline()
            node, (distance, _) = queue.popitem()
            if node in self.no_transit and node != root:
                continue
            for link in self.incoming[node]:
                tail = self.src[link]
                length = distance + self.weights[link][metric]
                if length < tree.distance[tail]:
                    tree.distance[tail] = length
                    tree.next_link[tail] = link
                    queue[tail] = (length, tail)
        return tree

    def _build_route(self, links: list[int]) -> Route:
        totals = [0.0] * self._metric_count
        for link in links:
            totals = [
                sum_ + weight for sum_, weight in zip(totals, self.weights[link], strict=True)
            ]
        return links, totals


@dataclass(eq=False, slots=True)
class _Label:
    """A path from the source to `node`. `length` is its priority in the queue."""

    node: int
    costs: list[float]
    length: float
    parent: _Label | None = None
    link: int = -1

    def trace_links(self) -> list[int]:
        links = []
        label = self
        while label.parent:
            links.append(label.link)
            label = label.parent
        return links[::-1]

    def dominates(self, other: _Label) -> bool:
        return all(map(float.__le__, self.costs, other.costs, strict=False))


class _Solution(NamedTuple):
    costs: list[float]
    links: list[int]


class _Solver:
    """The state of one query. A dimension is an index into `query.metrics`."""

    def __init__(
        self, engine: ReferenceEngine, query: Query, check_deadline: Callable[[], None]
    ) -> None:
        self.front: list[_Solution] = []
        self._engine = engine
        self._query = query
        self._check_deadline = check_deadline
        self._dimensions = range(len(query.metrics))
        self._bounded = [index for index in self._dimensions if query.limits[index] != UNBOUNDED]
        self._trees: list[_ShortestPathTree] = []
        self._scale = [0.0 for _ in self._dimensions]

    def run(self) -> tuple[int, int]:
        """Fill `front`. Return how the search ended, and the stage that decided it."""
        query = self._query
        if query.src == query.dst:
            self.front = [_Solution([], [])]
            return PROVED, PRIMARY

        self._trees = [
            self._engine.get_tree(query.dst, metric, self._check_deadline)
            for metric in query.metrics
        ]
        minima = [tree.distance[query.src] for tree in self._trees]
        if not self._is_within_limits(minima):
            return PROVED, CHECK
        for tree in self._trees:
            self._try_primary_path(tree, minima)
            if self._is_dominated_by_front(minima):
                return PROVED, PRIMARY
        # If all primary paths are equal in a metric, their spread is 0 and cannot be its scale.
        self._scale = [
            spread if spread > 1e-9 * minimum else minimum or 1.0
            for spread, minimum in zip(self._scale, minima, strict=True)
        ]

        is_heuristic = query.algorithm != EXACT
        is_optimizing = query.objectives and not is_heuristic
        if is_optimizing and self._run_nm_dijkstra(False, _INITIAL_LABEL_LIMIT) == PROVED:
            return PROVED, SEARCH
        # Find a feasible path first: it prunes the optimal search, and is the answer on a timeout.
        stage = PRIMARY if is_heuristic and self.front else SEARCH
        if not self.front and self._bounded and (len(minima) > 1 or is_heuristic):
            end = self._run_nm_dijkstra(stops_at_first_path=True)
            if not self.front or self._is_dominated_by_front(minima):
                return end, SEARCH
        if is_heuristic and self.front:
            return GAVE_UP, stage
        end = self._run_nm_dijkstra(stops_at_first_path=False)
        return PROVED if self._is_dominated_by_front(minima) else end, SEARCH

    def _try_primary_path(self, tree: _ShortestPathTree, minima: list[float]) -> None:
        links = []
        node = self._query.src
        while node != self._query.dst:
            links.append(tree.next_link[node])
            node = self._engine.dst[links[-1]]
        costs = self._sum_costs(links)
        for index in self._dimensions:
            self._scale[index] += costs[index] - minima[index] if costs[index] != inf else 0
        if self._is_within_limits(costs):
            self._add_to_front(_Solution(costs, links))

    def _run_nm_dijkstra(self, stops_at_first_path: bool, max_labels: float = inf) -> int:
        query = self._query
        max_labels = min(max_labels, self._engine.max_labels)
        label_count = 0
        start = _Label(query.src, [0.0 for _ in self._dimensions], -inf)
        labels_by_node: dict[int, list[_Label]] = {}
        queue = heapdict({start: (start.length, 0)})
        while queue:
            label, _ = queue.popitem()
            if self._is_dominated_by_front(self._add_look_ahead(label.costs, label.node)):
                continue
            for link in self._engine.outgoing[label.node]:
                self._check_deadline()
                if not (child := self._relax(label, link, stops_at_first_path)):
                    continue
                if child.node == query.dst:
                    links = child.trace_links()
                    self._add_to_front(_Solution(self._sum_costs(links), links))
                    if stops_at_first_path:
                        return PROVED
                elif self._insert_label(child, labels_by_node.setdefault(child.node, []), queue):
                    label_count += 1
                    # Ties go to the newest label, which is the deepest.
                    queue[child] = (child.length, -label_count)
            if label_count >= max_labels:
                return OUT_OF_MEMORY
        return PROVED if query.algorithm == EXACT else GAVE_UP

    def _relax(self, label: _Label, link: int, stops_at_first_path: bool) -> _Label | None:
        query = self._query
        node = self._engine.dst[link]
        if node == query.src or (node in self._engine.no_transit and node != query.dst):
            return None
        costs = self._add_link(label.costs, link)
        estimate = costs if query.algorithm == NM_MCP else self._add_look_ahead(costs, node)
        if not self._is_within_limits(estimate) or self._is_dominated_by_front(estimate):
            return None
        # With neither a bound nor an objective, the first metric orders the queue.
        minimized = range(0 if stops_at_first_path else max(query.objectives, 1))
        if stops_at_first_path:  # The paper's NM length, minus that of the bounds.
            length = max(
                (estimate[index] - query.limits[index]) / self._scale[index]
                for index in self._bounded
            )
        else:
            length = sum(estimate[index] / self._scale[index] for index in minimized)
        # A total that is neither bounded nor minimised must not affect dominance.
        costs = [
            cost if index in self._bounded or index in minimized else 0.0
            for index, cost in enumerate(costs)
        ]
        return _Label(node, costs, length, label, link)

    def _insert_label(self, new: _Label, node_labels: list[_Label], queue: heapdict) -> bool:
        """Add `new` to `node_labels` and remove those that it supersedes, unless it is rejected."""
        if self._query.algorithm == EXACT:
            if any(label.dominates(new) for label in node_labels):
                return False
            superseded = [label for label in node_labels if new.dominates(label)]
        else:  # The paper keeps one label per node: the shortest, until it is extended.
            if any(label not in queue or label.length <= new.length for label in node_labels):
                return False
            superseded = list(node_labels)
        for label in superseded:
            node_labels.remove(label)
            queue.pop(label, None)
        node_labels.append(new)
        return True

    def _add_look_ahead(self, costs: list[float], node: int) -> list[float]:
        """Add the minimum remaining cost from `node` to the destination in each dimension."""
        return [cost + tree.distance[node] for cost, tree in zip(costs, self._trees, strict=True)]

    def _add_link(self, costs: list[float], link: int) -> list[float]:
        weights = self._engine.weights[link]
        metrics = self._query.metrics
        return [cost + weights[metric] for cost, metric in zip(costs, metrics, strict=True)]

    def _sum_costs(self, links: list[int]) -> list[float]:
        return reduce(self._add_link, links, [0.0 for _ in self._dimensions])

    def _is_within_limits(self, costs: list[float]) -> bool:
        return all(cost <= limit for cost, limit in zip(costs, self._query.limits, strict=True))

    def _is_no_worse(self, costs: list[float], other: list[float]) -> bool:
        objectives = range(self._query.objectives)
        return all(costs[index] <= other[index] * ROUNDING for index in objectives)

    def _is_dominated_by_front(self, costs: list[float]) -> bool:
        """Without objectives, any solution in the front dominates."""
        return any(self._is_no_worse(solution.costs, costs) for solution in self.front)

    def _add_to_front(self, new: _Solution) -> None:
        if not self._is_dominated_by_front(new.costs):
            self.front = [old for old in self.front if not self._is_no_worse(new.costs, old.costs)]
            self.front.append(new)
