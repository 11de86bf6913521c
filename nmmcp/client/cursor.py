"""A position in the stream of policy events, from which a subscription resumes."""


class EventCursor:
    """The subscriber has all events before `version`, and the first `event_count` of `version`.

    `subscribe` replays whole versions, in the same order on every member. So a resume asks for
    `version` again, and skips that many events.
    """

    def __init__(self, version: int, event_count: int = 0) -> None:
        self.version = version
        self.event_count = event_count
        self._skip_count = 0

    def rewind(self) -> int:
        """Prepare for a replay, and return the `since` to subscribe with."""
        self._skip_count = self.event_count
        return self.version - 1

    def advance(self, event_version: int) -> bool:
        """Count the next event of the stream. Return False if the subscriber already has it."""
        if event_version != self.version:
            self.version = event_version
            self.event_count = self._skip_count = 0
        if self._skip_count:
            self._skip_count -= 1
            return False
        self.event_count += 1
        return True
