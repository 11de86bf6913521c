"""Finds the best loop-free path through waypoints in any order.

A depth-first branch and bound extends a prefix of the order. Its lower bound in each metric is the
best prefix path's total, plus the least total of the remaining legs if they could cross each other
(the Held-Karp recurrence). The request's own search then evaluates each complete order.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import permutations
from math import inf

import numpy as np

from nmmcp.engine.budget import Budget
from nmmcp.engine.query import OUT_OF_TIME, PROVED, SEARCH, UNBOUNDED, Floats, Query
from nmmcp.routing.request import Request
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.search import SearchResult

# A lower bound sums the weights in another order than a search does.
_TOLERANCE = 1 + 1e-10
# The parts of the remaining budget for one search, so that a hard order does not block the others.
_BOUND_BUDGET_FRACTION = 0.1
_ORDER_BUDGET_FRACTION = 0.5


class OrderSearch:
    """Waypoints are known by their index in `query.via`, and sets of them by a bit mask."""

    def __init__(
        self,
        snapshot: Snapshot,
        request: Request,
        search: Callable[[Snapshot, Request, Budget], SearchResult],
        budget: Budget,
    ) -> None:
        """`search` answers a request whose waypoints are in order."""
        self._snapshot = snapshot
        self._request = request
        self._search = search
        self._budget = budget
        self._query = request.query._replace(floors=())
        self._terminals = [*self._query.via, self._query.src, self._query.dst]
        self._source_index = len(self._query.via)
        self._limits = np.array(
            [min(limit * _TOLERANCE, UNBOUNDED) for limit in self._query.limits]
        )
        """Once a path is known, the first limit admits only better ones."""
        self._end = PROVED
        self._best = SearchResult.from_end(PROVED)

    def run(self) -> SearchResult:
        query = self._query
        # One impassable waypoint would otherwise be found again after every prefix.
        if all(
            self._compute_minimum(query._replace(via=[node], objectives=0)) < inf
            for node in query.via
        ):
            self._legs = self._compute_legs()
            self._remainders = self._compute_remainders()
            self._extend([], (1 << len(query.via)) - 1, np.zeros(len(query.metrics)))
        no_list = self._best.no_list if self._end == PROVED else None
        return self._best._replace(outcome=(self._end, SEARCH, self._best.routes), no_list=no_list)

    def _compute_minimum(self, query: Query) -> float:
        """Return a lower bound on the first metric, which is infinite if there is no path."""
        seconds = self._budget.get_remaining_seconds() * _BOUND_BUDGET_FRACTION
        end, _, routes = self._snapshot.engine.solve(query, seconds, self._budget.stop)
        if end != PROVED:
            return 0.0
        if not routes:
            return inf
        return routes[0][1][query.metrics[0]] if query.objectives else 0.0

    def _build_partial_query(self, nodes: Sequence[int]) -> Query:
        """Return the query for a path through `nodes` that has no other terminal."""
        others = (node for node in self._terminals if node not in nodes)
        return self._query._replace(
            src=nodes[0],
            dst=nodes[-1],
            via=nodes[1:-1],
            banned_nodes=[*self._query.banned_nodes, *others],
        )

    def _compute_legs(self) -> Floats:
        """Return the least totals, by the indexes of two terminals and of a metric."""
        query = self._query
        terminals = self._terminals
        legs = np.zeros((len(terminals), len(terminals), len(query.metrics)))
        for start, end in permutations(range(len(terminals)), 2):
            if terminals[start] == query.dst or terminals[end] == query.src:
                continue
            leg = self._build_partial_query([terminals[start], terminals[end]])
            for index, metric in enumerate(query.metrics):
                if index == 0 or query.limits[index] < UNBOUNDED:
                    legs[start, end, index] = self._compute_minimum(
                        leg._replace(metrics=[metric], limits=[UNBOUNDED], objectives=1)
                    )
        return legs

    def _compute_remainders(self) -> Floats:
        """Return the least totals to the destination, by unvisited set, start and metric."""
        waypoint_count = len(self._query.via)
        masks = np.arange(1 << waypoint_count)
        sizes = np.bitwise_count(masks)
        remainders = np.full((len(masks), *self._legs.shape[1:]), inf)
        remainders[0] = self._legs[:, -1]
        for size in range(1, waypoint_count):
            for index in range(waypoint_count):
                selected = masks[(sizes == size) & (masks >> index & 1 == 1)]
                totals = self._legs[:, index] + remainders[selected ^ 1 << index, index, None]
                remainders[selected] = np.minimum(remainders[selected], totals)
        return remainders

    def _extend(self, prefix: list[int], unvisited: int, prefix_totals: Floats) -> None:
        """Try every order that starts with `prefix`, whose totals are at least `prefix_totals`."""
        legs = self._legs[prefix[-1] if prefix else self._source_index]
        remainders = {
            index: self._remainders[unvisited ^ 1 << index, index]
            for index in range(len(self._query.via))
            if unvisited >> index & 1
        }
        for index in sorted(remainders, key=lambda index: legs[index, 0] + remainders[index][0]):
            totals = prefix_totals + legs[index]
            if (totals + remainders[index] > self._limits).any():
                continue
            if self._budget.get_remaining_seconds() <= 0:
                self._end = OUT_OF_TIME
                return
            order = [*prefix, index]
            nodes = [self._query.src, *map(self._terminals.__getitem__, order)]
            if len(remainders) == 1:
                self._evaluate_order(nodes[1:])
                continue
            limits = (self._limits - remainders[index]).tolist()
            minimum = self._compute_minimum(
                self._build_partial_query(nodes)._replace(limits=limits)
            )
            if minimum < inf:
                totals[0] = max(totals[0], minimum)
                self._extend(order, unvisited ^ 1 << index, totals)

    def _evaluate_order(self, via: list[int]) -> None:
        # The request does not get the cap on its objective, which would bind every ECMP branch.
        capped_query = self._query._replace(via=via, limits=self._limits.tolist())
        if self._best.routes and self._compute_minimum(capped_query) == inf:
            return
        query = self._request.query._replace(via=via)
        seconds = self._budget.get_remaining_seconds() * _ORDER_BUDGET_FRACTION
        result = self._search(
            self._snapshot,
            replace(self._request, query=query, has_unordered_via=False),
            self._budget.limit_to(seconds),
        )
        self._end = self._end or result.end
        if not result.routes:
            if not (self._best.routes or self._best.no_list):
                self._best = result
        elif (cost := result.routes[0][1][query.metrics[0]]) <= self._limits[0]:
            self._best = result
            if query.objectives and cost > 0:
                self._limits[0] = cost / _TOLERANCE
            else:  # No path is better, even in an order whose search timed out.
                self._limits[0] = -1.0
                self._end = PROVED
