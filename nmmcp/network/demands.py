"""The demand model, and its conversion from and to native entries and library arguments."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from math import inf
from os import PathLike
from typing import Any, cast

from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.network import fields
from nmmcp.network.document import from_document
from nmmcp.network.model import Network
from nmmcp.network.units import MAX_VALUE, parse_quantity

MAX_DEMANDS = 2_000_000
MAX_PERIODS = 100_000
MAX_PERIOD_VALUES = 10_000_000
"""The limit on the total length of the demands' bandwidth lists."""

_FIELDS = ("id", "src", "dst", "dsts", "bandwidth", "bounds", "max_paths", "priority", "service")


@dataclass(frozen=True, slots=True)
class Demand:
    """A traffic demand.

    A multicast demand has `dsts` instead of `dst`. Priority 0 is the highest. A demand that varies
    over time has a value for each period in `period_bandwidths`, and their maximum in `bandwidth`.
    """

    id: str
    src: str
    dst: str | None
    bandwidth: float
    dsts: tuple[str, ...] = ()
    bounds: Mapping[str, float] = field(default_factory=dict)
    max_paths: int | None = None
    priority: int = 0
    service: str | None = None
    period_bandwidths: tuple[float, ...] = ()


@dataclass(frozen=True)
class Traffic:
    """Demands in file order. `notes` lists what the reader derived or dropped.

    `period_labels` has the time or name of each period, if the source gave them. `stated_time` is
    the time that a file of one period gives for itself.
    """

    demands: tuple[Demand, ...]
    notes: tuple[str, ...] = ()
    period_labels: tuple[str, ...] = ()
    stated_time: str | None = None


Demands = Traffic | Iterable[Demand | Mapping[str, Any]] | Mapping[str, Any]


def coerce_network(value: object) -> Network:
    """Accept a `Network`, a native topology document, or a backup that contains one."""
    if isinstance(value, Network):
        return value
    if isinstance(value, Mapping):
        return from_document(value.get("topology", value))
    type_name = type(value).__name__
    raise NmmcpError(
        f"network must be a Network, as load returns, or its document; got {type_name}"
    )


def coerce_demands(value: object, network: Network | None = None) -> tuple[Demand, ...]:
    """Accept a `Traffic`, an iterable of `Demand` objects or native maps, or a demands document.

    If `network` is given, it must contain the demands' nodes and metrics.
    """
    if isinstance(value, Traffic):
        value = value.demands
    elif isinstance(value, Mapping):
        if "demands" not in value:
            raise NmmcpError('demands must be a list, or a document that has "demands"')
        value = value["demands"]
    elif hasattr(value, "columns"):  # A DataFrame.
        value = cast(Any, value).to_dict("records")
    elif isinstance(value, str | bytes | PathLike):
        raise NmmcpError(
            f"demands must be a list, not {format_value(value)}; load_demands reads a file"
        )
    elif isinstance(value, Iterable):
        value = list(islice(value, MAX_DEMANDS + 1))
    return read_demands(value, network)


def read_demands(entries: object, network: Network | None) -> tuple[Demand, ...]:
    """Validate native `entries`. If `network` is given, it must contain their nodes and metrics."""
    demands: dict[str, Demand] = {}
    period_check = PeriodCheck()
    for index, entry in enumerate(fields.read_collection("demands", entries, MAX_DEMANDS)):
        try:
            if isinstance(entry, Demand) and network is None and _has_numeric_quantities(entry):
                demand = entry
            else:
                raw = encode_demand(entry) if isinstance(entry, Demand) else entry
                demand = read_demand(fields.read_mapping("a demand", raw), f"d{index + 1}", network)
            if demand.id in demands:
                raise NmmcpError(f"the demand id {format_value(demand.id)} is repeated")
            period_check.add(demand)
            demands[demand.id] = demand
        except NmmcpError as error:
            raise error.at(f"demands[{index}]") from None
    return tuple(demands.values())


class PeriodCheck:
    """Checks that the demands' bandwidth lists have one length, and a total within the limit."""

    def __init__(self) -> None:
        self._period_count = 0
        self._value_count = 0

    def add(self, demand: Demand) -> None:
        if not (count := len(demand.period_bandwidths)):
            return
        if self._period_count not in (0, count):
            raise NmmcpError(
                f"bandwidth has length {count}, but the earlier bandwidth lists have length "
                f"{self._period_count}; give one value for each period"
            )
        self._period_count = count
        self._value_count += count
        check_period_value_count(self._value_count)


def check_period_value_count(value_count: int) -> None:
    if value_count > MAX_PERIOD_VALUES:
        raise NmmcpError(
            f"demands times periods is above the limit of {MAX_PERIOD_VALUES:,}",
            ErrorCode.TOO_LARGE,
        )


def count_periods(demands: Iterable[Demand]) -> int:
    """Return the length of the demands' bandwidth lists, or 0 if every demand is constant."""
    return next(
        (len(demand.period_bandwidths) for demand in demands if demand.period_bandwidths), 0
    )


def read_period_labels(demands: object, period_count: int) -> tuple[str, ...]:
    """Return the labels of a `Traffic`, or the `periods` of a demands document, or else ()."""
    if isinstance(demands, Traffic):
        entries: object = demands.period_labels
    else:
        entries = demands.get("periods") if isinstance(demands, Mapping) else None
    if entries is None:
        return ()
    labels = fields.read_ordered_list("periods", entries, fields.read_name, MAX_PERIODS)
    if labels and len(labels) != period_count:
        raise NmmcpError(
            f"periods has length {len(labels)}, but the bandwidth lists have length {period_count}"
        )
    return tuple(labels)


def _has_numeric_quantities(demand: Demand) -> bool:
    """Return whether `demand` needs no parsing, which would be slow for a large matrix."""
    amounts = demand.bandwidth, *demand.bounds.values()
    values = demand.period_bandwidths
    if not isinstance(values, tuple) or (
        values and not (_has_only_valid_floats(values) and max(values) == demand.bandwidth)
    ):
        return False
    return all(isinstance(amount, float | int) and 0 <= amount < inf for amount in amounts)


def _has_only_valid_floats(values: Collection[Any]) -> bool:
    # The sum is NaN if any value is.
    return set(map(type, values)) == {float} and min(values) >= 0 and sum(values) <= MAX_VALUE


def _read_period_bandwidths(value: object) -> tuple[float, ...]:
    """Return the values of a bandwidth list, or () if `value` is not a list."""
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        return ()
    if not (entries := fields.read_collection("bandwidth", value, MAX_PERIODS)):
        raise NmmcpError("bandwidth is an empty list; give one value for each period")
    if _has_only_valid_floats(entries):
        return tuple(entries)
    bandwidths = []
    for index, entry in enumerate(entries):
        try:
            bandwidths.append(parse_quantity("bandwidth", entry))
        except NmmcpError as error:
            raise error.at(f"bandwidth[{index}]") from None
    return tuple(bandwidths)


def read_demand(entry: Mapping[str, Any], default_id: str, network: Network | None) -> Demand:
    fields.reject_unknown_keys(entry, _FIELDS, "field")
    entry = {key: value for key, value in entry.items() if value is not None}
    if ("dst" in entry) == ("dsts" in entry):
        raise NmmcpError("give dst, or dsts for a multicast demand")
    if "bandwidth" not in entry:
        raise NmmcpError("bandwidth is missing")

    def read_node_id(field_name: str, value: object) -> str:
        text = fields.read_name(field_name, value)
        return text if network is None else network.node_id(field_name, text)

    bounds = {}
    for metric, bound in fields.read_mapping("bounds", entry.get("bounds", {})).items():
        if network is not None and metric not in network.metrics:
            raise build_unknown_name_error(
                "metric", metric, network.metrics, ErrorCode.UNKNOWN_METRIC
            ).at("bounds")
        name = fields.read_name("a metric's name", metric)
        bounds[name] = parse_quantity(name, bound)
    receivers = fields.read_collection("dsts", entry.get("dsts", ()), 100_000)
    if "dsts" in entry and not receivers:
        raise NmmcpError("dsts is empty")
    period_bandwidths = _read_period_bandwidths(entry["bandwidth"])
    return Demand(
        id=fields.read_name("id", entry.get("id", default_id)),
        src=read_node_id("src", entry.get("src")),
        dst=read_node_id("dst", entry["dst"]) if "dst" in entry else None,
        bandwidth=max(period_bandwidths)
        if period_bandwidths
        else parse_quantity("bandwidth", entry["bandwidth"]),
        period_bandwidths=period_bandwidths,
        dsts=tuple(read_node_id("dsts", receiver) for receiver in receivers),
        bounds=bounds,
        max_paths=fields.read_integer("max_paths", entry["max_paths"], 1)
        if "max_paths" in entry
        else None,
        priority=fields.read_integer("priority", entry.get("priority", 0)),
        service=fields.read_name("service", entry["service"]) if "service" in entry else None,
    )


def encode_demand(demand: Demand) -> dict[str, Any]:
    entry = {key: getattr(demand, key) for key in _FIELDS}
    entry |= {"dsts": list(demand.dsts) or None, "bounds": dict(demand.bounds) or None}
    if len(demand.period_bandwidths):
        entry["bandwidth"] = list(demand.period_bandwidths)
    return {key: value for key, value in entry.items() if value is not None}
