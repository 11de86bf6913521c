"""What it costs to change the delay of every link, by `update` and over BGP-LS."""

import json
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from random import Random
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from bench.errors import BenchError
from bench.report import Figure, Report
from bench.servers import Server, free_ports, start_daemon
from bench.size import Size
from bench.timing import measure_medians
from bench.workloads import bgpls as wire
from bench.workloads.isp import generate_isp, list_routers
from nmmcp import Router, from_document

_STRIDES = (1, 7, 13)
_POLL_INTERVAL_SECONDS = 0.025
_TIMEOUT_SECONDS = 120
# Trees are rebuilt in the background after a round. A small cache minimises that work.
_DAEMON_FLAGS = ("--tree-memory-mb", "4")


class _RoundCost(NamedTuple):
    cpu_seconds: float
    wall_seconds: float
    max_read_cpu_seconds: float
    """The most processor time that the daemon used while one `status` call was waiting."""


def run(size: Size) -> Report:
    node_count, policy_count = size.pick(tiny=(40, 2), quick=(2000, 200), full=(20_000, 2000))
    router_count = size.pick(tiny=30, quick=5000, full=5000)
    round_count = size.pick(tiny=1, quick=3, full=3)
    figures = _measure_library(node_count, policy_count, round_count)
    with TemporaryDirectory() as directory:
        variants = {"BGP-LS": (), "BGP-LS with --state": ("--state", f"{directory}/state")}
        for label, flags in [*variants.items()][: size.pick(tiny=1, quick=2, full=2)]:
            figures += _measure_bgpls(label, flags, router_count, round_count)
    notes = [
        f"The library has {node_count:,} routers and {policy_count:,} SR policies. The baseline is",
        f"json.loads of its topology. The daemon learns {router_count:,} IS-IS routers with",
        f"{2 * len(_STRIDES) * router_count:,} links. Medians of {round_count} rounds.",
    ]
    return Report(notes, figures)


def _measure_cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _measure_library(node_count: int, policy_count: int, round_count: int) -> list[Figure]:
    network = generate_isp(node_count)
    document = network.to_document()
    router = Router(from_document(document), precompute=False)
    rng = Random(1)
    head_ends = list_routers(network, "agg")
    for color in range(1, policy_count + 1):
        src, dst = rng.sample(head_ends, 2)
        router.reserve(
            f"p{color}",
            src,
            dst,
            bandwidth="10M",
            minimize="delay",
            segments=True,
            color=color,
            reoptimize=True,
        )

    def time_update() -> float:
        changes = [
            {
                "op": "set_link",
                "id": link.id,
                "metrics": {"delay": link.metrics["delay"] * rng.choice((0.98, 1.02))},
            }
            for link in router.network.links.values()
        ]
        return _measure_cpu_seconds(partial(router.update, changes))

    backup = router.backup()
    calls: dict[str, Callable[[], object]] = {
        "json.loads": partial(json.loads, json.dumps(document)),
        "topology": router.topology,
        "backup": router.backup,
        "restore": partial(router.restore, backup),
    }
    contenders = {name: partial(_measure_cpu_seconds, call) for name, call in calls.items()}
    seconds = measure_medians({"update": time_update, **contenders}, round_count)
    baseline = seconds.pop("json.loads")
    return [Figure(name, "s", value, baseline) for name, value in seconds.items()]


def _measure_bgpls(
    label: str, flags: tuple[str, ...], router_count: int, round_count: int
) -> list[Figure]:
    rng = Random(1)
    link_ends = wire.list_link_ends(router_count, _STRIDES)
    routers = range(router_count)
    node_routes = (*map(wire.encode_node, routers), *map(wire.encode_loopback, routers))
    prefix = wire.HANDSHAKE + b"".join(map(wire.encode_announcement, node_routes))
    costs = []
    with _connect_peer(flags) as (server, peer):
        for round_index in range(round_count + 1):
            # The last link's delay identifies the round.
            delays = [*(rng.randrange(100, 5000) for _ in link_ends[1:]), round_index + 1]
            data = b"".join(
                wire.encode_announcement(wire.encode_link(*ends, delay_us))
                for ends, delay_us in zip(link_ends, delays, strict=True)
            )
            if not round_index:
                data = prefix + data + wire.encode_withdrawal(b"")
            is_published = partial(_has_delay, server, link_ends[-1], delays[-1])
            costs.append(
                _time_round(server, partial(peer.sendall, data), is_published, not round_index)
            )
    first, *rounds = costs
    return [
        Figure(f"{label}: first table, CPU", "s", first.cpu_seconds),
        Figure(f"{label}: its longest stall of a read", "ms", 1000 * first.max_read_cpu_seconds),
        Figure(f"{label}: a round, CPU", "s", median(cost.cpu_seconds for cost in rounds)),
        Figure(f"{label}: a round, elapsed", "s", median(cost.wall_seconds for cost in rounds)),
    ]


@contextmanager
def _connect_peer(flags: tuple[str, ...]) -> Iterator[tuple[Server, socket.socket]]:
    (port,) = free_ports(1)
    with TemporaryDirectory() as directory:
        topology = Path(directory, "empty.json")
        topology.write_text('{"format": "nmmcp-topology/1", "nodes": [], "links": []}')
        with (
            start_daemon(
                topology, "--bgp-ls", f"127.0.0.1:{port}", *_DAEMON_FLAGS, *flags
            ) as server,
            socket.create_connection(("127.0.0.1", port)) as peer,
        ):
            yield server, peer


def _time_round(
    server: Server, send: Callable[[], None], is_published: Callable[[], bool], is_first: bool
) -> _RoundCost:
    """Only the first table is probed with `status`, whose own cost would inflate a round's."""
    server.wait_for_trees()
    max_read_cpu_seconds = 0.0
    has_links = not is_first
    start_cpu_seconds = server.read_cpu_seconds()
    start = time.monotonic()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(send)
        while not (has_links and is_published()):
            if time.monotonic() - start > _TIMEOUT_SECONDS:
                raise BenchError(f"the delays were not published: {server.log.read_text()}")
            time.sleep(_POLL_INTERVAL_SECONDS)
            if is_first:
                before_read = server.read_cpu_seconds()
                has_links = server.client.call("status", {})["links"] > 0
                read_cpu_seconds = server.read_cpu_seconds() - before_read
                max_read_cpu_seconds = max(max_read_cpu_seconds, read_cpu_seconds)
    cpu_seconds = server.read_cpu_seconds() - start_cpu_seconds
    return _RoundCost(cpu_seconds, time.monotonic() - start, max_read_cpu_seconds)


def _has_delay(server: Server, ends: tuple[int, int], delay_us: int) -> bool:
    src, dst = (router.to_bytes(6).hex(".", 2) for router in ends)
    answer = server.client.call("route", {"src": src, "dst": dst, "minimize": "hops"})
    return bool(answer["path"]["metrics"]["delay"] == delay_us)
