"""A numba type for one complex number per SIMD lane.

A `Lanes` value is two vector registers, real and imaginary parts. In memory it is 2 L reals, and
indices count such elements. Spelling the vectors out keeps accumulators in registers, which LLVM's
loop vectoriser does not do. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

VECTOR_BYTES = 64 if binding.get_host_cpu_features().get("avx512f", False) else 32

_Parts = tuple[Any, Any]


class Lanes(types.Type):
    """The numba type, for float32 or float64 parts."""

    def __init__(self, dtype: Any) -> None:
        self.bits = dtype.bitwidth
        self.count = 8 * VECTOR_BYTES // self.bits
        super().__init__(name=f"Lanes({dtype})")

    @property
    def vector(self) -> Any:
        """The LLVM type of one part."""
        return ir.VectorType(ir.FloatType() if self.bits == 32 else ir.DoubleType(), self.count)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, 2))


def _unpack(builder: Any, value: Any) -> _Parts:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


def _broadcast(builder: Any, vector: Any, scalar: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    bits = 32 if isinstance(a.type.element, ir.FloatType) else 64
    name = f"llvm.fmuladd.v{a.type.count}f{bits}"
    signature = ir.FunctionType(a.type, [a.type] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [a, b, c])


def _addresses(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> _Parts:
    data = context.make_array(kind)(context, builder, array).data
    vector = Lanes(kind.dtype).vector
    base = builder.bitcast(data, vector.as_pointer())
    first = builder.gep(base, [builder.add(index, index)], inbounds=True, source_etype=vector)
    return first, builder.gep(first, [index.type(1)], inbounds=True, source_etype=vector)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Element `index` of a contiguous real array."""
    kind = Lanes(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _addresses(context, builder, array, *args)
        return cgutils.pack_array(
            builder, [builder.load(p, align=4, typ=kind.vector) for p in places]
        )

    return kind(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Set element `index` of a contiguous real array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _addresses(context, builder, array, args[0], args[1])
        for part, place in zip(_unpack(builder, args[2]), places, strict=True):
            builder.store(part, place, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, value), emit


@intrinsic
def transpose_lanes(_: Any, array: Any, index: Any) -> Any:
    """Exchange lane l of element `index` + k with lane k of element `index` + l, for all k, l."""
    kind = Lanes(array.dtype)
    half = kind.count // 2
    mask = ir.VectorType(ir.IntType(32), kind.count)
    masks = [mask([k // 2 + k % 2 * kind.count + x for k in range(kind.count)]) for x in (0, half)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        indices = (builder.add(args[1], args[1].type(k)) for k in range(kind.count))
        elements = [_addresses(context, builder, array, args[0], i) for i in indices]
        for places in zip(*elements, strict=True):
            rows = [builder.load(p, align=4, typ=kind.vector) for p in places]
            for _ in range(half.bit_length()):  # log2(L) perfect shuffles transpose a square
                couples = zip(rows[:half], rows[half:], strict=True)
                rows = [builder.shuffle_vector(x, y, m) for x, y in couples for m in masks]
            for row, place in zip(rows, places, strict=True):
                builder.store(row, place, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask the processor to bring element `index` into its cache, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        form = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        hint = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        for_reading, all_levels, as_data = number(0), number(3), number(1)
        for place in _addresses(context, builder, array, *args):
            builder.call(hint, [builder.bitcast(place, pointer), for_reading, all_levels, as_data])
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


@intrinsic
def splat(_: Any, like: Any, real: Any, imag: Any) -> Any:
    """The same number in every lane, in the precision of the array `like`."""
    kind = Lanes(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [_broadcast(builder, kind.vector, x) for x in args[1:]])

    return kind(like, like.dtype, like.dtype), emit


@intrinsic
def add_scaled(_: Any, total: Any, scale: Any, value: Any) -> Any:
    """total + scale * value, for a real scalar."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factor = _broadcast(builder, total.vector, args[1])
        parts = zip(_unpack(builder, args[2]), _unpack(builder, args[0]), strict=True)
        return cgutils.pack_array(builder, [_fma(builder, factor, x, y) for x, y in parts])

    return total(total, types.float32 if total.bits == 32 else types.float64, value), emit


def _lanewise(formula: Callable[..., _Parts], *kinds: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, formula(builder, *(_unpack(builder, x) for x in args)))

    return kinds[0](*kinds), emit


def _multiply_add(b: Any, total: _Parts, x: _Parts, y: _Parts) -> _Parts:
    return (
        _fma(b, b.fneg(x[1]), y[1], _fma(b, x[0], y[0], total[0])),
        _fma(b, x[1], y[0], _fma(b, x[0], y[1], total[1])),
    )


def _square(b: Any, x: _Parts) -> Any:
    return _fma(b, x[0], x[0], b.fmul(x[1], x[1]))


@intrinsic
def add_product(_: Any, total: Any, x: Any, y: Any) -> Any:
    """total + x * y."""
    return _lanewise(_multiply_add, total, x, y)


@intrinsic
def abs_square(_: Any, x: Any) -> Any:
    """|x|^2."""
    return _lanewise(lambda b, x: (_square(b, x), x[0].type(None)), x)


@intrinsic
def conjugate(_: Any, x: Any) -> Any:
    """The complex conjugate of x."""
    return _lanewise(lambda b, x: (x[0], b.fneg(x[1])), x)


@intrinsic
def reciprocal(_: Any, x: Any) -> Any:
    """1 / x."""

    def formula(b: Any, x: _Parts) -> _Parts:
        norm = _square(b, x)
        return b.fdiv(x[0], norm), b.fdiv(b.fneg(x[1]), norm)

    return _lanewise(formula, x)


@intrinsic
def where_less(_: Any, left: Any, right: Any, x: Any, y: Any) -> Any:
    """x where Re left < Re right, else y. NaN selects y."""

    def formula(b: Any, left: _Parts, right: _Parts, x: _Parts, y: _Parts) -> _Parts:
        mask = b.fcmp_ordered("<", left[0], right[0])
        return b.select(mask, x[0], y[0]), b.select(mask, x[1], y[1])

    return _lanewise(formula, left, right, x, y)


@intrinsic
def any_less(_: Any, left: Any, right: Any) -> Any:
    """Whether Re left < Re right in any lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.fcmp_ordered("<", *(builder.extract_value(x, 0) for x in args))
        bits = ir.IntType(left.count)
        return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))

    return types.boolean(left, right), emit


@intrinsic
def real_parts(_: Any, x: Any, y: Any) -> Any:
    """Re x + i Re y."""
    return _lanewise(lambda b, x, y: (x[0], y[0]), x, y)


@intrinsic
def imaginary_parts(_: Any, x: Any, y: Any) -> Any:
    """Im x + i Im y."""
    return _lanewise(lambda b, x, y: (x[1], y[1]), x, y)


def _define(symbol: Any, formula: Callable[..., _Parts]) -> None:
    @intrinsic
    def apply(_: Any, x: Any, y: Any) -> Any:
        return _lanewise(formula, x, y)

    @overload(symbol)
    def dispatch(x, y):  # type: ignore[no-untyped-def]  # numba compares with the lambda's form
        return (lambda x, y: apply(x, y)) if isinstance(x, Lanes) and x == y else None


_define(operator.add, lambda b, x, y: (b.fadd(x[0], y[0]), b.fadd(x[1], y[1])))
_define(operator.sub, lambda b, x, y: (b.fsub(x[0], y[0]), b.fsub(x[1], y[1])))
_define(operator.mul, lambda b, x, y: _multiply_add(b, (x[0].type(None),) * 2, x, y))
