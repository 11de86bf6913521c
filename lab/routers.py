"""The running lab: FRR routers, nmmcpd as their PCE, and a capture of their PCEP session."""

import os
import secrets
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from lab import configuration, frr_installation
from lab.capture import REPORT, Capture
from lab.cluster import Cluster, Daemon
from lab.configuration import Igp
from lab.feed import Feed
from lab.frr import Router
from lab.hosts import TIMEOUT_SECONDS, Host, LabError, check_programs, stop_process, wait_for
from nmmcp import Client

_PLANNER_NICENESS = -5


def check_requirements() -> str | None:
    """Return the reason why the lab cannot run on this host, or None."""
    if os.geteuid() != 0:
        return "the lab makes network namespaces, so it needs root"
    programs = {"ip": "iproute2", "unshare": "util-linux", "tshark": "tshark"}
    return check_programs(programs) or frr_installation.check_requirements()


class Lab:
    """Writes logs, state and the capture to `directory`. `cleanup` removes everything else.

    With `forwards_packets`, the kernel forwards MPLS and SRv6, and netem delays each link.
    With `clustered`, two daemons share an etcd, and the head-end has a session with each.
    `daemon_flags` override the lab's own.
    """

    def __init__(
        self,
        directory: Path,
        cleanup: ExitStack,
        *,
        igp: Igp = Igp.OSPF,
        forwards_packets: bool = False,
        clustered: bool = False,
        daemon_flags: Sequence[str] = (),
    ) -> None:
        self.directory = directory
        self._cleanup = cleanup
        self.igp = igp
        self._extra_daemon_flags = daemon_flags
        # Under emulation, each poll takes seconds.
        self._feed_interval = 4 if forwards_packets else 0.5
        self.address = f"unix:{directory}/nmmcp.sock"
        self.capture = Capture(directory / "pcep.pcapng")
        name = f"nmmcp-{secrets.token_hex(4)}"
        self.routers = {
            number: Router(f"{name}-r{number}", cleanup, f"r{number}", directory)
            for number in configuration.ROUTERS
        }
        self.head = self.routers[configuration.HEAD]
        self.feed = Feed(directory, self.head.vtysh_command)
        self.pce = Host(f"{name}-pce", cleanup)
        if igp is Igp.ISIS:
            self._enable_srv6(forwards_packets)
        self._create_subnets(Host(f"{name}-switch", cleanup))
        if forwards_packets:
            self._enable_mpls()
        self._start_routers()
        self._start_capture()
        self._pces = [configuration.PCE_ADDRESS, configuration.SECONDARY_PCE_ADDRESS][
            : 1 + clustered
        ]
        self.members: list[Daemon] = []
        if clustered:
            self._start_cluster()
        else:
            self._start_daemon()

    def _create_subnets(self, switch: Host) -> None:
        switch.run_ip("link add lan up type bridge")
        for subnet in configuration.SUBNETS:
            if subnet.is_lan:
                for end in subnet.ends:
                    self.routers[end].add_veth_pair("lan", switch, f"to-r{end}")
                    switch.run_ip(f"link set to-r{end} master lan up")
            else:
                source, target = subnet.ends
                self.routers[source].add_veth_pair(
                    subnet.get_interface(source), self.routers[target], subnet.get_interface(target)
                )
        for number, router in self.routers.items():
            router.configure_interface("lo", f"{configuration.get_router_id(number)}/32")
            for subnet in configuration.list_subnets(number):
                mac_address = f"02:00:00:00:00:{number:02x}"
                router.run_ip(f"link set {subnet.get_interface(number)} address {mac_address}")
                router.configure_interface(
                    subnet.get_interface(number), f"{subnet.get_address(number)}/24"
                )
        self.head.add_veth_pair("to-pce", self.pce, "to-head")
        self.head.configure_interface("to-pce", f"{configuration.HEAD_ADDRESS}/24")
        self.pce.configure_interface("to-head", f"{configuration.PCE_ADDRESS}/24")
        head_id = configuration.get_router_id(configuration.HEAD)
        self.pce.run_ip(f"route add {head_id} via {configuration.HEAD_ADDRESS}")

    def _enable_mpls(self) -> None:
        for number, router in self.routers.items():
            router.set_sysctl("mpls/platform_labels", 100_000)
            router.set_sysctl("mpls/conf/lo/input", 1)
            router.set_sysctl("ipv4/ip_forward", 1)
            router.set_sysctl("ipv4/conf/all/rp_filter", 0)
            for subnet in configuration.list_subnets(number):
                interface = subnet.get_interface(number)
                router.set_sysctl(f"mpls/conf/{interface}/input", 1)
                router.set_sysctl(f"ipv4/conf/{interface}/rp_filter", 0)
                router.run(f"tc qdisc add dev {interface} root netem delay {subnet.delay}us")
        self.head.set_sysctl("mpls/conf/to-pce/input", 1)
        for demand in configuration.DEMANDS:
            self.routers[configuration.TAIL].configure_interface("lo", f"{demand.address}/32")
            self.pce.run_ip(f"route add {demand.address} via {configuration.HEAD_ADDRESS}")

    def _enable_srv6(self, forwards_packets: bool) -> None:
        """Must precede `_create_subnets`, since an interface inherits the `default` settings."""
        for router in self.routers.values():
            router.set_sysctl("ipv6/conf/default/accept_dad", 0)
            router.set_sysctl("ipv6/conf/all/forwarding", 1)
            if forwards_packets:
                router.set_sysctl("ipv6/conf/all/seg6_enabled", 1)
                router.set_sysctl("ipv6/conf/default/seg6_enabled", 1)
            # isisd installs its SIDs on sr0. Unlike a dummy interface, a bridge needs no module
            # beyond those of the LAN.
            router.run_ip("link add sr0 up type bridge")

    def _start_routers(self) -> None:
        def start_router(number: int) -> None:
            router = self.routers[number]
            # zebra takes its configuration from mgmtd, and the other daemons connect to zebra.
            for daemon in ("mgmtd", "zebra", self.igp.daemon):
                router.start_daemon(daemon)
                router.wait_for_daemon(daemon)
            if number == configuration.HEAD:
                router.start_daemon("pathd", "-M", "pathd_pcep")
                router.wait_for_daemon("pathd")
            router.configure(configuration.format_router_config(number, self.igp))

        with ThreadPoolExecutor() as threads:
            list(threads.map(start_router, configuration.ROUTERS))
        if self.igp is Igp.OSPF:
            designated_router = self.routers[configuration.LAN.ends[0]]
            wait_for("the LAN", lambda: "2-Way" in designated_router.show("ip ospf neighbor"))
            designated_router.configure(configuration.DESIGNATED_ROUTER)

    def _start_capture(self) -> None:
        log, capture = self.directory / "dumpcap.log", self.capture.file
        self.pce.start(log, "dumpcap", "-q", "-i", "to-head", "-f", "tcp port 4189", "-w", capture)
        wait_for("the capture to begin", lambda: "File:" in log.read_text())

    def _build_daemon_flags(self, pce: str) -> list[str]:
        flags = {
            "--frr": self.feed.command,
            "--feed-every": str(self._feed_interval),
            "--feed-timeout": str(TIMEOUT_SECONDS),
            "--reoptimize-after": "1",
            "--reoptimize-margin": "1",  # The second best path beats the third by only 3%.
            "--plan-method": "sr",
            "--pcep": f"{pce}:4189",
            "--pcep-peer": configuration.get_router_id(configuration.HEAD),
        }
        return [*(word for flag in flags.items() for word in flag), *self._extra_daemon_flags]

    def _start_cluster(self) -> None:
        self.pce.configure_interface("to-head", f"{configuration.SECONDARY_PCE_ADDRESS}/24")
        with self.pce.enter_namespace():
            cluster = Cluster(self._cleanup, 1)
            for pce in self._pces:
                self.members += cluster.add_daemons(
                    1, *self._build_daemon_flags(pce), "--pcep-keepalive", 1
                )
        self.address = ",".join(member.address for member in self.members)

    def _start_daemon(self) -> None:
        log = self.directory / "nmmcpd.log"
        start_count = log.read_text().count("serving") if log.exists() else 0
        arguments = (
            "--listen",
            self.address,
            "--state",
            str(self.directory / "state"),
            *self._build_daemon_flags(self._pces[0]),
        )
        self._daemon = self.pce.start(log, sys.executable, "-P", "-m", "nmmcpd", *arguments)

        def is_serving() -> bool:
            if self._daemon.poll() is not None:
                raise LabError(
                    f"nmmcpd ended with status {self._daemon.returncode}: {log.read_text()}"
                )
            return log.read_text().count("serving") > start_count

        wait_for("nmmcpd to serve", is_serving)

    def restart_daemon(self) -> None:
        stop_process(self._daemon)
        self._start_daemon()

    def wait_for_plan(self) -> Any:
        """Raise the planner's priority meanwhile: in a busy VM, it would get almost no time."""

        def probe_plan() -> Any:
            command = "pgrep", "--parent", str(self._daemon.pid), "--full", "nmmcpd.planner"
            for pid in subprocess.run(command, capture_output=True, check=False).stdout.split():
                with suppress(ProcessLookupError):
                    os.setpriority(os.PRIO_PROCESS, int(pid), _PLANNER_NICENESS)
            return self.call("plan")

        return wait_for("a plan", probe_plan, interval=2)

    def call(self, method: str, **options: Any) -> Any:
        with Client(self.address, timeout=TIMEOUT_SECONDS) as client:
            return client.call(method, **options)

    def show(self, command: str, router: int = configuration.HEAD) -> str:
        return self.routers[router].show(command)

    def wait_for_topology(self) -> Any:
        """Wait until the topology has every node SID, link delay and point-to-point SID."""
        link_count = sum(
            len(subnet.ends) * (len(subnet.ends) - 1) for subnet in configuration.SUBNETS
        )

        def get_complete_topology() -> Any:
            topology = self.call("topology")
            nodes = [
                node
                for node in topology["nodes"]
                if node.get("sid_index") and node.get("srgb_base")
            ]
            links = [
                link
                for link in topology["links"]
                if link["metrics"].get("delay") and (link.get("sid") or link.get("lan"))
            ]
            return (
                topology
                if (len(nodes), len(links)) == (len(configuration.ROUTERS), link_count)
                else None
            )

        return wait_for("the whole topology", get_complete_topology)

    def request_path(self, policy: configuration.Policy) -> None:
        self.head.configure(configuration.format_pathd_config(policy, self._pces))

    def reserve(self, policy: configuration.Policy, **options: Any) -> None:
        """Make the daemon initiate `policy` on the head-end."""
        response = self.call(
            "reserve",
            name=policy.name,
            src=configuration.get_router_id(configuration.HEAD),
            dst=configuration.get_router_id(policy.tail),
            color=policy.color,
            binding_sid=policy.binding_sid,
            bounds={"te": policy.max_te, "delay": policy.max_delay},
            minimize="igp",
            segments=True,
            **options,
        )
        if response["status"] != "found":
            raise LabError(f"nmmcpd has no path for {policy.name}: {response}")

    def set_demands(self) -> None:
        ends = {
            "src": configuration.get_router_id(configuration.HEAD),
            "dst": configuration.get_router_id(configuration.TAIL),
        }
        demands = [
            {"id": demand.name, **ends, "bandwidth": demand.bandwidth, "bounds": demand.bounds}
            for demand in configuration.DEMANDS
        ]
        self.call("set_demands", demands=demands)

    def steer_demand(self, demand: configuration.Demand) -> Any:
        """Route `demand` into its policy from the applied plan, and return that LSP."""
        name = f"plan/{demand.name}/1"
        self.head.start_daemon("staticd")
        self.head.wait_for_daemon("staticd")
        wait_for(f"the policy {name} to be Active", lambda: self.is_active(name))
        lsp = wait_for(
            "its LSP", lambda: [lsp for lsp in self.call("lsps") if lsp["name"] == name]
        )[0]
        self.head.configure(configuration.format_steering_route(demand, lsp["color"]))
        return lsp

    def is_active(self, name: str) -> bool:
        rows = map(str.split, self.show("sr-te policy").splitlines())
        return any(name in row and "Active" in row for row in rows)

    def get_link(self, source: int, target: int) -> Any:
        """Return the daemon's link from router `source` to router `target`."""
        ends = configuration.get_router_id(source), configuration.get_router_id(target)
        for link in self.call("topology")["links"]:
            if (link["src"], link["dst"]) == ends:
                return link
        raise LabError(f"nmmcpd knows no link from r{source} to r{target}")

    def drain_link(self, source: int, target: int, drained: bool = True) -> None:
        change = {
            "op": "set_link",
            "id": self.get_link(source, target)["id"],
            "drained": drained,
            "pin": True,
        }
        self.call("update", changes=[change])

    def advertise_delay(self, router: int, neighbor: int, delay: int) -> None:
        """Change the delay that the IGP advertises, in microseconds. Packets keep the real one."""
        self.routers[router].configure(configuration.format_link_delay(router, neighbor, delay))

    def fail_link(self, source: int, target: int) -> None:
        self.routers[source].run_ip(f"link set to-r{target} down")

    def restore_link(self, source: int, target: int) -> None:
        self.routers[source].run_ip(f"link set to-r{target} up")

    def read_labels(self, endpoint: int) -> list[int]:
        """Return the segment list in pathd's latest report of its path to `endpoint`.

        No `show` command prints a list that came from a PCE.
        """
        reports = self.capture.read_messages(REPORT)
        endpoint_reports = [
            report
            for report in reports
            if configuration.get_router_id(endpoint) in report.endpoints
        ]
        return (
            endpoint_reports[-1].labels
            if endpoint_reports and not endpoint_reports[-1].is_removal
            else []
        )

    def wait_for_labels(self, *routers: int) -> list[int]:
        """Wait until pathd's segment list to the last of `routers` is their node SIDs."""
        expected_labels = [configuration.SRGB_BASE + router for router in routers]
        wait_for(
            f"the segment list {expected_labels}",
            lambda: self.read_labels(routers[-1]) == expected_labels,
            60,
        )
        return expected_labels

    def find_lsp(self, policy: configuration.Policy) -> Any:
        """Return the daemon's LSP entry for `policy`, or None if the PCEP session is down."""
        if any(peer["protocol"] == "pcep" and peer["state"] == "up" for peer in self.call("peers")):
            return next(
                (lsp for lsp in self.call("lsps") if lsp["name"].startswith(policy.name)), None
            )
        return None

    def wait_for_lsp(self, policy: configuration.Policy) -> Any:
        return wait_for("pathd to report its LSP", lambda: self.find_lsp(policy))

    def get_reservation(self, policy: configuration.Policy) -> Any:
        """Return the entry of `reservations` for `policy`, or None."""
        return next((row for row in self.call("reservations") if policy.name in row["name"]), None)

    def wait_for_reservation(self, policy: configuration.Policy, **expected: str) -> Any:
        """Wait until the reservation for `policy` has the `expected` field values."""

        def find_match() -> Any:
            reservation = self.get_reservation(policy)
            return reservation if reservation and expected.items() <= reservation.items() else None

        try:
            return wait_for(f"{policy.name} to have {expected}", find_match)
        except LabError as error:
            raise LabError(f"{error}, and nmmcpd has {self.get_reservation(policy)}") from None

    def wait_for_path(self, policy: configuration.Policy, *routers: int) -> Any:
        """Wait until the daemon's path for `policy` is `routers`, and return the LSP."""
        nodes = [configuration.get_router_id(router) for router in routers]

        def find_matching_lsp() -> Any:
            lsp = self.find_lsp(policy)
            return lsp if lsp and lsp["path"] and lsp["path"]["nodes"] == nodes else None

        try:
            return wait_for(f"a path through {nodes}", find_matching_lsp)
        except LabError as error:
            raise LabError(f"{error}, and nmmcpd has {self.find_lsp(policy)}") from None
