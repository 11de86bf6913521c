"""The reader threads, in this process so that the sanitizers see them."""

import asyncio
import random
import socket
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from tempfile import TemporaryDirectory

import cases
import msgpack
import pytest
import uvloop
from peer import Peer, wait_until

import nmmcp
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.database import Ted
from nmmcp.ted.state import State
from nmmcpd.core.service import Service
from nmmcpd.northbound.rpc.readers import LONG_CALLS_PER_CLIENT, Handover, Readers
from nmmcpd.northbound.rpc.relay import Relay
from nmmcpd.northbound.server import CallServer, Limits

CHAIN, SLOW_REQUEST = cases.generate_partition_instance(random.Random(0))
QUICK_REQUEST = {"src": "c0", "dst": "c9", "minimize": "a"}
ENDLESS_REQUEST = SLOW_REQUEST | {"budget_ms": 600_000}


class ReaderServer:
    """A server on a thread. Its `relayed` address uses the relay that TLS clients use."""

    def __init__(self, stack, limits):
        directory = stack.enter_context(TemporaryDirectory())
        self.direct, self.relayed = f"{directory}/direct", f"{directory}/relayed"
        self.service = Service(Ted(State(Snapshot(nmmcp.from_document(CHAIN), Settings()))))
        self.loop_call_counts = Counter()
        self.service.subscribe_to_calls(lambda method, *_: self.loop_call_counts.update([method]))
        self.server = CallServer(self.service, limits)
        self._ready, self._ended = threading.Event(), threading.Event()
        serving = stack.enter_context(ThreadPoolExecutor(1)).submit(uvloop.run, self._serve())
        stack.callback(serving.result)
        stack.callback(self._ended.set)
        assert self._ready.wait(30)

    async def _serve(self):
        readers, loop = Readers(self.server), asyncio.get_running_loop()
        relay = partial(Relay, self.server, partial(readers.adopt, read_only=False))
        async with (
            await loop.create_unix_server(partial(Handover, readers, False), self.direct),
            await loop.create_unix_server(relay, self.relayed),
        ):
            self._ready.set()
            await asyncio.to_thread(self._ended.wait)
            await self.server.stop(0)
        readers.stop()

    def count_reader_calls(self, method):
        [counts] = self.service.list_call_counts()
        return sum(counts[method][0]) if method in counts else 0


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield lambda **limits: ReaderServer(stack, Limits(**limits))


def build_route_call(call_id, request):
    return [0, call_id, "route", [request]]


def build_batch_call(call_id, requests):
    return [0, call_id, "route_many", [{"requests": requests}]]


@pytest.mark.parametrize("address_kind", ["direct", "relayed"])
def test_fragmented_calls_get_the_same_answers_as_the_library(start, address_kind):
    rng, router = random.Random(address_kind), nmmcp.Router(nmmcp.from_document(CHAIN))

    def generate_request():
        ends = {"src": f"c{rng.randrange(8)}", "dst": f"c{rng.randrange(8)}"}
        wrong = [{"src": "x" * rng.choice([9, 300, 70_000])}, {"via": [b"\x94", -1.5, {"a": -200}]}]
        return ends | {"minimize": "a"} | (rng.choice(wrong) if rng.random() < 0.02 else {})

    def summarize(answer):
        return answer["status"], answer.get("path", {}).get("metrics", {}).get("a")

    batches = [
        [generate_request() for _ in range(rng.choice([0, 1, 15, 16, 300]))] for _ in range(20)
    ]
    single_requests = [generate_request() for _ in range(300)]
    calls = [build_batch_call(*id_and_options) for id_and_options in enumerate(batches)]
    calls += [
        build_route_call(*id_and_options)
        for id_and_options in enumerate(single_requests, len(batches))
    ]
    expected = [[*map(summarize, router.route_many(requests))] for requests in batches]
    expected += map(summarize, router.route_many(single_requests))
    data = b"".join(map(msgpack.packb, rng.sample(calls, len(calls))))

    def send():
        offset = 0
        while offset < len(data):
            size = rng.choice([1, 1, 7, 60, 5000])
            peer.socket.sendall(data[offset : (offset := offset + size)])

    server = start()
    with Peer(getattr(server, address_kind)) as peer, ThreadPoolExecutor() as pool:
        sending, actual = pool.submit(send), {}
        for _ in calls:
            _, call_id, error, result = peer.receive()
            is_batch = call_id < len(batches)
            actual[call_id] = (
                [*map(summarize, result)] if is_batch else summarize(result or {"status": "error"})
            )
            assert (error is None) == (result is not None)
        sending.result()
    assert actual == dict(enumerate(expected))
    assert server.count_reader_calls("route") > 250
    wait_until(
        lambda: (
            server.count_reader_calls("route") + server.loop_call_counts["route"]
            == len(single_requests)
        )
    )
    wait_until(
        lambda: (
            server.count_reader_calls("route_many") + server.loop_call_counts["route_many"]
            == len(batches)
        )
    )
    wait_until(lambda: server.server.held_bytes == 0)


def test_each_read_sees_the_last_write_and_each_batch_one_version(start):
    server, done = start(), threading.Event()
    link = next(iter(server.service.snapshot.network.links))
    options = {"src": "c0", "dst": "c1", "minimize": "b"}

    def write(peer, cost):
        change = {"op": "set_link", "id": link, "metrics": {"a": cost, "b": 0}}
        return peer.call("update", changes=[change])["version"]

    def read():
        with Peer(server.direct) as peer:
            while not done.is_set():
                *answers, _ = peer.call("route_many", requests=[*[options] * 300, "for the loop"])
                [(version, cost)] = {
                    (answer["version"], answer["path"]["metrics"]["a"]) for answer in answers
                }
                assert version == cost

    with Peer(server.direct) as writer, Peer(server.direct) as other, ThreadPoolExecutor() as pool:
        write(writer, 2)
        reading = [pool.submit(read) for _ in range(2)]
        try:
            for version in range(3, 40):
                assert write(writer, version) == version
                for peer in (writer, other):
                    assert peer.call("route", **options)["path"]["metrics"]["a"] == version
        finally:
            done.set()
        for future in reading:
            future.result()


def test_a_long_search_stays_with_the_reader_that_began_it(start):
    server = start()
    with Peer(server.direct) as peer:
        assert peer.call("route", **SLOW_REQUEST, budget_ms=20)["status"] == "unknown"
        answers = peer.call(
            "route_many", requests=[SLOW_REQUEST | {"budget_ms": 20}, QUICK_REQUEST]
        )
    assert [answer["status"] for answer in answers] == ["unknown", "found"]
    assert (
        server.count_reader_calls("route"),
        server.count_reader_calls("route_many"),
        server.loop_call_counts,
    ) == (1, 1, {})


def test_quick_calls_overtake_long_calls_beyond_the_limit(start):
    server, count = start(), LONG_CALLS_PER_CLIENT + 2
    with Peer(server.direct) as peer, Peer(server.direct) as other:
        long = [
            build_batch_call(0, [QUICK_REQUEST, ENDLESS_REQUEST]),
            *(build_route_call(index, ENDLESS_REQUEST) for index in range(1, count)),
        ]
        peer.send(
            *long,
            build_route_call(count, QUICK_REQUEST),
            build_batch_call(count + 1, [QUICK_REQUEST]),
        )
        assert {peer.receive()[1] for _ in range(2)} == {count, count + 1}
        assert other.call("route", **QUICK_REQUEST)["status"] == "found"
        peer.socket.shutdown(socket.SHUT_WR)
        answers = {call_id: result for _, call_id, _, result in iter(peer.receive, None)}
    assert sorted(answers) == list(range(count))
    assert all("cancelled" in answer["reason"] for answer in (answers.pop(0)[1], *answers.values()))


@pytest.mark.parametrize("address_kind", ["direct", "relayed"])
def test_backpressure_stops_reading_and_loses_no_reply(start, address_kind):
    server, call = start(), msgpack.packb(build_batch_call(1, [QUICK_REQUEST] * 20))
    with Peer(getattr(server, address_kind)) as peer:
        peer.socket.settimeout(0.2)
        sent = 0
        with pytest.raises(TimeoutError):
            while sent < 20 << 20:
                sent += peer.socket.send((call * 50)[sent % len(call) :])
        peer.socket.settimeout(30)
        assert all(len(peer.receive()[3]) == 20 for _ in range(sent // len(call)))


def test_readers_enforce_the_limits(start):
    server = start(connections=1, message_bytes=1 << 20)
    with Peer(server.direct) as peer, Peer(server.direct) as extra:
        with suppress(OSError):
            extra.send(build_route_call(1, QUICK_REQUEST))
        assert extra.receive()[2][1].startswith("busy")
        with suppress(OSError):
            peer.send(build_batch_call(1, [QUICK_REQUEST] * 50_000))
        assert peer.receive()[2][1].startswith("too_large")
    assert server.count_reader_calls("route") == server.count_reader_calls("route_many") == 0
