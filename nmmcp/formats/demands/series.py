"""What the readers of demand series share: the order of periods, rates, and range selection."""

import re
from array import array
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from math import isnan, nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.formats.columns import MISSING_VALUE_MARKERS
from nmmcp.formats.demands import TrafficBuilder
from nmmcp.formats.syntax.numerals import NumberNormalizer
from nmmcp.network import fields
from nmmcp.network.demands import MAX_PERIODS, Traffic, check_period_value_count, count_periods
from nmmcp.network.model import Network
from nmmcp.network.units import parse_quantity

_NUMBER_PATTERN = r"[+-]?[0-9]{1,20}(\.[0-9]+)?"


def parse_demand_unit(unit: object) -> float:
    """Return the bit/s of `unit`, which is a symbol such as "Mbit/s", or a rate such as 2.667."""
    if isinstance(unit, str) and unit[:1].isalpha():
        unit = f"1 {unit}"
    if not (rate := parse_quantity("bandwidth", unit)):
        raise NmmcpError("the rate must be above 0")
    return rate


def reject_unit(unit_rate: float | None) -> None:
    """Raise NmmcpError if the user gave a unit. The caller reads a format that takes none."""
    if unit_rate is not None:
        raise NmmcpError("--demand-unit is for a series in a table or with a matrix on each line")


class RateParser:
    """Converts the cells of one series to bit/s. A missing value becomes NaN."""

    def __init__(self, cells: Iterable[str]) -> None:
        self.normalizer = NumberNormalizer(cells)

    def parse(self, cell: str, unit_rate: float) -> float:
        """`unit_rate` is the bit/s of 1, for a `cell` that has no unit."""
        if not cell or cell.lower() in MISSING_VALUE_MARKERS:
            return nan
        text = self.normalizer.normalize(cell)
        rate = parse_quantity("bandwidth", text)
        return parse_quantity("bandwidth", rate * unit_rate) if text[-1] in "0123456789." else rate


class SparseSeriesBuilder:
    """Collects the values of a series one at a time, in any order."""

    def __init__(self, network: Network, notes: Iterable[str] = ()) -> None:
        self.traffic_builder = TrafficBuilder(network, notes)
        self._demand_indexes: dict[Hashable, int] = {}
        self._values_by_label: dict[str, array[float]] = {}

    def has_demand(self, key: Hashable) -> bool:
        return key in self._demand_indexes

    def add_demand(self, key: Hashable, entry: Mapping[str, Any], location: str) -> None:
        """Add the demand whose native fields, except `bandwidth`, are in `entry`."""
        self.traffic_builder.add({**entry, "bandwidth": 0}, location)
        self._demand_indexes[key] = len(self._demand_indexes)
        self._check_size()

    def add_period(self, label: str) -> None:
        if label not in self._values_by_label:
            self._values_by_label[label] = array("d")
            self._check_size()

    def set_value(self, key: Hashable, label: str, bandwidth: float) -> None:
        self.add_period(label)
        values = self._values_by_label[label]
        index = self._demand_indexes[key]
        if index >= len(values):
            values.extend([nan] * (len(self._demand_indexes) - len(values)))
        if not isnan(values[index]):
            raise NmmcpError(
                f"the demand already has a value for the period {format_value(label)}; "
                "remove one, or give the two demands different ids"
            )
        values[index] = bandwidth

    def build(self, labels: Sequence[str] = ()) -> Traffic:
        """`labels` replace the labels of the periods, in the order in which they were added."""
        values = np.full((len(self._values_by_label), len(self._demand_indexes)), nan)
        for row, period_values in zip(values, self._values_by_label.values(), strict=True):
            row[: len(period_values)] = period_values
        return build_series(
            self.traffic_builder.build(), values, labels or list(self._values_by_label)
        )

    def _check_size(self) -> None:
        check_series_size(len(self._values_by_label), len(self._demand_indexes))


def check_series_size(period_count: int, demand_count: int) -> None:
    if period_count > MAX_PERIODS:
        raise NmmcpError(f"there are more than {MAX_PERIODS:,} periods", ErrorCode.TOO_LARGE)
    check_period_value_count(period_count * demand_count)


def build_series(traffic: Traffic, values: NDArray[np.float64], labels: Sequence[str]) -> Traffic:
    """Give the demands of `traffic` the `values`, indexed by period and demand, in time order.

    NaN is a missing value. `labels` is empty, or has a distinct label for each period.
    """
    notes = list(traffic.notes)
    for label in labels:
        fields.read_name("a period's label", label)
    if times := _parse_times(labels):
        order = sorted(range(len(labels)), key=times.__getitem__)
        for previous, index in pairwise(order):
            if times[previous] == times[index]:
                names = f"{format_value(labels[previous])} and {format_value(labels[index])}"
                raise NmmcpError(f"the periods {names} are the same time; write it one way")
        if order != list(range(len(labels))):
            notes.append("sorted the periods by time")
            values = values[order]
            labels = [labels[index] for index in order]
    elif len(labels) > 1:
        notes.append("the periods are not ISO 8601 times or numbers, so keep the input's order")
    if missing_count := int(np.isnan(values).sum()):
        notes.append(f"took {missing_count:,} missing value(s), of {values.size:,}, as 0")
    demands = (
        replace(demand, bandwidth=max(bandwidths), period_bandwidths=tuple(bandwidths))
        for demand, bandwidths in zip(
            traffic.demands, np.nan_to_num(values).T.tolist(), strict=True
        )
    )
    return Traffic(tuple(demands), tuple(notes), tuple(labels))


def _parse_times(labels: Sequence[str]) -> list[float] | None:
    """Return a sort key for each label, or None unless all are numbers or all are times."""
    if all(re.fullmatch(_NUMBER_PATTERN, label) for label in labels):
        return list(map(float, labels))
    try:
        # `fromisoformat` rejects a month without a day.
        texts = (re.sub(r"^([0-9]{4}-[0-9]{2})$", r"\1-01", label) for label in labels)
        times = list(map(datetime.fromisoformat, texts))
    except ValueError:
        return None
    return [time.replace(tzinfo=time.tzinfo or UTC).timestamp() for time in times]


def select_periods(traffic: Traffic, selection: object) -> Traffic:
    """Return the periods of `selection`: one period, or the inclusive range "FIRST..LAST".

    A period is a label or else an index from 0. Either end of a range may be omitted.
    """
    if not (period_count := count_periods(traffic.demands)):
        raise NmmcpError("the demands have no periods")
    text = str(selection) if type(selection) is int else fields.read_name("the range", selection)
    labels = traffic.period_labels or tuple(map(str, range(period_count)))
    first_text, separator, last_text = text.partition("..")
    first = _find_period(first_text.strip(), labels, default=0)
    last = _find_period(last_text.strip(), labels, period_count - 1) if separator else first
    if last < first:
        raise NmmcpError(f"{format_value(text)} ends before it starts")
    demands = (
        replace(demand, bandwidth=max(bandwidths), period_bandwidths=bandwidths)
        if (bandwidths := demand.period_bandwidths[first : last + 1])
        else demand
        for demand in traffic.demands
    )
    return Traffic(tuple(demands), traffic.notes, labels[first : last + 1])


def _find_period(text: str, labels: Sequence[str], default: int) -> int:
    if not text:
        return default
    if text in labels:
        return labels.index(text)
    # With numbers as labels, an index would be ambiguous.
    accepts_index = not all(map(str.isdigit, labels))
    if accepts_index and re.fullmatch(r"[0-9]{1,9}", text) and int(text) < len(labels):
        return int(text)
    times = _parse_times([text, *labels])
    if times and times[0] in times[1:]:
        return times.index(times[0], 1) - 1
    indexes = f", or 0 to {len(labels) - 1}" if accepts_index else ""
    raise NmmcpError(
        f"there is no period {format_value(text)}; give a period or FIRST..LAST, "
        f"from {format_value(labels[0])} to {format_value(labels[-1])}{indexes}"
    )
