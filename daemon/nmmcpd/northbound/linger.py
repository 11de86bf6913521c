"""Closes a client's connection without losing undelivered replies.

Closing a socket that has unread input, or that later receives some, resets the connection and
discards its send queue. So the close is staged as in RFC 9112 section 9.6: flush, shut down the
sending side, and discard input until the client stops sending.
"""

import asyncio
import fcntl
import os
import socket
import termios
from contextlib import suppress

_POLL_SECONDS = 0.01
_IDLE_SECONDS = 0.1
_READ_BYTES = 1 << 18


def duplicate_socket(transport: asyncio.BaseTransport) -> int:
    """Return a new descriptor for the socket of `transport`, or -1 if there is none."""
    stream = transport.get_extra_info("socket")
    with suppress(OSError):
        return os.dup(stream.fileno()) if stream else -1
    return -1


async def close_after_delivery(transport: asyncio.Transport, descriptor: int) -> None:
    """Close `transport` and `descriptor`, a duplicate of its socket. The caller sets a timeout."""
    with socket.socket(fileno=descriptor) as stream, suppress(OSError):
        try:
            await _wait_until_flushed(transport, stream)
        finally:
            transport.close()
        await asyncio.sleep(_POLL_SECONDS)  # TLS sends close_notify on a later turn of the loop.
        stream.shutdown(socket.SHUT_WR)
        await _discard_input(stream)


async def _wait_until_flushed(transport: asyncio.Transport, stream: socket.socket) -> None:
    """A TLS transport does not report all that it buffers, so two polls in a row must agree."""
    was_flushed = False
    while not transport.is_closing() and not stream.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        is_flushed = not transport.get_write_buffer_size() and not _get_unacked_size(stream)
        if is_flushed and was_flushed:
            return
        was_flushed = is_flushed
        await asyncio.sleep(_POLL_SECONDS)


def _get_unacked_size(stream: socket.socket) -> int:
    """Return the size of the TCP send queue, or 0 where the system does not report it."""
    if stream.family == socket.AF_UNIX:  # Sent data is already in the receiver's queue.
        return 0
    with suppress(OSError):
        return memoryview(fcntl.ioctl(stream, termios.TIOCOUTQ, bytes(4))).cast("i")[0]
    return 0


async def _discard_input(stream: socket.socket) -> None:
    """Return at the end of input, or after `_IDLE_SECONDS` without any."""
    loop = asyncio.get_running_loop()
    received_at = loop.time()
    while True:
        try:
            if not stream.recv(_READ_BYTES, socket.MSG_DONTWAIT):
                return
            received_at = loop.time()
        except BlockingIOError:
            if loop.time() - received_at > _IDLE_SECONDS:
                return
        await asyncio.sleep(_POLL_SECONDS)
