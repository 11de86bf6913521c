"""A plan as it is printed and sent: plain JSON, with bandwidths in bit/s."""

from typing import Annotated, NotRequired, TypedDict

from nmmcp.api.meta import describe_field

PLANNED_SEGMENTS_KEY = "planned_segments"
"""The request key that holds a planned policy's segment list, which is used while it is valid."""


def parse_planned_demand_id(policy_name: str) -> str:
    """Return DEMAND from the policy name plan/DEMAND/N."""
    return policy_name.removeprefix("plan/").rpartition("/")[0]


class Route(TypedDict):
    """One LSP. A demand from a node to itself has a route with no links, which is no LSP."""

    demand: Annotated[str, describe_field("The demand's id.")]
    links: Annotated[list[str], describe_field("Its links in order.")]
    bandwidth: Annotated[float, describe_field("The part of the demand that it carries.")]
    service: NotRequired[Annotated[str, describe_field("The demand's class of service.")]]


class PolicySegment(TypedDict):
    """One segment of a planned or explicit list. It has one of the two fields."""

    node: NotRequired[
        Annotated[str, describe_field("Go to this node, over all the IGP's shortest paths.")]
    ]
    link: NotRequired[Annotated[str, describe_field("Cross this link.")]]


class PlannedPolicy(TypedDict):
    """A segment list that carries the whole of one demand."""

    demand: Annotated[str, describe_field("The demand's id.")]
    segments: Annotated[
        list[PolicySegment], describe_field("In order. The last ends at the destination.")
    ]
    bandwidth: NotRequired[Annotated[float, describe_field("The demand's bandwidth.")]]


class Unsurvivable(TypedDict):
    """A failure that no routing can survive."""

    kind: Annotated[str, describe_field("`link`, `lan`, `node` or `srlg`.")]
    id: Annotated[str | int, describe_field("What fails.")]
    lost: Annotated[
        float, describe_field("The bandwidth that it cuts off, apart from a failed node's own.")
    ]
    lower_bound: Annotated[
        float, describe_field("No routing of the rest has a lower peak; 0 if none was sought.")
    ]


class Measures(TypedDict):
    """Figures by which to compare solutions."""

    fuc: Annotated[float, describe_field("The fraction of all capacity that is used.")]
    slu: Annotated[float, describe_field("The sum of the links' utilisations.")]
    mlu: Annotated[float, describe_field("The highest utilisation.")]
    rv1: Annotated[
        float | None,
        describe_field("How far the cost is above the least found, as a fraction of it."),
    ]
    rv2: Annotated[float | None, describe_field("The same for the load cost.")]


class PlannedPeriod(TypedDict):
    """One period of a plan over time."""

    start: NotRequired[Annotated[str, describe_field("Its time or label, if the input gave one.")]]
    maintenance: NotRequired[
        Annotated[list[str], describe_field("Of a daemon: the windows that it allows for.")]
    ]
    links_down: NotRequired[Annotated[list[str], describe_field("As in the schedule.")]]
    links_drained: NotRequired[Annotated[list[str], describe_field("As in the schedule.")]]
    max_changes: NotRequired[Annotated[int, describe_field("As in the schedule.")]]
    max_utilisation: Annotated[float, describe_field("The highest utilisation of any link.")]
    change_count: Annotated[
        int, describe_field("The segments that were added or removed since the previous period.")
    ]
    policies: Annotated[
        list[PlannedPolicy], describe_field("All its policies, with this period's bandwidths.")
    ]
    bottlenecks: Annotated[list[str], describe_field("The busiest links.")]
    loads: NotRequired[Annotated[dict[str, float], describe_field("By link.")]]
    baseline_utilisation: NotRequired[
        Annotated[float, describe_field("The highest utilisation with all traffic on the IGP.")]
    ]
    lower_bound: NotRequired[
        Annotated[float, describe_field("No routing has a lower peak in this period.")]
    ]


class Solution(TypedDict):
    """One way to place the demands."""

    cost: Annotated[float, describe_field("The routing cost of all the traffic.")]
    load_cost: Annotated[float, describe_field("A cost that rises steeply as links fill.")]
    lsps: Annotated[int, describe_field("How many LSPs or policies it needs.")]
    max_utilisation: Annotated[
        float, describe_field("The highest utilisation of any link, with other reservations.")
    ]
    routes: Annotated[list[Route], describe_field("Its LSPs.")]
    rejected: Annotated[
        dict[str, float], describe_field("By demand: the bandwidth that is not carried.")
    ]
    measures: Annotated[Measures, describe_field("Figures by which to compare it with others.")]
    gap: Annotated[
        float | None,
        describe_field("The share of what was minimised that is above its proved bound."),
    ]
    bottlenecks: Annotated[
        list[str], describe_field("The links that keep traffic out, or else the busiest.")
    ]
    mean_cost: Annotated[
        float, describe_field("The routing cost of a path, averaged over the traffic.")
    ]
    mean_delay: Annotated[
        float | None, describe_field("The same for delay, if every link in use has one.")
    ]
    loads: NotRequired[
        Annotated[
            dict[str, float],
            describe_field(
                "By link, with other reservations. Absent if `routes` are the only load."
            ),
        ]
    ]
    policies: NotRequired[
        Annotated[list[PlannedPolicy], describe_field("With sr, in place of routes.")]
    ]
    changes: NotRequired[
        Annotated[int, describe_field("With sr: the policies to add, alter or remove.")]
    ]
    periods: NotRequired[
        Annotated[
            list[PlannedPeriod],
            describe_field("In a plan over time. The other fields describe the busiest period."),
        ]
    ]
    worst_utilisation: NotRequired[
        Annotated[
            float,
            describe_field("With `survive`: the highest peak, intact or after any one failure."),
        ]
    ]
    survivable_utilisation: NotRequired[
        Annotated[
            float, describe_field("The same, without the failures that must overload a link.")
        ]
    ]


class Plan(TypedDict):
    """The solutions that a planning method found."""

    method: Annotated[str, describe_field("The planning method.")]
    chosen: Annotated[int, describe_field("The index of the recommended solution.")]
    reason: Annotated[str, describe_field("Why it is recommended.")]
    compromise: NotRequired[
        Annotated[int, describe_field("The index of the best balance of the two costs.")]
    ]
    solutions: Annotated[list[Solution], describe_field("The trade-offs that were found.")]
    baseline: Annotated[
        Solution, describe_field("All traffic on the IGP, split evenly at each router.")
    ]
    lower_bound: NotRequired[
        Annotated[
            float,
            describe_field(
                "With sr: no routing has a lower peak, or with `survive` a lower worst."
            ),
        ]
    ]
    unsurvivable: NotRequired[Annotated[list[Unsurvivable], describe_field("With `survive`.")]]
    complete: Annotated[bool, describe_field("False if the time limit cut the work short.")]
    warnings: Annotated[list[str], describe_field("Input that was accepted but may be a mistake.")]


class PublishedPlan(Plan):
    """A plan that a daemon has made."""

    version: Annotated[int, describe_field("The version of the network that it was made for.")]
