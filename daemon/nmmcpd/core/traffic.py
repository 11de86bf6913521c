"""The daemon's measured traffic: takes samples, and serves them to adapters and clients."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from threading import RLock

from msgspec import Struct

from nmmcp.api.traffic import MeasuredTraffic
from nmmcp.errors import ErrorCode, build_unknown_name_error
from nmmcp.planning.measured import MeasuredMatrix
from nmmcp.ted.database import Ted
from nmmcp.ted.state import State
from nmmcp.traffic.listing import describe_measurements
from nmmcp.traffic.matrix import MatrixCache
from nmmcp.traffic.samples import Sample, build_sample, format_sample_time
from nmmcp.traffic.store import Measurements, SampleStore
from nmmcpd.core.store import Store

log = logging.getLogger("nmmcpd")


class SourceAlert(Struct, frozen=True):
    source: str
    message: str
    since: float
    """The Unix time at which the source was lost."""


class TrafficMonitor:
    """Thread-safe. Reporting and reading take time per link, so keep them off the event loop."""

    def __init__(self, ted: Ted, state_store: Store) -> None:
        self.store = SampleStore()
        self._ted = ted
        self._matrix_cache = MatrixCache()
        self._sampled_state: State | None = None
        """The state when link rates last arrived. Only its routing explains them."""
        self._listeners: list[Callable[[Sample], object]] = []
        self._alerts: dict[str, SourceAlert] = {}
        self._report_lock = RLock()
        self._share_sample = state_store.share_sample
        state_store.subscribe_to_samples(self._add_sample)

    def subscribe(self, listener: Callable[[Sample], object]) -> None:
        """Call `listener` with each sample that has usable values, on the reporter's thread.

        Calls are serialised, and precede the reply to the reporter. `listener` must be quick.
        """
        self._listeners.append(listener)

    def report(
        self,
        sample_time: float | None = None,
        links: Mapping[str, object] | None = None,
        policies: Mapping[str, object] | None = None,
        demands: Iterable[object] | None = None,
        source: str = "",
    ) -> Sample:
        """Validate and record rates in bit/s. Return the accepted values and the rejections."""
        if sample_time is None:
            sample_time = time.time()
        sample = build_sample(self._ted.state, sample_time, links, policies, demands, source)
        with self._report_lock:
            self._share_sample(sample)
            return self._add_sample(sample)

    def _add_sample(self, sample: Sample) -> Sample:
        with self._report_lock:
            state = self._ted.state
            sample = self.store.add_sample(sample, state)
            if sample.links:
                self._sampled_state = state
            for listener in self._listeners if sample.value_count else ():
                listener(sample)
        return sample

    def get_measurements(self) -> Measurements:
        return self.store.get_measurements(self._ted.state)

    def compute_matrix(self, state: State) -> MeasuredMatrix:
        """Return the measured or estimated matrix. It is empty without fresh samples."""
        return self._compute_matrix(state, self.store.get_measurements(state))

    def _compute_matrix(self, state: State, measurements: Measurements) -> MeasuredMatrix:
        sampled_state = self._sampled_state or state
        if measurements.demands or sampled_state is state:
            return self._matrix_cache.compute_matrix(state, measurements)
        estimate = self._matrix_cache.compute_matrix(
            sampled_state, self.store.get_measurements(sampled_state)
        )
        nodes = state.snapshot.network.nodes
        demands = {
            (src, dst): rate
            for (src, dst), rate in estimate.demands.items()
            if src in nodes and dst in nodes
        }
        return MeasuredMatrix(demands, measurements.policies.to_dict())

    def set_alert(self, source: str, message: str) -> None:
        """Mark `source` as lost. No policy follows the traffic until every alert is cleared."""
        previous = self._alerts.get(source)
        if previous is None:
            log.warning("the traffic source %s is lost: %s", source, message)
        since = previous.since if previous else time.time()
        self._alerts[source] = SourceAlert(source, message, since)

    def clear_alert(self, source: str) -> None:
        if self._alerts.pop(source, None):
            log.info("the traffic source %s has recovered", source)

    def list_alerts(self) -> list[SourceAlert]:
        """Return the sources' alerts, and one more once every sample is stale."""
        alerts = [*self._alerts.values()]
        clock = self.store.clock
        if (age := clock.age) is not None and age > clock.max_age:
            message = f"no newer sample has arrived for over {clock.max_age:g} s"
            alerts.append(SourceAlert("samples", message, round(time.time() - age)))
        return alerts

    def describe(self, link_ids: Collection[str] | None, skip_demands: bool) -> MeasuredTraffic:
        """Return the result of `get_traffic`."""
        state = self._ted.state
        known_ids = state.snapshot.network.links
        for link_id in link_ids or ():
            if link_id not in known_ids:
                raise build_unknown_name_error("link", link_id, known_ids, ErrorCode.UNKNOWN_LINK)
        measurements = self.store.get_measurements(state)
        result = describe_measurements(self.store, measurements, link_ids)
        result["alerts"] = [
            {
                "source": alert.source,
                "message": alert.message,
                "since": format_sample_time(alert.since),
            }
            for alert in self.list_alerts()
        ]
        if not skip_demands and (demands := self._compute_matrix(state, measurements).demands):
            result["demands_origin"] = "measured" if measurements.demands else "estimated"
            result["demands"] = [
                {"src": src, "dst": dst, "bandwidth": rate} for (src, dst), rate in demands.items()
            ]
        return result
