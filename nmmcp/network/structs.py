"""Converts users' maps to msgspec Structs, with error messages that name the field and the cause.

msgspec accepts the well-formed values. A value that it rejects goes to the matching validator in
`fields`, which either coerces it (a numpy scalar, 3.0 for 3) or raises the user-facing error.
"""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any

import msgspec
from msgspec import inspect

from nmmcp.network import fields

Identifier = Annotated[
    str,
    # The pattern rejects lone surrogates, which cannot be encoded as UTF-8.
    msgspec.Meta(min_length=1, max_length=fields.MAX_NAME_LENGTH, pattern=r"\A[^\ud800-\udfff]*\Z"),
]
# For long lists, where the pattern would double the cost: the caller checks for surrogates.
UncheckedIdentifier = Annotated[str, msgspec.Meta(min_length=1, max_length=fields.MAX_NAME_LENGTH)]
CONVERSION_ERRORS = (msgspec.ValidationError, UnicodeEncodeError)


def convert_struct[T: msgspec.Struct](data: Mapping[str, Any], struct_type: type[T]) -> T:
    """Return `data` as a `struct_type`. Keys that are not its fields are ignored."""
    try:
        return msgspec.convert(data, struct_type)
    except CONVERSION_ERRORS:
        pass
    values = {
        field.name: coerce_value(field.name, data.get(field.name), field.type)
        for field in _list_fields(struct_type)
        if field.required or data.get(field.name) is not None
    }
    return struct_type(**values)


def coerce_value(field: str, value: object, expected: inspect.Type) -> Any:
    """Return `value` as the `expected` type, or raise an NmmcpError that names `field`."""
    match expected:
        case inspect.UnionType(types=(member, inspect.NoneType())):
            return coerce_value(field, value, member)
        case inspect.BoolType():
            return fields.read_bool(field, value)
        case inspect.IntType(ge=int(minimum), le=int(maximum)):
            return fields.read_integer(field, value, minimum, maximum)
        case inspect.FloatType(le=int() | float() as maximum):
            return fields.read_number(field, value, int(maximum))
        case inspect.StrType():
            return fields.read_name(field, value)
        case inspect.LiteralType(values=choices):
            return fields.read_choice(field, value, [str(choice) for choice in choices])
        case inspect.DictType(max_length=max_length):
            return fields.read_mapping(field, value, max_length)
        case inspect.ListType(item_type=item_type, max_length=int(max_length)):
            items = fields.read_collection(field, value, max_length)
            return [coerce_value(f"an entry of {field}", item, item_type) for item in items]
        case inspect.AnyType():
            return value
    raise TypeError(f"{field} has the unsupported type {expected}")


@cache
def _list_fields(struct_type: type[msgspec.Struct]) -> tuple[inspect.Field, ...]:
    type_info = inspect.type_info(struct_type)
    assert isinstance(type_info, inspect.StructType)
    return type_info.fields
