"""The Prometheus metrics of the traffic samples."""

from collections.abc import Iterator

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from nmmcp.traffic.samples import Status
from nmmcpd.core.traffic import TrafficMonitor


def collect_traffic(traffic: TrafficMonitor) -> Iterator[Metric]:
    rejected = CounterMetricFamily(
        "nmmcp_traffic_rejected_values", "Reported rates that were not used.", labels=("reason",)
    )
    counts = traffic.store.get_rejection_counts()
    for status in Status:
        if status is not Status.USABLE:
            rejected.add_metric((status.name.lower(),), counts.get(status, 0))
    yield rejected
    yield GaugeMetricFamily(
        "nmmcp_traffic_sources_lost", "Sources of samples that fail.", len(traffic.list_alerts())
    )
    measurements = None
    if (age := traffic.store.clock.age) is not None:
        measurements = traffic.get_measurements()
        yield GaugeMetricFamily(
            "nmmcp_traffic_sample_age_seconds", "Time since the newest sample arrived.", age
        )
    yield GaugeMetricFamily(
        "nmmcp_traffic_stale_links",
        "Links whose samples have stopped.",
        int(np.count_nonzero(measurements.links.statuses == Status.STALE)) if measurements else 0,
    )
    yield GaugeMetricFamily(
        "nmmcp_traffic_max_utilisation",
        "The measured utilisation of the busiest link.",
        measurements.peak_utilisation if measurements else 0,
    )
