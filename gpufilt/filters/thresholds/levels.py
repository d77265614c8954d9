"""Thresholds, given or found in the histogram."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import FLOAT64, DType, limits, same_result, working
from gpufilt.core.greyscale import GreyScale, ValueRange
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import Arguments, after_statistics
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.statistics import Known, Reduction, Statistics, pixels_of, run_statistics
from gpufilt.filters.thresholds.local import TOPIC
from gpufilt.filters.thresholds.splits import SPLITS, Method, otsu
from gpufilt.filters.tone import binning
from gpufilt.filters.tone.binning import Binning, find_binning, sorted_planes
from gpufilt.filters.tone.curves import Curve, Maths, PointCall
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, where

_LI_BINS = 2**16  # Li's method is defined on the values themselves


def _from_counts(method: Method, bins: Binning, counts: Array, known: Known) -> Known:
    level = SPLITS[method](counts)
    if not bins.floating:
        return {"result": bins.integers(level)}
    edge = binning.along_range(bins.ranges(counts, known), (level[..., None] + 1) / bins.levels)
    return {"result": library(counts).where(counts.any(axis=-1), edge[..., 0], np.nan)}


def _from_pixels(bins: Binning, source: Array, mask: Array, known: Known) -> Array:
    """For planes with fewer pixels than levels: each sorted pixel is a count of one."""
    xp = library(source)
    ordered = sorted_planes(bins.to_levels(source, known), mask)
    levels = xp.minimum(ordered, bins.levels).astype(np.int64)
    best = otsu((levels < bins.levels).astype(np.int64), levels)
    return bins.integers(xp.take_along_axis(levels, best[..., None], -1)[..., 0])


def _level_statistics(
    call: Call, method: Method, levels: int | None, value_range: ValueRange | None
) -> Statistics:
    if method == "li" and call.dtype.kind == "f" and levels is None:
        levels = _LI_BINS
    bins = find_binning(call.dtype, levels, value_range)

    def shortcut(statistics: Statistics, source: Array) -> Statistics:
        if method != "otsu" or not bins.outnumbers(pixels_of(source)):
            return statistics
        by_sorting = Reduction(partial(_from_pixels, bins), lambda found, _: {"result": found})
        return statistics._replace(reductions=(by_sorting,), plane_bytes=64 * pixels_of(source))

    dtype = FLOAT64 if bins.floating else call.dtype
    reductions = bins.reductions(partial(_from_counts, method, bins))
    return Statistics(reductions, 96 * bins.levels, dtype, bins.scale, shortcut=shortcut)


def _above(inputs: Sequence[Value], result: str) -> Value:
    x, level = inputs[0].astype(inputs[1].dtype), inputs[1]
    black, white = (x.tracer.parameter(index, result) for index in range(2))
    split = where(x > level, white, black)
    return where(x.is_nan(), x.saturate(result), split) if x.dtype.kind == "f" else split


def _threshold_statistics(statistics: Statistics, result_type: DType) -> Statistics:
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


@operation(TOPIC, "same", _threshold_reach, {"level": "otsu"})
def threshold(
    images: Array,
    level: float | Method,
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
        For a method, only its true pixels are counted. It has the shape of one image, or the
        images', with or without channels.
    level : float, or {'otsu', 'li', 'yen', 'triangle', 'isodata'}
        It counts from the bottom of the grey scale: in int16, the pixel value 0 is level 32768.
        With a method, each image and channel is white above its own `find_threshold`.
    levels : int, optional
        The number of grey levels, such as 4096 for 12-bit data. For floats, a method's bins.

    Examples
    --------
    >>> gf.threshold(np.array([[10, 20, 200, 210]], np.uint8), "otsu")
    array([[  0,   0, 255, 255]], dtype=uint8)
    """
    if isinstance(level, str):
        checks.choice("level, if it is no number,", level, SPLITS)
        checks.flag("absolute", absolute is not None and absolute)
        call = Call(images, channel_axis, out, axes=spatial_dims, flat=True)
        found = _level_statistics(call, level, levels, value_range)
        return run_statistics(
            _threshold_statistics(found, same_result(call.dtype, dtype)), call, mask
        )
    point = PointCall(images, levels, value_range, dtype, channel_axis, out, spatial_dims)
    point.choose_origin(absolute, "level and the result")
    return point.apply(Curve(_at_least, (point.level("level", level), point.top, point.bottom)))


@operation(TOPIC, "other", after_statistics)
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
    return run_statistics(_level_statistics(call, "otsu", levels, value_range), call, mask)


@operation(TOPIC, "other", after_statistics, {"method": "li"})
@binning.on_histograms
def find_threshold(
    images: Array,
    method: Method = "otsu",
    *,
    mask: Array = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Array:
    """The pixel value t above which `threshold` makes pixels white, for each image and channel.

    For a constant image it is its value. For floats it is a bin's upper edge, as float64.

    Parameters
    ----------
    method : {'otsu', 'li', 'yen', 'triangle', 'isodata'}
        The greatest variance between the classes (Otsu, 1979); the least cross-entropy (Li and Tam,
        1998), for which floats get 65,536 bins; the greatest correlation (Yen, Chang and Chang,
        1995); the foot of the histogram's peak (Zack, Rogers and Latt, 1977); or halfway between
        the classes' means (Ridler and Calvard, 1978).

    Examples
    --------
    >>> int(gf.find_threshold(np.array([[10, 20, 200, 210]], np.uint8), "isodata"))
    110
    """
    call = Call(images, channel_axis, axes=spatial_dims, flat=True)
    method = checks.choice("method", method, SPLITS)
    return run_statistics(_level_statistics(call, method, levels, value_range), call, mask)
