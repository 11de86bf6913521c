"""Soft exclusions and waypoints in any order, against brute force."""

import pickle
import random
from collections import Counter
from itertools import combinations, pairwise, permutations
from math import inf

import cases
import oracle
import pytest

import nmmcp
from nmmcp.engine.query import OUT_OF_TIME, SEARCH
from nmmcp.routing.snapshot import Snapshot


def list_unavoided(request, path):
    nodes = [request["src"], *(link["dst"] for link in path)]
    return {
        "nodes": [node for node in nodes if node in request.get("avoid_nodes", ())],
        "links": [
            link["id"]
            for link in path
            if {link["id"], link.get("twin")} & set(request.get("avoid_links", ()))
            or set(link.get("groups", ())) & set(request.get("avoid_any", ()))
        ],
        "srlgs": {srlg for link in path for srlg in link.get("srlgs", ())}
        & set(request.get("avoid_srlgs", ())),
    }


def compute_rank(request, path):
    avoided_count = sum(map(len, list_unavoided(request, path).values()))
    width = min((link.get("capacity", inf) for link in path), default=inf)
    cost = oracle.compute_total(path, request["minimize"]) if "minimize" in request else 0
    return avoided_count, -width if "maximize" in request else 0, cost


def list_feasible_paths(document, request):
    if request.get("via_order") != "any":
        return oracle.list_feasible_paths(document, request)
    return [
        path
        for path in oracle.list_feasible_paths(document, {**request, "via": []})
        if set(request["via"]) <= {request["src"], *(link["dst"] for link in path)}
    ]


def check_answer(document, request, answer):
    """Return the rank of the answer's path, or None if brute force has no path either."""
    feasible = list_feasible_paths(document, request)
    assert answer["status"] == ("found" if feasible else "infeasible")
    if not feasible:
        assert answer["reason"]
        return None
    path = oracle.check_path(document, request, answer["path"])
    assert path in feasible
    rank = compute_rank(request, path)
    assert rank == pytest.approx(min(compute_rank(request, other) for other in feasible))
    assert answer.get("optimal", True)
    if unavoided := answer["path"].get("unavoided"):
        assert {**unavoided, "srlgs": set(unavoided["srlgs"])} == list_unavoided(request, path)
    return rank


def generate_avoidance(rng, document):
    nodes, links = ([element["id"] for element in document[part]] for part in ("nodes", "links"))
    choices = {
        "avoid_nodes": rng.sample(nodes, 2),
        "avoid_links": rng.sample(links, (len(links) + 3) // 4),
        "avoid_srlgs": rng.sample([1, 2, 3, 4, "duct"], rng.randint(1, 5)),
        "avoid_any": ["red"],
    }
    return dict(rng.sample([*choices.items()], rng.randint(1, 4)))


def generate_mesh(rng):
    """Return 8 nodes that have many paths through several waypoints."""
    pairs = rng.sample([*combinations("abcdefgh", 2)], rng.randint(10, 15))
    links = [
        (
            *pair,
            {"delay": rng.randint(0, 9), "cost": rng.randint(0, 9), "igp": rng.randint(1, 2)},
            {"duplex": rng.random() < 0.9, **cases.generate_tags(rng)},
        )
        for pair in pairs
    ]
    return nmmcp.to_document(nmmcp.from_document(cases.build_document(links, "abcdefgh")))


def create_router(document):
    return nmmcp.Router(nmmcp.from_document(document))


def test_avoidance_and_any_order_combine_with_every_constraint():
    rng = random.Random(1)
    counts = Counter()
    for _ in range(80):
        document = cases.add_drains_and_lans(rng, cases.generate_tagged_document(rng))
        router = create_router(document)
        for _ in range(6):
            request = cases.generate_constrained_request(rng, document)
            request |= generate_avoidance(rng, document)
            if "via" in request and rng.random() < 0.7:
                request["via_order"] = "any"
            rank = check_answer(document, request, router.route(**request, budget_ms=60_000))
            counts[rank and min(rank[0], 2)] += 1
    assert min(counts[key] for key in (None, 0, 1, 2)) > 20


@pytest.mark.parametrize("has_avoidance", [False, True])
def test_best_order_matches_brute_force(has_avoidance):
    rng = random.Random(2)
    found_count = 0
    for _ in range(40):
        document = generate_mesh(rng)
        router = create_router(document)
        for _ in range(5):
            src, dst, *via = rng.sample("abcdefgh", rng.randint(2, 7))
            request = {"src": src, "dst": dst, "via": via, "via_order": "any"}
            choices = [
                ("bounds", {"delay": rng.randint(10, 35)}),
                ("at_least", {"delay": rng.randint(5, 25)}),
                ("maximize", "bandwidth"),
                ("single_branch", True),
            ]
            request.update(choice for choice in choices if rng.random() < 0.3)
            if rng.random() < 0.8:
                request["minimize"] = "cost"
            if has_avoidance:
                request |= generate_avoidance(rng, document)
            answer = router.route(**request, budget_ms=60_000)
            found_count += check_answer(document, request, answer) is not None
    assert found_count > 100


@pytest.mark.parametrize("max_sid_depth", [1, 2, 3])
def test_segment_lists_are_feasible_exactly_as_without_the_options(max_sid_depth):
    rng = random.Random(max_sid_depth)
    for _ in range(25):
        document = generate_mesh(rng)
        router = create_router(document)
        src, dst, *via = rng.sample("abcdefgh", rng.choice([2, 4, 5]))
        options = {"minimize": "cost", "max_sid_depth": max_sid_depth, "budget_ms": 60_000}
        answers = [router.route(src, dst, via=order, **options) for order in permutations(via)]
        costs = [answer["path"]["metrics"]["cost"] for answer in answers if "path" in answer]
        options |= {"via": set(via), "via_order": "any"}
        answer = router.route(src, dst, **options)
        avoiding = router.route(src, dst, **options, **generate_avoidance(rng, document))
        assert answer["status"] == avoiding["status"] == ("found" if costs else "infeasible")
        if costs:
            assert answer["path"]["metrics"]["cost"] == min(costs)
            assert len(avoiding["path"]["segments"]) <= max_sid_depth


def create_diamond():
    """From s to t by a (links 0 and 1) or by b (2 and 3), at equal igp cost, and then to u."""
    hops = [*pairwise("sat"), *pairwise("sbt"), "tu"]
    links = [
        (*ends, {"igp": 1, "cost": 1 + ("b" in ends)}, {"duplex": True, "capacity": 10})
        for ends in hops
    ]
    return create_router(cases.build_document(links))


@pytest.mark.parametrize("avoid_links", [["0"], ["0", "4"]])
def test_no_ecmp_branch_uses_an_avoided_link_unless_the_depth_requires_it(avoid_links):
    router = create_diamond()
    path = router.route("s", "u", avoid_links=avoid_links, segments=True)["path"]
    assert path["unavoided"]["links"] == avoid_links[1:]
    assert len(path["segments"]) == 2
    path = router.route("s", "u", avoid_links=avoid_links, max_sid_depth=1)["path"]
    assert sorted(path["unavoided"]["links"]) == avoid_links


@pytest.mark.parametrize("proved_count", [0, 1])
def test_timeout_is_not_taken_for_proof(monkeypatch, proved_count):
    router = create_diamond()
    solve = Snapshot.solve
    outcomes = []

    def solve_until_timeout(snapshot, query, budget):
        outcomes.append(outcome := solve(snapshot, query, budget))
        return outcome if len(outcomes) <= proved_count else (OUT_OF_TIME, SEARCH, outcome[2])

    monkeypatch.setattr(Snapshot, "solve", solve_until_timeout)
    answer = router.route("s", "u", avoid_links=["4"])
    expected = ("found", False) if proved_count else ("unknown", None)
    assert (answer["status"], answer.get("optimal")) == expected


def test_order_search_that_times_out_is_unknown():
    answer = create_diamond().route("s", "u", via=["t", "b"], via_order="any", budget_ms=0)
    assert (answer["status"], answer["reason_code"]) == ("unknown", "timeout")


def get_policy_path(router):
    (entry,) = router.reservations()
    return entry["path"]


@pytest.mark.parametrize("segments", [False, True])
def test_policy_leaves_an_avoided_link_when_it_can(segments):
    router = create_diamond()
    router.reserve("p", "s", "u", avoid_links=["0", "4"], minimize="cost", segments=segments)
    assert get_policy_path(router)["links"] == ["2", "3", "4"]
    router.update([{"op": "set_link", "id": "2", "up": False}])
    assert get_policy_path(router)["unavoided"]["links"] == ["0", "4"]
    router.update([{"op": "set_link", "id": "2", "up": True}])
    assert get_policy_path(router)["unavoided"]["links"] == ["4"]


def test_policy_without_reoptimize_does_not_move_for_cost():
    router = create_diamond()
    router.reserve("p", "s", "u", avoid_links=["4"], minimize="cost")
    router.update([{"op": "set_link", "id": "0", "metrics": {"cost": 50}}])
    assert get_policy_path(router)["links"] == ["0", "1", "4"]
    router.reoptimize("p")
    assert get_policy_path(router)["links"] == ["2", "3", "4"]
    router.update_policy("p", avoid_nodes=["b"])
    assert get_policy_path(router)["links"] == ["0", "1", "4"]


@pytest.mark.parametrize("segments", [False, True])
def test_policy_and_watch_keep_a_path_in_another_order(segments):
    router = create_diamond()
    options = {"via": ["t", "b"], "via_order": "any", "segments": segments, "bounds": {"cost": 9}}
    router.reserve("p", "s", "u", **options)
    answers = []
    router.watch("s", "u", lambda _, answer: answers.append(answer), **options)
    router.update([{"op": "set_link", "id": "3", "metrics": {"cost": 3}}])
    assert get_policy_path(router)["nodes"] == [*"sbtu"]
    assert not answers
    for is_up in (False, True):
        router.update([{"op": "set_link", "id": "2", "up": is_up}])
    assert [answer["status"] for answer in answers] == ["infeasible", "found"]
    assert get_policy_path(router)["nodes"] == [*"sbtu"]


@pytest.mark.parametrize("option", [{"avoid_links": ["0"]}, {"via_order": "any"}])
def test_methods_that_cannot_honour_an_option_refuse_it(option):
    router = create_diamond()
    calls = [
        lambda: router.paths("s", "t", **option),
        lambda: router.pareto("s", "t", metrics=["igp", "cost"], **option),
        lambda: router.disjoint("s", "t", **option),
        lambda: router.route_arrays([0], [1], **option),
        lambda: router.tree("s", ["t"], **option),
        lambda: router.reserve("p", "s", "t", standby="link", **option),
        lambda: router.reserve("p", "s", "t", group="g", **option),
        lambda: router.route("s", "t", algorithm="nm_mcp", **option),
    ]
    for call in calls:
        with pytest.raises(nmmcp.NmmcpError, match=next(iter(option))):
            call()


def test_bad_input_is_reported():
    router = create_diamond()
    for option in ("avoid_nodes", "avoid_links"):
        with pytest.raises(nmmcp.NmmcpError, match=f"{option}: .*missing"):
            router.route("s", "t", **{option: ["missing"]})
    assert "avoid_any" in router.route("s", "t", avoid_any=["missing"])["warnings"][0]
    chain = [(str(node), str(node + 1), {"cost": 1}) for node in range(12)]
    with pytest.raises(nmmcp.NmmcpError, match="limit is 10 waypoints"):
        create_router(cases.build_document(chain)).route(
            "0", "12", via=[*map(str, range(1, 12))], via_order="any"
        )


def test_stored_policy_keeps_its_options():
    router = create_diamond()
    options = {"avoid_nodes": ["a"], "avoid_links": ["4"], "via": ["t", "b"], "via_order": "any"}
    router.reserve("p", "s", "u", **options)
    restored = pickle.loads(pickle.dumps(router))
    assert restored.reservations() == router.reservations()
    assert restored.reservations()[0]["request"] == {"src": "s", "dst": "u", **options}


def test_avoidance_holds_after_edits_and_with_preemption():
    router = create_diamond()
    link = {"id": "5", "src": "u", "dst": "v", "metrics": {"igp": 1, "cost": 1}, "capacity": 10}
    router.update([{"op": "add_node", "id": "v"}, {"op": "add_link", **link}])
    router.reserve("low", "u", "v", bandwidth=10, priority=7)
    answer = router.reserve(
        "high", "s", "v", bandwidth=10, preempt=True, minimize="cost", avoid_links=["0", "5"]
    )
    assert answer["preempted"] == ["low"]
    assert answer["path"]["unavoided"]["links"] == ["5"]
