"""The exact three-objective method, and the behaviour that it shares with annealing."""

from collections import Counter
from dataclasses import replace
from itertools import product
from math import inf

import pytest
from lsp_oracle import (
    OBJECTIVES,
    build_network,
    enumerate_paths,
    generate_small_case,
    minimise_objective,
)
from plan_checker import check_plan, compute_load_cost
from pytest import approx

from nmmcp.formats import load, load_demands
from nmmcp.network.demands import Demand
from nmmcp.planning import plan
from nmmcp.planning.unicast.methods import chebyshev

both_methods = pytest.mark.parametrize("method", ["chebyshev", "anneal"])


def plan_and_check(network, demands, method="chebyshev", **options):
    options = {"cost_metric": "cost", "points": 4} | options
    result = plan(network, demands, method=method, **options)
    check_plan(network, demands, result, **options)
    return result


def list_objective_vectors(result):
    return [tuple(solution[key] for key in OBJECTIVES) for solution in result["solutions"]]


def is_proved(result):
    return not any("not proved" in warning for warning in result["warnings"])


@both_methods
def test_two_links_give_the_load_costs_of_the_thesis(method):
    network = build_network([("S", "D", 10, 1), ("S", "D", 10, 2)])
    result = plan_and_check(network, [Demand("d", "S", "D", 10)], method, points=6)
    table = {10: 387, 11: 88, 12: 29, 13: 15, 14: 11, 15: 10}
    assert list_objective_vectors(result)[0] == approx((10, 387, 1))
    assert list_objective_vectors(result)[-1] == approx((15, 10, 2))
    for cost, phi, _ in list_objective_vectors(result):
        below = min(int(cost), 14)
        assert phi == approx(table[below] + (cost - below) * (table[below + 1] - table[below]))


def test_whole_demands_on_two_links_give_every_row_of_the_table():
    network = build_network([("S", "D", 10, 1), ("S", "D", 10, 2)])
    demands = [Demand(f"d{index}", "S", "D", size) for index, size in enumerate([5, 2, 1, 1, 1])]
    result = plan_and_check(network, demands, max_paths=1, points=60)
    assert [phi for _, phi, _ in list_objective_vectors(result)] == approx(
        [387, 88, 29, 15, 11, 10]
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_front_is_that_of_the_plain_mip(seed):
    network, demands = generate_small_case(seed)
    result = plan_and_check(network, demands)
    front = list_objective_vectors(result)
    assert is_proved(result) and len({lsps for _, _, lsps in front}) > 1
    for cost, phi, lsps in front:
        assert minimise_objective(network, demands, "load_cost", cost=cost, lsps=lsps) == approx(
            phi, rel=1e-4
        )
        assert minimise_objective(network, demands, "cost", load_cost=phi, lsps=lsps) == approx(
            cost, rel=1e-5
        )
        assert minimise_objective(network, demands, "lsps", cost=cost, load_cost=phi) == approx(
            lsps
        )
    # Every LSP count has its extreme points, and more LSPs would not improve them.
    for lsps, objective in product(
        [*range(len(demands), max(vector[2] for vector in front)), 99], (0, 1)
    ):
        actual = min((vector[objective] for vector in front if vector[2] <= lsps), default=inf)
        assert actual == approx(
            minimise_objective(network, demands, OBJECTIVES[objective], lsps=lsps)
        )


def test_without_splitting_the_front_is_that_of_brute_force():
    network, demands = generate_small_case(0, demands=6)
    demands = [replace(demand, max_paths=1) for demand in demands]
    points = set()
    for paths in product(*(enumerate_paths(network, demand) for demand in demands)):
        loads = Counter()
        for demand, path in zip(demands, paths, strict=True):
            loads.update({link.id: demand.bandwidth for link in path})
        links = [(network.links[name], amount) for name, amount in loads.items()]
        if all(amount <= link.capacity for link, amount in links):
            cost = sum(amount * link.metrics["cost"] for link, amount in links)
            points.add(
                (cost, sum(compute_load_cost(amount, link.capacity) for link, amount in links))
            )
    front = sorted(
        point
        for point in points
        if not any(other < point and other[1] <= point[1] for other in points)
    )
    assert len(front) > 2
    found = list_objective_vectors(plan_and_check(network, demands, points=30))
    assert [vector[:2] for vector in found] == [approx(point) for point in front]


@both_methods
def test_the_lowest_priority_is_rejected_and_no_more_than_needed(method):
    network = build_network([("S", "D", 10, 1), ("S", "D", 10, 2), ("D", "E", 10, 1)])
    demands = [Demand("low", "S", "D", 9, priority=5), Demand("high", "S", "D", 14)]
    for solution in plan_and_check(network, demands, method)["solutions"]:
        assert solution["rejected"] == {"low": approx(3)}


@both_methods
@pytest.mark.parametrize("seed", range(2))
def test_an_overloaded_plan_respects_every_limit(method, seed):
    network, demands = generate_small_case(seed, bandwidths=(12, 25))
    demands = [replace(demand, priority=index % 2) for index, demand in enumerate(demands)]
    solutions = plan_and_check(network, demands, method, points=3)["solutions"]
    rejected = [sum(solution["rejected"].values()) for solution in solutions]
    assert rejected[0] > 0 and rejected == approx([rejected[0]] * len(rejected))


@both_methods
def test_a_zero_time_limit_gives_an_incomplete_plan(method):
    result = plan_and_check(*generate_small_case(0), method, time_limit=0)
    assert not result["complete"] and not is_proved(result)


@both_methods
def test_progress_rises_to_one(method):
    fractions = []
    plan_and_check(
        *generate_small_case(0),
        method,
        points=3,
        progress=lambda _, fraction: fractions.append(fraction),
    )
    assert fractions == sorted(fractions) and fractions[-1] == 1 and len(set(fractions)) > 4


def test_branching_on_some_flows_finds_what_merging_cannot(monkeypatch):
    network, demands = generate_small_case(6, demands=6)
    monkeypatch.setattr(chebyshev, "_MAX_ENUMERATED_PATHS", 0)
    result = plan_and_check(network, demands, points=2)
    assert not is_proved(result)
    unsplit = min(phi for _, phi, lsps in list_objective_vectors(result) if lsps == len(demands))
    assert unsplit == approx(minimise_objective(network, demands, "load_cost", lsps=len(demands)))


@both_methods
def test_a_real_network_is_planned_but_not_proved(method, data):
    network = load(data / "repetita/zoo/Geant2012.graph")
    demands = load_demands(data / "repetita/zoo/Geant2012.demands", network).demands
    result = plan_and_check(network, demands, method, cost_metric="delay", points=2, time_limit=2)
    assert not is_proved(result)
