"""The front of policies, lazy failure scenarios and the fewest changes, against brute force."""

from dataclasses import replace
from itertools import combinations, pairwise, product
from random import Random

import pytest
from ecmp_oracle import compute_peak
from pytest import approx
from test_sr_plans import NODES, generate_case, group_twin_links

from nmmcp import from_document
from nmmcp.network.demands import Demand
from nmmcp.planning import plan
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.sr import scenarios
from nmmcp.planning.unicast.sr.problem_builder import ProblemBuilder
from nmmcp.planning.unicast.sr.relief import find_fewest_changes
from nmmcp.planning.unicast.traffic import TrafficModel
from nmmcp.ted.planned import is_valid_segment_list

# With these seeds, `generate_case` has no drain and no overloaded node.
PLAIN_SEEDS = (3, 7, 11)


def get_chosen_solution(result):
    return result["solutions"][result["chosen"]]


def list_midpoint_policies(demand):
    return [
        {"demand": demand.id, "segments": [{"node": node}, {"node": demand.dst}]}
        for node in NODES
        if node not in (demand.src, demand.dst)
    ]


@pytest.mark.parametrize("seed", PLAIN_SEEDS)
def test_the_lowest_peak_with_node_segments_is_the_optimum(seed):
    network, demands = generate_case(seed, count=3, bounded=0)
    choices = [[None, *list_midpoint_policies(demand)] for demand in demands]
    expected = min(
        compute_peak(network, demands, [*filter(None, policies)]) for policies in product(*choices)
    )
    result = plan(network, demands, method="sr", max_segments=2, segment_types="node")
    assert result["solutions"][-1]["max_utilisation"] == approx(expected, rel=1.1e-3)


def test_segment_types_decides_whether_a_link_off_the_shortest_paths_is_used():
    links = [
        {"id": name, "src": "A", "dst": "B", "capacity": 10, "metrics": {"igp": cost}}
        for name, cost in (("short", 1), ("long", 2))
    ]
    network = {"nodes": [{"id": "A"}, {"id": "B"}], "links": links}
    demands = [Demand(name, "A", "B", 4) for name in ("first", "second")]
    (policy,) = get_chosen_solution(plan(network, demands, method="sr"))["policies"]
    assert policy["segments"] == [{"link": "long"}]
    result = plan(network, demands, method="sr", segment_types="node")
    assert [solution["policies"] for solution in result["solutions"]] == [[]]
    assert result["lower_bound"] == approx(0.8)


def test_the_daemon_accepts_every_planned_list():
    policy_count = 0
    for seed in range(12):
        network, demands = generate_case(seed, count=20)
        snapshot = UnicastProblem(network, []).snapshot
        by_id = {demand.id: demand for demand in demands}
        result = plan(
            network, demands, method="sr", max_segments=4, survive=[] if seed % 3 else "link"
        )
        for solution in result["solutions"]:
            for policy in solution["policies"]:
                demand = by_id[policy["demand"]]
                assert is_valid_segment_list(snapshot, demand, policy["segments"]), (seed, policy)
                policy_count += 1
    assert policy_count > 100


def test_the_plan_is_deterministic():
    network, demands = generate_case(3, count=20)
    assert plan(network, demands, method="sr") == plan(
        network, demands, method="sr", time_limit=600
    )


@pytest.mark.parametrize(("seed", "scale"), [(3, 0.5), (7, 1), (11, 1.5)])
def test_every_worst_peak_is_exact_with_few_failure_periods(seed, scale, monkeypatch):
    monkeypatch.setattr(scenarios, "_MAX_PERIODS", 4)
    network, demands = generate_case(seed, count=16, bounded=0)
    demands = [replace(demand, bandwidth=demand.bandwidth * scale) for demand in demands]
    result = plan(network, demands, method="sr", survive="link")
    cuts = [(), *group_twin_links(network).values()]
    peaks = [
        max(compute_peak(network, demands, solution["policies"], down) for down in cuts)
        for solution in result["solutions"]
    ]
    assert [solution["worst_utilisation"] for solution in result["solutions"]] == approx(peaks)
    assert all(later <= earlier + 1e-8 for earlier, later in pairwise(peaks[:-1]))
    assert result["lower_bound"] - 1e-9 <= peaks[result["chosen"]] <= peaks[0] + 1e-8


def test_an_unavoidable_overload_does_not_mask_the_other_failures():
    def build_link(name, capacity):
        ends = {"src": name[0], "dst": name[1], "duplex": True}
        return {"id": name, **ends, "capacity": capacity, "metrics": {"igp": 1}}

    # Without XY, its traffic has only a thin link. A to B has room on three paths.
    links = [build_link("XY", 100), build_link("XY2", 1) | {"metrics": {"igp": 2}}]
    links += [build_link(name, 10) for name in ("AB", "AC", "CB", "AD", "DB")]
    network = {"nodes": [{"id": node_id} for node_id in "ABCDXY"], "links": links}
    demands = [Demand("x", "X", "Y", 5), Demand("a", "A", "B", 4), Demand("b", "A", "B", 4)]
    result = plan(network, demands, method="sr", survive="link")
    chosen = get_chosen_solution(result)
    assert [failure["id"] for failure in result["unsurvivable"]] == ["XY"]
    assert chosen["worst_utilisation"] == approx(5)
    assert result["solutions"][0]["survivable_utilisation"] == approx(0.8)
    assert chosen["survivable_utilisation"] == approx(0.4)


def test_a_ring_of_1000_nodes_is_balanced():
    node_count = 1000
    links = [
        {"id": f"l{index}", "src": str(index), "dst": str((index + 1) % node_count)}
        | {"duplex": True, "capacity": 10, "metrics": {"igp": 1}}
        for index in range(node_count)
    ]
    network = from_document({"nodes": [{"id": link["src"]} for link in links], "links": links})
    demands = [Demand(name, "0", "300", 4) for name in ("first", "second")]
    chosen = get_chosen_solution(plan(network, demands, method="sr"))
    assert (chosen["max_utilisation"], chosen["lsps"]) == (approx(0.4), 1)


@pytest.mark.parametrize("seed", PLAIN_SEEDS)
def test_the_fewest_changes_are_within_one_of_brute_force(seed):
    network, demands = generate_case(seed, count=7, bounded=0)
    rng = Random(seed)
    in_place = [rng.choice(list_midpoint_policies(demand)) for demand in demands[:3]]

    def compute_peak_after(changes):
        lists = {policy["demand"]: policy for policy in in_place} | changes
        return compute_peak(network, demands, [*filter(None, lists.values())])

    def compute_lowest_peak(change_count):
        return min(
            compute_peak_after(
                {demand.id: policy for demand, policy in zip(changed, policies, strict=True)}
            )
            for changed in combinations(demands, change_count)
            for policies in product(
                *([None, *list_midpoint_policies(demand)] for demand in changed)
            )
        )

    traffic = TrafficModel(UnicastProblem(network, demands))
    builder = ProblemBuilder(traffic, max_segments=2, allows_adjacency_segments=False)
    policies = traffic.decode_policies(in_place)
    lowest_peaks = [compute_lowest_peak(count) + 1e-9 for count in range(3)]
    assert lowest_peaks[2] < lowest_peaks[0]
    for target in lowest_peaks:
        result = find_fewest_changes(builder, policies, target)
        changes = {
            demands[demand].id: segments and traffic.encode_policy(demand, segments)
            for demand, segments in result.policies.items()
        }
        assert result.peak == approx(compute_peak_after(changes))
        assert result.peak <= target
        min_count = sum(peak > target + 1e-9 for peak in lowest_peaks)
        # The search is greedy, so it may miss a pair of changes that helps only together.
        assert min_count <= len(changes) <= min_count + (min_count > 1)
    unreachable = find_fewest_changes(builder, policies, 1e-3, max_changes=1)
    assert len(unreachable.policies) <= 1
    assert unreachable.peak <= lowest_peaks[0]
