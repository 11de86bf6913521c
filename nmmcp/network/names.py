"""Resolves a node's alternative names: its aliases, its host name and its addresses."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from ipaddress import ip_address
from typing import Protocol

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.network.versioned import DraftMap


class NamedNode(Protocol):
    """The fields of `model.Node` that identify it. `model` imports this module."""

    @property
    def id(self) -> str: ...
    @property
    def name(self) -> str | None: ...
    @property
    def aliases(self) -> tuple[str, ...]: ...
    @property
    def addresses(self) -> tuple[str, ...]: ...


type Owners = Mapping[str, tuple[str, ...]]
"""Maps each alternative name to the ids of the nodes that have it."""

_MAX_LISTED_IDS = 10


def get_alternative_names(node: NamedNode | None) -> set[str]:
    if node is None:
        return set()
    return {*node.aliases, *node.addresses, *([node.name] if node.name else ())}


def build_owner_index(nodes: Iterable[NamedNode]) -> Owners:
    owners: dict[str, list[str]] = {}
    for node in nodes:
        if node.name or node.addresses or node.aliases:
            for name in get_alternative_names(node):
                owners.setdefault(name, []).append(node.id)
    return {name: tuple(ids) for name, ids in owners.items()}


def update_owner_index(
    owners: DraftMap[str, tuple[str, ...]],
    node_id: str,
    old: NamedNode | None,
    new: NamedNode | None,
) -> None:
    """Update `owners` for the change of the node `node_id` from `old` to `new`."""
    old_names = get_alternative_names(old)
    new_names = get_alternative_names(new)
    for name in old_names - new_names:
        owners.put_or_discard(name, tuple(owner for owner in owners[name] if owner != node_id))
    for name in new_names - old_names:
        owners[name] = (*owners.get(name, ()), node_id)


def list_spellings(name: str) -> tuple[str, ...]:
    """Return `name`, and its canonical form if it is an IPv6 address, since nodes store that."""
    if ":" in name:
        with suppress(ValueError):
            return name, str(ip_address(name))
    return (name,)


def select_node_id(name: str, candidates: Iterable[NamedNode]) -> str | None:
    """Return the id of the candidate with the alias `name`, or else with that host name or address.

    Return None if no candidate matches, and raise `NmmcpError` if several do.
    """
    matches = [
        node
        for node in candidates
        if not get_alternative_names(node).isdisjoint(list_spellings(name))
    ]
    ids = sorted(
        {node.id for node in [node for node in matches if name in node.aliases] or matches}
    )
    if len(ids) > 1:
        suffix = f" and {len(ids) - _MAX_LISTED_IDS} more" if len(ids) > _MAX_LISTED_IDS else ""
        id_list = ", ".join(map(format_value, ids[:_MAX_LISTED_IDS])) + suffix
        raise NmmcpError(
            f"{format_value(name)} is ambiguous; give one of the ids {id_list}",
            ErrorCode.UNKNOWN_NODE,
        )
    return ids[0] if ids else None
