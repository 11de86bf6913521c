"""The Topology Zoo's larger networks, with random weights and SRLGs."""

import os
from heapq import heappop, heappush
from math import inf
from pathlib import Path
from random import Random
from xml.etree import ElementTree

from bench.errors import UnavailableError
from bench.workloads.graphs import Graph
from bench.workloads.requests import Request

NETWORKS = ("VtlWavenet2008", "Interoute", "TataNld", "GtsCe", "Cogentco", "Kdl")
DELAY_SLACK = 2.5

Srlgs = dict[tuple[int, int], list[int]]


def find_zoo_file(name: str) -> Path:
    file = Path(os.environ.get("NMMCP_DATA", "")) / "zoo" / "graphml" / f"{name}.graphml"
    if not file.exists():
        raise UnavailableError("NMMCP_DATA does not name a directory with zoo/graphml")
    return file


def load_zoo_graph(name: str, *, seed: int = 1) -> Graph:
    """Each direction of a link draws its own cost and delay."""
    root, random = ElementTree.parse(find_zoo_file(name)), Random(seed)
    number = {node.attrib["id"]: n for n, node in enumerate(root.iterfind(".//{*}node"))}
    edges = (edge.attrib for edge in root.iterfind(".//{*}edge"))
    pairs = [(number[edge["source"]], number[edge["target"]]) for edge in edges]
    links: dict[tuple[int, int], tuple[int, ...]] = {
        ends: (random.randint(1, 100), random.randint(1, 100))
        for a, b in pairs
        for ends in ((a, b), (b, a))
        if a != b
    }
    return Graph([(0, 0)] * len(number), ("cost", "delay"), links)


def generate_star_srlgs(graph: Graph, random: Random) -> Srlgs:
    """Half of the nodes have an SRLG of some of the links that leave them."""
    srlgs: Srlgs = {ends: [] for ends in graph.links}
    for node, heads in enumerate(graph.neighbours):
        if len(heads) > 1 and random.random() < 0.5:
            for head in random.sample(sorted(heads), random.randint(2, max(2, len(heads) - 1))):
                srlgs[node, head].append(node)
    return srlgs


def generate_scattered_srlgs(graph: Graph, random: Random) -> Srlgs:
    """Each SRLG has two to six links from anywhere, and a link is in one SRLG on average."""
    srlgs: Srlgs = {ends: [] for ends in graph.links}
    links = list(graph.links)
    for srlg in range(len(links) // 4):
        for ends in random.sample(links, random.randint(2, 6)):
            srlgs[ends].append(srlg)
    return srlgs


def generate_delay_requests(graph: Graph, count: int, random: Random) -> list[Request]:
    """Between nodes that have two links or more, within DELAY_SLACK times the least delay."""
    nodes = [node for node, heads in enumerate(graph.neighbours) if len(heads) > 1]
    no_bound, requests = sum(cost for cost, _ in graph.links.values()), []
    for _ in range(count):
        src, dst = random.sample(nodes, 2)
        delay = int(DELAY_SLACK * _compute_least_delay(graph, src, dst))
        requests.append(Request(src, dst, (no_bound, delay), primaries=()))
    return requests


def _compute_least_delay(graph: Graph, src: int, dst: int) -> int:
    least, heap = {src: 0}, [(0, src)]
    while heap and heap[0][1] != dst:
        delay, node = heappop(heap)
        for head, (_, more) in graph.neighbours[node].items():
            if delay + more < least.get(head, inf):
                least[head] = delay + more
                heappush(heap, (delay + more, head))
    return least.get(dst, 0)
