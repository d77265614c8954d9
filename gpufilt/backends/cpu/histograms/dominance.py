"""Counting, for each pixel of a tile, the samples of its window that exceed a threshold.

``samples`` is the tile with its halo, ``pitch`` int16 to a row. ``limits`` (int16) and ``totals``
(int32, added to) have ``stride`` to a row, a multiple of ``GROUP``. ``sizes`` are those two, the
tile's rows and columns, and the window's.
"""

from typing import Any

import numpy as np

from gpufilt.backends.cpu.histograms.slots import LANES
from gpufilt.backends.cpu.jit import (
    allocate,
    apply,
    cast,
    clear,
    increment,
    lane_numbers,
    load,
    outlined,
    reduce_lanes,
    running_totals,
    shuffle,
    store,
    unrolled,
    where,
    zeros,
)

GROUP = 4 * LANES
BIAS = -(2**15)
"""Added to a uint16, it gives an int16 of the same order, which vectors compare directly."""


@outlined
def compare_all(samples: Any, limits: Any, totals: Any, sizes: Any) -> None:
    """Every sample against every threshold, in vectors: the quickest way for a small window."""
    pitch, stride, rows, columns, height, width = sizes
    parts = unrolled(0, GROUP, LANES)
    for y in range(rows):
        for x in range(0, columns, GROUP):
            at = y * stride + x
            bounds, sums = (
                [load(limits, at + part, LANES) for part in parts],
                [zeros(limits, LANES)] * 4,
            )
            for down in range(y, y + height):
                row = samples + (down * pitch + x)
                for across in range(width):
                    sums = [
                        total + cast(load(row + across, part, LANES) > bound, total)
                        for total, part, bound in zip(sums, parts, bounds, strict=True)
                    ]
            for part, total in zip(parts, sums, strict=True):
                store(totals, at + part, load(totals, at + part, LANES) + cast(total, totals))


@outlined
def _sort(
    values: Any, pitch: Any, shape: Any, least: Any, span: Any, ends: Any, places: Any
) -> None:
    """List the rows, and after them the columns, of the values in rising order.

    ``ends[v - least]`` is then the number of values up to v.
    """
    (rows, columns), by_value, below = shape, ends - least, zeros(ends, 8)
    clear(ends, span + 8)
    for y in range(rows):
        for at in range(y * pitch, y * pitch + columns):
            by_value[values[at]] += 1
    for at in range(0, span, 8):
        counts = load(ends, at, 8)
        totals = running_totals(counts)
        store(ends, at, below + totals - counts)
        below += shuffle(totals, [7] * 8)
    across = places + rows * columns
    for y in range(rows):
        for x in range(columns):
            (rank,) = increment(by_value, [values[y * pitch + x]])
            places[rank], across[rank] = y, x


def _inside(ys: Any, xs: Any, at: Any, window: Any) -> Any:
    """1 for each of a vector of samples that lies in the (top, left, height, width) window."""
    top, left, height, width = window
    within_rows = load(ys, at, LANES) + (BIAS - top) < BIAS + height
    return cast(within_rows & (load(xs, at, LANES) + (BIAS - left) < BIAS + width), np.int16)


def sweep_scratch(cells: Any, outputs: Any, levels: Any) -> list[Any]:
    """For ``sweep_levels``, where the tile has ``cells`` with its halo and one more row."""
    ends = [allocate(levels + 2, np.int32) for _ in range(2)]
    lists = [allocate(count, np.int16) for count in (2 * cells, 2 * outputs, cells)]
    return [*ends, *lists, allocate(cells, np.uint8)]


@outlined
def sweep_levels(
    samples: Any, limits: Any, totals: Any, sizes: Any, bounds: Any, work: Any
) -> None:
    """Visit the thresholds in rising order, and mark the samples that each has passed.

    Running sums of the marks down each column give a window's count from two rows. They are only
    renewed now and then; the samples passed since are tested one by one, in vectors. Balancing the
    two makes the cost of a pixel grow with the window's side, whatever the number of levels.
    All values lie within ``bounds``.
    """
    (pitch, stride, rows, columns, height, width), (least, most) = sizes, bounds
    ends, spare, ys, order, sums, marks = work
    tall, wide, span = rows + height - 1, columns + width - 1, most - least + 1
    points, outputs = tall * wide, rows * columns
    xs = ys + points
    _sort(samples, pitch, (tall, wide), least, span, ends, ys)
    _sort(limits, stride, (rows, columns), least, span, spare, order)
    clear(sums, (tall + 1) * pitch)
    clear(marks, tall * pitch)
    patience = int(points * apply("sqrt", 2 / outputs))
    nothing, lanes = zeros(sums, LANES), lane_numbers(sums, LANES)
    last, marked = (width - 1) & -LANES, 0
    for turn in range(outputs):
        y, x = int(order[turn]), int(order[outputs + turn])
        passed = int(ends[limits[y * stride + x] - least])
        if passed - marked > patience:
            for at in range(marked, passed):
                marks[ys[at] * pitch + xs[at]] = 1
            marked = passed
            for at in range(0, tall * pitch, GROUP):  # a row is longer than a group
                more = cast(load(marks, at, GROUP), np.int16)
                store(sums, at + pitch, load(sums, at, GROUP) + more)
        upper, lower = sums + (y * pitch + x), sums + ((y + height) * pitch + x)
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
        totals[y * stride + x] += height * width - reduce_lanes("add", cast(found, np.int32))
