"""The `--plan-*` flags. Those that set planner options are derived from `PlanOptions`."""

from argparse import Namespace
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from nmmcp.api.limits import DEFAULT_TIME_LIMIT_SECONDS
from nmmcp.errors import NmmcpError
from nmmcp.planning.option_structs import get_struct_parameters
from nmmcp.planning.options import METHODS, PlanOptions
from nmmcpd.core.demand_cycle import DemandCycle
from nmmcpd.core.rollouts import RolloutSettings
from nmmcpd.planner.scheduler import PlanSettings
from nmmcpd.planner.timetable import TimetableSettings

_DEFAULT_MEASURED_INTERVAL_SECONDS = 900.0
_OPTIONS = (
    "method",
    "cost_metric",
    "target_utilisation",
    "max_segments",
    "max_policies",
    "survive",
    "time_limit",
)


def add_plan_flags(
    add_argument: Callable[..., object], parse_seconds: Callable[[str], float]
) -> None:
    """Add the flags with `add_argument`. `parse_seconds` converts the time limit."""
    parameters = get_struct_parameters(PlanOptions)
    overrides: dict[str, dict[str, Any]] = {
        "method": {"choices": METHODS, "default": parameters["method"].default},
        "time_limit": {"type": parse_seconds, "default": float(DEFAULT_TIME_LIMIT_SECONDS)},
    }
    for name in _OPTIONS:
        parameter = parameters[name]
        help_text = parameter.meta.description
        if parameter.default is not None:
            help_text += f" (default: {parameter.default})"
        settings = {
            "metavar": parameter.meta.extra["metavar"],
            "type": parameter.type if parameter.type in (int, float) else str,
            "help": help_text,
        }
        add_argument(f"--plan-{name.replace('_', '-')}", **settings | overrides.get(name, {}))
    add_argument(
        "--plan-measured",
        action="store_true",
        help="unless demands are set, plan the measured traffic at each --plan-every "
        f"(default: {_DEFAULT_MEASURED_INTERVAL_SECONDS:g})",
    )
    _add_period_flags(add_argument, parse_seconds)


def _add_period_flags(
    add_argument: Callable[..., object], parse_seconds: Callable[[str], float]
) -> None:
    add_argument(
        "--plan-max-changes",
        metavar="N",
        type=int,
        help="with sr: the segments that each period may add or remove (default: no limit)",
    )
    timetable = TimetableSettings()
    for flag, default, description in (
        ("horizon", timetable.horizon, "how far ahead to plan"),
        ("cycle", timetable.cycle.length, "the time that a demand's list of bandwidths spans"),
        ("lead-time", timetable.lead_time, "how long before a maintenance its period starts"),
        ("step-timeout", RolloutSettings().step_timeout, "how long head-ends have to confirm"),
    ):
        add_argument(
            f"--plan-{flag}",
            metavar="SECONDS",
            type=parse_seconds,
            default=default.total_seconds(),
            help=f"with sr: {description} (default: {default.total_seconds():g})",
        )
    add_argument("--plan-auto-apply", action="store_true", help="with sr: apply each new plan")


def read_plan_settings(flags: Namespace) -> PlanSettings:
    max_changes = flags.plan_max_changes
    if flags.plan_method != "sr" and (max_changes is not None or flags.plan_auto_apply):
        flag = "--plan-auto-apply" if flags.plan_auto_apply else "--plan-max-changes"
        raise NmmcpError(f"{flag} needs --plan-method sr, not {flags.plan_method}")
    if max_changes is not None and flags.plan_survive:
        raise NmmcpError("give --plan-max-changes or --plan-survive, not both")
    if max_changes is not None and max_changes < 0:
        raise NmmcpError(f"--plan-max-changes must be at least 0, not {max_changes}")
    if flags.plan_cycle < 1:
        raise NmmcpError(f"--plan-cycle must be at least 1 second, not {flags.plan_cycle:g}")
    if flags.plan_measured and flags.demands:
        raise NmmcpError("give --plan-measured or --demands, not both")
    measured_interval = flags.plan_every or _DEFAULT_MEASURED_INTERVAL_SECONDS
    cycle = DemandCycle(timedelta(seconds=flags.plan_cycle))
    return PlanSettings(
        options={name: getattr(flags, f"plan_{name}") for name in _OPTIONS},
        interval_seconds=None if flags.plan_measured else flags.plan_every,
        measured_interval_seconds=measured_interval if flags.plan_measured else None,
        timetable=TimetableSettings(
            cycle=cycle,
            horizon=timedelta(seconds=flags.plan_horizon),
            lead_time=timedelta(seconds=flags.plan_lead_time),
            max_changes=max_changes,
            supports_periods=flags.plan_method == "sr" and not flags.plan_survive,
        ),
        rollout=RolloutSettings(
            cycle=cycle,
            step_timeout=timedelta(seconds=flags.plan_step_timeout),
            cost_metric=flags.plan_cost_metric,
            applies_new_plans=flags.plan_auto_apply,
        ),
    )
