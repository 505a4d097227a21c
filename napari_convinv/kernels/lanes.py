"""A SIMD vector of `LANES` floats, as Numba intrinsics, for sums that must stay in registers.

Numba vectorises only innermost loops, which suits elementwise passes but not thousands of small
matrix products. Here each lane holds one of those problems. LLVM maps the type to whatever vector
width the processor has. Indices count elements of a C-contiguous array, unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_jitable, register_model

LANES = 16

# Kernels call an intrinsic without its first argument, which a type checker cannot follow.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"lanes({dtype})")


@register_model(_Lanes)
class _LanesDataModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _pointer(context: Any, builder: Any, array: Any, args: Any, count: int) -> Any:
    data = context.make_array(array)(context, builder, args[0]).data
    vector = ir.VectorType(context.get_value_type(array.dtype), count)
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(first, second, mask)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The `LANES` elements that start at `index`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args, LANES), align=1)

    return _Lanes(array.dtype)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `value` to the elements that start at `index`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, array, args, LANES), align=1)

    return types.none(array, types.intp, _Lanes(array.dtype)), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring the element at `index` into the cache. It may lie past the array's end."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_pointer(context, builder, array, args, 1), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The arguments mean: read access, L2 locality, data cache.
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])

    return types.none(array, types.intp), build


@intrinsic
def load_pairs(_: Any, array: Any, index: Any) -> Any:
    """The real and the imaginary parts of the interleaved numbers that start at `index`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        both = builder.load(_pointer(context, builder, array, args, 2 * LANES), align=1)
        parts = [_shuffle(builder, both, both, list(range(i, 2 * LANES, 2))) for i in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_Lanes(array.dtype), 2)(array, types.intp), build


@intrinsic
def store_pairs(_: Any, array: Any, index: Any, real: Any, imaginary: Any) -> Any:
    """The reverse of `load_pairs`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        order = [i // 2 + i % 2 * LANES for i in range(2 * LANES)]
        both = _shuffle(builder, args[2], args[3], order)
        builder.store(both, _pointer(context, builder, array, args, 2 * LANES), align=1)

    return types.none(array, types.intp, _Lanes(array.dtype), _Lanes(array.dtype)), build


@intrinsic
def splat(_: Any, array: Any, number: Any) -> Any:
    """Broadcast `number` to every lane, in the precision of `array`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = context.get_value_type(signature.return_type)(ir.Undefined)
        first = builder.insert_element(empty, args[1], ir.IntType(32)(0))
        return _shuffle(builder, first, empty, [0] * LANES)

    return _Lanes(array.dtype)(array, array.dtype), build


@intrinsic
def cast_like(_: Any, array: Any, value: Any) -> Any:
    """`value` in the precision of `array`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if array.dtype == value.dtype:
            return args[1]
        convert = builder.fpext if array.dtype == types.float64 else builder.fptrunc
        return convert(args[1], context.get_value_type(signature.return_type))

    return _Lanes(array.dtype)(array, value), build


@intrinsic
def abs_sqrt(_: Any, value: Any) -> Any:
    """The square root of each lane's magnitude."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = args[0]
        kind = ir.FunctionType(result.type, [result.type])
        for name in ("fabs", "sqrt"):
            full_name = f"llvm.{name}.v{LANES}f{value.dtype.bitwidth}"
            function = cgutils.get_or_insert_function(builder.module, kind, full_name)
            result = builder.call(function, [result])
        return result

    return value(value), build


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, out: Any, to: Any, stride: Any) -> Any:
    """Transpose a `LANES` x `LANES` tile, with rows at ``at + i step``, to ``to + i stride``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def rows(kind: Any, array: Any, first: Any, gap: Any) -> list[Any]:
            starts = [builder.add(first, builder.mul(gap, gap.type(i))) for i in range(LANES)]
            return [_pointer(context, builder, kind, (array, i), LANES) for i in starts]

        half = LANES // 2
        values = [builder.load(row, align=1) for row in rows(source, *args[:3])]
        interleavings = [[k + i // 2 + i % 2 * LANES for i in range(LANES)] for k in (0, half)]
        for _round in range(half.bit_length()):
            pairs = zip(values[:half], values[half:], strict=True)
            values = [_shuffle(builder, a, b, order) for a, b in pairs for order in interleavings]
        for value, row in zip(values, rows(out, *args[3:]), strict=True):
            builder.store(value, row, align=1)

    if source.dtype != out.dtype:
        return None
    return types.none(source, types.intp, types.intp, out, types.intp, types.intp), build


@register_jitable
def scratch(count: int, array: np.ndarray) -> np.ndarray:
    """`count` zeros of the type of `array`, aligned so that no load straddles two cache lines."""
    padded = np.zeros(count + LANES, array.dtype)
    skip = (64 - np.intp(padded.ctypes.data % 64)) // padded.itemsize
    return padded[skip : skip + count]


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return first(first, second), build

    def choose(first, second):  # type: ignore[no-untyped-def]
        # Numba requires the signature of this function and the lambda to be identical.
        if isinstance(first, _Lanes) and first == second:
            return lambda first, second: apply(first, second)
        return None

    for function in operators:
        overload(function)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
