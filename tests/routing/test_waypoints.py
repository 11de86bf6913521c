"""Waypoints on networks so sparse that the legs of a path compete for nodes."""

import random
from collections import Counter
from itertools import product

import cases
import oracle
import pytest

import nmmcp


def generate_grid(rng, rows, columns, density):
    """Return a grid that keeps each link with probability `density`. Weights are symmetric."""
    links = []
    for row, column in product(range(rows), range(columns)):
        for below, right in ((row + 1, column), (row, column + 1)):
            if below < rows and right < columns and rng.random() < density:
                ends = (f"{row},{column}", f"{below},{right}")
                weights = {"a": rng.randint(0, 20)}
                links += [(*ends, weights), (*reversed(ends), weights)]
    return cases.build_document(links)


def enumerate_min_cost(document, terminals):
    arcs = {node["id"]: [] for node in document["nodes"]}
    for link in document["links"]:
        arcs[link["src"]].append((link["dst"], link["metrics"]["a"]))
    closed = set(terminals)
    totals = []

    def walk(node, leg, cost):
        for head, weight in arcs[node]:
            if head == terminals[leg] == terminals[-1]:
                totals.append(cost + weight)
            elif head == terminals[leg]:
                walk(head, leg + 1, cost + weight)
            elif head not in closed:
                closed.add(head)
                walk(head, leg, cost + weight)
                closed.remove(head)

    walk(terminals[0], 1, 0)
    return min(totals, default=None)


def route_min_cost(router, document, terminals, **options):
    request = {
        "src": terminals[0],
        "via": terminals[1:-1],
        "dst": terminals[-1],
        "minimize": "a",
        **options,
    }
    answer = router.route(**request, budget_ms=60_000)
    if answer["status"] == "infeasible":
        return None
    assert answer["optimal"]
    return oracle.compute_total(oracle.check_path(document, request, answer["path"]), "a")


def test_competing_legs_equal_brute_force():
    counts = Counter()
    for seed in range(8):
        rng = random.Random(seed)
        document = generate_grid(rng, 6, 6, 0.85)
        router = nmmcp.Router(nmmcp.from_document(document))
        for _ in range(8):
            terminals = rng.sample(list(router.network.nodes), rng.randint(4, 6))
            best = enumerate_min_cost(document, terminals)
            assert route_min_cost(router, document, terminals) == best
            if best:
                assert route_min_cost(router, document, terminals, bounds={"a": best - 1}) is None
            counts[best is None] += 1
    assert min(counts[True], counts[False]) > 10


def test_crossing_legs_in_a_planar_graph_are_infeasible():
    document = generate_grid(random.Random(0), 5, 30, 1)
    router = nmmcp.Router(nmmcp.from_document(document))
    assert route_min_cost(router, document, ["0,3", "4,25", "0,25", "4,3"]) is None


@pytest.mark.parametrize("seed", range(3))
def test_reversed_waypoints_give_the_same_cost(seed):
    rng = random.Random(seed)
    document = generate_grid(rng, 5, 24, 0.95)
    router = nmmcp.Router(nmmcp.from_document(document))
    totals = []
    for _ in range(8):
        terminals = rng.sample(list(router.network.nodes), 5)
        totals.append(route_min_cost(router, document, terminals))
        assert route_min_cost(router, document, terminals[::-1]) == totals[-1]
    assert any(totals)
