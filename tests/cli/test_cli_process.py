"""Behaviour that needs a subprocess: signals, pipes, locales and imports."""

import json
import os
import re
import signal
import socket
import subprocess
import sys

from nmmcp.cli.commands import SUMMARIES

NMMCP = [sys.executable, "-m", "nmmcp.cli"]


def run(*arguments, stdout=subprocess.PIPE, input=None, **environment):
    return subprocess.run(
        [*NMMCP, *arguments],
        input=input,
        stdout=stdout,
        stderr=subprocess.PIPE,
        env={**os.environ, **environment},
        text=True,
        timeout=60,
    )


def test_version():
    result = run("--version")
    assert (result.returncode, result.stdout.split()[0]) == (0, "nmmcp")


def test_help_lists_every_command():
    result = run("--help")
    assert result.returncode == 0
    assert all(f"    {command}" in result.stdout for command in SUMMARIES)


def test_a_daemon_request_imports_no_slow_module(tmp_path):
    result = run("route", "A", "B", "--connect", f"unix:{tmp_path}/none", PYTHONVERBOSE="1")
    imported = set(re.findall(r"^import '([\w.]+)'", result.stderr, re.MULTILINE))
    assert {module for module in imported if ".commands." in module} == {
        "nmmcp.cli.commands.routes"
    }
    assert "msgpack" in imported
    assert not imported & {"numpy", "asyncio", "logging", "ssl", "nmmcp.router", "nmmcp.formats"}
    assert not imported & {"dataclasses", "msgspec", "nmmcp.api.options", "nmmcp.api.results"}


def test_a_closed_pipe_exits_with_141_and_no_message(backbone):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        result = run("convert", backbone, stdout=pipe)
    assert (result.returncode, result.stderr) == (141, "")


def test_non_ascii_names_are_escaped_in_an_ascii_locale(tmp_path):
    topology = tmp_path / "swiss.json"
    topology.write_text(
        json.dumps({"format": "nmmcp-topology/1", "nodes": [{"id": "Zürich"}], "links": []})
    )
    name = "Zürich".encode()
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONIOENCODING": ""}
    result = run("route", name, name, "--topology", topology, **locale)
    assert result.returncode == 0
    assert r"Z\xfcrich" in result.stdout


def test_watch_flushes_each_change_and_exits_on_disconnect(start_daemon, backbone):
    daemon = start_daemon("--topology", backbone)
    watch = [*NMMCP, "watch", "Lisbon", "Madrid", "--max", "hops=1", "--connect", daemon.address]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen(watch, **pipes) as plain,
        subprocess.Popen([*watch, "--json"], **pipes) as as_json,
    ):
        try:
            assert plain.stdout.readline().endswith("found  hops 1  Lisbon > Madrid\n")
            assert json.loads(as_json.stdout.readline())["answer"]["status"] == "found"
            change = '\ufeff{"op": "set_link", "id": "lis-mad", "up": false}'
            assert run("update", "-", "--connect", daemon.address, input=change).returncode == 0
            assert "infeasible" in plain.stdout.readline()
            assert json.loads(as_json.stdout.readline())["answer"]["status"] == "infeasible"
        finally:
            daemon.stop()
        assert "watch again" in plain.stderr.read()
    assert (plain.returncode, as_json.returncode) == (4, 4)


def test_sigint_exits_without_a_traceback():
    def restore_default_sigint():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        command = [*NMMCP, "status", "--connect", f"tcp:127.0.0.1:{server.getsockname()[1]}"]
        process = subprocess.Popen(
            command, stderr=subprocess.PIPE, preexec_fn=restore_default_sigint
        )
        with process, server.accept()[0]:
            process.send_signal(signal.SIGINT)
            assert (process.wait(), process.stderr.read()) == (-signal.SIGINT, b"")
