"""Ranks of windows of any size and shape, in bounded memory.

The region's values are taken in rising slices, and each output counts down to its rank. A slice
that cannot finish any output is only counted. The others are sorted and counted in chunks, and an
output searches the one chunk in which its count runs out.
"""

from typing import Any

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    allocate,
    bit_count,
    bit_length,
    clear,
    inline,
    is_float,
    kernel,
    nth_bit,
    outlined,
    pointer_at,
    where,
)
from gpufilt.backends.cpu.rank.counts import HIT_SHIFT, count_keys, counting, find_targets
from gpufilt.backends.cpu.rank.job import WORD, Job, job_of, members, read_keys, write_keys
from gpufilt.backends.cpu.rank.sorting import DIGIT_BITS, sort_keys, sorting

_ALL_DONE = 2**31 - 1


@kernel
def take_slices(
    grid: Any, source: Any, out: Any, window: Any, wanted: Any, capacity: Any, chunk: Any
) -> None:
    """A slice that is sorted has at most ``capacity`` pixels."""
    outputs, scratch = grid.tile[0] * grid.tile[1], sorting(capacity, np.uint32)
    places, ys, xs = (allocate(capacity, kind) for kind in (np.uint32, np.uint16, np.uint16))
    # ``needs`` is how many pixels each output has yet to pass; it is negative once that is done.
    needs, results = allocate(outputs, np.int32), allocate(outputs, np.int64)
    counts: Any = counting(grid, window, wanted)
    line = counts.line
    for tile in driver.tiles(grid):
        job = job_of(grid, tile, source, out, window, wanted, counts)
        (height, span), low, top = job.region, 2**63 - 1, -(2**63)
        for y in range(height):
            read_keys(job, y, line)
            for x in range(span):
                low, top = min(low, line[x]), max(top, line[x])
        is_partial = find_targets(job, is_float(out) and top == job.greatest)
        for index in range(outputs):
            needs[index] = counts.targets[index] if is_partial else wanted.rank
        while True:
            safe = _ALL_DONE
            for index in range(outputs):
                safe = where(needs[index] >= 0, min(safe, int(needs[index])), safe)
            if safe == _ALL_DONE:
                break
            high, taken = top, height * span
            if taken > capacity:
                high, taken = _cut_slice(job, scratch.tallies, low, top, max(safe, capacity))
            if taken > capacity:
                # Either nobody finishes here, or the slice is one value.
                count_keys(job, low, high)
                for index in range(outputs):
                    if needs[index] >= 0:
                        needs[index] -= counts.counts[index] >> HIT_SHIFT
                        results[index] = high
            else:
                count = 0
                for y in range(height):
                    read_keys(job, y, line)
                    for x in range(span):
                        scratch.keys[count], places[count] = line[x], y << 16 | x
                        count += (low <= line[x]) & (line[x] <= high)
                _sweep_slice(job, scratch, (places, ys, xs, needs, results), count, safe, chunk)
            low = high + 1
        for y in range(job.tile[0]):
            write_keys(job, y, results + y * job.tile[1], is_partial)


@inline
def _cut_slice(job: Job, tallies: Any, low: Any, high: Any, budget: Any) -> Any:
    """The last key of a slice from ``low`` that holds one value, or else at most ``budget`` pixels,
    and their number. Each pass narrows the cut by one digit.
    """
    line, taken = job.counting.line, 0
    while True:
        shift = max(bit_length(high - low) - DIGIT_BITS, 0)
        clear(tallies, 1 << DIGIT_BITS)
        for y in range(job.region[0]):
            read_keys(job, y, line)
            for x in range(job.region[1]):
                place = (line[x] - low) >> shift & ((1 << DIGIT_BITS) - 1)
                tallies[place] += (low <= line[x]) & (line[x] <= high)
        digit = 0
        while taken + tallies[digit] <= budget:
            taken += tallies[digit]
            digit += 1
            if digit == 1 << DIGIT_BITS:
                return high, taken
        low += digit << shift
        if 2 * taken > budget or (shift == 0 and taken):
            return low - 1, taken
        if shift == 0:
            return low, tallies[digit]
        high = low + (1 << shift) - 1 if (high - low) >> shift else high


@outlined
def _sweep_slice(job: Job, scratch: Any, tables: Any, count: Any, safe: Any, chunk: Any) -> None:
    """Sort the gathered pixels, and count them off. No output finishes within ``safe`` of them."""
    (rows, columns), (places, ys, xs, needs, results) = job.tile, tables
    order = pointer_at(sort_keys(scratch, count), np.uint32)
    # A pixel marks the corners of the outputs that hold it; summing down and across fills them.
    corners, sums = job.counting.counts.view(np.int32), job.counting.prefix.view(np.int32)
    pitch, first = columns + 1, 0
    clear(corners, (rows + 1) * pitch)
    while first < count and safe != _ALL_DONE:
        last = min(first + max(safe, chunk), count)
        for rank in range(first, last):
            place = int(places[order[rank]])
            ys[rank], xs[rank] = y, x = place >> 16, place & 0xFFFF
            for index in range(job.window.box_count):
                box = job.window.boxes + 4 * index
                top, bottom = max(y - box[1] + 1, 0), min(y - box[0] + 1, rows)
                left, right = max(x - box[3] + 1, 0), min(x - box[2] + 1, columns)
                if (top < bottom) & (left < right):
                    corners[top * pitch + left] += 1
                    corners[top * pitch + right] -= 1
                    corners[bottom * pitch + left] -= 1
                    corners[bottom * pitch + right] += 1
        safe = _ALL_DONE
        clear(sums, columns)
        for y in range(rows):
            held, marks, waiting = 0, corners + y * pitch, needs + y * columns
            for x in range(columns):
                held += marks[x]
                marks[x] = 0
                sums[x] = total = sums[x] + held
                need = int(waiting[x])
                if need < 0:
                    continue
                waiting[x] = need - total
                if need >= total:
                    safe = min(safe, need - total)
                    continue
                rank = first
                while True:
                    bits = members(ys, xs, rank, y, x, job.window)
                    if need < bit_count(bits):
                        break
                    need, rank = need - bit_count(bits), rank + WORD
                results[y * columns + x] = scratch.keys[order[rank + nth_bit(bits, need)]]
        first = last
