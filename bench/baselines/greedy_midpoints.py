"""One midpoint per demand, chosen greedily. It shares no code with the planner."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import floyd_warshall

from nmmcp.network.demands import Demand
from nmmcp.network.model import Network


def compute_greedy_peaks(network: Network, demands: Sequence[Demand]) -> list[float]:
    """Return the peak utilisation with 0, 1, 2... policies.

    Each step tries every midpoint for every demand on the busiest link, and takes the pair that
    leaves the lowest peak on the links that it changes.
    """
    numbers = {name: number for number, name in enumerate(network.nodes)}
    links, nodes = list(network.links.values()), len(numbers)
    tails, heads = (
        np.array([numbers[getattr(link, end)] for link in links]) for end in ("src", "dst")
    )
    lengths = np.array([link.metrics["igp"] for link in links])
    table = np.full((nodes, nodes), np.inf)
    np.minimum.at(table, (tails, heads), lengths)
    distance = floyd_warshall(table)
    unit = np.zeros((nodes, nodes, len(links)), np.float32)
    for end in range(nodes):
        is_hop = np.isclose(lengths + distance[heads, end], distance[tails, end], rtol=1e-12)
        for node in np.argsort(distance[:, end])[1:]:
            for hop in (hops := np.flatnonzero(is_hop & (tails == node))):
                unit[node, end] += unit[heads[hop], end] / len(hops)
                unit[node, end, hop] += 1 / len(hops)
    unit /= np.array([link.capacity for link in links])
    src, dst = np.array([(numbers[demand.src], numbers[demand.dst or ""]) for demand in demands]).T
    rates = np.array([demand.bandwidth for demand in demands])
    utilisations = sum(
        rate * unit[s, t].astype(float) for s, t, rate in zip(src, dst, rates, strict=True)
    )
    peaks = [float(np.max(utilisations))]
    while True:
        busiest = int(np.argmax(utilisations))
        relief = unit[src, dst, busiest] * rates
        lowest, best = peaks[-1] * (1 - 1e-6), None
        for index in np.argsort(-relief):
            if peaks[-1] - relief[index] >= lowest:
                break
            shifts = (
                unit[src[index]] + unit[:, dst[index]] - unit[src[index], dst[index]]
            ) * rates[index]
            is_affected = shifts > 1e-9
            is_affected[:, busiest] = True
            after = np.where(is_affected, utilisations + shifts, 0).max(axis=1)
            if after.min() < lowest:
                lowest, best = after.min(), (index, shifts[after.argmin()])
        if best is None:
            return peaks
        utilisations, rates[best[0]] = utilisations + best[1], 0
        peaks.append(float(np.max(utilisations)))
