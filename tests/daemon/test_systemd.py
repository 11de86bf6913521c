"""The files in systemd/, and the daemon's side of activation and notification."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from certificates import make_certificates
from peer import run_daemon, wait_until

from nmmcp import Client, NmmcpError

SYSTEMD_DIRECTORY = Path(__file__).parents[2] / "systemd"

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")


def analyze(*arguments):
    return subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)


@needs_systemd
def test_the_units_are_valid(tmp_path):
    for unit in SYSTEMD_DIRECTORY.glob("nmmcpd.s*"):  # The command that they name must exist.
        text = unit.read_text().replace("/opt/nmmcp/bin/nmmcpd", sys.executable)
        (tmp_path / unit.name).write_text(text)
    process = analyze("verify", tmp_path / "nmmcpd.service", tmp_path / "nmmcpd.socket")
    assert (process.returncode, process.stdout, process.stderr) == (0, "", "")


@needs_systemd
def test_the_service_is_confined():
    report = analyze("security", "--offline=true", SYSTEMD_DIRECTORY / "nmmcpd.service").stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0


def test_the_sample_config_is_good_as_it_is_and_with_every_line_in_use(tmp_path, backbone):
    assert run_daemon("--check", "--config", SYSTEMD_DIRECTORY / "nmmcpd.toml").returncode == 0
    make_certificates(tmp_path)
    shutil.copy(backbone, tmp_path / "topology.json")
    shutil.copy(backbone.with_name("demands.json"), tmp_path)
    (tmp_path / "tokens").write_text("noc read 0123456789abcdef")
    config = tmp_path / "nmmcpd.toml"
    config.write_text(re.sub(r"(?m)^#(?=\w)", "", (SYSTEMD_DIRECTORY / "nmmcpd.toml").read_text()))
    process = run_daemon("--check", "--config", config)
    assert process.returncode == 0, process.stderr


@needs_systemd
def test_activation_readiness_watchdog_reload_and_stop(backbone):
    def receive_notification():
        """Return the next notification that is not the watchdog's."""
        while (message := manager.recv(1000).decode()) == "WATCHDOG=1":
            pass
        return message

    with (
        tempfile.TemporaryDirectory() as directory,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
    ):
        full, limited, notify = (f"{directory}/{name}" for name in ("full", "limited", "notify"))
        manager.bind(notify)
        manager.settimeout(30)
        command = ["systemd-socket-activate", "-l", full, "-l", limited, "--fdname=rpc:read-only"]
        command += [f"-ENOTIFY_SOCKET={notify}", "-EWATCHDOG_USEC=150000"]
        command += ["-EPYTHONPATH"] * ("PYTHONPATH" in os.environ)
        command += [sys.executable, "-P", "-m", "nmmcpd", "--topology", backbone]
        with subprocess.Popen(command) as process:
            try:
                wait_until(lambda: os.path.exists(limited))
                with Client(f"unix:{full}") as client:  # This starts the daemon.
                    assert client.reserve("r", "Lisbon", "Riga", bandwidth=1)["status"] == "found"
                assert [manager.recv(1000) for _ in range(4)] == [b"READY=1", *[b"WATCHDOG=1"] * 3]
                with Client(f"unix:{limited}") as client:
                    with pytest.raises(NmmcpError, match="read-only"):
                        client.release("r")
                    process.send_signal(signal.SIGHUP)
                    assert re.fullmatch(r"RELOADING=1\nMONOTONIC_USEC=\d+", receive_notification())
                    assert receive_notification() == "READY=1"
                    assert len(client.reservations()) == 1
                process.terminate()
                assert (receive_notification(), process.wait(30)) == ("STOPPING=1", 0)
            finally:
                process.kill()
        assert Path(full).is_socket() and Path(limited).is_socket()
