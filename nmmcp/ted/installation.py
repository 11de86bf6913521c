"""Records what head-ends have installed, and grants each update its bandwidth before it is sent.

A path becomes in flight in the transaction that grants it. So no other writer, on any member, can
give its bandwidth away between the decision to send it and the head-end's answer.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from enum import Enum, auto

from msgspec import Struct
from msgspec.structs import replace

from nmmcp.errors import UnsavedError
from nmmcp.policies.model import (
    CandidatePath,
    HeadEnd,
    InstallState,
    Policy,
    PolicyPath,
    PolicyState,
    Role,
)
from nmmcp.policies.retention import build_released_load, get_released_load_name
from nmmcp.policies.sequencing import choose_withdrawals, has_capacity_to_send
from nmmcp.ted.database import Ted
from nmmcp.ted.ownership import OWNERS, Authority
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction


class PathStatus(Struct, frozen=True):
    """The head-end's side of a `CandidatePath`."""

    install_state: InstallState | None = None
    installed: PolicyPath | None = None
    in_flight: tuple[PolicyPath, ...] = ()
    error: str | None = None
    """It is kept only with the install state REJECTED."""


class Installation(Struct, frozen=True):
    """What an adapter knows of one policy, which may have been released."""

    name: str
    statuses: Mapping[Role, PathStatus] | None
    """A missing role has nothing installed. None if the session is lost: the paths stay held."""
    head_end: HeadEnd | None = None
    """None leaves the policy's `head_end` as it is."""


class SendRequest(Struct, frozen=True):
    name: str
    role: Role
    path: PolicyPath | None
    """The intended path that the adapter has read. None for an empty route."""


class Grant(Enum):
    GRANTED = auto()
    DENIED = auto()
    """The path has no room yet, is no longer intended, or is another member's to send."""
    DEFERRED = auto()
    """The route is empty, but a queued search may yet find a path. Ask again soon."""
    DEADLOCK = auto()
    """The installed path must be withdrawn first."""


def record_installations(
    ted: Ted,
    authority: Authority,
    installations: Sequence[Installation],
    requests: Sequence[SendRequest],
) -> list[Grant]:
    """Apply `installations` in one transaction, and return a decision for each of `requests`."""
    grants: list[Grant] = []
    with suppress(UnsavedError), ted.begin_transaction(if_changed=True) as transaction:
        transaction.cause = "a router confirmed a change to its LSPs"
        transaction.must_apply = True
        for installation in installations:
            if authority.may_write(transaction.records, installation.name):
                authority.record_claim(transaction.records, installation.name)
                _apply_installation(transaction, installation)
        grants = _decide_requests(transaction, authority, requests)
    return grants


def needs_recording(state: State, authority: Authority, installation: Installation) -> bool:
    """Return whether `record_installations` would change anything for `installation`."""
    name = installation.name
    if not authority.may_write(state.records, name):
        return False
    if not authority.is_recorded(state.records, name):
        return True
    policy = state.policies.get(name)
    if policy is not None and _copy_with_installation(policy, installation) != policy:
        return True
    if installation.statuses is None:
        return False
    load = (
        None
        if policy
        else build_released_load(installation.name, _iter_paths(installation.statuses))
    )
    return load != state.loads.get(get_released_load_name(name))


def reset_installations(ted: Ted, member_id: str, live_members: Collection[str]) -> None:
    """At a start: no head-end has a session for the policies that no running daemon owns.

    With an adapter, their installed paths stay held. Without one, nothing would ever free them.
    """
    has_adapter = ted.state.snapshot.settings.tracks_installation
    owners = {owner.member_id for owner in OWNERS.get_all(ted.state.records).values()}
    authority = Authority(member_id, owners.difference(live_members))
    with suppress(UnsavedError), ted.begin_transaction(if_changed=True) as transaction:
        transaction.cause = "the daemon started"
        transaction.must_apply = True
        for name, policy in ted.state.policies.items():
            is_managed = policy.primary.install_state or policy.head_end
            if not is_managed or not authority.may_write(transaction.records, name):
                continue
            _apply_installation(transaction, Installation(name, None if has_adapter else {}))
            if not has_adapter:
                authority.record_claim(transaction.records, name)
                if policy.head_end:
                    transaction.store(replace(transaction.policies[name], head_end=None))
                    transaction.validate_paths([name])


def _apply_installation(transaction: Transaction, installation: Installation) -> None:
    policy = transaction.policies.get(installation.name)
    if installation.statuses is not None:
        load_name = get_released_load_name(installation.name)
        load = (
            None
            if policy
            else build_released_load(installation.name, _iter_paths(installation.statuses))
        )
        if load != transaction.loads.get(load_name):
            transaction.touches_loads = True
            transaction.set_load(load_name, load)
    if policy and (updated := _copy_with_installation(policy, installation)) != policy:
        transaction.store(updated)
        if updated.head_end != policy.head_end:
            transaction.validate_paths([policy.name])


def _iter_paths(statuses: Mapping[Role, PathStatus]) -> Iterable[PolicyPath]:
    for status in statuses.values():
        yield from filter(None, (status.installed, *status.in_flight))


def _copy_with_installation(policy: Policy, installation: Installation) -> Policy:
    def update(role: Role) -> CandidatePath:
        old = policy.get_candidate_path(role)
        if installation.statuses is None:
            install_state = old.install_state and InstallState.NO_SESSION
            return replace(old, install_state=install_state, install_error=None)
        status = installation.statuses.get(role) or PathStatus()
        install_state = status.install_state
        if install_state is InstallState.INSTALLED and status.installed != old.intended:
            install_state = InstallState.PENDING  # The intent has changed since it was read.
        error = status.error if install_state is InstallState.REJECTED else None
        return CandidatePath(old.intended, status.installed, status.in_flight, install_state, error)

    return replace(
        policy,
        primary=update(Role.PRIMARY),
        standby=update(Role.STANDBY),
        head_end=installation.head_end or policy.head_end,
    )


def _decide_requests(
    transaction: Transaction, authority: Authority, requests: Sequence[SendRequest]
) -> list[Grant]:
    grants = [Grant.DENIED] * len(requests)
    blocked: dict[int, SendRequest] = {}
    transaction.enqueue_helped()
    for index, request in enumerate(requests):
        policy = transaction.policies.get(request.name)
        if policy is None or policy.state is PolicyState.SEARCHING:
            continue
        candidate_path, path = policy.get_candidate_path(request.role), request.path
        if path != candidate_path.intended:
            continue
        if not authority.may_write(transaction.records, request.name):
            continue
        if path is None and request.name in transaction.queue:
            grants[index] = Grant.DEFERRED
            continue
        if path is not None and not has_capacity_to_send(transaction, policy, path):
            if candidate_path.installed is not None:
                blocked[index] = request
            continue
        grants[index] = Grant.GRANTED
        if path is not None and path not in candidate_path.in_flight:
            sending = replace(candidate_path, in_flight=(*candidate_path.in_flight, path))
            transaction.store(policy.copy_with_candidate_path(request.role, sending))
    withdrawals = choose_withdrawals(transaction, [request.name for request in blocked.values()])
    for index, request in blocked.items():
        if request.name in withdrawals:
            grants[index] = Grant.DEADLOCK
    return grants
