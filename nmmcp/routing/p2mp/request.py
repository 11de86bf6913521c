"""Validates a request for a multicast tree, which is a path request with several receivers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from nmmcp.api.parameters import get_parameters
from nmmcp.engine.query import Query
from nmmcp.errors import NmmcpError, format_value
from nmmcp.network import fields
from nmmcp.network.model import HOPS
from nmmcp.routing.constraints import apply_constraints
from nmmcp.routing.request import (
    OPTIONS,
    SINGLE_PATH_OPTIONS,
    Request,
    read_node_number,
    read_request,
    reject_options,
    require_exact,
)
from nmmcp.routing.snapshot import Snapshot

MAX_RECEIVERS = get_parameters("tree")["dsts"].maximum


@dataclass(frozen=True, slots=True)
class TreeRequest:
    common: Request
    """The request for the first receiver. The others differ only in their query."""
    queries: dict[int, Query]
    """By receiver, in the order given."""

    def to_canonical_options(self, snapshot: Snapshot) -> dict[str, Any]:
        """Return the options in canonical form, for storage and comparison."""
        options = self.common.to_canonical_options(snapshot)
        del options["dst"]
        return options | {"dsts": [snapshot.node_ids[node] for node in self.queries]}


def read_tree_request(
    snapshot: Snapshot,
    options: Mapping[str, Any],
    *,
    extra_options: Collection[str] = (),
    is_stored: bool = False,
) -> TreeRequest:
    if options.get("dst") is not None:
        raise NmmcpError("a tree takes dsts, a list of receivers; leave out dst")
    extra_options = ("dsts", *extra_options)
    reject_options(options, ("flex_algorithm", "dataplane"), "a tree, which has no segment list")
    fields.reject_unknown_keys(options, OPTIONS.union(extra_options))
    reject_options(options, ("at_least", "maximize", *SINGLE_PATH_OPTIONS), "a tree")
    receivers = _read_receivers(snapshot, options)
    common = read_request(
        snapshot,
        {**options, "dst": snapshot.node_ids[receivers[0]]},
        extra_options=extra_options,
        objectives=[snapshot.metric_numbers[HOPS]],
        is_stored=is_stored,
    )
    require_exact(common, "tree")
    queries = {node: common.query._replace(dst=node) for node in receivers}
    if via := common.constraints.get("via"):
        # A receiver that is itself a waypoint needs its own list of waypoints.
        waypoints = {snapshot.node_numbers[node] for node in via}
        shared_query = None
        for node, query in queries.items():
            if node in waypoints:
                queries[node] = apply_constraints(
                    snapshot, query, common.constraints, common.application
                )
            else:
                shared_query = shared_query or apply_constraints(
                    snapshot, query, common.constraints, common.application
                )
                queries[node] = shared_query._replace(dst=node)
    return TreeRequest(common, queries)


def _read_receivers(snapshot: Snapshot, options: Mapping[str, Any]) -> list[int]:
    src = read_node_number(snapshot, "src", options.get("src"))
    receivers: dict[int, None] = {}
    for name in fields.read_collection("dsts", options.get("dsts"), MAX_RECEIVERS):
        node = read_node_number(snapshot, "dsts", name)
        if node == src:
            raise NmmcpError(
                f"dsts: {format_value(name)} is the source, so it cannot be a receiver"
            )
        if node in receivers:
            raise NmmcpError(f"dsts: the receiver {format_value(name)} is listed twice")
        receivers[node] = None
    if not receivers:
        raise NmmcpError("dsts must name at least one receiver")
    return list(receivers)
