"""Thresholds, given or found by Otsu's method."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import FLOAT64, limits, same_result, working
from gpufilt.core.greyscale import GreyScale, ValueRange
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import Arguments, after_statistics
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.statistics import Known, Reduction, Statistics, pixels_of, run_statistics
from gpufilt.filters.tone import binning, curves
from gpufilt.filters.tone.binning import Binning, find_binning, sorted_planes
from gpufilt.filters.tone.curves import Curve, Maths, PointCall
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, where

_TIE = 1 - 2e-15  # the variances of an exact tie may differ in their last bits


def _best_split(levels: Array, counts: Array) -> Array:
    """The first index along the last axis up to which the darker class should go."""
    xp = library(counts)
    weights = xp.cumsum(counts, axis=-1)
    total = weights[..., -1:]
    # About an integer near the mean, the sums are exact and their difference does not cancel.
    middle = (counts * levels).sum(axis=-1, keepdims=True) // xp.maximum(total, 1)
    sums = xp.cumsum(counts * (levels - middle), axis=-1).astype(np.float64)
    weights = weights.astype(np.float64)
    spread = (sums[..., -1:] * weights - total * sums) ** 2
    variances = xp.where(weights > 0, spread / xp.maximum(weights * (total - weights), 1), -1)
    return (variances >= variances.max(axis=-1, keepdims=True) * _TIE).argmax(axis=-1)


def _from_counts(bins: Binning, counts: Array, known: Known) -> Known:
    level = _best_split(library(counts).arange(bins.levels), counts)
    if not bins.floating:
        return {"result": bins.integers(level)}
    edge = binning.along_range(bins.ranges(counts, known), (level[..., None] + 1) / bins.levels)
    return {"result": library(counts).where(counts.any(axis=-1), edge[..., 0], np.nan)}


def _from_pixels(bins: Binning, source: Array, mask: Array, known: Known) -> Array:
    """For planes with fewer pixels than levels: each sorted pixel is a count of one."""
    xp = library(source)
    ordered = sorted_planes(bins.to_levels(source, known), mask)
    levels = xp.minimum(ordered, bins.levels).astype(np.int64)
    best = _best_split(levels, (levels < bins.levels).astype(np.int64))
    return bins.integers(xp.take_along_axis(levels, best[..., None], -1)[..., 0])


def _otsu_statistics(call: Call, levels: int | None, value_range: ValueRange | None) -> Statistics:
    bins = find_binning(call.dtype, levels, value_range)

    def shortcut(statistics: Statistics, source: Array) -> Statistics:
        if not bins.outnumbers(pixels_of(source)):
            return statistics
        by_sorting = Reduction(partial(_from_pixels, bins), lambda found, _: {"result": found})
        return statistics._replace(reductions=(by_sorting,), plane_bytes=64 * pixels_of(source))

    dtype = FLOAT64 if bins.floating else call.dtype
    reductions = bins.reductions(partial(_from_counts, bins))
    return Statistics(reductions, 64 * bins.levels, dtype, bins.scale, shortcut=shortcut)


def _above(inputs: Sequence[Value], result: str) -> Value:
    x, level = inputs[0].astype(inputs[1].dtype), inputs[1]
    black, white = (x.tracer.parameter(index, result) for index in range(2))
    split = where(x > level, white, black)
    return where(x.is_nan(), x.saturate(result), split) if x.dtype.kind == "f" else split


def _threshold_statistics(
    call: Call, levels: int | None, value_range: ValueRange | None, dtype: DTypeLike | None
) -> Statistics:
    statistics, result_type = (
        _otsu_statistics(call, levels, value_range),
        same_result(call.dtype, dtype),
    )
    ends = list((statistics.scale or GreyScale(0.0, 1.0))[:2])
    if result_type.kind != "f":
        least, most = limits(result_type)
        ends = [min(max(round(end), least), most) for end in ends]
    program = PixelProgram(_above, (working(result_type).name,))

    def apply(source: Array, result: Array, mask: Array, known: Known) -> None:
        run_pixels([source, known["result"][:, None, None]], result, program, ends)

    return statistics._replace(dtype=result_type, apply=apply)


def _at_least(maths: Maths, r: Any, level: Any, top: Any, bottom: Any) -> Any:
    return maths.where(r >= level, top, bottom)


def _threshold_reach(arguments: Arguments) -> Reach | None:
    return None if isinstance(arguments["level"], str) else Reach()


@operation(curves.TOPIC, "same", _threshold_reach, {"level": "otsu"})
def threshold(
    images: Array,
    level: float | Literal["otsu"],
    *,
    absolute: bool | None = None,
    mask: Array = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Black and white: top where r >= level, else 0.

    Parameters
    ----------
    mask : array, optional
        For 'otsu', only its true pixels are counted. It has the shape of one image, or the
        images', with or without channels.
    level : float or 'otsu'
        It counts from the bottom of the grey scale: in int16, the pixel value 0 is level 32768.
        With 'otsu', each image and channel is white above its own `otsu_threshold`.
    levels : int, optional
        The number of grey levels, such as 4096 for 12-bit data. For floats, Otsu's bins.

    Examples
    --------
    >>> gf.threshold(np.array([[10, 20, 200, 210]], np.uint8), "otsu")
    array([[  0,   0, 255, 255]], dtype=uint8)
    """
    if isinstance(level, str):
        checks.choice("level, if it is no number,", level, ("otsu",))
        checks.flag("absolute", absolute is not None and absolute)
        call = Call(images, channel_axis, out, axes=spatial_dims, flat=True)
        return run_statistics(_threshold_statistics(call, levels, value_range, dtype), call, mask)
    point = PointCall(images, levels, value_range, dtype, channel_axis, out, spatial_dims)
    point.choose_origin(absolute, "level and the result")
    return point.apply(Curve(_at_least, (point.level("level", level), point.top, point.bottom)))


@operation(binning.TOPIC, "other", after_statistics)
@binning.on_histograms
def otsu_threshold(
    images: Array,
    *,
    mask: Array = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Array:
    """The pixel value t that best separates the pixels <= t from those > t (Otsu, 1979).

    It is the smallest that maximises the variance between the two classes, and for a constant image
    its value. For floats it is its bin's upper edge, as float64. There is one for each image and
    channel.

    Parameters
    ----------

    Examples
    --------
    >>> int(gf.otsu_threshold(np.array([[10, 20, 200, 210]], np.uint8)))
    20
    """
    call = Call(images, channel_axis, axes=spatial_dims, flat=True)
    return run_statistics(_otsu_statistics(call, levels, value_range), call, mask)
