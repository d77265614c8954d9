"""8x8 DCT blocks on the CPU. kernels/dct_shrink.cu rounds in the same order."""

from functools import reduce
from itertools import product
from operator import add, and_, or_
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.frequency.dct import forward, inverse, load_eight, store_all
from gpufilt.backends.cpu.jit import (
    allocate,
    cast,
    clear,
    constant,
    copy,
    fma,
    inline,
    kernel,
    lanes_of,
    load,
    maximum,
    minimum,
    splat,
    store,
    vector,
    where,
)
from gpufilt.backends.primitives.frequency import BAND_SIZES, BAND_STARTS, MEASURES
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64

# With the seven blocks that start further left, the columns are whole vectors of any width.
_TILE = driver.TileShape((128, 121), (1, 121), ample_rows=128)
_PITCH = 144
_REFLECTED = Border.everywhere("reflect")
_CORNER = tuple(product(range(3), repeat=2))
_LEAST_LEVEL = 1e-37


class _Work(NamedTuple):
    """For one vector of columns. Between its two transforms a row is eight vectors: one for each
    horizontal frequency.
    """

    spectra: Any
    guides: Any
    sums: Any
    deviations: Any
    weights: Any
    block: Any


def shrink_blocks(
    planes: Array, guide: Array | None, deviations: Array, out: Array, factor: float
) -> None:
    arrays = planes, guide, deviations if deviations.size > len(planes) else None
    sources = [None if x is None else driver.source_of(x[..., None], _REFLECTED) for x in arrays]
    cutting = driver.cut(out[..., None], _TILE, planes.size * 60)
    driver.run_tiles(_shrink_tiles, cutting, sources, out, deviations, planes.dtype.type(factor))


@kernel
def _shrink_tiles(grid: Any, sources: Any, out: Any, deviations: Any, factor: Any) -> None:
    """Each lane slides one block down a tile.

    The transform along a row is shared by the eight blocks that hold it, and so is its inverse.
    """
    lanes, rows = lanes_of(out), grid.tile[0] + 14
    samples, guide, levels = staged = [
        None if x is None else allocate(rows * _PITCH, out) for x in sources
    ]
    pixels, weights = (allocate(rows * _PITCH, out) for _ in range(2))
    work = _Work(*(allocate(count * lanes, out) for count in (*[8 * rows] * 3, rows, rows, 64)))
    work = work._replace(guides=None if guide is None else work.guides)
    for tile in driver.tiles(grid):
        height, width = tile.shape
        for source, target in zip(sources, staged, strict=True):
            if target is not None:
                for row in range(height + 14):
                    # Up to the end of the last vector, as leftover denormals would slow its lanes.
                    place = driver.plane_of(source, tile), (row - 7,), -7, ((width + 22) & -16) + 7
                    driver.fetch_row(*place, target + row * _PITCH)
        clear(pixels, height * _PITCH)
        for first in range(0, width + 7, lanes):
            for row in range(height + 14):
                for lines, spectra in ((samples, work.spectra), (guide, work.guides)):
                    if lines is not None:
                        store_all(
                            spectra + row * 8 * lanes,
                            forward(load_eight(lines + (row * _PITCH + first), 1)),
                        )
                if levels is not None:
                    store(
                        work.deviations,
                        row * lanes,
                        reduce(add, load_eight(levels + (row * _PITCH + first), 1)),
                    )
            clear(work.sums, 7 * 8 * lanes)
            for row in range(height + 7):
                if levels is None:
                    level = splat(deviations[tile.image] * factor, lanes)
                else:
                    level = (
                        reduce(add, load_eight(work.deviations + row * lanes, lanes)) / 64 * factor
                    )
                _add_block(work, row, _shrink_block(work, row, level))
            _finish_rows(work, height, pixels + first, weights + first)
        for row in range(height):
            line = pixels + (row * _PITCH + 7)
            for at in range(0, width, lanes):
                total = reduce(add, load_eight(weights + (row * _PITCH + at), 1))
                store(line, at, load(line, at, lanes) / total)
            copy(driver.out_row(out, grid, tile, row), line, width)


def _shrink_block(work: _Work, row: Any, level: Any) -> Any:
    """Finish the transform, leave the shrunk block in ``block``, and return its weight."""
    lanes, energies, scale = level.lanes, [], 1 / maximum(level, _LEAST_LEVEL)
    for column in range(8):
        start = (row * 8 + column) * lanes
        own = forward(load_eight(work.spectra + start, 8 * lanes))
        guide = work.guides and forward(load_eight(work.guides + start, 8 * lanes))
        energy = constant(column == 0, level.dtype, lanes)
        for index in range(column == 0, 8):
            if guide:
                ratio = guide[index] * scale
                gain = 1 - 1 / fma(ratio, ratio, 1)  # in this form an overflow does no harm
                own[index], energy = own[index] * gain, fma(gain, gain, energy)
            else:
                small = abs(own[index]) <= level
                own[index] = where(small, 0, own[index])
                energy += where(small, 0, constant(1, level.dtype, lanes))
        store_all(work.block + column * 8 * lanes, own)
        energies.append(energy)
    return 1 / reduce(add, energies)


@inline
def _add_block(work: _Work, row: Any, weight: Any) -> None:
    lanes = weight.lanes
    store(work.weights, row * lanes, weight)
    for column in range(8):
        sums = work.sums + (row * 8 + column) * lanes
        *upper, last = inverse(load_eight(work.block + column * 8 * lanes, lanes))
        for index, value in enumerate(upper):
            store(sums, index * 8 * lanes, fma(value, weight, load(sums, index * 8 * lanes, lanes)))
        store(sums, 7 * 8 * lanes, last * weight)  # no earlier block reaches this row


@inline
def _finish_rows(work: _Work, height: Any, pixels: Any, weights: Any) -> None:
    lanes = lanes_of(pixels)
    finished = work.sums + 7 * 8 * lanes
    for row in range(height):
        store_all(
            finished + row * 8 * lanes, inverse(load_eight(finished + row * 8 * lanes, lanes))
        )
        store(weights, row * _PITCH, reduce(add, load_eight(work.weights + row * lanes, lanes)))
    # A pixel gets its blocks from left to right, wherever the tiles and vectors begin.
    for offset in range(7, -1, -1):
        for row in range(height):
            at = row * _PITCH + offset
            store(
                pixels,
                at,
                load(pixels, at, lanes) + load(finished, (row * 8 + offset) * lanes, lanes),
            )


def measure_blocks(images: Array, out: Array, step: int) -> None:
    # The driver cuts the blocks, a vector of them at a time.
    blocks = out[0].transpose(0, 2, 3, 1)
    cutting = driver.cut(blocks, driver.TileShape((1, 2**31)), out.size * 40)
    source = driver.source_of(images, Border(), staged=FLOAT64)
    driver.run_tiles(_measure_rows, cutting, source, out, step, out.size // MEASURES)


@kernel
def _measure_rows(grid: Any, source: Any, out: Any, step: Any, measure_size: Any) -> None:
    """Each lane measures one block."""
    lanes, channels, (down, across) = lanes_of(out), grid.channels, grid.extent
    pitch = ((lanes - 1) * step + 8) * channels
    staged, work = allocate(8 * pitch, out), allocate(64 * lanes, out)
    for tile in driver.tiles(grid):
        plane = driver.plane_of(source, tile._replace(start=(tile.start[0] * step, 0)))
        for first in range(0, across, lanes):
            count = min(lanes, across - first)
            for row in range(8):
                driver.fetch_row(
                    plane, (row,), first * step, (count - 1) * step + 8, staged + row * pitch
                )
            for channel in range(channels):
                for at in range(64):
                    sample = staged + (at // 8 * pitch + at % 8 * channels + channel)
                    store(
                        work,
                        at * lanes,
                        vector([sample[x * step * channels] for x in range(lanes)], out),
                    )
                extremes = _extremes(work)
                for along, beside in ((lanes, 8 * lanes), (8 * lanes, lanes)):
                    for index in range(8):
                        store_all(
                            work + index * beside,
                            forward(load_eight(work + index * beside, along)),
                            along,
                        )
                store_all(work, [*_energies(work), load(work, 0, lanes) / 8, *extremes])
                place = ((tile.image * channels + channel) * down + tile.start[0]) * across + first
                for index in range(MEASURES):
                    copy(out + (index * measure_size + place), work + index * lanes, count)


def _extremes(work: Any) -> list[Any]:
    """The least and greatest sample, whether a corner is flat, and the ties."""
    lanes = lanes_of(work)
    samples = [load(work, index * lanes, lanes) for index in range(64)]
    corners = [
        reduce(and_, [samples[at + 8 * i + j] == samples[at] for i, j in _CORNER])
        for at in (0, 5, 40, 45)
    ]
    ties = [
        reduce(add, [cast(samples[at] == samples[at - n], work) for at in range(64) if at // n % 8])
        for n in (1, 8)
    ]
    return [
        reduce(minimum, samples),
        reduce(maximum, samples),
        cast(reduce(or_, corners), np.float64),
        maximum(*ties),
    ]


def _energies(work: Any) -> list[Any]:
    lanes, energies = lanes_of(work), []
    for start, stop, size in zip(BAND_STARTS, BAND_STARTS[1:], BAND_SIZES, strict=False):
        band = [
            load(work, at * lanes, lanes) for at in range(64) if start <= at // 8 + at % 8 < stop
        ]
        energies.append(reduce(add, [value * value for value in band]) / size)
    return energies
