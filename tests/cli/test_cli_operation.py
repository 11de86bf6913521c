"""Backups and TLS from the command line."""

import json
import os
import re

import pytest
from certificates import build_server_flags, make_certificates

from nmmcp import Client
from nmmcp.cli.dispatch import dispatch


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a command line, and returns the exit status and the combined output."""
    monkeypatch.chdir(tmp_path)
    return lambda line: (dispatch(line.split()), "".join(capsys.readouterr()))


def test_a_backup_is_private_and_restores_everything(run, start_daemon, backbone, tmp_path):
    source, target = start_daemon("--topology", backbone).address, start_daemon().address
    run(f"reserve e\u0301 Lisbon Riga --bandwidth 1G --connect {source}")
    (tmp_path / "b.json").touch(0o644)
    assert run(f"backup b.json --connect {source}") == (0, "version 2\n")
    assert (os.listdir(), os.stat("b.json").st_mode & 0o777) == (["b.json"], 0o600)
    assert run(f"restore b.json --connect {target}") == (0, "version 2\n")
    with Client(target) as client:
        backups = client.backup(), json.loads(run(f"backup - --connect {source}")[1])
        restored, expected = (dict(backup, journal=[], histories=[]) for backup in backups)
        assert restored == expected
        assert "2 (backup)" in run(f"list-events --kind policy --connect {target}")[1]
        assert len(client.reservations()) == 1


def test_a_failed_backup_or_restore_loses_nothing(
    run, start_daemon, backbone, tmp_path, monkeypatch
):
    def raise_disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setenv("NMMCP_ADDRESS", start_daemon("--topology", backbone).address)
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    (tmp_path / "b.json").write_text('{"format": "nmmcp-backup/1"')
    for line, expected_message in (
        ("backup b.json", "b.json: cannot write the file: No space"),
        ("backup .", "not a regular file"),
        ("backup no/b.json", "no/b.json: cannot write"),
        ("restore b.json", "b.json: line 1: the JSON ends early"),
        (f"restore {backbone}", "backbone.json: format is"),
    ):
        status, text = run(line)
        assert (status, text.count("\n"), expected_message in text) == (2, 1, True), text
    assert os.listdir() == ["b.json"]
    assert json.loads(run("status --json")[1])["version"] == 1


def test_tls_by_flags_or_environment(run, start_daemon, backbone, tmp_path, monkeypatch):
    flags = build_server_flags(make_certificates(tmp_path))
    daemon = start_daemon("--topology", backbone, "--listen", "tcp:127.0.0.1:0", *flags)
    monkeypatch.setenv("NMMCP_ADDRESS", re.search(r"tcp:127.0.0.1:\d+", daemon.log)[0])
    tls_flags = "--tls-ca ca.crt --tls-cert client.crt --tls-key client.key"
    assert run(f"route Lisbon Riga {tls_flags}")[0] == 0
    assert run(f"bench --duration 0.05 --requests 5 {tls_flags}")[0] == 0
    assert "needs both" in run("status --tls-ca ca.crt")[1]
    for name, file in {"CA": "ca.crt", "CERT": "client.crt", "KEY": "client.key"}.items():
        monkeypatch.setenv(f"NMMCP_TLS_{name}", file)
    assert run("status")[0] == run(f"status --connect {daemon.address}")[0] == 0
    for line, expected, expected_message in (
        ("--tls-ca none.crt", 2, "none.crt: No such file"),
        ("--tls-key server.key", 2, "KEY VALUES MISMATCH"),
        ("--tls-ca client.crt", 4, "check the TLS authority"),
        (f"--tls-ca ca.crt --connect {daemon.address}", 2, "has no TLS"),
    ):
        status, text = run(f"status {line}")
        assert (status, expected_message in text) == (expected, True), text
