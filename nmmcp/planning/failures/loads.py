"""Arithmetic on arrays of link loads."""

import numpy as np

from nmmcp.engine.query import Floats
from nmmcp.forwarding.arrays import sum_by_group
from nmmcp.network.model import Network
from nmmcp.routing.lans import Interface, get_interfaces

_RELATIVE_ROUNDING = 1e-12


def subtract_load(load: Floats, withdrawn: Floats) -> Floats:
    """Return the difference, which is exactly 0 where only a rounding error remains."""
    difference = load - withdrawn
    return np.where(difference > load * _RELATIVE_ROUNDING, difference, 0)


class InterfaceTotals:
    """Sums the links of each LAN interface, whose worst load is not the sum of theirs."""

    def __init__(self, network: Network) -> None:
        indices: dict[Interface, int] = {}
        pairs = [
            (link_index, indices.setdefault(interface, len(indices)))
            for link_index, link in enumerate(network.links.values())
            for interface in get_interfaces(link)
        ]
        self.interfaces = list(indices)
        self._links, self._groups = np.array(pairs, np.intp).reshape(-1, 2).T

    def append_totals(self, load: Floats) -> Floats:
        """Return `load`, which is by link, followed by the load of each of `interfaces`."""
        totals = sum_by_group(self._groups, load[self._links], len(self.interfaces))
        return np.concatenate([load, totals])
