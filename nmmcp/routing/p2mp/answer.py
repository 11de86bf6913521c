"""Answers a request for a multicast tree."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from nmmcp.api.results import ReasonCode, Tree, TreeAnswer, Unserved, Verdict
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import OUT_OF_MEMORY, PROVED, Route
from nmmcp.routing.explain import add_warnings, explain_no_path
from nmmcp.routing.p2mp.exact import find_conflicting_receivers
from nmmcp.routing.p2mp.problem import Parents, TreeProblem, UndecidedError
from nmmcp.routing.p2mp.request import TreeRequest, read_tree_request
from nmmcp.routing.p2mp.search import TreeSearch
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.weights import convert_totals


def find_tree(snapshot: Snapshot, options: Mapping[str, Any], outer_budget: Budget) -> TreeAnswer:
    """`outer_budget` caps the request's own `budget_ms`."""
    return solve_tree_request(snapshot, read_tree_request(snapshot, options), outer_budget)


def solve_tree_request(
    snapshot: Snapshot, request: TreeRequest, outer_budget: Budget, improve: bool = True
) -> TreeAnswer:
    """If `improve` is false, return the first feasible tree, which is much faster."""
    problem = TreeProblem(snapshot, request, outer_budget.limit_to(request.common.budget_seconds))
    answer: TreeAnswer = {"status": "found", "version": snapshot.version}
    unicast_routes: dict[int, Route] = {}
    unserved: list[Unserved] = []
    try:
        for node, query in request.queries.items():
            if route := problem.solve(query):
                unicast_routes[node] = route
            else:
                unserved.append(_explain_unserved(problem, node))
        if unserved:
            _set_infeasible(
                answer,
                unserved,
                "receiver_unserved",
                f"no path meets the constraints for {_format_receivers(unserved)}",
            )
        else:
            _search(problem, unicast_routes, improve, answer)
    except UndecidedError as error:
        cause = f"the budget of {request.common.budget_seconds * 1000:g} ms ran out"
        if error.end == OUT_OF_MEMORY:
            cause = "the search reached its memory cap"
        if unserved:
            reason = f"no path meets the constraints for {_format_receivers(unserved)}"
            _set_infeasible(
                answer,
                unserved,
                "receiver_unserved",
                f"{reason}; {cause} before every receiver was tried",
            )
        else:
            answer["status"] = "unknown"
            answer["unserved"] = []
            answer["reason_code"] = "memory_limit" if error.end == OUT_OF_MEMORY else "timeout"
            answer["reason"] = f"{cause}; a tree may exist"
    add_warnings(snapshot, request.common, answer)
    return answer


def build_tree_if_valid(
    snapshot: Snapshot, request: TreeRequest, link_ids: Sequence[str]
) -> Tree | None:
    """Return the tree of `link_ids`, if they exist and every receiver's path meets `request`."""
    if not all(link in snapshot.link_numbers for link in link_ids):
        return None
    problem = TreeProblem(snapshot, request, Budget())
    tree = problem.build_tree(snapshot.link_numbers[link] for link in link_ids)
    if tree is None or not problem.is_feasible(tree):
        return None
    described = _describe(problem, tree)
    # A link whose ends were changed may no longer lead to a receiver.
    return described if len(described["links"]) == len(link_ids) else None


def _search(
    problem: TreeProblem, unicast_routes: Mapping[int, Route], improve: bool, answer: TreeAnswer
) -> None:
    search = TreeSearch(problem, unicast_routes)
    if tree := search.run(improve):
        answer["tree"] = _describe(problem, tree)
        answer["optimal"] = search.is_optimal()
        return
    nodes = find_conflicting_receivers(
        problem, {node: links for node, (links, _) in unicast_routes.items()}
    )
    detail = "it has a path of its own, but no tree serves it together with the others listed"
    unserved = [Unserved(dst=problem.snapshot.node_ids[node], reason=detail) for node in nodes]
    receivers = _format_receivers(unserved)
    reason = f"no one tree serves {receivers}: their paths would give a node two parents"
    if problem.snapshot.lan_link_count and "bandwidth" in problem.request.common.constraints:
        reason += ", or send more copies onto a LAN than the interface has bandwidth for"
    _set_infeasible(answer, unserved, "no_tree", reason)


def _set_infeasible(
    answer: TreeAnswer, unserved: list[Unserved], reason_code: ReasonCode, reason: str
) -> None:
    answer["status"] = "infeasible"
    answer["reason_code"] = reason_code
    answer["reason"] = reason
    answer["unserved"] = unserved


def _format_receivers(unserved: list[Unserved]) -> str:
    suffix = f" and {len(unserved) - 5} more" if len(unserved) > 5 else ""
    return ", ".join(receiver["dst"] for receiver in unserved[:5]) + suffix


def _explain_unserved(problem: TreeProblem, node: int) -> Unserved:
    snapshot = problem.snapshot
    request = replace(problem.request.common, query=problem.queries[node])
    verdict: Verdict = {"status": "infeasible", "version": snapshot.version}
    explain_no_path(snapshot, request, PROVED, problem.budget, verdict)
    unserved = Unserved(dst=snapshot.node_ids[node], reason=verdict["reason"])
    if "conflict" in verdict:
        unserved["conflict"] = verdict["conflict"]
    if "least" in verdict:
        unserved["least"] = verdict["least"]
    return unserved


def _describe(problem: TreeProblem, tree: Parents) -> Tree:
    snapshot = problem.snapshot
    detail = problem.request.common.detail
    branches = [problem.trace_branch(tree, node) for node in problem.queries]
    links = list(dict.fromkeys(link for branch in branches for link in branch))
    return {
        "nodes": [snapshot.node_ids[problem.src], *(snapshot.link_heads[link] for link in links)],
        "links": [snapshot.link_ids[link] for link in links],
        "metrics": convert_totals(snapshot.metrics, snapshot.build_route(links)[1]),
        "paths": [
            snapshot.build_path(problem.src, snapshot.build_route(branch), detail)
            for branch in branches
        ],
    }
