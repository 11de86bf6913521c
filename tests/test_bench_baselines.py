"""The paper's baselines and the hard benchmark's generator do what they say. Nothing is timed."""

from itertools import product
from random import Random
from statistics import correlation
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog

from bench.baselines.native import require_compiler
from bench.baselines.sparse import SparseGraph
from bench.errors import UnavailableError
from bench.paper.plots import save_plots
from bench.paper.trials import BASELINES, run_baselines, run_trials
from bench.workloads.graphs import Graph, generate_waxman
from bench.workloads.grids import find_boundary, generate_grid, pick_distant_endpoints
from bench.workloads.requests import Request, draw_bounds, pick_distant_pairs
from nmmcp import Router, from_document


@pytest.fixture
def compiler():
    try:
        require_compiler()
    except UnavailableError as reason:
        pytest.skip(str(reason))


def find_satisfied(graph, requests):
    (results,) = run_baselines(graph, [requests], BASELINES)
    return {name: result.found for name, result in results.items()}


def sum_weights(graph, nodes):
    return tuple(np.sum([graph.links[hop] for hop in nx.utils.pairwise(nodes)], axis=0))


def generate_case(seed):
    graph, random = generate_waxman(40, seed=seed), Random(seed)
    pairs = pick_distant_pairs(graph, random, 25)
    return graph, [Request(s, d, draw_bounds(paths, random), paths) for s, d, paths in pairs * 4]


@pytest.mark.parametrize("seed", range(5))
def test_baselines_meet_most_feasible_requests_and_no_others(compiler, seed):
    graph, requests = generate_case(seed)
    router = Router(from_document(graph.to_document()))
    feasible = np.array(
        [router.route(**r.to_options(graph))["status"] == "found" for r in requests]
    )
    assert 0 < feasible.sum() < len(requests)
    for found in map(np.array, find_satisfied(graph, requests).values()):
        assert not (found & ~feasible).any()
        assert found.sum() >= 0.8 * feasible.sum()


def test_mefpa_matches_shortest_paths_over_its_weight_vectors(compiler):
    graph, requests = generate_case(7)
    sure, possible = np.zeros((2, len(requests)), bool)
    for factors in (row for row in product(range(7), repeat=3) if sum(row) == 6):
        oracle = nx.DiGraph((*e, {"sum": np.dot(w, factors)}) for e, w in graph.links.items())
        tied = dict(nx.single_source_all_shortest_paths(oracle, requests[0].src, "sum"))
        for row, request in enumerate(requests):
            fits = [
                request.is_within_bounds(sum_weights(graph, path)) for path in tied[request.dst]
            ]
            sure[row] |= all(fits)
            possible[row] |= any(fits)
    found = np.array(find_satisfied(graph, requests)["MEFPA(7)"])
    assert sure.any() and (sure <= found).all() and (found <= possible).all()


def test_only_h_mcop_finds_a_path_that_no_weighted_sum_picks(compiler):
    first_hops = {(0, 1): (1, 9, 0), (0, 2): (9, 1, 0), (0, 3): (6, 6, 0)}
    last_hops = {(middle, 4): (1, 1, 1) for middle in (1, 2, 3)}
    graph = Graph([(0, 0)] * 5, ("w1", "w2", "w3"), first_hops | last_hops)
    found = find_satisfied(graph, [Request(0, 4, (7, 7, 1), ()), Request(0, 4, (6, 7, 1), ())])
    assert found.pop("H_MCOP") == [True, False]
    assert all(results == [False, False] for results in found.values())


def test_loose_bounds_are_centred_on_the_largest_primary_total():
    random = Random(1)
    firsts = [draw_bounds(((100, 900), (500, 300)), random, loose=True)[0] for _ in range(500)]
    assert 400 <= min(firsts) < 405 and 595 < max(firsts) <= 600


def test_trials_account_for_every_request_and_plot(compiler, tmp_path):
    tallies = run_trials([50], [3], graphs=4)
    for tally in tallies.values():
        counts = tally.counts
        assert counts["primary"] + counts["check"] + counts["search"] == tally.requests == 100
        assert counts["primary"] <= counts["nm_mcp"] <= counts["exact"] <= 100 - counts["check"]
    save_plots(tallies, tmp_path)
    assert "H_MCOP" in ElementTree.parse(tmp_path / "paper-success.svg").getroot().itertext()


def test_grid_metrics_are_anti_correlated():
    constant, noisy = (
        generate_grid(8, metrics=2, noise=noise).links.values() for noise in (0, 0.25)
    )
    assert len(constant) == 4 * 8 * 7
    assert set(map(sum, constant)) == {300}
    assert -0.98 < correlation(*zip(*noisy, strict=True)) < -0.85


@pytest.mark.parametrize(("metrics", "noise"), list(product((2, 3), (0, 0.25))))
def test_the_boundary_is_that_of_all_mixtures_of_paths(metrics, noise):
    graph, random = generate_grid(4, metrics=metrics, noise=noise), Random(1)
    ends = pick_distant_endpoints(4, random)
    edge, _ = find_boundary(SparseGraph(graph), *ends, random)
    paths = [
        sum_weights(graph, p) for p in nx.all_simple_paths(nx.DiGraph(list(graph.links)), *ends)
    ]
    ones = [1] * len(paths)
    for scale, feasible in (0.9999, False), (1.0001, True):
        mixture = linprog(ones, np.transpose(paths), scale * np.array(edge), [ones], [1])
        assert mixture.success == feasible
