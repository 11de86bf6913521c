"""A request's constraints other than bounds: link filters, exclusions and waypoints."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

from nmmcp.api.options import AvoidanceOptions, ConstraintOptions
from nmmcp.api.parameters import Parameter, build_group_parameters
from nmmcp.engine.query import Filter, Query, Route
from nmmcp.errors import ErrorCode, build_unknown_name_error, format_suggestion, format_value
from nmmcp.routing.applications import Application, is_tag_matched, list_rejected_links
from nmmcp.routing.snapshot import Snapshot

type Constraints = Mapping[str, Any]
"""The non-empty constraint options of a request, in canonical form."""


_TAG_OPTIONS = ("exclude_any", "include_any", "include_all", "exclude_srlgs")
_EXCLUSIONS_BY_AVOIDANCE = {"avoid_any": "exclude_any", "avoid_srlgs": "exclude_srlgs"}
_CONSTRAINT_PARAMETERS = build_group_parameters(ConstraintOptions)
_AVOIDANCE_PARAMETERS = build_group_parameters(AvoidanceOptions)


def read_constraints(
    snapshot: Snapshot, options: Mapping[str, Any], is_stored: bool
) -> Constraints:
    constraints = _read_elements(snapshot, options, _CONSTRAINT_PARAMETERS, "exclude", is_stored)
    if via := constraints.get("via"):
        constraints["via"] = type(via)(snapshot.network.node_id("via", name) for name in via)
    return constraints


def read_avoidance_options(
    snapshot: Snapshot, options: Mapping[str, Any], is_stored: bool
) -> Constraints:
    return _read_elements(snapshot, options, _AVOIDANCE_PARAMETERS, "avoid", is_stored)


def _read_elements(
    snapshot: Snapshot,
    options: Mapping[str, Any],
    parameters: Mapping[str, Parameter],
    prefix: str,
    is_stored: bool,
) -> dict[str, Any]:
    """Read `parameters`, and resolve the options `prefix`_nodes and `prefix`_links.

    Only a stored request may name nodes and links that are not in the network.
    """
    values = {
        option: value
        for option, parameter in parameters.items()
        if options.get(option) is not None and (value := parameter.read(option, options[option]))
    }
    network = snapshot.network
    nodes_option = f"{prefix}_nodes"
    if names := values.get(nodes_option):
        ids = [
            (network.find(name) or name) if is_stored else network.node_id(nodes_option, name)
            for name in names
        ]
        values[nodes_option] = parameters[nodes_option].read(nodes_option, ids)
    links_option = f"{prefix}_links"
    for name in () if is_stored else values.get(links_option, ()):
        if name not in network.links:
            error = build_unknown_name_error("link", name, network.links, ErrorCode.UNKNOWN_LINK)
            raise error.at(links_option)
    return values


def list_link_numbers(snapshot: Snapshot, link_ids: Iterable[str]) -> list[int]:
    """Return both directions of each of `link_ids` that is in the network."""
    links = snapshot.network.links
    return [
        snapshot.link_numbers[direction]
        for link in link_ids
        if link in links
        for direction in (link, links[link].twin)
        if direction is not None
    ]


def add_unordered_waypoints(query: Query, waypoints: Iterable[int]) -> Query:
    """Return `query` with each of `waypoints` once in `via`, unless it is an end."""
    via = sorted({*waypoints} - {query.src, query.dst})
    if via and query.src == query.dst:  # That needs a loop.
        return query._replace(via=[], banned_nodes=[query.src])
    return query._replace(via=via)


def apply_constraints(
    snapshot: Snapshot,
    query: Query,
    constraints: Constraints,
    application: Application = Application.SR_POLICY,
) -> Query:
    """Return `query` with `constraints` in place of any that it had."""
    nodes = snapshot.node_numbers
    banned_nodes = [nodes[node] for node in constraints.get("exclude_nodes", ()) if node in nodes]
    banned_links = list_link_numbers(snapshot, constraints.get("exclude_links", ()))
    tags = [constraints.get(option, ()) for option in _TAG_OPTIONS]
    if any(tags) and snapshot.tags.applications:
        banned_links += list_rejected_links(snapshot, application, tags)
    # Consecutive repeats of a node are redundant. Any other repeat is a loop, so it is infeasible.
    sequence = [query.src, *(nodes[node] for node in constraints.get("via", ())), query.dst]
    terminals = [node for node, _ in groupby(sequence)]
    if len(set(terminals)) < len(terminals):
        terminals = []
        banned_nodes = [query.src]
    return Query(
        query.src,
        query.dst,
        query.metrics,
        query.limits,
        query.objectives,
        query.algorithm,
        build_link_filter(snapshot, constraints),
        terminals[1:-1],
        banned_links,
        banned_nodes,
        query.floors,
    )


def build_link_filter(snapshot: Snapshot, constraints: Constraints) -> Filter | None:
    """Where groups or SRLGs differ by application, `apply_constraints` bans links instead."""
    bandwidth = constraints.get("bandwidth", 0)
    tags = [constraints.get(option, ()) for option in _TAG_OPTIONS]
    if any(tags) and snapshot.tags.applications:
        tags = [()] * len(tags)
    if not bandwidth and not any(tags):
        return None
    kernel_filter = snapshot.tables.make_filter(bandwidth, *tags)
    return Filter(kernel_filter.admits, kernel_filter)


def build_route_if_valid(snapshot: Snapshot, query: Query, link_ids: Sequence[str]) -> Route | None:
    """Return the route over `link_ids`, if they exist and meet every constraint of `query`."""
    try:
        links = [snapshot.link_numbers[link] for link in link_ids]
    except KeyError:
        return None
    return build_numbered_route_if_valid(snapshot, query, links)


def build_numbered_route_if_valid(
    snapshot: Snapshot, query: Query, links: list[int]
) -> Route | None:
    """Like `still_holds`, for link numbers."""
    nodes = [query.src, *snapshot.dst.take(links).tolist()]
    route = snapshot.build_route(links)
    is_feasible = (
        nodes == [*snapshot.src.take(links).tolist(), query.dst]
        and len(set(nodes)) == len(nodes)
        and all(
            route[1][metric] <= limit
            for metric, limit in zip(query.metrics, query.limits, strict=True)
        )
        and query.satisfies_floors(route[1])
        and (query.filter is None or all(map(query.filter.admits, links)))
        and [node for node in nodes if node in query.via] == list(query.via)
        and set(nodes).isdisjoint(query.banned_nodes)
        and snapshot.no_transit.isdisjoint(nodes[1:-1])
        and set(links).isdisjoint(query.banned_links)
    )
    return route if is_feasible else None


def list_unused_tag_warnings(
    snapshot: Snapshot, constraints: Constraints, application: Application = Application.SR_POLICY
) -> list[str]:
    """Return a warning for each group or SRLG that has no links, which is often a misspelling."""
    warnings = []
    for option in (*_TAG_OPTIONS, *_EXCLUSIONS_BY_AVOIDANCE):
        index = _TAG_OPTIONS.index(_EXCLUSIONS_BY_AVOIDANCE.get(option, option))
        for tag in constraints.get(option, ())[:20]:
            known = snapshot.tags.srlgs if option.endswith("_srlgs") else snapshot.tags.groups
            is_matched = (
                is_tag_matched(snapshot, application, index, tag)
                if snapshot.tags.applications
                else tag in known
            )
            if not is_matched:
                hint = format_suggestion(tag, map(str, known)) if isinstance(tag, str) else ""
                warnings.append(f"{option}: no link is in {format_value(tag)}{hint}")
    return warnings
