"""A daemon re-optimises policies, notifies subscribers, and keeps histories through a crash."""

import asyncio
import json
from itertools import islice

import cases

import nmmcp
from nmmcp.client import events as client_events
from nmmcp.policies.events import PathEvent


def test_events_reach_both_clients_and_survive_a_crash(start_daemon, tmp_path):
    links = [("A", "B", {"igp": cost}) for cost in (1, 2, 3)]
    (tmp_path / "net.json").write_text(json.dumps(cases.build_document(links)))
    read_only = f"unix:{tmp_path}/ro"
    flags = "--topology", tmp_path / "net.json", "--state", tmp_path / "state"
    daemon = start_daemon(*flags, "--reoptimize-after", 0, "--listen-read-only", read_only)
    failure = {"op": "set_link", "id": "0", "up": False}

    async def follow(client):
        async with nmmcp.AsyncClient(read_only) as reader:
            assert await reader.subscribe() == client.subscribe()
            client.reserve("r", "A", "B", reoptimize=True, color=5)
            client.reserve("pair", "A", "B", standby="link", preempt=True, priority=2)
            assert (await reader.update([failure], dry_run=True))["moved"] == ["pair", "r"]
            client.update([failure])
            client.update([failure | {"up": True}])
            stream = reader.policy_events(timeout=20)
            events = [await anext(stream)]
            while events[-1]["event"] != "reoptimized":
                events.append(await anext(stream))
            return events

    with nmmcp.Client(daemon.address) as client:
        received = asyncio.run(follow(client))
        assert received == [*islice(client.policy_events(timeout=20), len(received))]
        history, policies = client.history("r"), client.reservations()
        assert history == [event for event in received if event["name"] == "r"]
        # When the link recovers, the node SID leaves the path, so the list is encoded again first.
        expected_kinds = ["created", "moved", "segments", "reoptimized"]
        assert [event["event"] for event in history] == expected_kinds
        daemon.process.kill()
        daemon.process.wait()
    with nmmcp.Client(start_daemon(*flags).address) as client:
        assert (client.history("r"), client.reservations()) == (history, policies)


def test_slow_subscriber_gets_the_count_of_missed_events(monkeypatch):
    monkeypatch.setattr(client_events, "MAX_UNREAD_EVENTS", 2)
    unread = client_events.Events()
    unread.receive(PathEvent("r", 0, 2, "down", "").to_map() | {"missed": 2})
    for version in (3, 4):
        unread.receive(PathEvent("r", 0, version, "down", "").to_map())
    taken = [(event["version"], event.get("missed")) for event in iter(unread.pop_unread, None)]
    assert taken == [(3, 3), (4, None)]
