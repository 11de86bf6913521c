"""The ROADEF evaluator on an instance that is small enough to compute by hand."""

import json

import pytest

from bench.errors import BenchError
from bench.evaluator import Comparison, compare_load_vectors, evaluate_plan
from bench.workloads.roadef import Instance, convert_instance, generate_instance
from nmmcp.formats import load

# Two equal-cost paths lead from node 0 to node 3. Link 0 is down in the last slot.
DIAMOND = Instance(
    net={
        "nodes": [{"id": node} for node in range(4)],
        "links": [
            {"id": index, "from": src, "to": dst, "metric": 1, "capacity": capacity}
            for index, (src, dst, capacity) in enumerate(
                [(0, 1, 10), (1, 3, 20), (0, 2, 40), (2, 3, 80)]
            )
        ],
    },
    tm={"num_time_slots": 3, "demands": [{"s": 0, "t": 3, "v": [8, 2, 4]}]},
    scenario={
        "max_segments": 2,
        "budget": [{"t": 1, "value": 3}, {"t": 2, "value": 3}],
        "interventions": [{"t": 2, "links": [0]}],
    },
)


def build_period(peak, change_count, *nodes):
    policy = {"demand": "d0", "segments": [{"node": node} for node in nodes]}
    return {
        "max_utilisation": peak,
        "change_count": change_count,
        "policies": [policy] if nodes else [],
    }


def evaluate_diamond(last_period):
    periods = [build_period(0.4, 0), build_period(0.2, 3, "v1", "v3"), last_period]
    return evaluate_plan(DIAMOND, convert_instance(DIAMOND).identifiers, periods)


def test_loads_follow_ecmp_waypoints_and_interventions():
    expected = [0.4, 0.2, 0.2, 0.1, 0.1, 0.1, 0.05, 0.05, 0, 0, 0, 0]
    assert evaluate_diamond(build_period(0.1, 3)).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("period", "message"),
    [
        (build_period(0.2, 3), "reports max_utilisation"),
        (build_period(0.1, 2), "reports change_count"),
        (build_period(0.1, 4, "v2", "v3"), "4 changes, over 3"),
        (build_period(0.1, 0, "v1", "v3"), "no path from node 0 to node 1"),
        (build_period(0.1, 0, "v1", "v2", "v3"), "3 segments, over 2"),
        (build_period(0.1, 0, "v2"), "does not end"),
        (build_period(0.1, 0, "v0", "v3"), "to itself"),
        (build_period(0.1, 0, "v9", "v3"), "not a known node"),
    ],
)
def test_invalid_periods_are_rejected(period, message):
    with pytest.raises(BenchError, match=message):
        evaluate_diamond(period)


@pytest.mark.parametrize(
    ("loads", "expected"),
    [
        ([0.5000009, 0.25], Comparison(sign=0, rank=None)),
        ([0.5000011, 0.1], Comparison(sign=1, rank=1)),
        ([0.5, 0.2499999], Comparison(sign=-1, rank=2)),
    ],
)
def test_comparison_truncates_to_six_decimal_places(loads, expected):
    assert compare_load_vectors(loads, [0.5, 0.25]) == expected


def test_shuffled_topology_has_the_same_links(tmp_path):
    instance = generate_instance(8)
    documents = convert_instance(instance, seed=1)
    identifiers = documents.identifiers
    assert identifiers != convert_instance(instance).identifiers
    (path := tmp_path / "topology.json").write_text(json.dumps(documents.topology))
    network = load(path)
    for link in instance.net["links"]:
        converted = network.links[identifiers.links[link["id"]]]
        assert converted.src == identifiers.nodes[link["from"]]
        assert converted.dst == identifiers.nodes[link["to"]]
        assert converted.metrics["igp"] == link["metric"]
