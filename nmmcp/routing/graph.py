"""A numbered network as a weighted graph: its metrics, its engine, its drains and its planes."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import compress
from math import inf
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np

from nmmcp.api.results import Path
from nmmcp.engine import KERNELS
from nmmcp.engine._compiled import Engine
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import Floats, Outcome, Query, Route
from nmmcp.errors import build_unknown_name_error
from nmmcp.forwarding.igp import IgpGraph
from nmmcp.forwarding.plane import ForwardingPlane, PlaneEdit
from nmmcp.forwarding.state import DEFAULT_PLANE, NetworkVersion, PlaneKey
from nmmcp.network.builder import check_size
from nmmcp.network.edge_table import get_attributed_nodes, get_edge_table, list_attributed_links
from nmmcp.network.editor import Edit
from nmmcp.network.metric_changes import MetricChanges
from nmmcp.network.model import HOPS, Link, Network, Node
from nmmcp.network.planes import Dataplane, FlexMetric
from nmmcp.routing.flex_metrics import FlexUsage, add_derived_metrics
from nmmcp.routing.numbering import LinkEnds, NumberedNetwork
from nmmcp.routing.settings import Settings
from nmmcp.routing.tags import LinkChange, Tags
from nmmcp.routing.weights import (
    build_metric_columns,
    build_weight_row,
    build_weight_table,
    convert_totals,
)
lazy from nmmcp.engine.reference import ReferenceEngine

_MAX_PRECOMPUTE_THREADS = 16
_MIN_VECTORIZED_LINKS = 8
_NO_NODES = np.empty(0, np.int32)


class Elements(NamedTuple):
    """The nodes and the structural links of an edit, as one version of the network has them."""

    nodes: list[Node]
    links: list[Link]

    @classmethod
    def from_edit(cls, network: Network, edit: Edit) -> Elements:
        return cls(
            [node for node_id in edit.nodes if (node := network.nodes.get(node_id))],
            [link for link_id in edit.structural_links if (link := network.links.get(link_id))],
        )


class Graph(NumberedNetwork):
    """The part of a `Snapshot` that does not depend on reserved bandwidth. Arrays are read-only."""

    def __init__(self, network: Network, settings: Settings, reported: Network | None) -> None:
        super().__init__(network)
        self.settings = settings
        self.kernel = "compiled" if settings.kernel is None else settings.kernel
        if self.kernel not in KERNELS:
            raise build_unknown_name_error("kernel", self.kernel, KERNELS)
        self.uses_reference_engine = self.kernel == "python"
        self.reported_network = reported or network
        links = list_attributed_links(network)
        nodes = get_attributed_nodes(network)
        self.flex_usage = FlexUsage.from_elements(nodes, links)
        self._derived_metrics = self.flex_usage.list_derived_metrics()
        table = get_edge_table(network)
        get_metrics = self._get_link_metrics if self._derived_metrics else attrgetter("metrics")
        columns = table.metrics if table else build_metric_columns([*map(get_metrics, links)])
        self._link_counts_by_metric = Counter(
            {name: int(np.count_nonzero(column < inf)) for name, column in columns.items()}
        )
        self.metrics = (*sorted(self._link_counts_by_metric), HOPS)
        check_size(0, 0, len(self.metrics) - 1)
        self.metric_numbers = {name: number for number, name in enumerate(self.metrics)}
        self.missing_metric_counts = self._count_missing_metrics()
        self.tags = Tags.from_links(links)
        self.drained_links = frozenset([link.id for link in links if link.drained])
        self.no_transit = frozenset(
            [number for number, node in enumerate(nodes) if node.drained or node.overload]
        )
        self._sid_count = _count_sids(nodes, links)
        self._planes: dict[PlaneKey, ForwardingPlane] = {}

        weights = build_weight_table(self.metrics, columns, self.link_slot_count)
        weights[[number for number, link in enumerate(links) if link.drained or not link.up]] = inf
        if down_nodes := [number for number, node in enumerate(nodes) if not node.up]:
            weights[np.isin(self.src, down_nodes) | np.isin(self.dst, down_nodes)] = inf
        self._set_engine(self._create_engine(weights))
        self.src, self.dst = self.engine.get_link_ends()

    def __copy__(self) -> Self:
        """Each write copies its snapshot twice, and the default protocol is slow."""
        result = object.__new__(type(self))
        result.__dict__ = self.__dict__.copy()
        return result

    def solve(self, query: Query, budget: Budget) -> Outcome:
        """Run `query` on the reference engine if it is selected and able, else on the kernel."""
        if self.uses_reference_engine and ReferenceEngine.supports(query):
            return self._get_reference_engine().solve(
                query, budget.get_remaining_seconds(), budget.stop
            )
        return self.engine.solve(query, budget.get_remaining_seconds(), budget.stop)

    def precompute(self, seconds: float) -> bool:
        """Build shortest-path trees on every core. Return whether all that fit are ready."""
        if self.engine.precompute(min(seconds, 0.002)):
            return True
        thread_count = min(os.cpu_count() or 1, _MAX_PRECOMPUTE_THREADS)
        with ThreadPoolExecutor(thread_count) as pool:
            return all(list(pool.map(self.engine.precompute, [seconds] * thread_count)))

    def list_incident_links(self, node: str) -> list[str]:
        """Return the ids of the links that start or end at `node`."""
        slots = (
            self.engine.list_incident_links(self._node_slots[node])
            if node in self._node_slots
            else []
        )
        link_ids = self.link_ids
        return [link_ids[slot] for slot in slots if self.link_numbers.get(link_ids[slot]) == slot]

    def build_route(self, links: list[int]) -> Route:
        return links, self.weights.take(links, axis=0).sum(axis=0).tolist()

    def build_path(self, src: int, route: Route, detail: bool = False) -> Path:
        """Convert `route` to the API's path, with ids in place of numbers."""
        links, totals = route
        link_ids = self.link_ids
        heads = self.link_heads
        path: Path = {
            "nodes": [self.node_ids[src], *[heads[link] for link in links]],
            "links": [link_ids[link] for link in links],
            "metrics": convert_totals(self.metrics, totals),
        }
        if detail:
            self.add_path_detail(path, links)
        return path

    def add_path_detail(self, path: Path, links: list[int]) -> None:
        """Add the fields of the option `detail`. `links` are the numbers of the path's links."""
        nodes = map(self.network.nodes.__getitem__, path["nodes"])
        if names := {node.id: node.name for node in nodes if node.name}:
            path["names"] = names
        running_totals = self.weights.take(links, axis=0).cumsum(axis=0).tolist()
        path["steps"] = [
            {
                "metrics": {**self._get_link_metrics(self.network.links[link_id]), HOPS: 1},
                "totals": convert_totals(self.metrics, step_totals),
            }
            for link_id, step_totals in zip(path["links"], running_totals, strict=True)
        ]

    def build_undrained_rows(self, link_ids: Iterable[str]) -> dict[int, list[float]]:
        """Return, by link number, the weights that these links would have if not drained."""
        links = self.network.links
        return {
            self.link_numbers[link_id]: self._build_row(replace(links[link_id], drained=False))
            for link_id in link_ids
        }

    def get_plane(self, key: PlaneKey = DEFAULT_PLANE) -> ForwardingPlane:
        if (plane := self._planes.get(key)) is None:
            tree_bytes = self.settings.get_bytes("tree_memory_mb") // 4
            plane = ForwardingPlane(key, self._build_network_version(), tree_bytes)
            plane = self._planes.setdefault(key, plane)
        return plane

    @property
    def igp(self) -> IgpGraph:
        """The graph on which the routers forward the MPLS node SIDs of algorithm 0."""
        return self.get_plane().igp

    def get_flex_metric_name(self, metric: FlexMetric, dataplane: Dataplane = "mpls") -> str:
        """Return the name that a definition's `metric` has in `metrics`, if any link has it."""
        return self.flex_usage.get_metric_name(metric, dataplane)

    @property
    def has_sids(self) -> bool:
        """If false, segment lists are encoded as if every node and link had a SID."""
        return self._sid_count > 0

    def _build_network_version(self) -> NetworkVersion:
        return NetworkVersion(
            self.reported_network,
            self.network,
            self.node_numbers,
            self.link_numbers,
            self.link_ids,
            len(self.node_ids),
            self.link_slot_count,
            self.has_sids,
        )

    def _get_link_metrics(self, link: Link) -> Mapping[str, float]:
        return add_derived_metrics(link, self._derived_metrics)

    def _count_flex_usage(self, old: Elements, new: Elements) -> FlexUsage:
        """Return `flex_usage` as it is once `new` replaces `old`."""
        if not (any(old) or any(new)):
            return self.flex_usage
        old_usage = FlexUsage.from_elements(*old)
        new_usage = FlexUsage.from_elements(*new)
        if old_usage == new_usage:
            return self.flex_usage
        return self.flex_usage.replace_usage(old_usage, new_usage)

    def _create_engine(self, weights: Floats) -> Engine:
        engine = Engine(
            len(self.node_ids),
            self.src,
            self.dst,
            weights,
            self.settings.get_bytes("tree_memory_mb"),
            self.settings.get_bytes("search_memory_mb"),
        )
        return engine.copy_without_transit([*self.no_transit]) if self.no_transit else engine

    def _set_engine(self, engine: Engine) -> None:
        self.engine = engine
        self.weights = engine.get_weight_table()
        # Empty until first use, and shared by all snapshots that have this engine.
        self._reference_engines: list[ReferenceEngine] = []

    def _get_reference_engine(self) -> ReferenceEngine:
        if not self._reference_engines:
            engine = ReferenceEngine(
                len(self.node_ids),
                self.src,
                self.dst,
                self.weights,
                self.no_transit,
                self.settings.get_bytes("tree_memory_mb"),
                self.settings.get_bytes("search_memory_mb"),
            )
            self._reference_engines.append(engine)
        return self._reference_engines[0]

    def _count_links_by_metric(self, old: Elements, new: Elements) -> Counter[str]:
        """Return how many links have each metric once `new` replaces `old`."""
        if not (old.links or new.links):
            return self._link_counts_by_metric
        counts = self._link_counts_by_metric.copy()
        counts.subtract(name for link in old.links for name in self._get_link_metrics(link))
        counts.update(name for link in new.links for name in self._get_link_metrics(link))
        return +counts

    def _apply_structural_changes(
        self, before: Graph, edit: Edit, old: Elements, new: Elements, counts: Counter[str]
    ) -> list[LinkChange]:
        """Update this new copy of `before`. `counts` is from `_count_links_by_metric`."""
        self._link_counts_by_metric = counts
        self.missing_metric_counts = self._count_missing_metrics()
        self._sid_count += _count_sids(new.nodes, new.links) - _count_sids(old.nodes, old.links)
        self.is_renumbered |= bool(edit.nodes)
        self._renumber_nodes(edit.nodes)
        appended = self._renumber_links(old.links, new.links)
        old_by_slot = {before.link_numbers[link.id]: link for link in old.links}
        new_by_slot = {self.link_numbers[link.id]: link for link in new.links}
        changes = [
            LinkChange(slot, old_by_slot.get(slot), new_by_slot.get(slot))
            for slot in old_by_slot | new_by_slot
        ]
        self.tags = self.tags.apply_changes(changes)
        self._update_drains(old, new)
        self._update_engine(before, {change.slot: change.new for change in changes}, appended)
        return changes

    def _apply_metric_changes(self, changes: MetricChanges) -> list[int]:
        """Update the weights of this new copy. Return the slots of all of `changes.links`."""
        slots = [*map(self.link_numbers.__getitem__, changes.links)]
        if not changes.columns:
            return slots
        if len(slots) < _MIN_VECTORIZED_LINKS:
            self._update_engine(self, dict(zip(slots, changes.links.values(), strict=True)), [])
            return slots
        names = [*changes.columns, *self._derived_metrics.keys() & self.metric_numbers.keys()]
        link_metrics = [*map(self._get_link_metrics, changes.links.values())]
        columns = {
            name: np.array([metrics.get(name, inf) for metrics in link_metrics], np.float64)
            for name in names
        }
        weights = build_weight_table((*names, HOPS), columns, len(slots))
        old_rows = self.weights.take(slots, axis=0)
        rows = old_rows.copy()
        for index, name in enumerate(names):
            rows[:, self.metric_numbers[name]] = weights[:, index]
        # A link that is down or drained has an infinite hop count, and keeps its row.
        is_changed = (rows != old_rows).any(axis=1) & (old_rows[:, -1] < inf)
        if changed_slots := [*compress(slots, is_changed.tolist())]:
            engine = self.engine.copy_with_changes(
                len(self.node_ids), _NO_NODES, _NO_NODES, changed_slots, rows[is_changed]
            )
            self._set_engine(engine)
        return slots

    def _update_drains(self, old: Elements, new: Elements) -> None:
        old_drained = {link.id for link in old.links if link.drained}
        if toggled_links := old_drained ^ {link.id for link in new.links if link.drained}:
            self.drained_links ^= toggled_links
        old_closed = {node.id for node in old.nodes if not node.carries_transit}
        if toggled_nodes := old_closed ^ {
            node.id for node in new.nodes if not node.carries_transit
        }:
            self.no_transit ^= {self._node_slots[node_id] for node_id in toggled_nodes}

    def _update_engine(
        self, before: Graph, links_by_slot: Mapping[int, Link | None], appended: list[LinkEnds]
    ) -> None:
        rows = {}
        for slot, link in links_by_slot.items():
            row = self._build_row(link)
            if slot >= before.link_slot_count or row != before.weights[slot].tolist():
                rows[slot] = row
        has_grown = appended or len(self.node_ids) > len(before.node_ids)
        engine = self._build_changed_engine(rows, appended) if rows or has_grown else self.engine
        if self.no_transit != before.no_transit:
            engine = engine.copy_without_transit([*self.no_transit])
        if engine is not self.engine:
            self._set_engine(engine)
        if has_grown:
            self.src, self.dst = engine.get_link_ends()
            self._extend_outgoing(appended)

    def _build_changed_engine(
        self, rows: Mapping[int, list[float]], appended: list[LinkEnds]
    ) -> Engine:
        src = dst = _NO_NODES
        if appended:
            src, dst = np.array(appended, np.int32).T.copy()
        table = np.array([*rows.values()], np.float64).reshape(-1, len(self.metrics))
        return self.engine.copy_with_changes(len(self.node_ids), src, dst, [*rows], table)

    def _update_planes(
        self, before: Graph, edit: Edit, structural_slots: list[int], all_slots: list[int]
    ) -> None:
        self._planes = {}
        if planes := [plane for plane in before._planes.copy().values() if plane.is_built]:
            structural_edit = PlaneEdit(
                self._build_network_version(),
                edit.nodes,
                edit.structural_links,
                structural_slots,
                before.list_incident_links,
                self.list_incident_links,
            )
            # Only a flexible algorithm can route on delay or te.
            whole_edit = structural_edit._replace(link_ids=edit.links, slots=all_slots)
            self._planes = {
                plane.key: plane.apply_edit(whole_edit if plane.key.algorithm else structural_edit)
                for plane in planes
            }

    def _build_row(self, link: Link | None) -> list[float]:
        if link and not link.drained and self.network.is_link_up(link):
            return build_weight_row(self.metrics, self._get_link_metrics(link))
        return [inf] * len(self.metrics)

    def _count_missing_metrics(self) -> dict[str, int]:
        """Return, for each metric that some links lack, the number of those links."""
        link_count = len(self.network.links)
        counts = self._link_counts_by_metric
        return {name: link_count - count for name, count in counts.items() if count < link_count}


def _count_sids(nodes: Iterable[Node], links: Iterable[Link]) -> int:
    sids = [link.sid for link in links]
    for node in nodes:
        sids.append(node.sid_index)
        if node.flex_algorithms:
            sids += (participation.sid_index for participation in node.flex_algorithms)
    return len(sids) - sids.count(None)
