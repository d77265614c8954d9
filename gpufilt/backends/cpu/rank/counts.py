"""Counting in every window of a tile at once, and from that, which rank each output wants."""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import allocate, clear, inline, load, outlined, store, where
from gpufilt.backends.cpu.rank.job import VOID, Job, read_keys

HIT_SHIFT = 32
"""A count has the keys that were asked for above this bit, and what "shrink" cuts off below it."""


class Counting(NamedTuple):
    line: Any
    prefix: Any
    counts: Any
    targets: Any


def counting(grid: Any, window: Any, wanted: Any) -> Counting | None:
    if not wanted.counts:
        return None
    rows, columns = grid.tile
    line, prefix = (allocate(columns + window.sides[1], np.int64) for _ in range(2))
    counts = allocate((rows + 1) * (columns + 1), np.int64)
    return Counting(line, prefix, counts, allocate(rows * columns, np.int32))


def _uncut(job: Job) -> list[tuple[Any, Any]]:
    spans = zip(job.window.before, job.region, strict=True)
    return [driver.uncut(job.plane, axis, -x, y) for axis, (x, y) in enumerate(spans)]


@outlined
def count_keys(job: Job, low: Any, high: Any) -> None:
    """Count the keys from ``low`` to ``high``. Each of the window's rectangles is a box sum."""
    (rows, columns), (line, prefix, counts, _) = job.tile, job.counting
    (top, bottom), (first, stop) = _uncut(job)
    clear(counts, (rows + 1) * columns)
    for y in range(job.region[0]):
        last = stop if top <= y < bottom else 0
        read_keys(job, y, line)
        total = prefix[0] = 0
        for x in range(job.region[1]):
            hit = int((low <= line[x]) & (line[x] <= high)) << HIT_SHIFT
            total += where((first <= x) & (x < last), hit, 1)
            prefix[x + 1] = total
        for index in range(job.window.box_count if total else 0):
            box = job.window.boxes + 4 * index
            start, end = max(y - box[1] + 1, 0), min(y - box[0] + 1, rows)
            if start >= end:
                continue
            gains, losses = counts + start * columns, counts + end * columns
            left, right = prefix + box[2], prefix + box[3]
            for x in range(0, columns - 3, 4):
                sums = load(right, x, 4) - load(left, x, 4)
                store(gains, x, load(gains, x, 4) + sums)
                store(losses, x, load(losses, x, 4) - sums)
            for x in range(columns & -4, columns):
                gains[x] += right[x] - left[x]
                losses[x] -= right[x] - left[x]
    for index in range(columns, rows * columns):
        counts[index] += counts[index - columns]


@inline
def find_targets(job: Job, may_hold_nan: Any) -> Any:
    """Whether one of the tile's windows may be partial. If so, each output gets its own target."""
    if job.counting is None:
        return False
    (top, bottom), (first, stop) = _uncut(job)
    if not may_hold_nan and (bottom - top) * (stop - first) == job.region[0] * job.region[1]:
        return False
    count_keys(job, where(may_hold_nan, job.greatest, 1), where(may_hold_nan, job.greatest, 0))
    (scale, offset, divisor), counts = job.wanted.rule, job.counting.counts
    known, target = 0, job.wanted.rank
    for index in range(job.tile[0] * job.tile[1]):
        if counts[index] != known:
            known = counts[index]
            nans = known >> HIT_SHIFT
            left = job.window.area - nans - (known - (nans << HIT_SHIFT))
            target = min(int((scale * left + offset) / divisor), left - 1)
            if left == 0 or (nans and not job.wanted.omit_nan):
                target = VOID
        job.counting.targets[index] = target
    return True
