"""The options and results of congestion mitigation. Rates are in bit/s."""

from typing import Annotated, Literal, NotRequired, TypedDict

from nmmcp.api.meta import describe_field, describe_option
from nmmcp.api.plans import PolicySegment

IfRecommendation = Annotated[
    str, describe_option("refuse unless the changes are those of this recommendation", "ID")
]

HoldReason = Literal["no_samples", "source_lost", "unconfirmed", "hourly_limit"]


class TacticalChange(TypedDict):
    """A change to one tactical policy."""

    action: Annotated[Literal["add", "move", "remove"], describe_field("What happens to it.")]
    name: Annotated[str, describe_field("The policy's name.")]
    src: Annotated[str, describe_field("Its head-end.")]
    dst: Annotated[str, describe_field("Its endpoint.")]
    segments: Annotated[list[PolicySegment], describe_field("Its new list; empty for `remove`.")]
    rate: Annotated[float, describe_field("The measured or estimated traffic that it moves.")]
    reason: Annotated[
        str,
        describe_field(
            "`congestion`, `outage`, `invalid_path`, `superseded`, `regression` or `not_needed`."
        ),
    ]
    link: Annotated[str | None, describe_field("The link that caused it.")]
    maintenance: NotRequired[
        Annotated[str, describe_field("With `outage`: the window that would congest `link`.")]
    ]


class Mitigation(TypedDict):
    """The result of one round of congestion mitigation."""

    version: Annotated[int, describe_field("The new version, or else the current one.")]
    recommendation: Annotated[str, describe_field("An id that is equal for equal changes.")]
    added: Annotated[list[str], describe_field("The names of the new policies.")]
    moved: Annotated[list[str], describe_field("Those that get another segment list.")]
    removed: Annotated[list[str], describe_field("Those that are withdrawn.")]
    changes: Annotated[list[TacticalChange], describe_field("The same changes, in detail.")]
    initial_max_utilisation: Annotated[
        float | None, describe_field("The peak before them; nil without samples.")
    ]
    max_utilisation: Annotated[float | None, describe_field("The predicted peak after them.")]
    predicted_utilisations: Annotated[
        dict[str, float], describe_field("By link whose load they change: the prediction.")
    ]
    congested_links: Annotated[
        list[str], describe_field("Up to 20 links that stay above the threshold, busiest first.")
    ]
    unattributed_links: NotRequired[
        Annotated[list[str], describe_field("Those with no known flow large enough to move.")]
    ]
    hold_reason: NotRequired[
        Annotated[
            HoldReason,
            describe_field(
                "Why the round could change nothing: `no_samples`, `source_lost`, "
                "`unconfirmed` (a head-end has yet to confirm a change) or `hourly_limit`."
            ),
        ]
    ]


class AppliedChange(TypedDict):
    time: Annotated[str, describe_field("The time of the newest sample when it was made.")]
    change: Annotated[TacticalChange, describe_field("The change.")]


class CongestionStatus(TypedDict):
    """The state of a daemon's congestion mitigation."""

    mode: Annotated[str, describe_field("`off`, `recommend` or `auto`.")]
    threshold: Annotated[float, describe_field("The utilisation above which it acts.")]
    policies: Annotated[int, describe_field("The number of tactical policies.")]
    hold_reason: Annotated[HoldReason | None, describe_field("As in `mitigate_congestion`.")]
    unconfirmed: Annotated[list[str], describe_field("The policies that await their head-ends.")]
    congested_links: Annotated[
        list[str], describe_field("The links that the last round could not relieve.")
    ]
    recommendation: Annotated[
        Mitigation | None, describe_field("In the mode `recommend`: the changes to apply, if any.")
    ]
    search_loaded: Annotated[
        bool, describe_field("Whether the search was loaded by the last round; relief needs it.")
    ]
    error: Annotated[str | None, describe_field("Why the last round failed, if it did.")]


class Congestion(CongestionStatus):
    """The state of a daemon's congestion mitigation, and its latest changes."""

    recent_changes: Annotated[
        list[AppliedChange], describe_field("Up to 500 since this daemon started, oldest first.")
    ]
