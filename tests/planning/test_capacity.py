"""Capacity plans, against an independent ECMP simulation and brute force."""

import random
from dataclasses import replace
from functools import partial
from itertools import count, permutations, product
from math import inf

import pytest
from ecmp_oracle import compute_loads, forward

from nmmcp import NmmcpError, Router, from_document, planning
from nmmcp.network.demands import Demand
from nmmcp.planning.failures import analyse_failures

TOLERANCE = 1 + 1e-8

# Without a time limit, results do not depend on the machine's speed or on numba's cache.
plan_capacity = partial(planning.plan_capacity, time_limit=inf)


def build_network(*links, **defaults):
    """Each link is its two one-letter ends, which are also its id, and a map of other fields."""
    entries = [
        {"id": name, "src": name[0], "dst": name[1], "duplex": True, "capacity": 10}
        | {"metrics": {"igp": 1, "delay": 1}}
        | defaults
        | fields
        for name, fields in (link if isinstance(link, tuple) else (link, {}) for link in links)
    ]
    nodes = sorted({entry[end] for entry in entries for end in ("src", "dst")})
    return from_document({"nodes": [{"id": node} for node in nodes], "links": entries})


def generate_case(seed, node_count=6, link_count=11, demand_count=10):
    rng = random.Random(seed)
    nodes = "ABCDEFGH"[:node_count]
    links = [
        {
            **dict(zip(("src", "dst"), rng.sample(nodes, 2), strict=True)),
            "id": f"l{index}",
            "duplex": rng.random() < 0.8,
            "capacity": rng.choice([10, 10, 20, None]),
            "metrics": {"igp": rng.randint(1, 2), "delay": 1, "price": rng.randint(1, 9)},
            "srlgs": rng.sample([1, 2], rng.randint(0, 1)),
        }
        for index in range(link_count)
    ]
    demands = [
        Demand(src + dst, src, dst, rng.randint(1, 9))
        for src, dst in rng.sample(list(permutations(nodes, 2)), demand_count)
    ]
    return from_document({"nodes": [{"id": node} for node in nodes], "links": links}), demands


def list_down_sets(network, kinds):
    links = network.links.values()
    down_sets = [set()]
    if "link" in kinds:
        down_sets += [{link.id, link.twin} for link in links]
    if "node" in kinds:
        down_sets += [
            {link.id for link in links if node in (link.src, link.dst)} for node in network.nodes
        ]
    if "srlg" in kinds:
        down_sets += [{link.id for link in links if srlg in link.srlgs} for srlg in (1, 2)]
    return down_sets


def compute_worst_loads(network, demands, kinds, policies=(), scale=1):
    loads = [
        compute_loads(network, demands, policies, down) for down in list_down_sets(network, kinds)
    ]
    return {link_id: scale * max(load[link_id] for load in loads) for link_id in network.links}


def apply_upgrades(network, upgrades):
    """Use only `link` and `capacity`, as a program that knows no other field does."""
    links = dict(network.links)
    for upgrade in upgrades:
        for link_id in {upgrade["link"], links[upgrade["link"]].twin} - {None}:
            link = links[link_id]
            links[link_id] = replace(link, capacity=link.capacity + upgrade["capacity"])
    return replace(network, links=links)


def compute_peak(network, loads):
    return max(loads[link.id] / link.capacity for link in network.links.values() if link.capacity)


def count_modules(network, loads, target, module):
    """Return the fewest modules for each pair of twins, by counting up."""
    return {
        frozenset(pair): next(
            modules
            for modules in count()
            if all(
                loads[link_id]
                <= target * (network.links[link_id].capacity + modules * module) * TOLERANCE
                for link_id in pair
            )
        )
        for link in network.links.values()
        if link.capacity
        for pair in [{link.id, link.twin or link.id}]
    }


@pytest.mark.parametrize("seed", range(12))
def test_igp_upgrades_are_the_fewest_that_meet_the_target(seed):
    network, demands = generate_case(seed)
    kinds = [(), ("link",), ("node",), ("link", "node", "srlg")][seed % 4]
    result = plan_capacity(
        network,
        demands,
        scale=1.5,
        survive=kinds,
        target_utilisation=0.75,
        module=4,
        module_cost_metric="price",
    )
    loads = compute_worst_loads(network, demands, kinds, scale=1.5)
    expected = {pair: n for pair, n in count_modules(network, loads, 0.75, 4).items() if n}
    upgrades = result["upgrades"]
    assert {frozenset(upgrade["links"]): upgrade["modules"] for upgrade in upgrades} == expected
    assert len(upgrades) == len(expected)
    assert result["cost"] == sum(
        modules * network.links[min(pair)].metrics["price"] for pair, modules in expected.items()
    )
    upgraded = apply_upgrades(network, upgrades)
    assert result["max_utilisation"] == pytest.approx(compute_peak(upgraded, loads))
    assert result["max_utilisation_before"] == pytest.approx(compute_peak(network, loads))
    assert result["optimal"]
    for upgrade in upgrades:
        link = upgraded.links[upgrade["link"]]
        assert (upgrade["src"], upgrade["dst"]) == (link.src, link.dst)
        assert upgrade["new_capacity"] == link.capacity
        assert upgrade["worst_load"] == pytest.approx(loads[link.id])


@pytest.mark.parametrize(
    ("bandwidth", "expected_modules"), [(100e9, 0), (200e9, 1), (200.000001e9, 2), (700e9, 6)]
)
def test_a_load_exactly_at_the_target_needs_no_further_module(bandwidth, expected_modules):
    network = build_network("AB", capacity="100G")
    demands = [Demand(f"d{index}", "A", "B", bandwidth / 7) for index in range(7)]
    result = plan_capacity(network, demands, scale=0.7, target_utilisation=0.7, module="100G")
    assert result["modules"] == expected_modules


def test_an_upgrade_names_its_failure_and_a_disconnection_is_reported():
    network = build_network("AB", "BC", "CA", "CD")
    demands = [Demand("ab", "A", "B", 8), Demand("cb", "C", "B", 6), Demand("cd", "C", "D", 3)]
    result = plan_capacity(network, demands, survive="link", module=10)
    assert {
        (upgrade["src"], upgrade["dst"]): upgrade["worst_failure"]["id"]
        for upgrade in result["upgrades"]
    } == {("C", "B"): "AB", ("A", "B"): "BC"}
    assert result["disconnections"] == [
        {"kind": "link", "id": "CD", "src": "C", "dst": "D", "lost": 3}
    ]
    assert result["failure_count"] == 4


def test_each_period_is_sized_separately():
    network = build_network("AB", "BC")
    demands = [
        {"src": "A", "dst": "C", "bandwidth": [9, 0, 3]},
        {"src": "B", "dst": "C", "bandwidth": [0, 9, 7]},
        {"src": "B", "dst": "C", "bandwidth": 1},
    ]
    result = plan_capacity(network, demands, scale=2, module=1)
    assert {entry["link"]: entry["modules"] for entry in result["upgrades"]} == {"AB": 8, "BC": 12}


@pytest.mark.parametrize(("seed", "method"), [(0, "igp"), (1, "igp"), (2, "sr")])
def test_periods_and_failures_give_the_loads_of_the_worst_pair(seed, method):
    network, demands = generate_case(seed)
    rng = random.Random(seed)
    periods = [
        [replace(demand, bandwidth=rng.choice([0, 4, 18])) for demand in demands] for _ in range(3)
    ]
    series = [
        {"id": demand.id, "src": demand.src, "dst": demand.dst}
        | {"bandwidth": [period[index].bandwidth for period in periods]}
        for index, demand in enumerate(demands)
    ]
    result = plan_capacity(network, series, survive="node", module=3, method=method)
    period_loads = [
        compute_worst_loads(network, period, ["node"], result.get("policies", ()))
        for period in periods
    ]
    loads = {link_id: max(load[link_id] for load in period_loads) for link_id in network.links}
    assert result["modules"] == sum(count_modules(network, loads, 1, 3).values()) > 0
    upgraded = apply_upgrades(network, result["upgrades"])
    assert result["max_utilisation"] == pytest.approx(compute_peak(upgraded, loads))


def test_a_state_with_reservations_is_sized_for_each_period():
    router = Router(build_network("AB", "BC", "AC"))
    router.reserve("held", "A", "B", bandwidth=1)
    router.set_demands(
        [
            {"src": src, "dst": "C", "bandwidth": values}
            for src, values in (("A", [12, 2]), ("B", [3, 14]))
        ]
    )
    result = router.plan_capacity(survive="link", module=1)
    loads = {upgrade["link"]: upgrade["worst_load"] for upgrade in result["upgrades"]}
    assert (loads["AC"], loads["BC"]) == (2 + 14, 2 + 14)


def test_lost_bandwidth_is_that_of_the_worst_period():
    demands = [{"src": "A", "dst": "B", "bandwidth": values} for values in ([5, 1], [1, 6])]
    result = plan_capacity(build_network("AB"), demands, survive="link")
    assert [failure["lost"] for failure in result["disconnections"]] == [7]


def build_lan_links(nodes):
    return [(src + dst, {"lan": "hub", "duplex": False}) for src, dst in permutations(nodes, 2)]


@pytest.mark.parametrize("pairs", [("AB", "AC"), ("BA", "CA")])
def test_a_lan_interface_is_upgraded_for_the_sum_of_its_links(pairs):
    network = build_network(*build_lan_links("ABC"))
    result = plan_capacity(network, [Demand(pair, *pair, 8) for pair in pairs], module=5)
    [upgrade] = result["upgrades"]
    assert (upgrade["lan"], upgrade["src"], upgrade["modules"]) == ("hub", "A", 2)
    assert upgrade["links"] == ["AB", "AC"]
    assert result["max_utilisation"] == pytest.approx(0.8)


def test_a_lan_interface_is_not_sized_for_two_failures_at_once():
    lan_links = [
        (name, fields | {"metrics": {"igp": 5}}) for name, fields in build_lan_links("ABC")
    ]
    network = build_network(*lan_links, "AX", "XB", "AY", "YC")
    long_links = {
        link_id: replace(link, capacity=None)
        for link_id, link in network.links.items()
        if not link.lan
    }
    network = replace(network, links=network.links | long_links)
    result = plan_capacity(
        network, [Demand(pair, *pair, 8) for pair in ("AB", "AC")], survive="link"
    )
    assert (result["upgrades"], result["max_utilisation"]) == ([], pytest.approx(0.8))


def test_background_loads_count_unscaled():
    demands = [Demand("d", "A", "B", 4)]
    result = plan_capacity(
        build_network("AB"), demands, scale=2, module=1, background_loads={"AB": 5}
    )
    assert result["modules"] == 3


def test_upgrades_hold_when_they_change_the_default_weights():
    for seed in range(4):
        network, demands = generate_case(seed)
        links = {
            link.id: replace(link, metrics={}, capacity=link.capacity or 10)
            for link in network.links.values()
        }
        network = replace(network, links=links)
        result = plan_capacity(network, demands, survive="link", target_utilisation=0.5, module=10)
        analysis = analyse_failures(
            apply_upgrades(network, result["upgrades"]), demands, kinds=["link"]
        )
        peak = max(entry["worst_load"] / entry["capacity"] for entry in analysis["links"])
        assert result["max_utilisation"] == pytest.approx(peak)
        assert peak <= 0.5 * TOLERANCE
        assert not result["optimal"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"module": 0}, "module must be above 0"),
        ({"module": "fast"}, "module: "),
        ({"module": 1e-9}, "more than 1,000,000 modules"),
        ({"scale": 0}, "scale must be above 0"),
        ({"scale": float("nan")}, "scale must be above 0"),
        ({"target_utilisation": 0}, "target_utilisation must be a fraction above 0"),
        ({"survive": "fibre"}, "survive"),
        ({"method": "mcc"}, "method"),
        ({"max_policies": 3}, "max_policies is for the method sr"),
        ({"module_cost_metric": "prise"}, "module_cost_metric: .*prise"),
        ({"module_cost_metric": "price"}, "link 'BC' has no metric 'price'"),
    ],
)
def test_bad_options_are_named(options, message):
    network = build_network(("AB", {"metrics": {"price": 2}}), "BC")
    with pytest.raises(NmmcpError, match=message):
        plan_capacity(network, [Demand("d", "A", "B", 20)], **options)


def check_policy_plan(network, demands, kinds, result):
    loads = compute_worst_loads(network, demands, kinds, result["policies"])
    peak = compute_peak(apply_upgrades(network, result["upgrades"]), loads)
    assert result["max_utilisation"] == pytest.approx(peak)
    assert peak <= result["target_utilisation"] * TOLERANCE
    assert result["lower_bound"] <= result["cost"] <= result["baseline"]["cost"]


@pytest.mark.parametrize("seed", range(4))
def test_policies_meet_the_target_with_no_more_modules_than_the_igp(seed):
    network, demands = generate_case(seed)
    kinds = [(), ("link",)][seed % 2]
    options = {"survive": kinds, "target_utilisation": 0.8, "module": 10}
    result = plan_capacity(network, demands, method="sr", **options)
    check_policy_plan(network, demands, kinds, result)
    assert result["baseline"]["upgrades"] == plan_capacity(network, demands, **options)["upgrades"]


@pytest.mark.parametrize("seed", range(4))
def test_policies_need_no_more_modules_than_the_best_choice_of_midpoints(seed):
    network, demands = generate_case(seed, node_count=4, link_count=7, demand_count=4)
    demands = [
        replace(demand, bandwidth=2 * demand.bandwidth)
        for demand in demands
        if forward(network, demand)
    ]
    choices = [
        [
            {"demand": demand.id, "segments": [{"node": node}, {"node": demand.dst}]}
            for node in network.nodes.keys() - {demand.dst}
        ]
        for demand in demands
    ]
    fewest = min(
        sum(count_modules(network, compute_loads(network, demands, policies), 0.8, 5).values())
        for policies in product(*choices)
    )
    result = plan_capacity(network, demands, method="sr", target_utilisation=0.8, module=5)
    check_policy_plan(network, demands, (), result)
    assert result["modules"] <= fewest


def test_an_unavoidable_upgrade_does_not_hide_an_avoidable_one():
    network = build_network("AB", "BC", "CA", "CD")
    demands = [Demand("x", "A", "B", 7), Demand("y", "A", "B", 7), Demand("z", "C", "D", 45)]
    result = plan_capacity(network, demands, method="sr", module=10)
    assert [(entry["link"], entry["modules"]) for entry in result["upgrades"]] == [("CD", 4)]
    assert result["baseline"]["modules"] == 5
    assert len(result["policies"]) == 1
    assert result["complete"]
    assert result["optimal"]


def test_links_that_a_failure_makes_bridges_give_the_lower_bound():
    network = build_network("AB", "BC", "CA")
    result = plan_capacity(
        network, [Demand("d", "A", "B", 15)], method="sr", survive="link", module=10, time_limit=0
    )
    assert (result["modules"], result["lower_bound"]) == (3, 2)


def test_policies_choose_the_cheaper_link_to_upgrade():
    prices = {"AB": 9, "AC": 1, "CB": 1}
    network = build_network(
        *((name, {"metrics": {"igp": 1, "price": price}}) for name, price in prices.items())
    )
    result = plan_capacity(
        network, [Demand("d", "A", "B", 15)], method="sr", module=10, module_cost_metric="price"
    )
    assert (result["cost"], result["baseline"]["cost"]) == (2, 9)


def test_without_time_the_igp_upgrades_are_returned():
    network, demands = generate_case(0)
    result = plan_capacity(network, demands, method="sr", scale=3, module=10, time_limit=0)
    assert result["upgrades"] == result["baseline"]["upgrades"] != []
    assert result["policies"] == []
    assert not result["complete"]
