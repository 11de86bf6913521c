"""Reads link and policy rates from Prometheus.

Invariants:
- A rate comes from two recent counter readings. A series without them has no rate.
- A poll that gives no link rate raises the source's alert.
"""

import asyncio
from argparse import Namespace
from contextlib import AsyncExitStack

from nmmcpd.core.service import Service, Starter
from nmmcpd.southbound.prometheus.client import QueryClient
from nmmcpd.southbound.prometheus.poller import Poller
from nmmcpd.southbound.prometheus.settings import add_flags, read_settings

__all__ = ["add_flags", "configure"]


def configure(flags: Namespace) -> Starter | None:
    if (settings := read_settings(flags)) is None:
        return None

    async def start(service: Service, cleanup: AsyncExitStack) -> None:
        client = QueryClient(settings.server, settings.timeout_seconds)
        cleanup.push_async_callback(client.close)
        poller = Poller(service, settings, client)
        service.set_series_lister(poller.list_matches)
        task = asyncio.create_task(poller.run())
        cleanup.push_async_callback(asyncio.wait, [task])
        cleanup.callback(task.cancel)

    return start
