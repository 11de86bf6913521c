"""Converts samples and measurements to the results of `report_traffic` and `get_traffic`."""

from collections.abc import Collection, Iterable, Iterator
from functools import cache
from itertools import chain, islice
from math import isnan
from typing import cast

import numpy as np

from nmmcp.api.traffic import (
    MAX_LISTED_REJECTIONS,
    LinkTraffic,
    MeasuredTraffic,
    RejectedValue,
    RejectionReason,
    TrafficReported,
)
from nmmcp.traffic.history import Rates
from nmmcp.traffic.samples import Rejection, Sample, Status, ValueKind, format_sample_time
from nmmcp.traffic.store import Measurements, SampleStore


def describe_sample(sample: Sample) -> TrafficReported:
    return {
        "time": format_sample_time(sample.time),
        "accepted": sample.value_count,
        "rejected_count": len(sample.rejections),
        "rejected": _describe_rejections(sample.rejections),
    }


def describe_measurements(
    store: SampleStore, measurements: Measurements, link_ids: Collection[str] | None
) -> MeasuredTraffic:
    """The result has no demands and no alerts. `link_ids` selects links, and adds their history."""
    format_time = cache(format_sample_time)
    links = measurements.links
    policies = measurements.policies
    is_selected = np.ones(len(links.names), bool)
    if link_ids is not None:
        selected_ids = set(link_ids)
        is_selected = np.array([name in selected_ids for name in links.names], bool)
    entries: dict[str, LinkTraffic] = {}
    for index in np.flatnonzero(is_selected & (links.statuses == Status.USABLE)).tolist():
        utilisation = measurements.utilisations.item(index)
        entries[links.names[index]] = {
            "rate": links.rates.item(index),
            "utilisation": None if isnan(utilisation) else utilisation,
            "time": format_time(links.times.item(index)),
        }
    for link_id in entries if link_ids is not None else ():
        history = store.get_link_history(link_id)
        entries[link_id]["history"] = [
            {"time": format_time(time), "rate": rate}
            for time, rate in zip(history.times, history.rates, strict=True)
        ]
    # A policy need not have a counter. Neither need a link, if the sources send only a matrix.
    is_rejected_policy = (policies.statuses != Status.USABLE) & np.isfinite(policies.times)
    is_rejected_link = is_selected & (links.statuses != Status.USABLE)
    is_rejected_link &= np.isfinite(links.times).any()
    unmatched = store.list_unmatched_rejections() if link_ids is None else []
    was_reported = np.isfinite(links.times)
    rejections = chain(
        _iterate_rejections("link", links, is_rejected_link & was_reported),
        _iterate_rejections("policy", policies, is_rejected_policy),
        unmatched,
        _iterate_rejections("link", links, is_rejected_link & ~was_reported),
    )
    return {
        "time": None if measurements.time is None else format_time(measurements.time),
        "links": entries,
        "policies": {
            policies.names[index]: {
                "rate": policies.rates.item(index),
                "time": format_time(policies.times.item(index)),
            }
            for index in np.flatnonzero(policies.statuses == Status.USABLE).tolist()
        },
        "demands": [],
        "demands_origin": None,
        "rejected_count": int(is_rejected_link.sum() + is_rejected_policy.sum()) + len(unmatched),
        "rejected": _describe_rejections(rejections),
        "alerts": [],
    }


def _iterate_rejections(kind: ValueKind, rates: Rates, mask: np.ndarray) -> Iterator[Rejection]:
    for index in np.flatnonzero(mask).tolist():
        yield Rejection(kind, rates.names[index], Status(rates.statuses[index]))


def _describe_rejections(rejections: Iterable[Rejection]) -> list[RejectedValue]:
    return [
        {
            "kind": rejection.kind,
            "name": rejection.name,
            "reason": cast("RejectionReason", rejection.status.name.lower()),
        }
        for rejection in islice(rejections, MAX_LISTED_REJECTIONS)
    ]
