"""Sizes the links for one routing, from its failure analysis."""

from collections.abc import Callable, Mapping
from math import ceil
from typing import NamedTuple, cast

import numpy as np

from nmmcp.api.capacity import CapacityPlan, Disconnection
from nmmcp.api.studies import FailureAnalysis
from nmmcp.network.model import Network
from nmmcp.planning.capacity.model import ModuleCounts, UpgradeModel, WorstLoads
from nmmcp.planning.capacity.options import CapacityOptions

_MAX_ROUNDS = 50
_ROUNDING = 1 + 1e-9

type Analyser = Callable[[Mapping[str, float]], FailureAnalysis]
"""Analyses the failures after setting the given capacities, which are in bit/s by link id."""


class Sizing(NamedTuple):
    """Module counts, the analysis of the network with them, and the counts that it requires."""

    counts: ModuleCounts
    analysis: FailureAnalysis
    loads: WorstLoads
    required_counts: ModuleCounts

    @property
    def meets_target(self) -> bool:
        return bool((self.required_counts <= self.counts).all())

    @property
    def lost_bandwidth(self) -> float:
        """The sum over all failures."""
        return sum(outcome["lost"] for outcome in self.analysis["failures"])


class LinkSizer(NamedTuple):
    """`is_routing_fixed` means that the paths of the traffic do not depend on the capacities."""

    model: UpgradeModel
    analyse: Analyser
    is_routing_fixed: bool

    def evaluate_counts(self, counts: ModuleCounts) -> Sizing:
        analysis = self.analyse(self.model.compute_capacities(counts))
        loads = self.model.read_worst_loads(analysis)
        return Sizing(counts, analysis, loads, self.model.compute_required_counts(loads))

    def compute_sizing(self, start: Sizing) -> Sizing:
        """Return counts that meet the target, unless `_MAX_ROUNDS` analyses do not find any."""
        if self.is_routing_fixed:
            return start._replace(counts=start.required_counts)
        sizing = self._admit_reservations(start)
        if (sizing.required_counts != sizing.counts).any():
            sizing = self.evaluate_counts(sizing.required_counts)
        for _ in range(_MAX_ROUNDS):
            if sizing.meets_target:
                return self._remove_unused_modules(sizing)
            sizing = self.evaluate_counts(np.maximum(sizing.counts, sizing.required_counts))
        return sizing

    def _admit_reservations(self, sizing: Sizing) -> Sizing:
        """Return a sizing in which no reservation goes down for lack of bandwidth.

        Such a reservation loads no link, so `sizing` does not show the capacity that it needs.
        """
        outcomes = sizing.analysis["failures"]
        if not any(outcome.get("outcome", {}).get("down") for outcome in outcomes):
            return sizing
        displaced = max(outcome["lost"] + outcome["rerouted"] for outcome in outcomes)
        ample = self.evaluate_counts(sizing.counts + ceil(displaced / self.model.module))
        return ample if ample.lost_bandwidth * _ROUNDING < sizing.lost_bandwidth else sizing

    def _remove_unused_modules(self, sizing: Sizing) -> Sizing:
        """Remove the modules that an earlier round added for traffic that has since moved."""
        for _ in range(_MAX_ROUNDS):
            if (sizing.required_counts == sizing.counts).all():
                break
            smaller = self.evaluate_counts(sizing.required_counts)
            loses_more = smaller.lost_bandwidth > sizing.lost_bandwidth * _ROUNDING
            if loses_more or not smaller.meets_target:
                break
            sizing = smaller
        return sizing


def plan_upgrades(
    network: Network, analyse: Analyser, options: CapacityOptions, is_routing_fixed: bool = False
) -> CapacityPlan:
    """Size the links for the routing that `analyse` simulates. It adds no policies."""
    sizer = LinkSizer(UpgradeModel(network, options), analyse, is_routing_fixed)
    present = sizer.evaluate_counts(sizer.model.create_zero_counts())
    return describe_sizing(sizer, present, sizer.compute_sizing(present))


def describe_sizing(sizer: LinkSizer, present: Sizing, sizing: Sizing) -> CapacityPlan:
    """Return the plan for `sizing`. `present` is the network with no upgrades."""
    model = sizer.model
    disconnections = [
        cast(Disconnection, {**model.describe_failure(outcome), "lost": outcome["lost"]})
        for outcome in sizing.analysis["failures"]
        if outcome["lost"]
    ]
    warnings = list(sizing.analysis["warnings"])
    if not sizing.meets_target:
        warnings.append(
            f"the upgrades still moved traffic after {_MAX_ROUNDS} rounds, "
            "so they do not meet target_utilisation"
        )
    peak_before = model.compute_utilisation(present.loads, present.counts).max(initial=0)
    upgrades = model.describe_upgrades(sizing.loads, sizing.counts)
    return {
        "upgrades": upgrades["upgrades"],
        "modules": upgrades["modules"],
        "cost": upgrades["cost"],
        "max_utilisation": upgrades["max_utilisation"],
        "module": model.module,
        "target_utilisation": model.target,
        "max_utilisation_before": float(peak_before),
        "failure_count": len(sizing.analysis["failures"]),
        "disconnections": sorted(disconnections, key=lambda entry: -entry["lost"]),
        "optimal": sizing.meets_target and (sizer.is_routing_fixed or not sizing.counts.any()),
        "complete": sizing.meets_target,
        "warnings": warnings,
    }
