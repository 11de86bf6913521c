"""No branch of a segment list visits a router twice, if the path has such a list that fits."""

import random
from collections import Counter
from itertools import pairwise, product

import cases
import networkx as nx
import pytest

import nmmcp
from nmmcp.routing.request import SEGMENT_OPTIONS, read_request
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.routing.sr.search import SegmentSearch


@pytest.fixture(params=["kernel", "python"])
def encoder(request, monkeypatch):
    """The product uses the Python encoder only under at_least."""
    if request.param == "python":
        monkeypatch.setattr(SegmentSearch, "_kernel", None)


def build_random_graph(rng):
    """Small IGP costs give many equal-cost branches. Some SIDs are missing."""
    graph = nx.gnm_random_graph(rng.randint(7, 10), rng.randint(11, 16), rng).to_directed()
    graph = nx.relabel_nodes(graph, str)
    for index, (src, dst) in enumerate(graph.edges):
        graph[src][dst].update(id=str(index), igp=rng.choice([1, 1, 1, 2]), delay=rng.randint(1, 4))
        graph[src][dst]["sid"] = 5000 + index if rng.random() < 0.85 else None
    for node, fields in graph.nodes.items():
        fields.update(srgb_base=16000, sid_index=int(node) if rng.random() < 0.85 else None)
    return graph


def build_document(graph):
    links = [
        (src, dst, {"igp": link["igp"], "delay": link["delay"]}, {"sid": link["sid"]})
        for src, dst, link in graph.edges(data=True)
    ]
    document = cases.build_document(links, graph.nodes)
    for node in document["nodes"]:
        node.update(graph.nodes[node["id"]])
    return document


def enumerate_lists(graph, path, depth):
    """Yield every list that has `path` as a branch, as pairs of a segment and its branches."""
    if len(path) == 1:
        yield []
        return
    for index, end in enumerate(path[1:] if depth else (), 1):
        choices = []
        if index == 1 and graph[path[0]][end]["sid"] is not None:
            choices.append((graph[path[0]][end]["id"], [path[:2]]))
        branches = list(nx.all_shortest_paths(graph, path[0], end, "igp"))
        if graph.nodes[end]["sid_index"] is not None and path[: index + 1] in branches:
            choices.append((f"node {end}", branches))
        for rest in enumerate_lists(graph, path[index:], depth - 1) if choices else ():
            yield from ([choice, *rest] for choice in choices)


def rank_lists(graph, path, options):
    """Map each valid list to (revisits a router, has a worse branch, SID count)."""
    ranks = {}
    for segments in enumerate_lists(graph, path, options["max_sid_depth"]):
        walks = [
            [path[0], *(node for part in parts for node in part[1:])]
            for parts in product(*(branches for _, branches in segments))
        ]
        max_delay = max(nx.path_weight(graph, walk, "delay") for walk in walks)
        if max_delay <= options["bounds"]["delay"]:
            revisits = any(len(set(walk)) < len(walk) for walk in walks)
            is_worse = "minimize" in options and max_delay > nx.path_weight(graph, path, "delay")
            ranks[tuple(name for name, _ in segments)] = revisits, is_worse, len(segments)
    return ranks


def build_random_path(rng, graph):
    path = [rng.choice(list(graph))]
    while len(path) < 7 and (unvisited := [node for node in graph[path[-1]] if node not in path]):
        path.append(rng.choice(unvisited))
    return path


def test_the_encoder_returns_the_list_that_brute_force_ranks_first(encoder):
    counts = Counter()
    for seed in range(60):
        rng = random.Random(seed)
        graph = build_random_graph(rng)
        snapshot = Snapshot(nmmcp.from_document(build_document(graph)), Settings())
        for _ in range(10):
            if len(path := build_random_path(rng, graph)) < 2:
                continue
            max_delay = nx.path_weight(graph, path, "delay") + rng.choice([2, 5, 99])
            options = {"src": path[0], "dst": path[-1], "bounds": {"delay": max_delay}}
            options |= {"max_sid_depth": rng.randint(2, 6)}
            options |= rng.choice([{}, {"minimize": "delay"}])
            search = SegmentSearch(
                snapshot, read_request(snapshot, options, extra_options=SEGMENT_OPTIONS)
            )
            links = [snapshot.link_numbers[graph[src][dst]["id"]] for src, dst in pairwise(path)]
            segments = search.encode(links)
            ranks = rank_lists(graph, path, options)
            assert bool(segments) == bool(ranks), seed
            if segments:
                names = tuple(sid.get("link") or f"node {sid['node']}" for sid in segments)
                assert ranks[names] == min(ranks.values()), seed
                counts["unavoidable"] += ranks[names][0]
                counts["avoided"] += any(rank[1:] < ranks[names][1:] for rank in ranks.values())
    assert counts["unavoidable"] >= 10 and counts["avoided"] >= 10


def build_shared_router_document():
    """The IGP goes from S to M over A or X, and from M to T over B or X. X has no node SID."""
    cables = ["SA", "AM", "MB", "BT", "SX", "XM", "XT"]
    links = [(*ends, {"igp": 1}) for cable in cables for ends in (cable, cable[::-1])]
    document = cases.build_document(links)
    for index, node in enumerate(document["nodes"]):
        node.update(srgb_base=16000, sid_index=None if node["id"] == "X" else index)
    return document


@pytest.mark.parametrize(("max_sid_depth", "sid_count"), [(2, 2), (3, 3), (9, 3)])
def test_route_adds_a_sid_to_avoid_a_revisit_if_the_depth_allows(
    router_for, max_sid_depth, sid_count
):
    router = router_for(build_shared_router_document())
    path = router.route("S", "T", via=["M"], max_sid_depth=max_sid_depth)["path"]
    assert len(path["segments"]) == sid_count


def test_stored_list_with_a_revisit_remains_valid(encoder):
    network = nmmcp.from_document(build_shared_router_document())
    snapshot = Snapshot(network, Settings())
    options = {"src": "S", "dst": "T", "segments": True}
    search = SegmentSearch(snapshot, read_request(snapshot, options, extra_options=SEGMENT_OPTIONS))
    links = [snapshot.link_numbers[link] for link in "0246"]
    stored = [{"node": node, "label": 16000 + network.nodes[node].sid_index} for node in "MT"]
    assert search.is_list_valid(links, stored)
    assert len(search.encode(links)) == 3
