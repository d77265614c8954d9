"""Filling in the samples that salt and pepper replaced, and no others."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, and_, or_

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_pixels, run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, float_result, limits, same_result
from gpufilt.core.greyscale import ValueRange, grey_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising import holes
from gpufilt.filters.denoising.arguments import refuse_signals
from gpufilt.filters.denoising.shared import TOPIC
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, where
from gpufilt.lang.window import Taps, WindowProgram

# A sample is in a saturated region if it lies in a square of this side that has its value
# throughout, or if this many of the 7x7 samples around it have its value.
_SQUARE = 4
_MAJORITY = 33
_REACH = _SQUARE - 1 + holes.REACH


def _mark_holes(taps: Taps, floats: DType) -> Value:
    """The sample as a float, or NaN if it is an impulse or no number."""
    centre = taps[0, 0]
    low, high = (taps.tracer.parameter(index, centre.dtype) for index in range(2))
    none, is_low, is_high = (taps.tracer.constant(code, np.int32) for code in (0, 1, 256))

    def code(row: int, column: int) -> Value:
        sample = taps[row, column]
        return where(sample == low, is_low, where(sample == high, is_high, none))

    def fold(join: Callable[[Value, Value], Value], rows: range, columns: range) -> Value:
        return reduce(join, [reduce(join, [code(i, j) for j in columns]) for i in rows])

    window = range(1 - _SQUARE, _SQUARE)
    sides = [range(start, start + _SQUARE) for start in range(1 - _SQUARE, 1)]
    in_square = reduce(or_, [fold(and_, rows, columns) for rows in sides for columns in sides])
    counts = fold(add, window, window)
    alike = where(centre == low, counts & 255, counts >> 8)
    is_impulse = (code(0, 0) != 0) & (in_square == 0) & (alike < _MAJORITY)
    return holes.marked(centre.astype(floats), is_impulse)


def _restore(inputs: Sequence[Value], result: DType) -> Value:
    sample, filled = inputs
    fill = holes.unflagged(filled)
    change = abs(sample.astype(fill.dtype) - fill)
    threshold = sample.tracer.parameter(0, fill.dtype)
    replaced = holes.is_hole(filled) & holes.is_finite(change) & (change > threshold)
    return where(replaced, fill.saturate(result), sample.saturate(result))


def _impulse_value(name: str, value: float, dtype: DType) -> float:
    """``value`` as images of ``dtype`` hold it."""
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        return float(dtype.type(checks.number(name, value, -largest, largest)))
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return checks.integer(name, int(value) if whole else value, *limits(dtype))


def _reach(arguments: Arguments) -> Reach:
    return Reach.around(*[2 * _REACH + 1] * max(arguments["spatial_dims"], 2))


@operation(TOPIC, "same", _reach)
def remove_impulses(
    images: Array,
    low: float | None = None,
    high: float | None = None,
    *,
    threshold: float = 0,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    spatial_dims: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Fill in salt and pepper from the sound samples near it, and change nothing else.

    Saturated regions stay: samples in a 4x4 square of their own value, and those that share their
    value with two thirds of the 7x7 around them. So do NaN, infinities, and impulses that have no
    sound sample within five pixels. In a volume, regions are judged slice by slice, and impulses
    are filled from all sides.

    Parameters
    ----------
    low, high : number, optional
        The values of pepper and salt; by default the ends of the grey scale. If there is only one
        kind, give its value for both.
    threshold : number
        An impulse stays if filling would change it by no more than this. That spares samples
        which other noise pushed to the end of the scale.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(10, 60, 10), np.arange(5)).astype(np.uint8)
    >>> noisy = ramp.copy()
    >>> noisy[2, 2] = 255
    >>> bool((gf.remove_impulses(noisy) == ramp).all())
    True
    """
    refuse_signals("remove_impulses", spatial_dims)
    call = Call(images, channel_axis, out, axes=spatial_dims)
    if low is None or high is None or levels is not None or value_range is not None:
        scale = grey_scale(call.dtype, levels, value_range)
        low, high = scale.low if low is None else low, scale.high if high is None else high
    else:
        scale = None
    values = _impulse_value("low", low, call.dtype), _impulse_value("high", high, call.dtype)
    threshold = min(checks.number("threshold", threshold, 0), float(np.finfo(np.float32).max))
    result_type = same_result(call.dtype, dtype)

    floats = float_result(call.dtype)

    def compute(source: Array, result: Array, region: Region) -> None:
        if scale is not None:
            scale.check(source)
        marked = empty(source, source.shape, floats)
        run_window(
            [source.reshape(-1, *source.shape[-3:])],
            [marked.reshape(-1, *source.shape[-3:])],
            WindowProgram(_mark_holes, (floats,), source.dtype),
            Border.everywhere("mirror"),
            values,
        )
        inputs = [region.crop(array, result) for array in (source, holes.filled(marked))]
        run_pixels(inputs, result, PixelProgram(_restore, (result.dtype,)), [threshold])

    border, reach = Border.everywhere("mirror", axes=call.axes), _reach({"spatial_dims": call.axes})
    return call.run_windowed(compute, border, reach, result_type, 2 * floats.itemsize)
