"""Named tuples of arrays, handed to a kernel as one pointer.

Numba passes a tuple by value, at seven or more words for each array, and compiles all that copying
anew at every call. Behind a pointer, a kernel with dozens of arrays compiles twice as fast.
"""

from __future__ import annotations

from functools import cache
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import datamodel, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

_WORD = ir.IntType(64)


class _Layout(types.Type):
    """For each field, its type and its first word in the table."""

    def __init__(self, name: str, fields: dict[str, tuple[types.Type, int]]) -> None:
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, tuple(self.fields.items())


class Reference:
    def __init__(self, fields: Any) -> None:
        vars(self).update(fields._asdict())  # which also keeps the arrays alive
        words: list[int] = []
        self._numba_type_ = _lay_out(fields, words)
        self._table = np.array(words, np.int64)
        self._address = self._table.ctypes.data


def _lay_out(value: Any, words: list[int]) -> types.Type:
    """Append the value to the table, as Numba would hold it in memory."""
    if isinstance(value, tuple):
        first, fields = len(words), {}
        for name, field in cast(Any, value)._asdict().items():
            offset = len(words) - first
            fields[name] = _lay_out(field, words), offset
        return _Layout(type(value).__name__, fields)
    if isinstance(value, float):
        words.append(int(np.float64(value).view(np.int64)))
        return types.float64
    if not value.flags.c_contiguous:
        raise ValueError("a kernel takes only contiguous arrays")
    kind, members = _array_type(value.dtype, value.ndim)
    known = {
        "nitems": (value.size,),
        "itemsize": (value.itemsize,),
        "data": (value.ctypes.data,),
        "shape": value.shape,
        "strides": value.strides,
    }
    for member in members:
        words += known.get(member, (0,))
    return kind


@cache
def _array_type(dtype: np.dtype[Any], dimensions: int) -> tuple[types.Type, list[str]]:
    """Numba's type of such an array, and the members of its descriptor in their order."""
    kind = types.Array(numba.from_dtype(dtype), dimensions, "C")
    members = ["meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides"]
    return kind, sorted(members, key=datamodel.default_manager[kind].get_field_position)


@register_model(_Layout)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, layout: _Layout) -> None:
        super().__init__(manager, layout, _WORD.as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Layout

    def generic_resolve(self, layout: _Layout, name: str) -> types.Type | None:
        return layout.fields[name][0] if name in layout.fields else None


@lower_getattr_generic(_Layout)
def _read_field(context: Any, builder: Any, layout: _Layout, table: Any, name: str) -> Any:
    kind, offset = layout.fields[name]
    place = builder.gep(table, [_WORD(offset)])
    if isinstance(kind, _Layout):
        return place
    field = builder.load(builder.bitcast(place, context.get_value_type(kind).as_pointer()))
    # The table never changes, so a loop may keep the descriptor in registers.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


@unbox(_Layout)
def _unbox(layout: _Layout, reference: Any, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(reference, "_address")
    table = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(table)
