"""A capacity plan as it is printed and sent: plain JSON, with bandwidths in bit/s."""

from typing import Annotated, NotRequired, TypedDict

from nmmcp.api.meta import describe_field
from nmmcp.api.plans import PlannedPolicy
from nmmcp.api.studies import FailureCause


class NamedFailure(FailureCause):
    """A single failure, with the ends of a failed link."""

    src: NotRequired[Annotated[str, describe_field("The node where the link starts.")]]
    dst: NotRequired[Annotated[str, describe_field("The node where it ends.")]]


class Disconnection(NamedFailure):
    """A failure that loses traffic, whatever the capacities are."""

    lost: Annotated[
        float, describe_field("The bandwidth that it cuts off, apart from a failed node's own.")
    ]


class LinkUpgrade(TypedDict):
    """The modules to add to a link, a duplex link, or one router's interface on a LAN."""

    link: Annotated[str, describe_field("The link's id; of a duplex link, the busier direction.")]
    capacity: Annotated[float, describe_field("The capacity that each of `links` gains.")]
    new_capacity: Annotated[float, describe_field("The capacity of `link` after the upgrade.")]
    modules: Annotated[int, describe_field("The number of modules.")]
    cost: Annotated[float, describe_field("`modules` times this link's cost per module.")]
    src: Annotated[str, describe_field("The node at which `link` starts.")]
    dst: Annotated[str, describe_field("The node at which `link` ends.")]
    lan: NotRequired[Annotated[str, describe_field("The LAN whose interface is upgraded.")]]
    links: Annotated[list[str], describe_field("The directed links that gain the capacity.")]
    worst_load: Annotated[float, describe_field("The load that needs the upgrade.")]
    worst_failure: Annotated[
        NamedFailure | None, describe_field("The failure that causes it; nil if none raises it.")
    ]
    utilisation_before: Annotated[
        float, describe_field("`worst_load` as a share of the present capacity.")
    ]
    utilisation: Annotated[float, describe_field("The worst utilisation after the upgrade.")]


class UpgradeList(TypedDict):
    """Upgrades that meet the target for one routing."""

    upgrades: Annotated[list[LinkUpgrade], describe_field("The most overloaded link first.")]
    modules: Annotated[int, describe_field("The total number of modules.")]
    cost: Annotated[float, describe_field("Their total cost.")]
    max_utilisation: Annotated[
        float, describe_field("The worst peak with the upgrades, intact or after any one failure.")
    ]


class CapacityPlan(UpgradeList):
    """The cheapest upgrades found that keep every link within the target."""

    module: Annotated[float, describe_field("The capacity of one module.")]
    target_utilisation: Annotated[float, describe_field("The peak that is allowed.")]
    max_utilisation_before: Annotated[
        float, describe_field("The worst peak with no upgrade and no new policy.")
    ]
    failure_count: Annotated[int, describe_field("The number of failures that were simulated.")]
    disconnections: Annotated[
        list[Disconnection], describe_field("The failures that lose traffic, the worst first.")
    ]
    policies: NotRequired[
        Annotated[list[PlannedPolicy], describe_field("With sr: those that `upgrades` relies on.")]
    ]
    baseline: NotRequired[
        Annotated[UpgradeList, describe_field("With sr: the upgrades without policies.")]
    ]
    lower_bound: NotRequired[
        Annotated[float, describe_field("With sr: no routing has a lower `cost`.")]
    ]
    optimal: Annotated[bool, describe_field("Whether it is proved that no list is cheaper.")]
    complete: Annotated[bool, describe_field("False if a limit cut the search short.")]
    warnings: Annotated[list[str], describe_field("Input that was accepted but may be a mistake.")]
    version: NotRequired[
        Annotated[int, describe_field("From a daemon: the version of the network.")]
    ]
