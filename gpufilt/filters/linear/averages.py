"""The local mean, over a box or with weights, and in the same pass whatever is made of it.

An operation supplies a *rule*: a function from a ``Local`` to the output. Its *settings* are
passed at run time, so that changing them compiles nothing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from gpufilt.backends.marking import Marked
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64, DType
from gpufilt.core.regions import Region
from gpufilt.core.windows import Window
from gpufilt.engine.sums import box_sums, weighted_sums
from gpufilt.filters.linear.precision import float_type, is_integral
from gpufilt.filters.linear.scaled_masks import ScaledMask
from gpufilt.lang.arithmetic import settled
from gpufilt.lang.sums import Summed, SumProgram
from gpufilt.lang.values import Value, clamp, fma, maximum, where

# The parameters of every program here; a rule's settings follow.
_DIVISOR, SCALE, _SETTINGS = range(3)

_MOST_COMPILED_AREA = 49


class Local(NamedTuple):
    """A pixel, and what its window has in it."""

    summed: Summed
    mean: Value
    """A float, whose type the other numbers here share."""
    variance: Value | None = None
    rounded: Value | None = None
    """The mean as an integer, correctly rounded, if the pixels are integers."""

    @property
    def x(self) -> Value:
        return self.summed.pixel.astype(self.mean.type)

    def setting(self, number: int) -> Value:
        return self.mean.tracer.parameter(_SETTINGS + number, self.mean.type)

    def output(self, value: Value) -> Value:
        """A smoothed value in the result's type."""
        pixel, result = self.summed.pixel, self.summed.result
        return settled(value, pixel, result).saturate(result)

    def pixel_where(self, condition: Value, otherwise: Value) -> Value:
        """The pixel, which goes through no float, where ``condition`` holds."""
        result = self.summed.result
        return where(condition, self.summed.pixel.saturate(result), otherwise.saturate(result))


Rule: TypeAlias = Callable[[Local], Value]


def the_mean(local: Local) -> Value:
    if local.rounded is None or local.summed.result.kind == "f":
        return local.output(local.mean)
    return local.rounded


def mean_where_far(local: Local) -> Value:
    """The setting is how far from the mean a pixel may be and stay."""
    return local.pixel_where(abs(local.x - local.mean) <= local.setting(0), the_mean(local))


class Holes(NamedTuple):
    """What may be missing from a window, so that the rest must be counted."""

    outside: bool
    nan: bool

    @classmethod
    def of(cls, source: DType, border: Border, marked: bool = False) -> "Holes":
        """To a program, what a mask leaves out is like what lies outside."""
        may_be_nan = source.kind == "f" or border.cval != border.cval
        return cls(border.shrinks or marked, border.omit_nan and may_be_nan)

    def counted(self, pixel: Value, terms: Sequence[Value]) -> list[Value]:
        """``terms``, followed by a count if one is needed."""
        if not any(self):
            return list(terms)
        return self.unless_missing(pixel, [*terms, pixel.tracer.constant(1, pixel.type)])

    def unless_missing(self, pixel: Value, terms: Sequence[Value]) -> list[Value]:
        return [where(pixel.is_nan(), 0, term) if self.nan else term for term in terms]

    def divisor(self, summed: Summed, dtype: DType) -> Value:
        if any(self):
            return summed.sums[-1].astype(dtype)
        return summed.pixel.tracer.parameter(_DIVISOR, dtype)


def headroom(area: int) -> float:
    """The power of two by which ``area`` floats are scaled, so that their sum cannot overflow."""
    return 2.0 ** -(area - 1).bit_length()


def box_average(
    source: Array,
    result: Array,
    window: Window,
    border: Border,
    region: Region,
    rule: Rule = the_mean,
    settings: Sequence[float] = (),
    *,
    gain: float = 1,
    exact_when_flat: bool = False,
) -> None:
    """Apply ``rule`` to the mean over a rectangle. ``gain`` is how much it magnifies an error."""
    area, holes = window.area, Holes.of(source.dtype, border, type(source) is Marked)
    program = _box_program(
        source.dtype, result.dtype, window, border, holes, rule, gain, exact_when_flat
    )
    box_sums(source, result, program, window, border, (area, headroom(area), *settings), region)


def weighted_average(
    source: Array,
    result: Array,
    scaled: ScaledMask,
    border: Border,
    region: Region,
    rule: Rule = the_mean,
    settings: Sequence[float] = (),
    *,
    gain: float = 1,
) -> None:
    """``box_average`` with weights, which are divided by their sum."""
    dtype = scaled.sum_type(source.dtype, result.dtype, border, gain / scaled.total)
    # Rounding alone can take a sum of the largest floats, a common mark for no data, to infinity.
    halves = source.dtype == dtype and max(scaled.weights.shape) > 1
    holes = Holes.of(source.dtype, border, type(source) is Marked)
    program = _weighted_program(dtype, holes, rule, scaled.total != 1, halves)
    parameters = (scaled.total, 1, *settings)
    weighted_sums(source, result, program, scaled.weights, border, parameters, region)


def weighted_total(
    source: Array, result: Array, scaled: ScaledMask, border: Border, region: Region
) -> None:
    """The correlation with a mask."""
    dtype = scaled.sum_type(source.dtype, result.dtype, border, scaled.gain)
    program = _weighted_program(dtype, Holes.of(source.dtype, border), the_mean, False, False)
    weighted_sums(source, result, program, scaled.weights, border, (1, scaled.gain), region)


@functools.lru_cache(maxsize=256)
def _weighted_program(
    dtype: DType, holes: Holes, rule: Rule, divides: bool, halves: bool
) -> SumProgram:
    if halves:
        return SumProgram(dtype, _lift_halved, _finish_halved, (holes, rule, divides or any(holes)))
    finish = _finish_quotient if divides or any(holes) else _finish_product
    return SumProgram(dtype, _lift_pixel, finish, (holes, rule, dtype))


@functools.lru_cache(maxsize=256)
def _box_program(
    source: DType,
    result: DType,
    window: Window,
    border: Border,
    holes: Holes,
    rule: Rule,
    gain: float,
    exact_when_flat: bool,
) -> SumProgram:
    bound = window.area << 8 * source.itemsize
    if not is_integral(source, border):
        narrow = source.kind == "f" and not exact_when_flat
        dtype = (
            float_type(source, result, border, sum(window.shape[:-1]), gain) if narrow else FLOAT64
        )
        return SumProgram(dtype, _lift_scaled, _finish_scaled, (holes, rule, dtype))
    if bound >= 2**53:
        dtype = np.dtype(f"{source.kind}8")
        return SumProgram(dtype, _lift_words, _finish_words, (holes, rule))
    # Below this bound, a float32 quotient is never rounded onto or past a tie.
    quotient = float_type(source, result, border, gain=gain) if bound < 2**24 else FLOAT64
    if bound <= 2**16 and source.itemsize == 1:
        sums = f"{source.kind}2"
    else:
        sums = "i4" if bound <= 2**31 else "u4" if bound <= 2**32 and source.kind == "u" else "i8"
    # An odd count has no ties, and then the error of its reciprocal cannot reach one either.
    has_no_ties = window.area % 2 == 1 and bound < 2 ** np.finfo(quotient).nmant and not any(holes)
    if sums == "u2" and has_no_ties and window.area <= _MOST_COMPILED_AREA:
        arguments = (holes, rule, quotient, window.area)
        return SumProgram(np.dtype(sums), _lift_pixel, _finish_bytes, arguments)
    return SumProgram(
        np.dtype(sums), _lift_pixel, _finish_whole, (holes, rule, quotient, has_no_ties)
    )


def _lift_pixel(pixel: Value, holes: Holes, *_: object) -> list[Value]:
    return holes.counted(pixel, [pixel])


def _finish_quotient(summed: Summed, holes: Holes, rule: Rule, dtype: DType) -> Value:
    return rule(Local(summed, summed.sums[0].astype(dtype) / holes.divisor(summed, dtype)))


def _finish_whole(
    summed: Summed, holes: Holes, rule: Rule, dtype: DType, has_no_ties: bool
) -> Value:
    total, count = summed.sums[0].astype(dtype), holes.divisor(summed, dtype)
    # Adding this rounds to an integer, which then stands in the low bits.
    huge = 1.5 * 2.0 ** np.finfo(dtype).nmant
    rounded = fma(total, 1 / count, huge) if has_no_ties else total / count + huge
    whole = rounded.view(f"i{dtype.itemsize}").astype(summed.pixel.type)
    return rule(Local(summed, total / count, rounded=whole))


def _finish_bytes(summed: Summed, holes: Holes, rule: Rule, dtype: DType, area: int) -> Value:
    """Dividing by a constant is one multiplication, which stays in 16 bits."""
    (total,) = summed.sums
    rounded = ((total + area // 2) // area).astype(summed.pixel.type)
    return rule(Local(summed, total.astype(dtype) / area, rounded=rounded))


def _finish_product(summed: Summed, holes: Holes, rule: Rule, dtype: DType) -> Value:
    (total,) = summed.sums
    return rule(Local(summed, total * total.tracer.parameter(SCALE, dtype)))


def _lift_halved(pixel: Value, holes: Holes, *_: object) -> list[Value]:
    return holes.counted(pixel, [pixel * 0.5])


def _finish_halved(summed: Summed, holes: Holes, rule: Rule, divides: bool) -> Value:
    total = summed.sums[0]
    half = total / holes.divisor(summed, total.dtype) if divides else total
    return rule(Local(summed, _finite_like(half, half * 2)))


def _finite_like(total: Value, mean: Value) -> Value:
    """``mean``, but finite wherever ``total`` is."""
    greatest = float(np.finfo(mean.type).max)
    # So small a share of the total changes no finite result, and brings back infinity and NaN.
    return fma(total, 2.0**-100, clamp(mean, -greatest, greatest))


def _lift_scaled(pixel: Value, holes: Holes, *_: object) -> list[Value]:
    return holes.counted(pixel, [pixel * pixel.tracer.parameter(SCALE, pixel.type)])


def _finish_scaled(summed: Summed, holes: Holes, rule: Rule, dtype: DType) -> Value:
    scale = summed.pixel.tracer.parameter(SCALE, dtype)
    return rule(Local(summed, summed.sums[0] / (holes.divisor(summed, dtype) * scale)))


def _lift_words(pixel: Value, holes: Holes, rule: Rule) -> list[Value]:
    return holes.counted(pixel, [pixel >> 32, pixel & 0xFFFFFFFF])


def _finish_words(summed: Summed, holes: Holes, rule: Rule) -> Value:
    """Long division, of a sum that was made unsigned by adding 2^63 to each pixel."""
    upper, lower = summed.sums[:2]
    count = holes.divisor(summed, FLOAT64)
    mean = (upper.astype(FLOAT64) * 2.0**32 + lower.astype(FLOAT64)) / count
    shift = 2**31 if upper.dtype.kind == "i" else 0
    divisor = maximum((summed.sums[2] if any(holes) else count).astype("uint64"), 1)
    high = upper.view("uint64") + divisor * shift
    rest = ((high - high // divisor * divisor) << 32) + lower.view("uint64")
    floor = ((high // divisor) << 32) + rest // divisor
    twice_left = (rest - rest // divisor * divisor) * 2 + (floor & 1)
    rounded = where(twice_left > divisor, floor + 1, floor) ^ (shift << 32)
    return rule(Local(summed, mean, rounded=rounded.view(upper.type)))
