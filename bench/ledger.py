"""The expected state of each version of a changing network, derived from the clients' writes."""

import asyncio
from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from math import inf
from typing import Any, NamedTuple

from bench.errors import BenchError

_KEPT_VERSIONS = 3000
_TIMEOUT_SECONDS = 60

Options = Mapping[str, Any]


class Link(NamedTuple):
    src: str
    dst: str
    w1: int
    w2: int
    up: bool
    capacity: float | None


Fact = Link | Options | None
"""Under a link's id, the link. Under a reservation's name, its request, or None once released."""


@dataclass(frozen=True)
class Version:
    """Every request minimises w1, within a bound on w2."""

    links: dict[str, Link]
    reservations: dict[str, Options]
    leaving: dict[str, list[str]]

    def copy_with_fact(self, key: str, fact: Fact) -> Version:
        if isinstance(fact, Link):
            return Version({**self.links, key: fact}, self.reservations, self.leaving)
        others = {name: request for name, request in self.reservations.items() if name != key}
        return Version(self.links, others | ({key: fact} if fact else {}), self.leaving)

    def check_answer(self, request: Options, answer: Options) -> None:
        """Exact, but for a request with bandwidth: only the daemon knows which links are full.

        That one must do as well as the best path on the links that have no limit.
        """
        self.check_totals(request, answer)
        if not self.is_optimal(request, answer):
            raise BenchError(f"{request} has a better answer than {answer}")

    def check_totals(self, request: Options, answer: Options) -> None:
        """Check that the answer's path, if any, is feasible and has the reported w1."""
        if answer["status"] == "found":
            cost = self._check_path_cost(request, answer["path"]["links"])
            if cost != answer["path"]["metrics"]["w1"]:
                raise BenchError(f"{answer} really costs {cost}")

    def is_optimal(self, request: Options, answer: Options) -> bool:
        cost: float = inf
        if answer["status"] == "found":
            cost = sum(self.links[key].w1 for key in answer["path"]["links"])
        return bool(answer["status"] != "unknown" and cost <= self._compute_least_cost(request))

    def check_backup(self, backup: Options) -> None:
        if read_facts(backup) != {**self.links, **self.reservations}:
            raise BenchError(f"version {backup['version']} is not what the writes made it")
        self.check_reservations(backup)

    def check_reservations(self, backup: Options) -> None:
        loads = Counter[str]()
        for policy in backup["reservations"]:
            if policy["links"] is not None:
                if "pending" not in policy:  # A queued policy keeps its old path until its search.
                    self._check_path_cost(policy["request"], policy["links"])
                loads.update(dict.fromkeys(policy["links"], policy["request"]["bandwidth"]))
        for key, load in loads.items():
            if load > (self.links[key].capacity or inf):
                raise BenchError(f"{key} is oversubscribed in version {backup['version']}")

    def _check_path_cost(self, request: Options, keys: list[str]) -> int:
        path = [self.links[key] for key in keys]
        tails, heads = [link.src for link in path], [link.dst for link in path]
        is_joined = [*tails, request["dst"]] == [request["src"], *heads]
        fits = sum(link.w2 for link in path) <= request["bounds"]["w2"]
        if not (is_joined and fits and all(link.up for link in path)):
            raise BenchError(f"{path} is no path for {request}")
        return sum(link.w1 for link in path)

    def _compute_least_cost(self, request: Options) -> float:
        """Labels are popped in order of w1, so one is dominated unless it lowers the node's w2."""
        any_link, bound = "bandwidth" not in request, request["bounds"]["w2"]
        heap, least = [(0, 0, request["src"])], dict[str, int]()
        while heap:
            w1, w2, node = heappop(heap)
            if node == request["dst"]:
                return w1
            if w2 < least.get(node, inf):
                least[node] = w2
                for key in self.leaving[node]:
                    link = self.links[key]
                    if link.up and w2 + link.w2 <= bound and (any_link or link.capacity is None):
                        heappush(heap, (w1 + link.w1, w2 + link.w2, link.dst))
        return inf


def read_facts(backup: Options) -> dict[str, Fact]:
    facts: dict[str, Fact] = {}
    for link in backup["topology"]["links"]:
        weights = link["metrics"]["w1"], link["metrics"]["w2"]
        up, capacity = link.get("up", True), link.get("capacity")
        facts[link["id"]] = Link(link["src"], link["dst"], *weights, up, capacity)
    for policy in backup["reservations"]:
        fields = ("src", "dst", "bounds", "minimize", "bandwidth")
        facts[policy["name"]] = {field: policy["request"][field] for field in fields}
    return facts


@dataclass
class Write:
    fact: Fact
    journal_version: int | None = None
    acknowledged_version: int | None = None

    def check_order(self) -> None:
        applied, acknowledged = self.journal_version, self.acknowledged_version
        if applied is not None and acknowledged is not None and applied > acknowledged:
            raise BenchError(f"a write in version {applied} was acknowledged as {acknowledged}")


class Ledger:
    """Each key has one writer, which proposes a value and then reports the acknowledgement.

    A write that reroutes policies returns the last of its versions, so the daemon's journal gives
    the version in which a key changed. The values come only from the writers.
    """

    def __init__(self, number: int, links: dict[str, Link]) -> None:
        leaving: dict[str, list[str]] = {}
        for key, link in links.items():
            leaving.setdefault(link.src, []).append(key)
        self._versions = {number: Version(links, {}, leaving)}
        self._unjournaled: dict[str, deque[Write]] = defaultdict(deque)
        self._version_added = asyncio.Event()
        self.known_version = number
        self.newest = number
        """The highest acknowledged version."""
        self.acknowledged: dict[str, Fact] = dict(links)
        self.in_doubt: dict[str, Write] = {}

    def propose(self, key: str, fact: Fact) -> None:
        self.in_doubt[key] = Write(fact)
        self._unjournaled[key].append(self.in_doubt[key])

    def withdraw(self, key: str) -> None:
        """Remove the proposal for `key`, which the daemon refused."""
        if self.in_doubt.pop(key).journal_version is not None:
            raise BenchError(f"the write to {key} was refused, but is in the journal")
        self._unjournaled[key].pop()

    def acknowledge(self, key: str, number: int) -> Write:
        write = self.in_doubt.pop(key)
        write.acknowledged_version = number
        write.check_order()
        self.acknowledged[key] = write.fact
        self.newest = max(self.newest, number)
        return write

    def apply_journal(self, events: Sequence[Options], last_version: int) -> None:
        """Add the versions up to `last_version`, given all their journal events."""
        written_keys: dict[int, str] = {}
        for event in events:
            if event["kind"] == "link" or event["event"] in ("created", "released"):
                if event["version"] in written_keys:
                    raise BenchError(f"two writes made version {event['version']}")
                written_keys[event["version"]] = event.get("id") or event["name"]
        for number in range(self.known_version + 1, last_version + 1):
            version = self._versions[number - 1]
            if key := written_keys.get(number):
                if not self._unjournaled[key]:
                    raise BenchError(f"version {number} changes {key}, which no client wrote")
                write = self._unjournaled[key].popleft()
                write.journal_version = number
                write.check_order()
                version = version.copy_with_fact(key, write.fact)
            self._versions[number] = version
            self._versions.pop(number - _KEPT_VERSIONS, None)
            self.known_version = number
        for key, writes in self._unjournaled.items():
            if writes and (writes[0].acknowledged_version or inf) <= last_version:
                raise BenchError(f"an acknowledged write to {key} is not in the journal")
        self._version_added.set()

    async def wait_for_version(self, number: int) -> Version:
        """An answer may arrive before the journal events of its version are read."""
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                while number > self.known_version:
                    self._version_added.clear()
                    await self._version_added.wait()
            return self._versions[number]
        except TimeoutError, KeyError:
            message = f"an answer has version {number}, but the ledger is at {self.known_version}"
            raise BenchError(message) from None

    def check_durability(self, backup: Options) -> None:
        """After a crash, each key has its last acknowledged value, or the one then in flight."""
        found = read_facts(backup)
        if backup["version"] < self.newest:
            raise BenchError(f"version {self.newest} was acknowledged, and is lost")
        for key in {*found, *self.acknowledged}:
            expected = self.acknowledged.get(key)
            in_flight = self.in_doubt[key].fact if key in self.in_doubt else expected
            if found.get(key) not in (expected, in_flight):
                raise BenchError(f"{key} was acknowledged as {expected}, and is {found.get(key)}")
        links = {key: fact for key, fact in found.items() if isinstance(fact, Link)}
        Version(links, {}, {}).check_reservations(backup)
