"""Rollouts of hand-written plans, with an in-process PCE, a scripted head-end and a fake clock."""

from datetime import UTC, datetime, timedelta

import msgpack
import pytest
from harness import Router
from msgspec.structs import replace
from rollout_network import DEMANDS, HeadEnd, build_rollout_topology

from nmmcp import NmmcpError
from nmmcp.cli.views.listings import format_status
from nmmcp.engine.budget import Budget
from nmmcp.ted.maintenance import windows
from nmmcp.ted.maintenance.scheduler import MaintenanceScheduler
from nmmcp.ted.maintenance.windows import format_time
from nmmcp.ted.tactical import put_tactical_policy
from nmmcpd.core.calls import Calls
from nmmcpd.core.plans import FinishedPlan, build_served_plan
from nmmcpd.core.rollout_timer import RolloutTimer
from nmmcpd.planner.timetable import TimetableSettings, build_timetable

START = datetime(2031, 3, 1, tzinfo=UTC)
BEFORE = {"x": "r2", "y": "r3"}
DURING = {"x": "r3", "y": "r4"}


class Site:
    def __init__(self, monkeypatch):
        self.now = START
        monkeypatch.setattr(windows, "get_utc_time", lambda: self.now)
        self.router = Router(
            lambda document: document.update(build_rollout_topology()), setup_types=(1,)
        )
        self.service = self.router.pce.service
        self.timer = RolloutTimer(self.service)
        self.head_end = HeadEnd()
        self.unanswered = []
        self.call("set_demands", demands=DEMANDS)

    def call(self, method, **options):
        return Calls(self.service).bind(method, options)(Budget())

    def publish_plan(self, *waypoints_by_period, maintenance=None):
        """Periods last an hour. `maintenance` is a window that begins with the second."""
        periods = [
            {
                "start": format_time(self.now + timedelta(hours=index)),
                "max_utilisation": 0.9,
                "maintenance": [maintenance] * (index == 1 and bool(maintenance)),
                "policies": [
                    {"demand": demand, "segments": [{"node": node}, {"node": "r5"}]}
                    for demand, node in waypoints.items()
                ],
            }
            for index, waypoints in enumerate(waypoints_by_period)
        ]
        result = {"method": "sr", "chosen": 0, "solutions": [{"periods": periods}]}
        result["window_starts"] = {maintenance: periods[1]["start"]} if maintenance else {}
        state = self.service.state
        served = build_served_plan(result["solutions"][0], state)
        self.service.report_plan(
            FinishedPlan(msgpack.packb(result), result, served, state, self.now.timestamp())
        )

    def advance(self, *reports, **elapsed):
        """Deliver `reports`, let time pass, and return what the head-end is then told."""
        self.now += timedelta(**elapsed)
        messages = self.router.exchange(*reports)
        while self.timer.run_once() == 0:
            pass
        messages += self.router.exchange()
        self.unanswered += messages
        return dict(map(self.head_end.describe, messages))

    def confirm(self):
        reports = [*map(self.head_end.confirm, self.unanswered)]
        self.unanswered = []
        return self.advance(*reports)

    def install(self, *waypoints_by_period, **options):
        self.publish_plan(*waypoints_by_period, **options)
        self.call("apply_plan")
        assert self.advance() == waypoints_by_period[0]
        assert self.confirm() == {}

    @property
    def rollout(self):
        return self.call("status")["plan"]["rollout"]


@pytest.fixture
def site(monkeypatch):
    return Site(monkeypatch)


def test_each_step_waits_for_the_head_end(site):
    site.install(BEFORE)
    site.publish_plan(DURING)
    version = site.service.snapshot.version
    preview = site.call("apply_plan", dry_run=True)
    assert [[change["demand"] for change in step] for step in preview["steps"]] == [["y"], ["x"]]
    assert (site.advance(), site.service.snapshot.version) == ({}, version)
    assert site.call("apply_plan")["steps"] == preview["steps"]
    assert site.advance() == {"y": "r4"}
    assert site.advance(seconds=30) == {}
    assert site.rollout | {"state": "applying", "step": 1, "step_count": 2} == site.rollout
    assert site.confirm() == {"x": "r3"}
    assert (site.confirm(), site.rollout["state"]) == ({}, "complete")


def test_a_step_waits_for_a_removal(site):
    site.install({"y": "r2", "z": "r3"})
    site.call("update", changes=[{"op": "set_link", "id": "15", "capacity": 100}])
    site.publish_plan({"x": "r2", "z": "r3"})
    site.call("apply_plan")
    assert site.advance() == {"y": None}
    assert site.rollout["unconfirmed"] == ["plan/y/1"]
    assert site.confirm() == {"x": "r2"}


def test_a_timeout_stops_the_rollout_until_the_head_end_confirms(site, caplog):
    site.install(BEFORE, DURING, BEFORE)
    assert site.advance(minutes=59) == {}
    assert site.advance(minutes=1) == {"y": "r4"}
    assert (site.advance(seconds=60), site.rollout["state"]) == ({}, "stalled")
    assert "has stalled" in caplog.text
    assert any("PLAN STALLED" in line for line in format_status(site.call("status")))
    assert site.confirm() == {"x": "r3"}
    assert (site.confirm(), site.rollout["state"]) == ({}, "waiting")


def test_a_new_plan_keeps_capacity_for_an_unconfirmed_change(site):
    site.install(BEFORE)
    site.publish_plan(DURING)
    site.call("apply_plan")
    assert site.advance() == {"y": "r4"}
    result = site.call("apply_plan")
    assert (result["steps"], result["blocked"], site.advance()) == ([], ["x"], {})
    assert site.confirm() == {"x": "r3"}


def test_a_period_that_no_longer_fits_is_blocked_until_it_does(site):
    site.install(BEFORE, DURING)
    site.call("update", changes=[{"op": "set_link", "id": "14", "up": False}])
    assert (site.advance(hours=1), site.rollout["state"]) == ({}, "blocked")
    assert site.rollout["blocked"] == ["y", "x"]
    site.timer = RolloutTimer(site.service)  # A new leader has no retry delay.
    site.call("update", changes=[{"op": "set_link", "id": "14", "up": True}])
    assert site.advance() == {"y": "r4"}


def test_a_swap_with_no_safe_order_needs_force(site):
    site.install({"x": "r2", "z": "r3"})
    site.publish_plan({"x": "r3", "z": "r2"})
    result = site.call("apply_plan")
    assert (result["blocked"], len(result["warnings"]), site.advance()) == (["x", "z"], 1, {})
    assert "blocked" not in site.call("apply_plan", force=True)
    assert site.advance() == {"x": "r3", "z": "r2"}


def test_a_plan_that_would_now_overload_a_link_is_refused(site):
    site.install(BEFORE)
    site.publish_plan(DURING)
    site.call("reserve", name="gold", src="r1", dst="r4", bandwidth=4)
    with pytest.raises(NmmcpError, match=r"would now load a link to 177\.8%"):
        site.call("apply_plan")


def test_a_plan_that_was_not_applied_changes_nothing(site):
    site.install(BEFORE, BEFORE)
    site.publish_plan(DURING, DURING, maintenance="new")
    assert site.rollout["unplanned_maintenance"] == ["new"]
    assert site.advance(hours=3) == {}
    settings = site.service.plans.rollouts.settings
    site.service.configure_rollouts(replace(settings, applies_new_plans=True))
    assert site.advance() == {"y": "r4"}


@pytest.mark.parametrize("method", ["cancel_plan", "cancel_maintenance", None])
def test_a_cancellation_drops_the_period(site, method):
    start = format_time(START + timedelta(hours=1))
    site.call("schedule_maintenance", name="m", links=["12"], start=start)
    site.install(BEFORE, DURING, maintenance="m")
    if method:
        site.call(method, **{"name": "m"} if method == "cancel_maintenance" else {})
    assert site.advance(hours=1) == ({} if method else {"y": "r4"})


def test_the_period_after_a_window_waits_for_the_drain_to_end(site):
    end = format_time(START + timedelta(hours=1))
    site.call("schedule_maintenance", name="m", links=["12"], end=end)
    site.install(DURING, BEFORE)
    site.now += timedelta(hours=1)
    site.timer.run_once()
    assert site.rollout["state"] == "waiting"
    MaintenanceScheduler(site.service.ted).apply_due()
    assert site.advance() == {"x": "r2"}


def test_a_restarted_daemon_still_awaits_a_removal(site):
    site.install({"y": "r2", "z": "r3"})
    site.call("update", changes=[{"op": "set_link", "id": "15", "capacity": 100}])
    site.publish_plan({"x": "r2", "z": "r3"})
    site.call("apply_plan")
    with site.service.ted.begin_transaction() as transaction:  # No store keeps the loads.
        transaction.set_loads(dict.fromkeys(transaction.loads))
    RolloutTimer(site.service).run_once()
    assert (site.rollout["step"], site.rollout["unconfirmed"]) == (1, ["plan/y/1"])


def test_a_backup_holds_the_later_periods(site):
    site.install(BEFORE, DURING)
    backup = site.call("backup")
    site.call("cancel_plan")
    site.call("restore", backup=backup)
    assert site.advance(hours=1) == {"y": "r4"}


def test_all_plans_of_a_period_share_its_change_budget(site):
    def get_spent_count():
        settings = TimetableSettings(max_changes=20, supports_periods=True)
        timetable = build_timetable(site.service.state, settings, site.now)
        assert timetable.replan_time <= site.now + timedelta(days=1)
        return timetable.spent_change_count

    site.install(BEFORE)
    assert get_spent_count() == 2 * 3  # Two waypoints were added.
    site.publish_plan(DURING)
    site.call("apply_plan")
    assert (site.advance(), site.confirm(), site.confirm()) == ({"y": "r4"}, {"x": "r3"}, {})
    assert get_spent_count() == 2 * 3 + 2 * 4  # Both were replaced.
    site.call("schedule_maintenance", name="m", links=["12"])
    assert get_spent_count() == 0
    site.call("cancel_maintenance", name="m")
    site.now += timedelta(days=1)
    assert get_spent_count() == 0


def test_a_plan_may_not_overload_the_path_of_a_tactical_policy(site):
    site.call("set_demands", demands=[DEMANDS[0], {**DEMANDS[1], "src": "r1", "dst": "r2"}])
    reverse = {"id": "32", "src": "r3", "dst": "r2", "capacity": 100, "metrics": {"igp": 10}}
    site.call("update", changes=[{"op": "add_link", **reverse}])
    with site.service.ted.begin_transaction() as transaction:
        put_tactical_policy(transaction, "t", "r1", "r2", [{"node": "r3"}, {"node": "r2"}], "")
    site.publish_plan({"x": "r3"})
    with pytest.raises(NmmcpError, match=r"load a link to 126\.3%"):  # (8 + 4) / 9.5
        site.call("apply_plan")
