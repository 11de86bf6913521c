"""A minimal uvloop and msgpack server: it decodes each call, and replies `true`."""

import asyncio
import sys
from typing import cast

import msgpack
import uvloop


class _Connection(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._write = cast(asyncio.Transport, transport).write
        self._pack = msgpack.Packer().pack
        self._unpacker = msgpack.Unpacker()

    def data_received(self, data: bytes) -> None:
        self._unpacker.feed(data)
        self._write(b"".join([self._pack([1, call[1], None, True]) for call in self._unpacker]))


async def _serve(path: str) -> None:
    server = await asyncio.get_running_loop().create_unix_server(_Connection, path)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(_serve(sys.argv[1]))
