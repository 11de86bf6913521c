"""Read-only daemons behind HAProxy, as examples/haproxy.cfg has them, on free ports."""

import re
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.errors import BenchError, UnavailableError
from bench.servers import Server, free_ports, start_daemon

_CONFIG = Path(__file__).parent.parent / "examples" / "haproxy.cfg"
_FRONT = "7400"
_DAEMONS = [("7401", "7481"), ("7402", "7482")]  # The ports for calls and for health checks.


@dataclass(frozen=True)
class Replicas:
    daemons: list[Server]
    ports: dict[str, int]
    directory: Path

    @property
    def first_port(self) -> int:
        return self.ports[_DAEMONS[0][0]]

    @contextmanager
    def start_proxy(self, count: int) -> Iterator[tuple[int, Path]]:
        """The port and the log of a HAProxy in front of the first `count` daemons."""
        program = shutil.which("haproxy") or shutil.which("/usr/sbin/haproxy")
        if program is None:
            raise UnavailableError("needs haproxy")
        (port,) = free_ports(1)
        ports, text = {**self.ports, _FRONT: port}, _CONFIG.read_text()
        for unused, _ in _DAEMONS[count:]:
            text = re.sub(rf"(?m)^ +server .*:{unused} .*$", "", text)
        config, log = self.directory / f"{port}.cfg", self.directory / f"{port}.log"
        config.write_text(re.sub(r"\b74\d\d\b", lambda found: str(ports[found[0]]), text))
        command = [program, "-db", "-f", str(config)]
        with log.open("w") as stream, subprocess.Popen(command, stderr=stream) as process:
            try:
                _wait_for_port(port, process, log)
                yield port, log
            finally:
                process.kill()


@contextmanager
def start_replicas(topology: Path) -> Iterator[Replicas]:
    names = [name for pair in _DAEMONS for name in pair]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    with TemporaryDirectory() as directory, ExitStack() as stack:
        daemons = []
        for calls, checks in _DAEMONS:
            flags = f"--listen=tcp:127.0.0.1:{ports[calls]}", f"--http=127.0.0.1:{ports[checks]}"
            daemons.append(stack.enter_context(start_daemon(topology, "--read-only", *flags)))
        for daemon in daemons:
            daemon.wait_for_trees()
        yield Replicas(daemons, ports, Path(directory))


def _wait_for_port(port: int, process: subprocess.Popen[bytes], log: Path) -> None:
    deadline = time.monotonic() + 30
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.01)
    raise BenchError(f"haproxy did not start: {log.read_text()}")
