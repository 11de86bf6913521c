"""Builds a network from edges in memory: tuples, columns, a DataFrame or a sparse matrix.

Whole columns are validated with numpy. A column that fails is read again value by value with the
validators of single values, which either accept the values or raise the error.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from math import inf
from numbers import Integral, Real
from operator import length_hint
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.network import batch, fields
from nmmcp.network.builder import (
    LINK_FIELDS,
    LinkNamer,
    NetworkBuilder,
    check_size,
    describe_misnamed_metric,
    describe_self_loops,
)
from nmmcp.network.edge_columns import Column, EdgeColumns, extract_columns, is_missing, to_list
from nmmcp.network.edge_table import EdgeTable
from nmmcp.network.garbage_collection import pause_garbage_collector
from nmmcp.network.model import Network
from nmmcp.network.node_keys import attach_node_keys
from nmmcp.network.units import MAX_VALUE, parse_quantity

type _Indexes = NDArray[np.int32]
type _Floats = NDArray[np.float64]

# Integer nodes below this multiple of the edge count are numbered without sorting.
_DENSE_FACTOR = 8
# Two node ids of this length fit in a link id, with room for a suffix.
_MAX_UNTRUNCATED_LENGTH = fields.MAX_NAME_LENGTH // 2 - 10
_NATIVE_FIELDS = LINK_FIELDS - {"capacity"}


class _Ends(NamedTuple):
    node_ids: list[str]
    src: _Indexes
    """For each row, an index into `node_ids`, like `dst`."""
    dst: _Indexes
    keys: Mapping[str, Hashable] = {}
    """The nodes that were not given as strings, by id."""


class _NodeReader:
    """Gives equal nodes one id, and records those that are not strings in `keys`."""

    def __init__(self, allows_fractions: bool) -> None:
        self.keys: dict[str, Hashable] = {}
        self._ids: dict[Hashable, str] = {}
        self._allows_fractions = allows_fractions

    def read_id(self, field: str, value: Any) -> str:
        if isinstance(value, str | bool | np.bool) or is_missing(value):
            return _read_id(field, value)
        try:
            return self._ids[value]
        except TypeError:
            raise NmmcpError(f"{field} must be hashable, not {format_value(value)}") from None
        except KeyError:
            pass
        if _is_integer(value):
            value = int(value)
        elif isinstance(value, Real) and not self._allows_fractions:
            message = f"{field} must be a string or an integer, not {format_value(value)}"
            raise NmmcpError(f"{message}, unless nodes lists it")
        node_id = self._ids[value] = fields.read_name(field, str(value))
        if self.keys.setdefault(node_id, value) != value:
            raise NmmcpError(f"two different nodes would share the id {format_value(node_id)}")
        return node_id


@pause_garbage_collector()
def from_edges(
    edges: Any,
    attributes: Sequence[str] | None = None,
    *,
    src: str | None = None,
    dst: str | None = None,
    nodes: Iterable[Hashable] | None = None,
    duplex: bool = False,
) -> Network:
    """Build a network from rows, a map of columns, a DataFrame or a scipy sparse matrix.

    A row is `(src, dst, *values)`, where `attributes` names the values (a single one defaults to
    "weight"), or `(src, dst, {name: value})`. In a table, `src` and `dst` name the columns of the
    end nodes, and `attributes` selects the others. An attribute is a metric, unless it is a native
    link field such as `capacity`. None and NaN mean that the link lacks the attribute.

    A node is any hashable value, which names it in every call. `nodes` lists all nodes in order,
    and labels a matrix's rows; by default, integers are sorted and others are in order of first
    appearance. `duplex` makes each row a pair of links.
    """
    duplex = fields.read_bool("duplex", duplex)
    columns = extract_columns(edges, attributes, src, dst)
    check_size(0, len(columns.src.values) * (2 if duplex else 1), 0)
    ends = _number_nodes(columns, nodes)
    check_size(len(ends.node_ids), 0, 0)
    native_fields = [column for column in columns.attributes if column.name in _NATIVE_FIELDS]
    quantities = {
        column.name: _read_quantities(column)
        for column in columns.attributes
        if column.name not in _NATIVE_FIELDS
    }
    fields.read_metrics("attributes", dict.fromkeys(quantities, 0))
    if native_fields:
        network = _build_from_entries(ends, quantities, native_fields, duplex)
    else:
        network = _build_from_arrays(ends, quantities, duplex)
    return attach_node_keys(network, ends.keys)


def _read_values[T](column: Column, read: Callable[[Any], T]) -> list[T]:
    values = []
    for row, value in enumerate(to_list(column.values)):
        try:
            values.append(read(value))
        except NmmcpError as error:
            raise error.at(f"row {row}, column {format_value(column.name)}") from None
    return values


def _convert_to_array(values: Any, type_code: Literal["q", "d"]) -> NDArray[Any] | None:
    """Return `values` as a new array of int64 ("q") or float64 ("d"), or None if any is not one."""
    if isinstance(values, np.ndarray) and values.dtype != object:
        is_valid = values.dtype != bool and np.can_cast(values.dtype, type_code)
        return values.astype(type_code) if is_valid else None
    array = np.empty(len(values), type_code)
    try:
        struct.pack_into(f"{len(values)}{type_code}", array.data, 0, *values)
    except struct.error, TypeError, OverflowError:
        return None
    # `struct` converts booleans to 0 and 1.
    indexes = np.flatnonzero((array == 0) | (array == 1)).tolist()
    types = set(map(type, map(values.__getitem__, indexes)))
    return array if types.isdisjoint((bool, np.bool)) else None


def _read_quantities(column: Column) -> _Floats:
    """Return the values of a metric or of `capacity`, with infinity for those that are missing."""
    array = _convert_to_array(column.values, "d")
    maximum = 1 if column.name == "loss" else MAX_VALUE
    if array is not None and not ((array < 0) | (array > maximum)).any():
        array += 0.0  # Never -0.0.
        array[np.isnan(array)] = inf
        return array
    try:
        values = _read_values(
            column, lambda value: inf if is_missing(value) else parse_quantity(column.name, value)
        )
    except NmmcpError as error:
        if array is not None:
            raise
        raise NmmcpError(f"{error}; attributes selects a table's columns", error.code) from None
    return np.array(values, np.float64)


def _is_integer(value: object) -> bool:
    """An array of floats has integers such as 3.0."""
    if isinstance(value, float | np.floating):
        return float(value).is_integer() and abs(float(value)) < 2**53
    return isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) < 2**128


def _read_id(field: str, value: Any) -> str:
    """Return the id for a string or an integer."""
    if _is_integer(value):
        return str(int(value))
    if is_missing(value):
        raise NmmcpError(f"{field} is missing")
    if not isinstance(value, str):
        raise NmmcpError(f"{field} must be a string or an integer, not {format_value(value)}")
    return fields.read_name(field, str(value))


def _convert_to_integers(values: Any) -> NDArray[np.int64] | None:
    if len(values) and isinstance(values[0], str):
        return None
    integers = _convert_to_array(values, "q")
    if integers is not None:
        return integers
    floats = _convert_to_array(values, "d")
    if floats is not None and ((abs(floats) < 2**53) & (floats == np.floor(floats))).all():
        return floats.astype(np.int64)
    return None


def _number_nodes(columns: EdgeColumns, nodes: Iterable[object] | None) -> _Ends:
    # A fraction usually means that the columns are in the wrong order.
    reader = _NodeReader(allows_fractions=nodes is not None)
    if columns.nodes is not None:
        return _label_matrix_rows(columns, columns.nodes if nodes is None else nodes, reader)
    tails = _convert_to_integers(columns.src.values)
    heads = _convert_to_integers(columns.dst.values)
    if tails is None or heads is None:
        ends = _number_objects(columns, reader)
    else:
        ends = _number_integers(tails, heads)
    return ends if nodes is None else _reorder_nodes(ends, nodes, columns, reader)


def _label_matrix_rows(columns: EdgeColumns, nodes: Iterable[object], reader: _NodeReader) -> _Ends:
    numbers, keys = _read_node_list(nodes, reader)
    if len(numbers) < (row_count := len(columns.nodes or ())):
        raise NmmcpError(f"nodes has {len(numbers)} labels, but the matrix has {row_count} rows")
    src, dst = (column.values.astype(np.int32) for column in (columns.src, columns.dst))
    return _Ends([*numbers], src, dst, keys)


def _number_integers(tails: NDArray[np.int64], heads: NDArray[np.int64]) -> _Ends:
    values = np.concatenate((tails, heads))
    if values.min(initial=0) >= 0 and values.max(initial=0) < _DENSE_FACTOR * len(values):
        is_used = np.bincount(values) > 0
        integers = np.flatnonzero(is_used)
        indexes = (is_used.cumsum(dtype=np.int32) - 1)[values]
    else:
        integers, inverse = np.unique(values, return_inverse=True)
        indexes = inverse.astype(np.int32)
    keys = {str(node): node for node in integers.tolist()}
    return _Ends([*keys], indexes[: len(tails)], indexes[len(tails) :], keys)


def _number_objects(columns: EdgeColumns, reader: _NodeReader) -> _Ends:
    with suppress(*batch.BATCH_ERRORS):
        ends = _number_in_order(to_list(columns.src.values), to_list(columns.dst.values))
        return ends._replace(node_ids=batch.read_names(ends.node_ids))
    read_node = partial(reader.read_id, "the node")
    ends = _number_in_order(
        _read_values(columns.src, read_node), _read_values(columns.dst, read_node)
    )
    return ends._replace(keys=reader.keys)


def _number_in_order(tails: Sequence[str], heads: Sequence[str]) -> _Ends:
    names = [""] * (2 * len(tails))
    names[::2] = tails
    names[1::2] = heads
    numbers: defaultdict[str, int] = defaultdict(count().__next__)
    indexes = np.fromiter(map(numbers.__getitem__, names), np.int32, len(names))
    return _Ends([*numbers], indexes[::2].copy(), indexes[1::2].copy())


def _read_node_list(
    nodes: Iterable[object], reader: _NodeReader
) -> tuple[dict[str, int], Mapping[str, Hashable]]:
    """Return the index and the key of each of `nodes`, by id."""
    if isinstance(nodes, str | bytes) or not isinstance(nodes, Iterable):
        raise NmmcpError(f"nodes must be a list, not {format_value(nodes)}")
    fields.require_order("nodes", nodes)
    check_size(length_hint(nodes), 0, 0)
    if isinstance(nodes, range):
        keys = dict(zip(map(str, nodes), nodes, strict=True))
        return dict(zip(keys, count())), keys
    node_ids = [reader.read_id(f"nodes[{index}]", node) for index, node in enumerate(nodes)]
    numbers = dict(zip(node_ids, count()))
    if len(numbers) < len(node_ids):
        repeated = next(node for index, node in enumerate(node_ids) if numbers[node] != index)
        raise NmmcpError(f"nodes has {format_value(repeated)} twice")
    return numbers, reader.keys


def _reorder_nodes(
    ends: _Ends, nodes: Iterable[object], columns: EdgeColumns, reader: _NodeReader
) -> _Ends:
    numbers, keys = _read_node_list(nodes, reader)
    node_ids = [*numbers]
    if node_ids == ends.node_ids:
        return ends._replace(keys=keys)
    if not all(map(numbers.__contains__, ends.node_ids)):

        def require_listed(value: object) -> None:
            if (node := reader.read_id("the node", value)) not in numbers:
                raise build_unknown_name_error("node", node, numbers, ErrorCode.UNKNOWN_NODE)

        _read_values(columns.src, require_listed)
        _read_values(columns.dst, require_listed)
    new_indexes = np.array([*map(numbers.__getitem__, ends.node_ids)], np.int32)
    return _Ends(node_ids, new_indexes[ends.src], new_indexes[ends.dst], keys)


def _build_from_arrays(ends: _Ends, quantities: Mapping[str, _Floats], duplex: bool) -> Network:
    is_loop = ends.src == ends.dst
    loop_count = int(np.count_nonzero(is_loop))
    rows = ~is_loop if loop_count else slice(None)
    src = ends.src[rows]
    dst = ends.dst[rows]
    columns = {name: values[rows] for name, values in quantities.items()}
    if duplex:
        pairs = np.column_stack((src, dst))
        src = pairs.ravel()
        dst = pairs[:, ::-1].flatten()
        columns = {name: values.repeat(2) for name, values in columns.items()}
    capacity = columns.pop("capacity") if "capacity" in columns else np.full(len(src), inf)
    metrics = {name: values for name, values in columns.items() if values.min(initial=inf) < inf}
    check_size(0, 0, len(metrics))
    notes = [*filter(None, map(describe_misnamed_metric, sorted(metrics)))]
    if loop_count:
        notes.append(describe_self_loops(loop_count, f"row {is_loop.argmax()}"))
    link_ids = _generate_link_ids(ends.node_ids, src, dst)
    table = EdgeTable(ends.node_ids, link_ids, src, dst, metrics, capacity, duplex)
    return table.build_network(tuple(notes))


def _generate_link_ids(node_ids: list[str], src: _Indexes, dst: _Indexes) -> list[str]:
    """Return the ids that `LinkNamer` generates. It is called only for ids that may collide."""
    names = np.array(node_ids, object)
    link_ids = [*map("->".join, zip(names[src].tolist(), names[dst].tolist(), strict=True))]
    text = "".join(node_ids)
    if "#" in text or ">" in text or max(map(len, node_ids), default=0) > _MAX_UNTRUNCATED_LENGTH:
        return [*map(LinkNamer(()).generate_id, link_ids)]
    keys = src.astype(np.int64) * len(node_ids) + dst
    sorted_keys = np.sort(keys)
    if len(repeated_keys := sorted_keys[1:][sorted_keys[1:] == sorted_keys[:-1]]):
        is_tail = np.bincount(repeated_keys // len(node_ids), minlength=len(node_ids)) > 0
        indexes = np.flatnonzero(is_tail[src])
        positions = repeated_keys.searchsorted(keys[indexes])
        is_parallel = repeated_keys.take(positions, mode="clip") == keys[indexes]
        namer = LinkNamer(())
        for index in indexes[is_parallel].tolist():
            link_ids[index] = namer.generate_id(link_ids[index])
    return link_ids


def _build_from_entries(
    ends: _Ends, quantities: Mapping[str, _Floats], native_fields: Sequence[Column], duplex: bool
) -> Network:
    """Build the links as native entries, since an `EdgeTable` cannot store `native_fields`."""
    entries: list[dict[str, Any]] = [
        {"src": ends.node_ids[src], "dst": ends.node_ids[dst], "metrics": {}, "duplex": duplex}
        for src, dst in zip(ends.src.tolist(), ends.dst.tolist(), strict=True)
    ]
    for name, column in quantities.items():
        for entry, quantity in zip(entries, column.tolist(), strict=True):
            if quantity != inf:
                (entry if name == "capacity" else entry["metrics"])[name] = quantity
    for field in native_fields:
        values = to_list(field.values)
        if field.name in ("id", "twin"):
            values = _read_values(
                field, lambda value: None if is_missing(value) else _read_id("the id", value)
            )
        for entry, value in zip(entries, values, strict=True):
            if not is_missing(value):
                entry[field.name] = value
    builder = NetworkBuilder()
    for index, node_id in enumerate(ends.node_ids):
        builder.add_node({"id": node_id}, f"nodes[{index}]")
    for row, entry in enumerate(entries):
        builder.add_link(entry, f"row {row}")
    return builder.build()
