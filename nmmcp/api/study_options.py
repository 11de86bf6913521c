"""The options of the studies. A daemon takes them, so none names a file or a host."""

from collections.abc import Collection, Sequence
from typing import Annotated, Literal

from nmmcp.api.limits import (
    DEFAULT_TIME_LIMIT_SECONDS,
    MAX_SEGMENTS,
    MAX_STUDY_BUDGET_MS,
    STUDY_BUDGET_MS,
)
from nmmcp.api.meta import describe_option
from nmmcp.api.options import Quantity, ReadOptions

MAX_SCALE = 1_000_000

Scale = Annotated[
    float, describe_option("multiply all the traffic", "FACTOR", default=1, has_custom_parser=True)
]
Survive = Annotated[
    Sequence[str],
    describe_option(
        "also meet the target after any link, node or srlg fails", "KIND", has_custom_parser=True
    ),
]
TargetUtilisation = Annotated[
    float,
    describe_option(
        "the peak that is allowed, such as 0.8", "U", default=1, has_custom_parser=True
    ),
]
Module = Annotated[
    Quantity,
    describe_option(
        "the capacity that one module adds", "RATE", default="100G", has_custom_parser=True
    ),
]
ModuleCostMetric = Annotated[
    str, describe_option("the link metric that is the cost of one module (default: 1)", "METRIC")
]
CapacityMethod = Annotated[
    Literal["igp", "sr"],
    describe_option("igp, or sr to replace upgrades with policies", "M", default="igp"),
]
MaxSegments = Annotated[
    int,
    describe_option(
        "with sr: the maximum segments in a list, including the last",
        "N",
        default=3,
        ge=1,
        le=MAX_SEGMENTS,
    ),
]
MaxPolicies = Annotated[int, describe_option("with sr: the maximum number of policies", "N")]
TimeLimit = Annotated[
    float,
    describe_option(
        "with sr: stop after this long, with the best list",
        "SECONDS",
        default=DEFAULT_TIME_LIMIT_SECONDS,
    ),
]
Seed = Annotated[int, describe_option("the seed of the random search", "N", default=0)]


class StudyOptions(ReadOptions, total=False):
    """The options of every study."""

    scale: Scale | None
    measured: Annotated[
        bool | None, describe_option("use a daemon's measured traffic, not its demands")
    ]
    cost_metric: Annotated[
        str | None, describe_option("the IGP's metric, if no link has igp", "METRIC")
    ]
    budget_ms: Annotated[
        float | None,
        describe_option(
            "a daemon fails with too_large after this many milliseconds",
            "N",
            default=STUDY_BUDGET_MS,
            ge=1,
            le=MAX_STUDY_BUDGET_MS,
        ),
    ]


class FailureOptions(StudyOptions, total=False):
    kinds: Annotated[
        Collection[str] | None,
        describe_option(
            "what fails: link, node or srlg (default: all)", "KIND", "--by", max_length=9
        ),
    ]


class WhatIfOptions(StudyOptions, total=False):
    failed_srlgs: Annotated[
        Collection[int | str] | None,
        describe_option("fail this SRLG", "SRLG", "--fail-srlg", max_length=10_000),
    ]


class UpgradeOptions(StudyOptions, total=False):
    survive: Survive | None
    target_utilisation: TargetUtilisation | None
    module: Module | None
    module_cost_metric: ModuleCostMetric | None
    method: CapacityMethod | None
    max_segments: MaxSegments | None
    max_policies: MaxPolicies | None
    time_limit: TimeLimit | None
    seed: Seed | None
