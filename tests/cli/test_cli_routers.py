"""Segment lists, and the views of peers and LSPs."""

import json
import re
import socket
from threading import Thread
from time import time

import msgpack
import pytest

from nmmcp.cli.dispatch import dispatch

NODES = [
    {"id": name, "sid_index": index, "srgb_base": 16000} for index, name in enumerate("ABC", 1)
]
LINKS = [
    {"src": src, "dst": dst, "metrics": {"igp": 10, "delay": delay}}
    for src, dst, delay in (("A", "B", 1), ("B", "C", 1), ("A", "C", 9))
]


@pytest.mark.parametrize(
    ("flags", "segments"),
    [
        ("--segments", ["segments: node B (16002), node C (16003)"]),
        ("--max-sid-depth 1", ["segments: node C (16003)"]),
        ("", []),
    ],
)
def test_segment_lists(tmp_path, capsys, flags, segments):
    file = tmp_path / "triangle.json"
    file.write_text(json.dumps({"format": "nmmcp-topology/1", "nodes": NODES, "links": LINKS}))
    assert dispatch([*f"route A C --minimize delay {flags} --topology".split(), str(file)]) == 0
    assert re.findall("segments:.*", capsys.readouterr().out) == segments


@pytest.fixture
def run_listing(tmp_path, capsys):
    """Runs a command against a stub daemon that returns `entries`, and returns the table rows."""

    def serve_one_call(server, results):
        with server.accept()[0] as connection:
            _, call_id, method, _ = msgpack.unpackb(connection.recv(4096))
            connection.sendall(msgpack.packb([1, call_id, None, results[method]]))

    def run(command, entries):
        with socket.create_server(f"{tmp_path}/s", family=socket.AF_UNIX) as server:
            Thread(target=serve_one_call, args=(server, {command: entries}), daemon=True).start()
            assert dispatch([command, "--connect", f"unix:{tmp_path}/s"]) == 0
        return [re.split(r"\s{2,}", line) for line in capsys.readouterr().out.splitlines()[1:]]

    return run


def test_a_peer_row_shows_age_and_escaped_details(run_listing):
    peer = {"protocol": "pcep", "address": "192.0.2.1", "state": "up", "since": time() - 3600}
    [row] = run_listing("peers", [peer | {"lsps": 2, "node": None, "error": "a\x1bb"}])
    assert row.pop(4).startswith("1:00:")
    assert row == ["pcep", "192.0.2.1", "-", "up", r"lsps: 2, error: a\x1bb"]


def test_an_lsp_row_shows_control_and_path(run_listing):
    lsp = {"name": "x", "peer": "192.0.2.1", "src": "A", "dst": None, "state": "up", "setup": "sr"}
    lsp |= {"delegated": False, "initiated": False, "bandwidth": 0, "path": None}
    path = {"nodes": ["A", "C"], "segments": [{"link": "ac", "label": None}]}
    row_without_path, row_with_path = run_listing(
        "lsps", [lsp, lsp | {"delegated": True, "path": path}]
    )
    assert row_without_path == ["x", "192.0.2.1", "A", "-", "up", "sr", "router", "-", "-"]
    assert row_with_path[6:] == ["delegated", "-", "A > C", "segments: link ac"]
