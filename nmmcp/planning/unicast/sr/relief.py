"""The fewest changes to the policies in place that bring the peak down to a target."""

from math import inf

import numpy as np
from msgspec import Struct

from nmmcp.engine.query import Floats
from nmmcp.planning.run import Run
from nmmcp.planning.steering.problem import Conditions
from nmmcp.planning.steering.routing import allocate_direct_lists
from nmmcp.planning.unicast.sr.front import PolicyFront
from nmmcp.planning.unicast.sr.problem_builder import (
    ProblemBuilder,
    convert_to_segments,
    convert_to_steps,
)
from nmmcp.planning.unicast.sr.search import PolicySearch
from nmmcp.planning.unicast.traffic import Policies, Segments

# See `PolicySearch.work`.
_MAX_WORK = 0.6e6
_MAX_REDUCTION_WORK = 0.1e6


class PolicyChanges(Struct, frozen=True):
    policies: dict[int, Segments | None]
    """The new segments by demand index. None removes the demand's policy."""
    peak: float
    """The peak after the changes. It is above the target if no changes were found to reach it."""


def find_fewest_changes(
    builder: ProblemBuilder,
    policies: Policies,
    target_peak: float,
    *,
    volumes: Floats | None = None,
    max_changes: float = inf,
    run: Run | None = None,
) -> PolicyChanges:
    """Return the fewest changes found to `policies` that reach `target_peak`, or the lowest peak.

    A change adds, reroutes or removes one policy. `volumes` replaces the bandwidths of the
    builder's traffic. Keep `builder`, or else its route table, for as long as the IGP is unchanged.
    Work is limited to about a second, which on 1,000 nodes is enough for about 600 changes.
    """
    traffic = builder.traffic
    volumes = traffic.bandwidth if volumes is None else volumes
    problem = builder.build_problem([Conditions(volumes, np.zeros(len(traffic.capacity), bool))])
    direct_lists = allocate_direct_lists(problem)
    lists = direct_lists.copy()
    for demand, segments in policies.items():
        if len(segments) >= lists.shape[1]:
            raise ValueError(f"the policy of demand {demand} exceeds the builder's max_segments")
        lists[demand, : len(segments)] = convert_to_steps(segments, traffic.node_count)
    front = PolicyFront(
        PolicySearch(problem, lists), target_peak, max_changes, run or Run(), _MAX_WORK
    )
    front.start_from({})
    front.reach_peak(target_peak)
    front.minimise_change_count(target_peak, _MAX_REDUCTION_WORK)
    point = front.find_smallest_point(target_peak) or front.get_points()[-1]
    changes = {
        demand: None
        if np.array_equal(steps, direct_lists[demand])
        else convert_to_segments(problem, demand, np.array(steps))
        for demand, steps in point.build_changes().items()
    }
    return PolicyChanges(changes, point.peak)
