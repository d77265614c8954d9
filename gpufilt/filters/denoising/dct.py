"""Denoising by shrinking the DCT of overlapping blocks (Yu and Sapiro, 2011)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_plane_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library, upload
from gpufilt.core.dtypes import FLOAT64, DType, float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import Arguments
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising import holes
from gpufilt.filters.denoising.arguments import parse_sigmas, refuse_signals
from gpufilt.filters.denoising.level import stack_sigmas
from gpufilt.filters.denoising.shared import (
    OPPONENTS,
    TOPIC,
    parameters_like,
    parse_clipped,
    store_planes,
    tiles,
    unclipped,
)
from gpufilt.filters.denoising.shrinkage import Shrinkage
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, maximum

_MOST_SCALES = 5


class _Growth(NamedTuple):
    """The part of the noise that grows with the signal."""

    shot: float
    speckle: float
    black: float

    def deviations(self, values: Array, sigmas: Array) -> Array:
        result = empty(values, values.shape, values.dtype)
        run_plane_pixels(result, PixelProgram(_deviation), [values, sigmas], self)
        return result


class _Recipe(NamedTuple):
    shrinkage: Shrinkage
    growth: _Growth | None
    joint: bool
    clipped: tuple[float, float] | None
    keep_nan: bool

    @property
    def reach(self) -> int:
        return self.shrinkage.reach + holes.REACH * self.keep_nan

    @property
    def arrays(self) -> int:
        """About how many float copies of the images it holds at once."""
        own = 2 + self.shrinkage.refine + 2 * (self.shrinkage.scales > 1)
        return own + self.keep_nan + self.joint + (self.growth is not None) * (1 + self.joint)


def _deviation(inputs: Sequence[Value]) -> Value:
    value, sigma = (item.astype(FLOAT64) for item in inputs)  # float32 may not hold the squares
    shot, speckle, black = parameters_like(value, 3)
    light = value - black
    variance = sigma * sigma + shot * shot * maximum(light, 0) + speckle * speckle * light * light
    return variance.apply("sqrt")


def _mixture(inputs: Sequence[Value], in_quadrature: bool) -> Value:
    values = [item.astype(FLOAT64) for item in inputs] if in_quadrature else inputs
    a, b, c = (x * weight for x, weight in zip(values, parameters_like(values[0], 3), strict=True))
    return (a * a + b * b + c * c).apply("sqrt") if in_quadrature else a + b + c


def _mixed(channels: Array, matrix: np.ndarray[Any, Any], in_quadrature: bool = False) -> Array:
    result = empty(channels, channels.shape, channels.dtype)
    program = PixelProgram(_mixture, (in_quadrature,))
    for index, weights in enumerate(matrix.tolist()):
        run_plane_pixels(result[index], program, [channels[0], channels[1], channels[2]], weights)
    return result


def _denoised(images: Array, sigmas: Array, recipe: _Recipe, floats: DType) -> Array:
    """A piece of the images, from and to (channels, images, rows, columns)."""
    planes = images.astype(floats, order="C")
    original, planes = (planes, holes.without_gaps(planes)) if recipe.keep_nan else (None, planes)
    sigmas = sigmas.astype(floats, order="C")
    deviations = sigmas if recipe.growth is None else recipe.growth.deviations(planes, sigmas)
    if recipe.joint:
        planes, deviations = _mixed(planes, OPPONENTS), _mixed(deviations, OPPONENTS, True)
    stacks = (array.reshape(-1, *array.shape[2:]) for array in (planes, deviations))
    planes = recipe.shrinkage.apply(*stacks).reshape(planes.shape)
    if recipe.joint:
        planes = _mixed(planes, OPPONENTS.T)
    if recipe.clipped is not None:
        at_bounds = [
            sigmas
            if recipe.growth is None
            else recipe.growth.deviations(library(sigmas).full_like(sigmas, bound), sigmas)
            for bound in recipe.clipped
        ]
        run_plane_pixels(planes, PixelProgram(unclipped), [planes, *at_bounds], recipe.clipped)
    if original is not None:
        run_plane_pixels(planes, PixelProgram(holes.reopen_gaps), [original, planes])
    return planes


def _denoise_into(source: Array, result: Array, sigmas: Array, recipe: _Recipe) -> None:
    floats = max(float_result(source.dtype), float_result(result.dtype))
    recipe = recipe._replace(shrinkage=recipe.shrinkage.fitted(*source.shape[1:3]))
    sample_bytes = recipe.arrays * floats.itemsize + result.itemsize
    cell = 2 ** (recipe.shrinkage.scales - 1)
    for tile in tiles(source, sample_bytes, recipe.reach, cell):
        piece = tile.gather(source.__getitem__).transpose(3, 0, 1, 2)
        planes = _denoised(piece, sigmas[tile.place[0]].T[..., None, None], recipe, floats)
        store_planes(planes, result, tile)


def _parse_shrinkage(refine: bool, scales: int) -> Shrinkage:
    return Shrinkage(
        checks.flag("refine", refine), checks.integer("scales", scales, 1, _MOST_SCALES)
    )


def _reach(arguments: Arguments) -> Reach | None:
    shrinkage = _parse_shrinkage(arguments["refine"], arguments["scales"])
    sigma = arguments["noise_sigma"]
    estimates = sigma is None and not (arguments["shot"] or arguments["speckle"])
    # Coarser scales lie on a grid that starts in the image's corner.
    if estimates or shrinkage.scales > 1:
        return None
    reach = Reach((1, 1), (1, 1)).times(shrinkage.reach + holes.REACH * bool(arguments["keep_nan"]))
    return reach.over(arguments["spatial_dims"])


@operation(TOPIC, "same", _reach)
def dct_denoise(
    images: Array,
    noise_sigma: float | tuple[float, ...] | None = None,
    *,
    shot: float = 0,
    speckle: float = 0,
    black: float = 0,
    clipped: tuple[float, float] | None = None,
    joint: bool = False,
    refine: bool = False,
    scales: int = 1,
    keep_nan: bool = False,
    spatial_dims: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Remove white noise by dropping the small coefficients of overlapping 8x8 DCT blocks.

    There is a block at every position, the image is extended by reflection, and the blocks that
    keep fewer coefficients count more in the average. With s = x - black, the noise's variance
    at a value x is taken to be noise_sigma^2 + shot^2 s + speckle^2 s^2.

    Parameters
    ----------
    noise_sigma : number, or one for each channel or plane, optional
        The standard deviation of the noise, in grey levels. By default `noise_sigma` estimates it
        for each image and channel; with `shot` or `speckle` the default is 0.
    shot, speckle : number
        Noise that grows with the signal: `shot` as in `add_sensor_noise`, and `speckle` as the
        `scale` of `multiply_noise`.
    black : number
        The value that stands for no light, for `shot` and `speckle`.
    clipped : (low, high), optional
        The values at which the noise was cut off, such as (0, 255). Without it, noisy black comes
        out dark grey and noisy white light grey.
    joint : bool
        Filter three channels together, as brightness and two colour differences. That is far
        better for photographs, if each channel has noise of its own.
    refine : bool
        Add a pass of Wiener gains, which the first result guides. It brings back faint detail.
    scales : int
        At how many sizes, each half the last, to filter; 1 to 5. More clear smooth areas of
        blotches.
    keep_nan : bool
        Work around NaN and infinities, and leave them where they are. Otherwise they spoil every
        block that holds them.
    spatial_dims : {2, 3}, optional
        With 3, a stack has one noise level. The blocks stay flat; `remove_grain` joins frames.

    Examples
    --------
    >>> step = np.repeat([[50.0, 200.0]], 32, axis=1).repeat(64, axis=0)
    >>> noisy = step + np.random.default_rng(0).normal(0, 10, step.shape)
    >>> bool(np.std(gf.dct_denoise(noisy) - step) < 3)
    True
    """
    refuse_signals("dct_denoise", spatial_dims)
    call = Call(images, channel_axis, out, joint=checks.flag("joint", joint), axes=spatial_dims)
    channels = call.layout.planes[-1]
    if joint and channels not in (1, 3):
        raise ValueError(f"joint=True needs three channels or one, but the images have {channels}")
    growth = _Growth(
        checks.number("shot", shot, 0),
        checks.number("speckle", speckle, 0),
        checks.number("black", black),
    )
    recipe = _Recipe(
        _parse_shrinkage(refine, scales),
        growth if growth.shot or growth.speckle else None,
        joint and channels == 3,
        parse_clipped(clipped, call.dtype),
        checks.flag("keep_nan", keep_nan) and call.dtype.kind == "f",
    )
    if noise_sigma is None and recipe.growth is not None:
        noise_sigma = 0
    given = None if noise_sigma is None else parse_sigmas(noise_sigma, call)

    def compute(source: Array, result: Array) -> None:
        sigmas = stack_sigmas(source) if given is None else upload(source, given)
        if call.axes == 3:
            sigmas = sigmas.repeat(source.shape[1], axis=0)
            source, result = (x.reshape(-1, *x.shape[2:]) for x in (source, result))
        with np.errstate(all="ignore"):
            _denoise_into(source, result, sigmas, recipe)

    return call.run_whole(compute, same_result(call.dtype, dtype))
