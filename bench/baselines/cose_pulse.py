"""Runs cose_pulse.cpp."""

from collections.abc import Sequence
from typing import NamedTuple

from bench.baselines.native import format_problem, run_program
from bench.workloads.graphs import Graph
from bench.workloads.requests import Request
from bench.workloads.zoo import Srlgs

TIMEOUT_SECONDS = 0.1


class Pair(NamedTuple):
    seconds: float
    finished: bool
    costs: list[int]
    """The costs of the active and backup paths. Empty if there is no pair."""


def run_cose_pulse(graph: Graph, srlgs: Srlgs, requests: Sequence[Request]) -> list[Pair]:
    first_own_srlg = 1 + max(max(link_srlgs, default=0) for link_srlgs in srlgs.values())
    rows = ([*srlgs[ends], own_srlg] for own_srlg, ends in enumerate(graph.links, first_own_srlg))
    input_text = format_problem(graph, requests)
    input_text += "".join(" ".join(map(str, [len(row), *row, "\n"])) for row in rows)
    lines = run_program("cose_pulse", 2, [str(TIMEOUT_SECONDS)], input_text).splitlines()
    weights = list(graph.links.values())
    pairs = []
    for index in range(0, len(lines), 3):
        (seconds, finished), *paths = (line.split() for line in lines[index : index + 3])
        costs = [sum(weights[int(link)][0] for link in path) for path in paths if path]
        pairs.append(Pair(float(seconds), finished == "1", costs))
    return pairs
