"""Congestion mitigation on real daemons and a real etcd."""

import json
from contextlib import ExitStack

import pytest
from peer import wait_until
from traffic_simulator import TrafficSimulator, build_topology

import nmmcp
from lab.cluster import Cluster, check_requirements

pytestmark = pytest.mark.skipif(check_requirements() is not None, reason=str(check_requirements()))

ROUND_TIMEOUT_SECONDS = 300  # The first round may have to compile.
BUSY = {("r1", "r5"): 50, ("r6", "r5"): 45}


def test_only_the_leader_acts_and_its_successor_keeps_the_policies(tmp_path):
    (tmp_path / "network.json").write_text(json.dumps(build_topology(has_sids=False)))
    with ExitStack() as cleanup:
        cluster = Cluster(cleanup, size=1)
        cluster.add_daemons(2, "--topology", tmp_path / "network.json", "--congestion-mode", "auto")
        leader = cluster.wait_for_leader()
        (follower,) = (daemon for daemon in cluster.daemons if daemon is not leader)
        client = cleanup.enter_context(nmmcp.Client(follower.address))
        simulator = TrafficSimulator(client)
        simulator.report(BUSY)
        (policy,) = wait_until(simulator.list_policies, ROUND_TIMEOUT_SECONDS)
        with pytest.raises(nmmcp.NmmcpError, match="on the leader"):
            client.mitigate_congestion()
        assert client.get_congestion()["recent_changes"] == []

        leader.kill()
        cluster.wait_for_leader([follower])
        for _ in range(2):
            simulator.report(BUSY)
            assert client.mitigate_congestion()["changes"] == []
        assert simulator.list_policies() == [policy]
        client.update([{"op": "set_link", "id": policy["path"]["links"][-1], "drained": True}])
        wait_until(lambda: simulator.compute_peak(BUSY) <= 0.8, ROUND_TIMEOUT_SECONDS)
        assert "Traceback" not in leader.log + follower.log
