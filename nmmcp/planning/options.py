"""The options of `plan`. Their validation and the CLI's and daemon's flags follow from here."""

from collections.abc import Sequence
from math import inf
from numbers import Real
from typing import Annotated, Any, Literal, get_args

import msgspec

from nmmcp.api.limits import DEFAULT_TIME_LIMIT_SECONDS, MAX_SEGMENTS
from nmmcp.api.meta import describe_option
from nmmcp.errors import NmmcpError, format_value
from nmmcp.network import fields
from nmmcp.planning.option_structs import build_options
from nmmcp.planning.outages import KINDS
from nmmcp.planning.workers import MAX_WORKERS

Method = Literal["mcc", "mcm", "chebyshev", "anneal", "min-utilisation", "sr"]
METHODS: tuple[str, ...] = get_args(Method)
MAX_POINTS = 1000
BREAKPOINTS = (0.5, 0.6, 0.7, 0.8, 0.9)

SEGMENT_TYPES = ("node", "adjacency")

_SR_ONLY_OPTIONS = (
    "max_segments",
    "max_policies",
    "segment_types",
    "survive",
    "workers",
    "scheduler",
)
_MAX_LIST_ENTRIES = 9

DefaultCapacity = Annotated[
    float | str,
    describe_option("the capacity of links that have none", "RATE", has_custom_parser=True),
]
Seed = Annotated[int, describe_option("the seed of the random search", "N")]


class PlanOptions(msgspec.Struct, kw_only=True):
    """A field with a custom parser is validated in `__post_init__`, or where it is used."""

    method: Annotated[Method, describe_option(f"one of {', '.join(METHODS)}", "M")] = "mcc"
    cost_metric: Annotated[
        str | None,
        describe_option(
            "the link metric that is the routing cost (default: a mix of length and capacity)",
            "METRIC",
        ),
    ] = None
    default_capacity: DefaultCapacity | None = None
    target_utilisation: Annotated[
        float | None,
        describe_option(
            "choose a solution with at most this peak, such as 0.8", "U", has_custom_parser=True
        ),
    ] = None
    max_paths: Annotated[
        int, describe_option("the maximum paths of a demand that sets no limit", "N", ge=1)
    ] = 4
    split_services: Annotated[bool, describe_option("split each demand into the four services")] = (
        False
    )
    breakpoints: Annotated[
        Sequence[float] | None,
        describe_option(
            "the utilisations at which the load cost's slope rises "
            f"(default: {','.join(map(str, BREAKPOINTS))})",
            "U,U...",
            has_custom_parser=True,
        ),
    ] = None
    points: Annotated[
        int, describe_option("the number of samples of the front", "N", ge=2, le=MAX_POINTS)
    ] = 10
    time_limit: Annotated[
        float | None,
        describe_option(
            "stop after this long, with the best plan so far "
            f"(default: {DEFAULT_TIME_LIMIT_SECONDS})",
            "SECONDS",
        ),
    ] = None
    seed: Seed = 0
    max_segments: Annotated[
        int,
        describe_option(
            "with sr: the maximum segments in a list, including the last",
            "N",
            ge=1,
            le=MAX_SEGMENTS,
        ),
    ] = 3
    max_policies: Annotated[
        int | None, describe_option("with sr: the maximum number of policies", "N")
    ] = None
    segment_types: Annotated[
        Sequence[str] | None,
        describe_option(
            "with sr: node, to allow no adjacency segment (default: node,adjacency)",
            "TYPE,TYPE",
            has_custom_parser=True,
        ),
    ] = None
    survive: Annotated[
        Sequence[str],
        describe_option(
            "with sr: minimise the worst peak after any link, node or srlg fails",
            "KIND",
            has_custom_parser=True,
        ),
    ] = ()
    workers: Annotated[
        int | None,
        describe_option(
            "the number of local processes (default: up to one per core)", "N", ge=1, le=MAX_WORKERS
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        describe_option(
            "run on this dask cluster, as tcp://HOST:PORT", "ADDRESS", has_custom_parser=True
        ),
    ] = None

    def __post_init__(self) -> None:
        target = self.target_utilisation
        if target is not None and not (isinstance(target, Real) and 0 < target < inf):
            raise NmmcpError(
                f"target_utilisation must be a fraction above 0, not {format_value(target)}"
            )
        if self.split_services and self.method == "sr":
            raise NmmcpError(
                "a policy carries its whole demand, so the method sr cannot split services"
            )
        self.survive = _read_choices("survive", self.survive, KINDS)
        self.segment_types = _read_choices(
            "segment_types",
            SEGMENT_TYPES if self.segment_types is None else self.segment_types,
            SEGMENT_TYPES,
        )
        if "node" not in self.segment_types:
            raise NmmcpError("segment_types must include node")

    @property
    def allows_adjacency_segments(self) -> bool:
        return self.segment_types is None or "adjacency" in self.segment_types

    @property
    def policy_limit(self) -> float:
        """`max_policies`, or infinity if it is None."""
        return inf if self.max_policies is None else self.max_policies


def _read_choices(field: str, value: object, choices: Sequence[str]) -> list[str]:
    """Validate one of `choices`, or a list of them."""
    entries = [value] if isinstance(value, str) else value
    return [
        fields.read_choice(field, entry, choices)
        for entry in fields.read_collection(field, entries, _MAX_LIST_ENTRIES)
    ]


def read_plan_options(**values: Any) -> PlanOptions:
    """Validate `values`, and reject the options of sr if another method is selected."""
    if values.get("time_limit") == inf:
        del values["time_limit"]
    options = build_options(PlanOptions, **values)
    for name in _SR_ONLY_OPTIONS:
        if values.get(name) is not None and options.method != "sr":
            raise NmmcpError(f"{name} is for the method sr, not {options.method}")
    return options
