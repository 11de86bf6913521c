"""Turns a measured matrix into the demands of a study, or of a daemon's planner.

A matrix has all the traffic between two nodes, including that of their policies. So it is divided
among those policies and the IGP, and in a study reserved bandwidth then adds no load.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from copy import replace

from msgspec import Struct

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.network.demands import Demand
from nmmcp.policies.model import TACTICAL, Policy
from nmmcp.ted.planned import PLAN
from nmmcp.ted.state import State

type Pair = tuple[str, str]

_ID_PREFIX = "measured:"
"""A study's process gets only a state, so the ids of its demands mark them as measured."""


class MeasuredMatrix(Struct, frozen=True):
    """In bit/s. `policy_rates` has the policies that have a counter, by name."""

    demands: Mapping[Pair, float]
    policy_rates: Mapping[str, float]


def build_no_sample_error() -> NmmcpError:
    return NmmcpError(
        "there is no measured traffic: no fresh sample has a matrix or link rates above 0; "
        "see `nmmcp get-traffic`",
        ErrorCode.CONFLICT,
    )


def format_policy_demand_id(name: str) -> str:
    """Return the id of the measured demand that the policy `name` carries."""
    return f"{_ID_PREFIX}policy {name}"


def has_measured_demands(state: State) -> bool:
    return next(iter(state.demands), "").startswith(_ID_PREFIX)


def _is_replaced_by_plan(policy: Policy) -> bool:
    return policy.origin in (PLAN, TACTICAL)


def select_fixed_demands(state: State) -> dict[str, Demand]:
    """Return the measured demands of the policies that a new plan leaves in place."""
    demand_ids = (
        format_policy_demand_id(policy.name)
        for policy in state.policies.values()
        if not _is_replaced_by_plan(policy)
    )
    return {
        demand_id: state.demands[demand_id]
        for demand_id in demand_ids
        if demand_id in state.demands
    }


def build_measured_state(state: State, matrix: MeasuredMatrix) -> State:
    """Return `state` with a demand for each policy's traffic, and one for each pair's rest."""
    demands = []
    igp_rates = dict(matrix.demands)
    for name, rate in _divide_among_policies(state, matrix).items():
        pair = _get_pair(state.policies[name])
        igp_rates[pair] = igp_rates.get(pair, 0.0) - rate
        if rate > 0:
            demands.append(Demand(format_policy_demand_id(name), *pair, rate))
    demands += _build_pair_demands(igp_rates, _ID_PREFIX)
    if not (matrix.demands and demands):
        raise build_no_sample_error()
    return replace(state, demands={demand.id: demand for demand in demands})


def list_planner_demands(state: State, matrix: MeasuredMatrix) -> list[Demand]:
    """Return the matrix without the traffic that the planner already counts as reserved."""
    rates = dict(matrix.demands)
    for name, rate in _divide_among_policies(state, matrix).items():
        policy = state.policies[name]
        if not _is_replaced_by_plan(policy):
            pair = _get_pair(policy)
            rates[pair] = rates.get(pair, 0.0) - min(rate, policy.bandwidth)
    return _build_pair_demands(rates, "")


def _divide_among_policies(state: State, matrix: MeasuredMatrix) -> dict[str, float]:
    """Return the traffic of each policy that has a path to one node, by name.

    A policy with a counter carries that. Those without one share the rest of their pair equally.
    """
    policies_by_pair = defaultdict[Pair, list[Policy]](list)
    for policy in state.policies.values():
        if policy.links is not None and "dst" in policy.request:
            policies_by_pair[_get_pair(policy)].append(policy)
    rates: dict[str, float] = {}
    for pair, policies in policies_by_pair.items():
        counters = {
            policy.name: matrix.policy_rates[policy.name]
            for policy in policies
            if policy.name in matrix.policy_rates
        }
        remainder = max(0.0, matrix.demands.get(pair, 0.0) - sum(counters.values()))
        rates |= counters | _divide_equally(
            remainder, (policy.name for policy in policies if policy.name not in counters)
        )
    return rates


def _divide_equally(rate: float, names: Iterable[str]) -> dict[str, float]:
    name_list = list(names)
    return {name: rate / len(name_list) for name in name_list}


def _build_pair_demands(rates: Mapping[Pair, float], id_prefix: str) -> list[Demand]:
    """Omit pairs with under 1 bit/s, which may be a rounding error."""
    demands: dict[str, Demand] = {}
    for (src, dst), rate in rates.items():
        demand_id = f"{id_prefix}{src}>{dst}"
        while demand_id in demands:  # A node's id may contain the separator.
            demand_id += "'"
        if rate >= 1:
            demands[demand_id] = Demand(demand_id, src, dst, rate)
    return list(demands.values())


def _get_pair(policy: Policy) -> Pair:
    return policy.request["src"], policy.request["dst"]
