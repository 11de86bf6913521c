"""The failure analysis of large networks, which traces demands, against that of small ones."""

from dataclasses import replace
from itertools import permutations
from math import inf
from random import Random

import pytest
from forwarding.test_convergence import generate_area_network
from planning.test_backup_predictions import generate_router

from nmmcp.network.demands import Demand
from nmmcp.planning.failures import analyse_failures, baseline


def assert_close(actual, expected):
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected.keys() - {"busiest"}:  # Rounding decides a tie.
            assert_close(actual[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_close(*pair)
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, rel=1e-9, abs=0)
    else:
        assert actual == expected


@pytest.fixture
def compare_methods(monkeypatch):
    def compare(analyse):
        monkeypatch.setattr(baseline, "MIN_TRACED_SIZE", inf)
        expected = analyse()
        monkeypatch.setattr(baseline, "MIN_TRACED_SIZE", 0)
        assert_close(analyse(), expected)
        return expected["failures"]

    return compare


def generate_traffic(random, has_areas):
    """Return a network, demands with bounds, and segment lists that cross a random link."""
    network = generate_area_network(random)
    links = {
        link_id: replace(
            link,
            capacity=random.randint(5, 50),
            metrics={**link.metrics, "delay": random.randint(1, 9)},
            areas=link.areas if has_areas else None,
        )
        for link_id, link in network.links.items()
    }
    nodes = {
        node_id: node if has_areas else replace(node, origins=None)
        for node_id, node in network.nodes.items()
    }
    demands = [
        Demand(src + dst, src, dst, random.uniform(1, 9), bounds={"delay": 14, "hops": 3})
        for src, dst in random.sample([*permutations(nodes, 2)], 12)
    ]
    policies = [
        {
            "demand": demand.id,
            "segments": [{"node": link.src}, {"link": link.id}, {"node": demand.dst}],
        }
        for demand in demands[:4]
        if nodes[demand.src].up and nodes[demand.dst].up
        for link in [random.choice([*links.values()])]
    ]
    return replace(network, nodes=nodes, links=links), demands, policies


def test_tracing_gives_the_same_analysis_of_a_topology(compare_methods):
    failures = []
    for seed in range(24):
        inputs = generate_traffic(Random(seed), has_areas=seed % 3)
        failures += compare_methods(lambda inputs=inputs: analyse_failures(*inputs, workers=1))
    for field in ("out_of_bounds", "disconnected", "unplaced"):
        assert sum(bool(failure[field]) for failure in failures) > 20


def test_tracing_gives_the_same_analysis_of_a_router(compare_methods):
    random = Random(3)
    router = generate_router(random)
    router.set_demands(
        Demand(src + dst, src, dst, random.uniform(1e8, 1e9), bounds={"delay": 12_000})
        for src, dst in permutations("ABCDEF", 2)
    )
    failures = compare_methods(lambda: router.analyse_failures(scale=1.5))
    assert any(failure["out_of_bounds"] and failure["outcome"]["moved"] for failure in failures)
