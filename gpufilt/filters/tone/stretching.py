"""Stretching each plane over the grey scale."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.histograms import Bins, look_up
from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, empty, library
from gpufilt.core.dtypes import DType, limits, same_result
from gpufilt.core.greyscale import GreyScale, ValueRange, grey_scale, natural_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import after_statistics
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.statistics import Known, Statistics, pixels_of, run_statistics
from gpufilt.filters.tone.curves import TOPIC
from gpufilt.filters.tone.percentiles import percentile_statistics
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, where


def _stretched(inputs: Sequence[Value]) -> Value:
    x, start, end = inputs[0].astype("float64"), inputs[1], inputs[2]
    low, high = (x.tracer.parameter(index, "float64") for index in range(2))
    if inputs[0].dtype.kind == "f":  # in halves, so that the widest range does not overflow
        between = (x * 0.5 - start * 0.5) / (end * 0.5 - start * 0.5) * (high - low)
    else:  # dividing last keeps exact halves exact
        between = (x - start) * (high - low) / (end - start)
    return where(x <= start, low, where(x >= end, high, between + low))


def _stretch(source: Array, result: Array, ranges: Array, scale: GreyScale) -> None:
    ends = [ranges[:, None, None, :, side] for side in range(2)]
    if source.itemsize > 1 or pixels_of(source) <= 4096:
        run_pixels([source, *ends], result, PixelProgram(_stretched), scale[:2])
        return
    xp, (count, _, _, channels), low = library(source), source.shape, limits(source.dtype)[0]
    ramp = xp.arange(low, low + 256).astype(source.dtype).reshape(1, 1, 256, 1)
    tables = empty(source, (count, 1, 256, channels), result.dtype)
    run_pixels([ramp, *ends], tables, PixelProgram(_stretched), scale[:2])
    look_up(source, result, Bins(256, low), clean(tables[:, 0].transpose(0, 2, 1)))


def _scales(
    source: DType, result: DType, levels: int | None, value_range: ValueRange | None
) -> tuple[GreyScale | None, GreyScale]:
    """Those of the input and the result. ``levels`` describes the first that can have as many."""
    if levels is None or source == result:
        scale = grey_scale(result, levels, value_range)
        return scale if source == result else None, scale
    levels = checks.integer("levels", levels, 2)
    if source.kind == "f" or levels > limits(source)[1] + 1:
        return None, grey_scale(result, levels, value_range)
    has_own = value_range is not None or natural_scale(result) is not None
    return grey_scale(source, levels), grey_scale(result, None if has_own else levels, value_range)


def _rescale_statistics(
    call: Call,
    percentiles: tuple[float, float],
    levels: int | None,
    value_range: ValueRange | None,
    dtype: DTypeLike | None,
) -> Statistics:
    pair = checks.pair("percentiles", percentiles, "(low, high)")
    low, high = (checks.number("each of percentiles", q, 0, 100) for q in pair)
    if low >= high:
        raise ValueError(f"percentiles must have low < high, not {percentiles!r}")
    result_type = same_result(call.dtype, dtype)
    source_scale, scale = _scales(call.dtype, result_type, levels, value_range)

    def apply(source: Array, result: Array, mask: Array, known: Known) -> None:
        _stretch(source, result, known["ranges"], scale)

    statistics = percentile_statistics(call, np.array([low, high]))
    return statistics._replace(dtype=result_type, scale=source_scale, apply=apply)


@operation(TOPIC, "same", after_statistics, {"percentiles": (1, 99)})
def rescale(
    images: Array,
    percentiles: tuple[float, float] = (0, 100),
    *,
    mask: Array = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Stretch each image's own range over the grey scale of the result's type.

    Each channel is stretched on its own, and a constant one becomes black.

    Parameters
    ----------
    mask : array, optional
        Only its true pixels are counted. It has the shape of one image, or the images', with or
        without channels.
    percentiles : (low, high)
        Those of the finite values, interpolated as by NumPy, that become black and white. Values
        beyond them are clipped, floats too.
    levels : int, optional
        The number of grey levels, such as 4096 for 12-bit data. With another `dtype` it describes
        the images, or the result if their type cannot have so many levels.
    value_range : (low, high), optional
        The ends of the result's grey scale.
    dtype : dtype, optional
        Another type for the result, whose grey scale is then filled: 0 to 255 for 'uint8'.

    Examples
    --------
    >>> gf.rescale(np.array([[1000, 1200, 2000]], np.uint16), dtype="uint8")
    array([[  0,  51, 255]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims, flat=True)
    return run_statistics(
        _rescale_statistics(call, percentiles, levels, value_range, dtype), call, mask
    )
