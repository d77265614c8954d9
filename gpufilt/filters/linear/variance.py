"""The local variance, and the filters that adapt to it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import reduce_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library, on_gpu
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType, float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.registry import Arguments, after_statistics, one_window
from gpufilt.core.tiling import bands
from gpufilt.core.windows import Reach, Size, Window, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.masking import run_partial
from gpufilt.engine.operation import operation
from gpufilt.engine.shared_docs import on_partial_windows
from gpufilt.engine.statistics import Known, Reduction, Statistics, run_statistics
from gpufilt.filters.linear.averages import Local
from gpufilt.filters.linear.moments import box_moments
from gpufilt.filters.linear.smoothing import TOPIC
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value, fma, where

_STATISTICS_TOPIC = "Histograms"
_MODERATE_VARIANCES = 1e-22, 1e22


def _variance(local: Local) -> Value:
    assert local.variance is not None
    return local.variance


def _shrunk_to_mean(local: Local) -> Value:
    """The plane's statistic is the variance of its noise."""
    variance, noise = _variance(local), local.summed.statistics[0].astype(local.mean.type)
    gain = where(variance > noise, 1 - noise / variance, 0)
    # Not m + gain (x - m), as that difference could overflow. NaN enters through the variance.
    blend = fma(gain, local.x, fma(-gain, local.mean, local.mean))
    return local.output(where(variance.is_nan(), variance, blend))


def _brightened_if_dim(local: Local) -> Value:
    """The plane's statistics are the highest mean, and the least and greatest variance."""
    variance, (brightest, least, greatest) = _variance(local), local.summed.statistics
    is_dim = (local.mean <= brightest) & (least <= variance) & (variance <= greatest)
    factor = where(variance.is_nan(), variance, local.setting(0))
    changes = is_dim | variance.is_nan() if local.summed.result.kind == "f" else is_dim
    return local.pixel_where(~changes, factor * local.x)


def _finite_terms(inputs: Sequence[Value], channels: int | None) -> list[Total]:
    """The finite values that a mask leaves, and their number.

    With ``channels``, a table has a centre for each plane, and the squared distances count.
    """
    value, tracer = inputs[0].astype(FLOAT64), inputs[0].tracer
    if channels:
        plane = tracer.position("image") * channels + tracer.position("channel")
        distance = value - tracer.table(0, FLOAT64)(plane)
        value = distance * distance
    counts = abs(value) < math.inf
    counts = counts & (inputs[1] != 0) if len(inputs) > 1 else counts
    return [Total("add", where(counts, value, 0)), Total("add", counts.astype("uint16"))]


def _finite_sums(planes: Array, mask: Array, centres: Array = None) -> Array:
    program = PixelProgram(_finite_terms, (None if centres is None else planes.shape[-1],))
    return reduce_pixels([planes] if mask is None else [planes, mask], program, [centres])


def _mean_as(name: str) -> Callable[[Array, Known], Known]:
    """It is 0 for a plane without finite values."""
    return lambda sums, _: {name: sums[..., 0] / library(sums).maximum(sums[..., 1], 1)}


def _summed_variances(
    window: Window, border: Border, planes: Array, mask: Array, known: Known
) -> Array:
    """``_finite_sums`` of the local variance."""
    is_small = planes.itemsize <= 2 and abs(border.cval) < 2**16
    sums = library(planes).zeros((len(planes), planes.shape[-1], 2))

    def summed(images: slice, rows: slice, dtype: DType) -> Array:
        band = empty(planes, planes[images, rows].shape, dtype)
        region = WHOLE.part(images, rows)
        box_moments(planes[images], band, window, border, region, _variance, precision=dtype)
        return _finite_sums(band, None if mask is None else mask[:, rows])

    for images, rows in bands(planes, 24):
        # Float32 is far quicker, and right if all variances are finite and their mean moderate.
        if planes.dtype == FLOAT32 and not on_gpu(planes):
            quick, pixels = summed(images, rows, FLOAT32), planes[0, rows, ..., 0].size
            counted = pixels if mask is None else np.count_nonzero(mask[0, rows, ..., 0])
            if (quick[..., 1] == counted).all() and _is_moderate(quick[..., 0] / max(counted, 1)):
                sums[images] += quick
                continue
        sums[images] += summed(images, rows, FLOAT32 if is_small else FLOAT64)
    return sums


def _is_moderate(variances: Any) -> bool:
    least, greatest = _MODERATE_VARIANCES
    return bool(np.all((least < variances) & (variances < greatest)))


@operation(_STATISTICS_TOPIC, "float", one_window)
@on_partial_windows
def local_variance(
    images: Array,
    size: Size = 3,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    mask: Array = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The population variance of each window: never negative, and right at any offset.

    Parameters
    ----------

    Examples
    --------
    >>> gf.local_variance(1e12 + np.array([[0, 0, 3, 0, 0]]), size=(1, 3))
    array([[0., 2., 2., 2., 0.]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    window = parse_window(size, axes=call.axes)
    border = parse_border(mode, cval, nan_policy, partial=True, axes=call.axes)

    def method(source: Array, result: Array, border: Border, region: Region) -> None:
        box_moments(source, result, window, border, region, _variance)

    return run_partial(call, mask, border, method, window.reach, float_result(call.dtype, dtype))


@operation(_STATISTICS_TOPIC, "same", after_statistics, {"k0": 0.8, "k2": 0.9, "gain": 1.5})
def enhance_local(
    images: Array,
    size: Size = 3,
    gain: float = 4,
    k0: float = 0.4,
    k1: float = 0.02,
    k2: float = 0.4,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Brighten dark regions of low contrast, and leave the rest as it is.

    Each window's mean and standard deviation are held against those of the image's finite values
    (Gonzalez and Woods, Digital Image Processing).

    Parameters
    ----------
    gain : float
        What the chosen pixels are multiplied by.
    k0 : float
        A window is dark if its mean is at most `k0` times the image's.
    k1 : float
        Its standard deviation must be at least `k1` times the image's, which spares flat regions.
    k2 : float
        And at most `k2` times the image's, which spares edges.

    Examples
    --------
    >>> gf.enhance_local(np.array([[2, 9, 2, 9, 200, 200, 200]], np.uint8))
    array([[  8,  36,   8,   9, 200, 200, 200]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    window = parse_window(size, axes=call.axes)
    gain, k0 = checks.number("gain", gain), checks.number("k0", k0)
    k1 = checks.number("k1", k1, 0)
    k2 = checks.number("k2", k2, k1)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)

    def apply(source: Array, result: Array, mask: Array, known: Known) -> None:
        means, variances = known["means"], known["variances"]
        with np.errstate(all="ignore"):
            bounds = library(source).stack(
                [k0 * means, k1 * k1 * variances, k2 * k2 * variances], -1
            )
        rule = _brightened_if_dim
        box_moments(
            source,
            result,
            window,
            border,
            WHOLE,
            rule,
            [gain],
            statistics=bounds,
            precision=FLOAT64,
        )

    reductions = (
        Reduction(lambda planes, mask, _: _finite_sums(planes, mask), _mean_as("means")),
        Reduction(
            lambda planes, mask, known: _finite_sums(planes, mask, known["means"]),
            _mean_as("variances"),
        ),
    )
    result_type = same_result(call.dtype, dtype)
    statistics = Statistics(
        reductions, 0, result_type, apply=apply, reach=window.reach, border=border
    )
    return run_statistics(statistics, call)


def _mmse_reach(arguments: Arguments) -> Reach | None:
    return None if arguments["noise_sigma"] is None else one_window(arguments)


@operation(TOPIC, "same", _mmse_reach)
def adaptive_mmse(
    images: Array,
    size: Size = 5,
    noise_sigma: float | None = None,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Smooth where the local variance is no more than the noise's, and keep edges.

    With local mean m and variance v, the result is m + max(0, 1 - noise_sigma^2 / v) (x - m): the
    filter of Lee (1980), and of `scipy.signal.wiener`.

    Parameters
    ----------
    noise_sigma : float, optional
        The standard deviation of the noise, in grey levels. By default its square is the mean of
        each image's finite local variances.

    Examples
    --------
    >>> gf.adaptive_mmse(np.array([[10, 13, 10, 10, 200, 203, 200]], np.uint8), 3, noise_sigma=2)
    array([[ 11,  11,  11,  10, 200, 201, 201]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    window = parse_window(size, axes=call.axes)
    if noise_sigma is not None:
        noise_sigma = checks.number("noise_sigma", noise_sigma, 0)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)

    result_type = same_result(call.dtype, dtype)

    def shrink(
        source: Array, result: Array, region: Region, noise: Array, is_moderate: bool
    ) -> None:
        # Against moderate noise, a variance outside float32's range is as good as 0 or infinite.
        precision, rule = FLOAT32 if is_moderate else None, _shrunk_to_mean
        box_moments(
            source,
            result,
            window,
            border,
            region,
            rule,
            statistics=noise[..., None],
            precision=precision,
        )

    def compute(source: Array, result: Array, region: Region) -> None:
        noise = (noise_sigma or 0) * (noise_sigma or 0)
        shrink(
            source,
            result,
            region,
            library(source).full((len(source), source.shape[-1]), float(noise)),
            _is_moderate(noise),
        )

    def apply(source: Array, result: Array, mask: Array, known: Known) -> None:
        noise = known["noise"]  # looking at it would wait for a GPU
        shrink(source, result, WHOLE, noise, not on_gpu(noise) and _is_moderate(noise))

    if noise_sigma is not None:
        return call.run_windowed(compute, border, window.reach, result_type)
    noise = Reduction(partial(_summed_variances, window, border), _mean_as("noise"))
    return run_statistics(
        Statistics((noise,), 0, result_type, apply=apply, reach=window.reach, border=border), call
    )
