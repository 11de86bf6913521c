"""`nmmcp bench`: its requests against networkx, and its timing against peers that stall."""

import json
import time
from collections import Counter
from threading import current_thread
from xml.etree import ElementTree

import msgpack
import networkx as nx
import pytest
from scripted_peer import pack_reply, start_scripted_peer

import nmmcp
from nmmcp.cli.dispatch import dispatch
from nmmcp.loadgen import driver
from nmmcp.loadgen.driver import LoadProfile, Measurements, generate_load
from nmmcp.loadgen.results import plot, summarize_run
from nmmcp.loadgen.workload import draw_requests

REQUESTS = [{"src": "A", "dst": str(number)} for number in range(3)]
FOUND = {"status": "found"}
STALL_SECONDS = 0.5


@pytest.fixture
def stall_first_call():
    pauses = iter([STALL_SECONDS])

    def handle_call(call_id, options):
        time.sleep(next(pauses, 0))
        yield pack_reply(call_id, FOUND)

    return handle_call


def run_load(handle_call, load):
    with start_scripted_peer(handle_call) as address:
        return generate_load(address, REQUESTS, load)


@pytest.mark.parametrize("max_pending", [10_000, 1])
def test_a_stall_counts_against_every_request_due_during_it(
    monkeypatch, stall_first_call, max_pending
):
    monkeypatch.setattr(driver, "_MAX_IN_FLIGHT", max_pending)
    tally = run_load(stall_first_call, LoadProfile(duration=STALL_SECONDS, rate=200))
    assert tally.statuses == {"found": 100}
    # No reply can come before the stall ends, and request n was due n / 200 s after it began.
    assert all(
        latency >= STALL_SECONDS - n / 200 - 1e-4 for n, latency in enumerate(tally.latencies)
    )


def test_open_loop_keeps_its_schedule_without_replies():
    arrivals = {}

    def reply_after_last_call(call_id, options):
        arrivals[call_id] = time.perf_counter()
        if len(arrivals) == 20:
            yield from (pack_reply(pending_id, FOUND) for pending_id in arrivals)

    start = time.perf_counter()
    assert run_load(reply_after_last_call, LoadProfile(duration=0.2, rate=100)).statuses == {
        "found": 20
    }
    assert all(arrival - start >= n / 100 for n, arrival in enumerate(arrivals.values()))


def test_closed_loop_records_a_stall_once(stall_first_call):
    tally = run_load(stall_first_call, LoadProfile(duration=STALL_SECONDS / 2))
    assert len(tally.latencies) == 1
    assert tally.latencies[0] >= STALL_SECONDS


@pytest.mark.parametrize(("rate", "calls"), [(None, 2), (100, 10)])
def test_unanswered_calls_are_counted_after_the_grace_period(monkeypatch, rate, calls):
    monkeypatch.setattr(driver, "_MAX_IN_FLIGHT", 4)
    tally = run_load(
        lambda *call: (), LoadProfile(duration=0.1, connections=2, rate=rate, grace=0.4)
    )
    assert tally.statuses == {"unanswered": calls}
    assert min(tally.latencies) > 0.2


def test_requests_are_sent_round_robin_and_errors_are_counted():
    call_counts = Counter()

    def reject_one_destination(call_id, options):
        call_counts[current_thread(), options["dst"]] += 1
        busy = msgpack.packb([1, call_id, [1, "busy: later"], None])
        yield busy if options["dst"] == "0" else pack_reply(call_id, FOUND)

    tally = run_load(reject_one_destination, LoadProfile(duration=0.1, connections=4, rate=240))
    assert tally.statuses == {"found": 16, "busy": 8}
    assert list(call_counts.values()) == [2] * 12


@pytest.mark.parametrize("rate", [None, 100])
def test_a_disconnect_raises_unreachable(rate):
    with pytest.raises(nmmcp.NmmcpError, match="went away") as raised:
        run_load(lambda *call: [None], LoadProfile(duration=30, rate=rate))
    assert raised.value.code == "unreachable"


def test_percentiles_are_by_nearest_rank():
    tally = Measurements(elapsed=2)
    tally.latencies.extend(n / 1e6 for n in range(1000, 0, -1))
    result = summarize_run(LoadProfile(duration=2), tally)
    assert list(result["latency_us"].values()) == [500, 900, 990, 999, 1000, 1000]
    assert result["replies_per_second"] == 500


@pytest.mark.parametrize(("samples", "last"), [(1, "min"), (99, "p90"), (1000, "p99.9")])
def test_the_sample_count_limits_the_plotted_percentiles(samples, last):
    tally = Measurements()
    tally.latencies.extend(n / 1e3 for n in range(1, samples + 1))
    labels = ElementTree.fromstring(plot(tally)).iterfind(".//{*}text[@class='halo']")
    assert max(labels, key=lambda label: float(label.get("x"))).text == last


def test_bounds_span_the_critical_range(start_daemon, backbone):
    graph = nx.DiGraph()
    for link in nmmcp.load(backbone).links.values():
        graph.add_edge(link.src, link.dst, **link.metrics)
    metrics = ["delay", "cost"]
    with nmmcp.Client(start_daemon("--topology", backbone).address) as client:
        requests = draw_requests(client, 300, 1, metrics)
        assert draw_requests(client, 20, 1, metrics) == requests[:20]
        assert draw_requests(client, 20, 2, metrics) != requests[:20]
    fractions = []
    for request in requests:
        ends = request["src"], request["dst"]
        assert not graph.has_edge(*ends)
        best = [path for by in metrics for path in nx.all_shortest_paths(graph, *ends, by)]
        for metric, bound in request["bounds"].items():
            totals = [nx.path_weight(graph, path, metric) for path in best]
            low, high = 0.8 * min(totals), 1.2 * max(totals)
            fractions.append((bound - low) / (high - low))
    assert 0 <= min(fractions) < 0.05
    assert 0.95 < max(fractions) <= 1


def test_the_command_reports_and_changes_nothing(start_daemon, backbone, tmp_path, capsys):
    address = start_daemon("--topology", backbone).address
    bench = ["bench", "--connect", address, "--duration", "0.2", "--requests", "50"]
    svg = tmp_path / "latency.svg"
    assert dispatch([*bench, "--rate", "500", "--json", "--plot", str(svg)]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["calls"] == sum(result["statuses"].values()) == 100
    assert result["statuses"].keys() == {"found", "infeasible"}
    assert ElementTree.parse(svg).getroot().tag == "{http://www.w3.org/2000/svg}svg"
    assert dispatch([*bench, "--connections", "3"]) == 0
    assert "closed loop on 3 connections" in capsys.readouterr().out
    assert dispatch([*bench, "--metric", "dealy"]) == 2
    assert "did you mean 'delay'" in capsys.readouterr().err
    with nmmcp.Client(address) as client:
        assert client.status()["version"] == 1


def test_small_networks(start_daemon):
    with nmmcp.Client(start_daemon().address) as client:
        with pytest.raises(nmmcp.NmmcpError, match="no working link"):
            draw_requests(client, 5, 1)
        for metrics, bounded in (({}, "hops"), ({"loss": 1}, "loss")):
            link = {"src": "A", "dst": "B", "metrics": metrics}
            client.load({"nodes": [{"id": "A"}, {"id": "B"}], "links": [link]})
            requests = draw_requests(client, 20, 1)
            assert {
                (request["src"], request["dst"], *request["bounds"]) for request in requests
            } == {("A", "B", bounded)}
            assert {answer["status"] for answer in client.route_many(requests)} <= {
                "found",
                "infeasible",
            }


@pytest.mark.parametrize(
    "flags",
    [
        "--rate 0",
        "--rate nan",
        "--duration inf",
        "--connections -1",
        "--rate 1e6 --duration 99",
        "--plot no/such/folder.svg",
    ],
)
def test_bad_flags_are_refused_before_connecting(flags, tmp_path, capsys):
    assert dispatch(["bench", "--connect", f"unix:{tmp_path}/none", *flags.split()]) == 2
    assert flags.split()[0] in capsys.readouterr().err
