"""Reconciles the policies with those that the policy file declares."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import batched
from typing import Any, NamedTuple

from msgspec.structs import replace

from nmmcp.api.parameters import get_parameters
from nmmcp.engine.query import ALGORITHMS, Query
from nmmcp.errors import ErrorCode, NmmcpError, UnsavedError, format_value
from nmmcp.network import fields
from nmmcp.network.units import parse_quantity
from nmmcp.policies.admission import fit_request, keep_paths_of
from nmmcp.policies.attributes import (
    PolicyAttributes,
    copy_with_adjusted_bandwidth,
    read_attributes,
    read_initial_bandwidth,
)
from nmmcp.policies.ledger import Cause, Ledger
from nmmcp.policies.model import Policy
from nmmcp.routing.avoidance import AVOIDANCE_OPTIONS
from nmmcp.routing.given_segments import read_given_segments
from nmmcp.routing.request import (
    POLICY_REQUEST_OPTIONS,
    Request,
    read_flex_algorithm,
    read_peer_address,
    read_request,
)
from nmmcp.routing.snapshot import Snapshot
from nmmcp.ted.database import Ted
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction

ORIGIN = "file"
_UNDECLARABLE_OPTIONS = ("name", "dsts", "links", "detail", "budget_ms", "dry_run", "request_id")
_ADDITIONS_PER_VERSION = 200  # The write lock is released between versions.

type Locator = Callable[[str], str]
"""Takes a policy's name, and returns its location in the file, for error messages."""


class DeclaredPolicy(NamedTuple):
    name: str
    request: Mapping[str, Any]
    """It is validated, but has the node names that the file gives, which may not be ids."""
    priority: int
    attributes: PolicyAttributes


class Difference(NamedTuple):
    """The changes that make a state match the file. The policies have no paths yet."""

    added: list[Policy]
    changed: list[Policy]
    released: list[str]
    unresolved: dict[str, NmmcpError]
    """By name, the error of each policy that names something that the network lacks."""


def read_policy(name: str, options: Mapping[str, Any]) -> DeclaredPolicy:
    """Validate all of `options` that can be validated without a network."""
    declared = {
        option: parameter
        for option, parameter in get_parameters("reserve").items()
        if option not in _UNDECLARABLE_OPTIONS
    }
    fields.reject_unknown_keys(options, declared)
    given = {
        option: declared[option].read_from(options) for option in (*options, "src", "priority")
    }
    if "egress_peer" in given:
        given["egress_peer"] = read_peer_address(given)
    else:
        fields.read_name("dst", given.get("dst"))
    if "explicit_segments" in given:
        segments = read_given_segments("explicit_segments", given["explicit_segments"])
        given["explicit_segments"] = segments
    given["flex_algorithm"] = read_flex_algorithm(given.get("flex_algorithm"))
    priority = given.pop("priority")
    attributes = read_attributes(options, priority)
    if attributes.auto_bandwidth:
        given["bandwidth"] = read_initial_bandwidth(options, priority)
    for option in ("bounds", "at_least"):
        try:
            amounts = given.get(option, {}).items()
            given[option] = {metric: parse_quantity(metric, value) for metric, value in amounts}
        except NmmcpError as error:
            raise error.at(option) from None
    query = Query(0, 0, [], [], 0, ALGORITHMS.index(given.get("algorithm", "exact")))
    implied = Request(query, {}, {"bandwidth": 1} if given.get("bandwidth") else {}, 0, False)
    implied.segments = any(map(given.get, POLICY_REQUEST_OPTIONS))
    implied.single_branch = bool(given.get("single_branch"))
    implied.maximizes_bandwidth = bool(given.get("maximize"))
    implied.flex_algorithm = given["flex_algorithm"]
    implied.dataplane = given.get("dataplane") or "mpls"
    implied.is_explicit = "explicit_segments" in given
    implied.has_unordered_via = given.get("via_order") == "any"
    implied.avoidance_options = {name: given[name] for name in AVOIDANCE_OPTIONS if given.get(name)}
    fit_request(implied, attributes)
    if not implied.has_unordered_via:
        given.pop("via_order", None)
    if given.get("dataplane") == "mpls":
        del given["dataplane"]
    given |= {"segments": implied.segments, "single_branch": implied.single_branch}
    request = {
        option: value
        for option, value in given.items()
        if value and option not in attributes._fields
    }
    return DeclaredPolicy(fields.read_name("its name", name), request, priority, attributes)


def compute_difference(
    state: State, policies: Iterable[DeclaredPolicy], locate: Locator
) -> Difference:
    """Compare `policies` with `state`. Raise NmmcpError if two policies would conflict."""
    result = Difference([], [], [], {})
    declared_names = set()
    for declared in policies:
        name = declared.name
        declared_names.add(name)
        old = state.policies.get(name)
        request = declared.request
        if old and declared.attributes.auto_bandwidth and old.attributes.auto_bandwidth:
            request = copy_with_adjusted_bandwidth(request, declared.attributes, old.bandwidth)
        try:
            request = _build_canonical_request(state.snapshot, request)
        except NmmcpError as error:
            result.unresolved[name] = error.at(locate(name))
            if old and old.links is not None:
                continue  # A misspelling must not take a working policy down.
            with suppress(NmmcpError):  # An excluded link or node need not exist.
                request = _build_canonical_request(state.snapshot, request, allows_missing=True)
        new = Policy(name, request, declared.priority, 0, ORIGIN, declared.attributes)
        if old is None:
            result.added.append(new)
        elif old.origin not in (None, ORIGIN):
            message = f"a policy of the origin {old.origin} has that name"
            raise NmmcpError(message, ErrorCode.CONFLICT).at(locate(name))
        elif _get_declared_fields(old) != _get_declared_fields(new):
            result.changed.append(replace(new, since=old.since))
    result.released.extend(
        policy.name
        for policy in state.policies.values()
        if policy.origin == ORIGIN and policy.name not in declared_names
    )
    _check_claims(state, result, locate)
    return result


def _get_declared_fields(policy: Policy) -> object:
    return policy.request, policy.priority, policy.attributes, policy.origin


def _check_claims(state: State, changes: Difference, locate: Locator) -> None:
    ledger = Ledger(state)
    for name in (*changes.released, *(policy.name for policy in changes.changed)):
        ledger.remove(name)
    for policy in (*changes.changed, *changes.added):
        try:
            ledger.check_claims(policy)
            ledger.put(policy)
        except NmmcpError as error:
            raise error.at(locate(policy.name)) from None


def is_resolved(snapshot: Snapshot, policy: DeclaredPolicy) -> bool:
    """Return whether the network has everything that `policy` names."""
    with suppress(NmmcpError):
        return bool(_build_canonical_request(snapshot, policy.request))
    return False


def _build_canonical_request(
    snapshot: Snapshot, options: Mapping[str, Any], allows_missing: bool = False
) -> dict[str, Any]:
    request = read_request(
        snapshot, options, extra_options=POLICY_REQUEST_OPTIONS, is_stored=allows_missing
    )
    return request.to_canonical_options(snapshot)


def enforce(ted: Ted, policies: Iterable[DeclaredPolicy], locate: Locator) -> Difference:
    """Release and change policies in one version, and add new ones by priority in later ones."""
    changes = compute_difference(
        ted.state, policies, locate
    )  # It reads every policy, so without the lock.
    with suppress(UnsavedError), ted.begin_transaction(if_changed=True) as transaction:
        transaction.must_apply = True  # A restart reads the file again.
        _update_existing(transaction, changes)
    for batch in batched(_sort_added(changes), _ADDITIONS_PER_VERSION, strict=False):
        with suppress(UnsavedError), ted.begin_transaction() as transaction:
            transaction.must_apply = True
            _add_policies(transaction, batch, locate)
    return changes


def apply_difference(transaction: Transaction, changes: Difference, locate: Locator) -> None:
    """Make all the changes of `enforce` in one transaction, for a preview."""
    _update_existing(transaction, changes)
    _add_policies(transaction, _sort_added(changes), locate)


def _sort_added(changes: Difference) -> list[Policy]:
    return sorted(changes.added, key=lambda policy: policy.rank)


def _add_policies(transaction: Transaction, policies: Iterable[Policy], locate: Locator) -> None:
    transaction.cause = "the policy file gained a policy"
    for policy in policies:
        if policy.name in transaction.policies:
            raise NmmcpError("a client has just reserved this name").at(locate(policy.name))
        transaction.check_claims(policy)
        added = replace(policy, since=transaction.version)
        transaction.add_pending(added, Cause("it was added to the policy file"))


def _update_existing(transaction: Transaction, changes: Difference) -> None:
    """A changed policy keeps its paths if they fit. Those that need more bandwidth go last."""
    old_policies = transaction.before.policies
    transaction.cause = "the policy file was changed"
    for name in (*changes.released, *(policy.name for policy in changes.changed)):
        if name not in old_policies:
            raise NmmcpError(
                f"{format_value(name)} has just been released; reload again", ErrorCode.CONFLICT
            )
        transaction.remove(name)

    def get_sort_key(policy: Policy) -> tuple[bool, tuple[int, int, str]]:
        return policy.bandwidth > old_policies[policy.name].bandwidth, policy.rank

    for new in sorted(changes.changed, key=get_sort_key):
        old = old_policies[new.name]
        transaction.check_claims(new)
        kept = keep_paths_of(transaction, replace(new, last_links=old.links), old)
        transaction.put_displaced(kept, Cause("it was changed in the policy file"))
