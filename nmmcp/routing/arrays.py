"""Answers a batch of requests given as numpy arrays, with no Python work per request."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nmmcp.api.results import Path
from nmmcp.engine.query import PROVED, Floats, Ints, Mask
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.network import fields
from nmmcp.network.node_keys import NodeKeys
from nmmcp.network.units import MAX_VALUE, parse_quantity
from nmmcp.routing.request import (
    SINGLE_PATH_OPTIONS,
    read_node_number,
    read_request,
    reject_options,
)
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.weights import TOLERANCE, from_weight, to_weight_limit

_STATUSES = np.array(["unknown", "infeasible", "found"])


@dataclass(frozen=True, eq=False)
class Batch:
    """The answers to `Router.route_arrays`, a row per request."""

    status: NDArray[np.str_]
    optimal: Mask
    """Whether the path is proved best; false without `minimize`."""
    metrics: dict[str, Floats]
    """Each path's totals; NaN where there is no path, or one of its links lacks the metric."""
    _snapshot: Snapshot = field(repr=False)
    _src: Ints = field(repr=False)
    _starts: NDArray[np.int64] = field(repr=False)
    _links: Ints = field(repr=False)
    _totals: Floats = field(repr=False)
    _node_keys: NodeKeys | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.status)

    def path(self, row: int) -> Path | None:
        row = range(len(self))[row]
        if self.status[row] != "found":
            return None
        links = self._links[self._starts[row] : self._starts[row + 1]].tolist()
        path = self._snapshot.build_path(int(self._src[row]), (links, self._totals[row].tolist()))
        return self._node_keys.convert_result(path) if self._node_keys else path


def route_arrays(
    snapshot: Snapshot,
    src: ArrayLike,
    dst: ArrayLike,
    bounds: Mapping[str, ArrayLike],
    options: Mapping[str, Any],
    node_keys: NodeKeys | None = None,
) -> Batch:
    if node_keys:
        options = node_keys.convert_options(options)
    if not snapshot.node_numbers:
        raise NmmcpError("the network has no nodes")
    if options.get("via"):
        raise NmmcpError("via depends on each request's ends; use route_many")
    reject_options(
        options, ("at_least", "maximize", *SINGLE_PATH_OPTIONS), "route_arrays; use route_many"
    )
    placeholder_node = next(iter(snapshot.node_numbers))
    placeholder_bounds = dict.fromkeys(fields.read_mapping("bounds", bounds), 0)
    template = read_request(
        snapshot,
        {**options, "src": placeholder_node, "dst": placeholder_node, "bounds": placeholder_bounds},
    )
    query = template.query
    names = [snapshot.metrics[number] for number in query.metrics]
    columns = [
        _read_limits(name, bounds[name]) if name in bounds else np.array([unbounded])
        for name, unbounded in zip(names, query.limits, strict=True)
    ]
    read_nodes = (
        partial(_read_keyed_nodes, node_keys=node_keys) if node_keys else _read_node_numbers
    )
    ends = [read_nodes(snapshot, "src", src), read_nodes(snapshot, "dst", dst)]
    try:
        tails, heads, *limits = np.broadcast_arrays(*ends, *columns)
    except ValueError:
        raise NmmcpError("src, dst and the bounds must be equally long, or single") from None
    tails = np.array(tails, np.int32)
    heads = np.array(heads, np.int32)
    end_codes, lengths, links, flat_totals = snapshot.engine.solve_many(
        query, tails, heads, np.column_stack(limits), template.budget_seconds
    )

    is_found = lengths >= 0
    is_proved = end_codes == PROVED
    totals = flat_totals.reshape(len(tails), len(snapshot.metrics))
    finite_totals = np.where(is_found[:, None] & np.isfinite(totals), totals, np.nan)
    metrics = dict(zip(snapshot.metrics, finite_totals.T, strict=True))
    if "loss" in metrics:
        metrics["loss"] = np.array(
            [from_weight("loss", total) for total in metrics["loss"].tolist()]
        )
    starts = np.concatenate([[0], np.maximum(lengths, 0).cumsum()])
    status = _STATUSES[np.where(is_found, 2, is_proved)]
    optimal = is_found & is_proved & (query.objectives > 0)
    return Batch(status, optimal, metrics, snapshot, tails, starts, links, totals, node_keys)


def _read_keyed_nodes(
    snapshot: Snapshot, field: str, nodes: Any, node_keys: NodeKeys
) -> NDArray[Any]:
    """Return the numbers of `nodes`. An integer is an index only if no node's key is one."""
    if isinstance(nodes, str) or not isinstance(nodes, Iterable) or node_keys.is_key(nodes):
        nodes = [nodes]
    if not hasattr(nodes, "dtype"):
        nodes = list(nodes)
        if not all(isinstance(node, Integral) for node in nodes):
            nodes = np.fromiter(nodes, object, len(nodes))
    values = _read_column(field, nodes)
    rows: Any = slice(None)
    if values.dtype.kind in "iu":
        if not node_keys.has_integers:
            return _read_node_numbers(snapshot, field, values)
        values, rows = np.unique(values, return_inverse=True)
    ids = np.fromiter(map(node_keys.get_id, values.tolist()), object, len(values))
    return np.asarray(_read_node_numbers(snapshot, field, ids)[rows])


def _read_column(field: str, argument: ArrayLike) -> NDArray[Any]:
    try:
        values = np.atleast_1d(argument)
    except ValueError:
        values = None
    if values is None or values.ndim != 1:
        raise NmmcpError(f"{field} must be a single value or a one-dimensional array")
    return values


def _read_node_numbers(snapshot: Snapshot, field: str, argument: ArrayLike) -> NDArray[Any]:
    values = _read_column(field, argument)
    if values.dtype.kind not in "iu":
        return np.array(
            [read_node_number(snapshot, field, name) for name in values.tolist()], np.int32
        )
    count = len(snapshot.node_numbers)
    for row in np.flatnonzero((values < 0) | (values >= count))[:1]:
        message = f"{values[row]} is not a position among the network's {count} nodes"
        raise NmmcpError(message, ErrorCode.UNKNOWN_NODE).at(f"{field}[{row}]")
    if not snapshot.is_renumbered:
        return values
    numbers: NDArray[np.int64] = np.array(
        [snapshot.node_numbers[node] for node in snapshot.network.nodes]
    ).take(values)
    return numbers


def _read_limits(name: str, argument: ArrayLike) -> Floats:
    values = _read_column(f"the bound on {name}", argument)
    is_numeric = values.dtype.kind in "iuf" and name != "loss"
    if is_numeric:
        values = values.astype(np.float64)
        if np.all((values >= 0) & ((values <= MAX_VALUE) | (values == np.inf))):
            return np.array(values * TOLERANCE, np.float64)
    limits = []
    for row, value in enumerate(values.tolist()):
        try:
            limits.append(
                value if value == np.inf else to_weight_limit(name, parse_quantity(name, value))
            )
        except NmmcpError as error:
            raise error.at(f"bounds[{row}]") from None
    return np.array(limits, np.float64)
