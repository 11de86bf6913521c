"""Compares link loads and violated bounds before and after a change to the network or traffic."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from nmmcp.api.studies import CapacityDoubling, LinkChange, Situation, WhatIf
from nmmcp.engine.query import Floats
from nmmcp.errors import NmmcpError, build_unknown_name_error
from nmmcp.forwarding.reported import attach_reported_network, get_reported_network
from nmmcp.network.changes import ChangeApplier
from nmmcp.network.demands import Demands, coerce_demands, coerce_network
from nmmcp.network.editor import Editor
from nmmcp.network.model import Network
from nmmcp.network.node_keys import accept_node_keys
from nmmcp.network.overrides import Overrides, apply_overrides
from nmmcp.planning.failures.study import FailureStudy
from nmmcp.planning.outages import list_single_failures
from nmmcp.planning.periods import list_period_warnings, select_study_inputs
from nmmcp.planning.policy_traffic import PolicyTraffic, is_path_up, list_changed_policies
from nmmcp.planning.routes import Routes, read_steering
from nmmcp.planning.run import format_warning
from nmmcp.planning.scaling import read_scale
from nmmcp.planning.subjects import StateSubject
from nmmcp.planning.unicast.traffic import TrafficModel
from nmmcp.policies.listing import describe_policy
from nmmcp.ted.outcome import summarize_outcome
from nmmcp.ted.simulation import simulate_update

_MAX_UPGRADES = 5


@accept_node_keys
def what_if(
    network: Network,
    demands: Demands,
    routes: Routes | None = None,
    *,
    changes: Sequence[Mapping[str, Any]] = (),
    failed_srlgs: Iterable[str | int] = (),
    scale: float = 1,
    cost_metric: str | None = None,
) -> WhatIf:
    """Apply `changes` (as `update` takes them), fail `failed_srlgs`, and scale the traffic.

    The IGP carries each demand for which `routes` has no LSP or policy.
    """
    scale = read_scale(scale)
    inputs = select_study_inputs(coerce_network(network), coerce_demands(demands), routes)
    network = inputs.network
    lsps, policies = read_steering(inputs.routes)
    study = FailureStudy(network, inputs.demands, lsps, policies, cost_metric, rest_on_igp=True)
    before = study.intact
    old_reported = get_reported_network(network)
    edited, overrides = _apply_changes(network, network, changes)
    reported = (
        edited if old_reported is network else _apply_changes(old_reported, network, changes)[0]
    )
    failed_links = {
        link_id
        for link_id in network.links
        if old_reported.get_up_link(link_id) and not reported.get_up_link(link_id)
    }
    changed = apply_overrides(edited, overrides)
    failed_links.update(_list_srlg_links(changed, failed_srlgs))

    # Start with the failed elements up, so that their traffic is rerouted as after any failure.
    restored = attach_reported_network(
        apply_overrides(_restore_failed_elements(network, edited, failed_links), overrides),
        _restore_failed_elements(old_reported, reported, failed_links),
    )
    # Only LSPs move differently at another scale. Other loads are linear in it.
    load_scale = 1 if lsps else scale
    changed_study = study
    if not _is_same_network(restored, network):
        changed_study = replace(study, network=restored, validates_routes=False)
    scaled = changed_study.copy_scaled(scale if lsps else 1).intact
    _check_igp_weights(before.traffic, scaled.traffic)
    link_ids = scaled.traffic.problem.link_ids
    is_down = np.array(
        [link_id in failed_links or not reported.get_up_link(link_id) for link_id in link_ids], bool
    )
    after = scaled.simulate(is_down, applies_drains=True)
    load = after.load * load_scale
    violates_bounds = np.where(
        after.affected_bandwidth > 0, after.violates_bounds, scaled.violates_bounds
    )
    return {
        "before": _describe_situation(
            before.traffic, before.load, before.get_demand_ids(before.violates_bounds), []
        ),
        "after": _describe_situation(
            scaled.traffic,
            load,
            scaled.get_demand_ids(violates_bounds),
            scaled.get_demand_ids(~after.is_reachable),
        ),
        "unplaced": scaled.get_demand_ids(after.unplaced & after.is_reachable),
        "links": _describe_links(
            network,
            _map_loads(before.traffic, before.load),
            changed,
            _map_loads(scaled.traffic, load),
        ),
        "upgrades": _suggest_upgrades(scaled.traffic, load),
        "warnings": [
            *inputs.warnings,
            *before.list_warnings(),
            *_list_weight_warnings(before.traffic, scaled.traffic),
        ],
    }


def predict_state_changes(
    subject: StateSubject,
    *,
    changes: Sequence[Mapping[str, Any]] = (),
    failed_srlgs: Collection[str | int] = (),
    scale: float = 1,
    cost_metric: str | None = None,
) -> WhatIf:
    """Like `what_if`, for a daemon's state. The daemon's own code reroutes its policies.

    `scale` multiplies the loads after that, since more traffic resizes no reservation.
    """
    scale = read_scale(scale)
    old_state = subject.state
    if failed_srlgs:
        changed = simulate_update(old_state, changes, subject.margin).snapshot.network
        failed_links = _list_srlg_links(changed, failed_srlgs)
        changes = [
            *changes,
            *({"op": "set_link", "id": link, "up": False} for link in failed_links),
        ]
    new_state = simulate_update(old_state, changes, subject.margin) if changes else old_state
    old_traffic = subject.get_traffic(cost_metric)
    new_traffic = PolicyTraffic(new_state, cost_metric) if changes else old_traffic
    _check_igp_weights(old_traffic.model, new_traffic.model)
    before = old_traffic.intact
    after = new_traffic.intact
    load = after.load * scale
    changed_names = list_changed_policies(old_state, new_state)
    broken_lsps = (
        name
        for name, lsp in new_state.loads.items()
        if is_path_up(old_state, lsp.links) and not is_path_up(new_state, lsp.links)
    )
    return {
        "before": _describe_situation(
            old_traffic.model,
            before.load,
            before.out_of_bounds,
            old_traffic.get_demand_ids(before.is_disconnected),
        ),
        "after": _describe_situation(
            new_traffic.model,
            load,
            after.out_of_bounds,
            new_traffic.get_demand_ids(after.is_disconnected),
        ),
        "unplaced": new_traffic.get_demand_ids(after.is_unplaced),
        "links": _describe_links(
            old_traffic.network,
            _map_loads(old_traffic.model, before.load),
            new_traffic.network,
            _map_loads(new_traffic.model, load),
        ),
        "upgrades": _suggest_upgrades(new_traffic.model, load),
        "outcome": summarize_outcome(old_state.policies, new_state.policies, changed_names),
        "policies": [
            describe_policy(new_state.snapshot, policy)
            for policy in filter(None, map(new_state.policies.get, changed_names))
        ],
        "warnings": [
            *list_period_warnings(old_traffic.model.demands),
            *old_traffic.model.list_warnings(),
            *_list_weight_warnings(old_traffic.model, new_traffic.model),
            *format_warning("broken LSPs that their routers control are left out", broken_lsps),
        ],
    }


def _check_igp_weights(before: TrafficModel, after: TrafficModel) -> None:
    if after.igp.has_metric and not before.igp.has_metric and after.igp.unweighted_links:
        raise NmmcpError(
            "the changes give igp to some links of a network that has none, which would replace "
            "every link's weight; give igp to all links, or change the cost metric instead"
        )


def _list_weight_warnings(before: TrafficModel, after: TrafficModel) -> list[str]:
    """Return a warning about the links that the changes leave without an igp metric."""
    known_links = set(before.igp.unweighted_links)
    return format_warning(
        f"changed links without igp get the network's highest, {after.igp.default_cost:.10g}",
        (link_id for link_id in after.igp.unweighted_links if link_id not in known_links),
    )


def _list_srlg_links(network: Network, srlgs: Iterable[str | int]) -> list[str]:
    links_by_srlg = {
        str(failure.id): failure.links for failure in list_single_failures(network, ["srlg"])
    }
    link_ids: list[str] = []
    for srlg in map(str, srlgs):
        if srlg not in links_by_srlg:
            raise build_unknown_name_error("SRLG", srlg, links_by_srlg)
        link_ids += links_by_srlg[srlg]
    return link_ids


def _apply_changes(
    network: Network, effective_network: Network, changes: Sequence[Mapping[str, Any]]
) -> tuple[Network, Overrides]:
    """Return `network` after the unpinned `changes`, and the overrides that the others make."""

    def list_incident_links(node: str) -> list[str]:
        return [link.id for link in network.links.values() if node in (link.src, link.dst)]

    editor = Editor(network, list_incident_links)
    applied = ChangeApplier(editor, {}, effective_network)
    applied.apply(changes)
    return editor.finish().network, applied.overrides.freeze()


def _restore_failed_elements(before: Network, after: Network, failed_links: set[str]) -> Network:
    """Return `after` with `failed_links` and the nodes that failed or were removed up again."""
    nodes = {
        node_id: replace(node, up=True)
        for node_id, node in after.nodes.items()
        if not node.up and node_id in before.nodes and before.nodes[node_id].up
    }
    removed_links = {
        link_id: link for link_id, link in before.links.items() if link_id in failed_links
    }
    links = {
        link_id: replace(link, up=True) if link_id in failed_links else link
        for link_id, link in after.links.items()
    }
    return Network({**before.nodes, **after.nodes, **nodes}, removed_links | links)


def _is_same_network(first: Network, second: Network) -> bool:
    """Return whether the nodes and links are equal, both with and without overrides."""
    pairs = (first, second), (get_reported_network(first), get_reported_network(second))
    return all(left.nodes == right.nodes and left.links == right.links for left, right in pairs)


def _map_loads(traffic: TrafficModel, load: Floats) -> dict[str, float]:
    return dict(zip(traffic.problem.link_ids, load.tolist(), strict=True))


def _describe_links(
    before: Network,
    loads_before: Mapping[str, float],
    after: Network,
    loads_after: Mapping[str, float],
) -> list[LinkChange]:
    return [
        {
            "id": link.id,
            "src": link.src,
            "dst": link.dst,
            "capacity_before": before.links.get(link.id, link).capacity,
            "capacity": link.capacity,
            "before": loads_before.get(link.id, 0),
            "after": loads_after.get(link.id, 0),
        }
        for link in {**before.links, **after.links}.values()
    ]


def _describe_situation(
    traffic: TrafficModel, load: Floats, out_of_bounds: list[str], disconnected: list[str]
) -> Situation:
    utilisation = traffic.compute_utilisation(load)
    peak = float(utilisation.max(initial=0))
    return {
        "max_utilisation": peak,
        "busiest": traffic.problem.link_ids[int(utilisation.argmax())] if peak else None,
        "growth": 1 / peak if peak else None,
        "out_of_bounds": out_of_bounds,
        "disconnected": [*dict.fromkeys([*traffic.unrouted, *disconnected])],
    }


def _suggest_upgrades(traffic: TrafficModel, load: Floats) -> list[CapacityDoubling]:
    """Repeatedly double the most utilised link's capacity, with the routing fixed."""
    snapshot = traffic.problem.snapshot
    utilisation = traffic.compute_utilisation(load)
    capacity = traffic.capacity.copy()
    upgrades: list[CapacityDoubling] = []
    while len(upgrades) < _MAX_UPGRADES and utilisation.any():
        link = snapshot.network.links[snapshot.link_ids[busiest := int(utilisation.argmax())]]
        upgraded_links = [busiest, snapshot.link_numbers.get(link.twin or "", busiest)]
        upgraded_links += snapshot.tags.lans[link.lan] if link.lan else ()
        utilisation[upgraded_links] /= 2
        capacity[upgraded_links] *= 2
        new_capacity = float(capacity[busiest]) if capacity[busiest] < inf else None
        upgrades.append(
            {"link": link.id, "capacity": new_capacity, "growth": 1 / float(utilisation.max())}
        )
    return upgrades
