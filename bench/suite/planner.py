"""The off-line planner against the LP bound, against the journal paper's MIP, and at scale."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from bench.baselines.plain_mip import PlainMip, Point
from bench.errors import BenchError
from bench.report import Figure, Report
from bench.size import Size
from bench.workloads.journal import MBIT, generate_instance
from nmmcp.formats import load, load_demands
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.planning import Plan, plan

# The multi-commodity flow bounds, to three places. The other networks have the planner's own.
KNOWN_BOUNDS = {"rf1755": 0.761, "rf3967": 0.679, "synth50": 0.687, "synth100": 0.572}
OTHER_NETWORKS = ("rf1221", "rf3257", "rf6461", "synth200", "rf1239")


def run(size: Size) -> Report:
    nodes = size.pick(tiny=6, quick=30, full=30)
    notes = [
        f"Journal protocol: {nodes} nodes of degree 4, all pairs, four services, two passes of "
        "10 points. The peer is the paper's MIP on 4 candidate paths, on the same HiGHS, and is "
        "timed without finding its candidates or building its model."
    ]
    figures = _compare_with_plain_mip(nodes)
    if size is not Size.TINY:
        figures += _measure_demand_scaling(nodes)
    names = size.pick(tiny=[], quick=[*KNOWN_BOUNDS], full=[*KNOWN_BOUNDS, *OTHER_NETWORKS])
    if data_directory := os.environ.get("NMMCP_DATA"):
        for name in names:
            figures += _compare_with_lp_bound(Path(data_directory, "repetita", "defo"), name)
    elif names:
        notes.append("The DEFO networks are left out, since NMMCP_DATA is not set.")
    return Report(notes, figures)


def _time_plan(network: Network, demands: Sequence[Demand], **options: Any) -> tuple[Plan, float]:
    start = perf_counter()
    result = plan(network, demands, **options)
    seconds = perf_counter() - start
    for solution in result["solutions"]:
        loads: Counter[str] = Counter()
        for route in solution["routes"]:
            loads.update(dict.fromkeys(route["links"], route["bandwidth"]))
        peak = max(load / (network.links[link].capacity or np.inf) for link, load in loads.items())
        carried = sum(route["bandwidth"] for route in solution["routes"])
        total_demand = sum(demand.bandwidth for demand in demands)
        if not np.allclose([peak, carried], [solution["max_utilisation"], total_demand]):
            raise BenchError("a plan's routes do not add up to its demands or its utilisation")
    return result, seconds


def _compare_with_plain_mip(nodes: int) -> list[Figure]:
    case = generate_instance(nodes)
    peer = PlainMip(
        case.get_capacities_mbit(), case.compute_costs(), case.build_trunks(), max_paths=4
    )
    start = perf_counter()
    baseline_front = peer.run_mcc()
    baseline_seconds = perf_counter() - start
    if not baseline_front:
        raise BenchError("the plain MIP found no plan")
    result, seconds = _time_plan(case.network, case.generate_demands(), split_services=True)
    front = [
        (solution["cost"] / MBIT, solution["load_cost"] / MBIT) for solution in result["solutions"]
    ]
    corner = (
        max(cost for cost, _ in baseline_front + front),
        max(phi for _, phi in baseline_front + front),
    )
    (least_cost, least_phi), (baseline_cost, baseline_phi) = (
        np.min(front, axis=0),
        np.min(baseline_front, axis=0),
    )
    volumes = _compute_hypervolume(front, corner), _compute_hypervolume(baseline_front, corner)
    return [
        Figure("mcc, fronts", "1/min", 60 / seconds, 60 / baseline_seconds),
        Figure("mcc, hypervolume of the front", "", *volumes),
        Figure("mcc, least cost", "", least_cost, baseline_cost),
        Figure("mcc, least load cost", "", least_phi, baseline_phi),
    ]


def _compute_hypervolume(front: list[Point], corner: Point) -> float:
    """The area that a front dominates up to just past the corner, as a share of all of it."""
    costs, load_costs = (np.array(sorted(front)) / corner).T
    return float(np.diff([*costs, 1.01]) @ (1.01 - np.minimum.accumulate(load_costs)))


def _measure_demand_scaling(nodes: int) -> list[Figure]:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        plain, tenfold = pool.map(_measure_time_and_memory, [nodes, nodes], [1, 10])
    return [
        Figure("mcc, 10x the demands against 1x: time", "s", tenfold[0], plain[0]),
        Figure("mcc, 10x the demands against 1x: peak RSS", "MiB", tenfold[1], plain[1]),
    ]


def _measure_time_and_memory(nodes: int, per_pair: int) -> tuple[float, float]:
    case = generate_instance(nodes)
    _, seconds = _time_plan(case.network, case.generate_demands(per_pair), split_services=True)
    # Not getrusage, whose peak a child inherits from its parent.
    (kib,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return seconds, int(kib) / 1024


def _compare_with_lp_bound(data_directory: Path, name: str) -> list[Figure]:
    network = load(data_directory / f"{name}.graph")
    demands = load_demands(next(data_directory.glob(f"{name}.demands*")), network).demands
    figures = []
    for max_paths in (4, 1):
        result, seconds = _time_plan(
            network, demands, method="min-utilisation", max_paths=max_paths
        )
        (solution,) = result["solutions"]
        peak, label = solution["max_utilisation"], f"{name}, {max_paths} path(s)"
        if solution["gap"] is None:
            raise BenchError(f"{label} has no bound")
        bound = KNOWN_BOUNDS.get(name, peak * (1 - solution["gap"]))
        figures += [
            Figure(f"{label}: peak against the bound", "", peak, bound),
            Figure(f"{label}: time", "s", seconds),
        ]
    return figures
