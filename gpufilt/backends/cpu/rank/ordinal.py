"""Ranks by the ordinal transform (Weiss, 2025), for regions of up to 256 pixels a side.

The region is sorted once and cut into words of 64 pixels. Each column of outputs keeps a pivot
word and the count of its window's pixels below that, which vector comparisons update as the
window moves down. It then walks from the pivot, a word at a time, to the rank that it wants.
"""

from typing import Any

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    allocate,
    bit_count,
    cast,
    gather,
    is_float,
    kernel,
    load,
    lowest_bit,
    nth_bit,
    outlined,
    pointer_at,
    scatter,
    store,
    zeros,
)
from gpufilt.backends.cpu.rank.counts import counting, find_targets
from gpufilt.backends.cpu.rank.job import WORD, Job, job_of, members, read_keys, write_keys
from gpufilt.backends.cpu.rank.sorting import BATCH, batch, sort_keys, sorting

LONGEST_REGION = 256


@kernel
def walk_ordinals(grid: Any, source: Any, out: Any, window: Any, wanted: Any, edges: Any) -> None:
    """``edges`` are pairs of a pixel that a window gains by moving down and one that it loses."""
    height, pitch = (own + side - 1 for own, side in zip(grid.tile, window.sides, strict=True))
    count = height * pitch
    scratch, counts = sorting(count, np.uint16), counting(grid, window, wanted)
    # The word of each pixel, and the pixel of each rank.
    places, ys, xs = (allocate(count, kind) for kind in (np.int16, np.uint8, np.uint8))
    state = [allocate(LONGEST_REGION, kind) for kind in (np.int16, np.int32, np.int32, np.int64)]
    for tile in driver.tiles(grid):
        job = job_of(grid, tile, source, out, window, wanted, counts)
        for y in range(height):
            read_keys(job, y, scratch.keys + y * pitch)
        order = pointer_at(sort_keys(scratch, count), np.uint16)
        for rank in range(0, count, BATCH):
            scatter(places, gather(order, batch(rank)), [rank >> 6] * BATCH)
        reciprocal = ((1 << 24) + pitch - 1) // pitch
        for rank in range(0, count, 16):
            pixels = load(order, rank, 16)
            rows = cast(cast(pixels, np.uint32) * reciprocal >> 24, pixels)
            store(ys, rank, cast(rows, ys))
            store(xs, rank, cast(pixels - rows * pitch, xs))
        holds_nan = is_float(out) and scratch.keys[order[count - 1]] == job.greatest
        tables = scratch.keys, order, places, ys, xs
        _walk_rows(job, tables, edges, state, find_targets(job, holds_nan))


@outlined
def _walk_rows(job: Job, tables: Any, edges: Any, state: Any, is_partial: Any) -> None:
    (keys, order, places, ys, xs), (pairs, pair_count) = tables, edges
    columns, pitch, count = job.tile[1], job.region[1], job.region[0] * job.region[1]
    # For each column: its pivot, its target, and how far that lies above the pivot.
    pivots, wanted, needs, results = state
    last_word, index = (count - 1) >> 6, job.wanted.rank
    guess = index * count // job.window.area >> 6
    for x in range(columns):
        pivots[x], wanted[x], needs[x] = guess, index, index
    # The windows start above the region, where nothing counts, and slide into it.
    for y in range(1 - job.window.sides[0], job.tile[0]):
        for x in range(0, columns, 32):
            pivot, change = load(pivots, x, 32), zeros(pivots, 32)
            corner = places + (y * pitch + x)
            for edge in range(pair_count):
                entering, leaving = pairs[2 * edge], pairs[2 * edge + 1]
                if entering >= -y * pitch:
                    change -= cast(load(corner, entering, 32) < pivot, change)
                if leaving >= -y * pitch:
                    change += cast(load(corner, leaving, 32) < pivot, change)
            store(needs, x, load(needs, x, 32) + cast(change, needs))
        if y < 0:
            continue
        if is_partial:
            for x in range(columns):
                target = job.counting.targets[y * columns + x]
                if target >= 0:
                    needs[x], wanted[x] = needs[x] + target - wanted[x], target
        # Walks differ in length. Taking one step of each in turn leaves no branch to mispredict.
        for first in range(0, columns, WORD):
            walking = ~(-2 << min(columns - first, WORD) - 1)
            while walking:
                waiting, walking = walking, 0
                while waiting:
                    turn = lowest_bit(waiting)
                    waiting &= waiting - 1
                    x = first + turn
                    need = int(needs[x])
                    down = need >> 63
                    word = pivots[x] + down
                    bits = members(ys, xs, word * WORD, y, x, job.window)
                    held = bit_count(bits)
                    need += held & down
                    up = (held - 1 - need) >> 63
                    pivots[x], needs[x], results[x] = word - up, need - (held & up), bits
                    walking |= ((up | need >> 63) & 1) << turn
        for x in range(columns):
            bits, word = results[x], int(pivots[x])
            bit = nth_bit(bits, int(needs[x]))
            results[x] = keys[order[word * WORD + bit]]
            nearer = min(bit >> 5, last_word - word)
            pivots[x] = word + nearer
            needs[x] -= bit_count(bits) & -nearer
        write_keys(job, y, results, is_partial)
