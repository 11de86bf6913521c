import json
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress

import cases
import msgpack
import pytest
from certificates import build_server_flags, create_client_context, make_certificates
from peer import Peer, run_daemon, wait_until

import nmmcp

ENDPOINTS = {"src": "Lisbon", "dst": "Helsinki"}


def call_and_get_error(peer, method, **options):
    peer.send([0, 1, method, [options]])
    return peer.receive()[2][1]


def reload(daemon):
    count = len(re.findall(r"\breload", daemon.log))
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: len(re.findall(r"\breload", daemon.log)) > count)


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        ('topolgy = "x"', "no setting 'topolgy'; did you mean 'topology'"),
        ("plan_every = -1", "plan_every: '-1' is not a number of seconds"),
        ('read-only = "yes"', "read-only: give true or false"),
        ('topology = ["a", "b"]', "topology: give a string"),
        ("\nlisten = [", "not TOML"),
        ('listen = ["tcp:0.0.0.0:7400"]', "needs TLS"),
        ('tls_cert = "a.crt"', "TLS needs all"),
        ('topology = "missing.json"', "missing.json"),
        ("tree_memory_mb = -5", "negative"),
        ('demands = "missing.json"', "missing.json"),
        ('state = "nmmcpd.toml"', "is not a directory"),
        ("max_message_mb = 1001", "at most 1000"),
        ('bgp_ls_peer = ["192.0.2.1"]', "need --bgp-ls"),
    ],
)
def test_check_reports_the_invalid_setting(tmp_path, text, expected_message):
    (tmp_path / "nmmcpd.toml").write_text(text)
    process = run_daemon("--check", "--config", tmp_path / "nmmcpd.toml")
    assert (process.returncode, process.stderr.count("\n")) == (2, 1)
    assert expected_message in process.stderr


def test_a_reload_applies_what_changed_and_a_bad_file_changes_nothing(start_daemon, tmp_path):
    topology, config = tmp_path / "net.csv", tmp_path / "nmmcpd.toml"
    topology.write_text("id,src,dst,cost\nab,A,B,1\nba,B,A,1\n")
    config.write_text('topology = "net.csv"\r\n', encoding="utf-8-sig")
    assert run_daemon("--check", "--config", config).returncode == 0
    daemon = start_daemon("--config", config)
    with Peer(daemon.address) as peer:
        peer.call("update", changes=[{"op": "set_link", "id": "ba", "up": False}])
        reload(daemon)
        assert peer.call("status")["version"] == 2
        topology.write_text("id,src,dst,cost\nab,A,B,-1\n")
        reload(daemon)
        assert "nothing has changed" in daemon.log
        topology.write_text("id,src,dst,cost\nab,A,B,7\nba,B,A,1\n")
        config.write_text('topology = "net.csv"\nread_only = true')
        reload(daemon)
        links = [(link["metrics"]["cost"], link["up"]) for link in peer.call("topology")["links"]]
        assert (links, peer.call("status")["version"]) == ([(7, True), (1, False)], 3)
        assert "a restart is needed for: read_only" in daemon.log


def test_a_map_applies_at_the_start_and_on_a_reload(start_daemon, tmp_path):
    (tmp_path / "net").write_text("A B 3\n")
    config, settings = tmp_path / "nmmcpd.toml", 'topology = "net"\ncolumns = "src,dst,t"\n'
    config.write_text(settings + 'map = ["t=delay:ms"]')
    daemon = start_daemon("--config", config)
    with Peer(daemon.address) as peer:
        assert peer.call("topology")["links"][0]["metrics"] == {"delay": 3000}
        config.write_text(settings + 'map = ["t=delay:s"]')
        reload(daemon)
        assert peer.call("topology")["links"][0]["metrics"] == {"delay": 3e6}


def test_sigterm_answers_what_is_in_flight(start_daemon):
    daemon = start_daemon("--stop-timeout", 0.5)
    document, slow_request = cases.generate_partition_instance(random.Random(0))
    with Peer(daemon.address) as peer:
        peer.call("load", topology=document)
        peer.send(*([0, ms, "route", [{**slow_request, "budget_ms": ms}]] for ms in (100, 600_000)))
        peer.call("status")
        daemon.process.terminate()
        assert [reply[1] for reply in iter(peer.receive, None)] == [100, 600_000]
    assert daemon.process.wait(30) == 0


def test_sigterm_does_not_wait_for_the_first_poll(tmp_path):
    marker_file = tmp_path / "polling"
    feed = ["--feed-command", f"sh -c 'touch {marker_file}; sleep 100'", "--feed-timeout", "100"]
    command = [sys.executable, "-P", "-m", "nmmcpd", "--listen", f"unix:{tmp_path}/s", *feed]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as daemon:
        wait_until(marker_file.exists)
        daemon.terminate()
        assert (daemon.wait(30), daemon.stderr.read()) == (0, b"")


def test_demands_wait_for_a_network_that_is_learnt(start_daemon, tmp_path):
    links, demands = tmp_path / "links.csv", tmp_path / "demands.csv"
    links.write_text("src,dst,capacity\nA,B,1G\n")
    demands.write_text("src,dst,bandwidth\nA,C,1M\n")
    daemon = start_daemon("--feed-file", links, "--feed-every", 0.02, "--demands", demands)
    wait_until(lambda: "there is no node 'C'" in daemon.log)
    (tmp_path / "new").write_text("src,dst,capacity\nA,B,1G\nB,C,1G\n")
    (tmp_path / "new").replace(links)
    with Peer(daemon.address) as peer:
        wait_until(lambda: peer.call("status")["demands"] == 1)
        peer.call("set_demands", demands=[])
        reload(daemon)  # The file has not changed since it was read.
        assert peer.call("status")["demands"] == 0


def test_a_read_only_listener_answers_but_changes_nothing(start_daemon, backbone):
    daemon = start_daemon("--topology", backbone, "--read-only")
    with Peer(daemon.address) as peer:
        assert peer.call("watch", **ENDPOINTS)["answer"]["status"] == "found"
        for method in (
            "load",
            "update",
            "reserve",
            "release",
            "set_demands",
            "apply_plan",
            "restore",
        ):
            assert call_and_get_error(peer, method).startswith("forbidden")


def test_tls_accepts_only_clients_of_the_ca_and_reloads_certificates(start_daemon, tmp_path):
    def is_served(context):
        with (
            suppress(OSError),
            socket.create_connection(("127.0.0.1", port), 10) as plain,
            context.wrap_socket(plain, server_hostname="127.0.0.1") as secure,
        ):
            secure.sendall(msgpack.packb([0, 1, "status", []]))
            return b"kernel" in secure.recv(1000)
        return False

    old, new = (make_certificates(tmp_path / name) for name in ("old", "new"))
    live = shutil.copytree(old, tmp_path / "live")
    daemon = start_daemon("--listen", "tcp:127.0.0.1:0", *build_server_flags(live))
    port = int(re.search(r"tcp:127.0.0.1:(\d+)", daemon.log)[1])
    assert is_served(create_client_context(old, old))
    assert not any(map(is_served, [create_client_context(old), create_client_context(old, new)]))
    wait_until(lambda: daemon.log.count("TLS with 127.0.0.1 failed") == 2)
    with socket.create_connection(("127.0.0.1", port), 10) as plain:
        plain.sendall(msgpack.packb([0, 1, "status", []]))  # This begins like an SSLv2 hello.
        wait_until(lambda: "refused 127.0.0.1, which does not use TLS" in daemon.log, 5)
    shutil.copytree(new, live, dirs_exist_ok=True)
    reload(daemon)
    assert is_served(create_client_context(new, new))
    assert not any(map(is_served, [create_client_context(new), create_client_context(new, old)]))


def test_idle_tls_client_does_not_delay_shutdown(start_daemon, tmp_path):
    files = make_certificates(tmp_path / "tls")
    daemon = start_daemon(
        "--listen", "tcp:127.0.0.1:0", "--stop-timeout", 99, *build_server_flags(files)
    )
    address = re.search(r"tcp:127.0.0.1:\d+", daemon.log)[0]
    with nmmcp.Client(address, tls=create_client_context(files, files)) as client:
        client.status()
        daemon.process.terminate()
        assert daemon.process.wait(20) == 0


def test_client_over_a_limit_is_rejected_and_others_are_served(start_daemon):
    daemon = start_daemon("--max-connections", 3, "--max-message-mb", 1, "--max-in-flight", 2)
    document, slow_request = cases.generate_partition_instance(random.Random(0))
    with ExitStack() as stack:
        good, large, pipelining, extra = (
            stack.enter_context(Peer(daemon.address)) for _ in range(4)
        )
        assert extra.receive()[2][1].startswith("busy")
        good.call("load", topology=document)
        with suppress(OSError):
            large.send([0, 1, "route", [{"src": "x" * (2 << 20)}]])
        for expected_id in (1, None):
            _, call_id, (_, text), _ = large.receive()
            assert (call_id, text.split(":")[0]) == (expected_id, "too_large")
        pipelining.send(
            *([0, index, "route", [{**slow_request, "budget_ms": 600_000}]] for index in range(3))
        )
        _, call_id, (_, text), _ = pipelining.receive()
        assert (call_id, text.split(":")[0]) == (2, "busy")
        assert good.call("route", src="c0", dst="c3")["status"] == "found"


def test_disconnect_cancels_searches(start_daemon):
    daemon = start_daemon()
    document, slow_request = cases.generate_partition_instance(random.Random(0))
    with Peer(daemon.address) as peer:
        peer.call("load", topology=document)
        peer.send([0, 1, "route", [{**slow_request, "budget_ms": 3_600_000}]])
        peer.socket.shutdown(socket.SHUT_WR)  # So that it can still see the search end.
        assert "cancelled" in peer.receive()[3]["reason"]


def test_stalled_clients_do_not_block_others(start_daemon, backbone):
    daemon = start_daemon("--topology", backbone, "--stop-timeout", 0.1)
    with (
        Peer(daemon.address) as stalled,
        Peer(daemon.address) as non_reading,
        Peer(daemon.address) as good,
    ):
        stalled.socket.sendall(b"\xdd\x7f\xff\xff\xff" * 500)  # Lists that claim 8 TB in all.
        non_reading.socket.settimeout(0.5)
        with pytest.raises(TimeoutError):
            non_reading.send(*[[0, 1, "route", [ENDPOINTS]]] * 300_000)
        assert good.call("route", **ENDPOINTS)["status"] == "found"
        assert daemon.stop() == 0


def test_a_backup_restores_into_a_running_daemon(start_daemon, backbone, tmp_path):
    first, second = start_daemon("--topology", backbone), start_daemon("--state", tmp_path)
    with Peer(first.address) as source, Peer(second.address) as target:
        source.call("reserve", name="r", **ENDPOINTS, bandwidth="6G", bounds={"delay": "30ms"})
        backup = json.loads(json.dumps(source.call("backup")))
        assert target.call("restore", backup=backup) == {"version": 2}
        for method in ("topology", "reservations"):
            assert target.call(method) == source.call(method)
        backup["reservations"][0]["request"]["bandwidth"] = 1e15
        target.call("restore", backup=backup)
        assert [policy["state"] for policy in target.call("reservations")] == ["down"]
        [entry] = backup["reservations"]
        for entries, expected_message in (
            ([entry | {"links": 7}], "reservations[0]: links"),
            ([entry | {"request": {"src": "Lisbon", "dsts": 5}}], "dsts must be a list"),
            (
                [entry | {"request": ENDPOINTS | {"bounds": {"delay": []}}}],
                "reservations[0]: delay",
            ),
            ([entry, entry], "reservations[1]: the name 'r' is repeated"),
        ):
            assert expected_message in call_and_get_error(
                target, "restore", backup=backup | {"reservations": entries}
            )
