"""Soft exclusions: the nodes, links and SRLGs that a path uses only if it must.

Each counts once. An admin group stands for its links, so a path that needs one of them still
avoids the others.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from nmmcp.api.options import AvoidanceOptions
from nmmcp.engine.query import Query
from nmmcp.network.planes import Srlg
from nmmcp.routing.applications import Application, list_tagged_links
from nmmcp.routing.constraints import list_link_numbers
from nmmcp.routing.snapshot import Snapshot

AVOIDANCE_OPTIONS = tuple(AvoidanceOptions.__annotations__)


class Avoidance(NamedTuple):
    """The avoided elements of one snapshot, by number."""

    nodes: frozenset[int]
    links: frozenset[int]
    links_by_srlg: Mapping[Srlg, frozenset[int]]

    @classmethod
    def from_options(
        cls, snapshot: Snapshot, options: Mapping[str, Any], application: Application
    ) -> Avoidance:
        """`options` are canonical. Elements that have left the network are skipped."""
        numbers = snapshot.node_numbers
        links = set(list_link_numbers(snapshot, options.get("avoid_links", ())))
        for group in options.get("avoid_any", ()):
            links.update(list_tagged_links(snapshot, application, "groups", group))
        return cls(
            frozenset(numbers[node] for node in options.get("avoid_nodes", ()) if node in numbers),
            frozenset(links),
            {
                srlg: frozenset(list_tagged_links(snapshot, application, "srlgs", srlg))
                for srlg in options.get("avoid_srlgs", ())
            },
        )

    @property
    def element_count(self) -> int:
        return len(self.nodes) + len(self.links) + len(self.links_by_srlg)

    def select_used(self, snapshot: Snapshot, src: int, links: Collection[int]) -> Avoidance:
        """Return the elements that traffic from `src` over `links` uses."""
        return Avoidance(
            self.nodes.intersection([src, *map(snapshot.dst.item, links)]),
            self.links.intersection(links),
            {
                srlg: members
                for srlg, members in self.links_by_srlg.items()
                if not members.isdisjoint(links)
            },
        )

    def exclude_from(self, query: Query, allowed: Avoidance | None = None) -> Query:
        """Return `query` with the elements banned, except its terminals and those of `allowed`."""
        allowed = allowed or Avoidance(frozenset(), frozenset(), {})
        nodes = self.nodes.difference(allowed.nodes, (query.src, *query.via, query.dst))
        srlgs = self.links_by_srlg.keys() - allowed.links_by_srlg.keys()
        links = (self.links - allowed.links).union(*map(self.links_by_srlg.__getitem__, srlgs))
        return query._replace(
            banned_nodes=[*query.banned_nodes, *nodes], banned_links=[*query.banned_links, *links]
        )
