import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
from scripted_peer import pack_reply, reply_with_options, start_scripted_peer

from nmmcp import AsyncClient, Client


def build_reversing_handler(batch_size):
    """Return a handler that waits for `batch_size` calls, and then replies in reverse order."""
    pending_replies = []

    def handle_call(call_id, options):
        pending_replies.append(pack_reply(call_id, options["n"]))
        if len(pending_replies) == batch_size:
            yield from reversed(pending_replies)

    return handle_call


def run_with_client(handle_call, run_scenario):
    async def run(address):
        client = AsyncClient(address, timeout=5)
        try:
            return await run_scenario(client)
        finally:
            await client.close()

    with start_scripted_peer(handle_call) as address:
        return asyncio.run(run(address))


def test_calls_are_pipelined_and_replies_may_be_out_of_order():
    async def run_scenario(client):
        return await asyncio.gather(*(client.call("echo", n=n) for n in range(200)))

    assert run_with_client(build_reversing_handler(200), run_scenario) == list(range(200))


def test_a_cancelled_call_does_not_affect_others():
    async def run_scenario(client):
        surviving_call = asyncio.create_task(client.call("echo", n=1))
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(client.call("echo", n=2), 0.1)
        return [await client.call("echo", n=3), await surviving_call]

    assert run_with_client(build_reversing_handler(3), run_scenario) == [3, 1]


def test_close_fails_the_pending_calls():
    async def run_scenario(client):
        calls = asyncio.gather(client.status(), client.status(), return_exceptions=True)
        await asyncio.sleep(0.05)
        await client.close()
        return await calls

    errors = run_with_client(lambda *_: [], run_scenario)
    assert [(error.code, "was closed" in str(error)) for error in errors] == [
        ("unreachable", True)
    ] * 2


def test_threads_can_share_a_blocking_client():
    with (
        start_scripted_peer(reply_with_options) as address,
        Client(address) as client,
        ThreadPoolExecutor(8) as pool,
    ):
        echoed = list(pool.map(lambda n: client.call("echo", n=n)["n"], range(400)))
    assert echoed == list(range(400))


LINK_DOWN = [{"op": "set_link", "id": "lis-mad", "up": False}]


def test_a_thread_reads_changes_while_another_calls_and_closes(start_daemon, backbone):
    address = start_daemon("--topology", backbone).address
    with ThreadPoolExecutor(1) as pool, Client(address) as client:
        changes = client.route_changes()
        first = pool.submit(next, changes)
        client.watch("Lisbon", "Madrid", bounds={"hops": 1})
        client.update(LINK_DOWN)
        assert first.result(10)["answer"]["status"] == "infeasible"
        remaining = pool.submit(list, changes)
    assert remaining.result() == []


def test_a_task_reads_changes_while_another_calls_and_closes(start_daemon, backbone):
    async def run_scenario(address):
        async with asyncio.timeout(10):
            async with AsyncClient(address) as client:
                changes = client.route_changes()
                first = asyncio.ensure_future(anext(changes))
                await client.watch("Lisbon", "Madrid", bounds={"hops": 1})
                await client.update(LINK_DOWN)
                assert (await first)["answer"]["status"] == "infeasible"
                remaining = asyncio.ensure_future(anext(changes, None))
                await client.status()
            assert await remaining is None

    asyncio.run(run_scenario(start_daemon("--topology", backbone).address))
