"""Collaborative filtering of whole images: in tiles, in units of the noise, at several scales."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from gpufilt.backends.primitives.frequency import BLOCK
from gpufilt.backends.primitives.programs import run_plane_pixels
from gpufilt.core import tiling
from gpufilt.core.arrays import Array, empty, library, on_gpu, upload
from gpufilt.core.dtypes import FLOAT32, DType, float_result
from gpufilt.core.progress import in_parts
from gpufilt.engine.conversion import convert
from gpufilt.filters.denoising import holes
from gpufilt.filters.denoising.collaborative import FRAME_REACH, Pass, padded_side
from gpufilt.filters.denoising.model import NoiseModel
from gpufilt.filters.denoising.shared import (
    OPPONENTS,
    parameters_like,
    pedestal,
    unclipped,
)
from gpufilt.filters.denoising.shrinkage import add_doubled, halved_planes
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.filters.denoising.spots import keep_spots
from gpufilt.lang.arithmetic import total
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, clamp

# The same on every device, as the result near a seam depends a little on where the seam is.
_TILE_SIDE, _STACK_TILE_SIDE, _TILE_FRAMES = 1100, 360, 24
_HALO = 32
_GRID = 48  # tiles start at its multiples, so that the blocks of all scales keep their places
_PIXELS_AT_ONCE = 1 << 20, 1 << 22  # on the host, on a GPU
_MARGIN = 2  # reflected, so that the pixels of the rim lie in more than one block
_FARTHEST = 1e8  # in units of the noise; float32 could not tell noise on anything larger
_TRUST = 0.8  # in a smaller scale, which also blurs a little where the larger one was right


class Schedule(NamedTuple):
    first: Pass
    second: Pass
    """It is guided by the first one's result."""
    scales: int = 1
    leeway: float = math.inf
    """A smaller scale's correction is taken for blur once it is much larger than this."""

    def apply(self, planes: Array, spectra: Sequence[Host], ramps: Array) -> Array:
        """``spectra`` has an entry for each scale."""
        rows, columns = planes.shape[3:]
        margins = [
            (_MARGIN, padded_side(side + 2 * _MARGIN, *self[:2]) - side - _MARGIN)
            for side in (rows, columns)
        ]
        padded = library(planes).pad(planes, [(0, 0)] * 3 + margins, "symmetric")
        guide = self.first.run(padded, None, spectra[0], ramps)
        result = self.second.run(padded, guide, spectra[0], ramps)
        result = result.reshape(-1, *padded.shape[3:])[:, _MARGIN:, _MARGIN:][:, :rows, :columns]
        if len(spectra) > 1 and min(rows, columns) >= 2 * BLOCK:
            # Noise that is coarser than a block is within a block's grasp at half the size.
            small = halved_planes(planes.reshape(-1, rows, columns))
            stacked = small.reshape(*planes.shape[:3], *small.shape[1:])
            correction = self.apply(stacked, spectra[1:], ramps).reshape(small.shape)
            correction -= halved_planes(result)
            run_plane_pixels(correction, PixelProgram(_believed), [correction], [1 / self.leeway])
            add_doubled(correction, result)
        return library(planes).ascontiguousarray(result).reshape(planes.shape)


class Cleaning(NamedTuple):
    """The work on stacks shaped (stacks, frames, rows, columns, channels), with a model for each.

    Three channels are brightness and two colour differences to the models.
    """

    schedule: Schedule
    clipped: tuple[float, float] | None = None
    keeps_spots: bool = False

    def run(self, source: Array, result: Array, models: Sequence[NoiseModel]) -> None:
        count, frames, rows, columns, channels = source.shape
        if all(model.is_silent for model in models):
            same = library(source).ascontiguousarray(source).reshape(-1, rows, columns, channels)
            result[...] = convert(same, result.dtype).reshape(result.shape)
            return
        side = _TILE_SIDE if frames == 1 else _STACK_TILE_SIDE
        sides = [
            tiling.even_split(*pair)
            for pair in zip((frames, rows, columns), (_TILE_FRAMES, side, side), strict=True)
        ]
        together = min(max(_PIXELS_AT_ONCE[on_gpu(source)] // math.prod(sides), 1), count)
        shape = (count, frames, rows, columns, channels)
        axes = [
            [tiling.stretch(length, x, halo, halo, False, grid) for x in tiling.cuts(length, step)]
            for length, step, halo, grid in zip(
                shape,
                (together, *sides, channels),
                (0, FRAME_REACH, _HALO, _HALO, 0),
                (1, 1, _GRID, _GRID, 1),
                strict=True,
            )
        ]

        def clean(stretches: tuple[tiling.Stretch, ...]) -> None:
            tile = tiling.Tile(stretches, shape)
            piece = tile.gather(source.__getitem__)
            planes = self._cleaned(piece, models[tile.place[0]], result.dtype)
            for channel, plane in enumerate(planes):
                result[(*tile.place[:4], channel)] = plane[tile.inner[:4]]

        with np.errstate(all="ignore"):
            in_parts(product(*axes), clean)

    def _cleaned(self, piece: Array, models: Sequence[NoiseModel], dtype: DType) -> Array:
        xp, floats = library(piece), max(float_result(piece.dtype), float_result(dtype))
        original = planes = piece.transpose(4, 0, 1, 2, 3).astype(floats, order="C")
        channels, count = planes.shape[:2]
        has_gaps = piece.dtype.kind == "f" and (on_gpu(piece) or not np.isfinite(planes).all())
        offsets = xp.zeros((count, 1, 1), floats)
        if piece.dtype.itemsize > 2:  # float32 would lose noise that rides on a large value
            offsets = pedestal(planes[0, :, :, ::7, ::7], (1, 2, 3))[..., 0].astype(floats)
        if has_gaps:
            planes = holes.without_gaps(planes, offsets.reshape(count, 1, 1, 1))

        spectra = [
            np.stack([model.spectra(scale) for model in models], axis=1)
            for scale in range(self.schedule.scales)
        ]
        units = np.sqrt(np.maximum(spectra[0][0], 1e-4 * spectra[0].max(axis=0)).mean(axis=(1, 2)))
        units = np.maximum(units, np.finfo(floats).tiny * 1e4)
        spectra = [np.maximum(x / units[:, None, None] ** 2, 1e-8) for x in spectra]
        gain = math.sqrt(channels)  # of the first opponent over the mean of the channels
        ramps = [model.ramps(unit / gain) for model, unit in zip(models, units, strict=True)]
        curves, scales = upload(piece, np.stack(ramps, axis=1)), upload(piece, units[:, None, None])
        curves[:, :, 0, 1:] -= (offsets * gain / scales)[:, 0]

        def by_stack(array: Array) -> Array:
            return array.reshape(count, -1, array.shape[-1])

        matrix = OPPONENTS if channels == 3 else np.ones((1, 1))
        noisy = empty(piece, planes.shape, FLOAT32)
        inputs = [*map(by_stack, planes), offsets, (1 / scales).astype(floats)]
        for plane, weights in zip(noisy, matrix.tolist(), strict=True):
            run_plane_pixels(by_stack(plane), PixelProgram(_normalised), inputs, weights)
        change = self.schedule.apply(noisy, spectra, curves.astype(FLOAT32))
        change -= noisy
        if self.keeps_spots:
            keep_spots(noisy, change, spectra[0][0])
        is_heard = upload(piece, np.array([not x.is_silent for x in models])[:, None, None])
        inputs = [*map(by_stack, change), (scales * is_heard).astype(floats)]
        for plane, weights in zip(planes, matrix.T.tolist(), strict=True):
            own = by_stack(plane)
            run_plane_pixels(own, PixelProgram(_changed), [own, *inputs], weights)
        if self.clipped is not None:
            sigmas = [
                np.array([np.mean(model.deviations(bound) ** 2) ** 0.5 for model in models], floats)
                for bound in self.clipped
            ]
            at_bounds = [upload(piece, x[:, None, None]) for x in sigmas]
            for own in map(by_stack, planes):
                run_plane_pixels(own, PixelProgram(unclipped), [own, *at_bounds], self.clipped)
        if has_gaps:
            run_plane_pixels(planes, PixelProgram(holes.reopen_gaps), [original, planes])
        return convert(planes.reshape(-1, *planes.shape[3:], 1), dtype).reshape(planes.shape)


def _believed(inputs: Sequence[Value]) -> Value:
    (correction,) = inputs
    excess = correction * correction.tracer.parameter(0, correction.dtype)
    return correction * _TRUST / (excess * excess + 1)


def _normalised(inputs: Sequence[Value]) -> Value:
    *channels, offset, scale = inputs
    weights = parameters_like(offset, len(channels))
    mixed = total([(x - offset) * weight for x, weight in zip(channels, weights, strict=True)])
    return clamp(mixed * scale, -_FARTHEST, _FARTHEST)


def _changed(inputs: Sequence[Value]) -> Value:
    value, *changes, unit = inputs
    weights = parameters_like(changes[0], len(changes))
    change = total([x * weight for x, weight in zip(changes, weights, strict=True)])
    return value + change.astype(value.dtype) * unit
