"""Holds the bandwidth of a released policy until its head-end has removed the LSP."""

from collections.abc import Iterable

from nmmcp.policies.enforcement import Enforcer
from nmmcp.policies.model import DELEGATED, TACTICAL_PREFIX, PolicyPath, UndelegatedLsp
from nmmcp.policies.sequencing import get_occupied_paths

RELEASED_PREFIX = "released/"


def get_released_load_name(policy_name: str) -> str:
    return RELEASED_PREFIX + policy_name


def build_released_load(policy_name: str, paths: Iterable[PolicyPath]) -> UndelegatedLsp | None:
    """Return a load that covers all of `paths`, or None if they use no bandwidth.

    A planned or tactical SR policy carries traffic that it does not reserve. Its load of 0 tells
    the next step of changes that the head-end has not yet removed it.
    """
    is_sequenced = policy_name.startswith(("plan/", TACTICAL_PREFIX))
    loaded_paths = [path for path in paths if path.bandwidth or is_sequenced]
    if not loaded_paths:
        return None
    links = sorted({link for path in loaded_paths for link in path.links})
    return UndelegatedLsp(tuple(links), max(path.bandwidth for path in loaded_paths))


def keep_released_bandwidth(enforcer: Enforcer) -> None:
    """Turn the occupied paths of the policies that `enforcer` has removed into loads.

    The policy of a delegated LSP is exempt: its adapter counts or adopts the LSP again by itself.
    """
    for name in enforcer.touched_policies:
        old = enforcer.before.policies.get(name)
        if old is None or name in enforcer.policies or old.origin == DELEGATED:
            continue
        if load := build_released_load(name, get_occupied_paths(old)):
            enforcer.touches_loads = True
            enforcer.set_load(get_released_load_name(name), load)
