"""Checks answers against the generated graph, independently of the router."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from bench.errors import BenchError
from bench.workloads.carrier import Carrier, Options, is_link_allowed
from bench.workloads.graphs import Graph, Weights
from bench.workloads.requests import Request
from nmmcp import Answer, Path


def check_answer(graph: Graph, request: Request, answer: Answer) -> Weights | None:
    """Return the path's totals, or None. `infeasible` is wrong if a primary path is feasible."""
    if answer["status"] == "found":
        return check_path(graph, request, answer["path"])
    if answer["status"] != "infeasible" or request.surely_feasible:
        raise BenchError(f"{request} was answered {answer['status']}")
    return None


def check_path(graph: Graph, request: Request, path: Path) -> Weights:
    nodes = [int(name[1:]) for name in path["nodes"]]
    hops = list(pairwise(nodes))
    if (nodes[0], nodes[-1]) != (request.src, request.dst) or not graph.links.keys() >= set(hops):
        raise BenchError(f"{path['nodes']} is not a path for {request}")
    totals = tuple(map(sum, zip(*(graph.links[hop] for hop in hops), strict=True)))
    if (
        not request.is_within_bounds(totals)
        or not graph.to_metric_map(totals).items() <= path["metrics"].items()
    ):
        raise BenchError(f"{path} really totals {totals}, for {request}")
    return totals


def check_carrier_answer(network: Carrier, call: Options, answer: dict[str, Any]) -> None:
    """Check that each path in `answer` satisfies `call`. Optimality is not checked."""
    paths = [answer["path"]] if "path" in answer else answer.get("paths", [])
    for path in paths:
        links = [network.links[name] for name in path["links"]]
        nodes = [link["src"] for link in links] + [call["dst"]]
        totals = {name: sum(link["metrics"][name] for link in links) for name in ("igp", "delay")}
        if not (
            nodes == [call["src"]] + [link["dst"] for link in links]
            and set(call.get("via", ())) <= set(nodes)
            and all(is_link_allowed(call, link) for link in links)
            and all(totals[name] <= bound for name, bound in call.get("bounds", {}).items())
            and all(totals[name] <= path["metrics"][name] for name in totals)
            and len(path.get("segments", ())) <= call.get("max_sid_depth", len(links))
        ):
            raise BenchError(f"{path} does not meet {call}")
    if "by" in call and paths:
        first, second = (_collect_risks(network, path, call["by"]) for path in paths)
        if first & second:
            raise BenchError(f"the paths for {call} share {first & second}")


def _collect_risks(network: Carrier, path: Path, by: str) -> set[object]:
    links = [network.links[name] for name in path["links"]]
    srlgs = [srlg for link in links for srlg in link["srlgs"]]
    others = {"link": [], "node": path["nodes"][1:-1], "srlg": srlgs}[by]
    return {*path["links"], *(link["twin"] for link in links), *others}


def check_agreement(
    requests: Sequence[Request],
    actual: Sequence[object],
    expected: Sequence[object],
    baseline_name: str,
) -> None:
    for request, actual_value, expected_value in zip(requests, actual, expected, strict=True):
        if actual_value != expected_value:
            raise BenchError(
                f"Router.route gives {actual_value} and {baseline_name} gives {expected_value}, "
                f"for {request}"
            )
