"""A radix sort of a job's keys, which makes only as many passes as their range needs."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.backends.cpu.bits import bit_length
from gpufilt.backends.cpu.compiling import no_unrolling
from gpufilt.backends.cpu.memory import address, pointer, pointer_at
from gpufilt.backends.cpu.rank_tiles import Method, address_of, job_at
from gpufilt.backends.cpu.simd import cast, load, maximum, minimum, store

DIGIT_BITS = 11


def sorting(capacity: int, index: type[np.unsignedinteger[Any]]) -> Method:
    """``sort_keys(job, count)`` returns the address of the keys' indices, in rising order."""
    scratch = {
        "keys": 8 * capacity,
        "order": 2 * np.dtype(index).itemsize * capacity,
        "digits": 2 * capacity,
        "tallies": 4 << DIGIT_BITS,
    }
    return Method({"sort_keys": address_of(_sorter(index))}, scratch)


@functools.cache
def _sorter(index: type[np.unsignedinteger[Any]]) -> Callable[..., int]:
    def sort_keys(at: int, count: int) -> int:
        no_unrolling()
        job = job_at(at)
        keys, digits = pointer_at(job.keys, at), pointer_at(job.digits, np.uint16)
        tallies, order = pointer_at(job.tallies, np.uint32), pointer_at(job.order, index)
        spare = pointer(order, count)
        for place in range(count, count + 8):
            keys[place] = keys[0]
        lows = highs = load(keys, 0, 8)
        for place in range(8, count, 8):
            lows, highs = minimum(lows, load(keys, place, 8)), maximum(highs, load(keys, place, 8))
        low = high = keys[0]
        store(keys, count, lows)
        store(keys, count + 8, highs)
        for place in range(count, count + 8):
            low, high = minimum(low, keys[place]), maximum(high, keys[place + 8])

        bits = bit_length((high - low) | 1)
        widest = minimum(bit_length(count | 64) - 2, DIGIT_BITS)
        passes = (bits + widest - 1) // widest
        width = (bits + passes - 1) // passes
        for shift in range(0, bits, width):
            for place in range(0, count, 8):
                shifted = cast(load(keys, place, 8) - low, np.uint64) >> shift
                store(digits, place, cast(shifted & ((1 << width) - 1), digits))
            for digit in range(1 << width):
                tallies[digit] = 0
            for place in range(count):
                tallies[digits[place]] += 1
            total = 0
            for digit in range(1 << width):
                tallies[digit], total = total, total + tallies[digit]
            for place in range(count):
                item = order[place] if shift else place
                digit = digits[item]
                slot = tallies[digit]
                tallies[digit] = slot + 1
                spare[slot] = item
            order, spare = spare, order
        return address(order, 0)

    return sort_keys
