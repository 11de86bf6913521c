"""Finds each flow's cheapest admissible path at given link prices, using the routing engine."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np
from numpy.typing import NDArray

from nmmcp.engine._compiled import Engine
from nmmcp.engine.query import PROVED, UNBOUNDED, Floats, Ints, Mask, Query
from nmmcp.routing.snapshot import Snapshot

type LinkPath = tuple[int, ...]
type Indices = NDArray[np.intp]
type Candidates = dict[int, list[LinkPath]]
"""The candidate paths, by flow index."""

# The timeout of one search. Almost all take microseconds.
_SEARCH_TIMEOUT_SECONDS = 0.25


@dataclass(frozen=True)
class PathResults:
    """One path for each requested flow, in request order."""

    price: Floats
    """Infinite where there is no path."""
    lower_bound: Floats
    """A lower bound on the price. It is below `price` only if the search reached a limit."""
    _links: Ints
    _start: Indices
    _end: Indices

    def get_paths(self, rows: Indices | slice = slice(None)) -> list[LinkPath]:
        ranges = zip(self._start[rows].tolist(), self._end[rows].tolist(), strict=True)
        return [tuple(self._links[start:end].tolist()) for start, end in ranges]


class Pathfinder:
    """`limits` has a row per flow and a column for each of the snapshot's `metrics`."""

    def __init__(
        self,
        snapshot: Snapshot,
        usable: Mask,
        endpoints: tuple[Ints, Ints],
        metrics: Sequence[int],
        limits: Floats,
    ) -> None:
        self._snapshot = snapshot
        self._usable = usable
        self._limits = limits
        self._src, self._dst = endpoints
        self._weights = np.where(usable[:, None], snapshot.weights[:, metrics], inf)
        # Flows that bound the same metrics form a group, which is solved in one engine call.
        self._bounded, groups = np.unique(limits < inf, axis=0, return_inverse=True)
        self._groups = groups.reshape(-1)

    def get_hop_limit(self, flow: int) -> float:
        return float(self._limits[flow, -1])

    def find_cheapest_paths(
        self, prices: Floats, flows: Indices | None = None, bounds: bool = True
    ) -> PathResults:
        """Search for `flows`, by default all. A link with an infinite price is excluded.

        The engine builds one shortest-path tree per destination, and runs a constrained search only
        for flows whose bounds the tree's path violates.
        """
        snapshot = self._snapshot
        flows = np.arange(len(self._src)) if flows is None else flows
        weights = np.column_stack([np.where(self._usable, prices, inf), self._weights])
        engine = Engine(
            len(snapshot.node_ids),
            snapshot.src,
            snapshot.dst,
            np.ascontiguousarray(weights),
            snapshot.settings.get_bytes("tree_memory_mb"),
            snapshot.settings.get_bytes("search_memory_mb"),
        )
        if snapshot.no_transit:
            engine = engine.copy_without_transit([*snapshot.no_transit])
        price = np.full(len(flows), inf)
        lower_bound = np.zeros(len(flows))
        start, end = np.zeros((2, len(flows)), np.intp)
        links = np.zeros(0, np.int32)
        groups = self._groups[flows]
        for group in set(groups.tolist()):
            rows = np.flatnonzero(groups == group)
            rows = rows[np.argsort(self._dst[flows[rows]], kind="stable")]
            group_flows = flows[rows]
            columns = np.flatnonzero(self._bounded[group] & bounds)
            limits = np.full((len(rows), 1 + len(columns)), UNBOUNDED)
            limits[:, 1:] = self._limits[group_flows][:, columns]
            pattern = Query(0, 0, [0, *(columns + 1).tolist()], limits[0].tolist(), objectives=1)
            statuses, lengths, group_links, path_totals = engine.solve_many(
                pattern,
                self._src[group_flows],
                self._dst[group_flows],
                limits,
                _SEARCH_TIMEOUT_SECONDS,
            )
            price[rows] = np.where(lengths < 0, inf, path_totals.reshape(len(rows), -1)[:, 0])
            lower_bound[rows] = np.where(statuses == PROVED, price[rows], 0)
            lengths = np.maximum(lengths, 0)
            end[rows] = len(links) + lengths.cumsum()
            start[rows] = end[rows] - lengths
            links = np.concatenate([links, group_links])
        return PathResults(price, lower_bound, links, start, end)

    def enumerate_paths(self, max_paths: int) -> list[list[LinkPath]] | None:
        """Return each flow's admissible loop-free paths, or None if they exceed `max_paths`."""
        outgoing: list[list[int]] = [[] for _ in self._snapshot.node_ids]
        for link in np.flatnonzero(self._usable).tolist():
            outgoing[self._snapshot.src[link]].append(link)
        paths: list[list[LinkPath]] = []
        remaining_steps = 50 * max_paths  # Also limit the work spent on dead ends.
        for flow in range(len(self._src)):
            paths.append([])
            for links, arrived in self._iter_partial_paths(flow, outgoing):
                if arrived:
                    paths[-1].append(links)
                max_paths = max_paths - arrived
                remaining_steps = remaining_steps - 1
                if max_paths < 0 or remaining_steps < 0:
                    return None
        return paths

    def _iter_partial_paths(
        self, flow: int, outgoing: list[list[int]]
    ) -> Iterator[tuple[LinkPath, bool]]:
        stack: list[tuple[LinkPath, LinkPath]] = [((), (int(self._src[flow]),))]
        while stack:
            links, nodes = stack.pop()
            if (self._weights[list(links)].sum(axis=0) > self._limits[flow]).any():
                continue
            arrived = nodes[-1] == int(self._dst[flow])
            yield links, arrived
            is_terminal = arrived or (links and nodes[-1] in self._snapshot.no_transit)
            for link in () if is_terminal else outgoing[nodes[-1]]:
                if (head := int(self._snapshot.dst[link])) not in nodes:
                    stack.append(((*links, link), (*nodes, head)))
