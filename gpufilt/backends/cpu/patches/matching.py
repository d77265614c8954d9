"""Block matching on the CPU. Each lane has a reference block, and all try the same shift.

A tile's columns are dealt out by their remainder modulo the step, which makes the same pixel of
neighbouring reference blocks adjacent. kernels/block_matching.cu rounds in the same order.
"""

from functools import reduce
from operator import add
from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit import (
    Fixed,
    allocate,
    cast,
    constant,
    copy,
    fma,
    inline,
    kernel,
    lane_numbers,
    lanes_of,
    load,
    maximum,
    minimum,
    store,
    unrolled,
    view,
    where,
)
from gpufilt.backends.cpu.threads import claimed, run_tasks
from gpufilt.backends.primitives.patches import INDEX_BITS, NO_MATCH, Search
from gpufilt.core.arrays import Array

_TILE_BLOCKS = 12  # down; these share the sums of their rows
_BATCH = 24  # shifts whose keys are merged in one go, while the best so far are in registers


def match_blocks(guide: Array, search: Search, out: Array) -> None:
    stacks, frames, most, down, across = out.shape
    tasks = stacks * frames * -(-down // _TILE_BLOCKS) * -(-across // lanes_of(guide.dtype))
    shifts = search.shifts, search.handicaps, len(search.shifts), search.radius
    cycles = out.size // most * len(search.shifts) * 3
    sides = guide.shape[1:], (down, across)
    run_tasks(_match, tasks, cycles, guide, *sides, *shifts, out, Fixed(search.step), Fixed(most))


@inline
def _stage(frame: Any, sides: Any, corner: Any, shape: Any, step: int, target: Any) -> None:
    """Rows of ``step`` phases of ``pitch`` samples. What lies outside repeats the edge."""
    height, pitch = shape
    for row in range(height):
        line = frame + min(max(corner[0] + row, 0), sides[0] - 1) * sides[1]
        for at in range(pitch):
            for phase in unrolled(step):
                column = min(max(corner[1] + at * step + phase, 0), sides[1] - 1)
                target[(row * step + phase) * pitch + at] = line[column]


@inline
def _merge(best: Any, keys: Any, count: Any, most: int, lanes: int) -> None:
    held = [load(best, rank * lanes, lanes) for rank in unrolled(most)]
    for index in range(count):
        key = load(keys, index * lanes, lanes)
        held = [
            minimum(held[rank], maximum(held[rank - 1], key) if rank else key)
            for rank in unrolled(most)
        ]
    for rank in unrolled(most):
        store(best, rank * lanes, held[rank])


@kernel
def _match(
    tasks: Any,
    guide: Any,
    sides: Any,
    blocks: Any,
    shifts: Any,
    handicaps: Any,
    count: Any,
    radius: Any,
    out: Any,
    step: int,
    most: int,
) -> None:
    lanes, (frames, rows, columns), (down, across) = lanes_of(guide), sides, blocks
    tallest, own_pitch = (_TILE_BLOCKS - 1) * step + 8, 2 * lanes + 8
    pitch = lanes + (2 * radius + 7) // step + 1
    own = allocate(tallest * step * own_pitch, guide)
    others = allocate((tallest + 2 * radius) * step * pitch, guide)
    row_sums = allocate(tallest * lanes, guide)
    keys, best = (allocate(_TILE_BLOCKS * n * lanes, np.int32) for n in (_BATCH, most))
    tiles_down, tiles_across = (down - 1) // _TILE_BLOCKS + 1, (across - 1) // lanes + 1
    for task in claimed(tasks):
        plane, first = task // tiles_across // tiles_down, task % tiles_across * lanes
        upper = task // tiles_across % tiles_down * _TILE_BLOCKS
        high, top, left = min(down - upper, _TILE_BLOCKS), upper * step, first * step
        height, image = (high - 1) * step + 8, guide + plane * rows * columns
        _stage(image, sides[1:], (top, left), (height, own_pitch), step, own)
        lefts = lane_numbers(np.int32, lanes) * step + left
        for at in range(high * most):
            store(best, at * lanes, constant(NO_MATCH, best.dtype, lanes))
        staged, waiting = frames, 0
        for index in range(count):
            later, lower, further = [cast(shifts[3 * index + i], np.int64) for i in unrolled(3)]
            if 0 <= plane % frames + later < frames:
                if later != staged:
                    corner, shape = (top - radius, left - radius), (height + 2 * radius, pitch)
                    _stage(image + later * rows * columns, sides[1:], corner, shape, step, others)
                    staged = later
                places = [divmod(further + radius + i, step) for i in unrolled(8)]
                starts = [((lower + radius) * step + phase) * pitch + at for at, phase in places]
                for row in range(height):
                    line, total = others + row * step * pitch, constant(0, guide.dtype, lanes)
                    for i in unrolled(8):
                        mine = load(own, (row * step + i % step) * own_pitch + i // step, lanes)
                        difference = load(line, starts[i], lanes) - mine
                        total = fma(difference, difference, total)
                    store(row_sums, row * lanes, total)
                is_inside = (lefts + further >= 0) & (lefts + further <= columns - 8)
                for block in range(high):
                    terms = [load(row_sums, (block * step + i) * lanes, lanes) for i in unrolled(8)]
                    bits = view(reduce(add, terms) + handicaps[index], np.int32)
                    key = minimum(bits & (0x7FFFFFFF & -(1 << INDEX_BITS)) | index, NO_MATCH)
                    if not 0 <= top + block * step + lower <= rows - 8:
                        key = constant(NO_MATCH, key.dtype, lanes)
                    key = where(is_inside, key, NO_MATCH) * (index != 0)
                    store(keys, (block * _BATCH + waiting) * lanes, key)
                waiting += 1
            if waiting == _BATCH or index == count - 1:
                for block in range(high):
                    found = keys + block * _BATCH * lanes
                    _merge(best + block * most * lanes, found, waiting, most, lanes)
                waiting = 0
        for at in range(high * most):
            place = ((plane * most + at % most) * down + upper + at // most) * across + first
            copy(out + place, best + at * lanes, min(lanes, across - first))
