import json
import random
import resource
import shutil
import sqlite3
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest
from ted_driver import Ted, restore

import nmmcp
from nmmcp import NmmcpError
from nmmcp.engine.budget import Budget
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.backup import to_backup
from nmmcp.ted.state import State
from nmmcpd.core import state_file
from nmmcpd.core.sqlite_store import COUNT_FILE_NAME, FILE_NAME, SqliteStore

SAMPLES = Path(__file__).parents[1] / "released" / "samples"
BACKUP = json.loads((SAMPLES / "backup.json").read_text())
EMPTY = State(Snapshot(nmmcp.Network(), Settings(), version=0))
ENDPOINTS = {"src": "Lisbon", "dst": "Helsinki"}
WAL = f"{FILE_NAME}-wal"


def open_store(directory):
    return closing(SqliteStore(directory, EMPTY))


def dump_backup(state):
    backup = to_backup(state)
    backup.get("overrides", []).sort(key=lambda override: (override["kind"], override["id"]))
    return backup | {
        "events": {
            name: [event.to_map() for event in history] for name, history in state.histories.items()
        }
    }


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def write_files(directory, contents):
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir()
    for name, data in contents.items():
        (directory / name).write_bytes(data)


def apply_random_write(ted, rng):
    """There are few names, so that entries are often removed and added again."""
    name, other = rng.sample("abcd", 2)
    link = rng.choice(list(ted.state.reported.links))
    steps = [
        [{"op": "add_node", "id": name}],
        [{"op": "remove_node", "id": name}],
        [{"op": "remove_node", "id": name}, {"op": "add_node", "id": name}],
        [{"op": "add_link", "id": name, "src": "Oslo", "dst": other, "duplex": True}],
        [{"op": "remove_link", "id": name}, {"op": "add_link", "id": name, **ENDPOINTS}],
        [{"op": "set_link", "id": link, "up": False, "pin": rng.random() < 0.3}],
        [{"op": "set_link", "id": link, "up": True}],
        [{"op": "set_node", "id": name, "lat": 1, "lon": 2, "pin": True}],
        [{"op": "unpin_link", "id": link}],
    ]
    with suppress(NmmcpError):
        match rng.randrange(40):
            case 0:
                restore(ted, BACKUP)
            case 1:
                ted.set_demands(list(ted.state.demands.values())[::-1])
            case draw if draw < 8:
                ted.reserve({"name": name, **ENDPOINTS, "bandwidth": 1}, Budget(10))
            case draw if draw < 12:
                ted.release(name)
            case _:
                ted.update(
                    [step for changes in rng.sample(steps, rng.randint(1, 2)) for step in changes]
                )


@pytest.fixture(scope="module")
def saved_files(tmp_path_factory):
    """A state, and its files after a crash and after a clean stop."""
    directory, rng = tmp_path_factory.mktemp("state"), random.Random(1)
    with open_store(directory) as store:
        restore(Ted(EMPTY, store.save), BACKUP)
    with open_store(directory) as store:
        ted = Ted(store.state, store.save)
        for _ in range(12):
            apply_random_write(ted, rng)
        ted.update([{"op": "set_link", "id": "mad-bio", "srlgs": [9], "pin": True}])
        crashed = read_files(directory)
    return dump_backup(ted.state), {"crashed": crashed, "stopped": read_files(directory)}


def try_to_open(directory, contents, expected):
    """Either the files are refused and untouched, or they give the state and take new writes."""
    write_files(directory, contents)
    try:
        store = SqliteStore(directory, EMPTY)
    except NmmcpError as error:
        assert FILE_NAME in str(error)
        assert read_files(directory) == contents
        return "refused"
    with closing(store):
        assert dump_backup(store.state) == expected
        ted = Ted(store.state, store.save)
        ted.update([{"op": "remove_node", "id": "Paris"}, {"op": "add_node", "id": "Bern"}])
    with open_store(directory) as store:
        assert dump_backup(store.state) == dump_backup(ted.state)
    return "same"


def flip_bit(data, bit):
    copy = bytearray(data)
    copy[bit // 8] ^= 1 << bit % 8
    return bytes(copy)


@pytest.mark.parametrize("seed", range(4))
def test_a_restart_gives_the_same_state_whichever_saves_failed(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("nmmcp.ted.transaction.MAX_HISTORY_LENGTH", 2)
    rng, failures = random.Random(seed), 0
    with open_store(tmp_path) as store:
        restore(Ted(EMPTY, store.save), BACKUP)
    for _ in range(8):
        with open_store(tmp_path) as store:
            ted = Ted(store.state, store.save)
            for _ in range(5):
                store._db.execute(f"PRAGMA query_only = {rng.random() < 0.4}")
                for _ in range(6):
                    apply_random_write(ted, rng)
            store._db.execute("PRAGMA query_only = 0")
            failures += store.failures
        with open_store(tmp_path) as store:
            assert dump_backup(store.state) == dump_backup(ted.state)
    assert failures


def test_a_save_writes_only_the_rows_that_changed(tmp_path):
    with open_store(tmp_path) as store:
        restore(ted := Ted(EMPTY, store.save), BACKUP)
        before = store._db.total_changes
        ted.update([{"op": "set_node", "id": "Riga", "lat": 1}])
        assert store._db.total_changes - before == 3  # The node, its entry and the summary.


@pytest.mark.parametrize(
    ("shutdown_kind", "name"), [("stopped", FILE_NAME), ("crashed", FILE_NAME), ("crashed", WAL)]
)
def test_a_flipped_bit_is_refused_or_harmless(tmp_path, saved_files, shutdown_kind, name):
    expected, contents = saved_files[0], saved_files[1][shutdown_kind]
    data, rng = contents[name], random.Random(0)
    bits = rng.sample(range(8 * len(data)), 40) + rng.sample(range(800), 20)
    outcome_counts = Counter(
        try_to_open(tmp_path, contents | {name: flip_bit(data, bit)}, expected) for bit in bits
    )
    assert outcome_counts["refused"] > 5


@pytest.mark.parametrize("shutdown_kind", ["stopped", "crashed"])
def test_truncated_or_missing_file_is_rejected(tmp_path, saved_files, shutdown_kind):
    expected, contents = saved_files[0], saved_files[1][shutdown_kind]
    assert try_to_open(tmp_path, contents, expected) == "same"
    for name in {FILE_NAME, WAL} & contents.keys():
        for size in (0, 1, 100, 4096, 5000, len(contents[name]) // 2):
            truncated = contents | {name: contents[name][:size]}
            assert try_to_open(tmp_path, truncated, expected) == "refused"
        without = {key: data for key, data in contents.items() if key != name}
        assert try_to_open(tmp_path, without, expected) == "refused"


def test_the_count_of_commits_is_not_needed_to_open_a_state(tmp_path, saved_files):
    expected, contents = saved_files[0], dict(saved_files[1]["crashed"])
    count = contents.pop(COUNT_FILE_NAME)
    assert try_to_open(tmp_path, contents, expected) == "same"
    assert (
        try_to_open(tmp_path, contents | {COUNT_FILE_NAME: flip_bit(count, 33 * 8)}, expected)
        == "same"
    )
    del contents[FILE_NAME]
    assert try_to_open(tmp_path, contents, expected) == "refused"


@pytest.mark.parametrize("existing", [False, True])
def test_state_opens_after_a_crash_during_creation_or_migration(tmp_path, monkeypatch, existing):
    def connect(path):
        db = original_connect(path)
        db.set_trace_callback(lambda _: crash_images.append(read_files(tmp_path)))
        return db

    if existing:
        shutil.copy(SAMPLES / FILE_NAME, tmp_path)
    original_connect, crash_images = state_file.connect, []
    with monkeypatch.context() as patch:
        patch.setattr(state_file, "connect", connect)
        with open_store(tmp_path) as store:
            expected = dump_backup(store.state)
            crash_images.append(read_files(tmp_path))
    assert len(crash_images) > 5
    assert len(expected["reservations"]) == existing * len(BACKUP["reservations"])
    for contents in crash_images:
        write_files(tmp_path, contents)
        with open_store(tmp_path) as store:
            assert dump_backup(store.state) == expected
        assert state_file.read(tmp_path / FILE_NAME).format == state_file.FORMAT


def test_format_2_opens_without_histories(tmp_path, saved_files):
    write_files(tmp_path, saved_files[1]["stopped"])
    summary = state_file.read(tmp_path / FILE_NAME).summary
    assert summary.digests.pop("events") and summary.digests.pop("journal")
    with closing(state_file.connect(tmp_path / FILE_NAME)) as db:
        for table in state_file.TABLES[5:]:
            db.execute(f"DROP TABLE {table}")
        db.execute("PRAGMA user_version = 2")
        state_file.write_summary(db, summary)
    expected = {
        key: value for key, value in saved_files[0].items() if key not in ("histories", "journal")
    }
    assert try_to_open(tmp_path, read_files(tmp_path), expected | {"events": {}}) == "same"


@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM meta",
        "UPDATE nodes SET id = 'Osmo' WHERE id = 'Oslo'",
        "UPDATE reservations SET entry = replace(entry, 'origin', 'oricin')",
        "UPDATE reservations SET entry = replace(entry, 'lis-mad', 'lis-mat')",
        "UPDATE links SET entry = replace(entry, 'capacity', 'capacitx')",
    ],
)
def test_format_1_is_checked_before_it_is_migrated(tmp_path, damage):
    shutil.copyfile(SAMPLES / FILE_NAME, tmp_path / FILE_NAME)
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.executescript(damage)
    assert try_to_open(tmp_path, read_files(tmp_path) | {"lock": b""}, None) == "refused"


def test_failing_disk_is_reported_and_link_failures_still_apply(start_daemon, backbone, tmp_path):
    def get_health_status():
        try:
            return build_opener(ProxyHandler({})).open(f"{origin}healthz").status
        except HTTPError as error:
            return error.code

    daemon = start_daemon("--topology", backbone, "--state", tmp_path, "--http", "127.0.0.1:0")
    origin = next(word for word in daemon.log.split() if word.startswith("http://"))
    pid, size = daemon.process.pid, resource.RLIMIT_FSIZE
    with nmmcp.Client(daemon.address) as client:
        client.reserve("held", **ENDPOINTS, bandwidth=1)
        link = client.reservations()[0]["path"]["links"][0]
        unlimited = resource.prlimit(pid, size)
        resource.prlimit(pid, size, (4096, unlimited[1]))
        for _ in range(50):
            with pytest.raises(NmmcpError, match="nothing was changed") as raised:
                client.reserve("refused", **ENDPOINTS, bandwidth=1)
        assert raised.value.code == "internal"
        with pytest.raises(NmmcpError, match="has taken effect"):
            client.update([{"op": "set_link", "id": link, "up": False}])
        assert link not in client.route(**ENDPOINTS)["path"]["links"]
        assert link not in client.reservations()[0]["path"]["links"]
        assert (get_health_status(), daemon.log.count("cannot save the state")) == (503, 1)
        resource.prlimit(pid, size, unlimited)
        deadline = time.monotonic() + 60
        while get_health_status() != 200:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        assert "saved again; failed saves: 52" in daemon.log
        before = client.backup()
    daemon.process.kill()
    daemon.process.wait()
    with nmmcp.Client(start_daemon("--state", tmp_path).address) as client:
        assert client.backup() == before
