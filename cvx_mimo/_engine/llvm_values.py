"""Compiles the arithmetic of `lanes` to LLVM vector instructions.

A real value is one vector and a complex value two, real and imaginary parts apart. Each rule below
works on such *parts*: a list of one or two vectors. LLVM fits the vectors to whatever CPU it meets.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, make_attribute_wrapper, models, register_model, type_callable

from cvx_mimo._engine import lanes
from cvx_mimo._engine.lanes import LANES

Parts: TypeAlias = list[ir.Value]

INT32 = ir.IntType(32)
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
NARROW_VECTOR = ir.VectorType(ir.FloatType(), 2 * LANES)
FUSE = ("contract",)  # allows fused multiply-adds, and no other liberty with rounding


class LanesType(types.Type):
    """Real, complex or boolean lanes."""


class VectorLanes(LanesType):
    def __init__(self, name: str, vector: ir.VectorType) -> None:
        super().__init__(name)
        self.vector = vector


class ComplexLanes(LanesType):
    def __init__(self, name: str, part: VectorLanes) -> None:
        super().__init__(name)
        self.part, self.vector = part, part.vector


REAL, NARROW_REAL = VectorLanes("RealLanes", VECTOR), VectorLanes("NarrowRealLanes", NARROW_VECTOR)
COMPLEX, NARROW_COMPLEX = ComplexLanes("ComplexLanes", REAL), ComplexLanes("NarrowComplexLanes", NARROW_REAL)
MASK = VectorLanes("MaskLanes", ir.VectorType(ir.IntType(1), LANES))
LANES_OF = {types.float64: REAL, types.complex128: COMPLEX, types.complex64: NARROW_COMPLEX}


@register_model(VectorLanes)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorLanes) -> None:
        super().__init__(manager, kind, kind.vector)


@register_model(ComplexLanes)
class _ComplexModel(models.StructModel):
    def __init__(self, manager: Any, kind: ComplexLanes) -> None:
        super().__init__(manager, kind, [("real", kind.part), ("imag", kind.part)])


make_attribute_wrapper(ComplexLanes, "real", "real")
make_attribute_wrapper(ComplexLanes, "imag", "imag")


def is_complex(kind: types.Type) -> bool:
    return isinstance(kind, ComplexLanes | types.Complex)


def _is_narrow(*kinds: types.Type) -> bool:
    return NARROW_REAL in kinds or NARROW_COMPLEX in kinds


def split(builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> Parts:
    return [builder.extract_value(value, i) for i in (0, 1)] if is_complex(kind) else [value]


def join(builder: ir.IRBuilder, parts: Parts) -> ir.Value:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def vectors(builder: ir.IRBuilder, kind: types.Type, value: ir.Value, vector: ir.VectorType) -> Parts:
    """The parts of lanes, or of a number copied to every lane of such a `vector`."""
    parts, zero = split(builder, kind, value), vector(None)
    if isinstance(kind, LanesType):
        return parts
    parts = [x if x.type == vector.element else builder.fptrunc(x, vector.element) for x in parts]
    first_lane = _indices([0] * vector.count)
    return [builder.shuffle_vector(builder.insert_element(zero, x, INT32(0)), zero, first_lane) for x in parts]


def widened(parts: Parts, count: int) -> Parts:
    """With an imaginary part of zero, if `count` parts are wanted and there is none."""
    return parts + [parts[0].type(None) for _ in range(count - len(parts))]


def _indices(lanes: Sequence[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))


def _call(builder: ir.IRBuilder, name: str, returns: ir.Type, *args: ir.Value, **flags: Any) -> ir.Value:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args, **flags)


def _rule(*functions: Any, returns: Callable[..., types.Type]) -> Callable[[Callable[..., Parts]], None]:
    """Compiles `functions` with the decorated rule whenever an argument is lanes."""

    def register(rule: Callable[..., Parts]) -> None:
        arity = rule.__code__.co_argcount - 1

        def infer(*kinds: types.Type) -> types.Type | None:
            known = all(isinstance(k, LanesType) or k in (types.float64, types.complex128) for k in kinds)
            return returns(*kinds) if known and any(isinstance(k, LanesType) for k in kinds) else None

        def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            vector = NARROW_VECTOR if _is_narrow(*signature.args) else VECTOR
            parts = [vectors(builder, k, x, vector) for k, x in zip(signature.args, args, strict=True)]
            return join(builder, rule(builder, *parts))

        # Numba reads the arity from a typer's own signature.
        typer = [lambda x: infer(x), lambda x, y: infer(x, y), lambda x, y, z: infer(x, y, z)][arity - 1]
        operands = (LanesType, types.Number)
        patterns: Any = [
            [(LanesType,)],
            [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)],
            [(LanesType, x, y) for x in operands for y in operands],
        ][arity - 1]
        for function in functions:
            type_callable(function)(lambda context: typer)
            for pattern in patterns:
                lower_builtin(function, *pattern)(lower)

    return register


def _widest(*kinds: types.Type) -> types.Type:
    if any(map(is_complex, kinds)):
        return NARROW_COMPLEX if _is_narrow(*kinds) else COMPLEX
    return NARROW_REAL if _is_narrow(*kinds) else REAL


def _real_only(result: types.Type) -> Callable[..., types.Type]:
    return lambda *kinds: None if any(map(is_complex, kinds)) else result


@_rule(operator.add, operator.iadd, returns=_widest)
def _add(b: ir.IRBuilder, x: Parts, y: Parts) -> Parts:
    return [b.fadd(p, q, flags=FUSE) for p, q in zip(x, y, strict=False)] + x[len(y) :] + y[len(x) :]


@_rule(operator.sub, operator.isub, returns=_widest)
def _subtract(b: ir.IRBuilder, x: Parts, y: Parts) -> Parts:
    return [b.fsub(p, q, flags=FUSE) for p, q in zip(widened(x, len(y)), y, strict=False)] + x[len(y) :]


@_rule(operator.mul, returns=_widest)
def _multiply(b: ir.IRBuilder, x: Parts, y: Parts) -> Parts:
    terms = [b.fmul(p, q, flags=FUSE) for p in x for q in y]
    if len(terms) < 4:
        return terms
    return [b.fsub(terms[0], terms[3], flags=FUSE), b.fadd(terms[1], terms[2], flags=FUSE)]


@_rule(lanes.add_product, returns=lambda acc, x, y: acc if acc == x == y and is_complex(acc) else None)
def _add_product(b: ir.IRBuilder, acc: Parts, x: Parts, y: Parts) -> Parts:
    def fused(p: ir.Value, q: ir.Value, addend: ir.Value) -> ir.Value:
        bits = 64 if p.type == VECTOR else 32
        return _call(b, f"llvm.fmuladd.v{p.type.count}f{bits}", p.type, p, q, addend)

    return [fused(b.fneg(x[1]), y[1], fused(x[0], y[0], acc[0])), fused(x[1], y[0], fused(x[0], y[1], acc[1]))]


@_rule(operator.truediv, returns=_real_only(REAL))
def _divide(b: ir.IRBuilder, x: Parts, y: Parts) -> Parts:
    return [b.fdiv(x[0], y[0])]


@_rule(operator.neg, returns=_widest)
def _negate(b: ir.IRBuilder, x: Parts) -> Parts:
    return [b.fneg(p) for p in x]


@_rule(operator.gt, returns=_real_only(MASK))
def _greater(b: ir.IRBuilder, x: Parts, y: Parts) -> Parts:
    return [b.fcmp_ordered(">", x[0], y[0])]


@_rule(lanes.conj, returns=_widest)
def _conj(b: ir.IRBuilder, x: Parts) -> Parts:
    return [x[0], *map(b.fneg, x[1:])]


@_rule(lanes.abs2, returns=lambda x: REAL if x == COMPLEX else None)
def _abs2(b: ir.IRBuilder, x: Parts) -> Parts:
    return [b.fadd(*(b.fmul(p, p, flags=FUSE) for p in x), flags=FUSE)]


@_rule(lanes.sqrt, returns=_real_only(REAL))
def _sqrt(b: ir.IRBuilder, x: Parts) -> Parts:
    return [_call(b, f"llvm.sqrt.v{LANES}f64", VECTOR, x[0])]


@_rule(lanes.maximum, returns=_real_only(REAL))
def _maximum(b: ir.IRBuilder, x: Parts, y: Parts) -> Parts:
    return [b.select(b.fcmp_ordered(">", x[0], y[0]), x[0], y[0])]


@_rule(lanes.minimum, returns=_real_only(REAL))
def _minimum(b: ir.IRBuilder, x: Parts, y: Parts) -> Parts:
    return [b.select(b.fcmp_ordered(">", x[0], y[0]), y[0], x[0])]


@_rule(lanes.where, returns=_widest)
def _where(b: ir.IRBuilder, mask: Parts, x: Parts, y: Parts) -> Parts:
    return [b.select(mask[0], p, q) for p, q in zip(widened(x, len(y)), widened(y, len(x)), strict=True)]


@_rule(lanes.total, returns={REAL: types.float64, COMPLEX: types.complex128, MASK: types.int64}.get)
def _total(b: ir.IRBuilder, x: Parts) -> Parts:
    if x[0].type == MASK.vector:
        return [b.ctpop(b.zext(b.bitcast(x[0], ir.IntType(LANES)), ir.IntType(64)))]
    name, double = f"llvm.vector.reduce.fadd.v{LANES}f64", VECTOR.element
    return [_call(b, name, double, double(-0.0), p, fastmath=("reassoc",)) for p in x]


@_rule(lanes.largest, returns=_real_only(types.float64))
def _largest(b: ir.IRBuilder, x: Parts) -> Parts:
    return [_call(b, f"llvm.vector.reduce.fmax.v{LANES}f64", VECTOR.element, x[0], fastmath=("nnan",))]


@_rule(lanes.zeros_like, returns=lambda x: x)
def _zeros_like(b: ir.IRBuilder, x: Parts) -> Parts:
    return [p.type(None) for p in x]


@_rule(lanes.narrow, returns=lambda x, y: NARROW_COMPLEX if x == y == COMPLEX else None)
def _narrow(b: ir.IRBuilder, x: Parts, y: Parts) -> Parts:
    both = _indices(range(2 * LANES))
    return [b.fptrunc(b.shuffle_vector(p, q, both), NARROW_VECTOR) for p, q in zip(x, y, strict=True)]


@type_callable(lanes.widen)
def _type_widen(context: Any) -> Callable[[types.Type], types.Type]:
    return lambda x: types.UniTuple(COMPLEX, 2) if x == NARROW_COMPLEX else None


@lower_builtin(lanes.widen, ComplexLanes)
def _widen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    parts, halves = split(builder, NARROW_COMPLEX, args[0]), []
    for half in (range(LANES), range(LANES, 2 * LANES)):
        halves.append(
            join(builder, [builder.fpext(builder.shuffle_vector(p, p, _indices(half)), VECTOR) for p in parts])
        )
    return context.make_tuple(builder, signature.return_type, halves)


@type_callable(lanes.four_totals)
def _type_four_totals(context: Any) -> Callable[[types.Type], types.Type]:
    return lambda four: types.UniTuple(types.complex128 if four.dtype == COMPLEX else types.complex64, 4)


@lower_builtin(lanes.four_totals, types.UniTuple)
def _four_totals(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    """Each round packs two vectors into one and adds neighbours, until lane i holds the sum of vector i."""
    parts = [part for value in cgutils.unpack_tuple(builder, args[0]) for part in split(builder, COMPLEX, value)]
    count = parts[0].type.count
    for run in (1, 2, 4):
        lower = [lane + (count - run) * (lane // run % 2) for lane in range(count)]
        masks = [_indices([lane + shift for lane in lower]) for shift in (0, run)]
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.fadd(*(builder.shuffle_vector(x, y, mask) for mask in masks)) for x, y in pairs]
    [sums] = parts
    if count > LANES:
        sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, _indices([lane ^ LANES for lane in range(count)])))
    numbers = [builder.extract_element(sums, INT32(lane)) for lane in range(LANES)]
    totals = [join(builder, numbers[lane : lane + 2]) for lane in range(0, LANES, 2)]
    return context.make_tuple(builder, signature.return_type, totals)


@type_callable(lanes.splat)
def _type_splat(context: Any) -> Callable[[types.Type], types.Type]:
    return lambda x: LANES_OF.get(x)


@lower_builtin(lanes.splat, types.Number)
def _splat(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    return join(builder, vectors(builder, signature.args[0], args[0], signature.return_type.vector))
