"""The topology, demand and policy files: read at the start, and again on a reload."""

import logging
from argparse import Namespace
from contextlib import nullcontext
from threading import RLock
from time import time
from typing import Any

from nmmcp.api.results import PoliciesReloaded
from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.formats import load, load_demands, load_sharing_map
from nmmcp.formats.demands.mapping import DemandMap
from nmmcp.formats.dialect import read_dialect
from nmmcp.formats.source import format_file_name, read_content
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.ted.state import State
from nmmcpd.config.policies import PolicyEnforcer
from nmmcpd.config.policy_file import PolicyFile
from nmmcpd.core.audit import Actor, attribute_writes_to
from nmmcpd.core.file_reports import FileContents
from nmmcpd.core.policy_outcome import describe_outcome, preview_policies
from nmmcpd.core.report_guard import ReportAcceptor, Suspicion
from nmmcpd.core.service import Service
from nmmcpd.core.workers import Worker

_DEBOUNCE_SECONDS = 0.05

log = logging.getLogger("nmmcpd")


def read_inputs(flags: Namespace, served_network: Network | None = None) -> FileContents:
    """Read the files. Demands refer to the topology file's nodes, or else to `served_network`'s."""
    network = None
    demand_map = None
    options = {name: getattr(flags, name) for name in ("duplex", "map", "columns", "encoding")}
    if flags.topology is not None and flags.demands is not None:
        network, demand_map = load_sharing_map(flags.topology, **options)
    elif flags.topology is not None:
        network = load(flags.topology, **options)
    for note in network.notes if network else ():
        log.warning("%s", note)
    if flags.demands is None:
        return FileContents(network)
    if (demand_network := network or served_network) and demand_network.nodes:
        return FileContents(network, _read_demands(flags, demand_network, demand_map))
    try:
        # It can be parsed only once there is a network.
        read_content(flags.demands, flags.encoding)
    except NmmcpError as error:
        raise error.at(flags.demands) from None
    return FileContents(network)


def check_inputs(flags: Namespace, empty_service: Service) -> None:
    network = read_inputs(flags).network
    if (policies := _read_policies(flags)) is None:
        return
    state = empty_service.file_reports.preview(FileContents(network))
    policies.check(state)
    if not state.snapshot.network.nodes:
        log.info("without --topology, the policies' nodes and paths are not checked")
        return
    outcome = preview_policies(state, policies.policies.values(), policies.locate_policy)
    warnings = policies.list_warnings(state)
    for name in outcome["down"]:
        reason = outcome["reasons"].get(name, "there was no time left to find the reason")
        warnings.append(f"{policies.locate_policy(name)} has no path: {reason}")
    warnings += [
        f"{policies.locate_policy(name)} has no standby" for name in outcome["unprotected"]
    ]
    warnings += [
        f"{policies.locate_policy(name)}: the search timed out" for name in outcome["searching"]
    ]
    for warning in warnings:
        log.warning("%s", warning, extra={"is_never_dropped": True})


def _read_policies(flags: Namespace) -> PolicyFile | None:
    return None if flags.policies is None else PolicyFile(flags.policies, encoding=flags.encoding)


def _read_demands(
    flags: Namespace, network: Network, demand_map: DemandMap | None = None
) -> tuple[Demand, ...]:
    """Without `demand_map`, each mapping is taken as that of the topology file or feed, if any."""
    if demand_map is None:
        dialect = read_dialect(map=flags.map)
        is_shared = flags.topology or flags.feed_file or flags.feed_command
        demand_map = DemandMap.build(dialect, dialect.mapped_columns if is_shared else ())
    demand_file = load_demands(flags.demands, network, map=demand_map, encoding=flags.encoding)
    for note in demand_file.notes:
        log.warning("%s", note)
    return demand_file.demands


class InputFiles:
    """Applies the input files to the state. Demands wait for a network that has their nodes."""

    def __init__(self, service: Service, flags: Namespace) -> None:
        self._service = service
        self._lock = RLock()
        self._flags = flags
        self._last_tried_network: Network | None = None
        self._last_error = ""
        self._suspect_peers: list[dict[str, Any]] = []
        self._suspect_reload: tuple[Namespace, FileContents] | None = None
        inputs = service.file_reports.remove_superseded(_read_at_start(service.state, flags))
        service.file_reports.set_initial_baseline(inputs)
        if refusal := self._defer_suspect_file(flags, inputs):
            log.error("%s", refusal)
            inputs = FileContents()
        if policies := _read_policies(flags):
            # A stored network may temporarily lack a node, and that must not prevent a restart.
            if service.snapshot.network.nodes:
                policies.check(service.state, accepted=policies)
            else:
                policies.check(service.file_reports.preview(inputs))
        service.file_reports.apply(inputs)
        service.add_peer_list(lambda: self._suspect_peers)
        service.add_report_acceptor(
            ReportAcceptor(self._accept_suspect_file, lambda: self._suspect_peers, self._lock)
        )
        self._policies = PolicyEnforcer(service)
        try:
            if policies and (refusal := policies.find_mass_release(service.state)):
                log.error("the stored policies stay: %s", refusal)
                self._policies.protect_stored()
            else:
                self._policies.set_file(policies)
        except BaseException:
            self._policies.stop()
            raise
        self._pending_demand_file = self._get_unread_demand_file(flags, inputs)
        self._worker = Worker("the demand file", self._try_demands, _DEBOUNCE_SECONDS)
        service.subscribe(self._handle_change)
        service.set_policy_reloader(self._reload_policies)

    def stop(self) -> None:
        self._worker.stop()
        self._policies.stop()

    def reload(self, flags: Namespace) -> None:
        """Apply only what changed in the files, so that a reload undoes no client's update."""
        with self._lock:
            inputs = read_inputs(flags, self._service.snapshot.network)
            if refusal := self._defer_suspect_file(flags, inputs):
                raise refusal
            self._apply(flags, inputs)

    def _apply(self, flags: Namespace, inputs: FileContents) -> None:
        if policies := _read_policies(flags):
            policies.check(self._service.file_reports.preview(inputs), self._policies.file)
            if refusal := policies.find_mass_release(self._service.state):
                raise refusal
        self._service.file_reports.apply(inputs)
        self._flags = flags
        self._policies.set_file(policies)
        self._pending_demand_file = self._get_unread_demand_file(flags, inputs)
        self._handle_change()

    def _reload_policies(self, dry_run: bool, force: bool, text: str | None) -> PoliciesReloaded:
        if text is not None and not dry_run:
            raise NmmcpError("text needs dry_run; the daemon applies only its own --policies file")
        with nullcontext() if dry_run else self._lock:
            if text is not None:
                file = PolicyFile("text", text)
            elif policies := _read_policies(self._flags):
                file = policies
            else:
                raise NmmcpError("the daemon has no --policies file", ErrorCode.CONFLICT)
            state = self._service.state
            file.check(state, self._policies.file)
            warnings = file.list_warnings(state)
            refusal = None if force else file.find_mass_release(state)
            if dry_run:
                outcome = preview_policies(state, file.policies.values(), file.locate_policy)
                warnings += [str(refusal)] if refusal else []
            elif refusal:
                raise refusal
            else:
                difference = self._policies.set_file(file)
                assert difference is not None
                outcome = describe_outcome(state, self._service.state, difference, file.policies)
        if warnings:
            outcome["warnings"] = warnings
        return outcome

    def _defer_suspect_file(self, flags: Namespace, inputs: FileContents) -> NmmcpError | None:
        """If the topology file is suspect, keep it for `accept_report` and return the refusal."""
        self._suspect_peers = []
        self._suspect_reload = None
        if (reason := self._service.file_reports.find_suspect_loss(inputs)) is None:
            return None
        name = format_file_name(flags.topology)
        fields = Suspicion(reason, time()).build_peer_fields()
        self._suspect_peers = [{"protocol": "file", "address": name} | fields]
        self._suspect_reload = flags, inputs
        message = f"the file is suspect: {reason}; `nmmcp accept-report` applies it"
        return NmmcpError(message, ErrorCode.CONFLICT).at(name)

    def _accept_suspect_file(self) -> bool:
        with self._lock:
            if self._suspect_reload is None:
                return False
            self._apply(*self._suspect_reload)
            self._suspect_peers = []
            self._suspect_reload = None
            return True

    def _get_unread_demand_file(self, flags: Namespace, inputs: FileContents) -> str | None:
        if flags.demands is None or inputs.demands is not None or self._service.state.demands:
            return None
        log.info("the demands in %s wait for a network", flags.demands)
        return str(flags.demands)

    def _handle_change(self, _: object = None) -> None:
        if self._pending_demand_file:
            self._worker.wake()

    def _try_demands(self, _: Budget) -> None:
        with self._lock:
            state = self._service.state
            network = state.snapshot.network
            if state.demands:  # A client has set some meanwhile.
                self._pending_demand_file = None
            if (
                self._pending_demand_file is None
                or not network.nodes
                or network is self._last_tried_network
            ):
                return
            self._last_tried_network = network
            try:
                demands = _read_demands(self._flags, network)
                with attribute_writes_to(Actor(self._pending_demand_file, "file")):
                    self._service.file_reports.apply(FileContents(demands=demands))
            except NmmcpError as error:
                if str(error) != self._last_error:
                    self._last_error = str(error)
                    log.warning("the demands still wait: %s", error)
            else:
                self._pending_demand_file = None


def _read_at_start(stored_state: State, flags: Namespace) -> FileContents:
    """An invalid file is only a warning if `stored_state` has the data that it would provide."""
    has_network = bool(stored_state.snapshot.network.nodes)
    has_demands = bool(stored_state.demands)
    try:
        return read_inputs(flags, stored_state.snapshot.network)
    except NmmcpError as error:
        if not has_network or (flags.demands is not None and not has_demands):
            raise
        log.warning("%s", error)
        return FileContents()
