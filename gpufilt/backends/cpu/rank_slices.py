"""Ranks of windows of any size and shape, in bounded memory.

The region's values are taken in rising slices, and each output counts down to its rank. A slice
that cannot finish any output is only counted. The others are sorted and counted in chunks, and an
output searches the one chunk in which its count runs out.
"""

import math

import numpy as np

from gpufilt.backends.cpu.bits import bit_count, bit_length, nth_bit
from gpufilt.backends.cpu.compiling import no_unrolling
from gpufilt.backends.cpu.memory import call_routine, pointer, pointer_at
from gpufilt.backends.cpu.rank_counts import HIT_SHIFT
from gpufilt.backends.cpu.rank_members import WORD, members
from gpufilt.backends.cpu.rank_sorting import DIGIT_BITS, sorting
from gpufilt.backends.cpu.rank_tiles import Method, address_of, job_at
from gpufilt.backends.cpu.simd import cast, maximum, minimum
from gpufilt.core.windows import Window

_CAPACITY = 320 << 10
_ALL_DONE = 2**31 - 1


def slices(window: Window, outputs: int, region: int) -> list[Method]:
    capacity = min(region, _CAPACITY)
    # This balances a pass over the outputs for each chunk against the search in one.
    chunk = math.sqrt((region - window.area + 1) * (64 if window.packed is None else 16))
    fields = {
        "method": address_of(_take_slices),
        "cut_slice": address_of(_cut_slice),
        "select": address_of(_sweep_slice),
        "capacity": capacity,
        "chunk": math.ceil(chunk),
    }
    scratch = {"ys": 2 * capacity, "xs": 2 * capacity, "places": 4 * capacity}
    scratch |= {"results": 8 * outputs, "state": 4 * outputs}
    return [Method(fields, scratch), sorting(capacity, np.uint32)]


def _take_slices(at: int) -> int:
    """``state`` holds how many pixels each output has yet to pass; it is negative once done."""
    no_unrolling()
    job = job_at(at)
    outputs, span = job.rows * job.columns, job.region_columns
    needs, targets = pointer_at(job.state, np.int32), pointer_at(job.targets, np.int32)
    line, keys, counts = (
        pointer_at(job.line, at),
        pointer_at(job.keys, at),
        pointer_at(job.counts, at),
    )
    places, results = pointer_at(job.places, np.uint32), pointer_at(job.results, at)
    low, top = job.greatest, job.least
    for y in range(job.region_rows):
        call_routine(job.read_keys, (at, y, job.line))
        for x in range(span):
            low, top = minimum(low, line[x]), maximum(top, line[x])
    call_routine(job.find_targets, (at, job.has_nan & (top == job.greatest)))
    for index in range(outputs):
        needs[index] = targets[index] if job.partial else job.index

    while True:
        safe = _ALL_DONE
        for index in range(outputs):
            safe = minimum(safe, needs[index]) if needs[index] >= 0 else safe
        if safe == _ALL_DONE:
            break
        high, job.taken = top, job.region_rows * span
        if job.taken > job.capacity:
            high = call_routine(job.cut_slice, (at, low, top, maximum(safe, job.capacity)))
        if job.taken > job.capacity:
            # Either nobody finishes here, or the slice is one value.
            call_routine(job.count_keys, (at, low, high))
            for index in range(outputs):
                if needs[index] >= 0:
                    needs[index] -= counts[index] >> HIT_SHIFT
                    results[index] = high
        else:
            count = 0
            for y in range(job.region_rows):
                call_routine(job.read_keys, (at, y, job.line))
                for x in range(span):
                    keys[count], places[count] = line[x], y << 16 | x
                    count += (low <= line[x]) & (line[x] <= high)
            call_routine(job.select, (at, count, safe))
        low = high + 1
    for y in range(job.rows):
        call_routine(job.write_keys, (at, y, job.results + 8 * y * job.columns))
    return 0


def _cut_slice(at: int, low: int, high: int, budget: int) -> int:
    """The last key of a slice from ``low`` that holds one value, or else at most ``budget`` pixels.

    Their number goes to ``taken``. Each pass narrows the cut by one digit.
    """
    no_unrolling()
    job = job_at(at)
    line, tallies = pointer_at(job.line, at), pointer_at(job.tallies, np.int32)
    job.taken = 0
    while True:
        shift = maximum(bit_length(high - low) - DIGIT_BITS, 0)
        for digit in range(1 << DIGIT_BITS):
            tallies[digit] = 0
        for y in range(job.region_rows):
            call_routine(job.read_keys, (at, y, job.line))
            for x in range(job.region_columns):
                digit = (line[x] - low) >> shift & ((1 << DIGIT_BITS) - 1)
                tallies[digit] += (low <= line[x]) & (line[x] <= high)
        digit = 0
        while job.taken + tallies[digit] <= budget:
            job.taken += tallies[digit]
            digit += 1
            if digit == 1 << DIGIT_BITS:
                return high
        low += digit << shift
        if 2 * job.taken > budget or (shift == 0 and job.taken):
            return low - 1
        if shift == 0:
            job.taken = tallies[digit]
            return low
        high = low + (1 << shift) - 1 if (high - low) >> shift else high


def _sweep_slice(at: int, count: int, safe: int) -> int:
    """Sort the gathered pixels, and count them off. No output finishes within ``safe`` of them."""
    no_unrolling()
    job = job_at(at)
    rows, columns = job.rows, job.columns
    shape = (job.window_rows, job.window_columns, job.squared_radius, job.footprint)
    order = pointer_at(call_routine(job.sort_keys, (at, count)), np.uint32)
    ys, xs = pointer_at(job.ys, np.uint16), pointer_at(job.xs, np.uint16)
    places, rectangles = pointer_at(job.places, np.uint32), pointer_at(job.rectangles, np.int16)
    needs, results = pointer_at(job.state, np.int32), pointer_at(job.results, at)
    # A pixel marks the corners of the outputs that hold it; summing down and across fills them.
    corners, sums = pointer_at(job.counts, np.int32), pointer_at(job.prefix, np.int32)
    pitch = columns + 1
    for index in range((rows + 1) * pitch):
        corners[index] = 0
    first = 0
    while first < count and safe != _ALL_DONE:
        last = minimum(first + maximum(safe, job.chunk), count)
        for rank in range(first, last):
            place = cast(places[order[rank]], at)
            ys[rank], xs[rank] = y, x = place >> 16, place & 0xFFFF
            for index in range(job.rectangle_count):
                box = pointer(rectangles, 4 * index)
                top, bottom = maximum(y - box[1] + 1, 0), minimum(y - box[0] + 1, rows)
                left, right = maximum(x - box[3] + 1, 0), minimum(x - box[2] + 1, columns)
                if (top < bottom) & (left < right):
                    corners[top * pitch + left] += 1
                    corners[top * pitch + right] -= 1
                    corners[bottom * pitch + left] -= 1
                    corners[bottom * pitch + right] += 1
        safe = _ALL_DONE
        for x in range(columns):
            sums[x] = 0
        for y in range(rows):
            held, marks, waiting = 0, pointer(corners, y * pitch), pointer(needs, y * columns)
            for x in range(columns):
                held += marks[x]
                marks[x] = 0
                sums[x] = total = sums[x] + held
                need = cast(waiting[x], at)
                if need < 0:
                    continue
                waiting[x] = need - total
                if need >= total:
                    safe = minimum(safe, need - total)
                    continue
                rank = first
                while True:
                    bits = members(ys, xs, rank, y, x, shape, np.uint32)
                    if need < bit_count(bits):
                        break
                    need -= bit_count(bits)
                    rank += WORD
                results[y * columns + x] = pointer_at(job.keys, at)[
                    order[rank + nth_bit(bits, need)]
                ]
        first = last
    return 0
