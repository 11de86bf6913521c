"""Plans over time, against exhaustive search and an independent model of forwarding."""

from itertools import pairwise, product
from random import Random

import numpy as np
import pytest
from ecmp_oracle import forward

import nmmcp
from nmmcp.network.demands import Demand

PERIOD_COUNT = 3


def generate_case(seed, node_count=5, demand_count=3, max_igp=3):
    """Return a ring with chords, demands with periods, and a link that is down in period 1."""
    random = Random(seed)
    pairs = [(node, (node + 1) % node_count) for node in range(node_count)]
    pairs += [(node, node + 2) for node in random.sample(range(node_count - 2), node_count // 2)]
    links = [
        {
            "id": f"{src}-{dst}",
            "src": f"n{src}",
            "dst": f"n{dst}",
            "capacity": random.choice([10, 15, 40]),
            "metrics": {"igp": random.randint(1, max_igp), "delay": random.randint(1, 9)},
        }
        for pair in pairs
        for src, dst in (pair, pair[::-1])
    ]
    nodes = [{"id": f"n{node}"} for node in range(node_count)]
    network = nmmcp.from_document({"format": "nmmcp-topology/1", "nodes": nodes, "links": links})
    demands = []
    for index in range(demand_count):
        src, dst = random.sample(sorted(network.nodes), 2)
        bandwidths = [random.randint(1, 9) for _ in range(PERIOD_COUNT)]
        demands.append({"id": f"d{index}", "src": src, "dst": dst, "bandwidth": bandwidths})
    return network, demands, [{}, {"links_down": [random.choice(links)["id"]]}, {}]


def plan_over_time(network, demands, schedule, **options):
    plan = nmmcp.plan(network, demands, method="sr", schedule=schedule, **options)
    return plan, plan["solutions"][plan["chosen"]]["periods"]


def get_lists(demand, periods):
    direct = [{"node": demand["dst"]}]
    return [
        next((p["segments"] for p in period["policies"] if p["demand"] == demand["id"]), direct)
        for period in periods
    ]


def forward_demand(network, demand, segments, period):
    model = Demand(demand["id"], demand["src"], demand["dst"], 1)
    return forward(network, model, segments, period.get("links_down", ()))


def compute_utilisation(network, demand, lists, schedule):
    """Return the utilisation due to one demand, by period and link."""
    shares = [
        forward_demand(network, demand, *pair).shares for pair in zip(lists, schedule, strict=True)
    ]
    return np.array(
        [
            [bandwidth * share[link.id] / link.capacity for link in network.links.values()]
            for bandwidth, share in zip(demand["bandwidth"], shares, strict=True)
        ]
    )


def count_changes(network, demand, lists):
    def build_set(segments):
        ends = [entry.get("node") or network.links[entry["link"]].dst for entry in segments]
        return set(zip([demand["src"], *ends], map(str, segments), strict=False))

    return np.array([len(old ^ new) for old, new in pairwise(map(build_set, lists))])


def check_periods(network, demands, schedule, periods):
    """Check the reported figures and the budgets, and return the descending utilisations."""
    all_lists = [(demand, get_lists(demand, periods)) for demand in demands]
    utilisation = sum(compute_utilisation(network, *pair, schedule) for pair in all_lists)
    change_counts = sum(count_changes(network, *pair) for pair in all_lists)
    assert [period["max_utilisation"] for period in periods] == pytest.approx(
        utilisation.max(axis=1)
    )
    assert [period["change_count"] for period in periods[1:]] == change_counts.tolist()
    for period, change_count in zip(schedule[1:], change_counts, strict=True):
        assert change_count <= period.get("max_changes", change_count)
    return sorted(utilisation.ravel().round(9), reverse=True)


def search_exhaustively(network, demands, schedule):
    """Return the least descending utilisations over all lists of at most one waypoint."""
    totals = np.zeros((1, len(schedule), len(network.links)))
    change_counts = np.zeros((1, len(schedule) - 1))
    budgets = [period["max_changes"] for period in schedule[1:]]
    for demand in demands:
        last = {"node": demand["dst"]}
        waypoints = [node for node in network.nodes if node not in (demand["src"], demand["dst"])]
        candidates = [[last], *([{"node": node}, last] for node in waypoints)]
        choices = list(product(candidates, repeat=len(schedule)))
        loads = np.array(
            [compute_utilisation(network, demand, lists, schedule) for lists in choices]
        )
        changes = np.array([count_changes(network, demand, lists) for lists in choices])
        rows, columns = np.nonzero((change_counts[:, None] + changes <= budgets).all(axis=2))
        totals = totals[rows] + loads[columns]
        change_counts = change_counts[rows] + changes[columns]
    return min((-np.sort(-totals.reshape(len(totals), -1).round(9))).tolist())


@pytest.mark.parametrize("seed", range(12))
def test_the_whole_vector_equals_exhaustive_search(seed):
    network, demands, schedule = generate_case(seed)
    schedule[1]["max_changes"] = [0, 3, 4, 7][seed % 4]
    schedule[2]["max_changes"] = [0, 3, 6][seed % 3]
    options = {"max_segments": 2, "segment_types": "node", "workers": 1 + seed % 2}
    plan, periods = plan_over_time(network, demands, schedule, **options)
    expected = search_exhaustively(network, demands, schedule)
    assert check_periods(network, demands, schedule, periods) == pytest.approx(expected)
    assert plan["lower_bound"] <= expected[0] + 1e-9
    assert plan["complete"]


@pytest.mark.parametrize("seed", range(4))
def test_long_lists_keep_bounds_drains_and_budgets(seed):
    network, demands, schedule = generate_case(seed, node_count=10, demand_count=4, max_igp=2)
    for demand in demands[:2]:
        delays = [forward_demand(network, demand, None, period).delay for period in schedule]
        demand["bounds"] = {"delay": max(delays) + 2}
    drained = Random(seed).sample(sorted(network.links), 3)
    schedule[1]["max_changes"] = 5
    schedule[2] |= {"links_drained": drained, "max_changes": 8}
    _, periods = plan_over_time(network, demands, schedule, max_segments=5)
    check_periods(network, demands, schedule, periods)
    assert any(period["policies"] for period in periods)
    for demand in demands:
        for segments, period in zip(get_lists(demand, periods), schedule, strict=True):
            result = forward_demand(network, demand, segments, period)
            assert len(segments) <= 5
            assert result.delay <= demand.get("bounds", {}).get("delay", result.delay)
            assert not any(entry.get("link") in period.get("links_down", ()) for entry in segments)
            if segments != [{"node": demand["dst"]}]:
                assert not any(result.shares[link] for link in period.get("links_drained", ()))


def test_the_same_seed_gives_the_same_plan_on_two_threads():
    case = generate_case(1, node_count=8)
    assert plan_over_time(*case, workers=2)[1] == plan_over_time(*case, workers=2)[1]


def test_links_below_the_target_get_no_policies():
    network, demands, schedule = generate_case(2, node_count=8)
    _, periods = plan_over_time(network, demands, schedule)
    assert any(period["policies"] for period in periods)
    target = max(period["baseline_utilisation"] for period in periods) + 0.01
    _, periods = plan_over_time(network, demands, schedule, target_utilisation=target)
    assert not any(period["policies"] for period in periods)


def test_max_policies_limits_the_steered_demands_over_all_periods():
    network, demands, schedule = generate_case(3, node_count=8, demand_count=4)
    _, periods = plan_over_time(network, demands, schedule, max_policies=1)
    assert len({policy["demand"] for period in periods for policy in period["policies"]}) == 1


@pytest.mark.parametrize("max_changes", [0, 3, 6])
def test_the_first_budget_counts_from_the_policies_in_place(max_changes):
    network, demands, schedule = generate_case(4, node_count=8)
    first = demands[0]
    waypoint = next(node for node in network.nodes if node not in (first["src"], first["dst"]))
    in_place = {
        "policies": [{"demand": "d0", "segments": [{"node": waypoint}, {"node": first["dst"]}]}]
    }
    schedule[0]["max_changes"] = max_changes
    _, periods = plan_over_time(network, demands, schedule, in_place=in_place)
    change_count = sum(
        count_changes(network, demand, get_lists(demand, [in_place, periods[0]]))[0]
        for demand in demands
    )
    assert periods[0]["change_count"] == change_count <= max_changes


def test_a_demand_without_a_route_in_one_period_is_reported():
    network, demands, schedule = generate_case(5)
    links = network.links.values()
    schedule[1] = {"links_down": [link.id for link in links if link.dst == demands[0]["dst"]]}
    plan, periods = plan_over_time(network, demands[:1], schedule)
    assert periods[1]["max_utilisation"] == 0 < periods[0]["max_utilisation"]
    assert "demands that have no route in some period: 'd0'" in plan["warnings"]


def test_a_schedule_without_demands_has_empty_periods():
    network, _, schedule = generate_case(6)
    _, periods = plan_over_time(network, [], schedule)
    assert [(period["max_utilisation"], period["policies"]) for period in periods] == [(0, [])] * 3


def test_a_cluster_finds_the_local_result():
    distributed = pytest.importorskip("distributed")
    network, demands, schedule = generate_case(7)
    settings = {"processes": False, "protocol": "tcp://", "dashboard_address": None}
    with distributed.LocalCluster(2, threads_per_worker=1, host="127.0.0.1", **settings) as cluster:
        _, periods = plan_over_time(network, demands, schedule, scheduler=cluster.scheduler_address)
    expected = check_periods(
        network, demands, schedule, plan_over_time(network, demands, schedule)[1]
    )
    assert check_periods(network, demands, schedule, periods) == pytest.approx(expected)
