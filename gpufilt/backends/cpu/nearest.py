"""Nearest values on the CPU: each lane of a vector bisects for the k-th distance of its window."""

from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel, no_unrolling
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import (
    bitmask,
    lanes_of,
    load,
    maximum,
    minimum,
    splat,
    store,
    view,
    where,
)
from gpufilt.backends.cpu.staging import map_halo, source_index, stage_routine
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64
from gpufilt.core.weights import Weights

_RUN = 256  # samples of a row in one task


def nearest_means(
    images: Array, out: Array, weights: Weights, k: int, border: Border, top: int = 0
) -> None:
    count, rows, columns, channels = out.shape
    (mask,), (above, _, left, right) = weights.passes, weights.margins
    left, right = left * channels, right * channels
    pitch = left + _RUN + right
    tap_rows, tap_columns = np.nonzero(mask)
    stage = stage_routine(images.dtype, FLOAT64).address
    run_tasks(
        _average_runs,
        count * rows * -(-columns * channels // _RUN),
        out.size * len(tap_rows) * 4,
        8 * (weights.rows * pitch + 2 * (left + right) + _RUN) + len(tap_rows) * VECTOR_BYTES,
        read_only(images.view(np.uint8)),
        out,
        tap_rows * pitch + tap_columns * channels,
        mask[tap_rows, tap_columns],
        np.array([border.cval], FLOAT64),
        (stage, images.itemsize, weights.rows, above, left, right, k, border.code, top),
    )


@helper
def _kth(gaps: Any, count: int, k: int, least: Any, greatest: Any) -> Any:
    """The k-th smallest of each lane. Each round moves a bound onto a gap, so few are needed."""
    no_unrolling()
    lanes = lanes_of(gaps)
    while bitmask(least < greatest):
        # Halving the bits, which order as the gaps do, also bounds the rounds for any spread.
        low, high = view(least, np.int64), view(greatest, np.int64)
        middle = view(low + ((high - low) >> 1), gaps)
        within, below, beyond = splat(0.0, lanes), least, greatest
        for tap in range(count):
            gap = load(gaps, tap * lanes, lanes)
            within += where(gap <= middle, 1.0, 0.0)
            below = maximum(below, where(gap <= middle, gap, 0.0))
            beyond = minimum(beyond, where(gap <= middle, np.inf, gap))
        least, greatest = where(within > k, least, beyond), where(within >= k, below, greatest)
        least = minimum(least, greatest)
    return greatest


@helper
def _average(window: Any, x: Any, places: Any, weights: Any, count: int, k: int, gaps: Any) -> Any:
    no_unrolling()
    lanes = lanes_of(gaps)
    zero = splat(0.0, lanes)
    has_nan, greatest = x != x, zero
    for tap in range(count):
        value = load(window, places[tap], lanes)
        gap = abs(value - x)
        gap = where(gap > 0.0, gap, 0.0)  # also where infinities or NaN made it NaN
        store(gaps, tap * lanes, gap)
        has_nan, greatest = has_nan | (value != value), maximum(greatest, gap)
    limit = _kth(gaps, count, k, zero, greatest)
    wanted, total, weight = zero + k, zero, zero
    # Nearer values first; then, at the limit, lower ones; then the rest.
    for turn in range(3):
        for tap in range(count):
            value, gap = load(window, places[tap], lanes), load(gaps, tap * lanes, lanes)
            its_turn = where(gap < limit, 0.0, where(value < x, 1.0, 2.0))
            takes = (gap <= limit) & (its_turn == turn) & (wanted > 0.0)
            wanted -= where(takes, 1.0, 0.0)
            total += where(takes, value * weights[tap], 0.0)
            weight += where(takes, weights[tap], 0.0)
    return where(has_nan, np.nan, total / weight)


@kernel
def _average_runs(
    tasks: Any,
    scratch: Any,
    images: Any,
    out: Any,
    places: Any,
    weights: Any,
    fill: Any,
    shape: tuple[int, ...],
) -> None:
    no_unrolling()
    stage, size, window_rows, above, left, right, k, mode, top = shape
    _, rows, columns, channels = out.shape
    height, width, pitch, taps = (
        images.shape[1],
        columns * channels,
        left + _RUN + right,
        len(places),
    )
    staged = carve(scratch, 0, out)
    halo = carve(staged, window_rows * pitch, mode)
    means = carve(halo, 2 * (left + right), out)
    gaps = carve(means, _RUN, out)
    lanes, runs = lanes_of(gaps), (width + _RUN - 1) // _RUN
    for task in claimed(tasks):
        line, start = task // runs, task % runs * _RUN
        count = _RUN if start + _RUN < width else width - start
        stop = start + count + right
        outside = map_halo(halo, start - left, stop, columns, channels, mode)
        for index in range(window_rows):
            source = source_index(top + line % rows - above + index, height, mode)
            row = address(images, (line // rows * height + source) * width * size)
            extent = (width if source >= 0 else 0, start - left, stop)
            ends = (address(halo, 0), outside, address(fill, 0), address(staged, index * pitch))
            call_routine(stage, (row, *extent, *ends))
        for sample in range(0, count, lanes):
            window = pointer(staged, sample)
            x = load(window, above * pitch + left, lanes)
            mean = _average(window, x, pointer(places, 0), pointer(weights, 0), taps, k, gaps)
            store(means, sample, mean)
        copy_bytes(address(out, line * width + start), address(means, 0), 8 * count)
