"""The mean of small integers under a mask: one sum holds both the total and the count."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT32, DType, limits, working
from gpufilt.core.regions import Region
from gpufilt.core.windows import Window
from gpufilt.engine.masking import Direct
from gpufilt.engine.sums import box_sums
from gpufilt.filters.linear.precision import is_integral
from gpufilt.lang.arithmetic import distance
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.sums import Summed, SumProgram
from gpufilt.lang.values import Value, where


def masked_box_mean(dtype: DType, result: DType, window: Window, border: Border) -> Direct | None:
    """None if 32 bits do not hold both, or the result is not of the images' type."""
    source, count_bits = working(dtype), window.area.bit_length()
    if (
        result != dtype
        or not is_integral(source, border)
        or 8 * source.itemsize + 2 * count_bits > 32
    ):
        return None
    return partial(_compute, window, border.unkept())


def _compute(
    window: Window, border: Border, source: Array, marks: Array, result: Array, region: Region
) -> None:
    """A pixel goes with its mark above it, so that the sums have one input."""
    bits, low = 8 * source.itemsize, limits(source.dtype)[0]
    marked = empty(source, source.shape, f"u{2 * source.itemsize}")
    run_pixels([source, marks], marked, PixelProgram(_marked))
    if "constant" in border.modes:
        border = border._replace(cval=int(border.cval) - low + (1 << bits))
    shift = 32 - (12 if bits == 8 else 8)
    program = SumProgram(np.dtype(np.uint32), _lift, _finish, (bits, shift))
    box_sums(marked, result, program, window, border, (), region)


def _marked(inputs: Sequence[Value]) -> Value:
    pixel, mark = inputs
    wide = f"u{2 * pixel.dtype.itemsize}"
    level = distance(pixel, pixel.tracer.constant(limits(pixel.dtype)[0], pixel.type)).astype(wide)
    return where(mark != 0, level + (1 << 8 * pixel.dtype.itemsize), level)


def _lift(marked: Value, bits: int, shift: int) -> list[Value]:
    return [where(marked >> bits != 0, marked + ((1 << shift) - (1 << bits)), 0)]


def _finish(summed: Summed, bits: int, shift: int) -> Value:
    (both,), own = summed.sums, summed.pixel.astype("int32")
    total, count = (
        x.view("int32").astype(FLOAT32) for x in (both & (1 << shift) - 1, both >> shift)
    )
    # Adding this rounds to an integer, which then stands in the low bits.
    mean = (total / count + 2.0**23).view("int32")
    level = where(own >> bits != 0, mean, own) & (1 << bits) - 1
    return (level + limits(summed.result)[0]).astype(summed.result)
