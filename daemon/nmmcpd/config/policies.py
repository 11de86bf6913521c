"""Enforces the policy file."""

import logging
from collections.abc import Collection
from threading import Lock

from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError, format_value
from nmmcp.policies.lookup import get_condition
from nmmcp.ted.declared import ORIGIN, Difference, is_resolved
from nmmcp.ted.state import Delta
from nmmcpd.config.policy_file import PolicyFile
from nmmcpd.core.audit import Actor, attribute_writes_to
from nmmcpd.core.service import Service
from nmmcpd.core.workers import Worker

_DEBOUNCE_SECONDS = 0.05
_MAX_DEBOUNCE_COUNT = 20
_MAX_LOGGED_NAMES = 5

log = logging.getLogger("nmmcpd")


class PolicyEnforcer:
    """Applies the file again after a restore, and when the network gains a node that it names."""

    def __init__(self, service: Service) -> None:
        self.file: PolicyFile | None = None
        self._service = service
        self._lock = Lock()
        self._unresolved: Collection[str] = ()
        self._was_replaced = False
        self._errors: list[str] = []
        self._warnings: list[str] = []
        self._worker = Worker(
            "the policy file", self._enforce_if_due, _DEBOUNCE_SECONDS, _MAX_DEBOUNCE_COUNT
        )
        service.subscribe(self._handle_change)
        service.subscribe_to_role(self._worker.wake)

    def stop(self) -> None:
        self._worker.stop()

    def set_file(self, file: PolicyFile | None) -> Difference | None:
        """Apply `file`. If it is None, the earlier file's policies stay, and may be released."""
        with self._lock:
            self.file = file
            self._unresolved = file.policies if file else ()
            self._service.report_declared(file.policies if file else ())
            if file:
                return self._enforce(file, is_changed=True)
            if remaining_count := sum(
                policy.origin == ORIGIN for policy in self._service.state.policies.values()
            ):
                log.warning(
                    "%d policies came from a file; without --policies they stay", remaining_count
                )
            return None

    def protect_stored(self) -> None:
        """Keep the stored policies of a file that is refused, which clients may not release."""
        policies = self._service.state.policies
        self._service.report_declared(
            {name for name in policies if policies[name].origin == ORIGIN}
        )

    def _handle_change(self, delta: Delta) -> None:
        self._was_replaced |= delta.replaces_network
        may_resolve = self._unresolved and (delta.nodes or delta.links)
        if self.file and (delta.replaces_network or may_resolve):
            self._worker.wake()

    def _enforce_if_due(self, _: Budget) -> None:
        with self._lock:
            if (file := self.file) is None or not self._service.get_term():
                return
            is_due = self._was_replaced
            self._was_replaced = False
            unresolved = (file.policies[name] for name in self._unresolved)
            try:
                if is_due or any(
                    is_resolved(self._service.snapshot, policy) for policy in unresolved
                ):
                    self._enforce(file, is_changed=False)
            except NmmcpError as error:
                log.error("the policy file is not in force: %s", error)

    def _enforce(self, file: PolicyFile, is_changed: bool) -> Difference:
        with attribute_writes_to(Actor(file.path, "file")):
            difference = self._service.report_policies(file.policies.values(), file.locate_policy)
        self._unresolved = difference.unresolved
        self._log_outcome(file, difference, is_changed)
        return difference

    def _log_outcome(self, file: PolicyFile, difference: Difference, is_changed: bool) -> None:
        if is_changed := is_changed or any(
            (difference.added, difference.changed, difference.released)
        ):
            counts = map(
                len, (file.policies, difference.added, difference.changed, difference.released)
            )
            log.info("the file has %d policies: %d added, %d changed, %d released", *counts)
        state = self._service.state
        if not state.snapshot.network.nodes:
            log.info("the policies wait for a network")
            return
        errors = [str(error) for error in difference.unresolved.values()][:_MAX_LOGGED_NAMES]
        for error_text in errors if is_changed or errors != self._errors else ():
            log.warning("%s", error_text)
        self._errors = errors
        warnings = file.list_warnings(state)
        for warning in warnings if is_changed or warnings != self._warnings else ():
            log.warning("%s", warning)
        self._warnings = warnings
        if not is_changed:
            return
        policies = [*filter(None, map(state.policies.get, file.policies))]
        for missing_part, expected in (("path", "down"), ("standby", "unprotected")):
            if names := [
                format_value(policy.name)
                for policy in policies
                if get_condition(policy) == expected
            ]:
                suffix = f" and {len(names) - _MAX_LOGGED_NAMES} more" * (
                    len(names) > _MAX_LOGGED_NAMES
                )
                log.warning(
                    "there is no %s for %s%s",
                    missing_part,
                    ", ".join(names[:_MAX_LOGGED_NAMES]),
                    suffix,
                )
