"""The prior of an estimate: which pairs probably carry traffic, and how much, from link rates."""

import numpy as np
from scipy.sparse import csr_array

from nmmcp.engine.query import Floats
from nmmcp.forwarding.arrays import Indices, sum_by_group
from nmmcp.traffic.matrix_filter import compute_rate_limits, find_bursts, fit_rates
from nmmcp.traffic.routes import Routes

MAX_PAIRS = 10_000
"""A network with more pairs is estimated on this many, its links' ends and its policies' pairs."""

_LOCAL_SHARE = 0.3
"""The share of the traffic that could pass through a node, but is taken to start or end there."""
_BOTTLENECK_EXPONENT = 6
_ASYMMETRY = 0.5
"""The usual difference between a link's two directions, relative to the lower rate."""
_MIN_ASYMMETRY = 0.05
"""Relative to the highest rate of any link."""


def compute_prior(routes: Routes, pairs: Indices, shares: csr_array, link_rates: Floats) -> Floats:
    """Return rates for `pairs` that explain `link_rates`. `shares` has a row per link.

    Traffic is roughly symmetric. So a path that is much busier than its reverse is taken to carry
    one large flow, and the gravity model gives the rest.
    """
    graph = routes.traffic.igp.graph
    links = {ends: link for link, ends in enumerate(zip(graph.src, graph.dst, strict=True))}
    reverse_links = [
        links.get(ends, link) for link, ends in enumerate(zip(graph.dst, graph.src, strict=True))
    ]
    is_measured = link_rates >= 0
    counters = link_rates[is_measured]
    common_rates = np.fmin(link_rates, link_rates[reverse_links])[is_measured]
    variances = (_ASYMMETRY * common_rates) ** 2 + (_MIN_ASYMMETRY * counters.max()) ** 2 + 1
    counted = shares[is_measured]
    flows = find_bursts(counted, counters - common_rates, variances, np.zeros(len(pairs)))
    flows = np.minimum(flows, compute_rate_limits(counted, counters))
    flows = GravityModel(routes, link_rates).limit_rates(pairs, flows)
    other_rates = (link_rates - shares @ flows).clip(min=0)
    rates = GravityModel(routes, other_rates).compute_rates(pairs)
    rates *= other_rates[is_measured].sum() / ((counted @ rates).sum() or 1)
    return fit_rates(counted, counters, rates + flows)


class GravityModel:
    """A pair's rate is proportional to what its source sends and its destination receives."""

    def __init__(self, routes: Routes, link_rates: Floats) -> None:
        """`link_rates` is NaN for a link without a sample."""
        self._routes = routes
        is_missing = np.isnan(link_rates)
        typical_rate = 0.0 if is_missing.all() else np.median(link_rates[~is_missing])
        self._link_rates = np.where(is_missing, typical_rate, link_rates)
        graph = routes.traffic.igp.graph
        self._outflow = sum_by_group(graph.src.astype(np.intp), self._link_rates, graph.node_count)
        self._inflow = sum_by_group(graph.dst.astype(np.intp), self._link_rates, graph.node_count)
        transit = (1 - _LOCAL_SHARE) * np.minimum(self._outflow, self._inflow)
        self._sent = self._outflow - transit
        self._received = self._inflow - transit

    def compute_rates(self, pairs: Indices) -> Floats:
        src, dst = np.divmod(pairs, self._routes.node_count)
        rates: Floats = self._sent[src] * self._received[dst] / (self._sent.sum() or 1)
        return rates * self._routes.forwarding.arrives[self._routes.get_states(pairs)]

    def limit_rates(self, pairs: Indices, rates: Floats) -> Floats:
        """Scale `rates` down to what each node sends and receives, as opposed to forwards."""
        node_count = self._routes.node_count
        src, dst = np.divmod(pairs, node_count)
        sent_shares = self._sent / (sum_by_group(src, rates, node_count) + 1)
        received_shares = self._received / (sum_by_group(dst, rates, node_count) + 1)
        return np.asarray(rates * np.minimum(sent_shares[src], received_shares[dst]).clip(max=1))

    def select_pairs(self) -> Indices:
        """Return all pairs, or else those that can carry the most, and those of adjacent nodes."""
        routes = self._routes
        node_count = routes.node_count
        if node_count * (node_count - 1) <= MAX_PAIRS:
            return np.flatnonzero(~np.eye(node_count, dtype=bool))
        # A sum of high inverse powers approximates the least rate on the pair's paths.
        max_rate = self._link_rates.max(initial=1)
        weights = (self._link_rates / max_rate + 1e-6) ** -_BOTTLENECK_EXPONENT
        totals = routes.forwarding.compute_mean_totals(weights).reshape(node_count, node_count).T
        start_weights = (self._sent / (self._outflow + 1)) ** _BOTTLENECK_EXPONENT
        end_weights = (self._received / (self._inflow + 1)) ** _BOTTLENECK_EXPONENT
        scores = np.outer(start_weights, end_weights) / np.where(totals > 0, totals, np.inf)
        largest = np.argpartition(-scores.ravel(), MAX_PAIRS)[:MAX_PAIRS]
        graph = routes.traffic.igp.graph
        pairs = np.union1d(largest, graph.src.astype(np.intp) * node_count + graph.dst)
        return pairs[pairs % (node_count + 1) > 0]
