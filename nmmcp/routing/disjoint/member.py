"""One of the requests whose paths must be disjoint."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from nmmcp.routing.disjoint.resources import (
    Footprint,
    Resources,
    build_footprint,
    exclude_resources,
    get_terminals,
)
from nmmcp.routing.request import Request
from nmmcp.routing.snapshot import Snapshot

type LinkIds = tuple[str, ...]


class Member(NamedTuple):
    snapshot: Snapshot
    """The members' snapshots may differ in their reserved bandwidth."""
    request: Request
    refused: Collection[LinkIds] = ()
    """Paths that must not be returned for this member."""
    avoided: Resources = frozenset()

    def build_footprint(self, links: LinkIds, by: Collection[str]) -> Footprint:
        if not links and "node" in by:  # The source is the destination.
            return Footprint(frozenset(), self.get_terminals())
        via = [self.snapshot.node_ids[node] for node in self.request.query.via]
        return build_footprint(self.snapshot, links, by, via)

    def get_terminals(self) -> Resources:
        return frozenset(get_terminals(self.snapshot, self.request.query))

    def copy_avoiding(self, others: Iterable[Footprint]) -> Member:
        """Return a copy that avoids `others`. It has no path if they transit a terminal of its."""
        terminals = self.get_terminals()
        resources = (other.uses | (other.ends - terminals) for other in others)
        return self._replace(avoided=self.avoided.union(*resources))

    def compute_cost(self, links: LinkIds) -> float:
        """Return the path's total weight in the request's first metric."""
        snapshot = self.snapshot
        metric = self.request.query.metrics[0]
        return sum(snapshot.weights.item(snapshot.link_numbers[link], metric) for link in links)

    def build_request(self, also_avoided: Resources = frozenset()) -> Request:
        """Return `request` with the resources in `avoided` and `also_avoided` banned."""
        if not (self.avoided or also_avoided):
            return self.request
        snapshot = self.snapshot
        avoided = self.avoided | also_avoided
        arcs = {(kind, name) for kind, name in avoided if kind == "arc"}
        query = exclude_resources(snapshot, self.request.query, avoided - arcs)
        links = {*query.banned_links, *(snapshot.link_numbers[link] for _, link in arcs)}
        nodes = {snapshot.node_numbers[node] for _, node in avoided & self.get_terminals()}
        nodes.update(query.banned_nodes)
        query = query._replace(banned_links=sorted(links), banned_nodes=sorted(nodes))
        return replace(self.request, query=query)


def find_representatives(members: Sequence[Member]) -> list[int]:
    """Return, for each member, the index of the first member that is interchangeable with it."""
    if len(members) == 1:
        return [0]
    keys = [
        (
            id(member.snapshot),
            replace(member.request, query=member.request.query._replace(filter=None)),
            member.refused,
            member.avoided,
        )
        for member in members
    ]
    return [*map(keys.index, keys)]
