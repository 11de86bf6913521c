"""The groups of links that are upgraded together, and the capacity constraints on them."""

from collections import defaultdict
from collections.abc import Hashable
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmmcp.api.capacity import LinkUpgrade, NamedFailure, UpgradeList
from nmmcp.api.studies import FailureAnalysis, FailureCause, WorstLoad
from nmmcp.engine.query import Floats
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.network.model import HOPS, Link, Network
from nmmcp.network.units import format_quantity
from nmmcp.planning.capacity.options import CapacityOptions
from nmmcp.routing.lans import Interface, compute_interface_capacities, get_interfaces

MAX_MODULES_PER_LINK = 1_000_000

# A load that exceeds its limit by this factor or less is a rounding error, and needs no module.
_ROUNDING = 1 + 1e-9

type ModuleCounts = NDArray[np.int64]
"""The number of modules to add, by group."""


class WorstLoads(NamedTuple):
    """By constraint: the highest load, intact or after any one failure, and that failure."""

    load: Floats
    causes: list[FailureCause | None]


class UpgradeModel:
    """A group is a link and its twin, or the links from one router to the others of a LAN.

    A constraint is a directed link or a LAN interface, and belongs to the group that raises its
    capacity. A link whose capacity is unlimited or 0 has no known speed, and is in no group.
    """

    def __init__(self, network: Network, options: CapacityOptions) -> None:
        self._network = network
        self.module = options.module_capacity
        self.target = float(options.target_utilisation)
        self._links = [link for link in network.links.values() if link.capacity]
        links_by_key: dict[Hashable, list[Link]] = defaultdict(list)
        for link in self._links:
            links_by_key[_get_group_key(network, link)].append(link)
        self.groups = list(links_by_key.values())
        self.module_costs = _read_module_costs(network, self.groups, options.module_cost_metric)

        lan_links = [link for link in network.links.values() if link.lan]
        capacities = compute_interface_capacities(lan_links)
        self._interfaces = {
            interface: link
            for interface, link in _find_fastest_links(lan_links).items()
            if 0 < capacities[interface] < inf
        }
        self.constraint_links = [*self._links, *self._interfaces.values()]
        indices = {link.id: index for index, group in enumerate(self.groups) for link in group}
        self._group_indices = np.array(
            [indices[link.id] for link in self.constraint_links], np.intp
        )
        self._capacity = np.array([link.capacity for link in self.constraint_links], np.float64)

    def create_zero_counts(self) -> ModuleCounts:
        return np.zeros(len(self.groups), np.int64)

    def read_worst_loads(self, analysis: FailureAnalysis) -> WorstLoads:
        links = {entry["id"]: entry for entry in analysis["links"]}
        interfaces = {
            Interface(entry["lan"], entry["node"], entry["is_egress"]): entry
            for entry in analysis.get("interfaces", ())
        }
        entries: list[WorstLoad] = [links[link.id] for link in self._links]
        entries += [interfaces[interface] for interface in self._interfaces]
        return WorstLoads(
            np.array([entry["worst_load"] for entry in entries], np.float64),
            [entry["worst_failure"] for entry in entries],
        )

    def compute_required_counts(self, loads: WorstLoads) -> ModuleCounts:
        """Return the fewest modules that keep `loads` within the target."""
        with np.errstate(over="ignore"):
            deficit = loads.load / (self.target * _ROUNDING) - self._capacity
            counts = self._compute_group_maxima(np.ceil(deficit / self.module))
        if counts.max(initial=0) > MAX_MODULES_PER_LINK:
            raise NmmcpError(
                f"link {format_value(self.groups[counts.argmax()][0].id)} needs more than "
                f"{MAX_MODULES_PER_LINK:,} modules of {format_quantity('capacity', self.module)}; "
                "give module with its unit, such as 100G",
                ErrorCode.TOO_LARGE,
            )
        return counts.astype(np.int64)

    def compute_utilisation(self, loads: WorstLoads, counts: ModuleCounts) -> Floats:
        """Return each group's worst utilisation with `counts` modules added."""
        return self._compute_group_maxima(self._compute_constraint_utilisation(loads, counts))

    def compute_cost(self, counts: ModuleCounts) -> float:
        return float(self.module_costs @ counts)

    def compute_capacities(self, counts: ModuleCounts) -> dict[str, float]:
        """Return the new capacity of each link that `counts` upgrades, by link id."""
        return {
            link.id: (link.capacity or 0) + int(counts[index]) * self.module
            for index in np.flatnonzero(counts).tolist()
            for link in self.groups[index]
        }

    def describe_failure(self, cause: FailureCause) -> NamedFailure:
        failure: NamedFailure = {"kind": cause["kind"], "id": cause["id"]}
        if cause["kind"] == "link":
            link = self._network.links[str(cause["id"])]
            failure |= {"src": link.src, "dst": link.dst}
        return failure

    def describe_upgrades(self, loads: WorstLoads, counts: ModuleCounts) -> UpgradeList:
        utilisation = self.compute_utilisation(loads, counts)
        # Later entries replace earlier ones, so each group keeps its busiest constraint.
        order = np.argsort(-self._compute_constraint_utilisation(loads, counts), kind="stable")
        busiest = {int(self._group_indices[index]): index for index in order[::-1].tolist()}
        upgrades = []
        for group_index in np.flatnonzero(counts).tolist():
            constraint = busiest[group_index]
            link = self.constraint_links[constraint]
            module_count = int(counts[group_index])
            cause = loads.causes[constraint]
            upgrade: LinkUpgrade = {
                "link": link.id,
                "capacity": module_count * self.module,
                "new_capacity": float(self._capacity[constraint]) + module_count * self.module,
                "modules": module_count,
                "cost": module_count * float(self.module_costs[group_index]),
                "src": link.src,
                "dst": link.dst,
                "links": [member.id for member in self.groups[group_index]],
                "worst_load": float(loads.load[constraint]),
                "worst_failure": self.describe_failure(cause) if cause else None,
                "utilisation_before": float(loads.load[constraint] / self._capacity[constraint]),
                "utilisation": float(utilisation[group_index]),
            }
            if link.lan:
                upgrade["lan"] = link.lan
            upgrades.append(upgrade)
        return {
            "upgrades": sorted(upgrades, key=lambda upgrade: -upgrade["utilisation_before"]),
            "modules": int(counts.sum()),
            "cost": self.compute_cost(counts),
            "max_utilisation": float(utilisation.max(initial=0)),
        }

    def _compute_constraint_utilisation(self, loads: WorstLoads, counts: ModuleCounts) -> Floats:
        return loads.load / (self._capacity + counts[self._group_indices] * self.module)

    def _compute_group_maxima(self, values: Floats) -> Floats:
        """Return the maximum of each group's `values`, which are by constraint, and at least 0."""
        maxima = np.zeros(len(self.groups))
        np.maximum.at(maxima, self._group_indices, values)
        return maxima


def _get_group_key(network: Network, link: Link) -> Hashable:
    if link.lan:
        return link.lan, link.src
    has_twin = link.is_twin_of(network.links.get(link.twin or ""))
    return min(link.id, link.twin or "") if has_twin else link.id


def _find_fastest_links(lan_links: list[Link]) -> dict[Interface, Link]:
    """Return the link that gives each interface its capacity, as `compute_interface_capacities`."""
    fastest: dict[Interface, Link] = {}
    for link in sorted(lan_links, key=lambda link: -(link.capacity or 0)):
        for interface in get_interfaces(link):
            fastest.setdefault(interface, link)
    return {
        interface: fastest.get(interface._replace(is_egress=True), link)
        for interface, link in fastest.items()
    }


def _read_module_costs(network: Network, groups: list[list[Link]], metric: str | None) -> Floats:
    """Return the cost of one module in each group: the highest `metric` among its links."""
    if metric is None or metric == HOPS:
        return np.ones(len(groups))
    if metric not in network.metrics:
        raise build_unknown_name_error(
            "metric", metric, network.metrics, ErrorCode.UNKNOWN_METRIC
        ).at("module_cost_metric")
    costs = []
    for group in groups:
        values = [link.metrics[metric] for link in group if metric in link.metrics]
        if not values:
            raise NmmcpError(
                f"link {format_value(group[0].id)} has no metric {format_value(metric)}"
            ).at("module_cost_metric")
        costs.append(max(values))
    return np.array(costs, np.float64)
