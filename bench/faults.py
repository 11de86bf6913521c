"""Clients write to a cluster while its processes fail, and the history that they saw is checked."""

import json
import signal
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from random import Random
from threading import Event
from time import monotonic, sleep
from typing import Any, NamedTuple

from bench.errors import BenchError
from lab.cluster import Cluster, Daemon, Process
from lab.hosts import wait_for
from nmmcp import NmmcpError

CAPACITY = 10
# Few links with low capacity, so that writers contend for the residual bandwidth.
NETWORK = {
    "nodes": [{"id": node} for node in ("a", "b", "c", "d", "counter")],
    "links": [
        {"id": ends, "src": ends[0], "dst": ends[1], "capacity": CAPACITY}
        for ends in ("ab", "bd", "ac", "cd", "bc")
    ],
}
FAULT_KINDS = ("kill", "pause", "cut")
_TIMEOUT_SECONDS = 1.0


class Write(NamedTuple):
    method: str
    name: str
    began: float
    ended: float
    outcome: str
    """`made`, `refused` or `in doubt`."""
    version: int = 0
    links: Sequence[str] = ()
    amount: int = 0
    """A reservation's bandwidth, or the count that an update wrote."""


@dataclass
class History:
    writes: list[Write] = field(default_factory=list)
    states: list[tuple[object, dict[str, Any]]] = field(default_factory=list)
    """Backups in the order read, each with the run of the daemon that gave it."""
    last: dict[str, Any] = field(default_factory=dict)

    def count(self, outcome: str, since: float = 0) -> int:
        return sum(write.outcome == outcome and write.began > since for write in list(self.writes))


@contextmanager
def inject_fault(process: Process, fault_kind: str) -> Iterator[None]:
    if fault_kind == "kill":
        process.kill()
    elif fault_kind == "pause":
        process.send(signal.SIGSTOP)
    process.is_cut = fault_kind == "cut"
    try:
        yield
    finally:
        process.is_cut = False
        if fault_kind == "kill":
            process.start()
        process.send(signal.SIGCONT)


@contextmanager
def record_history(cluster: Cluster, writers: int = 6) -> Iterator[History]:
    """The daemons must serve NETWORK. The history is complete afterwards."""
    history, stop = History(), Event()
    with ThreadPoolExecutor(writers + len(cluster.daemons)) as threads:
        tasks = [threads.submit(_read_backups, daemon, history, stop) for daemon in cluster.daemons]
        tasks += [threads.submit(_Writer(cluster, history, n).run, stop) for n in range(writers)]
        try:
            yield history
        finally:
            stop.set()
    for task in tasks:
        task.result()
    for daemon in cluster.daemons:
        daemon.wait_until_serving()
        wait_for("a last write", _make_retryable_call(daemon, "update", changes=[]), 60, 0.05)
    version = max(daemon.call("status")["version"] for daemon in cluster.daemons)
    for daemon in cluster.daemons:
        history.last = wait_for(
            "it", _make_retryable_call(daemon, "backup", min_version=version), 60, 0.05
        )
        _hash_journal(history.last)
        history.states.append((None, history.last))


def wait_for_writes(history: History, write_count: int = 20) -> None:
    since = monotonic()
    wait_for("writes to be made", lambda: history.count("made", since) >= write_count, 60, 0.05)


def _make_retryable_call(daemon: Daemon, method: str, **options: Any) -> Callable[[], Any]:
    def call() -> Any:
        with suppress(NmmcpError):
            return daemon.call(method, **options)

    return call


def _hash_journal(backup: dict[str, Any]) -> None:
    """Replace the journal with its hash, which is enough to compare members and saves memory."""
    backup["journal"] = hash(json.dumps(backup.get("journal"), sort_keys=True))


def _read_backups(daemon: Daemon, history: History, stop: Event) -> None:
    while not stop.wait(0.05):
        with suppress(NmmcpError):
            run, backup = daemon.start_count, daemon.call("backup", _TIMEOUT_SECONDS)
            _hash_journal(backup)
            history.states.append(
                ((daemon.address, run) if run == daemon.start_count else None, backup)
            )


class _Writer:
    def __init__(self, cluster: Cluster, history: History, number: int) -> None:
        self._daemons, self._history, self._rng = cluster.daemons, history, Random(number)
        self._names = (f"w{number}-{n}" for n in count())
        self._reserved_names: list[str] = []
        self._timeout = _TIMEOUT_SECONDS

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            daemon, draw = self._rng.choice(self._daemons), self._rng.random()
            if draw < 0.2:
                self._increment_counter(daemon)
            elif self._reserved_names and (draw < 0.5 or len(self._reserved_names) > 3):
                name = self._reserved_names.pop(0)
                if self._write(daemon, "release", name, 0, name=name).outcome == "in doubt":
                    self._reserved_names.append(name)
            else:
                name, amount = next(self._names), self._rng.randint(1, 4)
                request = {"name": name, "src": "a", "dst": "d", "bandwidth": amount}
                request["minimize"] = "hops"
                if self._write(daemon, "reserve", name, amount, **request).outcome != "refused":
                    self._reserved_names.append(name)

    def _increment_counter(self, daemon: Daemon) -> None:
        """Increment the counter by compare-and-swap on the backup's version."""
        with suppress(NmmcpError):
            backup = daemon.call("backup", _TIMEOUT_SECONDS)
            change = {
                "op": "set_node",
                "id": "counter",
                "sid_index": (n := _get_counter(backup) + 1),
            }
            self._write(daemon, "update", "", n, changes=[change], if_version=backup["version"])

    def _write(
        self, daemon: Daemon, method: str, key: str, amount: int, /, **options: Any
    ) -> Write:
        began, result = monotonic(), {}
        try:
            result = daemon.call(method, self._timeout, **options)
            outcome = "made" if result.get("status", "found") == "found" else "refused"
        except NmmcpError as error:
            if error.code == "internal":
                raise
            outcome = "refused"
            if error.code in ("unreachable", "unavailable"):
                sleep(0.01)
                is_unchanged = str(error).startswith(("nothing was changed", "cannot reach"))
                outcome = "refused" if is_unchanged and method != "release" else "in doubt"
        # On a slow machine, timed-out writes would otherwise fill the daemon's queue.
        self._timeout = min(max(_TIMEOUT_SECONDS, 2 * (monotonic() - began)), 30)
        version, links = result.get("version", 0), result.get("path", {}).get("links", ())
        write = Write(method, key, began, monotonic(), outcome, version, links, amount)
        self._history.writes.append(write)
        return write


def _get_counter(backup: dict[str, Any]) -> int:
    return int(backup["topology"]["nodes"][-1].get("sid_index", 0))


def check_history(history: History) -> None:
    """Raises BenchError unless the history is one that a single daemon could have given."""
    made = sorted(
        (write for write in history.writes if write.outcome == "made"),
        key=lambda write: write.version,
    )
    _check_order(made)
    _check_states(history, made)
    counts = [write.amount for write in made if write.method == "update"]
    _require(counts == sorted(set(counts)), "two writers counted from the same value")
    _require(_get_counter(history.last) >= max(counts, default=0), "a count was lost")
    outcomes = {(write.method, write.name, write.outcome) for write in history.writes}
    for write in history.writes:
        if write.method == "release" and write.outcome == "refused":
            was_reserved = ("reserve", write.name, "made") in outcomes
            is_release_in_doubt = ("release", write.name, "in doubt") in outcomes
            _require(
                not was_reserved or is_release_in_doubt,
                f"{write.name} was unknown after it was reserved",
            )
    loads, active = Counter[str](), dict[str, Write]()
    for write in made:  # One whose release is in doubt may have gone at any time, so is left out.
        if write.method == "reserve" and ("release", write.name, "in doubt") not in outcomes:
            active[write.name] = write
            loads.update(dict.fromkeys(write.links, write.amount))
            _require(max(loads.values()) <= CAPACITY, f"version {write.version} overfills a link")
        elif write.method == "release" and (reservation := active.pop(write.name, None)):
            loads.subtract(dict.fromkeys(reservation.links, reservation.amount))


def _check_order(made: Sequence[Write]) -> None:
    _require(len({write.version for write in made}) == len(made), "two writes have one version")
    began = 0.0
    for write in made:
        _require(write.ended >= began, f"version {write.version} ended before an earlier one began")
        began = max(began, write.began)


def _check_states(history: History, made: Sequence[Write]) -> None:
    """Check that each backup contains exactly the writes up to its version."""
    reserved = {write.name: write for write in made if write.method == "reserve"}
    released = {write.name: write.version for write in made if write.method == "release"}
    doubts = {(write.method, write.name) for write in history.writes if write.outcome == "in doubt"}
    newest: dict[object, int] = {}
    texts: dict[int, str] = {}
    _require(not made or history.last["version"] >= made[-1].version, "the last write was lost")
    for run, state in history.states:
        version, text = state["version"], json.dumps(state, sort_keys=True)
        _require(run is None or version >= newest.get(run, 0), f"{run} went back to {version}")
        newest[run], is_new = version, version not in texts
        _require(texts.setdefault(version, text) == text, f"members differ at version {version}")
        if not is_new:
            continue
        loads = Counter[str]()
        policies = {policy["name"]: policy for policy in state["reservations"]}
        for name, policy in policies.items():
            loads.update(dict.fromkeys(policy["links"], policy["request"]["bandwidth"]))
            is_made = name in reserved and reserved[name].version <= version
            _require(is_made or ("reserve", name) in doubts, f"{name} was never reserved")
            _require(released.get(name, version + 1) > version, f"{name}'s release was lost")
        _require(max(loads.values(), default=0) <= CAPACITY, f"version {version} overfills a link")
        for name, write in reserved.items():
            is_expected = write.version <= version < released.get(name, version + 1)
            if is_expected and ("release", name) not in doubts:
                _require(policies.get(name, {}).get("links") == write.links, f"{name} was lost")


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise BenchError(f"the history is wrong: {fault}")
