"""The routing matrix: the share of each pair's traffic that crosses each link."""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from nmmcp.api.plans import PolicySegment
from nmmcp.engine.query import Floats, Mask
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.forwarding.arrays import Indices
from nmmcp.forwarding.ecmp import Forwarding
from nmmcp.network.model import Network
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.traffic import Segments, TrafficModel
from nmmcp.traffic.decisions import MAX_NODES, InstalledPolicy, NodePair

type Lists = tuple[Segments, ...]
"""The segment lists that share a pair's traffic equally."""


class Routes:
    """The routes of one network. A pair is the number src * node count + dst."""

    def __init__(self, network: Network) -> None:
        if len(network.nodes) > MAX_NODES:
            raise NmmcpError(
                f"traffic estimation and congestion mitigation take at most {MAX_NODES:,} nodes, "
                f"not {len(network.nodes):,}",
                ErrorCode.TOO_LARGE,
            )
        self.traffic = TrafficModel(UnicastProblem(network, [], divide_lans=False))
        self.snapshot = self.traffic.problem.snapshot
        self.node_count = self.traffic.node_count
        self.link_ids = self.traffic.problem.link_ids
        self.capacity = self.traffic.capacity
        self.is_down: Mask = ~self.traffic.igp.is_up

    @cached_property
    def forwarding(self) -> Forwarding:
        return self.traffic.igp.compute_forwarding(np.arange(self.node_count), self.is_down)

    def copy_without_links(self, link_ids: Iterable[str]) -> Routes:
        """Return the routes after the IGP converges without `link_ids`. Unknown ids are ignored."""
        routes = copy(self)
        vars(routes).pop("forwarding", None)
        numbers = self.snapshot.link_numbers
        routes.is_down = self.is_down.copy()
        routes.is_down[[numbers[link_id] for link_id in link_ids if link_id in numbers]] = True
        return routes

    def has_same_ids(self, other: Routes) -> bool:
        """Return whether pairs and links have the same numbers in `other`."""
        return self is other or (
            self.link_ids == other.link_ids and self.snapshot.node_ids == other.snapshot.node_ids
        )

    def find_pair(self, src: str, dst: str) -> int | None:
        numbers = self.snapshot.node_numbers
        if src == dst or src not in numbers or dst not in numbers:
            return None
        return numbers[src] * self.node_count + numbers[dst]

    def get_node_pair(self, pair: int) -> NodePair:
        src, dst = divmod(pair, self.node_count)
        return self.snapshot.node_ids[src], self.snapshot.node_ids[dst]

    def get_states(self, pairs: Indices) -> Indices:
        return self.forwarding.get_states(*np.divmod(pairs, self.node_count))

    def decode_segments(self, pair: int, entries: Sequence[PolicySegment]) -> Segments | None:
        """Return None unless `entries` lead from the source of `pair` to its destination."""
        snapshot = self.snapshot
        node, dst = divmod(pair, self.node_count)
        segments = []
        for entry in entries:
            if "link" in entry:
                link = snapshot.link_numbers.get(entry["link"])
                if link is None or snapshot.src[link] != node:
                    return None
                segments.append(self.node_count**2 + link)
            elif (end := snapshot.node_numbers.get(entry["node"])) is not None:
                segments.append(node * self.node_count + end)
            else:
                return None
            node = self.traffic.get_segment_end(segments[-1])
        return tuple(segments) if node == dst else None

    def encode_segments(self, segments: Segments) -> tuple[PolicySegment, ...]:
        pair_count = self.node_count**2
        return tuple(
            {"node": self.snapshot.node_ids[segment % self.node_count]}
            if segment < pair_count
            else {"link": self.link_ids[segment - pair_count]}
            for segment in segments
        )

    def build_steering(self, policies: Iterable[InstalledPolicy]) -> dict[int, Lists]:
        steering: dict[int, Lists] = {}
        for policy in policies:
            pair = self.find_pair(policy.src, policy.dst)
            if pair is not None and (segments := self.decode_segments(pair, policy.segments)):
                steering[pair] = (*steering.get(pair, ()), segments)
        return steering

    def compute_igp_load(self, pairs: Indices, rates: Floats) -> Floats:
        return self.forwarding.compute_load(self.get_states(pairs), rates)

    def compute_igp_shares(self, pairs: Indices) -> csr_array:
        """Return a row of shares by link for each of `pairs`."""
        rows, links, shares = self.forwarding.compute_unit_flows(self.get_states(pairs))
        return csr_array((shares, (rows, links)), shape=(len(pairs), len(self.capacity)))

    def compute_share_changes(self, pairs: Indices, lists: Sequence[Lists]) -> csr_array:
        """Return what steering each of `pairs` over its `lists` adds to its IGP shares.

        The IGP carries the traffic of a list that has an unreachable segment (RFC 9256).
        """
        rows: list[int] = []
        segments: list[int] = []
        weights: list[float] = []
        for row, pair_lists in enumerate(lists):
            valid_lists = [*filter(self._is_reachable, pair_lists)]
            for segment_list in valid_lists:
                weight = 1 / len(valid_lists)
                rows += [row] * (len(segment_list) + 1)
                segments += [*segment_list, pairs.item(row)]
                weights += [weight] * len(segment_list) + [-weight]
        distinct, columns = np.unique(np.array(segments, np.intp), return_inverse=True)
        node_segments, adjacencies = np.split(
            distinct, [int(np.searchsorted(distinct, self.node_count**2))]
        )
        indices, links, shares = self.forwarding.compute_unit_flows(self.get_states(node_segments))
        indices = np.append(indices, np.arange(len(node_segments), len(distinct)))
        links = np.append(links, adjacencies - self.node_count**2)
        shares = np.append(shares, np.ones(len(adjacencies)))
        segment_shares = csr_array((shares, (indices, links)), (len(distinct), len(self.capacity)))
        counts = csr_array(
            (weights, (np.array(rows, np.intp), columns)), (len(pairs), len(distinct))
        )
        return counts @ segment_shares

    def _is_reachable(self, segments: Segments) -> bool:
        node_count = self.node_count
        return all(
            self.forwarding.arrives[segment % node_count * node_count + segment // node_count]
            if segment < node_count**2
            else not self.is_down[segment - node_count**2]
            for segment in segments
        )
