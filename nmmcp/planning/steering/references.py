"""Passes a NamedTuple of arrays between compiled functions by pointer.

numba passes a tuple by value, as seven arguments for each array. With dozens of arrays, that makes
calls slow, and compilation slower.
"""

from collections.abc import Callable
from typing import Any, cast
from zlib import crc32

from numba import extending, types
from numba.core import cgutils, imputils
from numba.core.datamodel import models
from numba.core.typing import templates

_extending: Any = extending
_cgutils: Any = cgutils
_imputils: Any = imputils


class _ReferenceType(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        # The name is part of each function's symbol, so it is short but identifies the layout.
        super().__init__(f"{target.instance_class.__name__}{crc32(str(target).encode())}")

    @property
    def key(self) -> Any:
        return self.target

    def get_field_type(self, name: str) -> Any:
        """A field that is itself a NamedTuple of arrays is a reference too."""
        field = self.target[self.target.fields.index(name)]
        return _ReferenceType(field) if isinstance(field, types.BaseNamedTuple) else field


@_extending.register_model(_ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _ReferenceType) -> None:
        pointer = manager.lookup(reference.target).get_value_type().as_pointer()
        super().__init__(manager, reference, pointer)  # type: ignore[no-untyped-call]


@_extending.infer_getattr
class _ReferenceAttributes(templates.AttributeTemplate):
    key = _ReferenceType

    def generic_resolve(self, reference: _ReferenceType, name: str) -> Any:  # type: ignore[override]
        return reference.get_field_type(name) if name in reference.target.fields else None


def _load_field(
    context: Any, builder: Any, reference: _ReferenceType, value: Any, name: str
) -> Any:
    pointer = _cgutils.gep_inbounds(builder, value, 0, reference.target.fields.index(name))
    field = reference.get_field_type(name)
    if isinstance(field, _ReferenceType):
        return pointer
    return _imputils.impl_ret_borrowed(context, builder, field, builder.load(pointer))


def _get_reference(_typing_context: Any, target: Any) -> Any:
    def store_on_stack(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _cgutils.alloca_once_value(builder, arguments[0])

    return _ReferenceType(target)(target), store_on_stack


_extending.lower_getattr_generic(_ReferenceType)(_load_field)

get_reference = cast("Callable[[Any], Any]", _extending.intrinsic(_get_reference))
"""In a compiled function: return a reference that is valid until that function returns."""
