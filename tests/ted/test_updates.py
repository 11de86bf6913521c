import random
from copy import deepcopy

import cases
import numpy as np
import oracle
import pytest

import nmmcp


def generate_change(rng, document, palette):
    nodes, links = ([element["id"] for element in document[part]] for part in ("nodes", "links"))
    fresh, roll = f"x{rng.randrange(40)}", rng.random()
    metrics = cases.generate_metrics(rng, palette)
    if roll < 0.05 and fresh not in nodes and len(nodes) < 8:
        return {"op": "add_node", "id": fresh}
    if roll < 0.08 and len(nodes) > 3:
        return {"op": "remove_node", "id": rng.choice(nodes)}
    if roll < 0.15:
        return {"op": "set_node", "id": rng.choice(nodes), "up": rng.random() < 0.7}
    if (roll < 0.4 and fresh not in links and len(links) < 24) or not links:
        src, dst = rng.sample(nodes, 2)
        return {"op": "add_link", "id": fresh, "src": src, "dst": dst, "metrics": metrics}
    if roll < 0.47:
        return {"op": "remove_link", "id": rng.choice(links)}
    some = {name: rng.choice([metrics[name]] * 9 + [None]) for name in rng.sample(cases.METRICS, 2)}
    settings = {"up": rng.random() < 0.6, "metrics": some, **cases.generate_tags(rng)}
    return {
        "op": "set_link",
        "id": rng.choice(links),
        **dict(rng.sample(list(settings.items()), 2)),
    }


def apply_to_document(document, change):
    """What a change means, written again on plain maps."""
    fields = deepcopy(change)
    verb, kind = fields.pop("op").split("_")
    entries = document[f"{kind}s"]
    if verb == "add":
        entries.append(fields)
        return
    (entry,) = (element for element in entries if element["id"] == fields["id"])
    twins = [element for element in entries if element["id"] == entry.get("twin")]
    if verb == "remove":
        entries[:] = [element for element in entries if element not in (entry, *twins)]
        alive = {node["id"] for node in document["nodes"]}
        document["links"] = [k for k in document["links"] if {k["src"], k["dst"]} <= alive]
        return
    if "metrics" in fields:
        merged = entry["metrics"] | fields["metrics"]
        fields["metrics"] = {name: value for name, value in merged.items() if value is not None}
    entry.update(fields)
    if entry.get("capacity") is None:
        entry.pop("capacity", None)
    for twin in twins:
        twin.update({key: fields[key] for key in ("up", "srlgs") if key in fields})


def apply_random_updates(rng, router, document):
    palette, changes = rng.choice(cases.PALETTES), []
    for _ in range(rng.choice([1, 1, 1, 2, 6])):
        changes.append(generate_change(rng, document, palette))
        apply_to_document(document, changes[-1])
    return router.update(changes)["version"]


def test_after_any_updates_the_answers_are_those_of_a_fresh_load(router_for):
    for seed in range(25):
        rng = random.Random(seed)
        document = cases.generate_tagged_document(rng)
        router = router_for(document)
        for step in range(60):
            version = apply_random_updates(rng, router, document)
            assert router.network == nmmcp.from_document(document)
            if rng.random() < 0.1:
                router.precompute()
            for _ in range(rng.choice([0, 2, 6])):
                request = rng.choice([cases.generate_constrained_request, cases.generate_request])(
                    rng, document
                )
                answer = router.answer(request)
                oracle.check_answer(document, request, answer)
                assert answer["version"] == version == step + 2
        positions = np.arange(len(document["nodes"]))
        batch = router.route_arrays(positions, positions)
        starts = [batch.path(row)["nodes"][0] for row in positions]
        assert starts == list(router.network.nodes)


def test_repaired_trees_give_the_distances_of_new_ones():
    rng = random.Random(1)
    router = nmmcp.Router(nmmcp.from_document(cases.generate_grid(rng, 9)))
    links = list(router.network.links)
    src, dst = np.indices((81, 81)).reshape(2, -1)
    for size in (1, 1, 3, 20, 280, 1, 1):
        for _ in range(1 if size < 280 else 5):  # Enough to overrun the log of changes.
            changes = [
                {
                    "op": "set_link",
                    "id": link,
                    "up": rng.random() < 0.8,
                    "metrics": {"a": rng.randrange(4)},
                }
                for link in rng.sample(links, size)
            ]
            router.update(changes)
        repaired, fresh = (
            compared.route_arrays(src, dst, minimize="a")
            for compared in (router, nmmcp.Router(router.network))
        )
        np.testing.assert_array_equal(repaired.metrics["a"], fresh.metrics["a"])


def test_reservations_never_oversubscribe_and_are_down_only_if_they_must_be(router_for):
    states = set()
    for seed in range(25):
        rng = random.Random(seed)
        document = cases.generate_tagged_document(rng)
        router, residual = router_for(document), deepcopy(document)
        for step in range(50):
            held = router.reservations()
            if (roll := rng.random()) < 0.4:
                request = cases.generate_constrained_request(rng, document) | {
                    "bandwidth": rng.choice([2, 3, 5])
                }
                answer = router.reserve(f"r{step}", **request, priority=rng.randrange(3))
                oracle.check_answer(residual, request, answer)
            elif roll < 0.5 and held:
                router.release(rng.choice(held)["name"])
            else:
                apply_random_updates(rng, router, document)
            residual = check_reservations(document, router.reservations())
            states.update(entry["state"] for entry in router.reservations())
    assert states == {"up", "degraded", "down"}


def check_reservations(document, reservations):
    residual = deepcopy(document)
    for entry in reservations:
        if entry["state"] == "up":
            path = oracle.check_path(document, entry["request"], entry["path"])
            assert path in oracle.list_feasible_paths(document, entry["request"])
            for link in residual["links"]:
                if link["id"] in entry["path"]["links"] and "capacity" in link:
                    link["capacity"] -= entry["bandwidth"]
                    assert link["capacity"] >= 0
    for entry in reservations:
        if entry["state"] == "down" and entry["request"]["src"] != entry["request"]["dst"]:
            assert not oracle.list_feasible_paths(residual, entry["request"])
    return residual


TWO_WAYS = cases.build_document(
    [("A", "B", {"cost": 1}, {"capacity": 10}), ("A", "B", {"cost": 2}, {"capacity": 5})]
)


def get_links_by_name(router):
    return {
        entry["name"]: entry["path"] and entry["path"]["links"] for entry in router.reservations()
    }


def test_when_a_link_shrinks_or_fails_the_best_priority_is_served_first(router_for):
    router = router_for(TWO_WAYS)
    router.reserve("low", "A", "B", bandwidth=5, priority=7, minimize="cost")
    router.reserve("high", "A", "B", bandwidth=5, priority=1, minimize="cost")
    router.update([{"op": "set_link", "id": "0", "up": False}])
    assert get_links_by_name(router) == {"high": ["1"], "low": None}
    router.release("high")
    assert get_links_by_name(router) == {"low": ["1"]}

    router = router_for(TWO_WAYS)
    router.reserve("low", "A", "B", bandwidth=5, priority=7, minimize="cost")
    router.reserve("high", "A", "B", bandwidth=5, priority=1, minimize="cost")
    router.update([{"op": "set_link", "id": "0", "capacity": 7}])
    assert get_links_by_name(router) == {"high": ["0"], "low": ["1"]}


def test_reserving_again_changes_nothing_and_another_request_conflicts(router_for):
    router = router_for(TWO_WAYS)
    first = router.reserve("r", "A", "B", bandwidth=10, bounds={"cost": 1})
    again = router.reserve("r", "A", "B", bandwidth="10 bit/s", bounds={"cost": 1.0}, budget_ms=5)
    assert (again["path"], again["version"]) == (first["path"], first["version"])
    with pytest.raises(nmmcp.NmmcpError) as caught:
        router.reserve("r", "A", "B", bandwidth=9)
    assert caught.value.code == "conflict"


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"op": "set_link", "id": "9", "up": False}, "unknown_link"),
        ({"op": "set_link", "id": "1", "metrics": {"cost": -1}}, "bad_request"),
        ({"op": "set_link", "id": "1", "cost": 1}, "bad_request"),
        ({"op": "add_link", "id": "1", "src": "B", "dst": "A"}, "conflict"),
        ({"op": "add_link", "src": "B", "dst": "Z"}, "unknown_node"),
        (
            {"op": "add_link", "src": "B", "dst": "A", "metrics": {f"m{n}": 1 for n in range(64)}},
            "too_large",
        ),
        ({"op": "drop_link", "id": "1"}, "bad_request"),
    ],
)
def test_a_batch_with_a_bad_change_changes_nothing(change, code):
    router = nmmcp.Router(nmmcp.from_document(TWO_WAYS))
    with pytest.raises(nmmcp.NmmcpError) as caught:
        router.update([{"op": "remove_link", "id": "0"}, change])
    assert caught.value.code == code
    assert (router.version, router.network) == (1, nmmcp.from_document(TWO_WAYS))


def test_if_version_guards_an_update(router_for):
    router = router_for(TWO_WAYS)
    assert router.update([], if_version=1) == {"version": 2}
    with pytest.raises(nmmcp.NmmcpError, match="the version is 2"):
        router.update([], if_version=1)


def test_a_watch_reports_breaks_and_recoveries_but_does_not_flap(router_for):
    router, notifications = router_for(TWO_WAYS), []
    watch = router.watch("A", "B", lambda _, answer: notifications.append(answer), minimize="cost")[
        "watch"
    ]
    for link, up in [
        ("0", False),
        ("0", True),
        ("0", False),
        ("1", False),
        ("1", False),
        ("0", True),
    ]:
        router.update([{"op": "set_link", "id": link, "up": up}])
    router.update([{"op": "remove_node", "id": "B"}])
    notified = [
        (answer["version"], answer.get("path", {}).get("links")) for answer in notifications
    ]
    assert notified == [(2, ["1"]), (5, None), (7, ["0"]), (8, None)]
    router.unwatch(watch)
    router.update([{"op": "add_node", "id": "B"}, {"op": "add_link", "src": "A", "dst": "B"}])
    assert len(notifications) == 4


def test_a_new_metric_and_a_down_node_are_named(router_for):
    router = router_for(TWO_WAYS)
    result = router.update([{"op": "set_link", "id": "0", "metrics": {"costt": 1}}])
    assert result["warnings"] == ["the metric 'costt' is new to the network; did you mean 'cost'?"]
    router.update([{"op": "set_node", "id": "B", "up": False}])
    assert router.route("A", "B")["reason"].endswith("B is down")


def test_a_reservation_too_hard_to_move_returns_to_its_last_path(monkeypatch):
    document, request = cases.generate_partition_instance(random.Random(0), 14)
    request["bounds"] = {metric: most * 1.05 for metric, most in request["bounds"].items()}
    router = nmmcp.Router(nmmcp.from_document(document), kernel="python")
    path = router.reserve("r", **request, bandwidth=1, budget_ms=60_000)["path"]["links"]
    monkeypatch.setattr("nmmcp.policies.rerouting.SEARCH_SECONDS", 0)
    router.update([{"op": "set_node", "id": "c5", "up": False}])
    assert get_links_by_name(router) == {"r": None}
    router.update([{"op": "set_node", "id": "c5", "up": True}])
    assert get_links_by_name(router) == {"r": path}


def test_a_failing_callback_does_not_block_other_watches(router_for):
    router, notifications = router_for(TWO_WAYS), []
    router.watch("A", "B", lambda *_: 1 / 0)
    router.watch("A", "B", lambda _, answer: notifications.append(answer["version"]))
    assert [router.update([{"op": "remove_node", "id": "B"}])["version"]] == notifications
