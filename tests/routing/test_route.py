"""`route` and `route_arrays` on small, hand-made networks."""

import random
from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import pytest

import nmmcp


@pytest.fixture
def router_for(kernel):
    """Run each test on both the kernel and the reference engine."""
    return lambda document, **settings: nmmcp.Router(
        nmmcp.from_document(document), kernel=kernel, **settings
    )


def build_document(*links):
    return cases.build_document(
        [(src, dst, {"delay": delay, "cost": cost}) for src, dst, delay, cost in links]
    )


TRADE_OFF = build_document(("A", "B", 1, 10), ("A", "B", 10, 1), ("A", "B", 6, 6), ("A", "B", 7, 5))


def test_a_bound_is_inclusive_within_rounding(router_for):
    router = router_for(build_document(("A", "B", 0.1, 0), ("B", "C", 0.2, 0)))
    assert router.route("A", "C", bounds={"delay": 0.3, "cost": 0})["status"] == "found"
    assert router.route("A", "C", bounds={"delay": 0.2999999})["status"] == "infeasible"


def test_source_equal_to_destination_is_found_with_no_links(router_for):
    answer = router_for(TRADE_OFF).route("A", "A", bounds={"delay": 0}, minimize="cost")
    assert answer["optimal"]
    assert answer["path"] == {
        "nodes": ["A"],
        "links": [],
        "metrics": {"cost": 0, "delay": 0, "hops": 0},
    }


def test_a_zero_weight_cycle_at_the_source_is_not_taken(router_for):
    links = [
        ("A", "X", 0, 0),
        ("X", "A", 0, 0),
        ("A", "B", 1, 9),
        ("A", "B", 9, 1),
        ("A", "B", 5, 5),
    ]
    answer = router_for(build_document(*links)).route("A", "B", bounds={"delay": 5, "cost": 5})
    assert answer["path"]["links"] == ["4"]


def test_tied_primary_path_does_not_cause_infeasibility(router_for):
    # The bounds dominate the first delay-optimal link, which the paper would take as proof.
    router = router_for(build_document(("A", "B", 1, 9), ("A", "B", 1, 5), ("A", "B", 9, 1)))
    assert router.route("A", "B", bounds={"delay": 1, "cost": 6})["path"]["links"] == ["1"]


def test_minimize_continues_past_the_first_feasible_path(router_for):
    answer = router_for(TRADE_OFF).route("A", "B", bounds={"delay": 8}, minimize="cost")
    assert (answer["path"]["links"], answer["optimal"], answer["stage"]) == (["3"], True, "search")


def test_conflict_has_only_the_conflicting_bounds(router_for):
    answer = router_for(TRADE_OFF).route("A", "B", bounds={"hops": 3, "delay": 5, "cost": 5})
    assert answer["conflict"] == ["delay", "cost"]
    assert answer["least"] == {"hops": 1, "delay": 1, "cost": 1}
    assert "delay <= 5 us and cost <= 5 together" in answer["reason"]


def test_unreachable_destination_has_no_nearest_path(router_for):
    answer = router_for(TRADE_OFF).route("B", "A")
    assert (answer["status"], answer["stage"]) == ("infeasible", "check")
    assert "unreachable" in answer["reason"]
    assert "nearest" not in answer


def test_links_without_a_metric_are_excluded_and_counted(router_for):
    router = router_for(
        cases.build_document([("A", "B", {"cost": 1}), ("A", "B", {"cost": 5, "delay": 9})])
    )
    answer = router.route("A", "B", minimize="cost", bounds={"delay": 10})
    assert (answer["path"]["links"], answer["left_out"]) == (["1"], {"delay": 1})
    answer = router.route("A", "B", minimize="cost")
    assert answer["path"]["metrics"] == {"cost": 1, "hops": 1}
    assert "left_out" not in answer


def test_loss_compounds_and_detail_shows_each_step(router_for):
    router = router_for(
        cases.build_document([("A", "B", {"loss": 0.5}), ("B", "C", {"loss": 0.5})])
    )
    steps = router.route("A", "C", bounds={"loss": "75%"}, detail=True)["path"]["steps"]
    assert [step["totals"]["loss"] for step in steps] == pytest.approx([0.5, 0.75])
    assert router.route("A", "C", bounds={"loss": 0.74})["status"] == "infeasible"


def test_sixteen_bounds_and_another_objective_fit_one_request(router_for):
    names = [f"m{number}" for number in range(17)]
    links = [("A", "B", {name: 9 if name == worst else 1 for name in names}) for worst in names]
    router = router_for(cases.build_document(links))
    answer = router.route("A", "B", bounds=dict.fromkeys(names[:16], 1), minimize="m16")
    assert answer["path"]["links"] == ["16"]
    with pytest.raises(nmmcp.NmmcpError, match="at most 16"):
        router.route("A", "B", bounds=dict.fromkeys(names, 1))


def test_timeout_or_memory_cap_gives_unknown(router_for):
    document, request = cases.generate_partition_instance(random.Random(0))
    answer = router_for(document).answer({**request, "budget_ms": 20})
    assert (answer["status"], "budget of 20 ms" in answer["reason"]) == ("unknown", True)
    answer = router_for(document, search_memory_mb=0.1).answer({**request, "budget_ms": 60_000})
    assert (answer["status"], "memory" in answer["reason"]) == ("unknown", True)


def test_incumbent_path_on_timeout_is_not_optimal(router_for):
    document, request = cases.generate_partition_instance(random.Random(0))
    del request["bounds"]["b"]
    answer = router_for(document).answer({**request, "minimize": "b", "budget_ms": 20})
    assert (answer["status"], answer["optimal"]) == ("found", False)
    assert answer["path"]["metrics"]["a"] <= request["bounds"]["a"]


@pytest.mark.parametrize(
    ("options", "code", "pattern"),
    [
        ({"src": "a"}, "unknown_node", "did you mean 'A'"),
        ({"src": 1}, "bad_request", "src must be a string"),
        ({"dst": None}, "bad_request", "dst is missing"),
        ({"dst": ["B"]}, "bad_request", "dst must be a string"),
        ({"bound": {}}, "bad_request", "did you mean 'bounds'"),
        ({"bounds": {"dealy": 1}}, "unknown_metric", "did you mean 'delay'"),
        ({"bounds": {"delay": -1}}, "bad_request", "negative"),
        ({"bounds": {"delay": float("nan")}}, "bad_request", "NaN"),
        ({"bounds": {"delay": True}}, "bad_request", "must be a number"),
        ({"bounds": {"delay": None}}, "bad_request", "must be a number"),
        ({"bounds": [1]}, "bad_request", "bounds must be a map"),
        ({"minimize": "price"}, "unknown_metric", "choose from"),
        ({"algorithm": "fast"}, "bad_request", "nm_mcp2"),
        ({"budget_ms": 1e9}, "too_large", "limit"),
    ],
)
def test_a_bad_request_names_the_field_and_the_cause(options, code, pattern):
    with pytest.raises(nmmcp.NmmcpError, match=pattern) as caught:
        nmmcp.Router(nmmcp.from_document(TRADE_OFF)).answer({"src": "A", "dst": "B", **options})
    assert caught.value.code == code


def test_arrays_give_the_answers_of_single_requests():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        router = nmmcp.Router(cases.generate_document(random.Random(seed)))
        nodes = list(router.network.nodes)
        src, dst = rng.integers(len(nodes), size=(2, 20))
        bounds = {"delay": rng.integers(0, 60, 20), "loss": rng.random(20)}
        batch = router.route_arrays(src, np.array(nodes)[dst], bounds=bounds, minimize="cost")
        for row in range(len(batch)):
            row_bounds = {name: values[row] for name, values in bounds.items()}
            answer = router.route(
                nodes[src[row]], nodes[dst[row]], bounds=row_bounds, minimize="cost"
            )
            assert (batch.status[row], batch.path(row)) == (answer["status"], answer.get("path"))
            loss = answer["path"]["metrics"]["loss"] if "path" in answer else np.nan
            assert batch.metrics["loss"][row] == pytest.approx(loss, nan_ok=True)


def test_arrays_broadcast_scalars_and_reject_invalid_rows():
    router = nmmcp.Router(TRADE_OFF)
    batch = router.route_arrays("A", "B", bounds={"delay": [0.5, 6, np.inf]}, minimize="cost")
    assert batch.metrics["cost"].tolist() == pytest.approx([np.nan, 6, 1], nan_ok=True)
    assert len(router.route_arrays([], [])) == 0
    with pytest.raises(nmmcp.NmmcpError, match=r"bounds\[1\].*negative"):
        router.route_arrays("A", "B", bounds={"delay": [1, -1]})
    with pytest.raises(nmmcp.NmmcpError, match=r"dst\[1\]: 2 is not a position"):
        router.route_arrays(0, [1, 2])
    with pytest.raises(nmmcp.NmmcpError, match="equally long"):
        router.route_arrays([0, 0, 0], [1, 1])


def test_threads_share_a_router_whose_trees_are_being_evicted():
    rng = random.Random(2)
    network = nmmcp.from_document(cases.generate_grid(rng, 10))
    requests = [
        {"src": src, "dst": dst, "bounds": {"a": 700, "b": 700}, "minimize": "c"}
        for src, dst in (rng.sample(list(network.nodes), 2) for _ in range(400))
    ]
    shared = nmmcp.Router(network, tree_memory_mb=0.02)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(shared.answer, requests)) == nmmcp.Router(network).route_many(requests)
