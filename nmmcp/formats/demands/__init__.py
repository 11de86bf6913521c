"""Readers of demand formats: the native JSON document, and the builder that the others share.

Invariants: every demand is validated against the network, and demand ids are unique.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.formats.notes import format_names
from nmmcp.network.demands import (
    MAX_DEMANDS,
    Demand,
    Traffic,
    count_periods,
    read_demand,
    read_demands,
    read_period_labels,
)
from nmmcp.network.model import Network


class NoDemandsError(NmmcpError):
    """The file is valid, but contains only a topology."""

    def __init__(self, message: str = "this file holds a topology, not demands") -> None:
        super().__init__(message)


class TrafficBuilder:
    """Validates native demand entries, and prefixes each error with the entry's `location`."""

    def __init__(self, network: Network, notes: Iterable[str] = ()) -> None:
        self.notes = list(notes)
        self._network = network
        self._demands: list[Demand] = []

    def add(self, entry: Mapping[str, Any], location: str) -> None:
        try:
            if len(self._demands) == MAX_DEMANDS:
                raise NmmcpError(f"there are more than {MAX_DEMANDS} demands", ErrorCode.TOO_LARGE)
            self._demands.append(read_demand(entry, f"d{len(self._demands) + 1}", self._network))
        except NmmcpError as error:
            raise error.at(location) from None

    def build(self) -> Traffic:
        """Return the demands. A repeated id gets a suffix, since plans refer to demands by id."""
        demands = self._demands
        used_ids = {demand.id for demand in demands}
        id_counts: Counter[str] = Counter()
        renamed = []
        for index, demand in enumerate(demands):
            id_counts[demand.id] += 1
            if id_counts[demand.id] > 1:
                while (new_id := f"{demand.id}#{id_counts[demand.id]}") in used_ids:
                    id_counts[demand.id] += 1
                used_ids.add(new_id)
                renamed.append(new_id)
                demands[index] = replace(demand, id=new_id)
        if renamed:
            self.notes.append(
                f"{len(renamed)} demand(s) repeat an id, so were named {format_names(renamed)}"
            )
        return Traffic(tuple(demands), tuple(self.notes))


FORMAT = "nmmcp-demands/1"


def read_native(document: object, network: Network) -> Traffic:
    if not isinstance(document, dict):
        return Traffic(read_demands(document, network))
    if "demands" not in document and "links" in document:
        raise NoDemandsError
    if document.get("format", FORMAT) != FORMAT:
        raise NmmcpError(
            f"format is {format_value(document['format'])}; this version reads {FORMAT!r}"
        )
    unknown_keys = [key for key in document if key not in ("format", "periods", "demands")]
    notes = (
        (f"ignored the top-level field(s) {format_names(unknown_keys)}",) if unknown_keys else ()
    )
    demands = read_demands(document.get("demands"), network)
    return Traffic(demands, notes, read_period_labels(document, count_periods(demands)))
