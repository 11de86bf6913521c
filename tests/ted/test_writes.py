"""Safe writes: changes in place, previews, the guard on drains, and retries."""

import pytest
from test_rerouting import LOWER, UPPER, build_square, get_entry, list_event_kinds, set_link

import nmmcp
from nmmcp import NmmcpError

FAIL_AB = [{"op": "set_link", "id": "AB", "up": False}]


@pytest.fixture
def router():
    return nmmcp.Router(build_square())


def test_update_policy_keeps_a_path_that_still_fits(router):
    set_link(router, "AB", up=False)
    router.reserve("gold", "A", "D", bandwidth=6, priority=2)
    set_link(router, "AB", up=True)
    assert router.update_policy("gold", bandwidth=10)["path"]["links"] == LOWER
    entry = get_entry(router)
    assert (entry["bandwidth"], entry["priority"]) == (10, 2)
    assert list_event_kinds(router) == ["created", "updated"]
    assert router.update_policy("gold", bounds={"delay": 25})["path"]["links"] == UPPER


def test_update_policy_changes_nothing_if_no_path_fits(router):
    router.reserve("gold", "A", "D", bandwidth=6)
    before = router.version, router.reservations()
    assert router.update_policy("gold", bandwidth=11)["status"] == "infeasible"
    assert router.update_policy("gold", bandwidth=7, dry_run=True)["status"] == "found"
    assert (router.version, router.reservations()) == before


def test_a_degraded_policy_can_be_resized_but_no_update_degrades_one(router):
    router.reserve("gold", "A", "D", bandwidth=6, bounds={"delay": 20})
    assert router.update_policy("gold", bounds={"delay": 19})["status"] == "infeasible"
    set_link(router, "AB", metrics={"delay": 11})
    assert "delay" in router.update_policy("gold", bandwidth=2)["warnings"][0]
    entry = get_entry(router)
    assert (entry["state"], entry["bandwidth"], entry["path"]["links"]) == ("degraded", 2, UPPER)
    assert router.update_policy("gold", bandwidth=11)["status"] == "infeasible"


def test_update_policy_adds_and_unsets_a_standby(router):
    router.reserve("gold", "A", "D", bandwidth=6)
    assert router.update_policy("gold", standby="node")["standby"]["links"] == LOWER
    router.update_policy("gold", unset=["standby"])
    assert router.route("A", "D", bandwidth=10)["path"]["links"] == LOWER
    with pytest.raises(NmmcpError, match="did you mean 'bandwidth'"):
        router.update_policy("gold", unset=["bandwith"])
    with pytest.raises(NmmcpError, match="did you mean 'bandwidth'"):
        router.update_policy("gold", bandwith=1)


@pytest.mark.parametrize(
    "second", [{"preference": 100}, {}, {"preference": 101, "standby": "link"}]
)
def test_a_duplicate_candidate_path_is_refused(router, second):
    router.reserve("first", "A", "D", color=7)
    with pytest.raises(NmmcpError, match="'first' has the same") as refusal:
        router.reserve("second", "A", "D", color=7, **second)
    assert refusal.value.code == "conflict"
    assert router.reserve("second", "A", "D", color=7, preference=50)["status"] == "found"


@pytest.mark.parametrize("change", [{"op": "set_link", "id": "AB"}, {"op": "set_node", "id": "B"}])
def test_a_drain_that_strands_a_policy_needs_force(router, change):
    router.reserve("gold", "A", "D", exclude_nodes=["C"])
    changes, version = [change | {"drained": True}], router.version
    with pytest.raises(NmmcpError, match=r"'gold'.*force") as refusal:
        router.update(changes)
    assert (refusal.value.code, router.version) == ("conflict", version)
    assert router.update(changes, dry_run=True)["down"] == ["gold"]
    assert router.update(changes, force=True, detail=True)["down"] == ["gold"]


def test_a_failure_applies_even_beside_a_drain(router):
    router.reserve("gold", "A", "D")
    router.update([*FAIL_AB, {"op": "set_link", "id": "AC", "drained": True}])
    assert get_entry(router)["state"] == "down"


def test_a_release_can_be_previewed(router):
    router.reserve("gold", "A", "D", bandwidth=8)
    router.reserve("iron", "A", "D", bandwidth=8, priority=1)
    set_link(router, "AC", up=False)
    preview = router.release("gold", dry_run=True)
    assert (preview["released"], preview["moved"]) == (["gold"], ["iron"])
    assert get_entry(router, "iron")["state"] == "down"


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("update", {"changes": [{"op": "add_link", "src": "A", "dst": "D"}]}),
        ("update", {"changes": FAIL_AB, "detail": True, "if_version": 3}),
        ("release", {"name": "gold"}),
        ("reserve", {"name": "new", "src": "A", "dst": "D", "bandwidth": 9, "preempt": True}),
        ("update_policy", {"name": "gold", "bandwidth": 1}),
        ("set_demands", {"demands": [{"id": "d", "src": "A", "dst": "D", "bandwidth": 1}]}),
        ("load", {"topology": build_square(capacity=4)}),
    ],
)
def test_a_retry_gets_the_first_result_and_changes_nothing(router, method, options):
    router.reserve("gold", "A", "D", bandwidth=5, priority=3)
    router.reserve("iron", "A", "D", bandwidth=6, priority=3)
    first_result = router.call(method, **options, request_id="r")
    # `reserve` names the version of its own change, which precedes the reroutes of its victims.
    is_reserve = method == "reserve"
    expected_version = router.history("new")[0]["version"] if is_reserve else router.version
    assert first_result["version"] == expected_version
    router.update([{"op": "set_node", "id": "C", "lat": 1}])
    backup = router.backup()
    assert router.call(method, **options, request_id="r") == first_result
    assert router.backup() == backup


def test_a_request_id_cannot_serve_two_writes(router):
    router.update(FAIL_AB, request_id="r")
    with pytest.raises(NmmcpError, match="different write"):
        router.reserve("gold", "A", "D", request_id="r")


def test_old_request_ids_are_evicted(router, monkeypatch):
    monkeypatch.setattr("nmmcp.ted.requests.RETAINED_REQUEST_COUNT", 5)
    monkeypatch.setattr("nmmcp.ted.requests._EVICTION_BATCH_SIZE", 3)
    for index in range(20):
        router.update([], request_id=str(index))
    assert [*router._ted.state.records["requests"]] == ["15", "16", "17", "18", "19"]


def test_a_request_id_survives_a_restart(start_daemon, backbone, tmp_path):
    results = []
    for _ in range(2):
        daemon = start_daemon("--topology", backbone, "--state", tmp_path)
        with nmmcp.Client(daemon.address) as client:
            changes = [{"op": "add_link", "src": "Oslo", "dst": "Lisbon"}]
            results.append((client.update(changes, request_id="r"), client.status()["links"]))
        daemon.stop()
    assert results[0] == results[1]
