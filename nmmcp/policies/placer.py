"""Places policies whose paths depend on others: groups, standbys, pre-emption and better paths."""

from collections.abc import Collection, Iterable, Sequence
from functools import partial
from operator import attrgetter
from time import monotonic
from typing import NamedTuple

from nmmcp.engine.budget import Budget
from nmmcp.engine.query import PROVED
from nmmcp.policies.cost_bounds import CostBounds
from nmmcp.policies.diversity import Alternatives, find_best_disjoint_paths
from nmmcp.policies.ledger import Ledger
from nmmcp.policies.model import Links, Policy, PolicyPath
from nmmcp.policies.preemption import find_preemption
from nmmcp.policies.triggers import (
    BANDWIDTH_FREED,
    PREEMPTABLE_CHANGED,
    Trigger,
    get_global_triggers,
    get_infeasible_triggers,
    get_sid_triggers,
)
from nmmcp.policies.validation import get_footprint
from nmmcp.routing.disjoint.member import Member
from nmmcp.routing.disjoint.resources import Footprint, Resources, build_footprint
from nmmcp.routing.egress import list_bound_requests
from nmmcp.routing.objective import list_default_objectives, rank_request
from nmmcp.routing.route import solve, solve_with_segments
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.search import SearchResult

_MIN_MARGIN = 1e-9  # A rounding error is no reason to move.


class Move(NamedTuple):
    placed: Policy
    members: Sequence[Policy] = ()
    """The other members of its group that move for it, on their new paths."""
    preempted: Sequence[str] = ()


def may_improve(
    snapshot: Snapshot, policy: Policy, margin: float, budget: Budget, bounds: CostBounds
) -> bool:
    """Return False if no path is better by `margin`, ignoring bandwidth and other policies.

    It searches only if `bounds` does not decide, and then stores the least cost there.
    """
    if bounds.is_near_optimal(snapshot, policy, margin):
        return False
    bounds.discard(policy.name)
    if policy.links is None or policy.violations or policy.pending or policy.is_explicit:
        return False
    shared_snapshot = snapshot
    snapshot = policy.get_view(snapshot)
    metric = list_default_objectives(snapshot)[0]
    member = Member(snapshot, rank_request(snapshot, policy.build_request(snapshot), metric))
    alternatives = _list_alternatives(member)
    if policy.standby_links is not None:
        bounds.set_bound(shared_snapshot, policy, 0.0)
        kinds = policy.attributes.disjoint_by
        is_proved, pair = find_best_disjoint_paths([alternatives] * 2, kinds, budget)
        costs = [*map(member.compute_cost, pair or ())]
        if not costs:
            return not is_proved
        return not is_proved or (
            _is_better(sum(costs), member.compute_cost(policy.intended_links), margin)
            or _is_better(min(costs), member.compute_cost(policy.links), margin)
        )
    current_cost = member.compute_cost(policy.links)
    for request in (alternative.request for alternative in alternatives):
        query = request.query._replace(via=()) if request.has_unordered_via else request.query
        end, _, routes = snapshot.engine.solve(query, budget.get_remaining_seconds(), budget.stop)
        if not routes and end != PROVED:
            return True
        if not routes:
            continue
        cost = routes[0][1][query.metrics[0]]
        if end == PROVED and policy.attributes.standby is None:
            bounds.set_bound(shared_snapshot, policy, cost)
        if _is_better(cost, current_cost, margin):
            return True
    return False


def build_found_path(snapshot: Snapshot, policy: Policy, result: SearchResult) -> PolicyPath | None:
    """Return the path of `result`, if it has one, with the list that the search has encoded."""
    _, _, routes = result.outcome
    if not routes:
        return None
    path = PolicyPath(tuple(map(snapshot.link_ids.__getitem__, routes[0][0])), policy.bandwidth)
    return path.copy_with_segments(result.segments) if result.segments else path


def is_disjoint_from_group(ledger: Ledger, policy: Policy, links: Links) -> bool:
    """Return whether `policy` on `links` shares no resource with the rest of its group."""
    if not policy.attributes.group:
        return True
    taken = _list_taken(ledger, policy, _list_placed_members(ledger, policy))
    return not any(map(get_footprint(ledger.snapshot, policy, links).find_conflicts, taken))


class Placer:
    """Searches on a ledger without changing it.

    Its methods raise NmmcpError if a request names something that has left the network.
    """

    def __init__(self, ledger: Ledger, budget: Budget) -> None:
        self._ledger = ledger
        self._budget = budget
        self._default_objectives = list_default_objectives(ledger.topology_snapshot)
        self.is_proved = True
        """False once a search has ended without a result or a proof."""

    def find_move(self, policy: Policy, may_lack_standby: bool = True) -> Move | None:
        """Find the path or standby that `policy` lacks, disturbing others only if it must."""
        if primary := policy.primary.intended:
            return self._find_standby(policy, primary)
        path_counts = [1]
        if policy.attributes.standby:
            path_counts = [2, 1] if may_lack_standby else [2]
        for path_count in path_counts:
            if placed := self._route_alone(policy, path_count):
                return Move(placed[0])
        others = _list_placed_members(self._ledger, policy)
        movable = [member for member in others if not member.violations]
        fixed = [member for member in others if member.violations]
        route_group = partial(self._route_group, [policy, *movable], fixed)
        if movable and (placed := route_group()):
            return Move(placed[0], _list_moved(movable, placed[1:]))
        if not (policy.attributes.preempt and policy.bandwidth and self.is_proved):
            return None
        route_alone = partial(self._route_alone, policy, path_counts[-1])
        preemption = find_preemption(self._ledger, [policy], route_alone, self._budget)
        if preemption:
            return Move(preemption.placed[0], (), preemption.victims)
        if movable and self.is_proved:
            movers = [policy, *movable]
            if preemption := find_preemption(self._ledger, movers, route_group, self._budget):
                moved = _list_moved(movable, preemption.placed[1:])
                return Move(preemption.placed[0], moved, preemption.victims)
        return None

    def find_unrefused_paths(self, policy: Policy) -> Policy | None:
        """Return `policy` on its best paths outside `refused_paths`. No other policy moves."""
        path_count = 1 if policy.standby_links is None else 2
        return next(iter(self._route_alone(policy, path_count)), None)

    def improve(self, policy: Policy, margin: float) -> list[Policy]:
        """Return `policy` and its group's movable members on better paths, those that move.

        Each new path fits while the other policies still hold their old ones.
        """
        if policy.links is None or policy.violations:
            return []
        others = _list_placed_members(self._ledger, policy)
        movers = [policy, *(other for other in others if other.is_movable and not other.violations)]
        if len(movers) > 1:
            fixed = [other for other in others if other not in movers]
            placed = self._route_group(movers, fixed, is_improving=True)
        else:
            placed = self._route_alone(policy, 1 if policy.standby_links is None else 2)
        if not placed:
            return []
        if policy.has_avoidance:  # It has no group, and avoidance outranks cost.
            old_count = count_avoidable_elements(self._ledger.snapshot, policy)
            new_count = count_avoidable_elements(self._ledger.snapshot, placed[0])
            if new_count != old_count:
                return placed if new_count < old_count else []
        objective = self._default_objectives[0]
        members = [self._build_member(self._ledger.snapshot, mover, objective) for mover in movers]
        # The gain may be in the sum over all paths, or over the paths that carry traffic.
        for get_links in (attrgetter("intended_links"), attrgetter("links")):
            old_cost = sum(map(Member.compute_cost, members, map(get_links, movers), strict=True))
            new_cost = sum(map(Member.compute_cost, members, map(get_links, placed), strict=True))
            if _is_better(new_cost, old_cost, margin):
                return _list_moved(movers, placed)
        return []

    def get_triggers(self, policy: Policy) -> tuple[Trigger, ...]:
        """Return the changes that may help `policy`, after `place` has proved that it fails."""
        snapshot = policy.get_view(self._ledger.snapshot)
        attributes = policy.attributes
        if policy.links is None:
            request = policy.build_request(snapshot)
            end, _, routes = solve(snapshot, request, self._budget)
            if end == PROVED and not routes:
                return get_infeasible_triggers(snapshot, request)
        members = self._ledger.list_group_members(attributes.group) or [policy]
        has_lists = any(member.options.get("segments") for member in members)
        triggers = get_global_triggers(policy.bandwidth, has_lists or bool(attributes.group))
        for member in members:
            triggers += get_sid_triggers(member.options)
        if not attributes.disjoint_by:
            return *triggers, PREEMPTABLE_CHANGED
        # The members may reuse what they hold, so a link's free bandwidth does not decide.
        holds_bandwidth = any(member.bandwidth for member in members)
        return (*triggers, BANDWIDTH_FREED) if holds_bandwidth else triggers

    def _find_standby(self, policy: Policy, primary: PolicyPath) -> Move | None:
        ledger = self._ledger
        standby = None
        if stale := ledger.get_stale_snapshot(policy):
            standby = self._search_standby(stale, policy, primary.links)
        if not stale or (standby and not ledger.has_capacity(standby.links, policy.bandwidth)):
            snapshot = ledger.build_snapshot_without([policy.name])
            standby = self._search_standby(snapshot, policy, primary.links)
        if standby is not None:
            kept_primary = policy.copy_with_links(primary.links).primary.intended
            return Move(policy.copy_with_paths(kept_primary, standby))
        placed = self._route_on(stale, policy, 2) if stale else []
        if not stale or (
            placed and not ledger.has_capacity(placed[0].intended_links, policy.bandwidth)
        ):
            placed = self._route_alone(policy, 2)
        return Move(placed[0]) if placed else None

    def _search_standby(
        self, snapshot: Snapshot, policy: Policy, primary_links: Links
    ) -> PolicyPath | None:
        for objective in self._default_objectives:
            member = self._build_member(snapshot, policy, objective)
            primary_footprint = member.build_footprint(primary_links, policy.attributes.disjoint_by)
            alternatives = _list_alternatives(member, [primary_footprint])
            if len(alternatives) != 1 or member.refused or member.request.given_segments:
                if paths := self._search([alternatives], policy):
                    return PolicyPath(paths[0], policy.bandwidth)
                continue
            request = alternatives[0].build_request()
            result = solve_with_segments(member.snapshot, request, self._budget)
            if path := build_found_path(snapshot, policy, result):
                return path
            self.is_proved &= result.outcome[0] == PROVED
        return None

    def _route_alone(
        self,
        policy: Policy,
        path_count: int,
        victims: Iterable[str] = (),
        avoided: Resources = frozenset(),
    ) -> list[Policy]:
        """Return `policy` on new paths, with the rest of its group fixed. Empty if none fit."""
        snapshot = self._ledger.build_snapshot_without([policy.name, *victims])
        return self._route_on(snapshot, policy, path_count, avoided)

    def _route_on(
        self, snapshot: Snapshot, policy: Policy, path_count: int, avoided: Resources = frozenset()
    ) -> list[Policy]:
        taken = _list_taken(self._ledger, policy, _list_placed_members(self._ledger, policy))
        for objective in self._default_objectives:
            member = self._build_member(snapshot, policy, objective, avoided)
            if paths := self._search([_list_alternatives(member, taken)] * path_count, policy):
                paths.sort(key=lambda links: (member.compute_cost(links), links != policy.links))
                return [policy.copy_with_links(*paths)]
        return []

    def _route_group(
        self,
        movers: list[Policy],
        fixed: list[Policy],
        victims: Iterable[str] = (),
        avoided: Resources = frozenset(),
        is_improving: bool = False,
    ) -> list[Policy]:
        """Return `movers` on disjoint paths, in the same order. Empty if there are none."""
        ledger = self._ledger
        taken = _list_taken(self._ledger, movers[0], fixed)
        emptied = ledger.build_snapshot_without([*(mover.name for mover in movers), *victims])
        loosest_snapshot = emptied
        for mover in movers:
            loosest_snapshot = mover.get_view(loosest_snapshot)

        snapshots = [
            ledger.build_snapshot_without([mover.name]) if is_improving else emptied
            for mover in movers
        ]
        for objective in self._default_objectives:
            members = [
                self._build_member(snapshot, mover, objective, avoided)
                for snapshot, mover in zip(snapshots, movers, strict=True)
            ]
            loosest = [
                self._build_member(loosest_snapshot, mover, objective, avoided) for mover in movers
            ]
            if paths := self._search(
                [_list_alternatives(member, taken) for member in members],
                movers[0],
                [_list_alternatives(member, taken) for member in loosest],
            ):
                _undo_needless_moves(movers, members, paths, is_improving)
                return [*map(Policy.copy_with_links, movers, paths, strict=True)]
        return []

    def _build_member(
        self, snapshot: Snapshot, policy: Policy, objective: str, avoided: Resources = frozenset()
    ) -> Member:
        snapshot = policy.get_view(snapshot)
        request = policy.build_request(snapshot, with_bandwidth=True)
        refused = [path.links for path in policy.refused_paths if monotonic() < path.avoided_until]
        return Member(snapshot, rank_request(snapshot, request, objective), refused, avoided)

    def _search(
        self, members: list[Alternatives], policy: Policy, loosest: Sequence[Alternatives] = ()
    ) -> list[Links] | None:
        kinds = policy.attributes.disjoint_by
        is_proved, paths = find_best_disjoint_paths(members, kinds, self._budget, loosest)
        self.is_proved &= is_proved or bool(paths)
        return paths


def count_avoidable_elements(snapshot: Snapshot, policy: Policy) -> int:
    """Count the avoided elements on the primary path, except its source, `dst` and waypoints."""
    snapshot = policy.get_view(snapshot)
    request = policy.build_request(snapshot)
    if request.avoidance is None or policy.links is None:
        return 0
    query = request.query
    links = [snapshot.link_numbers[link] for link in policy.links]
    used = request.avoidance.select_used(snapshot, query.src, links)
    return used.element_count - len(used.nodes.intersection((query.src, *query.via, query.dst)))


def _list_placed_members(ledger: Ledger, policy: Policy) -> list[Policy]:
    members = ledger.list_group_members(policy.attributes.group)
    return [other for other in members if other.name != policy.name and other.links is not None]


def _list_taken(ledger: Ledger, policy: Policy, fixed: Collection[Policy]) -> list[Footprint]:
    """Return the footprints of `fixed`, and of the undelegated LSPs in the policy's group."""
    snapshot, attributes = ledger.topology_snapshot, policy.attributes
    undelegated_paths = ledger.list_undelegated_paths(attributes.group)
    return [
        *(get_footprint(snapshot, member, member.intended_links) for member in fixed),
        *(build_footprint(snapshot, links, attributes.by) for links in undelegated_paths),
    ]


def _list_alternatives(member: Member, taken: Collection[Footprint] = ()) -> Alternatives:
    """Return `member` for each of its possible destinations, avoiding `taken`."""
    requests = list_bound_requests(member.snapshot, member.request)
    return [member._replace(request=request).copy_avoiding(taken) for request in requests]


def _undo_needless_moves(
    movers: list[Policy], members: list[Member], paths: list[Links], is_improving: bool
) -> None:
    """Put each mover back on its old path in `paths`, if that is still disjoint from the rest."""
    kinds = movers[0].attributes.by
    for index, (mover, member) in enumerate(zip(movers, members, strict=True)):
        old_links = mover.links
        if old_links is None or (
            is_improving and member.compute_cost(old_links) > member.compute_cost(paths[index])
        ):
            continue
        other_footprints = (
            members[other].build_footprint(paths[other], kinds)
            for other in range(len(paths))
            if other != index
        )
        if not any(map(member.build_footprint(old_links, kinds).find_conflicts, other_footprints)):
            paths[index] = old_links


def _list_moved(before: Sequence[Policy], after: Sequence[Policy]) -> list[Policy]:
    return [
        new
        for old, new in zip(before, after, strict=True)
        if (old.links, old.standby_links) != (new.links, new.standby_links)
    ]


def _is_better(cost: float, current_cost: float, margin: float) -> bool:
    return cost < current_cost * (1 - max(margin, _MIN_MARGIN))
