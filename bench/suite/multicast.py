"""The multitree planner against its paper's figures, against the plain search, and at scale."""

import os
from collections.abc import Sequence
from math import inf
from pathlib import Path
from random import Random
from statistics import mean
from time import monotonic

import numpy as np

from bench.errors import BenchError, UnavailableError
from bench.report import Figure, Report
from bench.size import Size
from nmmcp.engine.query import Floats
from nmmcp.formats import load
from nmmcp.multicast import MulticastPlan, plan_multicast
from nmmcp.multicast.evolution import evolve
from nmmcp.multicast.objectives import BANDWIDTH, NAMES, PEAK
from nmmcp.multicast.problem import MulticastProblem
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.planning import with_default_capacity
from nmmcp.planning.run import Run

# The paper's 256 kbit/s fill 16.7% of a link, so its "1.5 Mbit/s" is 1536 kbit/s.
NSF_CAPACITY = 1536e3
# The least of each column of its Table 1 that does not depend on delay.
PAPER_BEST = {
    "max-utilisation": (16.7, "%", 100),
    "total-hops": (15, "hops", 1),
    "mean-hops": (3.0, "hops", 1),
    "max-hops": (4, "hops", 1),
    "bandwidth": (4096, "kbit/s", 1e-3),
    "subflows": (2, "trees", 1),
}
_REFERENCE = 1.1
_EXAMPLE = Path(__file__).parents[2] / "examples" / "backbone.json"


def run(size: Size) -> Report:
    if size is Size.TINY:
        small = large = load(_EXAMPLE)
    elif data_directory := os.environ.get("NMMCP_DATA"):
        files = Path(data_directory, "sndlib", "native")
        small, large = load(files / "nobel-us.txt"), load(files / "germany50.txt")
    else:
        raise UnavailableError("set NMMCP_DATA to the directory of public networks")
    generations = size.pick(tiny=2, quick=120, full=120)
    nsf, flows = with_default_capacity(small, NSF_CAPACITY), _build_nsf_flows(small)
    first = plan_multicast(nsf, flows, generations=generations)
    notes = [
        "NSF: the paper's text has neither its link delays nor its numbering of the nodes. Delays "
        "here come from distance and nodes are numbered from west to east, so the receivers may "
        "differ from the paper's. The baseline is the best of its Table 1.",
        f"Least hop-variation: {_get_minimum(first, 'hop-variation'):g}, and 0 in the paper. "
        f"Proved optimal: {', '.join(first['proved'])}.",
        "Hypervolume: the share of a box that a front of up to 100 solutions dominates in all "
        f"eleven objectives, by sampling. The box runs from the best values to {_REFERENCE} of "
        "the way to the worst, over all fronts. The plain search gets the time that ours took.",
    ]
    figures = [
        Figure(f"NSF, least {name}", unit, _get_minimum(first, name) * scale, paper)
        for name, (paper, unit, scale) in PAPER_BEST.items()
    ]
    figures += _compare_with_plain_search(
        nsf, flows, size.pick(tiny=1, quick=3, full=10), generations
    )
    figures += _measure_large_network(large, size.pick(tiny=2, quick=20, full=20), generations)
    return Report(notes, figures)


def _build_nsf_flows(network: Network) -> list[Demand]:
    nodes = sorted(network.nodes, key=lambda node: network.nodes[node].lon or 0)
    return [
        Demand("f1", nodes[0], None, 256e3, (nodes[5], nodes[9])),
        Demand("f2", nodes[0], None, 512e3, (nodes[4], nodes[9], nodes[12])),
    ]


def _get_objective_points(plan: MulticastPlan) -> Floats:
    if plan["status"] != "found":
        raise BenchError(f"the flows were not all carried: {plan['warnings']}")
    return np.array([solution["objectives"] for solution in plan["solutions"]], np.float64)


def _get_minimum(plan: MulticastPlan, name: str) -> float:
    return float(_get_objective_points(plan)[:, NAMES.index(name)].min())


def _compare_with_plain_search(
    network: Network, flows: Sequence[Demand], seeds: int, generations: int
) -> list[Figure]:
    fronts, plain, seconds = [], [], []
    for seed in range(seeds):
        began = monotonic()
        fronts.append(
            _get_objective_points(
                plan_multicast(network, flows, generations=generations, seed=seed)
            )
        )
        seconds.append(monotonic() - began)
        problem = MulticastProblem(network, flows)
        archive = evolve(problem, Run(100, seed, monotonic() + seconds[-1]), 10**9)
        plain.append(np.array([member.objectives for member in archive.members]))
    volumes = _estimate_hypervolumes([*fronts, *plain])
    wins = sum(volumes[seed] > volumes[seeds + seed] for seed in range(seeds))
    return [
        Figure("NSF, time of a run", "s", mean(seconds)),
        Figure(
            f"NSF, hypervolume over {seeds} seeds",
            "of box",
            mean(volumes[:seeds]),
            mean(volumes[seeds:]),
        ),
        Figure("NSF, seeds on which ours is larger", "seeds", wins),
    ]


def _estimate_hypervolumes(fronts: list[Floats]) -> list[float]:
    all_points = np.concatenate(fronts)
    samples = np.random.default_rng(0).uniform(0, _REFERENCE, (len(NAMES), 100_000))
    samples = all_points.min(0)[:, None] + samples * np.ptp(all_points, axis=0)[:, None]
    volumes = []
    for front in fronts:
        dominated = np.zeros(samples.shape[1], np.bool_)
        for point in front:
            dominated |= (point[:, None] <= samples).all(0)
        volumes.append(float(dominated.mean()))
    return volumes


def _measure_large_network(network: Network, count: int, generations: int) -> list[Figure]:
    random, demands = Random(1), []
    for number in range(count):
        src, *receivers = random.sample(list(network.nodes), 11)
        demands.append(Demand(f"f{number}", src, None, random.uniform(2e8, 2e9), tuple(receivers)))
    began = monotonic()
    plan = plan_multicast(
        network, demands, default_capacity="10G", generations=generations, time_limit=3600
    )
    seconds, least = monotonic() - began, _get_objective_points(plan).min(0, initial=inf)
    name = f"{len(network.nodes)} nodes, {count} flows of 10 receivers"
    return [
        Figure(name, "s", seconds),
        Figure("  least max-utilisation", "%", 100 * least[PEAK]),
        Figure("  least bandwidth", "Gbit/s", least[BANDWIDTH] / 1e9),
        Figure("  objectives proved optimal", "of 11", len(plan["proved"])),
    ]
