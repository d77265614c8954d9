"""Counting in every window of a tile at once, and from that, which rank each output wants."""

import numpy as np

from gpufilt.backends.cpu.compiling import no_unrolling
from gpufilt.backends.cpu.memory import call_routine, pointer, pointer_at
from gpufilt.backends.cpu.rank_tiles import VOID, Method, address_of, job_at
from gpufilt.backends.cpu.simd import cast, load, maximum, minimum, store
from gpufilt.core.borders import SHRINK

HIT_SHIFT = 32
"""A count has the keys that were asked for above this bit, and what "shrink" cuts off below it."""


def counting(rows: int, columns: int, region_columns: int) -> Method:
    """What a job needs if its windows may be partial."""
    scratch = {
        "prefix": 8 * (region_columns + 1),
        "counts": 8 * (rows + 1) * (columns + 1),
        "targets": 4 * rows * columns,
    }
    fields = {"count_keys": address_of(_count_keys), "find_targets": address_of(_find_targets)}
    return Method(fields, scratch)


def _count_keys(at: int, low: int, high: int) -> int:
    """Count the keys from ``low`` to ``high``. Each of the window's rectangles is a box sum."""
    no_unrolling()
    job = job_at(at)
    rows, columns, span = job.rows, job.columns, job.region_columns
    line, prefix = pointer_at(job.line, at), pointer_at(job.prefix, at)
    counts, rectangles = pointer_at(job.counts, at), pointer_at(job.rectangles, np.int16)
    for index in range((rows + 1) * columns):
        counts[index] = 0
    for y in range(job.region_rows):
        first, last = 0, span
        if job.mode == SHRINK:
            first = job.left - job.column
            inside = 0 <= job.top + job.row - job.above + y < job.height
            last = first + job.width * inside
        call_routine(job.read_keys, (at, y, job.line))
        total = prefix[0] = 0
        for x in range(span):
            hit = cast((low <= line[x]) & (line[x] <= high), at) << HIT_SHIFT
            total += hit if first <= x < last else 1
            prefix[x + 1] = total
        for index in range(job.rectangle_count if total else 0):
            box = pointer(rectangles, 4 * index)
            start, stop = maximum(y - box[1] + 1, 0), minimum(y - box[0] + 1, rows)
            if start >= stop:
                continue
            gains, losses = pointer(counts, start * columns), pointer(counts, stop * columns)
            left, right = pointer(prefix, box[2]), pointer(prefix, box[3])
            x = 0
            while x + 4 <= columns:
                sums = load(right, x, 4) - load(left, x, 4)
                store(gains, x, load(gains, x, 4) + sums)
                store(losses, x, load(losses, x, 4) - sums)
                x += 4
            while x < columns:
                gains[x] += right[x] - left[x]
                losses[x] -= right[x] - left[x]
                x += 1
    for index in range(columns, rows * columns):
        counts[index] += counts[index - columns]
    return 0


def _find_targets(at: int, may_hold_nan: int) -> int:
    """Make the tile partial, if one of its windows may be."""
    no_unrolling()
    job = job_at(at)
    row, column = job.top + job.row - job.above, job.column - job.left
    room = (job.height - row - job.region_rows) | (job.width - column - job.region_columns)
    if not (may_hold_nan or (job.mode == SHRINK and row | column | room < 0)):
        return 0
    job.partial = 1
    low, high = (job.greatest, job.greatest) if may_hold_nan else (1, 0)
    call_routine(job.count_keys, (at, low, high))
    counts, targets = pointer_at(job.counts, at), pointer_at(job.targets, np.int32)
    known, target = 0, job.index
    for index in range(job.rows * job.columns):
        if counts[index] != known:
            known = counts[index]
            nans = known >> HIT_SHIFT
            left = job.area - nans - (known - (nans << HIT_SHIFT))
            target = minimum(int((job.scale * left + job.offset) / job.divisor), left - 1)
            if left == 0 or (nans and not job.omit_nan):
                target = VOID
        targets[index] = target
    return 0
