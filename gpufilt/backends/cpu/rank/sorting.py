"""A radix sort of a region's keys, which makes only as many passes as their range needs."""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu.jit import (
    address,
    allocate,
    bit_length,
    cast,
    clear,
    gather,
    increment,
    load,
    maximum,
    minimum,
    outlined,
    reduce_lanes,
    scatter,
    splat,
    store,
)

DIGIT_BITS = 11
BATCH = 8


class Sorting(NamedTuple):
    keys: Any
    order: Any
    digits: Any
    tallies: Any


def sorting(capacity: Any, index: Any) -> Sorting:
    """The scratch for as many keys, whose indices have the type ``index``."""
    keys, order = allocate(capacity, np.int64), allocate(2 * capacity, index)
    return Sorting(keys, order, allocate(capacity, np.uint16), allocate(1 << DIGIT_BITS, np.uint32))


def batch(first: Any) -> list[Any]:
    return [first + step for step in range(BATCH)]


@outlined
def sort_keys(scratch: Sorting, count: Any) -> Any:
    """Returns the address of the keys' indices, in rising order."""
    keys, order, digits, tallies = scratch
    whole = count + BATCH - 1 & -BATCH
    spare = order + whole
    store(keys, count, splat(keys[0], BATCH))
    lows = highs = load(keys, 0, BATCH)
    for place in range(BATCH, whole, BATCH):
        lows, highs = (
            minimum(lows, load(keys, place, BATCH)),
            maximum(highs, load(keys, place, BATCH)),
        )
    low, high = reduce_lanes("min", lows), reduce_lanes("max", highs)
    store(keys, count, splat(high, BATCH))  # the sort is stable, so these stay last
    bits = bit_length((high - low) | 1)
    widest = min(bit_length(count | 64) - 1, DIGIT_BITS)
    passes = (bits + widest - 1) // widest
    width = (bits + passes - 1) // passes
    for shift in range(0, bits, width):
        for place in range(0, whole, 16):
            shifted = cast(load(keys, place, 16) - low, np.uint64) >> shift
            store(digits, place, cast(shifted, digits) & ((1 << width) - 1))
        clear(tallies, 1 << width)
        for place in range(0, whole, BATCH):
            increment(tallies, gather(digits, batch(place)))
        total = 0
        for digit in range(1 << width):
            tallies[digit], total = total, total + tallies[digit]
        if shift == 0:
            for place in range(0, whole, BATCH):
                scatter(spare, increment(tallies, gather(digits, batch(place))), batch(place))
        else:
            for place in range(0, whole, BATCH):
                items = gather(order, batch(place))
                scatter(spare, increment(tallies, gather(digits, items)), items)
        order, spare = spare, order
    return address(order)
