"""Annealing against the exact front. test_chebyshev.py has the tests that both methods share."""

from random import Random

import pytest
from lsp_oracle import build_network, generate_small_case, minimise_objective
from plan_checker import check_plan
from pytest import approx

from nmmcp.network.demands import Demand
from nmmcp.planning import plan
from nmmcp.planning.unicast.methods.anneal import Archive
from nmmcp.planning.unicast.methods.walk import Walk
from nmmcp.planning.unicast.placement import build_cheapest_path_placement
from nmmcp.planning.unicast.problem import UnicastProblem


def run_annealing(network, demands, **options):
    result = plan(network, demands, method="anneal", cost_metric="cost", **options)
    check_plan(network, demands, result, cost_metric="cost")
    return result["solutions"]


@pytest.mark.parametrize("seed", range(3))
def test_annealing_is_within_5_percent_of_the_exact_front(seed):
    network, demands = generate_small_case(seed)
    exact = plan(network, demands, method="chebyshev", cost_metric="cost", points=4)["solutions"]
    found = run_annealing(network, demands, points=20)
    for point in exact:
        factor = min(
            max(solution["cost"] / point["cost"], solution["load_cost"] / point["load_cost"])
            for solution in found
            if solution["lsps"] <= point["lsps"]
        )
        assert 1 - 1e-6 <= factor <= 1.05
    best = min(solution["load_cost"] for solution in found if solution["lsps"] == len(demands))
    assert best == approx(minimise_objective(network, demands, "load_cost", lsps=len(demands)))


def test_the_result_is_deterministic_for_a_seed():
    case = generate_small_case(3, demands=7, bandwidths=(2, 6))
    first, repeated, other = (run_annealing(*case, points=4, seed=seed) for seed in (1, 1, 2))
    assert first == repeated != other


def test_pivots_visit_the_rows_of_the_thesis_table():
    network = build_network([("S", "D", 10, 1), ("S", "D", 10, 2)])
    walk = Walk(
        build_cheapest_path_placement(
            UnicastProblem(network, [Demand("d", "S", "D", 10)], cost_metric="cost")
        )
    )
    load_costs = [walk.objectives[1]]
    while shift := walk.propose_pivot(0, (0,), (1,), (0, 15)):
        walk.apply_shift(shift)
        load_costs.append(walk.objectives[1])
    assert load_costs == approx([387, 88, 29, 15, 11, 10])


def test_a_long_walk_respects_limits_and_tracks_objectives():
    problem = UnicastProblem(
        *generate_small_case(0, bandwidths=(2, 3), demands=6), cost_metric="cost"
    )
    walk, paths = (
        Walk(build_cheapest_path_placement(problem)),
        problem.pathfinder.enumerate_paths(100),
    )
    random, shift_count = Random(0), 0
    for _ in range(1000):
        flow = random.randrange(len(paths))
        old, new = random.choice(list(walk.routes[flow])), random.choice(paths[flow])
        if old != new and (shift := walk.propose_pivot(flow, old, new, (0, 1e9))):
            walk.apply_shift(shift)
            shift_count += 1
            placement = walk.take_snapshot().build_placement()
            assert walk.objectives == approx(tuple(placement.objectives[:3]))
            assert placement.max_utilisation <= 1 + 1e-9 and not len(
                placement.find_oversplit_flows()
            )
    assert shift_count > 100


def test_the_archive_holds_exactly_the_non_dominated_vectors():
    random, archive = Random(0), Archive(100)
    draws = [(random.randint(1, 20), random.randint(1, 4)) for _ in range(200)]
    offered = {(cost, 40 - cost - 2 * lsps + random.randint(0, 9), lsps) for cost, lsps in draws}
    for vector in offered:
        archive.add(vector, list)
    dominated = {
        vector
        for vector in offered
        for other in offered - {vector}
        if all(a <= b for a, b in zip(other, vector, strict=True))
    }
    assert {vector for vector, _ in archive} == offered - dominated


def test_a_full_archive_drops_the_most_crowded():
    archive = Archive(4)
    for cost in (1, 100, 50, 52, 75):
        archive.add((cost, 101 - cost, 1), list)
    assert [vector[0] for vector, _ in archive] == [1, 50, 75, 100]
