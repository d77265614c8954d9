"""Copying a stretch of a row into scratch, converted and extended through the border.

Kernels then read plain rows, and no padded copy of the image is ever made. Positions count
samples, so interleaved channels are a stride.
"""

import functools
from typing import Any

import numpy as np

from gpufilt.backends.cpu.compiling import helper, no_unrolling, routine
from gpufilt.backends.cpu.memory import pointer_at
from gpufilt.backends.cpu.simd import (
    bitmask,
    greatest,
    is_float,
    lanes_of,
    load,
    maximum,
    splat,
    store,
    to_staged,
)
from gpufilt.core.borders import MIRROR, NEAREST, REFLECT, WRAP, Border
from gpufilt.core.dtypes import DType, staged_value

_ZERO = np.zeros(8, np.uint8)


def fill_bytes(border: Border, source: DType, staged: DType) -> np.ndarray[Any, Any]:
    """What ``stage_routine``'s ``fill`` points to."""
    if border.mode != "constant":
        return _ZERO
    return np.array([staged_value(border.cval, source, staged)]).view(np.uint8)


@helper
def source_index(index: int, length: int, mode: int) -> int:
    """Where position ``index`` of an extended axis comes from; -1 for nowhere."""
    if 0 <= index < length:
        return index
    if mode == NEAREST:
        return 0 if index < 0 else length - 1
    if mode == WRAP:
        return index % length
    if mode == REFLECT:
        index %= 2 * length
        return index if index < length else 2 * length - 1 - index
    if mode == MIRROR:
        if length == 1:
            return 0
        index %= 2 * length - 2
        return index if index < length else 2 * length - 2 - index
    return -1


@helper
def map_halo(halo: Any, start: int, stop: int, columns: int, channels: int, mode: int) -> int:
    """List, for ``stage_row``, the samples from ``start`` to ``stop`` that lie outside the row.

    ``halo`` gets two int64 for each: its place in the stretch, and its source or -1. Returns their
    number.
    """
    no_unrolling()
    count = 0
    sample = start
    while sample < stop:
        if 0 <= sample < columns * channels:
            sample = columns * channels
            continue
        column = sample // channels
        source = source_index(column, columns, mode)
        halo[2 * count] = sample - start
        halo[2 * count + 1] = -1 if source < 0 else sample + (source - column) * channels
        count += 1
        sample += 1
    return count


@helper
def stage_row(
    row: Any, width: int, start: int, stop: int, halo: Any, outside: int, fill: Any, staged: Any
) -> bool:
    """Put samples ``start`` to ``stop`` of a row into ``staged``; a width of 0 gives all ``fill``.

    ``outside`` is what ``map_halo`` returned, and ``fill`` has the staged type. Floats staged as
    integers become order keys, and the result then says whether one is NaN.
    """
    no_unrolling()
    lanes = lanes_of(staged)
    peak = top = splat(fill, lanes)
    if width == 0:
        index = 0
        while index < stop - start:
            staged[index] = fill
            index += 1
    else:
        index = start if start > 0 else 0
        end = stop if stop < width else width
        if end - index >= lanes:
            while index < end - 3 * lanes:
                values = to_staged(load(row, index, lanes), staged)
                others = to_staged(load(row, index + lanes, lanes), staged)
                store(staged, index - start, values)
                store(staged, index - start + lanes, others)
                peak = maximum(peak, maximum(values, others))
                index += 2 * lanes
            while index < end:
                at = index if index < end - lanes else end - lanes
                values = to_staged(load(row, at, lanes), staged)
                store(staged, at - start, values)
                peak = maximum(peak, values)
                index += lanes
        largest = fill
        while index < end:
            staged[index - start] = value = to_staged(row[index], staged)
            largest = maximum(largest, value)
            index += 1
        index = 0
        while index < 2 * outside:
            source = halo[index + 1]
            staged[halo[index]] = value = fill if source < 0 else to_staged(row[source], staged)
            largest = maximum(largest, value)
            index += 2
        top = splat(largest, lanes)
    if is_float(row) and not is_float(staged):
        return bool(bitmask(maximum(peak, top) == greatest(staged)) != 0)
    return False


@functools.cache
def stage_routine(source: DType, staged: DType) -> Any:
    """``stage_row`` for a kernel that serves every dtype: pointers, ``fill`` too, are addresses."""
    source_type, staged_type = source.type, staged.type

    def stage(
        row: int, width: int, start: int, stop: int, halo: int, outside: int, fill: int, target: int
    ) -> int:
        no_unrolling()
        samples, value = pointer_at(row, source_type), pointer_at(fill, staged_type)[0]
        places, into = pointer_at(halo, halo), pointer_at(target, staged_type)
        return stage_row(samples, width, start, stop, places, outside, value, into)

    return routine(stage)
