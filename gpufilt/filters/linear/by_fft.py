"""Correlation through the FFT, in overlapping tiles so that its memory is bounded."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gpufilt.backends.primitives.frequency import (
    fast_length,
    inverse_real_fft,
    multiply_spectrum,
    real_fft,
)
from gpufilt.core.arrays import Array, library, on_gpu, upload
from gpufilt.core.borders import Border, source_indices
from gpufilt.core.dtypes import FLOAT64, DType
from gpufilt.core.tiling import bands
from gpufilt.engine.conversion import convert
from gpufilt.filters.linear.precision import float_type
from gpufilt.filters.linear.scaled_masks import ScaledMask

_TILE_SIDE = 1024
_BATCH_BYTES = 6 << 20  # of tiles; a transform and its inverse take some four times as much
# Costs, in float32 multiplications of a direct sum.
_SAMPLE_COST = 500
_CALL_COST = 2e7
_FEWEST_TAPS = 200

_OUTLIER_RATIO = 1e4
_HIGH_SHARE_OF_PEAK = 1 / 16
_COMMON = 0.01  # the share from which white on black is the picture, and no outlier
_SAFE_MAGNITUDES = 1e-20, 1e20  # no transform of these overflows or loses digits to underflow


def is_cheaper(
    shape: tuple[int, ...], source: DType, result: DType, scaled: ScaledMask, border: Border
) -> bool:
    """Whether the FFT would take less time than summing ``scaled``.

    The number of images does not count, so that none changes the result of another.
    """
    if scaled.taps < _FEWEST_TAPS:
        return False
    _, rows, columns, channels = shape
    transformed = 1
    for length, side in zip((rows, columns), scaled.weights.shape, strict=True):
        tile, step = _tiling(length, side)
        transformed *= tile * -(-length // step)
    sums = scaled.sum_type(source, result, border, scaled.gain)
    by_sums = rows * columns * channels * scaled.taps * sums.itemsize
    spectra = _transform_type(source, result, scaled, border)
    return (transformed * channels * _SAMPLE_COST + _CALL_COST) * spectra.itemsize < by_sums


def safe_runs(source: Array, border: Border) -> Iterator[tuple[slice, bool]]:
    """Runs of images, and whether they lack any value that a transform would spread.

    This waits for a GPU.
    """
    first = 0
    for is_safe, run in itertools.groupby(_safe_images(source, border).tolist()):
        count = len(list(run))
        yield slice(first, first + count), is_safe
        first += count


def correlate(source: Array, result: Array, scaled: ScaledMask, border: Border) -> None:
    count, rows, columns, channels = source.shape
    weights, xp = scaled.weights, library(source)
    dtype = _transform_type(source.dtype, result.dtype, scaled, border)
    (height, down), (width, across) = map(_tiling, (rows, columns), weights.shape)
    gains = real_fft(upload(source, weights.passes[0].astype(dtype)), (height, width)).conj()
    batch = max(_BATCH_BYTES // (height * width * channels * dtype.itemsize), 1)
    together = channels if batch > 1 else 1
    for top, left in itertools.product(range(0, rows, down), range(0, columns, across)):
        first_row, first_column = top - weights.reach.before[0], left - weights.reach.before[1]
        row_sources = source_indices(first_row, first_row + height, rows, border.modes[0])
        column_sources = source_indices(
            first_column, first_column + width, columns, border.modes[1]
        )
        for image, channel in itertools.product(
            range(0, count, batch), range(0, channels, together)
        ):
            images, planes = slice(image, image + batch), slice(channel, channel + together)
            tile = xp.moveaxis(source[images, :, :, planes], 3, 1)
            spectrum = real_fft(_extended(tile, row_sources, column_sources, dtype, border.cval))
            multiply_spectrum(spectrum, gains)
            target = result[images, top : top + down, left : left + across, planes]
            sums = inverse_real_fft(spectrum, width)[:, :, : target.shape[1], : target.shape[2]]
            del spectrum
            with np.errstate(over="ignore", under="ignore"):
                target[...] = xp.moveaxis(convert(sums * scaled.gain, result.dtype), 1, 3)


def _transform_type(source: DType, result: DType, scaled: ScaledMask, border: Border) -> DType:
    return float_type(source, result, border, gain=scaled.gain) if result.kind == "f" else FLOAT64


def _tiling(length: int, side: int) -> tuple[int, int]:
    """The length of a transform, and how many of its outputs the mask does not wrap around."""
    tiles = math.ceil(length / max(_TILE_SIDE - side + 1, side))
    tile = fast_length(-(-length // tiles) + side - 1)
    return tile, tile - side + 1


def _extended(planes: Array, rows: Array, columns: Array, dtype: DType, cval: float) -> Array:
    """The rows and columns that ``source_indices`` lists, of (images, channels, rows, columns)."""
    xp, used = library(planes), columns[columns >= 0]
    planes = planes[..., used.min() : used.max() + 1]
    planes = planes[:, :, upload(planes, np.maximum(rows, 0))]
    tile = xp.take(planes, upload(planes, np.maximum(columns - used.min(), 0)), axis=3)
    tile = tile.astype(dtype, order="C", copy=False)
    for axis, indices in ((2, rows), (3, columns)):
        inside, lines = np.flatnonzero(indices >= 0), xp.moveaxis(tile, axis, 0)
        lines[: inside[0]] = cval
        lines[inside[-1] + 1 :] = cval
    return tile


def _safe_images(source: Array, border: Border) -> np.ndarray:
    xp, (count, rows, columns, channels) = library(source), source.shape
    dtype = np.promote_types(source.dtype, np.float32)
    pieces = list(bands(source, 3 * dtype.itemsize))

    def magnitudes(piece: tuple[slice, slice]) -> Array:
        return xp.abs(source[piece].astype(dtype, copy=False))

    peak, rest, others = found = xp.zeros((3, count, channels))
    with np.errstate(all="ignore"):
        for piece in pieces:
            highest = magnitudes(piece).max(axis=1).max(axis=1)
            peak[piece[0]] = xp.maximum(peak[piece[0]], highest)
        for piece in pieces:
            values = magnitudes(piece)
            bound = (peak[piece[0]] * _HIGH_SHARE_OF_PEAK).astype(dtype)
            is_low = values < xp.repeat(bound[:, None, None], columns, axis=2)
            values *= is_low
            rest[piece[0]] += values.sum(axis=1).sum(axis=1)
            others[piece[0]] += is_low.sum(axis=1, dtype=np.int32).sum(axis=1)
        peak, rest, others = found.get() if on_gpu(found) else found
        is_level = (others == 0) | (peak <= _OUTLIER_RATIO * rest / others)
        if source.dtype.kind != "f" and source.itemsize <= 2:
            is_level |= others <= (1 - _COMMON) * rows * columns
        least_mean = (
            (rest + (rows * columns - others) * peak * _HIGH_SHARE_OF_PEAK) / rows / columns
        )
        is_level &= abs(border.cval) <= _OUTLIER_RATIO * least_mean
    in_range = (peak == 0) | ((_SAFE_MAGNITUDES[0] < peak) & (peak < _SAFE_MAGNITUDES[1]))
    return (is_level & in_range).all(axis=1)
