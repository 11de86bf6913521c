"""The `--congestion-*` flags."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum

from msgspec import Struct

from nmmcp.traffic.decisions import MitigationSettings


class Mode(StrEnum):
    OFF = "off"
    RECOMMEND = "recommend"
    AUTO = "auto"


class CongestionSettings(Struct, frozen=True, kw_only=True):
    mode: Mode = Mode.RECOMMEND
    mitigation: MitigationSettings = MitigationSettings()
    max_hourly_changes: int = 60
    confirmation_seconds: float = 30.0


def add_congestion_flags(
    parser: ArgumentParser, parse_count: Callable[[str], int], parse_seconds: Callable[[str], float]
) -> None:
    defaults = CongestionSettings()
    add_argument = parser.add_argument_group("congestion").add_argument
    add_argument(
        "--congestion-mode",
        choices=[mode.value for mode in Mode],
        default=defaults.mode.value,
        help="whether to recommend tactical policies, or also apply them (default: %(default)s)",
    )
    add_argument(
        "--congestion-threshold",
        metavar="PERCENT",
        type=_parse_threshold,
        default=defaults.mitigation.threshold,
        help="the utilisation above which a link is congested, such as 80%% or 0.8 "
        f"(default: {defaults.mitigation.threshold:.0%}%)",
    )
    for flag, default, scope in (
        ("changes", defaults.mitigation.max_changes, "changes in one round"),
        ("hourly-changes", defaults.max_hourly_changes, "changes in an hour of sample time"),
        ("policies", defaults.mitigation.max_policies, "tactical policies"),
    ):
        add_argument(
            f"--congestion-max-{flag}",
            metavar="N",
            type=parse_count,
            default=default,
            help=f"the most {scope} (default: %(default)s)",
        )
    add_argument(
        "--congestion-timeout",
        metavar="SECONDS",
        type=parse_seconds,
        default=defaults.confirmation_seconds,
        help="how long a head-end has to confirm a change (default: %(default)s)",
    )


def read_congestion_settings(flags: Namespace) -> CongestionSettings:
    return CongestionSettings(
        mode=Mode(flags.congestion_mode),
        mitigation=MitigationSettings(
            threshold=flags.congestion_threshold,
            max_changes=flags.congestion_max_changes,
            max_policies=flags.congestion_max_policies,
        ),
        max_hourly_changes=flags.congestion_max_hourly_changes,
        confirmation_seconds=flags.congestion_timeout,
    )


def _parse_threshold(text: str) -> float:
    with suppress(ValueError):
        threshold = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if 0 < threshold <= 1:
            return threshold
    raise ArgumentTypeError(
        f"{text!r} is not a utilisation above 0 and up to 100%, such as 80% or 0.8"
    )
