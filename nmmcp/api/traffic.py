"""The options and results of `report_traffic` and `get_traffic`."""

from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Literal, NotRequired, TypedDict

from nmmcp.api.meta import describe_field, describe_option
from nmmcp.api.options import Quantity, ReadOptions, WriteOptions

MAX_SAMPLE_ENTRIES = 2_000_000
MAX_LISTED_REJECTIONS = 1000

SampleTime = Annotated[
    str | float,
    describe_option(
        "when it was measured, as an RFC 3339 or Unix time (default: now)",
        "WHEN",
        has_custom_parser=True,
    ),
]
LinkRates = Annotated[
    Mapping[str, Quantity], describe_option("bit/s by link id", max_length=MAX_SAMPLE_ENTRIES)
]
PolicyRates = Annotated[
    Mapping[str, Quantity], describe_option("bit/s by policy name", max_length=MAX_SAMPLE_ENTRIES)
]
MeasuredDemands = Annotated[
    Iterable[Mapping[str, Any]],
    describe_option(
        "the source's whole matrix, as maps of src, dst and bandwidth",
        max_length=MAX_SAMPLE_ENTRIES,
    ),
]


class SampleOptions(WriteOptions, total=False):
    source: Annotated[
        str | None,
        describe_option("the reporter's name, if several each send a part of the matrix", "NAME"),
    ]


class TrafficOptions(ReadOptions, total=False):
    links: Annotated[
        Collection[str] | None,
        describe_option(
            "only these links, each with its history", "LINK", "--link", max_length=100
        ),
    ]
    skip_demands: Annotated[
        bool | None, describe_option("omit the matrix, which may be slow to estimate")
    ]


RejectionReason = Literal[
    "unknown", "missing", "invalid", "negative", "not_finite", "above_capacity", "stale", "future"
]


class RejectedValue(TypedDict):
    """A value that is not used."""

    kind: Annotated[Literal["link", "policy", "demand"], describe_field("what it measures")]
    name: Annotated[str, describe_field("the id or name, or a demand's index and ends")]
    reason: Annotated[RejectionReason, describe_field("why it is not used")]


class TrafficReported(TypedDict):
    """How a sample was used."""

    time: Annotated[str, describe_field("the sample's time")]
    accepted: Annotated[int, describe_field("the number of values that were used")]
    rejected_count: Annotated[int, describe_field("the number of the others")]
    rejected: Annotated[list[RejectedValue], describe_field("the first 1,000 of those")]


class MeasuredRate(TypedDict):
    """One value of one sample."""

    rate: Annotated[float, describe_field("in bit/s")]
    time: Annotated[str, describe_field("the sample's time")]


class LinkTraffic(MeasuredRate):
    """A link's latest rate."""

    utilisation: Annotated[float | None, describe_field("null if the link has no capacity")]
    history: NotRequired[
        Annotated[list[MeasuredRate], describe_field("with `links`: its rates, the oldest first")]
    ]


class MeasuredDemand(TypedDict):
    """An entry of the traffic matrix."""

    src: Annotated[str, describe_field("the node where the traffic enters")]
    dst: Annotated[str, describe_field("the node where it leaves")]
    bandwidth: Annotated[float, describe_field("in bit/s")]


class TrafficAlert(TypedDict):
    """A source of samples that is lost."""

    source: Annotated[str, describe_field("its name")]
    message: Annotated[str, describe_field("what failed")]
    since: Annotated[str, describe_field("when it was lost")]


class MeasuredTraffic(TypedDict):
    """The latest usable measurements."""

    time: Annotated[str | None, describe_field("the newest sample's time")]
    links: Annotated[dict[str, LinkTraffic], describe_field("by id, those with a usable rate")]
    policies: Annotated[dict[str, MeasuredRate], describe_field("likewise, by name")]
    demands: Annotated[list[MeasuredDemand], describe_field("the matrix")]
    demands_origin: Annotated[
        Literal["measured", "estimated"] | None, describe_field("null without a matrix")
    ]
    rejected_count: Annotated[int, describe_field("the number of values that are unusable now")]
    rejected: Annotated[list[RejectedValue], describe_field("the first 1,000 of those")]
    alerts: Annotated[list[TrafficAlert], describe_field("the lost sources")]
