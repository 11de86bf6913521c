"""Converts networks and results to pandas DataFrames and scipy sparse matrices."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from math import inf
from typing import Any

import numpy as np
lazy from scipy.sparse import csr_array

from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error
from nmmcp.network.model import HOPS, Link, Network
from nmmcp.routing.arrays import Batch


def to_dataframe(value: Network | Batch | Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> Any:
    """Return a DataFrame with a row per link, request or path. It needs pandas.

    `value` is a `Network`, a `Batch`, an answer, or a list of answers such as `route_many` returns.
    A network's columns are `id`, `src`, `dst`, `capacity`, `up` and the metrics, as `from_edges`
    reads them. The others have `status`, `nodes`, `links` and the path's metrics.
    """
    try:
        pandas = import_module("pandas")
    except ImportError:
        raise NmmcpError("to_dataframe needs pandas: pip install pandas") from None
    if isinstance(value, Network):
        return pandas.DataFrame([_describe_link(value, link) for link in value.links.values()])
    if isinstance(value, Batch):
        paths = map(value.path, range(len(value)))
        return pandas.DataFrame(
            list(map(_describe_path, value.status.tolist(), paths, strict=True))
        )
    answers = [value] if isinstance(value, Mapping) else value
    if not (isinstance(answers, Sequence) and all(map(_is_answer, answers))):
        raise NmmcpError(
            f"to_dataframe takes a Network, a Batch or answers, not this {type(value).__name__}"
        )
    return pandas.DataFrame(
        [
            _describe_path(answer["status"], path)
            for answer in answers
            for path in _list_paths(answer) or [None]
        ]
    )


def to_sparse_matrix(network: Network, values: str | Mapping[str, float] = HOPS) -> Any:
    """Return a scipy CSR array, whose rows and columns are in the order of `network.nodes`.

    `values` is a metric, `capacity`, or a number by link id, such as a solution's `loads`. Parallel
    links give their least metric, and otherwise their sum. Only the links that are up count.
    """
    is_metric = isinstance(values, str) and values != "capacity"
    if is_metric and values not in network.metrics:
        raise build_unknown_name_error("metric", values, network.metrics, ErrorCode.UNKNOWN_METRIC)
    if not isinstance(values, str):
        for link_id in values.keys() - network.links.keys():
            raise build_unknown_name_error("link", link_id, network.links, ErrorCode.UNKNOWN_LINK)
    indices = {node_id: index for index, node_id in enumerate(network.nodes)}
    entries: dict[tuple[int, int], float] = {}
    for link in filter(network.is_link_up, network.links.values()):
        if (number := _get_link_value(link, values)) is not None:
            pair = indices[link.src], indices[link.dst]
            entries[pair] = (
                min(entries.get(pair, inf), number) if is_metric else entries.get(pair, 0) + number
            )
    rows, columns = np.array(list(entries), np.intp).reshape(-1, 2).T
    data = np.array(list(entries.values()), np.float64)
    return csr_array((data, (rows, columns)), shape=(len(indices), len(indices)))


def _get_link_value(link: Link, values: str | Mapping[str, float]) -> float | None:
    if not isinstance(values, str):
        return values.get(link.id)
    if values == "capacity":
        return inf if link.capacity is None else link.capacity
    return 1 if values == HOPS else link.metrics.get(values)


def _describe_link(network: Network, link: Link) -> dict[str, Any]:
    return {
        "id": link.id,
        "src": network.node_keys.get(link.src, link.src),
        "dst": network.node_keys.get(link.dst, link.dst),
        "capacity": np.nan if link.capacity is None else link.capacity,
        "up": network.is_link_up(link),
        **link.metrics,
    }


def _is_answer(value: object) -> bool:
    return isinstance(value, Mapping) and "status" in value


def _list_paths(answer: Mapping[str, Any]) -> list[Any]:
    return [answer["path"]] if "path" in answer else answer.get("tree", answer).get("paths", [])


def _describe_path(status: str, path: Mapping[str, Any] | None) -> dict[str, Any]:
    if path is None:
        return {"status": status, "nodes": None, "links": None}
    return {"status": status, "nodes": path["nodes"], "links": path["links"], **path["metrics"]}
