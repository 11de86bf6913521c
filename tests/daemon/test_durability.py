import random
import resource
import sqlite3
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

import cases
import pytest
from peer import Peer, run_daemon

ENDPOINTS = {"src": "Lisbon", "dst": "Helsinki"}


def test_concurrent_clients_never_oversubscribe_a_link(start_daemon):
    def reserve_repeatedly(client):
        with Peer(daemon.address) as peer:
            request = {"src": "A", "dst": "B", "bandwidth": 1}
            return [
                peer.call("reserve", name=f"{client}-{index}", **request)["status"]
                for index in range(30)
            ]

    daemon = start_daemon()
    with Peer(daemon.address) as peer, ThreadPoolExecutor(12) as pool:
        peer.call("load", topology=cases.build_document([("A", "B", {}, {"capacity": 50})] * 2))
        statuses = Counter(
            status for results in pool.map(reserve_repeatedly, range(12)) for status in results
        )
        assert statuses == {"found": 100, "infeasible": 260}
        policy_counts = Counter(policy["path"]["links"][0] for policy in peer.call("reservations"))
        assert policy_counts == {"0": 50, "1": 50}


def test_a_watcher_is_notified_until_it_unwatches(start_daemon, backbone):
    daemon = start_daemon("--topology", backbone)
    with Peer(daemon.address) as watcher, Peer(daemon.address) as other:
        first = watcher.call("watch", **ENDPOINTS)
        link = first["answer"]["path"]["links"][0]
        version = other.call("update", changes=[{"op": "remove_link", "id": link}])["version"]
        kind, method, [change] = watcher.receive()
        assert (kind, method, change["watch"]) == (2, "route_changed", first["watch"])
        assert change["answer"]["version"] == version
        assert link not in change["answer"]["path"]["links"]
        other.send([0, 1, "unwatch", [{"watch": first["watch"]}]])
        assert other.receive()[2][1].startswith("bad_request")
        watcher.call("unwatch", watch=first["watch"])
        assert watcher.call("status")["watches"] == 0


def test_kill_under_load_loses_nothing_that_was_acknowledged(start_daemon, backbone, tmp_path):
    def write(client):
        with suppress(OSError, TypeError), Peer(daemon.address) as peer:
            for step in count():
                name = f"{client}-{step}"
                assert (
                    peer.call("reserve", name=name, **ENDPOINTS, bandwidth=1)["status"] == "found"
                )
                reserved.add(name)
                pair = [{"op": "add_node", "id": name}, {"op": "add_node", "id": f"{name}'"}]
                versions.append(peer.call("update", changes=pair)["version"])
                added.add(name)

    rng, reserved, added, versions = random.Random(0), set(), set(), [1]
    for restart_count in range(5):
        daemon = start_daemon("--topology", backbone, "--state", tmp_path)
        assert ("restored version" in daemon.log) == (restart_count > 0)
        with Peer(daemon.address) as peer:
            assert peer.call("status")["version"] >= max(versions)
            assert reserved <= {policy["name"] for policy in peer.call("reservations")}
            nodes = {node["id"] for node in peer.call("topology")["nodes"]}
            assert added <= nodes
            assert all(f"{name}'" in nodes for name in reserved & nodes)
        with ThreadPoolExecutor(4) as pool:
            target_count = len(versions) + rng.randint(10, 60)
            writers = [pool.submit(write, f"{restart_count}-{client}") for client in range(4)]
            while len(versions) < target_count and not any(writer.done() for writer in writers):
                time.sleep(0.001)
            daemon.process.kill()
        daemon.process.wait()
        assert [writer.result() for writer in writers] == [None] * 4


def test_a_restart_restores_everything_exactly(start_daemon, backbone, tmp_path):
    def dump_state(peer):
        status = peer.call("status")
        return (
            status["version"],
            status["demands"],
            peer.call("topology"),
            peer.call("reservations"),
        )

    daemon = start_daemon("--topology", backbone, "--state", tmp_path)
    with Peer(daemon.address) as peer:
        peer.call(
            "set_demands", demands=[{**ENDPOINTS, "bandwidth": "1G", "bounds": {"delay": "30ms"}}]
        )
        for name in ("kept", "released"):
            peer.call("reserve", name=name, **ENDPOINTS, bandwidth="1G", via=["Paris"], priority=3)
        peer.call("reserve", name="down", src="Riga", dst="Paris", bandwidth="1G")
        peer.call("release", name="released")
        peer.call("update", changes=[{"op": "remove_node", "id": "Riga"}])
        changes = [
            {"op": "remove_node", "id": "Oslo"},
            {"op": "remove_link", "id": "lis-lon"},
            {"op": "add_node", "id": "Bergen"},
            {"op": "add_node", "id": "Oslo"},
            {"op": "add_link", "id": "lis-lon", "src": "Lisbon", "dst": "Oslo"},
        ]
        peer.call("update", changes=changes)
        before = dump_state(peer)
    daemon.stop()
    with Peer(start_daemon("--state", tmp_path).address) as peer:
        assert dump_state(peer) == before
        assert [policy["state"] for policy in before[3]] == ["up", "down"]


def test_a_full_disk_gives_an_error_and_changes_nothing(start_daemon, backbone, tmp_path):
    daemon = start_daemon("--topology", backbone, "--state", tmp_path)
    unlimited = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    with Peer(daemon.address) as peer:
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4096, unlimited[1]))
        peer.send([0, 1, "reserve", [{"name": "r", **ENDPOINTS, "bandwidth": 1}]])
        assert "nothing was changed" in peer.receive()[2][1]
        assert (peer.call("reservations"), peer.call("route", **ENDPOINTS)["version"]) == ([], 1)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, unlimited)
        assert peer.call("reserve", name="s", **ENDPOINTS, bandwidth=1)["version"] == 2
    daemon.stop()
    with Peer(start_daemon("--state", tmp_path).address) as peer:
        assert [policy["name"] for policy in peer.call("reservations")] == ["s"]


def test_a_second_daemon_on_the_directory_is_refused(start_daemon, tmp_path):
    start_daemon("--state", tmp_path)
    second = run_daemon("--state", tmp_path, "--listen", f"unix:{tmp_path}/s")
    assert (second.returncode, "another daemon" in second.stderr) == (2, True)


@pytest.mark.parametrize(
    ("damage", "expected_message"),
    [
        ("PRAGMA user_version = 99", "upgrade nmmcpd"),
        ("UPDATE links SET entry = '{'", "damaged"),
        ("PRAGMA user_version = 0", "not nmmcpd's"),
    ],
)
def test_unreadable_store_is_rejected_and_unchanged(tmp_path, damage, expected_message):
    restore_format_1(tmp_path, damage)
    process = run_daemon("--state", tmp_path, "--listen", f"unix:{tmp_path}/s")
    assert (process.returncode, expected_message in process.stderr, process.stderr.count("\n")) == (
        2,
        True,
        1,
    )


def restore_format_1(directory, extra_sql=""):
    with closing(sqlite3.connect(directory / "state.sqlite3")) as db:
        db.executescript((Path(__file__).parent / "state_format_1.sql").read_text() + extra_sql)


def test_a_store_of_format_1_opens_whole(start_daemon, tmp_path):
    restore_format_1(tmp_path)
    with Peer(start_daemon("--state", tmp_path).address) as peer:
        status = peer.call("status")
        assert [status[key] for key in ("version", "nodes", "links", "demands")] == [4, 2, 2, 1]
        (policy,) = peer.call("reservations")
        assert (policy["name"], policy["priority"], policy["path"]["links"]) == ("r", 2, ["ab"])
        assert peer.call("route", src="A", dst="B", bandwidth=5)["status"] == "infeasible"
