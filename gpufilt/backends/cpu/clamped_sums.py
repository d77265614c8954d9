"""Clamped window sums on the CPU: a vector of outputs takes a run of its windows at a time."""

import functools
from typing import Any

import numpy as np

from gpufilt.backends.clamping import SCALE, runs_of
from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel, no_unrolling
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import cast, lanes_of, load, maximum, minimum, splat, store, view
from gpufilt.backends.cpu.staging import map_halo, source_index, stage_routine
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, staged_value
from gpufilt.core.windows import Window

_STRIP_BYTES = 2048
_BAND_ROWS = 8


def clamped_sums(
    images: Array,
    low: Array,
    high: Array,
    out: Array,
    window: Window,
    border: Border,
    shift: int = 0,
    top: int = 0,
) -> None:
    count, rows, columns, channels = out.shape
    strip, halo = _STRIP_BYTES // images.itemsize, window.columns * channels
    stage = stage_routine(images.dtype, images.dtype).address
    above, _, left, right = window.margins
    run_tasks(
        _summing(images.dtype),
        count * -(-rows // _BAND_ROWS) * -(-columns * channels // strip),
        2 * low.nbytes * window.area / VECTOR_BYTES,
        (3 * strip + halo) * images.itemsize + strip * out.itemsize + 16 * halo,
        read_only(images),
        (low, high),
        out,
        runs_of(window),
        np.array([staged_value(border.cval, images.dtype, images.dtype)]),
        (stage, border.code, top - above, left * channels, right * channels, strip, shift),
    )


def _term_of(dtype: DType) -> tuple[Any, Any]:
    """What a clamped value adds to the sum of its run, and the type of that sum."""
    unsigned = np.dtype(f"u{dtype.itemsize}").type
    wide = np.dtype(f"u{min(2 * dtype.itemsize, 8)}").type

    def scaled(value: Any, low: Any, shift: int) -> Any:
        return cast(value, np.float64) * SCALE

    def excess(value: Any, low: Any, shift: int) -> Any:
        return cast(view(value - low, unsigned), wide)

    def half_excess(value: Any, low: Any, shift: int) -> Any:
        return view(value - low, unsigned) >> shift & 0xFFFFFFFF

    if dtype.kind == "f":
        return helper(scaled), np.float64
    return helper(half_excess if dtype.itemsize == 8 else excess), wide


@functools.cache
def _summing(dtype: DType) -> Any:
    term, run_type = _term_of(dtype)

    @helper
    def add_run(
        pixels: Any, length: int, step: int, bounds: Any, sums: Any, count: int, shift: int
    ) -> None:
        no_unrolling()
        lanes = lanes_of(pixels)
        for index in range(0, count, lanes):
            low, high = load(bounds[0], index, lanes), load(bounds[1], index, lanes)
            run = splat(run_type(0), lanes)
            at, end = index, index + length * step
            while at < end:
                run += term(minimum(maximum(load(pixels, at, lanes), low), high), low, shift)
                at += step
            store(sums, index, load(sums, index, lanes) + cast(run, sums))

    @kernel
    def sum_strips(
        tasks: Any,
        scratch: Any,
        images: Any,
        bounds: Any,
        out: Any,
        runs: Any,
        fill: Any,
        shape: Any,
    ) -> None:
        no_unrolling()
        stage, mode, top, left, right, strip, shift = shape
        _, height, columns, channels = images.shape
        rows, width = out.shape[1], columns * channels
        low = carve(scratch, 0, images)
        high = carve(low, strip, images)
        line = carve(high, strip, images)
        sums = carve(line, left + strip + right, out)
        halo = carve(sums, strip, mode)
        bands, strips = (rows + _BAND_ROWS - 1) // _BAND_ROWS, (width + strip - 1) // strip

        for task in claimed(tasks):
            image, first = task // (bands * strips), task // strips % bands * _BAND_ROWS
            start = task % strips * strip
            count = min(strip, width - start)
            begin, end = start - left, start + count + right
            outside = map_halo(halo, begin, end, columns, channels, mode)
            into = (address(halo, 0), outside, address(fill, 0), address(line, 0))
            for row in range(first, min(first + _BAND_ROWS, rows)):
                place = (image * rows + row) * width + start
                copy_bytes(address(low, 0), address(bounds[0], place), count * images.itemsize)
                copy_bytes(address(high, 0), address(bounds[1], place), count * images.itemsize)
                for index in range(count):
                    sums[index] = 0
                for run in range(len(runs)):
                    if run == 0 or runs[run, 0] != runs[run - 1, 0]:
                        source = source_index(top + row + runs[run, 0], height, mode)
                        pixels = address(images, (image * height + source) * width)
                        call_routine(stage, (pixels, width * (source >= 0), begin, end, *into))
                    taps = pointer(line, runs[run, 1] * channels)
                    add_run(taps, runs[run, 2], channels, (low, high), sums, count, shift)
                copy_bytes(address(out, place), address(sums, 0), count * out.itemsize)

    return sum_strips
