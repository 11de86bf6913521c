"""examples/haproxy.cfg, with a real HAProxy."""

import asyncio
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from peer import wait_until

import nmmcp
from bench.haproxy import start_replicas

pytestmark = pytest.mark.skipif(not shutil.which("/usr/sbin/haproxy"), reason="needs haproxy")


@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "hung"])
def test_no_read_fails_when_a_daemon_is_lost_under_load(backbone, signal_number):
    expected = nmmcp.Router(nmmcp.load(backbone)).route("Lisbon", "Riga", minimize="delay")["path"]
    counts, stop = [0] * 6, []

    def run_blocking_client(index):
        with nmmcp.Client(address) as client:
            while not stop:
                assert client.route("Lisbon", "Riga", minimize="delay")["path"] == expected
                counts[index] += 1

    async def run_pipelining_client(index):
        async with nmmcp.AsyncClient(address) as client:
            while not stop:
                calls = (client.route("Lisbon", "Riga", minimize="delay") for _ in range(10))
                assert [answer["path"] for answer in await asyncio.gather(*calls)] == [
                    expected
                ] * 10
                counts[index] += 1

    def wait_for_progress():
        goals = [count + 20 for count in counts]
        wait_until(
            lambda: (
                any(future.done() for future in futures)
                or all(map(int.__gt__, counts, goals, strict=False))
            )
        )

    with (
        start_replicas(backbone) as group,
        group.start_proxy(2) as (port, log),
        ThreadPoolExecutor(6) as pool,
    ):
        address = f"tcp:127.0.0.1:{port}"
        futures = [pool.submit(run_blocking_client, index) for index in range(3)]
        futures += [pool.submit(asyncio.run, run_pipelining_client(index)) for index in range(3, 6)]
        try:
            wait_for_progress()
            os.kill(group.daemons[0].pid, signal_number)
            wait_for_progress()
        finally:
            stop.append(True)
        for future in futures:
            future.result()
        wait_until(lambda: "replicas/first is DOWN" in log.read_text())
        assert "second is DOWN" not in log.read_text()
        with nmmcp.Client(address) as client, pytest.raises(nmmcp.NmmcpError, match="read-only"):
            client.release("any")
