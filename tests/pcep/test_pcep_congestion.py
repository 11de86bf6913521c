"""A real daemon installs tactical policies on a scripted head-end."""

import json
import re
from struct import pack

import pcc
import pytest
from peer import wait_until
from rollout_network import HeadEnd
from test_pcep_policies import decode_cisco_tlvs
from traffic_simulator import TrafficSimulator, build_topology

import nmmcp

ROUND_TIMEOUT_SECONDS = 300  # The first round may have to compile.
NAME = "congestion/r1/r5"
# Only r1 has a session, so its demand moves although that of r6 is larger.
BUSY = {("r1", "r5"): 45, ("r6", "r5"): 50}


class Site(TrafficSimulator):
    def __init__(self, start_daemon, directory):
        super().__init__(None)
        self._start_daemon = start_daemon
        self._topology_path = directory / "network.json"
        self._topology_path.write_text(json.dumps(build_topology(has_sids=True)))
        self.head_end = HeadEnd()

    def start(self, *flags, sid_depth=4):
        self.daemon = self._start_daemon(
            "--topology", self._topology_path, "--pcep", "127.0.0.1:0", *flags
        )
        port = int(re.search(r"pcep listens on \S*:(\d+)", self.daemon.log)[1])
        self.router = pcc.Pcc(port, [], setup_types=(1,), sid_depth=sid_depth)
        self.router.socket.settimeout(ROUND_TIMEOUT_SECONDS)
        self.router.send(*self.head_end.encode_state_reports(), pcc.END_OF_SYNC)
        self.client = nmmcp.Client(self.daemon.address)
        wait_until(lambda: [peer["node"] for peer in self.client.peers()] == ["r1"])
        wait_until(lambda: self.client.peers()[0]["state"] == "up")
        return self.client

    def stop(self):
        self.client.close()
        self.daemon.stop()
        self.router.close()

    def read_change(self):
        while (message := self.router.read()).kind == pcc.KEEPALIVE:
            pass
        return message

    def confirm_change(self):
        message = self.read_change()
        self.router.send(self.head_end.confirm(message))
        return message

    def reject_change(self):
        srp = pcc.encode_object(pcc.SRP, pack("!II", 0, self.read_change().srp))
        error = pcc.encode_object(pcc.ERROR, bytes([0, 0, 24, 1]))
        self.router.send(pcc.encode_message(pcc.PCERR, srp, error))

    def install_policy(self):
        self.report(BUSY)
        assert self.client.mitigate_congestion()["added"] == [NAME]
        message = self.confirm_change()
        wait_until(lambda: self.list_policies()[0]["install_state"] == "installed")
        return message


@pytest.fixture
def site(start_daemon, tmp_path):
    site = Site(start_daemon, tmp_path)
    yield site
    site.stop()


def test_the_prediction_counts_on_a_policy_only_once_it_is_confirmed(site):
    client = site.start("--congestion-mode", "auto")
    site.report(BUSY)
    message = site.read_change()
    assert decode_cisco_tlvs(message)[1] == 1_000_000_000
    (policy,) = site.list_policies()
    assert message.hops == [segment["label"] for segment in policy["path"]["segments"]]
    site.report(BUSY, policies=[])
    result = client.mitigate_congestion(dry_run=True)
    assert (result["hold_reason"], result["changes"]) == ("unconfirmed", [])
    assert result["max_utilisation"] == pytest.approx(0.95)
    assert client.status()["congestion"]["unconfirmed"] == [NAME]
    site.router.send(site.head_end.confirm(message))
    result = client.mitigate_congestion(dry_run=True)
    assert result["max_utilisation"] == pytest.approx(site.compute_peak(BUSY))
    assert (result["changes"], "hold_reason" in result) == ([], False)


@pytest.mark.parametrize("failure", ["rejected", "did not confirm"])
def test_a_policy_that_is_not_taken_is_withdrawn_and_not_tried_again(site, failure):
    client = site.start("--congestion-timeout", 60 if failure == "rejected" else 0.2)
    site.report(BUSY)
    assert client.mitigate_congestion()["added"] == [NAME]
    if failure == "rejected":
        site.reject_change()
    wait_until(lambda: not site.list_policies())
    assert failure in client.list_events(name=NAME)[-1]["cause"]
    wait_until(lambda: not client.get_congestion()["hold_reason"])
    site.report(BUSY)
    result = client.mitigate_congestion()
    assert (result["changes"], result["congested_links"]) == ([], ["15"])


def test_a_rejected_move_returns_to_the_installed_list(site):
    client = site.start()
    site.install_policy()
    (policy,) = site.list_policies()
    demands = {**BUSY, (policy["path"]["segments"][0]["node"], "r5"): 45}
    for _ in range(20):
        site.report(demands)
        if client.mitigate_congestion()["moved"]:
            break
    assert site.list_policies()[0]["path"] != policy["path"]
    site.reject_change()
    wait_until(lambda: site.list_policies()[0]["path"] == policy["path"])


def test_the_sid_depth_of_the_session_is_kept(site):
    client = site.start(sid_depth=1)
    site.report(BUSY)
    assert client.mitigate_congestion()["changes"] == []


def test_a_failure_removes_the_lsp_from_the_router(site):
    client = site.start()
    midpoint = f"r{site.install_policy().hops[0] - 16000}"
    client.update([{"op": "set_node", "id": midpoint, "up": False}])
    assert site.confirm_change().is_removal
    assert client.mitigate_congestion()["added"] == [NAME]
    assert not site.confirm_change().is_removal
    assert site.compute_peak(BUSY) <= 0.8


def test_a_restart_keeps_the_lsp_only_with_the_stored_state(site, tmp_path):
    site.start("--state", tmp_path / "state")
    site.install_policy()
    policies = site.list_policies()
    site.stop()
    site.start("--state", tmp_path / "state", "--congestion-mode", "auto")
    wait_until(lambda: site.list_policies() == policies)
    assert site.router.is_quiet()
    site.stop()
    client = site.start()
    assert site.confirm_change().is_removal
    assert client.reservations() == []
