"""Runs the planner in a child process, which can neither slow nor crash the route service."""

import logging
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic, time
from typing import Any

import msgpack
import msgspec

from nmmcp.engine.budget import Budget
from nmmcp.network.demands import encode_demand
from nmmcp.network.document import encode_link, encode_node
from nmmcp.ted.maintenance import windows
from nmmcp.ted.maintenance.coverage import build_network_without_drains
from nmmcp.ted.maintenance.windows import WINDOWS
from nmmcp.ted.planned import ServedPlan, iter_applied_routes, iter_background_loads
from nmmcp.ted.state import Delta, State
from nmmcpd.core.measured_demands import DemandRefresher
from nmmcpd.core.plans import FinishedPlan
from nmmcpd.core.rollouts import RolloutSettings, is_changing_policies
from nmmcpd.core.service import Service
from nmmcpd.core.workers import Worker
from nmmcpd.planner.timetable import Timetable, TimetableSettings, build_timetable

_DEBOUNCE_SECONDS = 0.1
_ROLLOUT_POLL_SECONDS = 0.2
_RETRY_SECONDS = (1, 2, 5, 15, 60)

log = logging.getLogger("nmmcpd")


@dataclass(frozen=True)
class PlanSettings:
    options: Mapping[str, Any]
    """Keywords for `nmmcp.planning.plan`."""
    interval_seconds: float | None
    timetable: TimetableSettings
    rollout: RolloutSettings
    measured_interval_seconds: float | None = None
    """If set, the measured traffic replaces the demands this often."""


class PlanScheduler:
    """Plans when its input changes or a period ends, and optionally at a fixed interval."""

    def __init__(self, service: Service, settings: PlanSettings) -> None:
        self._service = service
        self._settings = settings
        self._child: subprocess.Popen[bytes] | None = None
        self._failure_count = 0
        service.configure_rollouts(settings.rollout)
        self._worker = Worker("plans", self._plan, _DEBOUNCE_SECONDS)
        self._demand_refresher = DemandRefresher(service)
        self._demand_worker = Worker("measured demands", self._refresh_demands, 0)
        self._demand_worker.wake()
        service.subscribe(self._handle_change)
        service.subscribe_to_stale_plans(self._worker.wake)
        service.subscribe_to_role(self._worker.wake)
        self._worker.wake()

    def configure(self, settings: PlanSettings) -> None:
        if settings != self._settings:
            self._settings = settings
            self._service.configure_rollouts(settings.rollout)
            self._worker.wake()
            self._demand_worker.wake()

    def _refresh_demands(self, _: Budget) -> None:
        if interval := self._settings.measured_interval_seconds:
            self._demand_worker.next_run_seconds = interval  # It applies if `run_once` raises.
            self._demand_worker.next_run_seconds = self._demand_refresher.run_once(interval)

    def stop(self) -> None:
        self._demand_worker.stop()
        self._worker.stop(interrupt=self._kill)

    def _kill(self) -> None:
        if child := self._child:
            child.kill()

    def _handle_change(self, delta: Delta) -> None:
        before = delta.before
        state = delta.after
        is_network_changed = state.snapshot.network is not before.snapshot.network
        is_maintenance_changed = any(table == WINDOWS.name for table, _ in delta.records)
        is_input_changed = is_network_changed or is_maintenance_changed
        if state.demands is not before.demands or (is_input_changed and state.demands):
            self._worker.wake()

    def _plan(self, budget: Budget) -> None:
        state = self._service.state
        start_time = monotonic()
        if not self._service.get_term():
            return
        if not state.demands:
            self._service.report_plan(None)
            return
        if is_changing_policies(state):  # The plan starts from the policies in place.
            self._worker.next_run_seconds = _ROLLOUT_POLL_SECONDS
            return
        settings = self._settings
        timetable = build_timetable(state, settings.timetable, windows.get_utc_time())
        delays = [settings.interval_seconds]
        try:
            plan = self._run_child(self._iterate_input(state, timetable), state, budget)
            if not self._service.get_term():  # The new leader's plan may already be in service.
                return
            self._service.report_plan(plan)
            self._failure_count = 0
            log.info(
                "planned version %d in %.1f s", state.snapshot.version, monotonic() - start_time
            )
        except _PlannerError as error:
            if budget.get_remaining_seconds() > 0:
                self._service.report_plan_failure(str(error))
                log.warning("planning failed, so the last plan stays: %s", error)
                if error.is_transient:
                    delays = [_RETRY_SECONDS[min(self._failure_count, 4)]]
                    self._failure_count += 1
        if timetable.replan_time:
            delays.append(max(0, (timetable.replan_time - windows.get_utc_time()).total_seconds()))
        self._worker.next_run_seconds = min(
            (delay for delay in delays if delay is not None), default=None
        )

    def _run_child(
        self, entries: Iterator[tuple[str, object]], state: State, budget: Budget
    ) -> FinishedPlan:
        command = [sys.executable, "-P", "-m", "nmmcpd.planner.process"]
        try:
            child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
            )
        except OSError as error:
            raise _PlannerError(f"cannot start the planner: {error}", is_transient=True) from None
        self._child = child
        with child:
            assert child.stdin and child.stdout
            if budget.get_remaining_seconds() <= 0:
                child.kill()
            with suppress(BrokenPipeError), open(child.stdin.fileno(), "wb", closefd=False) as pipe:
                pipe.writelines(map(msgpack.packb, entries))
            # The output is chunked, because decoding one large message would hold the GIL.
            messages = list(msgpack.Unpacker(child.stdout, max_buffer_size=0))
            if child.wait() != 0 or not messages:
                raise _PlannerError(f"the planner ended with status {child.returncode}", True)
        header, *chunks = messages
        if "error" in header:
            raise _PlannerError(header["error"], is_transient=False)
        chosen = ServedPlan((route for chunk in chunks for route in chunk), state, header["loads"])
        return FinishedPlan(header["packed"], header["summary"], chosen, state, time())

    def _iterate_input(self, state: State, timetable: Timetable) -> Iterator[tuple[str, object]]:
        network = state.snapshot.network
        if not timetable.is_static:  # The periods apply the windows' drains.
            all_windows = WINDOWS.get_all(state.records)
            network = build_network_without_drains(
                state, map(all_windows.__getitem__, timetable.window_starts)
            )
        yield from (("nodes", encode_node(node)) for node in network.nodes.values())
        yield from (("links", encode_link(link)) for link in network.links.values())
        if state.overrides:  # The routers' IGP ignores them.
            reported = state.reported
            yield from (("reported_nodes", encode_node(node)) for node in reported.nodes.values())
            yield from (("reported_links", encode_link(link)) for link in reported.links.values())
        yield from (("background_loads", entry) for entry in iter_background_loads(state))
        yield from (("demands", encode_demand(demand)) for demand in state.demands.values())
        yield from (("in_place", route) for route in iter_applied_routes(state))
        yield "timetable", msgspec.to_builtins(timetable)
        yield "options", {"version": state.snapshot.version, **self._settings.options}


class _PlannerError(Exception):
    def __init__(self, message: str, is_transient: bool) -> None:
        super().__init__(message)
        self.is_transient = is_transient
