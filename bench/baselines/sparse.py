"""A generated graph as a scipy sparse matrix."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench.errors import UnavailableError
from bench.workloads.graphs import Graph, Weights


class SparseGraph:
    def __init__(self, graph: Graph) -> None:
        try:
            from scipy.sparse import csgraph, csr_array
        except ImportError:
            raise UnavailableError("install scipy") from None
        self.dijkstra, self._array_type, self._graph = csgraph.dijkstra, csr_array, graph
        self.weights = np.array(list(graph.links.values()), np.float64)
        self._ends = tuple(np.array(list(graph.links), np.int32).T)

    def build_matrix(self, lengths: NDArray[np.float64]) -> Any:
        return self._array_type((lengths, self._ends), shape=(len(self._graph),) * 2)

    def find_least_totals(self, src: int, dst: int, factors: NDArray[np.float64]) -> Weights:
        """The totals of a path that is least in this weighted sum of the metrics."""
        matrix = self.build_matrix(self.weights @ factors)
        _, before = self.dijkstra(matrix, indices=src, return_predecessors=True)
        backwards = [dst]
        while backwards[-1] != src:
            backwards.append(int(before[backwards[-1]]))
        links = [self._graph.links[tail, head] for head, tail in pairwise(backwards)]
        return tuple(map(sum, zip(*links, strict=True)))
