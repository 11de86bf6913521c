"""Schedules and series on the command line, and saved plans that have periods."""

import csv
import json
import re

import pytest

from nmmcp import Client, NmmcpError, load
from nmmcp.cli.dispatch import dispatch
from nmmcp.planning import plan
from nmmcp.planning.periods import select_in_place
from nmmcp.planning.schedule import Period, build_periods

LINKS = "id,src,dst,igp,capacity\nab,A,B,1,10M\nbc,B,C,1,10M\nac,A,C,1,10M\n"
SERIES = "time,id,src,dst,bandwidth\n" + "".join(
    f"{time},{name},A,C,{rate}M\n"
    for time, rates in {"=night": (2, 1), "day": (8, 4), "<b>": (3, 7)}.items()
    for name, rate in zip("xy", rates, strict=True)
)
FILES = "links.csv --demands series.csv"
VIA_B = {"demand": "y", "segments": [{"node": "B"}, {"node": "C"}]}
SAVED_SOLUTION = {
    "policies": [VIA_B],
    "periods": [
        {"max_utilisation": 0.3, "policies": [], "links_down": ["ac"]},
        {"max_utilisation": 0.8, "policies": [VIA_B]},
        {"max_utilisation": 0.7, "policies": [VIA_B | {"demand": "x"}]},
    ],
}


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NMMCP_ADDRESS", f"unix:{tmp_path}/none")
    (tmp_path / "links.csv").write_text(LINKS)
    (tmp_path / "series.csv").write_text(SERIES)
    (tmp_path / "saved.json").write_text(json.dumps({"solutions": [SAVED_SOLUTION]}))
    return lambda line: (dispatch(line.split()), *capsys.readouterr())


def write_schedule(directory, *periods):
    document = {"format": "nmmcp-schedule/1", "periods": periods}
    (directory / "schedule.json").write_text(json.dumps(document))


@pytest.mark.parametrize(
    ("periods", "flags", "message"),
    [
        (
            [{}, {"links_down": ["ax"]}],
            "",
            "schedule.json: periods[1]: links_down: there is no link",
        ),
        ([{"links_down": "ab"}], "", "periods[0]: links_down must be a list"),
        ([{"max_change": 1}], "", "did you mean 'max_changes'"),
        ([{"max_changes": -1}], "", "periods[0]: max_changes must be a whole number"),
        ([], "", "periods is empty"),
        ([{}, {}], "", "periods has length 2, but the demands' bandwidth lists have length 3"),
        ([{}] * 3, "--survive link", "give schedule or survive, not both"),
        ([{}] * 3, "--segment-types adjacency", "segment_types must include node"),
        ([{}] * 3, "--csv schedule.json", "would overwrite"),
        ([{}] * 3, "--in-place saved.json --in-place-period 3", "period must be from 0 to 2"),
    ],
)
def test_an_invalid_schedule_is_refused_by_field(run, tmp_path, periods, flags, message):
    write_schedule(tmp_path, *periods)
    status, _, error = run(f"plan {FILES} --method sr --schedule schedule.json {flags}")
    assert (status, message in error) == (2, True), error


def test_periods_take_the_demands_labels_unless_the_schedule_has_its_own(run):
    network = load("links.csv")
    schedule = [Period(start="Monday"), {"links_down": ["ac"], "max_changes": 0}]
    assert build_periods(network, schedule, 2, ("a", "b")) == (
        Period(start="Monday"),
        Period(links_down=("ac",), max_changes=0, start="b"),
    )
    assert build_periods(network, None, 0) == ()
    with pytest.raises(NmmcpError, match="format must be 'nmmcp-schedule/1'"):
        plan(network, [], method="sr", schedule={"format": "nmmcp-schedule/2"})
    with pytest.raises(NmmcpError, match="schedule is for the method sr, not mcc"):
        plan(network, [], schedule=schedule)


def test_a_method_without_periods_plans_each_maximum_and_warns(run):
    _, output, error = run(f"plan {FILES} --method min-utilisation --json")
    assert json.loads(output)["baseline"]["max_utilisation"] == pytest.approx(1.5)
    assert "its maximum over the 3 periods" in error
    _, output, error = run(f"plan {FILES} --method min-utilisation --periods day --json")
    assert json.loads(output)["baseline"]["max_utilisation"] == pytest.approx(1.2)
    assert "its maximum" not in error


@pytest.mark.parametrize(
    ("flags", "expected_loads"),
    [
        ("", {"ab": 0, "ac": 15e6}),
        ("--period 2", {"ab": 0, "ac": 10e6}),
        ("--plan saved.json", {"ab": 4e6, "ac": 8e6}),
        ("--plan saved.json --period 0", {"ab": 3e6, "ac": 0}),
        ("--plan saved.json --period 2", {"ab": 3e6, "ac": 7e6}),
    ],
)
def test_a_study_has_one_periods_links_bandwidths_and_policies(run, flags, expected_loads):
    _, output, _ = run(f"failures {FILES} {flags} --json")
    loads = {link["id"]: link["load"] for link in json.loads(output)["links"]}
    assert {link_id: loads[link_id] for link_id in expected_loads} == expected_loads
    _, output, _ = run(f"what-if {FILES} {flags} --scale 2 --json")
    peak = json.loads(output)["after"]["max_utilisation"]
    assert peak == pytest.approx(2 * max(expected_loads.values()) / 10e6)


def test_a_study_refuses_demands_with_other_periods_than_its_plan(run):
    status, _, error = run(f"failures {FILES} --plan saved.json --periods 0..1")
    assert (status, "the plan has 3 period(s), but the demands have 2" in error) == (2, True)


def test_the_policies_in_place_are_those_of_the_last_period():
    assert select_in_place(SAVED_SOLUTION) == {"policies": [VIA_B | {"demand": "x"}]}
    assert select_in_place(SAVED_SOLUTION, 0) == {"policies": []}


def test_a_daemon_stores_a_series_and_backs_it_up(run, start_daemon, monkeypatch, tmp_path):
    flags = "--topology", tmp_path / "links.csv", "--state", tmp_path / "state"
    daemon = start_daemon(*flags)
    monkeypatch.setenv("NMMCP_ADDRESS", daemon.address)
    assert run("demands series.csv --periods 1..")[0] == 0
    daemon.stop()
    with Client(start_daemon(*flags).address) as client:
        client.restore(client.backup())
        bandwidths = [demand["bandwidth"] for demand in client.backup()["demands"]]
        studies = client.analyse_failures(), client.simulate_changes()
    assert bandwidths == [[8e6, 3e6], [4e6, 7e6]]
    assert all("its maximum over the 2 periods" in study["warnings"][0] for study in studies)


def test_a_plan_over_time_is_shown_and_saved(run, tmp_path):
    write_schedule(tmp_path, {"links_down": ["ac"]}, {"max_changes": 3}, {"max_changes": 0})
    outputs = "--csv policies.csv --report plan.html"
    status, output, _ = run(f"plan {FILES} --method sr --schedule schedule.json {outputs}")
    rows = [line.split() for line in output.splitlines()]
    assert status == 0
    assert next(row for row in rows if row[:2] == ["0", "=night"])[2:6] == ["ac", "(A", ">", "C)"]
    assert {"80.0%", "120.0%"} <= set(next(row for row in rows if row[:2] == ["1", "day"]))
    assert "The busiest links in period 1 (day):" in output
    with open("policies.csv", newline="") as file:
        policies = list(csv.DictReader(file))
    (day,) = (policy for policy in policies if policy["start"] == "day")
    assert (day["period"], day["bandwidth"]) == (
        "1",
        {"x": "8000000", "y": "4000000"}[day["demand"]],
    )
    page = (tmp_path / "plan.html").read_text()
    assert "period 1 (day): 80.0%, against 120.0% on shortest paths" in page
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_a_study_of_each_planned_period_finds_that_periods_peak(run, tmp_path):
    write_schedule(tmp_path, {"links_down": ["ac"]}, {"links_down": ["bc"]}, {})
    _, output, _ = run(f"plan {FILES} --method sr --schedule schedule.json --json")
    (tmp_path / "plan.json").write_text(output)
    peaks = [period["max_utilisation"] for period in json.loads(output)["solutions"][0]["periods"]]
    assert peaks == pytest.approx([0.3, 1.2, 0.7])
    for index, peak in enumerate(peaks):
        _, output, _ = run(f"failures {FILES} --plan plan.json --period {index} --json")
        assert json.loads(output)["max_utilisation"] == pytest.approx(peak)


def test_links_are_not_compared_with_the_igp_in_another_period(run, tmp_path):
    (tmp_path / "series.csv").write_text("id,src,dst,t0,t1\nx,A,C,9M,6M\ny,A,C,0,6M\n")
    _, output, _ = run(f"plan {FILES} --method sr --report plan.html")
    assert output.split("The busiest links in period 0 (t0):\n")[1].split("\n")[0].endswith("used")
    assert "Shortest paths, in period 1 (t1)" in (tmp_path / "plan.html").read_text()


def test_a_policy_may_steer_a_demand_that_is_idle_in_the_period(run, tmp_path):
    (tmp_path / "series.csv").write_text(SERIES.replace("day,y,A,C,4M", "day,y,A,C,0"))
    status, output, _ = run(f"failures {FILES} --plan saved.json --period 1 --json")
    assert (status, json.loads(output)["max_utilisation"]) == (0, 0.8)


def test_the_map_of_a_period_marks_its_down_links(run, tmp_path):
    write_schedule(tmp_path, {}, {"links_down": ["ac"]}, {})
    run(f"plan {FILES} --method sr --schedule schedule.json --time-limit 0 --report plan.html")
    page = (tmp_path / "plan.html").read_text()
    assert re.findall(r'stroke-dasharray="[^"]*" data-link="(\w+)"', page) == ["ac", "ac"]
