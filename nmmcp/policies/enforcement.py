"""Takes policies off the paths that a change invalidates, and queues them. It runs no search."""

from collections.abc import Collection, Container, Iterable, Mapping

from msgspec.structs import replace

from nmmcp.api.results import EventKind
from nmmcp.network.editor import Edit
from nmmcp.policies.causes import describe_changes_on
from nmmcp.policies.impact import Impact, get_residual_bandwidth
from nmmcp.policies.ledger import Cause, Ledger
from nmmcp.policies.model import (
    DELEGATED,
    TACTICAL,
    Links,
    PendingSearch,
    Policy,
    PolicyPath,
    UndelegatedLsp,
)
from nmmcp.policies.placer import Move
from nmmcp.policies.preemption import get_pipe_demands, get_residual_bandwidths
from nmmcp.policies.table import FIXED_POINT, PolicyTable
from nmmcp.policies.triggers import (
    ANY_GAIN,
    BANDWIDTH_FREED,
    PREEMPTABLE_CHANGED,
    SPF_CHANGED,
)
from nmmcp.policies.validation import (
    follow_explicit_list,
    get_footprint,
    has_valid_segment_lists,
    keep_forwarding_paths,
)
from nmmcp.routing.disjoint.resources import build_footprint
from nmmcp.routing.snapshot import Snapshot


class Enforcer(Ledger):
    """A ledger that restores the package's invariants after each change."""

    def __init__(self, before: PolicyTable) -> None:
        super().__init__(before)
        self.touches_loads = False
        self._has_fixed_cause = False
        self._changed_links: set[str] | None = None  # None if any link may have changed.
        self._last_queued_on = before.snapshot
        self._descriptions: dict[Links, str] = {}  # Of the changes since `before`, by links.

    def add_pending(self, policy: Policy, cause: Cause) -> None:
        """Add a new policy that has no path yet. Its `created` event follows its search."""
        self.put(replace(policy, pending=PendingSearch(cause.words, "created")), cause)

    def put_displaced(self, policy: Policy, cause: Cause | None = None) -> None:
        """Put `policy`, which may have lost a path or exceed a bound, and queue it if need be."""
        cause = cause or Cause(self.cause)
        old = self.policies.get(policy.name) or self.before.policies.get(policy.name)
        pending = _get_pending_search(old, policy, cause) if policy.needs_path else None
        self.put(replace(policy, pending=pending), cause)

    def apply(self, move: Move, cause: Cause | None = None) -> None:
        name, group = move.placed.name, move.placed.attributes.group
        for victim in move.preempted:
            preempted = self.policies[victim].copy_with_paths(None)
            self.put_displaced(preempted, Cause(f"pre-empted by {name}", "preempted"))
        for member in move.members:
            self.put(member, Cause(f"it made way for {name}, of the group {group}"))
        self.put(move.placed, cause)

    def set_loads(self, lsps: Mapping[str, UndelegatedLsp | None]) -> None:
        """Set or, with None, remove undelegated LSPs. Policies that conflict are displaced."""
        for name, lsp in lsps.items():
            if lsp != self.loads.get(name):
                self.touches_loads = True
                self.set_load(name, lsp)
        for name, lsp in lsps.items():
            if lsp:
                cause = Cause(f"the undelegated LSP {name} took its place")
                self._evict_from(self._snapshot.expand_to_lans(lsp.links), cause)
                self._enforce_disjointness(lsp.group, cause)

    def validate_paths(self, names: Iterable[str], suspects: Container[str] | None = None) -> None:
        """Check the intended paths of these policies against the present snapshot.

        If `suspects` is given, only changed links can have broken the paths of other policies.
        """
        groups: dict[str | None, None] = {}
        for policy in [self.policies[name] for name in sorted(names)]:
            if policy.links is None:
                continue
            is_suspect = suspects is None or policy.name in suspects or policy.violations
            changed_links = None if is_suspect else self._changed_links
            kept = keep_forwarding_paths(self._snapshot, policy, changed_links)
            is_unchanged = (
                kept.primary.intended == policy.primary.intended
                and kept.standby.intended == policy.standby.intended
                and kept.violations == policy.violations
            )
            if not is_unchanged and policy.origin == TACTICAL:
                self._keep_or_withdraw_tactical(policy)
            elif not is_unchanged:
                self.put_displaced(kept, self.describe_change_on(policy.intended_links))
            groups[policy.attributes.group] = None
        for group in groups:
            self._enforce_disjointness(group)

    def describe_change_on(self, links: Iterable[str]) -> Cause | None:
        """Return what this transaction has changed on `links` or their ends, if anything."""
        if self._has_fixed_cause:
            return None
        if self._changed_links is not None:
            links = filter(self._changed_links.__contains__, links)
        if (words := self._descriptions.get(link_ids := tuple(links))) is None:
            before, after = self.before.snapshot.network, self._snapshot.network
            words = self._descriptions[link_ids] = describe_changes_on(before, after, link_ids)
        return Cause(words) if words else None

    def enqueue_helped(self) -> Collection[str]:
        """Queue the policies that freed bandwidth or a changed group may help, and return them."""
        if not (self._freed_links or self._dirty_groups):
            return ()
        names = [
            member.name for group in self._dirty_groups for member in self.list_group_members(group)
        ]
        names += self._triggers[ANY_GAIN]
        freed_links_by_name: dict[str, list[str]] = {}
        if self._freed_links:
            impact = Impact(self._last_queued_on, self.snapshot, (), (), self._freed_links)
            for name, link in impact.iter_bandwidth_crossings(self._triggers):
                freed_links_by_name.setdefault(name, []).append(link)
            names += self._triggers[BANDWIDTH_FREED]
            names += self._list_possible_preemptors()
        self._freed_links, self._dirty_groups = set(), set()
        self._last_queued_on = self.snapshot
        for name, links in freed_links_by_name.items():
            if self.policies[name].needs_path:
                self.enqueue(name, self.cause, tuple(links))
        self._enqueue_needing_path(names)
        return [name for name in (*freed_links_by_name, *names) if name in self.queue]

    def mark_bandwidth_as_seen(self) -> None:
        """Take the present snapshot as the one on which blocked policies were last searched."""
        self._last_queued_on = self.snapshot

    def _enforce_after_edit(self, before: Snapshot, edit: Edit) -> None:
        """`_snapshot` is the result of applying `edit` to `before`."""
        nodes = edit.nodes
        links = edit.links
        structural_links = edit.structural_links
        self._descriptions = {}
        self._has_many_changes = len(links) > 2 and not self._has_fixed_cause
        if self._snapshot.metrics != before.metrics:
            self._enforce_after_replacement(links)
            return
        # A link that returns may have the slot, and so the reserved total, that it had before.
        self._stale_links.update(filter(self._has_wrong_total, structural_links))
        impact = Impact(before, self.snapshot, nodes, links, metric_changes=edit.metric_changes)
        triggered = impact.find_triggered(self._triggers)
        self._changed_links = {
            *links,
            *(link for node in nodes for link in before.list_incident_links(node)),
        }
        holders = self.holders.find_names(links)
        suspects = set(triggered)
        if self._triggers[SPF_CHANGED]:
            suspects |= self.holders.find_names(impact.stub_links)
        if not (nodes or structural_links):
            holders = self._select_metric_dependent(holders)
            suspects = self._select_metric_dependent(suspects)
        self.validate_paths(holders, suspects)
        self._validate_segment_lists(suspects - holders)
        resized_links = [
            *before.expand_to_lans(structural_links),
            *self._snapshot.expand_to_lans(structural_links),
        ]
        self._evict_from(resized_links)
        self._freed_links.update(resized_links, edit.metric_changes.links)
        self._enqueue_needing_path(triggered)
        if self._triggers[ANY_GAIN] and impact.may_help:
            self._enqueue_needing_path(self._triggers[ANY_GAIN])
        self._follow_igp(structural_links)
        self._follow_flex_algorithms(triggered)

    def _enforce_after_replacement(self, changed_links: Iterable[str]) -> None:
        """`_snapshot` may differ from the previous one in anything."""
        self._changed_links = None
        self._descriptions = {}
        reserved_links = [*self.before.held, *self._held]
        self._stale_links.update(reserved_links)
        self.validate_paths(list(self.policies))
        self._evict_from(self._snapshot.expand_to_lans(reserved_links))
        self._enqueue_needing_path(list(self.policies))
        self._follow_igp(changed_links if self.policies else ())
        self._follow_flex_algorithms([*self.touched_policies])

    def _keep_or_withdraw_tactical(self, policy: Policy) -> None:
        """A tactical policy is never down: the IGP carries its traffic until the next round."""
        cause = self.describe_change_on(policy.intended_links)
        if placed := follow_explicit_list(self._snapshot, policy):
            self.put(placed, cause)
        else:
            self.remove(policy.name, cause)

    def _select_metric_dependent(self, names: Iterable[str]) -> set[str]:
        """Return those of `names` whose paths a new value of a metric other than igp may break."""
        return {name for name in names if self.policies[name].depends_on_metric_values}

    def _validate_segment_lists(self, names: Iterable[str]) -> None:
        snapshot, policies = self._snapshot, self.policies
        self.validate_paths(
            [name for name in names if not has_valid_segment_lists(snapshot, policies[name])]
        )

    def _enqueue_needing_path(self, names: Iterable[str]) -> None:
        for name in names:  # A tactical policy among them may have been withdrawn.
            if (policy := self.policies.get(name)) and policy.needs_path:
                self.enqueue(name, self.cause)

    def _list_possible_preemptors(self) -> list[str]:
        if not (names := self._triggers[PREEMPTABLE_CHANGED]):
            return []
        holders = (self.policies[name] for link in self._freed_links for name in self.holders[link])
        worst_priority = max((holder.hold_priority for holder in holders), default=0)
        return [name for name in names if self.policies[name].priority < worst_priority]

    def _enforce_disjointness(self, group: str | None, cause: Cause | None = None) -> None:
        """Where members of `group` share a resource, displace all but the best-ranked."""
        if not (members := self.list_group_members(group)):
            return
        snapshot, kinds = self._snapshot, members[0].attributes.by
        taken = [
            build_footprint(snapshot, links, kinds) for links in self.list_undelegated_paths(group)
        ]
        for member in members:
            member_footprint = get_footprint(snapshot, member, member.intended_links)
            if any(map(member_footprint.find_conflicts, taken)):
                self.put_displaced(member.copy_with_paths(None), cause)
            else:
                taken.append(member_footprint)

    def _evict_from(self, links: Iterable[str], cause: Cause | None = None) -> None:
        """Where intended paths exceed a capacity, displace those of the worst hold priority."""
        snapshot = self.snapshot
        full_links = {link for link in links if get_residual_bandwidth(snapshot, link) < 0}
        if not full_links:
            return
        names = {name for link in full_links for name in self.holders[link]}
        residual = get_residual_bandwidths(self.build_snapshot_without(names), full_links)

        def try_to_fit(path: PolicyPath) -> bool:
            demands = get_pipe_demands(snapshot, dict.fromkeys(path.links, path.bandwidth))
            on_full_links = dict.fromkeys(full_links.intersection(path.links), path.bandwidth)
            tight_pipes = get_pipe_demands(snapshot, on_full_links) if path.bandwidth else {}
            if any(demands[pipe] > residual[pipe] for pipe in tight_pipes):
                return False
            for pipe in demands.keys() & residual.keys():
                residual[pipe] -= demands[pipe]
            return True

        holders = (self.policies[name] for name in names)
        for policy in sorted(holders, key=lambda policy: (policy.hold_priority, policy.rank)):
            paths = [path for path in (policy.primary.intended, policy.standby.intended) if path]
            kept_paths = [path for path in paths if try_to_fit(path)]
            if len(kept_paths) < len(paths):
                tight_links = (link for link in policy.intended_links if link in full_links)
                kept = policy.copy_with_paths(kept_paths[0] if kept_paths else None)
                self.put_displaced(kept, cause or self.describe_change_on(tight_links))

    def _follow_igp(self, links: Iterable[str]) -> None:
        """Queue the movable SR policies that minimise igp over a link whose igp has risen.

        Waiting for the hold-down would add SIDs that pin traffic to a link being costed out.
        """
        before, after = self.before.snapshot.network, self._snapshot.network
        for link_id in links:
            old, new = before.links.get(link_id), after.links.get(link_id)
            if not (old and new and new.metrics.get("igp", 0) > old.metrics.get("igp", 0)):
                continue
            objectives = ("igp", None) if "te" in new.metrics else ("igp", None, "te")
            for policy in [self.policies[name] for name in self.holders[link_id]]:
                is_affected = link_id in policy.intended_links and not policy.needs_path
                if not (is_affected and policy.is_movable) or policy.pending:
                    continue
                if policy.request.get("minimize") in objectives and self._may_use_sids(policy):
                    cause = self.describe_change_on([link_id]) or Cause(self.cause)
                    previous = self.before.policies.get(policy.name, policy)
                    has_new_list = previous.primary.intended != policy.primary.intended
                    pending = PendingSearch(cause.words, "segments" if has_new_list else None)
                    if previous.links == policy.links:
                        self.put(replace(policy, pending=pending))

    def _follow_flex_algorithms(self, names: Iterable[str]) -> None:
        """Like `_follow_igp`: search at once where a new list would resist the algorithm."""
        for name in filter(self.touched_policies.__contains__, names):
            policy, previous = self.policies.get(name), self.before.policies.get(name)
            if not (policy and previous and isinstance(policy.request.get("flex_algorithm"), int)):
                continue
            follows_metric = policy.is_movable and "minimize" not in policy.request
            has_new_list = previous.primary.intended != policy.primary.intended
            is_pinned = has_new_list and previous.links == policy.links and not policy.needs_path
            if follows_metric and is_pinned and not policy.pending:
                self.put(replace(policy, pending=PendingSearch(self.cause, "segments")))

    def _may_use_sids(self, policy: Policy) -> bool:
        """A client's policy may be installed as a segment list although it asks for none."""
        if policy.options.get("segments"):
            return True
        head_end = self._snapshot.network.nodes.get(policy.request["src"])
        return policy.origin != DELEGATED and bool(head_end and head_end.srgb_base is not None)

    def _has_wrong_total(self, link: str) -> bool:
        number = self._snapshot.link_numbers.get(link)
        total = self._held[link] / FIXED_POINT
        return number is not None and self._snapshot.loads[number] != total


def _get_pending_search(old: Policy | None, new: Policy, cause: Cause) -> PendingSearch | None:
    """Return what `new`, which needs a path or a standby, has pending after a change from `old`."""
    if old is None:
        return PendingSearch(cause.words, "created")
    if new.links is not None and not new.violations:
        if new.links == old.links and old.standby_links is not None:
            return PendingSearch(cause.words, "standby")
        return old.pending if old.pending and old.pending.event_kind == "standby" else None
    if old.pending and old.pending.event_kind in ("created", "preempted", "up"):
        return old.pending
    event_kind: EventKind | None = cause.kind
    if old.links is None and not old.pending:
        event_kind = "up"
    elif new.links is not None and new.links != old.links:
        return None  # The switch to a degraded standby is reported and sent at once.
    return PendingSearch(cause.words, event_kind)
