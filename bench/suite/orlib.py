"""The OR-Library's constrained shortest paths from cold, against Boost."""

from collections.abc import Callable
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any, get_args

from bench.baselines.boost_baseline import BoostBaseline, LookAhead, TimingMode, get_boost_version
from bench.checks import check_answer
from bench.errors import BenchError
from bench.report import Figure, Report
from bench.size import Size
from bench.timing import run_interleaved
from bench.workloads.orlib import COST, Instance, load_instances
from nmmcp import Network, Router, from_document

REPEATS = 9  # Each side gives its median, so that the start of a process does not count.

Times = tuple[float, float]  # Seconds spent building the graph, and solving.

# Our contender, the peer's, and whether building counts.
SERIES = {
    "Boost, again": ("again", ("none again", "timed again"), False),
    "Boost, first": ("first", ("none first", "timed first"), False),
    "Boost, built": ("first", ("none first", "timed first"), True),
}


def run(size: Size) -> Report:
    chosen = load_instances()[: size.pick(tiny=1, quick=8, full=None)]
    rounds = size.pick(tiny=1, quick=3, full=3)
    notes = [
        "Each side starts from its own graph in memory, with nothing computed. On the clock:",
        "  nmmcp  Router.route on a router without trees, so those that it needs are included",
        f"  Boost  {get_boost_version()}, tuned, the search alone or with its look-ahead trees, "
        "whichever is quicker",
        '"first" follows the building of the graph or router, and "again" the same request.',
        '"built" adds Router(network), and Boost\'s graph from a list of links.',
        f"Medians of {rounds} rounds. Answers are checked against the published optima.",
    ]
    figures: dict[str, list[Figure]] = {}
    for instance in chosen:
        times = _measure(instance, rounds)
        for series, (contender, peers, built) in SERIES.items():
            micros, *baseline_micros = (
                1e6 * median(built * building + solving for building, solving in times[solver])
                for solver in (contender, *peers)
            )
            figure = Figure(f"{instance.name}: {series}", "us", micros, min(baseline_micros))
            figures.setdefault(series, []).append(figure)
    ahead = (f"{name} {sum(f.score < 1 for f in rows)}" for name, rows in figures.items())
    notes.append(f"Instances of {len(chosen)} on which nmmcp is ahead: {'; '.join(ahead)}.")
    return Report(notes, [figure for rows in figures.values() for figure in rows])


def _measure(instance: Instance, rounds: int) -> dict[str, list[Times]]:
    network = from_document(instance.graph.to_document())
    boost = BoostBaseline(instance.graph, [instance.request] * REPEATS)
    contenders: dict[str, Callable[[], Times]] = {}
    for timing_mode in get_args(TimingMode):
        contenders[timing_mode] = partial(_time_nmmcp, instance, network, timing_mode)
        for ahead in "none", "timed":
            contenders[f"{ahead} {timing_mode}"] = partial(
                _time_boost, instance, boost, ahead, timing_mode
            )
    return run_interleaved(contenders, rounds)


def _time_nmmcp(instance: Instance, network: Network, timing_mode: TimingMode) -> Times:
    options = instance.request.to_options(instance.graph)
    options["minimize"] = COST
    del options["bounds"][COST]
    settings: dict[str, Any] = (
        {"tree_memory_mb": 0} if timing_mode == "again" else {}
    )  # No tree cache.
    building, solving = [], []
    for repeat in range(REPEATS):
        if timing_mode == "first" or repeat == 0:
            start = perf_counter()
            built = Router(network, precompute=False, **settings)
            building.append(perf_counter() - start)
            router = built  # The previous router's deallocation is not timed.
        start = perf_counter()
        answer = router.route(**options)
        solving.append(perf_counter() - start)
        totals = check_answer(instance.graph, instance.request, answer)
        _check_optimum(instance, "nmmcp", totals[0] if totals else None)
        if totals and not answer["optimal"]:
            raise BenchError(f"nmmcp did not prove the optimum of {instance.name}")
        del answer  # Deallocation is not timed.
    return median(building), median(solving)


def _time_boost(
    instance: Instance, boost: BoostBaseline, look_ahead: LookAhead, timing_mode: TimingMode
) -> Times:
    solved = boost.solve_singly("minimize", look_ahead, timing_mode)
    _check_optimum(instance, "Boost", solved.totals[0])
    return solved.building, solved.seconds


def _check_optimum(instance: Instance, solver: str, cost: int | None) -> None:
    if cost != instance.optimum:
        raise BenchError(f"{solver} gives {cost} for {instance.name}, and not {instance.optimum}")
