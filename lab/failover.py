"""Failover between two daemons that are FRR's PCEs: after a kill, and after a partition."""

import signal
from collections.abc import Callable
from time import monotonic

from lab import configuration
from lab.capture import UPDATE
from lab.cluster import Daemon
from lab.configuration import VIDEO, VOICE
from lab.hosts import LabError, wait_for
from lab.routers import Lab


def run_scenario(lab: Lab) -> None:
    first, second = lab.members
    lab.request_path(VOICE)
    _wait_for_delegations(first, 1)
    print(f"r1 delegates {VOICE.name} to the first daemon, and has {lab.wait_for_labels(2, 4)}.")
    lab.reserve(VIDEO)
    _wait_for_delegations(first, 2)
    print(f"The first daemon has created {VIDEO.name} on r1.")
    wait_for("r1's session with the second daemon", lambda: second.call("lsps"), 30)

    seconds = _measure_failover(lab, first, second, first.kill)
    print(f"It is killed. The second has both LSPs after {seconds:.1f} s, and has moved neither.")
    lab.drain_link(1, 2)
    detour = [configuration.SRGB_BASE + router for router in (6, 2, 4)]
    wait_for(f"the segment list {detour}", lambda: _get_labels(second)[VOICE.name] == detour, 60)
    print(f"The link r1-r2 is drained. r1 now has {detour}, via the LAN.")

    with lab.pce.enter_namespace():
        first.start()
    first.wait_until_serving()
    wait_for("r1's session with the first daemon", lambda: first.call("lsps"), 60)
    print("The first daemon is back, and follows.")

    def disconnect_second_daemon() -> None:
        lab.pce.run_ip(f"address delete {configuration.SECONDARY_PCE_ADDRESS}/24 dev to-head")
        second.send(signal.SIGSTOP)

    seconds = _measure_failover(lab, second, first, disconnect_second_daemon)
    print(f"The second is isolated. The first has both after {seconds:.1f} s, and moved neither.")


def _measure_failover(
    lab: Lab, leader: Daemon, follower: Daemon, inject_fault: Callable[[], None]
) -> float:
    """Return the seconds until `follower` has both delegations. Raise if an LSP changes."""

    def capture_state(member: Daemon) -> object:
        histories = [
            member.call("history", name=policy["name"]) for policy in member.call("reservations")
        ]
        return len(lab.capture.read_messages(UPDATE)), _get_labels(member), histories

    before = capture_state(leader)
    start_time = monotonic()
    inject_fault()
    _wait_for_delegations(follower, 2)
    seconds = monotonic() - start_time
    if (after := capture_state(follower)) != before:
        raise LabError(f"an LSP was moved: {before} became {after}")
    return seconds


def _get_labels(member: Daemon) -> dict[str, list[int]]:
    """Return the labels that the router has reported, by policy name."""
    return {lsp["name"].partition("-")[0]: lsp["reported"] for lsp in member.call("lsps")}


def _wait_for_delegations(member: Daemon, lsp_count: int) -> None:
    def has_delegations() -> bool:
        lsps = member.call("lsps")
        delegated_lsps = [
            lsp for lsp in lsps if lsp["delegated"] and lsp["path"] and lsp["reported"]
        ]
        return len(delegated_lsps) == lsp_count

    try:
        wait_for(f"{lsp_count} delegated LSPs", has_delegations, 60, 0.05)
    except LabError as error:
        raise LabError(f"{error}, and the daemon has {member.call('lsps')}") from None
