"""Starts and ends maintenance windows on time, while this daemon leads."""

import logging
from time import monotonic

from nmmcp.errors import NmmcpError, format_value
from nmmcp.ted.maintenance.scheduler import MaintenanceScheduler
from nmmcp.ted.maintenance.windows import Window
from nmmcp.ted.writes import Executors
from nmmcpd.core.audit import Actor, attribute_writes_to
from nmmcpd.core.service import Service

_RETRY_SECONDS = 1.0
_MAX_SLEEP_SECONDS = 5.0
"""Windows follow the wall clock, which may be stepped during a sleep."""

log = logging.getLogger("nmmcpd")


class MaintenanceTimer:
    def __init__(self, service: Service) -> None:
        self._service = service
        executors = Executors(
            change=lambda run: service.store.write(run, "leader"),
            reroute=lambda run: service.store.write(run, "network"),
        )
        self._scheduler = MaintenanceScheduler(service.ted, executors, _log_blocked_window)
        self._next_retry = 0.0

    @property
    def has_windows(self) -> bool:
        return self._scheduler.has_windows

    def run_once(self) -> float | None:
        """Apply what is due. Return the seconds until the next run, or None to await a change."""
        scheduler = self._scheduler
        may_retry = scheduler.should_retry_blocked() and monotonic() >= self._next_retry
        if scheduler.get_seconds_until_due() == 0 or may_retry:
            if not self._service.get_term():
                return _RETRY_SECONDS
            try:
                with attribute_writes_to(Actor("maintenance", "internal")):
                    scheduler.apply_due()
            except NmmcpError:  # The store has logged why it could not save the change.
                return _RETRY_SECONDS
            self._next_retry = monotonic() + _RETRY_SECONDS
        seconds = scheduler.get_seconds_until_due()
        if scheduler.should_retry_blocked():
            return _RETRY_SECONDS if seconds is None else min(seconds, _RETRY_SECONDS)
        return None if seconds is None else min(seconds, _MAX_SLEEP_SECONDS)


def _log_blocked_window(window: Window) -> None:
    log.warning(
        "the maintenance %s has not started, since it would leave %s with no path",
        format_value(window.name),
        ", ".join(map(format_value, window.blocked_by)),
    )
