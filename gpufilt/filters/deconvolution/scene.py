"""The scene behind an image: larger by the blur's reach, and seen only where the image is.

Its planes are floats shaped (planes, *spatial axes), with an axis of one channel for programs.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpufilt.backends.primitives.frequency import fast_length, multiply_spectrum
from gpufilt.backends.primitives.programs import run_pixels, sum_pixels
from gpufilt.core.arrays import Array, empty, library, on_gpu, upload
from gpufilt.core.dtypes import DType, float_result
from gpufilt.core.progress import in_parts
from gpufilt.core.tiling import cuts
from gpufilt.engine.conversion import convert
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.filters.frequency.outside import product
from gpufilt.filters.frequency.transforms import backward, forward
from gpufilt.filters.linear.convolution import correlate
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value

_MOST_DIRECT_TAPS = {2: 441, 3: 125}  # by axes; beyond, the FFT costs less
_MAGNITUDES = 1e-100, 1e100  # beyond, the sums of squares leave float64
_LEAST_FILL, _FILL_GAP = 1e9, 1e6  # a fill value is this large, and this many times all others
_SAMPLES_AT_ONCE = 1 << 20, 1 << 24  # on the host, on a GPU


class Scene:
    def __init__(
        self, like: Array, image: tuple[int, ...], psf: Host, dtype: DType, spare: int | None
    ) -> None:
        """``spare`` pixels lie beyond the blur's reach on each side; None gives no margins."""
        self.like, self.image, self.psf, self.dtype = like, image, psf, dtype
        self.shape = (
            image
            if spare is None
            else tuple(
                1 if side == reach == 1 else fast_length(side + reach - 1 + 2 * spare)
                for side, reach in zip(image, psf.shape, strict=True)
            )
        )
        starts = [(whole - side) // 2 for whole, side in zip(self.shape, image, strict=True)]
        self.inside = ..., *(slice(at, at + side) for at, side in zip(starts, image, strict=True))
        self._margins = [
            (at, x - side - at) for at, x, side in zip(starts, self.shape, image, strict=True)
        ]

    def extended(self, planes: Array, mode: str = "constant") -> Array:
        return library(planes).ascontiguousarray(
            library(planes).pad(planes, [(0, 0), *self._margins], mode)
        )

    def bridged(self, planes: Array) -> Array:
        """Extended so that each edge fades into the opposite one, as the scene wraps around."""
        xp = library(planes)
        for axis, (before, after) in enumerate(self._margins, 1):
            shares = (
                1 - np.cos(np.pi * (np.arange(before + after) + 0.5) / max(before + after, 1))
            ) / 2
            lines = planes.swapaxes(axis, -1)
            gap = lines[..., -1:] + (lines[..., :1] - lines[..., -1:]) * upload(
                planes, shares.astype(self.dtype)
            )
            planes = xp.concatenate([gap[..., after:], lines, gap[..., :after]], axis=-1).swapaxes(
                axis, -1
            )
        return xp.ascontiguousarray(planes)

    @cached_property
    def gains(self) -> Array:
        """The blur's transfer function, on the half grid of the real FFT."""
        places = [
            (np.arange(n) - n // 2) % side
            for n, side in zip(self.psf.shape, self.shape, strict=True)
        ]
        wrapped = np.zeros(self.shape, self.dtype)
        np.add.at(wrapped, np.ix_(*places), self.psf.astype(self.dtype))
        return library(self.like).ascontiguousarray(self.spectrum(upload(self.like, wrapped)))

    @cached_property
    def opposite_gains(self) -> Array:
        return self.gains.conj()

    def spectrum(self, planes: Array) -> Array:
        return forward(planes, len(self.shape))

    def filtered(self, planes: Array, gains: Array) -> Array:
        """``gains`` serve all planes, or have an axis for them."""
        spectrum = library(planes).ascontiguousarray(self.spectrum(planes))
        if gains.ndim < spectrum.ndim:
            multiply_spectrum(spectrum, gains)
        else:
            spectrum *= gains
        return library(planes).ascontiguousarray(backward(spectrum, self.shape))

    def blurred(self, planes: Array, backwards: bool = False) -> Array:
        """Through the blur or its adjoint. Only the image's part is free of the border."""
        axes = len(self.shape)
        if self.psf.size > _MOST_DIRECT_TAPS[axes]:
            return self.filtered(planes, self.opposite_gains if backwards else self.gains)
        weights = self.psf if backwards else np.flip(self.psf)
        return correlate(planes, weights, mode="constant", spatial_dims=axes, channel_axis=None)


def compute(
    build: Callable[..., Value], *inputs: Array, parameters: Sequence[float] = (), out: Array = None
) -> Array:
    """A pixel program over planes. An input after the first may be one number for each plane."""
    first = inputs[0]
    out = empty(first, first.shape, first.dtype) if out is None else out
    *flat, target = (x.reshape(len(x), -1, x.shape[-1], 1) for x in (*inputs, out))
    run_pixels(flat, target, PixelProgram(build), parameters)
    return out


def dot(first: Array, second: Array) -> Array:
    """For each plane, in float64."""
    return sum_pixels([first, second], PixelProgram(product))


def quotients(top: Array, bottom: Array, like: Array) -> Array:
    """Of numbers for each plane, shaped to go with the planes ``like``; 0 where ``bottom`` is."""
    ratio = library(top).where(bottom > 0, top / bottom, 0)
    return ratio.astype(like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def _check_magnitudes(planes: Array) -> None:
    """Undoing a blur mixes all pixels, so one that dwarfs the others would spoil every one."""
    xp, sizes = library(planes), abs(planes).reshape(math.prod(planes.shape[:2]), -1)
    sizes = xp.where(xp.isfinite(sizes), sizes, sizes.dtype.type(0))
    for plane, top in zip(sizes, sizes.max(axis=1).tolist(), strict=True):
        if top and not _MAGNITUDES[0] < top < _MAGNITUDES[1]:
            raise ValueError(
                f"images reach {top:.3g}, and deconvolution needs values from 1e-100 to 1e100; "
                "scale them, or make a fill value NaN"
            )
        if top >= _LEAST_FILL:
            rest = xp.where(plane < top, plane, plane.dtype.type(0))
            if 0 < float(rest.max()) * _FILL_GAP < top:
                raise ValueError(
                    f"images hold {top:.3g}, which is taken for a fill value and would spread "
                    "over the whole result; make it NaN, or the file's no-data value"
                )


def by_planes(
    source: Array, result: Array, restore: Callable[[Array, Any], Array], joint: bool = False
) -> None:
    """Fill ``result`` with ``restore(planes, index)`` of a few images at a time, as floats.

    The planes go image by image, and the index picks their images and channels.
    """
    xp, floats = library(source), max(float_result(source.dtype), float_result(result.dtype))
    most, channels = _SAMPLES_AT_ONCE[on_gpu(source)], source.shape[-1]
    size = math.prod(source.shape[1:])

    def run(index: tuple[slice, slice]) -> None:
        part = xp.moveaxis(source[index[0], ..., index[1]], -1, 1).astype(floats, order="C")
        if source.dtype.kind == "f":
            _check_magnitudes(part)
        planes = xp.ascontiguousarray(restore(part.reshape(-1, *part.shape[2:]), index))
        converted = convert(planes[..., None], result.dtype).reshape(part.shape)
        result[index[0], ..., index[1]] = xp.moveaxis(converted, 1, -1)

    groups = list(cuts(channels, channels if joint or size <= most else 1))
    with np.errstate(all="ignore"):
        in_parts([(x, y) for x in cuts(len(source), max(most // size, 1)) for y in groups], run)
