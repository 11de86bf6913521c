"""The stored state of a rollout: an applied SR plan, whose periods are installed step by step.

Only the targets and the step in flight are stored. The next step is derived from the policies in
place, so a restarted daemon or a new leader continues where the last one stopped.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from enum import StrEnum

import msgspec

from nmmcp.api.plans import PLANNED_SEGMENTS_KEY, PolicySegment, parse_planned_demand_id
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.policies.model import InstallState, Policy, UndelegatedLsp
from nmmcp.policies.retention import get_released_load_name
from nmmcp.ted.maintenance.windows import ZonedTime
from nmmcp.ted.planned import PLAN, build_sr_policy, iter_new_names
from nmmcp.ted.records import Records, RecordsDraft, RecordTable
from nmmcp.ted.state import State
from nmmcp.ted.tactical import iter_path_segments
from nmmcp.ted.transaction import Transaction

type SegmentList = Sequence[PolicySegment]
type Step = Mapping[str, SegmentList]
"""New segment lists by demand id. An empty list releases the demand's policy."""


class RolloutState(StrEnum):
    APPLYING = "applying"
    """A step awaits its head-ends."""
    STALLED = "stalled"
    """A head-end has rejected the step, or not confirmed it within the timeout."""
    BLOCKED = "blocked"
    """The period's remaining changes are invalid, or would overload a link."""
    WAITING = "waiting"
    """The period is installed, and the next is not yet due."""
    COMPLETE = "complete"
    CANCELLED = "cancelled"


class TargetPeriod(msgspec.Struct, frozen=True):
    start: ZonedTime
    segments_by_demand: dict[str, list[PolicySegment]]
    max_utilisation: float
    """The peak that the plan predicts."""
    maintenance: tuple[str, ...] = ()


class PendingChange(msgspec.Struct, frozen=True):
    policy_name: str
    previous_segments: list[PolicySegment]
    """What the head-end uses until it confirms the change. Empty for the IGP."""


class ChangeTally(msgspec.Struct, frozen=True):
    """The segments that all plans have added or removed in one period."""

    end: ZonedTime
    """The next boundary of the demand cycle. A change of `maintenance` ends the period earlier."""
    maintenance: tuple[str, ...]
    change_count: int = 0

    def is_current(self, now: datetime, maintenance: Iterable[str]) -> bool:
        return now < self.end and set(maintenance) == set(self.maintenance)


class Rollout(msgspec.Struct, frozen=True, kw_only=True):
    plan_version: int
    period_starts: tuple[ZonedTime, ...]
    window_starts: dict[str, ZonedTime]
    """The start of each maintenance window that the plan allows for, by name."""
    state: RolloutState = RolloutState.APPLYING
    period_index: int = 0
    is_forced: bool = False
    """Whether this period's changes are made even if they overload a link."""
    sent_step_count: int = 0
    remaining_step_count: int = 0
    sent_at: ZonedTime
    pending: tuple[PendingChange, ...] = ()
    blocked_demands: tuple[str, ...] = ()
    tally: ChangeTally | None = None
    """It passes from one rollout to the next, so that they share a period's change budget."""

    def find_due_period(self, now: datetime) -> int:
        """Return the index of the last period that has begun. It never moves backwards."""
        return max(self.period_index, sum(start <= now for start in self.period_starts) - 1)

    @property
    def next_start(self) -> datetime | None:
        later_starts = self.period_starts[self.period_index + 1 :]
        return later_starts[0] if later_starts else None


PERIODS = RecordTable("rollout_periods", TargetPeriod)
"""By period index."""
_ROLLOUTS = RecordTable("rollout", Rollout)
_KEY = "current"


def has_rollout(records: Records) -> bool:
    return bool(_ROLLOUTS.get_rows(records))


def get_rollout(records: Records | RecordsDraft) -> Rollout | None:
    return _ROLLOUTS.get(records, _KEY)


def put_rollout(records: RecordsDraft, rollout: Rollout) -> None:
    if rollout != get_rollout(records):
        _ROLLOUTS.put(records, _KEY, rollout)


def replace_periods(records: RecordsDraft, periods: Sequence[TargetPeriod]) -> None:
    rows = {str(index): msgspec.to_builtins(period) for index, period in enumerate(periods)}
    records.replace_table(PERIODS.name, rows)


def delete_rollout(records: RecordsDraft) -> None:
    if get_rollout(records):
        _ROLLOUTS.delete(records, _KEY)
        replace_periods(records, ())


def group_plan_policies(policies: Mapping[str, Policy]) -> dict[str, list[Policy]]:
    """Return the applied plan's policies by demand id."""
    groups: dict[str, list[Policy]] = {}
    for policy in policies.values():
        if policy.origin == PLAN:
            groups.setdefault(parse_planned_demand_id(policy.name), []).append(policy)
    return groups


def get_planned_segments(policies: Sequence[Policy]) -> SegmentList | None:
    """Return the list of a demand's `policies`, or None unless there is one planned SR policy."""
    return policies[0].request.get(PLANNED_SEGMENTS_KEY) if len(policies) == 1 else None


def get_forwarding_segments(policy: Policy) -> list[PolicySegment]:
    """Return the intended list, which differs from the planned one while that is invalid."""
    path = policy.primary.intended
    return [] if path is None else list(iter_path_segments(path))


def merge_steps(steps: Iterable[Step]) -> Step:
    """Of a demand's changes in several steps, the last one counts."""
    return {demand_id: step[demand_id] for step in steps for demand_id in step}


def count_segment_changes(transaction: Transaction, steps: Iterable[Step]) -> int:
    """Return the number of segments that `steps` would add or remove, as the planner counts."""
    policies_by_demand = group_plan_policies(transaction.policies)
    network = transaction.snapshot.network
    change_count = 0
    for demand_id, new in merge_steps(steps).items():
        if demand := transaction.demands.get(demand_id):
            old = get_planned_segments(policies_by_demand.get(demand_id, ())) or ()
            change_count += len(
                _build_segment_set(network, demand, old) ^ _build_segment_set(network, demand, new)
            )
    return change_count


def _build_segment_set(
    network: Network, demand: Demand, segments: SegmentList
) -> set[str | tuple[str | None, str | None]]:
    """Return a link id per adjacency segment, and a start and end node per node segment."""
    keys: set[str | tuple[str | None, str | None]] = set()
    start = network.find(demand.src)
    for segment in segments or [{"node": demand.dst or ""}]:
        if "link" in segment:
            link = network.links.get(segment["link"])
            keys.add(segment["link"])
            start = link.dst if link else None
        else:
            end = network.find(segment["node"])
            keys.add((start, end))
            start = end
    return keys


def apply_steps(transaction: Transaction, steps: Iterable[Step]) -> list[PendingChange]:
    """Make the changes of `steps`, and return those that head-ends have to confirm."""
    policies_by_demand = group_plan_policies(transaction.policies)
    pending = []
    for demand_id, segments in merge_steps(steps).items():
        old_policies = policies_by_demand.get(demand_id, [])
        # A policy with bandwidth is an LSP of another method, with another setup type.
        is_reusable = segments and old_policies and not old_policies[0].bandwidth
        reused = old_policies[0] if is_reusable else None
        for policy in old_policies:
            pending.append(PendingChange(policy.name, get_forwarding_segments(policy)))
            if policy is not reused:
                transaction.remove(policy.name)
        if segments:
            new_names = iter_new_names(transaction, demand_id, {old.name for old in old_policies})
            name = reused.name if reused else next(new_names)
            demand = transaction.demands[demand_id]
            transaction.put(build_sr_policy(transaction, demand, segments, name, reused))
            pending += [] if reused else [PendingChange(name, [])]
    return pending if transaction.snapshot.settings.tracks_installation else []


def list_unconfirmed(state: State, changes: Iterable[PendingChange]) -> list[PendingChange]:
    if not state.snapshot.settings.tracks_installation:
        return []
    return [change for change in changes if not _is_confirmed(state, change.policy_name)]


def _is_confirmed(state: State, policy_name: str) -> bool:
    if (policy := state.policies.get(policy_name)) is None:
        return get_released_load_name(policy_name) not in state.loads
    if policy.primary.intended is None and not policy.pending:  # A failure has left it no path.
        return policy.primary.installed is None
    return policy.primary.install_state is InstallState.INSTALLED


def mark_pending_removals(transaction: Transaction) -> None:
    """At a start: await the unconfirmed removals again, since released loads are not stored."""
    rollout = get_rollout(transaction.records)
    if rollout is None or not transaction.snapshot.settings.tracks_installation:
        return
    for change in rollout.pending:
        load_name = get_released_load_name(change.policy_name)
        if change.policy_name not in transaction.policies and load_name not in transaction.loads:
            transaction.set_loads({load_name: UndelegatedLsp((), 0.0)})
