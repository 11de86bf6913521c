"""Validates and scores a plan for a ROADEF 2026 instance. It shares no code with nmmcp."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import isclose
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from bench.errors import BenchError
from bench.workloads.roadef import Identifiers, Instance

type _Floats = NDArray[np.float64]
type _Segment = tuple[int, int]

# Path lengths within this relative difference are equal. Some instances have fractional metrics.
_LENGTH_TOLERANCE = 1e-13


class Comparison(msgspec.Struct, frozen=True):
    sign: int
    """-1 if the plan is lexicographically better, 0 if it is equal, and 1 if it is worse."""
    rank: int | None
    """The 1-based rank of the first difference."""


def evaluate_plan(
    instance: Instance, identifiers: Identifiers, periods: Sequence[Mapping[str, Any]]
) -> _Floats:
    """Return every link's utilisation in every period, in descending order.

    Raise BenchError if `periods` breaks a rule of the challenge or reports a wrong figure.
    """
    if len(periods) != (slot_count := instance.tm["num_time_slots"]):
        raise BenchError(f"the plan has {len(periods)} periods, expected {slot_count}")
    budgets = {budget["t"]: budget["value"] for budget in instance.scenario["budget"]}
    segments_by_slot = [
        _decode_segments(instance, identifiers, period["policies"]) for period in periods
    ]
    utilisations = []
    for slot, (period, segments) in enumerate(zip(periods, segments_by_slot, strict=True)):
        change_count = _count_changes(segments_by_slot[max(slot - 1, 0)], segments)
        if change_count > budgets.get(slot, change_count):
            raise BenchError(f"period {slot} has {change_count} changes, over {budgets[slot]}")
        if change_count != period["change_count"]:
            raise BenchError(
                f"period {slot} reports change_count {period['change_count']}, "
                f"expected {change_count}"
            )
        utilisations.append(_compute_utilisation(instance, slot, segments))
        if not isclose(peak := utilisations[-1].max(), period["max_utilisation"], rel_tol=1e-6):
            raise BenchError(
                f"period {slot} reports max_utilisation {period['max_utilisation']}, "
                f"expected {peak}"
            )
    return np.sort(np.concatenate(utilisations))[::-1]


def compare_load_vectors(loads: ArrayLike, published_loads: ArrayLike) -> Comparison:
    """Compare at the published precision, which truncates to six decimal places.

    A load within rounding error of a multiple of 1e-6 may have been published as either value.
    """
    excess = np.asarray(loads) * 1e6 - np.rint(np.asarray(published_loads) * 1e6)
    differences = np.flatnonzero((excess < -1e-6) | (excess > 1 + 1e-6))
    if not len(differences):
        return Comparison(sign=0, rank=None)
    return Comparison(sign=int(np.sign(excess[differences[0]])), rank=int(differences[0]) + 1)


def _decode_segments(
    instance: Instance, identifiers: Identifiers, policies: Sequence[Mapping[str, Any]]
) -> list[list[_Segment]]:
    """Return each demand's segments, as pairs of the challenge's node ids."""
    nodes = {name: node for node, name in identifiers.nodes.items()}
    remaining_demands = {name: index for index, name in identifiers.demands.items()}
    demands = instance.tm["demands"]
    max_segments = instance.scenario["max_segments"]
    segments = [[(demand["s"], demand["t"])] for demand in demands]
    for policy in policies:
        label = f"the policy for {policy['demand']!r}"
        if (index := remaining_demands.pop(policy["demand"], None)) is None:
            raise BenchError(f"{label} is a duplicate or names an unknown demand")
        if any(segment.get("node") not in nodes for segment in policy["segments"]):
            raise BenchError(f"{label} has a segment that is not a known node")
        ends = [nodes[segment["node"]] for segment in policy["segments"]]
        if len(ends) > max_segments:
            raise BenchError(f"{label} has {len(ends)} segments, over {max_segments}")
        if ends[-1:] != [demands[index]["t"]]:
            raise BenchError(f"{label} does not end at the demand's destination")
        segments[index] = list(pairwise([demands[index]["s"], *ends]))
        if any(start == end for start, end in segments[index]):
            raise BenchError(f"{label} has a segment from a node to itself")
    return segments


def _count_changes(old: list[list[_Segment]], new: list[list[_Segment]]) -> int:
    return sum(len(set(before) ^ set(after)) for before, after in zip(old, new, strict=True))


def _compute_utilisation(instance: Instance, slot: int, segments: list[list[_Segment]]) -> _Floats:
    """Return the utilisation by link. The instances have no parallel links."""
    links = instance.net["links"]
    down = {
        link
        for intervention in instance.scenario["interventions"]
        if intervention["t"] == slot
        for link in intervention["links"]
    }
    node_count = 1 + max(node["id"] for node in instance.net["nodes"])
    src = np.array([link["from"] for link in links])
    dst = np.array([link["to"] for link in links])
    metric = np.array([np.inf if link["id"] in down else link["metric"] for link in links], float)
    # `distance` and `pending` are indexed by segment end and then by node.
    distance = dijkstra(csr_array((metric, (dst, src)), shape=(node_count, node_count)))
    pending = np.zeros((node_count, node_count))
    for demand, demand_segments in zip(instance.tm["demands"], segments, strict=True):
        for start, end in demand_segments:
            if distance[end, start] == np.inf:
                raise BenchError(f"period {slot} has no path from node {start} to node {end}")
            pending[end, start] += demand["v"][slot]

    remaining = distance[:, src]
    is_next_hop = metric + distance[:, dst] <= remaining * (1 + _LENGTH_TOLERANCE)
    ends, arc_links = np.nonzero(is_next_hop & (remaining < np.inf))
    tails = ends * node_count + src[arc_links]
    heads = ends * node_count + dst[arc_links]
    shares = 1 / np.bincount(tails)[tails]
    forward_one_hop = csr_array((shares, (heads, tails)), shape=(pending.size, pending.size))
    in_transit = pending.ravel()
    total = np.zeros(pending.size)
    while in_transit.any():
        total += in_transit
        in_transit = forward_one_hop @ in_transit
    load = np.bincount(arc_links, total[tails] * shares, len(links))
    return np.asarray(load / [link["capacity"] for link in links])
