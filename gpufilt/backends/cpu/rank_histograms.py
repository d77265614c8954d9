"""Ranks of 8-bit rectangles by sliding histograms (Perreault and Hébert, 2007).

Each column keeps a coarse histogram of its pixels' upper four bits and 16 fine ones of the lower
four. They are cumulative, so finding a rank in their sum over a window is one vector comparison.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.backends.cpu.bits import bit_count
from gpufilt.backends.cpu.compiling import helper, no_unrolling
from gpufilt.backends.cpu.memory import call_routine, carve, pointer, pointer_at
from gpufilt.backends.cpu.rank_tiles import Method, address_of, job_at
from gpufilt.backends.cpu.simd import bitmask, cast, load, splat, store

_BINS = 16
# The cumulative histogram of each single value, and then of none.
_STEPS = np.triu(np.ones((_BINS + 1, _BINS), np.uint16))


def histograms(area: int, columns: int, region_columns: int) -> list[Method]:
    counter = np.int16 if area < 2**15 else np.int32
    scratch = {
        "tallies": 2 * _BINS * (_BINS + 1) * (region_columns + 3),
        "keys": 8 * region_columns,
        "results": 8 * columns,
        "state": 4096,
    }
    fields = {
        "method": address_of(_slide_down),
        "select": address_of(_row_selector(counter)),
        "steps": _STEPS.ctypes.data,
    }
    return [Method(fields, scratch)]


def _slide_down(at: int) -> int:
    """Column 0 of the histograms stays empty, so window x has just left column x behind."""
    no_unrolling()
    job = job_at(at)
    span, steps = job.region_columns, pointer_at(job.steps, np.uint16)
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


@helper
def _change(histograms: Any, place: int, reach: int, like: Any) -> Any:
    """What a window gains by a step to the right."""
    return cast(load(histograms, place + reach, 16) - load(histograms, place, 16), like)


@functools.cache
def _row_selector(counter: type[np.signedinteger[Any]]) -> Callable[..., int]:
    def select_row(at: int, y: int, pitch: int) -> int:
        no_unrolling()
        job = job_at(at)
        columns, side, index, partial = job.columns, job.window_columns, job.index, job.partial
        coarse, results = pointer_at(job.tallies, np.int16), pointer_at(job.results, at)
        targets = pointer(pointer_at(job.targets, np.int32), y * columns)
        # A fine histogram is only brought up to date when its group of values is wanted.
        saved = pointer_at(job.state, counter)
        lower = pointer(saved, _BINS * (_BINS + 1))
        stands_at = carve(lower, _BINS, at)
        lower[-1] = 0
        for group in range(_BINS):
            stands_at[group] = -side
        window = nothing = splat(cast(0, saved), 16)
        reach = side * _BINS
        for place in range(0, reach + _BINS, _BINS):
            window += cast(load(coarse, place, 16), saved)

        x = 0
        while x < columns:
            target = targets[x] if partial else index
            group = _BINS - bit_count(bitmask(window > target))
            store(lower, 0, window)
            fine, inner = pointer(coarse, (group + 1) * pitch), nothing
            if 2 * (x - stands_at[group]) < side:
                inner = load(saved, group * _BINS, 16)
                for place in range(stands_at[group] + 1, x + 1):
                    inner += _change(fine, place * _BINS, reach, saved)
            else:
                for place in range(x + 1, x + side + 1):
                    inner += cast(load(fine, place * _BINS, 16), saved)
            # The first group has none below it, which a factor of 0 sees to.
            below, factor = cast(lower[group - 1], at), cast(group > 0, at)
            under = pointer(coarse, group - factor)
            above = bit_count(bitmask(inner > target - below))
            while (above > 0) & (below <= target) & (x < columns):
                results[x] = (group + 1) * _BINS - above
                x += 1
                window += _change(coarse, x * _BINS, reach, saved)
                inner += _change(fine, x * _BINS, reach, saved)
                below += factor * (under[x * _BINS + reach] - under[x * _BINS])
                target = targets[x] if partial else index
                above = bit_count(bitmask(inner > target - below))
            store(saved, group * _BINS, inner)
            stands_at[group] = x
        return call_routine(job.write_keys, (at, y, job.results))

    return select_row
