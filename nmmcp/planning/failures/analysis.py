"""Distributes the failures among workers, and merges their results."""

from collections.abc import Collection, Iterable, Sequence

from nmmcp.api.studies import FailureAnalysis, FailureCause, WorstLoad
from nmmcp.engine.query import Floats
from nmmcp.network import fields
from nmmcp.network.demands import Demands, coerce_demands, coerce_network
from nmmcp.network.model import Network
from nmmcp.network.node_keys import accept_node_keys
from nmmcp.planning.failures.findings import BatchResult, simulate_failures
from nmmcp.planning.failures.loads import InterfaceTotals
from nmmcp.planning.failures.study import FailureStudy
from nmmcp.planning.outages import KINDS, Failure, list_single_failures
from nmmcp.planning.periods import select_study_inputs
from nmmcp.planning.routes import Routes, read_steering
from nmmcp.planning.run import Progress
from nmmcp.planning.scaling import read_scale
from nmmcp.planning.unicast.traffic import TrafficModel
from nmmcp.planning.workers import WorkerPool

# Failures times demands. Below this, starting processes takes longer than the work.
_MIN_PARALLEL_SIZE = 2_000_000


@accept_node_keys
def analyse_failures(
    network: Network,
    demands: Demands,
    routes: Routes | None = None,
    *,
    kinds: Collection[str] = KINDS,
    cost_metric: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    scale: float = 1,
) -> FailureAnalysis:
    """Fail each link, node and SRLG in turn, under the `routes` of a plan or on the IGP.

    `scale` multiplies the traffic.
    It runs on the dask cluster at `scheduler`, or else on `workers` processes; 1 runs inline.
    """
    pool = WorkerPool(workers, scheduler)
    inputs = select_study_inputs(coerce_network(network), coerce_demands(demands), routes)
    network = inputs.network
    failures = list_single_failures(
        network, [fields.read_choice("kind", kind, KINDS) for kind in kinds]
    )
    study = FailureStudy(
        network,
        inputs.demands,
        *read_steering(inputs.routes),
        cost_metric,
        failure_count=len(failures),
    ).copy_scaled(read_scale(scale))
    intact = study.intact
    is_long = len(failures) * len(study.demands) >= _MIN_PARALLEL_SIZE
    batches = pool.map(simulate_failures, failures, study, is_long)
    warnings = [*inputs.warnings, *intact.list_warnings()]
    return merge_batches(intact.traffic, intact.load, warnings, failures, batches, progress)


def merge_batches(
    traffic: TrafficModel,
    intact_load: Floats,
    warnings: list[str],
    failures: Sequence[Failure],
    batches: Iterable[BatchResult],
    progress: Progress | None,
) -> FailureAnalysis:
    """Build the analysis from the `batches` of results, which are in the order of `failures`."""
    network = traffic.problem.snapshot.network
    totals = InterfaceTotals(network)
    loads = totals.append_totals(intact_load)
    result = BatchResult.create_empty(loads)
    for batch in batches:
        result.extend(batch)
        if progress:
            progress("simulating failures", len(result.outcomes) / len(failures))
    causes: list[FailureCause | None] = [
        {"kind": failure.kind, "id": failure.id} for failure in failures
    ]
    causes.append(None)  # For the index -1, which means no failure.

    def describe_load(index: int) -> WorstLoad:
        return {
            "load": float(loads[index]),
            "worst_load": float(result.worst_load[index]),
            "worst_failure": causes[result.worst_cause[index]],
        }

    analysis: FailureAnalysis = {
        "max_utilisation": float(traffic.compute_utilisation(intact_load).max(initial=0)),
        "failures": result.outcomes,
        "links": [
            {
                "id": link.id,
                "src": link.src,
                "dst": link.dst,
                "capacity": link.capacity,
                **describe_load(index),
            }
            for index, link in enumerate(network.links.values())
        ],
        "warnings": warnings,
    }
    if totals.interfaces:
        analysis["interfaces"] = [
            {"lan": lan, "node": node, "is_egress": is_egress, **describe_load(index)}
            for index, (lan, node, is_egress) in enumerate(totals.interfaces, len(network.links))
        ]
    return analysis
