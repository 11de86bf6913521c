"""A loopback TCP relay that simulates a network partition, without closing connections."""

import socket
from collections.abc import Callable
from contextlib import suppress
from threading import Thread
from time import sleep


class Relay:
    """Delays a connection's data while `is_cut`, called with its first bytes, returns true."""

    def __init__(self, target_port: int, is_cut: Callable[[bytes], bool]) -> None:
        self._target_port = target_port
        self._is_cut = is_cut
        self._is_open = True
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        Thread(target=self._accept_connections, daemon=True).start()

    def close(self) -> None:
        self._is_open = False
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept_connections(self) -> None:
        with suppress(OSError):
            while True:
                Thread(
                    target=self._relay_connection, args=self._listener.accept()[:1], daemon=True
                ).start()

    def _relay_connection(self, client: socket.socket) -> None:
        with (
            client,
            suppress(OSError),
            socket.create_connection(("127.0.0.1", self._target_port)) as upstream,
        ):
            for connection in (client, upstream):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            first_bytes = client.recv(4096, socket.MSG_PEEK)
            reverse_thread = Thread(
                target=self._copy_stream, args=(upstream, client, first_bytes), daemon=True
            )
            reverse_thread.start()
            self._copy_stream(client, upstream, first_bytes)
            reverse_thread.join()

    def _copy_stream(self, source: socket.socket, sink: socket.socket, first_bytes: bytes) -> None:
        with suppress(OSError):
            while self._is_open and (data := source.recv(1 << 16)):
                while self._is_open and self._is_cut(first_bytes):
                    sleep(0.02)
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
