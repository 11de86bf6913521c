"""The entry point of capacity planning."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from time import monotonic

from nmmcp.api.capacity import CapacityPlan
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.network.demands import Demands, coerce_demands
from nmmcp.network.model import Network
from nmmcp.network.node_keys import accept_node_keys
from nmmcp.planning.capacity.inputs import CapacityStudy, scale_demands
from nmmcp.planning.capacity.model import UpgradeModel
from nmmcp.planning.capacity.options import read_capacity_options
from nmmcp.planning.capacity.policy_search import UpgradeSearch
from nmmcp.planning.capacity.sizing import LinkSizer, describe_sizing
from nmmcp.planning.inputs import read_background_loads, with_default_capacity
from nmmcp.planning.run import Progress, Run


@accept_node_keys
def plan_capacity(
    network: Network,
    demands: Demands,
    *,
    scale: float | None = None,
    survive: str | Sequence[str] | None = None,
    target_utilisation: float | None = None,
    module: float | str | None = None,
    module_cost_metric: str | None = None,
    method: str | None = None,
    max_segments: int | None = None,
    max_policies: int | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    cost_metric: str | None = None,
    default_capacity: float | str | None = None,
    background_loads: Mapping[str, float | str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    stop: Callable[[], bool] | None = None,
) -> CapacityPlan:
    """Return the cheapest upgrades that keep every link within `target_utilisation`.

    The target holds in every period, intact and after each failure of the kinds in `survive`.
    None selects the default of `nmmcp capacity`. `background_loads` gives, by link id, the bit/s
    of other traffic, which is neither scaled nor rerouted. `time_limit` and `stop` end the search
    of the method sr, but never the analysis of the IGP's routing.
    """
    options = read_capacity_options(
        scale=scale,
        survive=survive,
        target_utilisation=target_utilisation,
        module=module,
        module_cost_metric=module_cost_metric,
        method=method,
        max_segments=max_segments,
        max_policies=max_policies,
        time_limit=time_limit,
        seed=seed,
    )
    run = Run(deadline=monotonic() + options.time_limit)
    run.progress = progress or run.progress
    run.stop = stop or run.stop
    network = with_default_capacity(network, default_capacity)
    study = CapacityStudy(
        network=network,
        demands=scale_demands(coerce_demands(demands), options.scale),
        background_loads=read_background_loads(network, background_loads),
        kinds=options.survive,
        cost_metric=cost_metric,
        workers=workers,
        scheduler=scheduler,
    )
    model = UpgradeModel(network, options)
    sizer = LinkSizer(model, partial(study.analyse, progress=progress), study.has_fixed_weights())
    present = sizer.evaluate_counts(model.create_zero_counts())
    baseline = sizer.compute_sizing(present)
    if options.method == "igp":
        return describe_sizing(sizer, present, baseline)

    search = UpgradeSearch(study, sizer, baseline, options, run)
    try:
        search.search()
    except NmmcpError as error:
        if error.code != ErrorCode.TOO_LARGE:
            raise
        run.complete = False
        run.warnings.append(f"the search for policies ended early: {error}")
    else:
        if not run.complete:
            run.warnings.append("the time limit was reached; policies may save more upgrades")
    result = describe_sizing(sizer, present, search.best.sizing)
    result["policies"] = list(search.best.policies)
    result["baseline"] = model.describe_upgrades(baseline.loads, baseline.counts)
    result["lower_bound"] = search.lower_bound
    result["optimal"] = result["complete"] and result["cost"] <= search.lower_bound
    result["complete"] &= run.complete
    result["warnings"] += run.warnings
    return result
