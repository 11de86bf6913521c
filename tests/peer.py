"""A bare MessagePack-RPC peer, for tests that must control the bytes on the wire."""

import socket
import subprocess
import sys
import time

import msgpack


def run_daemon(*arguments):
    command = [sys.executable, "-P", "-m", "nmmcpd", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


class Peer:
    def __init__(self, address):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(30)
        self.socket.connect(address.removeprefix("unix:"))
        self._unpacker = msgpack.Unpacker()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, *messages):
        self.socket.sendall(b"".join(map(msgpack.packb, messages)))

    def receive(self):
        """The next message, or None once the daemon has closed the connection."""
        while (message := next(self._unpacker, None)) is None:
            if not (data := self.socket.recv(65536)):
                return None
            self._unpacker.feed(data)
        return message

    def call(self, method, **options):
        self.send([0, 1, method, [options]])
        _, _, error, result = self.receive()
        assert error is None, error
        return result


def wait_until(condition, seconds=60):
    """The first true value that `condition` gives."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.01)
    return value
