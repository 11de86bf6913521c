"""The options of `plan_multicast`. Their validation and the CLI's flags follow from here."""

from collections.abc import Mapping, Sequence
from typing import Annotated

import msgspec

from nmmcp.api.meta import describe_option
from nmmcp.multicast.objectives import NAMES
from nmmcp.planning.options import MAX_POINTS, DefaultCapacity, Seed

MAX_TREES = 64


class MulticastOptions(msgspec.Struct, kw_only=True):
    """A field with a custom parser is validated where it is used."""

    objectives: Annotated[
        Sequence[str | int] | None,
        describe_option(
            "by name, such as max-utilisation,max-delay,bandwidth, or from 1 to 11 (default: all)",
            "A,B...",
            has_custom_parser=True,
        ),
    ] = None
    bounds: Annotated[
        Mapping[str, float | str] | None,
        describe_option("a bound on every receiver's path", "METRIC=VALUE", "--max"),
    ] = None
    default_capacity: DefaultCapacity | None = None
    max_paths: Annotated[
        int,
        describe_option(
            "the maximum trees of a demand that sets no limit", "N", ge=1, le=MAX_TREES
        ),
    ] = 4
    # The archive holds the best solution for each objective, and at least one other.
    points: Annotated[
        int,
        describe_option("the maximum number of solutions", "N", ge=len(NAMES) + 1, le=MAX_POINTS),
    ] = 100
    generations: Annotated[int, describe_option("the number of generations to evolve", "N")] = 120
    time_limit: Annotated[
        float, describe_option("stop after this long, with the best plan so far", "SECONDS")
    ] = 60
    seed: Seed = 0
