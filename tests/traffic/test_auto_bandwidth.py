"""Policies whose bandwidth follows their measured rate."""

import json
from itertools import count

import pytest
from peer import wait_until

import nmmcp

TOPOLOGY = {
    "nodes": [{"id": name} for name in "abc"],
    "links": [
        {"id": src + dst, "src": src, "dst": dst, "capacity": capacity}
        for src, dst, capacity in (("a", "b", "1G"), ("a", "c", "3G"), ("c", "b", "3G"))
    ],
}
AUTO = {"auto_bandwidth": True, "min_bandwidth": "100M", "max_bandwidth": "2G"}


@pytest.fixture
def topology_file(tmp_path):
    path = tmp_path / "topology.json"
    path.write_text(json.dumps(TOPOLOGY))
    return path


class Reporter:
    """Reports whole intervals. The policy "marker" shows when the daemon has processed one."""

    def __init__(self, client):
        self._client = client
        self._times = count(1_000_000_000, 150)
        self._marker_rate = 1000
        client.reserve("marker", "a", "c", auto_bandwidth=True, priority=99)
        client.report_traffic(next(self._times), policies={"marker": 0, "p": 0})

    def report_interval(self, first_rate, second_rate=0):
        self._marker_rate *= 2
        for rate in (first_rate, second_rate):
            policies = {"p": rate, "marker": self._marker_rate}
            self._client.report_traffic(next(self._times), policies=policies)
        wait_until(lambda: get_policy(self._client, "marker")["bandwidth"] == self._marker_rate)
        return get_policy(self._client, "p")


def get_policy(client, name):
    return next(entry for entry in client.reservations() if entry["name"] == name)


def test_bandwidth_follows_the_peak_within_its_limits(start_daemon, topology_file):
    with nmmcp.Client(start_daemon("--topology", topology_file).address) as client:
        client.reserve("p", "a", "b", bandwidth="500M", **AUTO)
        reporter = Reporter(client)
        assert reporter.report_interval(540e6)["bandwidth"] == 500e6
        assert reporter.report_interval(200e6, 800e6)["bandwidth"] == 800e6
        assert reporter.report_interval(1e15, 790e6)["bandwidth"] == 800e6
        grown = reporter.report_interval(5e9)
        assert (grown["bandwidth"], grown["path"]["links"]) == (2e9, ["ac", "cb"])
        version = client.status()["version"]
        assert client.reserve("p", "a", "b", bandwidth="500M", **AUTO)["version"] == version
        client.update_policy("p", max_bandwidth="1G")
        assert get_policy(client, "p")["bandwidth"] == 1e9
        assert reporter.report_interval(0)["bandwidth"] == 100e6
        client.update_policy("p", unset=["auto_bandwidth"])
        assert reporter.report_interval(900e6)["bandwidth"] == 100e6


def test_a_resize_that_does_not_fit_changes_nothing_and_preempts_nothing(
    start_daemon, topology_file
):
    daemon = start_daemon("--topology", topology_file)
    with nmmcp.Client(daemon.address) as client:
        client.reserve("p", "a", "b", preempt=True, **AUTO)
        client.reserve("other", "a", "b", bandwidth="2G", priority=7)
        reporter = Reporter(client)
        before = [get_policy(client, name) for name in ("p", "other")]
        assert [reporter.report_interval(1.5e9), get_policy(client, "other")] == before
        assert daemon.log.count("cannot be resized to 1.5 Gbit/s") == 1
        resized = reporter.report_interval(900e6)
        assert (resized["bandwidth"], resized["request"]["preempt"]) == (900e6, True)


def test_a_declared_policy_keeps_its_adjusted_bandwidth(start_daemon, topology_file, tmp_path):
    policy_file = tmp_path / "policies.toml"
    policy_file.write_text(
        '[p]\nsrc = "a"\ndst = "b"\nauto_bandwidth = true\nmax_bandwidth = "2G"\n'
    )
    arguments = (
        "--topology",
        topology_file,
        "--policies",
        policy_file,
        "--state",
        tmp_path / "state",
    )
    daemon = start_daemon(*arguments)
    with nmmcp.Client(daemon.address) as client:
        resized = Reporter(client).report_interval(700e6)
        assert (resized["bandwidth"], resized["origin"]) == (700e6, "file")
        assert client.reload_policies()["changed"] == []
    daemon.stop()
    with nmmcp.Client(start_daemon(*arguments).address) as client:
        assert get_policy(client, "p")["request"] == resized["request"]
        policy_file.write_text(policy_file.read_text().replace("2G", "600M"))
        client.reload_policies()
        assert get_policy(client, "p")["bandwidth"] == 600e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_bandwidth": "1G"}, "max_bandwidth goes with auto_bandwidth"),
        (AUTO | {"min_bandwidth": "3G"}, "min_bandwidth must not exceed"),
        (AUTO | {"max_bandwidth": "wide"}, "max_bandwidth: cannot read"),
        (AUTO | {"bandwidth": "3G"}, "above max_bandwidth, which is 2 Gbit/s"),
        (AUTO | {"adjust_threshold": 10}, "adjust_threshold"),
        (AUTO | {"adjust_interval": 0}, "adjust_interval"),
    ],
)
def test_invalid_limits_are_refused(options, message):
    with pytest.raises(nmmcp.NmmcpError, match=message):
        nmmcp.Router(nmmcp.from_document(TOPOLOGY)).reserve("p", "a", "b", **options)


def test_silence_raises_an_alert_until_the_next_sample(start_daemon, topology_file):
    daemon = start_daemon("--topology", topology_file, "--traffic-max-age", "1")
    with nmmcp.Client(daemon.address) as client:
        client.report_traffic(1000, {"ab": 1})
        wait_until(lambda: client.get_traffic(skip_demands=True)["alerts"])
        traffic = client.get_traffic()
        assert (traffic["links"], traffic["demands"]) == ({}, [])
        assert traffic["rejected"][0] == {"kind": "link", "name": "ab", "reason": "stale"}
        client.report_traffic(1005, {"ab": 1})
        assert client.get_traffic(skip_demands=True)["alerts"] == []
