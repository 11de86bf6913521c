"""Groups of disjoint paths, against brute force."""

import random
from collections import Counter
from itertools import combinations, product
from math import prod

import cases
import oracle
import pytest

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import PROVED
from nmmcp.routing.disjoint.group import find_disjoint_routes
from nmmcp.routing.disjoint.query import Group
from nmmcp.routing.request import read_request


def get_terminals(request):
    return {("node", node) for node in (request["src"], *request.get("via", ()), request["dst"])}


def collect_resources(path, request, by):
    used = {frozenset([link["id"], link.get("twin", link["id"])]) for link in path}
    used |= {("lan", link["lan"]) for link in path if "lan" in link}
    if "node" in by:
        used |= {("node", link["dst"]) for link in path} - get_terminals(request)
    if "srlg" in by:
        used |= {srlg for link in path for srlg in link.get("srlgs", ())}
    return used


def compute_score(paths, requests, by):
    """Return the number of shared resources, and the sum of the objectives."""
    members = list(zip(paths, requests, strict=True))
    users = Counter(resource for member in members for resource in collect_resources(*member, by))
    users.update(set().union(*map(get_terminals, requests)))
    cost = sum(
        oracle.compute_total(path, request["minimize"])
        for path, request in members
        if "minimize" in request
    )
    return sum(user_count > 1 for user_count in users.values()), cost


def add_hop_floor(rng, document, request):
    """Return `request` with a floor on hops that one of its feasible paths reaches."""
    path = rng.choice(oracle.list_feasible_paths(document, request) or [[]])
    return request | {"at_least": {"hops": len(path)}}


@pytest.mark.parametrize("has_floors", [False, True], ids=["kernel", "python"])
def test_groups_with_distinct_ends_equal_brute_force(router_for, has_floors):
    counts = Counter()
    for seed in range(300):
        rng = random.Random(seed)
        document = cases.add_drains_and_lans(rng, cases.generate_tagged_document(rng))
        snapshot = router_for(document)._snapshot
        candidates = [cases.generate_constrained_request(rng, document) for _ in range(8)]
        candidates = [request for request in candidates if request.get("minimize") != "loss"]
        if has_floors:
            candidates = [add_hop_floor(rng, document, request) for request in candidates]
        feasible_candidates = [
            (request, oracle.list_feasible_paths(document, request)) for request in candidates
        ]
        feasible_candidates = [
            (request, paths, read_request(snapshot, request).query)
            for request, paths in feasible_candidates
            if paths
        ]
        for _ in range(3 if feasible_candidates else 0):
            requests, feasible, queries = zip(
                *rng.choices(feasible_candidates, k=rng.randint(2, 4)), strict=True
            )
            if prod(map(len, feasible)) > 300:
                continue
            by = rng.sample(["node", "srlg"], rng.randint(0, 2))
            may_share = rng.random() < 0.4
            best = min(compute_score(paths, requests, by) for paths in product(*feasible))
            outcome = find_disjoint_routes(snapshot, Group(queries, by, may_share), Budget(60))
            assert (outcome.end, bool(outcome.routes)) == (PROVED, may_share or best[0] == 0)
            if outcome.routes:
                paths = [
                    oracle.check_path(
                        document, request, snapshot.build_path(query.src, route, False)
                    )
                    for request, query, route in zip(requests, queries, outcome.routes, strict=True)
                ]
                assert all(map(list.__contains__, feasible, paths, strict=False))
                assert compute_score(paths, requests, by) == pytest.approx(best)
                assert len(outcome.shared) == best[0]
            counts[len(requests), may_share, best[0] == 0] += 1
    assert len(counts) == 12


def is_balanced(paths, differences):
    totals = {
        metric: [oracle.compute_total(path, metric) for path in paths] for metric in differences
    }
    return all(
        max(totals[metric]) - min(totals[metric]) <= max_difference + 1e-9
        for metric, max_difference in differences.items()
    )


def test_count_and_max_difference_equal_brute_force(router_for):
    counts = Counter()
    for seed in range(150):
        rng = random.Random(seed)
        links = [
            (*rng.sample("STABC", 2), {"a": rng.randint(0, 6), "loss": rng.randint(0, 5) / 10})
            for _ in range(11)
        ]
        tags = ({"duplex": True, "srlgs": [rng.randrange(25)]} for _ in links)
        document = cases.build_document([(*link, next(tags)) for link in links])
        document = nmmcp.to_document(nmmcp.from_document(document))
        src, dst = links[0][:2]
        request = {"src": src, "dst": dst, "bounds": {"a": rng.randint(6, 14)}}
        request |= rng.choice([{}, {"minimize": "a"}, {"minimize": "loss"}, {"minimize": "hops"}])
        by = rng.sample(["link", "node", "srlg"], rng.randint(1, 3))
        count = rng.randint(2, 4)
        limits = [("a", rng.randint(0, 4)), ("hops", rng.randint(0, 1)), ("loss", 0.2)]
        differences = dict(rng.sample(limits, rng.randint(0, 2)))
        feasible = oracle.list_feasible_paths(document, request)
        used = [(path, collect_resources(path, request, by)) for path in feasible]
        groups = [
            [path for path, _ in group]
            for group in combinations(used, count)
            if all(first.isdisjoint(second) for (_, first), (_, second) in combinations(group, 2))
        ]
        balanced_scores = [
            compute_score(group, [request] * count, by)
            for group in groups
            if is_balanced(group, differences)
        ]
        router = router_for(document)
        answer = router.disjoint(**request, by=by, count=count, max_difference=differences)
        assert answer["status"] == ("found" if balanced_scores else "infeasible")
        assert (answer.get("conflict") == ["max_difference"]) == (
            bool(groups) and not balanced_scores
        )
        if balanced_scores:
            paths = [oracle.check_path(document, request, path) for path in answer["paths"]]
            assert is_balanced(paths, differences)
            assert compute_score(paths, [request] * count, by) == pytest.approx(
                min(balanced_scores)
            )
        counts[count, bool(groups), bool(balanced_scores)] += 1
    assert len(counts) == 9


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"count": 9}, "count"),
        ({"by": ["node", "duct"]}, "by cannot be 'duct'"),
        ({"by": 3}, "by must be a list"),
        ({"max_difference": {"hop": 1}}, "max_difference: .*hops"),
        ({"max_difference": {"hops": -1}}, "max_difference: "),
        ({"max_difference": {"hops": 1}, "allow_shared": True}, "not both"),
    ],
)
def test_invalid_options_are_rejected(options, pattern):
    router = nmmcp.Router(nmmcp.from_document(cases.build_document([("S", "T", {})])))
    with pytest.raises(nmmcp.NmmcpError, match=pattern):
        router.disjoint("S", "T", **options)
