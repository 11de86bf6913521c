"""Disjoint groups whose members have a low SID depth, or outnumber the disjoint paths."""

import random
from itertools import combinations, product

import cases
import oracle
import pytest

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.policies.diversity import find_disjoint_paths
from nmmcp.routing.disjoint.member import Member
from nmmcp.routing.request import SEGMENT_OPTIONS, read_request
from nmmcp.routing.route import build_path_if_valid
from nmmcp.routing.snapshot import Settings, Snapshot


def check_disjoint(paths, by):
    for first, second in combinations(paths, 2):
        nodes = [
            {end for link in path for end in (link["src"], link["dst"])} for path in (first, second)
        ]
        ends = [{path[0]["src"], path[-1]["dst"]} for path in (first, second)]
        if any(link in second for link in first):
            return False
        if by == "node" and nodes[0] & nodes[1] != ends[0] & ends[1]:
            return False
    return True


@pytest.mark.parametrize("seed", range(4))
def test_disjoint_paths_under_sid_depth_equal_brute_force(seed):
    rng = random.Random(seed)
    outcomes = set()
    for _ in range(25):
        ends = [rng.sample("ABCDEF", 2) for _ in range(19)]
        links = [(*pair, {"igp": rng.randint(1, 4), "delay": rng.randint(1, 9)}) for pair in ends]
        document = cases.build_document(links, "ABCDEF")
        by = rng.choice(["link", "node"])
        snapshot = Snapshot(nmmcp.from_document(document), Settings())
        members = []
        choices = []
        for _ in range(rng.randint(2, 3)):
            src, dst = rng.choice(["AF", "AF", "AF", "AF", "AE", "BF", "FA"])
            options = {"src": src, "dst": dst, "minimize": "delay", "single_branch": True}
            options["max_sid_depth"] = rng.choice([2, 2, 2, 3])
            request = read_request(snapshot, options, extra_options=SEGMENT_OPTIONS)
            members.append(Member(snapshot, request))
            paths = oracle.iter_simple_paths(oracle.list_usable_links(document, options), src, dst)
            choices.append(
                [
                    path
                    for path in paths
                    if build_path_if_valid(snapshot, request, [link["id"] for link in path])
                ]
            )
        costs = {
            tuple(tuple(link["id"] for link in path) for path in paths): sum(
                oracle.compute_total(path, "delay") for path in paths
            )
            for paths in product(*choices)
            if check_disjoint(paths, by)
        }
        is_proved, found = find_disjoint_paths(members, [by], Budget())
        assert is_proved
        assert (found and costs[tuple(found)]) == min(costs.values(), default=None)
        outcomes.add(bool(found))
    assert outcomes == {True, False}


@pytest.mark.parametrize("bottleneck", ["end", "middle"])
def test_more_members_than_disjoint_paths_is_proved_infeasible(bottleneck):
    """Eight different members on seven disjoint paths have too many orders to enumerate."""
    widths = [1, 7, 9, 9] if bottleneck == "end" else [1, 9, 7, 9, 1]
    layers = [[f"{depth}.{index}" for index in range(width)] for depth, width in enumerate(widths)]
    rng = random.Random(1)
    links = [
        (src, dst, {"igp": rng.randint(10, 99)})
        for depth in range(len(layers) - 1)
        for src, dst in product(layers[depth], layers[depth + 1])
    ]
    router = nmmcp.Router(cases.build_document(links))
    statuses = []
    for index in range(8):
        options = {"group": "g", "by": "node", "minimize": "igp", "bounds": {"igp": 1000 + index}}
        dst = layers[-1][index % widths[-1]]
        statuses.append(router.reserve(f"r{index}", "0.0", dst, **options)["status"])
    assert statuses == ["found"] * 7 + ["infeasible"]
