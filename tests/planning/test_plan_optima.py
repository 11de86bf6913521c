"""Compares the methods with a plain MIP, a plain LP and brute force over all paths."""

from dataclasses import replace
from itertools import pairwise, product
from math import dist, inf

import highspy
import pytest
from plan_cases import build_link, build_network, enumerate_trunks, generate_case
from plan_checker import check_plan, compute_link_costs
from pytest import approx

from bench.baselines.plain_mip import PlainMip
from nmmcp.network.demands import Demand
from nmmcp.planning import plan


def plan_and_check(network, demands, **options):
    result = plan(network, demands, cost_metric="cost", **options)
    check_plan(network, demands, result, cost_metric="cost", **options)
    return result


def build_plain_mip(network, demands, max_paths):
    capacity = {name: link.capacity for name, link in network.links.items()}
    trunks = enumerate_trunks(network, demands)
    return PlainMip(capacity, compute_link_costs(network, "cost"), trunks, max_paths, gap=0)


def list_points(result):
    return [(solution["cost"], solution["load_cost"]) for solution in result["solutions"]]


@pytest.mark.parametrize("max_paths", [1, 2, 4])
@pytest.mark.parametrize("seed", range(3))
def test_mcc_finds_the_front_of_the_plain_mip(seed, max_paths):
    network, demands = generate_case(seed)
    actual = list_points(plan_and_check(network, demands, max_paths=max_paths, points=4))
    expected = build_plain_mip(network, demands, max_paths).run_mcc(4)
    for front, others in (actual, expected), (expected, actual):
        for point in front:
            assert any(point == approx(other, rel=1e-4) for other in others)


@pytest.mark.parametrize("max_paths", [1, 4])
@pytest.mark.parametrize("seed", range(3, 6))
def test_every_point_of_mcm_is_pareto_optimal(seed, max_paths):
    network, demands = generate_case(seed)
    oracle = build_plain_mip(network, demands, max_paths)
    result = plan_and_check(network, demands, method="mcm", max_paths=max_paths, points=4)
    for cost, load_cost in list_points(result):
        assert oracle.minimize((0, 1), (cost, inf))[1] == approx(load_cost, rel=1e-5)
        assert oracle.minimize((1, 0), (inf, load_cost))[0] == approx(cost, rel=1e-5)
    assert {solution["gap"] for solution in result["solutions"]} == {0}


TWO_LINKS = build_network(build_link("AB1", 10, cost=1), build_link("AB2", 10, cost=2))


def test_mcm_spreads_its_points_more_evenly_than_mcc():
    def compute_widest_step(method):
        front = list_points(plan_and_check(TWO_LINKS, [Demand("d", "A", "B", 10)], method=method))
        return max(dist(*pair) for pair in pairwise((cost / 5, phi / 377) for cost, phi in front))

    assert compute_widest_step("mcm") < 0.25 < 0.4 < compute_widest_step("mcc")


def test_the_two_link_example_of_the_thesis():
    result = plan_and_check(TWO_LINKS, [Demand("d", "A", "B", 10)], points=6)
    integer_points = {
        round(cost): phi for cost, phi in list_points(result) if cost == approx(round(cost))
    }
    assert integer_points == approx({10: 387, 11: 88, 12: 29, 13: 15, 14: 11, 15: 10}, rel=1e-5)
    # Region A ends at a cost of 11.25 and a load cost of 104.25; the plan is nearest its diagonal.
    chosen = result["solutions"][result["compromise"]]
    assert (chosen["cost"], chosen["load_cost"]) == approx((11, 88), rel=0.02)
    assert chosen["measures"]["rv1"] == approx(chosen["cost"] / 10 - 1)
    assert chosen["measures"]["rv2"] == approx(chosen["load_cost"] / 10 - 1)
    assert result["solutions"][result["chosen"]]["max_utilisation"] == approx(0.5)
    targeted = plan_and_check(
        TWO_LINKS, [Demand("d", "A", "B", 10)], points=6, target_utilisation=0.7
    )
    assert targeted["solutions"][targeted["chosen"]]["cost"] == approx(13, rel=1e-5)


def test_the_thesis_example_with_its_other_breakpoints():
    breakpoints = (0.3, 0.6, 0.7, 0.8, 0.9)
    front = list_points(
        plan_and_check(TWO_LINKS, [Demand("d", "A", "B", 10)], breakpoints=breakpoints)
    )
    assert [*front[0], *front[-1]] == approx([10, 389, 14, 14], rel=1e-5)


def build_path_lp(network, demands):
    """Return a model, and expressions for each demand's carried bandwidth and each link's load."""
    model = highspy.Highs()
    model.silent()
    trunks = enumerate_trunks(network, demands)
    rates = [[(path, model.addVariable()) for path in trunk.paths] for trunk in trunks]
    carried = [model.qsum(rate for _, rate in path_rates) for path_rates in rates]
    loads = {
        link_id: model.qsum(
            rate for path_rates in rates for path, rate in path_rates if link_id in path
        )
        for link_id in network.links
    }
    return model, carried, loads


@pytest.mark.parametrize("seed", range(15))
def test_min_utilisation_reaches_the_lp_over_all_paths(seed):
    network, demands = generate_case(seed, nodes=7, demands=20)
    model, carried, loads = build_path_lp(network, demands)
    peak = model.addVariable()
    model.addConstrs(
        sent == demand.bandwidth for sent, demand in zip(carried, demands, strict=True)
    )
    model.addConstrs(
        loads[link_id] <= link.capacity * peak for link_id, link in network.links.items()
    )
    model.minimize(peak)
    (solution,) = plan_and_check(network, demands, method="min-utilisation", max_paths=9)[
        "solutions"
    ]
    assert solution["max_utilisation"] == approx(model.val(peak), rel=1e-6)
    assert (solution["gap"], solution["rejected"]) == (0, {})


@pytest.mark.parametrize("seed", range(5))
def test_min_utilisation_on_single_paths_equals_brute_force(seed):
    network, demands = generate_case(seed, demands=4, traffic=20)

    def compute_peak(paths):
        placed = list(zip(paths, demands, strict=True))
        return max(
            sum(demand.bandwidth for path, demand in placed if name in path) / link.capacity
            for name, link in network.links.items()
        )

    best = min(
        map(compute_peak, product(*(trunk.paths for trunk in enumerate_trunks(network, demands))))
    )
    (solution,) = plan_and_check(network, demands, method="min-utilisation", max_paths=1)[
        "solutions"
    ]
    assert (solution["max_utilisation"], solution["gap"]) == (approx(best), 0)


@pytest.mark.parametrize("seed", range(10))
def test_admission_rejects_the_least_of_each_priority_in_turn(seed):
    network, demands = generate_case(seed, nodes=6, demands=20, traffic=25)
    model, carried, loads = build_path_lp(network, demands)
    model.addConstrs(
        sent <= demand.bandwidth for sent, demand in zip(carried, demands, strict=True)
    )
    model.addConstrs(loads[link_id] <= link.capacity for link_id, link in network.links.items())
    result = plan_and_check(network, demands, max_paths=9, points=3)
    for priority in sorted({demand.priority for demand in demands}):
        priority_demands = [
            (demand, rate)
            for demand, rate in zip(demands, carried, strict=True)
            if demand.priority == priority
        ]
        model.maximize(total := model.qsum(rate for _, rate in priority_demands))
        max_admitted = model.getObjectiveValue()
        model.addConstr(total >= max_admitted - 1e-9)
        for solution in result["solutions"]:
            admitted = sum(
                demand.bandwidth - solution["rejected"].get(demand.id, 0)
                for demand, _ in priority_demands
            )
            assert admitted == approx(max_admitted, abs=1e-5)
            assert solution["rejected"] and solution["bottlenecks"]


@pytest.mark.parametrize("max_paths", [1, 2])
@pytest.mark.parametrize("traffic", [1.5, 6])
@pytest.mark.parametrize("method", ["mcc", "mcm"])
def test_rounded_plans_respect_every_limit(method, traffic, max_paths):
    network, demands = generate_case(1, nodes=12, demands=80, traffic=traffic)
    result = plan_and_check(network, demands, method=method, max_paths=max_paths, points=3)
    assert all(bool(solution["rejected"]) == (traffic == 6) for solution in result["solutions"])


@pytest.mark.parametrize("seed", range(3))
def test_the_gap_of_a_rounded_plan_is_its_distance_from_the_lp(seed):
    case = generate_case(seed, nodes=12, demands=150)
    (free,) = plan_and_check(*case, method="min-utilisation", max_paths=99)["solutions"]
    (single,) = plan_and_check(*case, method="min-utilisation", max_paths=1)["solutions"]
    distance = 1 - free["max_utilisation"] / single["max_utilisation"]
    assert single["gap"] == approx(distance, abs=2e-6)
    assert distance < 0.03


@pytest.mark.parametrize("method", ["mcc", "mcm", "min-utilisation"])
@pytest.mark.parametrize("factor", [1e-3, 1e12])
def test_the_front_is_invariant_under_bandwidth_scaling(method, factor):
    network, demands = generate_case(2, nodes=7, demands=12)
    links = [replace(link, capacity=link.capacity * factor) for link in network.links.values()]
    larger = [replace(demand, bandwidth=demand.bandwidth * factor) for demand in demands]
    scaled = list_points(plan_and_check(build_network(*links), larger, method=method))
    plain = list_points(plan_and_check(network, demands, method=method))
    assert [cost / factor for cost, _ in scaled] == approx([cost for cost, _ in plain], rel=1e-4)


@pytest.mark.parametrize("method", ["mcc", "mcm", "min-utilisation"])
@pytest.mark.parametrize("seed", range(12))
def test_bandwidths_from_1e3_to_1e12_in_one_problem(method, seed):
    network, demands = generate_case(seed, nodes=7, demands=20)
    links = [
        replace(link, capacity=link.capacity * 10.0 ** (11 - index % 3 * 4))
        for index, link in enumerate(network.links.values())
    ]
    mixed = [
        replace(demand, bandwidth=demand.bandwidth * 10.0 ** (3 + index % 9))
        for index, demand in enumerate(demands)
    ]
    result = plan_and_check(build_network(*links), mixed, method=method, points=3)
    assert all(
        solution["gap"] is not None and solution["gap"] < 1e-3 for solution in result["solutions"]
    )
