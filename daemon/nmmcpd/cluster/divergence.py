"""The changes that a member makes without etcd, and their three-way merge with the others'.

`base` is the last replicated state that the member served, `local` the state that it serves, and
`remote` the replicated state. What only one side changed keeps that change. Where both changed a
node or link, a failure is kept unless the other members have reported it as often.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from copy import replace
from datetime import UTC, datetime
from typing import Any

from nmmcp.errors import NmmcpError
from nmmcp.network.model import Link, Network, Node
from nmmcp.policies.events import PathEvent
from nmmcp.policies.model import InstallState, Policy
from nmmcp.ted.state import Delta, State
from nmmcp.ted.transaction import Transaction
from nmmcpd.cluster.ranges import record_base_version

type ElementKey = tuple[str, str]
"""The word "nodes" or "links", and an id."""

log = logging.getLogger("nmmcpd")


def has_failure(delta: Delta) -> bool:
    """Return whether `delta` takes down or removes a node or link that was in service."""
    return any(
        _iterate_failures(delta, delta.before.snapshot.network, delta.after.snapshot.network)
    )


def has_new_request(delta: Delta) -> bool:
    """Return whether `delta` adds a policy, or changes what one requests."""
    before = delta.before.policies
    after = delta.after.policies
    return any(
        name not in before or before[name].request != after[name].request
        for name in delta.policies
        if name in after
    )


class Divergence:
    def __init__(self, base: State) -> None:
        self.base = self.remote = base
        self.has_rejected_recovery = False
        """Whether the merge left an element down that is up in the local state."""
        self._start_time = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        self._local_failure_counts: Counter[ElementKey] = Counter()
        self._remote_failure_counts: Counter[ElementKey] = Counter()
        self._last_remote_events: dict[str, PathEvent] = {}

    @property
    def has_local_failures(self) -> bool:
        return bool(self._local_failure_counts)

    def add_local_delta(self, delta: Delta) -> None:
        failures = _iterate_failures(delta, delta.before.reported, delta.after.reported)
        self._local_failure_counts.update(failures)

    def add_remote_delta(self, delta: Delta) -> None:
        failures = _iterate_failures(delta, delta.before.reported, delta.after.reported)
        self._remote_failure_counts.update(failures)
        self._last_remote_events.update((event.name, event) for event in delta.events)
        self.remote = delta.after

    def build_merge_delta(self, local: State, version: int) -> Delta:
        """Return the delta that adds the changes in `local` to `remote`, as `version`."""
        try:
            return self._merge(local, version, only_failures=False)
        except NmmcpError as error:  # The two sides together exceed a limit.
            log.error("only the failures among the unreplicated changes are kept: %s", error)
            return self._merge(local, version, only_failures=True)

    def build_local_delta(self, local: State) -> Delta:
        """Return the delta from `local` to `remote`, which has been merged.

        It has one event for each policy that subscribers last saw in another state.
        """
        merged = self.remote
        version = merged.snapshot.version
        names = _list_differing_keys(local.policies, merged.policies)
        events = [
            self._last_remote_events[name]._replace(version=version)
            for name in names
            if name in self._last_remote_events
            and _summarize(local.policies.get(name)) != _summarize(merged.policies.get(name))
        ]
        return Delta(
            before=local,
            after=merged,
            replaces_network=True,
            nodes=(),
            links=(),
            overrides=_list_differing_keys(local.overrides, merged.overrides),
            policies=names,
            loaded_links=_list_differing_keys(local.held, merged.held),
            events=events,
            records=_list_differing_records(local, merged),
            is_merge=True,
        )

    def _merge(self, local: State, version: int, only_failures: bool) -> Delta:
        transaction = _MergeTransaction(self.remote)
        transaction.version = version
        base = self.base.reported
        local_network = local.reported
        remote_network = self.remote.reported
        old_nodes, new_nodes = self._select_changes(
            "nodes", base.nodes, local_network.nodes, remote_network.nodes, only_failures
        )
        old_links, new_links = self._select_changes(
            "links", base.links, local_network.links, remote_network.links, only_failures
        )
        editor = transaction.create_editor()
        editor.apply_report_diff(Network(old_nodes, old_links), Network(new_nodes, new_links))
        overrides = self._merge_overrides(local)
        touched_overrides = _list_differing_keys(self.remote.overrides, overrides)
        transaction.edit(editor.finish(), overrides, touched_overrides)
        if not only_failures:
            self._merge_policies(transaction, local)
            self._merge_records(transaction, local)
        record_base_version(transaction.records, local.snapshot.version, self.base.snapshot.version)
        return transaction.build_delta()

    def _select_changes[T: (Node, Link)](
        self,
        kind: str,
        base: Mapping[str, T],
        local: Mapping[str, T],
        remote: Mapping[str, T],
        only_failures: bool,
    ) -> tuple[dict[str, T], dict[str, T]]:
        """Return the old and the new entries of the local changes that the merge keeps."""
        old_entries: dict[str, T] = {}
        new_entries: dict[str, T] = {}
        failed_ids: list[str] = [
            key for key_kind, key in self._local_failure_counts if key_kind == kind
        ]
        for key in dict.fromkeys([*_list_differing_keys(base, local), *failed_ids]):
            old = base.get(key)
            new = local.get(key)
            local_count = self._local_failure_counts[kind, key]
            remote_count = self._remote_failure_counts[kind, key]
            if not _is_up(new) and local_count > remote_count:
                if new is None:
                    old = remote.get(key)
                elif key in remote:
                    old = replace(old or new, up=True)
                    new = replace(old, up=False) if only_failures else new
                elif old or only_failures:
                    continue
            elif remote_count or only_failures or (old and key not in remote):
                self.has_rejected_recovery |= _is_up(new) and not _is_up(remote.get(key))
                continue
            if old:
                old_entries[key] = old
            if new:
                new_entries[key] = new
        return old_entries, new_entries

    def _merge_overrides(self, local: State) -> dict[tuple[str, str], Any]:
        overrides = dict(self.remote.overrides)
        for key in _list_differing_keys(self.base.overrides, local.overrides):
            settings = local.overrides.get(key)
            if overrides.get(key) == self.base.overrides.get(key):
                if settings is None:
                    del overrides[key]
                else:
                    overrides[key] = settings
            elif settings and settings.get("up") is False:
                overrides[key] = {**overrides.get(key, {}), "up": False}
        return overrides

    def _merge_policies(self, transaction: _MergeTransaction, local: State) -> None:
        cause = f"it was changed without etcd, at or after {self._start_time}"
        kept_policies = {}
        for name in _list_differing_keys(self.base.policies, local.policies):
            base = self.base.policies[name]
            remote = self.remote.policies.get(name)
            if remote and _prefers_local_policy(base, local.policies.get(name), remote):
                kept_policies[name] = local.policies.get(name)
        loads = {
            name: local.loads.get(name)
            for name in _list_differing_keys(self.base.loads, local.loads)
            if self.remote.loads.get(name) == self.base.loads.get(name)
        }
        transaction.put_policies(kept_policies, cause)
        known_links = transaction.snapshot.network.links
        transaction.set_loads(
            {
                name: load
                for name, load in loads.items()
                if load is None or all(link in known_links for link in load.links)
            }
        )

    def _merge_records(self, transaction: Transaction, local: State) -> None:
        for table, key in _list_differing_records(self.base, local):
            if _get_record(self.remote, table, key) == _get_record(self.base, table, key):
                transaction.records.put(table, key, _get_record(local, table, key))


class _MergeTransaction(Transaction):
    def put_policies(self, policies: Mapping[str, Policy | None], cause: str) -> None:
        """Set or remove `policies`, and then take any policy off a broken or overloaded path."""
        self.cause = cause
        for name, policy in policies.items():
            if policy is None:
                self.remove(name)
            else:
                self.store(policy)
        self._enforce_after_replacement(())


def _prefers_local_policy(base: Policy, local: Policy | None, remote: Policy) -> bool:
    """The side that has had a report from the head-end wins, and otherwise the first to merge."""
    if _get_definition(remote) != _get_definition(base):
        return False
    if _get_installed_paths(remote) != _get_installed_paths(base):
        return False
    if local is None or remote == base:
        return True
    # Another member may have taken over the session.
    if local.primary.install_state is InstallState.NO_SESSION:
        return False
    if _get_installed_paths(local) != _get_installed_paths(base):
        return True
    if local.intended_links == base.intended_links:
        return False
    return remote.links is None or remote.intended_links == base.intended_links


def _get_definition(policy: Policy) -> object:
    return policy.since, policy.request, policy.priority, policy.attributes


def _get_installed_paths(policy: Policy) -> object:
    return policy.primary.installed, policy.standby.installed


def _is_up(element: Node | Link | None) -> bool:
    return element is not None and element.up


def _iterate_failures(delta: Delta, before: Network, after: Network) -> Iterator[ElementKey]:
    for node in before.nodes if delta.replaces_network else delta.nodes:
        if _is_up(before.nodes.get(node)) and not _is_up(after.nodes.get(node)):
            yield "nodes", node
    for link in before.links if delta.replaces_network else delta.links:
        if _is_up(before.links.get(link)) and not _is_up(after.links.get(link)):
            yield "links", link


def _summarize(policy: Policy | None) -> object:
    """Return what the policy's events show of it."""
    return policy and (_get_definition(policy), policy.state, policy.links, policy.standby_links)


def _list_differing_keys[K](old: Mapping[K, object], new: Mapping[K, object]) -> list[K]:
    if old is new:
        return []
    changed_keys = [key for key, value in new.items() if value != old.get(key)]
    return changed_keys + [key for key in old if key not in new]


def _get_record(state: State, table: str, key: str) -> Any:
    return state.records.get(table, {}).get(key)


def _list_differing_records(old: State, new: State) -> list[tuple[str, str]]:
    return [
        (table, key)
        for table in {**old.records, **new.records}
        for key in _list_differing_keys(old.records.get(table, {}), new.records.get(table, {}))
    ]
