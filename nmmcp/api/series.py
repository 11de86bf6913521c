"""How the series in Prometheus match links and policies, as it is printed and sent."""

from enum import StrEnum
from typing import Annotated, NotRequired, TypedDict

from nmmcp.api.meta import describe_field


class MismatchReason(StrEnum):
    UNKNOWN_ROUTER = "unknown_router"
    AMBIGUOUS_ROUTER = "ambiguous_router"
    UNKNOWN_INTERFACE = "unknown_interface"
    UNKNOWN_LINK = "unknown_link"
    """The mapping file names a link that the network lacks."""
    SEVERAL_LINKS = "several_links"
    """The interface has several links, as on a LAN, and its counter is their sum."""
    SEVERAL_SERIES = "several_series"
    UNKNOWN_POLICY = "unknown_policy"


class UnmatchedSeries(TypedDict):
    """A series whose rate is not used."""

    router: Annotated[str, describe_field("The value of its router label.")]
    interface: NotRequired[Annotated[str, describe_field("The value of its interface label.")]]
    policy: NotRequired[Annotated[str, describe_field("The value of its policy label.")]]
    reason: Annotated[str, describe_field(f"One of `{'`, `'.join(MismatchReason)}`.")]


class SeriesMatches(TypedDict):
    """The outcome of polling Prometheus. Counts and lists are from the last poll with an answer."""

    url: Annotated[str, describe_field("The server, without credentials.")]
    time: Annotated[str | None, describe_field("The time of that poll; nil before the first.")]
    error: Annotated[str | None, describe_field("Why the latest poll gave no sample.")]
    warnings: Annotated[list[str], describe_field("The server's, as for a partial result.")]
    matched_links: Annotated[int, describe_field("How many links have a rate.")]
    matched_policies: Annotated[int, describe_field("How many policies have a rate.")]
    unmatched_series: Annotated[list[UnmatchedSeries], describe_field("The series not used.")]
    links_without_series: Annotated[list[str], describe_field("The ids of links with no rate.")]
