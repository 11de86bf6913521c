import json
import os
import signal
from contextlib import suppress
from pathlib import Path

import cases
import pytest
from peer import Peer, wait_until

NETWORK = cases.build_document(
    [("A", "B", {"cost": cost, "delay": cost}, {"capacity": 10}) for cost in (1, 2, 3)]
    + [("B", "C", {"cost": 1, "delay": 1}, {"capacity": 10})]
)
DEMANDS = [
    {"id": "big", "src": "A", "dst": "B", "bandwidth": 15, "bounds": {"delay": 2}},
    {"id": "small", "src": "B", "dst": "C", "bandwidth": 1},
]


@pytest.fixture
def daemon(start_daemon, tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(NETWORK))
    (tmp_path / "demands.json").write_text(
        json.dumps({"format": "nmmcp-demands/1", "demands": DEMANDS})
    )
    files = "--topology", tmp_path / "net.json", "--demands", tmp_path / "demands.json"
    return start_daemon(*files, "--plan-cost-metric", "cost", "--state", tmp_path / "state")


@pytest.fixture
def peer(daemon):
    with Peer(daemon.address) as connected:
        yield connected


def wait_for_current_plan(peer):
    version = peer.call("status")["version"]
    wait_until(lambda: peer.call("status")["plan"]["version"] == version)
    return peer.call("plan")


def test_demand_gets_its_planned_paths_until_a_link_fails(peer):
    plan = wait_for_current_plan(peer)
    routes = [
        route for route in plan["solutions"][plan["chosen"]]["routes"] if route["demand"] == "big"
    ]
    answer = peer.call("route", demand="big")
    assert answer["planned"]
    shares = {path["links"][0]: path["bandwidth"] for path in answer["paths"]}
    assert shares == {route["links"][0]: route["bandwidth"] for route in routes}
    assert (shares.keys(), sum(shares.values())) == ({"0", "1"}, pytest.approx(15))

    answer = peer.call("route", demand="big", exclude_links=["0"], bandwidth=1)
    assert (answer["planned"], answer["path"]["links"]) == (False, ["1"])
    peer.call("update", changes=[{"op": "set_link", "id": "3", "up": False}])
    (answer,) = peer.call("route_many", requests=[{"demand": "small"}])
    assert (answer["planned"], answer["status"]) == (False, "infeasible")
    assert all(
        solution["rejected"] == {"small": 1}
        for solution in wait_for_current_plan(peer)["solutions"]
    )


def test_apply_plan_keeps_unchanged_policies(peer):
    def get_links_by_policy():
        return {policy["name"]: policy["path"]["links"] for policy in peer.call("reservations")}

    wait_for_current_plan(peer)
    assert peer.call("apply_plan")["added"] == 3
    before = get_links_by_policy()
    assert peer.call("apply_plan")["kept"] == 3
    peer.call("set_demands", demands=[DEMANDS[0]])
    wait_for_current_plan(peer)
    result = peer.call("apply_plan")
    assert (result["added"], result["removed"]) == (0, 1)
    assert get_links_by_policy() == {name: links for name, links in before.items() if "big" in name}


def test_demand_may_use_its_own_reserved_bandwidth(peer):
    demands = [{**DEMANDS[1], "bandwidth": 7}, {**DEMANDS[1], "id": "small/1", "bandwidth": 2}]
    peer.call("set_demands", demands=demands)
    wait_for_current_plan(peer)
    peer.call("apply_plan")
    assert peer.call("route", demand="small", bandwidth=8)["planned"]
    assert peer.call("route", demand="small", bandwidth=9)["status"] == "infeasible"
    assert peer.call("route", src="B", dst="C", bandwidth=2)["status"] == "infeasible"


def test_an_on_line_route_for_a_demand_is_not_blocked_by_its_own_lsps(peer):
    peer.call("set_demands", demands=[{"id": "d", "src": "A", "dst": "C", "bandwidth": 8}])
    wait_for_current_plan(peer)
    peer.call("apply_plan")
    answer = peer.call("route", demand="d", exclude_links=["0"])
    assert (answer["planned"], answer["status"]) == (False, "found")


def test_apply_plan_rejects_a_plan_that_exceeds_capacity(peer):
    wait_for_current_plan(peer)
    peer.call("reserve", name="mine", src="B", dst="C", bandwidth=10)
    peer.send([0, 1, "apply_plan", []])
    assert peer.receive()[2][1].startswith("conflict: the plan does not fit")
    assert [policy["name"] for policy in peer.call("reservations")] == ["mine"]
    wait_for_current_plan(peer)
    assert peer.call("apply_plan")["added"] == 2


def test_planner_is_restarted_after_sigkill(daemon, peer):
    def find_planner_pid():
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                fields = stat.read_text().rpartition(")")[2].split()
                if (int(fields[1]), int(fields[16])) == (daemon.process.pid, 19):  # ppid, nice
                    return int(stat.parent.name)
        return None

    os.kill(wait_until(find_planner_pid), signal.SIGKILL)
    assert "status -9" in wait_until(lambda: peer.call("status")["plan"]["error"])
    assert peer.call("route", src="A", dst="C")["status"] == "found"
    assert wait_for_current_plan(peer)["solutions"]
