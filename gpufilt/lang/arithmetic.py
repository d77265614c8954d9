"""Differences and means of pixels in programs: without overflow, and rounded once."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType
from gpufilt.lang.values import Operand, Value, clamp, maximum, minimum, where

HALF_BITS = 32
"""Sums of 64-bit integers are kept as two: of the lower and of the upper halves."""


def difference(first: Value, second: Value, result: DType) -> Value:
    """``first - second``, ready to be saturated to ``result``."""
    first, second = first.number(), second.number()
    if first.dtype.kind == "f":
        work = float_type(first, result)
        first, second = first.astype(work), second.astype(work)
        gap = first - second
        if result.kind != "f":
            return gap
        largest = float(np.finfo(result).max)
        are_finite = (abs(first) < math.inf) & (abs(second) < math.inf)
        return where(are_finite, clamp(gap, -largest, largest), gap)
    if result.kind == "u":
        return distance(maximum(first, second), second)
    if first.dtype.itemsize < 8:
        wide = f"i{2 * first.dtype.itemsize}"
        return first.astype(wide) - second.astype(wide)
    size = distance(maximum(first, second), minimum(first, second))
    if result.kind == "f":
        return where(first < second, -size.astype(FLOAT64), size.astype(FLOAT64))
    return where(first < second, (0 - minimum(size, 2**63)).view("i8"), size.saturate("i8"))


def distance(high: Value, low: Value) -> Value:
    """``high - low`` for integers in that order, as an unsigned one."""
    unsigned = f"u{high.dtype.itemsize}"
    return high.view(unsigned) - low.view(unsigned)


def halfway(first: Value, second: Value, result: DType) -> Value:
    """``(first + second) / 2``, ready to be saturated to ``result``."""
    first, second = first.number(), second.number()
    if first.dtype.kind == "f" or result.kind == "f":
        work = float_type(first, result)
        first, second = first.astype(work), second.astype(work)
        # Halving first would round denormals, so it is only for sums that overflow.
        both = first + second
        return where(abs(both) < math.inf, both * 0.5, first * 0.5 + second * 0.5)
    differing = first ^ second
    floor = (first & second) + (differing >> 1)
    return floor + (differing & floor & 1)


def float_type(value: Value, result: DType) -> DType:
    """The float type to compute in: float32 where the value and the result are no finer."""
    return (
        FLOAT32
        if result == FLOAT32 and (value.dtype.itemsize < 4 or value.dtype == FLOAT32)
        else FLOAT64
    )


def total(values: Sequence[Value]) -> Value:
    return reduce(add, values)


def integer_mean(base: Value, excess: Sequence[Value], count: Operand, result: DType) -> Value:
    """The mean of ``count`` integers, given their summed ``distance`` from ``base``.

    ``excess`` is that sum, or its two halves, in an unsigned type.
    """
    rest = excess[0]
    if len(excess) == 2:
        upper = excess[1] // count
        rest += (excess[1] - upper * count) << HALF_BITS
    whole = rest // count
    rest -= whole * count
    if len(excess) == 2:
        whole += upper << HALF_BITS
    floor = base.astype(whole.type) + whole
    if result.kind == "f":
        divisor = count.astype(FLOAT64) if isinstance(count, Value) else count
        return floor.astype(base.type).astype(FLOAT64) + rest.astype(FLOAT64) / divisor
    # An odd floor tips a tie upwards.
    return where(rest + rest + (floor & 1) > count, floor + 1, floor).astype(base.type)


def settled(value: Value, pixel: Value, result: DType, bits: int = 48) -> Value:
    """The pixel itself where it is a 64-bit integer that agrees with ``value`` to ``bits`` bits.

    That keeps a constant image constant at any magnitude.
    """
    if result.kind == "f" or pixel.dtype.kind == "f" or pixel.dtype.itemsize < 8:
        return value
    x = pixel.astype(value.type)
    is_same = abs(value - x) <= abs(x) * 2.0**-bits
    return where(is_same, pixel.saturate(result), value.saturate(result))


def wide_difference(first: Value, second: Value) -> Value:
    """Of 64-bit integers, in float64. It is taken first, as that type cannot hold them."""
    is_less, gap = first < second, first.view("uint64") - second.view("uint64")
    size = where(is_less, ~gap + 1, gap).astype("float64")
    return where(is_less, -size, size)
