"""Keeping the pixels that are close to their median."""

from collections.abc import Sequence

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core.arrays import Array
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, maximum, minimum, where


def restore_close(source: Array, medians: Array, threshold: float) -> None:
    """Put back into ``medians`` each pixel that differs from it by at most ``threshold``."""
    if source.dtype.kind != "f":
        threshold = min(int(threshold), 2 ** (8 * source.itemsize) - 1)
    run_pixels([source, medians], medians, PixelProgram(_pixel_or_median), [threshold])


def _pixel_or_median(inputs: Sequence[Value]) -> Value:
    pixel, median = inputs
    unsigned = f"u{pixel.dtype.itemsize}"
    if pixel.dtype.kind == "f":
        distance = abs(_widened(pixel) - _widened(median))
    else:
        distance = maximum(pixel, median).view(unsigned) - minimum(pixel, median).view(unsigned)
    is_close = distance <= pixel.tracer.parameter(0, distance.type)
    return where(is_close, pixel.view(unsigned), median.view(unsigned)).view(pixel.type)


def _widened(value: Value) -> Value:
    """As float64. A GPU's own conversion would flush denormals, so they go by their bits."""
    if value.type == "float64":
        return value
    bits = value.view("int32")
    magnitude = bits & 0x7FFFFFFF
    steps = where(bits < 0, -magnitude, magnitude).astype("float64")
    return where(magnitude < 0x800000, steps * 2.0**-149, value.astype("float64"))
