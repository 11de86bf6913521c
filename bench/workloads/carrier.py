"""A carrier's network, and the requests that its routers send."""

import json
from dataclasses import dataclass
from heapq import heappop, heappush
from math import dist, inf
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from bench.workloads.graphs import format_node_id, generate_waxman

IGP_WEIGHTS = (10, 10, 20, 50, 100)
CAPACITIES = (10e9, 40e9, 100e9, 100e9, 100e9, 400e9, 400e9, 400e9, 400e9, 400e9)
GROUPS = tuple(f"bit{number}" for number in range(8))  # As BGP-LS and PCEP name them.
DELAY_SLACK = 1.3
BANDWIDTH = 20e9
ROUTERS_KIND = "segments, bandwidth, affinities"
_SIDE_MICROSECONDS = 10_000  # Light in 2,000 km of fibre.
_LINKS_PER_SRLG = 6
_PER_SOURCE = 10

Options = dict[str, Any]


class Series(NamedTuple):
    """Requests of one kind."""

    method: str
    calls: list[Options]


@dataclass(frozen=True)
class Carrier:
    nodes: list[Options]
    links: dict[str, Options]

    def __str__(self) -> str:
        return f"{len(self.nodes):,} nodes, {len(self.links):,} links"

    def to_document(self) -> dict[str, Any]:
        return {"nodes": self.nodes, "links": list(self.links.values())}

    def save(self, directory: Path) -> Path:
        file = directory / "topology.json"
        file.write_text(json.dumps(self.to_document()))
        return file


def generate_carrier(nodes: int = 1000, *, seed: int = 1) -> Carrier:
    """A Waxman graph whose delays follow distance. Both directions of a link are alike.

    A link is in one group and one SRLG, and half of the links are in a second SRLG.
    """
    graph, random = generate_waxman(nodes, metrics=1, seed=seed), Random(seed)
    pairs = [(a, b) for a, b in graph.links if a < b]
    srlgs = range(1, max(3, len(pairs) // _LINKS_PER_SRLG))
    links: dict[str, Options] = {}
    for a, b in pairs:
        delay = 50 + round(_SIDE_MICROSECONDS * dist(graph.points[a], graph.points[b]))
        both = {
            "metrics": {"igp": random.choice(IGP_WEIGHTS), "delay": delay},
            "capacity": random.choice(CAPACITIES),
            "groups": [random.choice(GROUPS)],
            "srlgs": sorted(random.sample(srlgs, random.randint(1, 2))),
        }
        for tail, head in ((a, b), (b, a)):
            name, ends = (
                f"{tail}-{head}",
                {"src": format_node_id(tail), "dst": format_node_id(head)},
            )
            own = {"id": name, "twin": f"{head}-{tail}", "sid": 100_000 + len(links)}
            links[name] = own | ends | both
    routers = [
        {
            "id": format_node_id(n),
            "addresses": [get_router_address(n)],
            "sid_index": n,
            "srgb_base": 16_000,
        }
        for n in range(nodes)
    ]
    return Carrier(routers, links)


def get_router_address(node: int) -> str:
    """A loopback address, so that a benchmark can connect as that router."""
    return f"127.{1 + node // 62_500}.{node // 250 % 250}.{1 + node % 250}"


def generate_router_requests(network: Carrier, count: int, *, seed: int = 1) -> dict[str, Series]:
    """Each kind of request between the same ends: the least `igp` within a bound on the delay.

    The bound is DELAY_SLACK times the least delay that the request's link constraints allow, or
    that the whole network does if they allow no path. A waypoint's legs are taken one by one.
    """
    random = Random(seed)
    ids = [node["id"] for node in network.nodes]
    srlgs = sorted({srlg for link in network.links.values() for srlg in link["srlgs"]})
    arcs: dict[str, list[Options]] = {node: [] for node in ids}
    for link in network.links.values():
        arcs[link["src"]].append(link)
    rows: list[dict[str, tuple[str, Options]]] = []
    while len(rows) < count:
        src, via, *dsts = random.sample(ids, 2 + min(_PER_SOURCE, len(ids) - 2))
        wide, affine = {"bandwidth": BANDWIDTH}, {"exclude_any": [random.choice(GROUPS)]}
        constraint_sets: list[Options] = [
            {},
            wide,
            affine,
            {"exclude_srlgs": random.sample(srlgs, 2)},
        ]
        constraint_sets.append(wide | affine)
        trees = [_compute_least_delays(arcs, src, constraints) for constraints in constraint_sets]
        onward = _compute_least_delays(arcs, via, {})
        for dst in dsts:
            ends = {"src": src, "dst": dst, "minimize": "igp"}
            plain, bandwidth, affinities, srlg, both = (
                ends | _build_delay_bound(tree.get(dst, trees[0][dst])) | constraints
                for constraints, tree in zip(constraint_sets, trees, strict=True)
            )
            waypoint = ends | _build_delay_bound(trees[0][via] + onward[dst]) | {"via": [via]}
            front = {"src": src, "dst": dst, "metrics": ["igp", "delay"]}
            rows.append(
                {
                    "plain": ("route", plain),
                    "bandwidth": ("route", bandwidth),
                    "affinities": ("route", affinities),
                    "excluded SRLGs": ("route", srlg),
                    "waypoint": ("route", waypoint),
                    "segments": ("route", plain | {"segments": True}),
                    ROUTERS_KIND: ("route", both | {"segments": True}),
                    "depth 3": ("route", plain | {"max_sid_depth": 3}),
                    "depth 3, bandwidth, affinities": ("route", both | {"max_sid_depth": 3}),
                    "Pareto front": ("pareto", front),
                    "five best paths": ("paths", plain | {"count": 5}),
                    **{
                        f"disjoint by {by}": ("disjoint", plain | {"by": by})
                        for by in ("link", "node", "srlg")
                    },
                }
            )
    random.shuffle(rows)  # Consecutive requests from one source would raise cache hit rates.
    return {
        kind: Series(method, [row[kind][1] for row in rows[:count]])
        for kind, (method, _) in rows[0].items()
    }


def is_link_allowed(constraints: Options, link: Options) -> bool:
    return (
        link["capacity"] >= constraints.get("bandwidth", 0)
        and set(link["groups"]).isdisjoint(constraints.get("exclude_any", ()))
        and set(link["srlgs"]).isdisjoint(constraints.get("exclude_srlgs", ()))
    )


def _build_delay_bound(least: int) -> Options:
    return {"bounds": {"delay": int(DELAY_SLACK * least)}}


def _compute_least_delays(
    arcs: dict[str, list[Options]], src: str, constraints: Options
) -> dict[str, int]:
    least, heap = {src: 0}, [(0, src)]
    while heap:
        delay, node = heappop(heap)
        for link in arcs[node] if delay == least[node] else ():
            next_delay = delay + link["metrics"]["delay"]
            if next_delay < least.get(link["dst"], inf) and (
                not constraints or is_link_allowed(constraints, link)
            ):
                least[link["dst"]] = next_delay
                heappush(heap, (next_delay, link["dst"]))
    return least
