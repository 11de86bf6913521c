"""Makes the measured traffic the planner's demands, periodically, while this daemon leads.

They are stored, because the steps of an applied plan must survive a restart or failover.
Their digest is stored with them. Demands with another digest are the operator's, and are kept.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from hashlib import sha256
from time import monotonic

import msgspec

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.network.demands import Demand
from nmmcp.planning.measured import build_no_sample_error, list_planner_demands
from nmmcp.ted.operations import replace_demands
from nmmcp.ted.records import RecordTable
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction
from nmmcp.ted.writes import Executors, Result, Write, run_write
from nmmcpd.core.audit import Actor, attribute_writes_to
from nmmcpd.core.rollouts import is_changing_policies
from nmmcpd.core.service import Service

_RETRY_SECONDS = 1.0
_OPERATOR_DEMANDS_MESSAGE = (
    "--plan-measured does not replace demands that were set or restored; to plan the measured "
    "traffic, delete them with `echo [] | nmmcp demands -`"
)

log = logging.getLogger("nmmcpd")


class _MeasuredDemands(msgspec.Struct, frozen=True):
    digest: str


_RECORDS = RecordTable("measured_demands", _MeasuredDemands)
_KEY = "current"


class DemandRefresher:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._executors = Executors(
            change=lambda run: service.store.write(run, "leader"), reroute=service.execute_reroute
        )
        self._last_refresh_time: float | None = None
        self._operator_demands: Mapping[str, Demand] | None = None
        """The last demands found to be the operator's, so that retries compute no digest."""

    def run_once(self, interval: float) -> float:
        """Refresh the demands if `interval` seconds have passed. Return the next run's delay."""
        service = self._service
        last_time = self._last_refresh_time
        if last_time is not None and (delay := last_time + interval - monotonic()) > 0:
            return delay
        if service.get_term() and not is_changing_policies(service.state):
            with suppress(NmmcpError):  # A conflict, or a store error that has been logged.
                self._refresh_demands()
        return _RETRY_SECONDS

    def _refresh_demands(self) -> None:
        service = self._service
        state = service.state
        if state.demands is not self._operator_demands and _has_operator_demands(state):
            self._operator_demands = state.demands
            log.warning(_OPERATOR_DEMANDS_MESSAGE)
        if state.demands is self._operator_demands:
            self._report_error(_OPERATOR_DEMANDS_MESSAGE)
            return
        matrix = service.traffic.compute_matrix(state)
        if not matrix.demands or service.traffic.list_alerts():
            self._report_error(str(build_no_sample_error()))
            return
        demands = list_planner_demands(state, matrix)
        if demands != list(state.demands.values()):
            with attribute_writes_to(Actor("measured traffic", "internal")):
                write = Write(partial(_store_demands, state.demands, demands))
                run_write(service.ted, write, self._executors)
        else:
            service.plans.on_stale()
        self._last_refresh_time = monotonic()

    def _report_error(self, message: str) -> None:
        if self._service.plans.error != message:
            self._service.report_plan_failure(message)


def _has_operator_demands(state: State) -> bool:
    record = _RECORDS.get(state.records, _KEY)
    return bool(state.demands) and record != _build_record(state.demands.values())


def _build_record(demands: Iterable[Demand]) -> _MeasuredDemands:
    encoded = msgspec.msgpack.encode(sorted(demands, key=lambda demand: demand.id))
    return _MeasuredDemands(sha256(encoded).hexdigest())


def _store_demands(
    expected: Mapping[str, Demand], demands: Sequence[Demand], transaction: Transaction
) -> Result:
    if transaction.demands is not expected:
        raise NmmcpError("the demands changed during the estimate", ErrorCode.CONFLICT)
    _RECORDS.put(transaction.records, _KEY, _build_record(demands))
    return replace_demands(demands, transaction)
