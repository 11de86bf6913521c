"""Chooses the moves that relieve congested links, among the lists that the planner proposes."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.unicast.traffic import Segments
from nmmcp.traffic.matrix_filter import look_up_pairs
from nmmcp.traffic.scenarios import ROUNDING, Scenarios

_MAX_PAIRS = 30_000
"""Only this many of the largest pairs are moved."""
_CANDIDATE_COUNT = 10
_SQUARING_COUNTS = (2, 4)
_MAX_LOOKAHEAD = 16
"""The limit on the moves that are planned for one link, of which later rounds apply the rest."""
_MAX_WORK = 3_000_000
"""The limit on the searches of a round, multiplied by the links and periods of each."""
_MAX_STEPS = 60
# These are in units of `Scenarios.compute_risk`.
_CHANGE_COST = 0.005
"""It equals 2.5% of a congested peak."""
_COST_PER_PENALTY = 0.02
"""In varying traffic, each recent change is evidence that the next one's gain will not last."""
_MIN_GAIN = 1e-3
_LOAD_WEIGHT = 2e-3
_MAX_RATE_ERROR = 0.5


class Move(NamedTuple):
    pair: int
    segments: Segments
    """`(pair,)` means no policy."""
    link: int
    period: int
    """The period in which `link` is the busiest."""
    gain: float
    shifts: Floats
    """The change in utilisation, by row of the scenarios and link."""


class Rules(NamedTuple):
    """What a round may do. The masks are by link."""

    is_known: Mask
    """No traffic is moved onto the other links."""
    is_fresh: Mask
    """The other links cause no move."""
    min_utilisation: float
    """A link at or below it causes no move."""
    get_max_segment_count: Callable[[int], int]
    """By pair. It is 0 for a pair that must not be changed."""
    is_banned: Callable[[int, Segments, bool], bool]
    """By pair, list and whether the link to relieve is above the threshold."""
    max_new_policies: int
    penalties: Floats
    """The decayed number of recent changes to each link's traffic."""
    is_rising: Mask
    """Whether the load has risen since the last change."""
    is_unattributed: Mask
    """These links cause no move unless their load rises, which may reveal a flow."""


class ReliefSearch:
    def __init__(self, scenarios: Scenarios, lists: Mapping[int, Segments], rules: Rules) -> None:
        """`lists` has the segments of the tactical policies. Moves are applied to `scenarios`."""
        self._scenarios = scenarios
        self._routes = scenarios.periods[0].routes
        self._lists = lists
        self._rules = rules
        self._period_count = len(scenarios.periods)
        latest = scenarios.latest
        largest = np.sort(np.argsort(-latest.rates)[:_MAX_PAIRS])
        self._pairs = latest.pairs[largest]
        self._rates = latest.rates[largest]
        self._moves: list[Move] = []
        self._work = 0
        self._step_count = 0

    def find_moves(self, max_count: int) -> list[Move]:
        """Relieve one link after another, the busiest first."""
        scenarios = self._scenarios
        peaks = scenarios.compute_peaks()
        is_rising = self._rules.is_rising
        is_trigger = peaks > scenarios.threshold + ROUNDING
        if self._lists:
            # A link that stays just under the threshold is relieved only along with another.
            is_trigger |= is_rising | scenarios.is_drifting
        is_pending = self._rules.is_fresh & (is_rising | ~self._rules.is_unattributed)
        while len(self._moves) < max_count and self._has_work_left():
            peaks = scenarios.compute_peaks() * (is_pending & (is_trigger | bool(self._moves)))
            link = int(peaks.argmax())
            if peaks[link] <= self._rules.min_utilisation + ROUNDING:
                break
            is_pending[link] = False
            self._relieve_link(link, max_count)
        return self._moves

    def _has_work_left(self) -> bool:
        return self._work < _MAX_WORK and self._step_count < _MAX_STEPS

    def _relieve_link(self, link: int, max_count: int) -> None:
        """Add moves off `link`, and keep as many as give the most gain beyond their cost."""
        scenarios = self._scenarios
        utilisation = scenarios.utilisation[: self._period_count, link]
        kept_count = first = len(self._moves)
        penalty = self._rules.penalties[link] * scenarios.variability
        cost = _CHANGE_COST + _COST_PER_PENALTY * penalty
        profit = 0.0
        while len(self._moves) < first + _MAX_LOOKAHEAD and kept_count < max_count:
            is_congested = bool(utilisation.max() > scenarios.threshold + ROUNDING)
            if utilisation.max() <= self._rules.min_utilisation + ROUNDING:
                break
            move = self._find_best_move(link, int(utilisation.argmax()), is_congested)
            if move is None or not (is_congested or move.gain > cost):
                break
            self._moves.append(move)
            scenarios.utilisation += move.shifts
            profit += move.gain - cost
            if profit > 0:
                kept_count = len(self._moves)
                profit = 0.0
        while len(self._moves) > min(kept_count, max_count):
            scenarios.utilisation -= self._moves.pop().shifts

    def _find_best_move(self, link: int, period: int, is_congested: bool) -> Move | None:
        if not self._has_work_left() or not len(pairs := self._select_pairs(link, period)):
            return None
        self._step_count += 1
        if not (proposals := self._propose_lists(pairs, is_congested)):
            return None
        scenarios = self._scenarios
        pairs = np.array([pair for pair, _ in proposals], np.intp)
        share_changes = scenarios.compute_share_changes(
            pairs, [segments for _, segments in proposals]
        )
        rates = scenarios.get_rates(pairs)
        deviations = look_up_pairs(scenarios.latest.pairs, scenarios.latest.deviations, pairs)
        errors = np.minimum(deviations / rates[:, 0], _MAX_RATE_ERROR)
        best = None
        for index, (pair, segments) in enumerate(proposals):
            shares = share_changes[index]
            if shares[period, link] >= 0 or (shares[:, ~self._rules.is_known] > 0).any():
                continue
            shifts = shares[scenarios.row_periods] * rates[index, :, None] / self._routes.capacity
            gain = self._compute_gain(shifts, errors[index])
            if gain > (best.gain if best else _MIN_GAIN) and not self._has_repeated_link(segments):
                best = Move(pair, segments, link, period, gain, shifts)
        return best

    def _select_pairs(self, link: int, period: int) -> Indices:
        """Return the movable pairs that put the most traffic on `link`."""
        shares = self._scenarios.periods[period].get_shares(self._pairs)
        entries = slice(shares.indptr[link], shares.indptr[link + 1])
        loads = shares.data[entries] * self._rates[shares.indices[entries]]
        order = np.argsort(-loads, kind="stable")[: np.count_nonzero(loads >= 1)]
        moved = {move.pair for move in self._moves}
        can_add = len(moved - self._lists.keys()) < self._rules.max_new_policies
        selected = []
        for pair in self._pairs[shares.indices[entries][order]].tolist():
            is_allowed = pair not in moved and (can_add or pair in self._lists)
            if is_allowed and self._rules.get_max_segment_count(pair):
                selected.append(pair)
                if len(selected) == _CANDIDATE_COUNT:
                    break
        return np.array(selected, np.intp)

    def _propose_lists(self, pairs: Indices, is_congested: bool) -> list[tuple[int, Segments]]:
        """Return lists that suit the latest traffic in each period, and the mean recent traffic."""
        from nmmcp.traffic.proposals import ListProposer

        scenarios = self._scenarios
        periods = [*scenarios.periods, scenarios.periods[0]]
        weights = scenarios.weights * (scenarios.row_periods == 0)
        rows = np.vstack([np.eye(len(weights))[: self._period_count], weights / weights.sum()])
        utilisation = rows @ scenarios.utilisation
        variance = rows[-1] @ (scenarios.utilisation - utilisation[-1]) ** 2
        utilisation[-1] += np.sqrt(variance)
        utilisation[:, ~self._rules.is_known] = scenarios.threshold
        proposer = ListProposer(
            self._routes,
            [period.routes.is_down for period in periods],
            pairs,
            np.array([*map(self._rules.get_max_segment_count, pairs.tolist())], np.intp),
            self._lists,
        )
        rates = scenarios.get_rates(pairs) @ rows.T
        proposals = []
        for index, pair in enumerate(pairs.tolist()):
            lists = [
                proposer.propose_list(index, rates[index], utilisation, squaring_count)
                for squaring_count in _SQUARING_COUNTS
            ]
            self._work += len(lists) * utilisation.size
            proposals += [
                (pair, segments)
                for segments in dict.fromkeys([*lists, (pair,) if pair in self._lists else None])
                if segments and not self._rules.is_banned(pair, segments, is_congested)
            ]
        return proposals

    def _compute_gain(self, shifts: Floats, rate_error: float) -> float:
        """Return the decrease in risk at the busiest of the links that `shifts` change.

        The pair's rate may be wrong by the fraction `rate_error`. The gain is 0 if the move
        raises that peak above the threshold in any period.
        """
        scenarios = self._scenarios
        links = np.flatnonzero(shifts.any(axis=0) & self._rules.is_known)
        before = scenarios.utilisation[:, links]
        after = before + np.multiply.outer([1, 1 - rate_error, 1 + rate_error], shifts[:, links])
        old_peaks = before.max(axis=1)
        new_peaks = after.max(axis=2)
        limits = np.maximum(old_peaks, scenarios.threshold) + ROUNDING
        if (new_peaks[0] > limits)[: self._period_count].any():
            return 0.0
        gains = scenarios.compute_risk(old_peaks) - scenarios.compute_risk(new_peaks).mean(axis=0)
        # Among equal peaks, prefer the move that leaves the other links the most headroom.
        powers = (np.minimum([before, after[0]], 1.0) / scenarios.threshold) ** 4
        gains += _LOAD_WEIGHT * (powers[0] - powers[1]).sum(axis=1)
        return float(gains @ scenarios.weights)

    def _has_repeated_link(self, segments: Segments) -> bool:
        routes = self._routes
        pair_count = routes.node_count**2
        node_segments = np.array([segment for segment in segments if segment < pair_count], np.intp)
        links = routes.compute_igp_shares(node_segments).indices.tolist()
        links += [segment - pair_count for segment in segments if segment >= pair_count]
        return len(set(links)) < len(links)
