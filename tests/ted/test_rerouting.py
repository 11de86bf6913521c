"""A failure is published first, policies are decided later, and a working path is kept."""

import json
import random

import cases
import pytest
from msgspec.structs import replace
from peer import wait_until

import nmmcp
from nmmcp.policies import rerouting
from nmmcp.policies.model import InstallState, Role
from nmmcp.ted.operations import Admission

UPPER, LOWER = ["AB", "BD"], ["AC", "CD"]


def build_square(**link_fields):
    metrics = {"AB": 10, "BD": 10, "AC": 15, "CD": 15}
    links = [
        {"id": ends, "src": ends[0], "dst": ends[1], "duplex": True, "capacity": 10, **link_fields}
        | {"metrics": {"igp": value, "delay": value}}
        for ends, value in metrics.items()
    ]
    return {"nodes": [{"id": node} for node in "ABCD"], "links": links}


def set_link(router, link, force=False, **fields):
    return router.update([{"op": "set_link", "id": link, **fields}], detail=True, force=force)


def get_entry(router, name="gold"):
    return next(entry for entry in router.reservations() if entry["name"] == name)


def list_event_kinds(router, name="gold"):
    return [event["event"] for event in router.history(name)]


def confirm_installation(router, name):
    with router._ted.begin_transaction() as transaction:
        policy = transaction.policies[name]
        confirmed = replace(
            policy.primary,
            installed=policy.primary.intended,
            in_flight=(),
            install_state=InstallState.INSTALLED,
        )
        transaction.store(policy.copy_with_candidate_path(Role.PRIMARY, confirmed))
    router._ted.drain_queue()


@pytest.fixture
def router():
    return nmmcp.Router(build_square())


def test_a_failure_is_published_before_any_search(router):
    router.reserve("gold", "A", "D")
    versions = []
    router._ted.subscribe(
        lambda delta: versions.append((router.route("A", "D")["path"]["links"], get_entry(router)))
    )
    result = set_link(router, "AB", up=False)
    assert [(links, entry["state"]) for links, entry in versions] == [
        (LOWER, "searching"),
        (LOWER, "up"),
    ]
    assert (result["version"], result["moved"], result["down"]) == (router.version, ["gold"], [])
    assert list_event_kinds(router) == ["created", "moved"]


@pytest.mark.parametrize("segments", [False, True])
def test_an_exceeded_bound_degrades_the_policy_until_a_path_is_within_it(router, segments):
    router.reserve(
        "gold", "A", "D", bounds={"delay": 20, "hops": 2}, bandwidth=4, segments=segments
    )
    path = get_entry(router)["path"]
    assert set_link(router, "AB", metrics={"delay": 11})["degraded"] == ["gold"]
    entry = get_entry(router)
    assert (entry["state"], entry["violations"]) == ("degraded", ["delay"])
    assert entry["path"].get("segments") == path.get("segments")
    assert router.route("A", "B", bandwidth=7, bounds={"hops": 1})["status"] == "infeasible"
    set_link(router, "AB", metrics={"delay": 12})
    set_link(router, "AB", metrics={"delay": 10})
    set_link(router, "AB", metrics={"delay": 11})
    assert set_link(router, "AC", metrics={"delay": 5})["moved"] == ["gold"]
    assert list_event_kinds(router) == ["created", "degraded", "up", "degraded", "moved"]


def test_a_withdrawn_metric_degrades_the_policy(router):
    router.reserve("gold", "A", "B", minimize="delay", bounds={"hops": 1})
    set_link(router, "AB", metrics={"delay": None})
    assert get_entry(router)["violations"] == ["delay"]


def test_a_strict_policy_goes_down_instead(router):
    router.reserve("gold", "A", "D", bounds={"delay": 20}, strict=True)
    assert set_link(router, "AB", metrics={"delay": 11})["down"] == ["gold"]
    assert get_entry(router)["path"] is None


@pytest.mark.parametrize("fields", [{"drained": True}, {"groups": ["red"]}, {"up": False}])
def test_only_a_bound_is_ever_relaxed(router, fields):
    router.reserve("gold", "A", "D", bounds={"delay": 20}, exclude_any=["red"])
    set_link(router, "AB", metrics={"delay": 11})
    assert set_link(router, "BD", force=True, **fields)["down"] == ["gold"]


def test_a_standby_within_the_bound_replaces_a_path_that_exceeds_it(router):
    router.reserve("gold", "A", "D", bounds={"delay": 30}, standby="link")
    result = set_link(router, "AB", metrics={"delay": 21})
    assert (result["moved"], result["unprotected"]) == (["gold"], ["gold"])
    assert get_entry(router)["path"]["links"] == LOWER


def test_delay_jitter_leaves_the_stored_segment_list_alone():
    document = build_square()
    for link in document["links"]:
        link["metrics"] = {"igp": 10, "delay": 10}
    router, generator = nmmcp.Router(document), random.Random(1)
    segments = router.reserve("gold", "A", "D", minimize="delay", segments=True)["path"]["segments"]
    for link in [*UPPER, *LOWER] * 8:
        set_link(router, link, metrics={"delay": generator.uniform(9, 11)})
        assert get_entry(router)["path"]["segments"] == segments


@pytest.mark.parametrize("options", [{}, {"group": "g"}, {"bandwidth": 1, "preempt": True}])
@pytest.mark.parametrize("has_link_without_igp", [False, True])
def test_the_default_objective_avoids_a_costed_out_link(options, has_link_without_igp):
    document = build_square()
    document["links"].append({"id": "AD", "src": "A", "dst": "D", "metrics": {"igp": 65535}})
    if has_link_without_igp:
        document["nodes"].append({"id": "E"})
        document["links"].append({"id": "DE", "src": "D", "dst": "E"})
    router = nmmcp.Router(document)
    answer = router.reserve("gold", "A", "D", **options)
    assert (answer["path"]["links"], answer.get("warnings")) == (UPPER, None)
    set_link(router, "AB", up=False)
    assert get_entry(router)["path"]["links"] == LOWER
    if has_link_without_igp:
        assert router.reserve("edge", "A", "E", **options)["status"] == "found"


def test_a_group_member_moves_another_and_preempts_at_once():
    links = [(*ends, {"igp": 1}, {"capacity": 10}) for ends in ("SX", "SY", "YX", "XT")]
    router = nmmcp.Router(cases.build_document(links))
    router.reserve("bulk", "X", "T", bandwidth=9, priority=5)
    router.reserve("first", "S", "X", group="g")
    options = {"bandwidth": 2, "bounds": {"hops": 2}, "group": "g", "preempt": True}
    answer = router.reserve("second", "S", "T", **options)
    assert (answer["moved"], answer["preempted"]) == (["first"], ["bulk"])


def test_the_old_path_is_held_until_the_router_confirms(router):
    router.reserve("gold", "A", "D", bandwidth=8)
    confirm_installation(router, "gold")
    router.reserve("waiting", "B", "D", bandwidth=2, bounds={"hops": 1})
    set_link(router, "AB", drained=True)
    assert router.update_policy("waiting", bandwidth=8)["status"] == "infeasible"
    confirm_installation(router, "gold")
    assert router.update_policy("waiting", bandwidth=8)["status"] == "found"


def test_a_search_that_times_out_is_not_reported_as_no_path(router, monkeypatch):
    router.reserve("gold", "A", "D")
    changes = [{"op": "set_link", "id": "AB", "up": False}]
    with monkeypatch.context() as patch:
        patch.setattr("nmmcp.policies.rerouting.search", lambda *arguments: None)
        for result in (router.update(changes, dry_run=True), router.update(changes, detail=True)):
            assert (result["searching"], result["down"]) == (["gold"], [])
        assert get_entry(router)["state"] == "searching"
    router.reserve("other", "C", "D", bandwidth=1)
    router.release("other")
    assert get_entry(router)["path"]["links"] == LOWER
    assert router.history("gold")[-1]["cause"] == "link AB went down"


def test_a_search_that_times_out_is_repeated_for_longer(router, monkeypatch):
    router.reserve("gold", "A", "D")
    search, minimum_seconds = rerouting.search, 2 * rerouting.SEARCH_SECONDS

    def search_slowly(ledger, policy, budget):
        return (
            search(ledger, policy, budget)
            if budget.get_remaining_seconds() > minimum_seconds
            else None
        )

    monkeypatch.setattr(rerouting, "search", search_slowly)
    assert set_link(router, "AB", up=False)["moved"] == ["gold"]


def test_an_idle_daemon_reroutes_after_a_feed_reports_a_failure(start_daemon, tmp_path):
    feed, document = tmp_path / "feed.json", build_square()
    feed.write_text(json.dumps(document))
    daemon = start_daemon("--feed-file", feed, "--feed-every", 0.05)
    with nmmcp.Client(daemon.address) as client:
        client.reserve("gold", "A", "D")
        document["links"][0]["up"] = False
        (tmp_path / "next.json").write_text(json.dumps(document))
        (tmp_path / "next.json").replace(feed)
        wait_until(lambda: (get_entry(client)["path"] or {}).get("links") == LOWER)


@pytest.mark.parametrize(("max_delay", "status"), [(20, "found"), (19, "infeasible")])
def test_reserve_names_a_version_in_which_its_answer_holds(router, monkeypatch, max_delay, status):
    prepare = Admission.prepare

    def prepare_then_change_the_network(admission, state):
        prepare(admission, state)
        set_link(router, "AB", metrics={"delay": 1})

    monkeypatch.setattr(Admission, "prepare", prepare_then_change_the_network)
    answer = router.reserve("gold", "A", "D", bounds={"delay": max_delay})

    past_router = nmmcp.Router(router.topology(at=answer["version"]))
    expected = past_router.route("A", "D", bounds={"delay": max_delay})
    assert answer["status"] == expected["status"] == status
    assert answer.get("path") == expected.get("path")
