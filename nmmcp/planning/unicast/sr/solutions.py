"""Converts between a plan's policies and the search's lists, and describes a set of policies."""

from collections.abc import Sequence

import numpy as np

from nmmcp.api.plans import PlannedPolicy, Solution
from nmmcp.planning.steering.lists import NO_STEP
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.routing import allocate_direct_lists
from nmmcp.planning.unicast.describe import describe_load
from nmmcp.planning.unicast.sr.assignment import Assignment, Changes, StepList
from nmmcp.planning.unicast.sr.problem_builder import convert_to_segments, convert_to_steps
from nmmcp.planning.unicast.traffic import TrafficModel

# A load below this fraction of the highest may be a rounding error.
_NEGLIGIBLE_LOAD = 1e-9


def decode_policies(
    traffic: TrafficModel, problem: SteeringProblem, policies: Sequence[PlannedPolicy]
) -> Changes:
    """Return the lists of `policies`, without those that are invalid, too long or direct."""
    width = int(problem.max_step_counts.max(initial=1)) + 1
    lists = {}
    for demand, segments in traffic.decode_policies(policies, strict=False).items():
        steps = convert_to_steps(segments, traffic.node_count)
        if len(steps) < width and steps != [traffic.dst[demand]]:
            lists[demand] = (*steps, *[NO_STEP] * (width - len(steps)))
    return lists


class SolutionBuilder:
    """It is fastest for a sequence of similar policies. Solutions share their equal policies."""

    def __init__(self, traffic: TrafficModel, problem: SteeringProblem) -> None:
        self._traffic = traffic
        link_count = len(traffic.capacity)
        # With unit capacities, a utilisation is a load.
        unit_problem = problem._replace(
            inverse_capacity=np.ones(link_count), background=np.zeros(link_count)
        )
        self._assignment = Assignment(unit_problem, allocate_direct_lists(problem))
        self._encoded: dict[tuple[int, StepList], PlannedPolicy] = {}

    def describe_loads(self, policies: Changes) -> Solution:
        """Return a solution that does not list `policies`."""
        self._assignment.assign(policies)
        routing = self._assignment.routing
        load = routing.utilisation[0].copy()
        links = np.flatnonzero(load < _NEGLIGIBLE_LOAD * load.max(initial=0))
        load[links[~routing.demand_sets[links].any(axis=1)]] = 0
        return describe_load(self._traffic, load)

    def build_solution(self, policies: Changes) -> Solution:
        solution = self.describe_loads(policies)
        for demand, steps in policies.items() - self._encoded.keys():
            segments = convert_to_segments(self._assignment.problem, demand, np.array(steps))
            self._encoded[demand, steps] = self._traffic.encode_policy(demand, segments)
        solution["policies"] = [*map(self._encoded.__getitem__, sorted(policies.items()))]
        solution["lsps"] = len(policies)
        return solution
