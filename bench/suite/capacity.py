"""The upgrades for 30% growth and any link failure on an ISP's network, against networkx."""

from dataclasses import replace
from random import Random
from time import process_time

from bench.baselines.networkx_capacity import count_modules
from bench.errors import BenchError
from bench.report import Figure, Report
from bench.size import Size
from bench.workloads.carrier import Carrier
from bench.workloads.isp import generate_isp, list_routers
from nmmcp import from_document, plan_capacity
from nmmcp.network.demands import Demand

_DEMANDS_PER_NODE = 10
_SCALE = 1.3
_TARGET = 0.8
_MODULE = 100e9
_MAX_BASELINE_NODES = 100


def run(size: Size) -> Report:
    figures = []
    for node_count in size.pick(tiny=[30], quick=[100, 500], full=[100, 500, 2000]):
        carrier = generate_isp(node_count)
        demands = generate_demands(carrier)
        network = from_document(carrier.to_document())
        start = process_time()
        plan = plan_capacity(
            network,
            demands,
            scale=_SCALE,
            survive="link",
            target_utilisation=_TARGET,
            module=_MODULE,
            workers=1,
        )
        seconds = process_time() - start
        baseline_seconds = None
        if node_count <= _MAX_BASELINE_NODES:
            scaled = [replace(demand, bandwidth=demand.bandwidth * _SCALE) for demand in demands]
            forward_links = [*carrier.links.values()][::2]  # Each link is followed by its twin.
            start = process_time()
            expected = count_modules(forward_links, scaled, _TARGET, _MODULE)
            baseline_seconds = process_time() - start
            if expected != {entry["links"][0]: entry["modules"] for entry in plan["upgrades"]}:
                raise BenchError(f"the upgrades on {node_count} nodes differ from networkx's")
        name = f"{node_count} nodes, {plan['modules']} modules"
        figures.append(Figure(name, "s", seconds, baseline_seconds))
    note = "Processor time of one worker. The baseline must find the same upgrades."
    return Report([note], figures)


def generate_demands(carrier: Carrier) -> list[Demand]:
    random = Random(1)
    routers = list_routers(carrier, "core", "agg")
    return [
        Demand(f"d{index}", ends[0], ends[1], random.uniform(1e8, 5e9))
        for index in range(_DEMANDS_PER_NODE * len(carrier.nodes))
        for ends in [random.sample(routers, 2)]
    ]
