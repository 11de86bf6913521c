"""The policy table of the next version, while a transaction builds it."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from time import time
from typing import NamedTuple

from msgspec.structs import replace

from nmmcp.api.results import EventKind
from nmmcp.engine.query import ROUNDING
from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.network.versioned import create_draft
from nmmcp.policies.attributes import DEFAULT_PREFERENCE
from nmmcp.policies.events import PathEvent, add_paths, classify_change
from nmmcp.policies.model import Links, Policy, UndelegatedLsp
from nmmcp.policies.state_machine import set_intended_path
from nmmcp.policies.table import FIXED_POINT, PolicyTable, QueueEntry
from nmmcp.policies.triggers import (
    LINK_CHANGED,
    Trigger,
    get_path_triggers,
)
from nmmcp.policies.validation import encode_missing_lists
from nmmcp.routing.snapshot import Snapshot

MAX_POLICIES = 1_000_000
MAX_GROUP_MEMBERS = 8


class Cause(NamedTuple):
    words: str
    kind: EventKind | None = None
    """It replaces the event kinds `moved` and `down`."""


class _ReservedTotals(dict[str, int]):
    """The links' changed totals, with those of the previous version as defaults."""

    def __init__(self, before: Mapping[str, int]) -> None:
        self._before = before

    def __missing__(self, link: str) -> int:
        return self._before.get(link, 0)

    def freeze(self) -> Mapping[str, int]:
        if not self:
            return self._before
        totals = create_draft(self._before)
        for link, total in self.items():
            totals.put_or_discard(link, total)
        return totals.freeze()


class Ledger:
    """Accounts for policies and bandwidth. It shares all unchanged data with `before`."""

    def __init__(self, before: PolicyTable) -> None:
        self.before = before
        self.version = before.snapshot.version + 1
        self.cause = ""
        """The default cause of events."""
        self.policies = create_draft(before.policies)
        self.loads = create_draft(before.loads)
        self.queue = create_draft(before.queue)
        self.holders = before.holders.create_fork()
        self.touched_policies: dict[str, None] = {}
        self.has_queue_changes = False
        self._has_many_changes = False
        self._event_time: float | None = None
        self._load_groups = before.load_groups.create_fork()
        self._triggers = before.triggers.create_fork()
        self._claims = before.claims.create_fork()
        self._held = _ReservedTotals(before.held)
        self._snapshot = before.snapshot
        self._appended: set[tuple[str, str]] = set()
        self._causes: dict[str, Cause] = {}
        self._changed_totals: set[str] = set()
        self._stale_links: set[str] = set()  # `_snapshot` does not have their totals yet.
        # What may help a policy that needs a path, since those were last queued.
        self._freed_links: set[str] = set()
        self._dirty_groups: set[str] = set()

    @property
    def snapshot(self) -> Snapshot:
        """The network with the bandwidth that has been reserved so far."""
        if self._stale_links:
            totals = {link: self._held[link] / FIXED_POINT for link in self._stale_links}
            self._snapshot = self._snapshot.copy_with_reserved_bandwidth(totals)
            self._stale_links = set()
        return self._snapshot

    @property
    def topology_snapshot(self) -> Snapshot:
        """Like `snapshot`, but cheaper, since its reserved bandwidth may be out of date."""
        return self._snapshot

    def get_stale_snapshot(self, policy: Policy) -> Snapshot | None:
        """Return a snapshot that admits every link that has the bandwidth for `policy`, or None.

        A new snapshot costs more than a search. The stale one lacks only reservations made since,
        so a best path on it that still has the bandwidth is still a best path.
        """
        if self._freed_links or self._snapshot.lan_link_count or "maximize" in policy.request:
            return None
        held_links = self.policies.get(policy.name, policy).held_bandwidth
        return self._snapshot if self.has_capacity(held_links, policy.bandwidth) else None

    def build_snapshot_without(self, names: Iterable[str]) -> Snapshot:
        """Return the snapshot in which the policies in `names` hold no bandwidth."""
        holdings: Counter[tuple[str, float]] = Counter()
        for policy in filter(None, map(self.policies.get, dict.fromkeys(names))):
            holdings.update(policy.held_bandwidth.items())
        remaining: dict[str, int] = {}
        for (link, bandwidth), count in holdings.items():
            if bandwidth:
                total = remaining.get(link, self._held[link])
                remaining[link] = total - count * int(bandwidth * FIXED_POINT)
        totals = {link: amount / FIXED_POINT for link, amount in remaining.items()}
        return self.snapshot.copy_with_reserved_bandwidth(totals) if totals else self.snapshot

    def has_capacity(self, links: Iterable[str], bandwidth: float) -> bool:
        """Return whether each link has `bandwidth` free. It ignores LANs' shared interfaces."""
        numbers = self._snapshot.link_numbers
        get_capacity = self._snapshot.capacity.item
        return not bandwidth or all(
            self._held[link] / FIXED_POINT + bandwidth <= get_capacity(numbers[link]) * ROUNDING
            for link in links
            if link in numbers
        )

    def list_group_members(self, group: str | None) -> list[Policy]:
        """Return the policies of `group`, ordered by rank."""
        names = self._claims["group", group] if group else ()
        return sorted((self.policies[name] for name in names), key=lambda policy: policy.rank)

    def list_undelegated_paths(self, group: str | None) -> list[Links]:
        return [self.loads[name].links for name in self._load_groups[group]] if group else []

    def check_claims(self, policy: Policy) -> None:
        """Raise NmmcpError if `policy` contradicts its group, or takes another's binding SID."""
        attributes = policy.attributes
        group = attributes.group
        others = [other for other in self.list_group_members(group) if other.name != policy.name]
        if others and others[0].attributes.by != attributes.by:
            kinds = " and ".join(others[0].attributes.by)
            raise NmmcpError(
                f"by: the group {format_value(group)} is disjoint by {kinds}", ErrorCode.CONFLICT
            )
        if len(others) >= MAX_GROUP_MEMBERS:
            message = f"the group {format_value(group)} already has {MAX_GROUP_MEMBERS} members"
            raise NmmcpError(message, ErrorCode.TOO_LARGE)
        for name in self._claims["binding", policy.request["src"], attributes.binding_sid]:
            other = self.policies[name]
            # The candidate paths of one SR policy may share a binding SID (RFC 9256 section 6.1).
            is_same_sr_policy = other.endpoint == policy.endpoint and (
                other.attributes.color == attributes.color is not None
            )
            if name != policy.name and not is_same_sr_policy:
                label = attributes.binding_sid
                message = f"binding_sid: {format_value(name)} has {label} on that head-end"
                raise NmmcpError(message, ErrorCode.CONFLICT)

    def check_candidate_path_is_unique(self, policy: Policy) -> None:
        """Raise NmmcpError if another policy has its head-end, colour, endpoint and preference."""
        for claim in _iter_candidate_path_claims(policy):
            for name in self._claims[claim]:
                if name != policy.name:
                    raise NmmcpError(
                        f"{format_value(name)} has the same head-end, "
                        "endpoint, color and preference, so "
                        "the router could not tell them apart; give another color or preference",
                        ErrorCode.CONFLICT,
                    )

    def put(self, policy: Policy, cause: Cause | None = None) -> None:
        """Set a policy's request and intended paths. The caller has checked that they fit.

        What the head-end has installed carries over from the policy of the same name.
        """
        old = self.policies.get(policy.name) or self.before.policies.get(policy.name)
        if old and old.head_end and old.request["src"] == policy.request["src"]:
            policy = replace(policy, head_end=None if policy.is_tree else old.head_end)
        if old is not None and (old.primary.install_state or old.standby.install_state):
            policy = encode_missing_lists(self._snapshot, policy)
            policy = replace(
                policy,
                primary=set_intended_path(old.primary, policy.primary.intended),
                standby=set_intended_path(old.standby, policy.standby.intended),
            )
        self.store(policy, cause)

    def store(self, policy: Policy, cause: Cause | None = None) -> None:
        """Add or replace a policy as given, with its installed paths and install states."""
        name = policy.name
        policy = encode_missing_lists(self._snapshot, policy)
        old = self.policies.get(name)
        if old is None:
            if len(self.policies) >= MAX_POLICIES:
                raise NmmcpError(
                    f"there are already {MAX_POLICIES} reservations", ErrorCode.TOO_LARGE
                )
            self.touched_policies.pop(name, None)
            self._appended.add(("reservations", name))
        self.policies[name] = policy
        self.touched_policies[name] = None
        if cause:
            self._causes.setdefault(name, cause)
        self._update_holdings(name, old, policy)
        has_same_request = old is not None and old.has_request_of(policy)
        if not has_same_request:
            self._claims.set_keys(name, tuple(_iter_claims(policy)))
        if old is None or not has_same_request or _has_new_intent(old, policy):
            self.set_triggers(policy, ())
            if policy.needs_path or policy.pending:
                self.enqueue(name, cause.words if cause else self.cause)
            else:
                self.dequeue(name)

    def remove(self, name: str, cause: Cause | None = None) -> None:
        if cause:
            self._causes[name] = cause
        self._update_holdings(name, self.policies[name], None)
        self._triggers.set_keys(name, ())
        self._claims.set_keys(name, ())
        self.dequeue(name)
        del self.policies[name]
        self.touched_policies[name] = None

    def set_load(self, name: str, lsp: UndelegatedLsp | None) -> None:
        """Set the undelegated LSP of this name, or remove it if `lsp` is None."""
        if old := self.loads.get(name):
            self.add_bandwidth(old.links, -old.bandwidth)
            self._dirty_groups.update(filter(None, [old.group]))
        if lsp:
            self.add_bandwidth(lsp.links, lsp.bandwidth)
            self._dirty_groups.update(filter(None, [lsp.group]))
            self.loads[name] = lsp
        else:
            del self.loads[name]
        self._load_groups.set_keys(name, (lsp.group,) if lsp and lsp.group else ())

    def add_bandwidth(self, links: Links, bandwidth: float) -> None:
        """Reserve `bandwidth` on each link, or free it if it is negative."""
        if amount := int(bandwidth * FIXED_POINT):
            self._add_to_totals(links, amount)

    def enqueue(self, name: str, cause: str, freed_links: Links | None = None) -> None:
        """Queue a policy for a search. An earlier cause is kept."""
        timeout_count = 0
        if queued := self.queue.get(name):
            cause = queued.cause or cause
            timeout_count = queued.timeout_count
            if freed_links is not None:
                known_links = queued.freed_links
                freed_links = None if known_links is None else (*known_links, *freed_links)
        entry = QueueEntry(cause, freed_links, timeout_count)
        if self._has_many_changes and name not in self._causes:  # Otherwise `cause` is exact.
            entry = replace(entry, previous_network=self.before.snapshot.network)
        self.set_queue_entry(name, entry)

    def set_queue_entry(self, name: str, entry: QueueEntry) -> None:
        self.queue[name] = replace(entry, rank=self.policies[name].rank)
        self.has_queue_changes = True

    def dequeue(self, name: str) -> None:
        if name in self.queue:
            del self.queue[name]
            self.has_queue_changes = True

    def set_triggers(self, policy: Policy, triggers: tuple[Trigger, ...]) -> None:
        """Index `policy` under `triggers`, and under the changes that may break its path."""
        options = policy.options
        if policy.needs_path and "at_least" in options:  # A link that gets worse may help it.
            triggers += (LINK_CHANGED,)
        if policy.links is not None:
            triggers = (*get_path_triggers(options, policy.links), *triggers)
        self._triggers.set_keys(policy.name, tuple(dict.fromkeys(triggers)), policy.bandwidth)

    def build_events(self) -> Iterator[PathEvent]:
        now = self._event_time = self._event_time or time()
        for name in self.touched_policies:
            old, new = self.before.policies.get(name), self.policies.get(name)
            if (kind := classify_change(old, new)) is None:
                continue
            cause = self._causes.get(name) or Cause(self.cause or "it was tried again")
            if cause.kind and kind in ("moved", "down"):
                kind = cause.kind
            event = PathEvent(name, now, self.version, kind, cause.words)
            yield add_paths(event, self._snapshot, new)

    def _update_holdings(self, name: str, old: Policy | None, new: Policy | None) -> None:
        old_held = old.held_bandwidth if old else {}
        new_held = new.held_bandwidth if new else {}
        if old_held != new_held:
            links_by_change: dict[tuple[float, float], list[str]] = {}
            for link in old_held | new_held:
                old_bandwidth = old_held.get(link, 0)
                new_bandwidth = new_held.get(link, 0)
                if old_bandwidth != new_bandwidth:
                    links_by_change.setdefault((old_bandwidth, new_bandwidth), []).append(link)
            for (old_bandwidth, new_bandwidth), links in links_by_change.items():
                amount = int(new_bandwidth * FIXED_POINT) - int(old_bandwidth * FIXED_POINT)
                self._add_to_totals(links, amount)
            if old_held.keys() != new_held.keys():
                self.holders.set_keys(name, tuple(new_held))
        if old is None or old.links is None or not (group := old.attributes.group):
            return
        if new is None or new.links != old.links or new.attributes != old.attributes:
            self._dirty_groups.add(group)

    def _add_to_totals(self, links: Sequence[str], amount: int) -> None:
        totals = self._held
        for link in links:
            totals[link] += amount
        self._stale_links.update(links)
        self._changed_totals.update(links)
        if amount < 0:
            self._freed_links.update(self._snapshot.expand_to_lans(links))


def _has_new_intent(old: Policy, new: Policy) -> bool:
    """Return False if at most the router's side of the policy differs."""
    return (
        old.primary.intended != new.primary.intended
        or old.standby.intended != new.standby.intended
        or old.violations != new.violations
        or old.pending != new.pending
        or old.head_end != new.head_end
        or old.priority != new.priority
    )


def _iter_claims(policy: Policy) -> Iterator[Hashable]:
    attributes = policy.attributes
    if attributes.group:
        yield "group", attributes.group
    if attributes.binding_sid:
        yield "binding", policy.request["src"], attributes.binding_sid
    yield from _iter_candidate_path_claims(policy)


def _iter_candidate_path_claims(policy: Policy) -> Iterator[Hashable]:
    attributes = policy.attributes
    if attributes.color is None:
        return
    sr_policy = policy.request["src"], policy.endpoint, attributes.color
    preference = DEFAULT_PREFERENCE if attributes.preference is None else attributes.preference
    if attributes.standby:  # The standby is installed with the next lower preference.
        preference = max(preference, 1)
        yield "candidate path", sr_policy, preference - 1
    yield "candidate path", sr_policy, preference
