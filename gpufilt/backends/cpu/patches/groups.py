"""Collaborative filtering on the CPU. A block is one vector of 64 lanes.

Threads add to the sums without locks: the tiles are coloured like a 2x2 pattern, and those of one
colour are too far apart to meet. kernels/block_groups.cu rounds in the same order.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu.jit import (
    Fixed,
    allocate,
    bit_length,
    cast,
    constant,
    fma,
    inline,
    kernel,
    lane,
    lane_numbers,
    load,
    maximum,
    minimum,
    outlined,
    shuffle,
    store,
    unrolled,
    view,
    where,
)
from gpufilt.backends.cpu.threads import claimed, run_tasks
from gpufilt.backends.primitives.patches import (
    INDEX_BITS,
    LEAST_VARIANCE,
    NO_MATCH,
    RAMPS,
    Search,
    Shrinking,
)
from gpufilt.core.arrays import Array

_LEAST_TILE = 48
_TINY = 1e-20


class _Group(NamedTuple):
    places: Any
    """Each block's offset in its stack; then, ``most`` further on each, its row and its column."""
    blocks: Any
    guides: Any
    spreads: Any
    """The variance of each Haar coefficient, over that of one block's."""
    most: int


def filter_groups(
    planes: Array,
    guide: Array | None,
    matches: Array | None,
    search: Search,
    shrinking: Shrinking,
    sums: Array,
    weights: Array,
) -> None:
    step, most = search.step, 1 if matches is None else matches.shape[2]
    down, across = ((side - 8) // step + 1 for side in planes.shape[3:])
    tile = -(-max(2 * search.radius + 8, _LEAST_TILE) // step)
    numbers = np.float32(shrinking.factor), np.float32(shrinking.limit)
    arrays = planes, guide, matches, search.shifts, *shrinking[:4], *numbers, sums, weights
    cycles = planes.size // step**2 * most * 40
    for colour in product(range(2), repeat=2):
        counts = [
            (-(-n // tile) - odd + 1) // 2 for n, odd in zip((down, across), colour, strict=True)
        ]
        if tasks := planes.shape[1] * counts[0] * counts[1]:
            grid = planes.shape, (down, across), step, tile, colour, tuple(counts)
            run_tasks(_filter, tasks, cycles, *grid, *arrays, Fixed(most))


def _transformed(rows: Any, pitch: Any, factors: Any) -> Any:
    down = across = constant(0, rows.dtype, 64)
    for k in range(8):
        line = shuffle(load(rows, k * pitch, 8), [at % 8 for at in range(64)])
        down = fma(line, load(factors, k * 64, 64), down)
    for k in range(8):
        column = shuffle(down, [at // 8 * 8 + k for at in range(64)])
        across = fma(column, load(factors, (8 + k) * 64, 64), across)
    return across


def _total(values: Any) -> Any:
    while values.lanes > 1:
        half = values.lanes // 2
        values = shuffle(values, range(half)) + shuffle(values, range(half, 2 * half))
    return lane(values, 0)


def _block_mean(rows: Any, pitch: Any) -> Any:
    total = load(rows, 0, 8)
    for k in range(1, 8):
        total += load(rows, k * pitch, 8)
    return _total(total) * (1 / 64)


def _level(ramps: Any, brightness: Any) -> Any:
    starts, widths, slopes = (load(ramps, part * RAMPS, RAMPS) for part in range(3))
    beyond, is_last = brightness - starts, lane_numbers(np.int32, RAMPS) == RAMPS - 1
    return _total(where(is_last, beyond * beyond, minimum(maximum(beyond, 0), widths)) * slopes)


@inline
def _haar(blocks: Any, size: Any, span: Any, scale: float) -> None:
    """One level of sums and differences, in place."""
    at = 0
    while at < size:
        first, second = load(blocks, at * 64, 64), load(blocks, (at + span) * 64, 64)
        for place, value in ((at, first + second), (at + span, first - second)):
            store(blocks, place * 64, value if scale == 1 else value * scale)
        at += 2 * span


@inline
def _analyse(plane: Any, pitch: Any, places: Any, size: Any, factors: Any, blocks: Any) -> None:
    for member in range(size):
        store(blocks, member * 64, _transformed(plane + places[member], pitch, factors))
    span = 1
    while span < size:
        _haar(blocks, size, span, 1)
        span *= 2


@outlined
def _analyse_once(*arguments: Any) -> None:
    _analyse(*arguments)


@inline
def _find_spreads(group: _Group, size: Any, overlaps: Any) -> None:
    """Blocks that overlap share noise (Mäkinen, Azzari and Foi, 2020)."""
    spreads, rows, columns = group.spreads, group.places + group.most, group.places + 2 * group.most
    for member in range(size):
        store(spreads, member * 64, constant(1, spreads.dtype, 64))
    span = 1
    while span < size:
        at = 0
        while at < size:
            shared = constant(0, spreads.dtype, 64)
            for one in range(at, at + span):
                for other in range(at + span, at + 2 * span):
                    lower = min(abs(rows[one] - rows[other]), 8)
                    further = min(abs(columns[one] - columns[other]), 8)
                    shared += load(overlaps, (lower * 9 + further) * 64, 64)
            apart = load(spreads, at * 64, 64) + load(spreads, (at + span) * 64, 64)
            store(spreads, at * 64, maximum(apart + shared * 2, LEAST_VARIANCE))
            store(spreads, (at + span) * 64, maximum(apart - shared * 2, LEAST_VARIANCE))
            at += 2 * span
        span *= 2


@inline
def _shrink(group: _Group, size: Any, variances: Any, factor: Any) -> Any:
    """Returns the group's weight."""
    energy, bar = constant(0, variances.dtype, 64), variances * factor
    for member in range(size):
        own = load(group.blocks, member * 64, 64)
        noise = bar if group.most == 1 else bar * load(group.spreads, member * 64, 64)
        if group.guides is None:
            gain = cast(own * own > noise, own)
        else:
            guide = load(group.guides, member * 64, 64)
            power = guide * guide
            gain = power / (power + (noise + _TINY))
        gain = where(lane_numbers(np.int32, 64) + member == 0, 1, gain)
        store(group.blocks, member * 64, own * gain)
        energy = fma(gain, gain, energy)
    return 1 / (_total(energy * variances) + _TINY)


@kernel
def _filter(
    tasks: Any,
    shape: Any,
    blocks: Any,
    step: Any,
    tile: Any,
    colour: Any,
    counts: Any,
    planes: Any,
    guide: Any,
    matches: Any,
    shifts: Any,
    transforms: Any,
    overlaps: Any,
    variances: Any,
    ramps: Any,
    factor: Any,
    limit: Any,
    sums: Any,
    weights: Any,
    most: int,
) -> None:
    (channels, stacks, frames, rows, columns), (down, across) = shape, blocks
    own, guides, spreads = [allocate(most * 64, planes) for _ in unrolled(3)]
    group = _Group(
        allocate(3 * most, np.int64), own, None if guide is None else guides, spreads, most
    )
    places, area = group.places, rows * columns
    analyse = _analyse if most == 1 else _analyse_once
    for task in claimed(tasks):
        stack = task // counts[1] // counts[0]
        upper = (task // counts[1] % counts[0] * 2 + colour[0]) * tile
        first = (task % counts[1] * 2 + colour[1]) * tile
        for frame in range(frames):
            for row in range(upper, min(upper + tile, down)):
                for column in range(first, min(first + tile, across)):
                    corner, size = (frame * rows + row * step) * columns + column * step, 1
                    places[0] = corner
                    seen = planes if guide is None else guide
                    brightness = _block_mean(seen + (stack * frames * area + corner), columns)
                    if matches is not None:
                        bound = limit * _level(ramps + stack * 3 * RAMPS, brightness)
                        last = min(view(bound, np.int32), NO_MATCH - 1)
                        found = matches + (((stack * frames + frame) * most * down + row) * across)
                        size = 0
                        for rank in range(most):
                            key = found[rank * down * across + column]
                            shift = shifts + 3 * (key & ((1 << INDEX_BITS) - 1))
                            places[rank] = corner + shift[0] * area + shift[1] * columns + shift[2]
                            # Blocks of other frames must not seem to overlap.
                            places[most + rank] = shift[1] + (shift[0] << 16)
                            places[2 * most + rank] = shift[2]
                            size += key <= last
                        size = 1 << (bit_length(size | 1) - 1)
                        _find_spreads(group, size, overlaps)
                    for channel in range(channels):
                        start = (channel * stacks + stack) * frames * area
                        for source, target in ((planes, group.blocks), (guide, group.guides)):
                            if source is not None:
                                analyse(source + start, columns, places, size, transforms, target)
                        noise = load(variances, (channel * stacks + stack) * 64, 64)
                        noise *= _level(ramps + (channel * stacks + stack) * 3 * RAMPS, brightness)
                        weight = _shrink(group, size, noise, factor)
                        outputs = sums + start, weights + start
                        _add_group(group, size, weight, transforms + 1024, columns, *outputs)


@inline
def _add_group(
    group: _Group, size: Any, weight: Any, factors: Any, pitch: Any, sums: Any, weights: Any
) -> None:
    span = size >> 1
    while span:
        _haar(group.blocks, size, span, 0.5)
        span >>= 1
    for member in range(size):
        block = _transformed(group.blocks + member * 64, 8, factors) * weight
        place = group.places[member]
        weights[place] = weights[place] + weight
        for row in unrolled(8):
            line = cast(shuffle(block, unrolled(8 * row, 8 * row + 8)), sums)
            store(sums, place + row * pitch, load(sums, place + row * pitch, 8) + line)
