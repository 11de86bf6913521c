"""The network and traffic of a capacity plan, and their failure analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nmmcp.api.plans import PlannedPolicy
from nmmcp.api.studies import FailureAnalysis
from nmmcp.network.demands import Demand, count_periods
from nmmcp.network.model import Network
from nmmcp.planning.capacity.periods import apply_periods
from nmmcp.planning.failures import analyse_failures
from nmmcp.planning.failures.loads import InterfaceTotals
from nmmcp.planning.failures.study import FailureStudy
from nmmcp.planning.run import Progress
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.traffic import TrafficModel
from nmmcp.planning.workers import WorkerPool


@dataclass(frozen=True, repr=False)
class CapacityStudy:
    """`demands` and `background_loads` are already scaled. `kinds` are the kinds of failure."""

    network: Network
    demands: Sequence[Demand]
    background_loads: Mapping[str, float]
    kinds: Sequence[str]
    cost_metric: str | None
    workers: int | None
    scheduler: str | None

    @cached_property
    def peak_demands(self) -> list[Demand]:
        """Each demand with its maximum bandwidth, and without periods."""
        return [
            replace(demand, period_bandwidths=()) if demand.period_bandwidths else demand
            for demand in self.demands
        ]

    def has_fixed_weights(self) -> bool:
        """Return False if the IGP uses the default routing cost, which depends on capacity."""
        return (
            self.cost_metric is not None
            or TrafficModel(UnicastProblem(self.network, (), divide_lans=False)).igp.has_metric
        )

    def build_network(self, capacities: Mapping[str, float]) -> Network:
        upgraded = {
            link_id: replace(self.network.links[link_id], capacity=capacity)
            for link_id, capacity in capacities.items()
        }
        return replace(self.network, links={**self.network.links, **upgraded})

    def analyse(
        self,
        capacities: Mapping[str, float],
        policies: Sequence[PlannedPolicy] = (),
        progress: Progress | None = None,
    ) -> FailureAnalysis:
        """Return an analysis whose worst loads and lost bandwidths cover every period."""
        network = self.build_network(capacities)
        analysis = analyse_failures(
            network,
            self.peak_demands,
            policies or None,
            kinds=self.kinds,
            cost_metric=self.cost_metric,
            workers=self.workers,
            scheduler=self.scheduler,
            progress=progress,
        )
        if count_periods(self.demands) > 1:
            study = FailureStudy(network, self.demands, None, policies, self.cost_metric)
            pool = WorkerPool(self.workers, self.scheduler)
            apply_periods(analysis, study, self.kinds, pool, progress)
        if self.background_loads:
            loads = np.array([self.background_loads.get(link_id, 0.0) for link_id in network.links])
            entries = [*analysis["links"], *analysis.get("interfaces", ())]
            totals = InterfaceTotals(network).append_totals(loads).tolist()
            for entry, load in zip(entries, totals, strict=True):
                entry["worst_load"] += load
        return analysis


def scale_demands(demands: Sequence[Demand], scale: float) -> Sequence[Demand]:
    if scale == 1:
        return demands
    return [
        replace(
            demand,
            bandwidth=demand.bandwidth * scale,
            period_bandwidths=tuple(value * scale for value in demand.period_bandwidths),
        )
        for demand in demands
    ]
