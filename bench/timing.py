"""Measures contenders alternately, so that changes in the machine's speed affect all equally."""

from collections.abc import Callable, Mapping, Sequence
from math import ceil
from statistics import median
from time import perf_counter


def run_interleaved[T](
    contenders: Mapping[str, Callable[[], T]], rounds: int
) -> dict[str, list[T]]:
    """Each contender's results. Every other round runs backwards, so that none is always first."""
    results: dict[str, list[T]] = {name: [] for name in contenders}
    order = list(contenders)
    for _ in range(rounds):
        for name in order:
            results[name].append(contenders[name]())
        order.reverse()
    return results


def measure_medians(contenders: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    return {name: median(results) for name, results in run_interleaved(contenders, rounds).items()}


def time_call(work: Callable[[], object]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start


def compute_percentile(samples: Sequence[float], percent: float) -> float:
    return sorted(samples)[ceil(len(samples) * percent / 100) - 1]
