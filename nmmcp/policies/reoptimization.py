"""Moves policies to better paths, make-before-break."""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from math import inf
from time import sleep
from typing import TYPE_CHECKING

from msgspec.structs import replace

from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError, format_value
from nmmcp.policies.cost_bounds import CostBounds
from nmmcp.policies.events import PathEvent
from nmmcp.policies.impact import Impact, get_residual_bandwidth
from nmmcp.policies.ledger import Cause, Ledger
from nmmcp.policies.model import Links, Policy
from nmmcp.policies.placer import Placer, count_avoidable_elements, may_improve
from nmmcp.policies.rerouting import SEARCH_SECONDS
from nmmcp.policies.table import PolicyTable

if TYPE_CHECKING:
    from nmmcp.ted.database import Ted
    from nmmcp.ted.state import Delta

MAX_ROUNDS = 8
"""One move may free the bandwidth for another, so moves are tried in rounds."""

# The write lock is released between versions.
_MOVES_PER_VERSION = 200
_SECONDS_PER_VERSION = 0.05
_PAUSE_SECONDS = 0.001

type MoveApprover = Callable[[Sequence[Policy]], str | None]
"""Takes policies on their new paths. Returns the cause of the move, or None to postpone it."""


def reoptimize(ted: Ted, name: str | None) -> list[PathEvent]:
    """Move the policy `name`, or with None all movable policies, at once and for any gain."""
    if name is None:
        names = [policy.name for policy in ted.state.policies.values() if policy.is_movable]
    else:
        policy = ted.state.get_policy(name)
        if policy.is_tree:
            raise NmmcpError(f"{format_value(name)} is a tree, and only paths are re-optimised")
        if "maximize" in policy.request:
            raise NmmcpError(
                f"{format_value(name)} has maximize, so it moves only when its path breaks"
            )
        names = [name]
    events: list[PathEvent] = []
    for _ in range(MAX_ROUNDS):
        names = list_candidates(ted.state, names, 0, Budget(), is_requested=True)
        round_events = move_policies(
            ted, names, 0, lambda _: "reoptimize was called", is_requested=True
        )
        ted.drain_queue()
        events += round_events
        if not round_events:
            break
    return events


def predict_later_moves(copy: Ted, delta: Delta, margin: float) -> list[PathEvent]:
    """Make on `copy` the moves that `delta` would cause once the hold-down has passed."""
    policies = copy.state.policies
    has_new_routes = delta.loaded_links and Impact.from_delta(delta).has_igp_change
    if has_new_routes or may_improve_any_path(delta):
        affected = set(policies)
    else:
        affected = list_holders(delta).union(
            _list_unblocked(delta.before, copy.state, delta.structural_links)
        )
    affected.update(name for name in policies if "at_least" in policies[name].request)
    movable = [name for name in affected if name in policies and policies[name].is_reoptimized]
    names = [
        name
        for name in list_candidates(copy.state, movable, margin, Budget())
        # A policy that had a better path before the change would move anyway.
        if not find_better_paths(Ledger(delta.before), name, margin, Budget())
    ]
    return move_policies(copy, names, margin, lambda _: "a better path would appear")


def _list_unblocked(before: PolicyTable, after: PolicyTable, links: Iterable[str]) -> list[str]:
    """Return the policies that have changed, or that others' changes may have made room for.

    The networks may differ in the capacities of `links`.
    """
    changed_links = {link for link, _ in before.held.items() ^ after.held.items()}.union(links)
    residuals = (
        (
            get_residual_bandwidth(before.snapshot, link),
            get_residual_bandwidth(after.snapshot, link),
        )
        for link in before.snapshot.expand_to_lans(changed_links)
    )
    least_residual = min((old for old, new in residuals if old < new), default=inf)
    return [
        name
        for name, policy in after.policies.items()
        if policy.bandwidth > least_residual
        or policy.attributes.group
        or policy is not before.policies.get(name)
    ]


def may_improve_any_path(delta: Delta) -> bool:
    """Return whether `delta` may give a better path to a policy whose links it did not change."""
    return may_change_any_cost(delta) or Impact.from_delta(delta).may_shorten


def may_change_any_cost(delta: Delta) -> bool:
    """Return whether `delta` may change the cost of a path that has none of its nodes or links."""
    before, after = delta.before.snapshot, delta.after.snapshot
    return (
        delta.replaces_network
        or before.metrics != after.metrics
        # The default objective depends on this.
        or before.missing_metric_counts.keys() != after.missing_metric_counts.keys()
    )


def list_holders(delta: Delta) -> set[str]:
    """Return the policies on the links that `delta` has changed."""
    return delta.after.holders.find_names(delta.links)


def list_candidates(
    table: PolicyTable,
    names: Iterable[str],
    margin: float,
    budget: Budget,
    bounds: CostBounds | None = None,
    is_requested: bool = False,
) -> list[str]:
    """Return those of `names` that a quick search does not rule out, ordered by rank."""
    bounds = bounds or CostBounds()
    candidates = []
    for policy in filter(None, map(table.policies.get, names)):
        with suppress(NmmcpError):
            snapshot = table.snapshot
            is_settled = not (policy.needs_path or policy.pending)
            if policy.has_avoidance and is_settled and count_avoidable_elements(snapshot, policy):
                bounds.discard(policy.name)
                candidates.append(policy)
            elif _can_move_for_cost(policy, is_requested) and may_improve(
                snapshot, policy, margin, budget.limit_to(SEARCH_SECONDS), bounds
            ):
                candidates.append(policy)
    return [policy.name for policy in sorted(candidates, key=lambda policy: policy.rank)]


def find_better_paths(
    ledger: Ledger, name: str, margin: float, budget: Budget, is_requested: bool = False
) -> list[Policy]:
    """Return the policy `name`, and any members of its group that move with it, on better paths.

    `is_requested` means that a client called `reoptimize`, so refused paths are tried again.
    """
    if policy := ledger.policies.get(name):
        if is_requested:
            policy = replace(policy, refused_paths=())
        with suppress(NmmcpError):
            placer = Placer(ledger, budget.limit_to(SEARCH_SECONDS))
            return placer.improve(
                policy, margin if _can_move_for_cost(policy, is_requested) else inf
            )
    return []


def _can_move_for_cost(policy: Policy, is_requested: bool) -> bool:
    """A policy that is re-optimised only for its avoidance ignores cheaper paths."""
    return is_requested or policy.is_movable or not policy.has_avoidance


def move_policies(
    ted: Ted,
    names: Collection[str],
    margin: float,
    approve: MoveApprover,
    is_requested: bool = False,
) -> list[PathEvent]:
    """Move `names` in order. Bandwidth that a move frees is available from the next version."""
    events: list[PathEvent] = []
    stack = list(names)[::-1]
    while stack:
        with ted.begin_transaction(if_changed=True) as transaction:
            transaction.cause = "a re-optimisation freed bandwidth"
            version_budget = Budget(_SECONDS_PER_VERSION)
            vacated: list[tuple[Links, float]] = []
            while stack and len(vacated) < _MOVES_PER_VERSION:
                name = stack.pop()
                moved = find_better_paths(transaction, name, margin, Budget(), is_requested)
                if moved and (cause := approve(moved)):
                    for new in moved:
                        old = transaction.policies[new.name]
                        transaction.put(new, Cause(cause, "reoptimized"))
                        links = tuple(set(old.intended_links).difference(new.intended_links))
                        transaction.add_bandwidth(links, old.bandwidth)
                        vacated.append((links, old.bandwidth))
                if version_budget.get_remaining_seconds() <= 0:
                    break
            for links, bandwidth in vacated:
                transaction.add_bandwidth(links, -bandwidth)
        events += transaction.events
        if stack:
            sleep(_PAUSE_SECONDS)  # The lock is not fair, so a waiting writer needs this pause.
    return events
