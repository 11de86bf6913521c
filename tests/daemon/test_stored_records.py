"""Record tables survive a restart, replicate in order, and are in backups."""

import json
import random
from contextlib import closing

import msgspec
import pytest
from ted_driver import restore

import nmmcp
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.backup import to_backup
from nmmcp.ted.database import Ted
from nmmcp.ted.records import RecordTable
from nmmcp.ted.replay import encode_delta, encode_state, replay
from nmmcp.ted.state import State
from nmmcpd.core.sqlite_store import SqliteStore


class Note(msgspec.Struct):
    count: int


NOTES = RecordTable("test_notes", Note)


def create_empty_state():
    return State(Snapshot(nmmcp.from_document({"nodes": [], "links": []}), Settings()))


def list_rows(records):
    return {table: list(rows.items()) for table, rows in records.items() if rows}


def serialize_tables(tables):
    return json.loads(json.dumps({name: list(rows) for name, rows in tables}))


def test_stores_and_followers_keep_the_records_in_order(tmp_path):
    generator, expected = random.Random(1), {"first": {}, "second": {}}
    follower = Ted(create_empty_state())
    lagging_state = follower.state

    def follow_delta(delta):
        tables = serialize_tables(encode_delta(delta))
        follower.state = replay(follower.state, delta.after.snapshot.version, tables).after

    for _ in range(4):
        with closing(SqliteStore(tmp_path, create_empty_state())) as store:
            ted = Ted(store.state, store.save)
            assert list_rows(ted.state.records) == list_rows(expected)
            ted.subscribe(follow_delta)
            for _ in range(5):
                with ted.begin_transaction() as transaction:
                    for _ in range(8):
                        table, key = generator.choice(list(expected)), generator.choice("abcde")
                        record = generator.choice([None, {"count": generator.randrange(99)}])
                        transaction.records.put(table, key, record)
                        if record is None:
                            expected[table].pop(key, None)
                        else:
                            expected[table][key] = record
                assert list_rows(follower.state.records) == list_rows(expected)
            checkpoint = serialize_tables(encode_state(ted.state))
            lagging_state = replay(lagging_state, ted.state.snapshot.version, checkpoint).after
            assert list_rows(lagging_state.records) == list_rows(expected)


def test_a_restore_replaces_records_but_keeps_request_ids():
    ted = Ted(create_empty_state())
    with ted.begin_transaction() as transaction:
        NOTES.put(transaction.records, "old", Note(1))
        transaction.records.put("requests", "first", {})
    backup = json.loads(json.dumps(to_backup(ted.state)))
    assert list(backup["records"]) == [NOTES.name]
    with ted.begin_transaction() as transaction:
        NOTES.put(transaction.records, "new", Note(2))
        transaction.records.put("requests", "second", {})
    restore(ted, backup)
    assert NOTES.get_all(ted.state.records) == {"old": Note(1)}
    assert list(ted.state.records["requests"]) == ["first", "second"]
    backup["records"][NOTES.name]["old"] = {"count": "many"}
    with pytest.raises(nmmcp.NmmcpError, match=r"records.test_notes\['old'\].*count"):
        restore(ted, backup)
