"""What the core needs of the adapter that mitigates congestion."""

from typing import Protocol

from nmmcp.api.congestion import Congestion, CongestionStatus, Mitigation


class Mitigator(Protocol):
    def get_status(self) -> CongestionStatus:
        """It neither blocks nor searches."""

    def describe(self) -> Congestion:
        """Like `get_status`, with the recent changes."""

    def wait_for_replayed_round(self) -> None:
        """In `auto`, run the round of a sample that is replayed fast, before the next arrives."""

    def mitigate(self, is_dry_run: bool, recommendation_id: str | None = None) -> Mitigation:
        """Run one round, and unless `is_dry_run` apply it. It blocks."""
