"""Thresholds from the mean and the standard deviation of each pixel's window."""

from collections.abc import Sequence

from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import FLOAT32, FLOAT64, same_result
from gpufilt.core.greyscale import GreyScale, ValueRange, grey_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import one_window
from gpufilt.core.windows import Size, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.sums import box_sums
from gpufilt.filters.linear.averages import Local
from gpufilt.filters.linear.moments import box_moments
from gpufilt.lang.sums import Summed, SumProgram
from gpufilt.lang.values import Value, fma, where

TOPIC = "Thresholds"

_ROUNDING = 2.0**-44  # of the squares' sum; taking it off leaves a flat window no variance
_LEAST_MARGIN = 1e-3  # between a flat window and its level, as a share of the mean
_MOST_FLOAT32_AREA = 2**16  # up to here float32 holds a sum of bytes, so a flat mean is exact


def _above_level(local: Local) -> Value:
    """The settings are black, white, and a, b and c of the level a m + (b m + c) s."""
    assert local.variance is not None
    black, white, a, b, c = map(local.setting, range(5))
    excess, factor = fma(-a, local.mean, local.x), fma(b, local.mean, c)
    # Signed squares keep the order, and spare the root.
    bound = factor * abs(factor) * local.variance
    split = where((excess * abs(excess) > bound) | ((bound == 0) & (excess > 0)), white, black)
    nan = local.variance + local.mean
    return where(nan.is_nan(), nan, split) if local.summed.pixel.dtype.kind == "f" else split


def _powers(pixel: Value) -> list[Value]:
    return [pixel, pixel * pixel]


def _from_powers(summed: Summed) -> Value:
    """From float32 pixels, float64 sums give s to 3e-7 of m, which a margin can bear."""
    total, squares = summed.sums
    share = 1 / total.tracer.parameter(0, FLOAT64)
    mean = total * share
    variance = fma(-mean, mean, squares * (share * (1 - _ROUNDING)))
    return _above_level(Local(summed, mean, where(variance < 0, 0, variance)))


def _split(
    call: Call,
    size: Size,
    border: Border,
    scale: GreyScale,
    dtype: DTypeLike | None,
    factors: Sequence[float],
) -> Array:
    window, settings = parse_window(size, axes=call.axes), [scale.low, scale.high, *factors]
    precision = None if call.dtype.itemsize == 1 and window.area <= _MOST_FLOAT32_AREA else FLOAT64

    def compute(source: Array, result: Array, region: Region) -> None:
        scale.check(region.crop(source, result))
        if source.dtype == FLOAT32 and abs(1 - factors[0]) > _LEAST_MARGIN:
            program = SumProgram(FLOAT64, _powers, _from_powers)
            box_sums(source, result, program, window, border, (window.area, 1, *settings), region)
            return
        rule = _above_level
        box_moments(source, result, window, border, region, rule, settings, precision=precision)

    return call.run_windowed(compute, border, window.reach, same_result(call.dtype, dtype))


@operation(TOPIC, "same", one_window)
def sauvola(
    images: Array,
    size: Size = 15,
    k: float = 0.2,
    r: float | None = None,
    *,
    mode: Mode = "mirror",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Text from paper: white where a pixel is above m (1 + k (s / r - 1)).

    m and s are the mean and standard deviation of its window (Sauvola and Pietikäinen, 2000). Flat
    paper is white. The default border is scikit-image's.

    Parameters
    ----------
    k : float
        How far below the mean the level lies where the window is flat, as a share of the mean.
    r : float, optional
        The standard deviation at which the level is the mean; by default half the grey scale.

    Examples
    --------
    >>> gf.sauvola(np.array([[90, 40, 92, 91, 90, 92]], np.uint8), 3)
    array([[255,   0, 255, 255, 255, 255]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    scale, k = grey_scale(call.dtype, levels, value_range), checks.number("k", k)
    r = scale.top / 2 if r is None else checks.positive("r", r)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    return _split(call, size, border, scale, dtype, (1 - k, k / r, 0))


@operation(TOPIC, "same", one_window)
def niblack(
    images: Array,
    size: Size = 15,
    k: float = 0.2,
    *,
    mode: Mode = "mirror",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """White where a pixel is above m - k s, by the mean and standard deviation of its window.

    This is Niblack's (1986) level. A flat window is black. The default border is scikit-image's.

    Parameters
    ----------
    k : float
        How many standard deviations the level lies below the mean.

    Examples
    --------
    >>> gf.niblack(np.array([[90, 40, 92, 200, 120, 202]], np.uint8), 3)
    array([[255,   0,   0, 255,   0, 255]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    scale = grey_scale(call.dtype, levels, value_range)
    return _split(call, size, border, scale, dtype, (1, 0, -checks.number("k", k)))
