"""The policy events that a client has received but not yet delivered."""

from collections import deque

from nmmcp.client.cursor import EventCursor
from nmmcp.errors import ErrorCode, NmmcpError
lazy from nmmcp.api.results import PolicyEvent

MAX_UNREAD_EVENTS = 100_000
_MAX_RESUME_ATTEMPTS = 8


class Events:
    """A subscription, which outlives its connection, and its unread events.

    If the queue overflows, the oldest events are dropped, and the next event read has `missed`.
    """

    def __init__(self) -> None:
        self._cursor: EventCursor | None = None
        self._failed_resume_count = 0
        self._unread: deque[PolicyEvent | NmmcpError] = deque()
        self._missed_count = 0

    @property
    def is_subscribed(self) -> bool:
        return self._cursor is not None

    def start(self, version: int, is_replay: bool) -> None:
        """Record a reply to `subscribe`. Without `is_replay`, a current subscription continues."""
        if self._cursor is None or is_replay:
            self._cursor = EventCursor(version + 1)

    def begin_resume(self) -> int | None:
        """Return the `since` for a new connection, or None if there is no subscription."""
        return self._cursor.rewind() if self._cursor else None

    def finish_resume(self, error: NmmcpError | None, can_fail_over: bool) -> None:
        """Record the reply to a resume. Raise ConnectionError to try the next member."""
        self._failed_resume_count = self._failed_resume_count + 1 if error else 0
        if error is None:
            return
        is_lagging = error.code == ErrorCode.UNAVAILABLE
        if is_lagging and can_fail_over and self._failed_resume_count < _MAX_RESUME_ATTEMPTS:
            raise ConnectionError(str(error))
        self.end(error)

    def end(self, cause: NmmcpError) -> None:
        """End the subscription. The reader gets an error after the events that have arrived."""
        if self._cursor:
            self._cursor = None
            self._failed_resume_count = 0
            message = f"the subscription could not be resumed ({cause}); subscribe again"
            self._unread.append(NmmcpError(message, ErrorCode.UNREACHABLE))

    def receive(self, event: PolicyEvent) -> None:
        if self._cursor and not self._cursor.advance(event["version"]):
            return
        self._unread.append(event)
        if len(self._unread) > MAX_UNREAD_EVENTS:
            dropped = self._unread.popleft()
            self._missed_count += (
                1 if isinstance(dropped, NmmcpError) else 1 + dropped.get("missed", 0)
            )

    def pop_unread(self) -> PolicyEvent | None:
        """Return the oldest unread event. A queued error is raised when it is the oldest."""
        if not self._unread:
            return None
        event = self._unread.popleft()
        if isinstance(event, NmmcpError):
            raise event
        if self._missed_count:
            event["missed"] = event.get("missed", 0) + self._missed_count
            self._missed_count = 0
        return event
