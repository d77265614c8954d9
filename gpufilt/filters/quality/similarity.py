"""The structural similarity index."""

import math
from collections.abc import Sequence

import numpy as np

from gpufilt.backends.primitives.programs import run_pixels, sum_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, empty, library, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64
from gpufilt.core.layout import MAX_INTERLEAVED, ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import whole_image
from gpufilt.core.space import with_rows
from gpufilt.core.tiling import bands
from gpufilt.core.weights import Weights
from gpufilt.core.windows import MAX_SIDE, parse_odd_size
from gpufilt.engine.operation import operation
from gpufilt.engine.sums import weighted_sums
from gpufilt.filters.quality.comparison import EXAMPLE, TOPIC, Comparison
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.sums import Summed, SumProgram
from gpufilt.lang.values import Value, where

_K1, _K2 = 0.01, 0.03
_TRUNCATE = 3.5
_HOST_BUDGET = 12 << 20  # a band's five float64 arrays stay in the last cache


def _combined(inputs: Sequence[Value]) -> Value:
    first, second = (value.astype(FLOAT64) for value in inputs)
    return first * first.tracer.parameter(0, FLOAT64) + second * first.tracer.parameter(1, FLOAT64)


def _powers(pixel: Value, squared: bool) -> list[Value]:
    return [pixel * pixel if squared else pixel]


def _average(summed: Summed, squared: bool) -> Value:
    return summed.sums[0]


def _index(inputs: Sequence[Value]) -> list[Total]:
    """From the local moments of u = x + y and v = x - y: four averages where x and y need five."""
    u, u_squared, v, v_squared, counts = inputs
    c1, c2, correction = (u.tracer.parameter(index, FLOAT64) for index in range(3))
    of_u, of_v = (u_squared - u * u) * correction + c2 * 2, (v_squared - v * v) * correction
    brightness = u * u + c1 * 2
    index = (brightness - v * v) * (of_u - of_v) / ((brightness + v * v) * (of_u + of_v))
    return [Total("add", where(counts > 0, index, 0))]


def _band_totals(
    reference: Array, images: Array, weights: Weights, span: float, correction: float
) -> Array:
    """The index, summed over the pixels whose window lies within these rows."""
    count, rows, *others = images.shape
    half, shape = weights.shape[0] // 2, (count, rows - weights.shape[0] + 1, *others)
    border = Border.everywhere("nearest", axes=len(weights.shape))
    combined, moments = empty(images, images.shape, FLOAT64), []
    # The index multiplies four values, which stay in range if white is about 1.
    scale = 2.0 ** -max(math.frexp(span)[1], -1000)
    parameters = ((_K1 * span * scale) ** 2, (_K2 * span * scale) ** 2, correction)
    for sign in (1, -1):
        run_pixels([images, reference], combined, PixelProgram(_combined), [scale, sign * scale])
        for squared in (False, True):
            moments.append(empty(images, shape, FLOAT64))
            program = SumProgram(FLOAT64, _powers, _average, (squared,))
            weighted_sums(combined, moments[-1], program, weights, border, region=Region((half,)))
    counts = library(images).zeros((1, *shape[1:]), np.uint8)
    margins = zip(weights.reach.before[1:], others, strict=False)
    counts[:, :, *(slice(margin, side - margin) for margin, side in margins)] = 1
    return sum_pixels([*moments, counts], PixelProgram(_index), parameters)


def _window(size: int | None, sigma: float | None, axes: int) -> tuple[Weights, float]:
    """The weights, and the factor that turns their variances into the ones that are wanted."""
    if size is not None:
        size = parse_odd_size(checks.integer("size", size, 3))
    if sigma is None:
        size = size or 7
        box = np.full(size, 1 / size)
        return Weights.outer(*with_rows((box,) * axes, np.ones(1))), size**axes / (size**axes - 1)
    sigma = checks.number("sigma", sigma, 0.2, MAX_SIDE // 8)
    half = int(_TRUNCATE * sigma + 0.5) if size is None else size // 2
    bell = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return Weights.outer(*with_rows((bell / bell.sum(),) * axes, np.ones(1))), 1


@operation(TOPIC, "other", whole_image, EXAMPLE)
def ssim(
    reference: Array,
    images: Array,
    data_range: float | None = None,
    *,
    size: int | None = None,
    sigma: float | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Array:
    """The structural similarity of each image to the reference; 1 where they are equal.

    The index of Wang, Bovik, Sheikh and Simoncelli (2004), averaged over all channels and over the
    windows that lie inside the image. The defaults are those of scikit-image.

    Parameters
    ----------
    reference : array
        The true images, or one image that serves for the whole batch.
    data_range : float, optional
        The distance from black to white. By default the range of the reference's type; 1 for
        floats, whose reference must then lie within -1 to 1.
    size : int, optional
        The window's side, odd; by default 7, or what `sigma` needs.
    sigma : float, optional
        Weight the window by a Gaussian, and take population variances. 1.5 is the paper's choice.

    Examples
    --------
    >>> stripes = np.tile(np.array([50, 150], np.uint8), (8, 4))
    >>> gf.ssim(stripes, np.stack([stripes, stripes // 2])).round(2)
    array([1.  , 0.64])
    """
    comparison = Comparison(reference, images, channel_axis, spatial_dims)
    weights, correction = _window(size, sigma, comparison.images.axes)
    span, side = comparison.data_range(data_range), weights.shape[0]
    *sides, channels = comparison.images.layout.planes[1:]
    whole = [length - own + 1 for length, own in zip(sides, weights.shape, strict=True)]
    if min(whole) < 1 and 0 not in sides:
        raise ValueError(
            f"images must be at least as large as the window, size={weights.shape[-1]}, not "
            + "x".join(map(str, sides))
        )

    def compute(reference: Array, images: Array) -> Array:
        totals, budget = library(images).zeros(len(images)), 0 if on_gpu(images) else _HOST_BUDGET
        inner = images[:, side - 1 :]
        for batch, band in bands(inner, 5 * 8, least_rows=4 * side, budget=budget):
            for first in range(0, channels, MAX_INTERLEAVED):
                part = np.s_[
                    :, band.start : band.stop + side - 1, ..., first : first + MAX_INTERLEAVED
                ]
                own = reference[batch] if len(reference) > 1 else reference
                totals[batch] += _band_totals(
                    clean(own[part]), clean(images[batch][part]), weights, span, correction
                )
        return totals / (math.prod(whole) * channels)

    return comparison.measure(compute)
