"""Run a scenario with FRR routers and nmmcpd."""

import argparse
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from lab import (
    configuration,
    congestion,
    failover,
    frr_installation,
    machine,
    monitoring,
    packets,
    planes,
)
from lab.configuration import VOICE, Igp
from lab.hosts import LabError
from lab.routers import Lab, check_requirements

_VM_TIMEOUT_SECONDS = 1800


def run_basic_scenario(lab: Lab) -> None:
    print(f"r1 asks for a path to r4 with te <= {VOICE.max_te} and delay <= {VOICE.max_delay} us.")
    lab.request_path(VOICE)
    print(f"The three shortest paths break a bound. r1 has {lab.wait_for_labels(2, 4)}, via r2:")
    print(lab.show("sr-te policy detail").strip())
    lab.drain_link(1, 2)
    print(f"The link r1-r2 is drained. r1 now has {lab.wait_for_labels(6, 2, 4)}, via the LAN.")
    lab.restart_daemon()
    print(f"nmmcpd restarted, and knows the LSP again: {lab.wait_for_lsp(VOICE)['name']}.")
    if malformed_packets := lab.capture.find_malformed_packets():
        raise LabError(f"tshark reports malformed packets: {malformed_packets}")
    print("tshark decodes the whole exchange with no malformed field.")


def run_scenario(options: argparse.Namespace) -> None:
    igp = options.igp
    with_packets = options.packets or options.congestion
    with TemporaryDirectory(prefix="nmmcp-lab-") as directory, ExitStack() as cleanup:
        print(f"Starting {len(configuration.ROUTERS)} FRR routers with {igp.daemon}, and nmmcpd.")
        lab = Lab(
            Path(directory),
            cleanup,
            igp=igp,
            forwards_packets=with_packets,
            clustered=options.cluster,
            daemon_flags=congestion.DAEMON_FLAGS if options.congestion else (),
        )
        try:
            topology = lab.wait_for_topology()
            node_count = len(topology["nodes"])
            link_count = len(topology["links"])
            print(f"nmmcpd learnt {node_count} routers and {link_count} links.")
            if options.cluster:
                failover.run_scenario(lab)
            elif options.congestion:
                congestion.run_scenario(lab)
            elif with_packets and igp is Igp.ISIS:
                planes.run_scenario(lab)
            elif with_packets:
                packets.run_scenario(lab)
            else:
                run_basic_scenario(lab)
        except LabError:
            for log_file in [member.log_file for member in lab.members] or [
                lab.directory / "nmmcpd.log"
            ]:
                print(log_file.read_text()[-4000:], file=sys.stderr)
            print(
                lab.head.run_ip("-M route") if with_packets else "",
                file=sys.stderr,
            )
            for router in lab.routers.values():
                router.check_daemons()
            raise
        finally:
            if options.keep and not isinstance(sys.exception(), KeyboardInterrupt):
                open_shell(lab)


def open_shell(lab: Lab) -> None:
    print(f"Logs and the capture are in {lab.directory}. Leave this shell to end the lab. Try:")
    print(f"  {Path(sys.executable).with_name('nmmcp')} lsps --connect {lab.address}")
    print(f"  {shlex.join(lab.head.vtysh_command)}", flush=True)
    subprocess.run(["bash", "--norc"], check=False)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m lab", description=__doc__)
    parser.add_argument("--keep", action="store_true", help="open a shell afterwards, to explore")
    parser.add_argument("--igp", type=Igp, choices=Igp, default=Igp.OSPF, help="default: ospf")
    scenarios = parser.add_mutually_exclusive_group()
    scenarios.add_argument(
        "--cluster", action="store_true", help="show two daemons fail over, on etcd"
    )
    scenarios.add_argument(
        "--packets",
        action="store_true",
        help="send real packets, in a virtual machine if this kernel has no MPLS",
    )
    scenarios.add_argument(
        "--congestion", action="store_true", help="relieve an overloaded link, with real packets"
    )
    options = parser.parse_args()
    if options.congestion and options.igp is not Igp.OSPF:
        parser.error("--congestion needs --igp ospf")
    needs_vm = (options.packets or options.congestion) and machine.is_needed()
    if reason := (
        check_requirements()
        or (needs_vm and machine.check_requirements())
        or (options.congestion and monitoring.check_requirements())
    ):
        print(reason, file=sys.stderr)
        return 2
    for signal_number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(signal_number, signal.default_int_handler)
    try:
        if needs_vm:
            frr_installation.get_root_directory()  # The VM has no network to download it.
            if options.igp is Igp.OSPF:
                machine.compile_on_host("mitigation" if options.congestion else "planner")
            print("This kernel has no MPLS, so the lab boots Debian's in QEMU.", flush=True)
            command = [sys.executable, "-m", "lab", *sys.argv[1:]]
            return machine.run_command(command, None if options.keep else _VM_TIMEOUT_SECONDS)
        run_scenario(options)
    except LabError as error:
        print(f"lab: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
