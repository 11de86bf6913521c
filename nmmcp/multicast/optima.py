"""The extreme points of the front: a solution and a lower bound for each objective."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

from nmmcp.multicast import objectives as phi
from nmmcp.multicast.admission import split_evenly
from nmmcp.multicast.chromosome import Chromosome, FlowSplit
from nmmcp.multicast.exact_tree import Measure, measure_tree
from nmmcp.multicast.pool import TreePool
from nmmcp.multicast.problem import Flow
from nmmcp.multicast.selection import round_to_max_trees, select_trees, solve_relaxation

_GAP = 1e-6


class ExtremePoints:
    """`seeds` are feasible solutions. `bounds` has a lower bound for some objectives."""

    def __init__(self, pool: TreePool, start: Chromosome) -> None:
        self._pool = pool
        self._start = start
        self._flows = [split.flow for split in start.splits]
        self.seeds = [start]
        self.bounds: dict[int, float] = {phi.HOP_VARIATION: 0, phi.DELAY_VARIATION: 0}
        self.bounds[phi.SUBFLOWS] = len(self._flows)

    def find_all(self) -> None:
        problem = self._pool.problem
        run = self._pool.run
        steps: dict[int, Callable[[int], None]] = {
            phi.PEAK: self._minimise_peak,
            phi.TOTAL_HOPS: partial(self._minimise_per_flow, problem.hops, "paths"),
            phi.MAX_HOPS: partial(self._minimise_per_flow, problem.hops, "longest"),
            phi.TOTAL_DELAY: partial(self._minimise_per_flow, problem.delays, "paths"),
            phi.MAX_DELAY: partial(self._minimise_per_flow, problem.delays, "longest"),
            phi.BANDWIDTH: self._minimise_bandwidth,
            phi.SUBFLOWS: self._minimise_subflows,
        }
        # These objectives are not linear, so each starts from the optimum of a related one.
        proxies = {
            phi.MEAN_HOPS: phi.TOTAL_HOPS,
            phi.MEAN_DELAY: phi.TOTAL_DELAY,
            phi.HOP_VARIATION: phi.SUBFLOWS,
            phi.DELAY_VARIATION: phi.SUBFLOWS,
        }
        selected = {proxies.get(objective, objective) for objective in problem.minimized}
        for index, (objective, step) in enumerate(steps.items()):
            if objective in selected and not run.check_timeout():
                run.progress(f"least {phi.NAMES[objective]}", 0.1 + 0.4 * index / len(steps))
                self._pool.begin_stage()
                step(objective)

    def is_proved_optimal(self, objective: int, solutions: Sequence[Chromosome]) -> bool:
        minimum = min(solution.objectives[objective] for solution in solutions)
        return objective in self.bounds and minimum <= self.bounds[objective] * (1 + _GAP)

    @cached_property
    def _min_tree_counts(self) -> dict[Flow, int]:
        """Lower bounds: a flow needs over n trees if no tree can carry 1/n of its bandwidth."""
        counts = dict.fromkeys(self._flows, 1)
        for split in self._start.splits:
            flow = split.flow
            while counts[flow] < len(split.subflows) and not self._pool.run.check_timeout():
                answer = self._pool.route_tree(flow, flow.bandwidth / counts[flow])
                if answer["status"] != "infeasible":
                    break
                counts[flow] += 1
        return counts

    def _minimise_subflows(self, objective: int) -> None:
        self.bounds[objective] = sum(self._min_tree_counts.values())
        self._solve_mip(objective)

    def _minimise_bandwidth(self, objective: int) -> None:
        pool = self._pool
        for flow in self._flows:
            if not pool.run.check_timeout():
                pool.route_tree(flow, flow.bandwidth / flow.max_trees, improve=True)
        self._minimise_per_flow(pool.problem.hops, "links", objective)

    def _minimise_per_flow(
        self, weights: Sequence[float], measure: Measure, objective: int
    ) -> None:
        """Optimise each flow independently, and if that overloads a link, select trees jointly."""
        pool = self._pool
        flow_bounds = []
        splits = []
        for flow in self._flows:
            if pool.run.check_timeout():
                return
            minimum = pool.compute_lower_bound(flow, weights, measure)
            multipliers = {
                "links": flow.bandwidth,
                "paths": self._min_tree_counts[flow],
                "longest": 1,
            }
            flow_bounds.append(minimum * multipliers[measure])
            best = min(pool.get_trees(flow), key=lambda tree: measure_tree(tree, weights, measure))
            splits.append(FlowSplit(flow, [(best, 1)]))
        self.bounds[objective] = max(flow_bounds) if measure == "longest" else sum(flow_bounds)
        if self._add_seed_if_feasible(Chromosome(pool.problem, splits)):
            return
        if objective == phi.BANDWIDTH:
            self._solve_relaxation(objective)
        else:
            self._add_detours(weights)
            self._solve_mip(objective)

    def _add_detours(self, weights: Sequence[float]) -> None:
        """Add short trees that avoid the links with too little residual bandwidth for the flow."""
        pool = self._pool
        start = self._start
        for split in start.splits:
            residual = pool.problem.capacity - start.loads
            for link, rate in zip(split.links, split.rates, strict=True):
                residual[link] += rate
            penalty = 1 + sum(weights[link] for link in split.links.tolist())
            prices = weights + penalty * (residual < split.flow.bandwidth)
            pool.add(split.flow, pool.build_cheap_tree(split.flow, prices.tolist(), 1))

    def _minimise_peak(self, objective: int) -> None:
        pool = self._pool
        for tree_count in sorted({1, max(flow.max_trees for flow in self._flows)}):
            splits = []
            loads = self._start.loads * 0
            for flow in self._flows:
                if pool.run.check_timeout():
                    return
                splits.append(split_evenly(pool, flow, loads, min(tree_count, flow.max_trees)))
                loads = splits[-1].add_to_loads(loads)
            self._add_seed_if_feasible(Chromosome(pool.problem, splits))
        self._solve_relaxation(objective)

    def _solve_relaxation(self, objective: int) -> None:
        relaxed, bound = solve_relaxation(self._pool, self._get_best_seed(objective), objective)
        self.bounds[objective] = max(bound, self.bounds.get(objective, 0))
        self._add_seed_if_feasible(round_to_max_trees(self._pool, relaxed, objective))

    def _solve_mip(self, objective: int) -> None:
        if not self.is_proved_optimal(objective, self.seeds):
            selected = select_trees(
                self._pool, self._get_best_seed(objective), objective, limits_trees=True
            )
            self._add_seed_if_feasible(selected.chromosome if selected else None)

    def _get_best_seed(self, objective: int) -> Chromosome:
        return min(self.seeds, key=lambda seed: seed.objectives[objective])

    def _add_seed_if_feasible(self, found: Chromosome | None) -> bool:
        if found is None or not found.is_within_capacity:
            return False
        if any(len(split.subflows) > split.flow.max_trees for split in found.splits):
            return False
        self.seeds.append(found)
        return True
