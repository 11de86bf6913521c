"""Sends the policies' events from the journal to the clients that subscribe to them."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from threading import Lock
from typing import NamedTuple, cast

from nmmcp.api.results import PolicyEvent
from nmmcp.policies.events import PathEvent
from nmmcp.ted.database import Ted
from nmmcp.ted.journal.entries import Journal, PolicyChange, decode_rows
from nmmcp.ted.past_state import find_first_after_version
from nmmcp.ted.state import Delta


class _Merge(NamedTuple):
    """A cluster member has replaced its unreplicated versions with the merged `version`."""

    former_journal: Journal
    version: int
    events: Sequence[PathEvent]
    """They lead from the last unreplicated version to the merged one."""


class Inbox:
    """One client's position in the journal. `start` and `take` are called on the event loop.

    A slow client loses events only if the journal drops them before they are sent.
    """

    def __init__(self) -> None:
        self.wake: Callable[[], object] = lambda: None
        """Called on the writer's thread when events arrive."""
        self.journal = Journal()
        self.merges: deque[_Merge] = deque()
        self._version = 0
        self._event_offset = 0
        self._unsent: Iterator[PolicyEvent] = iter(())
        self._missed_count = 0

    def start(self, journal: Journal, version: int) -> None:
        """Send the events after `version`, which `journal` retains."""
        self.journal = journal
        self.merges.clear()
        self._unsent = iter(())
        self._seek_version(journal, version)

    def take(self) -> PolicyEvent | None:
        while (event := next(self._unsent, None)) is None:
            journal = self.journal  # The writer sets it after `merges`, so it is read before.
            if not self.merges:
                if not self._read_next_entry(journal):
                    return None
            elif not self._read_next_entry(self.merges[0].former_journal):
                merge = self.merges.popleft()
                self._seek_version(self.journal, merge.version)
                self._unsent = map(PathEvent.to_map, merge.events)
        if self._missed_count:
            event["missed"] = self._missed_count
            self._missed_count = 0
        return event

    def _seek_version(self, journal: Journal, version: int) -> None:
        self._version = version
        index = journal.find_first_after(version)
        if index < len(journal):
            self._event_offset = journal[index].event_offset
        elif newest := journal.newest:
            self._event_offset = newest.event_offset + newest.event_count

    def _read_next_entry(self, journal: Journal) -> bool:
        for index in range(journal.find_first_after(self._version), len(journal)):
            entry = journal[index]
            if entry.previous_version > self._version:
                self._missed_count += max(0, entry.event_offset - self._event_offset)
            self._event_offset = entry.event_offset + entry.event_count
            self._version = entry.version
            if entry.event_count:
                rows = decode_rows(entry.policy_changes, PolicyChange)
                self._unsent = (cast("PolicyEvent", row.event) for row in rows)
                return True
        return False


class Subscribers:
    def __init__(self, ted: Ted) -> None:
        self._inboxes: set[Inbox] = set()
        self._journal = ted.state.journal
        self._version = ted.state.snapshot.version
        self._lock = Lock()
        ted.subscribe(self._publish_delta)

    def add(self, inbox: Inbox, since: int | None) -> int:
        """Return the last version whose events `inbox` does not get.

        Without `since`, a repeated subscription keeps its position.
        """
        with self._lock:
            version = self._version if since is None else since
            find_first_after_version("since", self._journal, self._version, version)
            if since is not None or inbox not in self._inboxes:
                inbox.start(self._journal, version)
            self._inboxes.add(inbox)
        inbox.wake()
        return version

    def remove(self, inbox: Inbox) -> None:
        with self._lock:
            self._inboxes.discard(inbox)
            inbox.wake = lambda: None  # Break the reference cycle with the connection.

    def _publish_delta(self, delta: Delta) -> None:
        journal = delta.after.journal
        version = delta.after.snapshot.version
        with self._lock:
            for inbox in self._inboxes:
                if delta.is_merge:
                    inbox.merges.append(_Merge(self._journal, version, delta.events))
                inbox.journal = journal
                if delta.events or delta.replaces_history:
                    inbox.wake()
            self._journal = journal
            self._version = version
