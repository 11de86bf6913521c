"""The periods that the daemon derives from maintenance windows and demand periods."""

from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace
from peer import run_daemon

import nmmcp
from nmmcp.ted.maintenance import windows
from nmmcp.ted.maintenance.coverage import build_network_without_drains
from nmmcp.ted.maintenance.windows import WINDOWS
from nmmcpd.core.demand_cycle import DemandCycle
from nmmcpd.planner.periods import plan_timetable
from nmmcpd.planner.timetable import MAX_PERIODS, TimetableSettings, build_timetable

NOW = datetime(2031, 3, 1, 1, 30, tzinfo=UTC)
SETTINGS = TimetableSettings(supports_periods=True)
LINKS = "id,src,dst,igp,capacity\nst,S,T,1,10\nsa,S,A,1,10\nat,A,T,1,10\n"


@pytest.fixture
def router(monkeypatch, tmp_path):
    monkeypatch.setattr(windows, "get_utc_time", lambda: NOW)
    (tmp_path / "links.csv").write_text(LINKS)
    return nmmcp.Router(nmmcp.load(tmp_path / "links.csv", duplex=True))


def set_bandwidth(router, bandwidth):
    router.set_demands([{"id": "d", "src": "S", "dst": "T", "bandwidth": bandwidth}])


def list_periods(timetable):
    return [
        (period.start[11:16], period.maintenance, period.demand_index)
        for period in timetable.periods
    ]


def test_windows_and_demand_periods_both_start_periods(router):
    set_bandwidth(router, [1, 2])
    router.schedule_maintenance("now", links=["st"], end="2031-03-01T03:00:00Z")
    router.schedule_maintenance(
        "noon", nodes=["A"], start="2031-03-01T11:00:00Z", end="2031-03-01T13:00:00Z"
    )
    state = router._ted.state
    timetable = build_timetable(state, SETTINGS, NOW)
    assert list_periods(timetable) == [
        ("01:30", ("now",), 0),
        ("03:00", (), 0),
        ("10:55", ("noon",), 0),
        ("12:00", ("noon",), 1),
        ("13:00", (), 1),
        ("00:00", (), 0),
    ]
    assert [len(links) for links in timetable.links_by_window.values()] == [2, 4]
    assert timetable.replan_time == NOW.replace(hour=3, minute=0)
    network = build_network_without_drains(state, WINDOWS.get_all(state.records).values())
    assert state.snapshot.network.links["st"].drained and not network.links["st"].drained


def test_a_distant_window_only_sets_the_time_to_replan(router):
    set_bandwidth(router, 1)
    router.schedule_maintenance("later", links=["st"], start="2031-03-04T00:05:00Z")
    timetable = build_timetable(router._ted.state, SETTINGS, NOW)
    assert (timetable.is_static, timetable.replan_time) == (True, datetime(2031, 3, 3, tzinfo=UTC))


def test_many_periods_shorten_the_horizon(router):
    set_bandwidth(router, [1] * 288)
    periods = list_periods(build_timetable(router._ted.state, SETTINGS, NOW))
    assert (len(periods), periods[:2]) == (MAX_PERIODS, [("01:30", (), 18), ("01:35", (), 19)])


def test_a_weekly_cycle_starts_on_monday_and_boundaries_are_exact():
    cycle = DemandCycle(timedelta(weeks=1))
    assert cycle.get_period_index(NOW, 7) == NOW.weekday()
    time = NOW
    for _ in range(20):
        expected = (cycle.get_period_index(time, 11) + 1) % 11
        time = cycle.get_next_boundary(time, 11)
        assert cycle.get_period_index(time, 11) == expected
        assert cycle.get_period_index(time - timedelta(microseconds=1), 11) != expected


def test_a_plan_of_paths_warns_of_maintenance(router):
    set_bandwidth(router, 1)
    router.schedule_maintenance("m", links=["st"], start="2031-03-01T02:00:00Z")
    state = router._ted.state
    timetable = build_timetable(state, TimetableSettings(), NOW)
    demands = list(state.demands.values())
    plan = plan_timetable(state.snapshot.network, demands, timetable, {"method": "mcc"})
    assert (
        "'m' at 2031-03-01T02:00:00Z will move the paths of these demands: 'd'"
        in plan["warnings"][-1]
    )


def test_the_first_period_gets_only_the_rest_of_its_budget(router):
    demand = {"src": "S", "dst": "T", "bandwidth": 6}
    router.set_demands([demand, demand])
    state = router._ted.state
    timetable = build_timetable(state, replace(SETTINGS, max_changes=4), NOW)
    options = {"method": "sr", "target_utilisation": None, "workers": 1, "time_limit": 0.3}
    options["segment_types"] = "node"
    for spent_count, expected_peak in ((1, 0.6), (2, 1.2)):  # Adding a waypoint costs 3.
        spent = replace(timetable, spent_change_count=spent_count)
        plan = plan_timetable(state.snapshot.network, [*state.demands.values()], spent, options)
        assert plan["solutions"][0]["max_utilisation"] == pytest.approx(expected_peak)
        assert f"used {spent_count} of the present period's 4" in plan["warnings"][-1]


def test_a_change_budget_needs_the_method_sr():
    process = run_daemon("--check", "--plan-max-changes", "5")
    assert process.returncode == 2 and "needs --plan-method sr" in process.stderr
