"""A fake daemon on the loopback interface, whose replies each test scripts."""

import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

import msgpack


def pack_reply(call_id, result):
    return msgpack.packb([1, call_id, None, result])


@contextmanager
def start_scripted_peer(handle_call):
    """Yield the address. Send the chunks that `handle_call(call_id, options)` yields.

    A chunk of None closes the connection.
    """

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            calls = msgpack.Unpacker()
            with suppress(OSError):
                while data := self.request.recv(65536):
                    calls.feed(data)
                    for _, call_id, _, (options,) in calls:
                        for chunk in handle_call(call_id, options):
                            if chunk is None:
                                return
                            self.request.sendall(chunk)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.005,)).start()
        try:
            yield f"tcp:127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def reply_with_options(call_id, options):
    yield pack_reply(call_id, options)
