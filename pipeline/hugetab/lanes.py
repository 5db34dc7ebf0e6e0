"""Sixteen numbers side by side, for kernels. LLVM keeps them in whatever vector registers the CPU has.

Places count through a contiguous array flat, and are not checked against its end.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike

from hugetab.kernels import Array, intrinsic

LANES = 16
CACHE_LINE = 64  # bytes
_WHOLE = ir.IntType(32)


class Lanes(numba.types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def aligned_zeros(size: int, dtype: DTypeLike) -> Array:
    """Starting on a cache line, so that no load straddles two, and with room for one that starts at the end."""
    itemsize = np.dtype(dtype).itemsize
    padded = np.zeros(size + LANES + CACHE_LINE // itemsize, dtype)
    first = -padded.ctypes.data % CACHE_LINE // itemsize
    return padded[first : first + size + LANES]


def _address(context: Any, builder: Any, array_type: Any, array: Any, place: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [place]), context.get_value_type(Lanes(array_type.dtype)).as_pointer())


def _converted(context: Any, builder: Any, value: Any, held: Any, wanted: Any) -> Any:
    if held == wanted:
        return value
    target = context.get_value_type(Lanes(wanted))
    if isinstance(held, numba.types.Integer):
        return builder.sitofp(value, target)
    if isinstance(wanted, numba.types.Integer):
        return builder.fptosi(value, target)
    return (builder.fpext if held.bitwidth < wanted.bitwidth else builder.fptrunc)(value, target)


def _picked(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_WHOLE, LANES), lanes))


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=1)

    return Lanes(array.dtype)(array, numba.int64), generate


@intrinsic
def store(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    """In the array's own type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = _converted(context, builder, arguments[2], lanes.dtype, array.dtype)
        builder.store(values, _address(context, builder, array, *arguments[:2]), align=1)

    return numba.void(array, numba.int64, lanes), generate


@intrinsic
def repeated(_: Any, number: Any, like: Any) -> Any:
    """The number in every lane, with the precision of an array or of other lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        return _picked(builder, builder.insert_element(empty, arguments[0], _WHOLE(0)), empty, [0] * LANES)

    return Lanes(like.dtype)(like.dtype, like), generate


@intrinsic
def cast(_: Any, lanes: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _converted(context, builder, arguments[0], lanes.dtype, like.dtype)

    return Lanes(like.dtype)(lanes, like), generate


def _lane_by_lane(operation: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return left(left, left), lambda context, builder, signature, arguments: operation(builder, *arguments)

    return apply


def _overload(symbol: Callable[..., Any], instruction: str) -> None:
    apply = _lane_by_lane(lambda builder, left, right: getattr(builder, instruction)(left, right))
    overload(symbol)(lambda left, right: (lambda left, right: apply(left, right)) if isinstance(left, Lanes) else None)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")
maximum = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
# These two give 1 or 0.
is_below = _lane_by_lane(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), a.type))
is_equal = _lane_by_lane(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("==", a, b), a.type))


@intrinsic
def exp(_: Any, lanes: Any) -> Any:
    """Of numbers up to 0, to the last digit or so, and exactly 0 where it would underflow.

    With x = k log 2 + r for a whole k, exp(x) is 2^k, made from its bits, times a Taylor series in the small r.
    """
    limits = np.finfo(str(lanes.dtype))
    bias = limits.maxexp - 1
    degree = 7 if limits.bits == 32 else 13
    log_2_head = round(math.log(2) * 1024) / 1024  # its product with k is exact

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = arguments[0].type
        whole = ir.VectorType(ir.IntType(limits.bits), LANES)
        name = f"llvm.fmuladd.v{LANES}f{limits.bits}"
        fused = cgutils.get_or_insert_function(builder.module, ir.FunctionType(real, [real] * 3), name)

        def constant(number: float, kind: Any = real) -> Any:
            return ir.Constant(kind, [number] * LANES)

        least = constant((1 - bias) * math.log(2))
        is_normal = builder.fcmp_ordered(">", arguments[0], least)
        x = builder.select(is_normal, arguments[0], least)
        # Adding 1.5 × 2^(digits) rounds to a whole number, and leaves it in the lowest bits.
        rounding = constant(1.5 * 2.0**limits.nmant)
        shifted = builder.call(fused, [x, constant(1 / math.log(2)), rounding])
        k = builder.fsub(shifted, rounding)
        r = builder.call(fused, [k, constant(-log_2_head), x])
        r = builder.call(fused, [k, constant(log_2_head - math.log(2)), r])
        series = constant(1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = builder.call(fused, [series, r, constant(1 / math.factorial(power))])
        exponent = builder.add(builder.bitcast(shifted, whole), constant(bias, whole))
        power_of_two = builder.bitcast(builder.shl(exponent, constant(limits.nmant, whole)), real)
        return builder.select(is_normal, builder.fmul(series, power_of_two), constant(0.0))

    return lanes(lanes), generate


@intrinsic
def transpose(_: Any, source: Any, start: Any, step: Any, target: Any, target_start: Any, target_step: Any) -> Any:
    """Copy a square of LANES rows, `step` apart, so that its rows become columns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def addresses(array: Any, first: Any, apart: Any) -> list[Any]:
            places = (builder.add(first, builder.mul(apart, apart.type(row))) for row in range(LANES))
            return [_address(context, builder, source, array, place) for place in places]

        rows = [builder.load(address, align=1) for address in addresses(*arguments[:3])]
        half = LANES // 2
        interleaved = [lane // 2 + LANES * (lane % 2) for lane in range(LANES)]
        halves = interleaved, [lane + half for lane in interleaved]
        for _ in range(half.bit_length()):  # so many perfect shuffles swap a place's row with its column
            rows = [_picked(builder, rows[k], rows[k + half], lanes) for k in range(half) for lanes in halves]
        for row, address in zip(rows, addresses(*arguments[3:]), strict=True):
            builder.store(row, address, align=1)

    return numba.void(source, numba.int64, numba.int64, source, numba.int64, numba.int64), generate
