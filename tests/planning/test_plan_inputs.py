"""The planner's results and warnings for unusual demands and links, and invalid options."""

import subprocess
import sys
from dataclasses import replace
from itertools import count

import pytest
from plan_cases import build_link, build_network, generate_case
from plan_checker import check_plan
from pytest import approx

from nmmcp.errors import NmmcpError
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network, Node
from nmmcp.planning import METHODS, plan, with_default_capacity
from nmmcp.planning.unicast.describe import describe_placement

LP_METHODS = ["mcc", "mcm", "min-utilisation"]
TRIANGLE = build_network(
    build_link("AB", 10, delay=9), build_link("AC", 20, delay=1), build_link("CB", 40, delay=2)
)


def plan_and_check(network, demands, **options):
    """Return the chosen solution, and all warnings as one string."""
    result = plan(network, demands, **options)
    network = with_default_capacity(network, options.get("default_capacity"))
    check_plan(network, demands, result, **options)
    return result["solutions"][result["chosen"]], "\n".join(result["warnings"])


@pytest.mark.parametrize("method", LP_METHODS)
@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize(
    ("demand", "rejected", "expected_warning"),
    [
        (Demand("x", "A", "A", 1), False, "to itself"),
        (Demand("x", "A", "B", 0), False, "no bandwidth"),
        (Demand("x", "B", "A", 1), True, "cannot be reached"),
        (Demand("x", "A", "Z", 1), True, "not in the network"),
        (Demand("x", "A", None, 1, dsts=("B", "C")), True, "multicast"),
        (Demand("x", "A", "B", 1, bounds={"delay": 2}), True, "within their bounds"),
        (Demand("x", "A", "B", 1, bounds={"jitter": 2}), True, "which no link has"),
    ],
)
def test_unusual_demands_give_a_warning(demand, rejected, expected_warning, alone, method):
    demands = [demand] if alone else [demand, Demand("d", "A", "C", 1)]
    solution, warnings = plan_and_check(TRIANGLE, demands, method=method, split_services=not alone)
    assert solution["rejected"] == approx({"x": 1} if rejected else {})
    assert expected_warning in warnings and "'x'" in warnings


def test_repeated_pairs_are_each_placed_and_repeated_ids_refused():
    first = Demand("d", "A", "B", 1)
    solution, warnings = plan_and_check(TRIANGLE, [first, replace(first, id="e")])
    assert solution["rejected"] == {} and "repeat a pair" in warnings
    with pytest.raises(NmmcpError, match="'d' is repeated"):
        plan(TRIANGLE, [first, first])


def test_no_demands_give_no_routes():
    assert (
        plan_and_check(Network(), [])[0]["routes"]
        == plan_and_check(TRIANGLE, [])[0]["routes"]
        == []
    )


def test_links_and_nodes_that_are_down_carry_nothing():
    network = build_network(
        build_link("AB1", 9, up=False, cost=1),
        build_link("AB2", 0, cost=1),
        build_link("AB3", 9),
        build_link("AB4", 9, cost=7),
        build_link("AC", 9, cost=1),
        build_link("CB", 9, cost=1),
    )
    network = replace(network, nodes={**network.nodes, "C": Node("C", up=False)})
    demands = [Demand("d", "A", "B", 1), Demand("e", "A", "C", 1)]
    solution, warnings = plan_and_check(network, demands, cost_metric="cost")
    assert [route["links"] for route in solution["routes"]] == [["AB4"]]
    for expected_warning in (
        "left out: 'AB1', 'AB2'",
        "metric are left out: 'AB3'",
        "down are rejected: 'e'",
    ):
        assert expected_warning in warnings


@pytest.mark.parametrize("method", LP_METHODS)
def test_missing_capacities_and_lengths(method):
    network = build_network(build_link("AB"), build_link("BC"))
    demands = [Demand("d", "A", "C", 4e9)]
    solution, warnings = plan_and_check(network, demands, method=method)
    assert (solution["max_utilisation"], solution["load_cost"]) == (0, 8e9)
    assert "unlimited" in warnings and "equally long" in warnings
    solution, warnings = plan_and_check(network, demands, method=method, default_capacity="10G")
    assert solution["max_utilisation"] == approx(0.4) and "unlimited" not in warnings


@pytest.mark.parametrize("method", LP_METHODS)
def test_an_unlimited_link_takes_what_does_not_fit(method):
    network = build_network(build_link("AB1", 10, delay=1), build_link("AB2", delay=2))
    assert plan_and_check(network, [Demand("d", "A", "B", 50)], method=method)[0]["rejected"] == {}


def test_the_default_cost_mixes_capacity_and_length():
    solution, _ = plan_and_check(TRIANGLE, [Demand("d", "A", "B", 1, bounds={"hops": 1})])
    assert solution["cost"] == approx(0.1 + 0.9)
    solution, _ = plan_and_check(TRIANGLE, [Demand("d", "A", "B", 1, bounds={"delay": 3})])
    assert solution["cost"] == approx(0.1 / 3 + 0.9 / 8)


def test_loss_bounds_multiply():
    network = build_network(build_link("AB", 9, loss=0.1), build_link("BC", 9, loss=0.1))
    demands = [Demand(str(bound), "A", "C", 1, bounds={"loss": bound}) for bound in (0.19, 0.18)]
    assert plan_and_check(network, demands)[0]["rejected"] == {"0.18": 1}


def test_services_keep_their_hop_limits():
    # The diameter is 1, and the longer a path from A to D, the cheaper.
    free = {"AB": 0, "BC": 0, "CD": 0, "BD": 1}
    names = [a + b for a in "ABCD" for b in "ABCD" if a != b]
    network = build_network(*(build_link(name, cost=free.get(name, 5)) for name in names))
    demands = [Demand("d", "A", "D", 100)]
    result = plan(network, demands, cost_metric="cost", split_services=True)
    routes = result["solutions"][0]["routes"]
    assert {route["service"]: (len(route["links"]), route["bandwidth"]) for route in routes} == {
        "video": (1, approx(10)),
        "voice": (1, approx(40)),
        "premium": (2, approx(25)),
        "data": (3, approx(25)),
    }
    assert "'gold'" in plan_and_check(network, [replace(demands[0], service="gold")])[1]


def test_the_lowest_priority_is_rejected_and_the_bottlenecks_are_listed():
    network = build_network(
        build_link("AB1", 10), build_link("AB2", 5), build_link("BC", 99), build_link("CD", 1)
    )
    demands = [
        Demand("low", "A", "C", 10, priority=7),
        Demand("high", "A", "C", 12, priority=2),
        Demand("full", "C", "D", 1),
    ]
    solution, warnings = plan_and_check(network, demands)
    assert solution["rejected"] == approx({"low": 7})
    assert solution["bottlenecks"] == ["AB1", "AB2"] and "'AB1', 'AB2'" in warnings
    solution, warnings = plan_and_check(network, demands, method="min-utilisation")
    assert solution["max_utilisation"] == approx(22 / 15) and "146.7%" in warnings


def test_a_demand_has_its_own_limit_on_paths():
    network = build_network(*(build_link(f"AB{index}", 10 + index) for index in range(5)))
    solution, _ = plan_and_check(network, [Demand("d", "A", "B", 50, max_paths=2)])
    assert solution["rejected"] == approx({"d": 50 - 14 - 13})
    assert plan_and_check(network, [Demand("d", "A", "B", 60, max_paths=5)])[0]["rejected"] == {}


def test_the_baseline_follows_igp_whatever_the_load():
    network = build_network(
        build_link("AB1", 10, igp=2, cost=1), build_link("AB2", 10, igp=1, cost=2)
    )
    baseline = plan(network, [Demand("d", "A", "B", 15)], cost_metric="cost")["baseline"]
    assert baseline["routes"] == [{"demand": "d", "links": ["AB2"], "bandwidth": 15}]
    assert (baseline["cost"], baseline["max_utilisation"]) == (30, 1.5)


@pytest.mark.parametrize("method", LP_METHODS)
@pytest.mark.parametrize("max_paths", [1, 4])
@pytest.mark.parametrize("ticks", [0, 3, 6, 11])
def test_a_plan_is_valid_at_any_timeout(monkeypatch, method, max_paths, ticks):
    clock = count().__next__
    monkeypatch.setattr("nmmcp.planning.unicast.planner.monotonic", clock)
    monkeypatch.setattr("nmmcp.planning.run.monotonic", clock)
    network, demands = generate_case(1, nodes=12, demands=80)
    result = plan(network, demands, method=method, max_paths=max_paths, time_limit=ticks)
    check_plan(network, demands, result, max_paths=max_paths)
    assert not result["complete"] and "time limit" in result["warnings"][-1]


@pytest.mark.parametrize("method", [method for method in METHODS if method != "sr"])
def test_the_time_limit_includes_serialising_the_solutions(monkeypatch, method):
    now = [0]

    def add_duration(seconds, function):
        def wrapper(*arguments):
            now[0] += seconds
            return function(*arguments)

        return wrapper

    monkeypatch.setattr("nmmcp.planning.unicast.planner.monotonic", lambda: now[0])
    monkeypatch.setattr("nmmcp.planning.run.monotonic", lambda: now[0])
    monkeypatch.setattr(
        "nmmcp.planning.unicast.planner.describe_placement", add_duration(10, describe_placement)
    )
    network, demands = generate_case(1, nodes=12, demands=80, traffic=2)
    result = plan(network, demands, method=method, time_limit=65, points=10)
    check_plan(network, demands, result)
    assert now[0] <= 65
    assert method == "min-utilisation" or len(result["solutions"]) > 1


def test_rejection_after_a_timeout_is_not_attributed_to_capacity():
    network = build_network(build_link("AB", 10, cost=1), build_link("AB2", 10, cost=2))
    demands = [Demand("d", "A", "B", 15)]
    timed_out = plan(network, demands, cost_metric="cost", time_limit=0)
    assert timed_out["solutions"][0]["rejected"] == {"d": 5}
    assert "as time ran out" in timed_out["warnings"][0]
    assert "lack of capacity" not in " ".join(timed_out["warnings"])
    assert not plan(network, demands, cost_metric="cost")["solutions"][0]["rejected"]


@pytest.mark.parametrize("method", LP_METHODS)
def test_progress_rises_to_one_and_plans_are_deterministic(method):
    case = generate_case(1, demands=20, traffic=20)
    fractions = []
    result = plan(*case, method=method, progress=lambda _, fraction: fractions.append(fraction))
    assert (
        len(fractions) > 3
        and fractions == sorted(fractions)
        and (fractions[0], fractions[-1]) == (0, 1)
    )
    assert result["complete"] and result == plan(*case, method=method)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("method", "mc"),
        ("cost_metric", "dealy"),
        ("max_paths", 0),
        ("points", 1),
        ("time_limit", float("nan")),
        ("default_capacity", 0),
        ("default_capacity", "fast"),
        ("breakpoints", [0.7, 0.5]),
        ("breakpoints", [50, 90]),
        ("breakpoints", []),
    ],
)
def test_the_error_for_an_invalid_option_names_it(option, value):
    with pytest.raises(NmmcpError, match=option):
        plan(TRIANGLE, [Demand("d", "A", "B", 1)], **{option: value})


def test_importing_the_planner_does_not_load_the_solver():
    script = "import sys, nmmcp.planning; sys.exit('highspy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda solution: solution.update(cost=solution["cost"] * 1.001),
        lambda solution: solution.update(load_cost=0),
        lambda solution: solution["routes"].pop(),
        lambda solution: solution["routes"][0]["links"].pop(),
        lambda solution: solution["rejected"].update(d=1),
    ],
)
def test_the_checker_detects_a_corrupted_plan(corrupt):
    demands = [Demand("d", "A", "B", 18)]
    result = plan(TRIANGLE, demands)
    corrupt(result["solutions"][0])
    with pytest.raises(AssertionError):
        check_plan(TRIANGLE, demands, result)
