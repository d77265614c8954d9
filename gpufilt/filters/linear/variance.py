"""The local variance, and the filters that adapt to it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library, on_gpu
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType, float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import Arguments, one_window, whole_image
from gpufilt.core.slabs import slabs
from gpufilt.core.windows import Margins, Size, Window, parse_window
from gpufilt.filters.call import Call
from gpufilt.filters.linear.averages import Local
from gpufilt.filters.linear.moments import box_moments
from gpufilt.filters.linear.smoothing import TOPIC
from gpufilt.filters.operation import operation
from gpufilt.filters.shared_docs import on_partial_windows
from gpufilt.lang.values import Value, fma, where

_STATISTICS_TOPIC = "Histograms"
_MODERATE_VARIANCES = 1e-22, 1e22
_MOST_FLOAT32_ROWS = 64  # summed before their sum goes to float64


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


def _plane_means(source: Array, values_of: Callable[[slice, slice], Array]) -> Array:
    """The mean of each plane's finite values, as (images, channels); 0 if it has none.

    ``values_of`` gives the values for some images and rows.
    """
    xp = library(source)
    totals, counts = xp.zeros((2, len(source), source.shape[3]))
    with np.errstate(all="ignore"):
        for images, rows in slabs(source, 24):
            values = values_of(images, rows)
            # Down the columns first: NumPy is slow along an axis of a few channels.
            is_finite = xp.isfinite(values)
            counts[images] += is_finite.sum(axis=1, dtype=np.int32).sum(axis=1)
            finite = xp.where(is_finite, values, 0)
            totals[images] += finite.sum(axis=1, dtype=FLOAT64).sum(axis=1)
        return totals / xp.maximum(counts, 1)


def _variances(
    source: Array, window: Window, border: Border, dtype: DType, images: slice, rows: slice
) -> Array:
    band = empty(source, source[images, rows].shape, dtype)
    box_moments(source[images], band, window, border, _variance, top=rows.start, precision=dtype)
    return band


def _noise_by_float32(source: Array, window: Window, border: Border) -> Array:
    """The mean local variance of each plane, quickly; only right if it is moderate."""
    totals = np.zeros(source.shape[::3])
    with np.errstate(all="ignore"):
        for images, rows in slabs(source, 24):
            band = _variances(source, window, border, FLOAT32, images, rows)
            for top in range(0, band.shape[1], _MOST_FLOAT32_ROWS):
                columns = band[:, top : top + _MOST_FLOAT32_ROWS].sum(axis=1)
                totals[images] += columns.sum(axis=1, dtype=FLOAT64)
    return totals / (source.shape[1] * source.shape[2])


def _noise_variance(
    source: Array, window: Window, border: Border, noise_sigma: float | None
) -> tuple[Array, bool]:
    """That of each plane, and whether all are known to be moderate, without waiting for a GPU."""
    least, greatest = _MODERATE_VARIANCES
    if noise_sigma is not None:
        noise = noise_sigma * noise_sigma
        return library(source).full(source.shape[::3], noise), least < noise < greatest
    if not on_gpu(source) and float_result(source.dtype) == FLOAT32:
        noise = _noise_by_float32(source, window, border)
        if ((least < noise) & (noise < greatest)).all():
            return noise, True
    dtype = FLOAT32 if source.itemsize <= 2 and abs(border.cval) < 2**16 else FLOAT64
    return _plane_means(source, partial(_variances, source, window, border, dtype)), False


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
    call, window = Call(images, channel_axis, out), parse_window(size)
    border = parse_border(mode, cval, nan_policy, partial=True)
    return call.run_windowed(
        lambda source, result: box_moments(source, result, window, border, _variance),
        border,
        window.margins,
        float_result(call.dtype, dtype),
    )


@operation(_STATISTICS_TOPIC, "same", whole_image, {"k0": 0.8, "k2": 0.9, "gain": 1.5})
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
    call, window = Call(images, channel_axis, out), parse_window(size)
    gain, k0 = checks.number("gain", gain), checks.number("k0", k0)
    k1 = checks.number("k1", k1, 0)
    k2 = checks.number("k2", k2, k1)
    border = parse_border(mode, cval, nan_policy)

    def compute(source: Array, result: Array) -> None:
        means = _plane_means(source, lambda images, rows: source[images, rows])
        variances = _plane_means(
            source, lambda images, rows: (source[images, rows] - means[images, None, None]) ** 2
        )
        with np.errstate(all="ignore"):
            bounds = [k0 * means, k1 * k1 * variances, k2 * k2 * variances]
        statistics = library(source).stack(bounds, axis=-1)
        rule = _brightened_if_dim
        box_moments(
            source, result, window, border, rule, [gain], statistics=statistics, precision=FLOAT64
        )

    return call.run_windowed(compute, border, window.margins, same_result(call.dtype, dtype))


def _mmse_reach(arguments: Arguments) -> Margins | None:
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
    call, window = Call(images, channel_axis, out), parse_window(size)
    if noise_sigma is not None:
        noise_sigma = checks.number("noise_sigma", noise_sigma, 0)
    border = parse_border(mode, cval, nan_policy)

    def compute(source: Array, result: Array) -> None:
        noise, is_moderate = _noise_variance(source, window, border, noise_sigma)
        # Against moderate noise, a variance outside float32's range is as good as 0 or infinite.
        precision, known = FLOAT32 if is_moderate else None, noise[..., None]
        box_moments(
            source, result, window, border, _shrunk_to_mean, statistics=known, precision=precision
        )

    return call.run_windowed(compute, border, window.margins, same_result(call.dtype, dtype))
