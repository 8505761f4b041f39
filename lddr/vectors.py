"""Row operations for compiled code, four numbers at a time.

The compiler's own vector loops spend longer getting ready than a row of thirty numbers takes. These have no
set-up and no remainder: `count` must be a multiple of 4, and the arrays C-contiguous. Nothing is checked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lddr.arrays import Floats

_LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_INDEX = ir.IntType(64)
# Callers leave out the typing context, which type checkers cannot know.
_operation: Callable[[Any], Callable[..., None]] = intrinsic


def aligned_zeros(count: int) -> Floats:
    """Zeros that start on a cache line, so that no four of them straddle two."""
    spare = np.zeros(count + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:count]


@_operation
def add_multiple(typing: Any, target: Any, at: Any, source: Any, start: Any, factor: Any, count: Any) -> Any:
    """target[at : at + count] += factor * source[start : start + count]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into = _address(context, builder, target, arguments[0], arguments[1])
        out_of = _address(context, builder, source, arguments[2], arguments[3])
        _accumulate(builder, builder.fadd, into, [(out_of, arguments[4])], arguments[5])

    return types.void(target, types.int64, source, types.int64, types.float64, types.int64), generate


@_operation
def set_multiple(typing: Any, target: Any, source: Any, start: Any, factor: Any, count: Any) -> Any:
    """target[:count] = factor * source[start : start + count]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into = _address(context, builder, target, arguments[0], _INDEX(0))
        out_of = _address(context, builder, source, arguments[1], arguments[2])
        _accumulate(builder, lambda _, product, flags: product, into, [(out_of, arguments[3])], arguments[4])

    return types.void(target, source, types.int64, types.float64, types.int64), generate


@_operation
def subtract_four(typing: Any, target: Any, at: Any, rows: Any, column: Any, count: Any) -> Any:
    """target[at : at + count] -= rows[:4, column] @ rows[:4, :count]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into = _address(context, builder, target, arguments[0], arguments[1])
        width = builder.extract_value(context.make_array(rows)(context, builder, arguments[2]).shape, 1)
        starts = [_address(context, builder, rows, arguments[2], builder.mul(width, _INDEX(row))) for row in range(4)]
        sources = [(start, builder.load(builder.gep(start, [arguments[3]]))) for start in starts]
        _accumulate(builder, builder.fsub, into, sources, arguments[4])

    return types.void(target, types.int64, rows, types.int64, types.int64), generate


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _accumulate(builder: Any, combine: Callable[..., Any], target: Any, sources: list[Any], count: Any) -> None:
    def lanes(start: Any, offset: Any) -> Any:
        return builder.bitcast(builder.gep(start, [offset]), _VECTOR.as_pointer())

    def repeated(number: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane in range(_LANES):
            vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
        return vector

    factors = [repeated(factor) for _, factor in sources]
    with cgutils.for_range_slice(builder, _INDEX(0), count, _INDEX(_LANES)) as (offset, _):
        total = builder.load(lanes(target, offset), align=8)
        for (source, _), factor in zip(sources, factors, strict=True):
            product = builder.fmul(factor, builder.load(lanes(source, offset), align=8), flags=["contract"])
            total = combine(total, product, flags=["contract"])
        builder.store(total, lanes(target, offset), align=8)
