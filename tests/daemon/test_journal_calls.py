"""The journal through a daemon: attribution, a crash, and a subscription that resumes."""

import json
from itertools import islice

import cases
import pytest

import nmmcp


def test_a_subscription_resumes_from_the_journal_after_a_crash(start_daemon, tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(cases.build_document([("A", "B", {"igp": 1})])))
    flags = "--topology", tmp_path / "net.json", "--state", tmp_path / "state"
    daemon = start_daemon(*flags, "--journal-days", 1, "--journal-mb", 1)
    with nmmcp.Client(daemon.address) as client:
        version = client.reserve("first", "A", "B")["version"]
        client.reserve("second", "A", "B")
        client.release("first")
    daemon.process.kill()
    daemon.process.wait()
    with nmmcp.Client(start_daemon(*flags).address) as client:
        with pytest.raises(nmmcp.NmmcpError, match="version"):
            client.subscribe(since=version + 100)
        assert client.subscribe(since=version) == {"version": version}
        client.release("second")
        events = islice(client.policy_events(timeout=20), 3)
        assert [(event["name"], event["event"]) for event in events] == [
            ("second", "created"),
            ("first", "released"),
            ("second", "released"),
        ]
        journal_events = client.list_events(name="first")
        assert [event["call"] for event in journal_events] == ["reserve", "release"]
        assert all(event["actor"] for event in journal_events)
        assert [entry["name"] for entry in client.reservations(at=version)] == ["first"]
