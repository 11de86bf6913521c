"""A traffic sample that one member receives reaches the others, and makes no version."""

from contextlib import ExitStack
from random import Random

import pytest
from peer import wait_until

import nmmcp
from lab.cluster import Cluster, check_requirements

pytestmark = pytest.mark.skipif(check_requirements() is not None, reason=str(check_requirements()))


def test_samples_reach_every_member():
    nodes = [f"n{number}" for number in range(300)]
    link = {"id": "l", "src": "n0", "dst": "n1", "capacity": "10G"}
    random = Random(1)
    matrix = [  # It is sent in several parts.
        {"src": src, "dst": dst, "bandwidth": random.random()}
        for src in nodes
        for dst in nodes
        if src != dst
    ]
    with ExitStack() as cleanup:
        cluster = Cluster(cleanup)
        cluster.add_daemons(2)
        leader_daemon = cluster.wait_for_leader()
        [follower_daemon] = (daemon for daemon in cluster.daemons if daemon is not leader_daemon)
        leader = cleanup.enter_context(nmmcp.Client(leader_daemon.address))
        follower = cleanup.enter_context(nmmcp.Client(follower_daemon.address))
        follower.load({"nodes": [{"id": node} for node in nodes], "links": [link]})
        version = follower.reserve("p", "n0", "n1", auto_bandwidth=True)["version"]
        leader.status(min_version=version)

        follower.report_traffic(1000, {"l": "2G"}, {"p": "1G"}, matrix)
        wait_until(lambda: leader.get_traffic(skip_demands=True)["links"])
        leader.report_traffic(1010, {"l": "3G"})
        wait_until(lambda: follower.get_traffic(skip_demands=True)["links"]["l"]["rate"] == 3e9)
        traffic = leader.get_traffic(links=["l"])
        assert traffic == follower.get_traffic(links=["l"])
        assert traffic["demands"] == matrix
        assert leader.status()["version"] == version

        follower.report_traffic(1300, policies={"p": "1G"})
        wait_until(lambda: follower.reservations()[0]["bandwidth"] == 1e9)
        assert not any("Traceback" in daemon.log for daemon in cluster.daemons)
