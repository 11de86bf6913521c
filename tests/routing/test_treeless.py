"""If not all trees fit in memory, the kernel answers for rare destinations without trees."""

import random
from collections import Counter

import cases
import oracle
import pytest

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.routing.route import route
from nmmcp.routing.snapshot import Settings, Snapshot


def build_small_cache_snapshot(network):
    return Snapshot(network, Settings(tree_memory_mb=0.1))


def count_trees(snapshot):
    return snapshot.engine.get_cache_stats()[0]


def generate_sparse_document(rng, nodes):
    links = [
        (str(node), str((node + step) % nodes), {metric: rng.randint(0, 30) for metric in "abc"})
        for node in range(nodes)
        for step in (1, *rng.sample(range(2, nodes), 4))
    ]
    return cases.build_document(links)


def test_treeless_answers_equal_brute_force():
    isolated_nodes = [
        {"id": f"isolated{number}"} for number in range(150)
    ]  # They raise the cost of a tree.
    treeless_counts = Counter()
    for seed in range(400):
        rng = random.Random(seed)
        document = cases.generate_tagged_document(rng)
        network = nmmcp.from_document(document | {"nodes": document["nodes"] + isolated_nodes})
        for _ in range(8):
            request = cases.generate_constrained_request(rng, document)
            snapshot = build_small_cache_snapshot(network)
            answer = route(snapshot, request, Budget())
            oracle.check_answer(document, request, answer)
            treeless_counts[answer["status"]] += (
                not count_trees(snapshot) and request["src"] != request["dst"]
            )
    assert min(treeless_counts.values()) > 300


def test_treeless_answers_equal_those_from_trees_under_tight_bounds():
    rng = random.Random(1)
    document = generate_sparse_document(rng, 2000)
    network = nmmcp.from_document(document)
    large_cache_router = nmmcp.Router(network, precompute=False, tree_memory_mb=1000)
    snapshot, treeless_counts = (
        Snapshot(network, Settings(tree_memory_mb=100)),
        Counter(),
    )  # Half would fit.
    for dst in rng.sample(range(1, 2000), 400):
        request = {"src": "0", "dst": str(dst), "budget_ms": 60_000}
        minima = {
            metric: large_cache_router.route(**request, minimize=metric)["path"]["metrics"][metric]
            for metric in "abc"
        }
        request["bounds"] = {
            metric: int(minima[metric] * rng.uniform(0.95, 2.5)) for metric in "abc"
        }
        request["minimize"] = rng.choice([None, None, "a"])
        before = count_trees(snapshot)
        actual = route(snapshot, request, Budget())
        expected = large_cache_router.answer(request)
        treeless_counts[actual["status"], actual["stage"]] += count_trees(snapshot) == before
        for key in ("status", "optimal", "least", "conflict"):
            assert actual.get(key) == expected.get(key)
        if actual["status"] == "found":
            path = oracle.check_path(document, request, actual["path"])
            assert all(
                oracle.compute_total(path, metric) <= bound
                for metric, bound in request["bounds"].items()
            )
            if request["minimize"]:
                assert oracle.compute_total(path, "a") == pytest.approx(
                    expected["path"]["metrics"]["a"]
                )
    assert len(treeless_counts) == 4
    assert min(treeless_counts.values()) > 5


def test_trees_are_built_for_a_frequent_destination():
    snapshot = build_small_cache_snapshot(
        nmmcp.from_document(generate_sparse_document(random.Random(2), 2000))
    )
    trees = []
    for src in range(1, 200):
        route(snapshot, {"src": str(src), "dst": "0", "minimize": "a"}, Budget())
        trees.append(count_trees(snapshot))
    assert (trees[:3], trees[-1]) == ([0, 0, 0], 1)
