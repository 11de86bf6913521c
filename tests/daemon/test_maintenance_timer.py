"""The daemon starts and ends maintenance windows by itself."""

from datetime import UTC, datetime, timedelta

from peer import wait_until

from nmmcp import Client


def format_time(seconds_from_now):
    return (datetime.now(UTC) + timedelta(seconds=seconds_from_now)).isoformat()


def get_states(client):
    return {window["name"]: window["state"] for window in client.list_maintenance()}


def test_windows_start_and_end_across_a_restart(start_daemon, backbone, tmp_path):
    flags = "--topology", backbone, "--state", tmp_path / "state"
    daemon = start_daemon(*flags)
    with Client(daemon.address) as client:
        client.schedule_maintenance("short", links=["lis-mad"], end=format_time(2))
        client.schedule_maintenance("long", links=["lis-lon"], start=format_time(1.5))
    daemon.stop()
    with Client(start_daemon(*flags).address) as client:
        wait_until(lambda: get_states(client) == {"long": "active"})
        drained = {link["id"] for link in client.topology()["links"] if link.get("drained")}
        assert drained == {"lis-lon", "lis-lon:rev"}


def test_a_blocked_window_is_logged_and_starts_once_it_strands_nothing(start_daemon, backbone):
    daemon = start_daemon("--topology", backbone)
    with Client(daemon.address) as client:
        client.schedule_maintenance("splice", links=["lis-lon"], start=format_time(1.5))
        client.reserve("direct", "Lisbon", "London", bounds={"hops": 1}, strict=True)
        wait_until(lambda: "maintenance 'splice' has not started" in daemon.log)
        assert client.list_maintenance()[0]["blocked_by"] == ["direct"]
        client.release("direct")
        wait_until(lambda: get_states(client) == {"splice": "active"})
