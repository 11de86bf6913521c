"""The congestion controller, in a closed loop with a simulation of the link loads."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from bench.replay import Telemetry, replay_trace
from bench.workloads.traces import Trace
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.network.model import Link, Network, Node
from nmmcp.traffic.decisions import (
    MAX_NODES,
    Action,
    InstalledPolicy,
    Measurement,
    MitigationSettings,
    Outage,
    Reason,
    Restrictions,
)
from nmmcp.traffic.estimation import estimate_demands
from nmmcp.traffic.mitigation import CongestionController

MEGABIT = 1e6
# The IGP goes from a and s to d through b. The detours are through c and then e.
COSTS = {"sa": 1, "ab": 10, "bd": 10, "ac": 14, "cd": 14, "ae": 17, "ed": 17}
OVERLOAD = {"ad": 50, "ab": 25, "sd": 20}


def build_network(costs=COSTS, capacities=None):
    capacities = {"sa": 1000} | (capacities or {})
    links = {
        src + dst: Link(src + dst, src, dst, {"igp": cost}, capacities.get(ends, 100) * MEGABIT)
        for ends, cost in costs.items()
        for src, dst in (ends, ends[::-1])
    }
    return Network({node: Node(node) for node in dict.fromkeys("".join(costs))}, links)


class Simulation:
    """Pairs and links are two letters, and rates are in Mbit/s. No paths have equal costs."""

    def __init__(self, network=None, has_matrix=True, interval=300, **settings):
        self.network = network or build_network()
        self.controller = CongestionController(MitigationSettings(**settings))
        self.policies = {}
        self.time = 0
        self.has_matrix = has_matrix
        self.interval = interval

    def change_links(self, link_ids, **fields):
        links = {link_id: replace(self.network.links[link_id], **fields) for link_id in link_ids}
        self.network = Network(self.network.nodes, {**self.network.links, **links})

    def compute_loads(self, demands):
        graph = nx.DiGraph(
            (link.src, link.dst, link.metrics) for link in self.network.links.values() if link.up
        )
        loads = dict.fromkeys(self.network.links, 0.0)
        for pair, rate in demands.items():
            path = [pair[0]]
            policy = self.policies.get(pair)
            for segment in policy.segments if policy else [{"node": pair[1]}]:
                if "link" in segment:
                    path.append(segment["link"][1])
                else:
                    path += nx.shortest_path(graph, path[-1], segment["node"], "igp")[1:]
            for src, dst in nx.utils.pairwise(path):
                loads[src + dst] += rate
        return loads

    def measure(self, demands, missing=(), reported=None):
        self.time += self.interval
        loads = self.compute_loads(demands)
        matrix = {tuple(pair): rate * MEGABIT for pair, rate in (reported or demands).items()}
        return Measurement(
            time=self.time,
            link_rates={link: loads[link] * MEGABIT for link in loads if link not in missing},
            demand_rates=matrix if self.has_matrix else None,
        )

    def decide(self, measurement=None, **arguments):
        self.controller.set_network(self.network, [*self.policies.values()])
        if measurement:
            self.controller.add_measurement(measurement)
        decision = self.controller.decide(**arguments)
        assert decision == self.controller.decide(**arguments)
        for change in decision.changes:
            pair = change.src + change.dst
            assert (self.policies.pop(pair, None) is None) == (change.action is Action.ADD)
            if change.action is not Action.REMOVE:
                self.install(pair, change.segments)
        self.controller.set_network(self.network, [*self.policies.values()])
        return decision

    def install(self, pair, segments, is_tactical=True):
        self.policies[pair] = InstalledPolicy(
            name=pair, src=pair[0], dst=pair[1], segments=tuple(segments), is_tactical=is_tactical
        )

    def run(self, demands, sample_count=1, **arguments):
        decisions = [self.decide(self.measure(demands, **arguments)) for _ in range(sample_count)]
        return [change for decision in decisions for change in decision.changes]

    def compute_peak(self, demands):
        loads = self.compute_loads(demands)
        return max(loads[link.id] * MEGABIT / link.capacity for link in self.network.links.values())


def test_one_policy_relieves_a_link_and_the_prediction_is_exact():
    simulation = Simulation()
    decision = simulation.decide(simulation.measure(OVERLOAD))
    [change] = decision.changes
    assert (change.action, change.reason, change.link) == (Action.ADD, Reason.CONGESTION, "ab")
    assert decision.initial_max_utilisation == pytest.approx(0.95)
    assert decision.max_utilisation == pytest.approx(simulation.compute_peak(OVERLOAD))
    assert decision.max_utilisation == pytest.approx(0.5)
    loads = simulation.compute_loads(OVERLOAD)
    expected = {link: loads[link] * MEGABIT for link in ("ab", "bd", "ac", "cd")}
    assert decision.predicted_rates == pytest.approx(expected, abs=1)
    assert not simulation.decide().changes
    assert not simulation.run(OVERLOAD, 20)


@pytest.mark.parametrize("interval", [10, 900])
def test_link_counters_alone_relieve_a_link_and_the_policy_goes_with_the_traffic(interval):
    simulation = Simulation(has_matrix=False, interval=interval)
    assert len(simulation.run(OVERLOAD, 5)) == 1
    assert simulation.compute_peak(OVERLOAD) <= 0.8
    low = {pair: rate / 2 for pair, rate in OVERLOAD.items()}
    assert not simulation.run(low, 6)
    [change] = simulation.run(low, 50)
    assert (change.action, change.reason) == (Action.REMOVE, Reason.NOT_NEEDED)


def test_a_link_at_the_threshold_causes_no_change():
    assert not Simulation().run({"ad": 50, "ab": 30}, 10)


def test_a_link_without_a_sample_causes_no_move():
    assert not Simulation(has_matrix=False).run(OVERLOAD, 3, missing=["ab"])


def test_no_traffic_moves_onto_a_link_without_a_sample():
    simulation = Simulation(has_matrix=False)
    assert simulation.run(OVERLOAD, 3, missing=["cd"])
    assert simulation.compute_loads(OVERLOAD)["cd"] == 0
    assert not Simulation(has_matrix=False).run(OVERLOAD, 3, missing=["cd", "ed"])


def test_a_policy_stays_while_the_link_that_it_relieves_has_no_sample():
    simulation = Simulation(has_matrix=False)
    simulation.run(OVERLOAD, 2)
    simulation.run({"ad": 5})
    assert not simulation.run({"ad": 5}, 40, missing=["ab"])


def test_a_late_sample_causes_no_second_change():
    simulation = Simulation(has_matrix=False)
    late_samples = [simulation.measure(OVERLOAD) for _ in range(3)]
    assert sum(len(simulation.decide(sample).changes) for sample in late_samples) == 1
    assert not simulation.run(OVERLOAD, 5)


def test_a_rate_that_is_still_falling_causes_no_second_change():
    simulation = Simulation(has_matrix=False, interval=10)
    demands = {"ad": 60, "ab": 30, "sd": 25}
    before = simulation.measure(demands)
    simulation.decide(before)
    for share in (0.2, 0.4, 0.6, 0.8, 1):
        after = simulation.measure(demands)
        rates = {
            link: share * rate + (1 - share) * before.link_rates[link]
            for link, rate in after.link_rates.items()
        }
        assert not simulation.decide(Measurement(time=after.time, link_rates=rates)).changes


def test_a_change_that_raises_the_peak_is_undone_and_not_repeated():
    costs = {ends: cost for ends, cost in COSTS.items() if "e" not in ends}
    simulation = Simulation(build_network(costs, {"ac": 50, "cd": 50}))
    demands = {"ad": 90}
    wrong_matrix = {"ad": 20}
    changes = simulation.run(demands, 30, reported=wrong_matrix)
    assert [change.reason for change in changes] == [Reason.CONGESTION, Reason.REGRESSION]
    assert changes[1].link in ("ac", "cd")
    assert not simulation.policies


def test_a_small_gain_is_not_worth_a_change():
    simulation = Simulation()
    simulation.install("ab", [{"node": "b"}], is_tactical=False)
    decision = simulation.decide(simulation.measure({"ab": 120, "ad": 1}))
    assert (decision.changes, decision.congested_links) == ((), ("ab",))
    assert [change.dst for change in simulation.run({"ab": 120, "ad": 30})] == ["d"]


def test_many_small_moves_take_several_rounds_within_the_limit():
    sources = "klmnopqr"
    simulation = Simulation(
        build_network(COSTS | {source + "a": 1 for source in sources}), max_changes=2
    )
    simulation.install("ab", [{"node": "b"}], is_tactical=False)
    demands = {"ab": 77.5} | {source + "d": 1 for source in sources}
    assert [len(simulation.run(demands)) for _ in range(4)] == [2, 2, 2, 0]


def test_another_policy_for_the_pair_supersedes_the_tactical_one():
    simulation = Simulation()
    [change] = simulation.run(OVERLOAD)
    other = InstalledPolicy(
        name="other", src=change.src, dst=change.dst, segments=change.segments, is_tactical=False
    )
    simulation.controller.set_network(simulation.network, [*simulation.policies.values(), other])
    [removal] = simulation.controller.decide().changes
    assert (removal.name, removal.reason) == ("ad", Reason.SUPERSEDED)


def test_a_policy_moves_off_a_link_that_becomes_drained():
    simulation = Simulation()
    simulation.run(OVERLOAD, 2)
    simulation.change_links(["cd"], drained=True)
    [change] = simulation.decide().changes
    assert change.action is Action.MOVE
    assert simulation.compute_loads(OVERLOAD)["cd"] == 0
    assert simulation.compute_peak(OVERLOAD) <= 0.8


@pytest.mark.parametrize(
    "restrictions",
    [
        Restrictions(excluded_sources=frozenset("a")),
        Restrictions(excluded_pairs=frozenset([("a", "d"), ("a", "b")])),
        Restrictions(max_sid_depths={"a": 1}),
    ],
)
def test_restrictions_leave_only_the_other_head_end(restrictions):
    simulation = Simulation()
    decision = simulation.decide(simulation.measure(OVERLOAD), restrictions=restrictions)
    assert [change.src for change in decision.changes] == ["s"]


@pytest.mark.parametrize("has_matrix", [True, False])
def test_a_failure_is_relieved_before_the_next_sample(has_matrix):
    simulation = Simulation(has_matrix=has_matrix)
    demands = {"ad": 60, "ac": 40}
    assert not simulation.run(demands)
    simulation.change_links(["bd", "db"], up=False)
    assert simulation.compute_peak(demands) == 1
    assert simulation.decide().changes
    assert simulation.compute_peak(demands) <= 0.8


def test_a_policy_prepares_for_an_outage_and_stays_until_it():
    simulation = Simulation()
    demands = {"ad": 60, "ac": 40}
    outages = [Outage(name="work", links=("bd", "db"))]
    [change] = simulation.decide(simulation.measure(demands), outages=outages).changes
    assert (change.reason, change.outage, change.link) == (Reason.OUTAGE, "work", "ac")
    for _ in range(30):
        assert not simulation.decide(simulation.measure(demands), outages=outages).changes
    simulation.change_links(["bd", "db"], up=False)
    assert simulation.compute_peak(demands) <= 0.8


def test_an_estimate_explains_the_counters_and_takes_a_policy_counter():
    simulation = Simulation(has_matrix=False)
    simulation.install("sd", [{"node": "b"}, {"node": "d"}], is_tactical=False)
    demands = OVERLOAD | {"sb": 30, "da": 10, "cd": 5}
    sample = simulation.measure(demands)
    sample = Measurement(time=0, link_rates=sample.link_rates, policy_rates={"sd": 20 * MEGABIT})
    estimate = estimate_demands(simulation.network, [*simulation.policies.values()], sample)
    rates = {src + dst: rate / MEGABIT for (src, dst), rate in estimate.items()}
    assert simulation.compute_loads(rates) == pytest.approx(
        simulation.compute_loads(demands), abs=0.5
    )
    assert rates["sd"] == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize("side", [7, 11])
def test_a_large_flow_is_found_in_a_network_with_too_many_pairs_for_a_covariance(side):
    random = np.random.default_rng(1)
    edges = np.array(nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).edges)
    tails, heads = np.vstack([edges, edges[:, ::-1]]).T
    matrices = random.uniform(0, 2e9 / side**3, (1, side**2, side**2)).repeat(4, axis=0)
    matrices[2:, side + 1, -side - 2] = 4e9
    weights = random.integers(100, 200, len(tails)).astype(float)
    trace = Trace("grid", tails, heads, weights, np.full(len(tails), 8e9), matrices, 300)
    flow_links = np.flatnonzero(trace.shares[side + 1, -side - 2] == 1)
    trace.capacities[flow_links[len(flow_links) // 2]] = 4.5e9
    outcome = replay_trace(trace, Telemetry())
    assert (outcome.congested_count, outcome.change_count) == (1, 1)


def test_a_network_over_the_limit_is_refused_only_when_it_is_congested():
    nodes = {str(node): Node(str(node)) for node in range(MAX_NODES + 1)}
    controller = CongestionController()
    controller.set_network(Network(nodes, {"x": Link("x", "0", "1", {"igp": 1}, 100)}), [])
    controller.add_measurement(Measurement(time=0, link_rates={"x": 50}))
    assert controller.decide().max_utilisation == 0.5
    controller.add_measurement(Measurement(time=10, link_rates={"x": 90}))
    with pytest.raises(NmmcpError, match="at most 2,500 nodes") as raised:
        controller.decide()
    assert raised.value.code is ErrorCode.TOO_LARGE


def run_with_noise(simulation, demands, sample_count, random):
    """Return the changes. Each link rate has an error with a standard deviation of 5%."""
    changes = []
    for _ in range(sample_count):
        sample = simulation.measure(demands)
        rates = {link: rate * random.normal(1, 0.05) for link, rate in sample.link_rates.items()}
        measurement = Measurement(
            time=sample.time, link_rates=rates, demand_rates=sample.demand_rates
        )
        changes += simulation.decide(measurement).changes
    return changes


@pytest.mark.parametrize("has_matrix", [True, False])
@pytest.mark.parametrize("peak", [78, 82])
def test_noise_around_the_threshold_causes_no_change_after_the_first_relief(peak, has_matrix):
    simulation = Simulation(has_matrix=has_matrix)
    demands = {"ad": peak - 45, "ab": 25, "sd": 20}
    changes = run_with_noise(simulation, demands, 50, np.random.default_rng(peak))
    assert [change.action for change in changes] in ([], [Action.ADD])
    assert simulation.compute_peak(demands) <= 0.8


def test_a_noisy_sample_above_the_threshold_causes_no_change_but_a_step_does():
    simulation = Simulation()
    random = np.random.default_rng(1)
    demands = {"ad": 40, "ab": 15, "sd": 20}
    run_with_noise(simulation, {pair: rate / 2 for pair, rate in demands.items()}, 10, random)
    assert not run_with_noise(simulation, demands, 20, random)
    assert not simulation.run(demands | {"ad": 48})
    assert simulation.run(demands | {"ad": 75})


def test_a_change_of_topology_ends_the_hold_downs():
    simulation = Simulation()
    simulation.run(OVERLOAD)
    del simulation.policies["ad"]
    simulation.change_links(["cd"], drained=True)
    assert simulation.decide().changes
    assert simulation.compute_loads(OVERLOAD)["ed"] == 50
    simulation.change_links(["cd"], drained=False)
    simulation.change_links(["ed", "de"], up=False)
    assert simulation.decide().changes
    assert simulation.compute_loads(OVERLOAD)["cd"] == 50


def test_a_list_that_loops_through_its_head_end_is_removed():
    simulation = Simulation()
    simulation.install("ab", [{"node": "e"}, {"node": "b"}])
    simulation.change_links(["ed", "de"], up=False)
    [change] = simulation.run({"ab": 10})
    assert (change.action, change.reason) == (Action.REMOVE, Reason.INVALID_PATH)


def test_reports_from_each_router_form_one_sample_in_a_large_network():
    costs = COSTS | {"s" + chr(0x100 + index): 1 for index in range(100)}
    simulation = Simulation(build_network(costs), has_matrix=False)
    simulation.decide()
    rates = simulation.measure(OVERLOAD).link_rates
    for index, node in enumerate(simulation.network.nodes):
        part = {link: rate for link, rate in rates.items() if link[0] == node}
        simulation.controller.add_measurement(Measurement(time=index / 4, link_rates=part))
    decision = simulation.decide()
    assert decision.initial_max_utilisation == pytest.approx(0.95)
    assert decision.changes


def test_traffic_that_converges_on_a_node_is_not_taken_to_start_there():
    sources = "klmnop"
    costs = {"ab": 10, "ac": 10, "cb": 10} | {source + "a": 1 for source in sources}
    simulation = Simulation(build_network(costs), has_matrix=False)
    demands = {source + "b": 14.5 for source in sources}
    simulation.run(demands, 8)
    assert simulation.compute_peak(demands) <= 0.8


def test_guesses_stop_on_a_link_whose_flows_the_counters_do_not_reveal():
    sources, destinations = "ABCDEFGHIJKL", "MNOPQRSTUVWX"
    costs = {"ab": 10, "ac": 10, "cb": 10}
    costs |= {src + "a": 1 for src in sources} | {dst + "b": 1 for dst in destinations}
    simulation = Simulation(build_network(costs), has_matrix=False)
    # The counters are those of many other matrices. Only these pairs have traffic.
    demands = {src + dst: 7.0 for src, dst in zip(sources, reversed(destinations), strict=True)}
    demands |= {pair[::-1]: rate for pair, rate in demands.items()}
    for pair in demands:
        simulation.install(pair, [{"node": pair[1]}], is_tactical=False)
    assert simulation.run(demands, 10)
    decision = simulation.decide(simulation.measure(demands))
    assert not decision.changes
    assert sorted(decision.unattributed_links) == ["ab", "ba"]
