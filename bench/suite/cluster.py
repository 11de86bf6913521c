"""A cluster on etcd beside one daemon on SQLite: writes, reads, fail-over, and a large state."""

import signal
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from random import Random
from statistics import median
from time import monotonic
from typing import Any

from bench.errors import BenchError, UnavailableError
from bench.report import Figure, Report
from bench.servers import start_daemon
from bench.size import Size
from bench.timing import measure_medians
from bench.workloads.graphs import format_node_id, generate_waxman
from bench.workloads.large import generate_large_waxman
from lab.cluster import Cluster, Daemon, check_requirements
from lab.hosts import wait_for
from nmmcp import Client, NmmcpError


def run(size: Size) -> Report:
    if reason := check_requirements():
        raise UnavailableError(reason)
    graph = generate_waxman(size.pick(tiny=20, quick=500, full=500))
    calls, rounds = size.pick(tiny=(4, 1), quick=(150, 3), full=(600, 5))
    members, large = size.pick(tiny=(1, 30), quick=(3, 10_000), full=(3, 100_000))
    with ExitStack() as cleanup:
        cluster = Cluster(cleanup, members)
        topology = graph.save(cluster.directory)
        daemons = cluster.add_daemons(members, "--topology", topology)
        standalone = cleanup.enter_context(
            start_daemon(topology, "--state", str(cluster.directory / "state"))
        )
        etcd_addresses, sqlite_addresses = (
            [daemon.address for daemon in daemons],
            [f"unix:{standalone.path}"] * members,
        )
        figures = []
        for name, work, clients in (
            ("writes, one client", _send_writes, 1),
            ("writes, a client on each member", _send_writes, members),
            ("routes, one client", _send_routes, 1),
        ):
            timed = {
                side: partial(_measure_rate, work, addresses[-clients:], len(graph), calls)
                for side, addresses in (("etcd", etcd_addresses), ("sqlite", sqlite_addresses))
            }
            rates = measure_medians(timed, rounds)
            figures.append(Figure(name, "/s", rates["etcd"], rates["sqlite"]))
        for fault_kind in ("killed", "frozen", "killed with etcd's leader") if members > 1 else ():
            writes, leads = zip(
                *(_measure_failover(cluster, fault_kind) for _ in range(rounds)), strict=True
            )
            figures.append(Figure(f"leader {fault_kind}: next write", "s", median(writes)))
            figures.append(Figure(f"leader {fault_kind}: next leader", "s", median(leads)))
            figures.append(Figure(f"leader {fault_kind}: next leader, worst", "s", max(leads)))
        figures += _measure_large_restore(cluster, f"unix:{standalone.path}", large)
    note = (
        f"{members} members of etcd and {members} daemons on this machine; the baseline is one "
        f"with --state. Waxman graph: {graph}. Medians of {rounds} rounds, by the clock."
    )
    return Report([note], figures)


def _measure_rate(
    work: Callable[[Client, int, int, int], int], addresses: Sequence[str], nodes: int, calls: int
) -> float:
    with ExitStack() as cleanup, ThreadPoolExecutor(len(addresses)) as threads:
        clients = [cleanup.enter_context(Client(address)) for address in addresses]
        began, share = monotonic(), calls // len(clients)
        tasks = [threads.submit(work, client, n, nodes, share) for n, client in enumerate(clients)]
        return sum(task.result() for task in tasks) / (monotonic() - began)


def _send_writes(client: Client, number: int, nodes: int, calls: int) -> int:
    rng = Random(number)
    for _ in range(calls // 2):
        src, dst = map(format_node_id, rng.sample(range(nodes), 2))
        client.reserve(f"r{number}", src, dst, bandwidth="1M", minimize="hops")
        client.release(f"r{number}")
    return calls // 2 * 2


def _send_routes(client: Client, number: int, nodes: int, calls: int) -> int:
    rng = Random(number)
    for _ in range(20 * calls):
        client.route(format_node_id(rng.randrange(nodes)), format_node_id(0), minimize="w1")
    return 20 * calls


def _measure_failover(cluster: Cluster, fault_kind: str) -> tuple[float, float]:
    leader = cluster.wait_for_leader()
    others = [member for member in cluster.daemons if member is not leader]
    etcds = [member for member in cluster.etcds if "etcd" in fault_kind and member.is_leader()]
    began = monotonic()
    for process in (leader, *etcds):
        process.send(signal.SIGSTOP if fault_kind == "frozen" else signal.SIGKILL)
    wait_for("a write", partial(_try_write, others[0]), 60, 0.01)
    written = monotonic() - began
    cluster.wait_for_leader(others)
    led = monotonic() - began
    for process in (leader, *etcds):
        process.kill()
        process.start()
    cluster.wait_for_etcd()
    leader.wait_until_serving()
    return written, led


def _try_write(daemon: Daemon) -> bool:
    with suppress(NmmcpError):
        return bool(daemon.call("update", changes=[]))
    return False


def _measure_large_restore(cluster: Cluster, standalone: str, size: int) -> list[Figure]:
    backup, seconds = _generate_backup(size), {}
    for side, address in (("sqlite", standalone), ("etcd", cluster.daemons[0].address)):
        with Client(address, timeout=600) as client:
            began = monotonic()
            version = client.restore(backup)["version"]
            seconds[side] = monotonic() - began
    for member in cluster.daemons:
        wait_for("it to spread", partial(_has_state, member, version, size), 600, 0.02)
    spread, began = monotonic() - began, monotonic()
    (late,) = cluster.add_daemons(1)
    if not _has_state(late, version, size):
        raise BenchError("a member that joined late lacks the state")
    return [
        Figure(f"restore {size:,} nodes and reservations", "s", seconds["etcd"], seconds["sqlite"]),
        Figure("until every member has them", "s", spread),
        Figure("until a new member serves them", "s", monotonic() - began),
    ]


def _has_state(daemon: Daemon, version: int, size: int) -> bool:
    status = daemon.call("status")
    return bool(status["version"] >= version and status["reservations"] == size)


def _generate_backup(size: int) -> dict[str, Any]:
    """Each reservation takes a walk of up to eight links."""
    arcs, rng = generate_large_waxman(size).arcs.tolist(), Random(1)
    out: dict[int, list[int]] = {}
    for number, (src, _) in enumerate(arcs):
        out.setdefault(src, []).append(number)
    reservations = []
    for number in range(size):
        nodes, links = [rng.choice(arcs)[0]], list[int]()
        while len(links) < 8 and (
            candidates := [k for k in out[nodes[-1]] if arcs[k][1] not in nodes]
        ):
            links.append(rng.choice(candidates))
            nodes.append(arcs[links[-1]][1])
        request = {"src": f"n{nodes[0]}", "dst": f"n{nodes[-1]}", "bandwidth": 1e6}
        entry = {"name": f"r{number}", "request": request, "priority": 0, "since": 1}
        reservations.append(entry | {"links": [f"l{link}" for link in links]})
    topology = {
        "nodes": [{"id": f"n{node}"} for node in range(size)],
        "links": [
            {"id": f"l{k}", "src": f"n{a}", "dst": f"n{b}", "capacity": 1e10, "metrics": {"igp": 1}}
            for k, (a, b) in enumerate(arcs)
        ],
    }
    whole = {"topology": topology, "demands": [], "reservations": reservations}
    return {"format": "nmmcp-backup/1", **whole}
