"""The planner's table of usable segments, against the checks on a single path request."""

from collections import Counter
from itertools import pairwise, permutations
from random import Random

from nmmcp import from_document
from nmmcp.engine.query import Query
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.sr.usable import find_usable_segments
from nmmcp.planning.unicast.traffic import TrafficModel
from nmmcp.routing.sr.segments import SegmentSpace

NODE_IDS = "ABCDEFGH"


def generate_network(rng):
    """Return a connected network with some missing SIDs, small SRGBs and uncertain routes."""
    areas = rng.choice(["0", "01"])
    fault_rate = rng.choice([0, 0.05, 0.15])
    pairs = [*pairwise(NODE_IDS)]
    pairs += [rng.sample(NODE_IDS, 2) for _ in range(8)]
    links = []
    for index, (src, dst) in enumerate(pairs):
        link_areas = rng.sample(areas, rng.randint(1, len(areas)))
        for name, tail, head in (("f", src, dst), ("r", dst, src)):
            link = {"id": f"{name}{index}", "src": tail, "dst": head, "metrics": {}}
            link["areas"] = dict.fromkeys(areas[0] if rng.random() < fault_rate else link_areas)
            if rng.random() > fault_rate:
                link["metrics"]["igp"] = rng.randint(1, 3)
            if rng.random() > fault_rate:
                link["sid"] = 100 + len(links) * (rng.random() > 3 * fault_rate)
            links.append(link)
    nodes = [{"id": node_id} for node_id in NODE_IDS]
    for index, node in enumerate(nodes):
        if rng.random() > fault_rate:
            node |= {"srgb_base": 16000, "srgb_size": 5 if rng.random() < fault_rate else 100}
        if rng.random() > fault_rate:
            node["sid_index"] = 0 if rng.random() < fault_rate else index
        if len(areas) > 1 and rng.random() < 0.5:
            advertisers = rng.sample([other for other in NODE_IDS if other != node["id"]], 2)
            node["origins"] = [{"area": rng.choice(areas)}] + [
                {"area": rng.choice(areas), "by": advertiser, "cost": rng.randint(1, 4)}
                | {"preference": rng.randint(0, 1), "labelled": rng.random() > fault_rate}
                for advertiser in advertisers
            ]
    return from_document({"nodes": nodes, "links": links})


def test_usable_segments_match_the_path_request_checks():
    counts = Counter()
    for seed in range(60):
        traffic = TrafficModel(UnicastProblem(generate_network(Random(seed)), []))
        snapshot = traffic.problem.snapshot
        is_node_usable, is_adjacency_usable = find_usable_segments(traffic)
        for start, end in permutations(range(len(NODE_IDS)), 2):
            space = SegmentSpace(snapshot, Query(end, end, [], []), single_branch=False)
            expected = space.get_node_step(start, end) is not None
            assert is_node_usable[end, start] == expected, (seed, start, end)
            counts["node", expected] += 1
        for link, is_usable in enumerate(is_adjacency_usable):
            assert is_usable == (space.get_adjacency_step(link) is not None), (seed, link)
            counts["adjacency", is_usable] += 1
    assert len(counts) == 4
    assert min(counts.values()) > 100
