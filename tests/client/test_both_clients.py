"""Behaviour that both clients share. Each test runs on both."""

import asyncio
import json
import re
import time
from contextlib import contextmanager
from itertools import islice
from types import MappingProxyType

import msgpack
import numpy as np
import pytest
from certificates import build_server_flags, create_client_context, make_certificates
from peer import Peer, wait_until
from scripted_peer import pack_reply, reply_with_options, start_scripted_peer

import nmmcp
from nmmcp import AsyncClient, Client, NmmcpError
from nmmcp.api.parameters import get_parameters
from nmmcp.client.base import WRITES
from nmmcp.client.watches import MAX_SUPERSEDED_CHANGES


@contextmanager
def open_async_client(address=None, **settings):
    client = AsyncClient(address, **settings)

    def iterate(stream):
        async def get_next():
            return await anext(stream, None)

        return iter(lambda: runner.run(get_next()), None)

    class BlockingAdapter:
        def route_changes(self, timeout):
            return iterate(client.route_changes(timeout))

        def policy_events(self, timeout):
            return iterate(client.policy_events(timeout))

        def __getattr__(self, method):
            return lambda *args, **options: runner.run(getattr(client, method)(*args, **options))

    with asyncio.Runner() as runner:
        runner.run(client.__aenter__())
        try:
            yield BlockingAdapter()
        finally:
            runner.run(client.close())


@pytest.fixture(params=[Client, open_async_client], ids=["blocking", "asyncio"])
def connect(request):
    return request.param


@contextmanager
def expect_error(code, pattern):
    with pytest.raises(NmmcpError, match=pattern) as raised:
        yield
    assert raised.value.code == code


def test_every_method_on_a_daemon(connect, start_daemon, backbone):
    network = nmmcp.load(backbone)
    with connect(start_daemon("--topology", str(backbone)).address) as client:
        assert client.status()["nodes"] == len(network.nodes)
        assert client.topology() == nmmcp.to_document(network)

        answer = client.route("Lisbon", "Warsaw", bounds={"delay": "50ms"})
        assert answer["path"]["metrics"]["delay"] <= 50_000
        with expect_error("unknown_node", "^(?!unknown_node).*did you mean 'Warsaw'"):
            client.route("Lisbon", "Warsow")
        with expect_error("unknown_method", "rout"):
            client.call("rout")
        answers = client.route_many({"src": "Lisbon", "dst": dst} for dst in ("Warsaw", "Oz"))
        assert [answer["status"] for answer in answers] == ["found", "error"]

        first_version = client.load({"nodes": [{"id": "A"}], "links": []})["version"]
        assert client.status()["nodes"] == 1
        assert client.load(network)["version"] > first_version
        assert client.topology() == nmmcp.to_document(network)


def build_link_change(link, up):
    return {"op": "set_link", "id": link, "up": up}


def test_multi_path_results_equal_the_routers(connect, start_daemon, backbone):
    router = nmmcp.Router(nmmcp.load(backbone))
    options_by_method = {
        "paths": {"minimize": "delay", "count": 4},
        "pareto": {"metrics": ["delay", "cost"]},
        "disjoint": {"by": ["node"], "minimize": "delay", "max_difference": {"delay": "5ms"}},
    }
    with connect(start_daemon("--topology", backbone).address) as client:
        for method, options in options_by_method.items():
            answer = getattr(client, method)("Lisbon", "Warsaw", **options)
            assert len(answer["paths"]) > 1
            assert answer == getattr(router, method)("Lisbon", "Warsaw", **options)


def test_writes_change_the_daemons_state(connect, start_daemon, backbone):
    with connect(start_daemon("--topology", backbone).address) as client:
        answer = client.reserve("video", "Lisbon", "Madrid", bandwidth="10G", bounds={"hops": 1})
        assert [entry["path"] for entry in client.reservations()] == [answer["path"]]
        version = client.update(build_link_change(link, False) for link in ["lis-mad"])["version"]
        assert client.reservations()[0]["state"] == "down"
        with expect_error("conflict", "version"):
            client.update([build_link_change("lis-mad", True)], if_version=version - 1)
        with expect_error("bad_request", "must be a list"):
            client.update(build_link_change("lis-mad", True))
        assert client.release("video")["version"] > version
        assert client.reservations() == []
        client.set_demands([{"id": "d", "src": "Lisbon", "dst": "Riga", "bandwidth": 1}])
        assert client.status()["demands"] == 1


def test_a_watch_reports_changes_until_the_daemon_stops(connect, start_daemon, backbone):
    daemon = start_daemon("--topology", backbone)
    with connect(daemon.address) as client:
        active, cancelled = (client.watch("Lisbon", "Madrid", bounds={"hops": 1}) for _ in range(2))
        assert active["answer"]["status"] == "found"
        assert list(client.route_changes(0)) == []
        client.unwatch(cancelled["watch"])
        changes = client.route_changes(10)
        for up, status in ((False, "infeasible"), (True, "found")):
            client.update([build_link_change("lis-mad", up)])
            change = next(changes)
            assert (change["watch"], change["answer"]["status"]) == (active["watch"], status)
        daemon.stop()
        with expect_error("unreachable", "watch again"):
            next(changes)


def pack_route_change(watch, version):
    return msgpack.packb([2, "route_changed", [{"watch": watch, "answer": {"version": version}}]])


def send_requested_changes(call_id, options):
    """Send the option `changes` as notifications: after a watch's reply, or before any other."""
    changes = b"".join(pack_route_change(*change) for change in options.get("changes", ()))
    if "src" in options:
        yield pack_reply(call_id, {"watch": int(options["src"]), "answer": {}}) + changes
    else:
        yield changes
        yield None if "crash" in options else pack_reply(call_id, {})


def list_versions(changes):
    return [(change["watch"], change["answer"]["version"]) for change in changes]


def test_changes_are_buffered_until_unwatch(connect):
    with start_scripted_peer(send_requested_changes) as address, connect(address) as client:
        client.watch("1", "B", changes=[(1, 1)])
        client.watch("2", "B", changes=[(2, 1)])
        client.call("echo", changes=[(1, 2), (2, 2), (1, 3)])
        client.unwatch(2)
        assert list_versions(client.route_changes(0)) == [(1, 1), (1, 2), (1, 3)]


def test_queue_compaction_keeps_the_newest_change_of_each_watch(connect):
    last_version = 5 * MAX_SUPERSEDED_CHANGES
    with start_scripted_peer(send_requested_changes) as address, connect(address) as client:
        client.watch("1", "B", changes=[(1, 1)])
        client.watch("2", "B")
        client.call("echo", changes=[(2, version) for version in range(last_version + 1)])
        retained = list_versions(client.route_changes(0))
    assert (retained[0], retained[-1]) == ((1, 1), (2, last_version))
    assert retained == sorted(retained)
    assert len(retained) <= MAX_SUPERSEDED_CHANGES + 2


def test_lost_watches_are_reported_after_a_reconnect(connect):
    with start_scripted_peer(send_requested_changes) as address, connect(address) as client:
        client.watch("1", "B")
        with expect_error("unreachable", "went away"):
            client.call("echo", changes=[(1, 1)], crash=True)
        client.watch("2", "B", changes=[(2, 2)])
        changes = client.route_changes(5)
        assert next(changes)["watch"] == 1
        with expect_error("unreachable", "watch again"):
            next(changes)
        assert next(client.route_changes(5))["watch"] == 2


def test_default_address(connect, monkeypatch):
    with start_scripted_peer(reply_with_options) as address:
        monkeypatch.setenv("NMMCP_ADDRESS", address)
        with connect() as client:
            assert client.call("echo", method=1) == {"method": 1}


def test_absent_daemon(connect, tmp_path):
    with expect_error("unreachable", "start one: nmmcpd"), connect(f"unix:{tmp_path}/none"):
        pass


@pytest.mark.parametrize("timeout", [0, -1, float("nan")])
def test_bad_timeout(connect, tmp_path, timeout):
    with expect_error("bad_request", "timeout"), connect(f"unix:{tmp_path}/none", timeout=timeout):
        pass


def test_the_next_call_reconnects(connect):
    def handle_call(call_id, options):
        yield from (
            (pack_reply(call_id, "cut")[:-1], None)
            if options
            else reply_with_options(call_id, options)
        )

    with start_scripted_peer(handle_call) as address, connect(address) as client:
        with expect_error("unreachable", "went away"):
            client.call("echo", crash=True)
        assert client.call("echo") == {}


def test_an_error_sent_before_a_disconnect_is_raised(connect):
    final_error = msgpack.packb([1, None, [1, "too_large: over the limit"], None])
    with (
        start_scripted_peer(lambda *_: [final_error, None]) as address,
        connect(address) as client,
        expect_error("too_large", "^over the limit$"),
    ):
        client.status()


def reply_after_delay(call_id, options):
    time.sleep(options.get("sleep", 0))
    yield pack_reply(call_id, options)


def test_a_late_reply_is_not_matched_to_a_later_call(connect):
    with start_scripted_peer(reply_after_delay) as address, connect(address, timeout=0.3) as client:
        with expect_error("unreachable", r"within 0\.3 s"):
            client.call("echo", sleep=0.35)
        assert client.call("echo", second=True) == {"second": True}


@pytest.mark.parametrize(
    "budget",
    [{"budget_ms": 5000}, {"budget_ms": float("inf")}, {"requests": [7, {"budget_ms": 5000}]}],
)
def test_budget_ms_extends_the_timeout(connect, budget):
    with start_scripted_peer(reply_after_delay) as address, connect(address, timeout=0.1) as client:
        assert client.call("echo", sleep=0.15, **budget)["sleep"] == 0.15


NOTIFICATION = msgpack.packb([2, "route_changed", [{}]])


def test_notifications_and_split_replies(connect):
    def handle_call(call_id, options):
        for byte in NOTIFICATION + pack_reply(call_id, options) + NOTIFICATION:
            yield bytes([byte])

    with start_scripted_peer(handle_call) as address, connect(address, timeout=None) as client:
        assert [client.call("echo", n=n)["n"] for n in range(3)] == [0, 1, 2]


def test_notifications_do_not_reset_the_timeout(connect):
    def handle_call(call_id, options):
        for _ in range(500):
            time.sleep(0.01)
            yield NOTIFICATION
        yield pack_reply(call_id, options)

    with (
        start_scripted_peer(handle_call) as address,
        connect(address, timeout=0.1) as client,
        expect_error("unreachable", "did not reply"),
    ):
        client.status()


@pytest.mark.parametrize(
    "payload",
    [
        b"HTTP/1.1 400 Bad Request\r\n\r\n",
        b"\xc1",
        b"\xdd\xff\xff\xff\xff",
        b"\x90",
        msgpack.packb([0, 1, "status", [{}]]),
        msgpack.packb([1, 1, "no such method", None]),
    ],
)
def test_a_protocol_violation_is_reported(connect, payload):
    with (
        start_scripted_peer(lambda *_: [payload]) as address,
        connect(address) as client,
        expect_error("unreachable", "is not nmmcpd"),
    ):
        client.status()


def test_large_messages(connect):
    nodes = [{"id": f"node {n}", "lat": n / 1e4} for n in range(100_000)]
    with start_scripted_peer(reply_with_options) as address, connect(address) as client:
        assert client.load({"nodes": nodes})["topology"] == {"nodes": nodes}


def test_non_messagepack_values_are_converted_or_rejected(connect):
    with start_scripted_peer(reply_with_options) as address, connect(address) as client:
        for unsupported in (object(), 2**70, "\ud800"):
            with expect_error("bad_request", "cannot send"):
                client.call("echo", value=unsupported)
        sent = client.call("echo", a={"x"}, b=MappingProxyType({"n": np.int64(3)}), c=np.arange(2))
    assert json.dumps(sent) == '{"a": ["x"], "b": {"n": 3}, "c": [0, 1]}'


def test_waypoints_in_a_set_are_rejected(connect):
    with start_scripted_peer(reply_with_options) as address, connect(address) as client:
        with expect_error("bad_request", "in order"):
            client.route("A", "D", via={"B", "C"})
        with expect_error("bad_request", "in order"):
            client.route_many([{"src": "A", "dst": "D", "via": {"B", "C"}}])


def build_dropping_handler(drop_count, calls):
    """Return a handler that disconnects on the first `drop_count` calls, and logs to `calls`."""

    def handle_call(call_id, options):
        calls.append(options)
        yield None if len(calls) <= drop_count else pack_reply(call_id, "answer")

    return handle_call


def test_a_read_is_retried(connect):
    with (
        start_scripted_peer(build_dropping_handler(2, calls := [])) as address,
        connect(address) as client,
    ):
        assert client.route("A", "B") == "answer"
    assert calls == [{"src": "A", "dst": "B"}] * 3


def test_the_retry_count_is_limited(connect):
    with (
        start_scripted_peer(build_dropping_handler(99, calls := [])) as address,
        connect(address) as client,
    ):
        with expect_error("unreachable", "went away"):
            client.status()
        assert len(calls) == 5


@pytest.mark.parametrize("method", sorted(WRITES))
def test_a_write_is_retried_with_one_request_id(connect, method):
    with (
        start_scripted_peer(build_dropping_handler(1, calls := [])) as address,
        connect(address) as client,
    ):
        assert client.call(method) == client.call(method) == "answer"
    first_id, retried_id, next_id = (options["request_id"] for options in calls)
    assert first_id == retried_id != next_id
    assert "request_id" in get_parameters(method)


def test_a_given_request_id_is_kept_and_a_dry_run_gets_none(connect):
    with start_scripted_peer(reply_with_options) as address, connect(address) as client:
        assert client.call("release", request_id="mine") == {"request_id": "mine"}
        assert client.call("release", dry_run=True) == {"dry_run": True}


def test_an_unknown_method_is_not_retried(connect):
    with start_scripted_peer(build_dropping_handler(1, [])) as address, connect(address) as client:
        with expect_error("unreachable", "went away"):
            client.call("new")
        assert client.call("new") == "answer"


@pytest.mark.parametrize(("code", "call_count"), [("unavailable", 2), ("internal", 1)])
def test_a_refused_write_is_retried_by_its_code(connect, code, call_count):
    calls = []

    def reject_call(call_id, options):
        calls.append(options)
        yield msgpack.packb([1, call_id, [1, f"{code}: any text"], None])

    with (
        start_scripted_peer(reject_call) as first,
        start_scripted_peer(reject_call) as second,
        connect([first, second]) as client,
        pytest.raises(NmmcpError) as raised,
    ):
        client.release("gold")
    assert calls == [calls[0]] * call_count
    assert (calls[0]["request_id"] in str(raised.value)) == (code == "unavailable")


def test_a_write_whose_reply_is_lost_is_applied_once(connect, start_daemon, backbone):
    daemon = start_daemon("--topology", backbone)
    results = []

    def forward_release(call_id, options):
        with Peer(daemon.address) as peer:
            results.append(peer.call("release", **options))
        yield None if len(results) == 1 else pack_reply(call_id, results[-1])

    with Client(daemon.address) as direct:
        direct.reserve("gold", "Lisbon", "Riga")
        with start_scripted_peer(forward_release) as address, connect(address) as client:
            result = client.release("gold")
        assert results == [result, result]
        assert direct.status()["version"] == result["version"]


def test_a_write_after_a_restart_uses_a_new_connection(start_daemon, backbone, tmp_path):
    flags = "--topology", backbone, "--listen", f"unix:{tmp_path}/s"
    first = start_daemon(*flags)
    with Client(flags[-1]) as client:
        backup = client.backup()
        first.stop()
        start_daemon(*flags)
        assert client.restore(backup) == {"version": 2}


@pytest.mark.parametrize("events_per_connection", [1, 2, 4])
def test_a_subscription_resumes_after_any_event(connect, events_per_connection):
    versions = [4, 4, 4, 5, 7, 7]
    journal = [{"version": version, "name": f"p{index}"} for index, version in enumerate(versions)]
    since_values = []

    def replay_then_disconnect(call_id, options):
        since_values.append(since := options.get("since") or 3)
        yield pack_reply(call_id, {"version": since})
        end_index = events_per_connection * (len(since_values) - 1)
        for event in journal[:end_index]:
            if event["version"] > since:
                yield msgpack.packb([2, "policy_changed", [event]])
        if end_index <= len(journal):
            yield None

    with start_scripted_peer(replay_then_disconnect) as address, connect(address) as client:
        client.subscribe()
        assert list(islice(client.policy_events(10), len(journal))) == journal
        assert list(client.policy_events(0.3)) == []
    assert since_values == sorted(since_values)


@pytest.mark.parametrize("code", ["not_found", "unavailable"])
def test_a_subscription_that_cannot_resume_reports_it(connect, code):
    def reject_resume(call_id, options):
        if options.get("since") is not None:
            yield msgpack.packb([1, call_id, [1, f"{code}: no such version"], None])
        else:
            yield from (pack_reply(call_id, {"version": 3}), None)

    with start_scripted_peer(reject_resume) as address, connect(address) as client:
        client.subscribe()
        with expect_error("unreachable", "no such version.*subscribe again"):
            next(client.policy_events(10))


def test_a_subscription_resumes_after_a_restart(connect, start_daemon, backbone, tmp_path):
    flags = "--topology", backbone, "--state", tmp_path / "state", "--listen", f"unix:{tmp_path}/s"
    first = start_daemon(*flags)
    with connect(flags[-1], timeout=2) as client:
        client.subscribe()
        client.reserve("before", "Lisbon", "Riga")
        assert next(client.policy_events(10))["name"] == "before"
        first.stop()
        second = start_daemon(*flags)
        with Client(second.address) as writer:
            writer.reserve("after", "Lisbon", "Riga")
        assert wait_until(lambda: next(client.policy_events(0), None))["name"] == "after"
        second.stop()
        with expect_error("unreachable", "subscribe again"):
            next(client.policy_events(20))


def test_tls(connect, start_daemon, backbone, tmp_path):
    trusted, untrusted = (make_certificates(tmp_path / name) for name in ("ours", "other"))
    flags = "--topology", backbone, "--listen", "tcp:127.0.0.1:0", *build_server_flags(trusted)
    address = re.search(r"tcp:127.0.0.1:\d+", start_daemon(*flags).log)[0]
    with connect(address, tls=create_client_context(trusted, trusted)) as client:
        client.watch("Lisbon", "Madrid", bounds={"hops": 1})
        assert list(client.route_changes(0)) == []
        client.update([build_link_change("lis-mad", False)])
        assert next(client.route_changes(10))["answer"]["status"] == "infeasible"
        assert len(client.route_many([{"src": "Lisbon", "dst": "Riga"}] * 2000)) == 2000
    for tls, pattern in (
        (None, "client certificate"),
        (create_client_context(trusted, untrusted), "client('s)? certificate"),
        (create_client_context(untrusted, trusted), "check the TLS authority"),
    ):
        with expect_error("unreachable", pattern), connect(address, tls=tls) as client:
            client.release("none")
