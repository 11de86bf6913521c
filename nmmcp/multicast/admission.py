"""Admits flows by priority and then input order, and records the reason for each rejection."""

from dataclasses import dataclass, field

import numpy as np

from nmmcp.api.results import TreeAnswer
from nmmcp.engine.query import Floats
from nmmcp.errors import format_value
from nmmcp.multicast.chromosome import Chromosome, FlowSplit
from nmmcp.multicast.growth import compute_congestion_prices
from nmmcp.multicast.objectives import PEAK
from nmmcp.multicast.pool import TreePool
from nmmcp.multicast.problem import Flow
from nmmcp.multicast.selection import round_to_max_trees, solve_relaxation
from nmmcp.network.units import format_quantity
from nmmcp.routing.weights import TOLERANCE


@dataclass
class Admission:
    loads: Floats
    splits: list[FlowSplit] = field(default_factory=list)
    """The admitted flows, which are within every limit."""
    rejected: dict[str, float] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    proved: bool = False
    """Whether it is proved that the flows cannot all be admitted."""

    def reject(self, flow: Flow, reason: str, proved: bool) -> None:
        self.rejected[flow.id] = flow.bandwidth
        self.reasons.append(f"demand {format_value(flow.id)} is rejected: {reason}")
        self.proved |= proved


def admit_flows(pool: TreePool) -> Admission:
    admission = Admission(np.zeros(len(pool.problem.tails)))
    flows = sorted(pool.problem.flows, key=lambda flow: flow.priority)
    for index, flow in enumerate(flows):
        pool.run.progress("admitting flows", 0.1 * index / len(flows))
        if _check_tree_exists(pool, flow, admission):
            _assign_trees(pool, flow, admission)
    return admission


def _check_tree_exists(pool: TreePool, flow: Flow, admission: Admission) -> bool:
    # However the flow is split, one of its trees carries at least this much.
    min_largest_rate = flow.bandwidth / flow.max_trees
    if (answer := pool.route_tree(flow, min_largest_rate))["status"] == "found":
        return True
    if (unloaded := pool.route_tree(flow, 0))["status"] != "found":
        admission.reject(flow, _format_reason(unloaded), unloaded["status"] == "infeasible")
    else:
        reason = f"{_format_rate(flow)} does not fit on at most {flow.max_trees} tree(s): "
        admission.reject(flow, reason + _format_reason(answer), answer["status"] == "infeasible")
    return False


def _assign_trees(pool: TreePool, flow: Flow, admission: Admission) -> None:
    """Admit `flow` on the residual capacity, or else by rerouting all admitted flows."""
    problem = pool.problem
    admitted = admission.splits
    for tree_count in range(1, flow.max_trees + 1):
        if 1 < tree_count < flow.max_trees and pool.run.check_timeout():
            continue
        split = split_evenly(pool, flow, admission.loads, tree_count)
        loads = split.add_to_loads(admission.loads)
        if (loads <= problem.capacity * TOLERANCE).all():
            admission.splits = [*admitted, split]
            admission.loads = loads
            return
    bound = 0.0
    if not pool.run.check_timeout():
        relaxed, bound = solve_relaxation(pool, Chromosome(problem, [*admitted, split]), PEAK)
        if (
            relaxed.is_within_capacity
            and (rounded := round_to_max_trees(pool, relaxed, PEAK))
            and rounded.is_within_capacity
        ):
            admission.splits = list(rounded.splits)
            admission.loads = rounded.loads
            return
    context = " beside the flows before it" if admitted else ""
    if bound > 1 + 1e-7:
        reason = (
            f"{_format_rate(flow)} does not fit{context}; "
            f"some link would be at least {bound:.1%} full"
        )
        admission.reject(flow, reason, proved=True)
    elif pool.run.check_timeout():
        reason = f"time ran out while admitting {_format_rate(flow)}{context}; it may fit"
        admission.reject(flow, reason, proved=False)
    else:
        reason = (
            f"found no way to fit {_format_rate(flow)} on at most {flow.max_trees} tree(s){context}"
        )
        admission.reject(flow, reason, proved=False)


def split_evenly(pool: TreePool, flow: Flow, loads: Floats, tree_count: int) -> FlowSplit:
    """Split `flow` into `tree_count` equal parts, each on a cheap tree at the loads so far."""
    rate = flow.bandwidth / tree_count
    loads = loads.copy()
    trees = []
    for _ in range(tree_count):
        prices = compute_congestion_prices(pool.problem, loads, rate, 3).tolist()
        trees.append(pool.add(flow, pool.build_cheap_tree(flow, prices)))
        loads[list(trees[-1].links)] += rate
    return FlowSplit(flow, [(tree, 1) for tree in trees])


def _format_reason(answer: TreeAnswer) -> str:
    details = (
        f"{format_value(unserved['dst'])}: {unserved['reason']}"
        for unserved in answer["unserved"][:1]
    )
    return "; ".join([answer["reason"], *details])


def _format_rate(flow: Flow) -> str:
    return format_quantity("bandwidth", flow.bandwidth, 4)
