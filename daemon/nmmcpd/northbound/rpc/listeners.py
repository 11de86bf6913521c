"""Opens the listening sockets, and refuses plaintext TCP beyond loopback."""

import asyncio
import os
import socket
import stat
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, suppress
from functools import partial
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from nmmcp.address import Address, TcpAddress, UnixAddress, parse_address
from nmmcp.errors import NmmcpError
from nmmcpd.northbound.rpc.connection import Connection
from nmmcpd.northbound.rpc.readers import Handover, Readers
from nmmcpd.northbound.rpc.relay import Relay
from nmmcpd.northbound.rpc.tls import TlsAcceptor, read_tls
from nmmcpd.northbound.server import CallServer

_BACKLOG = 1024


class Listeners:
    """The validated listener flags. The constructor opens no socket."""

    def __init__(self, flags: Namespace, inherited: list[tuple[socket.socket, str]]) -> None:
        self.tls = read_tls(flags)
        """A reload may replace it, for later connections."""
        self._allows_insecure_tcp = flags.allow_insecure_tcp
        self._inherited = [
            (listener, flags.read_only or name == "read-only") for listener, name in inherited
        ]
        configured = [(text, flags.read_only) for text in flags.listen or ()]
        configured += [(text, True) for text in flags.listen_read_only or ()]
        defaults = [] if inherited else [(None, flags.read_only)]
        self._configured = [
            (parse_address(text), read_only) for text, read_only in configured or defaults
        ]
        addresses = [address for address, _ in self._configured]
        addresses += [_get_address(listener) for listener, _ in inherited]
        for address in addresses:
            self._check_exposure(address)

    def _check_exposure(self, address: Address) -> None:
        if isinstance(address, UnixAddress) or self.tls or self._allows_insecure_tcp:
            return
        if not all(
            ip_address(socket_address[0]).is_loopback for _, socket_address in _resolve(address)
        ):
            raise NmmcpError(
                f"{address} is beyond loopback, so it needs TLS (--tls-cert, --tls-key and "
                "--tls-client-ca), or else --allow-insecure-tcp"
            )

    async def open(
        self, server: CallServer, readers: Readers | None, cleanup: AsyncExitStack
    ) -> list[Address]:
        """Accept clients until `cleanup` unwinds. The addresses returned have the real ports."""
        sockets = list(self._inherited)
        for address, read_only in self._configured:
            try:
                sockets += [(listener, read_only) for listener in _bind(address, cleanup)]
            except OSError as error:
                raise NmmcpError(f"cannot listen on {address}: {error.strerror or error}") from None
        addresses = [_get_address(listener) for listener, _ in sockets]
        loop = asyncio.get_running_loop()
        for listener, read_only in sockets:
            is_tls = self.tls and listener.family != socket.AF_UNIX
            protocol: Callable[[], asyncio.Protocol] = partial(Connection, server, read_only)
            if readers:
                protocol = partial(Handover, readers, read_only)
            if is_tls and readers:
                protocol = partial(Relay, server, partial(readers.adopt, read_only=read_only))
            if is_tls:
                acceptor = TlsAcceptor(listener, server, protocol, lambda: self.tls)
                cleanup.push_async_callback(acceptor.close)
            else:
                # Not create_unix_server, whose close may delete a socket that systemd owns.
                loop_server = await loop.create_server(protocol, sock=listener, backlog=_BACKLOG)
                cleanup.callback(loop_server.close)
        return addresses


def _get_address(listener: socket.socket) -> Address:
    name = listener.getsockname()
    return UnixAddress(str(name)) if listener.family == socket.AF_UNIX else TcpAddress(*name[:2])


def _resolve(address: TcpAddress) -> list[tuple[int, tuple[Any, ...]]]:
    try:
        address_infos = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise NmmcpError(f"cannot listen on {address}: {error}") from None
    return list(
        dict.fromkeys((family, socket_address) for family, _, _, _, socket_address in address_infos)
    )


def _bind(address: Address, cleanup: AsyncExitStack) -> Iterator[socket.socket]:
    if isinstance(address, TcpAddress):
        for family, socket_address in _resolve(address):
            yield socket.create_server(socket_address[:2], family=family, backlog=_BACKLOG)
    else:
        yield _bind_unix(address.path)
        cleanup.callback(Path(address.path).unlink, missing_ok=True)


def _bind_unix(path: str) -> socket.socket:
    with suppress(FileNotFoundError):
        if not stat.S_ISSOCK(os.stat(path).st_mode):
            raise OSError("a file that is not a socket is there")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            try:
                probe.connect(path)
            except ConnectionRefusedError:
                os.unlink(path)  # Left by a daemon that was killed.
            else:
                raise OSError("another daemon is listening there")
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(path)
    os.chmod(path, 0o600)  # Before `listen`, so that no other user can ever connect.
    listener.listen(_BACKLOG)
    return listener
