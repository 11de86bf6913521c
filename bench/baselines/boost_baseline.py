"""Runs Boost's r_c_shortest_paths: boost_baseline.cpp, and boost_untuned.cpp."""

import subprocess
from collections.abc import Sequence
from functools import cache
from typing import Literal, NamedTuple

from bench.baselines.native import format_problem, require_compiler, run_program
from bench.errors import UnavailableError
from bench.workloads.graphs import Graph
from bench.workloads.requests import Request

LookAhead = Literal["none", "given", "timed"]
TimingMode = Literal["first", "again"]


class BoostResult(NamedTuple):
    building: float
    """Seconds spent making Boost's graph from a list of links."""
    seconds: float
    totals: list[int | None]
    """Each path's total in the first metric."""


@cache
def get_boost_version() -> str:
    require_compiler()
    probe = (
        "#include <boost/graph/r_c_shortest_paths.hpp>\n"
        "#include <boost/version.hpp>\n"
        "BOOST_LIB_VERSION\n"
    )
    process = subprocess.run(
        ["g++", "-E", "-xc++", "-"], input=probe, capture_output=True, text=True
    )
    if process.returncode:
        raise UnavailableError("the Boost Graph Library is not installed (libboost-graph-dev)")
    return process.stdout.split()[-1].strip('"').replace("_", ".")


class BoostBaseline:
    def __init__(self, graph: Graph, requests: Sequence[Request]) -> None:
        self.version = get_boost_version()
        self._metrics, self._problem = len(graph.metrics), format_problem(graph, requests)

    def solve(self, order: str, look_ahead: LookAhead) -> BoostResult:
        return self._run("boost_baseline", order, look_ahead)

    def solve_singly(
        self, order: str, look_ahead: LookAhead, timing_mode: TimingMode
    ) -> BoostResult:
        """Time each request separately. The result has the median time."""
        return self._run("boost_baseline", order, look_ahead, timing_mode)

    def solve_untuned(self) -> BoostResult:
        return self._run("boost_untuned")

    def _run(self, name: str, *arguments: str) -> BoostResult:
        building, seconds, *rest = run_program(
            name, self._metrics, arguments, self._problem
        ).split()
        totals = [None if total == "-1" else int(total) for total in rest]
        return BoostResult(float(building), float(seconds), totals)
