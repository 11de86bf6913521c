"""The resources that disjoint paths must not share: links, LANs, nodes and SRLGs."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from nmmcp.engine.query import Query, Route
from nmmcp.network.model import Link
from nmmcp.routing.disjoint.query import Resource
from nmmcp.routing.snapshot import Snapshot

type Resources = frozenset[Resource]
"""Besides the kinds of `Resource`, it may hold an "arc", which is one direction of a link."""


class Footprint(NamedTuple):
    """The resources of one path. Two paths may share a node that is in the `ends` of both."""

    uses: Resources
    ends: Resources

    def find_conflicts(self, other: Footprint) -> Resources:
        return self.uses & (other.uses | other.ends) | self.ends & other.uses


def build_footprint(
    snapshot: Snapshot, link_ids: Iterable[str], by: Collection[str], via: Iterable[str] = ()
) -> Footprint:
    """`via` has the ids of the path's waypoints, which count as its ends."""
    links = [link for link in map(snapshot.network.links.get, link_ids) if link]
    uses = frozenset(list_resources(links, by))
    if "node" not in by or not links:
        return Footprint(uses, frozenset())
    ends = frozenset(("node", node) for node in (links[0].src, *via, links[-1].dst))
    return Footprint(uses - ends, ends)


def list_resources(links: Iterable[Link], by: Collection[str]) -> list[Resource]:
    """Return the resources of a path in order, with repeats. The source node is not included."""
    includes_nodes = "node" in by
    includes_srlgs = "srlg" in by
    resources: list[Resource] = []
    for link in links:
        resources.append(("link", min(link.id, link.twin or link.id)))
        if link.lan:
            resources.append(("lan", link.lan))
        if includes_nodes:
            resources.append(("node", link.dst))
        if includes_srlgs and link.srlgs:
            resources += [("srlg", srlg) for srlg in link.srlgs]
    return resources


def get_links(snapshot: Snapshot, numbers: Iterable[int]) -> list[Link]:
    return [snapshot.network.links[snapshot.link_ids[number]] for number in numbers]


def get_terminals(snapshot: Snapshot, query: Query) -> set[Resource]:
    """Return the source, the waypoints and the destination of `query`."""
    return {("node", snapshot.node_ids[node]) for node in (query.src, *query.via, query.dst)}


def exclude_resources(snapshot: Snapshot, query: Query, resources: Iterable[Resource]) -> Query:
    """Return `query` with `resources` banned, except for its own terminals."""
    links = list(query.banned_links)
    nodes = list(query.banned_nodes)
    for kind, name in set(resources) - get_terminals(snapshot, query):
        if kind == "node":
            nodes.append(snapshot.node_numbers[name])
        elif kind == "link":
            links += list_directions(snapshot, name)
        else:
            links += (snapshot.tags.lans if kind == "lan" else snapshot.tags.srlgs)[name]
    return query._replace(banned_links=links, banned_nodes=nodes)


def list_directions(snapshot: Snapshot, link_id: str) -> list[int]:
    """Return the numbers of a link and of its twin, if it has one."""
    twin = snapshot.network.links[link_id].twin
    return [snapshot.link_numbers[name] for name in (link_id, twin) if name is not None]


def list_reverse_links(snapshot: Snapshot, links: Iterable[Link]) -> list[str]:
    """Return the simplex links that run opposite to `links`, and so may share their cables."""
    return [
        reverse.id
        for link in links
        for reverse in map(
            snapshot.network.links.__getitem__, snapshot.list_incident_links(link.dst)
        )
        if (reverse.src, reverse.dst) == (link.dst, link.src)
        if reverse.twin is None and reverse.lan is None
    ]


def find_antiparallel_links(snapshot: Snapshot, routes: Sequence[Route]) -> list[int]:
    """Return the simplex links in `routes` that run opposite to a link of an earlier route."""
    return [
        number
        for index, (links, _) in enumerate(routes)
        for link_id in list_reverse_links(snapshot, get_links(snapshot, links))
        for number in [snapshot.link_numbers[link_id]]
        if any(number in later_links for later_links, _ in routes[index + 1 :])
    ]
