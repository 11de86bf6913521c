"""Converts a `TrafficModel` to the arrays of the compiled search, and lists to segments."""

from collections.abc import Sequence

import numpy as np

from nmmcp.planning.steering.lists import NO_STEP, Steps
from nmmcp.planning.steering.problem import Conditions, SteeringProblem
from nmmcp.planning.steering.route_table import RouteTable
from nmmcp.planning.unicast.sr.usable import find_usable_segments, get_max_segment_counts
from nmmcp.planning.unicast.traffic import Segments, TrafficModel


class ProblemBuilder:
    """Builds problems for different periods, which share one route table."""

    def __init__(
        self,
        traffic: TrafficModel,
        max_segments: int,
        allows_adjacency_segments: bool = True,
        table: RouteTable | None = None,
    ) -> None:
        """`table` must be for the same IGP as `traffic`."""
        self.traffic = traffic
        self.table = table or RouteTable(traffic.igp)
        is_node_segment_usable, is_adjacency_usable = find_usable_segments(traffic)
        self._is_node_segment_usable = np.ascontiguousarray(is_node_segment_usable)
        self._is_adjacency_usable = is_adjacency_usable & allows_adjacency_segments
        self._max_step_counts = get_max_segment_counts(traffic, max_segments).astype(np.intp)

    def build_problem(self, periods: Sequence[Conditions]) -> SteeringProblem:
        traffic = self.traffic
        table = self.table
        rows = np.array([table.add_scenario(period.down) for period in periods])
        is_failure = np.array([period.is_failure for period in periods])
        is_forbidden = ~traffic.problem.usable & ~is_failure[:, None]
        for index, period in enumerate(periods):
            if period.drained is not None:
                is_forbidden[index] |= period.drained
        carries_transit = np.ones(traffic.node_count, bool)
        carries_transit[[*traffic.problem.snapshot.no_transit]] = False
        return SteeringProblem(
            adjacency=table.adjacency,
            trees=table.trees,
            blocks=table.blocks,
            block_totals=table.compute_block_totals(traffic.weights),
            rows=rows,
            inverse_capacity=1 / traffic.capacity,
            background=traffic.problem.background_load / traffic.capacity,
            is_down=np.array([period.down | ~traffic.igp.is_up for period in periods]),
            is_forbidden=is_forbidden,
            is_failure=is_failure,
            carries_transit=carries_transit,
            is_node_segment_usable=self._is_node_segment_usable,
            is_adjacency_usable=self._is_adjacency_usable,
            src=traffic.src,
            dst=traffic.dst,
            volumes=np.stack([period.volumes for period in periods], axis=1, dtype=np.float64),
            limits=np.ascontiguousarray(traffic.limits),
            max_step_counts=self._max_step_counts,
        )


def convert_to_steps(segments: Segments, node_count: int) -> list[int]:
    pair_count = node_count**2
    return [
        segment % node_count if segment < pair_count else node_count + segment - pair_count
        for segment in segments
    ]


def convert_to_segments(problem: SteeringProblem, demand: int, steps: Steps) -> Segments:
    node_count = len(problem.carries_transit)
    node = problem.src.item(demand)
    segments = []
    for step in steps[steps != NO_STEP].tolist():
        if step < node_count:
            segments.append(node * node_count + step)
            node = step
        else:
            segments.append(node_count**2 + step - node_count)
            node = problem.adjacency.dst.item(step - node_count)
    return tuple(segments)
