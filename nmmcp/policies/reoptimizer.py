"""Decides when a policy moves to a better path: the hold-down, damping and the rate limit."""

from collections.abc import Callable, Sequence
from math import inf
from threading import Lock
from time import monotonic, time
from typing import TYPE_CHECKING, NamedTuple

from nmmcp.engine.budget import Budget
from nmmcp.policies.causes import describe_changes, describe_metric_change
from nmmcp.policies.cost_bounds import CostBounds, Gains
from nmmcp.policies.impact import Impact
from nmmcp.policies.ledger import Ledger
from nmmcp.policies.model import Policy
from nmmcp.policies.reoptimization import (
    MAX_ROUNDS,
    find_better_paths,
    list_candidates,
    list_holders,
    may_change_any_cost,
    move_policies,
)

if TYPE_CHECKING:
    from nmmcp.ted.database import Ted
    from nmmcp.ted.state import Delta

_MAX_DOUBLINGS = 5
_DAMPING_HOLD_DOWNS = 128  # A move that was undone stops counting after this many hold-downs.
_BLOCKED_RETRY_SECONDS = 600.0
_KINDS_WITHOUT_MOVE = ("segments", "degraded", "updated")


class Pacing(NamedTuple):
    after: float = 30.0
    """The hold-down: the seconds for which a better path must last."""
    margin: float = 0.05
    """The fraction by which it must be better."""
    rate: float = 200.0
    """The maximum number of moves per second."""


class _HoldDown(NamedTuple):
    start: float
    end: float


class _LinkChange(NamedTuple):
    version: int
    description: str = ""
    metric: str = ""
    """If set, only values of metrics changed, and the description is formatted on demand."""


class Reoptimizer:
    """A write only marks the policies that it may affect. One thread then calls `run_due_moves`."""

    def __init__(self, ted: Ted, pacing: Pacing, clock: Callable[[], float] = monotonic) -> None:
        self.pacing = pacing
        self._ted = ted
        self._clock = clock
        self._lock = Lock()
        self._movable: set[str] = set()
        self._with_lower_bounds: set[str] = set()  # Any link that gets worse may help these.
        self._marked: set[str] = set()
        self._gains = Gains(is_unbounded=True)
        self._bounds = CostBounds()
        self._are_blocked_marked = False
        self._link_up_times: dict[str, float] = {}
        self._last_link_changes: dict[str, _LinkChange] = {}
        self._blocked: set[str] = set()  # Other policies occupy their better paths.
        self._blocked_check_time = 0.0
        self._hold_downs: dict[str, _HoldDown] = {}
        self._tokens = inf  # A token bucket limits the rate of moves.
        self._refill_time = 0.0
        for policy in ted.state.policies.values():
            self._track_policy(policy.name, policy)
        ted.subscribe(self._handle_change)

    def run_due_moves(self, budget: Budget) -> float | None:
        """Make the moves that are due. Return the seconds until the next call is due, if any is."""
        self._update_hold_downs(budget)
        now, rate = self._clock(), self.pacing.rate
        self._tokens = min(max(rate, 1), self._tokens + rate * (now - self._refill_time))
        self._refill_time = now
        due = sorted(
            (timer.end, name) for name, timer in self._hold_downs.items() if timer.end <= now
        )
        names = [name for _, name in due[: int(max(0, min(len(due), self._tokens)))]]
        events = move_policies(self._ted, names, self.pacing.margin, self._approve_move)
        self._tokens -= sum(event.kind == "reoptimized" for event in events)
        for name in names:
            del self._hold_downs[name]
        with self._lock:
            self._marked.update(names)
        if names:
            return 0.0
        due_times = [timer.end for timer in self._hold_downs.values()]
        if self._blocked:
            due_times.append(self._blocked_check_time + _BLOCKED_RETRY_SECONDS)
        return max(min(due_times) - now, (1 - self._tokens) / rate, 0) if due_times else None

    def run_until_stable(self, budget: Budget) -> None:
        """Make the moves that are due, and those that they make possible."""
        for _ in range(MAX_ROUNDS if self._movable else 0):
            seconds = self.run_due_moves(budget)
            self._ted.drain_queue()
            if seconds != 0:
                return

    def _track_policy(self, name: str, policy: Policy | None) -> None:
        self._movable.discard(name)
        self._with_lower_bounds.discard(name)
        if policy and policy.is_reoptimized:
            self._movable.add(name)
        if policy and "at_least" in policy.request:
            self._with_lower_bounds.add(name)

    def _handle_change(self, delta: Delta) -> None:
        with self._lock:
            for name in delta.policies:
                self._track_policy(name, delta.after.policies.get(name))
            if not self._movable:
                self._gains.is_unbounded = True  # No change is tracked, so every bound expires.
                return
            self._marked.update(delta.policies, self._with_lower_bounds if delta.links else ())
            self._marked.update(list_holders(delta))
            is_local_gain = False
            if may_change_any_cost(delta):
                self._gains.is_unbounded = True
            elif (delta.nodes or delta.links) and (impact := Impact.from_delta(delta)).may_shorten:
                self._gains.add_delta(delta)
                # Any new path or list then has one of the gains' pivots.
                is_local_gain = not (delta.policies or delta.loaded_links) and bool(
                    impact.stub_links
                )
            only_adds = delta.events and all(event.kind == "created" for event in delta.events)
            if not (only_adds or is_local_gain) or delta.before.loads is not delta.after.loads:
                self._are_blocked_marked = True
            self._record_link_changes(delta)

    def _record_link_changes(self, delta: Delta) -> None:
        before, after = delta.before.snapshot.network, delta.after.snapshot.network
        if delta.replaces_network or len(self._last_link_changes) > 2 * len(after.links):
            self._last_link_changes = {}
            self._link_up_times = {
                link: up_time
                for link, up_time in self._link_up_times.items()
                if link in after.links
            }
        for link_id in after.links if delta.replaces_network else delta.structural_links:
            old, new = before.get_up_link(link_id), after.get_up_link(link_id)
            if new and not new.drained and (not old or old.drained):
                self._link_up_times[link_id] = self._clock()
            ends = (new.src, new.dst) if new else ()
            if description := describe_changes(before, after, ends, [link_id]):
                version = delta.after.snapshot.version
                self._last_link_changes[link_id] = _LinkChange(version, description)
        for metric, column in reversed([*delta.metric_changes.columns.items()]):
            change = _LinkChange(delta.after.snapshot.version, metric=metric)
            self._last_link_changes.update(dict.fromkeys(column.link_ids, change))

    def _update_hold_downs(self, budget: Budget) -> None:
        """Search for better paths for the marked policies, and start or cancel their hold-downs."""
        with self._lock:
            state, now = self._ted.state, self._clock()
            names = self._marked
            gains = self._gains
            if self._are_blocked_marked or now >= self._blocked_check_time + _BLOCKED_RETRY_SECONDS:
                names = names.union(self._blocked, self._hold_downs)
                self._blocked_check_time = now
            movable = set(self._movable) if gains else names & self._movable
            self._marked = set()
            self._gains = Gains()
            self._are_blocked_marked = False
        margin = self.pacing.margin
        if gains:
            unaffected_names = self._bounds.apply_gains(state.snapshot, gains, margin)
            names = names.union(movable.difference(unaffected_names), self._hold_downs)
            movable &= names
        for name in names - movable:
            self._bounds.discard(name)
        running = {name: self._hold_downs.pop(name) for name in names & self._hold_downs.keys()}
        self._blocked -= names
        ledger = Ledger(state)
        for name in list_candidates(state, movable, margin, budget, self._bounds):
            if moved := find_better_paths(ledger, name, margin, budget):
                start = running[name].start if name in running else now
                end = max(start, self._get_last_up_time(moved)) + self._get_hold_down_seconds(moved)
                self._hold_downs[name] = _HoldDown(start, end)
            else:
                self._blocked.add(name)

    def _get_hold_down_seconds(self, moved: Sequence[Policy]) -> float:
        """The hold-down doubles for each recent move to a better path that did not last."""
        oldest_time = time() - self.pacing.after * _DAMPING_HOLD_DOWNS
        undone_count = 0
        for policy in moved:
            moves = [
                event
                for event in self._ted.state.histories.get(policy.name, ())
                if event.time > oldest_time and event.kind not in _KINDS_WITHOUT_MOVE
            ]
            undone_count = max(undone_count, sum(move.kind == "reoptimized" for move in moves[:-1]))
        return self.pacing.after * 2.0 ** min(undone_count, _MAX_DOUBLINGS)

    def _get_last_up_time(self, moved: Sequence[Policy]) -> float:
        """Return when the last of the links on the new paths became usable."""
        links = (link for policy in moved for link in policy.intended_links)
        return max((self._link_up_times.get(link, -inf) for link in links), default=-inf)

    def _approve_move(self, moved: Sequence[Policy]) -> str | None:
        if self._get_last_up_time(moved) + self._get_hold_down_seconds(moved) > self._clock():
            return None
        state = self._ted.state
        old_links = {
            link for policy in moved for link in state.policies[policy.name].intended_links
        }
        new_links = {link for policy in moved for link in policy.intended_links}
        link_changes = self._last_link_changes
        changed_links = sorted(link for link in old_links ^ new_links if link in link_changes)
        histories = filter(None, (state.histories.get(policy.name) for policy in moved))
        last_event_version = min((history[-1].version for history in histories), default=0)
        if changed_links:
            link = max(changed_links, key=link_changes.__getitem__)
            change = link_changes[link]
            if change.version > last_event_version:
                description = change.description or describe_metric_change(link, change.metric)
                return f"a better path appeared after {description}"
        return f"a better path appeared over link {min(new_links - old_links or new_links)}"
