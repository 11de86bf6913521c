"""Normalises a matrix whose labels differ in case from the nodes, or are not its first column."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

from nmmcp.formats.demands.matrix import is_node
from nmmcp.formats.demands.series_tables import split_pair_heading
from nmmcp.formats.notes import format_names
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.table import Table, is_total
from nmmcp.network.model import Network


class NodeSpellings:
    """Matches labels to nodes without regard to case. An exact match takes precedence."""

    def __init__(self, network: Network) -> None:
        self._network = network

    @cached_property
    def _names_by_folded_name(self) -> dict[str, list[str]]:
        index = defaultdict(list)
        for name in dict.fromkeys([*self._network.nodes, *self._network.owners]):
            index[name.casefold()].append(name)
        return index

    def list_matches(self, label: str) -> list[str]:
        if is_node(self._network, label):
            return [label]
        return self._names_by_folded_name.get(label.casefold(), [])

    def normalize_heading(self, heading: str) -> str:
        """Return `heading` with its node, or its pair of nodes, spelt as in the network."""
        if matches := self.list_matches(heading):
            return matches[0]
        splits = split_pair_heading(heading)
        if any(
            is_node(self._network, src) and is_node(self._network, dst) for src, dst, _ in splits
        ):
            return heading
        pairs = [
            f"{src}->{dst}{unit}"
            for src_label, dst_label, unit in splits
            for src in self.list_matches(src_label)
            for dst in self.list_matches(dst_label)
        ]
        return pairs[0] if len(pairs) == 1 else heading

    def normalize_table(self, table: Table) -> Table:
        """Return a matrix or a table of pairs with the nodes' own spelling, and sources first."""
        label_index = self._find_label_column(table)
        headings = list(table.headings)
        rows = [(line, list(cells)) for line, cells in table.rows]
        if label_index is not None:
            for line, cells in rows:
                cells[label_index] = self._normalize_label(line, cells[label_index])
        for index, heading in enumerate(headings):
            if index != label_index:
                headings[index] = self._normalize_label(table.header_line, heading)
        if label_index and any(is_node(self._network, name) for name in headings[:label_index]):
            for cells in (headings, *(cells for _, cells in rows)):
                cells.insert(0, cells.pop(label_index))
        return replace(table, headings=headings, rows=rows)

    def has_label_column(self, table: Table) -> bool:
        return self._find_label_column(table) is not None

    def _find_label_column(self, table: Table) -> int | None:
        """Return the first column that mostly contains nodes, and is not headed by one."""
        for index, heading in enumerate(table.headings):
            if not is_node(self._network, heading) and not (index and self.list_matches(heading)):
                labels = [cells[index] for _, cells in table.rows if not is_total(cells[index])]
                if 2 * sum(bool(self.list_matches(label)) for label in labels) > len(labels):
                    return index
        return None

    def _normalize_label(self, line: int, label: str) -> str:
        if len(matches := self.list_matches(label)) > 1:
            message = f"{label!r} is ambiguous, since the nodes {format_names(matches)} differ"
            raise make_line_error(line, f"{message} only in case")
        return self.normalize_heading(label)
