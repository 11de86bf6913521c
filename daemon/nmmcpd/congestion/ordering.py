"""Orders a decision's changes so that no intermediate state overloads a link."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from nmmcp.api.plans import PolicySegment
from nmmcp.engine.query import Floats
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.planning.transitions import order_changes
from nmmcp.planning.unicast.problem import UnicastProblem
from nmmcp.planning.unicast.traffic import IgpRouting, Policies, TrafficModel
from nmmcp.traffic.decisions import Action, Decision, PolicyChange
from nmmcpd.congestion.protocol import Proposal, RoundRequest

_MAX_CONGESTED_LINKS = 20


def build_proposal(
    network: Network, request: RoundRequest, decision: Decision, link_rates: Mapping[str, float]
) -> Proposal:
    """Changes that have no safe step are dropped. `link_rates` are the latest measured bit/s."""
    proposal = Proposal(
        changes=decision.changes,
        steps=(decision.changes,) if decision.changes else (),
        initial_max_utilisation=decision.initial_max_utilisation,
        max_utilisation=decision.max_utilisation,
        predicted_utilisations=_compute_utilisations(network, decision.predicted_rates),
        congested_links=decision.congested_links[:_MAX_CONGESTED_LINKS],
        unattributed_links=decision.unattributed_links[:_MAX_CONGESTED_LINKS],
    )
    if len(decision.changes) < 2 or not request.needs_steps:
        return proposal
    changes = decision.changes
    demands = [
        Demand(str(index), change.src, change.dst, change.rate)
        for index, change in enumerate(changes)
        if change.src in network.nodes and change.dst in network.nodes
    ]
    traffic = TrafficModel(UnicastProblem(network, demands, divide_lans=False))
    installed = {policy.name: policy.segments for policy in request.tactical_policies}
    old = _decode_lists(traffic, (installed.get(change.name or "", ()) for change in changes))
    new = _decode_lists(traffic, (change.segments for change in changes))
    # Only the changed pairs are demands. The rest of each link's traffic is its background load.
    final_rates = {**link_rates, **decision.predicted_rates}
    link_ids = traffic.problem.link_ids
    final_loads = np.array([final_rates.get(link_id, 0.0) for link_id in link_ids])
    background_loads = np.maximum(final_loads - _compute_loads(traffic, new), 0)
    traffic.problem.background_load = background_loads
    transition = order_changes(traffic, old, new)

    def get_change(demand: int) -> PolicyChange:
        return changes[int(traffic.demands[demand].id)]

    steps = [
        [
            get_change(move.demand) if move.segments else _copy_as_removal(get_change(move.demand))
            for move in step
        ]
        for step in transition.steps
    ]
    blocked = [*map(get_change, transition.blocked)]
    # The other changes move no traffic: the pair has none, or the old list is already broken.
    neutral = [
        change
        for change in changes
        if change not in blocked and not any(change in step for step in steps)
    ]
    steps = [[*neutral, *steps[0]], *steps[1:]] if steps else [neutral]
    proposal = replace(proposal, steps=tuple(tuple(step) for step in steps if step))
    if not blocked:
        return proposal
    kept = {key: value for key, value in new.items() if key not in transition.blocked}
    kept |= {key: old[key] for key in transition.blocked if key in old}
    loads = background_loads + _compute_loads(traffic, kept)
    rates = {
        link_id: load
        for link_id, load in zip(link_ids, loads.tolist(), strict=True)
        if link_id in final_rates
    }
    utilisations = _compute_utilisations(network, rates)
    congested = [link for link, value in utilisations.items() if value > request.settings.threshold]
    congested.sort(key=utilisations.__getitem__, reverse=True)
    return replace(
        proposal,
        changes=tuple(change for change in changes if change not in blocked),
        max_utilisation=max(utilisations.values(), default=None),
        predicted_utilisations={
            link_id: utilisations[link_id] for link_id in proposal.predicted_utilisations
        },
        congested_links=tuple(congested[:_MAX_CONGESTED_LINKS]),
    )


def _copy_as_removal(change: PolicyChange) -> PolicyChange:
    return replace(change, action=Action.REMOVE, segments=())


def _decode_lists(traffic: TrafficModel, lists: Iterable[Sequence[PolicySegment]]) -> Policies:
    return traffic.decode_policies(
        (
            {"demand": str(index), "segments": list(segments)}
            for index, segments in enumerate(lists)
            if segments
        ),
        strict=False,
    )


def _compute_loads(traffic: TrafficModel, policies: Policies) -> Floats:
    routing = IgpRouting(traffic, policies, np.ones(len(traffic.demands), bool))
    return routing.compute_load(traffic.bandwidth)


def _compute_utilisations(network: Network, rates: Mapping[str, float]) -> dict[str, float]:
    links = filter(None, map(network.links.get, rates))
    return {link.id: rates[link.id] / link.capacity for link in links if link.capacity}
