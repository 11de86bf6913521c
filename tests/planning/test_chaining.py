"""The result of one planning function is valid input to the next; other input is rejected."""

import json
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest

import nmmcp
from nmmcp import NmmcpError
from nmmcp.formats import load_with_demands
from nmmcp.network.demands import Demand, encode_demand
from nmmcp.planning import with_default_capacity
from nmmcp.planning.failures import analyse_failures, load_routes

EXAMPLES = Path(__file__).parents[2] / "examples"
NETWORK = nmmcp.load(EXAMPLES / "backbone.json")
TRAFFIC = nmmcp.load_demands(EXAMPLES / "demands.json", NETWORK)
GROUPS = nmmcp.load_demands(EXAMPLES / "multicast.json", NETWORK)


def plan(network, demands, **options):
    return nmmcp.plan(network, demands, points=3, **options)


def plan_multicast(network, demands):
    return nmmcp.plan_multicast(network, demands, objectives=["max-hops"], generations=1)


def load_demands(network, demands):
    return nmmcp.load_demands(demands, network).demands


@pytest.mark.parametrize(
    ("call", "traffic"),
    [
        (plan, TRAFFIC),
        (analyse_failures, TRAFFIC),
        (plan_multicast, GROUPS),
        (load_demands, GROUPS),
    ],
)
def test_every_form_of_network_and_demands_gives_the_same_result(call, traffic):
    expected = call(NETWORK, traffic.demands)
    maps = json.loads(json.dumps([encode_demand(demand) for demand in traffic.demands]))
    document = nmmcp.to_document(NETWORK)
    backup = {"format": "nmmcp-backup/1", "topology": document, "demands": maps}
    as_text = [replace(demand, bandwidth=f"{demand.bandwidth} bit/s") for demand in traffic.demands]
    for demands in (traffic, maps, iter(traffic.demands), as_text):
        assert call(NETWORK, demands) == expected
    assert call(document, maps) == call(backup, backup) == expected


def test_a_plan_is_accepted_as_routes(tmp_path):
    result = plan(NETWORK, TRAFFIC)
    solution = result["solutions"][result["chosen"]]
    (tmp_path / "plan.json").write_text(json.dumps(result))
    expected = analyse_failures(NETWORK, TRAFFIC, solution["routes"])
    assert expected != analyse_failures(NETWORK, TRAFFIC)
    kept = plan(NETWORK, TRAFFIC, in_place=solution["routes"])
    for routes in (result, solution, load_routes(tmp_path / "plan.json")):
        assert load_routes(routes) == solution["routes"]
        assert analyse_failures(NETWORK, TRAFFIC, routes) == expected
        assert plan(NETWORK, TRAFFIC, in_place=routes) == kept
    assert load_routes(result, 0) == result["solutions"][0]["routes"]


def test_a_file_with_network_and_demands_can_be_planned(tmp_path):
    (tmp_path / "both.txt").write_text(
        "NODES (\nA\nB\n)\nLINKS (\nab ( A B ) 0 0 0 0 ( )\n)\n"
        "DEMANDS (\nd ( A B ) 1 250 UNLIMITED\n)\n"
    )
    network, traffic = load_with_demands(tmp_path / "both.txt")
    result = plan(with_default_capacity(network, "1G"), traffic)
    assert result["solutions"][0]["max_utilisation"] == pytest.approx(0.25)


@pytest.mark.parametrize("call", [plan, plan_multicast, analyse_failures])
@pytest.mark.parametrize(
    ("demands", "message"),
    [
        (None, "demands is missing"),
        (7, "demands must be a list, not 7"),
        (NETWORK, "demands must be a list"),
        ("demands.json", "load_demands reads a file"),
        ({"src": "A", "dst": "B", "bandwidth": 1}, "must be a list, or a document"),
        ([("A", "B", 1)], r"demands\[0\]: a demand must be a map"),
        ([{"src": "A", "dst": "B"}], r"demands\[0\]: bandwidth is missing"),
        ([Demand("d", "A", "B", float("nan"))], r"demands\[0\]: .*bandwidth"),
        ([TRAFFIC.demands[0]] * 2, r"demands\[1\]: .* is repeated"),
    ],
)
def test_invalid_demands_are_rejected(call, demands, message):
    with pytest.raises(NmmcpError, match=message):
        call(NETWORK, demands)


@pytest.mark.parametrize(
    "call", [plan, plan_multicast, analyse_failures, load_demands, with_default_capacity]
)
@pytest.mark.parametrize("network", [None, "backbone.json", (NETWORK, None), TRAFFIC])
def test_invalid_networks_are_rejected(call, network):
    with pytest.raises(NmmcpError, match="network must be a Network"):
        call(network, TRAFFIC)


def test_invalid_routes_and_file_paths_are_rejected():
    for routes, message in [
        (plan_multicast(NETWORK, GROUPS), "this is a multicast plan"),
        (TRAFFIC, "routes must be a list"),
        ("plan.json", "routes must be a list"),
        ({}, "solutions is missing"),
        ([{"demand": "d"}], r"routes\[0\]: links is missing"),
    ]:
        with pytest.raises(NmmcpError, match=message):
            analyse_failures(NETWORK, TRAFFIC, routes)
    for load in (nmmcp.load, load_with_demands):
        for path in (None, 0, NETWORK):
            with pytest.raises(NmmcpError, match="expected the path of a file"):
                load(path)


def test_nmmcp_multicast_exports_the_planner():
    assert import_module("nmmcp.multicast").plan_multicast is nmmcp.plan_multicast
