"""The IGP's traffic in the intact network, from which a failure reroutes only what it affects."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.planning.unicast.traffic import IgpRouting, Policies, TrafficModel

# Lazy, since it loads numba.
lazy from nmmcp.planning.failures.tracing import DemandTracer

# Failures times destinations times nodes. Below this, loading numba takes longer than it saves.
MIN_TRACED_SIZE = 100_000_000
# The tracer stores a distance per pair of nodes, and each demand's share of each of its links.
_MAX_TRACED_NODES = 5_000
_MAX_TRACED_DEMANDS = 500_000


class Rerouting(NamedTuple):
    """`load` is that of all IGP traffic, by link. The masks are set only for rerouted demands."""

    load: Floats
    arrives: Mask
    is_steered: Mask
    violates_bounds: Mask


class IgpBaseline:
    """Each demand sends its `amounts`, on its segment list in `policies` or else on the IGP."""

    def __init__(self, traffic: TrafficModel, policies: Policies, amounts: Floats) -> None:
        self._traffic = traffic
        self._policies = policies
        self._amounts = amounts
        self._uses_tracer = False
        self.routing = IgpRouting(traffic, policies, amounts > 0)
        self.load = self.routing.compute_load(amounts)
        self.violates_bounds = self.routing.find_bound_violations()

    def prepare_for_failures(self, failure_count: int) -> None:
        """Select the faster of two methods, which give the same loads, for that many failures."""
        traffic = self._traffic
        destination_count = len(np.unique(traffic.dst[self._amounts > 0]))
        self._uses_tracer = (
            failure_count * destination_count * traffic.node_count >= MIN_TRACED_SIZE
            and traffic.node_count <= _MAX_TRACED_NODES
            and len(self._amounts) <= _MAX_TRACED_DEMANDS
        )

    @cached_property
    def _tracer(self) -> DemandTracer:
        return DemandTracer(self._traffic, self._policies, self._amounts)

    def find_affected_demands(self, down: Mask) -> tuple[Mask, Mask]:
        """Return the demands that cross the `down` links, and all that those may reroute."""
        if self._uses_tracer:
            return self._tracer.find_affected_demands(down)
        is_crossing = self.routing.find_crossing_demands(down)
        return is_crossing, is_crossing | self.routing.find_unstable_demands(down)

    def reroute(
        self, down: Mask, is_withdrawn: Mask, policies: Policies, amounts: Floats
    ) -> Rerouting:
        """Remove the `is_withdrawn` demands, and route `amounts` without the `down` links."""
        if self._uses_tracer:
            rerouting = Rerouting(*self._tracer.route(down, policies, amounts))
            retained_load = self._tracer.compute_retained_load(is_withdrawn)
            return rerouting._replace(load=retained_load + rerouting.load)
        routing = IgpRouting(self._traffic, policies, amounts > 0, down)
        retained_load = self.routing.compute_load(np.where(is_withdrawn, 0, self._amounts))
        return Rerouting(
            retained_load + routing.compute_load(amounts),
            routing.arrives,
            routing.steered,
            routing.find_bound_violations(),
        )
