"""Validates a call's options with msgspec, against their declarations in `options`."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache, cached_property
from types import NoneType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import msgspec

from nmmcp.api.methods import DaemonMethods
from nmmcp.api.options import Quantity
from nmmcp.errors import NmmcpError
from nmmcp.network import fields
from nmmcp.network.structs import CONVERSION_ERRORS, Identifier, UncheckedIdentifier, coerce_value
from nmmcp.network.units import parse_quantity

type Options = Mapping[str, Any]

_LIST_ORIGINS = (Collection, Sequence, Iterable)


class Parameter:
    """One option of one method: its type without None, and its `describe_option` metadata."""

    def __init__(self, name: str, hint: Any, is_required: bool) -> None:
        while get_origin(hint) is not Annotated:  # Unwrap `Required[...]` and `... | None`.
            hint = get_args(hint)[0]
        declared_type, meta = get_args(hint)
        if get_origin(declared_type) is Union:
            members = tuple(member for member in get_args(declared_type) if member is not NoneType)
            declared_type = Union[members]  # noqa: UP007
        self.name = name
        self.is_required = is_required
        self.type: Any = declared_type
        self.meta: Any = meta
        self.default: Any = meta.extra["default"]
        self.has_custom_parser: bool = meta.extra["has_custom_parser"]
        self.maximum: int = meta.le or meta.max_length or fields.MAX_INTEGER
        """The maximum value of a number, or the maximum length of a list or map."""
        self._origin = get_origin(declared_type)
        self._is_quantity = declared_type == Quantity
        self.is_list = self._origin in _LIST_ORIGINS
        self.is_map = self._origin is Mapping
        self._is_srlg_set = declared_type == Collection[int | str]

    def read_from(self, options: Options) -> Any:
        """Return its validated value in `options`, or its default if it is absent or None."""
        value = options.get(self.name)
        if value is not None:
            return self.read(self.name, value)
        if self.is_required:
            raise NmmcpError(f"{self.name} is missing")
        return self.default

    def read(self, field: str, value: object) -> Any:
        """Return `value` validated and normalized. An error names `field`."""
        if self.has_custom_parser:
            return value
        if self._is_quantity:
            return parse_quantity(field, value)
        if self._is_srlg_set:  # "7" and 7 are the same SRLG, which no msgspec type can express.
            return sorted(
                fields.read_distinct_items(field, value, fields.read_srlg, self.maximum), key=str
            )
        if self._origin is Sequence:
            fields.require_order(field, value)
        try:
            converted = msgspec.convert((value,), self._struct_type).content
            if self._origin in (Collection, Sequence):
                "".join(converted).encode()  # Raises UnicodeEncodeError for a lone surrogate.
        except CONVERSION_ERRORS:
            converted = coerce_value(field, value, msgspec.inspect.type_info(self._validated_type))
        return sorted(set(converted)) if self._origin is Collection else converted

    @cached_property
    def _struct_type(self) -> Any:
        """A Struct of one field, since msgspec compiles a type only once if it is in a Struct."""
        return msgspec.defstruct(self.name, [("content", self._validated_type)], array_like=True)

    @property
    def _validated_type(self) -> Any:
        """The handler validates the entries of an `Iterable` or `Mapping`, so they are Any here."""
        if self.type is str:
            return Identifier
        if self.type in (int, float):
            return Annotated[self.type, msgspec.Meta(ge=self.meta.ge or 0, le=self.maximum)]
        if self.is_map:
            return Annotated[dict[Any, Any], msgspec.Meta(max_length=self.maximum)]
        if self.is_list:
            list_type = list[Any] if self._origin is Iterable else list[UncheckedIdentifier]
            return Annotated[list_type, msgspec.Meta(max_length=self.maximum)]
        assert self.type is bool or self._origin is Literal, self.name
        return self.type


@cache
def get_parameters(method: str) -> Mapping[str, Parameter]:
    """Return the parameters of `method` by name, in the order of its stub's signature."""
    stub = getattr(DaemonMethods, method)
    hints = {name: hint for name, hint in stub.__annotations__.items() if name != "return"}
    unpacked_hint = hints.pop("options", None)
    required_count = len(hints) - len(stub.__defaults__ or ())
    named_parameters = {
        name: Parameter(name, hint, is_required=index < required_count)
        for index, (name, hint) in enumerate(hints.items())
    }
    if unpacked_hint is None:
        return named_parameters
    return named_parameters | build_group_parameters(get_args(unpacked_hint)[0])


def build_group_parameters(group: Any) -> dict[str, Parameter]:
    """Return the parameters in `group`, which is one of the TypedDicts in `options`."""
    return {
        name: Parameter(name, hint, is_required=name in group.__required_keys__)
        for name, hint in group.__annotations__.items()
    }


def read_options(method: str, options: Options) -> dict[str, Any]:
    """Return the validated value or default of every parameter. An unknown option is an error."""
    declared = get_parameters(method)
    fields.reject_unknown_keys(options, declared)
    return {name: parameter.read_from(options) for name, parameter in declared.items()}
