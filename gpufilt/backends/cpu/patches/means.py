"""Non-local means on the CPU, one shift at a time over a tile.

Sums over patches are differences in a summed-area table, whose int32 entries may wrap around. The
weight for a shift is also that of the opposite shift at the other pixel, so half are computed.
"""

import math
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit import (
    Fixed,
    allocate,
    cast,
    clear,
    constant,
    copy,
    fma,
    inline,
    kernel,
    lanes_of,
    load,
    maximum,
    minimum,
    running_totals,
    shuffle,
    store,
    unrolled,
)
from gpufilt.backends.cpu.threads import claimed, run_tasks
from gpufilt.backends.primitives.patches import Likeness, cost_limit, patch_pixels
from gpufilt.core.arrays import Array
from gpufilt.core.tiling import even_split

_FLAT_TILE, _DEEP_TILE = (1, 128, 256), (24, 32, 64)


def average_similar(padded: Array, likeness: Likeness, out: Array) -> None:
    patch, search = likeness[:2]
    channels, stacks, *sides = out.shape
    is_deep = bool(patch[0] or search[0])
    wanted = _DEEP_TILE if is_deep else _FLAT_TILE
    # A tile grows with the patch, so that its margins cost the same share.
    tile = tuple(
        even_split(n, max(x, 16 * r)) for n, x, r in zip(sides, wanted, patch, strict=True)
    )
    counts = tuple(-(-side // step) for side, step in zip(sides, tile, strict=True))
    cycles = out.size * math.prod(2 * radius + 1 for radius in search)
    shapes = stacks, tuple(sides), padded.shape[2:], tile, counts, patch, search
    own = likeness.own * cost_limit(patch) * patch_pixels(patch)
    numbers = tuple(map(np.float32, (likeness.scale, likeness.slope, cost_limit(patch), own)))
    arguments = padded, likeness.tops, out, numbers, Fixed(channels)
    run_tasks(_average, stacks * math.prod(counts), cycles, *shapes, *arguments, is_deep=is_deep)


@inline
def _sum_up(table: Any, strides: Any, shape: Any, row_of: Any, is_deep: bool) -> None:
    """A table's entry is the sum of the terms before it on every axis; ``row_of`` gives those."""
    lanes, (layer, pitch) = lanes_of(table), strides
    for frame in range(shape[0]):
        for row in range(shape[1]):
            term, carry = row_of(frame, row), constant(0, table.dtype, lanes)
            line = table + ((frame + is_deep) * layer + (row + 1) * pitch + lanes)
            for at in range(0, shape[2], lanes):
                own = running_totals(term(at))
                total = own + carry + load(line - pitch, at, lanes)
                carry += shuffle(own, [lanes - 1] * lanes)
                if is_deep:
                    total += load(line - layer, at, lanes) - load(line - layer - pitch, at, lanes)
                store(line, at, total)


def _patch_sums(table: Any, strides: Any, patch: Any, is_deep: bool, frame: Any, row: Any) -> Any:
    """As a function of the column: the sums of the patches that have their corner in a row."""
    lanes, (layer, pitch) = lanes_of(table), strides
    deep, high, wide = (2 * radius + 1 for radius in patch)

    def rectangle(line: Any, at: Any) -> Any:
        upper, lower = (
            load(x + wide, at, lanes) - load(x, at, lanes) for x in (line, line + high * pitch)
        )
        return lower - upper

    near = table + (frame * layer + row * pitch + lanes - 1)
    if is_deep:
        return lambda at: rectangle(near + deep * layer, at) - rectangle(near, at)
    return lambda at: rectangle(near, at)


@kernel
def _average(
    tasks: Any,
    stacks: Any,
    sides: Any,
    held: Any,
    tile: Any,
    counts: Any,
    patch: Any,
    search: Any,
    padded: Any,
    tops: Any,
    out: Any,
    numbers: Any,
    channels: int,
    *,
    is_deep: bool,
) -> None:
    lanes, axes = lanes_of(out), unrolled(3)
    margins = [2 * patch[axis] + search[axis] for axis in axes]
    room = [tile[axis] + 2 * margins[axis] for axis in axes]
    pitch = ((room[2] // lanes + 2) | 1) * lanes
    layer = (room[1] + 1) * pitch
    strides, volume = (layer, pitch), (room[0] + is_deep) * layer
    pixels, totals = allocate(channels * volume, out), allocate((channels + 1) * volume, out)
    costs, weights = allocate(volume, np.int32), allocate(volume, np.int32)
    finished = allocate(pitch, out)
    scale, slope, limit, own = numbers
    spans = [2 * search[axis] + 1 for axis in axes]
    for task in claimed(tasks):
        rest, start = task, list[Any]()
        for axis in (2, 1, 0):
            start = [rest % counts[axis] * tile[axis], *start]
            rest = rest // counts[axis]
        stack, shape = rest, [min(tile[axis], sides[axis] - start[axis]) for axis in axes]
        for channel in range(channels):
            for frame in range(shape[0] + 2 * margins[0]):
                for row in range(shape[1] + 2 * margins[1]):
                    line = ((channel * stacks + stack) * held[0] + start[0] + frame) * held[1]
                    source = padded + ((line + start[1] + row) * held[2] + start[2])
                    target = pixels + (channel * volume + frame * layer + row * pitch)
                    copy(target, source, shape[2] + 2 * margins[2])
        clear(totals, (channels + 1) * volume)
        middle = pixels + (margins[0] * layer + margins[1] * pitch + margins[2])
        for number in range(spans[0] * spans[1] * spans[2] // 2):
            places = (
                number // spans[2] // spans[1],
                number // spans[2] % spans[1],
                number % spans[2],
            )
            shift = [places[axis] - search[axis] for axis in axes]
            top, apart = tops[number], shift[0] * layer + shift[1] * pitch + shift[2]
            # Weights are needed at the tile's pixels, and at those that the shift takes to them.
            before = [max(shift[axis], 0) for axis in axes]
            extent = [shape[axis] + abs(shift[axis]) for axis in axes]
            ahead = before[0] * layer + before[1] * pitch + before[2]
            corner = middle - (ahead + 2 * (patch[0] * layer + patch[1] * pitch + patch[2]))

            def cost_row(frame: Any, row: Any) -> Any:
                line = corner + (frame * layer + row * pitch)
                return lambda at: _cost(line, at, apart, volume, channels, scale, limit)

            def weight_row(frame: Any, row: Any) -> Any:
                sums = _patch_sums(costs, strides, patch, is_deep, frame, row)
                return lambda at: _weight(sums(at), top, slope, limit)

            _sum_up(costs, strides, [extent[i] + 4 * patch[i] for i in axes], cost_row, is_deep)
            _sum_up(weights, strides, [extent[i] + 2 * patch[i] for i in axes], weight_row, is_deep)
            for frame in range(shape[0]):
                for row in range(shape[1]):
                    place = frame * layer + row * pitch
                    forth = _patch_sums(weights + ahead, strides, patch, is_deep, frame, row)
                    back = _patch_sums(
                        weights + (ahead - apart), strides, patch, is_deep, frame, row
                    )
                    for at in range(0, shape[2], lanes):
                        shares = cast(forth(at), out), cast(back(at), out)
                        _gather(middle + place, shares, totals + place, at, apart, volume, channels)
        for frame in range(shape[0]):
            for row in range(shape[1]):
                line = totals + (frame * layer + row * pitch)
                for channel in range(channels):
                    for at in range(0, shape[2], lanes):
                        weight = load(line, channels * volume + at, lanes) + own
                        store(finished, at, load(line, channel * volume + at, lanes) / weight)
                    place = ((channel * stacks + stack) * sides[0] + start[0] + frame) * sides[1]
                    copy(out + ((place + start[1] + row) * sides[2] + start[2]), finished, shape[2])


def _cost(
    line: Any, at: Any, apart: Any, volume: Any, channels: int, scale: Any, limit: Any
) -> Any:
    lanes, planes = lanes_of(line), [line + channel * volume for channel in range(channels)]
    differences = [load(own + apart, at, lanes) - load(own, at, lanes) for own in planes]
    return cast(minimum(reduce(add, [x * x for x in differences]) * scale, limit), np.int32)


def _weight(cost: Any, top: Any, slope: Any, limit: Any) -> Any:
    weight = minimum(maximum(fma(cast(cost, limit), -slope, top), 0), 1)
    for _ in range(3):
        weight *= weight
    return cast(weight * limit, np.int32)


def _gather(
    line: Any, shares: Any, totals: Any, at: Any, apart: Any, volume: Any, channels: int
) -> None:
    lanes, (forth, back) = lanes_of(line), shares
    for channel in range(channels):
        own, total = line + channel * volume, totals + channel * volume
        centre = load(own, at, lanes)
        gathered = fma(load(own + apart, at, lanes) - centre, forth, load(total, at, lanes))
        store(total, at, fma(load(own - apart, at, lanes) - centre, back, gathered))
    total = totals + channels * volume
    store(total, at, load(total, at, lanes) + (forth + back))
