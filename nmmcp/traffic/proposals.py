"""Asks the planner's search for the best segment list of one pair. It imports numba."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.greedy_moves import Round, allocate_candidates, improve_lists
from nmmcp.planning.steering.lists import NO_STEP
from nmmcp.planning.steering.problem import Conditions
from nmmcp.planning.steering.repair import find_inadmissible_lists
from nmmcp.planning.steering.routing import allocate_direct_lists
from nmmcp.planning.unicast.sr.assignment import Assignment
from nmmcp.planning.unicast.sr.problem_builder import (
    ProblemBuilder,
    convert_to_segments,
    convert_to_steps,
)
from nmmcp.planning.unicast.traffic import Segments
from nmmcp.traffic.routes import Routes

_MAX_EXPANSIONS = 48


class ListProposer:
    """A search over `pairs`, with one period for each mask in `down_masks`."""

    def __init__(
        self,
        routes: Routes,
        down_masks: Sequence[Mask],
        pairs: Indices,
        max_segment_counts: Indices,
        lists: Mapping[int, Segments],
    ) -> None:
        """`lists` has the current segments of the pairs that have a policy, or none if broken."""
        no_volumes = np.zeros(0)
        periods = [Conditions(no_volumes, down & ~routes.is_down) for down in down_masks]
        problem = _get_problem_builder(routes).build_problem(periods)
        src, dst = np.divmod(pairs, routes.node_count)
        self._problem = problem = problem._replace(
            src=src,
            dst=dst,
            volumes=np.ones((len(pairs), len(periods))),
            limits=np.zeros((len(pairs), 0)),
            max_step_counts=max_segment_counts,
        )
        self._pairs = pairs
        self._node_count = routes.node_count
        # The buffers must also hold a current list that is over its limit.
        width = max([*map(len, lists.values()), 1])
        wide_problem = problem._replace(max_step_counts=np.maximum(max_segment_counts, width))
        self._lists = allocate_direct_lists(wide_problem)
        self._assignment = Assignment(wide_problem, self._lists)
        self._candidates = allocate_candidates(self._assignment.routing)
        for index, pair in enumerate(pairs.tolist()):
            if lists.get(pair):
                self.set_list(index, lists[pair])

    def set_list(self, index: int, segments: Segments) -> None:
        self._lists[index] = NO_STEP
        self._lists[index, : len(segments)] = convert_to_steps(segments, self._node_count)
        self._assignment.routing.lists[index] = self._lists[index]

    def find_inadmissible_lists(self) -> Mask:
        """Return, by index in `pairs`, whether the list is inadmissible in the first period."""
        return find_inadmissible_lists(self._problem, self._assignment.routing)[:, 0]

    def propose_list(
        self, index: int, rates: Floats, utilisation: Floats, squaring_count: int
    ) -> Segments | None:
        """Return the admissible list with the least sum of utilisation ** 2 ** `squaring_count`.

        `rates` and `utilisation` are by period. The result is None if the current list is best.
        """
        routing = self._assignment.routing
        routing.utilisation[:] = utilisation
        self._problem.volumes[index] = rates
        settings = Round(
            period_count=len(rates),
            squaring_count=squaring_count,
            max_new_changes=1,
            sufficient_peak=0.0,
            max_searches=1,
            max_expansions=_MAX_EXPANSIONS,
            reroute_cost=1.0,
            min_relative_gain=0.0,
        )
        workspace = self._assignment.workspace
        move_count, _ = improve_lists(
            self._problem, routing, workspace, self._candidates, settings, np.array([index])
        )
        segments = convert_to_segments(self._problem, index, routing.lists[index, 0])
        routing.lists[index] = self._lists[index]
        return segments if move_count else None


@lru_cache(maxsize=1)
def _get_problem_builder(routes: Routes) -> ProblemBuilder:
    return ProblemBuilder(routes.traffic, max_segments=1)
