"""Resizes the policies that follow their measured rates, while this daemon leads."""

import logging
from threading import Lock

from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError, format_value
from nmmcp.network.units import format_quantity
from nmmcp.policies.admission import propose_resize
from nmmcp.ted.operations import Admission
from nmmcp.ted.state import Delta
from nmmcp.ted.writes import Executors, Write, run_write
from nmmcp.traffic.auto_bandwidth import PeakTracker, choose_bandwidth
from nmmcp.traffic.samples import Sample
from nmmcpd.core.audit import Actor, attribute_writes_to
from nmmcpd.core.service import Service

log = logging.getLogger("nmmcpd")


class BandwidthAdjuster:
    """A follower tracks the intervals too, so a failover does not restart them."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._executors = Executors(
            change=lambda run: service.store.write(run, "leader"), reroute=service.execute_reroute
        )
        self._tracker = PeakTracker()
        self._epoch = 0
        self._due_peaks: dict[str, float] = {}
        self._refused_names: set[str] = set()
        self._lock = Lock()

    def add_sample(self, sample: Sample) -> bool:
        """Return whether `run_once` has work."""
        store = self._service.traffic.store
        with self._lock:
            if store.epoch != self._epoch:
                self._epoch = store.epoch
                self._tracker = PeakTracker()
                self._due_peaks.clear()
            policies = self._service.state.policies
            self._due_peaks |= self._tracker.add_sample(sample, policies, store.clock.max_age)
            return bool(self._due_peaks)

    def forget_released(self, delta: Delta) -> None:
        with self._lock:
            for name in delta.policies:
                if name not in delta.after.policies:
                    self._tracker.discard(name)
                    self._due_peaks.pop(name, None)
                    self._refused_names.discard(name)

    def run_once(self, budget: Budget) -> None:
        with self._lock:
            peaks = self._due_peaks
            self._due_peaks = {}
        service = self._service
        policies = service.state.policies
        due_policies = [policy for name in peaks if (policy := policies.get(name))]
        # Decreases go first, since they free bandwidth for the increases.
        due_policies.sort(key=lambda policy: (peaks[policy.name] > policy.bandwidth, policy.rank))
        for policy in due_policies:
            is_frozen = not service.get_term() or service.traffic.list_alerts()
            if is_frozen or budget.get_remaining_seconds() <= 0:
                return
            bandwidth = choose_bandwidth(policy, peaks[policy.name])
            if bandwidth is not None and policy.links is not None and not policy.pending:
                self._resize(policy.name, bandwidth, budget)

    def _resize(self, name: str, bandwidth: float, budget: Budget) -> None:
        service = self._service
        options = {"name": name, "bandwidth": bandwidth}
        admission = Admission("auto_bandwidth", propose_resize, options, budget)
        write = Write(admission.apply, if_changed=True, prepare=admission.prepare)
        try:
            with attribute_writes_to(Actor("auto-bandwidth", "internal")):
                service.build_drainer().drain_ready(budget)  # Displaced policies go first.
                refusal = run_write(service.ted, write, self._executors).get("reason")
        except NmmcpError as error:
            refusal = str(error)
        if refusal is None:
            self._refused_names.discard(name)
        elif name not in self._refused_names:
            self._refused_names.add(name)
            rate = format_quantity("bandwidth", bandwidth)
            log.warning("%s cannot be resized to %s: %s", format_value(name), rate, refusal)
