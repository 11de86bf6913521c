"""Constraints, paths, pareto and disjoint, against brute force and networkx."""

import random
from collections import Counter
from itertools import combinations_with_replacement
from operator import le

import cases
import networkx as nx
import numpy as np
import oracle
import pytest

import nmmcp


@pytest.fixture
def generate_cases(router_for):
    """Yield seeded routers, each with its document and a request with bounds and constraints."""

    def generate(seeds):
        for seed in range(seeds):
            rng = random.Random(seed)
            document = cases.add_drains_and_lans(rng, cases.generate_tagged_document(rng))
            router = router_for(document)
            for _ in range(8):
                yield rng, router, document, cases.generate_constrained_request(rng, document)

    return generate


def check_answer_paths(document, request, answer, feasible):
    paths = [oracle.check_path(document, request, path) for path in answer["paths"]]
    assert all(path in feasible for path in paths)
    return paths


def test_constraints_and_waypoints_equal_brute_force(generate_cases):
    counts = Counter()
    for _, router, document, request in generate_cases(700):
        answer = router.answer(request)
        oracle.check_answer(document, request, answer)
        assert answer["status"] == "found" or answer["reason"]
        counts[answer["status"], answer["stage"], "via" in request] += 1
    assert len(counts) == 8
    assert min(counts.values()) > 30


def test_paths_are_the_k_shortest_without_duplicates(generate_cases):
    longest = 0
    for rng, router, document, request in generate_cases(300):
        request = {"minimize": "hops", **request, "count": rng.choice([1, 2, 5, 20])}
        feasible = oracle.list_feasible_paths(document, request)
        answer = router.paths(**request)
        paths = check_answer_paths(document, request, answer, feasible)
        best = sorted(oracle.compute_total(path, request["minimize"]) for path in feasible)
        totals = [oracle.compute_total(path, request["minimize"]) for path in paths]
        assert totals == pytest.approx(best[: request["count"]])
        assert len({tuple(oracle.get_link_ids(path)) for path in paths}) == len(paths)
        assert (answer["status"], answer["complete"]) == ("found" if best else "infeasible", True)
        longest = max(longest, len(paths))
    assert longest == 20


def test_pareto_has_one_path_per_non_dominated_vector(generate_cases):
    def get_vector(path):
        return tuple(round(oracle.compute_total(path, metric), 9) for metric in request["metrics"])

    largest = 0
    for rng, router, document, request in generate_cases(800):
        request.pop("minimize", None)
        network_metrics = router.network.metrics
        request["metrics"] = rng.sample(network_metrics, rng.randint(2, len(network_metrics)))
        feasible = oracle.list_feasible_paths(document, request)
        vectors = set(map(get_vector, feasible))
        front = [
            vector
            for vector in vectors
            if not any(
                other != vector and all(map(le, other, vector, strict=False)) for other in vectors
            )
        ]
        answer = router.pareto(**request)
        assert sorted(
            map(get_vector, check_answer_paths(document, request, answer, feasible))
        ) == sorted(front)
        assert (answer["status"], answer["complete"]) == ("found" if front else "infeasible", True)
        largest = max(largest, len(front))
    assert largest > 6


def collect_resources(path, request):
    used = {frozenset([link["id"], link.get("twin", link["id"])]) for link in path}
    used |= {("lan", link["lan"]) for link in path if "lan" in link}
    if request["by"] == "node":
        used |= {link["dst"] for link in path} - {request["dst"], *request.get("via", ())}
    if request["by"] == "srlg":
        used |= {srlg for link in path for srlg in link.get("srlgs", ())}
    return used


def test_disjoint_pairs_equal_brute_force(generate_cases):
    def compute_score(first, second):
        metric = request.get("minimize")
        cost = sum(oracle.compute_total(path, metric) for path in (first, second)) if metric else 0
        return len(collect_resources(first, request) & collect_resources(second, request)), cost

    counts = Counter()
    for rng, router, document, request in generate_cases(400):
        request |= {"by": rng.choice(["link", "node", "srlg"]), "allow_shared": rng.random() < 0.4}
        feasible = oracle.list_feasible_paths(document, request)
        if len(feasible) > 60:
            continue
        scores = [compute_score(*pair) for pair in combinations_with_replacement(feasible, 2)]
        scores = [score for score in scores if request["allow_shared"] or score[0] == 0]
        answer = router.disjoint(**request)
        assert answer["status"] == ("found" if scores else "infeasible")
        if scores:
            pair = check_answer_paths(document, request, answer, feasible)
            assert compute_score(*pair) == pytest.approx(min(scores))
            assert sum(map(len, answer.get("shared", {}).values())) == min(scores)[0]
            assert answer.get("optimal", True)
        counts[answer["status"], bool(feasible), bool(scores) and min(scores)[0] > 0] += 1
    assert len(counts) == 4
    assert min(counts.values()) > 100


def build_duplex_document(*links):
    directed = cases.build_document(
        [(a, b, {"cost": cost}, {"duplex": True}) for a, b, cost in links]
    )
    return nmmcp.to_document(nmmcp.from_document(directed))


def test_disjoint_pair_is_found_in_a_trap_topology(router_for):
    trap = build_duplex_document(
        ("S", "A", 1), ("A", "B", 1), ("B", "T", 1), ("S", "B", 5), ("A", "T", 5)
    )
    answer = router_for(trap).disjoint("S", "T", minimize="cost")
    assert sorted(path["nodes"] for path in answer["paths"]) == [["S", "A", "T"], ["S", "B", "T"]]


def test_infeasible_answer_names_the_bridge_or_the_constraint(router_for):
    router = router_for(
        build_duplex_document(("S", "A", 1), ("S", "A", 2), ("A", "T", 1), ("A", "X", 1))
    )
    assert router.disjoint("S", "T")["reason"].endswith("uses link 2")
    assert router.disjoint("S", "T", allow_shared=True)["shared"]["links"] == ["2"]
    answer = router.route("S", "T", via=["X"], bandwidth="1G", exclude_any=["red"])
    assert (answer["conflict"], answer["nearest"]["nodes"]) == (["via"], ["S", "A", "T"])
    assert answer["warnings"] == ["exclude_any: no link is in 'red'"]


@pytest.mark.parametrize("by", ["link", "node"])
def test_disjoint_pair_cost_equals_minimum_cost_flow(by):
    rng = random.Random(4)
    document = cases.generate_grid(rng, 16)
    graph = nx.DiGraph()
    for node in document["nodes"]:
        graph.add_edge((node["id"], "in"), (node["id"], "out"), capacity=1 if by == "node" else 2)
    for link in document["links"]:
        cost = link["metrics"]["a"] = int(link["metrics"]["a"])
        graph.add_edge((link["src"], "out"), (link["dst"], "in"), capacity=1, weight=cost)
    router = nmmcp.Router(nmmcp.from_document(document))
    for _ in range(6):
        src = f"0,{rng.randrange(16)}"
        dst = f"15,{rng.randrange(16)}"
        nx.set_node_attributes(graph, 0, "demand")
        nx.set_node_attributes(graph, {(src, "out"): -2, (dst, "in"): 2}, "demand")
        answer = router.disjoint(src, dst, by=by, minimize="a", budget_ms=60_000)
        assert answer["optimal"]
        assert sum(path["metrics"]["a"] for path in answer["paths"]) == nx.min_cost_flow_cost(graph)


def test_a_search_that_restarts_on_its_own_trees_equals_one_on_the_filtered_network():
    rng = random.Random(5)
    document = cases.generate_grid(rng, 7)
    for link in document["links"]:
        link["capacity"] = rng.choice([1, 2, 2])
    router = nmmcp.Router(document)
    wide_links = [link for link in document["links"] if link["capacity"] == 2]
    reference = nmmcp.Router(document | {"links": wide_links}, kernel="python")
    for _ in range(60):
        src, *via, dst = rng.sample(list(router.network.nodes), rng.choice([2, 2, 3]))
        request = {"bounds": {"a": 1300, "b": 1300}, "minimize": "c", "via": via}
        actual = router.route(src, dst, **request, bandwidth=2, budget_ms=60_000)
        expected = reference.route(src, dst, **request, budget_ms=60_000)
        assert (actual["status"], actual.get("path")) == (expected["status"], expected.get("path"))


def test_timeout_gives_unknown_or_incomplete_for_every_method(router_for):
    document, request = cases.generate_partition_instance(random.Random(0))
    router = router_for(document)
    request["budget_ms"] = 10
    assert router.paths(**request, minimize="a")["status"] == "unknown"
    assert router.disjoint(**request, allow_shared=True)["status"] == "unknown"
    assert router.answer({**request, "via": ["c30"]})["status"] == "unknown"
    assert not router.pareto("c0", "c60", metrics=["a", "b"], budget_ms=10)["complete"]


def test_antiparallel_links_cause_a_warning(router_for):
    ends = ["SA", "AB", "BT", "SB", "BA", "AT"]
    costs = [(0, 9), (0, 0), (9, 0), (9, 0), (0, 0), (0, 9)]
    links = [(*pair, {"a": a, "b": b}) for pair, (a, b) in zip(ends, costs, strict=True)]
    answer = router_for(cases.build_document(links)).disjoint("S", "T", bounds={"a": 9, "b": 9})
    assert "opposite ways" in answer["warnings"][0]


def test_srlg_disjointness_without_srlgs_causes_a_warning(router_for):
    router = router_for(cases.build_document([("S", "T", {})] * 2))
    assert "no link has an SRLG" in router.disjoint("S", "T", by="srlg")["warnings"][0]
    router.update([{"op": "set_link", "id": "0", "srlgs": [1]}])
    assert "warnings" not in router.disjoint("S", "T", by="srlg")


def test_router_accepts_the_same_value_types_as_the_clients(router_for):
    router = router_for(cases.build_document([(*ends, {}) for ends in ("ST", "SA", "AT")]))
    assert router.route("S", "T", via=np.array(["A"]))["path"]["links"] == ["1", "2"]
    assert router.route("S", "T", exclude_links={"0": 0}.keys())["path"]["links"] == ["1", "2"]
    router.update({0: {"op": "set_link", "id": "0", "up": np.False_}}.values())
    assert not router.network.links["0"].up
    for call, pattern in [
        (lambda: router.route("S", "T", via={"A", "T"}), "in order"),
        (lambda: router.route_many({"src": "S", "dst": "T"}), "must be a list"),
        (lambda: router.route_many(None), "missing"),
        (lambda: router.watch("S", "T", None), "function"),
    ]:
        with pytest.raises(nmmcp.NmmcpError, match=pattern):
            call()


def test_capacity_given_as_a_metric_causes_a_warning(router_for):
    router = router_for(cases.build_document([("S", "T", {"Bandwidth": 5})]))
    result = router.update([{"op": "set_link", "id": "0", "metrics": {"capacity": 5}}])
    assert "limits no bandwidth" in result["warnings"][0]
    assert "limits no bandwidth" in nmmcp.from_document(nmmcp.to_document(router.network)).notes[0]
