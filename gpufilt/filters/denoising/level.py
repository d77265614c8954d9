"""The level of white noise, from the fine detail of an image's flattest blocks.

The DCT coefficients of white Gaussian noise are independent. So blocks can be picked by their
coarse coefficients, where a picture shows most, without biasing the fine ones, which are measured
(Ponomarenko, Lukin, Zriakhov, Kaarna and Astola, 2007).
"""

import math

import numpy as np

from gpufilt.backends.primitives.frequency import (
    BAND_SIZES,
    BLOCK,
    FLAT_CORNER,
    GREATEST,
    LEAST,
    MEASURES,
    measure_blocks,
)
from gpufilt.core.arrays import Array, empty, library, upload
from gpufilt.core.dtypes import FLOAT64
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising.shared import TOPIC, as_number, finite_mean

COARSE, FINE = range(5), range(8, 10)
"""The bands in which a picture shows most, and least."""

NOISE_LIKE = 1.3
"""Five in six blocks of pure noise have less coarse energy than this many variances."""

_MOST_BLOCKS = 1 << 14  # of one plane
_BLOCKS_AT_ONCE = 1 << 18
_SAMPLED_PIXELS = 1 << 21
_FEWEST_FRAMES = 5
_FEWEST_BLOCKS = 32
_FLATTEST_SHARE = 100  # one in so many
_MEDIAN_DIFFERENCE = 0.6745 * math.sqrt(2)  # between two standard Gaussian values


def block_table(images: Array, step: int | None = None) -> Array:
    """``measure_blocks`` for a sample of each plane, shaped (MEASURES, planes, blocks)."""
    count, rows, columns, channels = images.shape
    step, down, across = _grid(rows, columns, step)
    table = empty(images, (MEASURES, count, channels, down, across), FLOAT64)
    measure_blocks(images, table, step)
    return table.reshape(MEASURES, count * channels, down * across)


def _grid(rows: int, columns: int, step: int | None = None) -> tuple[int, int, int]:
    step = step or max(math.ceil(math.sqrt(rows * columns / _MOST_BLOCKS)), BLOCK // 2)
    return step, (rows - BLOCK) // step + 1, (columns - BLOCK) // step + 1


def energy(table: Array, bands: range) -> Array:
    """Each block's mean squared coefficient in some bands."""
    total = sum(BAND_SIZES[band] * table[band] for band in bands)
    return total / sum(BAND_SIZES[band] for band in bands)


def mean_of(values: Array, chosen: Array) -> Array:
    """The mean of the chosen values along the last axis, which is kept; 0 if there are none."""
    xp = library(values)
    total = xp.where(chosen, values, 0).sum(axis=-1, keepdims=True)
    return total / xp.maximum(_count(chosen), 1)


def flattest_blocks(coarse: Array, fine: Array, usable: Array) -> Array:
    """Which usable blocks along the last axis are the flattest, or look like noise alone."""
    xp = library(coarse)
    ranked = xp.where(usable, coarse, math.inf)
    count = _count(usable)
    wanted = xp.minimum(xp.maximum(count // _FLATTEST_SHARE, _FEWEST_BLOCKS), count)
    limit = xp.take_along_axis(xp.sort(ranked, axis=-1), xp.maximum(wanted - 1, 0), axis=-1)
    for _ in range(2):
        limit = xp.maximum(limit, NOISE_LIKE * mean_of(fine, usable & (ranked <= limit)))
    return usable & (ranked <= limit)


def _unmasked(table: Array, usable: Array) -> Array:
    """``usable`` without the blocks that touch a constant area, unless these are the rule."""
    varied = usable & (table[FLAT_CORNER] == 0)
    return library(table).where(2 * _count(varied) >= _count(usable), varied, usable)


def plane_sigmas(images: Array) -> Array:
    """``noise_sigma`` of four-axis images, shaped (images, channels)."""
    count, rows, columns, channels = images.shape
    sigmas = library(images).zeros((count, channels), FLOAT64)
    if images.size == 0 or rows * columns == 1:
        return sigmas
    has_blocks = min(rows, columns) >= BLOCK
    cost = math.prod(_grid(rows, columns)[1:]) if has_blocks else rows * columns
    step = max(_BLOCKS_AT_ONCE // (cost * channels), 1)
    estimate = _from_blocks if has_blocks else _from_differences
    with np.errstate(all="ignore"):
        for first in range(0, count, step):
            batch = slice(first, first + step)
            sigmas[batch] = estimate(images[batch]).reshape(-1, channels)
    return sigmas


def sampled_frames(stacks: Array) -> Array:
    """Some frames of each stack, spread evenly and set one below the other as one image."""
    count, frames, rows, columns, channels = stacks.shape
    wanted = min(max(_SAMPLED_PIXELS // max(rows * columns, 1), _FEWEST_FRAMES), frames)
    if wanted < frames:
        chosen = (2 * np.arange(wanted) + 1) * frames // (2 * wanted)
        stacks = stacks.take(upload(stacks, chosen), axis=1)
    return stacks.reshape(count, wanted * rows, columns, channels)


def stack_sigmas(planes: Array) -> Array:
    """``plane_sigmas`` of images, or of whole volumes."""
    return plane_sigmas(planes if planes.ndim == 4 else sampled_frames(planes))


def _from_blocks(images: Array) -> Array:
    xp = library(images)
    table = block_table(images)
    coarse, fine = energy(table, COARSE), energy(table, FINE)
    finite = xp.isfinite(coarse + fine)
    # Noise is cut off in black and in white, so a block that reaches either would show too little.
    least = xp.where(finite, table[LEAST], math.inf).min(axis=-1, keepdims=True)
    greatest = xp.where(finite, table[GREATEST], -math.inf).max(axis=-1, keepdims=True)
    inside = finite & (table[LEAST] > least) & (table[GREATEST] < greatest)
    usable = _unmasked(table, xp.where(_count(inside) >= _FEWEST_BLOCKS, inside, finite))
    return xp.sqrt(mean_of(fine, flattest_blocks(coarse, fine, usable)))


def _from_differences(images: Array) -> Array:
    """For images too narrow for a block: the median difference along the longer side."""
    xp = library(images)
    count, rows, columns, channels = images.shape
    lines = images.transpose((0, 3, 1, 2) if columns >= rows else (0, 3, 2, 1)).astype(FLOAT64)
    steps = abs(lines[..., 1:] - lines[..., :-1]).reshape(count * channels, -1)
    steps = xp.sort(xp.where(xp.isfinite(steps), steps, finite_mean(steps, -1)), axis=-1)
    return steps[:, steps.shape[1] // 2] / _MEDIAN_DIFFERENCE


def _count(chosen: Array) -> Array:
    return chosen.sum(axis=-1, keepdims=True)


@operation(TOPIC, "other", whole_image)
def noise_sigma(
    images: Array, *, spatial_dims: int | None = None, channel_axis: ChannelAxis = "auto"
) -> Array:
    """A blind estimate of white noise's standard deviation.

    It is taken from the flattest 8x8 blocks, leaving out those that are saturated or hold a NaN.
    Where fine texture covers the whole image, the estimate includes it.

    Parameters
    ----------
    images : array, shape (..., rows, columns[, channels])
        One image or a batch, on the CPU or a GPU.

    Returns
    -------
    array of float64, shape (...[, channels])
        One value for each image and channel, in the images' own grey levels.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(200.0), np.arange(200.0))
    >>> noise = np.random.default_rng(0).normal(0, 7, ramp.shape)
    >>> round(float(gf.noise_sigma(ramp + noise)))
    7
    """
    call = Call(images, channel_axis, axes=spatial_dims)
    return as_number(stack_sigmas(call.planes()).reshape(call.layout.plane_shape))
