"""Studies and the planner on measured traffic. The expected loads are worked out by hand."""

import json
from copy import replace

import pytest
from peer import wait_until

import nmmcp
from nmmcp.cli import main
from nmmcp.network.demands import read_demands
from nmmcp.planning import policy_capacity
from nmmcp.planning.measured import MeasuredMatrix, build_measured_state, list_planner_demands
from nmmcp.planning.studies import run_study
from nmmcp.planning.subjects import StateSubject
from nmmcp.ted.database import Ted
from nmmcp.ted.simulation import build_backup_state
from nmmcp.ted.tactical import put_tactical_policy
from nmmcp.traffic.matrix import MatrixCache
from nmmcp.traffic.samples import build_sample
from nmmcp.traffic.store import SampleStore

TOPOLOGY = {
    "nodes": [
        {"id": name, "sid_index": index, "srgb_base": 16000} for index, name in enumerate("abc", 1)
    ],
    "links": [
        {"id": src + dst, "src": src, "dst": dst, "capacity": "10G", "metrics": {"igp": 1}}
        for src in "abc"
        for dst in "abc"
        if src != dst
    ],
}
DEMAND = {"src": "a", "dst": "b", "bandwidth": 9e9}


def build_state(has_tactical_policy=False):
    router = nmmcp.Router(nmmcp.from_document(TOPOLOGY))
    router.set_demands([{"src": "c", "dst": "a", "bandwidth": "7G"}])
    if not has_tactical_policy:
        router.reserve("p", "a", "b", via=["c"], bandwidth="5G")
    ted = Ted(build_backup_state(router.backup()))
    if has_tactical_policy:
        with ted.begin_transaction() as transaction:
            put_tactical_policy(transaction, "t", "a", "b", [{"node": "c"}, {"node": "b"}], "")
    return ted.state


def run_measured_study(state, policy_rates, method, /, **options):
    measured = build_measured_state(state, MeasuredMatrix({("a", "b"): 9e9}, policy_rates))
    return run_study(StateSubject(measured, 1), method, {"measured": True, **options}, workers=1)


def get_loads(analysis, field="load"):
    return {link["id"]: link[field] for link in analysis["links"] if link[field]}


@pytest.mark.parametrize(
    ("policy_rates", "expected"),
    [
        ({"p": 2e9}, {"ab": 7e9, "ac": 2e9, "cb": 2e9}),
        ({"p": 0}, {"ab": 9e9}),
        ({}, {"ac": 9e9, "cb": 9e9}),
    ],
)
def test_a_policy_loads_its_path_with_its_traffic_and_not_its_reservation(policy_rates, expected):
    analysis = run_measured_study(build_state(), policy_rates, "analyse_failures", kinds=["link"])
    assert get_loads(analysis) == expected
    assert max(get_loads(analysis, "worst_load").values()) == 9e9
    assert max(failure["rerouted"] for failure in analysis["failures"]) == max(expected.values())


def test_a_failure_returns_the_traffic_of_a_tactical_policy_to_the_igp():
    state = build_state(has_tactical_policy=True)
    analysis = run_measured_study(state, {}, "analyse_failures", kinds=["node"])
    assert get_loads(analysis) == {"ac": 9e9, "cb": 9e9}
    assert get_loads(analysis, "worst_load")["ab"] == 9e9
    changes = [{"op": "set_node", "id": "c", "up": False}]
    result = run_measured_study(state, {}, "simulate_changes", changes=changes)
    assert (result["outcome"]["released"], result["after"]["busiest"]) == (["t"], "ab")


def test_a_tactical_policy_steers_the_stored_demands_between_its_ends():
    demands = [DEMAND, {**DEMAND, "bandwidth": 1e9}, {"src": "c", "dst": "a", "bandwidth": 7e9}]
    state = build_state(has_tactical_policy=True)
    state = replace(state, demands={demand.id: demand for demand in read_demands(demands, None)})
    subject = StateSubject(state, 1)
    analysis = run_study(subject, "analyse_failures", {"kinds": ["link"]}, workers=1)
    assert get_loads(analysis) == {"ac": 10e9, "cb": 10e9, "ca": 7e9}
    assert get_loads(analysis, "worst_load")["ab"] == 10e9
    changes = [{"op": "set_node", "id": "c", "up": False}]
    result = run_study(subject, "simulate_changes", {"changes": changes})
    assert get_loads(result, "after") == {"ab": 10e9}


def test_capacity_is_sized_for_the_measured_traffic():
    result = run_measured_study(build_state(), {"p": 2e9}, "plan_capacity", target_utilisation=0.45)
    assert [(upgrade["src"], upgrade["dst"]) for upgrade in result["upgrades"]] == [("a", "b")]


@pytest.mark.parametrize("has_tactical_policy", [False, True])
def test_capacity_with_policies_counts_each_bit_once(has_tactical_policy, monkeypatch):
    def get_inputs(network, demands, background_loads, **_):
        return {"demands": [demand.bandwidth for demand in demands], "loads": background_loads}

    monkeypatch.setattr(policy_capacity, "plan_capacity", get_inputs)
    result = run_measured_study(
        build_state(has_tactical_policy), {"p": 2e9}, "plan_capacity", method="sr"
    )
    expected = ([9e9], {}) if has_tactical_policy else ([7e9], {"ac": 2e9, "cb": 2e9})
    assert (result["demands"], result["loads"]) == expected


@pytest.mark.parametrize(("rate", "expected"), [(2e9, 7e9), (6e9, 4e9)])
def test_the_planner_does_not_get_traffic_that_is_reserved(rate, expected):
    [demand] = list_planner_demands(build_state(), MeasuredMatrix({("a", "b"): 9e9}, {"p": rate}))
    assert demand.bandwidth == expected


def test_an_estimate_has_no_traffic_that_no_counter_sees():
    state = build_state()
    store = SampleStore()
    store.add_sample(build_sample(state, 0, {"cb": 4e9}), state)
    matrix = MatrixCache().compute_matrix(state, store.get_measurements(state))
    assert matrix.demands.keys() == {("a", "b"), ("c", "b")}
    assert sum(matrix.demands.values()) == pytest.approx(4e9, rel=0.02)


def test_a_router_has_no_measured_traffic():
    with pytest.raises(nmmcp.NmmcpError, match="measured needs a running daemon"):
        nmmcp.Router(nmmcp.from_document(TOPOLOGY)).analyse_failures(measured=True)


def test_a_daemon_estimates_studies_and_plans_its_samples(start_daemon, tmp_path, capsys):
    topology_file = tmp_path / "topology.json"
    topology_file.write_text(json.dumps(TOPOLOGY))
    flags = ("--plan-measured", "--plan-every", "0.2", "--congestion-mode", "off")
    daemon = start_daemon("--topology", topology_file, *flags)

    def run_command(*arguments):
        assert not main([*map(str, arguments), "--connect", daemon.address])
        return capsys.readouterr().out

    with nmmcp.Client(daemon.address) as client:
        with pytest.raises(nmmcp.NmmcpError, match="no fresh sample"):
            client.simulate_changes(measured=True)
        wait_until(lambda: "no fresh sample" in str(client.status()["plan"]))

        sample_file = tmp_path / "sample.json"
        rates = {link["id"]: 0 for link in TOPOLOGY["links"]} | {"ab": "6G", "xy": 1}
        sample_file.write_text(json.dumps({"links": rates}))
        assert "link xy   unknown" in run_command("report-traffic", sample_file)
        assert "60.0%" in run_command("get-traffic", "--link", "ab")
        traffic = client.get_traffic()
        assert traffic["demands_origin"] == "estimated"
        largest = max(traffic["demands"], key=lambda demand: demand["bandwidth"])
        assert largest == DEMAND | {"bandwidth": pytest.approx(6e9, rel=0.02)}

        client.report_traffic(demands=[DEMAND])
        assert client.get_traffic()["demands"] == [DEMAND]
        assert get_loads(client.analyse_failures(measured=True)) == {"ab": 9e9}
        for flags in ((), ("--workers", 1)):
            output = run_command("failures", "--measured", "--json", *flags)
            assert get_loads(json.loads(output)) == {"ab": 9e9}
        wait_until(lambda: [demand["bandwidth"] for demand in client.backup()["demands"]] == [9e9])
        wait_until(client.plan, 300)  # The planner runs at the lowest priority.


def test_measured_traffic_replaces_only_demands_that_were_measured(start_daemon, tmp_path):
    (tmp_path / "topology.json").write_text(json.dumps(TOPOLOGY))
    flags = ("--topology", tmp_path / "topology.json", "--state", tmp_path / "state")
    flags += ("--plan-measured", "--plan-every", "0.1", "--congestion-mode", "off")

    def get_bandwidths():
        return [demand["bandwidth"] for demand in client.backup()["demands"]]

    daemon = start_daemon(*flags)
    with nmmcp.Client(daemon.address) as client:
        client.report_traffic(demands=[DEMAND])
        wait_until(lambda: get_bandwidths() == [9e9])
    daemon.stop()
    with nmmcp.Client(start_daemon(*flags).address) as client:
        client.report_traffic(demands=[{**DEMAND, "bandwidth": 8e9}])
        wait_until(lambda: get_bandwidths() == [8e9])
        client.set_demands([{"id": "a>b", **DEMAND, "bandwidth": 1e9}])
        wait_until(lambda: "does not replace demands" in str(client.status()["plan"]))
        assert get_bandwidths() == [1e9]
        client.set_demands([])
        wait_until(lambda: get_bandwidths() == [8e9])
