"""Overloads a shaped link, and checks that a tactical policy ends the loss and is withdrawn."""

import json
import time
from contextlib import ExitStack
from typing import Any

from lab import configuration, monitoring
from lab.configuration import BULK, HEAD, TAIL
from lab.hosts import LabError, wait_for
from lab.routers import Lab
from lab.stream import Stream
from nmmcp.ted.tactical import TACTICAL_COLOR

# The topology is constant, and under emulation each poll of it takes seconds.
DAEMON_FLAGS = (*monitoring.DAEMON_FLAGS, "--congestion-mode", "auto", "--feed-every", "15")

_CAPACITY = 200_000  # In bit/s. An emulated processor forwards few packets.
_QUEUE_PACKETS = 20
_NORMAL_RATE = 0.25 * _CAPACITY
_OVERLOAD_RATE = 1.5 * _CAPACITY
_TRIAL_SECONDS = 10
_ARRIVAL_SECONDS = 3
"""A packet that has not arrived after this long counts as lost."""
_LOAD_TIMEOUT_SECONDS = 600
_RELIEF_TIMEOUT_SECONDS = 300
_WITHDRAWAL_TIMEOUT_SECONDS = 900
_POLL_SECONDS = 3
_SUBNET = configuration.get_subnet(HEAD, TAIL)
_INTERFACE = _SUBNET.get_interface(HEAD)


def run_scenario(lab: Lab) -> None:
    monitoring.start_monitoring(lab)
    _configure_head_end(lab)
    with ExitStack() as cleanup:
        stream = Stream(lab, cleanup, BULK.address, _NORMAL_RATE)
        _wait_for_measurement(lab)
        _wait_for_search(lab)
        if lab.call("mitigate_congestion", dry_run=True)["added"]:
            raise LabError("nmmcpd recommends a tactical policy without congestion")
        _run_lossless_trial(lab, stream, is_direct=True)
        _check_relief(lab, stream)
        _check_withdrawal(lab, stream)
    print("The policy ended the loss, and was withdrawn without any.")


def find_tactical_policy(lab: Lab) -> Any:
    return next((row for row in lab.call("reservations") if row["origin"] == "congestion"), None)


def _configure_head_end(lab: Lab) -> None:
    head = lab.head
    head.run(
        f"tc qdisc replace dev {_INTERFACE} root netem "
        f"delay {_SUBNET.delay}us rate {_CAPACITY}bit limit {_QUEUE_PACKETS}"
    )
    head.configure(configuration.format_link_capacity(HEAD, TAIL, _CAPACITY))
    head.configure(configuration.format_pathd_config(None))
    head.start_daemon("staticd")
    head.wait_for_daemon("staticd")
    head.configure(configuration.format_steering_route(BULK, TACTICAL_COLOR))
    wait_for("the link's capacity", lambda: lab.get_link(HEAD, TAIL)["capacity"] == _CAPACITY)
    wait_for(
        "the PCEP session",
        lambda: any(
            peer["protocol"] == "pcep" and peer["state"] == "up" for peer in lab.call("peers")
        ),
    )


def _wait_for_measurement(lab: Lab) -> None:
    link_id = lab.get_link(HEAD, TAIL)["id"]
    point_to_point_ids = {
        link["id"] for link in lab.call("topology")["links"] if not link.get("lan")
    }

    def get_rate() -> Any:
        links = lab.call("get_traffic", skip_demands=True)["links"]
        is_complete = point_to_point_ids <= links.keys()
        return (
            is_complete and links[link_id]["rate"] > 0.8 * _NORMAL_RATE and links[link_id]["rate"]
        )

    try:
        rate = wait_for("a rate for each point-to-point link", get_rate, interval=_POLL_SECONDS)
    except LabError as error:
        raise LabError(f"{error}, and nmmcpd has {lab.call('list_series')}") from None
    print(
        f"r1-r4 is shaped to {_CAPACITY / 1000:g} kbit/s, and is offered {_NORMAL_RATE / 1000:g}. "
        f"nmmcpd reads {rate / 1000:.0f} from Prometheus."
    )


def _wait_for_search(lab: Lab) -> None:
    """The daemon loads its search at the first sample, which takes minutes under emulation."""
    start_time = time.monotonic()
    wait_for(
        "the search to be loaded",
        lambda: lab.call("get_congestion")["search_loaded"],
        _LOAD_TIMEOUT_SECONDS,
        _POLL_SECONDS,
    )
    print(f"After another {time.monotonic() - start_time:.0f} s, it has loaded its search.")


def _check_relief(lab: Lab, stream: Stream) -> None:
    print(f"The traffic rises to {_OVERLOAD_RATE / 1000:g} kbit/s.")
    start_time = time.monotonic()
    stream.rate = _OVERLOAD_RATE

    def find_installed_policy() -> Any:
        policy = find_tactical_policy(lab)
        return policy if policy and policy.get("install_state") == "installed" else None

    try:
        policy = wait_for(
            "a tactical policy", find_installed_policy, _RELIEF_TIMEOUT_SECONDS, _POLL_SECONDS
        )
    except LabError as error:
        raise LabError(f"{error}, and nmmcpd has {lab.call('get_congestion')}") from None
    installed_seconds = time.monotonic() - start_time
    print(f"  after {installed_seconds:.0f} s, r1 has {policy['name']}: {policy['path']['nodes']}")
    time.sleep(_ARRIVAL_SECONDS)  # zebra resolves the route after pathd has reported.
    end_time = _run_lossless_trial(lab, stream, is_direct=False)
    if not (loss_times := stream.list_loss_times(start_time, end_time)):
        raise LabError("the overload caused no loss")
    sent_count = stream.count_sent(start_time, loss_times[-1]) + 1
    print(
        f"From overload to relief: {loss_times[-1] - start_time:.1f} s, "
        f"in which {len(loss_times)} of {sent_count} packets were lost."
    )


def _check_withdrawal(lab: Lab, stream: Stream) -> None:
    print(f"The traffic falls to {_NORMAL_RATE / 1000:g} kbit/s. The hold-down takes minutes.")
    start_time = time.monotonic()
    stream.rate = _NORMAL_RATE
    wait_for(
        "the policy's withdrawal",
        lambda: not find_tactical_policy(lab) and not lab.call("lsps"),
        _WITHDRAWAL_TIMEOUT_SECONDS,
        _POLL_SECONDS,
    )
    print(f"  after {time.monotonic() - start_time:.0f} s, r1 has no policy")
    time.sleep(_ARRIVAL_SECONDS)
    end_time = _run_lossless_trial(lab, stream, is_direct=True)
    lost_count = len(stream.list_loss_times(start_time, end_time))
    sent_count = stream.count_sent(start_time, end_time)
    print(f"  since the traffic fell: {sent_count} sent, {lost_count} lost")
    if lost_count:
        raise LabError("packets were lost while the policy was held or withdrawn")


def _run_lossless_trial(lab: Lab, stream: Stream, is_direct: bool) -> float:
    """Return the end time of a period without loss, in which r1-r4 is used only if `is_direct`."""
    start_time = time.monotonic()
    initial_count = _count_direct_packets(lab)
    time.sleep(_TRIAL_SECONDS)
    direct_count = _count_direct_packets(lab) - initial_count
    end_time = time.monotonic()
    time.sleep(_ARRIVAL_SECONDS)
    sent_count = stream.count_sent(start_time, end_time)
    lost_count = len(stream.list_loss_times(start_time, end_time))
    print(
        f"  measured: {sent_count} sent, {lost_count} lost; "
        f"{direct_count} on r1-r4, the IGP's included"
    )
    if lost_count:
        raise LabError(f"{lost_count} of {sent_count} packets were lost")
    if is_direct != (direct_count > sent_count / 2):
        raise LabError("the packets did not follow the expected links")
    return end_time


def _count_direct_packets(lab: Lab) -> int:
    [link] = json.loads(lab.head.run_ip(f"-json -stats link show {_INTERFACE}"))
    return int(link["stats64"]["tx"]["packets"])
