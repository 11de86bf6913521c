"""The daemon against a real Prometheus, whose exporters have known rates."""

import json
import time

import pytest
from peer import wait_until
from prometheus_servers import Exporter, encode_vector, run_prometheus, serve_http

from nmmcp import Client
from nmmcp.cli.dispatch import dispatch

WINDOW_SECONDS = 3
NODE_COUNTER = "node_network_transmit_bytes_total"
TOPOLOGY = {
    "format": "nmmcp-topology/1",
    "nodes": [{"id": "a"}, {"id": "b", "addresses": ["192.0.2.2"]}, {"id": "c"}],
    "links": [
        {"id": "ab", "src": "a", "dst": "b", "capacity": "1G", "src_addresses": ["10.0.0.1"]},
        {"id": "ba", "src": "b", "dst": "a", "capacity": "1G", "src_addresses": ["10.0.0.2"]},
        {"id": "c:eth0", "src": "c", "dst": "a", "capacity": "1G"},
        {"id": "ac", "src": "a", "dst": "c", "capacity": "1G"},
    ],
}


@pytest.fixture(scope="module")
def exporters():
    return {
        "a.example.net:9100": Exporter(
            {
                f'{NODE_COUNTER}{{device="eth0"}}': 4e8,
                f'{NODE_COUNTER}{{device="eth1"}}': 1e8,
                'policy_bytes_total{policy="gold"}': 2e7,
                'policy_bytes_total{policy="other"}': 1,
            },
            {'node_network_address_info{device="eth0",address="10.0.0.1"}': 1},
        ),
        "udp://192.0.2.2:161": Exporter(
            {
                'ifHCOutOctets{ifIndex="7",ifName="Gi0/7"}': 3e8,
                'ifHCOutOctets{ifIndex="1000008",ifName="Gi0/8"}': 6e8,
            },
            {
                'ipAdEntIfIndex{ipAdEntAddr="10.0.0.2"}': 1000008,
                'ipAdEntIfIndex{ipAdEntAddr="10.9.9.9"}': 7,
            },
        ),
        "c": Exporter({f'{NODE_COUNTER}{{device="eth0"}}': 8e8}),
    }


@pytest.fixture(scope="module")
def prometheus_url(tmp_path_factory, exporters):
    with run_prometheus(tmp_path_factory.mktemp("prometheus"), exporters) as url:
        yield url


@pytest.fixture
def connect(start_daemon, tmp_path):
    """Starts a daemon that polls `url`, and returns a client."""
    (tmp_path / "topology.json").write_text(json.dumps(TOPOLOGY))
    clients = []

    def start_client(url, *flags):
        daemon = start_daemon(
            *("--topology", tmp_path / "topology.json", "--prometheus", url),
            *("--prometheus-window", WINDOW_SECONDS, "--prometheus-every", 0.1, *flags),
        )
        clients.append(Client(daemon.address))
        return daemon, clients[-1]

    yield start_client
    for client in clients:
        client.close()


def get_rates(client, kind="links"):
    return {name: entry["rate"] for name, entry in client.get_traffic()[kind].items()}


def wait_for_rates(client, expected, kind="links"):
    wait_until(lambda: get_rates(client, kind) == pytest.approx(expected, rel=0.05))


def test_node_exporter_rates_and_unmatched_series(connect, prometheus_url, capsys):
    daemon, client = connect(prometheus_url, "--prometheus-policies", "policy_bytes_total")
    client.reserve(name="gold", src="a", dst="b")
    wait_for_rates(client, {"ab": 4e8, "c:eth0": 8e8})
    wait_for_rates(client, {"gold": 2e7}, "policies")
    matches = client.list_series()
    assert matches["unmatched_series"] == [
        {"router": "a.example.net:9100", "interface": "eth1", "reason": "unknown_interface"},
        {"router": "a.example.net:9100", "policy": "other", "reason": "unknown_policy"},
    ]
    assert matches["links_without_series"] == ["ba", "ac"]
    assert client.get_traffic()["alerts"] == []
    assert dispatch(["list-series", "--connect", daemon.address]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"links with a rate: 2", "a.example.net:9100 eth1 unknown interface", "ba"} <= {*lines}


def test_snmp_exporter_matches_by_interface_index(connect, prometheus_url):
    _, client = connect(prometheus_url, "--prometheus-exporter", "snmp")
    wait_for_rates(client, {"ba": 6e8})


def test_edited_mapping_file_applies(connect, prometheus_url, tmp_path):
    file = tmp_path / "map.csv"
    file.write_text("router,interface,link\n")
    _, client = connect(prometheus_url, "--prometheus-map", file)
    wait_for_rates(client, {"ab": 4e8, "c:eth0": 8e8})
    file.write_text("router,interface,link\na.example.net,eth1,\n")
    wait_until(lambda: "line 2" in str(client.get_traffic()["alerts"]))
    file.write_text("router,interface,link\na.example.net,eth1,ac\n")
    wait_for_rates(client, {"ab": 4e8, "c:eth0": 8e8, "ac": 1e8})
    wait_until(lambda: not client.get_traffic()["alerts"])


@pytest.mark.parametrize("has_timestamps", [False, True])
def test_dead_or_restarted_exporter_gives_no_wrong_rate(
    connect, prometheus_url, exporters, has_timestamps
):
    """Prometheus writes no stale marker for a series that has its own timestamps."""
    exporter = exporters["c"]
    exporter.has_timestamps = has_timestamps
    _, client = connect(prometheus_url, "--prometheus-links", f'{NODE_COUNTER}{{instance="c"}}')
    rates = []

    def has_alert():
        traffic = client.get_traffic()
        rates.extend(link["rate"] for link in traffic["links"].values())
        return bool(traffic["alerts"])

    wait_for_rates(client, {"c:eth0": 8e8})
    exporter.is_up = False
    wait_until(has_alert)
    assert "c:eth0" in client.list_series()["links_without_series"]
    assert get_rates(client) == {}
    exporter.start_time = time.time()
    exporter.is_up = True
    wait_until(lambda: not has_alert())
    exporter.start_time = time.time()  # The counter is reset, with no failed scrape.
    wait_until(has_alert)
    wait_until(lambda: not has_alert())
    assert rates == pytest.approx([8e8] * len(rates), rel=0.15)


def test_query_error_is_the_alert(connect, prometheus_url):
    _, client = connect(prometheus_url, "--prometheus-links", "counter{job=unquoted}")
    wait_until(lambda: "parse error" in str(client.get_traffic()["alerts"]))


def test_partial_result_special_values_and_lost_server(connect, tmp_path):
    interfaces = {"ab": "1e+06", "ac": "+Inf"}
    series = [({"instance": "a", "device": name}, value) for name, value in interfaces.items()]
    series += [({"instance": "b", "device": "ba"}, "NaN")]
    series += [({"instance": "c", "device": "eth0", "replica": name}, 5) for name in "xy"]
    body = encode_vector(series, warnings=["a store refused s3cret\nand is skipped"])
    with serve_http(lambda handler: handler.send_body(body)) as port:
        daemon, client = connect(f"http://user:s3cret@127.0.0.1:{port}")
        wait_for_rates(client, {"ab": 1e6})
        matches = client.list_series()
    assert matches["warnings"] == ["a store refused *** and is skipped"]
    assert [entry["reason"] for entry in matches["unmatched_series"]] == ["several_series"] * 2
    [alert] = wait_until(lambda: client.get_traffic()["alerts"])
    assert alert["source"] == "prometheus"
    assert "s3cret" not in f"{daemon.log}{alert}{client.list_series()}{client.status()}"
