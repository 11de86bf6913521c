"""The record of one sample, and its validation against a network."""

from collections.abc import Collection, Iterable, Mapping
from datetime import UTC, datetime
from enum import IntEnum
from itertools import compress, repeat
from math import inf, nan
from numbers import Real
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from nmmcp.errors import NmmcpError, format_value
from nmmcp.network.units import parse_quantity
from nmmcp.policies.model import MAX_NAME_LENGTH
from nmmcp.policies.table import PolicyTable
from nmmcp.routing.snapshot import Snapshot
from nmmcp.ted.maintenance.windows import parse_time

MAX_UTILISATION = 5.0
"""A rate above this multiple of the capacity is a counter error. Offered load may exceed 1."""
MAX_RATE = 1e16
"""The limit in bit/s where no capacity is known."""
_MAX_UNIX_TIME = 253_402_300_799  # The end of the year 9999.


type Floats = NDArray[np.float64]
type Pair = tuple[str, str]
type ValueKind = Literal["link", "policy", "demand"]


class Status(IntEnum):
    """Whether a value is usable, or why it is not. The lower-case names are the wire's reasons."""

    USABLE = 0
    MISSING = 1
    UNKNOWN = 2
    INVALID = 3
    NEGATIVE = 4
    NOT_FINITE = 5
    ABOVE_CAPACITY = 6
    STALE = 7
    FUTURE = 8


class Rejection(Struct, frozen=True, array_like=True):
    kind: ValueKind
    name: str
    status: Status


class Sample(Struct, frozen=True):
    """Valid rates in bit/s, measured at the Unix time `time`. It may cover part of the network."""

    time: float
    links: dict[str, float] = field(default_factory=dict)
    policies: dict[str, float] = field(default_factory=dict)
    demands: dict[Pair, float] | None = None
    """The whole matrix of `source`, by node ids, or None if the sample has no matrix."""
    source: str = ""
    rejections: list[Rejection] = field(default_factory=list)
    """The reported values that are in none of the fields above."""

    @property
    def value_count(self) -> int:
        return len(self.links) + len(self.policies) + len(self.demands or ())


def parse_sample_time(value: object) -> float:
    """Convert an RFC 3339 time or a Unix time to a Unix time."""
    seconds: Any = value
    if isinstance(value, str):
        is_number = value.replace(".", "", 1).isdecimal()
        seconds = float(value) if is_number else parse_time("time", value).timestamp()
    is_number = isinstance(seconds, Real) and not isinstance(seconds, bool)
    if not (is_number and 0 <= seconds <= _MAX_UNIX_TIME):
        raise NmmcpError(
            "time must be an RFC 3339 time, or the seconds since 1970, "
            f"in the years 1970 to 9999, not {format_value(value)}"
        )
    return float(seconds)


def format_sample_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def build_sample(
    table: PolicyTable,
    time: float,
    links: Mapping[Any, object] | None = None,
    policies: Mapping[Any, object] | None = None,
    demands: Iterable[object] | None = None,
    source: str = "",
) -> Sample:
    """Validate reported values. An invalid one becomes a `Rejection`, and the others are kept."""
    snapshot = table.snapshot
    rejections: list[Rejection] = []
    links = links or {}
    policies = policies or {}
    link_rates = _select_rates("link", links, get_link_capacities(snapshot, links), rejections)
    egress = _sum_egress_capacities(snapshot) if policies or demands else {}
    head_end_capacities = [
        egress.get(policy.request["src"], inf) if (policy := table.policies.get(name)) else nan
        for name in policies
    ]
    policy_rates = _select_rates("policy", policies, np.array(head_end_capacities), rejections)
    matrix = None if demands is None else _read_matrix(snapshot, [*demands], egress, rejections)
    return Sample(time, link_rates, policy_rates, matrix, source, rejections)


def get_link_capacities(snapshot: Snapshot, link_ids: Collection[str]) -> Floats:
    """A capacity is infinite if it is unlimited, and NaN if `snapshot` lacks the link."""
    numbers = map(snapshot.link_numbers.get, link_ids, repeat(-1))
    capacities: Floats = np.append(snapshot.capacity, nan)
    return capacities[np.fromiter(numbers, np.intp, len(link_ids))]


def _sum_egress_capacities(snapshot: Snapshot) -> dict[str, float]:
    """Return, by node id, the total capacity of the links that leave the node."""
    numbers = np.fromiter(snapshot.link_numbers.values(), np.intp, len(snapshot.link_numbers))
    totals = np.bincount(snapshot.src[numbers], snapshot.capacity[numbers], len(snapshot.node_ids))
    return dict(zip(snapshot.node_ids, totals.tolist(), strict=False))


def _select_rates(
    kind: ValueKind, values: Mapping[Any, object], capacities: Floats, rejections: list[Rejection]
) -> dict[str, float]:
    """Return the usable entries of `values`, and append the others to `rejections`."""
    rates, statuses = _classify_rates([*values.values()], capacities)
    entries = zip(values, rates.tolist(), strict=True)
    if not statuses.any():
        return dict(entries)
    names = [*values]
    for index in np.flatnonzero(statuses).tolist():
        rejections.append(Rejection(kind, _format_name(names[index]), Status(statuses[index])))
    return dict(compress(entries, (statuses == Status.USABLE).tolist()))


def _read_matrix(
    snapshot: Snapshot,
    entries: list[object],
    egress: Mapping[str, float],
    rejections: list[Rejection],
) -> dict[Pair, float]:
    """Entries with the same ends are summed. One from a node to itself loads no link."""
    pairs = [_find_pair(snapshot, entry) for entry in entries]
    values = [entry.get("bandwidth") if isinstance(entry, Mapping) else None for entry in entries]
    capacities = np.array([egress[pair[0]] if pair else nan for pair in pairs])
    rates, statuses = _classify_rates(values, capacities)
    matrix: dict[Pair, float] = {}
    rows = zip(entries, pairs, rates.tolist(), statuses.tolist(), strict=True)
    for index, (entry, pair, rate, status) in enumerate(rows):
        if not isinstance(entry, Mapping):
            rejections.append(Rejection("demand", f"[{index}]", Status.INVALID))
        elif pair is None or status:
            ends = f"{_format_name(entry.get('src'))} to {_format_name(entry.get('dst'))}"
            rejections.append(Rejection("demand", f"[{index}] {ends}", Status(status)))
        elif pair[0] != pair[1]:
            matrix[pair] = matrix.get(pair, 0.0) + rate
    return matrix


def _find_pair(snapshot: Snapshot, entry: object) -> Pair | None:
    if not isinstance(entry, Mapping):
        return None
    src = _find_node(snapshot, entry.get("src"))
    dst = _find_node(snapshot, entry.get("dst"))
    return None if src is None or dst is None else (src, dst)


def _find_node(snapshot: Snapshot, name: object) -> str | None:
    try:
        return snapshot.network.find(str(name)) if isinstance(name, str | int) else None
    except NmmcpError:  # The name is ambiguous.
        return None


def _classify_rates(values: list[object], capacities: Floats) -> tuple[Floats, NDArray[np.uint8]]:
    """Return each value as a number, and its `Status`. A NaN capacity marks an unknown name."""
    statuses = np.zeros(len(values), np.uint8)
    try:
        rates = np.array(msgspec.convert(values, list[float]), np.float64)
    except msgspec.ValidationError:
        rates = np.zeros(len(values))
        for index, value in enumerate(values):
            try:
                rates[index] = _parse_rate(value)
            except NmmcpError, OverflowError:
                statuses[index] = Status.MISSING if value is None else Status.INVALID
    limits = np.where(capacities > 0, np.minimum(capacities * MAX_UTILISATION, MAX_RATE), MAX_RATE)
    statuses[rates > limits] = Status.ABOVE_CAPACITY
    statuses[rates < 0] = Status.NEGATIVE
    statuses[~np.isfinite(rates)] = Status.NOT_FINITE
    statuses[np.isnan(capacities)] = Status.UNKNOWN
    return rates, statuses


def _parse_rate(value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    return parse_quantity("bandwidth", value)


def _format_name(name: object) -> str:
    if isinstance(name, str) and name.isprintable() and len(name) <= MAX_NAME_LENGTH:
        return name
    return format_value(name)
