"""Ranks of 8-bit rectangles by sliding histograms (Perreault and Hébert, 2007).

Each column keeps a coarse histogram of its pixels' upper four bits and 16 fine ones of the lower
four. They are cumulative, so finding a rank in their sum over a window is one vector comparison.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.backends.cpu.bits import bit_count
from gpufilt.backends.cpu.compiling import no_unrolling
from gpufilt.backends.cpu.memory import call_routine, carve, pointer, pointer_at
from gpufilt.backends.cpu.rank_tiles import Method, address_of, job_at
from gpufilt.backends.cpu.simd import bitmask, cast, load, maximum, splat, store

_BINS = 16
# The cumulative histogram of each single value, and then of none.
_STEPS = np.triu(np.ones((_BINS + 1, _BINS), np.uint16))


def histograms(area: int, columns: int, region_columns: int) -> list[Method]:
    counter = np.int16 if area < 2**15 else np.int32
    scratch = {
        "tallies": 2 * _BINS * (_BINS + 1) * (region_columns + 2),
        "keys": 8 * region_columns,
        "results": 8 * columns,
        "state": 4096,
    }
    fields = {
        "method": address_of(_slide_down),
        "select": address_of(_row_selector(counter)),
        "digits": _STEPS.ctypes.data,
    }
    return [Method(fields, scratch)]


def _slide_down(at: int) -> int:
    """Column 0 of the histograms stays empty: it is what the first window of a row leaves."""
    no_unrolling()
    job = job_at(at)
    span, steps = job.region_columns, pointer_at(job.digits, np.uint16)
    pitch = (span + 1 | 1) * _BINS
    coarse = pointer_at(job.tallies, np.uint16)
    fine = pointer(coarse, pitch)
    entering, leaving = pointer_at(job.keys, at), pointer_at(job.line, at)
    if job.find_targets:
        call_routine(job.find_targets, (at, 0))
    for place in range(0, (_BINS + 1) * pitch, _BINS):
        store(coarse, place, load(steps, _BINS * _BINS, 16))
    for y in range(job.region_rows):
        call_routine(job.read_keys, (at, y, job.keys))
        is_full = y >= job.window_rows
        if is_full:
            call_routine(job.read_keys, (at, y - job.window_rows, job.line))
        coming, going = entering[0], leaving[0]
        for x in range(1, span + 1):
            # Reading ahead has each store's address ready early: see ``octets``.
            new, old, column = coming, going, x * _BINS
            coming, going = entering[x], leaving[x]
            counts = load(coarse, column, 16) + load(steps, new & 0xF0, 16)
            place = (new >> 4) * pitch + column
            store(fine, place, load(fine, place, 16) + load(steps, (new & 15) * _BINS, 16))
            if is_full:
                counts -= load(steps, old & 0xF0, 16)
                place = (old >> 4) * pitch + column
                store(fine, place, load(fine, place, 16) - load(steps, (old & 15) * _BINS, 16))
            store(coarse, column, counts)
        if y >= job.window_rows - 1:
            call_routine(job.select, (at, y - job.window_rows + 1, pitch))
    return 0


@functools.cache
def _row_selector(counter: type[np.signedinteger[Any]]) -> Callable[..., int]:
    def select_row(at: int, y: int, pitch: int) -> int:
        no_unrolling()
        job = job_at(at)
        columns, side, index, partial = job.columns, job.window_columns, job.index, job.partial
        coarse, results = pointer_at(job.tallies, np.uint16), pointer_at(job.results, at)
        targets = pointer(pointer_at(job.targets, np.int32), y * columns)
        # A fine histogram is only brought up to date when its bin is wanted.
        saved = pointer_at(job.state, counter)
        below = pointer(saved, _BINS * (_BINS + 1))
        stands_at = carve(below, _BINS, at)
        below[-1] = 0
        for group in range(_BINS):
            stands_at[group] = -side
        window = inner = nothing = splat(cast(0, saved), 16)
        for x in range(side):
            window += cast(load(coarse, x * _BINS, 16), saved)

        current, fine = -1, coarse
        for x in range(columns):
            gone, come = x * _BINS, (x + side) * _BINS
            window += cast(load(coarse, come, 16), saved) - cast(load(coarse, gone, 16), saved)
            target = maximum(cast(targets[x], at), 0) if partial else index
            group = _BINS - bit_count(bitmask(window > target))
            store(below, 0, window)
            if group != current:
                if current >= 0:
                    store(saved, current * _BINS, inner)
                    stands_at[current] = x
                current, fine, since = group, pointer(coarse, (group + 1) * pitch), stands_at[group]
                if 2 * (x - since) < side:
                    inner = load(saved, group * _BINS, 16)
                    for place in range(since * _BINS, gone, _BINS):
                        inner += cast(load(fine, place + side * _BINS, 16), saved)
                        inner -= cast(load(fine, place, 16), saved)
                else:
                    inner = nothing
                    for place in range(gone, come, _BINS):
                        inner += cast(load(fine, place, 16), saved)
            inner += cast(load(fine, come, 16), saved) - cast(load(fine, gone, 16), saved)
            above = bit_count(bitmask(inner > target - below[group - 1]))
            results[x] = (group + 1) * _BINS - above
        return call_routine(job.write_keys, (at, y, job.results))

    return select_row
