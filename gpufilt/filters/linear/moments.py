"""The local mean and variance together, right at any offset."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType
from gpufilt.core.regions import Region
from gpufilt.core.windows import Window
from gpufilt.engine.sums import box_sums
from gpufilt.filters.linear.averages import Holes, Local, Rule
from gpufilt.filters.linear.precision import float_type, is_integral
from gpufilt.lang.arithmetic import wide_difference
from gpufilt.lang.sums import Summed, SumProgram
from gpufilt.lang.values import Value, fma, where

_MOST_FLOAT32_AREA = 128  # the sums about a pivot may cancel by as much
_FLOAT32_HEADROOM = 0.5 / _MOST_FLOAT32_AREA


def box_moments(
    source: Array,
    result: Array,
    window: Window,
    border: Border,
    region: Region,
    rule: Rule,
    settings: Sequence[float] = (),
    *,
    statistics: Array = None,
    precision: DType | None = None,
) -> None:
    """``box_average`` for a rule that needs the variance too.

    A ``precision`` of float64 gives the rule that type. One of float32 allows it for float32
    images, where the caller knows that a variance beyond 1e-30 to 1e30 does no harm.
    """
    program = _program(source.dtype, result.dtype, window.area, border, rule, precision)
    box_sums(
        source, result, program, window, border, (window.area, 1, *settings), region, statistics
    )


@functools.lru_cache(maxsize=256)
def _program(
    source: DType, result: DType, area: int, border: Border, rule: Rule, precision: DType | None
) -> SumProgram:
    holes, bits = Holes.of(source, border), 8 * source.itemsize
    if bits == 64 and is_integral(source, border):
        return SumProgram(source, _lift_wide, _finish_wide, (holes, rule), _merge_wide)
    if not is_integral(source, border) or bits > 16 or area << bits > 2**32:
        narrow = precision is FLOAT32 and source.kind == "f" and area <= _MOST_FLOAT32_AREA
        dtype = float_type(source, result, border) if narrow else FLOAT64
        scale = _FLOAT32_HEADROOM if dtype == FLOAT32 else 1
        return SumProgram(
            dtype, _lift_pivoted, _finish_pivoted, (holes, rule, scale), _merge_pivoted
        )
    sums = np.dtype("i4" if area << 2 * bits <= 2**31 else "i8")
    products = np.dtype("u4" if area << bits <= 2**16 else "u8")
    quotient = FLOAT64 if precision is FLOAT64 else float_type(source, result, border)
    return SumProgram(sums, _lift_powers, _finish_powers, (holes, rule, products, quotient))


def _lift_powers(pixel: Value, holes: Holes, *_: object) -> list[Value]:
    narrow = pixel.astype("uint32")  # holds any square, and multiplies faster
    return holes.counted(pixel, [pixel, (narrow * narrow).astype(pixel.type)])


def _finish_powers(
    summed: Summed, holes: Holes, rule: Rule, products: DType, quotient: DType
) -> Value:
    """The products may wrap around: their difference, n^2 times the variance, is still exact."""
    count = holes.divisor(summed, quotient)
    total, squares = (term.astype(products) for term in summed.sums[:2])
    whole_count = (summed.sums[2] if any(holes) else count).astype(products)
    spread = (whole_count * squares - total * total).view(f"i{products.itemsize}")
    variance = spread.astype(quotient) / (count * count)
    return rule(Local(summed, summed.sums[0].astype(quotient) / count, variance))


def _lift_pivoted(pixel: Value, holes: Holes, rule: Rule, scale: float) -> list[Value]:
    """A pivot, a count, and the sums of the deviations from the pivot and of their squares.

    The pivot is always a pixel of the window, so an offset never enters the sums.
    """
    nothing = pixel.tracer.constant(-0.0, pixel.type)  # unlike +0, a compiler may skip adding it
    return holes.unless_missing(
        pixel, [pixel * scale, pixel.tracer.constant(1, pixel.type), nothing, nothing]
    )


def _merge_pivoted(
    first: Sequence[Value], second: Sequence[Value], holes: Holes, *_: object
) -> list[Value]:
    pivot, count, total, squares = first
    other_pivot, other_count, other_total, other_squares = second
    if any(holes):
        pivot = where(count > 0, pivot, other_pivot)
    shift = other_pivot - pivot if pivot.dtype.kind == "f" else wide_difference(other_pivot, pivot)
    shifted_total = fma(other_count, shift, other_total)
    shifted_squares = fma(shift, other_total + shifted_total, other_squares)
    return [pivot, count + other_count, total + shifted_total, squares + shifted_squares]


def _finish_pivoted(summed: Summed, holes: Holes, rule: Rule, scale: float) -> Value:
    pivot, count, total, squares = summed.sums
    share = 1 / count
    deviation = total * share
    variance = fma(-deviation, deviation, squares * share) * scale**-2
    mean = (pivot + deviation) * (1 / scale)
    # With a finite mean, only an overflow can have made the variance NaN.
    variance = where(variance < 0, 0, where(variance < math.inf, variance, math.inf))
    return rule(Local(summed, mean, variance + (mean - mean)))


def _lift_wide(pixel: Value, *_: object) -> list[Value]:
    """``_lift_pivoted`` where the pivot stays an integer. Other terms are the bits of floats."""
    one, zero = (int(np.float64(x).view(np.int64)) for x in (1, 0))
    return [pixel, *(pixel.tracer.constant(x, pixel.type) for x in (one, zero, zero))]


def _merge_wide(
    first: Sequence[Value], second: Sequence[Value], holes: Holes, *_: object
) -> list[Value]:
    pivot, *others = _merge_pivoted(_as_floats(first), _as_floats(second), holes)
    return [pivot, *(term.view(pivot.type) for term in others)]


def _finish_wide(summed: Summed, holes: Holes, rule: Rule) -> Value:
    pivot, *others = _as_floats(summed.sums)
    return _finish_pivoted(summed._replace(sums=[pivot.astype(FLOAT64), *others]), holes, rule, 1)


def _as_floats(terms: Sequence[Value]) -> list[Value]:
    return [terms[0], *(term.view(FLOAT64) for term in terms[1:])]
