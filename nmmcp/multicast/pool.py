"""The candidate trees of each flow, and the searches that find more."""

from collections.abc import Sequence

from nmmcp.api.results import TreeAnswer
from nmmcp.engine.budget import Budget
from nmmcp.multicast.chromosome import LinkPath, Tree
from nmmcp.multicast.exact_tree import Measure, measure_tree, solve_exact_tree
from nmmcp.multicast.growth import enforce_bounds, grow_tree
from nmmcp.multicast.problem import Flow, MulticastProblem
from nmmcp.planning.run import Run
from nmmcp.routing.p2mp.answer import solve_tree_request
from nmmcp.routing.p2mp.request import read_tree_request

# Limits for one tree's MIP and for one stage. Limits in seconds would not be deterministic.
_MAX_MIP_COLUMNS = 5000
_MAX_STAGE_COLUMNS = 75_000
_ROUTER_BUDGET_MS = 10_000


class TreePool:
    """Invariant: every tree in the pool meets its flow's bounds."""

    def __init__(self, problem: MulticastProblem, run: Run) -> None:
        self.problem = problem
        self.run = run
        self._trees: dict[Flow, dict[LinkPath, Tree]] = {flow: {} for flow in problem.flows}
        self._remaining_columns = _MAX_STAGE_COLUMNS

    def begin_stage(self) -> None:
        self._remaining_columns = _MAX_STAGE_COLUMNS

    def get_trees(self, flow: Flow) -> list[Tree]:
        return list(self._trees[flow].values())

    def count_trees(self) -> int:
        return sum(map(len, self._trees.values()))

    def add(self, flow: Flow, tree: Tree) -> Tree:
        return self._trees[flow].setdefault(tree.links, tree)

    def route_tree(self, flow: Flow, bandwidth: float, improve: bool = False) -> TreeAnswer:
        """Ask the router for a tree, with few links if `improve`, and add it to the pool."""
        problem = self.problem
        snapshot = self.problem.snapshot
        options = {
            "src": snapshot.node_ids[flow.src],
            "dsts": [snapshot.node_ids[node] for node in flow.receivers],
            "bounds": dict(flow.bounds),
            "bandwidth": bandwidth,
            "budget_ms": _ROUTER_BUDGET_MS,
        }
        # Allow a short search even after the deadline, so that the plan is not empty.
        budget = Budget(max(self.run.get_remaining_seconds(), 0.2))
        answer = solve_tree_request(snapshot, read_tree_request(snapshot, options), budget, improve)
        if answer["status"] == "found":
            links = [snapshot.link_numbers[link] for link in answer["tree"]["links"]]
            self.add(flow, Tree(problem, flow, {problem.heads[link]: link for link in links}))
        return answer

    def build_cheap_tree(
        self, flow: Flow, prices: Sequence[float], depth_weight: float = 0
    ) -> Tree:
        """Return a cheap tree within the flow's bounds, without adding it to the pool."""
        feasible_tree = next(iter(self._trees[flow].values()))
        tree = grow_tree(self.problem, flow, prices, depth_weight)
        return enforce_bounds(self.problem, flow, tree, feasible_tree)

    def compute_lower_bound(self, flow: Flow, weights: Sequence[float], measure: Measure) -> float:
        """Return a lower bound on `measure` over the flow's trees, and pool the best tree found."""
        shortest = grow_tree(self.problem, flow, weights, 1)
        bound = measure_tree(shortest, weights, "paths" if measure == "paths" else "longest")
        self.add(flow, self.build_cheap_tree(flow, weights, measure != "links"))
        if min(measure_tree(tree, weights, measure) for tree in self.get_trees(flow)) <= bound:
            return bound
        column_count = len(flow.receivers) * len(weights)
        if (
            column_count <= min(_MAX_MIP_COLUMNS, self._remaining_columns)
            and not self.run.check_timeout()
        ):
            self._remaining_columns -= max(column_count, 300)
            if found := solve_exact_tree(self.problem, flow, weights, measure, self.run):
                exact, exact_bound = found
                self.add(flow, exact)
                bound = max(bound, exact_bound)
        return bound
