"""Measuring a blur. The result is a point spread function, and so suits images of any size."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.backends.primitives.frequency import fast_length, inverse_real_fft, real_fft
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, library, upload
from gpufilt.core.dtypes import FLOAT64
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.core.windows import Size, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.frequency.function import Transfer
from gpufilt.filters.frequency.restoration import TOPIC
from gpufilt.filters.frequency.tables import response_of
from gpufilt.filters.quality.comparison import EXAMPLE

_WIDEST_DEFAULT = 63
_MOST_ITERATIONS = 200
_TOLERANCE = 1e-7


def _float_planes(call: Call, array: Array, name: str) -> Array:
    """(planes, rows, columns) in float64."""
    if array.size == 0:
        raise ValueError(f"{name} must not be empty, but has shape {array.shape}")
    planes = clean(call.planes(array).transpose(0, 3, 1, 2).astype(FLOAT64))
    if not bool(library(planes).isfinite(planes).all()):
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
    return planes.reshape(-1, *planes.shape[2:])


def _fit_psf(degraded: Array, sharp: Array, size: tuple[int, int], k: float) -> Array:
    """The weights that best blur ``sharp`` into ``degraded``, by ridge regression.

    Only pixels whose whole window lies in the patch count, so nothing is assumed of its outside.
    """
    xp, (count, rows, columns), (height, width) = library(sharp), sharp.shape, size
    shape = (fast_length(rows), fast_length(columns))
    spectrum = real_fft(sharp, shape)
    valid = np.s_[:, height - 1 : rows, width - 1 : columns]
    seen = degraded[
        :, (height - 1) // 2 : rows - height // 2, (width - 1) // 2 : columns - width // 2
    ]
    ridge = k * seen.size * float(sharp.var(axis=(1, 2)).mean())
    frame = xp.zeros((count, *shape))

    def correlated(pixels: Array) -> Array:
        frame[valid] = pixels
        products = (real_fft(frame) * spectrum.conj()).sum(axis=0)
        return inverse_real_fft(products, shape[1])[:height, :width]

    def normal(weights: Array) -> Array:
        blurred = inverse_real_fft(real_fft(weights, shape) * spectrum, shape[1])
        return correlated(blurred[valid]) + ridge * weights

    powers = _coarse_powers(sharp, size) * (seen.size / sharp.size) + ridge

    def preconditioned(residual: Array) -> Array:
        return inverse_real_fft(real_fft(residual) / powers, width)

    return _conjugate_gradients(normal, preconditioned, correlated(seen))


def _coarse_powers(sharp: Array, size: tuple[int, int]) -> Array:
    """The eigenvalues of the circulant matrix nearest to the normal equations' (Chan, 1988)."""
    xp, spectrum = library(sharp), real_fft(sharp)
    lags = inverse_real_fft((spectrum * spectrum.conj()).sum(axis=0), sharp.shape[2])
    for side in size:
        share = upload(sharp, np.arange(side)[:, None] / side)
        lags = ((1 - share) * lags[:side] + share * lags[-side:]).T
    return xp.abs(real_fft(lags))


def _conjugate_gradients(
    multiply: Callable[[Array], Array], preconditioned: Callable[[Array], Array], target: Array
) -> Array:
    solution, residual = target * 0, target
    direction = preconditioned(residual)
    first = energy = float((residual * direction).sum())
    for _ in range(_MOST_ITERATIONS):
        if energy <= _TOLERANCE**2 * first:
            break
        product = multiply(direction)
        step = energy / float((direction * product).sum())
        solution, residual = solution + step * direction, residual - step * product
        slope = preconditioned(residual)
        energy, previous = float((residual * slope).sum()), energy
        direction = slope + energy / previous * direction
    return solution


def _spot(light: np.ndarray[Any, Any]) -> list[int]:
    """The image's middle if the spot reaches over it; else the spot's centre of mass."""
    above = light - np.median(light)
    places = np.nonzero(above >= above.max() / 10)
    middle = [side // 2 for side in light.shape]
    if all(axis.min() <= at <= axis.max() for axis, at in zip(places, middle, strict=True)):
        return middle
    return [round(np.average(axis, weights=above[places])) for axis in places]


@operation(TOPIC, "other", whole_image, {"sharp": EXAMPLE["reference"], "size": 3})
def estimate_transfer(
    degraded: Array,
    sharp: Array,
    size: Size | None = None,
    k: float = 1e-5,
    *,
    channel_axis: ChannelAxis = "auto",
) -> Transfer:
    """Measure a blur from a patch of an image and a sharp version of that patch.

    The patch needs edges or texture in every direction, and should be at least three times as
    wide as the blur. Its channels, and several patches in a batch, all count towards one result.

    Parameters
    ----------
    degraded : array
        The blurred patch.
    sharp : array
        The same patch without the blur.
    size : int or (rows, columns), optional
        How wide the blur may be, in pixels; by default a third of the patch, and at most 63.
    k : float
        The regularisation: frequencies with less than this share of the sharp patch's variance
        are left near 0. Raise it for a noisy patch.

    Examples
    --------
    >>> sharp = gf.add_noise(np.full((40, 40), 128, np.uint8), scale=40, seed=1)
    >>> blur = gf.estimate_transfer(gf.degrade(sharp, [[0.2, 0.5, 0.3]]), sharp)
    >>> blur.mask((1, 3)).round(2)
    array([[0.2, 0.5, 0.3]])
    """
    call = Call(degraded, channel_axis)
    sharp, k = call.companion(sharp, "sharp"), checks.positive("k", k)
    if sharp.shape != degraded.shape:
        raise ValueError(
            f"sharp must have the shape of degraded, {degraded.shape}, not {sharp.shape}"
        )
    rows, columns = call.layout.planes[1:3]
    if size is None:
        size = (min(rows // 3 | 1, _WIDEST_DEFAULT), min(columns // 3 | 1, _WIDEST_DEFAULT))
    height, width = parse_window(size).shape
    blurred, original = (
        _float_planes(call, degraded, "degraded"),
        _float_planes(call, sharp, "sharp"),
    )
    if 2 * height - 1 > rows or 2 * width - 1 > columns:
        raise ValueError(f"size may be half the patch, {(rows, columns)}, at most, not {size}")
    if not bool((original != original[:, :1, :1]).any()):
        raise ValueError("sharp is flat, so it shows no blur; choose a patch with detail")
    scale = float(abs(original).max())  # keeps the squares of any values in range
    weights = _fit_psf(blurred / scale, original / scale, (height, width), k)
    return response_of(to_device(weights, "cpu"))


@operation(TOPIC, "other", whole_image, {"amplitude": 1000})
def transfer_from_impulse(
    image: Array,
    amplitude: float | None = None,
    *,
    center: tuple[int, int] | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Transfer:
    """Measure a blur from the image of a point of light, such as a star or a bead: G / amplitude.

    Parameters
    ----------
    image : array
        The point on a black background. Its channels are averaged.
    amplitude : float, optional
        The value that the point's one pixel would have without the blur; by default the image's
        sum, for a blur that loses no light.
    center : (row, column), optional
        Where that pixel is. By default the middle of the image if the spot reaches over it, and
        otherwise the spot's centre of mass.

    Examples
    --------
    >>> gf.transfer_from_impulse(np.array([[0, 20, 50, 30, 0]], np.uint8), 100).mask((1, 3))
    array([[0.2, 0.5, 0.3]])
    """
    call = Call(image, channel_axis)
    if call.layout.batch_shape:
        raise ValueError(f"image must be one image, not a batch of shape {image.shape}")
    if amplitude is not None:
        amplitude = checks.positive("amplitude", amplitude)
    light = to_device(_float_planes(call, image, "image").mean(axis=0), "cpu")
    if light.max() <= 0 or (amplitude is None and light.sum() <= 0):
        raise ValueError("image must show a point of light, but it is black")
    place = _spot(light) if center is None else checks.pair("center", center, "(row, column)")
    margins = []
    for at, side in zip(place, light.shape, strict=True):
        excess = side - 1 - 2 * checks.integer("center", at, 0, side - 1)
        margins.append((max(excess, 0), max(-excess, 0)))
    return response_of(np.pad(light, margins) / (amplitude or light.sum()))
