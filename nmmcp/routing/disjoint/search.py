"""Branch and bound for disjoint paths, for the requests that the kernel's does not support.

Each member's best path is found independently. If two paths use a resource, then in any solution
either the first avoids it or all the others do, so the search branches on which. If sharing is
allowed, a third branch marks the resource as shared.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from heapq import heappop, heappush
from itertools import chain, combinations
from math import expm1, inf
from typing import NamedTuple

from nmmcp.engine.budget import Budget
from nmmcp.engine.query import OUT_OF_MEMORY, OUT_OF_TIME, PROVED, ROUNDING
from nmmcp.routing.disjoint.member import LinkIds, Member, find_representatives
from nmmcp.routing.disjoint.query import Resource
from nmmcp.routing.disjoint.resources import Footprint, Resources, list_resources
from nmmcp.routing.route import solve

_MAX_SUBPROBLEMS = 20_000
_MAX_EVALUATED_CONFLICTS = 8
_NO_RESOURCES: Resources = frozenset()


class Score(NamedTuple):
    """Solutions are ranked by these fields, in order. Lower is better."""

    shared_count: float
    cost: float


_MIN_SCORE = Score(0, 0.0)


class _Subproblem(NamedTuple):
    lower_bound: Score
    tie_breaker: int
    avoided: tuple[Resources, ...]
    """By member."""
    shared: Resources
    """The resources that all members may use."""
    paths: list[LinkIds]
    """By member, the best path that avoids its resources."""


class _Branch(NamedTuple):
    """The members with these indexes must avoid `resource`. With no indexes, it is shared."""

    indexes: Collection[int]
    resource: Resource


class BranchAndBound:
    def __init__(
        self,
        members: Sequence[Member],
        by: Collection[str],
        budget: Budget,
        *,
        may_share: bool = False,
        minimizes_loss: bool = False,
        uses_strong_branching: bool = False,
    ) -> None:
        """Strong branching evaluates several conflicts, and branches on the most restrictive."""
        self.best_paths: list[LinkIds] | None = None
        self.end = PROVED
        """Anything else means that a limit was reached, so `best_paths` may not be optimal."""
        self.is_exhaustive = True
        """Whether no subproblem was abandoned. If so, `best_paths` of None proves infeasibility."""
        self._members = members
        self._by = by
        self._budget = budget
        self._may_share = may_share
        self._minimizes_loss = minimizes_loss
        self._uses_strong_branching = uses_strong_branching
        self._representatives = find_representatives(members)
        terminals = map(Member.get_terminals, members if "node" in by else ())
        self._terminals = _NO_RESOURCES.union(*terminals)
        self._best_score = Score(inf, inf)
        self._queue: list[_Subproblem] = []
        self._visited: set[object] = set()
        self._path_cache: dict[tuple[int, Resources], LinkIds | None] = {}
        self._footprint_cache: dict[tuple[int, LinkIds], Footprint] = {}

    def run(self, lower_bound: Score = _MIN_SCORE) -> None:
        """Set `best_paths`. Stop early on a solution whose score reaches `lower_bound`."""
        if not self._can_improve(lower_bound):
            return
        member_count = len(self._members)
        no_paths = [None] * member_count
        self._push(self._build_subproblem((_NO_RESOURCES,) * member_count, _NO_RESOURCES, no_paths))
        while self._queue and self._can_improve(max(self._queue[0].lower_bound, lower_bound)):
            subproblem = heappop(self._queue)
            if (branches := self._list_branches(subproblem)) is None:
                self.best_paths = subproblem.paths
                return
            if self._may_share:
                self.submit_solution(subproblem.paths)
            is_out_of_time = self._budget.get_remaining_seconds() <= 0
            if is_out_of_time or len(self._visited) > _MAX_SUBPROBLEMS:
                self.end = OUT_OF_TIME if is_out_of_time else OUT_OF_MEMORY
                self.is_exhaustive = False
                return
            if self._best_score.shared_count > lower_bound.shared_count and member_count > 1:
                self.complete_greedily(subproblem.paths)
            for branch in branches:
                self._push(self._build_child(subproblem, branch))

    def submit_solution(self, paths: list[LinkIds]) -> None:
        """Store `paths` if they beat `best_paths`. They must be disjoint unless `may_share`."""
        if (score := self.compute_score(paths)) < self._best_score:
            self.best_paths = paths
            self._best_score = score

    def complete_greedily(
        self, candidates: Sequence[LinkIds | None], avoided: Resources = _NO_RESOURCES
    ) -> None:
        """Keep the disjoint `candidates`, then route the other members in turn around them.

        The new paths also avoid the resources in `avoided`.
        """
        footprints = [Footprint(_NO_RESOURCES, self._terminals)]
        paths: dict[int, LinkIds] = {}

        def try_add(index: int, links: LinkIds | None) -> bool:
            if links is None or links in self._members[index].refused:
                return False
            footprint = self._get_footprint(index, links)
            if any(map(footprint.find_conflicts, footprints)):
                return False
            paths[index] = links
            footprints.append(footprint)
            return True

        for index, links in enumerate(candidates):
            try_add(index, links)
        for index, member in enumerate(self._members):
            if index not in paths:
                links = self.find_path(index, member.copy_avoiding(footprints).avoided | avoided)
                if not try_add(index, links):
                    return
        self.submit_solution([paths[index] for index in sorted(paths)])

    def find_path(self, index: int, avoided: Resources = _NO_RESOURCES) -> LinkIds | None:
        """Return the best path for one member that uses no resource in `avoided`."""
        key = self._representatives[index], avoided
        if key not in self._path_cache:
            member = self._members[index]
            end, _, routes = solve(member.snapshot, member.build_request(avoided), self._budget)
            if end != PROVED:
                self.end = end
                self.is_exhaustive &= bool(routes)
            link_ids = member.snapshot.link_ids
            path = tuple(link_ids[link] for link in routes[0][0]) if routes else None
            self._path_cache[key] = path
        return self._path_cache[key]

    def list_resources(self, paths: Sequence[LinkIds]) -> list[Resource]:
        """Return the distinct resources of `paths`, in path order."""
        links = map(self._members[0].snapshot.network.links.__getitem__, chain(*paths))
        return [*dict.fromkeys(list_resources(links, self._by))]

    def find_shared_resources(self, paths: Sequence[LinkIds]) -> Resources:
        footprints = [self._get_footprint(index, links) for index, links in enumerate(paths)]
        conflicts = (first.find_conflicts(second) for first, second in combinations(footprints, 2))
        return _NO_RESOURCES.union(*conflicts)

    def compute_score(self, paths: Sequence[LinkIds]) -> Score:
        shared_count = len(self.find_shared_resources(paths)) if self._may_share else 0
        return Score(shared_count, self._sum_costs(paths))

    def _can_improve(self, lower_bound: Score) -> bool:
        return (lower_bound.shared_count, lower_bound.cost * ROUNDING) < self._best_score

    def _list_branches(self, subproblem: _Subproblem) -> list[_Branch] | None:
        """Return the ways to resolve one violation, or None if the paths are a solution."""
        paths = subproblem.paths
        for index, links in enumerate(paths):
            if links in self._members[index].refused:
                return [_Branch((index,), ("arc", link)) for link in links]
        users = self._find_conflicts(subproblem)
        if not users:
            return None
        if not self._uses_strong_branching:
            resource = min(users, key=str)
            return self._build_branches(resource, users[resource])
        resources = [resource for resource in self.list_resources(paths) if resource in users]
        sample = resources[:: len(resources) // _MAX_EVALUATED_CONFLICTS + 1]
        choices = (self._build_branches(resource, users[resource]) for resource in sample)
        return max(choices, key=lambda branches: self._rank_branches(subproblem, branches))

    def _find_conflicts(self, subproblem: _Subproblem) -> dict[Resource, int]:
        """Map each resource in conflict to the index of a member that uses it.

        Without strong branching, stop at the first pair of paths that conflict.
        """
        users: dict[Resource, int] = {}
        paths = subproblem.paths
        for first, second in combinations(range(len(paths)), 2):
            footprint = self._get_footprint(first, paths[first])
            conflicts = footprint.find_conflicts(self._get_footprint(second, paths[second]))
            for resource in conflicts - subproblem.shared:
                users.setdefault(resource, first if resource in footprint.uses else second)
            if users and not self._uses_strong_branching:
                break
        return users

    def _build_branches(self, resource: Resource, user: int) -> list[_Branch]:
        branches = [_Branch((user,), resource)]
        if resource not in self._terminals:
            branches.append(_Branch({*range(len(self._members))} - {user}, resource))
        if self._may_share:
            branches.append(_Branch((), resource))
        return branches

    def _rank_branches(self, parent: _Subproblem, branches: list[_Branch]) -> tuple[int, float]:
        """Rank higher with fewer feasible children, and then with a costlier cheapest child."""
        children = (self._build_child(parent, branch) for branch in branches if branch.indexes)
        costs = [child.lower_bound.cost for child in children if child]
        return -len(costs), min(costs, default=inf)

    def _build_child(self, parent: _Subproblem, branch: _Branch) -> _Subproblem | None:
        resource = branch.resource
        avoided = list(parent.avoided)
        paths: list[LinkIds | None] = [*parent.paths]
        for index in branch.indexes:
            avoided[index] |= {resource}
            is_arc = resource[0] == "arc"
            if is_arc or resource in self._get_footprint(index, parent.paths[index]).uses:
                paths[index] = None
        shared = parent.shared if branch.indexes else parent.shared | {resource}
        return self._build_subproblem(tuple(avoided), shared, paths)

    def _build_subproblem(
        self,
        avoided: tuple[Resources, ...],
        shared: Resources,
        known_paths: Sequence[LinkIds | None],
    ) -> _Subproblem | None:
        """Return None if it is infeasible, or was already queued."""
        if self._build_key(avoided, shared) in self._visited:
            return None
        paths = []
        for index, links in enumerate(known_paths):
            if links is None and (links := self.find_path(index, avoided[index])) is None:
                return None
            paths.append(links)
        lower_bound = Score(len(shared), self._sum_costs(paths))
        return _Subproblem(lower_bound, -len(self._visited), avoided, shared, paths)

    def _push(self, subproblem: _Subproblem | None) -> None:
        if subproblem:
            self._visited.add(self._build_key(subproblem.avoided, subproblem.shared))
            heappush(self._queue, subproblem)

    def _build_key(self, avoided: tuple[Resources, ...], shared: Resources) -> object:
        """The key ignores the order of interchangeable members."""
        return frozenset(Counter(zip(self._representatives, avoided, strict=True)).items()), shared

    def _get_footprint(self, index: int, links: LinkIds) -> Footprint:
        if (key := (self._representatives[index], links)) not in self._footprint_cache:
            self._footprint_cache[key] = self._members[index].build_footprint(links, self._by)
        return self._footprint_cache[key]

    def _sum_costs(self, paths: Sequence[LinkIds]) -> float:
        weights = [
            member.compute_cost(links)
            for member, links in zip(self._members, paths, strict=True)
            if member.request.query.objectives
        ]
        return sum([-expm1(-weight) for weight in weights] if self._minimizes_loss else weights)
