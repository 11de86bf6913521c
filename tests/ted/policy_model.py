"""A brute-force model of policies, built from a native document and what `reservations` lists."""

from functools import cache
from itertools import combinations
from math import inf

import oracle
from msgspec.structs import astuple


class Model:
    """One version. `loads` has the undelegated LSPs, as (links, bandwidth, group)."""

    def __init__(self, document, entries, loads):
        self.document, self.loads = document, dict(loads)
        self.links = {link["id"]: link for link in document["links"]}
        self.entries = {entry["name"]: entry for entry in entries}
        self.distances = cache(self._compute_distances)
        down = {node["id"] for node in document["nodes"] if node.get("up") is False}
        working = (link for link in document["links"] if link.get("up", True))
        self._igp = [link for link in working if not {link["src"], link["dst"]} & down]

    def copy_without(self, name):
        entries = [entry for entry in self.entries.values() if entry["name"] != name]
        return Model(self.document, entries, self.loads)

    def get_paths(self, name):
        entry = self.entries[name]
        return [path["links"] for path in (entry["path"], entry.get("standby")) if path]

    def get_load(self, link, without=()):
        rates = [rate for links, rate, _ in map(astuple, self.loads.values()) if link in links]
        for name, entry in self.entries.items():
            if name not in without:
                rates += [entry["bandwidth"] for path in self.get_paths(name) if link in path]
        return sum(rates)

    def list_feasible_paths(self, request, without=None):
        """The paths that meet a request. Bandwidth counts unless `without` is None."""
        links = self.document["links"]
        if without is not None and request.get("bandwidth"):
            links = [link | {"load": self.get_load(link["id"], without)} for link in links]
        else:
            request = request | {"bandwidth": 0}
        paths = oracle.list_feasible_paths(self.document | {"links": links}, request)
        depth = request.get("max_sid_depth")
        return [
            oracle.get_link_ids(path)
            for path in paths
            if not depth or self._count_sids(path) <= depth
        ]

    def get_cost(self, request, path):
        return oracle.compute_total(
            [self.links[link] for link in path], request.get("minimize", "igp")
        )

    def check_disjoint(self, one, other, by):
        def get_resources(path):
            links = [self.links[link] for link in path]
            cables = {frozenset([link["id"], link["twin"]]) for link in links}
            risks = {srlg for link in links for srlg in link.get("srlgs", ()) if "srlg" in by}
            inner = {link["dst"] for link in links[:-1]}
            return cables | risks, inner, inner | {links[0]["src"], links[-1]["dst"]}

        (first_risks, first_inner, first_nodes), (second_risks, second_inner, second_nodes) = (
            get_resources(one),
            get_resources(other),
        )
        shares_node = first_inner & second_nodes or second_inner & first_nodes
        return not first_risks & second_risks and not ("node" in by and shares_node)

    def can_be_disjoint(self, choices, by, taken):
        """Whether a path can be picked from each of `choices`, disjoint from those in `taken`."""
        return not choices or any(
            all(self.check_disjoint(path, other, by) for other in taken)
            and self.can_be_disjoint(choices[1:], by, [*taken, path])
            for path in choices[0]
        )

    def list_members(self, group):
        """Return the members of `group` that have a path."""
        return [
            name
            for name, entry in self.entries.items()
            if group and entry.get("group") == group and entry["path"]
        ]

    def list_undelegated_paths(self, group):
        return [
            links for links, _, own in map(astuple, self.loads.values()) if group and own == group
        ]

    def can_fit(self, request, paths, victims=()):
        """Return whether `paths` disjoint paths fit while the rest of its group stays."""
        group = request.get("group")
        taken = [
            *self.list_undelegated_paths(group),
            *(self.get_paths(name)[0] for name in self.list_members(group)),
        ]
        by = request.get("by") or request.get("standby") or ()
        return self.can_be_disjoint([self.list_feasible_paths(request, victims)] * paths, by, taken)

    def can_fit_with_moves(self, request, victims=()):
        """With the rest of its group anywhere, except that a degraded member stays."""
        members = self.list_members(request.get("group"))
        movable = [name for name in members if self.entries[name]["state"] == "up"]
        if not movable:
            return False
        fixed_paths = [self.get_paths(name)[0] for name in members if name not in movable]
        requests = [request, *(self.entries[name]["request"] for name in movable)]
        choices = [self.list_feasible_paths(member, [*movable, *victims]) for member in requests]
        taken = [*self.list_undelegated_paths(request["group"]), *fixed_paths]
        return self.can_be_disjoint(choices, request["by"], taken)

    def get_hold_priority(self, name):
        return self.entries[name]["request"].get("hold_priority", self.entries[name]["priority"])

    def list_preemptable(self, request, priority):
        """Return the policies that `request` may pre-empt."""
        own = self.list_members(request.get("group"))
        up = [
            name
            for name, entry in self.entries.items()
            if entry["path"] and entry["bandwidth"] and name not in own
        ]
        return [
            name
            for name in up
            if request.get("preempt") and self.get_hold_priority(name) > priority
        ]

    def find_least_preemption(self, request, priority, paths):
        """The best holding priority among the victims, negated; their number; their bandwidth."""
        names = self.list_preemptable(request, priority)
        for level in sorted(map(self.get_hold_priority, names), reverse=True):
            worse = [name for name in names if self.get_hold_priority(name) >= level]
            for size in range(1, len(worse) + 1) if self.can_fit(request, paths, worse) else ():
                sets = (
                    subset
                    for subset in combinations(worse, size)
                    if self.can_fit(request, paths, subset)
                )
                if cost := min(map(self.get_preemption_cost, sets), default=None):
                    return cost
        return None

    def get_preemption_cost(self, victims):
        rates = [self.entries[name]["bandwidth"] for name in victims]
        return -min(map(self.get_hold_priority, victims)), len(rates), sum(rates)

    def list_branch_links(self, path):
        """The links that a path's segment list sends packets over."""
        node, links = path["nodes"][0], set()
        for segment in path["segments"]:
            links |= (
                {segment["link"]}
                if "link" in segment
                else self._list_ecmp_links(node, segment["node"])
            )
            node = segment.get("node") or self.links[segment["link"]]["dst"]
        return links

    def _compute_distances(self, end):
        distances = {end: 0}
        for _ in self.document["nodes"]:
            for link in self._igp:
                through = link["metrics"]["igp"] + distances.get(link["dst"], inf)
                distances[link["src"]] = min(through, distances.get(link["src"], inf))
        return distances

    def _list_ecmp_links(self, node, end):
        distances, links = self.distances(end), set()
        for link in self._igp if node != end else ():
            if (
                link["src"] == node
                and link["metrics"]["igp"] + distances.get(link["dst"], inf) == distances[node]
            ):
                links |= {link["id"]} | self._list_ecmp_links(link["dst"], end)
        return links

    def _count_sids(self, path):
        """The fewest SIDs that follow a path and nothing else."""
        ends = range(2, len(path) + 1)
        spans = (
            index
            for index in ends
            if self._list_ecmp_links(path[0]["src"], path[index - 1]["dst"])
            == {*oracle.get_link_ids(path[:index])}
        )
        return 1 + self._count_sids(path[max(spans, default=1) :]) if path else 0
