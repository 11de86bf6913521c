"""The options of `plan_capacity`, as `api.study_options` declares them."""

from math import inf
from typing import Any

import msgspec

from nmmcp.api import study_options as declared
from nmmcp.api.limits import DEFAULT_TIME_LIMIT_SECONDS
from nmmcp.errors import NmmcpError
from nmmcp.network.units import parse_quantity
from nmmcp.planning.option_structs import build_options
from nmmcp.planning.options import (
    PlanOptions,
)
from nmmcp.planning.scaling import read_scale

_SR_ONLY_OPTIONS = ("max_segments", "max_policies")


class CapacityOptions(msgspec.Struct, kw_only=True):
    """A field with a custom parser is validated in `__post_init__`."""

    scale: declared.Scale = 1.0
    survive: declared.Survive = ()
    target_utilisation: declared.TargetUtilisation = 1.0
    module: declared.Module = "100G"
    module_cost_metric: declared.ModuleCostMetric | None = None
    method: declared.CapacityMethod = "igp"
    max_segments: declared.MaxSegments = 3
    max_policies: declared.MaxPolicies | None = None
    time_limit: declared.TimeLimit = DEFAULT_TIME_LIMIT_SECONDS
    seed: declared.Seed = 0

    def __post_init__(self) -> None:
        self.scale = read_scale(self.scale)
        self.survive = PlanOptions(
            survive=self.survive, target_utilisation=self.target_utilisation
        ).survive
        if self.module_capacity == 0:
            raise NmmcpError("module must be above 0")

    @property
    def module_capacity(self) -> float:
        """`module` in bit/s."""
        try:
            return parse_quantity("capacity", self.module)
        except NmmcpError as error:
            raise error.at("module") from None


def read_capacity_options(**values: Any) -> CapacityOptions:
    """Validate `values`, and reject the options of sr if that method is not selected."""
    is_unlimited = values.get("time_limit") == inf
    if is_unlimited:
        del values["time_limit"]
    options = build_options(CapacityOptions, **values)
    if is_unlimited:
        options.time_limit = inf
    for name in _SR_ONLY_OPTIONS:
        if values.get(name) is not None and options.method != "sr":
            raise NmmcpError(f"{name} is for the method sr, not {options.method}")
    return options
