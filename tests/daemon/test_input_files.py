"""Edits to the topology, demand and policy files, while the daemon runs or is stopped."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from peer import run_daemon, wait_until

import nmmcp
from nmmcp.network.document import to_document
from nmmcp.network.model import Network
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.database import Ted
from nmmcp.ted.state import State
from nmmcpd.config.policy_file import PolicyFile
from nmmcpd.core.file_reports import FileContents, FileReports
from nmmcpd.core.store import Store


def build_ring(link_count=20, capacity=1e9):
    attributes = {"duplex": True, "capacity": capacity, "metrics": {"igp": 10}}
    links = [
        {"id": f"l{index}", "src": f"n{index}", "dst": f"n{(index + 1) % 20}", **attributes}
        for index in range(link_count)
    ]
    return {"nodes": [{"id": f"n{index}"} for index in range(20)], "links": links}


def build_policies(count):
    return "".join(
        f'[p{index}]\nsrc = "n{index}"\ndst = "n{index + 2}"\n' for index in range(count)
    )


def get_links(client):
    return nmmcp.from_document(client.topology()).links


def test_edits_made_while_stopped_apply_and_keep_clients_updates(start_daemon, tmp_path):
    topology, demands = tmp_path / "net.json", tmp_path / "demands.csv"
    topology.write_text(json.dumps(build_ring()))
    demands.write_text("src,dst,bandwidth\nn0,n1,1M\n")
    flags = "--topology", topology, "--demands", demands, "--state", tmp_path / "state"
    daemon = start_daemon(*flags)
    with nmmcp.Client(daemon.address) as client:
        client.update([{"op": "set_link", "id": "l0", "up": False, "metrics": {"igp": 7}}])
        client.set_demands([])
    daemon.stop()

    topology.write_text(json.dumps(build_ring(capacity=4e9)))
    daemon = start_daemon(*flags)
    with nmmcp.Client(daemon.address) as client:
        link = get_links(client)["l0"]
        assert (link.capacity, link.up, link.metrics) == (4e9, False, {"igp": 7})
        assert client.status()["demands"] == 0
    daemon.stop()

    topology.write_text(json.dumps(build_ring(3, capacity=4e9)))
    demands.write_text("src,dst,bandwidth\nn0,n1,1M\nn1,n2,1M\n")
    with nmmcp.Client(start_daemon(*flags).address) as client:
        (peer,) = client.peers()
        assert (peer["protocol"], peer["state"], len(get_links(client))) == ("file", "suspect", 40)
        assert client.accept_report(request_id="r-1") == client.accept_report(request_id="r-1")
        assert (len(get_links(client)), client.status()["demands"], client.peers()) == (6, 2, [])
        with pytest.raises(nmmcp.NmmcpError, match="no report is suspect"):
            client.accept_report()


def test_a_released_state_is_kept_and_later_edits_apply(start_daemon, tmp_path):
    samples = Path(__file__).parents[1] / "released" / "samples"
    (tmp_path / "state").mkdir()
    shutil.copy(samples / "state.sqlite3", tmp_path / "state")
    topology = tmp_path / "net.json"
    document = to_document(nmmcp.load(samples / "topology.json"))
    first, second = document["links"][0], document["links"][-1]
    first["capacity"] = 123e9
    topology.write_text(json.dumps(document))
    daemon = start_daemon("--topology", topology, "--state", tmp_path / "state")
    assert "has no record of the file" in daemon.log
    daemon.stop()
    second["capacity"] = 456e9
    topology.write_text(json.dumps(document))
    daemon = start_daemon("--topology", topology, "--state", tmp_path / "state")
    with nmmcp.Client(daemon.address) as client:
        links = get_links(client)
    assert links[first["id"]].capacity != 123e9 and links[second["id"]].capacity == 456e9


def test_a_member_that_starts_with_a_superseded_file_reverts_nothing():
    ted = Ted(State(Snapshot(Network(), Settings(), version=0)))
    store = Store(ted.state)
    store.is_durable = store.is_shared = True
    old, new = (
        FileContents(nmmcp.from_document(build_ring(capacity=capacity))) for capacity in (1e9, 2e9)
    )
    for contents in (old, new, old):
        member = FileReports(ted, store)
        member.apply(member.remove_superseded(contents))
    assert ted.state.reported == new.network
    member.apply(old)
    assert ted.state.reported == old.network


def test_a_mass_release_needs_force_and_can_be_previewed(start_daemon, tmp_path):
    topology, policies = tmp_path / "net.json", tmp_path / "p.toml"
    topology.write_text(json.dumps(build_ring()))
    policies.write_text(build_policies(10))
    flags = "--topology", topology, "--policies", policies, "--state", tmp_path / "state"
    daemon = start_daemon(*flags)
    policies.write_text(
        build_policies(2)
        + 'exclude_links = ["l1"]\n[big]\nsrc = "n0"\ndst = "n1"\nbandwidth = "2G"'
    )
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "release 8 of the file's 10 policies" in daemon.log, 20)
    daemon.stop()

    daemon = start_daemon(*flags)
    assert "reload-policies --force" in daemon.log
    command = [sys.executable, "-m", "nmmcp.cli", "reload-policies", policies, "--dry-run"]
    table = subprocess.check_output([*command, "--connect", daemon.address], text=True)
    assert "added, NO PATH" in table and "changed, moved" in table
    with nmmcp.Client(daemon.address) as client:
        with pytest.raises(nmmcp.NmmcpError, match="--force"):
            client.reload_policies()
        preview = client.reload_policies(dry_run=True, force=True)
        assert len(client.reservations()) == 10
        assert [preview[key] for key in ("added", "changed", "moved", "down")] == [
            ["big"], ["p1"], ["p1"], ["big"]
        ]  # fmt: skip
        result = client.reload_policies(force=True, request_id="r-1")
        assert result | {"version": preview["version"]} == preview
        assert client.reload_policies(force=True, request_id="r-1") == result
        assert {entry["name"] for entry in client.reservations()} == {"p0", "p1", "big"}


def test_soft_exclusions_in_the_policy_file_follow_failures_and_edits(start_daemon, tmp_path):
    topology, policies = tmp_path / "net.json", tmp_path / "p.toml"
    topology.write_text(json.dumps(build_ring()))
    policies.write_text(build_policies(1) + 'avoid_nodes = ["n1"]')
    daemon = start_daemon("--topology", topology, "--policies", policies, "--reoptimize-after", "0")
    with nmmcp.Client(daemon.address) as client:

        def wait_for_path(link_count, nodes=(), links=()):
            def is_expected():
                path = client.reservations()[0]["path"]
                unavoided = {"nodes": [*nodes], "links": [*links], "srlgs": []}
                return path and (len(path["links"]), path["unavoided"]) == (link_count, unavoided)

            wait_until(is_expected)

        wait_for_path(18)
        client.update([{"op": "set_link", "id": "l9", "up": False}])
        wait_for_path(2, nodes=["n1"])
        client.update([{"op": "set_link", "id": "l9", "up": True}])
        wait_for_path(18)
        policies.write_text(build_policies(1) + 'avoid_links = ["l0", "l8:rev", "l9:rev"]')
        assert client.reload_policies()["changed"] == ["p0"]
        wait_for_path(2, links=["l0"])


def test_check_gives_warnings_and_the_reason_for_no_path(tmp_path, backbone):
    policies = tmp_path / "p.toml"
    policies.write_text(
        '[[defaults]]\nsrc = "Lisbon"\ndst = "Warsaw"\nexclude_any = ["expresss"]\n'
        '[[defaults]]\nmatch = "silver*"\ncolor = 1\n'
        '[fast]\nbounds = { delay = "1ms" }\n[plain]\n'
    )
    result = run_daemon("--check", "--topology", backbone, "--policies", policies)
    assert result.returncode == 0
    assert "line 5: defaults: match 'silver*' matches no policy" in result.stderr
    assert "policy 'fast' and 1 more: exclude_any: no link is in 'expresss'" in result.stderr
    (line,) = (line for line in result.stderr.splitlines() if "has no path" in line)
    assert "line 8: policy 'fast'" in line and "delay" in line


def test_defaults_apply_in_order_and_a_policy_overrides_them():
    endpoints = 'src = "a"\ndst = "b"\n'
    text_with_defaults = (
        f'[[defaults]]\n{endpoints}priority = 5\n[[defaults]]\nmatch = "gold-*"\npriority = 1\n'
    )
    text_with_defaults += "[gold-1]\n[gold-2]\npriority = 0\n[iron]\n"
    priorities = {"gold-1": 1, "gold-2": 0, "iron": 5}
    expanded_text = "".join(
        f"[{name}]\n{endpoints}priority = {value}\n" for name, value in priorities.items()
    )
    assert PolicyFile("p", text_with_defaults).policies == PolicyFile("p", expanded_text).policies


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[defaults]]\n[[defaults]]\ncolour = 1", "line 2: defaults: there is no option 'colour'"),
        ("[[defaults]]\nmatch = [1]", "line 1: defaults: match"),
        ("defaults = [1]", "p: defaults: "),
        ("[defaults]\ncolor = 1", "a table of defaults is [[defaults]]"),
        ("[[defaults]]\n" * 101, "over 100"),
    ],
)
def test_bad_defaults_are_located(text, message):
    with pytest.raises(nmmcp.NmmcpError) as raised:
        PolicyFile("p", text)
    assert message in str(raised.value)


def test_a_released_policy_file_keeps_its_meaning():
    policies = PolicyFile(str(Path(__file__).with_name("released_policies.toml"))).policies
    assert {name: policy.request.get("bandwidth") for name, policy in policies.items()} == {
        "defaults": 1e9,
        "match": None,
        "gold.*": None,
    }
    assert policies["defaults"].priority == 2 != policies["match"].priority
    assert policies["match"].request["bounds"] == {"delay": 35_000}
