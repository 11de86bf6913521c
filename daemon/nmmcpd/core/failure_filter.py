"""Reduces a whole topology report to its failures."""

from collections.abc import Mapping
from copy import replace

from nmmcp.network.model import Link, Network, Node


def select_failures(current: Network, reported: Network) -> tuple[Network, Network]:
    """Return `current` before and after it loses what `reported` lacks or has down."""
    nodes = _remove_failed(current.nodes, reported.nodes)
    return current, Network(nodes, _remove_failed(current.links, reported.links))


def _remove_failed[T: (Node, Link)](
    current: Mapping[str, T], reported: Mapping[str, T]
) -> dict[str, T]:
    return {
        key: element if reported[key].up else replace(element, up=False)
        for key, element in current.items()
        if key in reported
    }
