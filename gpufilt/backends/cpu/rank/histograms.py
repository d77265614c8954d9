"""Ranks of 8-bit rectangles by sliding histograms (Perreault and Hébert, 2007).

Each column keeps a coarse histogram of its pixels' upper four bits and 16 fine ones of the lower
four. They are cumulative, so finding a rank in their sum over a window is one vector comparison.
"""

from typing import Any

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    allocate,
    apply,
    bit_count,
    bitmask,
    cast,
    clear,
    kernel,
    load,
    outlined,
    store,
    zeros,
)
from gpufilt.backends.cpu.rank.counts import counting, find_targets
from gpufilt.backends.cpu.rank.job import Job, job_of, read_keys, write_keys
from gpufilt.core.arrays import frozen

_BINS = 16
STEPS = frozen(np.triu(np.ones((_BINS + 1, _BINS), np.uint16)))
"""The cumulative histogram of each single value, and then of none."""


@kernel
def slide_histograms(
    grid: Any, source: Any, out: Any, window: Any, wanted: Any, steps: Any, counter: Any
) -> None:
    """Column 0 of the histograms stays empty, so window x has just left column x behind.

    ``counter`` is a type that holds a window's area.
    """
    height, span = window.sides[0], grid.tile[1] + window.sides[1] - 1
    pitch = (span + 1 | 1) * _BINS
    coarse = allocate((_BINS + 1) * pitch, np.uint16)
    fine = coarse + pitch
    entering, leaving, results = (allocate(span, np.int64) for _ in range(3))
    saved, stands_at = allocate(_BINS * (_BINS + 2), counter), allocate(_BINS, np.int64)
    counts = counting(grid, window, wanted)
    for tile in driver.tiles(grid):
        job = job_of(grid, tile, source, out, window, wanted, counts)
        is_partial = find_targets(job, False)
        clear(coarse, (_BINS + 1) * pitch)
        for y in range(job.region[0]):
            read_keys(job, y, entering)
            if y < height:
                _slide(coarse, fine, pitch, span, steps, entering, None)
            else:
                read_keys(job, y - height, leaving)
                _slide(coarse, fine, pitch, span, steps, entering, leaving)
            if y >= height - 1:
                scratch = coarse.view(np.int16), saved, stands_at, results
                _select_row(job, y - height + 1, pitch, scratch, is_partial)
                write_keys(job, y - height + 1, results, is_partial)


@outlined
def _slide(coarse: Any, fine: Any, pitch: Any, span: Any, steps: Any, *rows: Any) -> None:
    """Add a row of keys to the columns' histograms, and drop the other if there is one."""
    rows = tuple(row for row in rows if row is not None)
    ahead = [row[0] for row in rows]
    for x in range(1, span + 1):
        # Reading ahead has each store's address ready early: see ``gather``.
        keys, ahead = ahead, [row[x] for row in rows]
        counts = load(coarse, x * _BINS, _BINS)
        for key, op in zip(keys, ("add", "sub"), strict=False):
            counts = apply(op, counts, load(steps, key & 0xF0, _BINS))
            own = fine + ((key >> 4) * pitch + x * _BINS)
            store(own, 0, apply(op, load(own, 0, _BINS), load(steps, (key & 15) * _BINS, _BINS)))
        store(coarse, x * _BINS, counts)


def _change(histograms: Any, place: Any, reach: Any, like: Any) -> Any:
    """What a window gains by a step to the right."""
    return cast(load(histograms, place + reach, _BINS) - load(histograms, place, _BINS), like)


@outlined
def _select_row(job: Job, y: Any, pitch: Any, scratch: Any, is_partial: Any) -> None:
    # A fine histogram is only brought up to date when its group of values is wanted.
    coarse, saved, stands_at, results = scratch
    columns, side, lower = job.tile[1], job.window.sides[1], saved + _BINS * (_BINS + 1)

    def target_at(x: Any) -> Any:
        return int(job.counting.targets[y * columns + x]) if is_partial else job.wanted.rank

    for group in range(_BINS):
        stands_at[group] = -side
    window = nothing = zeros(saved, _BINS)
    reach, x = side * _BINS, 0
    for place in range(0, reach + _BINS, _BINS):
        window += cast(load(coarse, place, _BINS), saved)
    while x < columns:
        target = target_at(x)
        group = _BINS - bit_count(bitmask(window > target))
        store(lower, 0, window)
        fine, inner = coarse + (group + 1) * pitch, nothing
        if 2 * (x - stands_at[group]) < side:
            inner = load(saved, group * _BINS, _BINS)
            for place in range(stands_at[group] + 1, x + 1):
                inner += _change(fine, place * _BINS, reach, saved)
        else:
            for place in range(x + 1, x + side + 1):
                inner += cast(load(fine, place * _BINS, _BINS), saved)
        # The first group has none below it, which a factor of 0 sees to.
        below, factor = int(lower[group - 1]), int(group > 0)
        under = coarse + (group - factor)
        above = bit_count(bitmask(inner > target - below))
        while (above > 0) & (below <= target) & (x < columns):
            results[x] = (group + 1) * _BINS - above
            x += 1
            window += _change(coarse, x * _BINS, reach, saved)
            inner += _change(fine, x * _BINS, reach, saved)
            below += factor * (under[x * _BINS + reach] - under[x * _BINS])
            target = target_at(x)
            above = bit_count(bitmask(inner > target - below))
        store(saved, group * _BINS, inner)
        stands_at[group] = x
