"""Filters that hold a pixel against a blur of its surroundings."""

from collections.abc import Sequence

from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import float_result, same_result, working
from gpufilt.core.greyscale import ValueRange, grey_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments, one_window
from gpufilt.core.space import Spacing
from gpufilt.core.windows import Reach, Size, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.linear.averages import Local, box_average, weighted_average
from gpufilt.filters.linear.convolution import TOPIC
from gpufilt.filters.linear.moments import box_moments
from gpufilt.filters.linear.precision import float_type
from gpufilt.filters.linear.scaled_masks import (
    ScaledMask,
    Sigma,
    gaussian_mask,
    parse_sigma,
    sigma_in,
)
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, fma, where

_WIDTH_RATIO = 1.6  # at which the difference best matches a Laplacian of a Gaussian


def _boosted(local: Local) -> Value:
    return fma(local.setting(0), local.x, -local.mean)


def _unsharp(local: Local) -> Value:
    # Halves, as the difference of two huge floats could overflow.
    half_detail = fma(local.x, 0.5, local.mean * -0.5)
    return local.output(fma(local.setting(0), half_detail, local.x))


def _above_mean(local: Local) -> Value:
    """The settings are the offset, black and white."""
    is_above = local.x - local.mean > -local.setting(0)
    level = where(is_above, local.setting(2), local.setting(1))
    return where(local.mean.is_nan(), local.mean, level)


def _difference(inputs: Sequence[Value]) -> Value:
    return inputs[0] - inputs[1]


@operation(TOPIC, "float", one_window)
def highpass(
    images: Array,
    size: Size = 3,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Each pixel minus the mean of its window.

    Parameters
    ----------

    Examples
    --------
    >>> gf.highpass(np.array([[0, 0, 9, 0, 0]], np.uint8))
    array([[ 0., -3.,  6., -3.,  0.]], dtype=float32)
    """
    return high_boost(
        images,
        1,
        size,
        mode=mode,
        cval=cval,
        nan_policy=nan_policy,
        dtype=dtype,
        spatial_dims=spatial_dims,
        channel_axis=channel_axis,
        out=out,
    )


@operation(TOPIC, "float", one_window, {"boost": 2})
def high_boost(
    images: Array,
    boost: float,
    size: Size = 3,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """A multiple of each pixel minus the mean of its window.

    Parameters
    ----------
    boost : float
        The multiple: 1 is `highpass`, and 2 sharpens while it keeps the brightness.

    Examples
    --------
    >>> gf.high_boost(np.array([[3, 3, 12, 3, 3]], np.uint8), boost=2)
    array([[ 3.,  0., 18.,  0.,  3.]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    window = parse_window(size, axes=call.axes)
    boost = checks.number("boost", boost)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)

    def compute(source: Array, result: Array, region: Region) -> None:
        box_average(source, result, window, border, region, _boosted, [boost], gain=1 + abs(boost))

    return call.run_windowed(compute, border, window.reach, float_result(call.dtype, dtype))


def _unsharp_reach(arguments: Arguments) -> Reach:
    blur = gaussian_mask(sigma_in(arguments))
    return blur.weights.reach if arguments["size"] is None else one_window(arguments)


@operation(TOPIC, "same", _unsharp_reach)
def unsharp_mask(
    images: Array,
    sigma: Sigma = 1,
    amount: float = 1,
    size: Size | None = None,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Sharpen by adding what a blur takes away: x + amount (x - blur).

    Parameters
    ----------
    sigma : float, or one for each spatial axis
        The standard deviation of the Gaussian blur, in pixels or the unit of `spacing`.
    amount : float
        How much of the detail is added.
    size : int, or one for each spatial axis, optional
        Blur with the mean of this window, in place of the Gaussian.

    Examples
    --------
    >>> gf.unsharp_mask(np.array([[50, 50, 50, 150, 150, 150]], np.uint8))
    array([[ 50,  44,  20, 180, 156, 150]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    blur = gaussian_mask(parse_sigma(sigma, axes=call.axes, spacing=spacing))
    amount = checks.number("amount", amount)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    window = None if size is None else parse_window(size, axes=call.axes)
    settings, gain = [2 * amount], 1 + abs(amount)

    def compute(source: Array, result: Array, region: Region) -> None:
        if window is None:
            weighted_average(source, result, blur, border, region, _unsharp, settings, gain=gain)
        else:
            box_average(source, result, window, border, region, _unsharp, settings, gain=gain)

    reach = (window or blur.weights).reach
    return call.run_windowed(compute, border, reach, same_result(call.dtype, dtype))


def _two_gaussians(
    low_sigma: Sigma, high_sigma: Sigma | None, axes: int, spacing: Spacing
) -> tuple[ScaledMask, ScaledMask]:
    low = parse_sigma(low_sigma, "low_sigma", axes, spacing)
    narrow, high = gaussian_mask(low, name="low_sigma"), tuple(_WIDTH_RATIO * x for x in low)
    if high_sigma is not None:
        high = parse_sigma(high_sigma, "high_sigma", axes, spacing)
    if any(wide < own for wide, own in zip(high, low, strict=True)):
        raise ValueError(f"high_sigma must be at least low_sigma, {low_sigma}, not {high_sigma}")
    return narrow, gaussian_mask(high, name="high_sigma")


def _difference_reach(arguments: Arguments) -> Reach:
    names = "low_sigma", "high_sigma", "spatial_dims", "spacing"
    return _two_gaussians(*(arguments[name] for name in names))[1].weights.reach


@operation(TOPIC, "float", _difference_reach, {"low_sigma": 1})
def difference_of_gaussians(
    images: Array,
    low_sigma: Sigma,
    high_sigma: Sigma | None = None,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """A narrow blur minus a wide one, which keeps the detail of the sizes between them.

    Parameters
    ----------
    low_sigma : float, or one for each spatial axis
        The standard deviation of the narrow blur, in pixels or the unit of `spacing`.
    high_sigma : float, or one for each spatial axis, optional
        That of the wide one; by default 1.6 times `low_sigma` (Marr and Hildreth, 1980).

    Examples
    --------
    >>> gf.difference_of_gaussians(np.array([[0, 0, 0, 100, 0, 0, 0]], np.uint8), 1).round()
    array([[-4., -6.,  4., 15.,  4., -6., -4.]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    blurs = _two_gaussians(low_sigma, high_sigma, call.axes, spacing)
    border, wide = parse_border(mode, cval, nan_policy, axes=call.axes), blurs[1].weights
    result_type = float_result(call.dtype, dtype)
    held = float_type(working(call.dtype), working(result_type), border)

    def compute(source: Array, result: Array, region: Region) -> None:
        blurred = [empty(source, result.shape, held) for _ in blurs]
        for blur, target in zip(blurs, blurred, strict=True):
            weighted_average(source, target, blur, border, region)
        run_pixels(blurred, result, PixelProgram(_difference))

    return call.run_windowed(compute, border, wide.reach, result_type, 2 * held.itemsize)


@operation(TOPIC, "same", one_window)
def local_threshold(
    images: Array,
    size: Size = 15,
    offset: float = 0,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """White where a pixel is above the mean of its window, else black: for uneven lighting.

    Parameters
    ----------
    offset : float
        Subtracted from the mean. A few grey levels turn flat, noisy paper white.

    Examples
    --------
    >>> gf.local_threshold(np.array([[90, 60, 92, 200, 150, 202]], np.uint8), 3, offset=5)
    array([[255,   0,   0, 255,   0, 255]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    window = parse_window(size, axes=call.axes)
    offset = checks.number("offset", offset)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    scale = grey_scale(call.dtype, levels, value_range)
    result_type, settings = same_result(call.dtype, dtype), [offset, scale.low, scale.high]

    def compute(source: Array, result: Array, region: Region) -> None:
        scale.check(region.crop(source, result))
        # The mean of a flat window must be its value exactly, or rounding would pick the side.
        if source.itemsize == 8:
            box_moments(source, result, window, border, region, _above_mean, settings)
        else:
            box_average(
                source, result, window, border, region, _above_mean, settings, exact_when_flat=True
            )

    return call.run_windowed(compute, border, window.reach, result_type)
