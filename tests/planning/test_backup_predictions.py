"""`what-if` and `failures` on a backup predict what a Router does after the same change."""

import json
import os
from collections import Counter
from itertools import combinations
from random import Random

import pytest
from ted import plane_documents
from ted.plane_documents import PEER, build_change, build_segments

import nmmcp
from nmmcp import NmmcpError
from nmmcp.planning import plan
from nmmcp.planning.failures import analyse_failures
from nmmcp.planning.policy_failures import analyse_state_failures
from nmmcp.planning.subjects import StateSubject
from nmmcp.planning.what_if import predict_state_changes, what_if
from nmmcp.policies.model import UndelegatedLsp
from nmmcp.ted.planned import ServedPlan, apply_served_plan

NODES = "ABCDEF"
SEED_COUNT = int(os.environ.get("NMMCP_PREDICTION_SEEDS", "12"))


def generate_router(random):
    """Return a Router with policies of every kind. Random weights make each best path unique."""
    ring = {"".join(sorted(pair)) for pair in zip(NODES, NODES[1:] + NODES[0], strict=True)}
    chords = {"".join(pair) for pair in random.sample(list(combinations(NODES, 2)), 6)}
    weights = {
        ends: (random.randint(100_000, 999_999), random.randint(1000, 9000))
        for ends in sorted(ring | chords)
    }
    document = plane_documents.build_document(weights, egress_routers="DE")
    for link in document["links"]:
        link["srlgs"] = [sorted(weights).index("".join(sorted(link["id"]))) // 2]
    router = nmmcp.Router(document, precompute=False)
    for index in range(14):
        src, dst, waypoint = random.sample(NODES, 3)
        request = {"src": src, "dst": dst, "priority": random.randint(0, 7)}
        request["bandwidth"] = random.choice([None, "2G", "4G", "7G"])
        request |= random.choice(
            [
                {},
                {"group": "g" + src},
                {"group": "h"},
                {"standby": "link"},
                {"preempt": True},
                {"reoptimize": True},
                {"bounds": {"delay": "12ms"}},
                {"flex_algorithm": 128},
                {"explicit_segments": build_segments(waypoint, dst)},
                {"src": random.choice("ABC"), "dst": None, "egress_peer": PEER},
                {"dst": None, "dsts": [dst, waypoint]},
            ]
        )
        options = {key: value for key, value in request.items() if value is not None}
        router.reserve(f"p{index}", **options)
    return router


def generate_changes(random, network):
    link, other_link = random.sample(sorted(network.links), 2)
    return random.choice(
        [
            [build_change(link, up=False)],
            [build_change(link, up=False), build_change(other_link, up=False)],
            [build_change(link, drained=True)],
            [build_change(link, capacity="3G")],
            [build_change(link, metrics={"igp": 7, "delay": 20_000})],
            [build_change(link[0], up=False)],
            [build_change(link[0], drained=True)],
        ]
    )


def sum_reserved_loads(router):
    loads = Counter()
    for entry in router.reservations():
        if path := entry.get("tree") or entry["path"]:
            loads.update(dict.fromkeys(path["links"], entry["bandwidth"]))
    return +loads


def get_loads(study, phase):
    return {link["id"]: link[phase] for link in study["links"] if link[phase]}


def get_backup(router):
    return json.loads(json.dumps(router.backup()))


def predict_backup_changes(backup, **options):
    return predict_state_changes(StateSubject.from_backup(backup), **options)


def analyse_backup_failures(backup, **options):
    return analyse_state_failures(StateSubject.from_backup(backup), **options)


def get_paths(entries):
    return {
        entry["name"]: (
            entry["state"],
            entry["path"] and (entry["path"]["links"], entry["path"].get("segments")),
            entry.get("tree") and entry["tree"]["links"],
            entry.get("standby") and entry["standby"]["links"],
        )
        for entry in entries
    }


@pytest.mark.parametrize("seed", range(SEED_COUNT))
def test_what_if_equals_what_the_router_then_does(seed):
    random = Random(seed)
    router = generate_router(random)
    for _ in range(3):
        changes = generate_changes(random, router.network)
        study = predict_backup_changes(get_backup(router), changes=changes)
        assert get_loads(study, "before") == sum_reserved_loads(router)
        expected = get_paths(router.reservations()) | get_paths(study["policies"])
        router.update(changes, force=True)
        assert get_paths(router.reservations()) == expected
        assert get_loads(study, "after") == sum_reserved_loads(router)


@pytest.mark.parametrize("seed", range(2))
def test_each_failure_equals_what_the_router_then_does(seed):
    backup = get_backup(generate_router(Random(seed)))
    analysis = analyse_backup_failures(backup, workers=1)
    assert {failure["kind"] for failure in analysis["failures"]} == {"link", "node", "srlg"}
    for failure in analysis["failures"][seed::3]:
        router = generate_router(Random(seed))
        change = {"op": f"set_{failure['kind']}", "id": failure["id"], "up": False}
        router.update([change])
        down = sorted(entry["name"] for entry in router.reservations(state="down"))
        assert failure["outcome"]["down"] == down
        peak = max(sum_reserved_loads(router).values(), default=0) / 10e9
        assert failure["max_utilisation"] == pytest.approx(peak)


def test_demands_follow_the_igp_beside_reservations_and_undelegated_lsps():
    router = plane_documents.build_square()
    router.set_demands([{"id": "d", "src": "A", "dst": "D", "bandwidth": "1G"}])
    with router._ted.begin_transaction() as transaction:
        transaction.set_loads({"lsp": UndelegatedLsp(("AC", "CD"), 8e9)})
    router.reserve("r", "A", "D", bandwidth="4G")
    study = predict_backup_changes(
        get_backup(router), changes=[build_change("AB", up=False)], scale=2
    )
    assert get_loads(study, "before") == {"AB": 5e9, "BD": 5e9, "AC": 8e9, "CD": 8e9}
    assert get_loads(study, "after") == {"AC": 18e9, "CD": 18e9}
    assert study["outcome"]["down"] == ["r"]
    (failure,) = (
        failure
        for failure in analyse_backup_failures(get_backup(router), workers=1)["failures"]
        if failure["id"] == "AB"
    )
    assert (failure["rerouted"], failure["lost"], failure["max_utilisation"]) == (1e9, 4e9, 0.9)


@pytest.mark.parametrize("lsps", [[1], {"lsp": [["AB"], -1]}, {"lsp": ["AB", 1]}])
def test_invalid_undelegated_lsps_are_refused(lsps):
    backup = get_backup(plane_documents.build_square()) | {"undelegated_lsps": lsps}
    with pytest.raises(NmmcpError, match="undelegated_lsps"):
        predict_backup_changes(backup)


@pytest.mark.parametrize("fields", [{"metrics": {"igp": 1000}}, {"up": False}])
def test_a_pinned_change_moves_no_igp_traffic(fields):
    router = plane_documents.build_square()
    demands = [{"id": "d", "src": "A", "dst": "D", "bandwidth": "1G"}]
    router.set_demands(demands)
    for pin, expected in ((True, {"AB", "BD"}), (False, {"AC", "CD"})):
        changes = [build_change("AB", pin=pin, **fields)]
        for study in (
            what_if(router.network, demands, changes=changes),
            predict_backup_changes(get_backup(router), changes=changes),
        ):
            assert get_loads(study, "after").keys() == expected
    router.update([build_change("AB", pin=True, **fields)])
    for study in (what_if(router.network, demands), predict_backup_changes(get_backup(router))):
        assert get_loads(study, "before") == get_loads(study, "after") == {"AB": 1e9, "BD": 1e9}


def test_a_link_without_igp_changes_no_other_weight():
    router = plane_documents.build_square()
    demands = [{"id": "d", "src": "A", "dst": "D", "bandwidth": "1G"}]
    change = {"op": "add_link", "id": "AD", "src": "A", "dst": "D", "metrics": {"delay": 1}}
    study = what_if(router.network, demands, changes=[change])
    assert get_loads(study, "after") == get_loads(study, "before")
    assert "changed links without igp get the network's highest, 30: 'AD'" in study["warnings"]


def test_igp_on_only_some_links_of_a_network_without_it_is_refused():
    links = [{"id": name, "src": name[0], "dst": name[1]} for name in ("AB", "BA")]
    document = {"nodes": [{"id": "A"}, {"id": "B"}], "links": links}
    with pytest.raises(NmmcpError, match="give igp to all links"):
        what_if(document, [], changes=[build_change("AB", metrics={"igp": 5})])


def test_the_analysis_of_a_saved_plan_agrees_with_that_of_the_applied_plan():
    random = Random(1)
    router = nmmcp.Router(generate_router(random).network, precompute=False)
    demands = [
        {"id": src + dst, "src": src, "dst": dst, "bandwidth": random.uniform(1e9, 4e9)}
        for src, dst in combinations(NODES, 2)
    ]
    for demand in demands:
        demand["priority"] = random.randint(0, 7)
    router.set_demands(demands)
    result = plan(router.network, demands, cost_metric="igp", max_paths=1, points=2)
    routes = result["solutions"][result["chosen"]]["routes"]
    with router._ted.begin_transaction() as transaction:
        apply_served_plan(transaction, ServedPlan(routes, router._ted.state))
    saved = analyse_failures(router.network, demands, result, workers=1)
    applied = analyse_backup_failures(get_backup(router), workers=2)
    assert any(failure["unplaced"] for failure in saved["failures"])
    for expected, actual in zip(saved["failures"], applied["failures"], strict=True):
        for field in ("max_utilisation", "rerouted", "lost", "ended"):
            assert actual[field] == pytest.approx(expected[field])
        assert actual["unplaced"] == expected["unplaced"]


@pytest.mark.parametrize("method", ["igp", "sr"])
def test_a_capacity_plan_counts_the_traffic_of_an_applied_plan_once(method):
    router = plane_documents.build_square()
    router.set_demands([{"id": "d", "src": "A", "dst": "B", "bandwidth": "6G"}])
    routes = [{"demand": "d", "links": ["AB"], "bandwidth": 6e9}]
    with router._ted.begin_transaction() as transaction:
        apply_served_plan(transaction, ServedPlan(routes, router._ted.state))
    router.reserve("r", "A", "B", bandwidth="1G")
    result = router.plan_capacity(method=method)
    assert (result["upgrades"], result["max_utilisation_before"]) == ([], pytest.approx(0.7))


def test_an_empty_network_can_be_studied():
    router = nmmcp.Router({"nodes": [], "links": []})
    assert router.analyse_failures()["failures"] == []
    assert router.simulate_changes(scale=2)["links"] == []
    assert router.plan_capacity(survive="link")["upgrades"] == []
