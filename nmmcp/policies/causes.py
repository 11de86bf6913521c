"""Describes changes to the network in words, as the causes of events."""

from collections.abc import Iterable, Iterator
from heapq import nsmallest
from typing import NamedTuple

from nmmcp.network.editor import Edit
from nmmcp.network.metric_changes import has_same_structure
from nmmcp.network.model import Link, Network, Node

_MAX_LISTED = 3


class _Change(NamedTuple):
    text: str
    is_attribute_change: bool = False
    """False if the link or node came, went, or changed its state."""


def describe_changes(
    before: Network, after: Network, nodes: Iterable[str], links: Iterable[str]
) -> str:
    """Return up to three differences in `nodes` and `links`, or "" if there are none."""
    changes = nsmallest(
        _MAX_LISTED + 1,
        _iter_changes(before, after, nodes, links),
        key=lambda change: change.is_attribute_change,
    )
    suffix = ", and more" if len(changes) > _MAX_LISTED else ""
    return ", ".join(change.text for change in changes[:_MAX_LISTED]) + suffix


def describe_edit(before: Network, edit: Edit) -> str:
    """Like `describe_changes`, but it reads only as many metric changes as it can list."""
    sample_size = 2 * (_MAX_LISTED + 1)  # Twins are listed as one.
    columns = edit.metric_changes.columns.values()
    samples = (link for column in columns for link in column.link_ids[:sample_size])
    links = dict.fromkeys([*edit.structural_links, *samples])
    return describe_changes(before, edit.network, edit.nodes, links)


def describe_metric_change(link_id: str, metric: str) -> str:
    return f"link {link_id} changed its {metric}"


def describe_changes_on(before: Network, after: Network, links: Iterable[str]) -> str:
    """Like `describe_changes`, for `links` and their end nodes."""
    link_ids = list(links)
    known_links = filter(None, map(before.links.get, link_ids))
    nodes = dict.fromkeys(end for link in known_links for end in (link.src, link.dst))
    return describe_changes(before, after, nodes, link_ids)


def _iter_changes(
    before: Network, after: Network, nodes: Iterable[str], links: Iterable[str]
) -> Iterator[_Change]:
    for node in nodes:
        if change := _compare(before.nodes.get(node), after.nodes.get(node)):
            name = (after.nodes.get(node) or before.nodes[node]).name
            label = f"{node} ({name})" if name and name != node else node
            yield _Change(f"node {label} {change.text}", change.is_attribute_change)
    twin_changes: set[tuple[str | None, _Change]] = set()  # Both directions are listed as one.
    for link in links:
        old, new = before.links.get(link), after.links.get(link)
        if (change := _compare(old, new)) and (link, change) not in twin_changes:
            twin_changes.update((version.twin, change) for version in (old, new) if version)
            yield _Change(f"link {link} {change.text}", change.is_attribute_change)


def _compare(old: Node | Link | None, new: Node | Link | None) -> _Change | None:
    if old is new or old == new:
        return None
    if old is None or new is None:
        return _Change("was removed" if old else "was added")
    if old.up != new.up:
        return _Change("came up" if new.up else "went down")
    if old.drained != new.drained:
        return _Change("was drained" if new.drained else "was undrained")
    if isinstance(old, Link) and isinstance(new, Link) and has_same_structure(old, new):
        attributes = ["metrics"]
    else:
        attributes = [name for name in old.__slots__ if getattr(old, name) != getattr(new, name)]
    if isinstance(old, Link) and isinstance(new, Link) and "metrics" in attributes:
        attributes.remove("metrics")
        attributes += sorted({name for name, _ in old.metrics.items() ^ new.metrics.items()})
    return _Change(f"changed its {' and '.join(attributes[:_MAX_LISTED])}", True)
