"""The entry point: admits the flows, finds the extreme points, and evolves the front."""

from collections.abc import Mapping, Sequence
from math import isfinite
from time import monotonic

from nmmcp.multicast.admission import admit_flows
from nmmcp.multicast.chromosome import Chromosome
from nmmcp.multicast.evolution import evolve
from nmmcp.multicast.objectives import DELAY_OBJECTIVES, NAMES, TOTAL_DELAY
from nmmcp.multicast.optima import ExtremePoints
from nmmcp.multicast.options import MulticastOptions
from nmmcp.multicast.pool import TreePool
from nmmcp.multicast.problem import MulticastProblem
from nmmcp.network.demands import Demands, coerce_demands
from nmmcp.network.model import Network
from nmmcp.network.node_keys import accept_node_keys
from nmmcp.planning.inputs import with_default_capacity
from nmmcp.planning.option_structs import build_options
from nmmcp.planning.periods import list_period_warnings
from nmmcp.planning.results import MulticastPlan, MulticastSolution
from nmmcp.planning.run import Progress, Run

_DEFAULTS = MulticastOptions()
# The fraction of the time limit that is available before the evolutionary search starts.
_SOLVER_SHARE = 0.7


@accept_node_keys
def plan_multicast(
    network: Network,
    demands: Demands,
    *,
    objectives: Sequence[str | int] | None = None,
    bounds: Mapping[str, float | str] | None = None,
    max_paths: int = _DEFAULTS.max_paths,
    default_capacity: float | str | None = None,
    points: int = _DEFAULTS.points,
    generations: int = _DEFAULTS.generations,
    time_limit: float = _DEFAULTS.time_limit,
    seed: int = _DEFAULTS.seed,
    progress: Progress | None = None,
) -> MulticastPlan:
    """Split each demand over trees. docs/reference/multicast.md defines the model.

    `progress` is called with the stage name and the completed fraction.
    """
    options = build_options(
        MulticastOptions,
        objectives=objectives,
        bounds=bounds,
        max_paths=max_paths,
        default_capacity=default_capacity,
        points=points,
        generations=generations,
        time_limit=time_limit,
        seed=seed,
    )
    run = Run(options.points, options.seed)
    run.progress = progress or run.progress
    start_time = monotonic()
    network = with_default_capacity(network, options.default_capacity)
    flows = coerce_demands(demands)
    problem = MulticastProblem(
        network, flows, options.objectives, options.bounds, options.max_paths
    )

    run.deadline = start_time + options.time_limit * _SOLVER_SHARE
    pool = TreePool(problem, run)
    admission = admit_flows(pool)
    plan: MulticastPlan = {
        "method": "gmm",
        "status": "found",
        "chosen": 0,
        "solutions": [
            {"objectives": [0] * len(NAMES), "trees": [], "rejected": admission.rejected}
        ],
        "minimized": [NAMES[objective] for objective in problem.minimized],
        "proved": [],
        "complete": True,
        "warnings": [*list_period_warnings(flows), *problem.warnings, *admission.reasons],
    }
    if admission.rejected:
        plan["status"] = "infeasible" if admission.proved else "unknown"
    if admission.splits:
        optima = ExtremePoints(pool, Chromosome(problem, admission.splits))
        optima.find_all()
        run.deadline = start_time + options.time_limit
        archive = evolve(problem, run, options.generations, optima.seeds, pool)
        front = sorted(archive.members, key=lambda solution: solution.objectives)
        plan["solutions"] = [_describe(problem, solution, admission.rejected) for solution in front]
        plan["chosen"] = front.index(archive.choose_recommended())
        plan["proved"] = [
            NAMES[objective]
            for objective in problem.minimized
            if optima.is_proved_optimal(objective, front)
        ]
    if not run.complete:
        plan["complete"] = False
        plan["warnings"].append("the time limit was reached; this is the best found until then")
    run.progress("done", 1)
    return plan


def _describe(
    problem: MulticastProblem, solution: Chromosome, rejected: Mapping[str, float]
) -> MulticastSolution:
    has_delays = isfinite(solution.objectives[TOTAL_DELAY])
    return {
        "objectives": [
            value if has_delays or index not in DELAY_OBJECTIVES else None
            for index, value in enumerate(solution.objectives)
        ],
        "trees": [
            {
                "demand": split.flow.id,
                "bandwidth": share * split.flow.bandwidth,
                "links": [problem.snapshot.link_ids[link] for link in tree.links],
            }
            for split in solution.splits
            for tree, share in split.subflows
        ],
        "rejected": dict(rejected),
    }
