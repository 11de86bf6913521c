"""`order_changes` against an independent load model and a search of all permutations."""

import random
from collections import Counter
from itertools import chain, combinations, permutations

from ecmp_oracle import forward

import nmmcp
from nmmcp.network.demands import read_demands
from nmmcp.planning.transitions import PolicyChange, order_changes
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.traffic import TrafficModel


class Case:
    """`old` and `new` map demand ids to waypoints. Every demand goes from S to T."""

    def __init__(self, links, rates, old, new, background_loads=None):
        node_ids = sorted({link[end] for link in links for end in ("src", "dst")})
        nodes = [{"id": node_id} for node_id in node_ids]
        self.network = nmmcp.from_document({"nodes": nodes, "links": links})
        entries = [
            {"id": name, "src": "S", "dst": "T", "bandwidth": rate} for name, rate in rates.items()
        ]
        self.demands = read_demands(entries, self.network)
        self.background_loads = background_loads or {}
        self.traffic = TrafficModel(
            UnicastProblem(
                self.network, self.demands, background_loads=background_loads, divide_lans=False
            )
        )
        self.old = self.encode(old)
        self.new = self.encode(new)
        self._flows = {}
        before = self.compute_loads(self.old)
        after = self.compute_loads(self.new)
        self.limits = {
            link.id: max(link.capacity, before[link.id], after[link.id]) + 1e-6
            for link in self.network.links.values()
        }

    def encode(self, waypoints):
        return self.traffic.decode_policies(
            {"demand": name, "segments": [{"node": node}, {"node": "T"}]}
            for name, node in waypoints.items()
            if node
        )

    def compute_loads(self, policies):
        loads = Counter(self.background_loads)
        for index, demand in enumerate(self.traffic.demands):
            if (key := (index, policies.get(index))) not in self._flows:
                entries = key[1] and self.traffic.encode_policy(*key)["segments"]
                shares = forward(self.network, demand, entries).shares
                self._flows[key] = {link: demand.bandwidth * shares[link] for link in shares}
            loads.update(self._flows[key])
        return loads

    def is_safe(self, policies):
        return all(load <= self.limits[link] for link, load in self.compute_loads(policies).items())

    def has_safe_permutation(self):
        changed = [key for key in {*self.old, *self.new} if self.old.get(key) != self.new.get(key)]
        is_safe = {
            frozenset(moved): self.is_safe(self.old | {key: self.new.get(key) for key in moved})
            for moved in list_subsets(changed)
        }
        return any(
            all(is_safe[frozenset(order[:count])] for count in range(len(order)))
            for order in permutations(changed)
        )

    def order_and_check(self):
        transition = order_changes(self.traffic, self.old, self.new)
        policies = dict(self.old)
        for step in transition.steps:
            assert step
            assert all(self.is_safe(policies | dict(subset)) for subset in list_subsets(step))
            policies |= dict(step)
        for index in range(len(self.demands)):
            expected = self.old if index in transition.blocked else self.new
            assert policies.get(index) == expected.get(index)
        return transition

    def list_step_ids(self, transition):
        return [
            [self.traffic.demands[change.demand].id for change in step] for step in transition.steps
        ]


def list_subsets(items):
    return chain.from_iterable(combinations(items, count) for count in range(len(items) + 1))


def build_link(src, dst, capacity, cost=1, **fields):
    link = {"id": src + dst, "src": src, "dst": dst, "capacity": capacity}
    return link | {"metrics": {"igp": cost, "delay": 1}} | fields


def build_parallel_links(direct_capacity, **capacities):
    """Return the link ST, and a two-hop path through each node in `capacities`."""
    links = [build_link("S", "T", direct_capacity)]
    for node, capacity in capacities.items():
        links += [build_link("S", node, capacity), build_link(node, "T", 1000)]
    return links


def test_steps_are_safe_and_an_order_is_found_whenever_one_exists():
    outcomes = Counter()
    for seed in range(150):
        generator = random.Random(seed)
        links = [build_link("S", "T", generator.randint(5, 14))]
        for node in "ABC":
            links += [
                build_link("S", node, generator.randint(6, 12), generator.randint(1, 2)),
                build_link(node, "T", generator.randint(8, 14)),
            ]
        links += [build_link("A", "B", 6), build_link("B", "C", 6, up=seed % 3 > 0)]
        rates = {f"d{index}": generator.randint(2, 8) for index in range(6)}
        old, new = ({name: generator.choice([*"ABC", None]) for name in rates} for _ in range(2))
        case = Case(links, rates, old, new, {"SA": seed % 2})
        transition = case.order_and_check()
        is_direct = not transition.blocked and not transition.detoured
        assert is_direct == case.has_safe_permutation(), seed
        outcomes["blocked"] += bool(transition.blocked)
        outcomes["detoured"] += bool(transition.detoured)
        outcomes["several steps"] += len(transition.steps) > 1
    assert min(outcomes.values()) > 0, outcomes


def test_independent_changes_share_a_step():
    links = build_parallel_links(10, A=10, B=10, C=10, D=10)
    case = Case(links, {"x": 8, "y": 8, "z": 8}, {"y": "A"}, {"x": "A", "y": "B", "z": "C"})
    assert case.list_step_ids(case.order_and_check()) == [["y", "z"], ["x"]]


def test_a_swap_detours_over_the_igp_or_is_left_out():
    swap = {"x": 8, "y": 8}, {"x": "A", "y": "B"}, {"x": "B", "y": "A"}
    transition = Case(build_parallel_links(10, A=10, B=10), *swap).order_and_check()
    assert (len(transition.steps), len(transition.detoured), transition.blocked) == (3, 1, [])
    transition = Case(build_parallel_links(5, A=10, B=10), *swap).order_and_check()
    assert (transition.steps, transition.blocked) == ([], [0, 1])


def test_capacity_is_kept_for_an_unconfirmed_routing():
    case = Case(build_parallel_links(20, A=10, B=10), {"x": 8, "y": 8}, {"y": "B"}, {})
    new = case.old | case.encode({"x": "A"})
    assert not order_changes(case.traffic, case.old, new).blocked
    unconfirmed = [PolicyChange(*entry) for entry in case.encode({"y": "A"}).items()]
    assert order_changes(case.traffic, case.old, new, unconfirmed).blocked == [0]


def test_links_of_a_lan_share_their_interface():
    links = [build_link("S", "T", 20)]
    for node in "AB":
        links += [build_link("S", node, 10, lan="lan"), build_link(node, "T", 100)]
    case = Case(links, {"x": 8, "y": 8}, {"y": "B"}, {"x": "A"})
    assert case.list_step_ids(case.order_and_check()) == [["y"], ["x"]]


def test_no_changes_need_no_steps():
    transition = Case(build_parallel_links(10, A=10), {"x": 5}, {}, {}).order_and_check()
    assert (transition.steps, transition.peak_before, transition.peak_after) == ([], 0.5, 0.5)
