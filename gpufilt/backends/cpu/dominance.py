"""Counting, for each pixel of a tile, the samples of its window that exceed a threshold.

Both routines take the same arguments. ``samples`` is the tile with its halo, ``pitch`` int16 to a
row. ``thresholds`` (int16) and ``counts`` (int32, added to) have ``stride`` to a row, a multiple of
``GROUP``. All values lie from ``least`` to ``most``.
"""

import functools
import math
from typing import Any

import numpy as np

from gpufilt.backends.cpu.compiling import helper, no_unrolling, routine
from gpufilt.backends.cpu.memory import carve, pointer, pointer_at
from gpufilt.backends.cpu.simd import cast, load, splat, store, total, where
from gpufilt.backends.cpu.slots import LANES, clear
from gpufilt.backends.cpu.table_ops import lane_numbers, last_lane, running_totals

GROUP = 4 * LANES
LONGEST_SIDE = 512
"""Of a window, so that the lanes' int16 sums hold."""
BIAS = -(2**15)
"""Added to a uint16, it gives an int16 of the same order, which vectors compare directly."""


@helper
def _add(counts: Any, at: int, more: Any) -> None:
    store(counts, at, load(counts, at, LANES) + cast(more, np.int32))


def _compare_all(
    samples: int,
    thresholds: int,
    counts: int,
    work: int,
    pitch: int,
    stride: int,
    rows: int,
    columns: int,
    height: int,
    width: int,
    least: int,
    most: int,
) -> int:
    """Every sample against every threshold, in vectors: the quickest way for a small window."""
    no_unrolling()
    limits, totals = pointer_at(thresholds, np.int16), pointer_at(counts, np.int32)
    for y in range(rows):
        for x in range(0, columns, GROUP):
            at = y * stride + x
            limit0, limit1 = load(limits, at, LANES), load(limits, at + LANES, LANES)
            limit2, limit3 = (
                load(limits, at + 2 * LANES, LANES),
                load(limits, at + 3 * LANES, LANES),
            )
            sum0 = sum1 = sum2 = sum3 = limit0 & 0
            for down in range(y, y + height):
                row = pointer(pointer_at(samples, np.int16), down * pitch + x)
                for across in range(width):
                    sum0 += cast(load(row, across, LANES) > limit0, np.int16)
                    sum1 += cast(load(row, across + LANES, LANES) > limit1, np.int16)
                    sum2 += cast(load(row, across + 2 * LANES, LANES) > limit2, np.int16)
                    sum3 += cast(load(row, across + 3 * LANES, LANES) > limit3, np.int16)
            _add(totals, at, sum0)
            _add(totals, at + LANES, sum1)
            _add(totals, at + 2 * LANES, sum2)
            _add(totals, at + 3 * LANES, sum3)
    return 0


@helper
def _sort(
    values: Any, pitch: int, rows: int, columns: int, least: int, span: int, ends: Any, places: Any
) -> None:
    """List the rows, and after them the columns, of the values in rising order.

    ``ends[v - least]`` is then the number of values up to v.
    """
    no_unrolling()
    clear(ends, span)
    by_value = pointer(ends, -least)
    for y in range(rows):
        for at in range(y * pitch, y * pitch + columns):
            by_value[np.int64(values[at])] += 1
    below = splat(np.int32(0), 8)
    for at in range(0, span, 8):
        counts = load(ends, at, 8)
        totals = running_totals(counts)
        store(ends, at, below + totals - counts)
        below += last_lane(totals)
    across = pointer(places, rows * columns)
    for y in range(rows):
        for x in range(columns):
            value = np.int64(values[y * pitch + x])
            rank = by_value[value]
            by_value[value] = rank + 1
            places[rank], across[rank] = y, x


@helper
def _inside(ys: Any, xs: Any, at: int, window: tuple[int, ...]) -> Any:
    """1 for each of a vector of samples that lies in the (top, left, height, width) window."""
    top, left, height, width = window
    within_rows = load(ys, at, LANES) + (BIAS - top) < BIAS + height
    return cast(within_rows & (load(xs, at, LANES) + (BIAS - left) < BIAS + width), np.int16)


def sweep_bytes(pitch: int, rows: int, height: int, outputs: int, levels: int) -> int:
    """The size of ``work`` for ``_sweep_levels``."""
    return 7 * pitch * (rows + height) + 4 * outputs + 8 * (levels + 1 + LANES) + 2048


def _sweep_levels(
    samples: int,
    thresholds: int,
    counts: int,
    work: int,
    pitch: int,
    stride: int,
    rows: int,
    columns: int,
    height: int,
    width: int,
    least: int,
    most: int,
) -> int:
    """Visit the thresholds in rising order, and mark the samples that each has passed.

    Running sums of the marks down each column give a window's count from two rows. They are only
    renewed now and then; the samples passed since are tested one by one, in vectors. Balancing the
    two makes the cost of a pixel grow with the window's side, whatever the number of levels.
    """
    no_unrolling()
    limits, totals = pointer_at(thresholds, np.int16), pointer_at(counts, np.int32)
    tall, wide, span = rows + height - 1, columns + width - 1, most - least + 1
    points, outputs = tall * wide, rows * columns
    ends = carve(pointer_at(work, np.uint8), 0, np.int32)
    spare = carve(ends, span + LANES, np.int32)
    ys = carve(spare, span + LANES, np.int16)
    order = carve(ys, 2 * points + 2 * LANES, np.int16)
    sums = carve(order, 2 * outputs, np.int16)
    marks = carve(sums, (tall + 1) * pitch + GROUP, np.uint8)
    xs = pointer(ys, points)
    _sort(pointer_at(samples, np.int16), pitch, tall, wide, least, span, ends, ys)
    _sort(limits, stride, rows, columns, least, span, spare, order)
    clear(sums, (tall + 1) * pitch)
    clear(marks, tall * pitch)

    patience = int(points * math.sqrt(2 / outputs))
    nothing = splat(np.int16(0), LANES)
    lanes, last = lane_numbers(nothing), (width - 1) & -LANES
    marked = 0
    for turn in range(outputs):
        y, x = np.int64(order[turn]), np.int64(order[outputs + turn])
        passed = int(ends[limits[y * stride + x] - least])
        if passed - marked > patience:
            for at in range(marked, passed):
                marks[ys[at] * pitch + xs[at]] = 1
            marked = passed
            for at in range(0, tall * pitch, GROUP):  # a row is longer than a group
                more = cast(load(marks, at, GROUP), np.int16)
                store(sums, at + pitch, load(sums, at, GROUP) + more)

        upper, lower = pointer(sums, y * pitch + x), pointer(sums, (y + height) * pitch + x)
        found = load(lower, last, LANES) - load(upper, last, LANES)
        found = where(lanes < width - last, found, nothing)
        for at in range(0, last, LANES):
            found += load(lower, at, LANES) - load(upper, at, LANES)
        at, window = marked, (y, x, height, width)
        while at + 2 * LANES <= passed:
            found += _inside(ys, xs, at, window) + _inside(ys, xs, at + LANES, window)
            at += 2 * LANES
        found += where(lanes < passed - at, _inside(ys, xs, at, window), nothing)
        found += where(lanes < passed - at - LANES, _inside(ys, xs, at + LANES, window), nothing)
        totals[y * stride + x] += height * width - total(cast(found, np.int32))
    return 0


@functools.cache
def counting_routine(direct: bool) -> Any:
    return routine(_compare_all if direct else _sweep_levels)
