"""Makes policies of the LSPs that routers delegate, and releases them."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError, UnsavedError, format_value
from nmmcp.network import fields
from nmmcp.policies.admission import fit_request, keep_first_valid_path
from nmmcp.policies.attributes import PolicyAttributes, read_attributes
from nmmcp.policies.ledger import Cause, Ledger
from nmmcp.policies.model import DELEGATED, Policy, PolicyPath, RefusedPath, UndelegatedLsp
from nmmcp.policies.placer import Placer
from nmmcp.policies.rerouting import SEARCH_SECONDS
from nmmcp.policies.validation import copy_without_metrics, keep_forwarding_paths
from nmmcp.routing.request import SEGMENT_OPTIONS, read_request
from nmmcp.routing.snapshot import Snapshot
from nmmcp.ted.database import Ted
from nmmcp.ted.ownership import LONE_DAEMON, Authority
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction

ORIGIN = DELEGATED
_ADOPTIONS_PER_VERSION = 2000  # Other writers get the lock in between.
_AVOIDANCE_SECONDS = 600.0
_MAX_REFUSED_PATHS = 8


class Delegation(Struct, frozen=True):
    name: str
    origin: str
    options: Mapping[str, Any]
    """As for `route`."""
    priority: int
    path: PolicyPath | None
    """The path and segment list that the router reports."""
    attributes: PolicyAttributes = PolicyAttributes()


def delegate(
    ted: Ted,
    adopted: Sequence[Delegation],
    released: Collection[str],
    undelegated: Mapping[str, UndelegatedLsp | None] | None = None,
    authority: Authority = LONE_DAEMON,
) -> dict[str, str]:
    """Return, by name, why each delegation that could not be adopted was refused."""
    refusals = {}
    for start in range(0, len(adopted) or 1, _ADOPTIONS_PER_VERSION):
        with suppress(UnsavedError), ted.begin_transaction(if_changed=True) as transaction:
            transaction.cause = "a router reported a change to its LSPs"
            if start == 0:
                _release_policies(transaction, authority, released)
                _set_loads(transaction, authority, undelegated or {})
            for delegation in adopted[start : start + _ADOPTIONS_PER_VERSION]:
                if not authority.may_write(transaction.records, delegation.name):
                    continue
                try:
                    _adopt_lsp(transaction, delegation)
                except NmmcpError as error:
                    refusals[delegation.name] = str(error)
                else:
                    authority.record_claim(transaction.records, delegation.name)
    return refusals


def _release_policies(
    transaction: Transaction, authority: Authority, names: Collection[str]
) -> None:
    for name in names:
        policy = transaction.policies.get(name)
        is_delegated = policy is not None and policy.origin == DELEGATED
        if is_delegated and authority.may_release(transaction.records, name):
            transaction.remove(name)
            authority.record_claim(transaction.records, name)


def _set_loads(
    transaction: Transaction, authority: Authority, loads: Mapping[str, UndelegatedLsp | None]
) -> None:
    records, accepted = transaction.records, {}
    for name, load in loads.items():
        if name in transaction.policies:
            # An LSP that another member holds the delegation for is counted by its policy.
            is_delegated_here = authority.has_delegation(name)
            if authority.may_release(records, name) or (
                is_delegated_here and authority.may_write(records, name)
            ):
                accepted[name] = load
        elif authority.may_write(records, name) if load else authority.may_release(records, name):
            authority.record_claim(records, name)
            accepted[name] = load
        elif authority.has_delegation(name):
            accepted[name] = load
    transaction.set_loads(accepted)


def _adopt_lsp(transaction: Transaction, delegation: Delegation) -> None:
    """Keep the reported path if it forwards and fits. Otherwise queue the policy for a search."""
    name, snapshot = fields.read_name("its name", delegation.name), transaction.snapshot
    priority = delegation.priority
    request = read_request(snapshot, delegation.options, extra_options=SEGMENT_OPTIONS)
    options = delegation.attributes.to_options()
    if "hold_priority" in options:
        options["hold_priority"] = min(options["hold_priority"], priority)
    attributes = read_attributes(options, priority)
    fit_request(request, attributes)
    canonical = request.to_canonical_options(snapshot)
    new = Policy(name, canonical, priority, transaction.version, delegation.origin, attributes)
    transaction.check_claims(new)
    paths = [delegation.path]
    if old := transaction.policies.get(name):
        if old.origin != new.origin:
            raise NmmcpError(f"a client has reserved the name {format_value(name)}")
        if (old.request, old.priority, old.attributes) == (canonical, priority, attributes):
            return
        new = replace(new, since=old.since, last_links=old.links)
        paths.append(old.primary.intended)
        transaction.remove(name)  # Its own bandwidth must not count against it.
    placed = keep_first_valid_path(transaction, new, paths)
    if placed.links is None and (bounds := canonical.get("bounds")):
        # A path that only exceeds a bound stays, as degraded, unless the search finds a better one.
        unbounded = keep_first_valid_path(transaction, copy_without_metrics(new, bounds), paths)
        if path := unbounded.primary.intended:
            placed = keep_forwarding_paths(transaction.snapshot, new.copy_with_paths(path))
    cause = Cause(f"its router {'changed its request' if old else 'delegated it'}")
    transaction.put_displaced(placed, cause)


def move_off_refused_paths(ted: Ted, failures: Mapping[str, Sequence[str]]) -> list[str]:
    """Move policies off the paths that their routers could not set up, and return their names.

    A policy that has no other path keeps the one that it has.
    """
    moved = []
    with suppress(UnsavedError), ted.begin_transaction(if_changed=True) as transaction:
        transaction.cause = "another reservation left a path that could not be set up"
        transaction.must_apply = True
        for name, links in failures.items():
            policy = transaction.policies.get(name)
            if not policy or tuple(links) not in (policy.links, policy.standby_links):
                continue
            now = monotonic()
            refused = (*policy.refused_paths, RefusedPath(tuple(links), now + _AVOIDANCE_SECONDS))
            if sum(path.avoided_until > now for path in refused) > _MAX_REFUSED_PATHS:
                continue  # So many refusals are not caused by the paths.
            policy = replace(policy, refused_paths=refused[-_MAX_REFUSED_PATHS:])
            placer = Placer(transaction, Budget(SEARCH_SECONDS))
            with suppress(NmmcpError):
                if placed := placer.find_unrefused_paths(policy):
                    words = f"its router could not set up the path over {', '.join(links[:8])}"
                    transaction.put(placed, Cause(words))
                    moved.append(name)
    return moved


def build_snapshot_without(state: State, names: Collection[str]) -> Snapshot:
    """Return the snapshot in which these LSPs, delegated or not, hold no bandwidth."""
    if not names:
        return state.snapshot
    ledger = Ledger(state)
    for name in {name for name in names if name in state.loads}:
        ledger.set_load(name, None)
    return ledger.build_snapshot_without(set(names))
