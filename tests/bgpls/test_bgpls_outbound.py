import asyncio
import shutil
import socket
import subprocess
from contextlib import ExitStack, suppress
from unittest.mock import AsyncMock, Mock

import ls_wire as wire
import pytest
from peer import Peer, run_daemon, wait_until

from nmmcp.address import TcpAddress
from nmmcpd.southbound import bgpls
from nmmcpd.southbound.bgpls import connector


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


def read_message(connection):
    header = connection.recv(19, socket.MSG_WAITALL | socket.MSG_PEEK)
    return wire.split_messages(connection.recv(int.from_bytes(header[16:18]), socket.MSG_WAITALL))[
        0
    ]


@pytest.mark.parametrize(
    ("text", "target"),
    [
        ("rr", ("rr", 179)),
        ("10.0.0.1:1179", ("10.0.0.1", 1179)),
        ("fc00::1", ("fc00::1", 179)),
        ("[fc00::1]", ("fc00::1", 179)),
        ("[fc00::1]:9", ("fc00::1", 9)),
    ],
)
def test_connect_target_parsing(text, target):
    assert bgpls._parse_target(text) == target


def test_invalid_connect_target_is_reported():
    result = run_daemon("--bgp-ls-connect", "127.0.0.1:port")
    assert (result.returncode, "bgp-ls-connect must be" in result.stderr) == (2, True)


def test_reconnect_backoff_doubles_up_to_the_maximum(monkeypatch):
    sleep = AsyncMock(side_effect=[None] * 7 + [asyncio.CancelledError])
    monkeypatch.setattr(connector.asyncio, "sleep", sleep)
    peering = Mock(connect=AsyncMock(side_effect=OSError(111, "")))
    sessions = Mock(has_inbound_session=lambda _: False, has_peer=lambda _: False)
    peer_connector = connector.Connector(peering, TcpAddress("127.0.0.1", 179), None, sessions)
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(peer_connector.run())
    for call, max_seconds in zip(sleep.call_args_list, [1, 2, 4, 8, 16, 32, 60, 60], strict=True):
        assert 0.75 * max_seconds <= call.args[0] <= max_seconds
    assert "refused" in next(peer_connector.list_peers())["last_error"]


@pytest.mark.parametrize(
    ("local_id", "does_outbound_win"), [("10.9.9.2", True), ("10.9.9.0", False)]
)
def test_collision_keeps_the_connection_of_the_higher_identifier(
    start_daemon, cleanup, local_id, does_outbound_win
):
    server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    server.settimeout(20)
    daemon = start_daemon(
        *("--bgp-ls", "127.0.0.1:0", "--bgp-ls-connect", f"127.0.0.1:{server.getsockname()[1]}"),
        *("--bgp-ls-as", "65000", "--bgp-ls-router-id", local_id),
    )
    outbound = cleanup.enter_context(server.accept()[0])
    outbound.settimeout(20)
    assert read_message(outbound)[0] == 1  # With a configured AS, the daemon sends OPEN first.
    outbound.sendall(wire.encode_open())
    assert read_message(outbound)[0] == 4
    inbound = cleanup.enter_context(wire.connect(wire.get_listen_port(daemon), wire.encode_open()))
    winner, loser = (outbound, inbound) if does_outbound_win else (inbound, outbound)
    assert wire.split_messages(loser.makefile("rb").read())[-1] == (3, b"\6\7")
    winner.sendall(wire.KEEPALIVE + wire.encode_rib((1, 2)) + wire.END_OF_RIB)
    call = cleanup.enter_context(Peer(daemon.address)).call
    wait_until(lambda: len(call("topology")["links"]) == 2, 20)
    assert [peer["state"] for peer in call("peers")] == ["up"]


REFLECTOR = """
[global.config]
as = 65000
router-id = "10.9.9.9"
port = {port}
local-address-list = ["127.0.0.2"]

[[neighbors]]
config = {{neighbor-address = "127.0.0.3", peer-as = 65000}}
transport.config = {{passive-mode = true}}
afi-safis = [{{config = {{afi-safi-name = "ls"}}}}]

[[neighbors]]
config = {{neighbor-address = "127.0.0.4", peer-as = 65000, auth-password = "secret"}}
transport.config = {{passive-mode = true}}
route-reflector.config = {{route-reflector-client = true}}
graceful-restart.config = {{enabled = true}}
afi-safis = [{{config = {{afi-safi-name = "ls"}}, mp-graceful-restart.config = {{enabled = true}}}}]
"""


@pytest.mark.skipif(not shutil.which("gobgpd"), reason="needs Debian's gobgpd")
def test_outbound_md5_session_to_gobgpd_that_starts_later(start_daemon, cleanup, tmp_path):
    def connect_route_source():
        hello = wire.encode_open(graceful=False) + wire.KEEPALIVE
        with suppress(ConnectionError):
            source = cleanup.enter_context(wire.connect(port, hello, "127.0.0.3", "127.0.0.2"))
            return source if source.recv(19) else None

    with socket.create_server(("127.0.0.2", 0)) as probe:
        port = probe.getsockname()[1]
    (tmp_path / "key").write_text("secret\n")
    daemon = start_daemon(
        *("--bgp-ls-connect", f"127.0.0.2:{port}", "--bgp-ls-source", "127.0.0.4"),
        *("--bgp-ls-md5-key-file", tmp_path / "key"),
    )
    call = cleanup.enter_context(Peer(daemon.address)).call
    assert [peer["state"] for peer in call("peers")] == ["connecting"]
    (tmp_path / "rr.toml").write_text(REFLECTOR.format(port=port))
    command = ["gobgpd", "-f", "rr.toml", "--api-hosts", "unix://api.sock", "--pprof-disable"]
    cleanup.callback(cleanup.enter_context(subprocess.Popen(command, cwd=tmp_path)).kill)
    source = wait_until(connect_route_source, 20)
    source.sendall(wire.encode_rib((1, 2), (2, 3)))
    wait_until(lambda: len(call("topology")["links"]) == 4, 40)
    (peer,) = call("peers")
    assert (peer["state"], peer["as"], peer["errors"]) == ("up", 65000, 0)
    source.sendall(wire.withdraw(wire.encode_link(2, 3)))
    wait_until(lambda: len(call("topology")["links"]) == 2, 20)
