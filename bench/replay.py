"""Replays a `Trace` through the congestion controller. Each decision meets the next interval."""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from bench.workloads.traces import THRESHOLD, Array, Trace
from nmmcp.traffic.decisions import Action, InstalledPolicy, Measurement, NodePair, Reason
from nmmcp.traffic.mitigation import CongestionController

REVERSAL_INTERVALS = 12
"""A pair that returns to a list within this many intervals of leaving it has oscillated."""


@dataclass(frozen=True)
class Telemetry:
    has_matrix: bool = False
    has_policy_counters: bool = False
    noise: float = 0.0
    """The relative standard deviation of each reported rate."""
    loss: float = 0.0
    """The probability that a sample is lost, and that a rate in another sample is."""
    delay: int = 0
    """In intervals."""


@dataclass
class Outcome:
    congested_count: int = 0
    change_count: int = 0
    reversal_count: int = 0
    """Without the undoing of regressions."""
    reasons: Counter[Reason] = field(default_factory=Counter)

    @property
    def undo_count(self) -> int:
        return self.reasons[Reason.REGRESSION]


def replay_trace(trace: Trace, telemetry: Telemetry, seed: int = 1) -> Outcome:
    random = np.random.default_rng(seed)
    network = trace.build_network()
    controller = CongestionController()
    controller.set_network(network, [])
    shares = trace.shares.copy()
    policies: dict[NodePair, InstalledPolicy] = {}
    left_at: dict[NodePair, dict[str, int]] = defaultdict(dict)
    in_transit: deque[Measurement] = deque()
    outcome = Outcome()
    for interval, matrix in enumerate(trace.matrices):
        load = np.tensordot(matrix, shares)
        outcome.congested_count += bool((load > THRESHOLD * trace.capacities).any())
        time = interval * trace.interval_seconds
        in_transit.append(_measure(time, load, matrix, [*policies.values()], telemetry, random))
        if len(in_transit) <= telemetry.delay:
            continue
        measurement = in_transit.popleft()
        if random.random() < telemetry.loss:
            continue
        controller.add_measurement(measurement)
        for change in controller.decide().changes:
            nodes = change.src, change.dst
            old_policy = policies.pop(nodes, None)
            left_at[nodes][repr(old_policy.segments if old_policy else ())] = interval
            last_interval = left_at[nodes].get(repr(change.segments), -np.inf)
            if change.reason is not Reason.REGRESSION:
                outcome.reversal_count += interval - last_interval < REVERSAL_INTERVALS
            outcome.change_count += 1
            outcome.reasons[change.reason] += 1
            policy = InstalledPolicy(
                name="-".join(nodes),
                src=change.src,
                dst=change.dst,
                segments=change.segments,
                is_tactical=True,
            )
            shares[int(change.src), int(change.dst)] = _trace_policy(trace, policy)
            if change.action is not Action.REMOVE:
                policies[nodes] = policy
        controller.set_network(network, [*policies.values()])
    return outcome


def _trace_policy(trace: Trace, policy: InstalledPolicy) -> Array:
    shares = np.zeros(len(trace.tails))
    node = int(policy.src)
    for segment in policy.segments or [{"node": policy.dst}]:
        if "link" in segment:
            shares[int(segment["link"])] += 1
            node = trace.heads.item(int(segment["link"]))
        else:
            shares += trace.shares[node, int(segment["node"])]
            node = int(segment["node"])
    return shares


def _measure(
    time: float,
    load: Array,
    matrix: Array,
    policies: list[InstalledPolicy],
    telemetry: Telemetry,
    random: np.random.Generator,
) -> Measurement:
    load = load * random.normal(1, telemetry.noise, load.shape)
    matrix = matrix * random.normal(1, telemetry.noise, matrix.shape)
    links = np.flatnonzero(random.random(len(load)) >= telemetry.loss).tolist()
    demand_rates = {
        (str(src), str(dst)): rate
        for src, row in enumerate(matrix.tolist())
        for dst, rate in enumerate(row)
    }
    return Measurement(
        time=time,
        link_rates={str(link): load.item(link) for link in links},
        policy_rates={
            policy.name: demand_rates[policy.src, policy.dst]
            for policy in policies
            if telemetry.has_policy_counters
        },
        demand_rates=demand_rates if telemetry.has_matrix else None,
    )
