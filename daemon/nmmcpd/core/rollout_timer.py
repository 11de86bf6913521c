"""Advances the rollout of an applied plan, while this daemon leads."""

import logging
from time import monotonic

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.ted.maintenance import windows
from nmmcp.ted.planned import iter_applied_routes
from nmmcp.ted.rollout import (
    RolloutState,
    get_rollout,
    has_rollout,
    list_unconfirmed,
    mark_pending_removals,
)
from nmmcp.ted.writes import Executors, Write, run_write
from nmmcpd.core.audit import Actor, attribute_writes_to
from nmmcpd.core.rollouts import is_in_flight
from nmmcpd.core.service import Service

_RETRY_SECONDS = 1.0
_MIN_SLEEP_SECONDS = 0.02
_MAX_SLEEP_SECONDS = 5.0
"""Periods follow the wall clock, which may be stepped during a sleep."""
_IDLE_SECONDS_PER_BLOCKED_SECOND = 20
"""A blocked period is ordered again after each change, but in at most 5% of the time."""
_MAX_NAMES_IN_LOG = 5

log = logging.getLogger("nmmcpd")


class RolloutTimer:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._rollouts = service.plans.rollouts
        self._executors = Executors(
            change=lambda run: service.store.write(run, "leader"),
            reroute=lambda run: service.store.write(run, "network"),
        )
        self._last_offered_plan_time: float | None = None
        self._blocked_until = 0.0
        if has_rollout(service.state.records) and not service.store.is_shared:
            with service.ted.begin_transaction(if_changed=True) as transaction:
                transaction.cause = "the daemon started"
                mark_pending_removals(transaction)

    def run_once(self) -> float | None:
        """Apply what is due. Return the seconds until the next run, or None to await a change."""
        if not self._service.get_term():
            return None
        try:
            with attribute_writes_to(Actor("planner", "internal")):
                self._apply_new_plan()
                return self._advance_rollout()
        except NmmcpError as error:
            log.warning("the applied plan could not advance, and is retried: %s", error)
            return _RETRY_SECONDS if error.code == ErrorCode.CONFLICT else _MAX_SLEEP_SECONDS

    def _apply_new_plan(self) -> None:
        plans = self._service.plans
        plan = plans.newest
        if not self._rollouts.settings.applies_new_plans or plan is None:
            return
        if plan.finished_at == self._last_offered_plan_time or is_in_flight(self._service.state):
            return
        if [*iter_applied_routes(plan.input_state)] != [*iter_applied_routes(self._service.state)]:
            # The plan's change budget counts from other policies than those in place.
            self._last_offered_plan_time = plan.finished_at
            plans.on_stale()
            return
        try:
            # A change that makes a plan stale starts the next run by itself.
            self._execute_write(plans.build_apply_write(replans_if_stale=False))
        except NmmcpError as error:
            if error.code != ErrorCode.CONFLICT:
                raise
            log.warning("the plan for version %d was not applied: %s", plan.chosen.version, error)
        self._last_offered_plan_time = plan.finished_at

    def _advance_rollout(self) -> float | None:
        if (rollout := get_rollout(self._service.state.records)) is None:
            return None
        start_time = monotonic()
        is_next_period_due = rollout.find_due_period(windows.get_utc_time()) > rollout.period_index
        is_blocked = rollout.state is RolloutState.BLOCKED and not is_next_period_due
        if is_blocked and start_time < self._blocked_until:
            return min(self._blocked_until - start_time, _RETRY_SECONDS)
        if write := self._rollouts.build_next_write(self._service.state):
            self._execute_write(write)
            return 0
        idle_seconds = (monotonic() - start_time) * _IDLE_SECONDS_PER_BLOCKED_SECOND
        self._blocked_until = monotonic() + idle_seconds if is_blocked else 0
        if (deadline := self._rollouts.get_next_deadline(rollout)) is None:
            return None
        seconds = (deadline - windows.get_utc_time()).total_seconds()
        return min(max(seconds, _MIN_SLEEP_SECONDS), _MAX_SLEEP_SECONDS)

    def _execute_write(self, write: Write) -> None:
        before = get_rollout(self._service.state.records)
        run_write(self._service.ted, write, self._executors)
        state = self._service.state
        rollout = get_rollout(state.records)
        if rollout is None or (before and before.state is rollout.state):
            return
        if rollout.state is RolloutState.STALLED:
            names = [change.policy_name for change in list_unconfirmed(state, rollout.pending)]
            message = "the applied plan has stalled, since the head-ends have not confirmed"
        elif rollout.state is RolloutState.BLOCKED:
            names = list(rollout.blocked_demands)
            message = "the applied plan is blocked, since no valid and safe step moves the demands"
        else:
            return
        log.warning("%s %s", message, ", ".join(map(format_value, names[:_MAX_NAMES_IN_LOG])))
