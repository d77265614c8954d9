"""Subtracting sinusoids whose frequencies are known."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_plane_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library, upload
from gpufilt.core.dtypes import FLOAT64, float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.core.space import refuse_volumes
from gpufilt.core.tiling import cuts
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising import holes
from gpufilt.filters.denoising.shared import (
    TOPIC,
    centred,
    parameters_like,
    parse_clipped,
    store_planes,
    tiles,
)
from gpufilt.filters.denoising.sinusoids import Host, taper
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, clamp, maximum, minimum, where

Frequency: TypeAlias = tuple[float, float]

_MOST_WAVES = 1024
_MOST_TOGETHER = 1 << 22
_LEAST_SHARE = 0.4
_RIDGE = 1 + 1e-6  # at the Nyquist frequency the sine vanishes, and this keeps its amplitude at 0


class _Wave(NamedTuple):
    """exp(2 pi i f n) down the rows and along the columns."""

    down: Host
    along: Host

    def phasors(self, planes: Array) -> Array:
        """For centred planes, the c for which Re(c down along) fits each by least squares."""
        # Tapered, so that the picture's strong low frequencies do not leak into the fit.
        down, along = (taper(len(turns)) * turns.conj() for turns in self)
        real, imaginary = (
            (planes * upload(planes, part.astype(planes.dtype))).sum(axis=-1).astype(FLOAT64)
            for part in (along.real, along.imag)
        )
        product = ((real + 1j * imaginary) * upload(planes, down)).sum(axis=-1)
        mirror = complex((down * self.down.conj()).sum() * (along * self.along.conj()).sum())
        return 2 * (_RIDGE * product - mirror * product.conj()) / (_RIDGE**2 - abs(mirror) ** 2)

    def subtract(self, planes: Array, phasors: Array) -> None:
        rows = (phasors[..., None] * upload(planes, self.down))[..., None]
        for down, along in ((rows.real, self.along.real), (rows.imag, -self.along.imag)):
            planes -= down.astype(planes.dtype) * upload(planes, along.astype(planes.dtype))


def _mark_clipped(inputs: Sequence[Value]) -> Value:
    original, cleaned = inputs
    low, high = parameters_like(original, 2)
    return holes.marked(cleaned, (original == low) | (original == high))


def _mend_clipped(inputs: Sequence[Value]) -> Value:
    """Subtracting the wave from a clipped sample gives no value, only a bound on it."""
    original, cleaned, filled = inputs
    low, high = parameters_like(original, 2)
    guess = where(holes.is_finite(filled), holes.unflagged(filled), original)
    value = where(original == high, maximum(guess, cleaned), cleaned)
    value = where(original == low, minimum(guess, cleaned), value)
    return where(holes.is_finite(original), clamp(value, low, high), original)


def _mended(original: Array, cleaned: Array, clipped: tuple[float, float]) -> Array:
    result = empty(cleaned, cleaned.shape, cleaned.dtype)
    run_plane_pixels(result, PixelProgram(_mark_clipped), [original, cleaned], clipped)
    filled = holes.filled_planes(result)
    run_plane_pixels(result, PixelProgram(_mend_clipped), [original, cleaned, filled], clipped)
    return result


def _unclipped_shares(planes: Array, clipped: tuple[float, float]) -> Array:
    """The share of each plane in which a wave can show, weighted as in the fit."""
    down, along = (upload(planes, taper(side).astype(planes.dtype)) for side in planes.shape[2:])
    inside = (planes != clipped[0]) & (planes != clipped[1])
    shares = ((inside * along).sum(axis=-1) * down).sum(axis=-1)
    return library(planes).maximum(shares, _LEAST_SHARE)


def _cleaned(original: Array, waves: list[_Wave], clipped: tuple[float, float] | None) -> Array:
    cleaned = original.copy()
    shares = 1 if clipped is None else _unclipped_shares(original, clipped)
    for wave in waves:
        wave.subtract(cleaned, wave.phasors(centred(cleaned)) / shares)
    if clipped is None:
        return cleaned
    # That allowance for clipping is rough; a second fit finds what it left.
    mended = centred(_mended(original, cleaned, clipped))
    for wave in waves:
        wave.subtract(cleaned, wave.phasors(mended))
    del mended
    return _mended(original, cleaned, clipped)


def _parse_frequencies(frequencies: Any) -> list[Frequency]:
    listed = frequencies.tolist() if isinstance(frequencies, np.ndarray) else frequencies
    is_list = isinstance(listed, tuple | list) and listed and np.iterable(listed[0])
    checks.integer("the number of frequencies", len(listed) if is_list else 1, 1, _MOST_WAVES)
    parsed = []
    for item in listed if is_list else [listed]:
        pair = checks.pair("frequencies", item, "(f_row, f_col), or a list of pairs")
        row, column = (checks.number("frequencies", value, -0.5, 0.5) for value in pair)
        if row == column == 0:
            raise ValueError("frequencies must not hold (0, 0), which is the mean and no wave")
        parsed.append((row, column))
    return parsed


@operation(TOPIC, "same", whole_image, {"frequencies": (0.125, 0.25)})
def remove_periodic_noise(
    images: Array,
    frequencies: Frequency | Sequence[Frequency],
    *,
    clipped: tuple[float, float] | None = None,
    spatial_dims: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Subtract sinusoids, whose amplitude and phase are fitted to each image and channel.

    Unlike `fft_notch` it leaves no ripples at the borders and takes nothing from the picture, but
    a frequency must be right to a twentieth of a cycle across the image, as those from
    `find_periodic_noise` are.

    Parameters
    ----------
    frequencies : (f_row, f_col), or a list of such pairs
        In cycles per pixel, from -0.5 to 0.5.
    clipped : (low, high), optional
        The values at which the waves were cut off, such as (0, 255). Samples at these are filled
        in from their neighbours; otherwise stripes remain in black and in white.
    spatial_dims : {2}, optional
        Stripes run across a frame. A stack's frames are a batch.

    Examples
    --------
    >>> rows, columns = np.indices((40, 50))
    >>> striped = 100 + 25 * np.sin(2 * np.pi * (0.13 * rows + 0.21 * columns) + 1)
    >>> np.unique(gf.remove_periodic_noise(striped.round().astype(np.uint8), (0.13, 0.21)))[0] > 98
    np.True_
    """
    refuse_volumes("remove_periodic_noise", spatial_dims or 2, "stripes run across a frame")
    call = Call(images, channel_axis, out)
    pairs, bounds = _parse_frequencies(frequencies), parse_clipped(clipped, call.dtype)

    def compute(source: Array, result: Array) -> None:
        floats = max(float_result(source.dtype), float_result(result.dtype))
        places = [np.arange(side) for side in source.shape[1:3]]
        waves = [
            _Wave(*(np.exp(2j * np.pi * f * n) for f, n in zip(pair, places, strict=True)))
            for pair in pairs
        ]
        # A wave is fitted to a whole plane, so only the channels of a large image can be parted.
        channels = source.shape[3]
        for own in cuts(channels, 1 if source[0].size > _MOST_TOGETHER else channels):
            part, target = source[..., own], result[..., own]
            for tile in tiles(part, 5 * floats.itemsize, halo=max(source.shape[1:3])):
                planes = (
                    tile.gather(part.__getitem__).transpose(3, 0, 1, 2).astype(floats, order="C")
                )
                with np.errstate(all="ignore"):
                    store_planes(_cleaned(planes, waves, bounds), target, tile)

    return call.run_whole(compute, same_result(call.dtype, dtype))
