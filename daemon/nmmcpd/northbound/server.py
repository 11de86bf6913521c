"""What the connections of all listeners share: limits, thread pools and a graceful shutdown."""

import asyncio
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from math import inf
from time import monotonic, sleep
from typing import Protocol

from msgpack import Packer

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcpd.core.service import Service
from nmmcpd.northbound.linger import close_after_delivery, duplicate_socket

_SLICE_SECONDS = 0.0002
# The event loop counts as busy for this long after a call.
_BUSY_SECONDS = 0.05
POOL_THREAD_COUNT = 32
# How long a client may stay silent in the middle of a message.
STALL_SECONDS = 60.0
_SMALL_CALL_BYTES = 4096
# At shutdown, the time that cancelled calls have to send their replies.
_FLUSH_SECONDS = 1.0


class GilThrottle:
    """Keeps searches that run Python on threads from starving the event loop of the GIL.

    The event loop keeps `last_call_time` and `thread_count` up to date.
    """

    def __init__(self) -> None:
        self.last_call_time = 0.0
        self.thread_count = 0

    def create_callback(self) -> Callable[[], None]:
        """Return one thread's callback. While the loop is busy, the threads get half of the GIL."""
        start_time = slice_start_time = monotonic()

        def throttle() -> None:
            nonlocal slice_start_time
            now = monotonic()
            if now - slice_start_time > _SLICE_SECONDS:
                is_only_call = self.thread_count == 1 and self.last_call_time < start_time
                if not is_only_call and now - self.last_call_time < _BUSY_SECONDS:
                    sleep(_SLICE_SECONDS * max(2 * self.thread_count - 1, 1))
                slice_start_time = monotonic()

        return throttle


@dataclass(frozen=True)
class Limits:
    connections: int = 2000
    message_bytes: int = 64 << 20
    in_flight: int = 10_000
    """The maximum number of pending jobs on one connection."""

    @property
    def held_bytes(self) -> int:
        """The maximum size of all clients' incomplete messages and queued calls."""
        return 8 * self.message_bytes


class Stoppable(Protocol):
    def finish(self) -> None: ...
    def cancel_searches(self) -> None: ...
    def cancel_writes(self) -> None: ...
    def abort(self) -> None: ...


def create_stopping_error() -> NmmcpError:
    return NmmcpError("the daemon is stopping", ErrorCode.UNAVAILABLE)


class CallServer:
    def __init__(self, service: Service, limits: Limits) -> None:
        self.service = service
        self.limits = limits
        self.throttle = GilThrottle()
        self.connections: set[Stoppable] = set()
        self.relays: set[object] = set()
        """TLS relays, which may still have replies to forward after their connections close."""
        self.list_http_transports: Callable[[], Iterable[asyncio.Transport]] = tuple
        self._lingering_tasks: set[asyncio.Task[None]] = set()
        self.held_bytes = 0
        self.write_thread_count = 0
        self.is_stopping = False
        # For the event loop only. It needs no escaping, because names are valid Unicode.
        self.pack = Packer().pack
        self.search_pool = ThreadPoolExecutor(POOL_THREAD_COUNT, "search")
        self.write_pool = ThreadPoolExecutor(POOL_THREAD_COUNT, "write")
        self.study_pool = ThreadPoolExecutor(POOL_THREAD_COUNT, "study")

    def check_capacity(self, size: int) -> None:
        """Raise `busy` if a call that adds `size` to `held_bytes` is large and none are free."""
        if size > _SMALL_CALL_BYTES and self.held_bytes > self.limits.held_bytes:
            raise NmmcpError("too many large calls are in flight; try again", ErrorCode.BUSY)

    def close_gracefully(self, transport: asyncio.Transport, descriptor: int) -> None:
        """Close `transport` once its replies are delivered. `descriptor` duplicates its socket."""
        if descriptor < 0:
            transport.close()
            return
        task = asyncio.create_task(close_after_delivery(transport, descriptor))
        self._lingering_tasks.add(task)
        task.add_done_callback(self._lingering_tasks.discard)

    async def stop(self, grace_seconds: float) -> None:
        """Answer the received calls. A search that outlasts `grace_seconds` answers `unknown`.

        A write either starts and is answered, however long it takes, or does not start.
        """
        deadline = monotonic() + grace_seconds
        self.is_stopping = True
        for connection in list(self.connections):
            connection.finish()
        await _wait_until(self._is_drained, grace_seconds)
        for connection in list(self.connections):
            connection.cancel_searches()
            connection.cancel_writes()
        await _wait_until(lambda: not self.write_thread_count, inf)
        await _wait_until(self._is_drained, _FLUSH_SECONDS)
        for connection in list(self.connections):
            connection.abort()
        for transport in self.list_http_transports():
            self.close_gracefully(transport, duplicate_socket(transport))
        timeout = max(deadline - monotonic(), _FLUSH_SECONDS)
        await _wait_until(lambda: not self._lingering_tasks, timeout)
        for task in self._lingering_tasks:
            task.cancel()
        await _wait_until(lambda: not self._lingering_tasks, inf)
        self.search_pool.shutdown(cancel_futures=True)
        self.write_pool.shutdown(cancel_futures=True)
        self.study_pool.shutdown(cancel_futures=True)

    def _is_drained(self) -> bool:
        return not self.connections and not self.relays


async def _wait_until(condition: Callable[[], bool], timeout: float) -> None:
    deadline = monotonic() + timeout
    while not condition() and monotonic() < deadline:
        await asyncio.sleep(0.005)
