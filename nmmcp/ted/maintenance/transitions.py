"""Starts and ends the drains of maintenance windows within a transaction."""

from collections.abc import Iterator, Sequence

from nmmcp.network.drains import DrainOwner, Drains
from nmmcp.network.model import Network
from nmmcp.network.overrides import OverrideKey, OverridesDraft, get_srlg_key
from nmmcp.ted.maintenance.windows import WINDOWS, Window
from nmmcp.ted.transaction import Transaction
from nmmcp.ted.writes import Result


def start_windows(transaction: Transaction, windows: Sequence[Window]) -> Result:
    """Drain what `windows` cover, and store them as active."""
    overrides, drains = _open_drains(transaction)
    for window in windows:
        for key in _list_override_keys(window, transaction.snapshot.network):
            drains.add_reference(key, DrainOwner("maintenance", window.name))
        WINDOWS.put(transaction.records, window.name, window.copy_as_active())
    _apply_overrides(transaction, overrides, windows, "started")
    return {}


def end_windows(transaction: Transaction, windows: Sequence[Window], verb: str = "ended") -> Result:
    """Delete `windows` and their drains. The result warns of what stays drained."""
    overrides, drains = _open_drains(transaction)
    for window in windows:
        drains.remove_references(DrainOwner("maintenance", window.name))
        WINDOWS.delete(transaction.records, window.name)
    warnings = drains.list_warnings()
    _apply_overrides(transaction, overrides, windows, verb)
    return {"warnings": warnings} if warnings else {}


def _open_drains(transaction: Transaction) -> tuple[OverridesDraft, Drains]:
    overrides = OverridesDraft(transaction.overrides)
    reported = transaction.snapshot.reported_network
    return overrides, Drains(overrides, reported.nodes, reported.links)


def _apply_overrides(
    transaction: Transaction, overrides: OverridesDraft, windows: Sequence[Window], verb: str
) -> None:
    cause = f"maintenance {', '.join(window.name for window in windows)} {verb}"
    transaction.cause = cause
    if overrides.touched_keys:
        empty_edit = transaction.create_editor().finish()
        transaction.edit(empty_edit, overrides.entries.freeze(), overrides.touched_keys, cause)


def _list_override_keys(window: Window, network: Network) -> Iterator[OverrideKey]:
    """A withdrawn node or link is included, so that it is drained if it returns."""
    yield from (("node", node_id) for node_id in window.nodes)
    yield from (("link", link_id) for link_id in window.links)
    for srlg in window.srlgs:
        yield get_srlg_key(srlg)
        yield from (("link", link_id) for link_id in network.srlgs.get(srlg, ()))
