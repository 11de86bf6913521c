"""Congestion mitigation on the Abilene and GÉANT traces, and the time of a round."""

from collections.abc import Iterator
from dataclasses import replace
from random import Random
from time import process_time

import numpy as np

from bench.baselines.reactive_midpoints import replay_baseline
from bench.errors import BenchError
from bench.replay import Telemetry, replay_trace
from bench.report import Figure, Report
from bench.size import Size
from bench.workloads.isp import generate_isp, list_routers
from bench.workloads.traces import Trace, load_abilene, load_geant
from nmmcp import from_document
from nmmcp.traffic.decisions import InstalledPolicy, Measurement
from nmmcp.traffic.estimation import Configuration
from nmmcp.traffic.mitigation import CongestionController
from nmmcp.traffic.routes import Routes

_TELEMETRY = {
    "link counters": Telemetry(),
    "link and policy counters": Telemetry(has_policy_counters=True),
    "matrix": Telemetry(has_matrix=True),
    "link counters, 5% noise": Telemetry(noise=0.05),
    "link counters, 10% lost": Telemetry(loss=0.1),
    "link counters, 2 intervals late": Telemetry(delay=2),
}
_DEMANDS_PER_NODE = 10
_PEAK = 0.95


def run(size: Size) -> Report:
    abilene = load_abilene()
    geant = load_geant()
    first_days = [abilene.select_days(0, 2), geant.select_days(0, 3)]
    other_days = [abilene.select_days(4, 3), geant.select_days(4, 3)]
    held_out_days = [abilene.select_days(2, 2), geant.select_days(3, 1)]
    shortened = [replace(first_days[1], matrices=first_days[1].matrices[:12])]
    figures = [*_compare_replays("first days", shortened if size is Size.TINY else first_days)]
    if size is Size.FULL:
        figures += _compare_replays("last days", other_days)
        figures += _compare_replays("held-out days", held_out_days)
    figures += _time_rounds(size.pick(tiny=30, quick=1000, full=1000))
    notes = [
        "The IGP is congested in half of the intervals. The baseline has the exact matrix.",
        "Its target is 70%, but 80% for the congested intervals where nmmcp has only counters.",
    ]
    return Report(notes, figures)


def _compare_replays(title: str, traces: list[Trace]) -> Iterator[Figure]:
    baselines = {
        target: [replay_baseline(trace, target) for trace in traces] for target in (0.7, 0.8)
    }
    for name, telemetry in _TELEMETRY.items():
        outcomes = [replay_trace(trace, telemetry) for trace in traces]
        for unit, field in {
            "congested intervals": "congested_count",
            "changes": "change_count",
            "undone changes": "undo_count",
            "other reversals": "reversal_count",
        }.items():
            count = sum(getattr(outcome, field) for outcome in outcomes)
            target = 0.8 if field == "congested_count" and not telemetry.has_matrix else 0.7
            baseline = sum(getattr(outcome, field) for outcome in baselines[target])
            yield Figure(f"{title}, {name}", unit, count, baseline or None)


def _time_rounds(node_count: int) -> Iterator[Figure]:
    """Time a sample and a decision, first with a new topology and then with a known one."""
    carrier = generate_isp(node_count)
    network = from_document(carrier.to_document())
    routers = list_routers(carrier, "core", "agg")
    random = Random(1)
    demands = {
        (ends[0], ends[1]): random.lognormvariate(0, 1.5)
        for _ in range(_DEMANDS_PER_NODE * node_count)
        for ends in [random.sample(routers, 2)]
    }
    routes = Routes(network)
    pairs = np.array([routes.find_pair(*nodes) for nodes in demands])
    load = routes.compute_igp_load(pairs, np.array([*demands.values()]))
    scale = _PEAK / (load / routes.capacity).max()
    link_rates = dict(zip(routes.link_ids, (load * scale).tolist(), strict=True))
    matrix = {nodes: rate * scale for nodes, rate in demands.items()}
    for name, demand_rates in {"link counters": None, "matrix": matrix}.items():
        controller = CongestionController()
        controller.set_network(network, [])
        for time, title in enumerate(["first round", "later round"]):
            start = process_time()
            controller.add_measurement(
                Measurement(time=60.0 * time, link_rates=link_rates, demand_rates=demand_rates)
            )
            decision = controller.decide()
            yield Figure(f"{node_count} nodes, {name}, {title}", "s", process_time() - start)
            if not decision.changes:
                raise BenchError(f"a round with {name} made no change at a peak of {_PEAK}")
        policies = [
            InstalledPolicy(
                name="", src=change.src, dst=change.dst, segments=change.segments, is_tactical=True
            )
            for change in decision.changes
        ]
        new_load = Configuration(routes, policies).get_shares(pairs) @ np.array([*matrix.values()])
        peak = float((new_load / routes.capacity).max())
        yield Figure(f"{node_count} nodes, {name}, {len(policies)} changes", "peak", peak, _PEAK)
