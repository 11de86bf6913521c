"""Orders the updates to routers, so that installed and in-flight paths never overfill a link.

Intended paths fit together, but a pre-empted or moved policy occupies its old links until its
head-end confirms the move. Until then it blocks the policies that are to take its bandwidth.
"""

from collections.abc import Collection, Iterable, Mapping

from nmmcp.policies.impact import get_residual_bandwidth
from nmmcp.policies.ledger import Ledger
from nmmcp.policies.model import InstallState, Policy, PolicyPath


def get_occupied_paths(policy: Policy) -> list[PolicyPath]:
    """Return the paths that the head-end has installed or may be about to install."""
    return [
        path
        for candidate_path in (policy.primary, policy.standby)
        for path in (candidate_path.installed, *candidate_path.in_flight)
        if path is not None
    ]


def has_capacity_to_send(ledger: Ledger, policy: Policy, path: PolicyPath) -> bool:
    """Return whether the intended `path` fits beside what all other LSPs occupy."""
    return not _list_full_links(ledger, policy, path)


def choose_withdrawals(ledger: Ledger, blocked_names: Iterable[str]) -> set[str]:
    """Return the policies that must give up their installed paths to end every deadlock.

    Only the policies that those in `blocked_names` wait for, directly or not, are considered.
    """
    blockers: dict[str, set[str]] = {}
    unvisited = list(blocked_names)
    while unvisited:
        if (name := unvisited.pop()) not in blockers:
            blockers[name] = _find_blockers(ledger, name)
            unvisited += blockers[name]
    # A policy that is not blocked will leave its old links, which may unblock others.
    while len(blocked := {name for name in blockers if blockers[name]}) < len(blockers):
        blockers = {name: _find_blockers(ledger, name, blocked) for name in blocked}
    withdrawals = set()
    policies = [ledger.policies[name] for name in blockers]
    for policy in sorted(policies, key=lambda policy: policy.rank, reverse=True):
        install_states = policy.primary.install_state, policy.standby.install_state
        if InstallState.PENDING in install_states and _is_on_cycle(blockers, policy.name):
            withdrawals.add(policy.name)
            del blockers[policy.name]
    return withdrawals


def _get_bandwidth_on(link: str, paths: Iterable[PolicyPath | None]) -> float:
    return max((path.bandwidth for path in paths if path and link in path.links), default=0.0)


def _get_occupied_bandwidth(policy: Policy, link: str) -> float:
    return _get_bandwidth_on(link, get_occupied_paths(policy))


def _get_intended_bandwidth(policy: Policy, link: str) -> float:
    return _get_bandwidth_on(link, (policy.primary.intended, policy.standby.intended))


def _list_full_links(
    ledger: Ledger, policy: Policy, path: PolicyPath, stationary: Collection[str] | None = None
) -> list[str]:
    """Return the links that `path` would overfill.

    With `stationary`, all other policies are taken to have left the links that they do not intend.
    """
    if not path.bandwidth:
        return []
    snapshot = ledger.snapshot
    # The ledger's totals cover intended and occupied paths, so they are an upper bound.
    tight_links = [
        link
        for link in path.links
        if get_residual_bandwidth(snapshot, link) < 0
        and _get_occupied_bandwidth(policy, link) < path.bandwidth
    ]
    if not tight_links:
        return []
    totals = {}
    for link in snapshot.expand_to_lans(tight_links):
        total = snapshot.loads.item(snapshot.link_numbers[link])
        for holder in map(ledger.policies.__getitem__, ledger.holders[link]):
            occupied = _get_occupied_bandwidth(holder, link)
            intended = _get_intended_bandwidth(holder, link)
            total -= max(occupied, intended)
            if holder.name == policy.name:
                total += max(occupied, _get_bandwidth_on(link, [path]))
            elif stationary is None or holder.name in stationary:
                total += occupied
            else:
                total += min(occupied, intended)
        totals[link] = max(total, 0.0)
    after_update = snapshot.copy_with_reserved_bandwidth(totals)
    return [link for link in tight_links if get_residual_bandwidth(after_update, link) < 0]


def _find_blockers(
    ledger: Ledger, name: str, stationary: Collection[str] | None = None
) -> set[str]:
    """Return the policies that must leave a link before the policy `name` can be sent."""
    policy = ledger.policies[name]
    paths = filter(None, (policy.primary.intended, policy.standby.intended))
    full_links = [
        link for path in paths for link in _list_full_links(ledger, policy, path, stationary)
    ]
    return {
        holder.name
        for link in ledger.snapshot.expand_to_lans(full_links)
        for holder in map(ledger.policies.__getitem__, ledger.holders[link])
        if holder.name != name
        and (stationary is None or holder.name in stationary)
        and _get_occupied_bandwidth(holder, link) > _get_intended_bandwidth(holder, link)
    }


def _is_on_cycle(edges: Mapping[str, set[str]], start: str) -> bool:
    visited: set[str] = set()
    unvisited = list(edges[start])
    while unvisited and start not in visited:
        if (name := unvisited.pop()) not in visited:
            visited.add(name)
            unvisited += edges.get(name, ())
    return start in visited
