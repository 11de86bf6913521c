"""Describes the effect, or the predicted effect, of a policy file on the policies."""

from collections.abc import Callable, Collection, Iterable

from nmmcp.api.results import PoliciesReloaded
from nmmcp.engine.budget import Budget
from nmmcp.policies.lookup import explain_missing_path, get_condition
from nmmcp.ted import declared
from nmmcp.ted.database import Ted
from nmmcp.ted.declared import DeclaredPolicy, Difference
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction
from nmmcp.ted.writes import Result, Write, simulate_write

_REASON_SECONDS = 10.0


def preview_policies(
    state: State, policies: Collection[DeclaredPolicy], locate: Callable[[str], str]
) -> PoliciesReloaded:
    """Apply `policies` to a copy of `state`, and return the outcome."""
    difference = declared.compute_difference(state, policies, locate)

    def apply(transaction: Transaction) -> Result:
        declared.apply_difference(transaction, difference, locate)
        return {}

    copy = Ted(state)
    simulate_write(copy, Write(apply, previews_outcome=False))
    outcome = describe_outcome(state, copy.state, difference, [policy.name for policy in policies])
    outcome["version"] = state.snapshot.version
    return outcome


def describe_outcome(
    before: State, after: State, difference: Difference, declared_names: Iterable[str]
) -> PoliciesReloaded:
    """Report on the declared policies, and on any other whose paths the change affected."""
    moved = []
    affected_names = set(declared_names)
    for name, policy in after.policies.items():
        previous = before.policies.get(name)
        if previous is None or previous is policy:
            continue
        if get_condition(previous) != get_condition(policy):
            affected_names.add(name)
        if policy.links is not None and policy.links != previous.links:
            moved.append(name)
    affected = [after.policies[name] for name in sorted(affected_names) if name in after.policies]
    decided = [policy for policy in affected if not policy.pending]
    down = [policy for policy in decided if policy.links is None]
    degraded = [policy for policy in decided if policy.links is not None and policy.violations]
    budget = Budget(_REASON_SECONDS)
    reasons = {
        policy.name: explain_missing_path(after, policy, budget)
        for policy in (*down, *degraded)
        if budget.get_remaining_seconds() > 0
    }
    return {
        "version": after.snapshot.version,
        "added": sorted(policy.name for policy in difference.added),
        "changed": sorted(policy.name for policy in difference.changed),
        "released": sorted(difference.released),
        "moved": sorted(moved),
        "down": [policy.name for policy in down],
        "degraded": [policy.name for policy in degraded],
        "searching": [policy.name for policy in affected if policy.pending],
        "unprotected": [
            policy.name for policy in decided if get_condition(policy) == "unprotected"
        ],
        "reasons": {name: reason for name, reason in reasons.items() if reason},
    }
