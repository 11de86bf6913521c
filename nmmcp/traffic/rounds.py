"""One round of mitigation: repair, undo, relieve and withdraw, in that order."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.planning.unicast.traffic import Segments
from nmmcp.traffic.decisions import (
    Action,
    Decision,
    InstalledPolicy,
    MitigationSettings,
    Outage,
    PolicyChange,
    Reason,
    Restrictions,
)
from nmmcp.traffic.estimation import Configuration
from nmmcp.traffic.relief import ReliefSearch, Rules
from nmmcp.traffic.scenarios import NEGLIGIBLE_SHIFT, ROUNDING, Scenarios, TrafficHistory
from nmmcp.traffic.supervision import PairRecord, PolicySupervisor

MAX_OUTAGES = 8
"""A round considers the first outages only."""
_MAX_EMPTY_POLICIES = 3
_MAX_PAIRS_TO_TRY = 100


class Observations(NamedTuple):
    """What the controller knows. The masks are by link, as in `Rules`."""

    configuration: Configuration
    history: TrafficHistory
    supervisor: PolicySupervisor
    is_known: Mask
    is_fresh: Mask
    congested_sample_count: int
    withdrawal_utilisation: float
    """A policy is withdrawn only if the links that then gain traffic stay at or below this."""


class Round:
    """It changes nothing in its `Observations`."""

    def __init__(
        self,
        observations: Observations,
        settings: MitigationSettings,
        outages: Sequence[Outage],
        restrictions: Restrictions,
    ) -> None:
        self._observations = observations
        self._settings = settings
        self._outages = outages[:MAX_OUTAGES]
        self._restrictions = restrictions
        self._max_changes = settings.max_changes
        if restrictions.max_changes is not None:
            self._max_changes = min(self._max_changes, restrictions.max_changes)
        configuration = observations.configuration
        self._routes = routes = configuration.routes
        self._outage_routes = [routes.copy_without_links(outage.links) for outage in self._outages]
        self._policies: dict[int, InstalledPolicy] = {}
        self._foreign_pairs = set()
        for policy in configuration.policies:
            if (pair := routes.find_pair(policy.src, policy.dst)) is None:
                continue
            if policy.is_tactical:
                self._policies[pair] = policy
            else:
                self._foreign_pairs.add(pair)
        self._lists = {
            pair: routes.decode_segments(pair, policy.segments) or ()
            for pair, policy in self._policies.items()
        }
        """The segments of each tactical policy after the changes so far. Empty if broken."""
        self._changes: dict[int, PolicyChange] = {}
        self._is_unattributed = self._find_unattributed_links()

    def decide(self) -> Decision:
        observations = self._observations
        latest = observations.history.estimates[-1]
        initial_load = latest.predict_load(observations.configuration)
        self._remove_invalid_policies()
        self._undo_regressions()
        scenarios = self._build_scenarios()
        self._relieve_links(scenarios)
        if not self._changes:
            self._withdraw_policies(scenarios)

        routes = self._routes
        load = latest.predict_load(self._build_configuration())
        is_known = observations.is_known & np.isfinite(routes.capacity)
        utilisation = load / routes.capacity * is_known
        congested = np.flatnonzero(utilisation > self._settings.threshold + ROUNDING)
        congested = congested[np.argsort(-utilisation[congested], kind="stable")]
        changed = np.flatnonzero(observations.is_known & (abs(load - initial_load) >= 1))
        initial_peak = (initial_load / routes.capacity * is_known).max()
        return Decision(
            changes=tuple(self._changes.values()),
            initial_max_utilisation=float(initial_peak) if is_known.any() else None,
            max_utilisation=float(utilisation.max()) if is_known.any() else None,
            predicted_rates={routes.link_ids[link]: load.item(link) for link in changed.tolist()},
            congested_links=tuple(routes.link_ids[link] for link in congested.tolist()),
            unattributed_links=tuple(
                routes.link_ids[link] for link in congested[self._is_unattributed[congested]]
            ),
        )

    def _remove_invalid_policies(self) -> None:
        """Remove each policy that must not stay. A later move can replace the removal."""
        for pair in sorted(self._lists.keys() & self._foreign_pairs):
            self._add_change(pair, (pair,), Reason.SUPERSEDED)
        for pair in sorted({*self._find_inadmissible_pairs(self._lists), *self._find_loops()}):
            self._add_change(pair, (pair,), Reason.INVALID_PATH)

    def _find_loops(self) -> list[int]:
        """Return the pairs whose list now only adds links to the IGP's path."""
        configuration = self._observations.configuration
        changes = configuration.share_changes
        is_added = (changes > ROUNDING).sum(axis=1) > 0
        is_relieved = (changes < -ROUNDING).sum(axis=1) > 0
        pairs = configuration.steered_pairs[is_added & ~is_relieved].tolist()
        return [pair for pair in pairs if pair in self._lists]

    def _find_inadmissible_pairs(self, lists: dict[int, Segments]) -> list[int]:
        if not lists:
            return []
        from nmmcp.traffic.proposals import ListProposer

        pairs = np.array(sorted(lists), np.intp)
        proposer = ListProposer(
            self._routes,
            [self._routes.is_down],
            pairs,
            np.array([*map(self._get_sid_depth, pairs.tolist())], np.intp),
            lists,
        )
        is_broken = np.array([not lists[pair] for pair in pairs.tolist()])
        return [*pairs[proposer.find_inadmissible_lists() | is_broken].tolist()]

    def _undo_regressions(self) -> None:
        """Undo one change, since the others were judged with that one in place."""
        for nodes, record in self._observations.supervisor.records.items():
            pair = self._routes.find_pair(*nodes)
            if pair is None or record.regressed_link is None or not self._can_change(pair):
                continue
            segments = self._routes.decode_segments(pair, record.previous_segments) or (pair,)
            if not self._find_inadmissible_pairs({pair: segments}):
                self._add_change(pair, segments, Reason.REGRESSION, record.regressed_link)
                return

    def _relieve_links(self, scenarios: Scenarios) -> None:
        observations = self._observations
        rules = Rules(
            is_known=observations.is_known,
            is_fresh=observations.is_fresh,
            min_utilisation=scenarios.threshold - scenarios.margin,
            get_max_segment_count=self._get_max_segment_count,
            is_banned=self._is_banned,
            penalties=self._sum_by_link(lambda record: record.penalty),
            is_rising=observations.history.find_rising_links(observations.supervisor.change_time),
            is_unattributed=self._is_unattributed,
            max_new_policies=self._settings.max_policies - len(self._lists),
        )
        search = ReliefSearch(scenarios, dict(self._lists), rules)
        for move in search.find_moves(self._max_changes - len(self._changes)):
            link_id = self._routes.link_ids[move.link]
            if move.period:
                outage = self._outages[move.period - 1].name
                self._add_change(move.pair, move.segments, Reason.OUTAGE, link_id, outage)
            else:
                self._add_change(move.pair, move.segments, Reason.CONGESTION, link_id)

    def _find_unattributed_links(self) -> Mask:
        """Return the links with too many pairs to try, on which the likeliest had no traffic."""
        latest = self._observations.history.estimates[-1]
        is_failed = self._sum_by_link(lambda record: record.is_empty) >= _MAX_EMPTY_POLICIES
        if not (is_failed.any() and latest.deviations.any()):
            return np.zeros_like(is_failed)
        pair_counts = np.diff(self._observations.configuration.get_shares(latest.pairs).indptr)
        return np.asarray(is_failed & (pair_counts > _MAX_PAIRS_TO_TRY))

    def _sum_by_link(self, get_value: Callable[[PairRecord], float]) -> Floats:
        """Return the total over the pairs whose policy or IGP path crosses each link."""
        values = {
            pair: get_value(record)
            for nodes, record in self._observations.supervisor.records.items()
            if get_value(record) and (pair := self._routes.find_pair(*nodes)) is not None
        }
        if not values:
            return np.zeros(len(self._routes.link_ids))
        pairs = np.array([*values], np.intp)
        steering = self._observations.configuration.steering
        lists = [steering.get(pair, ()) for pair in values]
        shares = self._routes.compute_igp_shares(pairs)
        shares += abs(self._routes.compute_share_changes(pairs, lists))
        return np.asarray(np.array([*values.values()], np.float64) @ (shares > 0))

    def _withdraw_policies(self, scenarios: Scenarios) -> None:
        observations = self._observations
        supervisor = observations.supervisor
        for pair in sorted(self._lists):
            record = supervisor.records.get(self._routes.get_node_pair(pair))
            if not record or record.needless_since is None or not supervisor.is_expired(record):
                continue
            shifts = scenarios.compute_shifts(pair, (pair,))
            is_recent = scenarios.times >= record.needless_since
            is_raised = (shifts > NEGLIGIBLE_SHIFT) & is_recent[:, None]
            peak = (scenarios.utilisation + shifts)[is_raised].max(initial=0)
            is_safe = peak <= observations.withdrawal_utilisation
            if (
                is_safe
                and self._can_change(pair)
                and not is_raised[:, ~observations.is_known].any()
            ):
                scenarios.utilisation += shifts
                self._add_change(pair, (pair,), Reason.NOT_NEEDED)

    def _build_configuration(self) -> Configuration:
        """Return the configuration after the changes so far."""
        configuration = self._observations.configuration
        if not self._changes:
            return configuration
        policies = [policy for policy in configuration.policies if not policy.is_tactical]
        for pair, segments in self._lists.items():
            src, dst = self._routes.get_node_pair(pair)
            entries = self._routes.encode_segments(segments)
            policies.append(
                InstalledPolicy(name="", src=src, dst=dst, segments=entries, is_tactical=True)
            )
        return Configuration(self._routes, policies)

    def _build_scenarios(self) -> Scenarios:
        observations = self._observations
        configuration = self._build_configuration()
        outages = [Configuration(routes, configuration.policies) for routes in self._outage_routes]
        return Scenarios(
            observations.history,
            [configuration, *outages],
            self._settings.threshold,
            observations.congested_sample_count,
        )

    def _add_change(
        self,
        pair: int,
        segments: Segments,
        reason: Reason,
        link_id: str | None = None,
        outage: str | None = None,
    ) -> None:
        """Give `pair` the list `segments`, if the limit allows. `(pair,)` removes its policy."""
        src, dst = self._routes.get_node_pair(pair)
        is_full = len(self._changes) >= self._max_changes and pair not in self._changes
        if is_full or src in self._restrictions.excluded_sources:
            return
        policy = self._policies.get(pair)
        if segments == (pair,):
            action = Action.REMOVE
            del self._lists[pair]
        else:
            action = Action.MOVE if policy else Action.ADD
            self._lists[pair] = segments
        self._changes[pair] = PolicyChange(
            action=action,
            reason=reason,
            src=src,
            dst=dst,
            name=policy.name if policy else None,
            segments=self._routes.encode_segments(self._lists.get(pair, ())),
            rate=self._observations.history.estimates[-1].get_rate(pair),
            link=link_id,
            outage=outage,
        )

    def _can_change(self, pair: int) -> bool:
        nodes = self._routes.get_node_pair(pair)
        change = self._changes.get(pair)
        return not (
            pair in self._foreign_pairs
            or (change and change.reason is not Reason.INVALID_PATH)
            or nodes in self._restrictions.excluded_pairs
            or nodes[0] in self._restrictions.excluded_sources
        )

    def _get_sid_depth(self, pair: int) -> int:
        src, _ = self._routes.get_node_pair(pair)
        depths = (
            self._settings.max_segments,
            self._routes.snapshot.network.nodes[src].max_sid_depth,
            self._restrictions.max_sid_depths.get(src),
        )
        return min(depth for depth in depths if depth is not None)

    def _get_max_segment_count(self, pair: int) -> int:
        record = self._observations.supervisor.records.get(self._routes.get_node_pair(pair))
        is_unchecked = record and not record.is_checked and pair not in self._changes
        return self._get_sid_depth(pair) if self._can_change(pair) and not is_unchecked else 0

    def _is_banned(self, pair: int, segments: Segments, is_congested: bool) -> bool:
        entries = () if segments == (pair,) else self._routes.encode_segments(segments)
        return self._observations.supervisor.is_banned(
            self._routes.get_node_pair(pair), entries, is_congested
        )
