"""Reconstructs the network and the policies as they were at a version or a time."""

from bisect import bisect_right
from typing import Any

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.network.document import encode_link, encode_node, from_document
from nmmcp.network.model import Network
from nmmcp.policies.model import Policy
from nmmcp.policies.serialization import decode_policy
from nmmcp.routing.snapshot import Settings
from nmmcp.ted.backup import build_stored_state
from nmmcp.ted.journal.entries import Change, Entry, Fields, FormerPolicy, Journal, decode_rows
from nmmcp.ted.journal.times import Time, format_time, parse_position
from nmmcp.ted.state import State


class PastState:
    """The state at the position `at`, which is a version or an RFC 3339 time."""

    def __init__(self, state: State, at: object) -> None:
        position = parse_position("at", at)
        journal = state.journal
        if isinstance(position, Time):
            start = _find_first_after_time(journal, position.microseconds)
        else:
            start = _find_first_after_version(state, position)
        self._later_entries: list[Entry] = []
        self._state: State | None = state
        for index in range(start, len(journal)):
            self._later_entries.append(journal[index])
            if journal[index].is_checkpoint:
                self._state = None
                break
        self.version = state.snapshot.version
        if self._later_entries:
            self.version = self._later_entries[0].previous_version

    def build_state(self, settings: Settings) -> State:
        """Return the network in force and its policies, without overrides or demands."""
        policies = self._build_policies()
        return build_stored_state(
            self.build_network(), {}, policies, {}, (), self.version, settings
        )

    def build_network(self) -> Network:
        network = self._state.snapshot.network if self._state else Network()
        entries = [entry for entry in self._later_entries if entry.changes]
        if not entries:
            return network
        elements = {
            "node": {key: encode_node(node) for key, node in network.nodes.items()},
            "link": {key: encode_link(link) for key, link in network.links.items()},
        }
        try:
            for entry in reversed(entries):
                if entry.was_empty:
                    elements = {"node": {}, "link": {}}
                for change in decode_rows(entry.changes, Change):
                    if change.kind in elements:
                        _undo_change(elements[change.kind], change)
        except KeyError, TypeError:
            raise NmmcpError(f"the journal's entry of version {entry.version} is damaged") from None
        return from_document(
            {"nodes": list(elements["node"].values()), "links": list(elements["link"].values())}
        )

    def _build_policies(self) -> list[Policy]:
        """Return the policies, the oldest first."""
        former: dict[str, Any] = {}
        for entry in self._later_entries:
            for row in decode_rows(entry.former_policies, FormerPolicy):
                former.setdefault(row.name, row.encoded)
        policies = dict(self._state.policies.items()) if self._state else {}
        for name, encoded in former.items():
            if encoded is None:
                policies.pop(name, None)
            else:
                policies[name] = decode_policy(encoded)
        return sorted(policies.values(), key=lambda policy: policy.since)


def _undo_change(elements: dict[str, Fields], change: Change) -> None:
    if change.old is None:
        del elements[change.id]
    elif change.new is None:
        elements[change.id] = change.old
    else:
        element = elements[change.id]
        metrics = element.get("metrics")
        _set_fields(element, change.old)
        if metrics is not None and "metrics" in change.old:
            _set_fields(metrics, change.old["metrics"])
            element["metrics"] = metrics


def _set_fields(element: Fields, values: Fields) -> None:
    for key, value in dict(values).items():
        if value is None:
            element.pop(key, None)
        else:
            element[key] = value


def find_first_after_version(
    field: str, journal: Journal, current_version: int, version: int
) -> int:
    """Return the index of the entry after `version`. Refuse a version before the retention."""
    oldest_version = current_version
    if journal.newest and journal.newest.version == oldest_version:
        oldest_version = journal[journal.imported_count].previous_version
    if version < oldest_version:
        fault = f"{field} is version {version}, but the journal begins at version {oldest_version}"
        raise NmmcpError(fault, ErrorCode.NOT_FOUND)
    return journal.find_first_after(version)


def _find_first_after_version(state: State, version: int) -> int:
    if version > state.snapshot.version:
        raise NmmcpError(f"at is version {version}, but the newest is {state.snapshot.version}")
    index = find_first_after_version("at", state.journal, state.snapshot.version, version)
    if index < len(state.journal) and state.journal[index].previous_version != version:
        raise NmmcpError(f"at is version {version}, which the journal skips", ErrorCode.NOT_FOUND)
    return index


def _find_first_after_time(journal: Journal, time_us: int) -> int:
    """A backup's entries take precedence for the times that they span."""
    imported_count = journal.imported_count
    local_index = bisect_right(journal, time_us, imported_count, key=lambda entry: entry.time_us)
    checkpoint_indexes = []
    for index in range(imported_count):
        entry = journal[index]
        if entry.time_us <= time_us:
            if entry.is_checkpoint:
                if entry.time_us == time_us:
                    return index
                checkpoint_indexes.append(index)
            elif time_us < journal[index + 1].time_us:
                return index + 1
    if local_index > imported_count:
        return local_index
    if checkpoint_indexes:
        return max(checkpoint_indexes, key=lambda index: journal[index].time_us)
    if not journal:
        raise NmmcpError("at is a time, but the journal has no entry yet", ErrorCode.NOT_FOUND)
    oldest_time = format_time(min(entry.time_us for entry in journal))
    raise NmmcpError(f"at is before {oldest_time}, where the journal begins", ErrorCode.NOT_FOUND)
