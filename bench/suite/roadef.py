"""`nmmcp plan --schedule` on the ROADEF 2026 instances, against the best published results."""

import argparse
import json
import os
import re
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

import msgspec

from bench.errors import BenchError, UnavailableError
from bench.evaluator import compare_load_vectors, evaluate_plan
from bench.report import Figure, Report, render_report
from bench.size import Size
from bench.workloads.roadef import (
    Instance,
    convert_instance,
    generate_instance,
    list_instances,
    load_best_known,
    load_instance,
)

_TOP_COUNT = 20
_MEMORY_POLL_SECONDS = 0.1
_HEADER = (
    f"{'instance':9}{'peak':>10}{'bound':>10}{'gap':>8}{'s':>6}{'MiB':>6}"
    f"{'best':>10}{'peak/best':>10}{'top 20':>8}  lexicographically"
)


class Result(msgspec.Struct, frozen=True):
    name: str
    loads: list[float]
    """The utilisations in descending order."""
    best_known_loads: list[float]
    """Empty if none are published."""
    lower_bound: float
    seconds: float
    peak_mib: float

    @property
    def gap(self) -> float:
        return max(1 - self.lower_bound / self.loads[0], 0)

    @property
    def peak_ratio(self) -> float:
        return self.loads[0] / self.best_known_loads[0]

    @property
    def top_sum_ratio(self) -> float:
        return sum(self.loads[:_TOP_COUNT]) / sum(self.best_known_loads[:_TOP_COUNT])


def run(size: Size) -> Report:
    if size is Size.TINY:
        results = [_solve_instance("generated", generate_instance(8), [], seconds=2, seed=1)]
    elif size is Size.QUICK:
        results = _solve_instances(["setA-0[1-6]", "setB-01"], seconds=10)
    else:
        results = _solve_instances(["*"], seconds=60)
    notes = [_HEADER, *map(_format_row, results)]
    return Report(notes, _summarise_results(results))


def _solve_instances(
    patterns: Sequence[str],
    seconds: float,
    seed: int | None = None,
    on_result: Callable[[Result], None] = lambda result: None,
) -> list[Result]:
    directory = Path(os.environ.get("NMMCP_DATA", ""), "roadef")
    if not (names := list_instances(directory)):
        raise UnavailableError("$NMMCP_DATA/roadef has no instances")
    best_known = load_best_known(directory)
    results = []
    for name in names:
        if any(fnmatch(name, pattern) for pattern in patterns):
            instance = load_instance(directory, name)
            results.append(_solve_instance(name, instance, best_known.get(name, []), seconds, seed))
            on_result(results[-1])
    if not results:
        raise BenchError(f"no instance matches {' '.join(patterns)}")
    return results


def _solve_instance(
    name: str, instance: Instance, best_known_loads: list[float], seconds: float, seed: int | None
) -> Result:
    documents = convert_instance(instance, seed)
    with TemporaryDirectory() as directory_name:
        directory = Path(directory_name)
        for kind in ("topology", "demands", "schedule"):
            (directory / f"{kind}.json").write_text(json.dumps(getattr(documents, kind)))
        command = [
            *(str(Path(sys.executable).with_name("nmmcp")), "plan", "topology.json"),
            *("--demands=demands.json", "--schedule=schedule.json", "--json"),
            *("--method=sr", "--segment-types=node", f"--time-limit={seconds}"),
            f"--max-segments={instance.scenario['max_segments']}",
        ]
        start = perf_counter()
        with (
            (directory / "plan.json").open("w") as output,
            subprocess.Popen(command, cwd=directory, stdout=output) as process,
        ):
            peak_mib = _measure_peak_mib(process)
        elapsed_seconds = perf_counter() - start
        # The exit status is also non-zero for a valid plan that overloads a link.
        if not (text := (directory / "plan.json").read_text()) or "solutions" not in text:
            raise BenchError(f"{name}: nmmcp plan exited with status {process.returncode}: {text}")
    plan = json.loads(text)
    periods = plan["solutions"][plan["chosen"]]["periods"]
    try:
        loads = evaluate_plan(instance, documents.identifiers, periods).tolist()
    except BenchError as error:
        raise BenchError(f"{name}: {error}") from None
    lower_bound = plan.get("lower_bound", 0)
    if lower_bound > min(loads[:1] + best_known_loads[:1]) + 2e-6:
        raise BenchError(f"{name}: lower_bound {lower_bound} exceeds the peak of a valid plan")
    return Result(name, loads, best_known_loads, lower_bound, elapsed_seconds, peak_mib)


def _measure_peak_mib(process: subprocess.Popen[bytes]) -> float:
    """Wait for `process`, and return the highest sum of peak RSS over its process tree."""
    peak_kib = 0
    while process.returncode is None:
        peak_kib = max(peak_kib, _read_tree_peak_kib(process.pid))
        with suppress(subprocess.TimeoutExpired):
            process.wait(_MEMORY_POLL_SECONDS)
    return peak_kib / 1024


def _read_tree_peak_kib(pid: int) -> int:
    directory = Path(f"/proc/{pid}")
    total = 0
    with suppress(FileNotFoundError, ProcessLookupError):
        total += sum(map(int, re.findall(r"VmHWM:\s*(\d+)", (directory / "status").read_text())))
        for path in directory.glob("task/*/children"):
            total += sum(_read_tree_peak_kib(int(child)) for child in path.read_text().split())
    return total


def _format_row(result: Result) -> str:
    row = (
        f"{result.name:9}{result.loads[0]:10.6f}{result.lower_bound:10.6f}{result.gap:8.2%}"
        f"{result.seconds:6.1f}{result.peak_mib:6.0f}"
    )
    if not result.best_known_loads:
        return row
    comparison = compare_load_vectors(result.loads, result.best_known_loads)
    verdict = {-1: "better", 0: "equal", 1: "worse"}[comparison.sign]
    return (
        f"{row}{result.best_known_loads[0]:10.6f}{result.peak_ratio:10.4f}"
        f"{result.top_sum_ratio:8.4f}  {verdict}"
        + (f" at rank {comparison.rank}" if comparison.rank else "")
    )


def _summarise_results(results: Sequence[Result]) -> list[Figure]:
    figures = [
        Figure("longest wall time", "s", max(result.seconds for result in results)),
        Figure("highest peak RSS", "MiB", max(result.peak_mib for result in results)),
        Figure("median gap to the bound", "%", 100 * median(result.gap for result in results)),
    ]
    if not (published := [result for result in results if result.best_known_loads]):
        return figures
    signs = [
        compare_load_vectors(result.loads, result.best_known_loads).sign for result in published
    ]
    counts = {
        "peak within 0.1% of the best": sum(result.peak_ratio <= 1.001 for result in published),
        "peak within 3% of the best": sum(result.peak_ratio <= 1.03 for result in published),
        "lexicographically equal or better": sum(sign <= 0 for sign in signs),
    }
    excess = median(result.top_sum_ratio for result in published) - 1
    return [
        *figures,
        *(Figure(label, f"of {len(published)}", count) for label, count in counts.items()),
        Figure("20 highest loads, median excess over the best", "%", 100 * excess),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.suite.roadef", description=__doc__)
    parser.add_argument("patterns", metavar="NAME", nargs="*", help="such as setA-01 or 'setB-*'")
    parser.add_argument("--seconds", type=float, default=60, help="the time limit of each plan")
    parser.add_argument("--seed", type=int, help="shuffle the ids and order with this seed")
    flags = parser.parse_args()
    print(_HEADER)
    try:
        results = _solve_instances(
            flags.patterns or ["*"],
            flags.seconds,
            flags.seed,
            lambda result: print(_format_row(result), flush=True),
        )
    except (BenchError, UnavailableError) as error:
        sys.exit(str(error))
    print(render_report(Report([], _summarise_results(results))))


if __name__ == "__main__":
    main()
