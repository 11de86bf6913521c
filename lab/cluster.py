"""Starts etcd and several daemons on this machine, as one service."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.request import ProxyHandler, build_opener

from bench.servers import free_ports
from lab.hosts import LabError, check_programs, wait_for
from lab.relay import Relay
from nmmcp import Client, NmmcpError

_POLL_INTERVAL_SECONDS = 0.02


def check_requirements() -> str | None:
    return check_programs({"etcd": "etcd-server"})


class Process:
    """A child process that can be killed, restarted, suspended and partitioned from etcd."""

    def __init__(self, log_file: Path, cleanup: ExitStack) -> None:
        self.log_file = log_file
        self.is_cut = False
        self.start_count = 0
        self.command: list[str] = []
        self._process: subprocess.Popen[bytes] | None = None
        cleanup.callback(self.kill)

    @property
    def log(self) -> str:
        return self.log_file.read_text()

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        self.start_count += 1
        # etcd reads ETCD_* variables, which could point it at another cluster.
        environment = {key: text for key, text in os.environ.items() if not key.startswith("ETCD_")}
        with self.log_file.open("ab") as log:
            self._process = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment
            )

    def send(self, signal_number: int) -> None:
        if self._process:
            self._process.send_signal(signal_number)

    def kill(self, signal_number: int = signal.SIGKILL) -> None:
        if self._process:
            self.send(signal_number)
            self._process.wait()


class EtcdMember(Process):
    port = 0

    def is_healthy(self) -> bool:
        with suppress(OSError):
            return bool(self._fetch_json("health")["health"] == "true")
        return False

    def is_leader(self) -> bool:
        with suppress(OSError):
            status = self._fetch_json("v3/maintenance/status", b"{}")
            return bool(status.get("leader") == status["header"]["member_id"])
        return False

    def _fetch_json(self, path: str, body: bytes | None = None) -> Any:
        url = f"http://127.0.0.1:{self.port}/{path}"
        with build_opener(ProxyHandler({})).open(url, body, timeout=1) as reply:
            return json.load(reply)


class Daemon(Process):
    address = ""

    def wait_until_serving(self) -> None:
        def is_serving() -> bool:
            if not self.is_running:
                raise LabError(f"nmmcpd has exited: {self.log}")
            with suppress(NmmcpError):
                return bool(self.call("status"))
            return False

        wait_for("nmmcpd to serve", is_serving, interval=_POLL_INTERVAL_SECONDS)

    def call(self, method: str, timeout: float = 60, /, **options: Any) -> Any:
        with Client(self.address, timeout=timeout) as client:
            return client.call(method, **options)

    def is_leader(self) -> bool:
        with suppress(NmmcpError):
            return bool(self.call("status", 0.5)["role"] == "leader")
        return False


class Cluster:
    """An etcd cluster and its daemons on free loopback ports, removed when `cleanup` closes.

    With `can_be_cut`, traffic to etcd goes through relays, which block it while a process's
    `is_cut` is true.
    """

    def __init__(
        self, cleanup: ExitStack, size: int = 3, can_be_cut: bool = False, flags: Sequence[str] = ()
    ) -> None:
        if reason := check_requirements():
            raise LabError(reason)
        self.directory = Path(cleanup.enter_context(TemporaryDirectory(prefix="nmmcp-")))
        self._cleanup = cleanup
        self._can_be_cut = can_be_cut
        self.daemons: list[Daemon] = []
        self.etcds = [
            EtcdMember(self.directory / f"etcd{index}.log", cleanup) for index in range(size)
        ]
        ports = free_ports(2 * size)
        self._peer_urls = [*map(self._create_member_url, self.etcds, ports[size:], strict=False)]
        peers = ",".join(f"etcd{index}={url}" for index, url in enumerate(self._peer_urls))
        scheme = "https" if any(flag.startswith("--cert-file") for flag in flags) else "http"
        for index, member in enumerate(self.etcds):
            member.port = ports[index]
            url = f"{scheme}://127.0.0.1:{member.port}"
            member.command = [
                *(
                    "etcd",
                    "--name",
                    f"etcd{index}",
                    "--data-dir",
                    str(self.directory / f"etcd{index}"),
                ),
                *("--listen-client-urls", url, "--advertise-client-urls", url),
                *("--listen-peer-urls", f"http://127.0.0.1:{ports[size + index]}"),
                *("--initial-advertise-peer-urls", self._peer_urls[index]),
                *("--initial-cluster", peers, "--pre-vote", *flags),
            ]
            member.start()

    def _create_member_url(
        self, member: EtcdMember, port: int, caller: Process | None = None
    ) -> str:
        def is_cut(first_bytes: bytes) -> bool:
            if caller:
                return caller.is_cut
            # Each request between members contains the sender's peer URL.
            peers = zip(self.etcds, self._peer_urls, strict=True)
            return member.is_cut or any(
                etcd.is_cut and url.encode() in first_bytes for etcd, url in peers
            )

        if self._can_be_cut:
            relay = Relay(port, is_cut)
            self._cleanup.callback(relay.close)
            port = relay.port
        return f"http://127.0.0.1:{port}"

    def wait_for_etcd(self) -> None:
        wait_for(
            "etcd",
            lambda: all(etcd.is_healthy() for etcd in self.etcds),
            interval=_POLL_INTERVAL_SECONDS,
        )

    def add_daemon(self, *flags: object) -> Daemon:
        """Start a daemon without waiting for it. The order of etcd endpoints rotates per daemon."""
        number = len(self.daemons)
        daemon = Daemon(self.directory / f"nmmcpd{number}.log", self._cleanup)
        daemon.address = f"unix:{self.directory}/nmmcpd{number}.sock"
        first_index = number % len(self.etcds)
        urls = (
            self._create_member_url(etcd, etcd.port, daemon)
            for etcd in self.etcds[first_index:] + self.etcds[:first_index]
        )
        daemon.command = [sys.executable, "-P", "-m", "nmmcpd", "--listen", daemon.address]
        daemon.command += ["--etcd", ",".join(urls), *map(str, flags)]
        daemon.start()
        self.daemons.append(daemon)
        return daemon

    def add_daemons(self, count: int, *flags: object) -> list[Daemon]:
        added = [self.add_daemon(*flags) for _ in range(count)]
        for daemon in added:
            daemon.wait_until_serving()
        return added

    def wait_for_leader(self, candidates: Sequence[Daemon] | None = None) -> Daemon:
        def find_current_leader() -> Daemon | None:
            return next(filter(Daemon.is_leader, candidates or self.daemons), None)

        return wait_for("a leader", find_current_leader, 60, _POLL_INTERVAL_SECONDS)


def main() -> int:
    """Serve the example network until Ctrl-C."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ExitStack() as cleanup:
            cluster = Cluster(cleanup)
            cluster.wait_for_etcd()
            topology_file = Path(__file__).parent.parent / "examples" / "backbone.json"
            daemons = cluster.add_daemons(3, "--topology", topology_file)
            leader = cluster.wait_for_leader()
            print(
                "Three members of etcd and three daemons run. "
                f"Their logs are in {cluster.directory}."
            )
            print("In another terminal, try:\n")
            print(f"  export NMMCP_ADDRESS={','.join(daemon.address for daemon in daemons)}")
            nmmcp = Path(sys.executable).with_name("nmmcp")
            print(f"  {nmmcp} reserve video Lisbon Helsinki --bandwidth 1G")
            print(f"  kill -9 {leader.pid}  # the leader")
            print(f"  {nmmcp} reservations\n\nCtrl-C ends them all.", flush=True)
            signal.pause()
    except LabError as error:
        print(f"cluster: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        pass
    return 0


if __name__ == "__main__":
    sys.exit(main())
