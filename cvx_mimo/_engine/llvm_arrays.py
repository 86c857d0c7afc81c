"""Compiles `lanes.LaneArray`: a pointer and its strides, with no reference count and no bounds.

All address arithmetic of the engine is in this file. Strides and offsets count 8-byte words.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import lower_builtin, lower_getattr, models, register_model, type_callable

from cvx_mimo._engine import lanes
from cvx_mimo._engine.lanes import LANES
from cvx_mimo._engine.llvm_values import LANES_OF, is_complex, join, split, vectors, widened

INT = ir.IntType(64)
WORD_BYTES, NUMBER_BYTES = 8, 4
ALIGNMENT = LANES * WORD_BYTES  # a vector that straddles two cache lines costs two loads


class ArrayType(types.Type):
    """A `LaneArray`, or its `Entries` if `single`."""

    def __init__(self, number: types.Number, ndim: int, single: bool = False) -> None:
        super().__init__(f"{'Entries' if single else 'Lanes'}{ndim}d_{number}")
        self.number, self.ndim, self.single = number, ndim, single
        self.parts = 2 if is_complex(number) else 1
        self.lanes = 2 * LANES if number == types.complex64 else LANES

    def indexed(self, index: types.Type) -> types.Type | None:
        """The type of ``self[index]``."""
        left = self.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        if left == 0:
            return self.number if self.single else LANES_OF[self.number]
        return ArrayType(self.number, left) if left > 0 and not self.single else None


@register_model(ArrayType)
class _ArrayModel(models.StructModel):
    def __init__(self, manager: Any, kind: ArrayType) -> None:
        strides = [(f"stride{axis}", types.int64) for axis in range(kind.ndim - 1)]
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *strides])


@infer_getattr
class _Attributes(AttributeTemplate):
    key = ArrayType

    def resolve_at(self, kind: ArrayType) -> ArrayType:
        return ArrayType(kind.number, kind.ndim, single=True)


@lower_getattr(ArrayType, "at")
def _at(context: Any, builder: ir.IRBuilder, kind: ArrayType, value: ir.Value) -> ir.Value:
    return value


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        item = args[0].indexed(args[1]) if isinstance(args[0], ArrayType) else None
        return None if item is None else item(*args)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        array, index, value = args
        if not isinstance(array, ArrayType) or (is_complex(value) and array.parts == 1):
            return None
        return types.none(array, index, array.number if array.single else value)


def _locate(builder: ir.IRBuilder, signature: Any, args: Any) -> tuple[ir.Value, list[ir.Value]]:
    """The address that an index names, and the strides of the axes that it leaves."""
    kind, index_kind = signature.args[:2]
    data, *strides = (builder.extract_value(args[0], i) for i in range(kind.ndim))
    index = cgutils.unpack_tuple(builder, args[1]) if isinstance(index_kind, types.BaseTuple) else [args[1]]
    if kind.single:
        numbers = builder.bitcast(data, ir.IntType(64 * LANES // kind.lanes).as_pointer())
        lane = builder.gep(numbers, [builder.urem(index[0], INT(kind.lanes))], inbounds=True)
        data, index[0] = builder.bitcast(lane, data.type), builder.udiv(index[0], INT(kind.lanes))
    for position, stride in zip(index, [*strides, INT(kind.parts * LANES)], strict=False):
        data = builder.gep(data, [builder.mul(position, stride)], inbounds=True)
    return data, strides[len(index) :]


def _pointers(context: Any, builder: ir.IRBuilder, kind: ArrayType, data: ir.Value) -> list[ir.Value]:
    """Where the real part lies, and the imaginary part if there is one."""
    number = context.get_value_type(getattr(kind.number, "underlying_float", kind.number))
    pointer = (number if kind.single else LANES_OF[kind.number].vector).as_pointer()
    return [builder.bitcast(builder.gep(data, [INT(i * LANES)], inbounds=True), pointer) for i in range(kind.parts)]


@lower_builtin(operator.getitem, ArrayType, types.Any)
def _load(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    data, strides = _locate(builder, signature, args)
    if isinstance(signature.return_type, ArrayType):
        return cgutils.make_anonymous_struct(builder, [data, *strides])
    pointers = _pointers(context, builder, signature.args[0], data)
    return join(builder, [builder.load(pointer, align=NUMBER_BYTES) for pointer in pointers])


@lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)
def _store(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    kind, _, value_kind = signature.args
    if kind.single:
        parts = split(builder, value_kind, args[2])
    else:
        parts = widened(vectors(builder, value_kind, args[2], LANES_OF[kind.number].vector), kind.parts)
    pointers = _pointers(context, builder, kind, _locate(builder, signature, args)[0])
    for part, pointer in zip(parts, pointers, strict=True):
        builder.store(part, pointer, align=NUMBER_BYTES)
    return context.get_dummy_value()


def _register_carving(function: Any, number: types.Number) -> None:
    """Compiles `lanes._carve`. Arrays start at the first aligned word, so memory needs `LANES` to spare."""

    def infer(memory: types.Type, used: types.Type, shape: types.BaseTuple) -> types.Type:
        return types.Tuple([ArrayType(number, len(shape)), types.int64])

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        misalignment = builder.and_(builder.neg(builder.ptrtoint(data, INT)), INT(ALIGNMENT - 1))
        data = builder.gep(data, [builder.add(builder.udiv(misalignment, INT(WORD_BYTES)), args[1])])
        *outer, last = cgutils.unpack_tuple(builder, args[2])
        needs_padding = builder.icmp_unsigned("==", builder.urem(last, INT(LANES)), INT(0))
        pitch = builder.add(last, builder.zext(needs_padding, INT))
        sizes = [builder.mul(pitch, INT(signature.return_type[0].parts * LANES))]
        for length in reversed(outer):
            sizes.insert(0, builder.mul(sizes[0], length))
        array = cgutils.make_anonymous_struct(builder, [data, *sizes[1:]])
        return context.make_tuple(builder, signature.return_type, [array, builder.add(args[1], sizes[0])])

    type_callable(function)(lambda context: infer)
    lower_builtin(function, types.Array, types.Integer, types.BaseTuple)(lower)


_register_carving(lanes.complex_array, types.complex128)
_register_carving(lanes.narrow_array, types.complex64)
_register_carving(lanes.real_array, types.float64)
_register_carving(lanes.index_array, types.int64)
