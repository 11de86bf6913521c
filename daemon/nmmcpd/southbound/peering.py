"""Opens TCP connections with allowed peers, with optional TCP-MD5 (RFC 2385)."""

import asyncio
import logging
import socket
import struct
from argparse import Namespace, _ArgumentGroup
from collections.abc import Callable
from contextlib import AsyncExitStack
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from nmmcp.address import TcpAddress, parse_host_port
from nmmcp.errors import NmmcpError, format_value

_LOOPBACK_PREFIXES = ("127.0.0.0/8", "::1")
# From linux/tcp.h.
_TCP_MD5SIG_EXT = 32
_FLAG_PREFIX = 1
_MAX_KEY_BYTES = 80

type Prefix = IPv4Network | IPv6Network

log = logging.getLogger("nmmcpd")


def add_peering_flags(group: _ArgumentGroup, name: str, help_text: str) -> None:
    """Add --NAME, --NAME-peer and --NAME-md5-key-file."""
    group.add_argument(f"--{name}", metavar="HOST:PORT", help=help_text)
    group.add_argument(
        f"--{name}-peer",
        metavar="PREFIX",
        action="append",
        help="an address or prefix that may connect; may be repeated (default: loopback alone)",
    )
    group.add_argument(
        f"--{name}-md5-key-file", metavar="FILE", help="require TCP-MD5, with the key in this file"
    )


def is_enabled(flags: Namespace, name: str) -> bool:
    """Return whether --NAME is set. Raise NmmcpError if only its dependent flags are."""
    address, peers, key_file = _get_peering_flags(flags, name)
    if address is None and (peers or key_file):
        raise NmmcpError(f"--{name}-peer and --{name}-md5-key-file need --{name}")
    return address is not None


class _PeeringFlags(NamedTuple):
    address: str | None
    peers: list[str] | None
    key_file: str | None


def _get_peering_flags(flags: Namespace, name: str) -> _PeeringFlags:
    stem = name.replace("-", "_")
    return _PeeringFlags(
        address=getattr(flags, stem),
        peers=getattr(flags, f"{stem}_peer"),
        key_file=getattr(flags, f"{stem}_md5_key_file"),
    )


class Peering:
    """The validated peering flags of one protocol. The constructor opens no socket."""

    def __init__(self, flags: Namespace, name: str) -> None:
        address, peers, key_file = _get_peering_flags(flags, name)
        self._name = name
        self._refusal_logged_at = -60.0
        try:
            self._address = None if address is None else parse_host_port(address)
            self._allowed_prefixes = [_parse_prefix(peer) for peer in peers or _LOOPBACK_PREFIXES]
            self._key = _read_key(key_file)
        except NmmcpError as error:
            raise error.at(f"--{name}") from None

    @property
    def has_listen_address(self) -> bool:
        return self._address is not None

    async def connect(self, peer: str, port: int, source: str | None) -> socket.socket:
        """Connect to `peer` from the local IP address `source`, or raise OSError."""
        host = _parse_prefix(peer.partition("%")[0])
        connection = socket.socket(socket.AF_INET if host.version == 4 else socket.AF_INET6)
        try:
            connection.setblocking(False)
            if self._key:
                connection.setsockopt(
                    socket.IPPROTO_TCP, _TCP_MD5SIG_EXT, encode_md5_option(host, self._key)
                )
            if source:
                connection.bind((source, 0))
            await asyncio.get_running_loop().sock_connect(connection, (peer, port))
        except BaseException:
            connection.close()
            raise
        return connection

    async def listen(
        self, create_protocol: Callable[[str], asyncio.Protocol], cleanup: AsyncExitStack
    ) -> TcpAddress:
        """Accept connections from allowed peers, and return the bound address.

        `create_protocol` is called with each peer's address.
        """
        assert self._address
        try:
            listener = self._bind(self._address)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise NmmcpError(f"{self._name}: cannot listen on {self._address}: {cause}") from None
        bound_address = self._address._replace(port=listener.getsockname()[1])
        loop = asyncio.get_running_loop()
        server = await loop.create_server(
            lambda: _PeerFilter(self, create_protocol), sock=listener, backlog=1024
        )
        cleanup.callback(server.close)
        log.info("%s listens on %s", self._name, bound_address)
        return bound_address

    def _bind(self, local_address: TcpAddress) -> socket.socket:
        family, socket_type, _, _, address = socket.getaddrinfo(
            *local_address, type=socket.SOCK_STREAM
        )[0]
        listener = socket.socket(family, socket_type)
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            # Otherwise an IPv4 peer could connect without an MD5 key.
            if family == socket.AF_INET6:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            for prefix in self._allowed_prefixes if self._key else ():
                if (prefix.version == 4) == (family == socket.AF_INET):
                    listener.setsockopt(
                        socket.IPPROTO_TCP, _TCP_MD5SIG_EXT, encode_md5_option(prefix, self._key)
                    )
            listener.bind(address)
        except OSError:
            listener.close()
            raise
        return listener

    def is_allowed(self, peer: str) -> bool:
        if any(ip_address(peer) in prefix for prefix in self._allowed_prefixes):
            return True
        if monotonic() - self._refusal_logged_at > 10:
            self._refusal_logged_at = monotonic()
            log.warning("refused %s, which --%s-peer does not list", peer, self._name)
        return False


class _PeerFilter(asyncio.Protocol):
    """Closes the connections of unlisted peers, and hands the others to the real protocol."""

    def __init__(
        self, peering: Peering, create_protocol: Callable[[str], asyncio.Protocol]
    ) -> None:
        self._peering = peering
        self._create_protocol = create_protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        peer = transport.get_extra_info("peername")
        if peer and self._peering.is_allowed(peer[0]):
            protocol = self._create_protocol(peer[0])
            transport.set_protocol(protocol)
            protocol.connection_made(transport)
        else:
            transport.close()


def encode_md5_option(prefix: Prefix, key: bytes) -> bytes:
    """Return Linux's `struct tcp_md5sig` for the peers in `prefix`."""
    family, padding_bytes = (socket.AF_INET, 2) if prefix.version == 4 else (socket.AF_INET6, 6)
    address = struct.pack("H", family) + bytes(padding_bytes) + prefix.network_address.packed
    return struct.pack("128sBBHi80s", address, _FLAG_PREFIX, prefix.prefixlen, len(key), 0, key)


def _parse_prefix(text: str) -> Prefix:
    try:
        return ip_network(text, strict=False)
    except ValueError:
        raise NmmcpError(f"the peer {format_value(text)} is not an IP address or prefix") from None


def _read_key(file: str | None) -> bytes:
    if file is None:
        return b""
    try:
        key = Path(file).read_bytes().removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
    except OSError as error:
        raise NmmcpError(f"{file}: {error.strerror}") from None
    if not 0 < len(key) <= _MAX_KEY_BYTES:
        raise NmmcpError(f"{file}: a TCP-MD5 key has 1 to {_MAX_KEY_BYTES} bytes")
    return key
