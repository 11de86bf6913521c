"""The current traffic matrix: the measured one, or else an estimate from the latest rates."""

from threading import Lock

import numpy as np

from nmmcp.forwarding.reported import attach_reported_network
from nmmcp.network.model import Network
from nmmcp.planning.measured import MeasuredMatrix
from nmmcp.policies.model import TACTICAL, Policy
from nmmcp.ted.state import State
from nmmcp.ted.tactical import get_forwarding_path, iter_path_segments
from nmmcp.traffic.decisions import InstalledPolicy, Measurement, NodePair
from nmmcp.traffic.store import Measurements
lazy from nmmcp.traffic.estimation import Configuration, estimate_demands  # They import scipy.
lazy from nmmcp.traffic.routes import Routes

_MIN_SHARE = 1e-6


class MatrixCache:
    """Thread-safe. One estimate runs at a time, and is reused while its inputs are the same."""

    def __init__(self) -> None:
        self._inputs: tuple[int, Measurement] | None = None
        self._estimate = MeasuredMatrix({}, {})
        self._lock = Lock()

    def compute_matrix(self, state: State, measurements: Measurements) -> MeasuredMatrix:
        policy_rates = measurements.policies.to_dict()
        if measurements.demands or not measurements.has_link_rates:
            return MeasuredMatrix(measurements.demands or {}, policy_rates)
        measurement = Measurement(
            time=measurements.time or 0.0,
            link_rates=measurements.links.to_dict(),
            policy_rates=policy_rates,
        )
        with self._lock:
            if self._inputs != (inputs := (state.snapshot.version, measurement)):
                network = attach_reported_network(state.snapshot.network, state.reported)
                demands = _estimate_observed(network, _list_installed_policies(state), measurement)
                self._estimate = MeasuredMatrix(demands, policy_rates)
                self._inputs = inputs
            return self._estimate


def _estimate_observed(
    network: Network, policies: list[InstalledPolicy], measurement: Measurement
) -> dict[NodePair, float]:
    """Omit the pairs that no counter sees, since their estimate is only the prior."""
    demands = estimate_demands(network, policies, measurement)
    if not demands or len(measurement.link_rates) == len(network.links):
        return demands
    routes = Routes(network)
    pairs = np.array([routes.find_pair(*nodes) for nodes in demands], np.intp)
    is_measured = np.array([link_id in measurement.link_rates for link_id in routes.link_ids])
    measured_shares = Configuration(routes, policies).get_shares(pairs).T @ is_measured
    counted_pairs = {
        (policy.src, policy.dst) for policy in policies if policy.name in measurement.policy_rates
    }
    return {
        nodes: rate
        for (nodes, rate), share in zip(demands.items(), measured_shares.tolist(), strict=True)
        if share > _MIN_SHARE or nodes in counted_pairs
    }


def describe_installed(policy: Policy, tracks_installation: bool) -> InstalledPolicy | None:
    """Return None for a policy without one endpoint in the network."""
    if "dst" not in policy.request:
        return None
    path = get_forwarding_path(policy, tracks_installation)
    return InstalledPolicy(
        name=policy.name,
        src=policy.request["src"],
        dst=policy.request["dst"],
        segments=tuple(iter_path_segments(path)) if path else (),
        is_tactical=policy.origin == TACTICAL,
    )


def _list_installed_policies(state: State) -> list[InstalledPolicy]:
    tracks_installation = state.snapshot.settings.tracks_installation
    policies = (
        describe_installed(policy, tracks_installation) for policy in state.policies.values()
    )
    return [*filter(None, policies)]
