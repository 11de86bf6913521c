"""The options of a policy that are not constraints on its path."""

from collections.abc import Mapping
from functools import lru_cache
from math import inf
from typing import Any, NamedTuple
from zlib import crc32

from nmmcp.api.options import PolicyAttributeOptions
from nmmcp.api.parameters import build_group_parameters
from nmmcp.errors import NmmcpError
from nmmcp.network import fields
from nmmcp.network.units import format_quantity, parse_quantity
from nmmcp.routing.disjoint.query import read_kinds

DEFAULT_PREFERENCE = 100  # RFC 9256 section 2.7.
SR_POLICY_OPTIONS = ("color", "preference", "binding_sid")
AUTO_BANDWIDTH_OPTIONS = ("min_bandwidth", "max_bandwidth", "adjust_interval", "adjust_threshold")
_DEFAULT_MIN_BANDWIDTH = 1000.0  # Not 0, since a policy without bandwidth may use ECMP branches.
_MIN_DERIVED_COLOR = 1 << 30  # Derived colours are far above those that operators choose.
_MIN_LABEL = 16
_MAX_LABEL = 2**20 - 1
_PARAMETERS = build_group_parameters(PolicyAttributeOptions)


class PolicyAttributes(NamedTuple):
    """The validated options of the same names."""

    color: int | None = None
    preference: int | None = None
    binding_sid: int | str | None = None
    reoptimize: bool = False
    preempt: bool = False
    hold_priority: int | None = None
    """None if it equals the setup priority."""
    group: str | None = None
    by: tuple[str, ...] = ()
    standby: str | None = None
    strict: bool = False
    auto_bandwidth: bool = False
    min_bandwidth: float | None = None
    max_bandwidth: float | None = None
    adjust_interval: int | None = None
    adjust_threshold: float | None = None

    @property
    def is_sr_policy(self) -> bool:
        return (self.color, self.preference, self.binding_sid) != (None, None, None)

    @property
    def disjoint_by(self) -> tuple[str, ...]:
        """The kinds of resource that its group or its standby must not share."""
        return (self.standby,) if self.standby else self.by

    def check_allows_maximize(self) -> None:
        """Some attributes compare paths by a sum, but free bandwidth changes with every move."""
        for attribute in ("group", "standby", "preempt", "reoptimize"):
            if getattr(self, attribute):
                raise NmmcpError(f"maximize cannot go with {attribute}")

    def clamp_bandwidth(self, bandwidth: float) -> float:
        """Return the nearest bandwidth that `auto_bandwidth` allows."""
        bandwidth = max(bandwidth, self.min_bandwidth or _DEFAULT_MIN_BANDWIDTH)
        return min(bandwidth, self.max_bandwidth or inf)

    def to_options(self) -> dict[str, Any]:
        """Return the attributes that are set, as `reserve` takes them."""
        options = _get_non_default_values(self).copy()
        if self.by:
            options["by"] = self.by[0] if len(self.by) == 1 else list(self.by)
        return options


_DEFAULTS = PolicyAttributes()


@lru_cache(maxsize=1024)
def _get_non_default_values(attributes: PolicyAttributes) -> dict[str, Any]:
    """The result is cached, so the caller must not modify it."""
    return {
        name: value
        for name, value, default in zip(attributes._fields, attributes, _DEFAULTS, strict=True)
        if value != default
    }


def derive_color(name: str) -> int:
    """Return a colour for a policy that was given none."""
    return _MIN_DERIVED_COLOR + crc32(name.encode()) % _MIN_DERIVED_COLOR


def _read_binding_sid(value: object) -> int | str:
    """Return a label or an IPv6 address. A command line gives a label as text."""
    if isinstance(value, str) and ":" in value:
        return fields.read_address("binding_sid", value)
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) <= 10:
        value = int(value)
    return fields.read_integer("binding_sid", value, _MIN_LABEL, _MAX_LABEL)


def _read_bandwidth_limits(given: Mapping[str, Any]) -> dict[str, float]:
    limits = {}
    for option in AUTO_BANDWIDTH_OPTIONS:
        if option in given and not given.get("auto_bandwidth"):
            raise NmmcpError(f"{option} goes with auto_bandwidth")
    for option in ("min_bandwidth", "max_bandwidth"):
        if option in given:
            try:
                limits[option] = parse_quantity("bandwidth", given[option])
            except NmmcpError as error:
                raise error.at(option) from None
    if limits.get("max_bandwidth") == 0:
        raise NmmcpError("max_bandwidth must be above 0")
    if limits.get("min_bandwidth", 0) > limits.get("max_bandwidth", inf):
        raise NmmcpError("min_bandwidth must not exceed max_bandwidth")
    return limits


def read_initial_bandwidth(options: Mapping[str, Any], priority: int) -> float:
    """Return the bandwidth of a policy that has `auto_bandwidth`. The default is its minimum."""
    bandwidth = parse_quantity("bandwidth", options.get("bandwidth") or 0)
    clamped = read_attributes(options, priority).clamp_bandwidth(bandwidth)
    if bandwidth and clamped != bandwidth:
        limit = "above max_bandwidth" if bandwidth > clamped else "below min_bandwidth"
        raise NmmcpError(
            f"bandwidth {format_quantity('bandwidth', bandwidth)} is {limit}, "
            f"which is {format_quantity('bandwidth', clamped)}"
        )
    return clamped


def copy_with_adjusted_bandwidth(
    request: Mapping[str, Any], attributes: PolicyAttributes, bandwidth: float
) -> Mapping[str, Any]:
    """Return a restated `request` with the `bandwidth` that `auto_bandwidth` has reached."""
    return {**request, "bandwidth": attributes.clamp_bandwidth(bandwidth)}


def read_attributes(
    options: Mapping[str, Any], priority: int, is_tree: bool = False
) -> PolicyAttributes:
    """Validate and normalise the attributes in `options`, so that equal ones compare equal."""
    if options.keys().isdisjoint(_PARAMETERS):
        return _DEFAULTS
    given = {name: parameter.read_from(options) for name, parameter in _PARAMETERS.items()}
    given = {name: value for name, value in given.items() if value is not None}
    if "binding_sid" in given:
        given["binding_sid"] = _read_binding_sid(given["binding_sid"])
    if given.get("hold_priority", priority) == priority:
        given.pop("hold_priority", None)
    elif given["hold_priority"] > priority:  # Two policies could then pre-empt each other forever.
        raise NmmcpError(f"hold_priority may be no worse than priority, which is {priority}")
    if "group" in given:
        given["by"] = read_kinds(given.get("by", "link"))
        if "standby" in given:
            raise NmmcpError("give group or standby, not both; a standby may be another member")
    elif "by" in given:
        raise NmmcpError("by goes with group")
    given.update(_read_bandwidth_limits(given))
    attributes = PolicyAttributes(**given)
    if is_tree:
        for option in attributes._replace(hold_priority=None, strict=False).to_options():
            raise NmmcpError(f"{option} is for a path, not for a tree")
    return attributes
