"""The journal against copies of the state that were taken as each version was published."""

import json
import random
from contextlib import closing

import pytest

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.network.model import Network
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted import journaling
from nmmcp.ted.calls import Handlers
from nmmcp.ted.database import Ted
from nmmcp.ted.journal.entries import Entry, Journal, Retention
from nmmcp.ted.replay import encode_delta, encode_state, replay
from nmmcp.ted.state import State
from nmmcpd.core.events import Inbox, Subscribers
from nmmcpd.core.sqlite_store import SqliteStore

LINK_IDS = ("AB", "BD", "AC", "CD", "BC")


def build_topology():
    metrics = [{"igp": 10 + index, "delay": 100} for index in range(len(LINK_IDS))]
    links = [
        {"id": key, "src": key[0], "dst": key[1], "duplex": True, "capacity": 10, "metrics": values}
        for key, values in zip(LINK_IDS, metrics, strict=True)
    ]
    return {"nodes": [{"id": key} for key in "ABCD"], "links": links}


def create_empty_state():
    return State(Snapshot(Network(), Settings(), version=0))


def create_ted():
    ted = Ted(create_empty_state())
    call_method(ted, "load", topology=build_topology())
    return ted


def call_method(ted, method, **options):
    return Handlers(ted).bind(method, options)(Budget())


def set_link(ted, link_id, **values):
    return call_method(ted, "update", changes=[{"op": "set_link", "id": link_id, **values}])


def read_view(ted, **options):
    """Return the topology and the reservations, independent of their order."""
    topology = call_method(ted, "topology", **options)
    return {
        "nodes": {node["id"]: node for node in topology["nodes"]},
        "links": {link["id"]: link for link in topology["links"]},
        "policies": {entry["name"]: entry for entry in call_method(ted, "reservations", **options)},
    }


def record_views(ted):
    views = {}
    ted.subscribe(lambda delta: views.update({delta.after.snapshot.version: read_view(ted)}))
    return views


def make_random_change(ted, generator):
    name, link_id = generator.choice("pqr"), generator.choice(LINK_IDS)
    match generator.randrange(8):
        case 0 | 1 if name in ted.state.policies:
            call_method(ted, "release", name=name)
        case 0 | 1:
            options = generator.choice([{"standby": "link"}, {"bounds": {"delay": 260}}, {}])
            call_method(ted, "reserve", name=name, src="A", dst="D", bandwidth=4, **options)
        case 2 | 3:
            set_link(ted, link_id, up=generator.random() < 0.6)
        case 4:
            metrics = {"delay": generator.randrange(50, 200), "loss": generator.choice([None, 0.1])}
            set_link(ted, link_id, metrics=metrics, pin=generator.random() < 0.3)
        case 5:
            changes = [{"op": "set_node", "id": "B", "drained": generator.random() < 0.4}]
            call_method(ted, "update", changes=changes, force=True)
        case 6 if "E" in ted.state.reported.nodes:
            call_method(ted, "update", changes=[{"op": "remove_node", "id": "E"}])
        case 6:
            link = {"op": "add_link", "src": "A", "dst": "E", "duplex": True}
            call_method(ted, "update", changes=[{"op": "add_node", "id": "E"}, link])
        case 7:
            call_method(ted, "load", topology=build_topology())


def transmit_tables(tables):
    return json.loads(json.dumps({name: list(rows) for name, rows in tables}))


@pytest.mark.parametrize("seed", range(3))
def test_every_version_is_readable_after_a_restart_and_on_followers(tmp_path, seed):
    generator = random.Random(seed)
    follower = Ted(create_empty_state())

    def follow_delta(delta):
        tables = transmit_tables(encode_delta(delta))
        follower.state = replay(follower.state, delta.after.snapshot.version, tables).after

    with closing(SqliteStore(tmp_path, create_empty_state())) as store:
        ted = Ted(store.state, store.save)
        ted.subscribe(follow_delta)
        views = record_views(ted)
        call_method(ted, "load", topology=build_topology())
        backup = call_method(ted, "backup")
        for step in range(50):
            make_random_change(ted, generator)
            if step == 20:
                backup = call_method(ted, "backup")
            elif step == 35:
                call_method(ted, "restore", backup=backup, force=True)
    with closing(SqliteStore(tmp_path, create_empty_state())) as store:
        restarted = Ted(store.state)
    checkpoint = transmit_tables(encode_state(ted.state))
    joined = Ted(replay(create_empty_state(), ted.state.snapshot.version, checkpoint).after)
    events = call_method(ted, "list_events")
    assert not any(event.get("restored") for event in events)
    for reader in (ted, restarted, follower, joined):
        assert call_method(reader, "list_events") == events
        assert call_method(reader, "backup")["histories"] == call_method(ted, "backup")["histories"]
        assert {version: read_view(reader, at=version) for version in views} == views
    for event in events:
        assert read_view(ted, at=event["time"]) == views[event["version"]]


def test_events_have_old_and_new_values():
    ted = create_ted()
    version = call_method(ted, "reserve", name="gold", src="A", dst="D", minimize="igp")["version"]
    set_link(ted, "AC", metrics={"delay": 150})
    set_link(ted, "BD", up=False)
    call_method(ted, "release", name="gold")
    events = call_method(ted, "list_events", since=version)
    assert [(event.get("id"), event["old"], event["new"]) for event in events[:3]] == [
        ("AC", {"metrics": {"delay": 100}}, {"metrics": {"delay": 150}}),
        ("BD", {"up": True}, {"up": False}),
        ("BD:rev", {"up": True}, {"up": False}),
    ]
    created, moved, released = call_method(ted, "list_events", name="gold")
    assert events[3:] == [moved, released]
    assert (created["old"], released["new"]) == (None, None)
    assert (moved["old"]["links"], moved["new"]["links"]) == (["AB", "BD"], ["AC", "CD"])
    assert moved["path"]["nodes"] == list("ACD") and moved["cause"] == "link BD went down"
    window = {"since": events[1]["time"], "until": moved["time"]}
    assert call_method(ted, "list_events", **window) == events[1:4]
    assert call_method(ted, "list_events", kind="link", until=events[0]["version"]) == events[:1]


def test_pages_have_every_event_once():
    ted, generator = create_ted(), random.Random(4)
    for _ in range(30):
        make_random_change(ted, generator)
    events, cursor = [], None
    while not events or cursor:
        page = call_method(ted, "list_events", limit=3, cursor=cursor)
        assert len(page) <= 3
        cursor = page[-1].pop("next_cursor", None)
        events += page
    assert events == call_method(ted, "list_events")


def test_the_size_limit_drops_the_oldest_versions(tmp_path):
    with closing(SqliteStore(tmp_path, create_empty_state())) as store:
        ted = Ted(store.state, store.save)
        ted.retention = Retention(megabytes=0.005)
        call_method(ted, "load", topology=build_topology())
        for delay in range(40):
            version = set_link(ted, "AB", metrics={"delay": delay})["version"]
    with closing(SqliteStore(tmp_path, create_empty_state())) as store:
        assert list(store.state.journal) == list(ted.state.journal)
    assert 4000 < ted.state.journal.size_bytes <= 0.005 * 2**20
    assert read_view(ted, at=version - 5)["links"]["AB"]["metrics"]["delay"] == 34
    with pytest.raises(nmmcp.NmmcpError, match="the journal begins at version") as raised:
        read_view(ted, at=2)
    assert raised.value.code == "not_found"


def test_the_age_limit_keeps_the_state_at_the_limit(monkeypatch):
    monkeypatch.setattr(journaling, "time_ns", lambda: 0)
    ted = create_ted()
    for day in (10, 20, 45, 55):
        monkeypatch.setattr(journaling, "time_ns", lambda day=day: day * 86_400 * 10**9)
        set_link(ted, "AB", metrics={"delay": day})
    assert read_view(ted, at="1970-01-26T01:00:00+01:00")["links"]["AB"]["metrics"]["delay"] == 20
    with pytest.raises(nmmcp.NmmcpError, match="at is before 1970-01-21T00:00:00"):
        read_view(ted, at="1970-01-15T00:00:00Z")


@pytest.mark.parametrize("position", ["yesterday", "2030-01-01T00:00:00", True, -1, 1.5, 99])
def test_a_bad_position_is_refused(position):
    with pytest.raises(nmmcp.NmmcpError, match=r"^at "):
        read_view(create_ted(), at=position)


def test_a_skipped_version_is_not_found():
    ted = create_ted()
    with ted.begin_transaction() as transaction:
        transaction.version = 10
    assert read_view(ted, at=1) == read_view(ted, at=10)
    with pytest.raises(nmmcp.NmmcpError, match="version 5, which the journal skips"):
        read_view(ted, at=5)


def test_the_sequence_of_entries_equals_a_list():
    generator, journal, expected = random.Random(1), Journal(), []
    for version in range(3000):
        entry = Entry(version, version - 1, version, changes=b" " * (version % 7))
        dropped_count = generator.randrange(len(expected) + 1) if version % 700 == 699 else 0
        journal = journal.append(entry, dropped_count)
        expected = [*expected[dropped_count:], entry]
        index = generator.randrange(len(expected))
        assert journal[index] is expected[index]
    assert list(journal) == expected
    assert journal.size_bytes == sum(entry.size_bytes for entry in expected)


def test_a_backup_carries_the_journal_to_other_daemons(tmp_path):
    source, generator = create_ted(), random.Random(2)
    views = record_views(source)
    with closing(SqliteStore(tmp_path, create_empty_state())) as store:
        target = Ted(store.state, store.save)
        call_method(target, "load", topology=build_topology())
        for _ in range(2):  # The second backup overlaps the first.
            for _ in range(20):
                make_random_change(source, generator)
            backup = json.loads(json.dumps(call_method(source, "backup")))
            call_method(target, "restore", backup=backup, force=True)
    with closing(SqliteStore(tmp_path, create_empty_state())) as store:
        restarted = Ted(store.state)
    successor = Ted(create_empty_state())
    call_method(successor, "restore", backup=call_method(restarted, "backup"))
    expected = [event | {"restored": True} for event in call_method(source, "list_events")]
    for reader in (restarted, successor):
        events = call_method(reader, "list_events")
        assert [event for event in events if event in expected] == expected
        for event in expected[1:]:
            assert read_view(reader, at=event["time"]) == views[event["version"]]
        for name in source.state.policies:
            history = call_method(reader, "history", name=name)
            assert call_method(source, "history", name=name)[-1] in history
    assert read_view(restarted, at=1) == read_view(create_ted())


@pytest.mark.parametrize(
    "damage", [{"version": "x"}, {"changes": "AAAA"}, {"changes": "WzFd"}, {"time_us": 2**62}]
)
def test_a_damaged_journal_in_a_backup_changes_nothing(damage):
    ted = create_ted()
    backup, state = call_method(ted, "backup"), ted.state
    backup["journal"][0] |= damage
    with pytest.raises(nmmcp.NmmcpError, match=r"^journal\[0\]: "):
        call_method(ted, "restore", backup=backup)
    assert ted.state is state


def test_a_subscriber_misses_only_what_the_journal_has_dropped():
    ted = create_ted()
    ted.retention = Retention(megabytes=0.01)
    inbox = Inbox()
    Subscribers(ted).add(inbox, None)
    for _ in range(20):
        call_method(ted, "reserve", name="gold", src="A", dst="D")
        call_method(ted, "release", name="gold")
    events = list(iter(inbox.take, None))
    assert events[0]["missed"] + len(events) == 40 > len(events)
    assert not any("missed" in event for event in events[1:])
