"""Lets a program name nodes by its own objects, such as a networkx graph's integers and tuples.

Inside nmmcp, a node's id is `str(key)`. Options and results are converted at the library's entry
points, by the names of the fields that hold nodes. Native documents keep the ids.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from copy import copy
from functools import cached_property, wraps
from numbers import Integral
from typing import Any, cast

from nmmcp.network.model import Network

_NODE_FIELDS = frozenset({"src", "dst", "node"})
_NODE_LIST_FIELDS = frozenset(
    {"nodes", "dsts", "via", "exclude_nodes", "avoid_nodes", "sources", "destinations"}
)
# The options that contain further options.
_NESTED_FIELDS = frozenset(
    {
        "requests",
        "changes",
        "demands",
        "explicit_segments",
        "in_place",
        "routes",
        "solutions",
        "periods",
        "policies",
        "segments",
    }
)


def attach_node_keys(network: Network, keys: Mapping[str, Hashable]) -> Network:
    """Return `network` with `keys`, by node id. It keeps its cached indexes."""
    if not keys:
        return network
    keyed_network = copy(network)
    vars(keyed_network)["node_keys"] = keys
    return keyed_network


class NodeKeys:
    """Converts between keys and ids. A string is always taken as an id or another name."""

    def __init__(self, keys: Mapping[str, Hashable]) -> None:
        self.keys = dict(keys)
        self._ids = {key: node_id for node_id, key in keys.items()}

    @cached_property
    def has_integers(self) -> bool:
        return any(isinstance(key, Integral) for key in self._ids)

    def get_id(self, key: Any) -> Any:
        try:
            return self._ids[key]
        except KeyError, TypeError:
            return key if key is None or isinstance(key, str) else str(key)

    def is_key(self, value: object) -> bool:
        try:
            return value in self._ids
        except TypeError:
            return False

    def convert_options(self, options: Any) -> Any:
        """Return `options`, a map or a list of maps, with ids in place of keys."""
        if type(options) is dict or isinstance(options, Mapping):
            converted = {name: self._convert_option(name, value) for name, value in options.items()}
            if "id" in options and str(options.get("op")).endswith("_node"):
                converted["id"] = self.get_id(options["id"])
                if options["op"] == "add_node":
                    self._add_key(options["id"])
            return converted
        if hasattr(options, "columns"):
            options = options.to_dict("records")
        return [*map(self.convert_options, options)] if _is_list(options) else options

    def convert_request(self, request: dict[str, Any]) -> None:
        """Put ids in `request`, the options of `route`. It is quicker than `convert_options`."""
        request["src"] = self.get_id(request["src"])
        request["dst"] = self.get_id(request["dst"])
        for name in _NODE_LIST_FIELDS.intersection(request):
            request[name] = self._convert_option(name, request[name])

    def convert_fast_answer(self, answer: Any) -> Any:
        """Put keys in `answer`, which the fast path has just built for `route`, and return it."""
        if path := answer.get("path") or answer.get("nearest"):
            if "segments" in path:
                return self.convert_result(answer)
            path["nodes"] = [self.keys.get(node, node) for node in path["nodes"]]
        return answer

    def convert_result(self, result: Any) -> Any:
        """Return a copy of `result` with keys in place of ids."""
        if type(result) is list:
            return [*map(self.convert_result, result)]
        if type(result) is not dict or "format" in result:
            return result
        keys = self.keys
        converted = result.copy()
        for name, value in result.items():
            kind = type(value)
            if kind is str:
                if name in _NODE_FIELDS or (name == "id" and result.get("kind") == "node"):
                    converted[name] = keys.get(value, value)
            elif kind is list:
                if name in _NODE_LIST_FIELDS:
                    converted[name] = [
                        keys.get(item, item) if type(item) is str else item for item in value
                    ]
                elif value and type(value[0]) is not str:
                    converted[name] = self.convert_result(value)
            elif kind is dict:
                if name == "names":
                    converted[name] = {keys.get(node, node): text for node, text in value.items()}
                elif name != "metrics":
                    converted[name] = self.convert_result(value)
        return converted

    def _convert_option(self, name: str, value: Any) -> Any:
        if name in _NODE_FIELDS:
            return self.get_id(value)
        if name in _NODE_LIST_FIELDS and _is_list(value):
            ids = map(self.get_id, value)
            # A set stays a set, so that an option that needs an order still rejects it.
            return set(ids) if isinstance(value, set | frozenset) else list(ids)
        return self.convert_options(value) if name in _NESTED_FIELDS else value

    def _add_key(self, key: object) -> None:
        if isinstance(key, Hashable) and not isinstance(key, str | None):
            self.keys.setdefault(self._ids.setdefault(key, str(key)), key)


def accept_node_keys[Function: Callable[..., Any]](function: Function) -> Function:
    """Let `function(network, demands, ...)` take and return the keys of the network's nodes."""

    @wraps(function)
    def call_with_ids(network: Any, demands: Any, *arguments: Any, **options: Any) -> Any:
        if not (isinstance(network, Network) and network.node_keys):
            return function(network, demands, *arguments, **options)
        keys = NodeKeys(network.node_keys)
        demands, *others = keys.convert_options([demands, *arguments])
        return keys.convert_result(
            function(network, demands, *others, **keys.convert_options(options))
        )

    return cast(Function, call_with_ids)


def _is_list(value: object) -> bool:
    return type(value) is list or (
        isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    )
