"""The results of failure analyses and what-if studies: plain JSON, with rates in bit/s."""

from typing import Annotated, NotRequired, TypedDict

from nmmcp.api.meta import describe_field
from nmmcp.api.results import ReservationEntry

_Warnings = Annotated[list[str], describe_field("Input that was accepted but may be a mistake.")]
_Version = Annotated[int, describe_field("Except for a topology file: the version studied.")]
_Peak = Annotated[float, describe_field("The highest utilisation of any link.")]
_Busiest = Annotated[str | None, describe_field("The link that has it.")]
_Capacity = Annotated[float | None, describe_field("Nil if it is unlimited.")]
_Unplaced = Annotated[
    list[str], describe_field("The demands on the IGP because their LSP or policy goes down.")
]
_PolicyOutcome = Annotated[
    dict[str, list[str]],
    describe_field("The policies' names under `moved`, `down` and so on, as in a dry run."),
]


class LinkEnds(TypedDict):
    """A directed link."""

    id: Annotated[str, describe_field("Its id.")]
    src: Annotated[str, describe_field("The node where it starts.")]
    dst: Annotated[str, describe_field("The node where it ends.")]


class FailureCause(TypedDict):
    """A single failure."""

    kind: Annotated[str, describe_field("`link`, `lan`, `node` or `srlg`.")]
    id: Annotated[str | int, describe_field("What fails.")]


class FailureOutcome(FailureCause):
    """The traffic after a failure."""

    max_utilisation: _Peak
    busiest: _Busiest
    rerouted: Annotated[float, describe_field("The bandwidth that moves to another path.")]
    lost: Annotated[
        float, describe_field("That of `disconnected`, and of reservations that go down.")
    ]
    ended: Annotated[float, describe_field("The bandwidth from or to a failed node.")]
    out_of_bounds: Annotated[
        list[str], describe_field("The rerouted demands with a branch that exceeds a bound.")
    ]
    disconnected: Annotated[list[str], describe_field("The demands that lose every path.")]
    undecided: Annotated[list[str], describe_field("The demands whose search reached a limit.")]
    unplaced: _Unplaced
    outcome: NotRequired[_PolicyOutcome]


class WorstLoad(TypedDict):
    """A load, intact and at worst."""

    load: Annotated[float, describe_field("With no failure.")]
    worst_load: Annotated[float, describe_field("The highest after any failure.")]
    worst_failure: Annotated[FailureCause | None, describe_field("Nil if none raises the load.")]


class LinkLoad(LinkEnds, WorstLoad):
    """A link's load."""

    capacity: _Capacity


class InterfaceLoad(WorstLoad):
    """The load of one direction of a router's interface on a LAN."""

    lan: Annotated[str, describe_field("The LAN.")]
    node: Annotated[str, describe_field("The router.")]
    is_egress: Annotated[bool, describe_field("Whether it is the direction into the LAN.")]


class FailureAnalysis(TypedDict):
    """The effect of each single failure."""

    max_utilisation: Annotated[float, describe_field("The peak with no failure.")]
    failures: Annotated[list[FailureOutcome], describe_field("An entry per failure.")]
    links: Annotated[list[LinkLoad], describe_field("An entry per link.")]
    interfaces: NotRequired[Annotated[list[InterfaceLoad], describe_field("If there are LANs.")]]
    warnings: _Warnings
    version: NotRequired[_Version]


class Situation(TypedDict):
    """The traffic before or after the changes."""

    max_utilisation: _Peak
    busiest: _Busiest
    growth: Annotated[
        float | None, describe_field("The factor by which traffic can grow until a link is full.")
    ]
    out_of_bounds: Annotated[list[str], describe_field("The demands that exceed a bound.")]
    disconnected: Annotated[list[str], describe_field("The demands that have no path.")]


class LinkChange(LinkEnds):
    """A link before and after the changes."""

    capacity_before: _Capacity
    capacity: _Capacity
    before: Annotated[float, describe_field("Its load before.")]
    after: Annotated[float, describe_field("Its load after.")]


class CapacityDoubling(TypedDict):
    """The effect of doubling a link's capacity in both directions."""

    link: Annotated[str, describe_field("The link's id.")]
    capacity: Annotated[float | None, describe_field("Its new capacity.")]
    growth: Annotated[float, describe_field("The growth factor with it and the preceding ones.")]


class WhatIf(TypedDict):
    """The effect of changes to the network and the traffic."""

    before: Annotated[Situation, describe_field("Without the changes or `scale`.")]
    after: Annotated[Situation, describe_field("With them.")]
    unplaced: _Unplaced
    links: Annotated[list[LinkChange], describe_field("An entry per link.")]
    upgrades: Annotated[list[CapacityDoubling], describe_field("The five that help most.")]
    outcome: NotRequired[_PolicyOutcome]
    policies: NotRequired[
        Annotated[list[ReservationEntry], describe_field("The policies that change, afterwards.")]
    ]
    warnings: _Warnings
    version: NotRequired[_Version]
