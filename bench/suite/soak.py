"""200 clients, updates, reservations and a killed planner, with every answer checked."""

import asyncio
import json
import os
import signal
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from random import Random
from statistics import median
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

from bench.errors import BenchError
from bench.ledger import Ledger, Link, Options, Write, read_facts
from bench.report import Figure, Report
from bench.servers import Server, start_daemon
from bench.size import Size
from bench.workloads.graphs import MAX_WEIGHT, format_node_id, generate_waxman
from nmmcp import AsyncClient, NmmcpError

WRITERS = 10  # Of links, and as many again of reservations.
NAMES_PER_WRITER = 20
SAMPLES = 100
_TIMEOUT_SECONDS = 180

Step = Callable[[AsyncClient, Random], Awaitable[None]]


def run(size: Size) -> Report:
    graph = generate_waxman(size.pick(tiny=20, quick=100, full=100), metrics=2)
    clients, seconds = size.pick(tiny=(30, 0.5), quick=(200, 30), full=(200, 600))
    document = graph.to_document()
    for link in document["links"][::3]:
        link["capacity"] = 5e6  # Low enough that reservations compete.
    with TemporaryDirectory() as directory:
        topology, state = Path(directory, "topology.json"), f"--state={directory}/state"
        topology.write_text(json.dumps(document))
        # A small journal is full before the first memory sample that is compared.
        flags = state, "--plan-cost-metric=w1", "--plan-time-limit=1", "--journal-mb=1"
        with start_daemon(topology, *flags) as daemon:
            soak = _Soak(daemon, len(graph), read_facts({"topology": document, "reservations": []}))
            asyncio.run(soak.run(clients, seconds))
            if "Traceback" in (log := daemon.log.read_text()):
                raise BenchError(f"the daemon logged a failure: {log}")
        with start_daemon(topology, state) as restarted:
            soak.ledger.check_durability(restarted.client.call("backup", {}))
    quarter, counts = len(soak.memory) // 4, soak.counts
    early, late = median(soak.memory[quarter : 2 * quarter]), median(soak.memory[-quarter:])
    notes = [
        f"Waxman graph: {graph}. {clients} clients for {seconds:g} s; {2 * WRITERS} write.",
        f"Answers: {counts['found']:,} found, {counts['infeasible']:,} infeasible. The checker "
        "sets the pace, so these are not rates.",
        f"Ended by SIGKILL, with {len(soak.ledger.in_doubt)} writes in flight; a restart had every "
        "acknowledged one.",
    ]
    figures = [
        Figure("answers checked", "", counts["found"] + counts["infeasible"]),
        *(Figure(name, "", counts[name]) for name in ("writes", "audits", "planners killed")),
        Figure("memory, last quarter against second", "MiB", late, early),
    ]
    return Report(notes, figures)


class _Soak:
    def __init__(self, daemon: Server, nodes: int, links: dict[str, Any]) -> None:
        self._daemon, self._nodes = daemon, [format_node_id(node) for node in range(nodes)]
        self._keys = list(links)
        random = Random(0)
        demands = [
            {"id": f"d{n}", **self._pick_endpoints(random), "bandwidth": 1e6} for n in range(10)
        ]
        self.ledger = Ledger(
            daemon.client.call("set_demands", {"demands": demands})["version"], links
        )
        self.counts = Counter[str]()
        self.memory: list[float] = []
        self._is_reading = True
        self._is_throttled = False
        self._is_killed = False

    async def run(self, clients: int, seconds: float) -> None:
        steps: list[Step] = [partial(self._update, self._keys[n::WRITERS]) for n in range(WRITERS)]
        steps += [partial(self._reserve, f"r{n}") for n in range(WRITERS)]
        steps += [self._read] * (clients - len(steps))
        steps.append(self._read_journal)
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [
                    group.create_task(self._repeat(*arguments)) for arguments in enumerate(steps)
                ]
                await self._run_audits(seconds)
                await asyncio.sleep(0.1)  # Acknowledgements that were already sent still count.
                for task in tasks:
                    task.cancel()
        except* (BenchError, NmmcpError) as errors:
            raise BenchError(str(errors.exceptions[0])) from None

    async def _run_audits(self, seconds: float) -> None:
        start, last_kill = monotonic(), 0
        async with AsyncClient(f"unix:{self._daemon.path}") as client:
            while (progress := (monotonic() - start) / seconds) < 1 or not (
                last_kill and len(self.memory) > 3
            ):
                await asyncio.sleep(seconds / SAMPLES)
                self.memory.append(self._daemon.read_rss_mib())
                backup = await client.backup()
                (await self.ledger.wait_for_version(backup["version"])).check_backup(backup)
                self.counts["audits"] += 1
                kills_due = 1 + min(int(progress * 10), 9)
                if self.counts["planners killed"] < kills_due and self._kill_planner():
                    last_kill = self.ledger.newest
                if monotonic() > start + seconds + _TIMEOUT_SECONDS:
                    raise BenchError("no planner process was found to kill")
            self._is_reading, self._is_throttled = (
                False,
                True,
            )  # The planner needs idle CPU.
            deadline = monotonic() + _TIMEOUT_SECONDS
            while ((status := await client.status())["plan"]["version"] or 0) < last_kill:
                if monotonic() > deadline:
                    raise BenchError(f"no plan followed the killed planner: {status['plan']}")
                await asyncio.sleep(0.05)
        self._is_throttled = False  # The writers alone, so that the kill finds the daemon writing.
        await asyncio.sleep(0.25)
        self._is_killed = True
        os.kill(self._daemon.pid, signal.SIGKILL)

    def _kill_planner(self) -> bool:
        for children in Path(f"/proc/{self._daemon.pid}/task").glob("*/children"):
            with suppress(OSError):
                for child in children.read_text().split():
                    os.kill(int(child), signal.SIGKILL)
                    self.counts["planners killed"] += 1
                    return True
        return False

    async def _repeat(self, seed: int, step: Step) -> None:
        random = Random(seed)
        async with AsyncClient(f"unix:{self._daemon.path}") as client:
            try:
                while not self._is_killed:
                    await step(client, random)
                    if self._is_throttled:
                        await asyncio.sleep(0.15)
            except NmmcpError as error:
                if not (self._is_killed and error.code == "unreachable"):
                    raise

    async def _read_journal(self, client: AsyncClient, _: Random) -> None:
        since, until = self.ledger.known_version, (await client.status())["version"]
        if until == since:
            await asyncio.sleep(0.005)
            return
        events = await client.list_events(since, until)
        while events and (cursor := events[-1].pop("next_cursor", None)):
            events += await client.list_events(since, until, cursor=cursor)
        self.ledger.apply_journal(events, until)

    async def _read(self, client: AsyncClient, random: Random) -> None:
        if not self._is_reading:
            await asyncio.sleep(0.5)
            return
        request, oldest, kind = self._generate_request(random), self.ledger.newest, random.random()
        if kind < 0.02:  # A client that leaves with a watch open.
            await self._check_answer(request, (await client.watch(**request))["answer"], oldest)
            await client.close()
        elif kind < 0.03:  # Enough to be answered on a thread.
            requests = [self._generate_request(random) for _ in range(40)]
            for batch_request, answer in zip(
                requests, await client.route_many(requests), strict=True
            ):
                await self._check_answer(batch_request, answer, oldest)
        else:
            await self._check_answer(request, await client.route(**request), oldest)

    async def _update(self, keys: Sequence[str], client: AsyncClient, random: Random) -> None:
        link = self.ledger.acknowledged[key := random.choice(keys)]
        assert isinstance(link, Link)
        w1, w2 = link.w1, link.w2
        while (w1, w2) == (link.w1, link.w2):  # An update that changes nothing has no event.
            w1, w2 = (random.randint(1, MAX_WEIGHT) for _ in range(2))
        up = random.random() > 0.1
        self.ledger.propose(key, link._replace(w1=w1, w2=w2, up=up))
        change = {"op": "set_link", "id": key, "metrics": {"w1": w1, "w2": w2}, "up": up}
        self._acknowledge(key, await client.update([change]))

    async def _reserve(self, prefix: str, client: AsyncClient, random: Random) -> None:
        name = f"{prefix}/{random.randrange(NAMES_PER_WRITER)}"
        if self.ledger.acknowledged.get(name):
            self.ledger.propose(name, None)
            self._acknowledge(name, await client.release(name))
            return
        request: dict[str, Any] = {**self._generate_request(random), "bandwidth": 2e6}
        oldest = self.ledger.newest
        self.ledger.propose(name, request)
        answer = await client.reserve(name, strict=True, **request)
        last_version = answer["version"]
        if answer["status"] == "found":
            write = self._acknowledge(name, answer)
            # Later writes can reroute the policy before the reply, which then has their version.
            await self.ledger.wait_for_version(last_version)
            last_version = write.journal_version or last_version
        else:
            self.ledger.withdraw(name)
        # The search runs without the write lock, on any version since the call was sent.
        numbers = range(oldest, last_version + 1)
        versions = [await self.ledger.wait_for_version(number) for number in numbers]
        if not any(version.is_optimal(request, answer) for version in reversed(versions)):
            raise BenchError(f"{answer} is not optimal for {request} in any version of {numbers}")
        versions[-1].check_totals(request, answer)
        self.counts[answer["status"]] += 1

    def _acknowledge(self, key: str, result: Options) -> Write:
        self.counts["writes"] += 1
        return self.ledger.acknowledge(key, result["version"])

    async def _check_answer(self, request: Options, answer: Options, oldest: int) -> None:
        if answer["version"] < oldest:
            raise BenchError(f"{answer} was asked for after version {oldest} was acknowledged")
        (await self.ledger.wait_for_version(answer["version"])).check_answer(request, answer)
        self.counts[answer["status"]] += 1

    def _pick_endpoints(self, random: Random) -> dict[str, Any]:
        return dict(zip(("src", "dst"), random.sample(self._nodes, 2), strict=True))

    def _generate_request(self, random: Random) -> dict[str, Any]:
        bound = random.randint(MAX_WEIGHT // 2, 3 * MAX_WEIGHT)
        return {**self._pick_endpoints(random), "bounds": {"w2": bound}, "minimize": "w1"}
