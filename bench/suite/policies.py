"""The method sr against a greedy choice of midpoints and the LP bound, and on ISP networks."""

import os
from dataclasses import replace
from pathlib import Path
from random import Random
from statistics import median
from time import process_time
from typing import Literal

from bench.baselines.greedy_midpoints import compute_greedy_peaks
from bench.errors import BenchError
from bench.report import Figure, Report
from bench.size import Size
from bench.suite.failures import add_summaries, assign_areas
from bench.workloads.isp import generate_isp, list_routers
from bench.workloads.journal import generate_instance
from nmmcp import from_document
from nmmcp.formats import load, load_demands
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.planning import Plan, plan
from nmmcp.planning.failures import analyse_failures

SMALL = ("zoo/Abilene", "zoo/Nsfnet", "zoo/Sprint", "zoo/AttMpls", "zoo/Geant2012")
LARGER = (
    *("zoo/Renater2010", "zoo/Bellcanada", "zoo/Surfnet", "zoo/Uninett2010", "zoo/Deltacom"),
    *("defo/synth50", "defo/synth100", "defo/rf3967", "defo/rf1755", "defo/rf1221"),
    *("defo/rf6461", "defo/rf3257", "defo/synth200", "defo/rf1239"),
)
_DEMANDS_PER_NODE = 10
# The median bit/s of a demand, by the tier of its smaller end.
_BANDWIDTHS = {"acc": 15e6, "agg": 150e6, "cor": 400e6}


def run(size: Size) -> Report:
    notes = ["The peer steers one demand at a time by one midpoint. We use up to 3 segments."]
    cases = {"a random network": _generate_case()}
    names = size.pick(tiny=(), quick=SMALL, full=SMALL + LARGER)
    if names and (data_directory := os.environ.get("NMMCP_DATA")):
        cases = {name: _read_case(Path(data_directory, "repetita", name)) for name in names}
    elif names:
        notes.append("REPETITA's networks are left out, since NMMCP_DATA is not set.")
    # Load the compiled search, so that no timing includes that.
    for survive in (None, "link"):
        plan(*_generate_isp_case(30), method="sr", survive=survive)
    rows = [_compare(name, *case) for name, case in cases.items()]
    peak_ratios, baseline_ratios = (
        [row[0].value for row in rows],
        [row[0].baseline or 0 for row in rows],
    )
    median_figure = Figure(
        "median peak over the bound", "", median(peak_ratios), median(baseline_ratios)
    )
    figures = [*(figure for row in rows for figure in row), median_figure]
    figures += _measure_isp(size.pick(tiny=30, quick=500, full=2000))
    figures += _measure_survival(size.pick(tiny=30, quick=100, full=500))
    return Report(notes, figures)


def _generate_isp_case(node_count: int) -> tuple[Network, list[Demand]]:
    """Return a network with SIDs, areas and summaries. Half its demands are within the core."""
    carrier = generate_isp(node_count)
    random = Random(1)
    endpoints = list_routers(carrier, "core", "agg", "acc"), list_routers(carrier, "core")
    demands = []
    for index in range(_DEMANDS_PER_NODE * node_count):
        src, dst = random.sample(endpoints[index % 2], 2)
        bandwidth = min(_BANDWIDTHS[src[:3]], _BANDWIDTHS[dst[:3]]) * random.lognormvariate(0, 0.8)
        demands.append(Demand(f"d{index}", src, dst, bandwidth))
    return from_document(add_summaries(assign_areas(carrier))), demands


def _measure_isp(node_count: int) -> list[Figure]:
    network, demands = _generate_isp_case(node_count)
    start = process_time()
    result = plan(network, demands, method="sr")
    seconds = process_time() - start
    return _list_isp_figures(f"ISP of {node_count} nodes", result, "max_utilisation", seconds)


def _measure_survival(node_count: int) -> list[Figure]:
    network, demands = _generate_isp_case(node_count)
    stage_starts: dict[str, float] = {}

    def record_stage(stage: str, _fraction: float) -> None:
        stage_starts.setdefault(stage, process_time() - start)

    start = process_time()
    result = plan(network, demands, method="sr", survive="link", workers=1, progress=record_stage)
    seconds = process_time() - start
    failures = analyse_failures(network, demands, result, kinds=["link"], workers=1)["failures"]
    worst_peak = max(failure["max_utilisation"] for failure in failures)
    if worst_peak > result["solutions"][result["chosen"]]["worst_utilisation"] * (1 + 1e-6):
        raise BenchError("the failure analysis finds a higher peak than the plan states")
    label = f"ISP of {node_count} nodes, survive link"
    setup_share = 100 * stage_starts["finding the lower bound"] / seconds
    return [
        *_list_isp_figures(label, result, "worst_utilisation", seconds),
        Figure(f"{label}, share of set-up", "%", setup_share),
    ]


def _list_isp_figures(
    label: str,
    result: Plan,
    peak_field: Literal["max_utilisation", "worst_utilisation"],
    seconds: float,
) -> list[Figure]:
    chosen = result["solutions"][result["chosen"]]
    return [
        Figure(
            f"{label}, peak against the IGP's",
            "",
            chosen[peak_field],
            result["baseline"][peak_field],
        ),
        Figure(f"{label}, lower bound", "", result["lower_bound"]),
        Figure(f"{label}, policies", "", chosen["lsps"]),
        Figure(f"{label}, processor time", "s", seconds),
    ]


def _generate_case() -> tuple[Network, list[Demand]]:
    case = generate_instance(6)
    links = {k: replace(v, metrics={"igp": 1}) for k, v in case.network.links.items()}
    return replace(case.network, links=links), [*case.generate_demands()]


def _read_case(stem: Path) -> tuple[Network, list[Demand]]:
    network = load(stem.with_suffix(".graph"))
    (demands,) = stem.parent.glob(f"{stem.name}.demands*")
    return network, [*load_demands(demands, network).demands]


def _compare(name: str, network: Network, demands: list[Demand]) -> list[Figure]:
    start = process_time()
    result = plan(network, demands, method="sr")
    seconds, peaks = process_time() - start, compute_greedy_peaks(network, demands)
    if abs(result["baseline"]["max_utilisation"] / peaks[0] - 1) > 1e-5:
        raise BenchError(f"{name}: the peer finds another peak on the IGP")
    front = [(solution["lsps"], solution["max_utilisation"]) for solution in result["solutions"]]
    bound, worst = result["lower_bound"], max(k / peaks[min(n, len(peaks) - 1)] for n, k in front)
    needed = next((count for count, peak in front if peak <= peaks[-1] * 1.001), len(demands))
    enough = next(count for count, peak in enumerate(peaks) if peak <= peaks[-1] * 1.001)
    return [
        Figure(f"{name}, peak over the bound", "", front[-1][1] / bound, peaks[-1] / bound),
        Figure(f"{name}, policies for the peer's peak", "", needed, enough or None),
        Figure(f"{name}, most above the peer at equal policies", "%", max(100 * (worst - 1), 0)),
        Figure(f"{name}, processor time", "s", seconds),
    ]
