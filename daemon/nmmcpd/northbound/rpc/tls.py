"""TLS with client certificates, for the TCP listeners."""

import asyncio
import logging
import socket
import ssl
from argparse import Namespace
from collections.abc import Callable

from nmmcp.errors import NmmcpError
from nmmcpd.northbound.certificates import (
    HANDSHAKE_TIMEOUT_SECONDS,
    SHUTDOWN_TIMEOUT_SECONDS,
    create_server_context,
)
from nmmcpd.northbound.server import CallServer

_HANDSHAKE_RECORD = b"\x16"
_RETRY_SECONDS = 0.1

log = logging.getLogger("nmmcpd")


def read_tls(flags: Namespace) -> ssl.SSLContext | None:
    files = flags.tls_cert, flags.tls_key, flags.tls_client_ca
    if any(files) and not all(files):
        raise NmmcpError("TLS needs all of --tls-cert, --tls-key and --tls-client-ca")
    return create_server_context(*files) if any(files) else None


class TlsAcceptor:
    """Accepts one socket's clients. asyncio's server would not report why a handshake failed."""

    def __init__(
        self,
        listener: socket.socket,
        server: CallServer,
        protocol: Callable[[], asyncio.Protocol],
        get_context: Callable[[], ssl.SSLContext | None],
    ) -> None:
        self._server = server
        self._protocol = protocol
        self._get_context = get_context
        self._loop = asyncio.get_running_loop()
        self._handshakes: set[asyncio.Task[None]] = set()
        self._accept_task = asyncio.create_task(self._accept(listener))

    async def close(self) -> None:
        tasks = [self._accept_task, *self._handshakes]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

    async def _accept(self, listener: socket.socket) -> None:
        with listener:
            listener.setblocking(False)
            while True:
                await self._wait_until_readable(listener)
                try:
                    client, address = listener.accept()
                except BlockingIOError, ConnectionError:
                    continue
                except OSError as error:
                    log.warning("cannot accept a client: %s", error.strerror)
                    await asyncio.sleep(_RETRY_SECONDS)
                    continue
                if len(self._handshakes) >= self._server.limits.connections:
                    client.close()
                else:
                    self._handshakes.add(
                        task := asyncio.create_task(self._run_handshake(client, address[0]))
                    )
                    task.add_done_callback(self._handshakes.discard)

    async def _run_handshake(self, client: socket.socket, host: str) -> None:
        try:
            with client:
                client.setblocking(False)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                async with asyncio.timeout(HANDSHAKE_TIMEOUT_SECONDS):
                    await self._wait_until_readable(client)
                    if self._is_tls_handshake(client, host):
                        await self._loop.connect_accepted_socket(
                            self._protocol,
                            socket.socket(fileno=client.detach()),
                            ssl=self._get_context(),
                            ssl_shutdown_timeout=SHUTDOWN_TIMEOUT_SECONDS,
                        )
        except ssl.SSLError as error:
            cause = getattr(error, "verify_message", None) or error.reason or "bad handshake"
            log.warning("TLS with %s failed: %s", host, cause.lower().replace("_", " "))
        except TimeoutError:
            log.warning("TLS with %s failed: no handshake in %d s", host, HANDSHAKE_TIMEOUT_SECONDS)
        except OSError:
            pass  # The client has disconnected, as a health check does.

    def _is_tls_handshake(self, client: socket.socket, host: str) -> bool:
        """OpenSSL mistakes some plaintext calls for an SSLv2 hello, and waits for the rest."""
        first_byte = client.recv(1, socket.MSG_PEEK)
        if first_byte and first_byte != _HANDSHAKE_RECORD:
            log.warning("refused %s, which does not use TLS", host)
        return first_byte == _HANDSHAKE_RECORD

    async def _wait_until_readable(self, stream: socket.socket) -> None:
        ready = asyncio.Event()
        self._loop.add_reader(stream.fileno(), ready.set)
        try:
            await ready.wait()
        finally:
            self._loop.remove_reader(stream.fileno())
