"""Distances between pixels whose channels lie in separate planes, a vector of pairs at a time."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpufilt.backends.cpu.compiling import helper
from gpufilt.backends.cpu.memory import element_pointer
from gpufilt.backends.cpu.simd import (
    Vector,
    cast,
    lanes_of,
    load,
    maximum,
    minimum,
    sqrt,
    view,
    where,
)
from gpufilt.backends.cpu.vector_ir import INDEX, WORD
from gpufilt.core.dtypes import FLOAT32, DType


class Metric(NamedTuple):
    held: DType
    """The type of the planes: that of the sums, unless it would blur 64-bit integers."""
    prepared: Any
    """``prepared(samples, scale)`` is what the planes hold of a vector of samples."""
    distance: Any
    """``distance(one, other, plane, channels)``, for two pointers and the step between planes."""


def metric_of(source: DType, work: DType, norm: int) -> Metric:
    is_wide = source.kind != "f" and source.itemsize == 8
    held = source if is_wide else work
    held_type = held.type
    largest = float(np.finfo(source).max) if source.kind == "f" else 0
    # Gaps beyond ``safe`` or its inverse are scaled by ``rescue``, so that their squares exist.
    safe, rescue = (2.0**50, 2.0**80) if work == FLOAT32 else (2.0**400, 2.0**700)

    def integers(samples: Any, scale: Any) -> Any:
        return cast(samples, held_type)

    def floats(samples: Any, scale: Any) -> Any:
        finite = where(samples > largest, largest, where(samples < -largest, -largest, samples))
        return cast(finite, held_type) * scale

    def float_gap(one: Any, other: Any, index: int) -> Any:
        return load(one, index, lanes_of(one)) - load(other, index, lanes_of(one))

    def wide_gap(one: Any, other: Any, index: int) -> Any:
        first, second = load(one, index, lanes_of(one)), load(other, index, lanes_of(one))
        return cast(view(maximum(first, second) - minimum(first, second), np.uint64), np.float64)

    gap = helper(wide_gap if is_wide else float_gap)

    @helper
    def city_block(one: Any, other: Any, plane: int, channels: int) -> Any:
        result = abs(gap(one, other, 0))
        for channel in range(1, channels):
            result += abs(gap(one, other, channel * plane))
        return result

    def euclidean(one: Any, other: Any, plane: int, channels: int) -> Any:
        step = gap(one, other, 0)
        squares = step * step
        for channel in range(1, channels):
            step = gap(one, other, channel * plane)
            squares += step * step
        return sqrt(squares)

    def scaled_euclidean(one: Any, other: Any, plane: int, channels: int) -> Any:
        size = city_block(one, other, plane, channels)
        unit = where(size > safe, rescue, where(size < 1 / safe, 1 / rescue, size * 0 + 1))
        factor = where(size > safe, 1 / rescue, where(size < 1 / safe, rescue, unit))
        step = gap(one, other, 0) * factor
        squares = step * step
        for channel in range(1, channels):
            step = gap(one, other, channel * plane) * factor
            squares += step * step
        return sqrt(squares) * unit

    if source.kind == "f":
        return Metric(held, helper(floats), city_block if norm == 1 else helper(scaled_euclidean))
    return Metric(held, helper(integers), city_block if norm == 1 else helper(euclidean))


@intrinsic(prefer_literal=True)
def strided(typing: Any, memory: Any, index: Any, step: Any, lanes: Any) -> Any:
    """A vector of every ``step``-th element from ``index``. ``lanes`` is a constant."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    result = Vector(memory.dtype, lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = element_pointer(context, builder, memory, *arguments[:2])
        vector = ir.Constant(context.get_value_type(result), ir.Undefined)
        for lane in range(result.lanes):
            element = builder.load(builder.gep(start, [builder.mul(arguments[2], INDEX(lane))]))
            vector = builder.insert_element(vector, element, WORD(lane))
        return vector

    return result(memory, types.int64, types.int64, lanes), generate
