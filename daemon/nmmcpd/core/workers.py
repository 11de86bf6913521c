"""The background threads: tree repair, watches, rerouting, re-optimisation and save retries."""

import asyncio
import hashlib
import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import AsyncExitStack, suppress
from functools import partial
from threading import Event, Thread
from time import monotonic, sleep, thread_time
from typing import Any

from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError
from nmmcp.ted.rollout import has_rollout
from nmmcpd.core.audit import Actor, attribute_writes_to
from nmmcpd.core.auto_bandwidth import BandwidthAdjuster
from nmmcpd.core.maintenance import MaintenanceTimer
from nmmcpd.core.rollout_timer import RolloutTimer
from nmmcpd.core.service import Service
from nmmcpd.core.store import Bid

_TREE_SLICE_SECONDS = 0.02
# Requests repair the trees that they need, so the others can wait for the end of a burst.
_TREE_DEBOUNCE_SECONDS = 0.05
_WATCH_DEBOUNCE_SECONDS = 0.005
_QUEUE_POLL_SECONDS = 0.02
_LONG_SEARCH_DEBOUNCE_SECONDS = 0.05
_MAINTENANCE_DEBOUNCE_SECONDS = 0.02
_ROLLOUT_DEBOUNCE_SECONDS = 0.02
_STORE_RETRY_SECONDS = 1.0
_BID_INTERVAL_SECONDS = 0.3
# Re-optimisation starts after routers have received a change, and uses at most 20% of a core.
_REOPTIMIZE_DEBOUNCE_SECONDS = 0.1
_IDLE_SECONDS_PER_CPU_SECOND = 4

log = logging.getLogger("nmmcpd")


class Worker:
    """A thread that runs `work` once `debounce_seconds` have passed since the last `wake`.

    Under continuous wakes, it runs after `max_debounce_count` such intervals.
    """

    def __init__(
        self,
        name: str,
        work: Callable[[Budget], None],
        debounce_seconds: float,
        max_debounce_count: int = 1,
    ) -> None:
        self._work = work
        self._debounce_seconds = debounce_seconds
        self._max_debounce_count = max_debounce_count
        self.next_run_seconds: float | None = None
        """`work` may set this, to run again after that many seconds even without a wake."""
        self._wake_requested = Event()
        self._budget = Budget()
        self._thread = Thread(target=self._run, name=name)
        self._thread.start()

    def wake(self, _: object = None) -> None:
        self._wake_requested.set()

    def stop(self, interrupt: Callable[[], None] = lambda: None) -> None:
        self._budget.cancel()
        interrupt()
        self.wake()
        self._thread.join()

    def _run(self) -> None:
        while self._budget.get_remaining_seconds() > 0:
            self._wake_requested.wait(self.next_run_seconds)
            for _ in range(self._max_debounce_count):
                if self._wake_requested.is_set() and self._budget.get_remaining_seconds() > 0:
                    self._wake_requested.clear()
                    sleep(self._debounce_seconds)
            self._wake_requested.clear()
            self.next_run_seconds = None
            try:
                if self._budget.get_remaining_seconds() > 0:
                    self._work(self._budget)
            except Exception:
                log.exception("the worker for %s failed", self._thread.name)


def start_workers(service: Service, cleanup: AsyncExitStack) -> None:
    def precompute_trees(budget: Budget) -> None:
        snapshot = service.snapshot
        engine = snapshot.engine
        while budget.get_remaining_seconds() > 0 and engine is service.snapshot.engine:
            if service.is_receiving_bulk_report:
                tree_worker.next_run_seconds = _TREE_DEBOUNCE_SECONDS
                return
            has_igp_trees = snapshot.search_planes.precompute(snapshot, _TREE_SLICE_SECONDS)
            if has_igp_trees and engine.precompute(_TREE_SLICE_SECONDS):
                return

    def review_watches(budget: Budget) -> None:
        service.ted.watches.check_marked(budget, allows_long_searches=False)
        slow_watch_worker.wake()

    def review_slow_watches(budget: Budget) -> None:
        service.ted.watches.check_marked(budget, allows_long_searches=True)

    idle_until = 0.0

    def reoptimize(budget: Budget) -> None:
        nonlocal idle_until
        if (now := monotonic()) < idle_until:
            reoptimize_worker.next_run_seconds = idle_until - now
            return
        if not service.get_term():
            return
        start_cpu_time = thread_time()
        review = partial(service.reoptimizer.run_due_moves, budget)
        try:
            with attribute_writes_to(Actor("re-optimisation", "internal")):
                reoptimize_worker.next_run_seconds = service.store.write(review, "leader")
        except NmmcpError:  # The move could not be saved, which the store has logged.
            reoptimize_worker.next_run_seconds = _STORE_RETRY_SECONDS
        idle_until = monotonic() + (thread_time() - start_cpu_time) * _IDLE_SECONDS_PER_CPU_SECOND

    drainer = service.build_drainer()

    def drain_queue(budget: Budget) -> None:
        if not service.state.queue:
            return
        if service.ted.is_observed:  # A client's write drains the queue, to report the outcome.
            reroute_worker.next_run_seconds = _QUEUE_POLL_SECONDS
            return
        try:
            with attribute_writes_to(Actor("rerouting", "internal")):
                drainer.drain_ready(budget)
            reroute_worker.next_run_seconds = drainer.get_seconds_until_due()
        except NmmcpError:  # The store has logged why it is unavailable.
            reroute_worker.next_run_seconds = _STORE_RETRY_SECONDS
        if service.state.queue:
            long_search_worker.wake()

    def retry_undecided(budget: Budget) -> None:
        with suppress(NmmcpError), attribute_writes_to(Actor("rerouting", "internal")):
            if not drainer.retry_undecided(budget):
                return
        reroute_worker.wake()  # It wakes this worker again while the queue is not empty.

    maintenance_timer = MaintenanceTimer(service)

    def apply_maintenance(_: Budget) -> None:
        maintenance_worker.next_run_seconds = maintenance_timer.run_once()

    def retry_saving(_: Budget) -> None:
        # Poll, because a refused write publishes no delta.
        save_worker.next_run_seconds = _STORE_RETRY_SECONDS
        if service.store.fault:
            service.store.retry()

    async def publish_bids() -> None:
        while True:
            service.store.set_bid(_build_bid(service.list_peers()))
            await asyncio.sleep(_BID_INTERVAL_SECONDS)

    if service.store.is_shared:
        cleanup.callback(asyncio.create_task(publish_bids()).cancel)
    if service.store.is_durable:
        save_worker = Worker("saving", retry_saving, 0)
        cleanup.callback(save_worker.stop)
        save_worker.wake()
    tree_worker = Worker("trees", precompute_trees, _TREE_DEBOUNCE_SECONDS, max_debounce_count=20)
    slow_watch_worker = Worker("hard watches", review_slow_watches, 0)
    cleanup.callback(slow_watch_worker.stop)
    watch_worker = Worker("watches", review_watches, _WATCH_DEBOUNCE_SECONDS)
    reoptimize_worker = Worker("re-optimising", reoptimize, _REOPTIMIZE_DEBOUNCE_SECONDS)
    long_search_worker = Worker("long searches", retry_undecided, _LONG_SEARCH_DEBOUNCE_SECONDS)
    cleanup.callback(long_search_worker.stop)
    reroute_worker = Worker("rerouting", drain_queue, 0)
    cleanup.callback(reroute_worker.stop)
    service.subscribe(lambda delta: reroute_worker.wake() if delta.after.queue else None)
    service.drain_queue = reroute_worker.wake
    reroute_worker.wake()
    maintenance_worker = Worker("maintenance", apply_maintenance, _MAINTENANCE_DEBOUNCE_SECONDS)
    cleanup.callback(maintenance_worker.stop)
    service.subscribe(
        lambda _: maintenance_worker.wake() if maintenance_timer.has_windows else None
    )
    maintenance_worker.wake()
    for worker in (tree_worker, watch_worker, reoptimize_worker):
        cleanup.callback(worker.stop)
        service.subscribe(worker.wake)
    service.review_watches = watch_worker.wake
    service.subscribe_to_role(reoptimize_worker.wake)
    tree_worker.wake()
    reoptimize_worker.wake()
    _start_rollout_worker(service, cleanup)
    _start_bandwidth_worker(service, cleanup)


def _start_bandwidth_worker(service: Service, cleanup: AsyncExitStack) -> None:
    adjuster = BandwidthAdjuster(service)
    worker = Worker("auto-bandwidth", adjuster.run_once, 0)
    cleanup.callback(worker.stop)
    service.subscribe(adjuster.forget_released)
    service.traffic.subscribe(lambda sample: worker.wake() if adjuster.add_sample(sample) else None)


def _start_rollout_worker(service: Service, cleanup: AsyncExitStack) -> None:
    timer = RolloutTimer(service)

    def advance_rollout(_: Budget) -> None:
        worker.next_run_seconds = timer.run_once()

    worker = Worker("rollout", advance_rollout, _ROLLOUT_DEBOUNCE_SECONDS)
    cleanup.callback(worker.stop)
    service.subscribe(lambda delta: worker.wake() if has_rollout(delta.after.records) else None)
    service.subscribe_to_role(worker.wake)
    service.plans.on_change = worker.wake
    worker.wake()


def _build_bid(peers: Iterable[Mapping[str, Any]]) -> Bid:
    connected = [peer for peer in peers if peer["state"] in ("up", "suspect")]
    routers = sorted(peer["address"] for peer in connected if peer["protocol"] == "pcep")
    digest = hashlib.sha256(" ".join(routers).encode()).hexdigest()[:16] if routers else ""
    return Bid(has_topology_source=len(connected) > len(routers), routers_digest=digest)
