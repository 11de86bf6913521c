"""Orders policy changes into steps, so that no intermediate state overloads a link.

A link's limit is the greatest of its capacity, its load before all the changes, and its load after
them. The head-ends apply the changes of one step in any order, so a step must fit with all of its
increases and none of its decreases. The interfaces of a LAN have limits as links do.

Whether any order exists is NP-hard to decide. Steps are filled greedily. If that leaves changes
over, a bounded depth-first search looks for an order. If it finds none, demands without bounds may
detour over the IGP.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from scipy import sparse

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices, sum_by_group
from nmmcp.planning.unicast.placement import flatten_paths
from nmmcp.planning.unicast.traffic import Policies, Segments, TrafficModel
from nmmcp.routing.lans import Interface, compute_interface_capacities, get_interfaces

_ROUNDING = 1 + 1e-9
_STATES_PER_BATCH = 500_000
_MAX_SEARCH_STATES = 5_000
_MAX_SEARCH_CHANGES = 200
_MAX_FAILED_DETOURS = 1_000


class PolicyChange(NamedTuple):
    demand: int
    segments: Segments | None
    """None removes the policy, so that the IGP carries the demand."""


class Transition(msgspec.Struct, frozen=True):
    steps: list[list[PolicyChange]]
    """Each step may begin once every change of the previous step is installed."""
    blocked: list[int]
    """The demands that keep their old policies, since no safe step was found for them."""
    detoured: list[int]
    """The demands that follow the IGP between their old and new policies."""
    peak_before: float
    peak_after: float
    """The highest utilisation with all the new policies, including the blocked ones."""


def order_changes(
    traffic: TrafficModel, old: Policies, new: Policies, unconfirmed: Sequence[PolicyChange] = ()
) -> Transition:
    """Return few steps that lead from the `old` policies to the `new` ones within the limits.

    `unconfirmed` lists routings that a head-end may still use in place of the one in `old`.
    Capacity is kept for both.
    """
    changed = sorted(demand for demand in {*old, *new} if old.get(demand) != new.get(demand))
    resources = _Resources(traffic)

    def compute_shifts(changes: Iterable[PolicyChange]) -> sparse.csr_array:
        return _compute_shifts(traffic, list(changes)) @ resources.membership

    def list_changes(policies: Policies, demands: Iterable[int]) -> list[PolicyChange]:
        return [PolicyChange(demand, policies.get(demand)) for demand in demands]

    link_loads = traffic.compute_igp_load() + traffic.problem.background_load
    before = link_loads @ resources.membership + compute_shifts(list_changes(old, old)).sum(axis=0)
    old_shifts = compute_shifts(list_changes(old, changed))
    new_shifts = compute_shifts(list_changes(new, changed))
    after = before + (new_shifts - old_shifts).sum(axis=0)
    assumed_shifts = compute_shifts(list_changes(old, (change.demand for change in unconfirmed)))
    uncertain_load = (compute_shifts(unconfirmed) - assumed_shifts).maximum(0).sum(axis=0)
    limit = np.maximum(resources.capacity, np.maximum(before, after)) * _ROUNDING
    slack = np.maximum(limit - before - uncertain_load, 0)

    # Only the resources that some order could overload constrain the steps.
    worst_increase = (new_shifts.maximum(0) - old_shifts).maximum(0).sum(axis=0)
    tight = np.flatnonzero(worst_increase > slack)
    scale = sparse.diags_array(1 / limit[tight])
    ordering = _Ordering(
        sparse.csr_array(old_shifts[:, tight] @ scale),
        sparse.csr_array(new_shifts[:, tight] @ scale),
        slack[tight] / limit[tight],
    )
    is_unbounded = np.isinf(traffic.limits[changed]).all(axis=1)
    steps = ordering.find_steps(frozenset(np.flatnonzero(is_unbounded).tolist()))
    detoured = [changed[move.row] for step in steps for move in step if move.is_detour]
    finished = {changed[move.row] for step in steps for move in step if not move.is_detour}
    return Transition(
        steps=[
            [
                PolicyChange(changed[index], None if is_detour else new.get(changed[index]))
                for index, is_detour in sorted(step)
            ]
            for step in steps
        ],
        blocked=[demand for demand in changed if demand not in finished],
        detoured=detoured,
        peak_before=float((before / resources.capacity).max(initial=0)),
        peak_after=float((after / resources.capacity).max(initial=0)),
    )


class _Resources:
    """The links, followed by the LAN interfaces. `membership` is by link and resource."""

    def __init__(self, traffic: TrafficModel) -> None:
        snapshot = traffic.problem.snapshot
        link_count = len(traffic.capacity)
        lan_links = [link for link in snapshot.network.links.values() if link.lan]
        links_by_interface: dict[Interface, list[int]] = defaultdict(list)
        for link in lan_links:
            for interface in get_interfaces(link):
                links_by_interface[interface].append(snapshot.link_numbers[link.id])
        capacities = compute_interface_capacities(lan_links)
        self.capacity: Floats = np.concatenate(
            [traffic.capacity, [capacities[key] or np.inf for key in links_by_interface]]
        )
        members = [(link,) for link in range(link_count)]
        links, columns = flatten_paths([*members, *map(tuple, links_by_interface.values())])
        self.membership = sparse.csr_array(
            (np.ones(len(links)), (links, columns)), shape=(link_count, len(self.capacity))
        )


def _compute_shifts(traffic: TrafficModel, changes: Sequence[PolicyChange]) -> sparse.csr_array:
    """Return, by change and link, the bit/s that its segment list adds to the IGP's routing.

    A list with an unresolvable segment is invalid, and adds nothing.
    """
    demands = np.array([change.demand for change in changes], np.intp)
    direct = traffic.direct_segments[demands]
    listed, rows = flatten_paths([change.segments or () for change in changes])
    segments, columns = np.unique(np.concatenate([listed, direct]), return_inverse=True)
    unit_flows, is_resolved = _compute_unit_flows(traffic, segments)
    is_steered = np.zeros(len(changes), bool)
    is_steered[rows] = True
    is_steered[rows[~is_resolved[columns[: len(listed)]]]] = False
    rates = traffic.bandwidth[demands] * is_steered
    segment_rates = sparse.csr_array(
        (
            np.concatenate([rates[rows], -rates]),
            (np.concatenate([rows, np.arange(len(changes))]), columns),
        ),
        shape=(len(changes), len(segments)),
    )
    return segment_rates @ unit_flows


class _UnitFlows(NamedTuple):
    shares: sparse.csr_array
    """By segment and link."""
    is_resolved: Mask


def _compute_unit_flows(traffic: TrafficModel, segments: Indices) -> _UnitFlows:
    """Destinations are batched to limit memory."""
    pair_count = traffic.node_count**2
    adjacencies = np.flatnonzero(segments >= pair_count)
    rows = [adjacencies]
    links = [segments[adjacencies] - pair_count]
    shares = [np.ones(len(adjacencies))]
    is_resolved = np.empty(len(segments), bool)
    is_resolved[adjacencies] = traffic.igp.is_up[links[0]]
    node_rows = np.flatnonzero(segments < pair_count)
    starts, ends = np.divmod(segments[node_rows], traffic.node_count)
    batches = np.unique(ends, return_inverse=True)[1]
    batches //= _STATES_PER_BATCH // (traffic.node_count + 1) + 1
    for batch in range(batches.max(initial=-1) + 1):
        selected = np.flatnonzero(batches == batch)
        forwarding = traffic.igp.compute_forwarding(np.unique(ends[selected]))
        states = forwarding.get_states(starts[selected], ends[selected])
        is_resolved[node_rows[selected]] = forwarding.arrives[states]
        inputs, batch_links, batch_shares = forwarding.compute_unit_flows(states)
        rows.append(node_rows[selected[inputs]])
        links.append(batch_links)
        shares.append(batch_shares)
    table = sparse.csr_array(
        (np.concatenate(shares), (np.concatenate(rows), np.concatenate(links))),
        shape=(len(segments), len(traffic.capacity)),
    )
    return _UnitFlows(table, is_resolved)


class _Move(NamedTuple):
    row: int
    is_detour: bool
    """If so, the demand moves to the IGP, and otherwise to its new policy."""


class _Shifts:
    """The load that each of several moves adds to each resource. It may be negative."""

    def __init__(self, table: sparse.csr_array) -> None:
        self._table = table
        self._rows = np.repeat(np.arange(table.shape[0]), np.diff(table.indptr))
        self.net_loads = sum_by_group(self._rows, table.data, table.shape[0])

    def find_fitting_moves(self, slack: Floats) -> Mask:
        """Return, by move, whether it fits into `slack` on its own."""
        fits = np.ones(len(self.net_loads), bool)
        fits[self._rows[self._table.data > np.maximum(slack, 0)[self._table.indices]]] = False
        return fits

    def get_dense_row(self, move: int) -> Floats:
        entries = slice(*self._table.indptr[move : move + 2])
        return sum_by_group(
            self._table.indices[entries], self._table.data[entries], self._table.shape[1]
        )


class _Ordering:
    """Loads and `slack` are fractions of each resource's limit. A row is one changed demand."""

    def __init__(
        self, old_shifts: sparse.csr_array, new_shifts: sparse.csr_array, slack: Floats
    ) -> None:
        self._direct = _Shifts(new_shifts - old_shifts)
        self._to_igp = _Shifts(-old_shifts)
        self._from_igp = _Shifts(new_shifts)
        self._initial_slack = slack
        self._count: int = old_shifts.shape[0]
        self._by_net_load: Indices = np.argsort(self._direct.net_loads, kind="stable")

    def find_steps(self, detourable: frozenset[int]) -> list[list[_Move]]:
        steps = self._fill_steps(frozenset())
        if self._count_finished(steps) == self._count:
            return steps
        if self._count <= _MAX_SEARCH_CHANGES and (sequence := self._search_sequence()):
            return self._group_sequence(sequence)
        return self._fill_steps_with_detours(detourable)

    def _count_finished(self, steps: list[list[_Move]]) -> int:
        return sum(not move.is_detour for step in steps for move in step)

    def _fill_steps(self, detourable: frozenset[int]) -> list[list[_Move]]:
        """Add steps until no move fits. Moves that free the most capacity go first."""
        slack = self._initial_slack.copy()
        is_waiting = np.ones(self._count, bool)
        is_on_igp = np.zeros(self._count, bool)
        detour_candidates = sorted(detourable, key=self._to_igp.net_loads.__getitem__)
        steps: list[list[_Move]] = []
        while True:
            step = self._take_step(slack, is_waiting, is_on_igp)
            step = step or self._take_detour(slack, is_waiting, is_on_igp, detour_candidates)
            if not step:
                return steps
            steps.append(step)

    def _fill_steps_with_detours(self, detourable: frozenset[int]) -> list[list[_Move]]:
        """A detour that cannot be ended would strand its demand on the IGP, so it is not taken."""
        while True:
            steps = self._fill_steps(detourable)
            moves = [move for step in steps for move in step]
            stranded = {move.row for move in moves if move.is_detour}
            stranded -= {move.row for move in moves if not move.is_detour}
            if not stranded:
                return steps
            detourable -= stranded

    def _find_fitting_moves(self, slack: Floats, is_waiting: Mask, is_on_igp: Mask) -> Mask:
        fits = self._direct.find_fitting_moves(slack)
        if is_on_igp.any():
            fits[is_on_igp] = self._from_igp.find_fitting_moves(slack)[is_on_igp]
        return fits & is_waiting

    def _take_step(self, slack: Floats, is_waiting: Mask, is_on_igp: Mask) -> list[_Move]:
        """Return a maximal step, and update `slack` and `is_waiting` for it."""
        fits = self._find_fitting_moves(slack, is_waiting, is_on_igp)
        available = np.maximum(slack, 0)
        step = []
        for index in self._by_net_load[fits[self._by_net_load]].tolist():
            shift = (self._from_igp if is_on_igp[index] else self._direct).get_dense_row(index)
            if (shift <= available).all():
                available -= np.maximum(shift, 0)
                slack -= shift
                is_waiting[index] = False
                step.append(_Move(index, False))
        return step

    def _take_detour(
        self, slack: Floats, is_waiting: Mask, is_on_igp: Mask, candidates: list[int]
    ) -> list[_Move]:
        """Move to the IGP the first of `candidates` that fits there and unblocks another move."""
        fits = self._to_igp.find_fitting_moves(slack) & is_waiting & ~is_on_igp
        for index in [index for index in candidates if fits[index]][:_MAX_FAILED_DETOURS]:
            shift = self._to_igp.get_dense_row(index)
            unblocked = self._find_fitting_moves(slack - shift, is_waiting, is_on_igp)
            unblocked[index] = False
            if unblocked.any():
                slack -= shift
                is_on_igp[index] = True
                return [_Move(index, True)]
        return []

    def _search_sequence(self) -> list[int] | None:
        """Return an order of single moves. The slack depends only on the set of moves made."""
        visited: set[frozenset[int]] = set()

        def extend_sequence(sequence: list[int], slack: Floats) -> list[int] | None:
            if len(sequence) == self._count:
                return sequence
            if (moved := frozenset(sequence)) in visited or len(visited) >= _MAX_SEARCH_STATES:
                return None
            visited.add(moved)
            fits = self._direct.find_fitting_moves(slack)
            fits[sequence] = False
            for index in self._by_net_load[fits[self._by_net_load]].tolist():
                shift = self._direct.get_dense_row(index)
                found = extend_sequence([*sequence, index], slack - shift)
                # A move that adds no load is never wrong, so its alternatives need no search.
                if found or (shift <= 0).all() or len(visited) >= _MAX_SEARCH_STATES:
                    return found
            return None

        return extend_sequence([], self._initial_slack)

    def _group_sequence(self, sequence: list[int]) -> list[list[_Move]]:
        """Split a safe `sequence` into the fewest steps of consecutive moves."""
        slack = self._initial_slack.copy()
        available = slack.copy()
        steps: list[list[_Move]] = [[]]
        for index in sequence:
            shift = self._direct.get_dense_row(index)
            if (shift > available).any():
                steps.append([])
                available = np.maximum(slack, 0)
            available -= np.maximum(shift, 0)
            slack -= shift
            steps[-1].append(_Move(index, False))
        return steps
