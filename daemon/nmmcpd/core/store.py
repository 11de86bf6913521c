"""The interface between the service and the storage of its state."""

from collections.abc import Callable, Collection
from typing import Any, Literal

import msgspec

from nmmcp.ted.database import Ted
from nmmcp.ted.state import Delta, State
from nmmcp.traffic.samples import Sample
from nmmcpd.core.plans import Plans

type Writer = Literal["client", "bulk", "leader", "network"]
"""The kind of a write.

client   A client's request.
bulk     A client's request that is costly to run twice.
leader   Optional work that only the leader does, such as re-optimisation.
network  Reports what has happened in the network, or reacts to it: topology reports, LSP reports
         and reroutes. Any member may make it. It must be safe to run again on a newer state.
"""


class Bid(msgspec.Struct, frozen=True):
    """What a member publishes about its sessions."""

    has_topology_source: bool = False
    """A member that has a working feed or BGP-LS session is preferred as the leader."""
    routers_digest: str = ""
    """A hash of the addresses of its PCEP peers. It is empty if there are none."""


class Store:
    """The base class, which stores nothing and is not shared. A store is thread-safe."""

    is_durable = is_shared = False
    member_id = ""
    """Identifies this process in a cluster."""
    applies_whole_reports = True
    """If False, only the failures in a source's first report may be applied."""

    def __init__(self, state: State) -> None:
        self.state = state
        """The initial state: the stored one, or an empty one if none was ever saved."""
        self.fault: str | None = None
        """Why changes cannot be saved, or None."""
        self.failures = 0

    def attach(self, ted: Ted, plans: Plans, on_new_role: Callable[[], None]) -> None:
        """Apply other members' writes to `ted` and `plans`. Callers stop using `state`."""
        del self.state  # It would keep the first version in memory.

    def save(self, delta: Delta) -> None:
        """Raise NmmcpError unless `delta` is now durable."""

    def write[T](self, run: Callable[[], T], writer: Writer) -> T:
        """Call `run`, which may save, and call it again if another member's write conflicts."""
        return run()

    def get_term(self) -> int:
        """Return 0 unless this daemon leads. The term changes whenever another may have led."""
        return 1

    def get_report_term(self) -> int:
        """Return 0 unless this daemon applies the reports of its topology sources.

        The value changes whenever a source must report its whole network again.
        """
        return self.get_term()

    def is_cut_off(self) -> bool:
        """Return whether this member should close its PCEP sessions.

        That is so if it can learn of no failure, and its routers can delegate to another member.
        """
        return False

    def list_live_members(self) -> Collection[str]:
        """Return the ids of the members last known to be live, without I/O."""
        return (self.member_id,)

    def set_bid(self, bid: Bid) -> None:
        """Publish `bid` to the other members."""

    def resolve_min_version(self, min_version: int) -> int:
        """Return the version that a read with `min_version` must wait for."""
        return min_version

    def resolve_resume_version(self, version: int) -> int:
        """Return the version after which to resume a subscriber that has seen `version`."""
        return version

    def require_replicated(self, version: int) -> None:
        """Raise UnsavedError if only this member of a cluster has `version`."""

    def get_status_fields(self) -> dict[str, Any]:
        """Return additional fields for `storage` in the result of `status`."""
        return {}

    def publish_plan(self) -> None:
        """Replicate the newest plan and the planner's error."""

    def request_plan(self) -> None:
        """Ask the leader for a new plan, if another member leads."""

    def share_sample(self, sample: Sample) -> None:
        """Send `sample` to the other members, without waiting."""

    def subscribe_to_samples(self, listener: Callable[[Sample], object]) -> None:
        """Call `listener` with the samples that other members share. Call this once."""

    def retry(self) -> None:
        """Retry saving while `fault` is set. It blocks, and raises nothing."""

    def close(self) -> None:
        pass
