"""Starts a rollout, and decides its next transition. It has no timer of its own.

applying -> stalled    a head-end rejects the step, or does not confirm it within the timeout
stalled  -> applying   every head-end has confirmed it after all
applying -> blocked    no step remains, but some of the period's changes could not be made
applying -> waiting    the period is installed; `complete` if it is the last
waiting, blocked -> applying    the next period is due, or a blocked change has become safe
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import msgspec
from msgspec.structs import replace

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.network.demands import count_periods
from nmmcp.policies.model import InstallState
from nmmcp.ted import rollout as records
from nmmcp.ted.maintenance import windows
from nmmcp.ted.maintenance.windows import WINDOWS, format_time
from nmmcp.ted.planned import build_stale_error
from nmmcp.ted.rollout import ChangeTally, PendingChange, Rollout, RolloutState, Step, TargetPeriod
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction
from nmmcp.ted.writes import Result, Write
from nmmcpd.core.demand_cycle import DemandCycle
from nmmcpd.core.rollout_steps import StepFinder, StepOrder, StepRequest
lazy from nmmcp.planning.run import format_warning

_MAX_NAMES_IN_STATUS = 20
_IN_FLIGHT_STATES = RolloutState.APPLYING, RolloutState.STALLED


class RolloutSettings(msgspec.Struct, frozen=True):
    cycle: DemandCycle = DemandCycle()
    step_timeout: timedelta = timedelta(seconds=60)
    cost_metric: str | None = None
    applies_new_plans: bool = False


class RolloutPlan(msgspec.Struct, frozen=True):
    version: int
    periods: Sequence[TargetPeriod]
    window_starts: dict[str, datetime]


class Rollouts:
    def __init__(self) -> None:
        self.settings = RolloutSettings()
        self._finder = StepFinder()

    def find_first_steps(self, state: State, plan: RolloutPlan, is_forced: bool) -> FirstSteps:
        """Order the changes of the present period of `plan`. Raise if it no longer fits."""
        now = windows.get_utc_time()
        previous = records.get_rollout(state.records)
        rollout = Rollout(
            plan_version=plan.version,
            period_starts=tuple(period.start for period in plan.periods),
            window_starts=plan.window_starts,
            is_forced=is_forced,
            sent_at=now,
            pending=tuple(records.list_unconfirmed(state, previous.pending if previous else ())),
            tally=previous.tally if previous else None,
        )
        rollout = replace(rollout, period_index=rollout.find_due_period(now))
        period = plan.periods[rollout.period_index]
        rollout = self._renew_tally(state, rollout, period, now)
        order = self._find_steps(state, rollout, period, now)
        if order.invalid:
            demand = format_value(order.invalid[0])
            raise build_stale_error(f"the segment list of the demand {demand} is not valid")
        if order.unplanned_peak and not is_forced:
            raise build_stale_error(f"it would now load a link to {order.unplanned_peak:.1%}")
        return FirstSteps(plan, previous, rollout, order)

    def build_next_write(self, state: State) -> Write | None:
        """Return the write that advances the rollout, or None if nothing is due."""
        current = records.get_rollout(state.records)
        if current is None or current.state in (RolloutState.COMPLETE, RolloutState.CANCELLED):
            self._finder.clear_cache()
            return None
        now = windows.get_utc_time()
        steps: Sequence[Step] = ()
        cause = ""
        if unconfirmed := records.list_unconfirmed(state, current.pending):
            is_late = now >= current.sent_at + self.settings.step_timeout
            is_stalled = is_late or any(_is_rejected(state, change) for change in unconfirmed)
            rollout = replace(current, state=RolloutState.STALLED) if is_stalled else current
        elif _has_overdue_drain(state, now):
            return None
        else:
            rollout = replace(current, pending=())
            if (index := rollout.find_due_period(now)) > rollout.period_index:
                rollout = replace(rollout, period_index=index, is_forced=False, sent_step_count=0)
            elif rollout.state is RolloutState.WAITING:
                return None
            period = records.PERIODS.get(state.records, str(rollout.period_index))
            order = StepOrder()
            if period and (rollout.sent_step_count or not _is_obsolete(state, rollout, period)):
                rollout = self._renew_tally(state, rollout, period, now)
                order = self._find_steps(state, rollout, period, now)
            steps = _select_steps(order, state.snapshot.settings.tracks_installation)
            rollout = _copy_after_steps(rollout, order, len(steps), now)
            cause = _describe_step(rollout, period)
        if rollout == current:
            return None

        def apply(transaction: Transaction) -> Result:
            is_same_rollout = records.get_rollout(transaction.records) == current
            if is_same_rollout and transaction.demands is state.demands:
                transaction.cause = cause or "a step of the applied plan was not confirmed"
                _commit_steps(transaction, rollout, steps)
            return {}

        return Write(apply, if_changed=True)

    def get_next_deadline(self, rollout: Rollout) -> datetime | None:
        """Return when `rollout` may advance even though the state has not changed."""
        if rollout.state is RolloutState.APPLYING:
            return rollout.sent_at + self.settings.step_timeout
        is_idle = rollout.state in (RolloutState.WAITING, RolloutState.BLOCKED)
        return rollout.next_start if is_idle else None

    def _renew_tally(
        self, state: State, rollout: Rollout, period: TargetPeriod, now: datetime
    ) -> Rollout:
        """Return `rollout` with a tally of 0 if that of an earlier period has expired."""
        if rollout.tally and rollout.tally.is_current(now, period.maintenance):
            return rollout
        end = self.settings.cycle.get_next_boundary(now, count_periods(state.demands.values()) or 1)
        return replace(rollout, tally=ChangeTally(end, period.maintenance))

    def _find_steps(
        self, state: State, rollout: Rollout, period: TargetPeriod, now: datetime
    ) -> StepOrder:
        settings = self.settings
        demands = [settings.cycle.copy_demand_at(demand, now) for demand in state.demands.values()]
        request = StepRequest(
            period, demands, rollout.pending, rollout.is_forced, settings.cost_metric
        )
        return self._finder.find_steps(state, request)


class FirstSteps(msgspec.Struct, frozen=True):
    plan: RolloutPlan
    previous: Rollout | None
    rollout: Rollout
    order: StepOrder


def start_rollout(transaction: Transaction, first: FirstSteps, is_dry_run: bool) -> Result:
    """Store the plan, and make its first step. Return the result of `apply_plan`."""
    order = first.order
    transaction.cause = "apply_plan was called"
    result: Result = _count_changes(transaction, order.steps)
    result["steps"] = [
        [{"demand": demand_id, "segments": list(step[demand_id])} for demand_id in step]
        for step in order.steps
    ]
    is_stepwise = transaction.snapshot.settings.tracks_installation and not is_dry_run
    steps = _select_steps(order, is_stepwise)
    rollout = _copy_after_steps(first.rollout, order, len(steps), windows.get_utc_time())
    records.replace_periods(transaction.records, first.plan.periods)
    _commit_steps(transaction, rollout, steps)
    if rollout.blocked_demands:
        result["blocked"] = list(rollout.blocked_demands)
    if warnings := list(_iter_warnings(order, rollout.is_forced)):
        result["warnings"] = warnings
    return result


def cancel_rollout(transaction: Transaction) -> Result:
    """Drop the remaining steps and periods. The policies stay, as do the unconfirmed changes."""
    rollout = records.get_rollout(transaction.records)
    if rollout is None or rollout.state in (RolloutState.COMPLETE, RolloutState.CANCELLED):
        raise NmmcpError("no applied plan has steps or periods left", ErrorCode.CONFLICT)
    transaction.cause = "cancel_plan was called"
    cancelled = replace(
        rollout, state=RolloutState.CANCELLED, remaining_step_count=0, blocked_demands=()
    )
    records.replace_periods(transaction.records, ())
    records.put_rollout(transaction.records, cancelled)
    return {}


def is_in_flight(state: State) -> bool:
    rollout = records.get_rollout(state.records)
    return rollout is not None and rollout.state in _IN_FLIGHT_STATES


def is_changing_policies(state: State) -> bool:
    """Return whether a step awaits its head-ends in time, or a period is about to be applied."""
    if (rollout := records.get_rollout(state.records)) is None:
        return False
    is_due = rollout.find_due_period(windows.get_utc_time()) > rollout.period_index
    is_idle = rollout.state in (RolloutState.WAITING, RolloutState.BLOCKED)
    return rollout.state is RolloutState.APPLYING or (is_idle and is_due)


def describe_rollout(
    state: State, newest_window_starts: Mapping[str, datetime]
) -> dict[str, Any] | None:
    """Return `plan.rollout` of `status`. `newest_window_starts` are the newest plan's."""
    if (rollout := records.get_rollout(state.records)) is None:
        return None
    is_cancelled = rollout.state is RolloutState.CANCELLED
    unconfirmed = records.list_unconfirmed(state, rollout.pending)
    next_start = None if is_cancelled else rollout.next_start
    unplanned = [
        name
        for name, start in newest_window_starts.items()
        if rollout.window_starts.get(name) != start
    ]
    return {
        "version": rollout.plan_version,
        "state": rollout.state.value,
        "period": rollout.period_index,
        "period_count": len(rollout.period_starts),
        "next_start": next_start and format_time(next_start),
        "step": rollout.sent_step_count,
        "step_count": rollout.sent_step_count + rollout.remaining_step_count,
        "unconfirmed": [*dict.fromkeys(change.policy_name for change in unconfirmed)][
            :_MAX_NAMES_IN_STATUS
        ],
        "blocked": list(rollout.blocked_demands[:_MAX_NAMES_IN_STATUS]),
        "unplanned_maintenance": unplanned[:_MAX_NAMES_IN_STATUS],
    }


def _select_steps(order: StepOrder, is_stepwise: bool) -> Sequence[Step]:
    """Without head-ends to wait for, all the steps make one version."""
    return order.steps[:1] if is_stepwise else order.steps


def _copy_after_steps(
    rollout: Rollout, order: StepOrder, step_count: int, now: datetime
) -> Rollout:
    blocked = (*order.invalid, *(() if rollout.is_forced else order.overloading))
    rollout = replace(
        rollout,
        sent_step_count=rollout.sent_step_count + step_count,
        remaining_step_count=len(order.steps) - step_count,
        sent_at=now if step_count else rollout.sent_at,
        blocked_demands=blocked,
    )
    is_applying = step_count or rollout.pending
    return replace(
        rollout, state=RolloutState.APPLYING if is_applying else _get_idle_state(rollout)
    )


def _get_idle_state(rollout: Rollout) -> RolloutState:
    if rollout.blocked_demands:
        return RolloutState.BLOCKED
    return RolloutState.WAITING if rollout.next_start else RolloutState.COMPLETE


def _commit_steps(transaction: Transaction, rollout: Rollout, steps: Sequence[Step]) -> None:
    if steps:
        if tally := rollout.tally:
            change_count = tally.change_count + records.count_segment_changes(transaction, steps)
            rollout = replace(rollout, tally=replace(tally, change_count=change_count))
        pending = (*rollout.pending, *records.apply_steps(transaction, steps))
        state = rollout.state if pending else _get_idle_state(rollout)
        rollout = replace(rollout, pending=pending, state=state)
    records.put_rollout(transaction.records, rollout)


def _has_overdue_drain(state: State, now: datetime) -> bool:
    """The period after a window may use its links, so the window's drain must end first."""
    return any(window.has_ended(now) for window in WINDOWS.get_all(state.records).values())


def _is_rejected(state: State, change: PendingChange) -> bool:
    policy = state.policies.get(change.policy_name)
    return policy is not None and policy.primary.install_state is InstallState.REJECTED


def _is_obsolete(state: State, rollout: Rollout, period: TargetPeriod) -> bool:
    """Return whether `period` exists only for maintenance that was cancelled or moved."""
    for name in period.maintenance:
        window = WINDOWS.get(state.records, name)
        if window and window.start == rollout.window_starts.get(name):
            return False
    has_demand_periods = any(demand.period_bandwidths for demand in state.demands.values())
    return bool(period.maintenance) and not has_demand_periods


def _describe_step(rollout: Rollout, period: TargetPeriod | None) -> str:
    cause = (
        f"step {rollout.sent_step_count} of period {rollout.period_index} "
        f"of the plan for version {rollout.plan_version}"
    )
    if period and period.maintenance:
        cause += f", for maintenance {', '.join(period.maintenance[:_MAX_NAMES_IN_STATUS])}"
    return cause


def _count_changes(transaction: Transaction, steps: Sequence[Step]) -> dict[str, int]:
    groups = records.group_plan_policies(transaction.policies)
    changes = records.merge_steps(steps)
    counts = Counter({"kept": 0, "resized": 0, "added": 0, "removed": 0})
    counts["kept"] = sum(len(group) for key, group in groups.items() if key not in changes)
    for demand_id, segments in changes.items():
        old_count = len(groups.get(demand_id, ()))
        if segments:
            counts["changed" if old_count else "added"] += 1
        counts["removed"] += max(0, old_count - bool(segments))
    return dict(counts)


def _iter_warnings(order: StepOrder, is_forced: bool) -> Iterator[str]:
    yield from format_warning(
        "to avoid an overload, these demands follow the IGP between two steps", order.detoured
    )
    if order.unplanned_peak:
        yield f"the plan now loads a link to {order.unplanned_peak:.1%}"
    yield from format_warning(
        "the last step may overload a link until it is installed; its demands"
        if is_forced
        else "no safe step was found for these demands, so they move only with force",
        order.overloading,
    )
