"""Plays the routers of backbone.json: reports the counters of a synthetic day to the daemon.

The traffic is generated here, and was not measured anywhere. It follows the IGP with ECMP, or a
tactical policy where the daemon has made one, so the counters show what each change achieves.
"""

import argparse
import math
import random
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count, permutations, product
from typing import Any

import nmmcp

type Pair = tuple[str, str]

SAMPLE_INTERVAL_SECONDS = 300
SAMPLES_PER_DAY = 86400 // SAMPLE_INTERVAL_SECONDS
START_HOUR = 6
PEAK_PAIR_RATE = 0.75e9
NOISE = 0.02
CONGESTED_UTILISATION = 0.8
PAUSE_INTERVAL_COUNT = 10  # A sample that starts congestion stays on the map this much longer.


@dataclass(frozen=True)
class Surge:
    """Extra traffic of `rate` bit/s between two hours of the day."""

    src: str
    dst: str
    rate: float
    start_hour: float
    end_hour: float

    def get_rate(self, hour: float) -> float:
        """Rise, and later fall, within 20 minutes."""
        hours_inside = min(hour - self.start_hour, self.end_hour - hour)
        return self.rate * max(0, min(1, 3 * hours_inside))


SURGES = (
    Surge("Paris", "Madrid", 40e9, 9, 12),
    Surge("Frankfurt", "Madrid", 38e9, 9.5, 12),
    Surge("Frankfurt", "Stockholm", 36e9, 18, 22),
    Surge("Amsterdam", "Helsinki", 32e9, 18.5, 22),
)


def generate_demands(nodes: Sequence[str], hour: float, rng: random.Random) -> dict[Pair, float]:
    """Return a uniform matrix that peaks at 20:00, with noise and the surges."""
    rate = PEAK_PAIR_RATE * (0.65 + 0.35 * math.cos((hour - 20) * math.tau / 24))
    demands = {
        (src, dst): rate * (0.1 if "Riga" in (src, dst) else 1) * rng.gauss(1, NOISE)
        for src, dst in permutations(nodes, 2)
    }
    for surge in SURGES:
        demands[surge.src, surge.dst] += surge.get_rate(hour) * rng.gauss(1, NOISE)
    return demands


class Routers:
    """Forwards traffic over the links of `network` that are up, and counts it in `link_rates`."""

    def __init__(self, network: nmmcp.Network) -> None:
        self.link_rates = dict.fromkeys(network.links, 0.0)
        self._network = network
        self._links = [link for link in network.links.values() if network.is_link_up(link)]
        distances = {
            (src, dst): 0 if src == dst else math.inf
            for src, dst in product(network.nodes, repeat=2)
        }
        for link in self._links:
            distances[link.src, link.dst] = min(distances[link.src, link.dst], link.metrics["igp"])
        for via, src, dst in product(network.nodes, repeat=3):  # Floyd-Warshall.
            distances[src, dst] = min(
                distances[src, dst], distances[src, via] + distances[via, dst]
            )
        self._distances = distances

    def forward_segments(
        self, src: str, segments: Sequence[Mapping[str, Any]], rate: float
    ) -> None:
        for segment in segments:
            if "link" in segment:
                self.link_rates[segment["link"]] += rate
                src = self._network.links[segment["link"]].dst
            else:
                self._forward_by_igp(src, segment["node"], rate)
                src = segment["node"]

    def _forward_by_igp(self, src: str, dst: str, rate: float) -> None:
        distance = self._distances[src, dst]
        next_hops = [
            link
            for link in self._links
            if link.src == src
            and link.metrics["igp"] + self._distances[link.dst, dst] == distance < math.inf
        ]
        for link in next_hops:
            self.link_rates[link.id] += rate / len(next_hops)
            self._forward_by_igp(link.dst, dst, rate / len(next_hops))


class Replay:
    def __init__(self, client: nmmcp.Client) -> None:
        self._client = client
        self._rng = random.Random(1)
        self._policy_names: set[str] = set()
        self._congested_ids: set[str] = set()

    def report_sample(self, sample_time: float) -> bool:
        """Report one sample, and print what has changed. Return whether congestion has begun."""
        network = nmmcp.from_document(self._client.topology())
        demands = generate_demands([*network.nodes], sample_time / 3600 % 24, self._rng)
        policies = {
            (policy["request"]["src"], policy["request"]["dst"]): policy
            for policy in self._client.reservations()
            if policy.get("origin") == "congestion" and policy["path"]
        }
        routers = Routers(network)
        for (src, dst), rate in demands.items():
            policy = policies.get((src, dst))
            path = policy["path"] if policy else None
            routers.forward_segments(src, path["segments"] if path else [{"node": dst}], rate)
        policy_rates = {policy["name"]: demands[pair] for pair, policy in policies.items()}
        self._client.report_traffic(
            time=sample_time,
            links=routers.link_rates,
            policies=policy_rates,
            demands=[
                {"src": src, "dst": dst, "bandwidth": rate} for (src, dst), rate in demands.items()
            ],
        )
        utilisations = {
            link.id: routers.link_rates[link.id] / (link.capacity or math.inf)
            for link in network.links.values()
        }
        return self._print_changes(sample_time, set(policy_rates), utilisations)

    def _print_changes(
        self, sample_time: float, policy_names: set[str], utilisations: Mapping[str, float]
    ) -> bool:
        congested_ids = {
            link_id for link_id, value in utilisations.items() if value > CONGESTED_UTILISATION
        }
        new_ids = congested_ids - self._congested_ids
        lines = [
            *(f"the policy {name} is added" for name in policy_names - self._policy_names),
            *(f"the policy {name} is withdrawn" for name in self._policy_names - policy_names),
            *(f"{link_id} is congested, at {utilisations[link_id]:.0%}" for link_id in new_ids),
            *(
                f"{link_id} is back at {utilisations.get(link_id, 0):.0%}"
                for link_id in self._congested_ids - congested_ids
            ),
        ]
        for line in lines:
            print(time.strftime("%H:%M", time.gmtime(sample_time)), line, flush=True)
        self._policy_names = policy_names
        self._congested_ids = congested_ids
        return bool(new_ids)


def wait_for_operator(client: nmmcp.Client, timeout_seconds: float) -> None:
    """In the mode `recommend`, pause until the recommendation is applied or the timeout ends."""
    deadline = time.monotonic() + timeout_seconds
    if client.get_congestion()["recommendation"]:
        print(f"      apply the recommendation; paused for {timeout_seconds:g} s", flush=True)
    while client.get_congestion()["recommendation"] and time.monotonic() < deadline:
        time.sleep(0.2)


def replay_days(client: nmmcp.Client, day_count: int | None, seconds_per_day: float) -> None:
    replay = Replay(client)
    start_time = (time.time() // 86400 - 1) * 86400 + 3600 * START_HOUR
    interval = seconds_per_day / SAMPLES_PER_DAY
    for index in count() if day_count is None else range(day_count * SAMPLES_PER_DAY):
        has_congestion_begun = replay.report_sample(start_time + index * SAMPLE_INTERVAL_SECONDS)
        time.sleep(interval)
        if has_congestion_begun:
            time.sleep(PAUSE_INTERVAL_COUNT * interval)
            # This waits for the daemon's own round. Its first one may have to compile the search.
            client.mitigate_congestion(dry_run=True)
            wait_for_operator(client, seconds_per_day / 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, help="stop after this many days (default: never)")
    parser.add_argument("--seconds-per-day", type=float, default=120, help="default: 120")
    arguments = parser.parse_args()
    try:
        with nmmcp.Client() as client:
            replay_days(client, arguments.days, arguments.seconds_per_day)
    except nmmcp.NmmcpError as error:
        sys.exit(f"the replay has stopped: {error}")
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
