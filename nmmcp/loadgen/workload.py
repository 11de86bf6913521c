"""Requests for a daemon's own network: the NM_MCP paper's critical routing requests (CRR)."""

from collections.abc import Mapping, Sequence
from random import Random
from time import monotonic
from typing import Any

from nmmcp.client.blocking import Client
from nmmcp.errors import NmmcpError
from nmmcp.network.model import HOPS

Request = dict[str, Any]

_MAX_METRICS = 16
_TRIES_PER_REQUEST = 100


def draw_requests(
    client: Client, count: int, seed: int, metrics: Sequence[str] = (), seconds: float = 10
) -> list[Request]:
    """Return `count` seeded requests, or as many of them as can be generated in `seconds`."""
    topology = client.topology()
    links = [link for link in topology["links"] if link["up"]]
    if not links:
        raise NmmcpError("the daemon has no working link, so nothing to route; load a topology")
    metrics = list(dict.fromkeys(metrics)) or _list_common_metrics(links)
    adjacent = {(link["src"], link["dst"]) for link in links}
    nodes = sorted({node for ends in adjacent for node in ends})
    random, deadline = Random(seed), monotonic() + seconds
    requests: list[Request] = []
    # The paper's ends are two or more hops apart, but a full mesh has no such pair.
    for excluded_pairs in (adjacent, set()):
        for _ in range(count * _TRIES_PER_REQUEST):
            if len(requests) == count or monotonic() > deadline:
                break
            src, dst = random.sample(nodes, 2)
            if (src, dst) not in excluded_pairs and (
                totals := _find_best_totals(client, src, dst, metrics)
            ):
                bounds = {metric: _draw_bound(metric, totals, random) for metric in metrics}
                requests.append({"src": src, "dst": dst, "bounds": bounds})
        if requests:
            return requests
    raise NmmcpError(f"found no two nodes joined by a path that has {', '.join(metrics)}")


def _list_common_metrics(links: Sequence[Mapping[str, Any]]) -> list[str]:
    shared = (
        name for name in links[0]["metrics"] if all(name in link["metrics"] for link in links)
    )
    return sorted(shared)[:_MAX_METRICS] or [HOPS]


def _find_best_totals(
    client: Client, src: str, dst: str, metrics: Sequence[str]
) -> list[Mapping[str, float]]:
    """Return the totals of the shortest path in each metric, or none if any has no path."""
    answers = [client.route(src, dst, minimize=metric) for metric in metrics]
    if any(answer["status"] != "found" for answer in answers):
        return []
    return [answer["path"]["metrics"] for answer in answers]


def _draw_bound(metric: str, totals: Sequence[Mapping[str, float]], random: Random) -> float:
    amounts = [path_totals[metric] for path_totals in totals if metric in path_totals]
    bound = random.uniform(0.8 * min(amounts), 1.2 * max(amounts))
    return min(bound, 1) if metric == "loss" else bound
