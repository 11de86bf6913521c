"""One flow's optimal tree as a MIP: a unit flow to each receiver, over a shared set of links."""

from collections import defaultdict
from collections.abc import Sequence
from math import inf
from typing import Literal

from nmmcp.multicast.chromosome import Tree, sum_weights
from nmmcp.multicast.problem import Flow, MulticastProblem
from nmmcp.planning.highs import Model
from nmmcp.planning.run import Run

HIGHS_OPTIONS = {
    "mip_max_nodes": 30,  # A node limit, so that results do not depend on the machine's speed.
    "mip_rel_gap": 1e-7,
    "mip_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
}

type Measure = Literal["links", "paths", "longest"]
"""The objective: the weight of the tree's links, of all its paths, or of its longest path."""


def measure_tree(tree: Tree, weights: Sequence[float], measure: Measure) -> float:
    if measure == "links":
        return sum_weights(weights, tree.links)
    lengths = [sum_weights(weights, path) for path in tree.paths]
    return sum(lengths) if measure == "paths" else max(lengths)


def solve_exact_tree(
    problem: MulticastProblem, flow: Flow, weights: Sequence[float], measure: Measure, run: Run
) -> tuple[Tree, float] | None:
    """Return the best tree found within the flow's bounds, and a lower bound on `measure`."""
    links = [link for outgoing in flow.outgoing for link, head in outgoing if head != flow.src]
    links = [link for link in links if problem.tails[link] != problem.heads[link]]
    unit = max(weights[link] for link in links) or 1
    scaled = {link: weights[link] / unit for link in links}
    mip = Model(**HIGHS_OPTIONS)
    longest = mip.queue_column(measure == "longest", inf)
    chosen = {
        link: mip.queue_column(scaled[link] * (measure == "links"), integer=True) for link in links
    }
    entering: dict[int, dict[int, float]] = defaultdict(dict)
    for link in links:
        entering[problem.heads[link]][chosen[link]] = 1
    for terms in entering.values():
        mip.queue_row(terms, upper=1)
    for receiver in flow.receivers:
        on_path = {link: mip.queue_column(scaled[link] * (measure == "paths")) for link in links}
        balances: dict[int, dict[int, float]] = defaultdict(dict)
        for link, column in on_path.items():
            mip.queue_row({column: 1, chosen[link]: -1}, upper=0)
            balances[problem.heads[link]][column] = 1
            balances[problem.tails[link]][column] = -1
        for node, terms in balances.items():
            if node != flow.src:
                mip.queue_row(terms, node == receiver, node == receiver)
        for bound_weights, limit in flow.limits:
            scale = limit or 1
            mip.queue_row(
                {on_path[link]: bound_weights[link] / scale for link in links}, upper=limit / scale
            )
        if measure == "longest":
            mip.queue_row({longest: -1} | {on_path[link]: scaled[link] for link in links}, upper=0)
    if (result := mip.solve(run)) is None or run.check_timeout():
        return None
    parents = {problem.heads[link]: link for link in links if result.values[chosen[link]] > 0.5}
    tree = Tree(problem, flow, parents)
    return None if tree.find_violating_paths(flow) else (tree, result.bound * unit)
