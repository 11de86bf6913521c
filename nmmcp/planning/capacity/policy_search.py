"""Searches for segment routing policies that replace upgrades."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import inf
from time import monotonic
from typing import NamedTuple

import numpy as np

from nmmcp.api.plans import PlannedPolicy
from nmmcp.planning.capacity.cuts import compute_minimum_counts
from nmmcp.planning.capacity.inputs import CapacityStudy
from nmmcp.planning.capacity.model import ModuleCounts
from nmmcp.planning.capacity.options import CapacityOptions
from nmmcp.planning.capacity.sizing import LinkSizer, Sizing
from nmmcp.planning.run import Run
from nmmcp.planning.unicast.planner import plan

# These two are fractions of the time limit.
_INITIAL_TRIAL_TIME = 1 / 40
_GROWTH_TIME = 1 / 3
# Each round of growth upgrades this fraction of the overloaded groups.
_GROWTH_FRACTION = 1 / 3


class Candidate(NamedTuple):
    """Policies, and the module counts with which they meet the target."""

    policies: Sequence[PlannedPolicy]
    sizing: Sizing


class UpgradeSearch:
    """Plans policies on tentative capacities, and then sizes the links for those policies.

    Every trial thus gives a valid candidate, even if the planner misses the target. `best` is the
    cheapest so far, and starts as the `baseline`, which has no policies.
    """

    def __init__(
        self,
        study: CapacityStudy,
        sizer: LinkSizer,
        baseline: Sizing,
        options: CapacityOptions,
        run: Run,
    ) -> None:
        self.best = Candidate([], baseline)
        self._study = study
        self._sizer = sizer
        self._model = model = sizer.model
        self._options = options
        self._run = run
        self._minimum_counts = compute_minimum_counts(
            study.network, model, study.kinds, baseline.loads
        )
        self.lower_bound = model.compute_cost(self._minimum_counts)
        """No routing needs modules of a lower total cost."""
        # Until a trial measures it, assume that a sizing takes as long as the baseline's did.
        self._sizing_seconds = (
            options.time_limit - run.get_remaining_seconds() if options.time_limit < inf else 0
        )
        # The planner's set-up cannot be interrupted, and is about as slow as that sizing.
        self._setup_seconds = self._sizing_seconds
        self._overrun_seconds = self._sizing_seconds / 2
        """How long the planner is expected to run past its time limit."""
        self._trial_seconds = max(options.time_limit * _INITIAL_TRIAL_TIME, self._sizing_seconds)

    @property
    def best_cost(self) -> float:
        return self._model.compute_cost(self.best.sizing.counts)

    def search(self) -> None:
        self._grow_capacities()
        self._remove_modules()

    def _grow_capacities(self) -> None:
        """From the minimum, add modules to the busiest groups until policies meet the target."""
        deadline = monotonic() + self._options.time_limit * _GROWTH_TIME
        counts = self._minimum_counts.copy()
        candidate = self.best
        while self._model.compute_cost(counts) < self.best_cost and self._has_time():
            candidate = self._run_trial(counts, candidate)
            deficits = np.maximum(candidate.sizing.counts - counts, 0)
            if not deficits.any() or monotonic() > deadline:
                return
            overloaded = np.flatnonzero(deficits)
            utilisation = self._model.compute_utilisation(candidate.sizing.loads, counts)
            ranked = overloaded[np.argsort(-utilisation[overloaded], kind="stable")]
            selected = ranked[: 1 + int(len(ranked) * _GROWTH_FRACTION)]
            counts[selected] += (deficits[selected] + 1) // 2

    def _remove_modules(self) -> None:
        """Remove modules from batches of groups, until each group has failed on its own.

        The batch size doubles after a trial that lowers the cost, and halves after any other.
        """
        failed_groups: set[int] = set()
        batch_size = 1 + len(self._rank_groups()) // 4
        while groups := [group for group in self._rank_groups() if group not in failed_groups]:
            batch = groups[:batch_size]
            cost = self.best_cost
            for counts in self._propose_counts(batch):
                if not self._has_time():
                    return
                self._run_trial(counts, self.best)
                if self.best_cost < cost:
                    batch_size = 2 * len(batch)
                    break
            else:
                if len(batch) == 1:
                    failed_groups.update(batch)
                batch_size = max(len(batch) // 2, 1)

    def _rank_groups(self) -> list[int]:
        """Return the groups that may lose a module, by the share of load to move per cost saved."""
        sizing = self.best.sizing
        costs = self._model.module_costs
        groups = np.flatnonzero((sizing.counts > self._minimum_counts) & (costs > 0))
        utilisation = self._model.compute_utilisation(sizing.loads, (sizing.counts - 1).clip(0))
        excess = 1 - self._model.target / utilisation[groups].clip(self._model.target)
        ranked: list[int] = groups[np.argsort(excess / costs[groups], kind="stable")].tolist()
        return ranked

    def _propose_counts(self, batch: list[int]) -> Iterator[ModuleCounts]:
        """Yield the best counts with fewer modules in the groups of `batch`.

        For a single group, the last proposal also adds modules to much cheaper groups. The sizing
        that follows keeps only those that the policies use.
        """
        best_counts = self.best.sizing.counts
        is_selected = np.isin(np.arange(len(best_counts)), batch)
        removable_counts = best_counts - self._minimum_counts
        if len(batch) > 1:
            yield best_counts - is_selected * (removable_counts // 4).clip(1)
            return
        [group] = batch
        half = int(removable_counts[group] + 1) // 2
        for step in dict.fromkeys((half, 1)):
            yield best_counts - is_selected * step
        costs = self._model.module_costs
        if (is_cheaper := costs <= costs[group] / 2).any():
            yield best_counts + is_cheaper * half - is_selected * half

    def _has_time(self) -> bool:
        """Return whether another trial fits in the time limit. If not, the run is incomplete."""
        if self._get_planning_seconds() > self._setup_seconds:
            return True
        self._run.complete = False
        return False

    def _get_planning_seconds(self) -> float:
        """Return the longest time limit for the planner that leaves time to finish the trial."""
        reserved_seconds = self._overrun_seconds + self._sizing_seconds
        return max(self._run.get_remaining_seconds() - reserved_seconds, 0)

    def _run_trial(self, counts: ModuleCounts, start: Candidate) -> Candidate:
        policies = self._plan_policies(counts, start.policies)
        if policies == start.policies:
            return start
        start_time = monotonic()
        sizer = self._sizer._replace(analyse=partial(self._study.analyse, policies=policies))
        candidate = Candidate(policies, sizer.compute_sizing(sizer.evaluate_counts(counts.copy())))
        self._sizing_seconds = monotonic() - start_time
        rank = self._model.compute_cost(candidate.sizing.counts), len(policies)
        if candidate.sizing.meets_target and rank < (self.best_cost, len(self.best.policies)):
            self.best = candidate
        return candidate

    def _plan_policies(
        self, counts: ModuleCounts, in_place: Sequence[PlannedPolicy]
    ) -> list[PlannedPolicy]:
        """Plan on the capacities of `counts`. A timeout without progress doubles the trial time."""
        study = self._study
        options = self._options
        remaining_seconds = self._run.get_remaining_seconds()
        self._run.progress(
            "replacing upgrades with policies",
            1 - remaining_seconds / options.time_limit if options.time_limit < inf else 0,
        )
        time_limit = min(self._trial_seconds, self._get_planning_seconds())
        start_time = monotonic()
        result = plan(
            study.build_network(self._model.compute_capacities(counts)),
            study.peak_demands,  # One set of policies serves every period.
            method="sr",
            survive=study.kinds or None,
            target_utilisation=options.target_utilisation,
            in_place=in_place,
            background_loads=study.background_loads,
            cost_metric=study.cost_metric,
            max_segments=options.max_segments,
            max_policies=options.max_policies,
            points=2,
            seed=options.seed,
            time_limit=time_limit,
            stop=self._run.stop,
            workers=study.workers,
            scheduler=study.scheduler,
        )
        if not result["complete"]:
            self._overrun_seconds = max(monotonic() - start_time - time_limit, 0)
        policies = result["solutions"][result["chosen"]]["policies"]
        if not result["complete"] and policies == in_place:
            self._trial_seconds *= 2
        return policies
