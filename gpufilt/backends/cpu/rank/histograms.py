"""Ranks of 8-bit rectangles by sliding histograms (Perreault and Hébert, 2007).

Each column keeps a coarse histogram of its pixels' upper four bits and 16 fine ones of the lower
four. They are cumulative, so finding a rank in their sum over a window is one vector comparison.
"""

import functools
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
    gather,
    inline,
    kernel,
    lane_numbers,
    lanes_of,
    load,
    outlined,
    shuffle,
    store,
    unrolled,
    vector,
    where,
    zeros,
)
from gpufilt.backends.cpu.rank.counts import counting, find_targets
from gpufilt.backends.cpu.rank.job import Job, job_of, read_keys, write_keys
from gpufilt.core.arrays import frozen

_BINS = 16


@functools.cache
def steps_for(is_short: bool) -> np.ndarray[Any, Any]:
    """The cumulative histogram of each single value, in the type of the columns' counts.

    Bytes keep those in the first-level cache, and serve for columns of up to 127 pixels.
    """
    return frozen(np.triu(np.ones((_BINS, _BINS), np.int8 if is_short else np.int16)))


@kernel
def slide_histograms(
    grid: Any, source: Any, out: Any, window: Any, wanted: Any, steps: Any, counter: Any
) -> None:
    """Column 0 of the histograms stays empty, so window x has just left column x behind.

    ``counter`` is a type that holds a window's area.
    """
    height, span = window.sides[0], grid.tile[1] + window.sides[1] - 1
    pitch = ((span + _BINS) // 4 + 1 | 1) * 4 * _BINS
    coarse = allocate((_BINS + 1) * pitch, steps)
    entering, leaving, results = (allocate(span, np.uint8) for _ in range(3))
    places = allocate(4 * (span + _BINS), np.int32)
    saved, stands_at = allocate(_BINS * (_BINS + 2), counter), allocate(_BINS, np.int64)
    counts = counting(grid, window, wanted)
    for tile in driver.tiles(grid):
        job = job_of(grid, tile, source, out, window, wanted, counts)
        is_partial = find_targets(job, False)
        clear(coarse, (_BINS + 1) * pitch)
        for y in range(job.region[0]):
            read_keys(job, y, entering)
            if y < height:
                _slide(coarse, pitch, span, steps, places, entering)
            else:
                read_keys(job, y - height, leaving)
                _slide(coarse, pitch, span, steps, places, entering, leaving)
            if y >= height - 1:
                scratch = coarse, saved, stands_at, results
                _select_row(job, y - height + 1, pitch, scratch, is_partial)
                write_keys(job, y - height + 1, results, is_partial)


@outlined
def _slide(coarse: Any, pitch: Any, span: Any, steps: Any, places: Any, *rows: Any) -> None:
    """Add a row of keys to the columns' histograms, and drop the other if there is one.

    The coarse ones are done in vectors, and so are the addresses of the fine ones.
    """
    lanes, ops = max(lanes_of(coarse), _BINS), ("add", "sub")
    bins = vector([index % _BINS for index in range(lanes)], coarse)
    for x in range(0, span, _BINS):
        blocks = [load(row, x, _BINS) for row in rows]
        for number, block in enumerate(blocks):
            keys, columns = cast(block, places), lane_numbers(places, _BINS) + (x + 1)
            store(places, 4 * x + 2 * number * _BINS, ((keys >> 4) + 1) * pitch + columns * _BINS)
            store(places, 4 * x + (2 * number + 1) * _BINS, (keys & 15) * _BINS)
        for at in unrolled(0, _BINS * _BINS, lanes):
            counts = load(coarse, (x + 1) * _BINS + at, lanes)
            for block, op in zip(blocks, ops, strict=False):
                own = [(at + index) // _BINS for index in range(lanes)]
                groups = shuffle(cast(block >> 4, coarse), own)
                counts = where(groups <= bins, apply(op, counts, zeros(coarse, lanes) + 1), counts)
            store(coarse, (x + 1) * _BINS + at, counts)
    for x in range(0, span, 4):
        own = places + (4 * (x & -_BINS) + (x & _BINS - 1))
        for number, op in enumerate(ops[: len(rows)]):
            found = gather(own + 2 * number * _BINS, [*unrolled(4), *unrolled(_BINS, _BINS + 4)])
            for place, step in zip(found[:4], found[4:], strict=True):
                counts = apply(op, load(coarse, place, _BINS), load(steps, step, _BINS))
                store(coarse, place, counts)


def _change(histograms: Any, place: Any, reach: Any, like: Any) -> Any:
    """What a window gains by a step to the right."""
    return cast(load(histograms, place + reach, _BINS) - load(histograms, place, _BINS), like)


@inline
def _summed(histograms: Any, count: Any, like: Any) -> Any:
    """Of so many columns. Four at a time make a shorter chain of additions."""
    sums = zeros(like, 4 * _BINS)
    for place in range(0, (count - 3) * _BINS, 4 * _BINS):
        sums += cast(load(histograms, place, 4 * _BINS), like)
    a, b, c, d = (shuffle(sums, range(at, at + _BINS)) for at in unrolled(0, 4 * _BINS, _BINS))
    total = (a + b) + (c + d)
    for place in range(count & -4, count):
        total += cast(load(histograms, place * _BINS, _BINS), like)
    return total


@outlined
def _select_row(job: Job, y: Any, pitch: Any, scratch: Any, is_partial: Any) -> None:
    # A fine histogram is only brought up to date when its group of values is wanted.
    coarse, saved, stands_at, results = scratch
    columns, side, lower = job.tile[1], job.window.sides[1], saved + _BINS * (_BINS + 1)

    def target_at(x: Any) -> Any:
        return int(job.counting.targets[y * columns + x]) if is_partial else job.wanted.rank

    for group in range(_BINS):
        stands_at[group] = -side
    window, reach, x = _summed(coarse + _BINS, side, saved), side * _BINS, 0
    while x < columns:
        target = target_at(x)
        group = _BINS - bit_count(bitmask(window > target))
        store(lower, 0, window)
        fine = coarse + (group + 1) * pitch
        if 2 * (x - stands_at[group]) < side:
            inner = load(saved, group * _BINS, _BINS)
            for place in range(stands_at[group] + 1, x + 1):
                inner += _change(fine, place * _BINS, reach, saved)
        else:
            inner = _summed(fine + (x + 1) * _BINS, side, saved)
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
