"""Real daemons on a real etcd. The tests share one cluster, and run in order."""

import asyncio
import json
import re
import signal
import sys
from contextlib import ExitStack, closing
from copy import deepcopy
from pathlib import Path

import pytest
from peer import wait_until

import nmmcp
from bench import faults
from bench.errors import BenchError
from lab.cluster import Cluster, check_requirements
from nmmcp import NmmcpError
from nmmcpd.cluster.etcd import ConnectionSettings, Endpoint, Etcd

sys.path += [str(Path(__file__).parents[1] / directory) for directory in ("bgpls", "pcep")]
import ls_wire
import pcc
from harness import VIA_R2, VIA_R3, build_topology

pytestmark = pytest.mark.skipif(check_requirements() is not None, reason=str(check_requirements()))


@pytest.fixture(scope="module")
def shared_cluster():
    with ExitStack() as cleanup:
        cluster = Cluster(cleanup, can_be_cut=True)
        cluster.add_daemons(3, "--pcep", "127.0.0.1:0", "--bgp-ls", "127.0.0.1:0")
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    yield shared_cluster
    for daemon in shared_cluster.daemons:
        print(daemon.log)  # pytest reports it on failure.
    assert not any("Traceback" in daemon.log for daemon in shared_cluster.daemons)


def list_leader_first(cluster):
    leader = cluster.wait_for_leader()
    return leader, *(daemon for daemon in cluster.daemons if daemon is not leader)


def read_bids(cluster):
    endpoint = Endpoint("http", "127.0.0.1", cluster.etcds[0].port)
    with closing(Etcd(ConnectionSettings([endpoint]))) as etcd:
        rows = etcd.read_range("/nmmcp/default/live/members/").rows
    return [json.loads(row.value) for row in rows]


def get_listen_port(daemon, protocol):
    return int(re.findall(rf"{protocol} listens on \S*:(\d+)", daemon.log)[-1])


def build_link_failure(link):
    return [{"op": "set_link", "id": link, "up": False}]


def select_state(backup):
    """Omit the fields to which a restore adds."""
    return {key: backup[key] for key in backup.keys() - {"version", "histories", "journal"}}


def test_backup_round_trips_between_sqlite_and_etcd(cluster, start_daemon, tmp_path):
    backup = json.loads((Path(__file__).parents[1] / "released/samples/backup.json").read_text())
    leader, follower, other_follower = list_leader_first(cluster)
    with nmmcp.Client(start_daemon("--state", tmp_path).address) as standalone:
        standalone.restore(backup)
        version = follower.call("restore", backup=(before := standalone.backup()))["version"]
        copy = other_follower.call("backup", min_version=version)
        assert select_state(copy) == select_state(before) and copy["version"] == version
        assert other_follower.call("list_events") == follower.call("list_events")
        study = other_follower.call("simulate_changes", scale=2, min_version=version)
        assert study["links"] == standalone.simulate_changes(scale=2)["links"]
        standalone.restore(copy)
        assert select_state(standalone.backup()) == select_state(before)

    plan = wait_until(lambda: follower.call("plan") and leader.call("plan"))
    wait_until(lambda: follower.call("plan") == other_follower.call("plan") == leader.call("plan"))
    assert plan["version"] == version
    assert "planned" in leader.log
    assert follower.call("apply_plan")["version"] == version + 1


def test_read_waits_for_min_version(cluster):
    async def read_and_then_write():
        async with nmmcp.AsyncClient(follower.address) as client:
            reads = asyncio.gather(
                client.route(**endpoints, min_version=next_version),
                client.status(min_version=next_version),
                client.route_many([endpoints], min_version=next_version),
                client.watch(**endpoints, min_version=next_version),
            )
            await client.peers()
            await asyncio.to_thread(other_follower.call, "load", topology=build_topology())
            return await reads

    _, follower, other_follower = list_leader_first(cluster)
    endpoints, next_version = (
        {"src": "r1", "dst": "r4"},
        other_follower.call("update", changes=[])["version"] + 1,
    )
    route, status, (first,), watched = asyncio.run(read_and_then_write())
    assert (
        min(answer["version"] for answer in (route, status, first, watched["answer"]))
        >= next_version
    )
    (failed_answer,) = follower.call(
        "route_many", requests=[endpoints | {"min_version": next_version + 1000}]
    )
    assert failed_answer["error"].startswith("unavailable: min_version is")


def test_routers_and_clients_fail_over_from_a_partitioned_member(cluster):
    def connect(daemon, flags):
        router = cleanup.enter_context(closing(pcc.Pcc(get_listen_port(daemon, "pcep"), [])))
        undelegated_report = pcc.encode_report(
            2, "loose", VIA_R2, pcc.encode_bandwidth(8e9), flags=0x18
        )
        router.send(
            pcc.encode_report(1, "own", VIA_R3, pcc.encode_bandwidth(1e9), flags=flags),
            undelegated_report,
        )
        router.send(pcc.END_OF_SYNC)
        return router

    def has_capacity(daemon):  # Of 100G, the LSP that is not delegated takes 8.
        return daemon.call("route", src="r1", dst="r2", bandwidth="93G")["status"] == "found"

    old_leader, new_leader, third = list_leader_first(cluster)
    empty_backup = {
        "format": "nmmcp-backup/1",
        "topology": build_topology(),
        "demands": [],
        "reservations": [],
    }
    old_leader.call("restore", backup=empty_backup)
    with ExitStack() as cleanup:
        first, second = connect(old_leader, flags=0x19), connect(new_leader, flags=0x18)
        (policy,) = wait_until(lambda: not has_capacity(third) and third.call("reservations"))
        wait_until(lambda: len([bid for bid in read_bids(cluster) if bid["routers_digest"]]) == 2)
        client = cleanup.enter_context(nmmcp.Client([old_leader.address, third.address]))
        watch = client.watch("r1", "r4", minimize="delay")["watch"]

        with faults.inject_fault(old_leader, "cut"):
            cluster.wait_for_leader([new_leader, third])
            assert not old_leader.is_leader()
            assert first.read().kind == pcc.CLOSE
            assert old_leader.call("route", src="r1", dst="r4")["status"] == "found"
            with pytest.raises(NmmcpError, match="nothing was changed") as raised:
                old_leader.call("update", changes=[{"op": "add_node", "id": "r9"}])
            assert raised.value.code == "unavailable"

            second.send(pcc.encode_report(1, "own", VIA_R3, pcc.encode_bandwidth(1e9)))
            wait_until(lambda: new_leader.call("lsps")[0]["delegated"])
            assert second.is_quiet()
            wait_until(
                lambda: new_leader.call("reservations") == [policy | {"install_state": "installed"}]
            )
            assert len(new_leader.call("history", name=policy["name"])) == 1
            assert not has_capacity(third)

            client.update(build_link_failure("34"))
            assert second.read().hops == VIA_R2
            change = next(client.route_changes(30))
            assert (change["watch"], change["answer"]["path"]["links"]) == (watch, ["14"])
            assert client.unwatch(watch) == {"watch": watch}
        wait_until(lambda: old_leader.call("backup") == new_leader.call("backup"))
        # Remove the LSP.
        second.send(pcc.encode_report(1, "own", VIA_R2, pcc.encode_bandwidth(1e9), flags=0x05))
        wait_until(lambda: not third.call("reservations"))


def test_watch_survives_leader_shutdown(cluster):
    async def watch():
        async with nmmcp.AsyncClient(f"{leader.address},{follower.address}") as client:
            watch_id = (await client.watch("r1", "r4", minimize="delay"))["watch"]
            leader.kill(signal.SIGTERM)
            other_follower.call("update", changes=build_link_failure("14"))
            return watch_id, await anext(client.route_changes(30))

    leader, follower, other_follower = list_leader_first(cluster)
    watch_id, change = asyncio.run(watch())
    assert (change["watch"], change["answer"]["path"]["links"]) == (watch_id, ["12", "24"])
    assert cluster.wait_for_leader() is not leader
    leader.start()
    leader.wait_until_serving()


def test_history_is_linearizable_under_faults(cluster):
    empty_backup = {"format": "nmmcp-backup/1", "demands": [], "reservations": []}
    leader, follower, other_follower = list_leader_first(cluster)
    version = leader.call("restore", backup=empty_backup | {"topology": faults.NETWORK})["version"]
    for daemon in cluster.daemons:
        daemon.call("status", min_version=version)
    etcd_follower = next(member for member in cluster.etcds if not member.is_leader())
    with faults.record_history(cluster, writers=4) as history:
        faults.wait_for_writes(history)
        with faults.inject_fault(leader, "pause"), faults.inject_fault(etcd_follower, "kill"):
            with faults.inject_fault(follower, "kill"):
                cluster.wait_for_leader([other_follower])
            other_follower.call("update", changes=[])
        faults.wait_for_writes(history, 10)
    faults.check_history(history)

    # The check must be able to fail.
    reservation_write = next(
        write for write in history.writes if (write.method, write.outcome) == ("reserve", "made")
    )
    for forged in (
        reservation_write._replace(name="twin"),
        reservation_write._replace(
            name="lost", version=history.last["version"], began=1e12, ended=1e12
        ),
        reservation_write._replace(
            method="update", version=history.last["version"], began=0, ended=0
        ),
    ):
        forged_history = deepcopy(history)
        forged_history.writes.append(forged)
        with pytest.raises(BenchError):
            faults.check_history(forged_history)


def test_only_the_leader_applies_bgp_ls_and_its_successor_applies_its_own_table(cluster):
    def connect(daemon, *links):
        data = ls_wire.encode_open("10.9.9.1") + ls_wire.KEEPALIVE + ls_wire.encode_rib(*links)
        cleanup.enter_context(
            ls_wire.connect(get_listen_port(daemon, "bgp-ls"), data + ls_wire.END_OF_RIB)
        )

    def count_links():
        return len(third.call("topology")["links"])

    leader, follower, third = list_leader_first(cluster)
    leader.call("load", topology={"nodes": [], "links": []})  # Replacing one would be suspect.
    with ExitStack() as cleanup:
        connect(leader, (1, 2))
        wait_until(lambda: count_links() == 2)
        connect(follower, (1, 2), (2, 3))
        wait_until(lambda: sum(bid["has_topology_source"] for bid in read_bids(cluster)) == 2)
        assert count_links() == 2
        leader.kill(signal.SIGTERM)
        wait_until(lambda: count_links() == 4)
        assert follower.is_leader()
