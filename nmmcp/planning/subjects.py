"""What a study examines: a topology with its traffic, or the state of a daemon or `Router`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.planning.policy_traffic import PolicyTraffic
from nmmcp.planning.routes import Routes
from nmmcp.policies.reoptimizer import Pacing
from nmmcp.ted.simulation import assemble_state, build_backup_state, iter_state_entries
from nmmcp.ted.state import State


@dataclass(frozen=True, repr=False)
class TopologySubject:
    """The IGP carries the demands, except as the `routes` of a plan steer them."""

    network: Network
    demands: Sequence[Demand]
    routes: Routes | None = None


@dataclass(frozen=True, repr=False)
class StateSubject:
    """A state whose policies the daemon's own code reroutes. Its demands are the traffic."""

    state: State
    version: int
    margin: float = Pacing().margin
    """The re-optimisation margin."""
    _traffic_by_metric: dict[str | None, PolicyTraffic] = field(default_factory=dict, init=False)

    @classmethod
    def from_backup(cls, backup: Mapping[str, Any]) -> StateSubject:
        version = backup.get("version")
        return cls(build_backup_state(backup), version if type(version) is int else 0)

    @cached_property
    def network(self) -> Network:
        return self.state.snapshot.network

    def get_traffic(self, cost_metric: str | None) -> PolicyTraffic:
        """Return the load model. That of the last `cost_metric` is cached."""
        if cost_metric not in self._traffic_by_metric:
            self._traffic_by_metric.clear()
            self._traffic_by_metric[cost_metric] = PolicyTraffic(self.state, cost_metric)
        return self._traffic_by_metric[cost_metric]

    def __reduce__(self) -> tuple[Any, ...]:
        # A snapshot cannot be pickled, so each worker rebuilds the state.
        return _rebuild_subject, (list(iter_state_entries(self.state)), self.version, self.margin)


type Subject = TopologySubject | StateSubject


def _rebuild_subject(entries: list[tuple[str, Any]], version: int, margin: float) -> StateSubject:
    return StateSubject(assemble_state(entries), version, margin)
