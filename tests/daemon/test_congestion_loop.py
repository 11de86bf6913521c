"""A real daemon relieves the congestion of simulated traffic."""

import json
import os
import re
import signal
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from peer import wait_until
from traffic_simulator import TrafficSimulator, build_topology

import nmmcp
from bench.replay import Telemetry, replay_trace
from bench.workloads.traces import load_geant
from nmmcp import NmmcpError
from nmmcp.cli.dispatch import dispatch
from nmmcp.network.document import to_document

ROUND_TIMEOUT_SECONDS = 300  # The first round may have to compile.
# The IGP takes both demands over the link 15.
BUSY = {("r1", "r5"): 50, ("r6", "r5"): 45}
QUIET = {("r1", "r5"): 10, ("r6", "r5"): 10}


class Site(TrafficSimulator):
    def __init__(self, start_daemon, directory):
        self._start_daemon = start_daemon
        self._topology_path = directory / "network.json"
        self._topology_path.write_text(json.dumps(build_topology(has_sids=False)))
        super().__init__(None)

    def start(self, *flags):
        self.daemon = self._start_daemon("--topology", self._topology_path, *flags)
        if self.client:
            self.client.close()
        self.client = nmmcp.Client(self.daemon.address)
        return self.client

    def wait_for_policies(self):
        wait_until(self.list_policies, ROUND_TIMEOUT_SECONDS)
        return self.list_policies()

    def list_child_ids(self):
        paths = Path(f"/proc/{self.daemon.process.pid}/task").glob("*/children")
        return [int(word) for path in paths for word in path.read_text().split()]

    def set_link(self, link_id, **fields):
        return self.client.update([{"op": "set_link", "id": link_id, **fields}])


@pytest.fixture
def site(start_daemon, tmp_path):
    site = Site(start_daemon, tmp_path)
    yield site
    site.client.close()


def test_a_recommendation_is_applied_only_on_request_and_later_withdrawn(site, capsys):
    client = site.start()
    assert client.mitigate_congestion()["hold_reason"] == "no_samples"
    version = client.status()["version"]
    site.report(BUSY)
    preview = client.mitigate_congestion(dry_run=True)
    assert (len(preview["added"]), preview["initial_max_utilisation"]) == (1, pytest.approx(0.95))
    wait_until(lambda: client.get_congestion()["recommendation"] == preview)
    assert client.mitigate_congestion(dry_run=True) == preview
    assert (client.status()["version"], client.reservations()) == (version, [])
    for command in ("status", "get-congestion"):
        assert dispatch([command, "--connect", site.daemon.address]) == 0
    output = capsys.readouterr().out
    assert "RECOMMENDED" in output
    assert re.search(rf"add +{preview['added'][0]} +congestion +15 ", output)

    with pytest.raises(NmmcpError, match="if_recommendation"):
        client.mitigate_congestion(if_recommendation="0")
    options = {"if_recommendation": preview["recommendation"], "request_id": "first"}
    result = client.mitigate_congestion(**options)
    assert result == preview | {"version": version + 1} == client.mitigate_congestion(**options)
    assert site.compute_peak(BUSY) == pytest.approx(result["max_utilisation"])
    assert result["max_utilisation"] <= 0.8
    (event,) = client.list_events(name=result["added"][0])
    assert event["cause"] == "link 15 was congested"
    assert client.mitigate_congestion()["changes"] == []
    assert client.get_congestion()["recent_changes"][0]["change"] == result["changes"][0]

    site.report(QUIET)
    assert client.mitigate_congestion()["changes"] == []
    for _ in range(600):
        site.report(QUIET)
        if client.mitigate_congestion()["removed"]:
            break
    assert client.reservations() == []
    assert "numba" not in Path(f"/proc/{site.daemon.process.pid}/maps").read_text()


def test_a_refused_call_leaves_the_round_to_the_worker(site):
    client = site.start("--congestion-mode", "auto")
    site.report(BUSY)
    with pytest.raises(NmmcpError, match="if_recommendation"):
        client.mitigate_congestion(if_recommendation="0")
    assert len(site.wait_for_policies()) == 1


def test_auto_runs_one_round_for_each_replayed_sample(site):
    client = site.start("--congestion-mode", "auto", "--congestion-max-changes", 1)
    site.report(QUIET)

    def is_search_loaded():
        client.mitigate_congestion(dry_run=True)
        return client.get_congestion()["search_loaded"]

    wait_until(is_search_loaded, ROUND_TIMEOUT_SECONDS)
    demands = BUSY | {("r5", "r1"): 50, ("r5", "r6"): 45}
    site.report(demands)
    assert len(site.list_policies()) == 1
    assert len(client.mitigate_congestion(dry_run=True)["added"]) == 1
    assert len(site.list_policies()) == 1
    site.report(demands)
    assert site.compute_peak(demands) <= 0.8


def test_the_estimate_uses_the_routes_that_were_sampled(site):
    client = site.start("--congestion-mode", "off")
    site.report({("r1", "r5"): 50}, with_matrix=False)
    site.set_link("15", up=False)
    (demand,) = client.get_traffic()["demands"]
    assert demand == {"src": "r1", "dst": "r5", "bandwidth": pytest.approx(50, rel=0.01)}


def test_auto_reacts_to_a_failure_and_a_drain_without_a_new_sample(site):
    site.start("--congestion-mode", "auto")
    site.report(BUSY)
    for fields in ({"up": False}, {"drained": True}):
        paths = [policy["path"]["links"] for policy in site.wait_for_policies()]
        link_id = next(links[-1] for links in paths if links[-1] != "15")
        site.set_link(link_id, **fields)
        wait_until(lambda: site.compute_peak(BUSY) <= 0.8)
        assert all(link_id not in policy["path"]["links"] for policy in site.list_policies())


def test_auto_prepares_for_maintenance(site):
    client = site.start("--congestion-mode", "auto")
    demands = {("r1", "r5"): 50, ("r2", "r5"): 45}
    site.set_link("25", metrics={"igp": 9})  # Without the link 15, the IGP takes both over it.
    site.report(demands)
    assert client.mitigate_congestion()["changes"] == []
    start_time = datetime.now(UTC) + timedelta(minutes=5)
    client.schedule_maintenance("fibre", links=["15"], start=start_time.isoformat())
    (policy,) = site.wait_for_policies()
    assert "link 25" in (cause := client.history(policy["name"])[0]["cause"])
    assert "maintenance fibre" in cause
    site.set_link("15", up=False)
    assert site.compute_peak(demands, [policy]) <= 0.8


def test_other_policies_are_kept_and_a_release_is_respected(site):
    client = site.start("--congestion-mode", "off")
    for src in ("r1", "r6"):
        client.reserve(f"congestion/{src}/r5", "r3", "r4")
    others = client.reservations()
    site.report(BUSY)
    (name,) = client.mitigate_congestion()["added"]
    assert client.reservations()[:2] == others
    client.release(name)
    for _ in range(3):
        site.report(BUSY)
        assert name not in client.mitigate_congestion()["added"]
    assert site.compute_peak(BUSY) <= 0.8
    assert client.reservations()[:2] == others


def test_a_pair_is_moved_once_its_other_policy_is_released(site):
    client = site.start("--congestion-mode", "off")
    for src in ("r1", "r6"):
        client.reserve(src, src, "r5")
    site.report(BUSY)
    assert client.mitigate_congestion()["changes"] == []
    for src in ("r1", "r6"):
        client.release(src)
    assert len(client.mitigate_congestion()["added"]) == 1


def test_studies_allow_for_the_withdrawal_of_a_policy(site):
    client = site.start()
    site.report(BUSY)
    client.mitigate_congestion()
    (policy,) = site.list_policies()
    client.set_demands([{"id": "video", "src": "r1", "dst": "r5", "bandwidth": 1}])
    failure = {"op": "set_node", "id": policy["path"]["segments"][0]["node"], "up": False}
    assert client.simulate_changes([failure])["links"]
    assert client.analyse_failures()["failures"]
    assert site.list_policies() == [policy]


def test_policies_survive_a_restart(site, tmp_path):
    flags = "--state", tmp_path / "state", "--congestion-mode", "auto"
    site.start(*flags)
    site.report(BUSY)
    policies = site.wait_for_policies()
    site.daemon.stop()
    client = site.start(*flags)
    assert client.mitigate_congestion()["changes"] == []
    site.report(QUIET)
    assert client.mitigate_congestion()["changes"] == []
    assert site.list_policies() == policies


def test_exclusions_and_the_hourly_count_survive_a_restart(site, tmp_path):
    flags = "--state", tmp_path / "state", "--congestion-max-hourly-changes", 2
    client = site.start(*flags)
    site.report(BUSY)
    (name,) = client.mitigate_congestion()["added"]
    version = client.release(name)["version"]
    wait_until(lambda: client.status()["version"] > version)
    site.daemon.stop()
    client = site.start(*flags)
    site.report(BUSY)
    assert client.mitigate_congestion()["added"] not in ([], [name])
    assert client.get_congestion()["hold_reason"] == "hourly_limit"


def test_a_reload_sets_the_mode_threshold_and_limits(site, tmp_path):
    config_path = tmp_path / "nmmcpd.toml"
    config_path.write_text('congestion_threshold = "96%"\ncongestion_max_hourly_changes = 1\n')
    client = site.start("--config", config_path)
    site.report(BUSY)
    assert client.mitigate_congestion()["changes"] == []
    config_path.write_text('congestion_mode = "auto"\ncongestion_max_hourly_changes = 1\n')
    site.daemon.process.send_signal(signal.SIGHUP)
    (policy,) = site.wait_for_policies()
    assert "restart is needed" not in site.daemon.log
    site.set_link(policy["path"]["links"][-1], drained=True)
    for _ in range(11):
        site.report(BUSY)
        result = client.mitigate_congestion()
        assert (result["hold_reason"], result["changes"]) == ("hourly_limit", [])
    site.report(BUSY)
    site.wait_for_policies()


def test_a_lost_source_freezes_the_policies(site, capsys):
    client = site.start("--traffic-max-age", 0.5)
    site.report(BUSY)
    wait_until(lambda: client.status()["congestion"]["hold_reason"] == "source_lost")
    result = client.mitigate_congestion()
    assert (result["hold_reason"], client.reservations()) == ("source_lost", [])
    assert dispatch(["status", "--connect", site.daemon.address]) == 0
    assert "POLICIES FROZEN" in capsys.readouterr().out


def test_the_process_starts_with_the_first_sample(site):
    client = site.start()
    site.set_link("15", up=False)
    assert client.mitigate_congestion()["max_utilisation"] is None
    assert site.list_child_ids() == []
    site.report(QUIET)
    wait_until(site.list_child_ids)


def test_a_killed_controller_is_replaced(site):
    client = site.start("--congestion-mode", "off")
    site.report(BUSY)
    expected = client.mitigate_congestion(dry_run=True)
    (child_id,) = site.list_child_ids()
    os.kill(child_id, signal.SIGKILL)
    wait_until(lambda: is_zombie(child_id))
    site.report(BUSY)
    assert client.mitigate_congestion(dry_run=True) == expected


def is_zombie(process_id):
    status = Path(f"/proc/{process_id}/status").read_text()
    return "zombie" in status and "Threads:\t1\n" in status


@pytest.mark.parametrize("has_matrix", [False, True])
def test_the_daemon_decides_as_the_library_does(start_daemon, tmp_path, data, has_matrix):
    outcome, expected = replay_in_daemon(start_daemon, tmp_path, load_geant(), has_matrix, 48)
    assert outcome == expected
    assert outcome[1] > 0


def replay_in_daemon(start_daemon, directory, trace, has_matrix, interval_count=None):
    """Return the congested intervals and the changes of the daemon, and those of the library."""
    trace = trace.select_days(0, 1)
    trace = replace(trace, matrices=trace.matrices[-(interval_count or 0) :])
    topology_path = directory / "trace.json"
    topology_path.write_text(json.dumps(to_document(trace.build_network())))
    congested_count = change_count = 0
    with nmmcp.Client(start_daemon("--topology", topology_path).address) as client:
        simulator = TrafficSimulator(client, trace.interval_seconds)
        for matrix in trace.matrices.tolist():
            demands = {
                (str(src), str(dst)): rate
                for src, row in enumerate(matrix)
                for dst, rate in enumerate(row)
                if src != dst
            }
            congested_count += simulator.report(demands, has_matrix) > 0.8
            change_count += len(client.mitigate_congestion()["changes"])
    expected = replay_trace(trace, Telemetry(has_matrix, has_policy_counters=True))
    return (congested_count, change_count), (expected.congested_count, expected.change_count)
