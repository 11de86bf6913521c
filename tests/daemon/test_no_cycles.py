"""The daemon rarely collects garbage, so a closed connection must leave no reference cycle."""

import asyncio
import gc

import msgpack
import uvloop

import nmmcp
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.database import Ted
from nmmcp.ted.state import State
from nmmcpd.core.service import Service
from nmmcpd.northbound.rpc.connection import Connection
from nmmcpd.northbound.server import CallServer, Limits

CALLS = [
    ("watch", {"src": "Lisbon", "dst": "Riga"}),
    ("route", {"src": "Lisbon", "dst": "Oz"}),
    ("release", {"name": "none"}),
    ("topology", {}),
]


def test_closed_connections_retain_no_buffers(backbone):
    def count_buffers():
        return sum(
            type(instance) in (msgpack.Packer, msgpack.Unpacker) for instance in gc.get_objects()
        )

    async def run_clients():
        server = CallServer(Service(Ted(State(Snapshot(network, Settings())))), Limits())
        loop = asyncio.get_running_loop()
        async with await loop.create_server(
            lambda: Connection(server, False), "127.0.0.1"
        ) as listener:
            for method, options in CALLS:
                reader, writer = await asyncio.open_connection(*listener.sockets[0].getsockname())
                writer.write(msgpack.packb([0, 1, method, [options]]))
                await reader.read(1)
                writer.write(b"\xc1")  # Not MessagePack, so the daemon closes the connection.
                await reader.read()
                writer.close()
        await server.stop(1)

    network = nmmcp.load(backbone)
    gc.collect()
    gc.disable()
    try:
        before = count_buffers()
        uvloop.run(run_clients())
        assert count_buffers() == before
    finally:
        gc.enable()
