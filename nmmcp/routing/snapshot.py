"""One version of a network: its graph, its reserved bandwidth and the kernel's tables."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy

import numpy as np

from nmmcp.engine._compiled import Engine, FastPath, Tables
from nmmcp.engine.query import Floats
from nmmcp.engine.versioned_array import VersionedArray
from nmmcp.network.edge_table import get_edge_table, list_attributed_links
from nmmcp.network.editor import Edit
from nmmcp.network.garbage_collection import pause_garbage_collector
from nmmcp.network.model import Link, Network
from nmmcp.routing.directory import build_directory, update_directory
from nmmcp.routing.graph import Elements, Graph
from nmmcp.routing.lans import compute_lan_bandwidths, get_capacity
from nmmcp.routing.search_planes import DEFAULT_SELECTION, PlaneSelection, SearchPlanes
from nmmcp.routing.settings import Settings
from nmmcp.routing.tags import LinkChange

__all__ = ["Settings", "Snapshot"]

# The kernel holds the GIL while it reads links, so other threads can run only between batches.
_TABLE_BATCH_SIZE = 2048


class Snapshot(Graph):
    """Immutable, so any number of threads may route on it.

    The cost of an edit is proportional to its size, except that a new slot copies a few numbers
    per node.

    By link number, `capacity` is the maximum bandwidth, and `reserved` is the part of it that is
    unavailable. On a LAN, both account for the shared interfaces. `carried` is a link's own load.
    """

    @pause_garbage_collector()
    def __init__(
        self,
        network: Network,
        settings: Settings,
        version: int = 1,
        reported: Network | None = None,
    ) -> None:
        """`reported` is `network` without its overrides, which is what the routers' IGP sees."""
        super().__init__(network, settings, reported)
        self.version = version
        links = list_attributed_links(network)
        lan_link_ids = [link.id for link in links if link.lan]
        self.lan_link_count = len(lan_link_ids)
        # `tables` is the kernel's copy of the ids, bandwidths and tags.
        if table := get_edge_table(network):
            self.tables = Tables.create_untagged(self.node_ids, self.link_ids, table.is_duplex)
            capacity = table.capacity.copy()
        else:
            self.tables = _build_tables(self.node_ids, self.link_ids, links)
            capacity = np.array([*map(get_capacity, links)], np.float64)
        limited_slots = np.flatnonzero(np.isfinite(capacity)).tolist()
        self.limited_link_count = len(limited_slots)
        zeros = VersionedArray(np.zeros(len(capacity)))
        self._set_bandwidths(VersionedArray(capacity), zeros, zeros, limited_slots, lan_link_ids)
        self.directory = build_directory(self)
        self.search_planes = SearchPlanes(self.directory)
        self.fast_path = self._build_fast_path()

    def __copy__(self) -> Snapshot:
        """Every write makes several copies, and the generic protocol is five times slower."""
        after = object.__new__(Snapshot)
        after.__dict__ = self.__dict__.copy()
        return after

    def copy_with_version(self, version: int) -> Snapshot:
        after = copy(self)
        after.version = version
        after.fast_path = after._build_fast_path()
        return after

    def copy_with_reserved_bandwidth(self, reserved: Mapping[str, float]) -> Snapshot:
        """Return a copy in which each link id in `reserved` has the given load."""
        after = copy(self)
        rows = {
            number: bandwidth
            for link_id, bandwidth in reserved.items()
            if (number := self.link_numbers.get(link_id)) is not None
        }
        carried = self._carried.copy_with_rows(rows)
        after._set_bandwidths(
            self._capacity, carried, self._reserved, [*rows], self.expand_to_lans(reserved)
        )
        after.fast_path = after._build_fast_path()
        return after

    def copy_with_engine(self, engine: Engine, missing_metric_counts: dict[str, int]) -> Snapshot:
        """Return a copy that has the weights of `engine`. It must not be edited."""
        after = copy(self)
        after._set_engine(engine)
        after.missing_metric_counts = missing_metric_counts
        after.directory = self.directory.copy_with_changes(
            engine, missing_metric_counts, {}, {}, {}
        )
        after.search_planes = SearchPlanes(after.directory, is_transient=True)
        after.fast_path = after._build_fast_path()
        return after

    def copy_with_extra_metric(self, link_weights: Floats) -> Snapshot:
        """Return a copy, for searches only, in which metric `len(metrics)` has `link_weights`."""
        hops = self.weights[:, -1]  # It stays the last column, and is infinite on unusable links.
        column = np.where(hops < np.inf, link_weights, np.inf)
        after = copy(self)
        after._set_engine(self._create_engine(np.column_stack([self.weights, column, hops])))
        after.search_planes = SearchPlanes(self.directory, is_transient=True)
        return after

    def apply_edit(self, edit: Edit) -> Snapshot:
        """Return the snapshot of `edit.network`. It inherits the trees unless it is rebuilt."""
        old = Elements.from_edit(self.network, edit)
        new = Elements.from_edit(edit.network, edit)
        link_counts = self._count_links_by_metric(old, new)
        flex_usage = self._count_flex_usage(old, new)
        if (
            self._needs_compaction()
            or link_counts.keys() != self._link_counts_by_metric.keys()
            or flex_usage.list_derived_metrics() != self._derived_metrics
        ):
            loads = {link_id: self.loads.item(slot) for link_id, slot in self.link_numbers.items()}
            return Snapshot(
                edit.network, self.settings, self.version, edit.reported
            ).copy_with_reserved_bandwidth(loads)

        after = copy(self)
        after.flex_usage = flex_usage
        after.network = edit.network
        after.reported_network = edit.reported or edit.network
        structural_slots: list[int] = []
        if edit.nodes or edit.structural_links:
            changes = after._apply_structural_changes(self, edit, old, new, link_counts)
            structural_slots = [change.slot for change in changes]
            after.tables = self.tables.copy_with_changes(
                after.node_ids[len(self.node_ids) :],
                after.link_ids[self.link_slot_count : after.link_slot_count],
                structural_slots,
                [change.new for change in changes],
            )
            after._update_bandwidths(changes, after.link_slot_count - self.link_slot_count)
        slots = structural_slots + after._apply_metric_changes(edit.metric_changes)
        after._update_planes(self, edit, structural_slots, slots)
        after.directory = update_directory(self.directory, self, after, edit)
        after.search_planes = self.search_planes.apply_edit(
            self, after, after.directory, edit, slots
        )
        after.fast_path = after._build_fast_path()
        return after

    def expand_to_lans(self, link_ids: Iterable[str]) -> Iterable[str]:
        """Return `link_ids` and the other links on their LANs, which share their bandwidth."""
        if not self.lan_link_count:
            return link_ids
        given = dict.fromkeys(link_ids)
        lans = {link.lan for link in map(self.network.links.get, given) if link and link.lan}
        lan_slots = (slot for lan in sorted(lans) for slot in self.tags.lans[lan])
        return given | {self.link_ids[slot]: None for slot in lan_slots}

    def prepare_sid_tables(self, *selections: PlaneSelection) -> None:
        """Build the SID tables of `selections` now, so that a request need not.

        Without arguments, it builds those of the default plane.
        """
        for selection in selections or [DEFAULT_SELECTION]:
            self.search_planes.get_domain(self, selection)

    def _needs_compaction(self) -> bool:
        """Return whether dead slots or unused tags have accumulated."""
        slot_count = self.link_slot_count + len(self.node_ids)
        live_count = len(self.link_numbers) + len(self.node_numbers)
        return (
            slot_count > 2 * live_count + 100 or self.tables.count_unused_tags() > slot_count + 1000
        )

    def _update_bandwidths(self, changes: list[LinkChange], appended_count: int) -> None:
        old_links = [change.old for change in changes if change.old]
        new_links = {change.slot: change.new for change in changes if change.new}
        capacities = {slot: get_capacity(link) for slot, link in new_links.items()}
        capacity = self._capacity.copy_with_appended_zeros(appended_count).copy_with_rows(
            capacities
        )
        freed_rows = {change.slot: 0.0 for change in changes if not change.new}
        reserved = carried = self._carried.copy_with_appended_zeros(appended_count).copy_with_rows(
            freed_rows
        )
        old_lans = [link.lan for link in old_links if link.lan]
        self.lan_link_count += sum(link.lan is not None for link in new_links.values())
        self.lan_link_count -= len(old_lans)
        self.limited_link_count += sum(link.capacity is not None for link in new_links.values())
        self.limited_link_count -= sum(link.capacity is not None for link in old_links)
        if self.lan_link_count:
            reserved = self._reserved.copy_with_appended_zeros(appended_count).copy_with_rows(
                freed_rows
            )
        stale_ids = [link.id for link in new_links.values()]
        for lan in set(old_lans):
            stale_ids += (self.link_ids[slot] for slot in self.tags.lans.get(lan, ()))
        slots = [change.slot for change in changes]
        self._set_bandwidths(capacity, carried, reserved, slots, self.expand_to_lans(stale_ids))

    def _set_bandwidths(
        self,
        capacity: VersionedArray,
        carried: VersionedArray,
        reserved: VersionedArray,
        slots: Sequence[int],
        stale_ids: Iterable[str],
    ) -> None:
        """`slots` are the changed links. `stale_ids` has those and all links on their LANs."""
        if self.lan_link_count:
            numbers = self.link_numbers
            links = [*filter(None, map(self.network.links.get, stale_ids))]
            loads = {link.id: carried.values.item(numbers[link.id]) for link in links}
            rows = {numbers[row.link_id]: row for row in compute_lan_bandwidths(links, loads)}
            capacity = capacity.copy_with_rows({slot: row.capacity for slot, row in rows.items()})
            reserved = reserved.copy_with_rows({slot: row.reserved for slot, row in rows.items()})
            slots = [*slots, *rows]
        else:
            reserved = carried
        self.tables = self.tables.copy_with_bandwidths(slots, capacity.values, reserved.values)
        self._carried = carried
        self._capacity = capacity
        self._reserved = reserved
        self.loads = carried.values
        self.capacity = capacity.values
        self.reserved = reserved.values

    def _build_fast_path(self) -> FastPath:
        return self.directory.make_fast_path(
            self.engine,
            self.tables,
            self.get_plane().domain,
            self.version,
            self.limited_link_count > 0,
            self.node_ids,
            self.link_ids,
            self.metrics,
            self.search_planes.index,
        )


def _build_tables(node_ids: list[str], link_ids: list[str], links: Sequence[Link]) -> Tables:
    tables = Tables().copy_with_changes(node_ids, link_ids, [], [])
    for start in range(0, len(links), _TABLE_BATCH_SIZE):
        batch = links[start : start + _TABLE_BATCH_SIZE]
        tables = tables.copy_with_changes([], [], range(start, start + len(batch)), batch)
    return tables
