"""Checks the daemon's paths and delays with real packets, as the network changes."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

from lab import configuration
from lab.configuration import BULK, VIDEO, VOICE, WEB, Demand, Policy
from lab.faults import check_delay_spike, check_truncated_feed
from lab.hosts import LabError, wait_for
from lab.label_routes import wait_for_lan_label_routes
from lab.routers import Lab
from lab.traffic import Flow, check_path, measure_lossless_flow, send_to_address, send_with_label

_PACKET_COUNT = 50
_MAX_DELAY_TRIALS = 5
# The tolerance on the minimum packet delay. The delays of the scenario's paths differ by more.
_MAX_FORWARDING_MICROSECONDS = 9000

# A plan's loads include the policies, whose bandwidths are far below this rate in bit/s.
_MIN_DEMAND_RATE = 1e9


def run_scenario(lab: Lab) -> None:
    wait_for_lan_label_routes(lab)
    print("r1 asks for a path to r4.")
    lab.request_path(VOICE)
    expect_policy_path(lab, VOICE, 1, 2, 4)

    print("Costs read modulo 256 would give r4's node SID alone. That label takes another path:")
    label = configuration.SRGB_BASE + 4
    expect_flow(lab, lambda count: send_with_label(lab, label, 4, count), (1, 4))

    print("nmmcpd creates a policy of another colour to r4, which takes its own path.")
    lab.reserve(VIDEO)
    expect_policy_path(lab, VIDEO, 1, 6, 4)

    print("r1 advertises a delay that puts that policy, which has no other path, over its bound.")
    check_delay_spike(lab, VIDEO, 1, 6, 4)

    print("The feed is truncated, then lacks four of the six routers, and then recovers.")
    check_truncated_feed(lab, VOICE, 1, 2, 4)

    print("The link from r1 to r2 is drained under traffic. OSPF still uses it; the labels do not.")
    drain_under_traffic(lab, VOICE, (1, 2, 4), (1, 6, 2, 4))
    expect_policy_path(lab, VOICE, 1, 6, 2, 4)

    print("The link between r2 and r4 fails. The remaining path runs through area 1.")
    lab.fail_link(2, 4)
    expect_policy_path(lab, VOICE, 1, 3, 4)

    print("The delay of that last path exceeds the bound of r1's own policy.")
    check_delay_spike(lab, VOICE, 1, 3, 4)

    print("That link is repaired. After the hold-down, the traffic returns to it.")
    lab.restore_link(2, 4)
    lab.set_demands()  # For the next step: under emulation the planner is slow to start.
    expect_policy_path(lab, VOICE, 1, 6, 2, 4)

    print("Two demands overload the direct link. nmmcpd plans with the method sr.")
    check_applied_plan(lab)
    print("Every packet took the promised links and no others.")


def check_applied_plan(lab: Lab) -> None:
    """Check that the demands' packets use the baseline's links, then the applied plan's."""
    for demand in (BULK, WEB):
        expect_demand_path(lab, demand, 1, 4)
    plan = lab.wait_for_plan()
    baseline, chosen = plan["baseline"], plan["solutions"][plan["chosen"]]
    baseline_peak = baseline["max_utilisation"]
    planned_peak = chosen["max_utilisation"]
    if not baseline_peak > 1 > planned_peak:
        raise LabError(f"the plan should have removed an overload: {plan}")
    for solution, links in ((baseline, [(1, 4)]), (chosen, [(1, 4), (1, 6), (6, 4)])):
        loaded = {link for link, load in solution["loads"].items() if load >= _MIN_DEMAND_RATE}
        if loaded != {lab.get_link(*link)["id"] for link in links}:
            raise LabError(f"the plan should have loaded {links}: {solution}")

    print(
        f"The plan lowers the peak from {baseline_peak:.1%} to {planned_peak:.1%}, and is applied."
    )
    lab.call("apply_plan")
    lsp = lab.steer_demand(BULK)
    print(f"  r1 routes {BULK.name} into colour {lsp['color']}, labels {lsp['reported']}")
    expect_demand_path(lab, BULK, 1, 6, 4)
    expect_demand_path(lab, WEB, 1, 4)


def expect_demand_path(lab: Lab, demand: Demand, *path: int) -> None:
    print(f"  {demand.name}:")
    expect_flow(
        lab, lambda count: send_to_address(lab, demand.address, configuration.TAIL, count), path
    )


def expect_flow(
    lab: Lab, send_packets: Callable[[int], Flow], path: tuple[int, ...], delay: float | None = None
) -> None:
    """Raise unless the packets, once converged, follow `path` and have `delay`, if given."""
    wait_for_convergence(send_packets, path)
    # While the processor is saturated, every packet is late, so the minimum needs more samples.
    for _ in range(_MAX_DELAY_TRIALS):
        flow = measure_lossless_flow(lab, lambda: send_packets(_PACKET_COUNT), path)
        if delay is None or (error := check_delay(flow, delay)) is None:
            return
        if min(flow.delays) < delay:
            break
    raise LabError(error)


def drain_under_traffic(
    lab: Lab, policy: Policy, old_path: tuple[int, ...], new_path: tuple[int, ...]
) -> None:
    """Drain the first link of `old_path`, and send until the head-end reports new labels."""
    labels = lab.wait_for_lsp(policy)["reported"]

    def drain() -> None:
        lab.drain_link(old_path[0], old_path[1])
        wait_for("the new labels", lambda: lab.wait_for_lsp(policy)["reported"] != labels)

    flow = send_with_label(lab, policy.binding_sid, policy.tail, _PACKET_COUNT, drain)
    print(f"  meanwhile: {flow}")
    if error := check_migration(flow, old_path, new_path):
        raise LabError(error)


def check_migration(flow: Flow, old_path: tuple[int, ...], new_path: tuple[int, ...]) -> str | None:
    """Return an error unless every packet took `old_path` or `new_path`, and both were used.

    The paths must differ in their first link.
    """
    if flow.lost:
        return f"{flow.lost} of {flow.sent} packets were lost in the move"
    old_path_count = flow.link_counts[old_path[0], old_path[1]]
    if not 0 < old_path_count < flow.sent:
        return "the move did not happen while the packets were sent"
    expected_counts = Counter(
        [*pairwise(old_path)] * old_path_count
        + [*pairwise(new_path)] * (flow.sent - old_path_count)
    )
    return (
        None
        if flow.link_counts == expected_counts
        else "the packets did not follow the expected links"
    )


def expect_policy_path(lab: Lab, policy: Policy, *path: int) -> None:
    """Raise unless the daemon computes `path` for `policy` and the packets follow it."""
    lab.wait_for_path(policy, *path)

    def send_packets(count: int) -> Flow:
        return send_with_label(lab, policy.binding_sid, policy.tail, count)

    wait_for_convergence(send_packets, path)
    lab.wait_for_reservation(policy, state="up", install_state="installed")
    lsp = lab.wait_for_path(policy, *path)
    delay = lsp["path"]["metrics"]["delay"]
    names = " ".join(f"r{router}" for router in path)
    print(f"  promised: {names}, {delay / 1000:g} ms, labels {lsp['reported']}")
    expect_flow(lab, send_packets, path, delay)
    if not lab.is_active(policy.name):
        raise LabError(f"the policy {policy.name} is not Active")


def wait_for_convergence(send_packets: Callable[[int], Flow], path: tuple[int, ...]) -> None:
    """Wait until packets follow `path`. On timeout, the caller's check reports the error."""
    with suppress(LabError):
        wait_for("the first packets", lambda: not check_path(send_packets(3), path), 60)


def check_delay(flow: Flow, expected_delay: float) -> str | None:
    """Compare the minimum delay with `expected_delay`, since a busy host can only add delay."""
    if expected_delay <= min(flow.delays) <= expected_delay + _MAX_FORWARDING_MICROSECONDS:
        return None
    return "the minimum packet delay is outside the tolerance"
