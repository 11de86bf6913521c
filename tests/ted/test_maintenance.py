"""Maintenance windows on a Router, whose clock the tests set."""

import json
import random
from datetime import UTC, datetime, timedelta

import pytest

import nmmcp
from nmmcp.ted.maintenance import windows

EPOCH = datetime(2031, 3, 1, tzinfo=UTC)
LINK_SRLGS = {"ab": [1], "bd": [1], "ac": [2], "cd": []}


def format_hour(hour):
    return (EPOCH + timedelta(hours=hour)).isoformat().replace("+00:00", "Z")


def build_router():
    links = [
        {"id": name, "src": name[0], "dst": name[1], "srlgs": srlgs, "duplex": True}
        | {"metrics": {"igp": 1 if "b" in name else 2}}
        for name, srlgs in LINK_SRLGS.items()
    ]
    return nmmcp.Router({"nodes": [{"id": name} for name in "abcd"], "links": links})


@pytest.fixture
def set_hour(monkeypatch):
    def set_hour(hour):
        monkeypatch.setattr(windows, "get_utc_time", lambda: EPOCH + timedelta(hours=hour))

    set_hour(0)
    return set_hour


@pytest.fixture
def router(set_hour):
    return build_router()


def schedule(router, name, start_hour, end_hour, **options):
    start, end = format_hour(start_hour), format_hour(end_hour)
    return router.schedule_maintenance(name, start=start, end=end, **options)


def get_drained_links(router):
    links = router.network.links.values()
    return {link.id for link in links if link.drained and link.id in LINK_SRLGS}


def get_policy_path(router):
    path = router.reservations()[0]["path"]
    return path and "".join(path["nodes"])


def test_a_window_starts_and_ends_and_events_name_it(router, set_hour):
    router.reserve("gold", "a", "d", minimize="igp")
    assert schedule(router, "splice", 1, 2, links=["ab"])["moved"] == ["gold"]
    assert get_policy_path(router) == "abd"
    assert router.list_maintenance() == [
        {"name": "splice", "links": ["ab"], "nodes": [], "srlgs": [], "force": False}
        | {"start": format_hour(1), "end": format_hour(2), "state": "scheduled", "blocked_by": []}
    ]
    set_hour(1)
    assert router.route("a", "d", minimize="igp")["path"]["nodes"] == list("acd")
    assert router.list_maintenance()[0]["state"] == "active"
    assert router.history("gold")[-1]["cause"] == "maintenance splice started"
    set_hour(2)
    assert router.route("a", "d", minimize="igp")["path"]["nodes"] == list("abd")
    assert router.list_maintenance() == [] and router.overrides() == []


def test_windows_and_drains_nest(router):
    router.schedule_maintenance("duct", srlgs=[1], nodes=["b"])
    router.schedule_maintenance("splice", links=["ab:rev"])
    result = router.update([{"op": "unpin_link", "id": "ab"}, {"op": "unpin_node", "id": "b"}])
    assert result["warnings"] == [
        "the link 'ab' stays drained by maintenance 'duct' and maintenance 'splice'",
        "the node 'b' stays drained by maintenance 'duct'",
    ]
    assert router.cancel_maintenance("duct")["warnings"] == [
        "the link 'ab' stays drained by maintenance 'splice'"
    ]
    assert get_drained_links(router) == {"ab"} and not router.network.nodes["b"].drained


def test_a_window_covers_links_that_return_or_join_its_srlg(router, set_hour):
    schedule(router, "duct", 1, 2, srlgs=[1], links=["ac"])
    router.update([{"op": "remove_link", "id": "ac"}])
    set_hour(1)
    router.update([{"op": "remove_link", "id": "ab"}, {"op": "set_link", "id": "cd", "srlgs": [1]}])
    router.update([{"op": "add_link", "id": n, "src": "a", "dst": n[1]} for n in ("ab", "ac")])
    assert get_drained_links(router) == set(LINK_SRLGS)
    set_hour(2)
    assert not get_drained_links(router)


@pytest.mark.parametrize("start_hour", [0, 1])
def test_a_window_that_strands_a_policy_needs_force(router, set_hour, start_hour):
    router.reserve("gold", "a", "d")
    before = router.backup()
    options = {"links": ["ab", "ac"]}
    assert schedule(router, "cut", start_hour, 2, dry_run=True, **options)["down"] == ["gold"]
    with pytest.raises(nmmcp.NmmcpError, match="gold") as refusal:
        schedule(router, "cut", start_hour, 2, **options)
    assert refusal.value.code == "conflict" and router.backup() == before
    schedule(router, "cut", start_hour, 2, force=True, **options)
    set_hour(1)
    assert get_policy_path(router) is None
    set_hour(2)
    assert (
        get_policy_path(router) and router.history("gold")[-1]["cause"] == "maintenance cut ended"
    )


def test_a_future_window_is_previewed_with_only_the_windows_that_overlap_it(router, set_hour):
    router.reserve("gold", "a", "d")
    schedule(router, "today", 0, 1, links=["ab"])
    schedule(router, "later", 3, 5, links=["ab"])
    assert schedule(router, "overlapping", 4, 6, links=["ac"], dry_run=True)["down"] == ["gold"]
    assert schedule(router, "between", 1, 3, links=["ac"])["down"] == []
    for hour, path in ((1, "abd"), (3, "acd")):
        set_hour(hour)
        assert get_policy_path(router) == path
    assert "down" not in [event["event"] for event in router.history("gold")]


def test_a_window_that_starts_as_another_ends_leaves_no_gap(router, set_hour):
    router.reserve("gold", "a", "d", minimize="igp")
    schedule(router, "first", 0, 1, links=["ab", "ac"], force=True)
    schedule(router, "second", 1, 2, links=["ab", "ac"], force=True)
    set_hour(1)
    assert [event["event"] for event in router.history("gold")] == ["created", "down"]


def test_a_window_that_would_now_strand_a_policy_waits(router, set_hour):
    router.reserve("gold", "a", "d", minimize="igp")
    schedule(router, "splice", 1, 2, links=["ab"])
    router.update([{"op": "set_link", "id": "cd", "up": False}])
    set_hour(1)
    (window,) = router.list_maintenance()
    assert (window["state"], window["blocked_by"]) == ("scheduled", ["gold"])
    version = router.version
    assert get_policy_path(router) == "abd" and router.version == version
    router.update([{"op": "set_link", "id": "cd", "up": True}])
    (window,) = router.list_maintenance()
    assert (window["state"], window["blocked_by"]) == ("active", [])
    assert get_policy_path(router) == "acd"


def test_a_retry_gets_the_first_result_even_after_the_window(router, set_hour):
    first_result = schedule(router, "splice", 1, 2, links=["ab"], request_id="r1")
    set_hour(3)
    assert schedule(router, "splice", 1, 2, links=["ab"], request_id="r1") == first_result
    assert router.list_maintenance() == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2031-03-02T00:00:00"}, "start .* has no time zone"),
        ({"end": "tomorrow"}, "end must be an RFC 3339 time"),
        ({"end": "9999-12-31T23:59:59-10:00"}, "end must be an RFC 3339 time"),
        ({"start": format_hour(2), "end": "2031-03-01T03:00:00+01:00"}, "must be after start"),
        ({"start": format_hour(-1)}, "start .* is in the past"),
        ({"end": format_hour(0)}, "end .* is in the past"),
        ({"links": []}, "at least one entry"),
        ({"links": ["ax"]}, "links: there is no link 'ax'"),
        ({"nodes": ["x"]}, "nodes: there is no node 'x'"),
        ({"srlgs": [9]}, "srlgs: there is no SRLG 9"),
        ({"name": "existing"}, "'existing' exists"),
    ],
)
def test_bad_options_are_refused(router, options, message):
    version = schedule(router, "existing", 1, 2, links=["cd"])["version"]
    with pytest.raises(nmmcp.NmmcpError, match=message):
        router.schedule_maintenance(**{"name": "splice", "links": ["ab"]} | options)
    assert router.version == version


def test_random_windows_match_an_interval_model_also_through_a_backup(router, set_hour):
    generator = random.Random(2)
    intervals = {}
    for hour in range(0, 90, 3):
        set_hour(hour)
        start_hour = hour + generator.randrange(8)
        end_hour = start_hour + generator.randrange(1, 8)
        link_id = generator.choice(list(LINK_SRLGS))
        schedule(router, f"w{hour}", start_hour, end_hour, links=[link_id])
        intervals[f"w{hour}"] = (range(start_hour, end_hour), link_id)
        intervals = {name: entry for name, entry in intervals.items() if entry[0].stop > hour}
        if generator.random() < 0.2:
            router.cancel_maintenance(name := generator.choice(list(intervals)))
            del intervals[name]
        if generator.random() < 0.2:
            backup = json.loads(json.dumps(router.backup()))
            router = build_router()
            router.restore(backup)
        assert {window["name"] for window in router.list_maintenance()} == set(intervals)
        expected = {link_id for hours, link_id in intervals.values() if hour in hours}
        assert get_drained_links(router) == expected
