"""Sends the requests, in a closed loop or at a fixed rate, and times the replies."""

import asyncio
from array import array
from collections import Counter
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from itertools import count
from math import ceil
from ssl import SSLContext
from time import perf_counter

import uvloop

from nmmcp.client.aio import AsyncClient
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.loadgen.workload import Request

UNANSWERED = "unanswered"

# Bounds the memory of a run. A request that waits for a slot is timed from when it was due.
_MAX_IN_FLIGHT = 10_000
# The event loop's timers count whole milliseconds, so the end of each wait is spent polling.
_POLLING_SECONDS = 0.002


@dataclass(frozen=True)
class LoadProfile:
    """Without a `rate` the loop is closed. Replies may come until `grace` after the `duration`."""

    duration: float
    connections: int = 1
    rate: float | None = None
    grace: float = 10


@dataclass
class Measurements:
    """Times are in seconds. A lag is how long after it was due a request was sent."""

    latencies: array[float] = field(default_factory=lambda: array("f"))
    lags: array[float] = field(default_factory=lambda: array("f"))
    statuses: Counter[str] = field(default_factory=Counter)
    elapsed: float = 0

    def record(self, status: str, due: float) -> None:
        self.latencies.append(perf_counter() - due)
        self.statuses[status] += 1


def generate_load(
    address: str | None,
    requests: Sequence[Request],
    load: LoadProfile,
    tls: SSLContext | None = None,
) -> Measurements:
    """Send `requests` cyclically for the duration. A lost daemon raises `unreachable`."""
    timeout = load.duration + 2 * load.grace  # Longer than the run's own timeout.
    clients = [AsyncClient(address, timeout=timeout, tls=tls) for _ in range(load.connections)]
    try:
        return uvloop.run(_connect_and_run(clients, requests, load))
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def _connect_and_run(
    clients: Sequence[AsyncClient], requests: Sequence[Request], load: LoadProfile
) -> Measurements:
    async with AsyncExitStack() as cleanup:
        for client in clients:
            await cleanup.enter_async_context(client)
        return await _Run(clients, requests, load).finish()


class _Run:
    def __init__(
        self, clients: Sequence[AsyncClient], requests: Sequence[Request], load: LoadProfile
    ) -> None:
        self._clients = clients
        self._requests = requests
        self._load = load
        self._tally = Measurements()
        self._sequence_numbers = count()
        self._in_flight_slots = asyncio.Semaphore(_MAX_IN_FLIGHT)
        self._due_times: dict[int, float] = {}
        self._start = perf_counter()

    async def finish(self) -> Measurements:
        load, tally = self._load, self._tally
        with suppress(TimeoutError):
            async with asyncio.timeout(load.duration + load.grace), asyncio.TaskGroup() as tasks:
                if load.rate is None:
                    for client in self._clients:
                        tasks.create_task(self._send_closed_loop(client))
                else:
                    await self._send_open_loop(load.rate, tasks)
        tally.elapsed = max(load.duration, perf_counter() - self._start)
        # Unanswered requests are the slowest, so the percentiles must include them.
        for due in self._due_times.values():
            tally.record(UNANSWERED, due)
        if load.rate is not None:
            for number in range(next(self._sequence_numbers), self._count_scheduled(load.rate)):
                tally.record(UNANSWERED, self._start + number / load.rate)
        return tally

    def _count_scheduled(self, rate: float) -> int:
        return max(1, ceil(round(rate * self._load.duration, 6)))

    async def _send_closed_loop(self, client: AsyncClient) -> None:
        while True:
            number = next(self._sequence_numbers)
            self._due_times[number] = perf_counter()
            await self._send_request(client, number)
            if perf_counter() >= self._start + self._load.duration:
                return

    async def _send_open_loop(self, rate: float, tasks: asyncio.TaskGroup) -> None:
        for number in range(self._count_scheduled(rate)):
            due = self._start + number / rate
            await asyncio.sleep(0)  # Even when behind, so that replies are read.
            while (remaining := due - perf_counter()) > 0:
                await asyncio.sleep(max(0, remaining - _POLLING_SECONDS))
            await self._in_flight_slots.acquire()
            self._due_times[next(self._sequence_numbers)] = due
            tasks.create_task(self._send_due_request(number))

    async def _send_due_request(self, number: int) -> None:
        self._tally.lags.append(perf_counter() - self._due_times[number])
        await self._send_request(self._clients[number % len(self._clients)], number)
        self._in_flight_slots.release()

    async def _send_request(self, client: AsyncClient, number: int) -> None:
        try:
            answer = await client.call("route", **self._requests[number % len(self._requests)])
            status = answer["status"]
        except NmmcpError as error:
            if error.code == ErrorCode.UNREACHABLE:
                raise
            status = error.code
        self._tally.record(status, self._due_times.pop(number))
