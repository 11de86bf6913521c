"""A real daemon plans around maintenance, and installs the periods on a scripted PCC."""

import json
import re
from datetime import UTC, datetime, timedelta

import pcc
from peer import wait_until
from rollout_network import DEMANDS, HeadEnd, build_rollout_topology

import nmmcp
from nmmcp.cli.dispatch import dispatch

LEAD_SECONDS = 600
PLAN_TIMEOUT_SECONDS = 300  # The planner may have to compile, at the lowest priority.


def test_periods_are_installed_in_order_across_a_restart(start_daemon, tmp_path, capsys):
    (tmp_path / "network.json").write_text(json.dumps(build_rollout_topology()))
    head_end = HeadEnd()

    def start():
        daemon = start_daemon(
            *("--topology", tmp_path / "network.json", "--state", tmp_path / "state"),
            *("--pcep", "127.0.0.1:0", "--plan-method", "sr", "--plan-time-limit", 2),
            *("--plan-max-changes", 8, "--plan-lead-time", LEAD_SECONDS),
        )
        port = int(re.search(r"pcep listens on \S*:(\d+)", daemon.log)[1])
        router = pcc.Pcc(port, [], setup_types=(1,))
        router.socket.settimeout(60)
        router.send(*head_end.encode_state_reports(), pcc.END_OF_SYNC)
        return daemon, router

    def read_change():
        while (message := router.read()).kind == pcc.KEEPALIVE:
            pass
        return message

    def wait_for_plan(period_count):
        def get_periods():
            plan = client.plan()
            periods = plan["solutions"][plan["chosen"]]["periods"] if plan else []
            return len(periods) == period_count and periods

        wait_until(get_periods, PLAN_TIMEOUT_SECONDS)
        return get_periods()

    def get_rollout():
        return client.status()["plan"]["rollout"]

    daemon, router = start()
    with nmmcp.Client(daemon.address) as client:
        client.set_demands(DEMANDS)
        assert wait_for_plan(1)[0]["max_utilisation"] == 0.8
        assert client.reservations() == []
        client.apply_plan()
        created = [read_change(), read_change()]
        router.send(*map(head_end.confirm, created))
        demand_by_waypoint = {node: demand for demand, node in map(head_end.describe, created)}
        assert demand_by_waypoint.keys() == {"r2", "r3"}
        wait_until(lambda: get_rollout()["state"] == "complete")

        start_time = datetime.now(UTC) + timedelta(seconds=LEAD_SECONDS + 15)
        client.schedule_maintenance("fibre", links=["12"], start=start_time.isoformat())
        before, during = wait_for_plan(2)
        assert (before["change_count"], during["maintenance"]) == (0, ["fibre"])
        assert get_rollout()["unplanned_maintenance"] == ["fibre"]
        assert client.apply_plan()["steps"] == []
        assert dispatch(["plan", "--connect", daemon.address]) == 0
        assert "waiting" in capsys.readouterr().out

        first = read_change()
        assert head_end.describe(first) == ("y", "r4")
        assert router.is_quiet()
    router.close()
    daemon.stop()

    daemon, router = start()
    with nmmcp.Client(daemon.address) as client:
        repeated = read_change()
        assert head_end.describe(repeated) == ("y", "r4")
        assert router.is_quiet()
        router.send(head_end.confirm(repeated))
        second = read_change()
        assert head_end.describe(second) == (demand_by_waypoint["r2"], "r3")
        router.send(head_end.confirm(second))
        wait_until(lambda: get_rollout()["state"] == "complete")
        assert client.list_maintenance()[0]["state"] == "scheduled"
        causes = [event["cause"] for event in client.list_events(name="plan/y/1")]
        assert re.fullmatch(r"step 1 of period 1 .*, for maintenance fibre", causes[-1])
    router.close()
