"""A new leader applies the later periods of a plan that was applied through a follower."""

import sys
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from peer import wait_until

from lab.cluster import Cluster, check_requirements

sys.path.append(str(Path(__file__).parents[1] / "pcep"))
from rollout_network import DEMANDS, build_rollout_topology

pytestmark = pytest.mark.skipif(check_requirements() is not None, reason=str(check_requirements()))

PLAN_TIMEOUT_SECONDS = 300  # The planner may have to compile, at the lowest priority.


def test_a_new_leader_applies_the_next_period():
    def list_waypoints():
        policies = follower.call("reservations")
        return sorted(policy["path"]["nodes"][1] for policy in policies)

    def count_periods():
        plan = follower.call("plan")
        return plan and len(plan["solutions"][plan["chosen"]]["periods"])

    with ExitStack() as cleanup:
        cluster = Cluster(cleanup, size=1)
        flags = "--plan-method", "sr", "--plan-max-changes", 8, "--plan-time-limit", 2
        daemons = cluster.add_daemons(2, *flags)
        leader = cluster.wait_for_leader()
        (follower,) = (daemon for daemon in daemons if daemon is not leader)
        follower.call("load", topology=build_rollout_topology())
        follower.call("set_demands", demands=DEMANDS)
        wait_until(count_periods, PLAN_TIMEOUT_SECONDS)
        start = datetime.now(UTC) + timedelta(minutes=5, seconds=15)
        follower.call("schedule_maintenance", name="m", links=["12"], start=start.isoformat())
        wait_until(lambda: count_periods() == 2, PLAN_TIMEOUT_SECONDS)
        follower.call("apply_plan")
        leader.kill()
        wait_until(lambda: follower.call("status")["plan"]["rollout"]["state"] == "complete", 60)
        assert list_waypoints() == ["r3", "r4"]
        assert "Traceback" not in leader.log + follower.log
