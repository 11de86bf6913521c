"""Maintenance and the policy file, as an operator uses them."""

import json
import shlex
import signal
import subprocess
import sys

import pytest
from peer import wait_until

from nmmcp import Client
from nmmcp.cli.dispatch import dispatch
from nmmcp.report.search import filter_entries

GOLD = '[gold]\nsrc = "Lisbon"\ndst = "London"\nminimize = "delay"\nreoptimize = true\n'


@pytest.fixture
def run(capsys):
    return lambda line: (dispatch(shlex.split(line)), "".join(capsys.readouterr()))


def test_a_drain_matches_its_dry_run(run, start_daemon, backbone, monkeypatch):
    monkeypatch.setenv("NMMCP_ADDRESS", start_daemon("--topology", backbone).address)
    run("reserve gold Lisbon London --minimize delay --color 7 --reoptimize")
    run("reserve sea Bilbao Dublin --max hops=1")
    run("reserve north Oslo Riga --standby link --color 70")
    before = run("backup -")
    _, preview = run("drain srlg 101 --dry-run")
    assert "Would reserve" in run("reserve x Lisbon London --preempt --dry-run")[1]
    assert "No policy would move" in run(f"load {backbone} --dry-run")[1]
    assert run("backup -") == before
    assert [line.split("  ")[0] for line in preview.splitlines()[2:5]] == [
        "sea",
        "gold",
        "1 would move, 1 would have no path.",
    ]

    command = [sys.executable, "-P", "-m", "nmmcp.cli", "events", "gold", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as subscriber:
        try:
            assert b"following" in subscriber.stdout.readline()
            status, error_output = run("drain srlg 101")
            assert status == 2 and "'sea'" in error_output and "force" in error_output
            status, output = run("drain srlg 101 --force")
            assert status == 0, output
            event = json.loads(subscriber.stdout.readline())
        finally:
            subscriber.terminate()
    assert (status, output.splitlines()[1:4]) == (0, preview.splitlines()[1:4])
    assert (event["name"], event["cause"]) == ("gold", "link lis-lon was drained")
    assert " > ".join(event["path"]["nodes"]) in output
    overrides = json.loads(run("overrides --json")[1])
    assert overrides.pop() == {"kind": "srlg", "id": "101", "fields": {"drained": True}}
    drained = {override["id"].removesuffix(":rev") for override in overrides}
    links = json.loads(backbone.read_text())["links"]
    assert drained == {link["id"] for link in links if 101 in link.get("srlgs", ())}

    assert "hops" in run("reservations --state down --detail")[1]
    assert "moved, no standby" in run("drain link sto-hel --dry-run")[1]
    assert "1 left with no standby" in run("drain link waw-rix")[1]
    for flags, names in (
        ("--state down", ["sea"]),
        ("--state unprotected", ["north"]),
        ("--state up", ["gold", "north"]),
        ("--search 'BILBAO color=7'", ["gold"]),
        ("--search lis-lon", []),
        ("--search color=7", ["gold"]),
    ):
        assert [
            policy["name"] for policy in json.loads(run(f"reservations --json {flags}")[1])
        ] == names
    assert "1 would move, 1 would move after the hold-down" in run("undrain srlg 101 --dry-run")[1]
    run("undrain srlg 101")
    assert "gold    better path  Lisbon > London" in run("reoptimize gold")[1]
    history = run("history gold")[1].splitlines()[1:]
    assert [line.split()[3] for line in history] == ["created", "moved", "reoptimized"]
    assert run("drain srlg 9")[1].startswith("nmmcp: there is no SRLG 9; choose from")


def test_windows_and_policy_updates(run, start_daemon, backbone, monkeypatch):
    monkeypatch.setenv("NMMCP_ADDRESS", start_daemon("--topology", backbone).address)
    run("reserve gold Lisbon London --max hops=1")
    assert "Would update gold" in run("update-policy gold --bandwidth 1G --dry-run")[1]
    assert "Its path is Lisbon > London" in run("update-policy gold --bandwidth 2G")[1]
    status, output = run("update-policy gold --dst Warsaw")
    assert status == 1 and "Nothing was changed" in output
    assert "1 would be released" in run("release gold --dry-run")[1]
    run("update-policy gold --max hops=1 --max delay=50ms")
    assert "1 left degraded" in run("update --set lis-lon delay=60ms --detail")[1]
    assert "degraded (delay)" in run("reservations --state degraded")[1]
    assert "1 left with no path" in run("schedule-maintenance splice --srlg 101 --force")[1]
    run("update --set lis-lon delay=9ms")
    assert "stays drained by maintenance 'splice'" in run("undrain link lis-lon")[1]
    assert run("list-maintenance")[1].splitlines()[1].split()[:2] == ["splice", "active,"]
    assert "Lisbon > London" in run("cancel-maintenance splice")[1]
    assert run("list-maintenance")[1] == "no maintenance\n"


def test_peers_are_filtered_by_search_terms_and_state():
    peers = [
        {"protocol": "pcep", "address": "192.0.2.1", "node": "Oslo", "state": "up"},
        {"protocol": "pcep", "address": "192.0.2.2", "node": None, "state": "down"},
    ]
    assert filter_entries(peers, "oslo PCEP", None) == peers[:1]
    assert filter_entries(peers, "192.0", "down") == peers[1:]
    assert filter_entries(peers, "node", None) == []


def test_the_policy_file_is_reapplied_after_restore_reload_and_restart(
    run, start_daemon, backbone, tmp_path
):
    file, topology = tmp_path / "p.toml", tmp_path / "t.json"
    file.write_text(GOLD)
    topology.write_text(backbone.read_text())
    flags = "--topology", topology, "--policies", file, "--state", tmp_path / "state"
    daemon = start_daemon(*flags)
    with Client(daemon.address) as client:
        assert "remove it there" in run(f"release gold --connect {daemon.address}")[1]
        client.restore(client.backup() | {"reservations": []})
        wait_until(lambda: client.reservations(state="up"))

        before = client.backup()
        topology.write_text(backbone.read_text().replace("Riga", "Tallinn"))
        file.write_text(GOLD.replace("London", "Riga"))
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "line 1: policy 'gold': dst: there is no node 'Riga'" in daemon.log)
        assert client.backup() == before

        file.write_text(GOLD.replace("London", "Tallinn"))
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "reloaded" in daemon.log)
        wait_until(lambda: client.reservations(state="up"))
        assert client.reservations()[0]["path"]["nodes"][-1] == "Tallinn"
    daemon.stop()
    file.write_text(GOLD.replace("gold", "iron"))
    with Client(start_daemon(*flags).address) as client:
        assert [(policy["name"], policy["origin"]) for policy in client.reservations()] == [
            ("iron", "file")
        ]


def test_reservations_is_an_alias_of_policies(run, start_daemon, backbone, monkeypatch):
    monkeypatch.setenv("NMMCP_ADDRESS", start_daemon("--topology", backbone).address)
    run("reserve gold Lisbon London")
    status, output = run("policies --state up --json")
    assert status == 0
    assert [policy["name"] for policy in json.loads(output)] == ["gold"]
    assert run("reservations --state up --json") == (status, output)
