import asyncio
import socket
from argparse import ArgumentParser
from contextlib import AsyncExitStack
from ipaddress import ip_network

import pytest
import uvloop

from nmmcp.errors import NmmcpError
from nmmcpd.southbound.peering import Peering, add_peering_flags, encode_md5_option

TCP_MD5SIG_EXT = 32


class Echo(asyncio.Protocol):
    def __init__(self, peer):
        self.peer = peer

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.transport.write(data + self.peer.encode())


def build_peering(*flags):
    parser = ArgumentParser()
    add_peering_flags(parser.add_argument_group(), "my-proto", "")
    return Peering(parser.parse_args(["--my-proto", "127.0.0.1:0", *map(str, flags)]), "my-proto")


def connect_and_get_reply(port, source, key=None):
    with socket.socket() as client:
        if key:
            option = encode_md5_option(ip_network("127.0.0.1"), key)
            client.setsockopt(socket.IPPROTO_TCP, TCP_MD5SIG_EXT, option)
        client.bind((source, 0))
        client.settimeout(0.5)
        try:
            client.connect(("127.0.0.1", port))
            client.settimeout(10)
            client.sendall(b"I am ")
            return client.recv(100).decode() or "closed"
        except TimeoutError:
            return "ignored"
        except ConnectionError:
            return "closed"


def collect_replies(peering, *clients):
    async def run():
        async with AsyncExitStack() as cleanup:
            port = (await peering.listen(Echo, cleanup)).port
            return await asyncio.gather(
                *(asyncio.to_thread(connect_and_get_reply, port, *client) for client in clients)
            )

    return uvloop.run(run())


def test_only_listed_peers_are_accepted(caplog):
    peering = build_peering("--my-proto-peer", "127.0.0.2", "--my-proto-peer", "127.0.1.0/24")
    replies = collect_replies(peering, ["127.0.0.2"], ["127.0.1.9"], ["127.0.0.3"], ["127.0.0.3"])
    assert replies == ["I am 127.0.0.2", "I am 127.0.1.9", "closed", "closed"]
    assert caplog.text.count("refused 127.0.0.3, which --my-proto-peer does not list") == 1


def test_the_default_is_loopback_alone():
    addresses = ("127.0.0.9", "::1", "192.0.2.1", "2001:db8::1")
    assert list(map(build_peering().is_allowed, addresses)) == [True, True, False, False]


def test_tcp_md5_admits_only_the_right_key(tmp_path):
    (key := tmp_path / "key").write_bytes(b"\xef\xbb\xbfopen sesame\r\n")
    peering = build_peering("--my-proto-md5-key-file", key, "--my-proto-peer", "127.0.0.0/30")
    clients = [("127.0.0.2", md5_key) for md5_key in (b"open sesame", b"open barley", None)]
    replies = collect_replies(peering, *clients, ["127.0.0.9"])
    assert replies == ["I am 127.0.0.2", "ignored", "ignored", "closed"]


@pytest.mark.parametrize(
    ("key", "fault"), [(None, "No such file"), (b"\n", "1 to 80"), (b"k" * 81, "1 to 80")]
)
def test_a_bad_key_file_is_named(tmp_path, key, fault):
    if key:
        (tmp_path / "key").write_bytes(key)
    with pytest.raises(NmmcpError, match=f"my-proto: .*key: .*{fault}"):
        build_peering("--my-proto-md5-key-file", tmp_path / "key")


def test_invalid_peer_and_port_in_use_are_reported():
    with pytest.raises(NmmcpError, match="'router1' is not an IP address"):
        build_peering("--my-proto-peer", "router1")
    with socket.create_server(("127.0.0.1", 0)) as occupying_socket:
        peering = build_peering("--my-proto", f"127.0.0.1:{occupying_socket.getsockname()[1]}")
        with pytest.raises(NmmcpError, match=r"cannot listen on .*in use"):
            collect_replies(peering)
