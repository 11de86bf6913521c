"""Follows the parts of the state that congestion mitigation reads, at a small cost per change."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from msgspec import Struct
from msgspec.structs import replace

from nmmcp.network.model import Network
from nmmcp.policies.model import TACTICAL, TACTICAL_PREFIX, Policy
from nmmcp.policies.retention import get_released_load_name
from nmmcp.ted.maintenance.windows import WINDOWS
from nmmcp.ted.state import Delta, State
from nmmcp.traffic.decisions import InstalledPolicy, NodePair
from nmmcp.traffic.matrix import describe_installed
from nmmcpd.core.service import Service

_is_own_write = ContextVar("is_own_write", default=False)


class Topology(Struct, frozen=True, eq=False):
    """It is replaced only by a change that may affect forwarding, capacities or drains."""

    network: Network
    reported: Network


class Routing(Struct, frozen=True, eq=False):
    """It is replaced when the topology or a tactical policy changes."""

    topology: Topology
    policies: Mapping[str, Policy]
    """The tactical policies."""
    installed: Mapping[str, InstalledPolicy]
    """The lists that carry traffic. A withdrawn policy stays until its head-end has removed it."""
    tracks_installation: bool

    def list_installed(self) -> tuple[InstalledPolicy, ...]:
        return tuple(self.installed.values())

    def list_unconfirmed(self) -> list[str]:
        if not self.tracks_installation:
            return []
        names = [name for name, policy in self.policies.items() if not _is_confirmed(policy)]
        return [*names, *(name for name in self.installed if name not in self.policies)]


def _is_confirmed(policy: Policy) -> bool:
    installed = policy.primary.installed
    intended = policy.primary.intended
    return bool(installed and intended and installed.segments == intended.segments)


def _describe_other_policy(policy: Policy | None) -> InstalledPolicy | None:
    """A policy that no head-end reports may be configured by hand, so its intended path counts."""
    if policy is None or policy.origin == TACTICAL:
        return None
    return describe_installed(policy, policy.primary.installed is not None)


def _find_installed(
    state: State, policies: Mapping[str, Policy], previous: Mapping[str, InstalledPolicy]
) -> dict[str, InstalledPolicy]:
    """A reported path has no segments once it differs from the intended one, so keep the last."""
    is_tracked = state.snapshot.settings.tracks_installation
    installed = {
        name: policy
        for name, policy in previous.items()
        if name not in policies and get_released_load_name(name) in state.loads
    }
    for name, policy in policies.items():
        path = policy.primary.installed if is_tracked else policy.primary.intended
        if path is None:
            continue
        has_list = path.segments is not None
        if entry := describe_installed(policy, is_tracked) if has_list else previous.get(name):
            installed[name] = entry
    return installed


def get_pair(policy: Policy) -> NodePair:
    return policy.request["src"], policy.request["dst"]


@contextmanager
def mark_own_writes() -> Iterator[None]:
    """Keep this thread's withdrawals from counting as an operator's releases."""
    token = _is_own_write.set(True)
    try:
        yield
    finally:
        _is_own_write.reset(token)


class StateTracker:
    """`routing` may be read from any thread. Under the write lock it matches the state."""

    def __init__(self, service: Service) -> None:
        self._ted = ted = service.ted
        self._changed_names: set[str] | None = None
        self.on_change: Callable[[], None] = lambda: None
        """Called on the writer's thread when `routing` or a maintenance window has changed."""
        self.on_release: Callable[[NodePair], None] = lambda pair: None
        """Called when neither the loop nor a network change has removed a tactical policy."""
        with ted.lock:
            state = ted.state
            policies = _select_tactical(state, state.policies)
            self.routing = Routing(
                Topology(state.snapshot.network, state.reported),
                policies,
                _find_installed(state, policies, {}),
                state.snapshot.settings.tracks_installation,
            )
            ted.subscribe(self._apply_delta)

    def take_changed_policies(
        self, is_first: bool
    ) -> tuple[bool, Iterator[tuple[str, InstalledPolicy | None]]]:
        """Return True and all the other policies, or False and the changes since the last call."""
        with self._ted.lock:
            policies = self._ted.state.policies
            names = policies if is_first or self._changed_names is None else self._changed_names
            self._changed_names = set()
        entries = ((name, _describe_other_policy(policies.get(name))) for name in names)
        return names is policies, entries

    def discard_withdrawn(self, name: str) -> None:
        """Stop waiting for the head-end to confirm the removal of `name`."""
        with self._ted.lock:
            installed = {key: value for key, value in self.routing.installed.items() if key != name}
            self.routing = replace(self.routing, installed=installed)

    def _apply_delta(self, delta: Delta) -> None:
        state = delta.after
        routing = self.routing
        if self._changed_names is not None:
            self._changed_names.update(delta.policies)
            if len(self._changed_names) > len(state.policies):  # Bound it while no round runs.
                self._changed_names = None
        # Without the metric igp, forwarding follows another metric.
        links = delta.structural_links if "igp" in state.snapshot.metrics else delta.links
        has_new_topology = bool(delta.replaces_network or delta.nodes or links)
        names = [name for name in delta.policies if name.startswith(TACTICAL_PREFIX)]
        has_withdrawn = not routing.installed.keys() <= routing.policies.keys()
        if not (has_new_topology or names or has_withdrawn):
            if any(table == WINDOWS.name for table, _ in delta.records):
                self.on_change()
            return
        policies = _select_tactical(state, {**routing.policies, **dict.fromkeys(names)})
        if not (has_new_topology or _is_own_write.get()):
            for name in routing.policies.keys() - policies.keys():
                self.on_release(get_pair(routing.policies[name]))
        topology = routing.topology
        if has_new_topology:
            topology = Topology(state.snapshot.network, state.reported)
        installed = _find_installed(state, policies, routing.installed)
        self.routing = Routing(topology, policies, installed, routing.tracks_installation)
        self.on_change()


def _select_tactical(state: State, names: Iterable[str]) -> dict[str, Policy]:
    policies = filter(None, map(state.policies.get, names))
    return {policy.name: policy for policy in policies if policy.origin == TACTICAL}
