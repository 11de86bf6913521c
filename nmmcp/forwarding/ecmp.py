"""ECMP forwarding: each router splits its traffic evenly over its equal-cost next hops."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats, Ints, Mask
from nmmcp.forwarding.arrays import Indices, expand_rows, sum_by_group, sum_by_key


class LinkGraph(NamedTuple):
    """`src` and `dst` are node numbers, by link."""

    node_count: int
    src: Ints
    dst: Ints


class Forwarding:
    """A forwarding graph. A state is a (node, destination) pair; an arc is one next hop."""

    def __init__(self, graph: LinkGraph, destinations: Indices, is_next_hop: Mask) -> None:
        """`is_next_hop` is by destination and link."""
        self.destinations = destinations
        self.is_next_hop = is_next_hop
        self._graph = graph
        self._node_count = graph.node_count
        self._link_count = len(graph.src)
        self._state_count = len(destinations) * self._node_count
        self._first_state = np.zeros(self._node_count, np.intp)
        self._first_state[destinations] = np.arange(len(destinations)) * self._node_count
        rows, links = np.divmod(np.flatnonzero(is_next_hop), self._link_count or 1)
        base = rows * self._node_count
        tails = base + graph.src[links]
        heads = base + graph.dst[links]
        out_degree = np.bincount(tails, minlength=self._state_count)

        # Sort the arcs into topological levels, each arc after all arcs downstream of it.
        # An arc that leads into a loop, or to a router without next hops, is in no level.
        pending_arcs = np.maximum(out_degree, 1)
        pending_arcs[self.get_states(destinations, destinations)] = 0
        remaining = np.arange(len(links))
        levels = [np.zeros(0, np.intp)]
        while (ready := pending_arcs[heads[remaining]] == 0).any():
            levels.append(remaining[ready])
            np.subtract.at(pending_arcs, tails[levels[-1]], 1)
            remaining = remaining[~ready]
        order = np.concatenate(levels)
        self._levels = [slice(*bounds) for bounds in pairwise(np.cumsum([*map(len, levels)]))]
        self._links = links[order]
        self._tails = tails[order]
        self._heads = heads[order]
        self._shares = 1 / out_degree[self._tails]
        self.arrives: Mask = pending_arcs == 0
        """Whether traffic reaches the destination, by state."""
        self.is_dropped: Mask = (out_degree > 0) & ~self.arrives
        """Whether the router forwards traffic that then loops or has no next hop, by state."""

    def get_states(self, src: Indices, dst: Indices) -> Indices:
        return self._first_state[dst] + src

    def find_reached_states(self, entry_states: Indices) -> Mask:
        """Return, by state, whether traffic that enters at `entry_states` passes through it."""
        is_reached = np.zeros(self._state_count, bool)
        is_reached[entry_states] = True
        for level in reversed(self._levels):
            is_reached[self._heads[level][is_reached[self._tails[level]]]] = True
        return is_reached

    def _compute_arc_flows(self, states: Indices, amounts: Floats) -> Floats:
        inflow = sum_by_group(states, amounts, self._state_count)
        flows = np.empty(len(self._links))
        for level in reversed(self._levels):
            flows[level] = inflow[self._tails[level]] * self._shares[level]
            np.add.at(inflow, self._heads[level], flows[level])
        return flows

    def compute_load(self, states: Indices, amounts: Floats) -> Floats:
        """Return the load on each link when `amounts` enter at `states`."""
        return sum_by_group(self._links, self._compute_arc_flows(states, amounts), self._link_count)

    def compute_max_totals(self, weights: Floats) -> Floats:
        """Return, for each state, the greatest total of `weights` on any branch."""
        maxima = np.zeros(self._state_count)
        arc_weights = weights[self._links]
        for level in self._levels:
            np.maximum.at(
                maxima, self._tails[level], arc_weights[level] + maxima[self._heads[level]]
            )
        return maxima

    def compute_mean_totals(self, weights: Floats) -> Floats:
        """Return, for each state, the traffic-weighted mean total of `weights`."""
        mean = np.zeros(self._state_count)
        arc_weights = weights[self._links]
        for level in self._levels:
            onward = (arc_weights[level] + mean[self._heads[level]]) * self._shares[level]
            np.add.at(mean, self._tails[level], onward)
        return mean

    @cached_property
    def _arcs_by_tail(self) -> Indices:
        return np.argsort(self._tails, kind="stable")

    @cached_property
    def _tail_starts(self) -> Indices:
        """By state: the index of its first arc in `_arcs_by_tail`."""
        return np.append(0, np.bincount(self._tails, minlength=self._state_count).cumsum())

    def compute_unit_flows(self, states: Indices) -> tuple[Indices, Indices, Floats]:
        """Return sorted arrays of an index in `states`, a link, and the link's traffic share."""
        by_tail = self._arcs_by_tail
        starts = self._tail_starts
        inputs = np.arange(len(states))
        amounts = np.ones(len(states))
        keys = [inputs[:0]]
        shares = [amounts[:0]]
        while len(inputs):
            rows, entries = expand_rows(starts, states)
            arcs = by_tail[entries]
            inputs = inputs[rows]
            keys.append(inputs * self._link_count + self._links[arcs])
            shares.append(amounts[rows] * self._shares[arcs])
            onward, amounts = sum_by_key(inputs * self._state_count + self._heads[arcs], shares[-1])
            inputs, states = np.divmod(onward, self._state_count)
        distinct, amounts = sum_by_key(np.concatenate(keys), np.concatenate(shares))
        inputs, links = np.divmod(distinct, self._link_count or 1)
        return inputs, links, amounts
