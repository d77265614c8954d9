"""The vector median on the CPU, as ``distances`` describes it.

A tile is split into planes. Each span of one of its rows then measures its distances, and bids for
all the outputs whose windows hold it. Every step is a sweep along the span, so no size is compiled.
"""

import functools
from typing import Any

import numpy as np

from gpufilt.backends.covering import even_split
from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling
from gpufilt.backends.cpu.extreme_rows import fill
from gpufilt.backends.cpu.memory import address, call_routine, carve, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import from_key, greatest, lanes_of, store, to_key
from gpufilt.backends.cpu.staging import map_halo, source_index, stage_routine
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.backends.cpu.vector_bids import (
    bidding_in_footprints,
    bidding_in_rectangles,
    measuring,
    table_lines,
)
from gpufilt.backends.cpu.vector_distances import metric_of, strided
from gpufilt.backends.distances import arithmetic_of, places_of
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, staged_value
from gpufilt.core.layout import MAX_INTERLEAVED
from gpufilt.core.windows import Window

_BAND_ROWS = 96
_STRIP_SAMPLES = 768
_TABLE_BYTES = 128 << 10


def select_vectors(images: Array, out: Array, window: Window, norm: int, border: Border) -> None:
    count, rows, columns, channels = out.shape
    work, scale, slack = arithmetic_of(images.dtype, window, channels, norm)
    lanes = VECTOR_BYTES // work.itemsize
    band = even_split(rows, _BAND_ROWS)
    strip = even_split(columns, max(_STRIP_SAMPLES // channels, 4 * lanes))
    pitch = -(-(strip + window.columns - 1) // lanes) * lanes
    is_rectangle = window.packed is None
    lines = table_lines(window.rows, window.columns, is_rectangle)
    span = max(min(_TABLE_BYTES // (lines * work.itemsize), pitch) // lanes, 1) * lanes
    plane = (band + window.rows - 1) * pitch
    bids = band * (pitch + window.columns)
    cells = channels * plane + 2 * window.columns + bids + (lines + 1) * span
    outside = staged_value(border.cval, images.dtype, images.dtype)
    stage = stage_routine(images.dtype, images.dtype).address
    run_tasks(
        _selecting(
            images.dtype, work, norm, channels if channels <= MAX_INTERLEAVED else 0, is_rectangle
        ),
        count * -(-rows // band) * -(-columns // strip),
        out.size * window.area,
        cells * work.itemsize + channels * (plane * out.itemsize + 16 * window.columns) + 4 * bids,
        read_only(images),
        out,
        places_of(window),
        np.array([outside]),
        np.array([scale, slack], work),
        (stage, border.code, window.rows, window.columns, band, strip, pitch, span, plane),
    )


@functools.cache
def _selecting(
    source: DType, work: DType, norm: int, known_channels: int, is_rectangle: bool
) -> Any:
    """The kernel for a number of channels, or with 0 for any."""
    held, prepared, distance = metric_of(source, work, norm)
    held_type, work_type = held.type, work.type
    bid_span = (bidding_in_rectangles if is_rectangle else bidding_in_footprints)(
        measuring(distance, known_channels)
    )

    @kernel
    def select_tiles(
        tasks: Any,
        scratch: Any,
        images: Any,
        out: Any,
        places: Any,
        cval: Any,
        factors: Any,
        shape: Any,
    ) -> None:
        no_unrolling()
        stage, mode, rows, columns, band, strip, pitch, span, plane = shape
        height, length, channels = (
            images.shape[1],
            images.shape[2],
            known_channels or images.shape[3],
        )
        lanes, width, bid_pitch = lanes_of(factors), length * channels, pitch + columns
        tile = carve(scratch, 0, images)
        # Spans read up to a window beyond the planes, for outputs that lie beyond the tile.
        planes = carve(carve(tile, plane * channels, held_type), columns, held_type)
        bars = carve(planes, plane * channels + columns, work_type)
        holders = carve(bars, band * bid_pitch + lanes, np.int32)
        halo = carve(holders, band * bid_pitch + lanes_of(holders), mode)
        zero = carve(halo, 2 * columns * channels, work_type)
        fill(zero, span, work_type(0))
        nan = from_key(greatest(to_key(cval[0])), out)
        bands, strips = (height + band - 1) // band, (length + strip - 1) // strip

        for task in claimed(tasks):
            image, first = task // (bands * strips), task // strips % bands * band
            start = task % strips * strip
            out_rows, count = min(band, height - first), min(strip, length - start)
            wide = count + columns - 1
            begin = (start - columns // 2) * channels
            end = begin + wide * channels
            outside = map_halo(halo, begin, end, length, channels, mode)
            for row in range(out_rows + rows - 1):
                origin = source_index(first + row - rows // 2, height, mode)
                pixels, line = address(images, (image * height + origin) * width), row * pitch
                into = (address(halo, 0), outside, address(cval, 0), address(tile, line * channels))
                call_routine(stage, (pixels, width * (origin >= 0), begin, end, *into))
                for index in range(line, line + wide, lanes):
                    for channel in range(channels):
                        samples = strided(tile, index * channels + channel, channels, lanes)
                        store(planes, channel * plane + index, prepared(samples, factors[0]))

            fill(bars, out_rows * bid_pitch, work_type(np.inf))
            fill(holders, out_rows * bid_pitch, np.int32(-1))
            for row in range(out_rows + rows - 1):
                reach = (max(row - out_rows + 1, 0), min(row, rows - 1))
                for index in range(0, wide, span):
                    at = row * bid_pitch + columns + index
                    bid_span(
                        pointer(planes, row * pitch + index),
                        min(span, wide - index),
                        reach,
                        zero,
                        (pointer(bars, at), pointer(holders, at), factors[1]),
                        places,
                        (rows, columns, pitch, span, plane, channels),
                    )

            for row in range(out_rows):
                target = pointer(out, (image * height + first + row) * width + start * channels)
                for index in range(count):
                    place = holders[row * bid_pitch + columns + index]
                    winner = pointer(tile, (row * pitch + index + place) * channels)
                    for channel in range(channels):
                        target[index * channels + channel] = nan if place < 0 else winner[channel]

    return select_tiles
