"""Validates keyword arguments against a Struct whose fields use `describe_option`."""

from collections.abc import Mapping
from functools import cache

import msgspec

from nmmcp.api.parameters import Parameter


@cache
def get_struct_parameters(struct_type: type[msgspec.Struct]) -> Mapping[str, Parameter]:
    """Return the fields of `struct_type` by name. A switch or an empty list has no default."""
    parameters = {}
    for field in msgspec.structs.fields(struct_type):
        parameter = Parameter(field.name, field.type, is_required=False)
        if parameter.type is not bool and field.default != ():
            parameter.default = field.default
        parameters[field.name] = parameter
    return parameters


def build_options[T: msgspec.Struct](struct_type: type[T], **values: object) -> T:
    """Return a `struct_type` with the validated `values`. None selects a field's default."""
    parameters = get_struct_parameters(struct_type)
    return struct_type(
        **{
            name: parameters[name].read(name, value)
            for name, value in values.items()
            if value is not None
        }
    )
