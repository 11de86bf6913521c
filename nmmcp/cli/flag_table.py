"""Derives `method_flags.json` from the option declarations. No command imports this module."""

from collections.abc import Mapping
from typing import Any

from nmmcp.api.methods import KINDS
from nmmcp.api.options import ConstraintOptions
from nmmcp.api.parameters import Parameter, get_parameters
from nmmcp.cli.request import Flag, ValueKind
from nmmcp.json_lines import format_json_lines
from nmmcp.multicast.options import MulticastOptions
from nmmcp.planning.option_structs import get_struct_parameters
from nmmcp.planning.options import PlanOptions

_SCALAR_KINDS: dict[object, ValueKind] = {bool: "switch", int: "integer", float: "number"}


def format_flag_table() -> str:
    table = {method: list_flag_entries(method) for method in KINDS}
    for struct_type in (PlanOptions, MulticastOptions):
        table[struct_type.__name__] = _list_entries(get_struct_parameters(struct_type))
    return format_json_lines(table)


def list_flag_entries(method: str) -> list[dict[str, Any]]:
    return _list_entries(get_parameters(method))


def _list_entries(declared: Mapping[str, Parameter]) -> list[dict[str, Any]]:
    """A document has no flag, and the argument for `dsts` also serves as `dst`."""
    flags = [
        _build_flag(parameter)
        for name, parameter in declared.items()
        if (parameter.meta.extra["metavar"] or parameter.type is bool)
        and not (name == "dst" and "dsts" in declared)
    ]
    return [{key: value for key, value in flag._asdict().items() if value} for flag in flags]


def _build_flag(parameter: Parameter) -> Flag:
    extra = parameter.meta.extra
    kind = _SCALAR_KINDS.get(parameter.type, "string")
    if parameter.is_list or parameter.is_map:
        kind = "list" if parameter.is_list else "map"
    is_comma_separated = "," in (extra["metavar"] or "")
    help_text = parameter.meta.description
    flag = None
    if not extra["is_positional"]:
        flag = extra["flag"] or f"--{parameter.name.replace('_', '-')}"
        if kind in ("list", "map") and not is_comma_separated:
            help_text += "; can be repeated"
        if parameter.default is not None:
            help_text += f" (default: {parameter.default})"
    return Flag(
        option=parameter.name,
        kind=kind,
        help=help_text,
        flag=flag,
        metavar=extra["metavar"],
        is_required=parameter.is_required,
        is_constraint=parameter.name in ConstraintOptions.__annotations__,
    )
