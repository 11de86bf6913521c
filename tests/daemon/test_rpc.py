import json
import random
import re
import socket
import subprocess
import sys
import threading
from pathlib import Path

import cases
import msgpack
import oracle
import pytest
from peer import Peer, run_daemon

import nmmcp

REQUEST = {"src": "Lisbon", "dst": "Helsinki", "bounds": {"delay": 30000}, "minimize": "cost"}


@pytest.fixture
def daemon(start_daemon, backbone):
    return start_daemon("--topology", backbone)


@pytest.fixture
def peer(daemon):
    with Peer(daemon.address) as connected:
        yield connected


def test_pynvims_session_works_over_tcp(start_daemon, backbone):
    daemon = start_daemon("--topology", backbone, "--listen", "tcp:127.0.0.1:0")
    port = re.search(r"tcp:127.0.0.1:(\d+)", daemon.log)[1]
    # In a process of its own, since pynvim takes over the event loop and signals.
    script = f"""
import json
from pynvim.msgpack_rpc import tcp_session
session = tcp_session("127.0.0.1", {port})
try:
    session.request("route", {{"src": "Lisbn", "dst": "Paris"}})
except Exception as error:
    print(json.dumps([str(error), session.request("status"), session.request("route", {REQUEST})]))
"""
    output = subprocess.check_output([sys.executable, "-c", script], timeout=60)
    error, status, answer = json.loads(output)
    assert "unknown_node: src: there is no node 'Lisbn'; did you mean 'Lisbon'?" in error
    assert status["kernel"] == "compiled"
    assert status["trees"]["wanted"] == status["nodes"] * len(status["metrics"])
    assert answer == nmmcp.Router(nmmcp.load(backbone)).answer(REQUEST)


@pytest.mark.parametrize("kernel", ["compiled", "python"])
def test_loaded_networks_are_answered_as_brute_force_would(start_daemon, kernel):
    with Peer(start_daemon("--kernel", kernel).address) as peer:
        assert peer.call("status")["nodes"] == 0
        for seed in range(20):
            rng = random.Random(seed)
            document = cases.generate_document(rng)
            version = peer.call("load", topology=document)["version"]
            assert peer.call("topology") == document
            requests = [cases.generate_request(rng, document) for _ in range(3 * seed)]
            *answers, bad = peer.call("route_many", requests=[*requests, 7])
            assert bad == {
                "status": "error",
                "error": "bad_request: a request must be a map, not 7",
            }
            for request, answer in zip(requests, answers, strict=True):
                oracle.check_answer(document, request, answer)
                assert answer["version"] == version == seed + 2


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (["rout", []], "unknown_method"),
        ([7, []], "bad_request"),
        (["status"], "bad_request"),
        (["status", [{"verbose": True}]], "bad_request"),
        (["route", ["Lisbon", "Paris"]], "bad_request"),
        (["route", [{**REQUEST, "bouds": {}}]], "bad_request"),
        (["route", [{**REQUEST, 1: 2}]], "bad_request"),
        (["route", [{**REQUEST, "minimize": "price"}]], "unknown_metric"),
        (["route_many", [{"requests": [0] * 100_001}]], "too_large"),
        (["load", [{"topology": {"nodes": [], "links": [{"src": "A"}]}}]], "unknown_node"),
    ],
)
def test_an_error_has_a_code_and_changes_nothing(peer, call, code):
    peer.send([0, 9, *call])
    kind, call_id, (error_type, text), result = peer.receive()
    assert (kind, call_id, error_type, text.split(":")[0], result) == (1, 9, 1, code, None)
    assert peer.call("route", **REQUEST)["version"] == 1


def test_requests_may_arrive_a_byte_at_a_time_with_a_binary_method(peer):
    for byte in msgpack.packb([2, "status", []]) + msgpack.packb([0, 5, b"route", [REQUEST]]):
        peer.socket.sendall(bytes([byte]))
    _, call_id, _, answer = peer.receive()
    assert (call_id, answer["status"]) == (5, "found")


def test_every_pipelined_request_is_answered_even_after_a_half_close(peer):
    def send():
        peer.send(
            *([0, number, "route", [REQUEST]] for number in range(20_000)), [0, -1, "topology", []]
        )
        peer.socket.shutdown(socket.SHUT_WR)

    sender = threading.Thread(target=send)
    sender.start()
    replies = list(iter(peer.receive, None))
    sender.join()
    assert sorted(reply[1] for reply in replies) == list(range(-1, 20_000))


def test_long_search_is_overtaken_and_does_not_delay_shutdown(daemon, peer):
    document, slow_request = cases.generate_partition_instance(random.Random(0))
    peer.call("load", topology=document)
    slow = [0, 7, "route", [{**slow_request, "budget_ms": 600_000}]]
    peer.send(slow, [0, 8, "route", [{"src": "c0", "dst": "c9"}]])
    assert peer.receive()[1] == 8
    with Peer(daemon.address) as other:
        assert other.call("route", **slow_request, budget_ms=30)["status"] == "unknown"
    assert daemon.stop() == 0
    assert not Path(daemon.address.removeprefix("unix:")).exists()


@pytest.mark.parametrize("garbage", [b"\xc1", b"GET / HTTP/1.1\r\n", b"\x91" * 5000])
def test_invalid_bytes_close_only_their_connection(daemon, peer, garbage):
    with Peer(daemon.address) as other:
        other.socket.sendall(garbage)
        assert other.receive()[2][1].startswith(("bad_request", "too_large"))
        assert other.receive() is None
    assert peer.call("route", **REQUEST)["status"] == "found"


def test_a_live_socket_is_not_taken_over_but_a_stale_one_is(daemon, start_daemon):
    second = run_daemon("--listen", daemon.address)
    assert (second.returncode, "another daemon" in second.stderr) == (2, True)
    daemon.process.kill()
    daemon.process.wait()
    start_daemon("--listen", daemon.address)
    with Peer(daemon.address) as peer:
        assert peer.call("status")["nodes"] == 0


def test_a_bad_topology_is_one_line_and_exit_2(tmp_path):
    (tmp_path / "bad.csv").write_text("src,dst,cost\nA,B,-1\n")
    process = run_daemon("--topology", tmp_path / "bad.csv", "--listen", f"unix:{tmp_path}/s")
    assert process.returncode == 2
    assert re.fullmatch(r"nmmcpd: .*bad.csv: line 2: .*negative.*\n", process.stderr)


def test_invalid_utf8_fails_only_its_own_requests_in_a_batch(peer):
    bad = "\udce9"
    faults = [{bad: 1}, {"src": bad}, {"bounds": {bad: 1}}, {"bounds": {"delay": bad}}, {}]
    call = [0, 1, "route_many", [{"requests": [REQUEST | fault for fault in faults]}]]
    peer.socket.sendall(msgpack.packb(call, unicode_errors="surrogateescape"))
    assert [slot["status"] for slot in peer.receive()[3]] == ["error"] * 4 + ["found"]
