"""The nodes' host names, for the tables of the running command.

Most results have only node ids. The names are loaded once, when a table first needs one.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from nmmcp.report import reasons

type Loader = Callable[[], Mapping[str, str]]
"""Returns the host names by node id."""

_loader: ContextVar[Loader] = ContextVar("host_name_loader", default=dict)


@contextmanager
def open_scope() -> Iterator[None]:
    """Confine `set_loader` to one command."""
    with _loader.set(dict):
        yield


def set_loader(load: Loader) -> None:
    _loader.set(cache(load))


def get_host_name(node_id: str) -> str:
    """Return the node's host name, or `node_id` if it has none."""
    return _loader.get()().get(node_id, node_id)


def format_node(node_id: str, known_names: Mapping[str, str] | None = None) -> str:
    """Return the id and the host name. `known_names` are those that a result has brought."""
    name = get_host_name(node_id) if known_names is None else known_names.get(node_id, node_id)
    return node_id if name == node_id else f"{node_id} ({name})"


def format_reason(reason: str) -> str:
    """Return `reason` with the host name after each node id."""
    return reasons.format_reason(reason, format_node)
