"""Blurring by a known point spread function, and undoing it."""

import math
from functools import partial
from typing import Any

from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.frequency.arguments import as_blur, as_noise_ratio
from gpufilt.filters.frequency.bands import lowpass
from gpufilt.filters.frequency.function import Transfer, derived
from gpufilt.filters.frequency.grid import Points
from gpufilt.filters.frequency.outside import refine_outside
from gpufilt.filters.frequency.recipe import Detour, GridMode, apply_transfer, check_fit, grid_modes

TOPIC = "Restoration"

_MOST_STEPS = 100
_LEAST_DIVISOR = 1e-250  # a smaller gain counts as 0: dividing by it would overflow the transform


def _inverse(least: float, points: Points, blur: Array) -> Array:
    return points.xp.where(points.xp.abs(blur) < least, 0, 1 / blur)


def _wiener(points: Points, blur: Array, ratio: Array) -> Array:
    conjugate = blur.conj()
    power = (blur * conjugate).real + points.xp.abs(ratio)
    return conjugate * points.xp.where(power < _LEAST_DIVISOR, 0, 1 / power)


def _misfit(points: Points, blur: Array, ratio: Array) -> Array:
    """The share of each frequency that Wiener's filter must put down to noise."""
    signal = (blur * blur.conj()).real
    power = signal + points.xp.abs(ratio)
    return points.xp.where(power < _LEAST_DIVISOR, 1, 1 - signal / power)


@operation(TOPIC, "same", whole_image, {"psf": "motion(5;30)"})
def degrade(
    images: Array,
    psf: Transfer | str | Array,
    *,
    normalize: bool = False,
    mode: GridMode = "reflect",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Blur by a point spread function or a transfer function: H F.

    Parameters
    ----------
    psf : array, Transfer or str
        The blur: a point spread function, centred as in `convolve`; an object of
        `gpufilt.transfer`; or its text, such as 'motion(length:15;angle:30)' or 'defocus(3)'.
    normalize : bool
        Divide an array `psf` by its sum, as a picture of one needs. Otherwise it is used as given.
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> gf.degrade(np.array([[20, 20, 140, 20, 20]], np.uint8), [[1, 6, 1]], normalize=True)
    array([[ 20,  35, 110,  35,  20]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    blur = as_blur(psf, normalize)
    return apply_transfer(call, blur, mode, cval, same_result(call.dtype, dtype), name="psf")


@operation(TOPIC, "same", whole_image, {"psf": "gaussian_blur(0.6)"})
def inverse_filter(
    images: Array,
    psf: Transfer | str | Array,
    epsilon: float = 1e-3,
    cutoff: float | None = None,
    *,
    radius: float | None = None,
    normalize: bool = False,
    mode: GridMode = "reflect",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Undo a blur by dividing by it: G / H. Noise grows without bound; `wiener` holds it down.

    Parameters
    ----------
    psf : array, Transfer or str
        The blur: a point spread function, centred as in `convolve`; an object of
        `gpufilt.transfer`; or its text, such as 'motion(length:15;angle:30)' or 'defocus(3)'.
    epsilon : float
        Frequencies where abs(H) is below this are dropped. 0 gives the full inverse.
    cutoff : float, optional
        Frequencies beyond this, in cycles per pixel, are dropped.
    radius : float, optional
        In place of `cutoff`: the same in samples of the transformed grid, the textbook's D0.
    normalize : bool
        Divide an array `psf` by its sum, as a picture of one needs. Otherwise it is used as given.
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> blurred = np.array([[20, 35, 110, 35, 20]], np.uint8)
    >>> gf.inverse_filter(blurred, [[1 / 8, 6 / 8, 1 / 8]])
    array([[ 20,  20, 140,  20,  20]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    blur = as_blur(psf, normalize)
    least = max(checks.number("epsilon", epsilon, 0), _LEAST_DIVISOR)
    text = f"inverse({blur};{least})"
    inverse = derived(text, partial(_inverse, least), [blur], largest_gain=1 / least)
    if cutoff is not None or radius is not None:
        inverse *= lowpass(cutoff, "ideal", radius=radius)
    return apply_transfer(call, inverse, mode, cval, same_result(call.dtype, dtype), name="psf")


def _fitted_wiener(
    call: Call, psf: Any, normalize: bool, mode: GridMode, refine: int, result: DType
) -> Array:
    # Imported here, so that the plain filter starts quickly.
    from gpufilt.filters.deconvolution import linear, scene
    from gpufilt.filters.deconvolution.psf import point_spread

    weights = point_spread(psf, call.layout.planes[1:-1], call.axes)
    weights = weights / weights.sum() if checks.flag("normalize", normalize) else weights
    wraps = set(grid_modes(mode, call.axes)) == {"wrap"}
    steps = checks.integer("refine", refine, 0, _MOST_STEPS)

    def restore(planes: Array, _: object) -> Array:
        return linear.wiener_by_itself(planes, weights, wraps, steps)

    return call.run_whole(partial(scene.by_planes, restore=restore), result)


@operation(TOPIC, "same", whole_image, {"psf": "defocus(2)"})
def wiener(
    images: Array,
    psf: Transfer | str | Array,
    k: float | str | Transfer | Array = 0.01,
    *,
    refine: int = 0,
    normalize: bool = False,
    mode: GridMode = "reflect",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Undo a blur without letting the noise grow: conj(H) G / (abs(H)^2 + k).

    Parameters
    ----------
    psf : array, Transfer or str
        The blur: a point spread function, centred as in `convolve`; an object of
        `gpufilt.transfer`; or its text, such as 'motion(length:15;angle:30)' or 'defocus(3)'.
    k : float, array, Transfer or 'auto'
        The ratio of the noise's power to the image's: less is sharper and noisier. A flat area
        comes out 1 + k times darker. An array holds a ratio for each frequency, in the
        transformed grid's shape and centred as by ``fftshift``. 'auto' fits the ratios to each
        plane, keeps its brightness, and takes what lies outside as unknown in any mode but 'wrap'.
    refine : int
        Steps spent on estimating what lies beyond the border, each as costly as the filter.
        About 5 remove the ripples that an oblique or lopsided blur leaves there. With k='auto',
        0 stands for 40.
    normalize : bool
        Divide an array `psf` by its sum, as a picture of one needs. Otherwise it is used as given.
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> blurred = np.array([[20, 35, 110, 35, 20]], np.uint8)
    >>> gf.wiener(blurred, [[1 / 8, 6 / 8, 1 / 8]], k=0.001)
    array([[ 20,  20, 140,  20,  20]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    if isinstance(k, str) and k == "auto":
        return _fitted_wiener(call, psf, normalize, mode, refine, same_result(call.dtype, dtype))
    blur, (ratio, least) = as_blur(psf, normalize), as_noise_ratio(k)
    check_fit(call, ratio, mode, "k")
    gain = 0.5 / math.sqrt(least) if least else math.inf
    restorer = derived(f"wiener({blur};{ratio})", _wiener, [blur, ratio], largest_gain=gain)
    result, detour = same_result(call.dtype, dtype), None
    if refine := checks.integer("refine", refine, 0, _MOST_STEPS):
        if mode == "wrap":
            raise ValueError("refine works on the image's extension, but mode='wrap' has none")
        misfit = derived(f"misfit({blur};{ratio})", _misfit, [blur, ratio])
        detour = Detour(partial(refine_outside, misfit, mode, refine, axes=call.axes), on_grid=True)
    return apply_transfer(call, restorer, mode, cval, result, name="psf", detour=detour)
